"""Processes whose derivatives are taken along the coordinates of a box."""

from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.alternatives import Alternatives
from weakiv._moments.landmarks import Landmarks, find_landmarks
from weakiv._moments.process import Jets, MomentProcess, Order
from weakiv._moments.search import pull, scatter, within
from weakiv._moments.tree import in_box
from weakiv._moments.valleys import along_valleys
from weakiv._typing import Array


class BoxProcess(MomentProcess):
    """A process that is known only point by point."""

    is_box = True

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

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        return self.coordinates(theta) - self.coordinates(center)

    def lattice_density(self, theta: Array, jets: Jets, steps: Array) -> Array:
        """Return the default prior's density in such steps, at the points reached."""
        return self.density(self.coordinates(theta))

    def guess(self, theta: Array, order: Order, free: int) -> Array:
        """Return a good start for the minimum of S over the first ``free`` parameters."""
        return pull(self, theta, order, free)

    def scatter(self, theta: Array, order: Order, free: int, power: int) -> Array:
        """Return 2**power points in the first ``free`` parameters, and as many in any focus."""
        moved, spread = list(order[:free]), np.zeros((2**power, self.p))
        spread[:, moved] = scatter(free, power)
        if self.minima.focus is not None:
            spread = np.vstack([spread, within(self.minima.focus, spread)])
        points = np.repeat(theta[:, None], len(spread), axis=1)
        points[..., moved] = self.values(spread)[:, moved]
        return points

    def _alternatives(self, around: Any, prior: Any, detail: float) -> Alternatives:
        anchors = self.minima.rivals(12)
        if around is not None:
            anchors = np.vstack([anchors, around])
        return in_box(self, anchors, prior, detail)

    def _quadrature(self, nodes: Alternatives, detail: float) -> Alternatives:
        if self.rough:
            return nodes
        return along_valleys(self, nodes, detail)

    @cached_property
    def landmarks(self) -> Landmarks:
        """Where to look along the line, for p = 1."""
        centers = self.alternatives().cells[1, :, 0]
        grid = np.union1d(centers, np.linspace(-np.pi / 2, np.pi / 2, 33))
        if self.rough:  # S has no stationary points to solve for
            best = self.coordinates(self.minima.theta[:1])[0]
            return Landmarks(np.union1d(grid, best), best, float(best[0]))
        return find_landmarks(self, grid, depth=12)
