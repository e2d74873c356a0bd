"""Tests of functions of a fit's parameters.

A function of one parameter takes over that parameter's tests. A linear combination in a linear
model is a change of parameters. Any other null is a level set.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import HypothesisTest, null_in_words
from weakiv._cache import without_caches
from weakiv._checks import listed
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import FROM_ESTIMATES
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.linear.resampling import SignFlips
from weakiv._moments.process import MomentProcess
from weakiv._numerics.tolerances import DEPENDENT_DERIVATIVES
from weakiv._options.functions import Function, Stacked
from weakiv._questions.base import Question, Request, Sources
from weakiv._questions.on_process import unreachable
from weakiv._search.level_sets import LevelSets
from weakiv._sets.image import Image
from weakiv._typing import Array

# The share of its terms by which a linear function may miss, in rounding.
_AFFINE_ERROR = 1e-9
# Multiples of the parameters' widths, at which a function must still be linear.
_TRIAL_REACHES = (1, 1e3, 1e6)
_CHANGED = 1e-10  # the share by which a function's value must move to be another
_CLOSELY = 10  # standard errors from the estimate, within which a function is looked at closely
_OPPOSITE = {"larger": "smaller", "smaller": "larger"}


@dataclass(frozen=True)
class _Change:
    """The parameters ``offset + matrix @ theta``, with their names."""

    matrix: Array
    offset: Array
    names: list[str]

    def of(self, linear: Any) -> dict[str, Array]:
        """Return the fields that put something with a centre and a scale in these parameters."""
        center = self.offset + self.matrix @ linear.center
        return {"center": center, "scale": self.matrix @ linear.scale}


@dataclass(frozen=True)
class Functions:
    """Functions by name, with the fit whose parameters they take."""

    base: Sources
    named: Mapping[str, Function]
    _known: dict[Any, Any] = field(default_factory=dict)

    def sources(self) -> Sources:
        """Return what they offer to tests, with their delta-method covariance."""
        base, names = self.base, list(self.named)
        stacked = self._stacked(names, base.names, base.bounds)
        estimates = stacked.values(base.estimates[None])[0]
        gradient = stacked.gradients(base.estimates[None])[0]
        for name in np.array(names)[~np.isfinite(estimates)]:
            raise ValueError(
                f"{self.named[name].text!r} has no finite value at the estimates. Write another "
                "function, such as its reciprocal, or narrow bounds."
            )
        is_steep = ~np.isfinite(gradient).all(axis=1)  # as a root is at zero
        with np.errstate(invalid="ignore"):
            cov = base.cov.of(np.where(is_steep[:, None], 0, gradient))
        own = cov.estimate + np.diag(np.where(is_steep, np.inf, 0))
        if not np.isfinite(cov.estimate).all():  # as the fit's own errors are
            own = np.diag(np.full(len(names), np.inf))
        cov = replace(cov, estimate=own)
        return replace(
            base,
            names=names,
            tested=names,
            estimates=estimates,
            bounds=np.tile([-np.inf, np.inf], (len(names), 1)),
            cov=cov,
            space=self._space,
            sign_flips=base.sign_flips and self._sign_flips,
            t_ratio=None,
            functions=self,
            _views={},
        )

    @property
    def gradient(self) -> Array:
        """The functions' derivatives in all the parameters, at the estimates."""
        stacked = self._stacked(list(self.named), self.base.names, self.base.bounds)
        slopes = stacked.gradients(self.base.estimates[None])[0]
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def used(self, params: list[str]) -> list[str]:
        """Return the fit's parameters that these functions take."""
        taken = {name for x in params for name in self.named[x].names}
        return [name for name in self.base.names if name in taken]

    def require_unchanged(self, estimates: Array) -> None:
        """Refuse if a function has other values now than when it was given."""
        stacked = self._stacked(list(self.named), self.base.names, self.base.bounds)
        now = stacked.values(self.base.estimates[None])[0]
        for name, is_same in zip(
            self.named, np.isclose(now, estimates, _CHANGED, 0), strict=True
        ):
            if not is_same:
                raise ValueError(
                    f"{name!r} no longer gives its estimate, so a variable that it uses has "
                    "changed. Call derived again, or bind the value, as in lambda b, k=k: k * b[0]."
                )

    def view(
        self, params: list[str]
    ) -> tuple[MomentProcess, list[str], list[str]] | None:
        """Return the level sets of these functions, unless they are parameters of ``space``."""
        if self._change(params):
            return None
        parent, every = self.base.space(self.used(params))
        view = LevelSets(parent, self._stacked(params, every, parent.bounds))
        return self._known.setdefault((LevelSets, *params), view), params, every

    def require_independent(self, params: list[str]) -> None:
        """Refuse a joint test of functions that repeat each other."""
        rows = self.gradient[[list(self.named).index(x) for x in params]] * self._widths
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        if len(params) > max(np.linalg.matrix_rank(rows, DEPENDENT_DERIVATIVES), 1):
            raise ValueError(
                f"{listed(params)} are functions of each other, so they have no joint test. Name "
                "one with params=, or in the null."
            )

    @property
    def _widths(self) -> Array:
        """For each of the fit's parameters, a distance over which it matters."""
        base = self.base
        errors = np.sqrt(base.cov.diagonal)
        widths = np.minimum(
            np.maximum(np.abs(base.estimates), errors), np.ptp(base.bounds, axis=1)
        )
        return np.where((widths > 0) & np.isfinite(widths), widths, 1)

    def _stacked(self, params: list[str], every: list[str], bounds: Array) -> Stacked:
        widths = self._widths[[self.base.names.index(name) for name in every]]
        functions = [self.named[name] for name in params]
        return Stacked(functions, every, np.column_stack([bounds, widths]))

    def _space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        parent, every = self.base.space(self.used(params))
        if (change := self._change(params)) is None:
            return parent, every
        if (key := (LinearProcess, *params)) not in self._known:
            changed: Any = without_caches(parent)
            vars(changed).update(change.of(parent))
            if scores := getattr(parent.calibration, "scores", None):
                scores = replace(scores, **change.of(scores))
                changed.calibration = replace(changed.calibration, scores=scores)
            self._known[key] = changed
        return self._known[key], change.names

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> SignFlips:
        assert self.base.sign_flips
        flips, change = (
            self.base.sign_flips(self.used(params), draws, seed),
            self._change(params),
        )
        fields: Any = change and change.of(flips)
        return replace(flips, **fields) if change else flips

    def _change(self, params: list[str]) -> _Change | None:
        """Return the change of parameters, if the model and the functions are linear."""
        key = _Change, *params
        if key not in self._known:
            self._known[key] = self._linear_change(params)
        return self._known[key]

    def _linear_change(self, params: list[str]) -> _Change | None:
        parent, every = self.base.space(self.used(params))
        if not parent.linear or len(params) > len(every):
            return None
        stacked = self._stacked(params, every, parent.bounds)
        places = [self.base.names.index(name) for name in every]
        at, widths = self.base.estimates[places], self._widths[places]
        signs = np.random.default_rng(0).normal(size=(8, len(every)))
        steps = (
            np.vstack([np.eye(len(every)), *(x * signs for x in _TRIAL_REACHES)])
            * widths
        )
        with np.errstate(all="ignore"):
            here = stacked.values(at[None])[0]
            moves = stacked.values(at + steps) - here
            slopes = moves[: len(every)].T / widths
            size = np.abs(here) + np.abs(steps) @ np.abs(slopes.T)
            if not (np.abs(moves - steps @ slopes.T) <= _AFFINE_ERROR * size).all():
                return None
        if not slopes.any(axis=1).all():
            return None
        # The parameters that move the functions most make way for them.
        order = linalg.qr(slopes * widths, mode="r", pivoting=True)[1]
        kept = sorted(order[len(params) :])
        matrix = np.vstack([slopes, np.eye(len(every))[kept]])
        offset = np.r_[here - slopes @ at, np.zeros(len(kept))]
        # A function may take the name of a parameter that stays.
        others = [
            f"{every[j]} (of the fit)" if every[j] in params else every[j] for j in kept
        ]
        return _Change(matrix, offset, [*params, *others])


