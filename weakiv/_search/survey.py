r"""Points spread over the region in which S is below a level, for every null of every parameter.

Each piece of :math:`\{\theta : S(\theta) \le c\}` holds a local minimum of S. From each, *walkers*
go as far as they can in fixed directions, each within a level of its own. Their paths follow
curved valleys, and fill the region. Any points of a scan that lie in it are added, and if
it is curved, the floors of its valleys. So are a linear model's minima at infinity.

A search at a null then starts from the nearest of these points. Each is moved to the null along
its valley: with V the variance of an estimate there, and N the gradient of what the null fixes,
by :math:`V N' (N V N')^{-1}` times the gap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv._cache import per_object
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import MomentProcess
from weakiv._numerics.ellipsoid import information, step_within
from weakiv._numerics.linalg import squared, transpose
from weakiv._numerics.points import scatter
from weakiv._search.minima.best import minima
from weakiv._search.minima.infinity import START_SHORT, far_valleys
from weakiv._search.minima.local import FLAT, PIECES, expansions_at, local_minima
from weakiv._search.minima.scan import within
from weakiv._typing import Array
from weakiv._work import tally

# The work of a scan, and its least and greatest number of points, as powers of 2.
_SCAN_WORK, _SCAN_POWERS = 2e7, (6, 11)
# The walkers from each minimum besides those along the axes, the same for a costly model, and
# those from the points of the scan.
_WALKERS, _FEW_WALKERS, _FROM_SCAN = 24, 6, 16
# The level of the chi-square quantile by which S rises in a wide survey.
_SURVEYED = 0.001
_STRIDES = 24
_LONGEST_STRIDE, _SHORTEST_STRIDE = 4.0, 0.1  # in standard errors
_OVERSHOOT = 1.1  # of its level: a walker that goes further is set back
_CURVED = (
    3  # the ratio of two points' standard errors, beyond which a region is no ellipsoid
)
_WITHIN = 0.7  # of the way to the edge of an ellipsoid
RANGES = 16  # of each parameter, in a profile
_LOWER = 0.5  # a fall in S that shows another valley
_SHORT: dict[str, Any] = {"iterations": 12, "tolerance": 1e-3}  # a descent's limits


@dataclass(frozen=True)
class Survey:
    """Points (M, p), of which the first are the minima of S, and the variance at each."""

    theta: Array
    s: Array  # or any other measure by which the lower of two points is the better start
    variances: Array  # (M, p, p), in the parameters' units
    modes: int
    thin: Array  # points within the level that were left out
    level: float

    def are_thin(self, process: MomentProcess, theta: Array) -> Array:
        """Mark the thin points, and the edge of a plateau of them that no sound valley reaches."""
        marked = process.are_thin(theta, nearly=True)
        rows = np.flatnonzero(marked)
        rows = rows[~process.are_thin(theta[rows])]
        if rows.size:
            marked[rows] = ~self._holds(theta[rows], 2 * np.sqrt(self.level))
        return marked

    def _holds(self, theta: Array, reach: float) -> Array:
        """Mark the points that are within so many standard errors of one of the survey's."""
        units = np.sqrt(np.einsum("mii->mi", self.variances))
        correlations = self.variances / units[:, None] / units[..., None]
        precisions = np.linalg.pinv(correlations, hermitian=True)
        gaps = ((point - self.theta) / units for point in theta)
        nearest = [np.einsum("ma,mab,mb->m", x, precisions, x).min() for x in gaps]
        return np.array(nearest) < reach**2


def survey(process: MomentProcess, level: float, *, sound: bool = False) -> Survey:
    """Return the survey of the region within this level of S, if ``sound`` without thin points.

    With a level of 0, or for a local fit, it has only the minima.
    """
    known = _surveys(process)
    if (level, sound) not in known:
        # Its size is limited, and a budget must not depend on whether it was made before.
        with tally():
            known[level, sound] = _surveyed(process, level, sound)
    return known[level, sound]


def wide_survey(process: MomentProcess, *, sound: bool = False) -> Survey:
    """Return the survey that reaches to where every test rejects."""
    rise = chi2_quantile(_SURVEYED, process.k)
    return survey(process, float(minima(process).values[0] + rise), sound=sound)


