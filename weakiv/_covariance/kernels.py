r"""Serial correlation: K falls with the distance in time.

.. math:: \hat V = c \sum_{t, u} w_{|t - u|} s_t s_u'

for kernel weights w (Newey and West 1987; Andrews 1991). Driscoll and Kraay (1998) take
for :math:`s_t` the sum over a panel's rows in period t.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance
from weakiv._covariance.clusters import group_sums
from weakiv._covariance.variance import Variance
from weakiv._typing import Array

KERNELS = ("bartlett", "parzen", "qs")
_LONG = 500  # in bandwidths: a longer series bounds S far above any critical value


def default_lags(nobs: int) -> int:
    """Return Newey and West's (1994) rule of thumb, as statsmodels uses it."""
    return int(4 * (nobs / 100) ** (2 / 9))


def lag_weights(kernel: str, maxlags: int, nobs: int) -> Array:
    """Return the kernel's weight on lags 0, 1, and so on."""
    if kernel == "qs" and maxlags:
        x = 1.2 * np.pi * np.arange(1, nobs) / maxlags
        return np.concatenate([[1], 3 * (np.sin(x) / x - np.cos(x)) / x**2])
    x = np.arange(min(maxlags + 1, nobs)) / (maxlags + 1)
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    return 1 - x


@dataclass(frozen=True)
class Autocorrelated(Covariance):
    """HAC: the rows are consecutive periods."""

    weights: Array  # on lags 0, 1, and so on
    bandwidth: int

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of each period's neighbours."""
        return self._past(scores) + self._past(scores[::-1])[::-1]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the weighted sum of the autocovariances."""
        total, earlier = np.zeros(()), None
        for _, scores in blocks:
            joined = scores if earlier is None else np.vstack([earlier, scores])
            total = total + scores.T @ self._past(joined)[-len(scores) :]
            earlier = joined[-len(self.weights) :]
        return Variance(total + total.T)

    def loadings(self, scores: Array) -> Array:
        """Return the scores times a root of the kernel's Toeplitz matrix."""
        nobs = scores.shape[1]
        if nobs not in self._roots:
            self._roots[nobs] = self._root(nobs)
        return (self._roots[nobs] @ scores.T).T

    def largest_s(self, nobs: int) -> float:
        """Return 1'K^-1 1, which is about the periods over the bandwidth."""
        if len(self.weights) < nobs < _LONG * len(self.weights):
            with contextlib.suppress(
                linalg.LinAlgError
            ):  # K may be singular to rounding
                return linalg.solveh_banded(self._bands(nobs), np.ones(nobs)).sum()
        return np.inf

    @property
    def maxlags(self) -> int:
        """The bandwidth."""
        return self.bandwidth

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return max(len(self.weights), super().least_block)

    def _past(self, scores: Array) -> Array:
        """Return the weighted sum of earlier periods, and half of the present."""
        half = np.concatenate([self.weights[:1] / 2, self.weights[1:]])
        size = fft.next_fast_len(len(scores) + len(half), real=True)
        spectrum = fft.rfft(scores, size, axis=0) * fft.rfft(half, size)[:, None]
        return fft.irfft(spectrum, size, axis=0)[: len(scores)]

    def _bands(self, nobs: int) -> Array:
        return np.tile(self.weights[::-1, None], nobs)

    @cached_property
    def _roots(self) -> dict[int, Any]:
        return {}

    def _root(self, nobs: int) -> Any:
        if len(self.weights) < nobs:
            bands = linalg.cholesky_banded(self._bands(nobs))
            return sparse.dia_array(
                (bands[::-1], range(len(bands))), (nobs, nobs)
            ).tocsr()
        _checks.memory(
            5 * nobs**2, f"This kernel over {nobs:,} rows", "Use kernel='parzen'."
        )
        values, vectors = np.linalg.eigh(linalg.toeplitz(self.weights))
        kept = values > 1e-13 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T


@dataclass(frozen=True)
class DriscollKraay(Autocorrelated):
    """HAC on the sums of each period's rows."""

    periods: Array

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of the periods near each row's."""
        (sums,) = group_sums([(slice(None), scores)], [self.periods])
        return super().smoothed(sums)[self.periods]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the weighted sum of the periods' autocovariances."""
        (sums,) = group_sums(blocks, [self.periods])
        return super().meat([(slice(None), sums)])

    def loadings(self, scores: Array) -> Array:
        """Return the loadings of the periods' sums."""
        (sums,) = group_sums([(slice(None), scores.T)], [self.periods])
        return super().loadings(sums.T)

    def largest_s(self, nobs: int) -> float:
        """Return the bound for as many periods."""
        return super().largest_s(int(self.periods.max()) + 1)

    @property
    def groupings(self) -> list[Array]:
        """The periods."""
        return [self.periods]
