"""A test on a fit's moment process: every robust test but tF and the jackknife's."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._exceptions import SearchWarning, WeakIVWarning, warn
from weakiv._inference.at_null.bootstrap import BootstrapAR, BootstrapOptions
from weakiv._inference.base import SIDES, Test
from weakiv._inference.catalog import (
    kind_of,
    make_test,
)
from weakiv._inference.subvector.homoskedastic import subvector_test
from weakiv._inference.subvector.projection import Projection, concentrated
from weakiv._inference.subvector.refined import FIRST_SHARE, Refined
from weakiv._inference.whole_process.pi import PI
from weakiv._moments.linear.lines import in_groups
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import Question, Request, Sources
from weakiv._questions.labels import in_model_order, order_note
from weakiv._report import text
from weakiv._search.level_sets import LevelSets
from weakiv._search.line import Surveyed
from weakiv._sets.line import invert, invert_together
from weakiv._sets.quadric import region_of
from weakiv._sets.region import Region
from weakiv._typing import Array
from weakiv._work import run

_MANY = 40  # instruments, beyond which a simulated set takes many seconds
VERY_MANY = 120  # and beyond which any set does that needs a survey of the line
_VAST = 500  # and beyond which only the closed forms are quick
_NOTEWORTHY = 0.1  # a p-value that a reader may take for evidence
_FEW_COSINES = (
    "With the cosine (EWC) covariance, only the AR test allows for the number of cosines, and "
    "the other robust tests reject too often. Use AR, or small_sample=True."
)
_THIN = (
    "rests on a few rows, which carry nearly all of the moments there. S then falls to about the "
    "number of moments whatever the data say, so it is no sign of weak identification. Use "
    "nuisance='refined', which leaves such values out, or narrow bounds to plausible ones."
)
_THIN_LEFT_OUT = (
    "Parameter values at which a few rows carry nearly all of the moments were left out, since no "
    "test can reject there."
)
_LOOKS = 5  # points in each piece of a set, at which that is checked
_POINT_NULL = (
    "As in the papers, a one-sided test is of a single null value, and also rejects "
    "values far on the other side of the estimate."
)


@dataclass(frozen=True)
class ProcessQuestion(Question):
    """A test, and a process in just the parameters that it is about."""

    fit: Sources
    name: str  # the test's, in the catalogue
    test: Test
    process: MomentProcess
    names: list[str]  # in the process's order
    others: list[str]
    label: str
    alternative: str
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Sources, request: Request) -> "ProcessQuestion":
        """Make the test with the user's options, and fit it to the subvector."""
        name, params, alpha, nuisance, options = request
        side = _checks.choice(
            "alternative", options.get("alternative", "two-sided"), SIDES
        )
        parent, every = fit.space(params)
        process, names, others = fit.view(params)
        # As many functions as parameters leave only a choice among their roots.
        is_projected = bool(others) and (nuisance == "robust" or process.p == parent.p)
        options = in_model_order(options, every if is_projected else names, fit.moments)
        if name == "ecs" and options.get("mean_function") is None:
            options.pop("mean_function", None)
        first_alpha = _first_alpha(options.pop("first_alpha", None), alpha, nuisance)
        is_refined = bool(others) and nuisance == "refined" and not is_projected
        test = make_test(
            kind_of(name, options), alpha - first_alpha * is_refined, options
        )
        label = test.label
        if isinstance(test, BootstrapOptions):
            test = _bootstrap(fit, test, params, bool(others) and not is_projected)
        if is_refined:
            test = Refined.of(test, concentrated(process), alpha, first_alpha)
        elif is_projected:
            test = subvector_test(test.on(parent), concentrated(process))
        else:
            test = test.on(process)
        notes = order_note(options, fit.moments)
        if process.cosines and not process.calibration and name != "ar":
            notes += (_FEW_COSINES,)
        return cls(fit, name, test, process, names, others, label, side, notes)

    @property
    def cautions(self) -> tuple[str, ...]:
        """The notes, and why the test can never reject if that is so."""
        message = self.test.powerless(self.process)
        return (*self.notes, message) if message else self.notes

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test at one null."""
        theta = np.array([[null[name] for name in self.names]])
        _checks.within("null", theta, self.process.bounds, self.names)
        if not self.process.reaches(theta).all():
            return unreachable(self.label, null, self.test.alpha)
        at = self.process.at(theta)
        if self._refined:  # which has a search of its own
            is_undefined = np.isnan(self.test.screened(at)).any()
        else:
            is_undefined = np.isnan(at.s).any()
        if is_undefined:
            raise ValueError(
                f"The moments are not finite at the null {null_in_words(null)}, or "
                "their covariance is singular there. Test another value."
            )
        found = self.test.outcome(at.tested)
        alpha, notes = self.test.alpha, self.cautions + found.notes
        details = dict(found.details)
        if found.pvalue >= alpha and self._are_thin(theta).any():
            notes += (f"This result {_THIN}",)
        if found.pvalue < alpha and len(self._thin_acceptances(theta)):
            notes += (f"{_THIN_LEFT_OUT} With them this null would not be rejected.",)
        if "nuisance" in details:
            details["nuisance"] = dict(
                zip(self.others, details["nuisance"].tolist(), strict=True)
            )
        if not isinstance(self.process, LevelSets):  # which do not take every value
            _warn_of_undefined(
                details.get("n_undefined", 0), "are left out of the search"
            )
        estimate = self.fit.estimates[self.fit.names.index(self.names[0])]
        behind = SIDES[self.alternative] * (estimate - theta[0, 0]) < 0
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
        _warn_of_undefined(undefined, "cannot be tested, and are not in the set")
        if isinstance(self.process, LevelSets) and intervals:
            bounds = self.process.cut_off(intervals[0][0], intervals[-1][1])
        notes, side = self.cautions, SIDES[self.alternative]
        far, end = (bounds[1], "lowest") if side > 0 else (bounds[0], "highest")
        if side and (len(intervals) != 1 or far not in intervals[0]):
            notes += (
                f"Read only the {end} end of this one-sided set, as a bound. {_POINT_NULL}",
            )
        for ends in intervals if self._is_on_rows else ():
            low, high = self.process.coordinates(np.array(ends)[:, None])
            if self._are_thin(
                self.process.values(np.linspace(low, high, _LOOKS))
            ).any():
                piece = text.intervals([ends], 3).text
                notes += (f"In part of {piece} the result {_THIN}",)
        outside = self._thin_acceptances(None)
        if any(all(not a <= x <= b for a, b in intervals) for x in outside.ravel()):
            notes += (f"{_THIN_LEFT_OUT} With them this set would be larger.",)
        head = self.names[0], self.label, self.test.alpha, self.alternative
        return ConfidenceSet(intervals, *head, bounds, undefined, notes)

    @property
    def serves_many(self) -> bool:
        """Whether ``intervals_on`` can invert the test, which must look only at each null."""
        is_plain = self.process.is_line and not self.process.calibration
        is_local = self.test.at_null or isinstance(self.test, PI)
        return is_plain and is_local and not SIDES[self.alternative]

    def intervals_on(
        self, surveyed: Sequence[Surveyed], names: list[str]
    ) -> list[ConfidenceSet]:
        """Invert the same test on other processes of this one's kind, all at once."""
        search = partial(invert_together, self.test, self.process)
        found = itertools.chain(*run(search, in_groups(surveyed), last=True))
        return [
            ConfidenceSet(own, name, self.label, self.test.alpha, notes=self.cautions)
            for own, name in zip(found, names, strict=True)
        ]

    def region(self, params: list[str], resolution: int | None) -> ConfidenceRegion:
        """Invert the test of several parameters."""
        region = measured_region(self.test, self.process, resolution)
        notes: tuple[str, ...] = ()
        if self._is_on_rows and region.accepted.any():
            places = np.argwhere(region.accepted)
            places = places[np.linspace(0, len(places) - 1, _LOOKS**2).astype(int)]
            points = [x[i] for x, i in zip(region.axes, places.T, strict=True)]
            if self._are_thin(np.transpose(points)).any():
                notes = (f"In part of this region the result {_THIN}",)
        return ConfidenceRegion(region, self.names, params, self.label, notes)

    @property
    def is_counted(self) -> bool:
        """Whether the set is refined, or is searched for in a nonlinear model."""
        whole = self.fit.space(self.names)[0]
        is_searched = self._refined or isinstance(self.process, LevelSets)
        # Several equations, or a linear formula, may have many parameters besides.
        is_wide = self.others and getattr(whole, "equations", None) is not None
        return bool(is_searched or is_wide) or isinstance(whole, SmoothProcess)

    @property
    def is_essential(self) -> bool:
        """Whether this is the AR set."""
        return self.name == "ar"

    @property
    def _refined(self) -> Refined | None:
        return self.test if isinstance(self.test, Refined) else None

    @property
    def _is_on_rows(self) -> bool:
        """Whether a verdict may rest on a thin point, as the refined test's never does."""
        whole = self.fit.space(self.names)[0]
        return isinstance(whole, SampleProcess) and not self._refined

    def _are_thin(self, theta: Array) -> Array:
        """Mark the nulls at which, given the other parameters' best values, few rows matter."""
        if not self._is_on_rows:
            return np.zeros(len(theta), dtype=bool)
        whole = self.process.at(theta).unrestricted
        return whole.process.are_thin(whole.theta)

    def _thin_acceptances(self, theta: Array | None) -> Array:
        """Return the tested parameters at thin points that the refined test has left out."""
        if not (self._refined and isinstance(self.process.parent, SampleProcess)):
            return np.empty(0)
        view = concentrated(self.process)
        return view.shadow(self._refined.thin_acceptances(view, theta))

    def is_slow(self, brief: bool) -> bool:
        """Judge by the number of moments, and by whether other parameters are searched over."""
        name, test, process, fit = self.name, self.test, self.process, self.fit
        if test.simulated and process.k > _MANY:
            return True
        if process.k > _VAST and name not in ("ar", "k", "clr"):
            return True
        if not brief or test.level_of_s(process) is not None:
            return False
        if self._refined:
            return not self._refined.joint.at_null
        if isinstance(test, Projection):
            return name not in ("ar", fit.default_test) or len(self.others) > 1
        return process.k > VERY_MANY and not fit.space(fit.tested)[0].homoskedastic


