r"""Solving :math:`f(\theta) = c` beside a bound at which f is infinitely steep.

A root or a logarithm of a variance is such a function, and Newton's method overshoots the bound.
Bisection in the logarithm of the distance from it does not. If the solution is nearer to the bound
than floats can be, the nearest point stands for it. Points are (N, p).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakiv._typing import Array

# A function is steep if its slope over the second of these shares of the range is so many times
# that over the first.
_SHARES, _STEEPER = np.array([1e-3, 1e-9]), 3
_NEAREST, _AT_THE_WALL = 1e-80, 1e-7  # shares of the range
_HALVINGS = 56
_GAP_LEFT = 1e-6  # of the gap at the start, which a pole on the way would not give


@dataclass(frozen=True)
class Wall:
    """A bound of the parameter in this place, and the signed distance to the other one."""

    place: int
    bound: float
    inwards: float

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

        least = max(_NEAREST, abs(np.spacing(self.bound) / self.inwards))
        near = np.full(len(points), least)
        far = np.maximum((points[:, self.place] - self.bound) / self.inwards, 0.5)
        start = gaps(far)
        is_between = np.sign(gaps(0 * near)) * np.sign(start) <= 0
        if not is_between.any():
            return np.full(points.shape, np.nan)
        for _ in range(_HALVINGS):
            middle = np.sqrt(near * far)
            is_short = np.sign(gaps(middle)) == np.sign(start)
            near = np.where(is_short, near, middle)
            far = np.where(is_short, middle, far)
        is_solved = (far < _AT_THE_WALL) | (
            np.abs(gaps(far)) <= _GAP_LEFT * np.abs(start)
        )
        return np.where((is_between & is_solved)[:, None], self.at(points, far), np.nan)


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
