"""Whether rows that are taken as consecutive periods really are."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakiv._data.calendar import YEARS, is_dated, read_times
from weakiv._data.frame import Frame
from weakiv._data.panel import steps
from weakiv._typing import Array

# Numbers under these names are taken for times. A year repeats in a monthly series.
_YEAR, _COUNT = {"year", "yr"}, {"date", "time", "period", "t"}
_SEASON = {
    *("half", "season", "quarter", "qtr", "q"),
    *("month", "mon", "mo", "m", "week", "day"),
}
_PER_YEAR = 2, 4, 12, 52, 53
_SLASHED = "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d%b%Y"
_HOLIDAYS = 4  # days: a daily series skips this many without a gap


class Disorder(NamedTuple):
    """What is wrong with the order of the rows."""

    cause: str
    backwards: bool  # they are in order, but newest first


def disorder(frame: Frame, groups: Array | None = None) -> Disorder | None:
    """Say where a row does not follow the one before it in its group, if that can be told.

    Without ``time=``, times are looked for in the index and then among the columns.
    """
    groups = np.zeros(len(frame), dtype=int) if groups is None else groups
    panel = frame.panel
    if panel is not None:
        units, ticks = panel.units[frame.positions], panel.ticks[frame.positions]
        if steps(groups, units, sort=False)[1].any():
            return Disorder("the rows hold several units", False)
        gaps = steps(groups, ticks, sort=False)[1]
        if (gaps != panel.step).any():
            return Disorder("the rows have gaps in time or are out of order", False)
        return None
    found = [
        _against(column, name, groups, coarse)
        for name, column, coarse in _clocks(frame, groups)
        if column.astype(str if column.dtype == object else column.dtype).nunique() > 2
    ]
    return found[0] if found and all(found) else None


def _clocks(frame: Frame, groups: Array) -> Iterator[tuple[str, pd.Series, bool]]:
    """Yield the columns that seem to be times, and whether their values may repeat."""
    index = frame.labels
    levels = [pd.Series(index.get_level_values(i)) for i in range(index.nlevels)]
    for level in [x for x in levels if is_dated(x)][-1:]:
        yield "the dates in the index", level, False
        return
    named = [x for x in index.names if str(x).lower() in _YEAR | _COUNT]
    for name in dict.fromkeys([*named, *frame.times(_YEAR | _COUNT)]):
        column, label = frame.column(name), f"the values of {name!r}"
        if is_dated(column):
            yield label, column, False
        elif column.dtype.kind not in "iuf":
            yield from ((label, dates, False) for dates in _parsed(column))
        elif str(name).lower() in _YEAR:
            yield _with_seasons(frame, name, groups)
        elif _counts_periods(column):
            yield label, column, False
    # Whatever its names, such an index holds units and periods, or years and seasons.
    if len(levels) > 1 and not named and levels[-1].dtype.kind in "iu":
        years = levels[0].dtype.kind in "iu" and levels[0].between(*YEARS).all()
        if not (years and levels[-1].max() in _PER_YEAR):
            yield "the values in the last level of the index", levels[-1], False


def _parsed(column: pd.Series) -> Iterator[pd.Series]:
    """Yield each reading of text such as 01/02/2009 as dates."""
    for spelling in _SLASHED:
        with contextlib.suppress(ValueError, TypeError):
            yield pd.to_datetime(column, format=spelling)


def _counts_periods(column: pd.Series) -> bool:
    """Tell times, which mostly move by small steps, from a measurement called t or time."""
    values = column.to_numpy(float, na_value=np.nan)
    distinct = np.unique(values[np.isfinite(values)])
    moves = np.abs(np.diff(np.searchsorted(distinct, values)))
    return len(moves) > 0 and bool(np.mean(moves <= 1) > 0.5)


def _with_seasons(
    frame: Frame, year: str, groups: Array
) -> tuple[str, pd.Series, bool]:
    """Return a column of years as a clock, with its months or other parts if there are any."""
    column = frame.column(year)
    seasons = {n: frame.column(n) for n in frame.names if str(n).lower() in _SEASON}
    numbered = [
        n for n, x in seasons.items() if x.dtype.kind in "iuf" and x.max() in (4, 12)
    ]
    if len(numbered) == len(seasons) > 0:
        name = max(numbered, key=lambda n: seasons[n].max())
        parts = seasons[name].astype(float)
        clock = column.astype(float) + (parts.to_numpy() - 1) / parts.max()
        return f"the values of {year!r} and {name!r}", clock, False
    table = pd.DataFrame(
        {i: x.to_numpy() for i, x in enumerate([column, *seasons.values()])}
    )
    distinct = bool(seasons) and not table.assign(group=groups).duplicated().any()
    return f"the values of {year!r}", column, distinct


def _against(
    column: pd.Series, name: str, groups: Array, coarse: bool
) -> Disorder | None:
    try:
        times = read_times(column, "")
        ticks, tick = times.ticks, times.tick
    except ValueError:
        if column.dtype.kind not in "iuf":
            return None
        ticks, tick = pd.factorize(column, sort=True)[0], ""
    groups = np.where(column.isna().to_numpy(), -1, groups)
    later, gaps = steps(groups, ticks, sort=False)
    if coarse:
        later, gaps = later[gaps != 0], gaps[gaps != 0]
    if not len(gaps):
        return None
    backwards = bool((gaps < 0).all())
    if backwards:
        gaps = -gaps
    longest = _HOLIDAYS if tick.endswith("day") and gaps.min() == 1 else gaps.min()
    if tick == "day" and gaps.min() > 1:  # weeks whose day moves with holidays
        longest = 1.6 * np.median(gaps)
    for row in later[gaps <= 0][:1]:
        return Disorder(
            f"{name} are out of order or repeated, at {column.iloc[row]}, as in stacked "
            "units",
            False,
        )
    if not tick.endswith("second"):  # trading pauses every night
        for row in later[gaps > longest][:1]:
            return Disorder(f"{name} have a gap next to {column.iloc[row]}", False)
    return Disorder(f"{name} run backwards", True) if backwards else None
