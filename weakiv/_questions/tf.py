"""The tF test: the 2SLS t ratio, against a critical value that depends on the first stage's F."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._cache import cached_property
from weakiv._distributions.tf import critical_value
from weakiv._exceptions import UnavailableError
from weakiv._questions.base import Question, Request, Sources
from weakiv._typing import Array

_LEVELS = 60  # at which the critical value is found, to interpolate p-values
_LEAST_TF_PVALUE = 1e-8  # the smallest p-value
_ASYMPTOTIC = "The tF test is asymptotic, and makes no allowance for a small sample."


@dataclass(frozen=True)
class TFQuestion(Question):
    """An estimate with its standard error and its first stage's F."""

    name: str
    estimate: float
    error: float
    f: float
    alpha: float
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, fit: Sources, request: Request) -> "TFQuestion":
        """Return the question, for a fit that has this test."""
        ratio = fit.t_ratio
        if ratio is None:
            raise UnavailableError(
                "The tF test needs 2SLS that was fitted to rows of data. Use the AR test."
            )
        request.refuse_options("tF")
        if ratio.instruments > 1 or request.params != fit.tested:
            raise UnavailableError(
                "The tF test is for the coefficient of one endogenous regressor with one "
                "instrument. Use the AR test, or this fit's default."
            )
        if not ratio.is_2sls:
            raise UnavailableError(
                "The tF test is for the 2SLS estimate. Use method='2sls'."
            )
        estimate, variance = (x.item() for x in fit.conventional(fit.tested))
        figures = estimate, variance**0.5, ratio.first_stage_f()
        cautions = (_ASYMPTOTIC,) if ratio.is_small else ()
        return cls(fit.tested[0], *figures, request.alpha, cautions)

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        t, critical = (
            abs(self.estimate - null[self.name]) / self.error,
            critical_value(self.f, self.alpha),
        )
        pvalue = self.pvalues(np.array([[null[self.name]]]), [self.name]).item()
        words = null_in_words(null)
        return HypothesisTest(
            "tF",
            words,
            t,
            pvalue,
            critical,
            self.alpha,
            0.0,
            {"F": self.f},
            self.cautions,
        )

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, 1)."""
        angles = np.arctan(np.abs(theta[:, 0] - self.estimate) / self.error)
        return 2 * special.ndtr(
            -self._quantiles(np.minimum(angles, self._quantiles.x[-1]))
        )

    def interval(self) -> ConfidenceSet:
        """Invert the test."""
        half = critical_value(self.f, self.alpha) * self.error
        ends = self.estimate - half, self.estimate + half
        return ConfidenceSet((ends,), self.name, "tF", self.alpha, notes=self.cautions)

    @cached_property
    def _quantiles(self) -> interpolate.PchipInterpolator:
        """The level's normal quantile, as a function of the arctangent of the critical value."""
        pole, own = np.sqrt(self.f), -special.ndtri(self.alpha / 2)
        top = min(pole, max(-special.ndtri(_LEAST_TF_PVALUE / 2), own))
        # The steps shrink towards the pole, where the critical value is a reciprocal root.
        z = np.union1d(
            top * np.sin(np.linspace(0, np.pi / 2, _LEVELS)), [min(own, top)]
        )
        levels = np.where(z == own, self.alpha, 2 * special.ndtr(-z))
        values = [
            0,
            *(
                np.inf if x == pole else critical_value(self.f, a)
                for x, a in zip(z[1:], levels[1:], strict=True)
            ),
        ]
        angles, first = np.unique(np.arctan(values), return_index=True)
        return interpolate.PchipInterpolator(angles, z[first])
