r"""The minimum of S when the moments are a step function, as in quantile IV.

Descent is no use on steps, and S can level off on both sides of a narrow valley. But
the standardised moments g, (N, k), travel from one level to the other through it. So
between neighbouring points a and b the search looks again whenever

.. math:: \min_{0 \le t \le 1} \|(1 - t) g(a) + t g(b)\| - \|g(a) - g(b)\| / 2

is below the least :math:`\|g\|` found, until a and b are two standard errors apart.
"""

import itertools

import numpy as np
from scipy.spatial import Delaunay, KDTree

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.process import MomentProcess
from weakiv._numerics.linalg import squared
from weakiv._numerics.points import scatter
from weakiv._search.minima.local import FLAT, Minima, pull
from weakiv._search.minima.scales import Magnitudes
from weakiv._typing import Array

_RESOLVED = 2.0  # standard errors between neighbours
_LOOKS = (3.0, 0.5)  # how many standard errors each closer look reaches
_ROUNDS = 24  # each halves an edge, so together they close in ten million times
_WIDER = 1000.0  # default bounds are checked against a box this many times as wide
_MARGIN = 1.5  # widened bounds reach this much further than what they must hold
_JAGGED = 1.0  # a difference in S that steps alone can make
_COSTLY_POINT = 2e4  # the work of a point, from which a scan leaves some out
_NEIGHBOURS = 4  # for each parameter, that vouch for a point which is left out
_PLAUSIBLE = 0.01  # the level of the AR set that default bounds must hold


class Survey:
    """The points at which a process was evaluated, with its moments there."""

    def __init__(self, process: MomentProcess, scale: Magnitudes) -> None:
        self.process, self.scale = process, scale
        self.theta, self.g = np.empty((0, process.p)), np.empty((0, process.k))

    @property
    def s(self) -> Array:
        """S at each point, infinite where it is undefined."""
        return np.nan_to_num(squared(self.g), nan=np.inf, posinf=np.inf)

    def add(self, theta: Array) -> None:
        """Evaluate more points."""
        self.g = np.vstack([self.g, self.process.map(lambda nulls: nulls.g, theta)])
        self.theta = np.vstack([self.theta, theta])

    def scan(self, theta: Array) -> None:
        """Add evenly spread points. With many rows, leave out those amid a high plain of S.

        The first quarter of them are evenly spread too, and show where that is.
        """
        process, first = self.process, len(theta) // 4
        if process.work < _COSTLY_POINT:
            self.add(theta)
            return
        self.add(theta[:first])
        known, rest = (
            self.scale.coordinates(x) for x in (theta[:first], theta[first:])
        )
        near = KDTree(known).query(rest, _NEIGHBOURS * process.p)[1]
        g = self.g[-first:][near]
        spread = np.sqrt(squared(g[:, :, None] - g[:, None]).max(axis=(1, 2)))
        level = max(self.s.min(), chi2_quantile(_PLAUSIBLE, process.k))
        is_high = (
            np.sqrt(squared(g).min(axis=1)) - spread / 2 > np.sqrt(level) + _RESOLVED
        )
        if not is_high.all():
            self.add(theta[first:][~is_high])

    def look_closer(self) -> None:
        """Scan a few standard errors around the best point, and then a fraction of one."""
        process, p = self.process, self.process.p
        for reach in _LOOKS:
            best = self.theta[[np.argmin(self.s)]]
            d = np.nan_to_num(process.at(best).d[0])
            root = np.linalg.inv(np.linalg.cholesky(d @ d.T + FLAT * np.eye(p)))
            steps = scatter(p, 3 + 2 * p) * (2 * reach / np.pi) @ root
            near = np.clip(process.coordinates(best) + steps, -np.pi / 2, np.pi / 2)
            self.add(process.values(near))

    def refine(self, level: float = 0.0) -> None:
        """Halve the edges along which S may fall below ``level``, or below its least."""
        most = 4 * 4**self.process.p
        for _ in range(_ROUNDS):
            defined = np.isfinite(self.s)
            points, g = self.scale.coordinates(self.theta[defined]), self.g[defined]
            if len(points) <= 2 * self.process.p:
                return
            a, b = _edges(points).T
            step = g[b] - g[a]
            along = np.clip(
                -np.sum(g[a] * step, axis=1) / (squared(step) + 1e-300), 0, 1
            )
            nearest = np.sqrt(squared(g[a] + along[:, None] * step))
            gap, low = np.sqrt(squared(step)), np.sqrt(max(level, self.s.min()))
            wanted = (gap > _RESOLVED) & (nearest - gap / 2 < low)
            wanted = np.flatnonzero(wanted & (squared(points[a] - points[b]) > 1e-18))
            if not wanted.size:
                return
            wanted = wanted[np.argsort(nearest[wanted])[:most]]
            self.add(self.scale.values((points[a[wanted]] + points[b[wanted]]) / 2))


