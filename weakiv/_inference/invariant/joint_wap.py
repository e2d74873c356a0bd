r"""Weighted average power tests for two regressors (Andrews, Moreira and Stock 2004, §13).

.. math:: \frac{\sum_j w_j e^{-\|A_j\|^2 / 2} \, {}_0F_1(k/2; A_j' Q A_j / 4)}
               {\sum_j w_j e^{-\|A_{Tj}\|^2 / 2} \, {}_0F_1(k/2; A_{Tj}' Q_T A_{Tj} / 4)},
          \qquad A_j = \Delta_{\beta_j}' \lambda_j^{1/2},

which is their Corollary 6. Q is the Gram matrix of [S, T], and :math:`A_T`, (p, p), is A less
its first row. In the nulls' frame T has p rows that are not zero, and of S's other rows only
their length counts. So [S, T] A is (p + 1, p), and its entries are arrays (N, rays, J).

Under a robust covariance, T is D with its columns mixed as under homoskedasticity, and scaled
so that its squared length is that of D in its own standard errors. For p = 1 that is r.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._distributions.hypergeometric import log_hypergeometric
from weakiv._distributions.rays import COARSE, Rays
from weakiv._exceptions import UnavailableError
from weakiv._inference.conditional import Conditional, Law, Simulated, Tails, searched
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._moments.rank import rank_statistic
from weakiv._numerics.linalg import squared, transpose, whitener
from weakiv._numerics.tolerances import NEARLY_REDUNDANT
from weakiv._typing import Array

_MOST_REGRESSORS = 2  # beyond which the hypergeometric function is a multiple integral
_STEPS = 6  # of false position along a ray
_STRONG = 1e14  # a squared length of T at which the tests have reached their limits
_FLOATS = 24  # that one point of support takes on one ray


class Support(NamedTuple):
    """The J alternatives that have some weight."""

    betas: Array  # (J, p)
    roots: Array  # (J, p, p), of the concentration matrices
    weights: Array


def read_concentration(argument: str, value: Any, p: int) -> Array:
    """Return a root of a concentration matrix."""
    try:
        matrix = np.atleast_2d(np.array(value, dtype=float))
        if matrix.shape == (p, p) and np.allclose(matrix, matrix.T, atol=0):
            return np.linalg.cholesky(np.asarray_chkfinite(matrix))
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"With {p} regressors, {argument} must be a symmetric, positive definite matrix of "
        f"shape ({p}, {p}), such as 10 * np.eye({p}), not {value!r}."
    )


def read_support(weights: Any, p: int) -> Support:
    """Return the points of a list of (beta, lambda) or (beta, lambda, weight)."""
    rows = weights if isinstance(weights, list | tuple) else []
    if not rows or not all(
        isinstance(row, list | tuple) and len(row) in (2, 3) for row in rows
    ):
        raise ValueError(
            f"With {p} regressors, weights must be a list of (beta, lambda) or (beta, lambda, "
            "weight), where beta is a vector and lambda a matrix, such as "
            "[((0.5, 1), 10 * np.eye(2))]."
        )
    betas = [_checks.point("each beta in weights", row[0], p) for row in rows]
    roots = [read_concentration("each lambda in weights", row[1], p) for row in rows]
    shares = np.array([_checks.number("each weight", (*row, 1)[2], 0) for row in rows])
    if not shares.any():
        raise ValueError("The weights are all 0. Give some point a weight above 0.")
    return Support(*(np.array(x)[shares > 0] for x in (betas, roots, shares)))


def check_joint(label: str, process: MomentProcess) -> None:
    """Refuse a process on which the tests of §13 do not exist."""
    if not process.linear or process.p > _MOST_REGRESSORS:
        raise UnavailableError(
            f"The {label} test is for linear IV with one or two endogenous regressors, and "
            "cannot concentrate one out. Use the CQLR or ECS test."
        )
    process.require(f"The {label} test", derivatives=True)
    if np.isnan(whitener(process.linear.omega, NEARLY_REDUNDANT)).any():
        raise UnavailableError(
            f"The {label} test needs reduced-form errors that are not collinear. Here a "
            "control is tested, or the instruments predict a combination of the regressors "
            "perfectly. Use the CQLR or ECS test."
        )


@dataclass(frozen=True, kw_only=True)
class JointWAP(Simulated, Conditional):
    """The log of the ratio, against its law given T. ``efficient`` averages it over S and -S."""

    label = "WAP"
    aimed = True
    weights: Any
    kind: str

    @cached_property
    def support(self) -> Support:
        """The alternatives that have some weight."""
        return read_support(self.weights, np.size(self.weights[0][0]))

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_joint(self.label, process)
        read_support(self.weights, process.p)

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        return _FLOATS * len(self.support.weights)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        k, p = nulls.process.k, nulls.process.p
        t, a = _canonical(nulls, self.support)
        aim = a[:, :, 0].transpose(2, 0, 1)[:, :, None]
        fixed = np.zeros((p + 1, p, len(nulls), 1, a.shape[1]))
        fixed[:p, :, :, 0] = np.einsum("nia,njab->ibnj", t, a[:, :, 1:])
        given = np.log(self.support.weights) - squared(a[:, :, 1:]).sum(2)[:, None] / 2
        margin = np.logaddexp.reduce(given + log_hypergeometric(fixed, k), axis=-1)
        given -= np.sum(aim**2, axis=0) / 2

        def statistic(s: Array) -> Array:
            """Return it for S of shape (p + 1, N, rays)."""
            moved = s[:, None, :, :, None] * aim
            terms = log_hypergeometric(fixed + moved, k)
            if self.kind == "efficient":
                mirror = log_hypergeometric(fixed - moved, k)
                terms = np.logaddexp(terms, mirror) - np.log(2)
            return np.logaddexp.reduce(given + terms, axis=-1) - margin

        def on(rays: Rays) -> Tails:
            directions = _folded(rays.directions, p)[:, None]
            return searched(lambda rho: statistic(rho * directions), k, COARSE, _STEPS)

        return Law(statistic(_folded(nulls.rotated, p)[..., None])[:, 0], on)


def _folded(s: Array, p: int) -> Array:
    """Return the p coordinates along D and the length of the rest, as rows."""
    return np.vstack([s[:, :p].T, np.sqrt(squared(s[:, p:]))])


def _canonical(nulls: Nulls, support: Support) -> tuple[Array, Array]:
    """Return T in the nulls' frame, (N, p, p), and A, (N, J, 1 + p, p): eq. 13.3 and 13.8."""
    process, linear = nulls.process, nulls.process.linear
    assert linear
    p, rows = process.p, linear.directions(nulls.theta)
    # Gram-Schmidt in the errors' covariance, from b and then its tangents.
    mix = whitener(rows @ linear.omega @ transpose(rows))
    t = mix[:, 1:, 1:] / mix[:, :1, :1] @ nulls.d
    if not process.homoskedastic:
        noise = nulls.moments.noise[:, 1:]
        stacked = nulls.d.reshape(len(nulls), 1, -1)
        length = rank_statistic(stacked, noise.reshape(*stacked.shape, -1))
        t *= np.sqrt(np.minimum(length, _STRONG) / squared(t).sum(1))[:, None, None]
    # Each lambda is for regressors whose first-stage errors have unit variance.
    inverse = np.linalg.inv(linear.scale)
    errors = np.sqrt(np.diag(inverse.T @ linear.omega[1:, 1:] @ inverse))
    roots = linear.scale.T * errors @ support.roots
    u = (support.betas - linear.center) @ inverse.T
    means = np.concatenate([u[:, None] @ roots, roots], axis=1)
    a = (mix @ rows)[:, None] @ means
    a[:, :, 0] *= (nulls.theta[:, None] != support.betas).any(axis=2)[..., None]
    return nulls.frame[:, :p] @ transpose(t), a