@dataclass(frozen=True)
class ImageQuestion(Question):
    """A test of a function of one parameter, by that parameter's own test."""

    inner: Question
    image: Image
    name: str
    parameter: str
    near: tuple[float, float]
    request: Request

    @classmethod
    def of(
        cls, functions: Functions, request: Request, questions: Any
    ) -> "ImageQuestion":
        """Return the question, given those of the fit."""
        (name,), base = request.params, functions.base
        parameter = functions.used([name])[0]
        estimate, cov = base.conventional([parameter])
        reach = _CLOSELY * np.nan_to_num(np.sqrt(cov.item()), posinf=0)
        image = Image(functions.named[name], questions.scale([parameter]))
        options = dict(request.options)
        if options.get("alternative") in _OPPOSITE:
            options["alternative"] = _side_of_parameter(
                image, options["alternative"], name
            )
        inner = questions.pose(
            request.name, [parameter], request.alpha, request.nuisance, options
        )
        near = np.clip(
            estimate.item() + np.array([-reach, reach]), *image.process.bounds[0]
        )
        return cls(inner, image, name, parameter, (near[0], near[1]), request)

    def at(self, null: dict[str, float]) -> HypothesisTest:
        """Run the test where the function takes the null's value and the p-value is largest."""
        (roots,) = self.image.roots(np.array([null[self.name]]), self.near)
        if not len(roots):
            return unreachable(self.request.name.upper(), null, self.request.alpha)
        pvalues = self.inner.pvalues(roots, [self.parameter]) if len(roots) > 1 else [0]
        best = {
            self.parameter: roots[np.argmax(np.nan_to_num(pvalues, nan=-1)), 0].item()
        }
        found = self.inner.at(best)
        words = null_in_words(
            null, self.request.options.get("alternative", "two-sided")
        )
        point = best | found.details.get("nuisance", {})
        return replace(found, null=words, details={**found.details, "nuisance": point})

    def pvalues(self, theta: Array, params: list[str]) -> Array:
        """Return the p-values at nulls, (N, 1)."""
        roots = self.image.roots(theta[:, 0], self.near)
        every = np.vstack([np.empty((0, 1)), *roots])
        pvalues = (
            self.inner.pvalues(every, [self.parameter]) if len(every) else np.empty(0)
        )
        each = np.split(pvalues, np.cumsum([len(x) for x in roots])[:-1])
        return np.array([np.fmax.reduce(x) if len(x) else 0.0 for x in each])[
            : len(theta)
        ]

    def interval(self) -> ConfidenceSet:
        """Return the image of the parameter's set."""
        found = self.inner.interval()
        intervals, bounds = self.image.of(found.intervals), [-np.inf, np.inf]
        cut = [
            x for x in np.ravel(found.intervals) if x in found.bounds and np.isfinite(x)
        ]
        with np.errstate(all="ignore"):
            at_bounds = self.image.function(np.reshape(cut, (-1, 1)))
        for side in (0, -1) if intervals else ():
            if intervals[side][side] in at_bounds:
                bounds[side] = intervals[side][side]
        alternative = self.request.options.get("alternative", found.alternative)
        return replace(
            found,
            intervals=intervals,
            param=self.name,
            bounds=(bounds[0], bounds[1]),
            alternative=alternative,
        )

    def is_slow(self, brief: bool) -> bool:
        """Judge by the parameter's set."""
        return self.inner.is_slow(brief)

    @property
    def is_counted(self) -> bool:
        """As for the parameter's set."""
        return self.inner.is_counted

    @property
    def is_essential(self) -> bool:
        """As for the parameter's set."""
        return self.inner.is_essential


def _side_of_parameter(image: Image, alternative: str, name: str) -> str:
    with np.errstate(all="ignore"):
        values = image.function(image.process.values(np.linspace(-1.57, 1.57, 1001)))
        rises = np.diff(values[np.isfinite(values)])
    if (rises >= 0).all():
        return alternative
    if (rises <= 0).all():
        return _OPPOSITE[alternative]
    raise ValueError(
        f"alternative={alternative!r} needs a function that only rises or only falls, and "
        f"{name!r} does both. Leave it out."
    )


def posed(functions: Functions, request: Request, of_fit: Any) -> Question | None:
    """Return the question if it is not one on a process, given the fit's own ``Questions``."""
    functions.require_independent(request.params)
    if request.name == "wald":
        return None
    if len(functions.used(request.params)) == 1:
        return ImageQuestion.of(functions, request, of_fit)
    if request.name in FROM_ESTIMATES or functions.base.jackknife_leads:
        raise UnavailableError(
            "This test is of the endogenous regressor's coefficient alone, so the function must "
            "take no other."
        )
    return None
