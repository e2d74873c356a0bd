r"""A grid for one parameter on which no feature of a statistic is missed.

Statistics change fast in three kinds of place: near a *pole*, where the covariance is
nearly singular; where D is nearly zero, so that its direction swings; and at the
stationary points of S, the roots of :math:`g'D`, where K is zero (Kleibergen 2005, §3).
Grids are rising coordinates, (M,). Points crowd around a pole of width w with the
wrapped Cauchy density :math:`w / (\sin^2 x + w^2 \cos^2 x)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weakiv._cache import per_object, remembered
from weakiv._distributions.roots import bisect, crossings, scan
from weakiv._moments.linear.lines import SEAM, Lines, in_groups
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import MomentProcess
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

# Points beside each stationary point, in standard errors: a thin piece's ends lie there.
_STEPS = np.array([1.0, 1.7, 2.3, 3.2, 5.0, 9.0, 20.0])
_NEARBY = 0.1  # radians: beyond this the even grid is fine enough
_TURN = 0.1  # the squared change in D's direction between neighbours: about 18 degrees
_PER_WIDTH = 10  # points of an even grid in each radian, or each width of a pole
_NARROW_POLE = 0.2  # a wider one is resolved by even angles
_EVEN, _PER_POLE = 257, 64  # points that integrate the density: evenly, and at a pole
_DEPTH = 45  # halvings of an interval, after which its ends differ by rounding
_AT_AN_END = 1e-12  # radians
_SLOPE_STEP = 1e-4  # of an interval: the step that gives the score's slope


def wrap(angles: Array) -> Array:
    """Return the same points of the projective line, in [-pi/2, pi/2)."""
    return (angles + np.pi / 2) % np.pi - np.pi / 2


def spread(centers: Array, widths: Array, count: int) -> Array:
    """Return angles that crowd around each centre, as a wrapped Cauchy law does."""
    even = np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5))
    return wrap(centers[:, None] + np.arctan(widths[:, None] * even)).ravel()


def crowding(angles: Array, centers: Array, widths: Array) -> Array:
    """Return the density of ``spread`` at each angle, for each centre, times pi."""
    sine = np.sin(angles[:, None] - centers) ** 2
    return widths / (sine + widths**2 * (1 - sine))


@dataclass(frozen=True)
class LineGrid:
    """A grid of coordinates that resolves a process, and S's stationary points.

    K is zero at each stationary point, so a confidence set can have a piece there
    that is thinner than any even grid.
    """

    grid: Array
    stationary: Array
    least: float  # the stationary point with the smallest S


Surveyed = tuple[LinearProcess, LineGrid]


@per_object
def linear_grid(process: LinearProcess) -> LineGrid:
    """Return the grid of a linear process with one parameter."""
    grid = _even_grid(*process.poles)
    if process.k > 1:
        return survey_line(process, grid)
    # With one instrument, S is 0 where b is orthogonal to R, and greatest at b = V^-1 R.
    (mean,), loading = process.mean, process.loading[:, 0]
    (yy, xy), (_, xx) = loading @ loading.T
    peak = np.array([[xx, -xy], [-xy, yy]]) @ mean
    stationary = wrap(np.arctan2([mean[0], -peak[1]], [mean[1], peak[0]]))
    sines, cosines = np.sin(stationary), np.cos(stationary)
    noise = np.sqrt(np.abs(yy * cosines**2 - 2 * xy * sines * cosines + xx * sines**2))
    around = _around(stationary, np.linalg.norm(mean) / (noise + 1e-300), grid)
    points = np.unique(np.r_[stationary, grid, around])
    return LineGrid(points, np.sort(stationary), float(stationary[0]))


def linear_grids(processes: Sequence[LinearProcess]) -> list[LineGrid]:
    """Return ``linear_grid`` of many processes with the same moments, from one survey of all."""
    if not processes or processes[0].k == 1:
        return [linear_grid(x) for x in processes]
    return [x for part in in_groups(processes) for x in _surveyed_together(part)]


def _surveyed_together(processes: Sequence[LinearProcess]) -> list[LineGrid]:
    lines, found = Lines(processes), []
    whole = survey_line(lines, lines.joined([_even_grid(*x.poles) for x in processes]))
    s = lines.apart(whole.grid, lines.s_at(lines.values(whole.grid)))
    parts = lines.apart(whole.grid), lines.apart(whole.stationary), s
    for angles, stationary, own in zip(*parts, strict=True):
        # A position has lost the last digits of its line's ends.
        inside = angles[np.abs(angles) < np.pi / 2 - _AT_AN_END]
        least = np.clip(angles[np.nanargmin(own)], -np.pi / 2, np.pi / 2)
        found.append(
            LineGrid(np.r_[-np.pi / 2, inside, np.pi / 2], stationary, float(least))
        )
    return found


def survey_line(process: MomentProcess, grid: Array, depth: int = _DEPTH) -> LineGrid:
    """Survey a process with one parameter, from a grid on which it is smooth.

    ``depth`` is how often an interval may be halved.
    """

    # Most points are looked at several times.
    @remembered
    def value(x: Array) -> Array:
        return process.map(lambda nulls: nulls.value, process.values(x))

    def slope(x: Array) -> Array:
        expansion = value(x)
        return np.sum(expansion[:, 0] * expansion[:, 1], axis=1)

    def score(x: Array) -> Array:
        return -slope(x) / np.sqrt(squared(value(x)[:, 1]) + 1e-300)

    values = value(grid)
    # K jumps where D is nearly zero, because its direction swings round there.
    for _ in range(depth if process.k > 1 else 0):
        unit = values[:, 1] / np.sqrt(squared(values[:, 1:]) + 1e-300)
        gaps = np.diff(grid)
        split = (
            (squared(np.diff(unit, axis=0)) > _TURN) & (gaps > 1e-14) & (gaps < SEAM)
        )
        if not split.any():
            break
        grid, values = bisect(value, grid, values, split)

    grid = scan(score, grid, depth, SEAM)[0]
    stationary = crossings(
        slope, grid, slope(grid), 0.0, 2.0 ** -min(3 * depth, 52), SEAM
    )
    around = np.empty(0)
    if stationary.size:
        near = (
            _SLOPE_STEP * np.diff(grid)[np.searchsorted(grid, stationary).clip(1) - 1]
        )
        ahead, behind = np.split(score(np.r_[stationary + near, stationary - near]), 2)
        around = _around(stationary, np.abs(ahead - behind) / (2 * near), grid)
    candidates = np.r_[stationary, grid]
    least = candidates[np.nanargmin(squared(value(candidates)[:, 0]))]
    return LineGrid(np.unique(np.r_[candidates, around]), stationary, float(least))


def _around(stationary: Array, rate: Array, grid: Array) -> Array:
    """Return points beside the stationary ones, given how fast the score changes there."""
    steps = np.outer(1 / np.fmax(rate, 1), np.r_[-_STEPS, _STEPS])
    return (stationary[:, None] + steps)[np.abs(steps) < _NEARBY].clip(
        grid[0], grid[-1]
    )


def _even_grid(centers: Array, widths: Array) -> Array:
    """Return angles that are evenly spaced in the distance to the nearest pole."""
    ends = np.linspace(-np.pi / 2, np.pi / 2, _EVEN)
    fine = np.unique(
        np.r_[
            ends,
            spread(
                centers[widths < _NARROW_POLE], widths[widths < _NARROW_POLE], _PER_POLE
            ),
        ]
    )
    density = np.maximum(crowding(fine, centers, widths).max(axis=1), 1)
    length = np.r_[0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1]) / 2)]
    return np.interp(
        np.linspace(0, length[-1], int(_PER_WIDTH * length[-1]) + 2), length, fine
    )
