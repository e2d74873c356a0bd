"""A user's function that returns the values which a model implies for some estimates."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed, nearest
from weakiv._models import callbacks
from weakiv._moments.nonlinear.implied import SolvedProcess
from weakiv._options.estimates import as_pandas
from weakiv._options.labelled import only_counts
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
    def of(cls, solve: Any, no_solution: Any) -> "Solver":
        """Check the user's arguments. What the result is compared with is still to be given."""
        callbacks.checked(solve, "solve", "solve(theta)")
        errors = (
            no_solution if isinstance(no_solution, tuple | list) else (no_solution,)
        )
        if not all(isinstance(x, type) and issubclass(x, Exception) for x in errors):
            raise TypeError(
                f"no_solution must be a class of exceptions, such as ValueError, or a tuple of "
                f"them, not {no_solution!r}."
            )
        return cls(solve, (), None, tuple(errors))

    def for_estimates(self, estimates: Any, cov: Any) -> "Solver":
        """Return the solver whose result has the shape and any labels of these estimates."""
        estimates, cov = _labelled(estimates), as_pandas(cov)
        axes = list(map(list, estimates.axes)) if hasattr(estimates, "axes") else None
        is_counted = axes is None or axes == [list(range(len(axes[0])))]
        if is_counted and np.ndim(estimates) == 1 and isinstance(cov, pd.DataFrame):
            axes = [list(cov.columns if only_counts(cov.index) else cov.index)]
        return replace(self, shape=np.shape(estimates) or (1,), axes=axes)

    def for_first_step(
        self,
        points: Array,
        known: list[Any],
        usual: list[Any],
        shape: tuple[int, ...] = (),
    ) -> tuple["Solver", list[Any]]:
        """Return the solver of a fit's coefficients, and their labels in the order of its result.

        ``known`` names all that the fit has, in this ``shape`` if that is a matrix's.
        """
        found = self._first_result(points)
        labels = _labels_of(found, known, usual, shape)
        own = _labelled(found)
        axes = list(map(list, own.axes)) if hasattr(own, "axes") else None
        return replace(self, shape=np.shape(own) or (1,), axes=axes), labels

    def _first_result(self, points: Array) -> Any:
        for theta in points:
            found = as_pandas(callbacks.attempt(self._solved, theta))
            if np.isfinite(np.asarray(found, dtype=complex)).all():
                return found
        raise ValueError(
            f"solve has no finite result at any of the {len(points)} parameter values tried. "
            "Narrow bounds, or pass a start at which it has one."
        )

    def _solved(self, theta: Array) -> Any:
        try:
            return self.solve(theta)
        except self.no_solution:
            return np.nan

    def __call__(self, theta: Array) -> Array:
        """Return the implied values in the order of the estimates, NaN if there are none."""
        values = callbacks.call(self._aligned, "solve", self.shape, theta, None).ravel()
        return (
            values.copy() if np.isfinite(values).all() else np.full(values.size, np.nan)
        )

    def _aligned(self, theta: Array, _: None) -> Any:
        found = _labelled(self._solved(theta))
        if self.axes is None or getattr(found, "ndim", 0) != len(self.axes):
            return found
        for axis, (own, wanted) in enumerate(
            zip(getattr(found, "axes", ()), self.axes, strict=False)
        ):
            counts = list(range(len(wanted)))
            is_unlabelled = only_counts(own) or wanted == counts
            is_unlabelled |= list(own) == counts and not set(own) & set(wanted)
            if list(own) == wanted or (is_unlabelled and set(own) != set(wanted)):
                continue
            if set(own) != set(wanted) or not own.is_unique:
                raise ValueError(
                    f"solve returned the labels {listed(own, 6)}, and the estimates have "
                    f"{listed(wanted, 6)}. Label them alike, or return an array in that order."
                )
            found = found.take(own.get_indexer(wanted), axis=axis)
        return found


def _labels_of(
    found: Any, known: list[Any], usual: list[Any], shape: tuple[int, ...]
) -> list[Any]:
    """Return the coefficient that each entry of a model's solution stands for, row by row."""
    are_pairs = all(isinstance(x, tuple) and len(x) == 2 for x in known)
    spellings: dict[Any, Any] = {x: x for x in known}
    if are_pairs:  # such as (variable, horizon), in either order or as one name
        spellings = {
            y: x for x in known for y in (x[::-1], f"{x[0]}_{x[1]}")
        } | spellings
    is_table = isinstance(found, pd.DataFrame) and are_pairs
    own = found if is_table else _labelled(found)
    if any(not only_counts(x) for x in getattr(own, "axes", ())):
        given = list(itertools.product(*own.axes)) if own.ndim == 2 else list(own.index)
        for label in [x for x in given if x not in spellings]:
            raise ValueError(
                f"solve returned a value for {label!r}, which the fit does not have."
                f"{nearest(label, known)} It has {listed(known, 6)}."
            )
        labels = [spellings[x] for x in given]
        if len(set(labels)) < len(labels):
            raise ValueError(
                f"solve returned some label twice, among {listed(given, 6)}."
            )
        return labels
    size = np.shape(np.squeeze(own))
    if len(size) < 2:
        for labels in usual, known:
            if np.size(own) == len(labels):
                return labels
    elif size == shape:
        return known
    elif are_pairs and not shape:
        rows, columns = (list(dict.fromkeys(x)) for x in zip(*known, strict=True))
        if size == (len(columns), len(rows)) != size[::-1]:
            return [(row, column) for column in columns for row in rows]
        if size == (len(rows), len(columns)) != size[::-1]:
            return known
    raise ValueError(
        f"solve returned shape {np.shape(own)}. It must return {len(usual)} in a row, for "
        f"{listed(usual, 6)}, or label its values with a Series, a dict or a DataFrame."
    )


def _labelled(values: Any) -> Any:
    """Return labelled values in pandas, and a table of one row or one column as a Series."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        return values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    return values


def require_repeatable(process: SolvedProcess, points: Array) -> None:
    """Refuse a random model. Two points all but equal show that, and neither is solved twice."""
    for theta in points:
        if np.isfinite(values := process.implied(theta[None])[0]).all():
            beside = theta + _NEXT_DOOR * process.inward(theta)
            change = np.abs(process.implied(beside[None])[0] - values)
            slack = _JUMP * process.errors + 1e-6 * np.abs(process.estimates - values)
            if (change > slack).any():
                raise ValueError(callbacks.RANDOM.format("solve"))
            return
