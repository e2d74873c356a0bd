"""Numerical derivatives that need nothing from the user.

The complex step would be exact for smooth code, and silently wrong for ``abs`` or
``maximum``. So these are differences, each checked against one of lower order. A
kink or a badly scaled step shows as a gap between the two, and another step is tried.
The central one is ``(f(x-2h) - 8 f(x-h) + 8 f(x+h) - f(x+2h)) / 12h`` (Fornberg 1988).
At points (N, p), a function with values (N, k, m) has derivatives (N, p, k, m).
"""

from collections.abc import Callable

import numpy as np

from weakiv._typing import Array

_STEPS = 1e-5 * np.array([1, 1 / 30, 30, 1e-3, 3e-5, 1e-6])  # shares of the range
_AGREED = 3e-8  # the gap at which no other step is tried
# For a point with space on both sides, and one near a bound: offsets, then the weights
# of the estimate and of its check.
_STENCILS = np.array(
    [
        [[-2, -1, 1, 2], [1 / 12, -2 / 3, 2 / 3, -1 / 12], [0, -1 / 2, 1 / 2, 0]],
        [[0, 1, 2, 3], [-11 / 6, 3, -3 / 2, 1 / 3], [-3 / 2, 2, -1 / 2, 0]],
    ]
)


def differentiate(
    function: Callable[[Array], Array], theta: Array, bounds: Array, judged: slice
) -> Array:
    """Return the derivatives, (N, p, k, m), of a function with values (N, k, m).

    It is never evaluated outside ``bounds``. The columns ``judged`` choose the step.
    """
    return np.stack(
        [_along(function, theta, j, bounds[j], judged) for j in range(len(bounds))], 1
    )


def _along(
    function: Callable[[Array], Array],
    theta: Array,
    j: int,
    bounds: Array,
    judged: slice,
) -> Array:
    low, high = bounds
    best: Array = np.empty(0)
    rows, errors = np.arange(len(theta)), np.full(len(theta), np.inf)
    for share in _STEPS:
        x = theta[rows, j]
        # A range that is narrow for its distance from zero would lose the step in rounding.
        step = share * np.clip(np.abs(x) / 30, high - low, 300 * (high - low))
        step = (x + np.where(x + 3 * step > high, -step, step)) - x
        near = (x - 2 * np.abs(step) < low) | (step < 0)
        offsets, weights, checks = np.moveaxis(_STENCILS[near.astype(int)], 1, 0)
        points = np.repeat(theta[rows, None], 4, axis=1)
        points[..., j] += offsets * step[:, None]
        values = function(points.reshape(-1, theta.shape[1]))
        values = values.reshape(len(rows), 4, *values.shape[1:])
        with np.errstate(all="ignore"):
            values = values[:, 1:] - values[:, :1]  # so that a constant gives exactly 0
            slope = np.einsum("ns,nskm->nkm", weights[:, 1:], values)
            gap = np.einsum(
                "ns,nskm->nkm", (weights - checks)[:, 1:], values[..., judged]
            )
            size = np.abs(slope[..., judged]).max(axis=2)
            error = (np.abs(gap).max(axis=2) / (size + 1e-300)).max(axis=1)
            slope /= step[:, None, None]
        if not best.size:
            best = np.full(slope.shape, np.nan)
        else:
            error[~size.any(axis=1)] = np.inf  # the step has vanished in rounding
        better = error < errors[rows]
        best[rows[better]], errors[rows[better]] = slope[better], error[better]
        rows = rows[errors[rows] > _AGREED]
        if not rows.size:
            break
    return best
