r"""What every kind of covariance provides.

Each estimates the variance of a sum of n scores, the rows of s (n, m), by

.. math:: \hat V = c \, s' K s,

where the (n, n) matrix K says which rows may be correlated, and c is a small-sample
factor. A kind need only say how K acts; K itself is never formed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from weakiv._covariance.variance import Variance
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array

Blocks = Iterable[tuple[slice, Array]]  # rows in order, with their scores


@dataclass(frozen=True)
class Units:
    """The sums of rows from which a covariance is estimated, for its small-sample law.

    Were the rows alike and independent, the estimate would hold the share ``centring`` of
    the squared total, and have ``1 / spread`` degrees of freedom. For clusters those agree.
    """

    noun: str
    count: int  # of those that can be independent
    centring: float
    spread: float
    # The factor on each squared leverage: above 1 if units overlap, and below 1 if one
    # stands for several.
    overlap: Array | float = 1.0
    # The number of pairs of periods at each lag, with the kernel's weights; or None.
    lags: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Covariance(ABC):
    """How the rows of a sample depend on each other."""

    robust: ClassVar[bool] = True  # whether it allows for heteroskedasticity
    may_be_indefinite: ClassVar[bool] = False
    kind: str  # the user's cov_type
    description: str  # for the summary
    corrected: bool  # whether the small-sample factor applies

    @abstractmethod
    def smoothed(self, scores: Array) -> Array:
        """Return K s."""

    def meat(self, blocks: Blocks) -> Variance:
        """Return s'K s. A kind may do so without holding all the scores at once."""
        scores = np.vstack([block for _, block in blocks])
        return Variance(scores.T @ self.smoothed(scores))

    def loadings(self, scores: Array) -> Array:
        """Return s'L for a root L of K, given s'. Nonlinear models need it."""
        raise ValueError(f"{self.description} is for linear IV only.")

    def factor(self, nobs: int, fitted: int) -> float:
        """Return c, given the number of fitted coefficients."""
        if not self.corrected:
            return 1.0
        count = self.clusters or nobs
        return count / (count - 1) * (nobs - 1) / (nobs - fitted)

    def largest_s(self, nobs: int) -> float:
        """Return a bound on S from uncentred scores, before the factor c."""
        return np.inf

    @property
    def groupings(self) -> list[Array]:
        """The codes of the groups within which scores are summed."""
        return []

    @property
    def clusterings(self) -> list[Array]:
        """The groupings that are independent of each other's rows."""
        return []

    @property
    def clusters(self) -> int | None:
        """The number of groups, which bounds the rank of any estimate."""
        return int(self.groupings[0].max()) + 1 if self.groupings else None

    @property
    def maxlags(self) -> int | None:
        """The bandwidth, if there is a kernel."""
        return None

    @property
    def cosines(self) -> int | None:
        """The degrees of freedom of the EWC estimator, if it is that."""
        return None

    @property
    def by_shocks(self) -> Any:
        """The kind itself, if it is the shift-share one, which has no K."""
        return None

    @property
    def leverage_power(self) -> float:
        """The power of 1 - leverage that divides each score."""
        return 0.0

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return max([1, *(int(groups.max()) // 4 for groups in self.groupings)])

    def units(self, rows: int) -> Units:
        """Describe the columns of ``unit_scores``."""
        raise UnavailableError(
            f"small_sample=True does not know the covariance {self.description} for this model. "
            "Leave it out."
        )

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the units' scores given the rows'. Both can be passed over many times."""
        scores = self.loadings(np.vstack([block for _, block in blocks]).T).T
        return [(slice(None), scores)]

    def for_units(self, rows: int) -> "Covariance":
        """Return the kind whose units stand for this one's, where its own would be slow."""
        return self

    def consecutive(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return the periods' scores, (m, T), and the pairs that follow each other."""
        return scores, np.zeros(0, int), np.zeros(0, int)

    def repeated(self, counts: Array) -> "Covariance":
        """Return the kind for rows that each stand for several, and hold their total score."""
        if self.groupings:  # the copies of a row lie in one group
            return self
        raise ValueError(
            f"freq_weights cannot be used with cov_type={self.kind!r}, because the copies of "
            "a row have no place of their own. Use weights=, or another cov_type."
        )

    def independent_units(self, nobs: int) -> Array:
        """Return the code of the unit whose sign the wild bootstrap flips, by row."""
        raise ValueError(
            "bootstrap=True needs independent rows or one-way clusters, and this fit has "
            f"{self.description}. Leave it out, or fit with another cov_type."
        )
