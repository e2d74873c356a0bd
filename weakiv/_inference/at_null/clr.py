r"""The conditional likelihood ratio test of Moreira (2003) and Kleibergen (2005).

.. math:: LR = \tfrac12 \left(S - r + \sqrt{(S + r)^2 - 4 J r}\right)

with each term (N,) at N nulls (Andrews 2013, eq. 11). By his Theorem 2 its tail given r
is that of :math:`\chi^2_p + a \chi^2_{k-p}` at a = LR / (LR + r).
"""

from dataclasses import dataclass

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile, chi2_tail, mixture_tail
from weakiv._distributions.rays import Rays, share_rays
from weakiv._distributions.roots import quantile
from weakiv._inference.base import Outcome, Sided, Test, pivots
from weakiv._inference.conditional import Conditional, Law, Tails
from weakiv._inference.invariant.base import Invariant, bearings, likelihood_ratio
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

_NO_TAIL = 1500  # this far past twice its df, a chi-square tail underflows
_HALVINGS = 34  # which find a root below that to 7 digits


def clr_tail(statistic: Array | float, r: Array | float, k: int, p: int) -> Array:
    """Return the tail of the statistic given r, by Andrews (2013, Theorem 2)."""
    return mixture_tail(statistic, statistic / (statistic + r + 1e-300), p, k - p)


def clr_critical(alpha: float, r: float, k: int, p: int) -> float:
    """Return the critical value given r."""
    bounds = chi2_quantile(alpha, p), chi2_quantile(alpha, k)
    return quantile(lambda x: clr_tail(x, r, k, p), alpha, *bounds)


@dataclass(frozen=True, kw_only=True)
class CLR(Sided):
    """The likelihood ratio against its law given the rank statistic."""

    label = "CLR"
    at_null = True

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        process.require("The CLR test", derivatives=process.k > process.p)
        super().check(process)

    def simplest(self, process: MomentProcess) -> Test:
        """Return the test that does the work."""
        if process.homoskedastic and 1 < process.p < process.k:
            return JointCLR(alpha=self.alpha)
        if self.side:
            return _CLR1(alpha=self.alpha, alternative=self.alternative)
        return self

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        statistic = likelihood_ratio(nulls.k, nulls.j, nulls.r)
        return clr_tail(statistic, nulls.r, nulls.process.k, nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        k, p, r = null.process.k, null.process.p, null.r.item()
        critical = clr_critical(self.alpha, r, k, p)
        return Outcome(
            likelihood_ratio(null.k, null.j, null.r).item(),
            self.pvalues(null).item(),
            critical,
            pivots(null) | {"r": r, "weight": critical / (critical + r)},
        )


@dataclass(frozen=True, kw_only=True)
class _CLR1(Invariant, Sided):
    """The one-sided likelihood ratio (Andrews, Moreira and Stock 2004, eq. 3.7)."""

    label = "one-sided CLR"

    def statistic(self, s: Array, score: Array, r: Array, nulls: Nulls) -> Array:
        # At an angle x from the null, S is s cos^2 x - 2 cross sin x cos x + r sin^2 x.
        c, d = bearings(nulls, np.array([[0.0, -1.0]]))
        far = np.maximum(np.arctan2(c, self.side * d), 1e-7)  # the angle of infinity
        cross = self.side * score * np.sqrt(r)
        best = np.arctan2(2 * cross, r - s) / 2 % np.pi
        at_far = (s - r) * np.sin(far) ** 2 + cross * np.sin(2 * far)
        ratio = likelihood_ratio(score**2, s - score**2, r)
        return np.where(best <= far, ratio, np.maximum(at_far, 0))


@dataclass(frozen=True, kw_only=True)
class JointCLR(Conditional):
    """The exact homoskedastic likelihood ratio for several parameters, given T'T."""

    label = "CLR"

    def rays(self, process: MomentProcess) -> Rays:
        """Return the directions to average over."""
        return share_rays(process.k, process.p)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        exact, k = nulls.process.homoskedastic, nulls.process.k
        assert exact
        strengths = exact.strengths(nulls.theta)[:, None]

        def on(rays: Rays) -> Tails:
            def tails(threshold: Array) -> Array:
                # Where S - m = t, the least root m solves t / (t + m) = sum u^2 l / (l - m).
                t = np.maximum(threshold, 1e-300)[:, None]
                low = np.zeros((len(nulls), len(rays)))
                step = np.minimum(strengths[..., 0], _NO_TAIL + 2 * k)
                for _ in range(_HALVINGS):
                    step = step / 2
                    m = low + step
                    left = 1 - m[..., None] / (strengths + 1e-300)
                    low = np.where(
                        (t + m) * np.sum(rays.directions**2 / left, 2) < t, m, low
                    )
                return chi2_tail(t + low + step / 2, k)

            return tails

        least = exact.roots[0][0] * nulls.s_factor
        return Law(np.maximum(nulls.s - least, 0), on)
