"""Results of linear IV from coefficients."""

from typing import Any

import numpy as np

from weakiv._covariance.variance import Variance
from weakiv._moments.linear import LinearProcess
from weakiv._numerics.linalg import whitener
from weakiv._report import text
from weakiv._results.first_stage import FirstStage
from weakiv._results.linear import LinearResults
from weakiv._search.minima import minima
from weakiv._typing import Array


class ReducedFormResults(LinearResults):
    """What :meth:`ReducedFormIV.fit` returns, with all methods of :class:`Results`."""

    _title = "Linear IV from reduced-form coefficients"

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
        beta = minima(process).theta[0]
        contrast = np.kron(np.r_[1, -beta], np.eye(process.k))
        slope = whitener(contrast @ cov @ contrast.T) @ mean[:, 1:]
        if np.linalg.matrix_rank(slope / (np.abs(slope).max(0) + 1e-300)) < len(beta):
            raise ValueError(
                "The first stage is exactly zero or collinear, so no estimate exists. Pass the "
                "coefficients with more digits."
            )
        super().__init__(names, beta, Variance(np.linalg.inv(slope.T @ slope)), nobs)
        self._model, self._linear, self._first_stage = model, process, first_stage

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's coefficients, and its ``robust_f``."""
        return self._first_stage

    @property
    def _process(self) -> LinearProcess:
        return self._linear

    @property
    def _tested(self) -> list[str]:
        return self._names

    def _j_statistic(self) -> tuple[str, float, int]:
        process = self._linear
        return "Hansen J", minima(process).values[0], process.k - process.p

    def _facts(self) -> list[tuple[str, str]]:
        instruments = text.names(self._first_stage._instruments)
        return [("Instruments", instruments), ("Estimator", "CUE"), *self._j_fact()]
