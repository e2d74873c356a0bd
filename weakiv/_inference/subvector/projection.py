r"""Subvector tests by projection (Dufour and Taamouti 2005).

.. math:: p(\theta_1) = \sup_{\theta_2} p(\theta_1, \theta_2)

The supremum is sought from C starts at each of N nulls, which are points (N, C, p).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from weakiv._inference.at_null.clc import CLC
from weakiv._inference.base import DEMOTED, HOPELESS, Outcome, Test, where_defined
from weakiv._inference.conditional import Simulated
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._search.concentrated import Concentrated
from weakiv._search.level import is_linear_view, view_grid
from weakiv._search.minima.local import error_axes
from weakiv._typing import Array

# A search takes few draws, which err by up to the second; its end gets them all.
_SEARCH_DRAWS, _SEARCH_ERROR = 128, 0.03
# Times alpha: a p-value at which a screen stops searching, and one that is far from any end.
_CLEAR, _REJECTED = 2, 0.7
_GUIDE_WEIGHT = 0.3  # K + 0.3 J is near the simulated tests, and has no false peaks
# A screen climbs on from the guide's peak above this share of alpha. In trials that last climb
# raised CQLR's p-value by 6% at most, and PI's by two thirds.
_WITHIN_REACH = 1 / 3
_PEAKS, _SPIKES = 3, 4  # of a scan, from which to climb: usually, and for a spiky test
_SPIKY_DOUBLINGS = 2  # of the scan's points
# Of the compass search: usually, which grows with q; for a costly test, whose peaks may be narrow;
# and for one that follows S.
_ROUNDS, _COSTLY_ROUNDS, _SMOOTH_ROUNDS = 12, 3, 2
_SLIGHT = 1.5  # a factor on the guide's p-value, whose square bounds that on the test's
_SAME_HEIGHT = 1e-4  # the share by which two climbs of one peak may differ
# Steps grow while the parabola's vertex is this many steps away, and end at the last.
_FAR_VERTEX, _GROW, _SHRINK, _SMALLEST = 0.7, 1.2, 0.25, 0.02


@dataclass(frozen=True, kw_only=True)
class Subvector(Test):
    """A test that searches over the other parameters. Its process is a ``Concentrated`` view."""

    joint: Test

    @property
    def simulated(self) -> bool:
        """Whether the test at each point takes draws."""
        return self.joint.simulated

    def at_nulls(self, process: MomentProcess, theta: Array, screen: bool) -> Array:
        """Return p-values at any number of nulls. The search says where there is none."""
        function = self.screened if screen else self.pvalues
        return process.map(function, theta, self.batch, light=True)

    def for_part(self, view: Concentrated) -> Test:
        """Return the test whose set for one of the view's parameters is the region's shadow."""
        return self


@dataclass(frozen=True, kw_only=True)
class Projection(Subvector):
    """The largest p-value of a joint test over the other parameters.

    It is sought from the restricted minima of S and from a scan, and then by a
    compass search.
    """

    label = "Projection"
    at_least_s: bool  # whether the joint p-value is largest where S is least

    @classmethod
    def of(cls, joint: Test, process: MomentProcess) -> "Projection":
        """Return the projection of a test on this process."""
        at_least_s = joint.falls_with_s and process.calibration is None
        return cls(alpha=joint.alpha, joint=joint, at_least_s=at_least_s)

    @property
    def tolerance(self) -> float:
        """How closely to solve for the ends of a set, in standard errors."""
        return self.joint.tolerance if self.at_least_s else 1e-4

    @property
    def threshold(self) -> float:
        """The joint test's."""
        return self.joint.threshold

    def powerless(self, process: MomentProcess) -> str:
        """Say why the joint test could reject no null, or return nothing."""
        return self.joint.powerless(concentrated(process).parent)

    def level_of_s(self, process: MomentProcess) -> float | None:
        """Return the largest S that is accepted, if S alone decides."""
        return self.joint.level_of_s(concentrated(process).parent)

    def prepare(self, process: MomentProcess) -> None:
        """Build what all nulls share, before the work is split."""
        self.joint.prepare(concentrated(process).parent)

    def grid(self, process: MomentProcess) -> Array | None:
        """Return few points, if the p-value has no peaks but those of S."""
        if self.joint.follows_s and is_linear_view(process):
            return view_grid(process)
        return None

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return self.joint.over(concentrated(nulls.process).parent, self._best(nulls)[0])

    def screened(self, nulls: Nulls) -> Array:
        """Stop searching at a null once it is clearly accepted."""
        view = concentrated(nulls.process)
        out = np.zeros(len(nulls))
        # In a linear model a search costs less than chasing the jumps from a guess to its result.
        if self.at_least_s and not is_linear_view(view):
            out = np.nan_to_num(self.joint.over(view.parent, view.guesses(nulls.theta)))
        open_ = out < _CLEAR * self.alpha
        if open_.any():
            best, top = self._best(nulls[open_], screen=True)
            found, is_short = top.copy(), top < _CLEAR * self.alpha + _SEARCH_ERROR
            found[is_short] = self.joint.over(view.parent, best[is_short], screen=True)
            # The search's own figure is smoother than a screen's, whose bumps pass for pieces.
            is_rejected = (top >= 0) & (np.maximum(found, top) < _REJECTED * self.alpha)
            out[open_] = np.where(is_rejected, top, found)
        return out

    def outcome(self, null: Nulls) -> Outcome:
        """Return the joint test at the least favourable nuisance value."""
        view, best = concentrated(null.process), self._best(null)[0]
        found = self.joint.outcome(view.parent.at(best).tested)
        return replace(
            found, details=found.details | {"nuisance": best[0, view.others]}
        )

    def _best(self, nulls: Nulls, *, screen: bool = False) -> tuple[Array, Array]:
        """Return the parent's points at which the joint p-value is largest.

        With them comes the search's rough p-value at each, or -1 if it took none.
        """
        view, joint = concentrated(nulls.process), self.joint
        restricted, s = view.candidates(nulls.theta)
        best = _top(restricted, -s)[0]
        if self.at_least_s:
            return best, np.full(len(best), -1.0)
        if not view.q:
            return _top(restricted, _heights(view.parent, joint, restricted))
        if isinstance(joint, Simulated):
            joint = replace(joint, draws=_SEARCH_DRAWS, rng=None)
        # A screen stops as soon as the verdict is clear.
        hopeless, enough = 0.0, np.inf
        if screen:
            hopeless, enough = (
                HOPELESS * self.alpha,
                _CLEAR * self.alpha + _SEARCH_ERROR,
            )
        top = _heights(view.parent, joint, best)
        open_ = (
            (top < enough)
            & (top >= 0)
            & (joint.ceiling(view.parent.at(best).tested) >= hopeless)
        )
        if open_.any():
            best[open_], top[open_] = _peak(
                nulls[open_],
                joint,
                restricted[open_],
                best[open_],
                top[open_],
                hopeless,
                enough,
            )
        return best, top


