"""Which rows of several fits are the same, by their dates or by their index.

To take independent rows for the same costs only a little noise. To miss that two rows are the same
gives a wrong covariance. So wherever that could happen, the user is asked.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from weakiv._data.columns import cross
from weakiv._data.frame import Frame
from weakiv._data.panel import Panel
from weakiv._typing import Array

Frames = Mapping[str, Frame]

_COMPARED = 40  # columns of two tables, at most
_MEND = (
    "Give the tables an index that names each row, as with data.set_index('id'), or fit both to "
    "one table with subset=. If the samples are independent, pass independent=True."
)


def unknown_rows(first: str, second: str, why: str) -> ValueError:
    """Return the error that asks how two fits' rows correspond."""
    return ValueError(
        f"Cannot tell which rows of {first!r} and {second!r} are the same: {why}. {_MEND}"
    )


def share_calendar(frames: Frames) -> bool:
    """Tell whether a date means the same in all the fits."""
    first, *others = frames.values()
    if not (panel := first.panel):
        return False
    for frame in others:
        if not (frame.panel and panel.shares_calendar(frame.panel)):
            return False
        if frame.panel.units is panel.units:
            continue
        # Without time= a series only counts the rows of its own table.
        is_counted = _is_counted(panel) or _is_counted(frame.panel)
        if is_counted and (
            not first.index.equals(frame.index) or _doubt(first, frame)[0]
        ):
            return False
        own, other = (x.ticks[x.units >= 0] % x.step for x in (panel, frame.panel))
        if not np.isin(own, other).any():  # as for the first and last days of quarters
            return False
    return True


def _is_counted(panel: Panel) -> bool:
    return panel.time is None and np.array_equal(
        panel.ticks, np.arange(len(panel.ticks))
    )


def dates_of(frames: Frames) -> list[pd.DataFrame] | None:
    """Return the unit and the tick of each row in use, if all the fits have one calendar."""
    if not share_calendar(frames):
        return None
    first, found = next(iter(frames.values())).panel, []
    for frame in frames.values():
        panel, rows = frame.panel, frame.positions
        if not (first and panel) or panel.units[rows].min() < 0:
            return None
        if panel.units is first.units and all(
            x.panel and x.panel.units is first.units for x in frames.values()
        ):
            units = panel.units[rows]
        elif (
            panel.labels is not None
            and first.labels is not None
            and panel.unit == first.unit
            and kind_of(pd.Index(panel.labels)) == kind_of(pd.Index(first.labels))
        ):
            units = np.asarray(panel.labels, dtype=object)[panel.units[rows]]
        elif panel.units.max() == first.units.max() == 0:
            units = panel.units[rows]
        else:
            return None
        found.append(pd.DataFrame({"unit": units, "tick": panel.ticks[rows]}))
    return found


def by_index(frames: Frames, in_order: bool) -> list[Array]:
    """Return a number for each row in use, which is the same for the same row in any fit.

    With ``in_order`` the numbers rise with time, given that each table's rows do.
    """
    for (a, first), (b, second) in itertools.combinations(frames.items(), 2):
        if why := _doubt(first, second)[0]:
            raise unknown_rows(a, b, why)
    indexes = [x.index for x in frames.values()]
    if all(x.equals(indexes[0]) for x in indexes):
        return [x.positions for x in frames.values()]
    for (name, frame), other in zip(
        frames.items(), np.roll(list(frames), 1).tolist(), strict=True
    ):
        if not frame.index.is_unique:
            raise unknown_rows(
                name, other, f"the index of {name!r} repeats some labels"
            )
        if in_order and not frame.index.is_monotonic_increasing:
            raise unknown_rows(
                name,
                other,
                f"HAC needs their order, and the index of {name!r} does not rise",
            )
    every = indexes[0].append(indexes[1:]).unique()
    every = every.sort_values() if in_order else every
    return [every.get_indexer(x.labels) for x in frames.values()]


def surely_shared(first: Frame, second: Frame) -> tuple[Array, Array]:
    """Return the places, among each one's rows in use, of those that are known to be the same."""
    why, is_sure = _doubt(first, second)
    if why or not (is_sure and first.labels.is_unique and second.labels.is_unique):
        return (np.zeros(0, dtype=int),) * 2
    places = second.labels.get_indexer(first.labels)
    return np.flatnonzero(places >= 0), places[places >= 0]


def _doubt(first: Frame, second: Frame) -> tuple[str, bool]:
    """Return why equal labels may not mean equal rows, and if none whether that is confirmed."""
    a, b = first.index, second.index
    if kind_of(a) != kind_of(b):
        return f"one index holds {kind_of(a)}, and the other {kind_of(b)}", False
    if a.names != b.names and None not in (*a.names, *b.names):
        return (
            f"one index is of {list(a.names)}, and the other of {list(b.names)}",
            False,
        )
    if a.equals(b):
        rows = (np.arange(len(a)),) * 2
    elif a.is_unique and b.is_unique:
        places = b.get_indexer(a)
        rows = np.flatnonzero(places >= 0), places[places >= 0]
    else:
        return "an index repeats some labels", False
    is_telling = kind_of(a) != "whole numbers" or None not in (*a.names, *b.names)
    if not len(rows[0]):
        if (
            kind_of(a) in ("dates", "dates with a zone", "periods")
            and a.min() < b.max()
            and b.min() < a.max()
        ):
            return "their dates cover the same years, but none is in both", False
        if a.names != b.names:
            return "only one index has a name, and they share no label", False
        return "", True
    if is_telling and a.is_unique:
        return "", True
    agree = _tables_agree(first, second, rows)
    if agree is False:
        return (
            "rows with the same label hold different data, as after reset_index",
            False,
        )
    only_count = [x.equals(pd.RangeIndex(len(x))) for x in (a, b)]
    if agree is None and not a.equals(b) and (all(only_count) or a.names != b.names):
        return "their labels only count the rows of different tables", False
    return "", bool(agree)


def kind_of(index: pd.Index) -> str:
    """Return in words what labels are. Those of different kinds are never equal."""
    if index.nlevels > 1:
        return " and ".join(
            kind_of(index.get_level_values(j)) for j in range(index.nlevels)
        )
    if isinstance(index, pd.CategoricalIndex):
        return kind_of(index.categories)
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a zone"
    if isinstance(index, pd.PeriodIndex):
        return "periods"
    return (
        "whole numbers"
        if index.dtype.kind in "iuf"
        else f"{index.inferred_type} labels"
    )


def _tables_agree(
    first: Frame, second: Frame, rows: tuple[Array, Array]
) -> bool | None:
    """Tell whether two tables hold the same data in these rows, or None if they cannot show it."""
    names = [
        x
        for x in first.columns
        if first.columns.count(x) == second.columns.count(x) == 1
    ]
    identities, differ = np.zeros(len(rows[0]), dtype=np.int64), False
    for name in names[:_COMPARED]:
        columns = [
            x.whole().take(at).column(name)
            for x, at in zip((first, second), rows, strict=True)
        ]
        try:
            codes = np.split(pd.factorize(pd.concat(columns))[0] + 1, 2)
        except TypeError:  # as for a column of lists
            continue
        is_known = (codes[0] > 0) & (codes[1] > 0)
        if (codes[0] != codes[1])[is_known].any():
            differ = True
            continue
        # Columns such as the year can agree by chance, unless they tell most rows apart.
        identities = cross(identities, codes[0] * is_known)
        if identities.max() + 1 > len(identities) / 2:
            return True
    return False if differ else None
