"""What every test offers once it is tied to a fit and to some of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest
from weakiv._checks import listed
from weakiv._covariance.variance import Variance
from weakiv._estimators.jackknife.statistics import Jackknife
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.resampling import SignFlips
from weakiv._moments.process import MomentProcess
from weakiv._search.concentrated import Concentrated
from weakiv._typing import Array


class Question(Protocol):
    """One test of some parameters of one fit. It answers at a null, on a grid and as a set."""

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, p), whose columns are ``params``."""

    def interval(self) -> ConfidenceSet:
        """Invert the test of one parameter."""

    def region(self, params: list[str], resolution: int | None) -> ConfidenceRegion:
        """Invert the test of several parameters."""
        raise UnavailableError("This test is of one parameter. Name it with params=.")

    def is_slow(self, brief: bool) -> bool:
        """Tell whether the set would pass the budget of a default table, or of a ``brief`` one.

        That is judged by its kind and size, so that a table never depends on the machine.
        """
        return False

    @property
    def is_counted(self) -> bool:
        """Whether the set's cost shows only on the way, so that a default table counts its work."""
        return False

    @property
    def is_essential(self) -> bool:
        """Whether a default table shows the set even if it is slow, so as to have a robust one."""
        return False


class Request(NamedTuple):
    """What the user asks for."""

    name: str  # as the catalogue spells it
    params: list[str]
    alpha: float
    nuisance: str
    options: Mapping[str, Any]

    def refuse_options(self, label: str) -> None:
        """Refuse any option, for a test that has none."""
        if self.options:
            raise TypeError(f"The {label} test has no option {listed(self.options)}.")


class JackknifeSource(NamedTuple):
    """The jackknife statistics of a linear IV fit, which are computed when first needed."""

    statistics: Callable[[], Jackknife]
    leads: bool  # whether default tables show its tests in place of the others
    is_default: bool = False  # whether the fit's estimator is the jackknife


class TRatio(NamedTuple):
    """What the tF test needs to know of a linear IV fit, besides its estimate and error."""

    instruments: int
    is_2sls: bool
    is_small: bool  # whether the fit's other tests allow for a small sample
    first_stage_f: Callable[[], float]


@dataclass(frozen=True, kw_only=True)
class Sources:
    """What a fit offers to its tests. Only linear IV on rows has a jackknife or a bootstrap."""

    names: list[str]  # of all parameters
    tested: list[str]  # of those that a test is about by default
    estimates: Array
    bounds: Array  # of all parameters, infinite where there are none
    cov: Variance
    df: int | None  # of a t statistic, or None for the normal law
    cosines: int | None  # of an EWC covariance
    # Given some parameters: a process that has them, and the names of all that it has.
    space: Callable[[list[str]], tuple[MomentProcess, list[str]]]
    moments: Callable[[], list[str]]  # their names
    # The wild bootstrap for some parameters, a number of draws and a seed.
    sign_flips: Callable[[list[str], int, int], SignFlips] | None
    jackknife: JackknifeSource | None
    t_ratio: TRatio | None
    functions: Any = None  # of another fit's parameters, if the names stand for those
    _views: dict[Any, Concentrated] = field(default_factory=dict)

    @property
    def jackknife_leads(self) -> bool:
        """Whether default tables show the jackknife tests, and never ask for ``space``."""
        return bool(self.jackknife and self.jackknife.leads)

    def conventional(self, params: list[str]) -> tuple[Array, Array]:
        """Return these parameters' estimates and covariance."""
        at = [self.names.index(name) for name in params]
        return self.estimates[at], self.cov.block(at).repaired

    def view(self, params: list[str]) -> tuple[MomentProcess, list[str], list[str]]:
        """Return a process in just these parameters, their order in it, and the others."""
        if self.functions and (level_sets := self.functions.view(params)):
            return level_sets
        parent, every = self.space(params)
        names = [x for x in every if x in params]
        others = [x for x in every if x not in params]
        if not others:
            return parent, names, others
        view = Concentrated(parent, tuple(map(every.index, names)))
        return self._views.setdefault((*names, None, *others), view), names, others

    @property
    def default_test(self) -> str:
        """The test that is run if none is named, unless there are too many parameters for it."""
        if self.functions:
            return self.functions.base.default_test
        if self.jackknife and self.jackknife.is_default:
            return "jackknife_lm"
        process = self.space(self.tested)[0]
        if process.k == process.p or process.cosines:
            return "ar"
        if process.homoskedastic:
            return "clr"
        return "pi" if process.is_line else "cqlr"
