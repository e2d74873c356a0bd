"""Results of linear IV from coefficients."""

from typing import Any

from weakiv._answers.first_stage import FirstStage
from weakiv._diagnostics import cautions
from weakiv._estimators.linear.estimates import from_coefficients
from weakiv._moments.linear.process import LinearProcess
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._results.fits.base import Results
from weakiv._results.methods.power_curves import power_curves
from weakiv._search.minima.best import minima
from weakiv._typing import Array


class ReducedFormResults(Results):
    """What :meth:`ReducedFormIV.fit` returns, with all methods of :class:`Results`."""

    _title = "Linear IV from reduced-form coefficients"
    power_curves = power_curves

    def __init__(
        self,
        model: Any,
        names: list[str],
        process: LinearProcess,
        mean: Array,
        cov: Array,
        first_stage: FirstStage,
        nobs: int | None = None,
    ) -> None:
        estimate = from_coefficients(process, mean, cov)
        super().__init__(
            names, estimate.params, estimate.cov, nobs, None, process.cosines
        )
        self._model, self._linear, self._first_stage = model, process, first_stage

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's coefficients, and its ``robust_f``."""
        return self._first_stage

    @property
    def _process(self) -> LinearProcess:
        return self._linear

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        process = self._linear
        return "Hansen J", minima(process).values[0], process.k - process.p, []

    def _facts(self) -> list[tuple[str, str]]:
        instruments = text.names(self._first_stage._instruments)
        return [("Instruments", instruments), ("Estimator", "CUE"), *self._j_fact()]

    def _tables(self) -> list[Table]:
        return [self.first_stage._table()]

    def _why_unbounded(self, alpha: float) -> str:
        process = self._questions.fit.space(self._tested)[0]
        first, can_calibrate = self.first_stage._strength, self._size is not None
        return cautions.why_unbounded(process, first, alpha, can_calibrate)
