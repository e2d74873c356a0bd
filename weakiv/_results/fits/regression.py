"""Least squares on the rows of an IV fit."""

from typing import Any

import numpy as np

from weakiv._checks import listed
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._estimators.linear.least_squares import regress
from weakiv._exceptions import CovarianceWarning, warn
from weakiv._report.cells import Table
from weakiv._report.table import Summary
from weakiv._results.fits.conventional import Conventional
from weakiv._results.fits.inapplicable import is_diagnostic
from weakiv._typing import Array


class LeastSquares(Conventional):
    """OLS, a first stage or the reduced form, with an IV fit's rows, weights and covariance.

    It has the conventional attributes of :class:`Results`, and can be a column of :func:`compare`.
    """

    def __init__(self, res: Any, kind: str, outcome: int) -> None:
        system = res._system if kind == "OLS" else res._full
        design = system.design
        every = range(len(design.names))
        places = [*every[design.w], *every[design.x if kind == "OLS" else design.z]]
        found, self._ssr = regress(system, every[outcome], places)
        df_resid = design.nobs - design.absorbed - len(places)
        df_t = system.cov.degrees_of_freedom(df_resid)
        names = [design.names[j] for j in places]
        super().__init__(
            names,
            found.params,
            found.cov,
            design.nobs,
            df_resid,
            df_t if res.use_t else None,
        )
        self._res, self._kind, self._outcome, self._design = res, kind, outcome, design
        self._cosines, self._system, self._influence = (
            res._cosines,
            system,
            found.influence,
        )
        self._sight = system.structural_sight(0) if kind == "OLS" else system.sight

    @property
    def iv_results(self) -> Any:
        """The IV fit whose rows, weights and covariance this regression has."""
        return self._res

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._ssr

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variation that is explained, any absorbed effects included."""
        return 1 - self._ssr / self._design.total_squares(self._outcome)

    def _instead(self, name: str) -> str | None:
        if is_diagnostic(name):
            return (
                "This is a plain regression beside an IV fit, which is its iv_results."
            )
        return None

    def _outcome_mean(self) -> float:
        return self._design.weighted_mean(self._design.original(self._outcome))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Summary
        """
        facts = [("Outcome", self._outcome_name), *self._res._rows.facts(self.nobs)]
        head = Table(
            self._kind, None, [[*facts, ("R-squared", f"{self.rsquared:.4f}")]], "ll"
        )
        return Summary(
            [head, self._estimates_table(alpha, "Estimates")], self._cautions()
        )

    def __repr__(self) -> str:
        return f"<LeastSquares: {self._kind} for {self._outcome_name!r}; see summary()>"

    @property
    def _outcome_name(self) -> str:
        return str(self._design.names[self._outcome])

    @property
    def _withheld(self) -> Array:
        """Marks the blind errors, and all the instruments' if the first stage withholds them."""
        blind = super()._withheld
        if self._kind != "OLS" and self._system.visibility.hides_errors:
            blind[self._design.z] = True
        return blind

    def _warned(self) -> "LeastSquares":
        for message in self._error_cautions():
            warn(message, CovarianceWarning)
        return self

    def _cautions(self) -> list[str]:
        """Return what every table of this regression says."""
        told = [
            *self._res._rows.cautions(),
            *self._error_cautions(),
            *self._res._context,
        ]
        if self._kind != "OLS":
            told += of_first_stage(self._system.visibility)
        repaired = [
            x for x, bad in zip(self._names, self._cov.negative, strict=True) if bad
        ]
        if repaired:
            told.append(
                "The covariance is not positive definite, and the variances of "
                f"{listed(repaired, 5)} are repaired."
            )
        return told

    def _leading(self) -> list[list[int]]:
        every = np.arange(len(self._names))
        return [
            np.delete(every, self._design.dummies).tolist(),
            every[self._design.q :].tolist(),
        ]
