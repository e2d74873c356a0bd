"""Tests of coefficients that hold by construction. Each accepts them, and rejects all else."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import FROM_ESTIMATES, kind_of, make_test
from weakiv._moments.linear.process import of_estimates
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import Question, Request
from weakiv._questions.posing import Questions
from weakiv._typing import Array

NOTE = "The regressor and the controls reproduce the outcome, so this coefficient is exact."
DIGITS = 9  # that least squares is sure to get right


@dataclass(frozen=True)
class ExactQuestion(Question):
    """Any test of exact values."""

    values: dict[str, float]
    label: str
    alpha: float

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        pvalue = self.pvalues(np.array([[*null.values()]]), [*null]).item()
        figures = 0.0 if pvalue else np.inf, pvalue, 0.0
        words = null_in_words(null)
        return HypothesisTest(self.label, words, *figures, self.alpha, 0.0, {}, (NOTE,))

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return 1 at the values, and 0 elsewhere."""
        values = [self.values[name] for name in params]
        return np.where(
            np.isclose(theta, values, 10.0 ** (1 - DIGITS), 0).all(axis=1), 1.0, 0.0
        )

    def interval(self) -> ConfidenceSet:
        """Return the point."""
        ((name, value),) = self.values.items()
        return ConfidenceSet(((value, value),), name, self.label, self.alpha)

    def region(self, params: list[str], resolution: int | None) -> ConfidenceRegion:
        """Refuse, as a point has no lattice."""
        raise UnavailableError(NOTE)


@dataclass(frozen=True)
class ExactQuestions(Questions):
    """The questions about a fit whose coefficients are exact."""

    values: dict[str, float]

    def of_functions(self, functions: Any) -> Questions:
        """Refuse, since no function of them has anything to test."""
        raise UnavailableError(f"{NOTE} Compute your function from params.")

    def scale(self, params: list[str]) -> MomentProcess:
        """Return a process in which each coefficient has an error of 1."""
        return of_estimates(
            np.array([self.values[x] for x in params]), np.eye(len(params))
        )

    def _posed(self, request: Request) -> Question:
        name, params, alpha, _, options = request
        label = (
            FROM_ESTIMATES.get(name)
            or make_test(kind_of(name, options), alpha, options).label
        )
        for control in set(params) - set(self.values):
            raise UnavailableError(f"{NOTE} There is no test of {control!r}.")
        return ExactQuestion({x: self.values[x] for x in params}, label, alpha)
