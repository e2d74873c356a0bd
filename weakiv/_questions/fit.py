"""From what a user asks, by name, to a test and the process that it runs on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._covariance.cosines import hotelling
from weakiv._covariance.variance import Variance
from weakiv._exceptions import SearchWarning, UnavailableError, WeakIVWarning, warn
from weakiv._inference.at_null.bootstrap import BootstrapAR, BootstrapOptions
from weakiv._inference.at_null.wald import Wald
from weakiv._inference.base import SIDES, Test
from weakiv._inference.catalog import (
    FROM_ESTIMATES,
    JACKKNIFE,
    MAIN,
    every_name,
    kind_of,
    make_test,
    option_names,
)
from weakiv._inference.subvector.homoskedastic import subvector_test
from weakiv._inference.subvector.projection import Projection
from weakiv._moments.linear.process import of_estimates
from weakiv._moments.linear.resampling import SignFlips
from weakiv._moments.process import MomentProcess
from weakiv._questions.jackknife import Many, pose_jackknife
from weakiv._questions.labels import in_model_order, order_note
from weakiv._search.concentrated import Concentrated
from weakiv._sets.line import invert
from weakiv._sets.quadric import region_of
from weakiv._typing import Array

Params = str | Sequence[str] | None
Tests = str | Sequence[str] | None
Chosen = dict[str, dict[str, Any]]  # each test's options

_MANY = 40  # instruments, beyond which a simulated set takes many seconds
VERY_MANY = 120  # and beyond which any set does that needs a survey of the line
_VAST = 500  # and beyond which only the closed forms are quick
_SHARED = ("nuisance", "resolution", "n_jobs", "progress")  # options of every set
_NOTEWORTHY = 0.1  # a p-value that a reader may take for evidence
_FEW_COSINES = (
    "Under EWC only the AR test allows for the number of cosines, and the other robust tests "
    "reject too often. Use AR, or small_sample=True."
)
_POINT_NULL = (
    "As in the papers, a one-sided test is of a single null value, and also rejects "
    "values far on the other side of the estimate."
)


@dataclass(frozen=True)
class Problem:
    """A test, and a process in just the parameters that it is about."""

    test: Test
    process: MomentProcess
    names: list[str]  # in the process's order
    others: list[str]
    label: str
    alternative: str
    estimates: Array  # of ``names``
    notes: tuple[str, ...] = ()

    @property
    def cautions(self) -> tuple[str, ...]:
        """The notes, and why the test can never reject if that is so."""
        message = self.test.powerless(self.process)
        return (*self.notes, message) if message else self.notes

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        theta = np.array([[null[name] for name in self.names]])
        _checks.within("null", theta, self.process.bounds, self.names)
        at = self.process.at(theta)
        if np.isnan(at.s).any():
            raise ValueError(
                f"The moments are not finite at the null {null_in_words(null)}, or "
                "their covariance is singular there. Test another value."
            )
        found = self.test.outcome(at.tested)
        alpha, notes = self.test.alpha, self.cautions + found.notes
        details = dict(found.details)
        if "nuisance" in details:
            details["nuisance"] = dict(
                zip(self.others, details["nuisance"].tolist(), strict=True)
            )
        _warn_of_undefined(details.get("n_undefined", 0), "are left out of the search")
        behind = SIDES[self.alternative] * (self.estimates[0] - theta[0, 0]) < 0
        if behind and found.pvalue < max(alpha, _NOTEWORTHY):
            notes += (
                f"The estimate is not {self.alternative} than the null, so this "
                f"p-value is no evidence for {self.alternative} values. {_POINT_NULL}",
            )
            if found.pvalue < alpha:
                warn(notes[-1], WeakIVWarning)
        return HypothesisTest(
            self.label,
            null_in_words(null, self.alternative),
            float(found.statistic),
            float(found.pvalue),
            float(found.critical_value),
            alpha,
            float(found.mc_error),
            details,
            notes,
        )

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, p), whose columns are ``params``."""
        rows = theta[:, [params.index(name) for name in self.names]]
        _checks.within("values", rows, self.process.bounds, self.names)
        pvalues = self.test.over(self.process, rows)
        _warn_of_undefined(np.isnan(pvalues).sum(), "get the p-value NaN")
        return pvalues

    def interval(self) -> ConfidenceSet:
        """Invert the test of one parameter."""
        intervals, bounds, undefined = invert(self.test, self.process)
        _warn_of_undefined(undefined, "have no verdict, and are not in the set")
        notes, side = self.cautions, SIDES[self.alternative]
        far, end = (bounds[1], "lowest") if side > 0 else (bounds[0], "highest")
        if side and (len(intervals) != 1 or far not in intervals[0]):
            notes += (
                f"Read only the {end} end of this one-sided set, as a bound. {_POINT_NULL}",
            )
        head = self.names[0], self.label, self.test.alpha, self.alternative
        return ConfidenceSet(intervals, *head, bounds, undefined, notes)

    def region(self, params: list[str], resolution: int | None) -> ConfidenceRegion:
        """Invert the test of several parameters."""
        region = region_of(self.test, self.process, resolution)
        _ = region.volume  # the slow work, while the caller's workers and bar apply
        _warn_of_undefined(
            region.n_undefined, "have no verdict, and are not in the set"
        )
        return ConfidenceRegion(region, self.names, params, self.label)


