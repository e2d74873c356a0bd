"""Read-only access to the user's table, and to vectors that go with its rows."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv._cache import cached_property
from weakiv._checks import listed, nearest
from weakiv._data import tables
from weakiv._data.calendar import is_dated
from weakiv._data.columns import as_codes, cross, last_rows
from weakiv._data.panel import Panel
from weakiv._data.tables import as_series
from weakiv._typing import Array


class Frame:
    """The rows of a table that are in use.

    ``index`` labels all the original rows, and ``rows`` holds the positions of
    those in use, or None for all. ``labelled`` says that the index is the
    user's own, so that any Series passed later must agree with it. ``panel``
    holds the units and times of all the original rows, if the user gave them.
    """

    panel: Panel | None = None

    def __init__(
        self,
        table: Any,
        index: pd.Index,
        labelled: bool,
        rows: Array | None = None,
        panel: Panel | None = None,
    ) -> None:
        self.table, self.index, self.labelled, self.rows = table, index, labelled, rows
        self.panel = panel

    @classmethod
    def of(cls, data: Any) -> "Frame":
        """Wrap a table of any library, or a dict of columns."""
        if isinstance(data, Mapping):
            common_index({repr(name): column for name, column in data.items()})
            data = pd.DataFrame({name: _own(x) for name, x in data.items()})
        if not tables.is_table(data):
            mend = " Call its collect() first." if hasattr(data, "collect") else ""
            raise TypeError(
                "data must be a pandas or polars DataFrame, an Arrow table, or a dict of "
                f"columns, not {type(data).__name__}.{mend}"
            )
        labelled = isinstance(data, pd.DataFrame)
        index = data.index if labelled else pd.RangeIndex(len(data))
        return cls(tables.snapshot(data), index, labelled)

    def __len__(self) -> int:
        return len(self.index if self.rows is None else self.rows)

    @cached_property
    def columns(self) -> list[Any]:
        """The table's column names."""
        return [] if self.table is None else tables.names_of(self.table)

    @cached_property
    def names(self) -> list[Any]:
        """The names of the columns, and of the index's levels."""
        columns = self.columns
        levels = [x for x in self.index.names if x is not None and x not in columns]
        return columns + levels

    @property
    def labels(self) -> pd.Index:
        """The index of the rows in use."""
        return self.index if self.rows is None else self.index[self.rows]

    @property
    def positions(self) -> Array:
        """The places of the rows in use among all."""
        return np.arange(len(self.index)) if self.rows is None else self.rows

    def keep(self, mask: Array) -> "Frame":
        """Return the frame of the rows in use that ``mask`` marks."""
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, places: Array) -> "Frame":
        """Return the frame of these of the rows in use, in this order."""
        rows = places if self.rows is None else self.rows[places]
        return Frame(self.table, self.index, self.labelled, rows, self.panel)

    def whole(self) -> "Frame":
        """Return the frame of all the original rows."""
        return Frame(self.table, self.index, self.labelled, None, self.panel)

    def earlier(self, lag: int) -> Array:
        """Return for each row in use the place of the one so many periods before, or -1."""
        if self.panel is None:
            raise ValueError(
                "This needs each row's unit and period. Build the model with unit= and time=."
            )
        places = np.full(len(self.index) + 1, -1)
        places[self.positions] = np.arange(len(self))
        return places[self.panel.source(lag)[self.positions]]

    def bare(self) -> "Frame":
        """Return the same rows without the table."""
        return Frame(None, self.index, self.labelled, self.rows, self.panel)

    def timed(self, unit: Any, time: Any) -> "Frame":
        """Return the frame with the user's ``unit`` and ``time``, if there are any."""
        if time is None:
            if unit is not None:
                raise ValueError(
                    "unit has no effect without time. Pass time= too. For unit effects "
                    "write '| firm' in the formula, and to cluster use cov_kwds."
                )
            return self
        if isinstance(unit, list | tuple) and 0 < len(unit) < min(len(self.index), 5):
            unit = "^".join(map(str, unit))
        whole = self.whole()
        units = None if unit is None else whole.labelling(unit, "unit")
        names = (x if isinstance(x, str) else None for x in (unit, time))
        panel = Panel.of(units, whole.vector(time, "time"), *names)
        return Frame(self.table, self.index, self.labelled, self.rows, panel)

    def timed_as(self, panel: Panel) -> "Frame":
        """Return the frame with the columns and the period that another had."""
        if panel.time is None or (panel.unit is None and panel.units.max() > 0):
            raise ValueError(
                "Lags in new data need the names of unit and time, and the model was given "
                "their values. Build it with names."
            )
        units = None if panel.unit is None else self.grouping(panel.unit, "unit")
        own = panel.on(units, self.column(panel.time))
        return Frame(self.table, self.index, self.labelled, self.rows, own)

    def column(self, name: Any) -> pd.Series:
        """Return the rows in use of a column, or of a level of the index."""
        if name not in self.columns:
            if name is None or name not in self.index.names:
                raise self.unknown(name)
            level = self.index.get_level_values(self.index.names.index(name))
            return self._used(
                as_series(pd.Series(level.array, self.index, name=name), name)
            )
        column = self.table[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"data has several columns named {name!r}. Keep one.")
        return self._used(as_series(column, name))

    def times(self, words: Collection[str]) -> list[Any]:
        """Return the names of the columns that hold dates, or are called one of these."""
        columns = self.columns
        head = self.whole().take(np.arange(min(1, len(self.index))))
        numeric = set() if self.table is None else tables.numeric_names(self.table)
        return [
            name
            for name, count in Counter(columns).items()
            if count == 1
            and (
                str(name).lower() in words
                or (name not in numeric and is_dated(head.column(name)))
            )
        ]

    def unknown(self, name: Any) -> ValueError:
        """Return the error for a name that is no column."""
        if self.table is None:
            return ValueError(
                f"There is no table in which to find {name!r}. Pass the values."
            )
        mend = _mend_of_name(name, self.names)
        return ValueError(f"There is no column {name!r} in data.{mend}")

    def vector(self, value: Any, argument: str) -> pd.Series:
        """Return the rows in use of a named column, or of one value per row."""
        if isinstance(value, str):
            return self.column(value)
        column = as_series(value, argument)
        if len(column) not in (len(self), len(self.index)):
            raise ValueError(
                f"{argument} has {len(column)} values, but the data have "
                f"{len(self.index)} rows. Pass one value per row."
            )
        whole = len(column) == len(self.index)
        if self.labelled and isinstance(value, pd.Series | pd.DataFrame):
            _same_index(value.index, self.index if whole else self.labels, argument)
        return self._used(column) if whole else column

    def grouping(self, value: Any, argument: str) -> pd.Series:
        """Return ``vector``, or for ``"a^b"`` a label for each pair of a and b."""
        if not isinstance(value, str) or value in self.names or "^" not in value:
            return self.vector(value, argument)
        names = [name.strip() for name in value.split("^")]
        parts = [as_codes(self.column(x), repr(x), sort=False)[0] for x in names]
        codes = functools.reduce(cross, parts)
        return pd.Series(pd.arrays.IntegerArray(codes.astype(np.int64), codes < 0))

    def labelling(self, value: Any, argument: str) -> pd.Series:
        """Return ``grouping`` with labels that mean the same in any table: for ``"a^b"``, pairs."""
        column = self.grouping(value, argument)
        if not isinstance(value, str):
            return column
        if value in self.names:
            return column.rename(value)
        codes = pd.factorize(column)[0]
        rows = last_rows(codes)
        parts = [
            self.column(name.strip()).iloc[rows].tolist() for name in value.split("^")
        ]
        pairs = pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, pairs), name=value)

    def _used(self, column: pd.Series) -> pd.Series:
        return column if self.rows is None else column.iloc[self.rows]


