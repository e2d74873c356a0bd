"""Inverting a test of one parameter, over the whole line."""

import numpy as np

from weakiv._distributions.roots import crossings, scan, z_margin
from weakiv._inference.base import Test
from weakiv._moments.linear import LinearProcess
from weakiv._sets.homoskedastic import closed_form
from weakiv._typing import Array

Intervals = list[tuple[float, float]]


def invert(test: Test, process: LinearProcess) -> Intervals:
    """Return the intervals of parameter values that the test accepts."""
    ends = np.array([-np.inf, np.inf])
    for part in test.parts(process):
        own = closed_form(part, process)
        ends = _intersect(ends, _search(part, process) if own is None else own)
    values = process.values(ends)[:, 0]
    values = np.where(np.abs(ends) >= np.pi / 2, np.copysign(np.inf, ends), values)
    return [(low, high) for low, high in values.reshape(-1, 2).tolist()]


def _search(test: Test, process: LinearProcess) -> Array:
    def margin(x: Array) -> Array:
        return z_margin(process.map(test.screened, process.values(x)), test.alpha)

    # Looking closer than the draws can see would only find their noise.
    rounds, tolerance = (3, 1e-5) if test.simulated else (40, 1e-12)
    grid, values = scan(margin, process.landmarks.grid, rounds)
    roots = crossings(margin, grid, values, tolerance)
    return np.r_[grid[:1][values[:1] >= 0], roots, grid[-1:][values[-1:] >= 0]]


def _intersect(first: Array, second: Array) -> Array:
    low = np.maximum.outer(first[::2], second[::2])
    high = np.minimum.outer(first[1::2], second[1::2])
    return np.column_stack([low[low <= high], high[low <= high]]).ravel()
