r"""Inverting a test of one parameter, over the whole line (Mikusheva 2010).

The ends of :math:`\{\theta : p(\theta) \ge \alpha\}` are the roots of p - alpha between
the points of a grid that resolves the process. They are a rising array of coordinates,
two for each interval.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from weakiv._cache import per_object
from weakiv._distributions.roots import REJECTED, Function, crossings, scan, z_margin
from weakiv._inference.base import Test, where_defined
from weakiv._moments.linear.lines import SEAM, Lines
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._search.level import is_linear_view, level_grid, walk_outwards
from weakiv._search.line import Surveyed
from weakiv._search.nodes.alternatives import line_grid
from weakiv._sets.homoskedastic import closed_form
from weakiv._typing import Array

# How often to halve the grid where a piece may hide, and the share of its usual step to
# which an end is solved: for exact p-values, simulated ones, and step functions.
_EXACT, _NOISY, _STEPPED = (40, 0.0), (3, 1e-4), (0, 0.02)
# Halvings, where each point takes a search and each piece has a point already.
_FOR_GAPS = 5
_EXACT_TEST = 1e-9  # a test whose tolerance is below this is exact
_LOCAL_TOLERANCE = 2e-4  # standard errors, in a model whose every point is costly
_LAST_DIGIT = 2e-16
_WHOLE = np.array([-np.pi / 2, np.pi / 2])


class Accepted(NamedTuple):
    """The values of one parameter that a test accepts."""

    intervals: tuple[tuple[float, float], ...]
    bounds: tuple[float, float]
    undefined: int  # points at which the moments were not finite


def invert(test: Test, process: MomentProcess) -> Accepted:
    """Return the parameter values that the test accepts."""
    if test.level_of_s(process) is None:
        return _inverted(test, process)
    # With as many moments as parameters, most tests of a table are this same one.
    known = _level_sets(process)
    if test not in known:
        known[test] = _inverted(test, process)
    return known[test]


@per_object
def _level_sets(process: MomentProcess) -> dict[Test, Accepted]:
    return {}


def _inverted(test: Test, process: MomentProcess) -> Accepted:
    ends, undefined = np.array([-np.inf, np.inf]), 0
    for part in test.parts(process):
        own = closed_form(part, process)
        if own is None:
            own, undefined = _search(part, process)
        ends = _intersect(ends, own)
    low, high = process.bounds[0].tolist()
    return Accepted(as_intervals(process, ends), (low, high), undefined)


def invert_together(
    test: Test, like: MomentProcess, surveyed: Sequence[Surveyed]
) -> list[tuple[tuple[float, float], ...]]:
    """Return the intervals that a test accepts on each of many lines, from one search of all.

    The test must need nothing of a process but its moments at the null. All have the covariance
    of the kind that ``like`` has.
    """
    lines = Lines([process for process, _ in surveyed])
    lines.clusters, lines.cosines = like.clusters, like.cosines

    def margin(part: Test, pvalues: Callable[[Nulls], Array], x: Array) -> Array:
        found = lines.map(where_defined(pvalues), lines.values(x))
        return z_margin(found, part.threshold)

    start = lines.joined([found.grid for _, found in surveyed])
    ends = [np.array([-np.inf, np.inf])] * len(surveyed)
    for part in test.parts(lines):
        rounds = _closeness(part, lines)[0]
        grid, values = scan(partial(margin, part, part.screened), start, rounds, SEAM)
        values = np.nan_to_num(values, nan=REJECTED)
        # Near an end a screen would settle nothing.
        exact = partial(margin, part, part.pvalues)
        roots = _roots(exact, grid, values, part, lines)
        pairs = zip(ends, lines.apart(grid, values), lines.apart(roots), strict=True)
        ends = [_intersect(x, accepted_ends(_WHOLE, *own)) for x, *own in pairs]
    return [as_intervals(x[0], own) for x, own in zip(surveyed, ends, strict=True)]


def as_intervals(
    process: MomentProcess, ends: Array
) -> tuple[tuple[float, float], ...]:
    """Return the parameter's intervals, given their ends as coordinates."""
    values = np.select(
        [ends <= -np.pi / 2, ends >= np.pi / 2],
        [*process.bounds[0]],
        process.values(ends)[:, 0],
    )
    return tuple((a, b) for a, b in values.reshape(-1, 2).tolist())


def accepted_ends(grid: Array, margins: Array, roots: Array) -> Array:
    """Return a margin's roots, and each end of its grid at which it accepts."""
    return np.r_[grid[:1][margins[:1] >= 0], roots, grid[-1:][margins[-1:] >= 0]]


def _search(test: Test, process: MomentProcess) -> tuple[Array, int]:
    """Return the accepted intervals' ends as coordinates, and the undefined points."""

    def margin(x: Array) -> Array:
        return z_margin(
            test.over(process, process.values(x), screen=True), test.threshold
        )

    rounds = _closeness(test, process)[0]
    test.prepare(process)  # which may refuse, before any search
    level = test.level_of_s(process)
    if level is not None or is_linear_view(process):
        process = process.remembering(level)
    if process.is_local:
        grid, values = walk_outwards(margin, process)
    else:
        if (own := test.grid(process)) is not None:
            grid = own
        else:
            grid = (
                line_grid(process).grid if level is None else level_grid(process, level)
            )
        if level is not None and process.parent and not process.is_projective:
            rounds = min(rounds, _FOR_GAPS)
        grid, values = scan(margin, grid, rounds)
    undefined = np.isnan(values)
    values[undefined] = REJECTED
    roots = _roots(margin, grid, values, test, process)
    if np.isinf(process.bounds).all() and not process.is_projective:
        # Without bounds a nonlinear model overflows in the end. Beyond a rejection that is no news.
        defined = np.flatnonzero(~undefined)
        if defined.size:
            undefined[: defined[0]] = values[defined[0]] >= 0
            undefined[defined[-1] + 1 :] = values[defined[-1]] >= 0
    return accepted_ends(grid, values, roots), int(undefined.sum())


def _closeness(test: Test, process: MomentProcess) -> tuple[int, float]:
    """Return how closely to look. Closer than draws or a search can see, there is only noise."""
    if process.stepped:
        return _STEPPED
    return _EXACT if test.tolerance < _EXACT_TEST else _NOISY


def _roots(
    margin: Function, grid: Array, values: Array, test: Test, process: MomentProcess
) -> Array:
    """Solve for the ends, to a tolerance in the margin or a share of the grid's usual step."""
    tolerance = max(test.tolerance, _LOCAL_TOLERANCE * process.is_local)
    # Where each null takes both draws and a search, a good first try saves the most.
    is_costly = test.simulated and process.parent is not None
    has_steps = process.stepped or test.threshold != test.alpha
    # A local search that rejects its own minimum has only that point.
    gaps = np.diff(grid) if len(grid) > 1 else 0
    width = max(_closeness(test, process)[1] * np.quantile(gaps, 0.25), _LAST_DIGIT)
    return crossings(
        lambda x: np.nan_to_num(margin(x), nan=REJECTED),
        grid,
        values,
        tolerance,
        width,
        SEAM,
        is_smooth=is_costly and not has_steps,
    )


def _intersect(first: Array, second: Array) -> Array:
    low = np.maximum.outer(first[::2], second[::2])
    high = np.minimum.outer(first[1::2], second[1::2])
    return np.column_stack([low[low <= high], high[low <= high]]).ravel()
