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
# A one-sided step is this share of the range, or of ten times the value if that is less, down to
# the second share of the range.
_ROUGH, _ROUGH_FLOOR = 1e-6, 1e-3
_AGREED = 3e-8  # the gap at which no other step is tried
# For a point with space on both sides, and one near a bound: offsets, then the weights
# of the estimate and of its check.
_STENCILS = np.array(
    [
        [[-2, -1, 1, 2], [1 / 12, -2 / 3, 2 / 3, -1 / 12], [0, -1 / 2, 1 / 2, 0]],
        [[0, 1, 2, 3], [-11 / 6, 3, -3 / 2, 1 / 3], [-3 / 2, 2, -1 / 2, 0]],
    ]
)


def ranges_of(bounds: Array, box: Array) -> Array:
    """Return each parameter's bounds, and the width of its row in a finite box."""
    return np.column_stack([bounds, np.ptp(box, axis=1)])


def differentiate(
    function: Callable[[Array], Array],
    theta: Array,
    ranges: Array,
    judged: slice,
    wanted: list[int] | None = None,
) -> Array:
    """Return the derivatives, (N, p, k, m), of a function with values (N, k, m), or the ``wanted``.

    Each row of ``ranges`` holds a parameter's bounds, outside which the function is never
    evaluated, and the width to which steps are scaled. The columns ``judged`` choose the step.
    """
    found = []
    for j in wanted or range(len(ranges)):
        slopes = _along(function, theta, j, ranges[j], judged)
        # Where the function ends inside the bounds, one side may still have values.
        for side in 1, -1:
            lost = np.isnan(slopes[..., judged]).any(axis=(1, 2))
            if lost.any():
                slopes[lost] = _along(function, theta[lost], j, ranges[j], judged, side)
        found.append(slopes)
    return np.stack(found, 1)


def secants(
    function: Callable[[Array], Array],
    theta: Array,
    values: Array,
    ranges: Array,
    along: list[int],
    step: float | None,
) -> Array:
    """Return the derivatives ``along`` some parameters, given the ``values`` at theta.

    With ``step``, a share of the range, the differences are central. Without it they are
    one-sided, which is good to about five digits. Either turns away from a bound, or from a
    point at which the function has no value.
    """
    (low, high, widths), here = ranges[along].T, theta[:, along]
    count, p = here.shape
    scale = np.clip(
        10 * np.abs(here), _ROUGH_FLOOR * widths, np.maximum(widths, np.abs(here) / 30)
    )
    sizes = (
        _ROUGH * scale if step is None else np.broadcast_to(step * widths, here.shape)
    )

    def moved(sign: int, wanted: Array) -> tuple[Array, Array]:
        """Return how far each parameter could go, and by how much the values changed."""
        ends = np.clip(here + sign * sizes, low, high)
        rows, places = np.nonzero(wanted & (ends != here))
        change = np.zeros((count, p, *values.shape[1:]))
        gone = np.zeros((count, p))
        if len(rows):
            points = theta[rows]
            points[np.arange(len(rows)), np.take(along, places)] = ends[rows, places]
            found = function(points) - values[rows]
            sound = np.isfinite(found).all(axis=(1, 2))
            change[rows[sound], places[sound]] = found[sound]
            gone[rows[sound], places[sound]] = (ends - here)[rows[sound], places[sound]]
        return gone, change

    defined = np.asarray(np.isfinite(values).all(axis=(1, 2)))[:, None]
    up, rise = moved(1, defined)
    wanted = defined & (up < sizes / 2 if step is None else True)
    if wanted.any():
        down, fall = moved(-1, wanted)
        up, rise = up - down, rise - fall
    return rise / np.where(up, up, np.inf)[..., None, None]


def _along(
    function: Callable[[Array], Array],
    theta: Array,
    j: int,
    ranges: Array,
    judged: slice,
    side: int = 0,
) -> Array:
    low, high, width = ranges
    best: Array = np.empty(0)
    rows, errors = np.arange(len(theta)), np.full(len(theta), np.inf)
    for share in _STEPS:
        x = theta[rows, j]
        # A range that is narrow for its distance from zero would lose the step in rounding.
        step = share * np.clip(np.abs(x) / 30, width, 300 * width)
        down = (x + 3 * step > high) | ((side < 0) & (x - 3 * step >= low))
        step = (x + np.where(down, -step, step)) - x
        near = (x - 2 * np.abs(step) < low) | down | bool(side)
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
