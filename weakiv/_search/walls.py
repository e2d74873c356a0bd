r"""Solving :math:`f(\theta) = c` beside a bound at which f is infinitely steep.

A root or a logarithm of a variance is such a function, and Newton's method overshoots the bound.
Bisection in the logarithm of the distance from it does not. If the solution is nearer to the bound
than floats can be, the nearest point stands for it. The edge of a function's domain, as where a
logarithm's argument turns negative, is a bound too, and so is infinity. Points are (N, p).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakiv._typing import Array

# A function is steep if its slope over the second of these shares of the range is so many times
# that over the first.
_SHARES, _STEEPER = np.array([1e-3, 1e-9]), 3
_NEAREST, _AT_THE_WALL = 1e-80, 1e-7  # shares of the range
# Shares of the range from a bound, and of the way out along a ray, at which growth is judged.
_CLOSING_IN, _GOING_OUT = np.logspace(-4, -12, 5), np.logspace(-20, -40, 5)
_STEADY = 0.01  # the share by which two steps that are equal may differ
_HALVINGS = 56
_GAP_LEFT = 1e-6  # of the gap at the start, which a pole on the way would not give


def _bisected(
    gaps: Callable[[Array], Array], near: Array, far: Array, start: Array
) -> Array:
    """Return the shares at which the gaps, ``start`` at ``far``, change sign, or else ``near``."""
    signs = np.sign(start)
    for _ in range(_HALVINGS):
        middle = np.sqrt(near * far)
        is_short = np.sign(gaps(middle)) == signs
        near = np.where(is_short, near, middle)
        far = np.where(is_short, middle, far)
    return far


def _diverges(gaps: Callable[[Array], Array], shares: Array, start: Array) -> Array:
    """Mark the gaps that close by equal steps over geometric shares, as a logarithm's do."""
    steps = np.diff([gaps(np.full(len(start), x)) for x in shares], axis=0)
    is_steady = np.abs(steps - steps[-1]) < _STEADY * np.abs(steps[-1])
    return np.asarray(is_steady.all(axis=0) & (steps[-1] * start < 0))


@dataclass(frozen=True)
class Wall:
    """A bound of the parameter in this place, and the signed distance to the other one."""

    place: int
    bound: float | Array  # one for all points, or one for each
    inwards: float | Array

    def at(self, points: Array, shares: Array) -> Array:
        """Return the points with the parameter at these shares of its range from the bound."""
        moved = points.copy()
        moved[:, self.place] = self.bound + shares * self.inwards
        return moved

    def solved(
        self, function: Callable[[Array], Array], points: Array, targets: Array
    ) -> Array:
        """Move the points in this parameter alone to their targets. Those that cannot are NaN."""

        def gaps(shares: Array) -> Array:
            return function(self.at(points, shares)) - targets

        least = np.maximum(_NEAREST, np.abs(np.spacing(self.bound) / self.inwards))
        near = np.full(len(points), least)
        far = np.maximum((points[:, self.place] - self.bound) / self.inwards, 0.5)
        start = gaps(far)
        is_between = np.sign(gaps(0 * near)) * np.sign(start) <= 0
        # A function may have no value on the bound, as math.log has none at zero.
        is_between |= _diverges(gaps, _CLOSING_IN, start)
        if not is_between.any():
            return np.full(points.shape, np.nan)
        far = _bisected(gaps, near, far, start)
        left = gaps(far)
        # On the bound itself a pole can have the wrong sign, so the gap must have been closing.
        is_closing = (left - start) * start <= 0
        is_solved = (far < _AT_THE_WALL) & is_closing
        is_solved |= np.abs(left) <= _GAP_LEFT * np.abs(start)
        return np.where((is_between & is_solved)[:, None], self.at(points, far), np.nan)


