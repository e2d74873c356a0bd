"""The conditional likelihood ratio test of Moreira (2003) and Kleibergen (2005)."""

from dataclasses import dataclass

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile, mixture_tail
from weakiv._distributions.roots import quantile
from weakiv._inference.base import Outcome, Test, pivots
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


def likelihood_ratio(k: Array, j: Array, r: Array) -> Array:
    """Return Andrews (2013, eq. 11) in a form that cancels no digits."""
    r = np.minimum(r, 1e100)
    gap = k + j - r
    root = np.sqrt(gap**2 + 4 * k * r)
    return np.where(
        gap >= 0, (gap + root) / 2, 2 * k * r / (root + np.abs(gap) + 1e-300)
    )


def clr_tail(statistic: Array | float, r: Array | float, k: int, p: int) -> Array:
    """Return the tail of the statistic given r, by Andrews (2013, Theorem 2)."""
    return mixture_tail(statistic, statistic / (statistic + r + 1e-300), p, k - p)


@dataclass(frozen=True, kw_only=True)
class CLR(Test):
    """The likelihood ratio against its law given the rank statistic."""

    label = "CLR"

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        process.require("The CLR test", derivatives=process.k > process.p)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        statistic = likelihood_ratio(nulls.k, nulls.j, nulls.r)
        return clr_tail(statistic, nulls.r, nulls.process.k, nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        k, p, r = null.process.k, null.process.p, null.r.item()
        bounds = chi2_quantile(self.alpha, p), chi2_quantile(self.alpha, k)
        critical = quantile(lambda x: clr_tail(x, r, k, p), self.alpha, *bounds)
        return Outcome(
            likelihood_ratio(null.k, null.j, null.r).item(),
            self.pvalues(null).item(),
            critical,
            pivots(null) | {"r": r, "weight": critical / (critical + r)},
        )
