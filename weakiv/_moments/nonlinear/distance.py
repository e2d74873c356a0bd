r"""Moments that are a function of estimates: minimum distance (Andrews 2013, §2).

.. math:: g(\theta) = f(\theta, \hat\phi), \qquad
          \Sigma(\theta, \theta') = f_\phi(\theta) V f_\phi(\theta')',

for m estimates with covariance V. The loadings, (k, m), are central differences of f
along the columns of a root of V.
"""

import numpy as np

from weakiv._moments.nonlinear.smooth import SmoothProcess, Terms
from weakiv._numerics.points import scatter
from weakiv._numerics.tolerances import ZERO_EIGENVALUE
from weakiv._typing import Array

_STEP = 3e-4  # standard errors: it balances the differences' curvature and rounding
# Slopes that differ by this share of their size, or of the distance, are the same.
_SAME_SLOPE, _DISTANCE_ROUNDING = 1e-8, 1e-11


class DistanceProcess(SmoothProcess):
    """A function of estimates, whose noise comes by the delta method.

    ``distance`` also takes estimates (L, m), and returns an array (N, k, L).

    In an explicit model, estimates - f(theta), the slopes in the estimates are the same
    everywhere. That is never assumed. Each point is checked along two directions that
    mix all the estimates, and only if it passes are the other m spared.
    """

    judged = slice(1)

    def __init__(
        self,
        distance: Terms,
        jacobian: Terms | None,
        bounds: Array,
        start: Array | None,
        estimates: Array,
        cov: Array,
    ) -> None:
        super().__init__(bounds, start)
        self.distance, self.jacobian, self.cov = distance, jacobian, cov
        self.is_costly = not getattr(distance, "is_vectorised", False)
        steps = _STEP * root_of(cov).T
        mixed = np.random.default_rng(0).normal(size=(2, len(steps))) @ steps
        self.estimates, self._mixed = (
            estimates + np.vstack([0 * estimates, x, -x]) for x in (steps, mixed)
        )
        theta = self.values(scatter(self.p, 4))
        probe = self._with_slopes(distance, theta, self.estimates)
        self.k = probe.shape[1]
        # Where the distance is least, its slopes have the most digits.
        finite = np.isfinite(probe).all(axis=(1, 2))
        best = np.argmin(np.where(finite, np.abs(probe[..., 0]).max(axis=1), np.inf))
        checks = self._with_slopes(distance, theta[[best]], self._mixed)
        self._usual = probe[best, :, 1:], checks[0, :, 1:]

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self.k * len(self.estimates)

    @property
    def work(self) -> float:
        """What S at one point costs, in the units of ``charge``."""
        return super().work * (len(self._mixed) if self.is_costly else 1)

    def terms(self, theta: Array) -> Array:
        """Return the distance, and its slope along each root of the covariance."""
        return self._checked(self.distance, theta, *self._usual)

    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""
        if self.jacobian is None:
            return None
        zeros = (np.zeros(x.shape) for x in self._usual)
        return self._checked(self.jacobian, theta, *zeros)

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings."""
        return terms[..., 0], terms[..., 1:]

    def _checked(
        self, function: Terms, theta: Array, usual: Array, checks: Array
    ) -> Array:
        found = self._with_slopes(function, theta, self._mixed)
        with np.errstate(all="ignore"):
            rounding = _DISTANCE_ROUNDING * np.abs(found[..., :1])
            slack = (
                _SAME_SLOPE * np.linalg.norm(usual, axis=1, keepdims=True) + rounding
            )
            same = np.abs(found[..., 1:] - checks) <= slack
        other = ~same.all(axis=tuple(range(1, same.ndim)))
        slopes = np.broadcast_to(usual, (*found.shape[:-1], usual.shape[1]))
        terms = np.concatenate([found[..., :1], slopes], axis=-1)
        if other.any():
            terms[other] = self._with_slopes(function, theta[other], self.estimates)
        return terms

    def _with_slopes(self, function: Terms, theta: Array, estimates: Array) -> Array:
        values = function(theta, estimates)
        ahead, behind = np.split(values[..., 1:], 2, axis=-1)
        with np.errstate(all="ignore"):
            slopes = (ahead - behind) / (2 * _STEP)
        return np.concatenate([values[..., :1], slopes], axis=-1)


def root_of(cov: Array) -> Array:
    """Return a matrix L of full column rank with L L' = V, whatever the estimates' units."""
    scale = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale).clip(1e-300))
    kept = values > ZERO_EIGENVALUE * values[-1]
    return np.asarray(scale[:, None] * vectors[:, kept] * np.sqrt(values[kept]))
