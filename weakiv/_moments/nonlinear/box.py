r"""Processes that are known only point by point, on a box of parameter values.

The coordinate of a parameter with bounds (a, b) is
:math:`\pi ((\theta - a) / (b - a) - 1/2)`, and the tangents are the coordinates' axes.
"""

from abc import abstractmethod

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.process import MomentProcess, Moments, Nulls, Order
from weakiv._typing import Array

# A step that ends this near to a bound has reached it, but for rounding.
_SNAP_TO_BOUND = 1e-14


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
    """Moments on a parameter space that is a finite box."""

    def __init__(self, bounds: Array, start: Array | None) -> None:
        self.bounds, self.p = bounds, len(bounds)
        self.hints = np.vstack(
            [bounds.mean(axis=1), *([] if start is None else [start])]
        )

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""
        share = coordinates.reshape(-1, self.p) / np.pi + 0.5
        low, high = self.bounds.T
        return np.clip(low * (1 - share) + high * share, low, high)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        low, high = self.bounds.T
        return np.pi * ((theta - low) / (high - low) - 0.5)

    def speeds(self, theta: Array) -> Array:
        """Return the derivative of each parameter in its coordinate, (N, p)."""
        return np.broadcast_to(np.ptp(self.bounds, axis=1) / np.pi, theta.shape)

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
