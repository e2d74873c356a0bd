"""Results of linear IV."""

from typing import Any

from weakiv._cache import cached_property
from weakiv._diagnostics import cautions, overidentification
from weakiv._diagnostics.strength import Strength
from weakiv._estimators.bootstrap import sign_flips
from weakiv._estimators.linear import Estimate, cue_process, two_stage
from weakiv._estimators.small_sample import calibrated_linear
from weakiv._estimators.system import LinearSystem
from weakiv._moments.linear import LinearProcess
from weakiv._moments.resampling import SignFlips
from weakiv._report.table import Table
from weakiv._results.columns import ColumnResults
from weakiv._results.first_stage import FirstStage
from weakiv._results.power_curves import power_curves
from weakiv._results.rows import Rows

METHODS = {
    "2sls": "2SLS",
    "liml": "LIML",
    "fuller": "Fuller",
    "kclass": "k-class",
    "gmm": "two-step GMM",
    "cue": "CUE",
}


class IVResults(ColumnResults):
    """What :meth:`IV.fit` returns. It has all the methods of :class:`Results`."""

    _title = "Linear IV"
    power_curves = power_curves

    def __init__(
        self,
        model: Any,
        system: LinearSystem,
        estimate: Estimate,
        method: str,
        use_t: bool,
    ) -> None:
        design, clusters = system.design, system.cov.clusters
        df_t = design.df_structural if clusters is None else clusters - 1
        super().__init__(
            model.exog_names,
            estimate.params,
            estimate.cov,
            design.nobs,
            design.df_structural,
            df_t if use_t else None,
        )
        self._model, self._system, self._design = model, system, design
        self._rows = Rows.of(system.cov, design.sample.dropped, design.sample.frame)
        self._offset = estimate.offset
        self._kappa = estimate.kappa
        self._method = method

    @property
    def method(self) -> str:
        """The estimator."""
        return self._method

    @property
    def kappa(self) -> float | None:
        """The k-class parameter, or None after robust GMM or CUE."""
        return self._kappa

    @property
    def absorbed(self) -> dict[str, int]:
        """The absorbed effects, each with its number of levels."""
        return dict(self._design.absorber.levels) if self._design.absorber else {}

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's coefficients and measures of strength."""
        return self._first_stage

    @property
    def _process(self) -> LinearProcess:
        return self._system.process

    @cached_property
    def _first_stage(self) -> FirstStage:
        instruments = self._design.names[self._design.z]
        return FirstStage(self._tested, instruments, Strength.of(self._system))

    @property
    def _troubles(self) -> list[str]:
        return cautions.of_covariance(self._system, self._cov, self._names)

    def _leading(self) -> list[list[int]]:
        design, dummies = self._design, set(self._design.dummies)
        every = range(design.q + design.p)
        return [[j for j in every if j not in dummies], list(every[design.q :])]

    @cached_property
    def _systems(self) -> dict[tuple[str, ...], LinearSystem]:
        return {(): self._system}

    def _system_for(self, params: list[str]) -> LinearSystem:
        """Return the system in which any controls among ``params`` are regressors."""
        controls = tuple(
            x for x in self._names if x in params and x not in self._tested
        )
        if controls not in self._systems:
            self._systems[controls] = self._system.promoted(list(controls))
        return self._systems[controls]

    def _space(self, params: list[str]) -> tuple[LinearProcess, list[str]]:
        system = self._system_for(params)
        return system.process, system.design.names[system.design.x]

    def _calibrated_space(self, params: list[str]) -> tuple[LinearProcess, list[str]]:
        system = self._system_for(params)
        return calibrated_linear(system), system.design.names[system.design.x]

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> SignFlips:
        return sign_flips(self._system_for(params), draws, seed)

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        system, beta = self._system, self._params[self._design.q :]
        df, notes = self._design.k - self._design.p, overidentification.crowding(system)
        if not system.cov.robust:
            if self._method == "kclass":  # which is inconsistent for a fixed kappa
                beta = two_stage(system)
            return "Sargan", overidentification.sargan(system, beta), df, notes
        if self._method == "cue":
            return "Hansen J", cue_process(system).at(beta[None]).s.item(), df, notes
        return "Hansen J", overidentification.hansen(system), df, notes

    def _facts(self) -> list[tuple[str, str]]:
        system = self._system
        facts = self._design_facts()
        estimator = METHODS[self._method]
        if self.absorbed:
            facts.append(
                (
                    "Absorbed",
                    ", ".join(f"{x} ({n:,})" for x, n in self.absorbed.items()),
                )
            )
        if self._method in ("liml", "fuller", "kclass"):
            estimator += f" (kappa {self.kappa:.6g})"
        if self._design.sample.counts is not None:
            estimator += ", frequency-weighted"
        elif self._design.root_weights is not None:
            estimator += ", weighted"
        residuals = f"; tests use {system.residuals.replace('_', '-')} residuals"
        rows = self._rows.facts(self.nobs, residuals if system.cov.robust else "")
        return [*facts, ("Estimator", estimator), *rows, *self._j_fact()]

    def _notes(self) -> list[str]:
        notes = [
            *self._design_notes(),
            *self._troubles,
            *cautions.of_many_controls(self._system),
        ]
        return notes + overidentification.crowding(self._system)

    def _tables(self) -> list[Table]:
        return [self.first_stage._table()]

    def _why_unbounded(self, alpha: float) -> str:
        process = self._problems.space(self._tested)[0]
        return cautions.why_unbounded(process, self.first_stage._strength, alpha)