def unreachable(label: str, null: dict[str, float], alpha: float) -> HypothesisTest:
    """Return the test of a null that no parameter values satisfy."""
    note = "No values of the parameters were found at which this null holds."
    return HypothesisTest(
        label, null_in_words(null), np.inf, 0.0, 0.0, alpha, 0.0, {}, (note,)
    )


def measured_region(
    test: Test, process: MomentProcess, resolution: int | None
) -> Region:
    """Return a region with its slow work done, while the caller's workers and bar apply."""
    region = region_of(test, process, resolution)
    _ = region.volume
    _warn_of_undefined(region.n_undefined, "cannot be tested, and are not in the set")
    return region


def _first_alpha(given: Any, alpha: float, nuisance: str) -> float:
    """Return the level of the refined test's first step."""
    if given is None:
        return FIRST_SHARE * alpha
    if nuisance != "refined":
        raise TypeError(
            "first_alpha is an option of nuisance='refined'. Pass that too."
        )
    if not _checks.positive("first_alpha", given) < alpha:
        raise ValueError(
            f"first_alpha must be below alpha, {alpha:g}, of which it is a part. The default is "
            "a tenth of it."
        )
    return float(given)


def _bootstrap(
    fit: Sources, options: BootstrapOptions, params: list[str], concentrates: bool
) -> Test:
    if concentrates:
        raise ValueError(
            "bootstrap=True tests a subvector by projection. Use nuisance='robust'."
        )
    if fit.sign_flips is None:
        raise ValueError(
            "bootstrap=True needs an IV model that was fitted to rows of data. Leave it out."
        )
    draws = int(options.draws or options.default_draws)
    return BootstrapAR(
        alpha=options.alpha, flips=fit.sign_flips(params, draws, options.seed)
    )


def _warn_of_undefined(count: int, fate: str) -> None:
    if count:
        warn(
            f"The moments are not finite at {count:,} of the points tried. Those {fate}.",
            SearchWarning,
        )
