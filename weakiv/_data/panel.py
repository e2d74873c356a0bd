"""Each row's unit and period: lags by the calendar, and distances in time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._cache import cached_property
from weakiv._checks import plural
from weakiv._data.calendar import Times, are_months, read_times
from weakiv._data.columns import as_codes, compact, last_rows
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

_MONTH, _WEEK = 365.25 / 12, 7  # days
_COARSER = {"month": {3: "quarter", 12: "year"}, "day": {7: "week"}}


@dataclass(frozen=True)
class Panel:
    """Where all the rows of a table lie. A single series has one unit.

    ``units`` is -1 if a row's unit or time is missing. One period lasts ``step`` of
    the ``ticks``, whose name is ``tick``. ``unit`` and ``time`` are the columns' names,
    if they were given by name, and ``times`` holds the latter's distinct values. ``labels``
    has the user's label of each unit, which earlier releases did not store.
    """

    units: Array
    ticks: Array
    step: int
    tick: str
    unit: Any
    time: Any
    times: pd.Series
    labels: pd.Series | None = None

    @classmethod
    def of(
        cls, units: pd.Series | None, times: pd.Series, unit: Any, time: Any
    ) -> "Panel":
        """Read the two columns. A period is the longest step of which all are multiples."""
        found = read_times(times, _called("time", time))
        codes, gaps = _units(units, times, found, unit, time)
        # Units may put one month on different days, such as the last and the last business day.
        if len(gaps) and (days := found.days()) is not None:
            months = found.in_months()
            in_days, in_months = (
                steps(codes, x)[1] for x in (days.astype(int), months.ticks)
            )
            keep_their_day = (np.abs(in_days - _MONTH * in_months) <= _WEEK).all()
            if keep_their_day and are_months(in_days, in_months):
                found, gaps = months, in_months
        step = int(np.gcd.reduce(gaps)) or 1
        panel = cls(
            codes,
            found.ticks,
            step,
            found.tick,
            unit,
            time,
            times.drop_duplicates().reset_index(drop=True),
            None
            if units is None
            else units.iloc[last_rows(codes)].reset_index(drop=True),
        )
        if len(gaps) and np.mean(gaps == step) < 0.5:
            warn(
                f"One period of {_called('time', time)} is read as {panel.period}, but most "
                "rows lie further than that from the one before. Lags across those gaps "
                "are missing. If the waves are uneven, number them 1, 2, 3 and so on.",
                DataWarning,
            )
        return panel

    def on(self, units: pd.Series | None, times: pd.Series) -> "Panel":
        """Return new rows on this calendar, which they may be too few to show."""
        name, size = _called("time", self.time), len(times)
        both = read_times(pd.concat([times, self.times]), name)
        both = both.in_months() if self.tick == "month" else both
        if both.tick != self.tick:
            raise ValueError(
                f"{name} is not in the fit's steps of {self.period}. Convert it."
            )
        found = Times(both.ticks[:size], both.known[:size], both.tick)
        codes = _units(units, times, found, self.unit, self.time)[0]
        return replace(self, units=codes, ticks=found.ticks, labels=None)

    def shares_calendar(self, other: "Panel") -> bool:
        """Tell whether a tick and a period mean the same in another table."""
        if (self.tick, self.step) != (other.tick, other.step):
            return False
        if self.tick not in ("", "period") or self.times.equals(other.times):
            return True
        # Such ticks count from a table's own first category, or in its own fractions.
        if self.times.dtype != other.times.dtype and "O" in (
            self.times.dtype.kind,
            other.times.dtype.kind,
        ):
            return False
        try:
            ticks = read_times(pd.concat([self.times, other.times]), "time").ticks
        except ValueError:  # together they are no calendar
            return False
        return all(np.isin(x.ticks[x.units >= 0], ticks).all() for x in (self, other))

    @property
    def period(self) -> str:
        """The length of a period, in words."""
        if self.step in _COARSER.get(self.tick, {}):
            return f"1 {_COARSER[self.tick][self.step]}"
        return (
            f"{self.step} {plural(self.step, self.tick) if self.tick else ''}".strip()
        )

    @property
    def description(self) -> str:
        """The columns and the period, for a summary."""
        time = f"{self.time or 'time'} in steps of {self.period}"
        return f"{time}, within {self.unit or 'units'}" if self.units.max() else time

    @cached_property
    def span(self) -> int:
        """The most periods by which two rows of one unit lie apart."""
        known = np.flatnonzero(self.units >= 0)
        return int(self.placed(known)[1].max()) if len(known) else 0

    def require_reach(self, periods: int) -> None:
        """Refuse a lag or a lead that no unit is long enough for."""
        if abs(periods) > self.span > 0:
            raise ValueError(
                f"{abs(periods):,} periods are longer than the data: no two rows of a unit lie "
                f"more than {self.span:,} apart, and a period is {self.period}. Use at most "
                f"{self.span:,}"
            )

    def source(self, lag: int) -> Array:
        """Return the row that lies ``lag`` periods before each, or -1."""
        known, codes, periods, keys = self._keys
        earlier = periods.get_indexer(periods - lag * self.step)[codes]
        found = keys.get_indexer(self.units[known] * len(periods) + earlier)
        rows = np.full(len(self.units), -1)
        rows[known] = np.where((earlier < 0) | (found < 0), -1, known[found])
        return rows

    def placed(self, rows: Array | None) -> tuple[Array, Array]:
        """Return some rows' units, and their periods since the first of each unit."""
        units, ticks = self._known(rows)
        units = compact(units)[0]
        first = np.full(units.max() + 1, ticks.max())
        np.minimum.at(first, units, ticks)
        return units, (ticks - first[units]) // self.step

    def periods(self, rows: Array | None) -> Array:
        """Return some rows' periods on the calendar that all units share."""
        ticks = self._known(rows)[1]
        # Units may be out of step, as fiscal years are. Periods part where none ends.
        phases = np.unique(ticks % self.step)
        start = phases[np.argmax(np.diff(phases, prepend=phases[-1] - self.step))]
        periods = (ticks - start) // self.step
        return periods - periods.min()

    def _known(self, rows: Array | None) -> tuple[Array, Array]:
        used = slice(None) if rows is None else rows
        missing = int((self.units[used] < 0).sum())
        if missing:
            raise ValueError(
                f"{_called('time', self.time)} or {_called('unit', self.unit)} is missing "
                f"in {missing} of the rows in use. Fill them in, or drop those rows."
            )
        return self.units[used], self.ticks[used]

    @cached_property
    def _keys(self) -> tuple[Array, Array, pd.Index, pd.Index]:
        known = np.flatnonzero(self.units >= 0)
        codes, periods = pd.factorize(self.ticks[known])
        keys = self.units[known] * len(periods) + codes
        return known, codes, pd.Index(periods), pd.Index(keys)


