"""Results of linear IV."""

from typing import Any

from weakiv._cache import cached_property
from weakiv._diagnostics import cautions, overidentification
from weakiv._diagnostics.strength import Strength
from weakiv._estimators.bootstrap import sign_flips
from weakiv._estimators.linear import Estimate, two_stage
from weakiv._estimators.system import LinearSystem
from weakiv._moments.linear import LinearProcess
from weakiv._moments.resampling import SignFlips
from weakiv._results.first_stage import FirstStage
from weakiv._results.linear import LinearResults
from weakiv._results.rows import DesignResults

METHODS = {
    "2sls": "2SLS",
    "liml": "LIML",
    "fuller": "Fuller",
    "kclass": "k-class",
    "gmm": "two-step GMM",
    "cue": "CUE",
}


class IVResults(DesignResults, LinearResults):
    """What :meth:`IV.fit` returns. It has all the methods of :class:`Results`."""

    _title = "Linear IV"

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
        self._covariance, self._dropped = system.cov, design.sample.dropped
        self._offset, self._kappa, self._method = (
            estimate.offset,
            estimate.kappa,
            method,
        )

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

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> SignFlips:
        return sign_flips(self._system_for(params), draws, seed)

    def _j_statistic(self) -> tuple[str, float, int]:
        system, beta = self._system, self._params[self._design.q :]
        df = self._design.k - self._design.p
        if not system.cov.robust:
            if self._method == "kclass":  # which is inconsistent for a fixed kappa
                beta = two_stage(system)
            return "Sargan", overidentification.sargan(system, beta), df
        if self._method == "cue":
            return "Hansen J", self._process.at(beta[None]).s.item(), df
        return "Hansen J", overidentification.hansen(system), df

    def _j_notes(self) -> list[str]:
        return overidentification.crowding(self._system)

    def _facts(self) -> list[tuple[str, str]]:
        design, system = self._design, self._system
        effects = ", ".join(f"{name} ({n:,})" for name, n in self.absorbed.items())
        estimator = METHODS[self._method]
        if self._method in ("liml", "fuller", "kclass"):
            estimator += f" (kappa {self.kappa:.6g})"
        residuals = f"; tests use {system.residuals.replace('_', '-')} residuals"
        return [
            *self._design_facts(),
            *[("Absorbed", effects)] * bool(effects),
            ("Estimator", estimator + ", weighted" * (design.root_weights is not None)),
            *self._row_facts(residuals * system.cov.robust),
            *self._j_fact(),
        ]

    def _notes(self) -> list[str]:
        crowded = cautions.of_many_controls(self._system)
        return [*self._row_notes(), *self._troubles, *crowded, *super()._notes()]