def around(process: MomentProcess, level: float) -> Survey:
    """Return the points that are extreme in each parameter, were the region an ellipsoid.

    They cost no evaluation, so they serve a local fit in place of a survey.
    """
    found = survey(process, 0, sound=True)
    variance, room = found.variances[0], max(level - found.s[0], 0)
    steps = _WITHIN * np.sqrt(room) * variance / np.sqrt(np.diag(variance))[:, None]
    theta = np.clip(found.theta[0] + np.vstack([steps, -steps]), *process.bounds.T)
    variances = np.broadcast_to(variance, (len(theta), *variance.shape))
    return Survey(theta, np.full(len(theta), level), variances, 0, theta[:0], level)


@per_object
def _surveys(process: MomentProcess) -> dict[tuple[float, bool], Survey]:
    return {}


def _surveyed(process: MomentProcess, level: float, sound: bool) -> Survey:
    found, rough, thin = minima(process), process.rough, [np.empty((0, process.p))]

    def are_kept(theta: Array, nearly: bool = False) -> Array:
        are_thin = np.zeros(len(theta), bool)
        if sound:
            are_thin = process.are_thin(theta, nearly=nearly)
        thin.append(theta[are_thin])
        return ~are_thin

    kept = are_kept(found.theta)
    if kept.any():
        found = replace(found, theta=found.theta[kept], values=found.values[kept])
    theta = modes = found.rivals(PIECES)
    expansions = expansions_at(rough, modes)
    if level and not process.is_local:
        inside = modes[squared(expansions[:, 0]) <= level]
        scanned = _scanned(rough, found.focus, level)
        scanned = scanned[are_kept(scanned, nearly=True)]
        walked, there = _walked(rough, inside, scanned[:_FROM_SCAN], level, are_kept)
        far = _near_infinity(process, level)
        theta = np.vstack([modes, far, walked, scanned])
        parts = expansions_at(rough, far), there, expansions_at(rough, scanned)
        modes, expansions = np.vstack([modes, far]), np.vstack([expansions, *parts])
    variances, s = variances_at(process, theta, expansions), squared(expansions[:, 0])
    is_wide = len(theta) > len(modes) and process.p > 2
    if is_wide and is_curved(variances) and not process.linear:
        floors, heights = _floors(rough, theta, s, level)
        kept = are_kept(floors, nearly=True)
        theta, s = np.vstack([theta, floors[kept]]), np.r_[s, heights[kept]]
        variances = np.vstack([variances, variances_at(process, floors[kept])])
    return Survey(theta, s, variances, len(modes), np.vstack(thin), level)


def _near_infinity(process: MomentProcess, level: float) -> Array:
    """Return a point far out in each valley of a linear model that reaches infinity."""
    if not isinstance(process, LinearProcess):
        return np.empty((0, process.p))
    directions = far_valleys(process, tuple(range(process.p)), level)
    directions[:, 0] = START_SHORT
    return process.coefficients(directions)


def is_curved(variances: Array) -> bool:
    """Tell whether points' standard errors differ too much for a region that is an ellipsoid."""
    errors = np.sqrt(np.einsum("mii->mi", variances))
    return bool((errors.max(axis=0) > _CURVED * errors.min(axis=0)).any())


def variances_at(
    process: MomentProcess, theta: Array, expansions: Array | None = None
) -> Array:
    """Return the variance that an estimate would have at each point, (M, p, p)."""
    if not len(theta):
        return np.empty((0, process.p, process.p))
    if expansions is None:
        expansions = expansions_at(process.rough, theta)
    tangents = process.tangents(theta)
    inverse = np.linalg.inv(information(np.nan_to_num(expansions), FLAT))
    return np.asarray(transpose(tangents) @ inverse @ tangents)


def _floors(
    process: MomentProcess, theta: Array, s: Array, level: float
) -> tuple[Array, Array]:
    """Return a rough profile of S in each parameter, from the lowest point in each of its ranges.

    A narrow valley beside a wide one is passed by the walkers, but is the lowest in some profile.
    """
    profiles: dict[int, tuple[Array, Array]] = {}
    # Twice, so that each profile can take up a valley that a later one has found.
    for j in 2 * list(range(process.p)):
        points, heights = map(
            np.concatenate, zip((theta, s), *profiles.values(), strict=True)
        )
        points = points[np.argsort(heights)[: np.sum(heights <= _OVERSHOOT * level)]]
        at = process.coordinates(points)[:, j]
        ranges = np.round((RANGES - 1) * (at - at.min()) / (np.ptp(at) + 1e-300))
        profiles[j] = _profile(
            process, points[np.unique(ranges, return_index=True)[1]], j
        )
    points, heights = map(np.concatenate, zip(*profiles.values(), strict=True))
    return points[heights <= level], heights[heights <= level]


