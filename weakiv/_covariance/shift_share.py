r"""The shift-share variance of Adão, Kolesár and Morales (2019).

The instrument is :math:`z_i = \sum_s w_{is} g_s`, and the shocks g are what is random. With z
and e less their fit on the controls, and :math:`\hat g` from the regression of z on the shares,

.. math:: \hat V(z'e) = \sum_c \Big( \sum_{s \in c} \hat g_s \sum_i w_{is} e_i \Big)^2

over clusters c of sectors. It needs z and e apart, so unlike the other kinds it is no function
of their products. Rows and shares carry the roots of the regression weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array


@dataclass(frozen=True)
class ShiftShare(Covariance):
    """Any dependence among rows, and none among the clusters of sectors."""

    shares: sparse.csr_array  # (n, sectors), of full rank
    root_weights: Array
    sectors: Array  # each sector's cluster

    @property
    def by_shocks(self) -> "ShiftShare":
        """The kind itself."""
        return self

    @property
    def clusters(self) -> int:
        """The number of clusters of sectors."""
        return int(self.sectors.max()) + 1

    @property
    def effective(self) -> tuple[float, float]:
        """The inverse Herfindahl index of the sectors' total shares, and of their clusters'."""
        totals = abs(self.shares).T @ self.root_weights
        first, second = (
            x.sum() ** 2 / (x @ x) for x in (totals, np.bincount(self.sectors, totals))
        )
        return float(first), float(second)

    def smoothed(self, scores: Array) -> Array:
        """Refuse, since no matrix K stands for this kind."""
        raise UnavailableError(
            "cov_type='akm' has no small-sample calibration. Pass small_sample=False, or "
            "calibrate the shock-level regression, as the manual shows."
        )

    def repeated(self, counts: Array) -> Covariance:
        """Return the same, as copies of a row only add to its weight."""
        return self

    def shocks(self, instruments: Array) -> Array:
        """Return the coefficients of weighted columns on the shares."""
        found = linalg.cho_solve(self._factor, self.shares.T @ instruments)
        # A second step removes the rounding of the cross products.
        rest = instruments - self.shares @ found
        return np.asarray(found + linalg.cho_solve(self._factor, self.shares.T @ rest))

    def of_products(self, errors: Array, instruments: Array) -> Array:
        """Return the variance of the sum of ``errors[i]`` (x) ``instruments[i]``."""
        terms = (self.shares.T @ errors)[:, :, None] * self.shocks(instruments)[:, None]
        sums = indicator(self.sectors, self.clusters) @ terms.reshape(len(terms), -1)
        return np.asarray(sums.T @ sums)

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        return linalg.cho_factor((self.shares.T @ self.shares).toarray())
