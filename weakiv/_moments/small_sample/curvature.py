r"""The calibration of moments that are curved in other estimates, as a VAR's responses are.

The curvature acts along the first stage. Let z be the standardised moment in that direction.
A bootstrap gives the quantiles of z, and a linearised copy of each draw gives them without
the curvature. The normal quantiles around z are moved and stretched as the second set must be
to reach the first. Then z* is the normal score of zero among them, and

.. math:: S^* = S - z^2 + z^{*2}.

The draws' own noise cancels, so z* tends to z as the curvature fades. Arrays run over N
nulls, k moments and B draws.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv._moments.process import Nulls
from weakiv._moments.small_sample.calibration import ByLeverage, unshrunk
from weakiv._moments.small_sample.scores import along
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array

# The normal scores at which the quantiles are taken. Between and beyond them z* is linear.
_ANCHORS = np.array([-2.4, -1.5, -0.75, 0, 0.75, 1.5, 2.4])
# Added to both squares in the tilt, since z and z* do not vanish together.
_NEAR_ZERO = 0.25


@dataclass(frozen=True)
class ByDraws:
    """A bootstrap for the curvature, after which ``units`` takes over.

    The leading axes of size 2 are the reduced form and the first stage.
    """

    mean: Array  # (2, k)
    cov: Array  # (2, k, 2, k)
    curved: Array  # (2, k, B): the draws less ``mean``
    straight: Array  # the same, linearised
    units: ByLeverage
    noun = "periods"
    ceiling = np.inf  # the covariance is centred

    def require(self, alpha: float) -> None:
        """Refuse a level that there are too few periods for."""
        self.units.require(alpha)

    def effective(self, nulls: Nulls) -> Array:
        """Return the effective number of periods."""
        return self.units.effective(nulls)

    def s(self, nulls: Nulls) -> Array:
        """Return the chi-square values that are as rare as S."""
        z, calibrated = self._scores(nulls)
        s = np.maximum(nulls.s - z**2, 0) + calibrated**2
        return self.units.equivalent(s / (1 + self.units.units.centring * s), nulls)

    def tilt(self, nulls: Nulls) -> Array:
        """Return the factors on K / J, which leave J about as it was."""
        z, calibrated = self._scores(nulls)
        return (_NEAR_ZERO + calibrated**2) / (_NEAR_ZERO + z**2)

    shrinkage = unshrunk

    def _scores(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return z and z*."""
        b = np.column_stack([np.ones(len(nulls)), -nulls.theta])
        b /= np.abs(b).max(axis=1, keepdims=True)
        scale = whitener(along(self.cov, b))
        first = scale @ self.mean[1]
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        weights = b[:, :, None] * (first[:, None] @ scale)
        curved, straight = (
            np.sort(np.tensordot(weights, x, axes=2), axis=1) @ _smoothing(x.shape[2])
            for x in (self.curved, self.straight)
        )
        z, middle = np.tensordot(weights, self.mean, axes=2), len(_ANCHORS) // 2
        steps = np.diff(_ANCHORS) * np.diff(curved) / np.diff(straight)
        starts = np.cumsum(steps, axis=1) - steps
        median = z + curved[:, middle] - straight[:, middle]
        starts += (median - starts[:, middle])[:, None]
        low, high = np.zeros(steps.shape[1]), np.ones(steps.shape[1])
        low[0], high[-1] = -np.inf, np.inf
        passed = np.clip(-starts / steps, low, high)
        return z, -(_ANCHORS[0] + passed @ np.diff(_ANCHORS))


@functools.cache
def _smoothing(count: int) -> Array:
    """Return the weights of sorted draws in smoothed quantiles (Harrell and Davis 1982)."""
    below, edges = special.ndtr(_ANCHORS)[:, None], np.arange(count + 1) / count
    shares = special.betainc((count + 1) * below, (count + 1) * (1 - below), edges)
    return np.diff(shares).T
