"""The jackknife AR and LM tests of a fit with many instruments."""

from dataclasses import dataclass

import numpy as np

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._diagnostics.many import of_jackknife, of_jackknife_ar
from weakiv._estimators.jackknife.statistics import Jackknife
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._inference.catalog import JACKKNIFE, make_test
from weakiv._inference.jackknife import JackknifeAR, JackknifeTest
from weakiv._questions.base import Question, Request, Sources
from weakiv._report import text
from weakiv._sets.polynomial import accepted, without_variance
from weakiv._typing import Array


@dataclass(frozen=True)
class JackknifeQuestion(Question):
    """A test, and the jackknife of a model. ``cautions`` go with each answer."""

    test: JackknifeTest
    jackknife: Jackknife
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, fit: Sources, request: Request) -> "JackknifeQuestion":
        """Return the question about the endogenous regressor."""
        test = make_test(JACKKNIFE[request.name], request.alpha, request.options)
        if fit.jackknife is None:
            raise UnavailableError(
                f"The {test.label} test needs a linear IV model that was fitted to rows of data. "
                "Use the AR test."
            )
        jackknife = fit.jackknife.statistics()
        if request.params != jackknife.design.names[:1]:
            raise UnavailableError(
                f"The {test.label} test is for the coefficient of {jackknife.design.names[0]!r} "
                "alone. For a control's, use the AR test."
            )
        cautions = of_jackknife(jackknife)
        for message in (
            of_jackknife_ar(jackknife) if isinstance(test, JackknifeAR) else ()
        ):
            warn(message, CovarianceWarning)
            cautions.append(message)
        if jackknife.dropped and not fit.jackknife.is_default:
            cautions.append(
                f"The jackknife leaves out {jackknife.dropped:,} rows of leverage 1."
            )
        return cls(test, jackknife, tuple(cautions))

    @property
    def name(self) -> str:
        """The parameter's name."""
        return self.jackknife.design.names[0]

    @property
    def label(self) -> str:
        """The test's name in tables."""
        return self.test.label

    def is_slow(self, brief: bool) -> bool:
        """Tell whether the set would pass the budget of a table, or raise if there is none."""
        if isinstance(self.test, JackknifeAR) and self.jackknife.ar_is_slow:
            return True
        self.test.ratio(self.jackknife)
        return False

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        test, jackknife, beta = self.test, self.jackknife, np.array(null[self.name])
        z, notes = test.ratio(jackknife).z(beta), self.cautions
        if test.ratio(jackknife).lacks_variance(beta):
            notes += (
                self._no_variance(
                    f"at {null_in_words(null)}", "The p-value is set to 1"
                ),
            )
        return HypothesisTest(
            self.label,
            null_in_words(null),
            float(test.statistic(z)),
            float(test.pvalues(jackknife, beta)),
            float(test.statistic(np.array(test.bound(jackknife.k)))),
            test.alpha,
            0.0,
            test.details(jackknife, float(beta)) | {"nobs": jackknife.nobs},
            notes,
        )

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, 1)."""
        count = self.test.ratio(self.jackknife).lacks_variance(theta).sum()
        if count:
            self._no_variance(
                f"at {count:,} of the values", "Their p-values are set to 1"
            )
        return self.test.pvalues(self.jackknife, theta[:, 0])

    def interval(self) -> ConfidenceSet:
        """Invert the test."""
        notes, blind = self.cautions, without_variance(self.test.ratio(self.jackknife))
        if blind:
            where = f"in {text.intervals(blind, 3).text}"
            notes += (self._no_variance(where, "Those values are kept in the set"),)
        intervals = accepted(self.test, self.jackknife)
        return ConfidenceSet(
            intervals, self.name, self.label, self.test.alpha, notes=notes
        )

    def _no_variance(self, where: str, fate: str) -> str:
        message = (
            f"The estimated variance of the {self.label} statistic is {self.test.fault} {where}, "
            f"so the test cannot be run there. {fate}. Use {self.test.instead}."
        )
        warn(message, CovarianceWarning)
        return message
