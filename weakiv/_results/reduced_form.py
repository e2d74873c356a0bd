"""Results of linear IV from coefficients."""

from typing import TYPE_CHECKING

from weakiv._moments.linear import LinearProcess
from weakiv._report import text
from weakiv._report.table import Table
from weakiv._results.first_stage import FirstStage
from weakiv._results.overidentification import Overidentified
from weakiv._typing import Array

if TYPE_CHECKING:
    from weakiv._models.reduced_form import ReducedFormIV


class ReducedFormResults(Overidentified):
    """What :meth:`ReducedFormIV.fit` returns, with all methods of :class:`Results`."""

    _title = "Linear IV from reduced-form coefficients"

    def __init__(
        self, model: "ReducedFormIV", process: LinearProcess, params: Array, cov: Array
    ) -> None:
        super().__init__(model._names, params, cov)
        self._model, self._linear = model, process

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's coefficients, and its ``robust_f``."""
        model = self._model
        return FirstStage(self._names, model._instruments, model._mean, model._cov)

    @property
    def _process(self) -> LinearProcess:
        return self._linear

    @property
    def _tested(self) -> list[str]:
        return self._names

    def _j_statistic(self) -> tuple[str, float, int]:
        process = self._linear
        return (
            "Hansen J",
            process.at(self._params[None]).s.item(),
            process.k - process.p,
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Instruments", text.names(self._model._instruments)),
            ("Estimator", "CUE"),
            *self._j_fact(),
        ]

    def _diagnostics(self) -> tuple[list[Table], list[str]]:
        return [self.first_stage._table()], []