@dataclass
class Problems:
    """All that can be asked of one fit."""

    names: list[str]  # of all parameters
    tested: list[str]  # of those that a test is about by default
    conventional: tuple[Array, Variance, int | None]  # estimates, covariance and t's df
    # Given some parameters: a process that has them, with the names of all that it has;
    # and its bootstrap, for a number of draws and a seed.
    space: Callable[[list[str]], tuple[MomentProcess, list[str]]]
    sign_flips: Callable[[list[str], int, int], SignFlips] | None
    moments: Callable[[], list[str]]  # their names
    many: Many | None  # for linear IV with its rows
    tf: Callable[[list[str], float, Mapping[str, Any]], Any] | None  # poses that test
    _views: dict[Any, Concentrated] = field(default_factory=dict)

    @property
    def jackknife_leads(self) -> bool:
        """Whether default tables show the jackknife tests, and never ask for ``space``."""
        return bool(self.many and self.many.leads)

    def test_name(self, name: str | None) -> str:
        """Return a test's name as the catalogue spells it, or the default test's."""
        if name is not None:
            return _checks.choice("test", name, every_name())
        if self.many and self.many.is_default:
            return "jackknife_lm"
        process = self.space(self.tested)[0]
        if process.k == process.p or process.cosines:
            return "ar"
        if process.homoskedastic:
            return "clr"
        return "pi" if process.is_line else "cqlr"

    def pose(
        self,
        name: str | None,
        params: list[str],
        alpha: float,
        nuisance: str,
        options: Mapping[str, Any],
    ) -> Any:
        """Return the problem of testing these parameters."""
        name = self.test_name(name)
        strong = _checks.choice("nuisance", nuisance, ["robust", "strong"]) == "strong"
        if name == "tf":
            if self.tf is None:
                raise UnavailableError(
                    "The tF test is for 2SLS on a model's rows. Use the AR test."
                )
            return self.tf(params, alpha, options)
        if name in JACKKNIFE:
            return pose_jackknife(
                self.many, make_test(JACKKNIFE[name], alpha, options), params
            )
        side = _checks.choice(
            "alternative", options.get("alternative", "two-sided"), SIDES
        )
        if name == "wald" and self.jackknife_leads:
            parent, every = self._of_estimates(params), params
        else:
            parent, every = self.space(params)
        names = [x for x in every if x in params]
        others = [x for x in every if x not in params]
        view = None
        if others:
            view = Concentrated(parent, tuple(map(every.index, names)))
            view = self._views.setdefault((*names, None, *others), view)
        process, (estimates, cov, df) = view or parent, self.conventional
        at = [self.names.index(x) for x in names]
        if name == "wald":
            if options:
                raise TypeError(
                    f"The Wald test has no option {_checks.listed(options)}."
                )
            own = cov.block(at).repaired
            if df and parent.cosines:
                factor, df = hotelling(df, len(at))
                own = own / factor
            test: Any = Wald(
                alpha=_checks.level(alpha), estimates=estimates[at], cov=own, df=df
            )
            return Problem(
                test, process, names, others, test.label, side, estimates[at]
            )
        options = in_model_order(options, names if strong else every, self.moments)
        if name == "ecs" and options.get("mean_function") is None:
            options.pop("mean_function", None)
        test = make_test(kind_of(name, options), alpha, options)
        label = test.label
        if isinstance(test, BootstrapOptions):
            test = self._bootstrap(test, params, bool(others) and strong)
        test = test.on(process if strong else parent)
        if view and not strong:
            test = subvector_test(test, view)
        notes = order_note(options, self.moments)
        if process.cosines and not process.calibration and name != "ar":
            notes += (_FEW_COSINES,)
        return Problem(test, process, names, others, label, side, estimates[at], notes)

    def _of_estimates(self, params: list[str]) -> MomentProcess:
        at, (estimates, cov, _) = list(map(self.names.index, params)), self.conventional
        return of_estimates(estimates[at], cov.block(at).repaired)

    def _bootstrap(
        self, options: BootstrapOptions, params: list[str], concentrated: bool
    ) -> Test:
        if concentrated:
            raise ValueError(
                "bootstrap=True tests a subvector by projection. Use nuisance='robust'."
            )
        if self.sign_flips is None:
            raise ValueError(
                "bootstrap=True is for IV models that have their rows. Leave it out."
            )
        flips = self.sign_flips(
            params, int(options.draws or options.default_draws), options.seed
        )
        return BootstrapAR(alpha=options.alpha, flips=flips)

    def choose(
        self,
        tests: Tests,
        options: dict[str, Any],
        params: list[str],
        alpha: float,
        *,
        brief: bool = False,
    ) -> tuple[Chosen, list[str]]:
        """Return each test's options, and why any default test is left out."""
        left_out: list[str] = []
        if tests is None:
            names, left_out = self._default_tests(
                params, alpha, options.get("nuisance", "robust"), brief
            )
        else:
            given = [tests] if isinstance(tests, str) else tests
            names = [self.test_name(name) for name in given]
        if not names:
            raise ValueError("tests is empty. Name at least one test.")
        takes = {
            n: [
                *_SHARED,
                *(option_names(kind_of(n, options)) if n not in FROM_ESTIMATES else []),
            ]
            for n in names
        }
        for option in options.keys() - {o for own in takes.values() for o in own}:
            raise TypeError(
                f"None of the tests {_checks.listed(names)} takes {option!r}."
            )
        return {
            n: {o: options[o] for o in takes[n] if o in options} for n in names
        }, left_out

    def _default_tests(
        self, params: list[str], alpha: float, nuisance: str, brief: bool
    ) -> tuple[list[str], list[str]]:
        names, costly, left_out = ["wald"], list[str](), []
        for name in JACKKNIFE if self.jackknife_leads else MAIN:
            try:
                problem = self.pose(name, params, alpha, nuisance, {})
                slow = self.is_slow(name, problem, brief)
            except UnavailableError as error:
                left_out.append(str(error))
                continue
            # Whatever it costs, a table has one robust set.
            (costly if slow and name != "ar" else names).append(name)
        if self.many and self.many.leads and not self.many.is_default:
            costly.append("ar")
        if costly:
            left_out.append(
                f"Some sets take long for this model. Ask for them with tests={costly}."
            )
        return names, list(dict.fromkeys(left_out))

    def is_slow(self, name: str, problem: Any, brief: bool) -> bool:
        """Tell whether a set would pass the budget of a default table, or of a ``brief`` one.

        That is judged by its kind and size, so that a table never depends on the machine.
        """
        if name in JACKKNIFE:
            return bool(problem.is_slow())
        test, process = problem.test, problem.process
        if test.simulated and process.k > _MANY:
            return True
        if process.k > _VAST and name not in ("ar", "k", "clr"):
            return True
        if not brief or test.level_of_s(process) is not None:
            return False
        if isinstance(test, Projection):
            return name not in ("ar", self.test_name(None)) or len(problem.others) > 1
        return process.k > VERY_MANY and not self.space(self.tested)[0].homoskedastic

    def read_params(self, params: Params) -> list[str]:
        """Return the names in ``params``, which must be parameters."""
        if params is None:
            return self.tested
        if not isinstance(params, Iterable):
            raise TypeError(
                f"params must be a name or a list of names, not {params!r}. Pass a level "
                "by keyword, as in alpha=0.1."
            )
        names = [params] if isinstance(params, str) else list(params)
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"There is no parameter {name!r}.{_checks.nearest(name, self.names)} "
                    f"The parameters are {_checks.listed(self.names)}."
                )
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name one or more parameters, each once, not {names}.")
        return names

    def read_null(self, null: Any) -> dict[str, float]:
        """Return the null values by name."""
        if isinstance(null, str):
            raise ValueError(
                f"null must be a finite number, not the text {null!r}. To name a parameter, "
                f"pass a dict such as {{{self.tested[0]!r}: 1}}."
            )
        if isinstance(null, pd.Series) and all(isinstance(x, str) for x in null.index):
            null = null.to_dict()
        if isinstance(null, Mapping):
            names, values = self.read_params(list(null)), list(null.values())
        else:
            names = self.tested
            values = np.ravel(np.array(null, dtype=object)).tolist()
            if np.ndim(null) == 0:
                values *= len(names)
        if len(values) != len(names):
            raise ValueError(
                f"null has {len(values)} values, for {_checks.listed(names)}. Pass one "
                "for each, or a dict by name. For many nulls, use pvalue_curve."
            )
        return {
            n: _checks.number("null", x) for n, x in zip(names, values, strict=True)
        }


def _warn_of_undefined(count: int, fate: str) -> None:
    if count:
        warn(
            f"The moments are not finite at {count:,} of the points tried. Those {fate}.",
            SearchWarning,
        )
