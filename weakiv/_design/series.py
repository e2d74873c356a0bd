"""Time series for a VAR: unbroken variables, and instruments that may have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv._design.coding import Column
from weakiv._design.expansion import expanded
from weakiv._design.factors import Factor
from weakiv._design.formula import Term
from weakiv._design.frame import Frame, common_index
from weakiv._design.order import disorder
from weakiv._design.sample import named_columns
from weakiv._design.values import Values
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array


@dataclass(frozen=True)
class Series:
    """The variables from their first complete row to their last, and the instruments."""

    names: list[str]
    variables: Array
    instrument_names: list[str]
    instruments: Array
    index: pd.Index


def from_terms(
    variables: list[Term],
    instruments: list[Term],
    frame: Frame,
    env: patsy.EvalEnvironment,
) -> Series:
    """Evaluate a formula's terms."""
    blocks = []
    for part in variables, instruments:
        terms = expanded(part, frame, env)
        for term in terms:
            if len(term) > 1:
                raise ValueError(
                    f"{':'.join(term)!r} is an interaction. Write I(a * b)."
                )
        blocks.append(
            [(code, Factor.capture(code, env).evaluate(frame)) for (code,) in terms]
        )
    return _assemble(blocks[0], blocks[1], frame)


def from_arrays(variables: Any, instruments: Any, time: Any) -> Series:
    """Read arrays, Series or frames."""
    arrays = {"variables": variables, "instruments": instruments}
    first, second = (
        [(n, Values.of(x, n)) for n, x in named_columns(block, role)]
        for role, block in arrays.items()
    )
    if not first or not second or len(first[0][1].data) != len(second[0][1].data):
        raise ValueError(
            "variables and instruments need the same number of rows. Fill with NaN the "
            "periods that an instrument does not cover, as .reindex(variables.index) does."
        )
    index, rows = common_index(arrays), pd.RangeIndex(len(first[0][1].data))
    frame = Frame(None, rows if index is None else index, index is not None)
    return _assemble(first, second, frame.timed(None, time))


def _assemble(
    variables: list[tuple[str, Values]],
    instruments: list[tuple[str, Values]],
    frame: Frame,
) -> Series:
    names, matrix = [name for name, _ in variables], _matrix(variables)
    if len(set(names)) < max(len(names), 2):
        raise ValueError(
            "A structural VAR needs two or more variables, with different names."
        )
    complete = np.flatnonzero(~np.isnan(matrix).any(axis=1))
    if not complete.size:
        raise ValueError("No row has all the variables. Check their missing values.")
    rows = _span(complete, frame)
    matrix, index = matrix[rows], frame.index[rows]
    for i, j in np.argwhere(np.isnan(matrix)):
        raise ValueError(
            f"{names[j]!r} has a gap inside the series, at row {index[i]}. A VAR needs "
            "unbroken series: fill the gap, or use one side of it."
        )
    for j in np.flatnonzero(np.ptp(matrix, axis=0) == 0):
        raise ValueError(f"The variable {names[j]!r} is constant. Drop it.")
    _check_order(frame.take(rows))
    return Series(
        names,
        matrix,
        [name for name, _ in instruments],
        _matrix(instruments)[rows],
        index,
    )


def _span(complete: Array, frame: Frame) -> Array:
    """Return the rows from the first complete one to the last, in the order of time."""
    if frame.panel is None:
        return np.arange(complete[0], complete[-1] + 1)
    frame.panel.placed(complete)  # each must have a time
    ticks, ends = frame.panel.ticks, frame.panel.ticks[complete]
    inside = (frame.panel.units >= 0) & (ends.min() <= ticks) & (ticks <= ends.max())
    return np.flatnonzero(inside)[np.argsort(ticks[inside])]


def _matrix(columns: list[tuple[str, Values]]) -> Array:
    matrix = np.full((len(columns[0][1].data), len(columns)), np.nan)
    for j, (name, values) in enumerate(columns):
        if values.levels is not None or values.data.shape[1] > 1:
            raise ValueError(f"{name!r} must be one column of numbers. Convert it.")
        rows = (
            np.ones(len(matrix), dtype=bool)
            if values.missing is None
            else ~values.missing
        )
        out = np.empty(rows.sum())
        Column(name, ((name, 0),)).write({name: values}, rows, out)
        matrix[rows, j] = out
    return matrix


def _check_order(frame: Frame) -> None:
    if frame.panel is not None:
        gaps = np.diff(frame.panel.ticks[frame.positions]) > frame.panel.step
        for i in np.flatnonzero(gaps):
            raise ValueError(
                f"time skips a period after row {frame.labels[i]}. A VAR needs unbroken "
                "series: fill the gap, use one side of it, or number the periods 1, 2, 3."
            )
        return
    _check_dates(frame.labels)
    if found := disorder(frame):
        warn(
            f"A VAR takes each row and the next as consecutive periods, but {found.cause}. "
            "Pass the rows of one unit, with time=.",
            DataWarning,
        )


def _check_dates(index: pd.Index) -> None:
    """Refuse dates that run backwards, or that skip a week, month or longer period."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(dates, pd.DatetimeIndex) and len(dates) > 1:
        days = np.diff(dates.to_numpy(dtype="datetime64[s]")) / np.timedelta64(1, "D")
        broken = (days <= 0) | ((days.min() > 4) & (days > 1.6 * np.median(days)))
        for i in np.flatnonzero(broken):
            raise ValueError(
                f"The dates go from {index[i]} to {index[i + 1]}, so the series has a gap or is "
                "out of order. Sort the rows or pass time=, and fill the gap or use one side of it."
            )
