r"""A function of one parameter: the image of a set, and the values behind a null.

.. math:: C_f = \{f(\theta) : \theta \in C\}

covers :math:`f(\theta_0)` whenever C covers :math:`\theta_0`. An interval is cut where f jumps or
has no value. The image of each part then runs from its least value to its greatest. All of this is
done in the process's coordinates, in which an infinite end is a point like any other.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from weakiv._distributions.roots import bisect, crossings
from weakiv._moments.process import MomentProcess
from weakiv._typing import Array

Intervals = tuple[tuple[float, float], ...]

_POINTS, _HALVINGS, _MOST_POINTS = 513, 60, 20_000
_SMOOTH = 0.02  # the most that the arctangent of f moves between neighbours, in radians
_ZOOMS, _ZOOM_POINTS, _MOST_TURNS = 16, 17, 32  # at each turning point, and of those
_RESOLVED = 1e-12  # a step in the coordinate that rounding does not blur
# A function is steep, and does not jump, if over that step it goes on by this share of its rise.
_GOING_ON = 1e-3
_TOUCHING = 1e-11  # the share of a target by which a turning point may miss it
# Shares of an interval. A function whose last steps towards a point do not shrink diverges there.
_APPROACH, _DIVERGING = np.array([1e-3, 1e-6, 1e-9]), 0.9


@dataclass(frozen=True)
class Image:
    """A function, (N, 1) to (N,), of the parameter of a process."""

    function: Callable[[Array], Array]
    process: MomentProcess

    def of(self, intervals: Sequence[tuple[float, float]]) -> Intervals:
        """Return the values that the function takes on a set."""
        pieces = []
        for ends in intervals:
            low, high = self._coordinates(ends)
            with np.errstate(all="ignore"):
                exact = dict(
                    zip(
                        (low, high), self.function(np.array(ends)[:, None]), strict=True
                    )
                )
            for grid, values in self._parts(low, high):
                own = {x: y for x, y in exact.items() if not np.isnan(y)}
                least, most = (
                    sign * self._greatest(grid, sign * values, sign, high - low, own)
                    for sign in (-1, 1)
                )
                pieces.append((least, most))
        return _union(pieces)

    def roots(self, targets: Array, near: tuple[float, float]) -> list[Array]:
        """Return the parameter's values at which the function takes each target.

        It is looked at most closely in the range ``near``.
        """
        edges = np.unique(
            np.r_[-np.pi / 2, self._coordinates(near), np.pi / 2].clip(
                -np.pi / 2, np.pi / 2
            )
        )
        parts = [x for ends in pairwise(edges) for x in self._parts(*ends)]
        found = []
        for target in targets:
            roots = [np.empty(0)]
            for grid, values in parts:
                gaps = np.arctan(values - target)
                passes = crossings(partial(self._gaps, target), grid, gaps, 0.0)
                turns = np.r_[_peaks(values), _peaks(-values)]
                touches = np.abs(values[turns] - target) <= _TOUCHING * abs(target)
                roots += [passes, grid[gaps == 0], grid[turns[touches]]]
            found.append(self.process.values(np.unique(np.concatenate(roots))))
        return found

    def _gaps(self, target: float, x: Array) -> Array:
        return np.arctan(self._at(x) - target)

    def _coordinates(self, ends: tuple[float, float]) -> Array:
        return self.process.coordinates(np.array(ends, dtype=float)[:, None])[:, 0]

    def _at(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.function(self.process.values(x))

    def _parts(self, low: float, high: float) -> Iterator[tuple[Array, Array]]:
        """Yield a grid with its values for each stretch on which the function is continuous."""
        grid = np.linspace(low, high, _POINTS)
        values = self._at(grid)
        finite = values[np.isfinite(values)]
        first, middle, last = (
            np.quantile(finite, [0.1, 0.5, 0.9]) if finite.size else (0, 0, 0)
        )

        def jumps(values: Array) -> Array:
            angles = np.arctan2(values - middle, last - first or 1)
            is_defined = ~np.isnan(angles)
            return (np.abs(np.diff(angles)) > _SMOOTH) | (
                is_defined[1:] != is_defined[:-1]
            )

        for _ in range(_HALVINGS):
            middles = (grid[1:] + grid[:-1]) / 2
            split = jumps(values) & (middles > grid[:-1]) & (middles < grid[1:])
            if not split.any() or len(grid) > _MOST_POINTS:
                break
            grid, values = bisect(self._at, grid, values, split)
        before = np.flatnonzero(jumps(values))
        cuts = 1 + before[~self._are_steep(grid, values, before)]
        for x, y in zip(np.split(grid, cuts), np.split(values, cuts), strict=True):
            if np.isfinite(y).any():
                yield self._with_turns(x, y)

    def _are_steep(self, grid: Array, values: Array, before: Array) -> Array:
        """Mark the steps after these places that only rounding keeps from being divided."""
        if not before.size:
            return np.zeros(0, dtype=bool)
        outer = np.r_[grid[before] - _RESOLVED, grid[before + 1] + _RESOLVED]
        left, right = self._at(outer.clip(grid[0], grid[-1])).reshape(2, -1)
        with np.errstate(all="ignore"):
            rises = values[before + 1] - values[before]
            shares = (
                np.array([values[before] - left, right - values[before + 1]]) / rises
            )
        return np.asarray((shares.max(axis=0) > _GOING_ON) & (shares.min(axis=0) >= 0))

    def _with_turns(self, grid: Array, values: Array) -> tuple[Array, Array]:
        """Add the function's local minima and maxima."""
        turns = [
            self._turn(grid[place - 1], grid[place + 1], sign)
            for sign in (-1, 1)
            for place in _peaks(sign * values)
        ]
        x, y = np.reshape(turns, (-1, 2)).T
        grid, places = np.unique(np.r_[x, grid], return_index=True)
        return grid, np.r_[y, values][places]

    def _turn(self, low: float, high: float, sign: int) -> tuple[float, float]:
        """Return where ``sign`` times the function is greatest, and the function's value."""
        for _ in range(_ZOOMS):
            x = np.linspace(low, high, _ZOOM_POINTS)
            y = self._at(x)
            best = int(np.argmax(np.nan_to_num(sign * y, nan=-np.inf)))
            low, high = x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)]
        # The value is known only so well, and a square's least must be 0, not 1e-33.
        value = y[best].item()
        blur = abs(self._at(x[[best]] + _RESOLVED).item() - value)
        if 0 < blur < np.inf:
            rounded = round(value, -int(np.ceil(np.log10(blur))))
            value = sign * max(sign * value, sign * rounded)
        return x[best], value

    def _greatest(
        self,
        grid: Array,
        values: Array,
        sign: int,
        width: float,
        exact: dict[float, float],
    ) -> float:
        """Return the greatest of these values of ``sign`` times the function, or its limit."""
        best = int(np.argmax(values))
        if grid[best] in exact:
            return float(sign * exact[grid[best]])
        inwards = 1 if grid[best] - grid[0] < grid[-1] - grid[best] else -1
        reach = min(width, 1e3 * (grid[-1] - grid[0]))
        first, second = np.diff(
            sign * self._at(grid[best] + inwards * reach * _APPROACH)
        )
        is_material = second > 1e-6 * np.abs(values[np.isfinite(values)]).min()
        return (
            np.inf
            if is_material and second > _DIVERGING * first > 0
            else float(values[best])
        )


def _peaks(values: Array) -> Array:
    """Return the places of the highest local maxima, other than the ends."""
    inner = values[1:-1]
    places = 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]))
    return places[np.argsort(-values[places])[:_MOST_TURNS]]


def _union(pieces: list[tuple[float, float]]) -> Intervals:
    joined: list[tuple[float, float]] = []
    for low, high in sorted(pieces):
        if joined and low <= joined[-1][1]:
            low, high = joined[-1][0], max(high, joined.pop()[1])
        joined.append((low + 0.0, high + 0.0))
    return tuple(joined)
