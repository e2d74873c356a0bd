r"""Tangents along the level sets of some functions of the parameters.

With N the gradient of the functions f, each point has tangents of its own: as many *pivots* as
there are functions, and for each other tangent j the direction

.. math:: e_j - N_j' (N_{\text{pivots}}^{-1})' e_{\text{pivots}},

along which f stays. Those take the place of the other parameters' axes, which gives the same tests
as any reparametrisation would.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from weakiv._moments.process import Expanded, MomentProcess, Moments, Nulls, Order
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

_BLOCKED_PIVOT = 1e-6  # the weight of a parameter on its bound, in the choice of pivots


def even_metric(process: MomentProcess, theta: Array) -> Array:
    """Return the variance under which the process's tangents are equally long."""
    tangents = process.tangents(theta)
    return np.asarray(transpose(tangents) @ tangents)


def choose_pivots(normals: Array, is_free: Array) -> Array:
    """Return for each function the tangent that moves it most, given the others' pivots."""
    left = normals * np.where(is_free, 1, _BLOCKED_PIVOT)[:, None]
    rows, pivots = np.arange(len(left)), np.empty(left.shape[:2], dtype=int)
    is_taken = np.zeros(is_free.shape, dtype=bool)
    for i in range(left.shape[1]):
        pivots[:, i] = own = np.where(is_taken, -1, np.abs(left[:, i])).argmax(axis=1)
        is_taken[rows, own] = True
        ratios = left[rows, :, own] / (left[rows, i, own][:, None] + 1e-300)
        left = left - ratios[..., None] * left[:, i, None]
    return pivots


class View(Protocol):
    """What a chart needs of the functions whose level sets it follows."""

    q: int

    @property
    def frame(self) -> tuple[Array, Array]:
        """The functions' origin and unit."""

    def shadow(self, full: Array) -> Array:
        """Return the functions at points of the parent."""

    def gradients(self, full: Array) -> Array:
        """Return their derivatives in the parent's parameters."""

    def onto(self, targets: Array, points: Array, variances: Array) -> Array:
        """Move points until the functions take their targets."""


class Chart(MomentProcess):
    """The parent, with tangents of which the first q keep the functions' values."""

    def __init__(self, whole: MomentProcess, view: View) -> None:
        self.whole, self.view, self.k, self.p = whole, view, whole.k, whole.p
        self._order = tuple(range(whole.p))

    @property
    def rough(self) -> "Chart":
        """The chart of the parent with cheap derivatives."""
        return Chart(self.whole.rough, self.view)

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return self.whole.point_size

    def values(self, coordinates: Array) -> Array:
        """Return the parent's parameters from its coordinates."""
        return self.whole.values(coordinates)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return self.whole.coordinates(theta)

    def map(
        self, function: Callable[[Nulls], Array], *given: Any, **more: Any
    ) -> Array:
        """Apply a function to points as the parent does."""
        return self.whole.map(function, *given, **more)

    def _tangents(self, theta: Array) -> tuple[Array, Array]:
        """Return these tangents as weights on the parent's, and the places of the first q."""
        view, rows = self.view, np.arange(len(theta))[:, None]
        origin, unit = view.frame
        with np.errstate(all="ignore"):
            speeds = unit + (view.shadow(theta) - origin) ** 2 / unit
            normals = view.gradients(theta) @ transpose(self.whole.tangents(theta))
            normals = np.nan_to_num(normals / speeds[..., None], posinf=0, neginf=0)
        down, up = self.whole.step_limits(theta, self._order)
        pivots = choose_pivots(normals, np.minimum(down, up) > 0)
        is_pivot = np.zeros(theta.shape, dtype=bool)
        is_pivot[rows, pivots] = True
        others = np.argsort(is_pivot, axis=1, kind="stable")[:, : view.q]
        identity, columns = np.eye(self.p), transpose(normals)
        own = np.linalg.pinv(columns[rows, pivots]) @ identity[pivots]
        return np.hstack([identity[others] - columns[rows, others] @ own, own]), others

    def expanded(self, theta: Array, order: Order | None = None) -> Expanded:
        """Return the expansions along these tangents."""
        return _Turned(
            self.whole.expanded(theta, self._order), self._tangents(theta)[0]
        )

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments along these tangents."""
        return self.expanded(theta).combined(np.eye(self.p)[None])

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the level set. A point that cannot get back to it stays."""
        along = (step[:, None] @ self._tangents(theta)[0][:, : step.shape[1]])[:, 0]
        moved = self.whole.move(theta, along, self._order)
        moved = self.view.onto(
            self.view.shadow(theta), moved, even_metric(self.whole, moved)
        )
        return np.where(np.isnan(moved), theta, moved)

    def step_limits(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return the parent's limits on the tangents that are no pivots."""
        others = self._tangents(theta)[1]
        down, up = self.whole.step_limits(theta, self._order)
        return np.take_along_axis(down, others, 1), np.take_along_axis(up, others, 1)

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps from one point to many, along its tangents."""
        return self.whole.steps_to(center, theta) @ np.linalg.pinv(
            self._tangents(center)[0][0]
        )


@dataclass(frozen=True)
class _Turned:
    """Expansions along other tangents."""

    whole: Expanded
    rows: Array

    def __getitem__(self, points: Any) -> "_Turned":
        return _Turned(self.whole[points], self.rows[points])

    def _turned(self, value: Array) -> Array:
        return np.hstack([value[:, :1], self.rows @ value[:, 1:]])

    @property
    def value(self) -> Array:
        return self._turned(self.whole.value)

    @property
    def plain(self) -> Array:
        return self._turned(self.whole.plain)

    def combined(self, rows: Array) -> Moments:
        return self.whole.combined(rows @ self.rows)

    def covariance_of(self, rows: Array) -> Array:
        return self.whole.covariance_of(rows @ self.rows)