def _peak(
    nulls: Nulls,
    joint: Test,
    restricted: Array,
    best: Array,
    top: Array,
    hopeless: float,
    enough: float,
) -> tuple[Array, Array]:
    """Return the highest points and p-values from the restricted minima, (N, C, p), and a scan.

    ``best`` is the least of those minima, and ``top`` its p-value. A climb ends once the
    p-value is ``enough``, and none starts below ``hopeless``.
    """
    view = concentrated(nulls.process)
    costly = joint.simulated and not joint.aimed
    # Where each test is costly, a cheap relative of it says where to look.
    guide = CLC(alpha=joint.alpha, weight=_GUIDE_WEIGHT) if costly else joint
    anywhere = joint.spiky or joint.aimed
    scan = view.scan(nulls.theta, _SPIKY_DOUBLINGS if anywhere else 0)
    tries = np.hstack([restricted, scan])
    count = _SPIKES if anywhere else min(len(view.modes), _PEAKS)
    guided = _heights(view.parent, guide, np.hstack([best[:, None], tries]))
    peaks = _peaks(view.others[0], tries, guided[:, 1:], count)
    ends, heights = _climb(
        view,
        guide,
        np.hstack([best[:, None], peaks]),
        0 if anywhere else hopeless * DEMOTED,
        np.inf if costly else enough,
        _ROUNDS + 2 * view.q,
    )
    if not costly:
        return _top(ends, heights)
    # Climbs that reach the same height have met, and the test is run at the first of them.
    gaps = np.abs(heights[:, :, None] - heights[:, None])
    met = np.tril(gaps < _SAME_HEIGHT * heights[:, None], -1).any(axis=2)
    # Nor is it run where the climb from ``best`` gained too little to matter to a screen.
    within_reach = _WITHIN_REACH * joint.alpha if hopeless else 0
    met[:, 0] = (heights[:, 0] < _SLIGHT * guided[:, 0]) & (
        _SLIGHT**2 * top < within_reach
    )
    heights[met], heights[~met] = -1, _heights(view.parent, joint, ends[~met])
    ends, heights = np.hstack([ends, best[:, None]]), np.column_stack([heights, top])
    found, reached = _top(ends, heights)
    near = (reached > within_reach) & (reached < enough)
    if near.any():
        limits = hopeless, enough, _SMOOTH_ROUNDS if joint.follows_s else _COSTLY_ROUNDS
        found[near], reached[near] = _climb(
            view, joint, found[near], *limits, reached[near]
        )
    return found, reached


