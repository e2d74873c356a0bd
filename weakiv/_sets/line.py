"""Inverting a test of one parameter, over the whole line."""

import numpy as np

from weakiv._distributions.roots import crossings, scan, z_margin
from weakiv._inference.base import Test
from weakiv._moments.process import MomentProcess
from weakiv._search.alternatives import line_grid
from weakiv._sets.confidence_set import ConfidenceSet
from weakiv._sets.homoskedastic import closed_form
from weakiv._typing import Array


def confidence_set(
    test: Test,
    process: MomentProcess,
    param: str,
    label: str,
    alternative: str = "two-sided",
) -> ConfidenceSet:
    """Return the parameter values that the test accepts."""
    ends, undefined = np.array([-np.inf, np.inf]), 0
    for part in test.parts(process):
        own = closed_form(part, process)
        if own is None:
            own, undefined = _search(part, process)
        ends = _intersect(ends, own)
    low, high = process.bounds[0].tolist()
    values = np.select(
        [ends <= -np.pi / 2, ends >= np.pi / 2], [low, high], process.values(ends)[:, 0]
    )
    intervals = tuple((a, b) for a, b in values.reshape(-1, 2).tolist())
    return ConfidenceSet(
        intervals, param, label, test.alpha, alternative, (low, high), undefined
    )


def _search(test: Test, process: MomentProcess) -> tuple[Array, int]:
    """Return the accepted intervals' ends as coordinates, and the undefined points."""

    def margin(x: Array) -> Array:
        return z_margin(test.over(process, process.values(x), screen=True), test.alpha)

    # Looking closer than the draws or a search can see would only find their noise.
    exact = test.tolerance < 1e-9 and not process.stepped
    grid, values = scan(
        margin, line_grid(process).grid, 40 if exact else 3 * (not process.stepped)
    )
    undefined = np.isnan(values)
    values[undefined] = -9
    roots = crossings(
        lambda x: np.nan_to_num(margin(x), nan=-9),
        grid,
        values,
        test.tolerance,
        2e-16
        if exact
        else (0.02 if process.stepped else 1e-4) * np.quantile(np.diff(grid), 0.25),
    )
    ends = np.r_[grid[:1][values[:1] >= 0], roots, grid[-1:][values[-1:] >= 0]]
    return ends, int(undefined.sum())


def _intersect(first: Array, second: Array) -> Array:
    low = np.maximum.outer(first[::2], second[::2])
    high = np.minimum.outer(first[1::2], second[1::2])
    return np.column_stack([low[low <= high], high[low <= high]]).ravel()
