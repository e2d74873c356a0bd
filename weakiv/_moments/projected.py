r"""The moments that are left once the derivatives in the other parameters are projected off.

With :math:`D_2` (k, q) those columns of D, and Q an orthonormal basis of their complement,

.. math:: \tilde g = Q'g, \qquad \tilde D = Q'(D_1 - D_2 c), \qquad c = D_2^+ D_1.

The last term does not change the value. It gives the derivative the noise of the other parameters,
which move with the tested ones (Chaudhuri and Zivot 2011; Andrews and Mikusheva 2016, §5).
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from weakiv._moments.process import Expanded, MomentProcess, Moments, Nulls
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

_SINGULAR = 1e-9  # a singular value of D2, once its columns have unit length
_SUSPECT = 1e-4  # a pivot of its QR factor below which those are looked at


class Complement(NamedTuple):
    """For the points ``rows``, at which D2 has the same rank: Q' and the pseudoinverse."""

    rows: Array
    rest: Array
    inverse: Array


def complements(others: Array) -> Iterator[Complement]:
    """Yield the points of each rank, given the columns of D2 as (N, q, k)."""
    q, size = others.shape[1], np.abs(others).max(axis=2, keepdims=True) + 1e-300
    size = size * np.maximum(np.linalg.norm(others / size, axis=2, keepdims=True), 1)
    unit = transpose(others / size)
    basis, upper = np.linalg.qr(unit, mode="complete")
    is_clear = np.abs(np.einsum("nii->ni", upper[:, :q])).min(axis=1) > _SUSPECT
    if is_clear.any():
        basis = transpose(basis[is_clear])
        inverse = np.linalg.solve(upper[is_clear, :q], basis[:, :q]) / size[is_clear]
        yield Complement(np.flatnonzero(is_clear), basis[:, q:], inverse)
    rows = np.flatnonzero(~is_clear)
    left, values, right = np.linalg.svd(unit[rows])
    ranks = np.sum(values > _SINGULAR, axis=1)
    for rank in np.unique(ranks):
        own = ranks == rank
        basis = transpose(left[own])
        inverse = (
            transpose(right[own, :rank]) / values[own, None, :rank] @ basis[:, :rank]
        )
        yield Complement(rows[own], basis[:, rank:], inverse / size[rows[own]])


def projected_off(
    expanded: Expanded, rest: Array, inverse: Array, mix: Array
) -> Moments:
    """Return the moments that are left, given Q' (N, ., k) and the pseudoinverse, (N, q, k).

    The first q derivatives are those of the other parameters. ``mix`` recombines the rest.
    """
    rows = _with_others(expanded, inverse)
    moments = expanded.combined(mix @ rows)
    # Only the noise moves with the others: at a bound, Q is not quite orthogonal to them.
    moments.value[:, 1:] = mix @ np.nan_to_num(
        expanded.value[:, 1 + inverse.shape[1] :]
    )
    each = rest[:, None]
    return Moments(
        moments.value @ transpose(rest),
        each @ moments.noise,
        each @ moments.slope @ transpose(each),
    )


def at_the_null(expanded: Expanded, rest: Array, inverse: Array) -> Moments:
    """Return the same with short loadings, which say nothing of any other point, and no slope."""
    rows = _with_others(expanded, inverse)
    (count, p, _), k = rows.shape, rest.shape[1]
    value = np.hstack([expanded.value[:, :1], rows @ expanded.value[:, 1:]])
    each = np.kron(np.eye(p), rest)
    cov = np.nan_to_num(each @ expanded.covariance_of(rows) @ transpose(each))
    values, vectors = np.linalg.eigh(cov)
    noise = np.zeros((count, (1 + p) * k, (1 + p) * k))
    noise[:, :k, :k] = np.eye(k)
    noise[:, k:, k:] = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    noise = noise.reshape(count, 1 + p, k, -1)
    return Moments(value @ transpose(rest), noise, np.full((count, p, k, k), np.nan))


def _with_others(expanded: Expanded, inverse: Array) -> Array:
    """Return the combinations of all the derivatives that give D1 - D2 c."""
    own = np.nan_to_num(expanded.value[:, 1 + inverse.shape[1] :])
    count, p = own.shape[:2]
    identity = np.broadcast_to(np.eye(p), (count, p, p))
    return np.concatenate([-own @ transpose(inverse), identity], axis=2)


class ProjectedNulls(Nulls):
    """Nulls of a view, with the other parameters at given values and projected off there."""

    @classmethod
    def of(
        cls, view: MomentProcess, theta: Array, whole: Nulls, moments: Moments
    ) -> "ProjectedNulls":
        """Return the nulls theta, given the parent's nulls and the moments that are left."""
        if moments.value.shape[-1] != view.k:  # D2 is singular
            view = copy.copy(view)
            view.k = moments.value.shape[-1]
        found = cls(view, theta)
        vars(found).update(moments=moments, whole=whole)
        return found

    def __getitem__(self, rows: Any) -> Nulls:
        whole = self.unrestricted[rows]
        return self.of(self.process, self.theta[rows], whole, self.moments[rows])

    @property
    def unrestricted(self) -> Nulls:
        """The same points in the parent."""
        return vars(self)["whole"]
