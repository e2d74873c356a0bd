"""Calling a user's functions, one parameter value at a time, and checking them."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._typing import Array

_ARITHMETIC = ArithmeticError, np.linalg.LinAlgError
_REPEATED = 1e-6  # the share of its size by which a value may differ between two calls
RANDOM = (
    "{} gives other values at the same theta, so it seems to be random. Draw the shocks once, "
    "outside the function, and use the same draws at every call."
)


def checked(function: Any, argument: str, signature: str) -> Callable[..., Any]:
    """Return ``function`` if it is one."""
    if not callable(function):
        raise TypeError(
            f"{argument} must be a function {signature}, not {type(function).__name__}. "
            "For a formula, use from_formula."
        )
    return function


def call(
    function: Callable[..., Any],
    argument: str,
    shape: tuple[int, ...],
    theta: Array,
    other: Any,
) -> Array:
    """Return the function's values in this shape, NaN where its arithmetic fails."""
    values = np.asarray(attempt(function, theta, other))
    if is_undefined(values):
        return np.full(shape, np.nan)
    if values.shape != shape and values.squeeze().shape != tuple(
        n for n in shape if n != 1
    ):
        raise ValueError(
            f"{argument} returned shape {values.shape} at theta = {theta}, and must "
            f"return {shape} at every theta."
        )
    if values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    return values.astype(float, copy=False).reshape(shape)


def attempt(function: Callable[..., Any], theta: Array, *others: Any) -> Any:
    """Return the function's result, or NaN if its arithmetic fails. Other errors get a note."""
    try:
        with np.errstate(all="ignore"):
            return function(theta.copy(), *others)
    except _ARITHMETIC:
        return np.nan
    except Exception as error:
        note = (
            f"This was raised at theta = {theta}. If the model has no solution there, return "
            "np.nan, and the point is passed over."
        )
        error.__notes__ = [*getattr(error, "__notes__", []), note]
        raise


def is_undefined(result: Any) -> bool:
    """Tell whether a result is the single NaN that marks a point as undefined."""
    return (
        np.ndim(result) == 0
        and np.asarray(result).dtype.kind == "f"
        and np.isnan(result)
    )


def first_values(
    function: Callable[..., Any], argument: str, points: Array, other: Any
) -> Any:
    """Return the function's result at the first point where it has one, if it can be repeated.

    The function may change ``other``, which the caller must then keep.
    """
    untouched = copy.deepcopy(other)
    for i, theta in enumerate(points):
        first = attempt(function, theta, other)
        if is_undefined(first):
            continue
        first = copy.deepcopy(first)  # which may be a buffer that the next call fills
        attempt(function, points[i - 1], other)
        if is_same(first, attempt(function, theta, other)):
            return first
        if not is_same(first, attempt(function, theta, untouched)):
            raise ValueError(RANDOM.format(argument))
        raise ValueError(
            f"{argument} changes its data, so that a second call gives other values. Copy a "
            "column before you alter it, as in e = y - b * x in place of y -= b * x."
        )
    raise ValueError(
        f"{argument} is NaN, or its arithmetic fails, at all {len(points)} parameter values "
        "tried. Narrow bounds, or pass a start at which it is finite."
    )


def is_same(first: Any, second: Any) -> bool:
    """Tell whether two results agree, to within what a solver inside the function may leave."""
    first, second = (
        np.nan_to_num(np.asarray(x, complex), posinf=0, neginf=0)
        for x in (first, second)
    )
    if first.shape != second.shape:
        return False
    size = np.abs(np.atleast_1d(first)).max(axis=0, initial=0)
    return bool((np.abs(first - second) <= _REPEATED * size).all())
