"""The parameter space of a model with indices: the user's parameters, then their coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._estimators.nonlinear import probes
from weakiv._exceptions import CollinearityWarning, warn
from weakiv._formula.expressions import Equation
from weakiv._models.indices.reading import Columns, written_out
from weakiv._models.indices.scales import Residuals
from weakiv._numerics.derivatives import ranges_of
from weakiv._options.bounds import Space
from weakiv._typing import Array

_POINTS = 2  # at which a coefficient must be redundant, to be dropped
_SLIGHT = 0.1  # the size of an index at those points, apart from its intercept


@dataclass(frozen=True)
class Coefficients:
    """Equations whose stand-ins have their columns, and the parameters that the user named."""

    parts: list[tuple[Equation, Array, dict[str, Columns]]]
    named: Space
    start: Mapping[str, Any]  # of any coefficients
    weights: Array | None
    free: list[str]  # the parameters of a linear formula that have no bounds

    def settled(self) -> tuple[list[tuple[Equation, Array]], Space, list[str]]:
        """Return the equations written out, their space, and the coefficients that are dropped."""
        names = list(dict.fromkeys([*self.named.names, *self._sizes]))
        for name in self.start.keys() - set(names):
            raise ValueError(
                f"start names {name!r}, which is no parameter.{_checks.nearest(name, names)} "
                f"The parameters are {_checks.listed(names)}."
            )
        distinct = self._distinct(names)
        kept = [x for x in names if x in {*distinct, *self.named.names, *self.free}]
        dropped = [x for x in names if x not in kept]
        if dropped:
            # In a linear formula, what is dropped changes nothing for the rest.
            if not kept or (
                not self._is_linear and len(self._distinct(kept)) < len(distinct)
            ):
                raise ValueError(
                    f"The coefficient of {dropped[-1]!r} in xb() cannot be told from the other "
                    "parameters, as when an index is multiplied by one. Remove that parameter, or "
                    "fix the index's scale, as in x1 + xb(x2 + x3)."
                )
            if told := [x for x in dropped if x not in self._references]:
                told_of = _checks.listed(told, 40)
                warn(f"Dropped from xb() as collinear: {told_of}.", CollinearityWarning)
        residuals = self._residuals(kept)
        return residuals.parts, self._space(kept, residuals), dropped

    @property
    def _is_linear(self) -> bool:
        return all(equation.is_linear for equation, *_ in self.parts)

    @property
    def _columns(self) -> list[Columns]:
        return [x for *_, columns in self.parts for x in columns.values()]

    @property
    def _references(self) -> set[str]:
        return set().union(*(x.references for x in self._columns))

    @cached_property
    def _sizes(self) -> dict[str, float]:
        """The root mean square of each coefficient's column."""
        columns: dict[str, Any] = {name: [] for name in self.free}
        named = [*self.named.names, *self.free]
        for part in self.parts if self.free else ():
            equation, pieces = written_out(*part, named)
            along = list(range(len(self.named.names), len(named)))
            slopes = equation.differentiated(np.zeros((1, len(named))), pieces, along)[
                1
            ]
            for name, slope in zip(self.free, slopes, strict=True):
                columns[name].append(np.broadcast_to(slope, (1, pieces.shape[1]))[0])
        columns = {name: np.linalg.norm(x, axis=0) for name, x in columns.items()}
        for own in self._columns:
            columns |= zip(own.names, own.values, strict=True)
        return {
            name: float(np.sqrt(np.average(x**2, weights=self.weights))) or 1.0
            for name, x in columns.items()
        }

    def _unbounded(self, names: list[str]) -> Array:
        return np.arange(len(names)) >= len(self.named.names)

    def _residuals(self, names: list[str]) -> Residuals:
        sizes, bounds = self._sizes, self.named.bounds
        free = [[-np.inf, np.inf, 1 / sizes[x]] for x in names[len(bounds) :]]
        return Residuals(
            [written_out(*part, names) for part in self.parts],
            np.ones(1) if self.weights is None else np.sqrt(self.weights),
            np.vstack([ranges_of(bounds, bounds), *free]),
        )

    def _points(self, names: list[str], residuals: Residuals) -> list[Array]:
        """Return a few points in general position at which the residuals are finite."""
        free, found = names[len(self.named.names) :], []
        widths = residuals.ranges[len(self.named.names) :, 2]
        is_intercept = np.array([x.endswith("Intercept") for x in free], bool)
        rng = np.random.default_rng(0)
        named = probes(self.named) if self.named.names else np.zeros((_POINTS, 0))
        for intercept in 0, 1, -1:  # a log or a power needs an index of one sign
            for point in named:
                own = (
                    _SLIGHT
                    * widths
                    * rng.uniform(0.5, 1, len(free))
                    / max(len(free), 1)
                )
                own += intercept * is_intercept
                own = np.array(
                    [self.start.get(*x) for x in zip(free, own, strict=True)]
                )
                if residuals.is_defined(theta := np.r_[point, own]):
                    found.append(theta)
                if len(found) == (1 if self._is_linear else _POINTS):
                    return found
        if not found:
            raise ValueError(
                "The residuals are NaN or inf at all the values tried for the coefficients of "
                "xb(). Pass a start at which they are finite, as a dict by name."
            )
        return found

    def _distinct(self, names: list[str]) -> set[str]:
        """Return the parameters that can be told from those before them."""
        # A start of zeros is in no general position.
        free = replace(self, start={}) if self.start else self
        residuals, unbounded = self._residuals(names), self._unbounded(names)
        references = self._references - {*self.named.names, *self.free}
        order = sorted(range(len(names)), key=lambda j: names[j] in references)
        try:
            points = free._points(names, residuals)
        except ValueError:
            points = self._points(names, residuals)
        each = [residuals.distinct(theta, order, unbounded) for theta in points]
        return {names[j] for j in max(each, key=len)}

    def _space(self, names: list[str], residuals: Residuals) -> Space:
        named, unbounded = self.named, self._unbounded(names)
        usual = np.empty((0, 2))
        if unbounded.any():
            usual = residuals.usual_ranges(self._points(names, residuals)[0], unbounded)
        box, start = np.vstack([named.bounds, usual]), None
        if named.start is not None:
            origins = zip(names[len(named.names) :], usual.mean(axis=1), strict=True)
            start = np.r_[named.start, [self.start.get(*x) for x in origins]]
        return Space(names, box, start, named.step, unbounded)
