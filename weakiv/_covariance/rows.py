r"""Independent rows: K is the identity.

.. math:: \hat V = c \sum_i s_i s_i' / (1 - h_i)^{2d}

with leverage h. HC0 and HC1 have d = 0, HC2 1/2 and HC3 1 (MacKinnon and White 1985).
"""

from dataclasses import dataclass

import numpy as np

from weakiv._covariance.base import Blocks, Covariance, Facts, Units
from weakiv._covariance.variance import Variance
from weakiv._typing import Array

_FACTS = Facts(
    units="rows", count=None, independent=True, serial=False, groupings=(), diagonal=1.0
)


@dataclass(frozen=True)
class Heteroskedastic(Covariance):
    """Each row has a variance of its own."""

    can_calibrate, repair = True, ""

    @property
    def facts(self) -> Facts:
        """The rows are independent."""
        return _FACTS

    def smoothed(self, scores: Array) -> Array:
        """Return K s."""
        return scores

    def within(self, codes: Array) -> Covariance:
        """Return the same, as it links no rows."""
        return self

    def hidden(self, values: Array, root: Array) -> Array:
        """Return the values times their leverage."""
        return self.smoothed(values * np.einsum("ij,ij->i", root, root)[:, None])

    def most_hidden(self, leverage: Array) -> float:
        """Return the largest leverage."""
        return float(self.smoothed(leverage[:, None]).max())

    def meat(self, blocks: Blocks) -> Variance:
        """Return s's."""
        return Variance(np.asarray(sum(scores.T @ scores for _, scores in blocks)))

    def loadings(self, scores: Array) -> Array:
        """Return the scores themselves."""
        return scores

    def largest_s(self, nobs: int) -> float:
        """Return the number of rows."""
        return nobs

    @property
    def leverage_power(self) -> float:
        """The power of 1 - leverage that divides each score."""
        return {"HC2": 0.5, "HC3": 1.0}.get(self.kind, 0.0)

    def units(self, rows: int) -> Units:
        """Describe the rows."""
        return Units("rows", rows, 1 / rows, 1 / rows)

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the rows' own scores."""
        return blocks

    def repeated(self, counts: Array) -> Covariance:
        """Return the kind in which the copies of a row are independent too."""
        if not self.robust:
            return self
        return Repeated(self.kind, self.description, self.corrected, counts)


@dataclass(frozen=True)
class Repeated(Heteroskedastic):
    """A row is f independent copies. Each has the score s / f, so K is diag(1 / f)."""

    counts: Array

    unit_scores = Covariance.unit_scores

    def smoothed(self, scores: Array) -> Array:
        """Return K s."""
        return scores / self.counts[:, None]

    def meat(self, blocks: Blocks) -> Variance:
        """Return s'K s."""
        roots = np.sqrt(self.counts)[:, None]
        return super().meat((rows, scores / roots[rows]) for rows, scores in blocks)

    def loadings(self, scores: Array) -> Array:
        """Return the scores over the roots of the counts."""
        return scores / np.sqrt(self.counts)

    def units(self, rows: int) -> Units:
        """Describe the copies."""
        nobs = int(self.counts.sum())
        return Units("rows", nobs, 1 / nobs, 1 / nobs, 1 / self.counts)

    @property
    def copies(self) -> Array:
        """The counts."""
        return self.counts


@dataclass(frozen=True)
class Homoskedastic(Heteroskedastic):
    """All rows have one variance, so only the bootstrap needs their scores."""

    robust = False


HC0 = Heteroskedastic("HC0", "HC0", corrected=False)
