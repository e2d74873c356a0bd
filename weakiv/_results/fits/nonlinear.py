"""Results of models with a bounded parameter space."""

import copy
from typing import Any

import numpy as np

from weakiv._cache import cached_property, without_caches
from weakiv._checks import listed
from weakiv._covariance.variance import Variance
from weakiv._design.triangle import orthonormal
from weakiv._design.visibility import DIM, ColumnSight, of_columns
from weakiv._diagnostics import dynamic_panel, linearity
from weakiv._diagnostics.cautions import of_moments
from weakiv._diagnostics.dynamic_panel import require_units
from weakiv._diagnostics.sample_size import NO_ROWS
from weakiv._estimators.nonlinear import Fit, troubles
from weakiv._estimators.small_sample import calibrated_formula, calibrated_rows
from weakiv._exceptions import UnavailableError
from weakiv._moments.nonlinear.distance import DistanceProcess
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess
from weakiv._numerics.linalg import whitener
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._results.fits.base import Results
from weakiv._results.fits.rows import Rows
from weakiv._results.methods import identification, model_fit, panel_tests
from weakiv._search.minima.best import minima
from weakiv._search.nodes.base import MOST_PARAMETERS
from weakiv._typing import Array
from weakiv._work import tally

METHODS = {
    "cue": "CUE",
    "onestep": "one-step",
    "twostep": "two-step",
    "iterated": "iterated",
}
_EVALUATIONS = 3000
_FOR_MANY_PARAMETERS = 6  # times the usual budget
# The share by which a model may miss a response that holds by construction.
_SAME_SHOCK = 0.01
_ERRORS = {"windmeijer": "Windmeijer's", "unadjusted": "unadjusted"}
_ANY_WEIGHT = (
    "The robust tests and sets do not depend on the weight, or on the standard errors."
)
_LOCAL = (
    "The search was local. The estimate is the minimum that was reached from one start, and a "
    "lower one, or a piece of a set around another, may have been missed."
)


class SearchResults(Results):
    """What models with ``bounds`` add to :class:`Results`."""

    def __init__(
        self,
        model: Any,
        process: MomentProcess,
        fit: Fit,
        method: str,
        rows: Rows | None = None,
    ) -> None:
        names, nobs = model.exog_names, getattr(process, "nobs", None)
        super().__init__(
            names,
            fit.params,
            Variance(fit.cov),
            nobs,
            nobs and nobs - len(names),
            process.cosines,
        )
        self._model, self._bounded, self._fit = model, process, fit
        if isinstance(process, SampleProcess):
            process.estimate = fit.params
        self._method, self._rows, self._cosines = method, rows, process.cosines

    @property
    def method(self) -> str:
        """The estimator."""
        return self._method

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter that is searched: the whole line for those of ``xb``."""
        return dict(
            zip(self._tested, map(tuple, self._bounded.bounds.tolist()), strict=True)
        )

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum."""
        return self._fit.converged

    @property
    def at_bounds(self) -> list[str]:
        """The parameters whose estimates lie on a bound."""
        return list(self._fit.at_bounds)

    @property
    def n_undefined(self) -> int:
        """The number of points scanned at which the moments were not finite."""
        return self._fit.undefined

    @property
    def n_evaluations(self) -> int | None:
        """The number of points at which ``fit`` evaluated the model, or None in quantile IV."""
        return self._fit.evaluations

    @property
    def n_moments(self) -> int:
        """The number of moments."""
        return self._bounded.k

    @property
    def _process(self) -> MomentProcess:
        return getattr(self._bounded, "compact", self._bounded)

    @property
    def _budget(self) -> float:
        """The usual work, or with many rows that of so many evaluations."""
        usual = super()._budget
        # The first set for one of many parameters takes more than the usual.
        if self._bounded.p > MOST_PARAMETERS:
            usual *= _FOR_MANY_PARAMETERS
        return max(usual, _EVALUATIONS * self._process.work)

    def _afresh(self) -> Any:
        if not isinstance(self._bounded, SmoothProcess):
            return self
        other = without_caches(self)
        other._bounded = without_caches(self._bounded)
        if self._process is not self._bounded:
            vars(other._bounded)["compact"] = without_caches(self._process)
        vars(other._process)["minima"] = minima(self._process)  # the fit's own survey
        return other

    @property
    def _bounds(self) -> Array:
        known = self.bounds
        return np.array([known.get(x, (-np.inf, np.inf)) for x in self._names])

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        require_units(self._bounded, "The J test")
        return "Hansen J", self._fit.j, self._bounded.k - self._bounded.p, []

    def _facts(self) -> list[tuple[str, str]]:
        ranges = [
            f"{name} in [{low:g}, {high:g}]"
            for name, (low, high) in self.bounds.items()
            if np.isfinite(low)
        ]
        state = "converged" if self.converged else "NOT converged"
        state = f"local search, {state}" if self._of_search() else state
        return [
            ("Moments", str(self.n_moments)),
            ("Bounds", text.names(ranges, 60) or "none"),
            ("Estimator", f"{METHODS[self._method]} ({state})"),
            *self._weight_facts(),
            *self._j_fact(),
            *(self._rows.facts(self.nobs) if self._rows else []),
        ]

    def _weight_facts(self) -> list[tuple[str, str]]:
        facts = [("First weight", self._fit.weighting)] if self._fit.weighting else []
        errors = _ERRORS.get(self._fit.errors)
        return [*facts, ("Standard errors", errors)] if errors else facts

    def _notes(self) -> list[str]:
        return [_ANY_WEIGHT] if self._weight_facts() else []

    def _tables(self) -> list[Table]:
        if self._fit.rivals is None:
            return []
        rows = [
            [str(i), *map(text.number, x)] for i, x in enumerate(self._fit.rivals, 1)
        ]
        title = "Other local minima that the 5% AR test does not reject"
        return [
            Table(
                title,
                ["", *self._names, "S"],
                [rows],
                "l" + "r" * (len(self._names) + 1),
            )
        ]

    def _doubts(self) -> list[str]:
        # The search has warned of its troubles.
        return troubles(self._fit) + self._of_search()

    def _of_search(self) -> list[str]:
        return [_LOCAL] if self._bounded.is_local else []

    def _cautions_on(self, test: str | None, params: list[str]) -> tuple[str, ...]:
        return (*super()._cautions_on(test, params), *self._of_search())


