r"""The ridge of a p-value: for each range of the tested parameters, the highest points known.

.. math:: \arg\max \{z(\theta) : S(\theta) \le c, \ \theta_1 \in \text{cell}\}

With weak parameters z has narrow peaks, which a climb from the valley of S may miss. So a survey's
points breed, as in differential evolution (Storn and Price 1997), and each cell keeps its best. A
search at a null then starts from the ridge beside it too.
"""

from dataclasses import replace

import numpy as np

from weakiv._search.climb import Climb, Judged
from weakiv._search.concentrated import Concentrated
from weakiv._search.survey import Survey, is_curved, survey, variances_at
from weakiv._typing import Array

_CELLS, _KEPT = 48, 2  # and the points that each keeps
_ROUNDS, _MOST_BRED, _FEWEST_BRED = 6, 384, 64  # and the points in each
_ROUND_WORK = 1.5e6
# A new point lies these shares of the gap between two others from its parent.
_SHARES = np.array([0.03, 0.1, 0.4])
# Peaks often lie on bounds, so on average this many of a new point's parameters are put on one.
_THROWN = 0.6
FEW_OTHERS = 2  # parameters, with which all climbs are cheap
_SET_REACH = 2.2  # standard errors from the estimate
_PEAK_GAIN, _FEW_STEPS = 1e-3, 4


def ridge(climb: Climb, found: Survey) -> Survey:
    """Return the ridge's points, which are none if S is nowhere within the level."""
    view, judge, level = climb.view, climb.judge, climb.level
    parent, rng = view.parent, np.random.default_rng(0)
    count = min(int(_ROUND_WORK / parent.work), _MOST_BRED)
    is_bred = view.q > 1 and count >= _FEWEST_BRED and not parent.is_costly
    is_bred = is_bred and is_curved(found.variances)

    def inside(theta: Array) -> tuple[Array, Array]:
        if parent.calibration:  # so that the second step costs far more than S
            theta = theta[parent.map(lambda x: x.tested.s, theta, light=True) <= level]
        judged = judge(theta)
        kept = (judged.s <= level) & np.isfinite(view.shadow(theta)).all(axis=1)
        return theta[kept], judged.z[kept]

    theta, z = inside(found.theta)
    for _ in range(_ROUNDS if is_bred and len(theta) else 0):
        best = theta[_best(view, theta, z)]
        ends = np.where(
            rng.random((count, 1)) < 0.5,
            rng.choice(theta, (2, count)),
            rng.choice(best, (2, count)),
        )
        steps = rng.choice(_SHARES, (count, 1)) * (ends[0] - ends[1])
        new = np.clip(rng.choice(best, count) + steps, *parent.bounds.T)
        walls = np.where(rng.random(new.shape) < 0.5, *parent.bounds.T)
        is_thrown = np.isfinite(walls) & (rng.random(new.shape) < _THROWN / parent.p)
        new, heights = inside(np.where(is_thrown, walls, new))
        theta, z = np.vstack([theta, new]), np.r_[z, heights]
    if len(theta):
        best = _best(view, theta, z)
        theta, z = theta[best], z[best]
    points = Survey(theta, -z, variances_at(parent, theta), 0, theta[:0], level)
    if view.q <= FEW_OTHERS or view.is_scanned or view.stepped or not len(theta):
        return points
    peaks = _peaks(climb, found, points)
    theta, z = np.vstack([peaks.theta, theta]), np.r_[peaks.z, z]
    return Survey(
        theta, -z, variances_at(parent, theta), len(peaks.z), theta[:0], level
    )


def _peaks(climb: Climb, found: Survey, known: Survey) -> Judged:
    """Return the highest points at the nulls near which a set ends, after patient climbs.

    With many other parameters z is nearly a quadratic within an ellipsoid. Climbs are then slow,
    and there are at most two peaks, on about opposite sides (Martinez 1994).
    """
    view, level = climb.view, climb.level
    climb = replace(climb, enough=0.0, slight=_PEAK_GAIN)
    gradient = np.nan_to_num(view.gradients(found.theta[:1])[0])
    errors = np.sqrt(np.abs(np.diag(gradient @ found.variances[0] @ gradient.T)))
    steps = _SET_REACH * np.vstack([np.diag(errors), -np.diag(errors)])
    theta = np.clip(view.shadow(found.theta[:1]) + steps, *view.bounds.T)
    theta = theta[np.isfinite(theta).all(axis=1)]

    first = _climbed(climb, view.starts(theta, known))
    both = Judged.beside(first, opposite(climb, theta, first))
    return both[both.s <= level]


def opposite(
    climb: Climb, theta: Array, peaks: Judged, least: float = -np.inf
) -> Judged:
    """Return the peak across the valley from the first of each null's, if that is so high."""
    view, found = climb.view, peaks[:, [0]]
    is_open = (found.z > least) & (found.z < climb.enough) & (found.s <= climb.level)
    if (rows := np.flatnonzero(is_open)).size:
        first = found.theta[rows]
        middles = view.descended(first, iterations=_FEW_STEPS)[0]
        mirrored = np.clip(2 * middles - first, *view.parent.bounds.T)
        variance = survey(view.parent, 0, sound=True).variances[0]
        variances = np.broadcast_to(variance, (len(rows), 1, *variance.shape))
        starts = view.placed(theta[rows], mirrored, mirrored, variances)
        found[rows] = _climbed(climb, starts)
    return found


def _climbed(climb: Climb, starts: Array) -> Judged:
    """Return the peak above the highest of each null's starts, (N, 1, p)."""
    pool = climb.within_level(starts)
    best = np.where(pool.s <= climb.level, pool.z, -np.inf).argmax(axis=1)
    points = pool[np.arange(len(best))[:, None], best[:, None]]
    climbers = points[points.s <= climb.level]
    climb.run(climbers)
    points[points.s <= climb.level] = climbers
    return points


def _best(view: Concentrated, theta: Array, z: Array) -> Array:
    """Return the places of the highest points in each of some even cells."""
    at = view.coordinates(view.shadow(theta))
    sides = max(round(_CELLS ** (1 / view.p)), 2)
    shares = (at - at.min(axis=0)) / (np.ptp(at, axis=0) * (1 + 1e-9) + 1e-300)
    cells = np.unique((sides * shares).astype(int), axis=0, return_inverse=True)[
        1
    ].ravel()
    order = np.lexsort([-z, cells])
    ranks = np.arange(len(z)) - np.searchsorted(cells[order], cells[order])
    return order[ranks < _KEPT]
