"""Time series for a VAR: unbroken variables and controls, and instruments that may have gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv._data.frame import Frame, common_index
from weakiv._data.order import disorder
from weakiv._data.selection import Options
from weakiv._data.values import Values
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import sample
from weakiv._formula.coding import Column
from weakiv._formula.expansion import expanded
from weakiv._formula.factors import Factor
from weakiv._formula.parsing import Term
from weakiv._typing import Array


@dataclass(frozen=True)
class Series:
    """The variables from their first complete row to their last, and the instruments."""

    names: list[str]
    variables: Array
    instrument_names: list[str]
    instruments: Array
    index: pd.Index
    controls: Array | None = None
    control_names: tuple[str, ...] = ()

    def covered(self, lags: int) -> Array:
        """Mark the VAR's periods in which all the instruments are present."""
        return ~np.isnan(self.instruments[lags:].sum(axis=1))

    def with_lags(self, lags: int) -> "Series":
        """Trim the ends that lack a control. The first ``lags`` rows need none."""
        if self.controls is None:
            return self
        gaps = np.isnan(self.controls)
        known = np.flatnonzero(~gaps.any(axis=1))
        if not known.size:
            raise ValueError(
                "No period has all the variables and controls. Check their dates."
            )
        first = max(known[0], lags)
        for i, _ in np.argwhere(gaps[first : known[-1]]):
            raise ValueError(
                f"A control is missing inside the series, at row {self.index[first + i]}. A VAR "
                "needs unbroken series: fill the gap, or use one side of it."
            )
        rows = slice(first - lags, known[-1] + 1)
        names = "variables", "instruments", "index", "controls"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def from_terms(
    variables: list[Term],
    instruments: list[Term],
    controls: list[Term] | None,
    frame: Frame,
    env: patsy.EvalEnvironment,
) -> Series:
    """Evaluate a formula's terms."""
    first, second = (
        evaluated(expanded(x, frame, env), frame, env) for x in (variables, instruments)
    )
    if controls is None:
        return _assemble(first, second, frame, None)
    blocks = {"controls": [(), *controls]}
    return _assemble(
        first, second, frame, sample.from_terms(blocks, frame, env, Options())
    )


def evaluated(
    terms: list[Term], frame: Frame, env: patsy.EvalEnvironment
) -> list[tuple[str, Values]]:
    """Return the values of terms that must each be one factor."""
    for term in terms:
        if len(term) > 1:
            raise ValueError(f"{':'.join(term)!r} is an interaction. Write I(a * b).")
    return [(code, Factor.capture(code, env).evaluate(frame)) for (code,) in terms]


def consecutive(frame: Frame) -> Frame:
    """Return a frame with a calendar. If it has none, each row follows the one before."""
    if frame.panel:
        return frame
    _check_order(frame, "A local projection")
    return frame.timed(None, np.arange(len(frame)))


def from_arrays(variables: Any, instruments: Any, controls: Any, time: Any) -> Series:
    """Read arrays, Series or frames."""
    instruments = _on_dates_of(variables, instruments)
    arrays = {"variables": variables, "instruments": instruments}
    first, second = (
        [(n, Values.of(x, n)) for n, x in sample.named_columns(block, role)]
        for role, block in arrays.items()
    )
    if not first or not second or len(first[0][1].data) != len(second[0][1].data):
        raise ValueError(
            "variables and instruments need the same number of rows. Fill with NaN the "
            "periods that an instrument does not cover, as .reindex(variables.index) does."
        )
    index = common_index(arrays | {"controls": controls})
    rows = pd.RangeIndex(len(first[0][1].data))
    frame = Frame(None, rows if index is None else index, index is not None)
    terms = None
    if controls is not None:
        terms = sample.from_arrays({"controls": controls}, True, Options(), None, None)
        if len(terms.frame) != len(rows):
            raise ValueError(
                f"controls has {len(terms.frame)} rows, and variables {len(rows)}. Align them."
            )
    return _assemble(first, second, frame.timed(None, time), terms)


def _on_dates_of(variables: Any, instruments: Any) -> Any:
    """Return instruments that have dates of their own on the variables', NaN where absent."""
    if not all(
        isinstance(x, pd.Series | pd.DataFrame) for x in (variables, instruments)
    ):
        return instruments
    own, wanted = instruments.index, variables.index
    # A plain count of the rows says nothing of where they belong.
    if own.equals(wanted) or own.equals(pd.RangeIndex(len(own))):
        return instruments
    if not (own.is_unique and wanted.is_unique):
        raise ValueError(
            "The index of instruments or of variables repeats a date. Keep one row for each."
        )
    matched = own.isin(wanted)
    stray = own[~matched]
    if matched.any():  # dates beyond the variables' are not needed
        stray = stray[(stray > wanted.min()) & (stray < wanted.max())]
    if len(stray):
        raise ValueError(
            f"The index of instruments has {stray[0]!r}, which that of variables lacks. Give both "
            "the same kind of dates, as .to_period() does."
        )
    return instruments.reindex(wanted)


def _assemble(
    variables: list[tuple[str, Values]],
    instruments: list[tuple[str, Values]],
    frame: Frame,
    controls: sample.Evaluated | None,
) -> Series:
    names, matrix = [name for name, _ in variables], matrix_of(variables)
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
    _check_order(frame.take(rows), "A VAR")
    found = Series(
        names,
        matrix,
        [name for name, _ in instruments],
        matrix_of(instruments)[rows],
        index,
    )
    if controls is None:
        return found
    coded = controls.sample()
    columns = np.full((len(frame), coded.matrix.shape[1] - 1), np.nan)
    columns[controls.chosen.used] = coded.matrix[:, 1:]  # without the constant
    return replace(
        found, controls=columns[rows], control_names=tuple(coded.names("controls")[1:])
    )


def _span(complete: Array, frame: Frame) -> Array:
    """Return the rows from the first complete one to the last, in the order of time."""
    if frame.panel is None:
        return np.arange(complete[0], complete[-1] + 1)
    frame.panel.placed(complete)  # each must have a time
    ticks, ends = frame.panel.ticks, frame.panel.ticks[complete]
    inside = (frame.panel.units >= 0) & (ends.min() <= ticks) & (ticks <= ends.max())
    return np.flatnonzero(inside)[np.argsort(ticks[inside])]


def matrix_of(columns: list[tuple[str, Values]]) -> Array:
    """Return columns of numbers side by side, NaN where missing."""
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


def _check_order(frame: Frame, model: str) -> None:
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
            f"{model} takes each row and the next as consecutive periods, but {found.cause}. "
            "Pass time=, and the rows of one unit if the model takes no unit=.",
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
