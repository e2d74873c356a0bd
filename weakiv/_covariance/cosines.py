r"""The equal-weighted cosine (EWC) estimator of Lazarus, Lewis, Stock and Watson (2018).

.. math:: \hat V = \frac{c}{\nu} \sum_{j=1}^\nu C_j C_j', \qquad
          C_j = \sqrt2 \sum_{t=1}^T \cos(\pi j (t - 1/2) / T) \, s_t,

where :math:`s_t` sums the scores of period t. The :math:`C_j` are nearly independent draws of the
total's noise, so the estimate is as good as that from :math:`\nu + 1` centred, equal clusters. A
t statistic then has :math:`\nu` degrees of freedom, and S has Hotelling's law.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from weakiv._covariance.base import Blocks, Covariance
from weakiv._covariance.clusters import group_sums
from weakiv._covariance.variance import Variance
from weakiv._typing import Array


def default_cosines(periods: int) -> int:
    """Return their rule, which balances errors of size against lost power."""
    return max(round(0.4 * periods ** (2 / 3)), 1)


def hotelling(cosines: int, size: int) -> tuple[float, int]:
    """Return the factor that gives an F ratio of ``size`` terms its F law, and its second df."""
    df = cosines - size + 1
    return df / cosines, df


@dataclass(frozen=True)
class Cosines(Covariance):
    """Dependence that dies out over time, in one series or in the sums of a panel's periods."""

    count: int
    periods: Array  # each row's place among the periods that have rows

    def smoothed(self, scores: Array) -> Array:
        """Return the scores' projection on the cosines, scaled."""
        (sums,) = group_sums([(slice(None), scores)], [self.periods])
        waves = fft.dct(sums, axis=0, norm="ortho")
        waves[0] = waves[self.count + 1 :] = 0
        return (
            fft.idct(waves, axis=0, norm="ortho")[self.periods] * len(sums) / self.count
        )

    def meat(self, blocks: Blocks) -> Variance:
        """Return the mean of the cosines' outer products."""
        waves = self._waves(blocks)
        return Variance(waves.T @ waves)

    def loadings(self, scores: Array) -> Array:
        """Return each C, over the root of their number."""
        return self._waves([(slice(None), scores.T)]).T

    def factor(self, nobs: int, fitted: int) -> float:
        """Return the correction for the rows, as the laws allow for the cosines."""
        return nobs / (nobs - fitted) if self.corrected else 1.0

    @property
    def cosines(self) -> int:
        """Their number."""
        return self.count

    @property
    def clusters(self) -> int:
        """The number of clusters that would give the same rank and degrees of freedom."""
        return self.count + 1

    @property
    def groupings(self) -> list[Array]:
        """The periods, if they hold several rows."""
        return [] if self.kind == "HAC" else [self.periods]

    def _waves(self, blocks: Blocks) -> Array:
        (sums,) = group_sums(blocks, [self.periods])
        waves = fft.dct(sums, axis=0, norm="ortho")[1 : self.count + 1]
        return waves * np.sqrt(len(sums) / self.count)
