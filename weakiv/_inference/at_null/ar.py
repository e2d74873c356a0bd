r"""The Anderson-Rubin (1949) test, which is Stock and Wright's (2000) S test in GMM.

.. math:: S = g'g \sim \chi^2_k

for the standardised moments g, (N, k), at N nulls. Under an EWC covariance with
:math:`\nu` cosines, :math:`S (\nu - k + 1) / (\nu k)` has the law :math:`F(k, \nu - k + 1)`.
"""

from dataclasses import dataclass

from scipy import special

from weakiv import _checks
from weakiv._covariance.cosines import hotelling
from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._inference.base import Outcome, Test, below_ceiling
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


@dataclass(frozen=True, kw_only=True)
class AR(Test):
    """S against chi-square(k), or S / k against an F law."""

    label = "AR"
    falls_with_s = at_null = True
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
        if self.use_f and process.df_resid is None and not process.cosines:
            raise ValueError(
                "use_f=True needs residual degrees of freedom, which this model does "
                "not have. Leave it out."
            )

    def bound(self, process: MomentProcess) -> float:
        """Return the largest S that is accepted."""
        unit, df = self._f_law(process)
        if df is None:
            return chi2_quantile(self.alpha, process.k)
        return float(unit * special.fdtri(process.k, df, 1 - self.alpha))

    def level_of_s(self, process: MomentProcess) -> float | None:
        """Return the largest S that is accepted, unless a calibration has a say."""
        return None if process.calibration else self.bound(process)

    def powerless(self, process: MomentProcess) -> str:
        """Say so if S cannot reach the critical value."""
        return below_ceiling(self.label, self.bound(process), process)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return self.tail(nulls.s, nulls.process)

    def tail(self, s: Array, process: MomentProcess) -> Array:
        """Return the p-value of each S."""
        unit, df = self._f_law(process)
        if df is None:
            return chi2_tail(s, process.k)
        return special.fdtrc(process.k, df, s / unit)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        process, s = null.process, null.s.item()
        unit, df = self._f_law(process)
        details = {"S": s, "df": process.k if df is None else (process.k, df)}
        return Outcome(
            s / unit, self.pvalues(null).item(), self.bound(process) / unit, details
        )

    def _f_law(self, process: MomentProcess) -> tuple[float, int | None]:
        """Return what S is divided by, and the F law's second df, or None for chi-square."""
        if process.cosines and not process.calibration:
            factor, df = hotelling(process.cosines, process.k)
            return process.k / factor, df
        return (process.k, process.df_resid) if self.use_f else (1, None)