def _own(column: Any) -> Any:
    """Return a dict's column in a form that pandas takes as it is."""
    is_plain = isinstance(
        column, pd.Series | np.ndarray | list | tuple | Mapping
    ) or not np.ndim(column)
    return column if is_plain else as_series(column, "Each entry of data").array


def common_index(blocks: Mapping[str, Any]) -> pd.Index | None:
    """Return the index that all pandas inputs share, or None if there are none."""
    first = None
    for name, block in blocks.items():
        if isinstance(block, pd.Series | pd.DataFrame):
            if first is None:
                first = block.index
            _same_index(block.index, first, name)
    return first


def _same_index(index: pd.Index, wanted: pd.Index, name: str) -> None:
    if not index.equals(wanted):
        raise ValueError(
            f"The index of {name} differs from that of the other data, so their rows "
            "may not match. Align them with .reindex, or pass .to_numpy() to match "
            "rows by position."
        )


def of_unsplit(names: Collection[Any]) -> str:
    """Say so if a table's only column is a whole line of its file, or return nothing."""
    for name in map(str, names):
        if len(names) == 1 and re.search(r"[;\t|,]", name):
            return (
                f" It has the one column {name[:40]!r}. Read the file with sep= set to "
                "its separator."
            )
    return ""


def _mend_of_name(name: Any, names: Sequence[Any]) -> str:
    """Return what to do about a name that is no column."""
    if mend := of_unsplit(names):
        return mend
    for other in map(str, names):
        # Python folds some letters in code, such as the micro sign.
        if other != name and unicodedata.normalize("NFKC", other) == name:
            return f" Write Q({other!r})."
    if isinstance(name, str) and re.fullmatch(r"\w+\s*(#+|:|\*)\s*\w+", name):
        return f" For the cells of both, write {re.sub(r'[ #:*]+', '^', name)!r}."
    return nearest(name, names) or f" It has {listed(names, 6)}."
