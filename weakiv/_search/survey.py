r"""Points spread over the region in which S is below a level, for every null of every parameter.

Each piece of :math:`\{\theta : S(\theta) \le c\}` holds a local minimum of S. From each, *walkers*
go as far as they can in fixed directions, each within a level of its own. Their paths follow
curved valleys, and fill the region. Any points of a scan that lie in it are added.

A search at a null then starts from the nearest of these points. Each is moved to the null along
its valley: with V the variance of an estimate there, and N the gradient of what the null fixes,
by :math:`V N' (N V N')^{-1}` times the gap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from weakiv._cache import per_object
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.process import MomentProcess
from weakiv._numerics.ellipsoid import information, step_within
from weakiv._numerics.linalg import squared, transpose
from weakiv._numerics.points import scatter
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import FLAT, PIECES, expansions_at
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


@dataclass(frozen=True)
class Survey:
    """Points (M, p), of which the first are the minima of S, and the variance at each."""

    theta: Array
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
        theta = np.vstack([modes, walked, scanned])
        expansions = np.vstack([expansions, there, expansions_at(rough, scanned)])
    variances = variances_at(process, theta, expansions)
    return Survey(theta, variances, len(modes), np.vstack(thin), level)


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