def _profile(process: MomentProcess, starts: Array, j: int) -> tuple[Array, Array]:
    """Descend with one parameter held, and try each new lowest point beside its neighbours too."""
    others = tuple(i for i in range(process.p) if i != j)
    points, s, _ = local_minima(process, starts, others, len(others), **_SHORT)
    for side in -1, 1:
        is_new = np.ones(len(s), dtype=bool)
        while True:
            sources = np.flatnonzero(is_new & (s < np.roll(s, -side) - _LOWER))
            sources = sources[(sources + side >= 0) & (sources + side < len(s))]
            if not sources.size:
                break
            starts, places = points[sources], sources + side
            starts[:, j] = points[places, j]
            ends, own, _ = local_minima(process, starts, others, len(others), **_SHORT)
            is_new[:], is_new[places] = False, own < s[places] - _LOWER
            points[is_new], s[is_new] = ends[is_new[places]], own[is_new[places]]
    return points, s


def _scanned(process: MomentProcess, focus: Array | None, level: float) -> Array:
    """Return the points of an even scan that are within the level."""
    power = int(np.clip(np.log2(_SCAN_WORK / process.work), *_SCAN_POWERS))
    points = scatter(process.p, power)
    if focus is not None:
        points = np.vstack([points, within(focus, points)])
    theta = process.values(points)
    return theta[process.s_at(theta) <= level]


def _walked(
    process: MomentProcess,
    modes: Array,
    others: Array,
    level: float,
    are_kept: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return every point within the level that a walker passes, with its expansion."""
    p, order, rng = process.p, tuple(range(process.p)), np.random.default_rng(0)
    count = _FEW_WALKERS if process.is_costly else _WALKERS
    each = np.vstack([np.eye(p), -np.eye(p), rng.normal(size=(count, p))])
    theta = np.vstack([np.repeat(modes, len(each), axis=0), others])
    aims = np.vstack([*[each] * len(modes), rng.normal(size=(len(others), p))])
    expansion = expansions_at(process, theta)
    if not len(theta):
        return theta, expansion
    # Those along the axes find the region's extremes, and the rest its inside.
    is_axis = np.count_nonzero(aims, axis=1) == 1
    shares = np.where(is_axis, 1, np.sqrt(rng.uniform(size=len(aims))))
    levels = level - (1 - shares) * (level - squared(expansion[:, 0]))
    tangents = process.tangents(theta)
    weights = np.linalg.norm(information(np.nan_to_num(expansion), FLAT), axis=2) ** 0.5
    # An aim is a linear function of the parameters, so that it survives a change of tangents.
    mixed = (np.linalg.pinv(tangents) @ (aims * weights)[..., None])[..., 0]
    aims = np.where(is_axis[:, None], aims, mixed)
    strides, passed = np.full(len(theta), _LONGEST_STRIDE), []
    rows = np.arange(len(theta))
    for _ in range(_STRIDES):
        here = theta[rows]
        uphill = (process.tangents(here) @ aims[rows, :, None])[..., 0]
        limits = process.step_limits(here, order)
        step, length = step_within(
            expansion[rows], uphill, strides[rows], levels[rows], limits, FLAT
        )
        trial = process.move(here, step, order)
        found = expansions_at(process, trial)
        s = squared(found[:, 0])
        is_near = (s <= _OVERSHOOT * levels[rows]) & np.isfinite(found).all(axis=(1, 2))
        is_near[is_near] = are_kept(trial[is_near])
        passed.append((trial[is_near], found[is_near]))
        theta[rows[is_near]], expansion[rows[is_near]] = passed[-1]
        longer = np.minimum(2 * strides[rows], _LONGEST_STRIDE)
        strides[rows] = np.where(is_near, longer, np.minimum(length, strides[rows]) / 3)
        rows = rows[np.minimum(length, strides[rows]) > _SHORTEST_STRIDE]
        if not rows.size:
            break
    points, expansions = map(np.concatenate, zip(*passed, strict=True))
    return points, expansions
