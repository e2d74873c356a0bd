r"""The Anderson-Rubin (1949) test, which is Stock and Wright's (2000) S test in GMM.

.. math:: S = g'g \sim \chi^2_k

for the standardised moments g, (N, k), at N nulls.
"""

from dataclasses import dataclass

from scipy import special

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._inference.base import Outcome, Test, below_ceiling
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


@dataclass(frozen=True, kw_only=True)
class AR(Test):
    """S against chi-square(k), or S / k against an F law."""

    label = "AR"
    falls_with_s = True
    use_f: bool = False
    bootstrap: bool = False  # if true, BootstrapAR is run instead

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        super().check(process)
        if _checks.flag("use_f", self.use_f) and process.calibration:
            raise ValueError(
                "use_f=True would allow for the small sample twice, as small_sample=True "
                "does so already. Leave one out."
            )
        if self.use_f and process.df_resid is None:
            raise ValueError(
                "use_f=True needs residual degrees of freedom, which this model does "
                "not have. Leave it out."
            )

    def bound(self, process: MomentProcess) -> float:
        """Return the largest S that is accepted."""
        if not self.use_f:
            return chi2_quantile(self.alpha, process.k)
        return process.k * special.fdtri(process.k, process.df_resid, 1 - self.alpha)

    def level_of_s(self, process: MomentProcess) -> float | None:
        """Return the largest S that is accepted, unless a calibration has a say."""
        return None if process.calibration else self.bound(process)

    def powerless(self, process: MomentProcess) -> str:
        """Say so if S cannot reach the critical value."""
        return below_ceiling(self.label, self.bound(process), process)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        k = nulls.process.k
        if self.use_f:
            return special.fdtrc(k, nulls.process.df_resid, nulls.s / k)
        return chi2_tail(nulls.s, k)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        process, s = null.process, null.s.item()
        unit = process.k if self.use_f else 1
        details = {
            "S": s,
            "df": (process.k, process.df_resid) if self.use_f else process.k,
        }
        return Outcome(
            s / unit, self.pvalues(null).item(), self.bound(process) / unit, details
        )
