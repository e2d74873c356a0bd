r"""Climbing a p-value over the other parameters, while S stays within a level.

.. math:: \max_{\theta_2} z(\theta_1, \theta_2) \quad \text{subject to} \quad
          S(\theta_1, \theta_2) \le c,

where z is the p-value on the normal scale. Each step follows the gradient within the ellipsoid that
S's expansion gives, and is drawn back if S has passed the level. Its length grows while z rises as
predicted. When the other parameters are well identified z is nearly linear, and two steps reach the
edge. Points are the parent's, (N, p).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from weakiv._numerics.ellipsoid import information, step_within
from weakiv._numerics.linalg import squared
from weakiv._search.concentrated import Concentrated
from weakiv._search.minima.local import FLAT
from weakiv._typing import Array

# The most steps, and the most that lead back within the level.
_CLIMBS, _RETURNS = 40, 3
_FIRST_REACH = 8.0  # standard errors
_SLACK = 1e-4  # the share of the level by which a step aims short of it
# The step of the gradient's differences, in standard errors: for exact derivatives, for numerical
# ones, and for moments that are only smooth from afar.
_FINE_STEP, _SAFE_STEP, _WIDE_STEP = 1e-4, 0.02, 0.5
_NEGLIGIBLE = 0.03  # a gain, as a share of the distance from the height that decides
_OPTIMISM = 3  # a climb is given up if so many times its predicted gain would not do


@dataclass
class Judged:
    """Points with their expansions in the other parameters, and what both steps say of them.

    ``s`` is S as the first step sees it, and infinite at a point that does not count.
    """

    theta: Array
    expansion: Array
    s: Array
    z: Array

    def __getitem__(self, rows: Any) -> "Judged":
        return Judged(*(getattr(self, x.name)[rows] for x in fields(self)))

    def __setitem__(self, rows: Any, other: "Judged") -> None:
        for x in fields(self):
            getattr(self, x.name)[rows] = getattr(other, x.name)

    @classmethod
    def beside(cls, *parts: "Judged") -> "Judged":
        """Join several nulls' points, (N, C, p), side by side."""
        return cls(
            *(np.hstack([getattr(y, x.name) for y in parts]) for x in fields(cls))
        )


@dataclass(frozen=True)
class Climb:
    """A search that ends at ``enough``, and ignores gains that are ``slight``.

    If only the verdict at the height ``decisive`` matters, it is coarser far from that, and gives
    up on a point that cannot come within ``leeway`` of it.
    """

    view: Concentrated
    judge: Callable[[Array], Judged]
    heights: Callable[[Array], Array]  # z alone
    level: float
    enough: float
    slight: float
    decisive: float | None
    leeway: float

    def run(self, points: Judged) -> None:
        """Move each of the points, which lie within the level, to its peak."""
        reach = np.full(len(points.z), _FIRST_REACH)
        uphill = np.zeros((len(reach), self.view.q))
        rows = moved = np.flatnonzero(points.z < self.enough)
        for _ in range(_CLIMBS):
            if moved.size:
                uphill[moved] = self._gradient(points[moved])
            step, length = self._step(points[rows], uphill[rows], reach[rows])
            gain = np.sum(uphill[rows] * step, axis=1)
            going = gain > self.slight
            if self.decisive is not None:
                gap = self.decisive - points.z[rows]
                going &= gain > _NEGLIGIBLE * np.abs(gap)
                going &= _OPTIMISM * gain > gap - self.leeway
            rows, step, length, gain = (x[going] for x in (rows, step, length, gain))
            if not rows.size:
                break
            trial = self.within_level(self._moved(points.theta[rows], step))
            share = np.where(
                trial.s <= self.level, (trial.z - points.z[rows]) / gain, -1
            )
            # The vertex of the parabola through the two points, or a longer step if there is none.
            stretch = 0.5 / np.maximum(1 - np.nan_to_num(share, nan=-1), 0.5)
            is_straight = share > 0.75
            reach[rows] = np.where(
                is_straight, 2 * reach[rows], length * np.maximum(stretch, 0.1)
            )
            moved = rows[share > 0]
            points[moved] = trial[share > 0]
            rows = rows[points.z[rows] < self.enough]
            moved = np.intersect1d(moved, rows)
            if not rows.size:
                break

    def _limits(self, theta: Array) -> tuple[Array, Array]:
        return self.view.chart.step_limits(theta, self.view.order[: self.view.q])

    def _moved(self, theta: Array, step: Array) -> Array:
        return self.view.chart.move(theta, step, self.view.order)

    def _step(self, at: Judged, uphill: Array, reach: Array) -> tuple[Array, Array]:
        # A calibrated S is nearly proportional to the plain one, whose expansion this is.
        plain = (squared(at.expansion[:, 0]) + 1e-12) / (at.s + 1e-12)
        level = self.level * (1 - _SLACK) * plain
        return step_within(
            at.expansion, uphill, reach, level, self._limits(at.theta), FLAT
        )

    def within_level(self, theta: Array) -> Judged:
        """Judge points of any shape, and bring them back towards the level while S is beyond it."""
        trial = self.judge(theta)
        for _ in range(0 if self.view.stepped else _RETURNS):
            is_out = (trial.s > self.level) & np.isfinite(trial.s)
            if not (count := is_out.sum()):
                break
            nowhere = np.zeros((count, self.view.q))
            back = self._step(trial[is_out], nowhere, np.zeros(count))[0]
            trial[is_out] = self.judge(self._moved(trial.theta[is_out], back))
        return trial

    def _gradient(self, at: Judged) -> Array:
        """Return one-sided differences of z, each away from the nearer bound."""
        (count, q), parent = (len(at.z), self.view.q), self.view.parent
        size = _SAFE_STEP if parent.is_costly else _FINE_STEP
        if getattr(parent, "step", None):
            size = _WIDE_STEP
        errors = np.einsum("nii->ni", information(at.expansion, FLAT)) ** -0.5
        down, up = self._limits(at.theta)
        sizes = size * errors * np.where(up >= down, 1, -1)
        steps = (sizes[:, None] * np.eye(q)).reshape(-1, q)
        beside = self.heights(self._moved(np.repeat(at.theta, q, axis=0), steps))
        return np.nan_to_num((beside.reshape(count, q) - at.z[:, None]) / sizes)
