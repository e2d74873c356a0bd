r"""The equal-weighted cosine (EWC) estimator of Lazarus, Lewis, Stock and Watson (2018).

.. math:: \hat V = \frac{c}{\nu} \sum_{j=1}^\nu C_j C_j', \qquad
          C_j = \sqrt2 \sum_{t=1}^T \cos(\pi j (t - 1/2) / T) \, s_t,

where :math:`s_t` sums the scores of period t. The :math:`C_j` are nearly independent draws of the
total's noise, so the estimate is as good as that from :math:`\nu + 1` centred, equal clusters. A
t statistic then has :math:`\nu` degrees of freedom, and S has Hotelling's law.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance, Facts, Units
from weakiv._covariance.clusters import group_sums, hidden_in_groups
from weakiv._covariance.variance import Variance
from weakiv._data.columns import cross
from weakiv._numerics.factored import steps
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

    repair = ""
    can_calibrate = True
    count: int
    periods: Array  # each row's place among the periods that have rows

    @cached_property
    def facts(self) -> Facts:
        """The cosines are worth one cluster more than their number."""
        total = int(self.periods.max()) + 1
        angles = np.pi * (np.arange(total) + 0.5) / total
        # The mean of 2 cos(j a)^2 over j, by Dirichlet's kernel.
        excess = np.sin(self.count * angles) * np.cos((self.count + 1) * angles)
        diagonal = 1 + excess / (self.count * np.sin(angles))
        return Facts(
            units="periods",
            count=self.count + 1,
            independent=False,
            serial=True,
            groupings=[] if self.kind == "HAC" else [self.periods],
            diagonal=diagonal[self.periods],
        )

    def smoothed(self, scores: Array) -> Array:
        """Return the scores' projection on the cosines, scaled."""
        (sums,) = group_sums([(slice(None), scores)], [self.periods])
        return self._projected(sums)[self.periods]

    def units(self, rows: int) -> Units:
        """Describe the cosines, which hold none of the total."""
        return Units("cosines", self.count + 1, 0.0, 1 / self.count)

    def blocks(self, rows: int, persistence: float) -> list[Array]:
        """Return one more block of periods than there are cosines."""
        return [self.periods * (self.count + 1) // (self.periods.max() + 1)]

    def within(self, codes: Array) -> Covariance:
        """Return the kind that projects each code's rows on their own."""
        head = self.kind, self.description, self.corrected
        return _CosinesWithin(*head, self.count, self.periods, codes)

    def repeated(self, counts: Array) -> Covariance:
        """Return the same if the rows of a period are summed, as the copies of one are."""
        if not self.facts.groupings:
            raise self.no_copies()
        return self

    def hidden(self, values: Array, root: Array) -> Array:
        """Return (K o H) v, from the periods' sums."""
        return hidden_in_groups(self.periods, self._projected, values, root)

    def most_hidden(self, leverage: Array) -> float:
        """Return a bound from the periods, since K is a projection of their sums, scaled."""
        totals = np.bincount(self.periods, leverage)
        return float(totals.max() * len(totals) / self.count)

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

    def _projected(self, sums: Array) -> Array:
        waves = fft.dct(sums, axis=0, norm="ortho")
        waves[0] = waves[self.count + 1 :] = 0
        return np.asarray(
            fft.idct(waves, axis=0, norm="ortho") * len(sums) / self.count
        )

    def _waves(self, blocks: Blocks) -> Array:
        (sums,) = group_sums(blocks, [self.periods])
        waves = fft.dct(sums, axis=0, norm="ortho")[1 : self.count + 1]
        return waves * np.sqrt(len(sums) / self.count)


@dataclass(frozen=True)
class _CosinesWithin(Cosines):
    """The same weights, between the rows that share a code."""

    codes: Array

    meat, hidden = Covariance.meat, Covariance.hidden

    def smoothed(self, scores: Array) -> Array:
        """Return the sum over the cosines, a few at a time."""
        total, out = int(self.periods.max()) + 1, np.zeros(scores.shape)
        angles = np.pi * (np.arange(total) + 0.5) / total
        for j, column in enumerate(scores.T):
            table = sparse.csr_array((column, (self.codes, self.periods)))
            for part in steps(self.count, len(column)):
                waves = np.cos(np.outer(angles, np.arange(part.start, part.stop) + 1))
                sums = (table @ waves)[self.codes]
                out[:, j] += np.einsum("nc,nc->n", sums, waves[self.periods])
        return 2 * out / self.count

    def within(self, codes: Array) -> Covariance:
        """Return the kind that links the rows that share both codes."""
        return replace(self, codes=cross(self.codes, codes))

    def most_hidden(self, leverage: Array) -> float:
        """Return the lesser of two bounds. No entry of K is above 2."""
        cells = np.bincount(cross(self.codes, self.periods), leverage).max()
        scaled = cells * (self.periods.max() + 1) / self.count
        return float(min(scaled, 2 * np.bincount(self.codes, leverage).max()))
