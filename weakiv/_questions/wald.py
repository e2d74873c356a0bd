"""The conventional Wald test, which needs only the estimates and their covariance."""

from dataclasses import dataclass

import numpy as np

from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._covariance.cosines import hotelling
from weakiv._inference.at_null.wald import Wald, critical_t
from weakiv._moments.linear.process import of_estimates
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import Question, Request, Sources
from weakiv._questions.on_process import measured_region
from weakiv._typing import Array


@dataclass(frozen=True)
class WaldQuestion(Question):
    """The Wald test of some parameters. It exists even where no robust test does."""

    fit: Sources
    params: list[str]
    alpha: float

    @classmethod
    def of(cls, fit: Sources, request: Request) -> "WaldQuestion":
        """Return the question."""
        request.refuse_options(Wald.label)
        return cls(fit, request.params, request.alpha)

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        test, theta = self._test(list(null)), np.array([list(null.values())])
        figures = test.statistic(theta).item(), test.tail(theta).item(), test.bound
        return HypothesisTest(
            test.label, null_in_words(null), *figures, self.alpha, 0.0, {}
        )

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, p), whose columns are ``params``."""
        return self._test(params).tail(theta)

    def interval(self) -> ConfidenceSet:
        """Return the estimate plus and minus so many standard errors."""
        fit, (name,) = self.fit, self.params
        place = fit.names.index(name)
        half = critical_t(self.alpha, fit.df) * np.sqrt(fit.cov.diagonal[place])
        ends = fit.estimates[place] - half, fit.estimates[place] + half
        return ConfidenceSet((ends,), name, Wald.label, self.alpha)

    def region(self, params: list[str], resolution: int | None) -> ConfidenceRegion:
        """Return the ellipsoid, within any bounds."""
        process, names = self.space()
        region = measured_region(self._test(names), process, resolution)
        return ConfidenceRegion(region, names, params, Wald.label)

    def space(self) -> tuple[MomentProcess, list[str]]:
        """Return a process that gives the parameters' bounds and scale, and their order in it."""
        # The moments would need a column for each instrument, or a search on each level set.
        if self.fit.jackknife_leads or self.fit.functions:
            return of_estimates(*self.fit.conventional(self.params)), self.params
        return self.fit.view(self.params)[:2]

    def _test(self, names: list[str]) -> Wald:
        (estimates, cov), df = self.fit.conventional(names), self.fit.df
        if df and self.fit.cosines:
            factor, df = hotelling(df, len(names))
            cov = cov / factor
        return Wald(alpha=self.alpha, estimates=estimates, cov=cov, df=df)
