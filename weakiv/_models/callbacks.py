"""Calling a user's functions, one parameter value at a time, and checking them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._typing import Array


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
    try:
        values = np.asarray(function(theta.copy(), other))
    except (ArithmeticError, np.linalg.LinAlgError):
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


def first_values(function: Callable[..., Any], points: Array, other: Any) -> Any:
    """Return the function's result at the first point where it has one."""
    for theta in points[:-1]:
        with (
            np.errstate(all="ignore"),
            contextlib.suppress(ArithmeticError, np.linalg.LinAlgError),
        ):
            return function(theta.copy(), other)
    return function(points[-1].copy(), other)
