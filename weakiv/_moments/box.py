"""Processes whose derivatives are taken along the coordinates of a box."""

from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.alternatives import Alternatives
from weakiv._moments.landmarks import Landmarks, find_landmarks
from weakiv._moments.process import MomentProcess, Order
from weakiv._moments.search import pull, scatter
from weakiv._moments.tree import in_box
from weakiv._typing import Array


class BoxProcess(MomentProcess):
    """A process that is known only point by point."""

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""
        moved, at = list(order[: step.shape[1]]), self.coordinates(theta)
        at[:, moved] += step
        at = np.where(np.abs(at) > np.pi / 2 - 1e-14, np.copysign(np.pi / 2, at), at)
        theta = theta.copy()
        theta[:, moved] = self.values(at)[:, moved]
        return theta

    def room(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return how far a step may go down and up each of these tangents."""
        at = self.coordinates(theta)[:, list(order)]
        return np.maximum(np.pi / 2 + at, 0), np.maximum(np.pi / 2 - at, 0)

    def guess(self, theta: Array, order: Order, free: int) -> Array:
        """Return a good start for the minimum of S over the first ``free`` parameters."""
        return pull(self, theta, order, free)

    def scatter(self, theta: Array, order: Order, free: int, power: int) -> Array:
        """Return 2**power points that cover the first ``free`` parameters at each point."""
        moved, spread = list(order[:free]), np.zeros((2**power, self.p))
        spread[:, moved] = scatter(free, power)
        points = np.repeat(theta[:, None], 2**power, axis=1)
        points[..., moved] = self.values(spread)[:, moved]
        return points

    @property
    def _anchors(self) -> Array:
        minima = self.minima
        return minima.theta[minima.values < minima.values[0] + 50][:12]

    def _alternatives(self, around: Any, prior: Any, detail: int) -> Alternatives:
        anchors = (
            self._anchors if around is None else np.vstack([self._anchors, around])
        )
        return in_box(self, anchors, prior, detail)

    @cached_property
    def landmarks(self) -> Landmarks:
        """Where to look along the line, for p = 1."""
        centers = self.alternatives().cells[1, :, 0]
        grid = np.union1d(centers, np.linspace(-np.pi / 2, np.pi / 2, 33))
        if self.rough:  # S has no stationary points to solve for
            best = self.coordinates(self.minima.theta[:1])[0]
            return Landmarks(np.union1d(grid, best), best, float(best[0]))
        return find_landmarks(self, grid, depth=12)
