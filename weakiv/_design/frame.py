"""Read-only access to the user's table, and to vectors that go with its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed, nearest
from weakiv._typing import Array


class Frame:
    """The rows of a table that are in use.

    ``index`` labels all the original rows, and ``rows`` holds the positions of
    those in use, or None for all. ``labelled`` says that the index is the
    user's own, so that any Series passed later must agree with it.
    """

    def __init__(
        self, table: Any, index: pd.Index, labelled: bool, rows: Array | None = None
    ) -> None:
        self.table, self.index, self.labelled, self.rows = table, index, labelled, rows

    @classmethod
    def of(cls, data: Any) -> "Frame":
        """Wrap a pandas or polars frame, or a dict of columns."""
        if isinstance(data, Mapping):
            common_index({repr(name): column for name, column in data.items()})
            data = pd.DataFrame(dict(data))
        if isinstance(data, pd.DataFrame):
            return cls(data.copy(deep=False), data.index, True)
        if is_polars(data) and hasattr(data, "get_column"):
            return cls(data.clone(), pd.RangeIndex(len(data)), False)
        raise TypeError(
            "data must be a pandas or polars DataFrame, or a dict of columns, "
            f"not {type(data).__name__}."
        )

    def __len__(self) -> int:
        return len(self.index if self.rows is None else self.rows)

    @property
    def names(self) -> list[Any]:
        """The table's column names."""
        return [] if self.table is None else list(self.table.columns)

    @property
    def labels(self) -> pd.Index:
        """The index of the rows in use."""
        return self.index if self.rows is None else self.index[self.rows]

    def keep(self, mask: Array) -> "Frame":
        """Return the frame of the rows in use that ``mask`` marks."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask) if self.rows is None else self.rows[mask]
        return Frame(self.table, self.index, self.labelled, rows)

    def whole(self) -> "Frame":
        """Return the frame of all the original rows."""
        return Frame(self.table, self.index, self.labelled)

    def bare(self) -> "Frame":
        """Return the same rows without the table."""
        return Frame(None, self.index, self.labelled, self.rows)

    def column(self, name: Any) -> pd.Series:
        """Return a column's rows in use."""
        if name not in self.names:
            raise self.unknown(name)
        column = self.table[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"data has several columns named {name!r}. Keep one.")
        return self._used(as_series(column, name))

    def unknown(self, name: Any) -> ValueError:
        """Return the error for a name that is no column."""
        if self.table is None:
            return ValueError(
                f"There is no table in which to find {name!r}. Pass the values."
            )
        mend = nearest(name, self.names) or f" It has {listed(self.names, 6)}."
        if name in self.index.names:
            mend = " It is in the index: call data.reset_index() first."
        return ValueError(f"There is no column {name!r} in data.{mend}")

    def vector(self, value: Any, argument: str) -> pd.Series:
        """Return the rows in use of a named column, or of one value per row."""
        if isinstance(value, str):
            if value not in self.names and value in self.index.names:
                return self._used(pd.Series(self.index.get_level_values(value)))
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

    def subset(self, subset: Any) -> "Frame":
        """Return the frame of the rows that a boolean mask marks."""
        if subset is None:
            return self
        mask = self.vector(subset, "subset")
        if mask.dtype.kind != "b":
            raise ValueError(
                "subset must be a boolean mask with one value per row, such as "
                "data['age'] > 30."
            )
        return self.keep(mask.to_numpy(dtype=bool, na_value=False))

    def _used(self, column: pd.Series) -> pd.Series:
        return column if self.rows is None else column.iloc[self.rows]


def is_polars(value: Any) -> bool:
    """Tell a polars object without importing polars."""
    return type(value).__module__.split(".")[0] == "polars"


def as_series(value: Any, name: str) -> pd.Series:
    """Return one column of any kind as a Series, without copying if possible."""
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        return value.iloc[:, 0]
    if is_polars(value) and hasattr(value, "dtype"):
        if hasattr(value.dtype, "categories") and type(value.dtype).__name__ == "Enum":
            levels = value.dtype.categories.to_list()
            return pd.Series(pd.Categorical(value.to_list(), levels))
        column = pd.Series(value.to_numpy())
        return column.astype("category") if "Categ" in str(value.dtype) else column
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    array = np.asanyarray(value)
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # or NaN would become "nan"
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {array.shape}.")
    return pd.Series(array, copy=False)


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
