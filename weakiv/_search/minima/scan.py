r"""The global minimum of a smooth objective, by a scan and many descents.

Weak identification leaves :math:`S(\theta)` flat, with several minima (Stock and Wright
2000). So descent starts from every *dip*: a point of a scan, (M, p), that is lower than
its 2p + 2 nearest neighbours.
"""

from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.spatial import KDTree

from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.sketch import Sketch, sketch
from weakiv._moments.process import MomentProcess
from weakiv._numerics.points import scatter
from weakiv._search.minima.local import FLAT, Minima, local_minima, pull
from weakiv._search.minima.scales import Magnitudes
from weakiv._typing import Array

_MOST_POINTS = 12  # a scan has 2**(6 + 2p) points, up to 2 to this power
# Descent starts from this many of a scan's lowest points, and of its lowest dips. Some
# points are pulled whatever their S, since a plateau's height says nothing.
_LOWEST, _DIPS, _BLIND = 6, 24, 8
_DIGITS = 4  # minima whose coordinates agree to these are one
# A sketch's minima are distinct if they differ in the first number of digits. The best few go on
# to all the rows, and so do others that an error in the variance could make the best.
_SKETCH_DIGITS, _POLISHED, _NEARLY_BEST = 2, 6, 2
_NARROW = 0.1  # a focus is scanned if it is this share of the range, or less
# A focus reaches this many times as far from zero as the minimum, or as its errors' span.
_FOCUS, _SPAN = 4, 5


class Objective(Protocol):
    """What to minimise in place of S."""

    def value(self, process: Any, theta: Array) -> Array:
        """Return the objective on a process or on its sketch."""

    def expansion(self, process: Any, theta: Array) -> Array:
        """Return its expansions."""


def global_minima(
    process: MomentProcess, hints: Array, objective: Objective | None = None
) -> Minima:
    """Scan the whole space, and descend from every promising point.

    A box is scanned evenly, then by orders of magnitude, and then evenly again at the
    size of the best minimum. With many rows each scan is of a sketch, and its minima are
    descended again on all the rows.
    """
    p, order = process.p, tuple(range(process.p))
    power, stages = min(6 + 2 * p, _MOST_POINTS), list[tuple[Array, Array, Array]]()

    def descended(on: MomentProcess, starts: Array) -> tuple[Array, Array, Array]:
        expansion = partial(objective.expansion, on) if objective else None
        return local_minima(on, starts, order, p, expansion)

    def heights_at(on: MomentProcess, theta: Array) -> Array:
        return objective.value(on, theta) if objective else on.s_at(theta)

    def unpolished(small: Sketch, found: tuple[Array, Array, Array]) -> Array:
        """Return the sketch's best minima, but for those that an earlier scan has found."""
        starts, values, _ = ranked_minima(process, [found], _SKETCH_DIGITS)
        starts = starts[: max(_POLISHED, np.sum(values < _NEARLY_BEST * values[0]))]
        if not stages:
            return starts
        known = descended(small, ranked_minima(process, stages)[0])[0]
        gaps = _places(process, starts)[:, None] - _places(process, known)
        return starts[np.abs(gaps).max(axis=2).min(axis=1) > 10.0**-_DIGITS]

    def explore(points: Array, theta: Array, hints: Array) -> int:
        """Descend from the scan's low points, and return how many are undefined."""
        small = None
        if isinstance(process, SampleProcess):
            small = sketch(process, np.vstack([hints, theta]))
        on = small or process
        heights = heights_at(on, theta)
        starts = np.vstack([hints, theta[low_points(points, heights)]])
        if objective is None:
            starts = np.vstack(
                [starts, pull(on, np.vstack([starts, theta[:_BLIND]]), order, p)]
            )
        found = descended(on, starts)
        if small:
            starts = unpolished(small, found)
            # Another covariance has other dips.
            if objective is None and not small.true_noise:
                heights = heights_at(process, theta)
                starts = np.vstack([starts, theta[low_points(points, heights)]])
            if not len(starts):
                return int(np.isnan(heights).sum())
            found = descended(process, starts)
        stages.append(found)
        return int(np.isnan(heights).sum())

    even, focus = scatter(p, power), None
    undefined = explore(even, process.values(even), hints)
    if not process.is_projective:
        fewer = scatter(p, power - 1)
        explore(fewer, Magnitudes(process.box).values(fewer), hints[:0])
        focus = focus_of(process, ranked_minima(process, stages)[0][0])
        if focus is not None:
            explore(even, process.values(within(focus, even)), hints[:0])
    found, values, converged = ranked_minima(process, stages)
    return Minima(found, values, converged, undefined, len(even), focus)


def within(box: Array, coordinates: Array) -> Array:
    """Move coordinates from the whole space into a part of it."""
    return box.mean(axis=0) + coordinates * np.ptp(box, axis=0) / np.pi


def low_points(points: Array, heights: Array) -> Array:
    """Return the places of a scan's lowest points, and of its lowest dips."""
    defined = max((~np.isnan(heights)).sum(), 1)
    heights = np.where(np.isnan(heights), np.inf, heights)
    neighbours = KDTree(points).query(points, 3 + 2 * points.shape[1])[1]
    ranked = np.argsort(heights)[:defined]
    dips = ranked[(heights[:, None] <= heights[neighbours]).all(axis=1)[ranked]]
    return np.union1d(ranked[:_LOWEST], dips[:_DIPS])


def ranked_minima(
    process: MomentProcess,
    stages: list[tuple[Array, Array, Array]],
    digits: int = _DIGITS,
) -> tuple[Array, Array, bool]:
    """Return the distinct minima and their values, rising, and if the best converged."""
    found, values, converged = map(np.concatenate, zip(*stages, strict=True))
    # Of minima that tie, as in a model with a symmetry, the first stage's leads.
    late = np.arange(len(values)) >= len(stages[0][1])
    ranked = np.argsort(np.where(late, tie(values), values), kind="stable")
    places = _places(process, found[ranked])
    first = np.unique(np.round(places, digits), axis=0, return_index=True)[1]
    distinct = ranked[np.sort(first)]
    tied = values <= tie(values.min())
    return found[distinct], values[distinct], bool(converged[tied].any())


def _places(process: MomentProcess, theta: Array) -> Array:
    """Return coordinates in which points of any size can be told apart."""
    places = process.coordinates(theta)
    if process.is_projective:
        return places
    return np.hstack([places, Magnitudes(process.box).coordinates(theta)])


def tie(values: Array) -> Array:
    """Return the largest values that equal these, to the precision of a descent."""
    return values * (1 + 1e-9) + 1e-12


def focus_of(process: MomentProcess, best: Array) -> Array | None:
    """Return a box around zero of a few times the size of ``best``, if that is narrow."""
    d = np.nan_to_num(process.expansions(best[None])[0, 1:])
    errors = np.sqrt(
        np.abs(np.diag(np.linalg.pinv(d @ d.T + FLAT * np.eye(process.p))))
    )
    origin, at = process.coordinates(np.array([Magnitudes(process.box).origin, best]))
    reach = _FOCUS * np.maximum(np.abs(at - origin), _SPAN * errors)
    box = np.clip([origin - reach, origin + reach], -np.pi / 2, np.pi / 2)
    return box if np.ptp(box, axis=0).min() < _NARROW * np.pi else None
