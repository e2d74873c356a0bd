"""A user's function that returns the values which a model implies for some estimates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._models import callbacks
from weakiv._moments.nonlinear.implied import ImpliedProcess
from weakiv._typing import Array

_NEXT_DOOR = 1e-13  # of a range: no function that is not random changes over so little
_JUMP = 1e-3  # standard errors


@dataclass
class Solver:
    """``solve``, with the shape of the estimates and the labels of any of their axes."""

    solve: Callable[[Any], Any]
    shape: tuple[int, ...]
    axes: list[list[Any]] | None
    no_solution: tuple[type[Exception], ...]

    @classmethod
    def of(cls, solve: Any, estimates: Any, cov: Any, no_solution: Any) -> "Solver":
        """Check the user's arguments."""
        callbacks.checked(solve, "solve", "solve(theta)")
        errors = (
            no_solution if isinstance(no_solution, tuple | list) else (no_solution,)
        )
        if not all(isinstance(x, type) and issubclass(x, Exception) for x in errors):
            raise TypeError(
                f"no_solution must be a class of exceptions, such as ValueError, or a tuple of "
                f"them, not {no_solution!r}."
            )
        estimates = _labelled(estimates)
        axes = list(map(list, estimates.axes)) if hasattr(estimates, "axes") else None
        is_counted = axes is None or axes == [list(range(len(axes[0])))]
        if is_counted and np.ndim(estimates) == 1 and isinstance(cov, pd.DataFrame):
            axes = [list(cov.index)]
        return cls(solve, np.shape(estimates) or (1,), axes, tuple(errors))

    def __call__(self, theta: Array) -> Array:
        """Return the implied values in the order of the estimates, NaN if there are none."""
        values = callbacks.call(self._aligned, "solve", self.shape, theta, None).ravel()
        return (
            values.copy() if np.isfinite(values).all() else np.full(values.size, np.nan)
        )

    def _aligned(self, theta: Array, _: None) -> Any:
        try:
            found = _labelled(self.solve(theta))
        except self.no_solution:
            return np.nan
        if self.axes is None or getattr(found, "ndim", 0) != len(self.axes):
            return found
        for axis, (own, wanted) in enumerate(
            zip(getattr(found, "axes", ()), self.axes, strict=False)
        ):
            counts = list(range(len(wanted)))
            if list(own) == wanted or (
                counts in (list(own), wanted) and set(own) != set(wanted)
            ):
                continue
            if set(own) != set(wanted) or not own.is_unique:
                raise ValueError(
                    f"solve returned the labels {listed(own, 6)}, and the estimates have "
                    f"{listed(wanted, 6)}. Label them alike, or return an array in that order."
                )
            found = found.take(own.get_indexer(wanted), axis=axis)
        return found


def _labelled(values: Any) -> Any:
    """Return a dict, or a table of one row or one column, as a Series."""
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        return values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    return pd.Series(values) if isinstance(values, Mapping) else values


def require_repeatable(process: ImpliedProcess, points: Array) -> None:
    """Refuse a random model. Two points all but equal show that, and neither is solved twice."""
    errors = np.sqrt(np.diag(process.cov))
    for theta in points:
        if np.isfinite(values := process.evaluated(theta[None])[0, :, 0]).all():
            beside = theta + _NEXT_DOOR * process.inward(theta)
            change = np.abs(process.evaluated(beside[None])[0, :, 0] - values)
            if (change > _JUMP * errors + 1e-6 * np.abs(values)).any():
                raise ValueError(callbacks.RANDOM.format("solve"))
            return
