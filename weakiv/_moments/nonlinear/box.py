r"""Processes that are known only point by point, on a box of parameter values.

The coordinate of a parameter with bounds (a, b) is
:math:`\pi ((\theta - a) / (b - a) - 1/2)`, and the tangents are the coordinates' axes. For a
parameter without bounds, (a, b) is its usual range, and the coordinate is the arctangent of that.
"""

from abc import abstractmethod

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.process import MomentProcess, Moments, Nulls, Order
from weakiv._typing import Array

# A step that ends this near to a bound has reached it, but for rounding.
_SNAP_TO_BOUND = 1e-14
# The arctangent's argument that stands for infinity. A step may go as far as its square.
_ENDLESS = 1e7


class BoxProcess(MomentProcess):
    """A process that is known only point by point."""

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""
        moved, at = list(order[: step.shape[1]]), self.coordinates(theta)
        at[:, moved] += step
        at = np.where(
            np.abs(at) > np.pi / 2 - _SNAP_TO_BOUND, np.copysign(np.pi / 2, at), at
        )
        theta = theta.copy()
        theta[:, moved] = self.values(at)[:, moved]
        return theta

    def step_limits(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return how far a step may go down and up each of these tangents."""
        at = self.coordinates(theta)[:, list(order)]
        return np.maximum(np.pi / 2 + at, 0), np.maximum(np.pi / 2 - at, 0)

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        return self.coordinates(theta) - self.coordinates(center)


class BoundedProcess(BoxProcess):
    """Moments on a box, which may be open in the parameters that are ``unbounded``."""

    def __init__(
        self, box: Array, start: Array | None, unbounded: Array | None = None
    ) -> None:
        self.box, self.p = box, len(box)
        self.unbounded = np.zeros(self.p, bool) if unbounded is None else unbounded
        self.bounds = np.where(self.unbounded[:, None], [-np.inf, np.inf], box)
        self._middle, self._width = box.mean(axis=1), np.ptp(box, axis=1)
        self._is_open = bool(self.unbounded.any())
        self.hints = np.vstack([self._middle, *([] if start is None else [start])])

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""
        at = coordinates.reshape(-1, self.p)
        if self._is_open:
            stretched = np.tan(at.clip(-np.pi / 2, np.pi / 2)).clip(-_ENDLESS, _ENDLESS)
            at = np.where(self.unbounded, stretched, at)
        share, (low, high) = at / np.pi + 0.5, self.box.T
        return np.clip(low * (1 - share) + high * share, *self.bounds.T)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        at = self._even(theta)
        return np.where(self.unbounded, np.arctan(at), at) if self._is_open else at

    def _even(self, theta: Array) -> Array:
        return np.pi * ((theta - self.box[:, 0]) / self._width - 0.5)

    def speeds(self, theta: Array) -> Array:
        """Return the derivative of each parameter in its coordinate, (N, p)."""
        return self._width / np.pi * (1 + (self.unbounded * self._even(theta)) ** 2)

    def tangents(self, theta: Array) -> Array:
        """Return the parameters' derivatives along each tangent, as rows (N, p, p)."""
        return self.speeds(theta)[:, None] * np.eye(self.p)

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``, in a straight line."""
        moved, places = super().move(theta, step, order), list(order[: step.shape[1]])
        if self._is_open:
            ahead, reach = theta.copy(), _ENDLESS**2 * self._width / np.pi
            ahead[:, places] += step * self.speeds(theta)[:, places]
            ahead = ahead.clip(self._middle - reach, self._middle + reach)
            moved = np.where(self.unbounded, ahead, moved)
        return moved

    def step_limits(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return how far a step may go down and up each of these tangents."""
        down, up = super().step_limits(theta, order)
        if self._is_open:
            is_open = self.unbounded[list(order)]
            down, up = (np.where(is_open, _ENDLESS, x) for x in (down, up))
        return down, up

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        return (theta - center) / self.speeds(center)

    @abstractmethod
    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise.

        The shapes are (N, 1 + d, k) and (N, 1 + d, k, m), for d derivatives in the
        coordinates. ``order`` is () for none, and None for all.
        """

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at parameter values of shape (N, p)."""
        with np.errstate(all="ignore"):
            return Moments.standardize(*self.raw(theta, order))

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values of shape (N, p)."""
        return _LazyNulls(self, theta)


class _LazyNulls(Nulls):
    """Null values at which S is had without the cost of derivatives."""

    @cached_property
    def g(self) -> Array:
        return self.level.value[:, 0]

    @cached_property
    def level(self) -> Moments:
        return vars(self).get("moments") or self.process.moments(self.theta, ())
