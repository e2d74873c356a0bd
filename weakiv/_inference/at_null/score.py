r"""Kleibergen's (2005) K test, and its combination with the J test.

.. math:: K = g'D (D'D)^{-1} D'g \sim \chi^2_p, \qquad J = S - K \sim \chi^2_{k-p},

independently, each (N,) at N nulls.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._inference.base import Outcome, Sided, Test, below_ceiling, pivots
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

_K_SHARE, _J_SHARE = 0.8, 0.2  # of the level, as in Andrews (2013, §9.1)


@dataclass(frozen=True, kw_only=True)
class K(Sided):
    """K against chi-square(p)."""

    label = "K"
    spiky = at_null = True

    def simplest(self, process: MomentProcess) -> Test:
        """Return the test that does the work."""
        if self.side:
            return _SignedK(alpha=self.alpha, alternative=self.alternative)
        return self

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return chi2_tail(nulls.k, nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        p = null.process.p
        return Outcome(
            null.k.item(),
            self.pvalues(null).item(),
            chi2_quantile(self.alpha, p),
            pivots(null) | {"df": p},
        )


@dataclass(frozen=True, kw_only=True)
class _SignedK(Sided):
    """The signed root of K against the normal (Andrews, Moreira and Stock, eq. 5.17)."""

    label = "K"
    at_null = True

    def pvalues(self, nulls: Nulls) -> Array:
        return special.ndtr(-self.side * nulls.score)

    def outcome(self, null: Nulls) -> Outcome:
        statistic, bound = self.side * null.score.item(), -special.ndtri(self.alpha)
        return Outcome(statistic, self.pvalues(null).item(), bound, pivots(null))


@dataclass(frozen=True, kw_only=True)
class _J(Test):
    """J against chi-square(k - p)."""

    label = "J"

    def pvalues(self, nulls: Nulls) -> Array:
        return chi2_tail(nulls.j, nulls.process.k - nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        bound = chi2_quantile(self.alpha, null.process.k - null.process.p)
        return Outcome(null.j.item(), self.pvalues(null).item(), bound)


@dataclass(frozen=True, kw_only=True)
class JK(Test):
    """K at level 0.8 alpha and J at level 0.2 alpha (Andrews 2013, §9.1)."""

    label = "JK"
    spiky = at_null = True

    def parts(self, process: MomentProcess) -> list[Test]:
        """Return the K and J tests at their shares of the level."""
        if process.k == process.p:
            return [K(alpha=self.alpha)]
        return [K(alpha=_K_SHARE * self.alpha), _J(alpha=_J_SHARE * self.alpha)]

    def powerless(self, process: MomentProcess) -> str:
        """Say so if S, which is K + J, cannot reach either critical value."""
        dfs = process.p, process.k - process.p
        pairs = zip(self.parts(process), dfs, strict=False)
        least = min(chi2_quantile(part.alpha, df) for part, df in pairs)
        return below_ceiling(self.label, least, process)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        each = [part.pvalues(nulls) / part.alpha for part in self.parts(nulls.process)]
        return np.minimum(self.alpha * np.min(each, axis=0), 1)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        each = {part.label: part.outcome(null) for part in self.parts(null.process)}
        bounds = {
            f"critical_value_{name}": x.critical_value for name, x in each.items()
        }
        ratio = max(x.statistic / x.critical_value for x in each.values())
        return Outcome(ratio, self.pvalues(null).item(), 1.0, pivots(null) | bounds)
