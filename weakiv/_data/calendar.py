"""A column of times, as whole numbers whose differences measure time."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakiv._data.suspects import number
from weakiv._typing import Array

_SHORT_MONTH = 25  # days between the last trading days of two months, at least
_WORKWEEK = 5  # more dates than this, none on a weekend, are business days
_WEEKS = 53  # in a year, at most
_UNEVEN = 0.1  # of a step: fractions of a year, such as 1980.08, are often rounded
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?")
_NUMBERED = re.compile(r"(\d{4})[- ]?([qm])(\d\d?)", re.IGNORECASE)
# Digits that spell a date: the places after the year, the highest that they reach, and
# the mend. Such numbers jump at the end of each year.
_SPELLED = [
    (10, 4, "year and quarter", "4 * year + quarter"),
    (100, 12, "year and month or quarter", "12 * year + month"),
    (10_000, 1231, "year, month and day", "pd.to_datetime(..., format='%Y%m%d')"),
]
YEARS = 1000, 3000


@dataclass(frozen=True)
class Times:
    """Each row's time in ``ticks``, which is 0 where it is not ``known``."""

    ticks: Array
    known: Array
    tick: str  # its name, such as "month", or "" for plain numbers

    def days(self) -> Array | None:
        """Return the times as dates, if they are counted in days of any kind."""
        if self.tick == "business day":
            return np.busday_offset(np.datetime64("1970-01-01"), self.ticks)
        return self.ticks.astype("datetime64[D]") if self.tick == "day" else None

    def in_months(self) -> "Times":
        """Return the same times, with any days counted by their months."""
        if (days := self.days()) is None:
            return self
        return Times(days.astype("datetime64[M]").astype(np.int64), self.known, "month")


def are_months(day_gaps: Array, month_gaps: Array) -> bool:
    """Tell whether dates that follow each other by these gaps stand for their months."""
    # Even gaps, such as five weeks, are no months.
    is_even = len(day_gaps) > 3 and np.gcd.reduce(day_gaps) == day_gaps.min()
    return bool(month_gaps.all() and (day_gaps >= _SHORT_MONTH).all() and not is_even)


def read_times(column: pd.Series, name: str) -> Times:
    """Read numbers, dates, periods, ordered categories, or text that spells one of those."""
    try:
        codes, uniques = pd.factorize(column)
    except TypeError:
        raise _unreadable(name, column.dropna().iloc[0]) from None
    if not len(uniques):
        raise ValueError(f"{name} is missing in every row. Pass each row's period.")
    if isinstance(uniques, pd.CategoricalIndex):
        ticks, tick = _of_categories(uniques, name)
    else:
        ticks, tick = _of_values(uniques, name)
    return Times(np.append(ticks, 0).astype(np.int64)[codes], codes >= 0, tick)


