r"""The global minimum of a smooth objective, by a scan and many descents.

Weak identification leaves :math:`S(\theta)` flat, with several minima (Stock and Wright
2000). So descent starts from every *dip*: a point of a scan, (M, p), that is lower than
its 2p + 2 nearest neighbours.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from weakiv._moments.process import MomentProcess
from weakiv._numerics.points import scatter
from weakiv._search.local import FLAT, Minima, local_minima, pull
from weakiv._search.scales import Magnitudes
from weakiv._typing import Array

_MOST_POINTS = 12  # a scan has 2**(6 + 2p) points, up to 2 to this power
# Descent starts from this many of a scan's lowest points, and of its lowest dips. Some
# points are pulled whatever their S, since a plateau's height says nothing.
_LOWEST, _DIPS, _BLIND = 6, 24, 8
_DIGITS = 4  # minima whose coordinates agree to these are one
_NARROW = 0.1  # a focus is scanned if it is this share of the range, or less
# A focus reaches this many times as far from zero as the minimum, or as its errors' span.
_FOCUS, _SPAN = 4, 5


def global_minima(
    process: MomentProcess,
    hints: Array,
    value: Callable[[Array], Array] | None = None,
    expansion: Callable[[Array], Array] | None = None,
) -> Minima:
    """Scan the whole space, and descend from every promising point.

    A box is scanned evenly, then by orders of magnitude, and then evenly again at the
    size of the best minimum. The objective is S, unless ``value`` and ``expansion`` give another.
    """
    p, order = process.p, tuple(range(process.p))
    power, stages = min(6 + 2 * p, _MOST_POINTS), []

    def explore(points: Array, theta: Array, hints: Array) -> int:
        """Descend from the scan's low points, and return how many are undefined."""
        heights = value(theta) if value else process.map(lambda nulls: nulls.s, theta)
        starts = np.vstack([hints, theta[_low_points(points, heights)]])
        if expansion is None:
            pulled = pull(process, np.vstack([starts, theta[:_BLIND]]), order, p)
            starts = np.vstack([starts, pulled])
        stages.append(local_minima(process, starts, order, p, expansion))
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
    return np.union1d(ranked[:_LOWEST], dips[:_DIPS])


def _ranked(
    process: MomentProcess, stages: list[tuple[Array, Array, Array]]
) -> tuple[Array, Array, bool]:
    """Return the distinct minima and their values, rising, and if the best converged."""
    found, values, converged = map(np.concatenate, zip(*stages, strict=True))
    # Of minima that tie, as in a model with a symmetry, the first stage's leads.
    late = np.arange(len(values)) >= len(stages[0][1])
    ranked = np.argsort(np.where(late, _tie(values), values), kind="stable")
    places = process.coordinates(found[ranked])
    if np.isfinite(process.bounds).all():
        places = np.hstack(
            [places, Magnitudes(process.bounds).coordinates(found[ranked])]
        )
    first = np.unique(np.round(places, _DIGITS), axis=0, return_index=True)[1]
    distinct = ranked[np.sort(first)]
    tied = values <= _tie(values.min())
    return found[distinct], values[distinct], bool(converged[tied].any())


def _tie(values: Array) -> Array:
    """Return the largest values that equal these, to the precision of a descent."""
    return values * (1 + 1e-9) + 1e-12


def _focus(process: MomentProcess, best: Array) -> Array | None:
    """Return a box around zero of a few times the size of ``best``, if that is narrow."""
    d = np.nan_to_num(process.at(best[None]).d[0])
    errors = np.sqrt(
        np.abs(np.diag(np.linalg.pinv(d @ d.T + FLAT * np.eye(process.p))))
    )
    origin, at = process.coordinates(
        np.array([Magnitudes(process.bounds).origin, best])
    )
    reach = _FOCUS * np.maximum(np.abs(at - origin), _SPAN * errors)
    box = np.clip([origin - reach, origin + reach], -np.pi / 2, np.pi / 2)
    return box if np.ptp(box, axis=0).min() < _NARROW * np.pi else None