def least_step(process: MomentProcess) -> Minima:
    """Return the least S that any look finds."""
    p, survey = process.p, Survey(process, Magnitudes(process.bounds))
    survey.scan(process.values(scatter(p, 4 + 3 * p)))
    survey.add(pull(process, process.hints, tuple(range(p)), p))
    survey.look_closer()
    undefined, scanned = int(np.isinf(survey.s).sum()), len(survey.s)
    survey.scan(survey.scale.values(scatter(p, 2 + 3 * p)))
    survey.refine()
    for _ in range(_ROUNDS):
        if np.argmin(survey.s) < scanned:
            break
        looked = len(survey.s)
        survey.look_closer()
        # Only a move of more than a standard error calls for another look.
        if survey.s[:looked].min() < survey.s.min() + _JAGGED:
            break
    best = [np.argmin(survey.s)]
    return Minima(survey.theta[best], squared(survey.g[best]), True, undefined, scanned)


def plausible_bounds(process: MomentProcess, best: Array, free: Array) -> Array:
    """Return the bounds, widened in the parameters ``free`` if the data point beyond them.

    ``best``, (1, p), is the minimum within them. They grow to hold the AR set if it is
    bounded. If it is not, they grow to hold the minimum of S, and far enough for the set
    to reach them and be called cut off.
    """
    center, half = process.bounds.mean(axis=1), np.ptp(process.bounds, axis=1) / 2
    wide = np.where(
        free[:, None],
        center[:, None] + _WIDER * np.outer(half, [-1, 1]),
        process.bounds,
    )
    survey = Survey(process, Magnitudes(wide, 1e-3 / _WIDER))
    survey.scan(survey.scale.values(scatter(process.p, 3 + 3 * process.p)))
    survey.add(best)
    inside = survey.s[-1]
    level = max(chi2_quantile(_PLAUSIBLE, process.k), min(inside, survey.s.min()))
    survey.refine(level)
    reach = np.max(np.abs(survey.theta - center) / half, axis=1)
    beyond = (reach > 1 + 1e-9) & (survey.s <= level)
    if not beyond.any():
        return process.bounds
    if reach[beyond].max() > _WIDER / 10:
        nearest = reach == reach[beyond].min()
        lowest = beyond & (
            survey.s < min(survey.s[beyond].min() + _JAGGED / 2, inside - _JAGGED)
        )
        lowest &= reach == reach[lowest].min(initial=np.inf)
        beyond = (nearest & (reach > 2)) | lowest
    points = np.vstack(
        [process.bounds.T, center + _MARGIN * (survey.theta[beyond] - center)]
    )
    found = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return np.where(free[:, None], found, process.bounds)


def _edges(points: Array) -> Array:
    """Return the pairs of neighbouring points."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    corners = np.sort(Delaunay(points).simplices, axis=1)
    pairs = itertools.combinations(range(corners.shape[1]), 2)
    return np.unique(np.vstack([corners[:, pair] for pair in pairs]), axis=0)
