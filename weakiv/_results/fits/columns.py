"""What the results of models with an outcome, regressors and instruments share."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv import _checks
from weakiv._data.frame import Frame
from weakiv._design.linear import LinearDesign
from weakiv._exceptions import UnavailableError
from weakiv._report.comparison import Names
from weakiv._results.fits.base import Results
from weakiv._results.fits.rows import Rows
from weakiv._typing import Array


class ColumnResults(Results):
    """The columns of a model with an outcome, regressors and instruments."""

    _design: LinearDesign
    _rows: Rows
    _offset: Array | None = None  # to add to the residuals; see ``Estimate``

    @property
    def n_instruments(self) -> int:
        """The number of excluded instruments that were kept."""
        return self._design.k

    @property
    def collinear(self) -> list[str]:
        """The controls and instruments that were dropped as collinear."""
        return list(self._design.dropped)

    @property
    def resid(self) -> pd.Series:
        """The structural residuals, on the rows used."""
        design = self._design
        values = design.values(design.structural_map(self._params))
        if self._offset is not None:
            values += self._offset
        return pd.Series(design.unweighted(values), design.sample.frame.labels)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less the structural residuals."""
        return self._design.outcome - self.resid

    def predict(self, exog: Any = None) -> pd.Series:
        r"""Return :math:`X\hat\beta + W\hat\gamma`.

        Parameters
        ----------
        exog : DataFrame or ndarray, optional
            New data with the regressors' columns by name; the instruments are not
            needed. An array must have the columns of ``params`` in order, with or
            without the intercept. The default is the sample.

        Returns
        -------
        Series
            NaN in rows with a missing value.
        """
        if exog is None:
            return self.fittedvalues
        sample = self._design.sample
        if sample.effects:
            raise UnavailableError(
                "predict cannot use new data, because absorbed effects are not estimated. "
                "Use fittedvalues, or fit with C() dummies."
            )
        if isinstance(exog, np.ndarray):
            matrix = np.asarray(exog, dtype=float).reshape(len(exog), -1)
            if sample.has_intercept and matrix.shape[1] == len(self._names) - 1:
                matrix = np.column_stack([np.ones(len(matrix)), matrix])
            if matrix.shape[1] != len(self._names):
                raise ValueError(
                    f"exog has shape {exog.shape}. Pass one column for each of "
                    f"{_checks.listed(self._names)}, or a DataFrame."
                )
            return pd.Series(matrix @ self._params)
        if self._design.projection == "multiplier" and self._design.horizon:
            raise UnavailableError(
                "predict cannot use a table here, because a multiplier's regressor is a sum over "
                "the horizons. Use fittedvalues, or pass an array that has the sum in its place."
            )
        wanted = [x for x in self._names if x != "Intercept"]
        if self._design.projection and not set(wanted) <= set(Frame.of(exog).names):
            raise UnavailableError(
                "predict cannot build a local projection's leads and lags from new data. Use "
                f"fittedvalues, or pass a table with the columns {_checks.listed(wanted)}."
            )
        known = {
            c.name: c
            for role in ("controls", "endogenous")
            for c in sample.columns[role]
        }
        env = patsy.EvalEnvironment.capture(1)
        return (
            sample.recipe.build(
                [known[n] for n in self._names], exog, env, sample.frame.panel
            )
            @ self._params
        )

    @property
    def _tested(self) -> list[str]:
        return self._design.names[self._design.x]

    def _outcome_mean(self) -> float:
        return self._design.weighted_mean(self._design.outcome)

    def _design_facts(self) -> list[tuple[str, str]]:
        return [
            ("Outcome", self._design.names[-1]),
            ("Instruments", self._named_instruments().written()),
        ]

    def _named_instruments(self) -> Names:
        design = self._design
        if design.idle:
            return Names(self._model._columns.terms_of_instruments, self.n_instruments)
        return Names(design.names[design.z])

    def _design_notes(self) -> list[str]:
        notes = self._rows.notes()
        if self.collinear:
            notes.append(f"Dropped as collinear: {_checks.listed(self.collinear)}.")
        return notes