def _units(
    units: pd.Series | None, times: pd.Series, found: Times, unit: Any, time: Any
) -> tuple[Array, Array]:
    """Return the units' codes, and the gaps within them, none of which may be zero."""
    codes = np.zeros(len(times), dtype=np.int64)
    if units is not None:
        codes = as_codes(units, _called("unit", unit), sort=False)[0]
        if len(codes) and codes.max() < 0:
            raise ValueError(
                f"{_called('unit', unit)} is missing in every row. Pass each row's unit."
            )
    codes = np.where(found.known, codes, -1)
    later, gaps = steps(codes, found.ticks)
    for row in later[gaps == 0][:1]:
        where, mend = "", "For a panel, pass unit= too"
        if units is not None:
            where = f" within {_called('unit', unit)} {units.iloc[row]}"
            mend = "Drop or average the repeats, or pass a finer unit, such as 'a^b'"
        raise ValueError(
            f"{_called('time', time)} is repeated{where}: {times.iloc[row]} has more "
            f"than one row, so lags are undefined. {mend}."
        )
    return codes, gaps


def steps(units: Array, ticks: Array, *, sort: bool = True) -> tuple[Array, Array]:
    """Return the rows that follow another of their unit, and the time since that one.

    They follow in time, or without ``sort`` in the table.
    """
    order = np.lexsort((ticks, units)) if sort else np.argsort(units, kind="stable")
    order = order[units[order] >= 0]
    same = np.diff(units[order]) == 0
    return order[1:][same], np.diff(ticks[order])[same]


def _called(argument: str, name: Any) -> str:
    return argument if name is None else f"{argument} ({name!r})"
