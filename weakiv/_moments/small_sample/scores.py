r"""Each unit's score at a null, from which a calibration learns the law of S.

A *unit* is a row, a cluster or a window of time. Scores are (N, k, L) at N nulls, scaled so
that the moments have unit covariance. Those of the derivatives are (N, p, k, L), less
their regression on the moments' scores.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._moments.process import Nulls
from weakiv._numerics.linalg import completed, transpose, whitener
from weakiv._typing import Array

_FAR = 1e13  # this many units from the centre stands for infinity


class RowScores:
    """Scores of a nonlinear model, which are its noise loadings."""

    def own(self, nulls: Nulls) -> Array:
        """Return the scores of the moments."""
        return nulls.level.noise[:, 0]

    def of_derivatives(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return those, and the scores of the derivatives."""
        return nulls.moments.noise[:, 0], nulls.moments.noise[:, 1:]

    def dependence(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return the periods' autocorrelation, and their long-run over their own variance."""
        process: Any = nulls.process
        with np.errstate(all="ignore"):
            terms, noise = process.scores_and_noise(nulls.theta)
            long_run = noise @ transpose(noise)
            return _relative(*autocovariances(process.cov, terms), long_run)


@dataclass(frozen=True)
class LinearScores:
    """Scores that are linear in b = (1, -u')', where ``theta = center + scale @ u``."""

    scores: Array  # (1 + p, k, L)
    cov: Array  # of the sums, (1 + p, k, 1 + p, k)
    serial: tuple[Array, Array] | None  # autocovariances at lags 0 and 1, like cov
    center: Array
    scale: Array

    def own(self, nulls: Nulls) -> Array:
        """Return the scores of the moments."""
        b = self.directions(nulls)
        return whitener(along(self.cov, b)) @ np.tensordot(b, self.scores, axes=1)

    def of_derivatives(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return those, and the scores of the derivatives."""
        rows = completed(self.directions(nulls))
        scale = whitener(along(self.cov, rows[:, 0]))[:, None]
        every = scale @ np.tensordot(rows, self.scores, axes=1)
        with_own = np.einsum("nca,aibj,nb->ncij", rows[:, 1:], self.cov, rows[:, 0])
        slopes = scale @ with_own @ transpose(scale)
        return every[:, 0], every[:, 1:] - slopes @ every[:, :1]

    def dependence(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return the periods' autocorrelation, and their long-run over their own variance."""
        assert self.serial
        b = self.directions(nulls)
        return _relative(*(along(x, b) for x in (*self.serial, self.cov)))

    def directions(self, nulls: Nulls) -> Array:
        """Return each null's b, of unit length."""
        u = np.linalg.solve(self.scale, (nulls.theta - self.center).T).T
        u /= np.maximum(np.abs(u).max(axis=1, keepdims=True) / _FAR, 1)
        b = np.column_stack([np.ones(len(u)), -u])
        return b / np.linalg.norm(b, axis=1, keepdims=True)


def autocovariances(cov: Covariance, scores: Array) -> tuple[Array, Array]:
    """Return the periods' centred sums of products at lags 0 and 1, given scores (..., m, n)."""
    flat, earlier, later = cov.consecutive(scores.reshape(-1, scores.shape[-1]))
    centred = (flat - flat.mean(axis=1, keepdims=True)).reshape(*scores.shape[:-1], -1)
    lagged = centred[..., earlier] @ transpose(centred[..., later])
    return centred @ transpose(centred), lagged * flat.shape[1] / max(len(later), 1)


def _relative(same: Array, lagged: Array, long_run: Array) -> tuple[Array, Array]:
    """Return the mean eigenvalues of the last two, relative to the first."""
    scale, k = whitener(same), same.shape[-1]
    first, second = (
        np.einsum("nij,njl,nil->n", scale, x, scale) / k for x in (lagged, long_run)
    )
    return np.nan_to_num(first), np.nan_to_num(second, nan=1)


def along(blocks: Array, b: Array) -> Array:
    """Return the (k, k) covariance of the moments in each direction b."""
    return np.tensordot(b[:, :, None] * b[:, None], blocks.swapaxes(1, 2), axes=2)