def is_dated(column: pd.Series | pd.Index) -> bool:
    """Tell whether a column holds dates or periods, or text that plainly spells them."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind != "O" or not len(column):
        return False
    first = column.array[0]
    if isinstance(first, str):
        return bool(_ISO.fullmatch(first) or _NUMBERED.fullmatch(first))
    return isinstance(first, datetime.date | pd.Period)


def _of_categories(values: pd.CategoricalIndex, name: str) -> tuple[Array, str]:
    plain = values.categories[values.codes]
    numbers = [number(x) for x in plain]
    if is_dated(plain) or not values.ordered:
        return _of_values(plain, name)
    # Numbers say where the gaps are, unless they run in another order.
    if None not in numbers:
        rising = (np.argsort(np.array(numbers)) == np.argsort(values.codes)).all()
        return _of_values(plain, name) if rising else (values.codes, "")
    if not all(isinstance(x, str) for x in plain):
        raise ValueError(
            f"{name} is numbers, some with a value label such as "
            f"{plain[numbers.index(None)]!r}. Read the file with convert_categoricals=False."
        )
    return values.codes, ""


def _of_values(values: pd.Index, name: str) -> tuple[Array, str]:
    if values.dtype.kind in "iuf":
        wide = float if values.dtype.kind == "f" else np.int64
        return _of_numbers(values.to_numpy(wide), name), ""
    if values.dtype.kind == "m":
        return _of_dates(pd.Timestamp(0) + pd.TimedeltaIndex(values), business=False)
    if isinstance(values, pd.PeriodIndex):
        if values.freqstr != "D":
            return values.asi8, "period"
        return _of_dates(values.to_timestamp())
    if isinstance(values, pd.DatetimeIndex):
        return _of_dates(values)
    items = [x.strip() if isinstance(x, str) else x for x in values]
    if all(number(x) is not None for x in items):
        return _of_numbers(np.array([number(x) for x in items]), name), ""
    texts = [str(x) for x in items]
    try:
        if all(isinstance(x, datetime.date) for x in items):
            return _of_dates(pd.DatetimeIndex(items))
        if all(map(_ISO.fullmatch, texts)):
            return _of_dates(pd.to_datetime(texts, format="ISO8601"))
    except (ValueError, TypeError):  # as when only some have a time zone
        raise _unreadable(name, items[0]) from None
    parts = [x.groups() for x in map(_NUMBERED.fullmatch, texts) if x]
    if len(parts) < len(texts):
        odd = (x for x in items if number(x) is None and not is_dated(pd.Index([x])))
        raise _unreadable(name, next(odd, items[0]))
    months = [
        12 * int(year) + int(place) * (3 if kind in "qQ" else 1)
        for year, kind, place in parts
    ]
    return np.array(months), "month"


def _unreadable(name: str, value: object) -> ValueError:
    return ValueError(
        f"{name} holds {value!r}, which has no place in time. Convert it to numbers, to "
        "an ordered Categorical, or to dates with pd.to_datetime(..., format=...)."
    )


def _of_numbers(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is infinite in some rows. Set those to NaN.")
    whole = bool((values == np.round(values)).all())
    for places, highest, spelling, mend in _SPELLED:
        digits = values if whole else values.astype(float) * places
        year, rest = np.divmod(np.round(digits), places)
        if (
            (np.abs(digits - np.round(digits)) < _UNEVEN).all()
            and YEARS[0] < year.min() < year.max() < YEARS[1]
            and 1 <= rest.min() < rest.max() <= highest
        ):
            raise ValueError(
                f"{name} seems to spell {spelling}, as in {values[0]:.12g}, so it jumps at "
                f"the end of each year. Pass dates or a count of periods, such as {mend}."
            )
    if whole and _carries_early(np.sort(values)):
        raise ValueError(
            f"{name} seems to spell dates, as in {values[0]:.0f}, so it jumps where a month "
            "or year ends. Pass a count of periods, or dates from pd.to_datetime(..., format=...)."
        )
    if whole or len(values) == 1:
        return values
    order = np.argsort(values)
    gaps = np.diff(values[order].astype(float))
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    counts = np.round(gaps / step)
    if np.abs(gaps * counts.sum() / gaps.sum() - counts).max() > _UNEVEN:
        raise ValueError(
            f"{name} holds fractions that are not evenly spaced. Pass dates, or number "
            "the periods 1, 2, 3 and so on."
        )
    return np.r_[0, np.cumsum(counts)][np.argsort(order)]


def _carries_early(rising: Array) -> bool:
    """Tell whether the last two digits count weeks, days or hours, and then start again."""
    hundreds, rest = np.divmod(rising, 100)
    carried, gaps = np.diff(hundreds) > 0, np.diff(rising)
    highest = _WEEKS if rising[0] > YEARS[1] else 12
    if not carried.any() or carried.mean() > 0.5 or rest.max() > highest:
        return False
    return bool(gaps[carried].min() > 2 * np.median(gaps))


def _of_dates(dates: pd.DatetimeIndex, *, business: bool = True) -> tuple[Array, str]:
    """Count in the coarsest unit that tells the dates apart."""
    local = dates.tz_localize(None)  # or a change of clocks would make a gap
    days = local.to_numpy().astype("datetime64[D]")
    gaps = np.diff(np.sort(days)).astype(int)
    if (gaps == 0).any():
        if (dates.microsecond == 0).all():
            return dates.as_unit("s").asi8, "second"
        return dates.as_unit("us").asi8, "microsecond"
    months = days.astype("datetime64[M]").astype(int)
    if are_months(gaps, np.diff(np.sort(months))):
        return months, "month"
    if (
        business
        and len(days) > _WORKWEEK
        and (gaps == 1).any()
        and np.is_busday(days).all()
    ):
        return np.busday_count("1970-01-01", days), "business day"
    return days.astype(int), "day"
