r"""What every kind of covariance provides.

Each estimates the variance of a sum of n scores, the rows of s (n, m), by

.. math:: \hat V = c \, s' K s,

where the (n, n) matrix K says which rows may be correlated, and c is a small-sample
factor. K itself is never formed. A kind says how it acts, and states its ``Facts``. No
other module works those out for itself, and this class has no default for any of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from weakiv._covariance.variance import Variance, lifted
from weakiv._exceptions import UnavailableError
from weakiv._numerics.factored import steps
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


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What a kind of covariance says of the sample.

    Attributes
    ----------
    units : str
        What the estimate is built from, in the plural: rows, clusters, periods or places.
    count : int or None
        The number of those units, or None if each row is one. It sets the small-sample factor
        and a t statistic's degrees of freedom, and a test needs more units than moments.
    independent : bool
        Whether the units are independent of each other, as the bootstrap and the jackknife need.
        Only then are they reported as clusters.
    serial : bool
        Whether the kind allows for correlation over time.
    groupings : sequence of ndarray
        Each row's group, for each grouping whose sums of scores determine the estimate, or a
        term of it. That K links the rows of a group is not enough. An effect is *nested* if each
        of its levels lies in one group. The small-sample factor and J then leave it out.
    diagonal : float or ndarray
        The weight on each row's own variance, which is 1 in a kind that is exact for
        independent rows.
    """

    units: str
    count: int | None
    independent: bool
    serial: bool
    groupings: Sequence[Array]
    diagonal: Array | float


@dataclass(frozen=True)
class Covariance(ABC):
    """How the rows of a sample depend on each other."""

    robust: ClassVar[bool] = True  # whether it allows for heteroskedasticity
    # What a figure uses in place of a negative variance. It is empty if K is known to be
    # positive semidefinite, and otherwise says what ``meat`` does.
    repair: ClassVar[str] = "at least the variance for independent rows"
    can_calibrate: ClassVar[bool] = False  # whether it offers small_sample=True
    kind: str  # the user's cov_type
    description: str  # for the summary
    corrected: bool  # whether the small-sample factor applies
    # What the user must be told of these options on these rows.
    cautions: tuple[str, ...] = field(default=(), kw_only=True)
    # The user's cov_kwds, with any columns on the rows in use, by which a stack joins fits. Earlier
    # releases did not store them.
    given: Mapping[str, Any] | None = field(
        default=None, kw_only=True, compare=False, repr=False
    )

    # What each kind must state.

    @property
    @abstractmethod
    def facts(self) -> Facts:
        """The kind's units, and how they depend on each other."""

    @abstractmethod
    def smoothed(self, scores: Array) -> Array:
        """Return K s."""

    @abstractmethod
    def within(self, codes: Array) -> "Covariance":
        """Return the kind that links only the rows that also share a code.

        It tells how much of a score's noise an effect with those levels hides.
        """

    @abstractmethod
    def repeated(self, counts: Array) -> "Covariance":
        """Return the kind for rows that each hold the total score of several copies.

        A kind in which copies have no place raises ``no_copies()``.
        """

    # What follows from that. A kind may do the same work faster.

    @property
    def clusters(self) -> int | None:
        """The number of units, or None if each row is one."""
        return self.facts.count

    @property
    def clusterings(self) -> Sequence[Array]:
        """The groupings whose groups are independent of each other."""
        return self.facts.groupings if self.facts.independent else []

    @property
    def has_independent_rows(self) -> bool:
        """Whether K is diagonal."""
        return self.facts.independent and self.facts.count is None

    def independent_units(self, rows: int) -> Array | None:
        """Return each row's unit, or None if the rows do not fall into independent units."""
        if self.has_independent_rows:
            return np.arange(rows)
        return self.clusterings[0] if len(self.clusterings) == 1 else None

    def meat(self, blocks: Blocks) -> Variance:
        """Return s'K s, with its repair if it is indefinite. A kind may do so in blocks."""
        scores = np.vstack([block for _, block in blocks])
        return lifted(scores.T @ self.smoothed(scores), scores.T @ scores)

    def hidden(self, values: Array, root: Array) -> Array:
        """Return (K o H) v, where H is ``root @ root.T`` and o multiplies entry by entry."""
        out = np.zeros(values.shape)
        for part in steps(root.shape[1], values.size):
            scores = root[:, part, None] * values[:, None]
            smoothed = self.smoothed(scores.reshape(len(values), -1))
            out += np.einsum(
                "nc,ncm->nm", root[:, part], smoothed.reshape(scores.shape)
            )
        return out

    def most_hidden(self, leverage: Array) -> float:
        """Return a quick bound on the eigenvalues of K o H, given the diagonal of H.

        By Gershgorin's theorem, the largest entry of ``abs(K) @ leverage`` is one.
        """
        return np.inf

    def factor(self, nobs: int, fitted: int) -> float:
        """Return c, given the number of fitted coefficients."""
        if not self.corrected:
            return 1.0
        count = self.clusters or nobs
        return count / (count - 1) * (nobs - 1) / (nobs - fitted)

    def degrees_of_freedom(self, df_resid: int) -> int:
        """Return those of a t or F statistic, given those of the residuals."""
        return df_resid if self.clusters is None else self.clusters - 1

    def largest_s(self, nobs: int) -> float:
        """Return a bound on S from uncentred scores, before the factor c."""
        return np.inf

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return max([1, *(int(groups.max()) // 4 for groups in self.facts.groupings)])

    def no_copies(self) -> ValueError:
        """Return the error of a kind that refuses frequency weights."""
        return ValueError(
            f"freq_weights cannot be used with cov_type={self.kind!r}, because the copies of "
            "a row have no place of their own. Use weights=, or another cov_type."
        )

    # The options that only some kinds have.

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

    # What nonlinear models and the calibration need. A kind that lacks it is refused.

    def loadings(self, scores: Array) -> Array:
        """Return s'L for a root L of K, given s'."""
        raise ValueError(f"{self.description} is for linear IV only.")

    def units(self, rows: int) -> Units:
        """Describe the columns of ``unit_scores``."""
        raise self.no_calibration()

    @property
    def copies(self) -> Array | None:
        """How many units each of those columns stands for, if not one."""
        return None

    def no_calibration(self) -> UnavailableError:
        """Return the error of a kind that refuses ``small_sample=True``."""
        return UnavailableError(
            f"small_sample=True does not know the covariance {self.description} for this model. "
            "Leave it out."
        )

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the units' scores given the rows'. Both can be passed over many times."""
        scores = self.loadings(np.vstack([block for _, block in blocks]).T).T
        return [(slice(None), scores)]

    def blocks(self, rows: int, persistence: float) -> Sequence[Array]:
        """Return the ways to group the rows, nearly independently, for as noisy an estimate.

        ``persistence`` is the autocorrelation of the periods' scores, if there is a kernel.
        """
        return [np.arange(rows)] if self.has_independent_rows else self.clusterings

    def for_units(self, rows: int) -> "Covariance":
        """Return the kind whose units stand for this one's, where its own would be slow."""
        return self

    def consecutive(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return the periods' scores, (m, T), and the pairs that follow each other."""
        raise UnavailableError(f"The covariance {self.description} has no periods.")
