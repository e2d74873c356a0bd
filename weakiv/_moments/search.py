"""The global minimum of S, over all parameters or over some."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from weakiv._moments.descent import bounded_step, descend
from weakiv._moments.process import MomentProcess, Nulls, Order
from weakiv._typing import Array


@dataclass(frozen=True)
class Minima:
    """Distinct local minima, the best first."""

    theta: Array
    values: Array
    converged: bool  # the best one
    undefined: int  # points of the scan at which the objective is not finite
    scanned: int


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

    The objective is S, unless ``value`` and ``jet`` give another.
    """
    p, order = process.p, tuple(range(process.p))
    points = scatter(p, min(6 + 2 * p, 12))
    theta = process.values(points)
    heights = value(theta) if value else process.map(lambda nulls: nulls.s, theta)
    undefined = np.isnan(heights)
    heights = np.where(undefined, np.inf, heights)
    neighbours = KDTree(points).query(points, 3 + 2 * p)[1]
    ranked = np.argsort(heights)[: max((~undefined).sum(), 1)]
    dips = ranked[(heights[:, None] <= heights[neighbours]).all(axis=1)[ranked]]
    starts = np.vstack([hints, theta[np.union1d(ranked[:6], dips[:24])]])
    if jet is None:
        starts = np.vstack(
            [starts, pull(process, np.vstack([starts, theta[:8]]), order, p)]
        )
    found, values, converged = local_minima(process, starts, order, p, jet)
    ranked = np.argsort(values, kind="stable")
    places = np.round(process.coordinates(found[ranked]), 4)
    distinct = ranked[np.sort(np.unique(places, axis=0, return_index=True)[1])]
    tied = values <= values.min() * (1 + 1e-9) + 1e-12
    return Minima(
        found[distinct],
        values[distinct],
        bool(converged[tied].any()),
        int(undefined.sum()),
        len(points),
    )
