"""Functions of a fit's parameters, as text or as callables. Points are (N, u), for u names."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._exceptions import depth_of_caller
from weakiv._formula import parsing, syntax
from weakiv._formula.expressions import MATH, Equation
from weakiv._numerics.derivatives import differentiate
from weakiv._options.labelled import Labelled
from weakiv._typing import Array

_NO_DATA = np.empty((0, 1))
_QUOTED = re.compile(r"""Q\(\s*(?:'([^']*)'|"([^"]*)")\s*\)""")
# Standard errors by which parameters move, to see which of them a callable uses.
_SHAKES = (1, 30, 1e4)


@dataclass(frozen=True)
class Function(ABC):
    """One number from the parameters ``names``."""

    text: str
    names: list[str]

    @abstractmethod
    def __call__(self, theta: Array) -> Array:
        """Return the values, NaN where there is none."""

    def gradient(self, theta: Array, ranges: Array) -> Array:
        """Return the derivatives, given each parameter's bounds and usual width."""
        slopes = differentiate(
            lambda x: self(x)[:, None, None], theta, ranges, slice(None)
        )
        return slopes[:, :, 0, 0]


@dataclass(frozen=True)
class Expression(Function):
    """A function that was given as text."""

    equation: Equation

    def __call__(self, theta: Array) -> Array:
        return np.array(self.equation(theta, _NO_DATA)[:, 0], dtype=float)

    def gradient(self, theta: Array, ranges: Array) -> Array:
        """Return the derivatives, which are exact if the chain rule applies."""
        try:
            if self.equation.is_elementwise:
                every = list(range(len(self.names)))
                values, slopes = self.equation.differentiated(theta, _NO_DATA, every)
                return np.hstack(np.broadcast_arrays(values, *slopes)[1:])
        except TypeError:
            pass
        return super().gradient(theta, ranges)


@dataclass(frozen=True)
class Callback(Function):
    """A user's function of all the parameters. Those that it does not use stay at ``estimates``."""

    function: Callable[[Any], Any]
    places: dict[str, int]
    estimates: Array

    def __call__(self, theta: Array) -> Array:
        points = np.tile(self.estimates, (len(theta), 1))
        points[:, [self.places[name] for name in self.names]] = theta
        values = np.full(len(theta), np.nan)
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(~np.isnan(theta).any(axis=1)):
                try:
                    values[i] = np.squeeze(
                        self.function(Labelled.of(points[i], self.places))
                    )
                except (ArithmeticError, ValueError):  # as math.log raises
                    continue
        return values


@dataclass(frozen=True)
class Composition(Function):
    """A function of other functions."""

    outer: Function
    inner: list[Function]

    @classmethod
    def of(cls, outer: Function, known: Mapping[str, Function]) -> "Composition":
        """Return the function in the parameters of those that it names."""
        inner = [known[name] for name in outer.names]
        names = list(dict.fromkeys(name for x in inner for name in x.names))
        return cls(outer.text, names, outer, inner)

    def __call__(self, theta: Array) -> Array:
        return self.outer(Stacked(self.inner, self.names).values(theta))


@dataclass(frozen=True)
class Stacked:
    """Several functions of points in the parameters ``every``, which have these ``ranges``."""

    functions: list[Function]
    every: list[str]
    ranges: Array | None = None

    def values(self, theta: Array) -> Array:
        """Return the functions' values, (N, m)."""
        return np.column_stack([f(theta[:, self._places(f)]) for f in self.functions])

    def gradients(self, theta: Array) -> Array:
        """Return their derivatives, (N, m, p)."""
        assert self.ranges is not None
        found = np.zeros((len(theta), len(self.functions), len(self.every)))
        for i, function in enumerate(self.functions if len(theta) else ()):
            places = self._places(function)
            found[:, i, places] = function.gradient(
                theta[:, places], self.ranges[places]
            )
        return found

    def part(self, place: int) -> "Stacked":
        """Return one of the functions."""
        return Stacked([self.functions[place]], self.every, self.ranges)

    def _places(self, function: Function) -> list[int]:
        return [self.every.index(name) for name in function.names]


def callers_names() -> patsy.EvalEnvironment:
    """Return the variables of the first caller outside the package."""
    return patsy.EvalEnvironment.capture(depth_of_caller())


