"""Tables and columns of any library, as pandas columns of one type for each kind of data.

All but pandas' and NumPy's own are read through narwhals, which is imported on first use.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._typing import Array

_OWN = pd.DataFrame, pd.Series, pd.Index, np.ndarray, Mapping, list, tuple, str


def is_table(data: Any) -> bool:
    """Tell whether this is a table in memory, of any library."""
    return isinstance(data, pd.DataFrame) or hasattr(_wrapped(data), "get_column")


def names_of(table: Any) -> list[Any]:
    """Return the names of a table's columns."""
    if isinstance(table, pd.DataFrame):
        return list(np.asarray(table.columns, dtype=object))
    return list(_wrapped(table).columns)


def numeric_names(table: Any) -> set[Any]:
    """Return the names of the columns that hold numbers."""
    if isinstance(table, pd.DataFrame):
        return {name for name, x in table.dtypes.items() if x.kind in "biuf"}
    return {name for name, x in _wrapped(table).schema.items() if x.is_numeric()}


def snapshot(table: Any) -> Any:
    """Return a table that does not follow the user's later edits. Few libraries need a copy."""
    if not isinstance(table, pd.DataFrame):
        return _wrapped(table).clone().to_native()
    is_lazy = (
        int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
    )
    return table.copy(deep=not is_lazy)


def with_columns(table: Any, columns: Mapping[Any, Array]) -> Any:
    """Return a copy of a table, of its own library, with other values in some columns."""
    if isinstance(table, pd.DataFrame):
        other = table.copy()
        for name, values in columns.items():
            other[name] = values
        return other
    frame, narwhals = _wrapped(table), _narwhals()
    new = [
        narwhals.new_series(*x, backend=frame.implementation) for x in columns.items()
    ]
    return frame.with_columns(*new).to_native()


def as_series(value: Any, name: str) -> pd.Series:
    """Return one column of any kind as a Series, without copying if possible."""
    if is_table(value) and len(names := names_of(value)) == 1:
        value = value[names[0]]
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.ArrowDtype):
        found = _converted(_wrapped(sys.modules["pyarrow"].array(value.array)))
        return found.set_axis(value.index).rename(value.name)
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return as_series(pd.Series(value), name)
    if hasattr(column := _wrapped(value), "dtype"):
        return _converted(column)
    array = np.asanyarray(value)
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # or NaN would become "nan"
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {array.shape}.")
    return pd.Series(array, copy=False)


def _converted(column: Any) -> pd.Series:
    """Return a narwhals column in pandas. Its own ``to_pandas`` would need pyarrow."""
    narwhals, dtype = _narwhals(), column.dtype
    nulls = column.is_null().to_numpy()
    if dtype in (narwhals.Categorical, narwhals.Enum):
        if dtype == narwhals.Enum:
            values, levels = pd.Series(column.to_numpy()), pd.Series(dtype.categories)
        elif column.implementation.is_polars():
            # Its list of labels is shared by all columns.
            return pd.Series(column.to_numpy()).astype("category")
        else:
            listed = column.cat.get_categories()
            values, levels = _zoned(column, listed.dtype), _converted(listed)
        ordered = dtype == narwhals.Enum or narwhals.is_ordered_categorical(column)
        known = pd.Index(levels.dropna().unique())
        codes = np.where(nulls, -1, known.get_indexer(values))
        return pd.Series(pd.Categorical.from_codes(codes, known, ordered))
    if nulls.any() and dtype.is_integer():  # floats would merge long identifiers
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), nulls))
    if nulls.any() and dtype == narwhals.Boolean:
        return pd.Series(
            pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), nulls)
        )
    return _zoned(column, dtype)


def _zoned(column: Any, dtype: Any) -> pd.Series:
    """Return a narwhals column's values, which NumPy holds in UTC, in any zone of their type."""
    values = pd.Series(column.to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _wrapped(value: Any) -> Any:
    """Return another library's table or column in narwhals, and None for all else."""
    if value is None or isinstance(value, _OWN):
        return None
    if (arrow := sys.modules.get("pyarrow")) and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    found = _narwhals().from_native(value, allow_series=True, pass_through=True)
    return None if found is value else found


def _narwhals() -> Any:
    import narwhals.stable.v2

    return narwhals.stable.v2
