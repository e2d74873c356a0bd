"""Roots of functions that are evaluated on whole arrays at a time.

A grid and its values are (M,). Brackets are closed by Chandrupatla's (1997) method, on
the scale of normal quantiles, on which a p-value is nearly linear in the null.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from weakiv._typing import Array

REJECTED = -9.0  # a margin that is far from acceptance
_ITERATIONS = 200  # halving alone would need under 60
_INSET = 0.02  # of a bracket, within which of its ends no first try falls
Function = Callable[[Array], Array]


def z_margin(pvalues: Array, alpha: float) -> Array:
    """Return a measure of p - alpha that is close to linear in the null value."""
    return special.ndtri(np.maximum(pvalues, 1e-300) / 2) - special.ndtri(alpha / 2)


def quantile(
    tail: Callable[[float], Array], alpha: float, low: float, high: float
) -> float:
    """Return where a falling tail probability passes alpha, within [low, high]."""

    def excess(x: float) -> float:
        return float(np.squeeze(tail(x))) - alpha

    if excess(low) <= 0:
        return low
    if excess(high) >= 0:
        return high
    return float(optimize.brentq(excess, low, high, xtol=1e-13, rtol=1e-14))


def open_quantile(tail: Callable[[float], float], alpha: float, rtol: float) -> float:
    """Return where a falling tail probability passes alpha, anywhere on the line."""
    excess = functools.cache(lambda x: float(z_margin(np.asarray(tail(x)), alpha)))
    low, high = 0.0, 8.0
    while excess(low) < 0 and low > -1e300:
        low, high = 8 * low - 8, low
    while excess(high) > 0 and high < 1e300:
        low, high = high, 8 * high
    return float(optimize.brentq(excess, low, high, xtol=1e-16, rtol=rtol, maxiter=500))


def scan(
    function: Function, grid: Array, rounds: int = 40, seam: float = np.inf
) -> tuple[Array, Array]:
    """Evaluate on a grid, and add points wherever the function may touch zero unseen.

    A point nearer to zero than both neighbours is suspect as long as it is closer
    to zero than to either of them. An interval wider than ``seam`` parts two separate grids.
    """
    values = function(grid)
    for _ in range(rounds):
        apart = np.diff(grid) > seam
        rise = np.where(apart, 0, np.diff(values) * np.where(values[:-1] < 0, -1, 1))
        same = apart | ((values[:-1] < 0) == (values[1:] < 0))
        left, right = np.r_[0, -rise], np.r_[rise, 0]
        suspect = (left >= 0) & (right >= 0) & np.r_[True, same] & np.r_[same, True]
        suspect &= np.abs(values) < 2 * np.maximum(left, right)
        split = (suspect[:-1] | suspect[1:]) & (np.diff(grid) > 1e-14) & ~apart
        if not split.any():
            break
        grid, values = bisect(function, grid, values, split)
    return grid, values


def bisect(
    function: Function, grid: Array, values: Array, split: Array
) -> tuple[Array, Array]:
    """Add the midpoints of the marked intervals."""
    at = np.flatnonzero(split)
    middles = (grid[at] + grid[at + 1]) / 2
    values = np.insert(values, at + 1, function(middles), axis=0)
    return np.insert(grid, at + 1, middles), values


def crossings(
    function: Function,
    grid: Array,
    values: Array,
    fatol: float,
    xatol: float = 2e-16,
    seam: float = np.inf,
    *,
    is_smooth: bool = False,
) -> Array:
    """Return the root in each interval of the grid, up to ``seam`` wide, where the sign changes.

    The first try is the interval's middle, or if the function ``is_smooth`` the secant's root.
    """
    changes = ((values[:-1] < 0) != (values[1:] < 0)) & ~np.isnan(np.diff(values))
    at = np.flatnonzero(changes & (np.diff(grid) <= seam))
    # The newest point, the other end of its bracket, and the point that it replaced.
    a, b, at_a, at_b = grid[at], grid[at + 1], values[at], values[at + 1]
    roots, live, t = a.copy(), np.arange(len(at)), np.full(len(at), 0.5)
    if is_smooth:
        t = np.clip(at_a / (at_a - at_b), _INSET, 1 - _INSET)
    # SciPy's own version spends longer on its bookkeeping than most functions here take.
    for _ in range(_ITERATIONS):
        roots[live] = np.where(np.abs(at_a) < np.abs(at_b), a, b)
        width, least = np.abs(b - a), xatol + 4e-16 * np.abs(roots[live])
        going = (np.minimum(np.abs(at_a), np.abs(at_b)) > fatol) & (width > least)
        if not going.any():
            break
        margin = least / (2 * width + 1e-300)
        t = np.clip(t, margin, 1 - margin)
        live, a, b, at_a, at_b, t = (x[going] for x in (live, a, b, at_a, at_b, t))
        x = a + t * (b - a)
        at_x = function(x)
        same = (at_x < 0) == (at_a < 0)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        a, at_a, b, at_b = x, at_x, np.where(same, b, a), np.where(same, at_b, at_a)
        t = _next_share(a, b, c, at_a, at_b, at_c)
    return roots


def _next_share(
    a: Array, b: Array, c: Array, at_a: Array, at_b: Array, at_c: Array
) -> Array:
    """Return how far to go from a to b: by inverse interpolation if safe, else halfway."""
    with np.errstate(all="ignore"):
        xi, phi = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        first = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        second = (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        return np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), first + second, 0.5)
