r"""The Wald (1943) test, so that its sets can be drawn beside the robust ones.

.. math:: (\hat\theta - \theta_0)' \hat V^{-1} (\hat\theta - \theta_0)

at nulls (N, p), against :math:`\chi^2_p` or p times an F law.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from weakiv._inference.base import Outcome, Test
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


@dataclass(frozen=True, kw_only=True)
class Wald(Test):
    """The distance of the null from the estimates. It is not robust."""

    label = "Wald"
    estimates: Array
    cov: Array
    df: int | None  # of an F law's denominator, or None for chi-square

    def check(self, process: MomentProcess) -> None:
        """Accept any process: only the estimates are used."""

    def powerless(self, process: MomentProcess) -> str:
        """Return nothing: the statistic has no bound."""
        return ""

    def over(
        self, process: MomentProcess, theta: Array, *, screen: bool = False
    ) -> Array:
        """Return the p-values, which need no moments."""
        return self.tail(theta)

    @property
    def bound(self) -> float:
        """The critical value."""
        return float(self._law.isf(self.alpha))

    @property
    def _law(self) -> stats.rv_continuous:
        p = len(self.estimates)
        return stats.chi2(p) if self.df is None else stats.f(p, self.df, scale=p)

    def statistic(self, theta: Array) -> Array:
        """Return the statistic at each parameter value."""
        if not np.isfinite(self.cov).all():
            return np.zeros(len(theta))
        gap = theta - self.estimates
        if not self.cov.any():
            return np.where(gap.any(axis=1), np.inf, 0.0)
        return np.sum(gap * np.linalg.solve(self.cov, gap.T).T, axis=1)

    def tail(self, theta: Array) -> Array:
        """Return the p-value at each parameter value."""
        return self._law.sf(self.statistic(theta))

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return self.tail(nulls.theta)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        return Outcome(
            self.statistic(null.theta).item(), self.pvalues(null).item(), self.bound
        )


def critical_t(alpha: float, df: int | None) -> float:
    """Return the two-sided critical value of a t statistic, or without ``df`` the normal one."""
    return float(-(special.stdtrit(df, alpha / 2) if df else special.ndtri(alpha / 2)))
