r"""The shift-share variance of Adão, Kolesár and Morales (2019).

The instrument is :math:`z_i = \sum_s w_{is} g_s`, and the shocks g are what is random. With z
and e less their fit on the controls, and :math:`\hat g` from the regression of z on the shares,

.. math:: \hat V(z'e) = \sum_c \Big( \sum_{s \in c} \hat g_s \sum_i w_{is} e_i \Big)^2

over clusters c of sectors. It needs z and e apart, so unlike the other kinds it is no function
of their products. Rows and shares carry the roots of the regression weights.

A row that is alone in an absorbed effect has z and e of zero, and the model drops it. Its shares
still count in the regression for the shocks, as they do if the effect is written as dummies.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance, Facts
from weakiv._covariance.clusters import indicator
from weakiv._covariance.rows import HC0
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array

_NO_PAIRS = (
    "This needs weights on pairs of rows, and cov_type='akm' has none. Use another."
)


@dataclass(frozen=True)
class ShiftShare(Covariance):
    """Any dependence among rows, and none among the clusters of sectors."""

    repair = ""
    # (rows, sectors), of full rank: the model's rows, and then any singletons that it dropped.
    all_shares: sparse.csr_array
    all_root_weights: Array
    sectors: Array  # each sector's cluster
    singletons: int = 0
    counts: Array | None = None  # the frequency weights

    @property
    def facts(self) -> Facts:
        """The clusters of sectors are independent, and no grouping of the rows is."""
        return Facts(
            units="sectors",
            count=self._count,
            independent=True,
            serial=False,
            groupings=(),
            diagonal=1.0,
        )

    @cached_property
    def shares(self) -> sparse.csr_array:
        """The shares of the model's rows."""
        return self.all_shares[: len(self.root_weights)]

    @property
    def root_weights(self) -> Array:
        """The roots of those rows' weights."""
        return self.all_root_weights[: len(self.all_root_weights) - self.singletons]

    @property
    def of_controls(self) -> Covariance:
        """The kind for the controls' own moments, of which the shocks say nothing."""
        return HC0 if self.counts is None else HC0.repeated(self.counts)

    @property
    def by_shocks(self) -> "ShiftShare":
        """The kind itself."""
        return self

    @property
    def effective(self) -> tuple[float, float]:
        """The inverse Herfindahl index of the sectors' total shares, and of their clusters'."""
        totals = abs(self.all_shares).T @ self.all_root_weights
        first, second = (
            x.sum() ** 2 / (x @ x) for x in (totals, np.bincount(self.sectors, totals))
        )
        return float(first), float(second)

    def smoothed(self, scores: Array) -> Array:
        """Refuse, since no matrix K stands for this kind."""
        raise UnavailableError(_NO_PAIRS)

    def no_calibration(self) -> UnavailableError:
        """Return the error, with the mend."""
        return UnavailableError(
            "cov_type='akm' has no small-sample calibration. Pass small_sample=False, or "
            "calibrate the shock-level regression, as the manual shows."
        )

    def within(self, codes: Array) -> Covariance:
        """Refuse for the same reason. ``shown`` allows for the effects."""
        raise UnavailableError(_NO_PAIRS)

    def repeated(self, counts: Array) -> Covariance:
        """Return the kind for copies, which for the shocks only add to a row's weight."""
        return replace(self, counts=counts)

    def shown(self, instruments: Array, table: Array) -> Array:
        """Return the estimate's mean under independent errors of variance 1.

        ``table`` is S'M S, for the shares S and the matrix M that makes the residuals.
        """
        shocks = self.shocks(instruments)
        return shocks.T @ (table * np.equal.outer(self.sectors, self.sectors)) @ shocks

    def shocks(self, instruments: Array) -> Array:
        """Return the coefficients of weighted columns on the shares."""
        found = linalg.cho_solve(self._factor, self.shares.T @ instruments)
        # A second step removes the rounding of the cross products.
        rest = (
            np.pad(instruments, [(0, self.singletons), (0, 0)])
            - self.all_shares @ found
        )
        return np.asarray(
            found + linalg.cho_solve(self._factor, self.all_shares.T @ rest)
        )

    def of_products(self, errors: Array, instruments: Array) -> Array:
        """Return the variance of the sum of ``errors[i]`` (x) ``instruments[i]``."""
        terms = (self.shares.T @ errors)[:, :, None] * self.shocks(instruments)[:, None]
        sums = indicator(self.sectors, self._count) @ terms.reshape(len(terms), -1)
        return np.asarray(sums.T @ sums)

    @property
    def _count(self) -> int:
        return int(self.sectors.max()) + 1

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        return linalg.cho_factor((self.all_shares.T @ self.all_shares).toarray())
