"""A response that holds by construction, such as the regressor's own on impact."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.first_stage import FirstStage
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._cache import cached_property
from weakiv._covariance.variance import Variance
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import FROM_ESTIMATES, kind_of, make_test
from weakiv._moments.linear.process import of_estimates
from weakiv._moments.process import MomentProcess
from weakiv._questions.fit import Problems
from weakiv._results.fits.base import Results
from weakiv._results.fits.iv import IVResults
from weakiv._typing import Array

_NOTE = "The regressor and the controls reproduce the outcome, so this coefficient is exact."
_DIGITS = 9  # that least squares is sure to get right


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
        x = design.values(design.residual(design.q)[:, :-1])
        y = outcome if design.root_weights is None else outcome * design.root_weights
        coefs = np.linalg.solve(x.T @ x, x.T @ design.partialled(y[:, None])[:, 0])
        coefs *= np.abs(coefs) * np.linalg.norm(
            x, axis=0
        ) > 10.0**-_DIGITS * np.linalg.norm(y)
        rounded = np.array([float(f"{x:.{_DIGITS}g}") for x in coefs]) + 0.0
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
        raise UnavailableError(f"{_NOTE} It has no such figure.")

    # These would be the stand-in's.
    ols = reduced_form = property(_refuse)
    endogeneity_test = two_step = power_curves = _space = _sized = _refuse

    def _leading(self) -> list[list[int]]:
        return []

    @property
    def _troubles(self) -> list[str]:
        return of_first_stage(self._system.visibility)

    def _doubts(self) -> list[str]:
        return []

    def _contrast(self, r_matrix: Any) -> NoReturn:
        raise UnavailableError(f"{_NOTE} Use test().")

    @cached_property
    def _problems(self) -> Problems:
        found = _ExactProblems(**vars(self._stand_in._problems))
        found.conventional = self._params, self._cov, None
        return found

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        raise UnavailableError(_NOTE)

    def _facts(self) -> list[tuple[str, str]]:
        return [*self._stand_in._design_facts(), *self._stand_in._rows.facts(self.nobs)]

    def _notes(self) -> list[str]:
        return [_NOTE]


@dataclass(frozen=True)
class _Point:
    """The problem of testing exact values."""

    values: dict[str, float]
    label: str
    alpha: float

    @property
    def process(self) -> MomentProcess:
        """One that gives a plot its scale."""
        return of_estimates(
            np.array(list(self.values.values())), np.eye(len(self.values))
        )

    def at(self, null: dict[str, float]) -> HypothesisTest:
        statistic, pvalue = (
            (0.0, 1.0)
            if self.pvalues(np.array([[*null.values()]]), [*null]).item()
            else (np.inf, 0.0)
        )
        words = null_in_words(null)
        return HypothesisTest(
            self.label, words, statistic, pvalue, 0.0, self.alpha, 0.0, {}, (_NOTE,)
        )

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        equal = np.isclose(
            theta, [self.values[name] for name in params], 10.0 ** (1 - _DIGITS), 0
        )
        return np.where(equal.all(axis=1), 1.0, 0.0)

    def interval(self) -> ConfidenceSet:
        ((name, value),) = self.values.items()
        return ConfidenceSet(((value, value),), name, self.label, self.alpha)

    def region(self, params: list[str], resolution: int | None) -> Any:
        raise UnavailableError(_NOTE)


class _ExactProblems(Problems):
    def pose(
        self,
        name: str | None,
        params: list[str],
        alpha: float,
        nuisance: str,
        options: Mapping[str, Any],
    ) -> _Point:
        name, estimates = (
            self.test_name(name),
            dict(zip(self.tested, self.conventional[0].tolist(), strict=True)),
        )
        for control in set(params) - set(estimates):
            raise UnavailableError(f"{_NOTE} There is no test of {control!r}.")
        label = (
            FROM_ESTIMATES.get(name)
            or make_test(kind_of(name, options), alpha, options).label
        )
        return _Point({x: estimates[x] for x in params}, label, _checks.level(alpha))

    def is_slow(self, name: str, problem: Any, brief: bool) -> bool:
        return False