class GMMResults(SearchResults):
    """What :meth:`GMM.fit` returns, with all methods of :class:`Results`."""

    _title = "GMM"
    _bounded: SampleProcess
    resid = property(model_fit.resid)
    moment_table = model_fit.moment_table
    plot_moments = model_fit.plot_moments
    sensitivity = model_fit.sensitivity
    underidentification_test = identification.underidentification_test
    serial_correlation_test = panel_tests.serial_correlation_test
    difference_in_j_test = panel_tests.difference_in_j_test

    @property
    def collinear(self) -> list[str]:
        """The coefficients that were dropped from ``xb`` as collinear."""
        return list(self._model._collinear)

    @property
    def n_units(self) -> int | None:
        """The number of a panel's units that are used, or None if the model has no ``unit``."""
        units = dynamic_panel.units_of(self._model._frame)
        return None if units is None else int(units.max()) + 1

    @property
    def _is_dynamic(self) -> bool:
        return bool(self._model._layout and self._model._layout.lags)

    def _facts(self) -> list[tuple[str, str]]:
        units = [("Units", f"{self.n_units:,}")] if self.n_units else []
        return super()._facts() + units

    def _notes(self) -> list[str]:
        dropped = [f"Dropped as collinear: {listed(self.collinear)}."]
        return (dropped if self.collinear else []) + super()._notes()

    def _size_cautions(self) -> list[str]:
        if self._is_dynamic:
            return []  # the mend is fewer moments, not the calibration
        return super()._size_cautions()

    def _tables(self) -> list[Table]:
        own = panel_tests.table(self) if self._is_dynamic else []
        return own + super()._tables()

    def _space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        require_units(self._bounded, "Every robust test")
        return super()._space(params)

    @cached_property
    def _calibrated(self) -> MomentProcess:
        process = self._bounded
        if self._space(self._tested)[0].linear:
            return calibrated_formula(process)
        return calibrated_rows(process.uncentred() if process.center else process)

    @cached_property
    def _terms(self) -> Array:
        """Each row's moments at the estimate, (n, k), as weighted columns."""
        process = self._bounded
        terms = process.evaluated(self._params[None])[0].T
        if process.counts is None:
            return terms
        return terms / np.sqrt(process.counts)[:, None]

    @cached_property
    def _sight(self) -> ColumnSight | None:  # type: ignore[override]
        process, terms = self._bounded, self._terms
        basis = orthonormal(terms)
        is_clear = of_columns(process.cov, basis, basis).least >= DIM
        if is_clear or not np.isfinite(self._fit.cov).all():
            return None
        value = process.expanded(self._params[None]).sums[0]
        noise = process.raw(self._params[None], ())[1][0]
        # The first step's weight is not kept, so the moments' own scale stands for it.
        # In a dynamic panel the long lags rest on few units, and ``_troubles`` speaks of those.
        root = terms.T if self._method == "onestep" or self._is_dynamic else noise[0]
        weight = whitener(root @ root.T)
        slopes = value[1:] @ weight.T / process.speeds(self._params)[:, None]
        influence = terms @ weight.T @ np.linalg.pinv(slopes)
        return ColumnSight(process.cov, influence, terms, hold_errors=True)

    @cached_property
    def _troubles(self) -> list[str]:
        if not self._is_dynamic:
            return of_moments(self._bounded, self._terms) + self._error_cautions()
        told = dynamic_panel.cautions(self._bounded, self._model._frame)
        return told + self._error_cautions()


class MinimumDistanceResults(SearchResults):
    """What :meth:`MinimumDistance.fit` returns, with all methods of :class:`Results`."""

    _title = "Minimum distance"
    moment_table = model_fit.moment_table
    plot_moments = model_fit.plot_moments
    sensitivity = model_fit.sensitivity
    underidentification_test = identification.underidentification_test

    @cached_property
    def _context(self) -> tuple[str, ...]:
        process, told = self._bounded, list(self._model._cautions)
        if isinstance(process, DistanceProcess):
            with tally():  # so that no budget depends on whether this is known
                told += linearity.of_distance(process, self._params)
        matched = self._model._matched
        if matched and matched.exact:
            implied = self._model._distance(self._params)
            told += [
                f"The model implies {implied[j]:.4g} for {label!r}, which is {value:g} by "
                "construction and is not matched. Scale the model's shock so that they agree."
                for j, (label, value) in matched.exact.items()
                if not np.isclose(
                    implied[j],
                    value,
                    _SAME_SHOCK,
                    _SAME_SHOCK * matched.joined.errors.min(),
                )
            ]
        return tuple(told)

    @cached_property
    def _calibrated(self) -> MomentProcess:
        matched = self._model._matched
        if not (matched and matched.calibration):
            raise UnavailableError(NO_ROWS)
        other = copy.copy(self._bounded)
        other.calibration = matched.calibration
        return other

    def _facts(self) -> list[tuple[str, str]]:
        matched = (
            [("Matched to", "a first step's moments")] if self._model._matched else []
        )
        return matched + super()._facts()

    def _notes(self) -> list[str]:
        matched = self._model._matched
        return [*(matched.notes if matched else ()), *super()._notes()]