def _heights(parent: MomentProcess, test: Test, points: Array) -> Array:
    found = parent.map(where_defined(test.for_climbing), points.reshape(-1, parent.p))
    return np.nan_to_num(found, nan=-1).reshape(points.shape[:-1])


def _top(points: Array, heights: Array) -> tuple[Array, Array]:
    return points[np.arange(len(points)), heights.argmax(axis=1)], heights.max(axis=1)


def _peaks(nuisance: int, points: Array, heights: Array, count: int) -> Array:
    """Return the highest points that top their neighbours in one nuisance parameter."""
    rows = np.arange(len(points))[:, None]
    order = np.argsort(points[..., nuisance], axis=1)
    points, heights = points[rows, order], heights[rows, order]
    tops = (heights >= np.roll(heights, 1, 1)) & (heights >= np.roll(heights, -1, 1))
    return points[rows, np.argsort(np.where(tops, -heights, 1), axis=1)[:, :count]]


def concentrated(process: MomentProcess) -> Concentrated:
    """Return the process of a subvector test, which is always such a view."""
    assert isinstance(process, Concentrated)
    return process


def _climb(
    view: Concentrated,
    test: Test,
    starts: Array,
    low: float,
    high: float,
    rounds: int,
    known: Array | None = None,
) -> tuple[Array, Array]:
    """Raise the p-value while it is between ``low`` and ``high``, and return points and heights.

    Steps go along the nuisance's principal axes, by up to a standard error at first. ``known``
    holds the starts' heights, if they are.
    """
    parent, chart, q = view.parent, view.chart, view.q
    points, height = (
        starts.reshape(-1, parent.p).copy(),
        partial(_heights, parent, test),
    )
    top, size = height(points) if known is None else known, np.ones(len(points))
    for _ in range(rounds):
        rows = np.flatnonzero(
            (top < high) & (top > max(low, 1e-200)) & (size > _SMALLEST)
        )
        if not rows.size:
            break
        here = points[rows]
        axes = error_axes(chart, here, view.order, q) * size[rows, None, None]

        def moved(steps: Array, here: Array = here) -> Array:
            starts = np.repeat(here, steps.shape[1], axis=0)
            down, up = chart.step_limits(starts, view.order[:q])
            ends = chart.move(
                starts, np.clip(steps.reshape(-1, q), -down, up), view.order
            )
            return ends.reshape(len(here), -1, parent.p)

        tries = moved(np.hstack([axes, -axes]))
        heights = height(tries)
        # The vertex of a parabola through each axis's three points is tried too.
        ahead, behind = np.split(np.log(np.maximum(heights, 1e-300)), 2, axis=1)
        bend = np.maximum(2 * np.log(top[rows, None]) - ahead - behind, 1e-12)
        reach = np.clip((ahead - behind) / (2 * bend), -2, 2)
        vertex = moved(reach[:, None] @ axes)
        tries = np.hstack([tries, vertex])
        heights = np.hstack([heights, height(vertex)])
        pick = np.arange(len(rows)), heights.argmax(axis=1)
        better = heights[pick] > top[rows]
        points[rows[better]] = tries[pick][better]
        top[rows[better]] = heights[pick][better]
        size[rows] *= np.where(
            better & (np.abs(reach).max(axis=1) > _FAR_VERTEX), _GROW, _SHRINK
        )
    return points.reshape(starts.shape), top.reshape(starts.shape[:-1])
