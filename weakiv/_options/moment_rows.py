"""Whether what a user's moment function returns has one row for each observation."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._data.tables import is_table
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

_FEW = 10  # values, which in one column can only be means
# One column is suspect if the data have the first multiple of its rows, or it the second of theirs.
_SHORTER, _LONGER = 4, 1.5


def shape_of(result: Any, data: Any) -> tuple[int, ...]:
    """Return the shape (n, k) of a result, which must not be averaged, flattened or transposed."""
    given, rows = np.shape(result), _most_rows(data)
    shape = (*given, 1) if len(given) == 1 else given
    is_short = len(shape) == 2 and shape[1] == 1 and rows >= _SHORTER * shape[0]
    is_averaged = (is_short and shape[0] <= _FEW) or (
        is_table(data) and shape[:1] < (4,) < (rows,)
    )
    if len(shape) != 2 or shape[0] <= shape[1] or is_averaged:
        raise ValueError(
            f"moments returned shape {shape}, and must return (n, k): one row per "
            "observation and one column per moment, not transposed or averaged."
        )
    if len(given) == 1 and (is_short or 0 < _LONGER * rows < shape[0]):
        warn(
            f"moments returned a flat array of {shape[0]:,} values, and the data have {rows:,} "
            "rows. It is read as that many observations of one moment. If so, return it with "
            "shape (n, 1). If not, return (n, k), and neither average nor flatten the moments.",
            DataWarning,
        )
    return shape


def require_variation(
    values: Callable[[Array], Array], points: Iterable[Array]
) -> None:
    """Refuse a moment that is the same in every row at all these points. Values are (k, n)."""
    constant = None
    for theta in points:
        found = values(theta)
        if np.isfinite(found).all():
            same = ~np.ptp(found, axis=1).astype(bool) & found.any(axis=1)
            constant = same if constant is None else constant & same
            if not constant.any():
                return
    if constant is not None:
        raise ValueError(
            f"Moment {constant.argmax() + 1} is the same in every row, so it is no function of "
            "the data, or a mean of them. Return each row's own value. To impose a restriction, "
            "substitute a parameter out."
        )


def warn_if_reordered(given: Any, used: Any) -> None:
    """Warn if the function has put the rows of its copy of the data in another order."""
    if any(map(_is_reordered, _columns(given), _columns(used))):
        warn(
            "moments sorts its data in place, so its rows no longer match any clusters, weights "
            "or times that you pass as values. Sort the data before you build the model.",
            DataWarning,
        )


def _is_reordered(before: Any, after: Any) -> bool:
    before, after = np.asarray(before), np.asarray(after)
    if before.dtype.kind not in "iuf" or after.dtype != before.dtype or not before.ndim:
        return False
    return not np.array_equal(before, after, equal_nan=True) and np.array_equal(
        np.sort(before, axis=0), np.sort(after, axis=0), equal_nan=True
    )


def _columns(data: Any) -> list[Any]:
    """Return the columns, arrays or tables of which the data consist."""
    if isinstance(data, pd.DataFrame):
        return [column for _, column in data.items()]
    if isinstance(data, Mapping | tuple):
        parts = data.values() if isinstance(data, Mapping) else data
        return [column for part in parts for column in _columns(part)]
    return [data] if isinstance(data, np.ndarray | pd.Series) else []


def _most_rows(data: Any) -> int:
    if is_table(data):
        return len(data)
    return max((len(x) for x in _columns(data) if x.ndim), default=0)
