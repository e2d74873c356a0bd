"""Results of linear IV."""

from typing import Any

import numpy as np

from weakiv._answers.first_stage import FirstStage, SparseFirstStage
from weakiv._cache import cached_property
from weakiv._diagnostics import cautions, many, overidentification
from weakiv._diagnostics.shift_share import of_shift_share
from weakiv._diagnostics.strength import Strength
from weakiv._estimators.jackknife.statistics import Jackknife
from weakiv._estimators.linear.bootstrap import sign_flips
from weakiv._estimators.linear.estimates import Estimate, cue_process, two_stage
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.small_sample import calibrated_linear, sized_linear
from weakiv._estimators.small_sample_residuals import calibrated_residuals
from weakiv._exceptions import MemoryLimitError, UnavailableError
from weakiv._inference.at_null.ar import AR
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.linear.resampling import SignFlips
from weakiv._questions.base import JackknifeSource, TRatio
from weakiv._questions.on_process import VERY_MANY
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._results.fits.columns import ColumnResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.fits.rows import Rows
from weakiv._results.methods import specification
from weakiv._results.methods.power_curves import power_curves
from weakiv._results.methods.two_step import two_step

METHODS = {
    "2sls": "2SLS",
    "liml": "LIML",
    "fuller": "Fuller",
    "kclass": "k-class",
    "gmm": "two-step GMM",
    "cue": "CUE",
}

_FAR_OFF = 5  # lengths of Wald's interval