def read_expression(
    text: str, names: list[str], env: patsy.EvalEnvironment | None = None
) -> Expression:
    """Read text in which a parameter has its name as it is printed, or is ``Q("name")``."""
    spelled = {
        x: x if x.isidentifier() else f"_parameter{j}" for j, x in enumerate(names)
    }

    def quoted(found: re.Match[str]) -> str:
        name = _checks.respelled(found[1] or found[2], names)
        if name not in spelled:
            raise _unknown(name, text, names)
        return spelled[name]

    source = _checks.respelled(_QUOTED.sub(quoted, text), names)
    for name in sorted(
        (x for x in names if not x.isidentifier()), key=len, reverse=True
    ):
        source = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.])", spelled[name], source)
    words = set(re.findall(r"\w+", source))
    used = [name for name in names if spelled[name] in words]
    env = (env or patsy.EvalEnvironment([{"np": np}])).with_outer_namespace(MATH)
    try:
        equation = Equation(
            text, [spelled[x] for x in used], (), "", env, whole=False, source=source
        )
    except ValueError:
        for name in _free_names(source) - {*spelled.values()}:
            if name not in env.namespace:
                raise _unknown(name, text, names) from None
        raise
    if not equation.used:
        raise ValueError(
            f"{text!r} has no parameter in it. The parameters are {_checks.listed(names)}."
        )
    return Expression(text.strip(), used, equation)


def _free_names(source: str) -> set[str]:
    try:
        return syntax.mentioned(syntax.tree_of(source))
    except ValueError:
        return set()


def _unknown(name: str, text: str, names: list[str]) -> ValueError:
    return ValueError(
        f"{name!r} in {text!r} is no parameter.{_checks.nearest(name, names)} The parameters are "
        f"{_checks.listed(names)}."
    )


def read_callback(
    label: str,
    function: Any,
    names: list[str],
    tested: list[str],
    estimates: Array,
    errors: Array,
) -> Callback:
    """Read a callable, which is taken to use those ``tested`` and any other that moves it."""
    _checks.function(label, function, "params")
    places = {name: j for j, name in enumerate(names)}
    first = function(Labelled.of(estimates.copy(), places))
    if np.size(first) != 1 or np.asarray(first).dtype.kind not in "fiu":
        raise ValueError(f"{label} must return one number, and returned {first!r}.")
    text = f"{getattr(function, '__name__', 'function')}(params)"
    whole, rng = (
        Callback(text, names, function, places, estimates),
        np.random.default_rng(0),
    )
    is_used = np.isin(names, tested)
    for size in _SHAKES:
        for start in estimates, estimates + size * errors * rng.normal(size=len(names)):
            here, steps = whole(start[None]), np.diag(size * errors)[~is_used]
            moved = whole(np.vstack([start + steps, start - steps])).reshape(2, -1)
            is_same = np.isclose(moved, here, rtol=0, atol=0, equal_nan=True)
            is_used[~is_used] = ~is_same.all(axis=0)
    used = [name for name, own in zip(names, is_used, strict=True) if own]
    return Callback(text, used, function, places, estimates)


def _outside_names(text: str) -> str:
    """Return the text without what is in calls and brackets, as in ``I(x > 0)[T.True]``."""
    while (shorter := re.sub(r"(?<=[\w)\]])(\([^()]*\)|\[[^][]*\])", "", text)) != text:
        text = shorter
    return text


def read_restrictions(text: str) -> dict[str, float]:
    """Split ``"a = b, c = 1"`` into expressions and their values under the null."""
    found = {}
    for restriction in parsing.split(text, ","):
        sides = [x.strip() for x in parsing.split(restriction.replace("==", "="), "=")]
        if (
            len(sides) > 2
            or not all(sides)
            or re.search("[<>!]", _outside_names(restriction))
        ):
            raise ValueError(
                f"Cannot read the restriction {restriction.strip()!r}. Write an equation such as "
                "'a = b', and for several put commas between them."
            )
        left, right = sides if len(sides) == 2 else (sides[0], "0")
        try:
            expression, value = left, float(right)
        except ValueError:
            expression, value = f"{left} - ({right})", 0.0
        if expression in found:
            raise ValueError(
                f"The null restricts {expression!r} twice. State each once."
            )
        found[expression] = _checks.number("null", value)
    return found
