"""The J test of the overidentifying restrictions."""

from abc import abstractmethod

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._report import text
from weakiv._results.base import Results
from weakiv._results.hypothesis import HypothesisTest


class Overidentified(Results):
    """Results of a model that may have more moments than parameters."""

    @abstractmethod
    def _j_statistic(self) -> tuple[str, float, int]:
        """Return the statistic's name, value and degrees of freedom."""

    def j_test(self, *, alpha: float = 0.05) -> HypothesisTest:
        r"""Test the overidentifying restrictions, against :math:`\chi^2_{k-p}`.

        For linear IV this is Sargan's :math:`n R^2` under ``nonrobust``, at the
        fit's estimate or, after ``kclass``, at 2SLS. Otherwise it is Hansen's J at the
        two-step GMM estimate, or after CUE the minimum of S. It assumes strong
        identification.

        Effects with more than ten levels in all, absorbed or written as dummies, are
        taken off n, so that a panel of two periods gives the J of its differences.

        Parameters
        ----------
        alpha : float, default 0.05
            The level.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        UnavailableError
            If the model is just identified.

        References
        ----------
        Hansen, L. P. (1982). Large sample properties of generalized method of
        moments estimators. Econometrica 50, 1029-1054.
        """
        found = self._j_test(alpha)
        for note in found.notes:
            warn(note, CovarianceWarning)
        return found

    def _j_test(self, alpha: float) -> HypothesisTest:
        name, statistic, df = self._j_statistic()
        if not df:
            raise UnavailableError(
                "The model is just identified, so it has no overidentifying "
                "restrictions. The J test needs more instruments than parameters."
            )
        return HypothesisTest(
            name,
            "the overidentifying restrictions hold",
            float(statistic),
            float(chi2_tail(statistic, df)),
            chi2_quantile(_checks.level(alpha), df),
            alpha,
            0.0,
            {"df": df},
            tuple(self._j_notes()),
        )

    def _j_notes(self) -> list[str]:
        """Return what a reader of the J test must know."""
        return []

    def _notes(self) -> list[str]:
        notes = self._j_notes()
        return notes if notes and self._j_fact() else []

    def _j_fact(self) -> list[tuple[str, str]]:
        """Return the summary's line on the J test, if there is one."""
        try:
            j = self._j_test(0.05)
        except UnavailableError:
            return []
        told = f"{text.number(j.statistic)} (df {j.details['df']}, p {text.pvalue(j.pvalue)})"
        return [(j.name, told)]
