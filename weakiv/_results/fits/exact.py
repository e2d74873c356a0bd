"""A response that holds by construction, such as the regressor's own on impact."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from weakiv._answers.first_stage import FirstStage
from weakiv._cache import cached_property
from weakiv._covariance.variance import Variance
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._exceptions import UnavailableError
from weakiv._questions.exact import DIGITS, NOTE, ExactQuestions
from weakiv._questions.posing import Questions
from weakiv._results.fits.base import Results
from weakiv._results.fits.iv import IVResults
from weakiv._typing import Array


class ExactResults(IVResults):
    """Coefficients with no error. Each test accepts them, and rejects all else.

    The stand-in is the same fit to an outcome of noise, which has the rows and the first stage.
    """

    def __init__(
        self, stand_in: IVResults, coefs: Array, outcome: Array | None
    ) -> None:
        names = stand_in._tested
        cov = Variance(np.zeros((len(names),) * 2))
        Results.__init__(self, names, coefs, cov, stand_in.nobs, stand_in.df_resid)
        self._stand_in, self._outcome = stand_in, outcome
        self._system, self._design = stand_in._system, stand_in._design
        self._model, self._rows = stand_in.model, stand_in._rows
        self._method, self._kappa = stand_in.method, None
        self._small_sample = stand_in.small_sample

    @classmethod
    def of(cls, stand_in: IVResults, outcome: Array) -> "ExactResults":
        """Return the results, given the same fit to another outcome."""
        design = stand_in._design
        x = design.values(design.residual_map(design.q)[:, :-1])
        y = outcome if design.root_weights is None else outcome * design.root_weights
        coefs = np.linalg.solve(x.T @ x, x.T @ design.partialled(y[:, None])[:, 0])
        coefs *= np.abs(coefs) * np.linalg.norm(
            x, axis=0
        ) > 10.0**-DIGITS * np.linalg.norm(y)
        rounded = np.array([float(f"{x:.{DIGITS}g}") for x in coefs]) + 0.0
        return cls(stand_in, rounded, outcome)

    @property
    def first_stage(self) -> FirstStage:
        """The first stage on these rows."""
        return self._stand_in.first_stage

    @property
    def tvalues(self) -> Any:
        """Infinite, or 0 for a coefficient of 0."""
        return (self.params / self.bse).fillna(0)

    @property
    def resid(self) -> pd.Series:
        """Zeros, on the rows used."""
        return pd.Series(0.0, self._design.sample.frame.labels)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome."""
        if self._outcome is None:
            raise UnavailableError(
                "This response was stored without its outcome. Fit again."
            )
        return self._outcome - self.resid

    def predict(self, exog: Any = None) -> pd.Series:
        """Return the outcome. New data are refused, as the controls are not estimated."""
        return self.fittedvalues if exog is None else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnavailableError(f"{NOTE} It has no such figure.")

    # These would be the stand-in's.
    ols = reduced_form = property(_refuse)
    endogeneity_test = two_step = power_curves = _space = _sized = _refuse

    def _outcome_mean(self) -> float:
        return self._design.weighted_mean(self.fittedvalues.to_numpy())

    def _leading(self) -> list[list[int]]:
        return []

    @property
    def _troubles(self) -> list[str]:
        return of_first_stage(self._system.visibility)

    def _doubts(self) -> list[str]:
        return []

    def _contrast(self, r_matrix: Any) -> NoReturn:
        raise UnavailableError(f"{NOTE} Use test().")

    @cached_property
    def _questions(self) -> Questions:
        values = dict(zip(self._names, self._params.tolist(), strict=True))
        return ExactQuestions(self._stand_in._questions.fit, values)

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        raise UnavailableError(NOTE)

    def _facts(self) -> list[tuple[str, str]]:
        return [*self._stand_in._design_facts(), *self._stand_in._rows.facts(self.nobs)]

    def _notes(self) -> list[str]:
        return [NOTE]