class IVResults(ColumnResults):
    """What :meth:`IV.fit` returns. It has all the methods of :class:`Results`."""

    _title = "Linear IV"
    power_curves = power_curves
    two_step = two_step
    underidentification_test = specification.underidentification_test
    endogeneity_test = specification.endogeneity_test

    def __init__(
        self,
        model: Any,
        system: LinearSystem,
        estimate: Estimate,
        method: str,
        use_t: bool,
    ) -> None:
        design = system.design
        df_t = system.cov.degrees_of_freedom(design.df_structural)
        super().__init__(
            design.names[design.w] + design.names[design.x],
            estimate.params,
            estimate.cov,
            design.nobs,
            design.df_structural,
            df_t if use_t else None,
        )
        self._model, self._system, self._design = model, system, design
        self._rows = Rows.of(system.cov, design.sample.dropped, design.sample.frame)
        self._offset, self._cosines = estimate.offset, system.cov.cosines
        self._kappa, self._influence = estimate.kappa, estimate.influence
        self._method = method
        # Every other estimator has the influence of 2SLS, or nearly.
        kappa = estimate.kappa if method == "kclass" else None
        self._sight = system.structural_sight(1.0 if kappa is None else kappa)

    @property
    def method(self) -> str:
        """The estimator."""
        return self._method

    @property
    def kappa(self) -> float | None:
        """The k-class parameter, or None after robust GMM or CUE."""
        return self._kappa

    @property
    def n_instruments(self) -> int:
        """The number of excluded instruments that were kept."""
        return self._design.k + self._design.idle

    @property
    def absorbed(self) -> dict[str, int]:
        """The absorbed effects, each with its number of levels."""
        return dict(self._design.absorber.levels) if self._design.absorber else {}

    @property
    def ssr(self) -> float:
        """The weighted sum of the squared structural residuals."""
        resid, weights = self.resid.to_numpy(), self._design.sample.weights
        return float(resid @ (resid if weights is None else resid * weights))

    @property
    def rsquared(self) -> float:
        """One less :attr:`ssr` over the outcome's variation, any absorbed effects included.

        The variation is about the mean if the controls span a constant. In IV this can be negative,
        and says nothing of the model's validity.
        """
        return 1 - self.ssr / self._design.total_squares(-1)

    @property
    def ols(self) -> LeastSquares:
        """The same equation by least squares, on the same rows and with the same covariance."""
        return LeastSquares(self, "OLS", -1)._warned()

    @property
    def reduced_form(self) -> LeastSquares:
        """The regression of the outcome on the instruments and the controls."""
        return LeastSquares(self, "Reduced form", -1)._warned()

    @property
    def effective_sectors(self) -> float | None:
        r"""Under ``cov_type="akm"``, the effective number of sectors, and otherwise None.

        It is :math:`1 / \sum_s t_s^2`, where :math:`t_s` is the sector's part of all the
        weighted shares (Borusyak, Hull and Jaravel 2022).
        """
        shift_share = self._system.cov.by_shocks
        return shift_share.effective[0] if shift_share else None

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's coefficients and measures of strength."""
        return self._first_stage

    @property
    def _process(self) -> LinearProcess:
        return self._space(self._tested)[0]

    @cached_property
    def _full(self) -> LinearSystem:
        """The system with a column for each instrument, which the estimate may do without."""
        if not self._design.idle:
            return self._system
        return LinearSystem(
            self._model._design, self._system.cov, self._system.residuals
        )

    @cached_property
    def _full_first_stage(self) -> FirstStage:
        design, strength = self._full.design, Strength.of(self._full)
        first = FirstStage(
            self._tested,
            design.names[design.z],
            strength,
            lambda: self._jackknife.f_tilde(),
        )
        first._regression = self._one_first_stage
        return first

    @cached_property
    def _first_stage(self) -> FirstStage:
        design = self._design
        if not design.idle:
            return self._full_first_stage
        fitted, errors = (design.upper[rows, design.x] for rows in (design.z, design.x))
        plain = Strength.plain(fitted, errors, self.n_instruments, design.df_reduced)
        return SparseFirstStage(self, plain)

    @cached_property
    def _jackknife(self) -> Jackknife:
        columns = self._model._columns
        return Jackknife(columns.sparse, self._system.cov, columns.counts)

    @property
    def _t_ratio(self) -> TRatio:
        return TRatio(
            self.n_instruments,
            self._kappa in (1, None),
            self._small_sample or bool(self._cosines),
            lambda: self.first_stage.robust_f,
        )

    def _one_first_stage(self, place: int) -> LeastSquares:
        # The design ends with X and then y.
        return LeastSquares(
            self, "First stage", place - len(self._tested) - 1
        )._warned()

    @property
    def _jackknife_source(self) -> JackknifeSource:
        return JackknifeSource(lambda: self._jackknife, leads=self._lacks_columns)

    @property
    def _lacks_columns(self) -> bool:
        """Whether the fit's tests and J need more than its estimate did."""
        return bool(self._design.idle) and self._system.cov.robust

    @property
    def _troubles(self) -> list[str]:
        system = self._system
        return [
            *cautions.of_covariance(system, self._cov, self._names),
            *self._error_cautions(),
            *many.of_ordinary_fit(
                self.n_instruments, system.design.nobs, system.cov, urgent=True
            ),
            *of_shift_share(system),
        ]

    def _doubts(self) -> list[str]:
        told = many.of_ordinary_fit(
            self.n_instruments, self._design.nobs, self._system.cov
        )
        return told + cautions.of_many_controls(self._system)

    def _leading(self) -> list[list[int]]:
        design, dummies = self._design, set(self._design.dummies)
        every = range(design.q + design.p)
        return [[j for j in every if j not in dummies], list(every[design.q :])]

    @cached_property
    def _systems(self) -> dict[tuple[LinearSystem, tuple[str, ...]], LinearSystem]:
        return {}

    def _promoted(self, system: LinearSystem, params: list[str]) -> LinearSystem:
        """Return the system in which any controls among ``params`` are regressors."""
        controls = tuple(
            x for x in self._names if x in params and x not in self._tested
        )
        if not controls:
            return system
        if (system, controls) not in self._systems:
            self._systems[system, controls] = system.promoted(list(controls))
        return self._systems[system, controls]

    def _space(self, params: list[str]) -> tuple[LinearProcess, list[str]]:
        system = self._promoted(
            self._full if self._lacks_columns else self._system, params
        )
        return system.process, system.design.names[system.design.x]

    def _calibrated_space(self, params: list[str]) -> tuple[LinearProcess, list[str]]:
        system = self._promoted(self._full, params)
        is_null = system.residuals == "null" or not system.cov.robust
        calibrated = calibrated_linear if is_null else calibrated_residuals
        return calibrated(system), system.design.names[system.design.x]

    def _sized(self) -> LinearProcess:
        return sized_linear(self._full)

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> SignFlips:
        return sign_flips(self._promoted(self._full, params), draws, seed)

    def _size_cautions(self) -> list[str]:
        if self._design.idle or (self._design.k > VERY_MANY and not self._small_sample):
            return []  # the mend is the jackknife, not the calibration
        return super()._size_cautions()

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        system = self._full if self._lacks_columns else self._system
        beta = self._params[self._design.q :]
        df = self.n_instruments - self._design.p
        notes = overidentification.crowding(system)
        if not system.cov.robust:
            if self._method == "kclass":  # which is inconsistent for a fixed kappa
                beta = two_stage(system)
            return "Sargan", overidentification.sargan(system, beta), df, notes
        if self._method == "cue":
            return "Hansen J", cue_process(system).at(beta[None]).s.item(), df, notes
        return "Hansen J", overidentification.hansen(system), df, notes

    def _facts(self) -> list[tuple[str, str]]:
        system = self._system
        columns = self._model._columns
        facts = dict(self._design_facts())
        if self.absorbed:
            facts["Absorbed"] = text.levels(self.absorbed)
        estimator = METHODS[self._method]
        if self._method in ("liml", "fuller", "kclass"):
            estimator += f" (kappa {self.kappa:.6g})"
        facts["Estimator"] = estimator + columns.weighting
        if self._lacks_columns:
            return [*facts.items(), *self._rows.facts(self.nobs)]
        residuals = f"; tests use {system.residuals.replace('_', '-')} residuals"
        rows = self._rows.facts(self.nobs, residuals if system.cov.robust else "")
        return [*facts.items(), *rows, *self._j_fact()]

    def _notes(self) -> list[str]:
        return self._design_notes() + overidentification.crowding(self._system)

    def _tables(self) -> list[Table]:
        return [self.first_stage._table()]

    def _why_long(self, sets: list[Any]) -> list[str]:
        system = self._system
        is_null = system.residuals == "null" and system.cov.robust
        if not (sets and is_null) or self._design.idle:
            return []
        name, alpha = sets[0].param, sets[0].alpha
        lower, upper = self.conf_int(alpha).loc[name]
        told = cautions.why_long(sets, upper - lower, self.first_stage._strength)
        if not (told and name in self._tested and self._size and self._size.is_small):
            return []
        return told if self._other_residuals_help(name, upper - lower, alpha) else []

    def _other_residuals_help(self, name: str, wald: float, alpha: float) -> bool:
        """Tell whether they reject values far off. With very few treated clusters they do not."""
        moves = np.outer([-_FAR_OFF, _FAR_OFF], np.array(self._tested) == name)
        far = self.params[self._tested].to_numpy() + wald * moves
        system = LinearSystem(self._full.design, self._system.cov, "reduced_form")
        try:
            other = calibrated_residuals(system)
            return bool(AR(alpha=alpha).on(other).over(other, far).max() < alpha)
        except (UnavailableError, MemoryLimitError):
            return False

    def _why_unbounded(self, alpha: float) -> str:
        if self._design.idle:
            return cautions.WEAK
        process = self._questions.fit.space(self._tested)[0]
        first, can_calibrate = self.first_stage._strength, self._rows.cov.can_calibrate
        return cautions.why_unbounded(process, first, alpha, can_calibrate)
