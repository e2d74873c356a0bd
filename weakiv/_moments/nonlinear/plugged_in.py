r"""Moments with a user's estimator of the nuisance plugged in (Andrews and Mikusheva 2016, §5).

The estimator :math:`\hat\beta(\theta)` solves q combinations :math:`A \sum_i f_i = 0` of the k
moments. With M, (k, q), their derivative in beta, row i's influence on it is
:math:`-(A M)^{-1} A f_i`. So the covariance of their Theorem 3 is that of the terms

.. math:: \tilde f_i(\theta) = (I - M (A M)^{-1} A) \, f_i(\theta, \hat\beta(\theta)),

whose sum is the moments'. A takes them to 0, so q of them are redundant, and are left out.
Terms have the shape (N, k, n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._moments.nonlinear.smooth import Terms
from weakiv._numerics.derivatives import differentiate, ranges_of
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

# An estimate may miss the root of its equations by this many of their standard errors, since the
# terms correct it to first order.
_SOLVED = 0.1
# The least singular value of A M, with rows and columns of unit size.
_UNSOLVABLE = 1e-10


@dataclass
class PluggedIn:
    """Each row's terms, as a function of the parameters that are left."""

    moments: Terms  # of all parameters
    estimator: Callable[[Array], Any]
    names: list[str]  # of all parameters
    bounds: Array
    nuisance: list[int]
    solved: Array  # A, (q, k)
    kept: list[int]  # of the moments
    box: Array | None = None  # finite, if the bounds are not

    def __call__(self, theta: Array) -> Array:
        """Return the terms, NaN where the estimator has no value."""
        return self.every(theta)[:, self.kept]

    def every(self, theta: Array) -> Array:
        """Return the same with the redundant moments."""
        full = self.completed(theta)
        undefined = np.isnan(full).any(axis=1)
        full[undefined] = self._box.mean(axis=1)
        with np.errstate(all="ignore"):
            terms = self.moments(full)
            terms[undefined] = np.nan
            own = self.solved @ terms
            self._check_solved(full, own)
            slopes = np.array([self._slopes(point) for point in full])
            return terms - slopes @ _inverse(self.solved @ slopes) @ own

    @property
    def _box(self) -> Array:
        return self.bounds if self.box is None else self.box

    @property
    def lift(self) -> Array:
        """The matrix that gives all the moments from those that are kept."""
        k = self.solved.shape[1]
        lost, lift = np.delete(range(k), self.kept), np.eye(k)[:, self.kept]
        lift[lost] = -np.linalg.solve(self.solved[:, lost], self.solved[:, self.kept])
        return lift

    def completed(self, theta: Array) -> Array:
        """Return all parameters, with the nuisance at its estimate."""
        full = np.empty((len(theta), len(self.names)))
        full[:, np.delete(range(len(self.names)), self.nuisance)] = theta
        full[:, self.nuisance] = [self._estimate(point) for point in theta]
        _checks.within("What estimator returned", full, self.bounds, self.names)
        return full

    def _estimate(self, theta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = self.estimator(theta.copy())
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.full(len(self.nuisance), np.nan)
        values = np.ravel(found)
        if values.dtype.kind not in "fiu" or len(values) != len(self.nuisance):
            names = _checks.listed(self.names[j] for j in self.nuisance)
            raise ValueError(
                f"estimator must return one number for each of {names}, and returned {found!r}."
            )
        return np.where(np.isfinite(values), values, np.nan)

    def _slopes(self, point: Array) -> Array:
        """Return M at one point."""

        def sums(nuisance: Array) -> Array:
            full = np.tile(point, (len(nuisance), 1))
            full[:, self.nuisance] = nuisance
            return self.moments(full).sum(axis=2, keepdims=True)

        at = point[None, self.nuisance]
        ranges = ranges_of(self.bounds, self._box)[self.nuisance]
        return differentiate(sums, at, ranges, slice(None))[0, ..., 0].T

    def _check_solved(self, full: Array, own: Array) -> None:
        misses = np.abs(own.sum(axis=2)) / np.sqrt(squared(own))
        for i, j in np.argwhere(misses > _SOLVED):
            at = ", ".join(
                f"{n} = {x:.6g}" for n, x in zip(self.names, full[i], strict=True)
            )
            raise ValueError(
                f"estimator does not solve its equations: at {at}, entry {j} of solves is "
                f"{misses[i, j]:.2g} standard errors from 0. Name the moments that it sets to 0, "
                "and give it the model's own rows and weights."
            )


def _inverse(matrices: Array) -> Array:
    """Return inverses, NaN where the equations do not determine the nuisance."""
    rows = np.abs(matrices).max(axis=2, keepdims=True)
    unit = matrices / rows
    unit = np.nan_to_num(unit / np.abs(unit).max(axis=1, keepdims=True))
    sound = (np.linalg.svd(unit, compute_uv=False)[:, -1] > _UNSOLVABLE)[:, None, None]
    inverse = np.linalg.inv(np.where(sound, matrices, np.eye(unit.shape[1])))
    return np.where(sound, inverse, np.nan)
