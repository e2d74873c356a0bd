r"""How the estimates follow the moments, and the noise that is left in the fitted moments.

With G the Jacobian, (k, p), and W = A'A the fit's weight, to first order

.. math:: \hat\theta - \theta = \Lambda g(\theta), \qquad \Lambda = -(G'WG)^{-1} G'W

(Andrews, Gentzkow and Shapiro 2017). So :math:`g(\hat\theta) = (I + G \Lambda) g(\theta)`,
which has the variance :math:`(I + G \Lambda) \Sigma (I + G \Lambda)'` (Hansen 1982).

CUE solves :math:`D' \Sigma^{-1} g = 0`, where D is G less its regression on g (Kleibergen 2005).
Its fitted moments take D for G. The limit is the same, and no t ratio can pass the root of J.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._numerics.linalg import whitener
from weakiv._numerics.tolerances import DEPENDENT_DERIVATIVES
from weakiv._typing import Array

# A fitted moment that keeps less than this share of its standard error has none, since the error
# of the search would be a visible part of its t ratio.
_FITTED_EXACTLY = 1e-6
UNSOLVED = 0.1  # standard errors of a moment, which is more than the error of a search


@dataclass(frozen=True)
class FittedMoments:
    """Each moment at the estimate, with its noise. The arrays have the shape (k,)."""

    value: Array
    se: Array  # were the parameters known
    fitted_se: Array  # allowing for their estimation
    t: Array  # NaN where fitted_se is 0
    unsolved: (
        float  # the most that one more step would take off a value, in units of se
    )


@dataclass(frozen=True)
class Linearized:
    """The moments and their derivatives at an estimate, in the parameters' own units."""

    value: Array  # (1 + p, k)
    noise: Array  # (1 + p, k, m)

    @classmethod
    def at(cls, process: BoundedProcess, theta: Array, unit: float = 1) -> "Linearized":
        """Evaluate a process, and divide its moments by ``unit``."""
        with np.errstate(all="ignore"):
            value, noise = (x[0] for x in process.raw(theta[None]))
        sizes = unit * np.r_[1, process.speeds(theta[None])[0]][:, None]
        return cls(value / sizes, noise / sizes[..., None])

    @property
    def efficient_weight(self) -> Array:
        """A root of the inverse of the moments' covariance."""
        return whitener(self.noise[0] @ self.noise[0].T)

    def sensitivity(self, weight: Array, free: Array) -> Array | None:
        """Return Lambda, with 0 for parameters that are not ``free``; None if it is infinite."""
        u, values, v, rank = _decomposed(self.value[1:][free].T, weight)
        if rank < free.sum():
            return None
        found = np.zeros(self.value[1:].shape)
        found[free] = -v / values @ u[:, :rank].T @ weight
        return found

    def standardized(self, sensitivity: Array) -> Array:
        """Return Lambda in standard errors of both the moments and the estimates."""
        moments = np.linalg.norm(self.noise[0], axis=1)
        estimates = np.linalg.norm(sensitivity @ self.noise[0], axis=1, keepdims=True)
        return np.asarray(sensitivity * moments / np.where(estimates > 0, estimates, 1))

    def fitted(self, weight: Array, free: Array, is_cue: bool) -> FittedMoments:
        """Return the fitted moments, with the ``free`` parameters as estimated."""
        value, noise, slopes = self.value[0], self.noise[0], self.value[1:]
        if is_cue:
            root = self.efficient_weight
            slopes = slopes - self.noise[1:] @ ((root @ value) @ (root @ noise))
        se = np.linalg.norm(noise, axis=1)
        u, _, _, rank = _decomposed(slopes[free].T, weight)
        beyond = u[:, rank:]  # the weighted moments that no parameter can move
        missed = u[:, :rank] @ u[:, :rank].T @ weight @ value
        unsolved = np.abs(np.linalg.solve(weight, missed) / se).max()
        if unsolved > UNSOLVED:
            # Where the moments have no root, G loses this direction at the minimum.
            beyond = np.column_stack([beyond, missed / np.linalg.norm(missed)])
        # As a product, I + G Lambda is exactly zero in a just identified model.
        left = np.linalg.solve(weight, beyond) @ beyond.T @ weight
        fitted_se = np.linalg.norm(left @ noise, axis=1)
        is_exact = fitted_se < _FITTED_EXACTLY * se
        # This is the value, less the error of the search.
        t = left @ value / np.where(is_exact, np.nan, fitted_se)
        return FittedMoments(value, se, np.where(is_exact, 0, fitted_se), t, unsolved)


def _decomposed(slopes: Array, weight: Array) -> tuple[Array, Array, Array, int]:
    """Return U, s and V with A G V = U s, and the rank, whatever the parameters' units."""
    weighted = weight @ slopes
    lengths = np.linalg.norm(weighted, axis=0)
    lengths[lengths == 0] = 1
    u, values, vt = np.linalg.svd(weighted / lengths)
    return u, values, (vt / lengths).T, int((values > DEPENDENT_DERIVATIVES).sum())