@dataclass(frozen=True)
class Edge:
    """Where a function ceases to have values, as the parameter in this place runs over a grid."""

    place: int
    grid: Array

    def are_defined(
        self, function: Callable[[Array], Array], points: Array, values: Array
    ) -> Array:
        """Mark the parameter's values, (N, C), at which the function is not NaN at each point."""
        moved = np.repeat(points[:, None], values.shape[1], axis=1)
        moved[..., self.place] = values
        found = function(moved.reshape(-1, points.shape[1]))
        return ~np.isnan(found).reshape(moved.shape[:2])

    def solved(
        self, function: Callable[[Array], Array], points: Array, targets: Array
    ) -> Array:
        """Do as a wall does, with the edge that is nearest to each point as its bound."""
        own, rows = points[:, self.place, None], np.arange(len(points))
        is_defined = self.are_defined(function, points, self.grid[None])
        is_cut = is_defined[:, 1:] != is_defined[:, :-1]
        distances = np.maximum(self.grid[:-1] - own, own - self.grid[1:])
        cell = np.where(is_cut, distances, np.inf).argmin(axis=1)
        is_first_inside = is_defined[rows, cell]
        start = inside = self.grid[cell + ~is_first_inside]
        outside = self.grid[cell + is_first_inside]
        for _ in range(_HALVINGS):
            # Halving alone would never reach zero, which is the commonest edge.
            middle = np.where(inside * outside < 0, 0, (inside + outside) / 2)
            is_inside = self.are_defined(function, points, middle[:, None])[:, 0]
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        wall = Wall(self.place, inside, 2 * (start - inside))
        found = wall.solved(function, points, targets)
        return np.where(is_cut.any(axis=1)[:, None], found, np.nan)


@dataclass(frozen=True)
class Infinity:
    """The far end of each ray from ``center``, where a logarithm outgrows what floats can reach."""

    center: Array

    def solved(
        self, function: Callable[[Array], Array], points: Array, targets: Array
    ) -> Array:
        """Move the points along their rays, if the function still heads for its target far out."""

        def at(shares: Array) -> Array:
            return self.center + (points - self.center) / shares[:, None]

        def gaps(shares: Array) -> Array:
            return function(at(shares)) - targets

        own, furthest = np.ones(len(points)), np.full(len(points), _GOING_OUT[-1])
        start = gaps(own)
        is_heading = _diverges(gaps, _GOING_OUT, start)
        if not is_heading.any():
            return np.full(points.shape, np.nan)
        shares = _bisected(gaps, furthest, own, start)
        is_beyond = gaps(furthest) * start > 0
        is_solved = is_beyond | (np.abs(gaps(shares)) <= _GAP_LEFT * np.abs(start))
        return np.where((is_heading & is_solved)[:, None], at(shares), np.nan)


def domain_edges(
    function: Callable[[Array], Array], point: Array, grids: Array
) -> list[Edge]:
    """Return the edges that one point meets, given a grid for each parameter as a column."""
    grids = np.sort(np.vstack([grids, point]), axis=0)
    edges = [Edge(place, grid) for place, grid in enumerate(grids.T)]
    with np.errstate(all="ignore"):
        marks = [x.are_defined(function, point[None], x.grid[None]) for x in edges]
    return [
        x for x, own in zip(edges, marks, strict=True) if own.any() and not own.all()
    ]


def steep_walls(
    function: Callable[[Array], Array], point: Array, bounds: Array
) -> list[Wall]:
    """Return the bounds at which a function is infinitely steep, as seen from one point."""
    found = []
    for place, (low, high) in enumerate(bounds):
        if not np.isfinite(high - low):
            continue
        for wall in Wall(place, low, high - low), Wall(place, high, low - high):
            points = np.tile(point, (len(_SHARES), 1))
            with np.errstate(all="ignore"):
                inner, outer = (function(wall.at(points, x * _SHARES)) for x in (1, 2))
                wide, narrow = np.abs(outer - inner) / _SHARES
            if narrow > _STEEPER * wide:
                found.append(wall)
    return found
