"""What else a search of S found: other minima, ties, and moments that are not smooth."""

from dataclasses import replace

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._search.minima.local import Minima
from weakiv._typing import Array

_TIED = 1e-7  # the share of 1 + S within which two minima fit equally well
_MOST_RIVALS = 5
_HILL = 1e-4  # by this much S must rise between two minima, or they are one valley
_BETWEEN = np.array([0.25, 0.5, 0.75])
# The shares of a range over which a step function is flat, and is not.
_FINE, _COARSE = 1e-7, 1e-2
_MATERIAL = 1e-4  # of a moment's size: a smaller change could vanish in rounding


def with_ties_broken(process: SmoothProcess, found: Minima) -> tuple[Minima, bool]:
    """Put first, of the minima that fit best, the nearest to the start. Tell if there are several.

    Without a start it is the nearest to the middle of the bounds, and then the highest.
    """
    tied = np.flatnonzero(
        found.values <= found.values[0] + _TIED * (1 + found.values[0])
    )
    tied = np.r_[
        0, tied[1:][_are_apart(process, found.theta[0], found.theta[tied[1:]])]
    ]
    if len(tied) == 1:
        return found, False
    places = process.coordinates(found.theta[tied])
    distances = np.linalg.norm(places - process.coordinates(process.hints[-1:]), axis=1)
    ranks = np.lexsort([*-places.round(4).T[::-1], distances.round(4)])
    order = np.r_[tied[ranks], np.delete(np.arange(len(found.theta)), tied)]
    return replace(found, theta=found.theta[order], values=found.values[order]), True


def rivals_of(process: SmoothProcess, found: Minima) -> Array | None:
    """Return the other minima that the 5% AR test does not reject, each followed by its S."""
    others = found.theta[1 : 1 + 2 * _MOST_RIVALS]
    if not len(others):
        return None
    s = process.s_at(others)
    accepted, kept = s <= chi2_quantile(0.05, process.k), [found.theta[0]]
    for theta in others[accepted]:
        if _are_apart(process, theta, np.array(kept)).all():
            kept.append(theta)
    rivals = np.array(kept[1 : 1 + _MOST_RIVALS])
    return np.column_stack([rivals, process.s_at(rivals)]) if len(rivals) else None


def _are_apart(process: SmoothProcess, theta: Array, others: Array) -> Array:
    """Mark the points from which a hill of S, or a gap in its domain, separates this one."""
    if not len(others):
        return np.zeros(0, dtype=bool)
    paths = others[:, None] + np.r_[0, 1, _BETWEEN][:, None] * (theta - others[:, None])
    s = process.s_at(paths.reshape(-1, process.p)).reshape(len(others), -1)
    rise = 1.0 if process.step else _HILL  # steps make hills of their own
    return np.asarray(~(s[:, 2:].max(axis=1) <= s[:, :2].max(axis=1) + rise))


def stepped_parameters(process: SmoothProcess, theta: Array) -> list[int]:
    """Return the parameters in which some moment is flat here, and at another height nearby."""
    if process.step or process.is_linear:
        return []
    low, high = process.bounds.T

    def moments(points: Array) -> Array:
        return process.raw(np.clip(points, low, high), ())[0][:, 0]

    steps = np.diag(process.inward(theta))
    with np.errstate(all="ignore"):
        here, noise = (x[0, 0] for x in process.raw(theta[None], ()))
        flat = moments(theta + _FINE * steps) == here
        suspects = np.flatnonzero(flat.any(axis=1))
        if not len(suspects):
            return []
        # A smooth function may be flat at one point, but not again after it has moved.
        further = theta + _COARSE * steps[suspects]
        there = moments(further)
        flat_again = moments(further + _FINE * steps[suspects]) == there
        size = np.abs(here) + np.linalg.norm(noise, axis=1)
        has_moved = np.abs(there - here) > _MATERIAL * size
    return suspects[(flat[suspects] & flat_again & has_moved).any(axis=1)].tolist()
