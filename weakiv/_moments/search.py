"""The global minimum of S, over all parameters or over some."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from weakiv._moments.descent import bounded_step, descend
from weakiv._moments.process import MomentProcess, Nulls, Order
from weakiv._moments.scales import Magnitudes
from weakiv._typing import Array

# Added to D D', it caps a standard error at about a twentieth of the whole range.
FLAT = 30.0
RIVAL = 50.0  # S further above its minimum than this is rejected by every test
_NARROW = 0.1  # a focus is scanned if it is this share of the range, or less


@dataclass(frozen=True)
class Minima:
    """Distinct local minima, the best first."""

    theta: Array
    values: Array
    converged: bool  # the best one
    undefined: int  # points of the scan at which the objective is not finite
    scanned: int
    focus: Array | None = None  # a far smaller box, (2, p) coordinates, around the best

    def rivals(self, most: int) -> Array:
        """Return the minima that a test may not reject, ``most`` of them at most."""
        return self.theta[self.values <= self.values[0] + RIVAL][:most]


@lru_cache(maxsize=16)
def scatter(p: int, power: int) -> Array:
    """Return 2**power evenly spread coordinates."""
    return np.pi * (qmc.Sobol(p, rng=0).random_base2(power) - 0.5)


def local_minima(
    process: MomentProcess,
    starts: Array,
    order: Order,
    free: int,
    jet: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Descend from each start in the first ``free`` parameters of ``order``."""

    def own(theta: Array) -> Array:
        return process.map(
            lambda x: process.jets(x.theta, order).value[:, : 1 + free], theta
        )

    return descend(
        lambda theta, _: (jet or own)(theta),
        lambda theta, step: process.move(theta, step, order),
        lambda theta: process.room(theta, order[:free]),
        starts,
    )


def pull(process: MomentProcess, theta: Array, order: Order, free: int) -> Array:
    """Take steps of iterated GMM, which cross the plateaus of S towards a root of g."""

    def step(nulls: Nulls) -> Array:
        jet = process.jets(nulls.theta, order).plain[:, : 1 + free]
        return bounded_step(jet, *process.room(nulls.theta, order[:free]))

    for _ in range(3):
        theta = process.move(theta, np.nan_to_num(process.map(step, theta)), order)
    return theta


def global_minima(
    process: MomentProcess,
    hints: Array,
    value: Callable[[Array], Array] | None = None,
    jet: Callable[[Array], Array] | None = None,
) -> Minima:
    """Scan the whole space, and descend from every promising point.

    A box is scanned evenly, then by orders of magnitude, and then evenly again at the
    size of the best minimum. The objective is S, unless ``value`` and ``jet`` give another.
    """
    p, order = process.p, tuple(range(process.p))
    power, stages = min(6 + 2 * p, 12), []

    def explore(points: Array, theta: Array, hints: Array) -> int:
        """Descend from the scan's low points, and return how many are undefined."""
        heights = value(theta) if value else process.map(lambda nulls: nulls.s, theta)
        starts = np.vstack([hints, theta[_low_points(points, heights)]])
        if jet is None:
            pulled = pull(process, np.vstack([starts, theta[:8]]), order, p)
            starts = np.vstack([starts, pulled])
        stages.append(local_minima(process, starts, order, p, jet))
        return int(np.isnan(heights).sum())

    even, focus = scatter(p, power), None
    undefined = explore(even, process.values(even), hints)
    if np.isfinite(process.bounds).all():
        fewer = scatter(p, power - 1)
        explore(fewer, Magnitudes(process.bounds).values(fewer), hints[:0])
        focus = _focus(process, _ranked(process, stages)[0][0])
        if focus is not None:
            explore(even, process.values(within(focus, even)), hints[:0])
    found, values, converged = _ranked(process, stages)
    return Minima(found, values, converged, undefined, len(even), focus)


def within(box: Array, coordinates: Array) -> Array:
    """Move coordinates from the whole space into a part of it."""
    return box.mean(axis=0) + coordinates * np.ptp(box, axis=0) / np.pi


def _low_points(points: Array, heights: Array) -> Array:
    """Return the places of a scan's lowest points, and of its lowest dips."""
    defined = max((~np.isnan(heights)).sum(), 1)
    heights = np.where(np.isnan(heights), np.inf, heights)
    neighbours = KDTree(points).query(points, 3 + 2 * points.shape[1])[1]
    ranked = np.argsort(heights)[:defined]
    dips = ranked[(heights[:, None] <= heights[neighbours]).all(axis=1)[ranked]]
    return np.union1d(ranked[:6], dips[:24])


def _ranked(
    process: MomentProcess, stages: list[tuple[Array, Array, Array]]
) -> tuple[Array, Array, bool]:
    """Return the distinct minima and their values, rising, and if the best converged."""
    found, values, converged = map(np.concatenate, zip(*stages, strict=True))
    # Of minima that tie, as in a model with a symmetry, the first stage's leads.
    late = np.arange(len(values)) >= len(stages[0][1])
    ranked = np.argsort(
        np.where(late, values * (1 + 1e-9) + 1e-12, values), kind="stable"
    )
    places = process.coordinates(found[ranked])
    if np.isfinite(process.bounds).all():
        places = np.hstack(
            [places, Magnitudes(process.bounds).coordinates(found[ranked])]
        )
    first = np.unique(np.round(places, 4), axis=0, return_index=True)[1]
    distinct = ranked[np.sort(first)]
    tied = values <= values.min() * (1 + 1e-9) + 1e-12
    return found[distinct], values[distinct], bool(converged[tied].any())


def _focus(process: MomentProcess, best: Array) -> Array | None:
    """Return a box around zero of a few times the size of ``best``, if that is narrow."""
    d = np.nan_to_num(process.at(best[None]).d[0])
    errors = np.sqrt(
        np.abs(np.diag(np.linalg.pinv(d @ d.T + FLAT * np.eye(process.p))))
    )
    origin, at = process.coordinates(
        np.array([Magnitudes(process.bounds).origin, best])
    )
    reach = 4 * np.maximum(np.abs(at - origin), 5 * errors)
    box = np.clip([origin - reach, origin + reach], -np.pi / 2, np.pi / 2)
    return box if np.ptp(box, axis=0).min() < _NARROW * np.pi else None
