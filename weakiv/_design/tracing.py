"""Whether a user's moment function returns its rows in the order of the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakiv._design.frame import Frame, is_polars
from weakiv._typing import Array

_MARKED = 0.1  # of the rows
_NUDGE = 1e-4  # relative: seen in single precision, and too small to reorder years


def rows_of(result: Any, data: Any, count: int) -> tuple[Frame, bool]:
    """Return the rows of the data behind a result, and whether its labels moved them."""
    if isinstance(data, pd.DataFrame) and isinstance(result, pd.DataFrame | pd.Series):
        labels = result.index
        counted = labels.equals(pd.RangeIndex(count))  # as a frame made from arrays is
        if not counted and not labels.equals(data.index) and data.index.is_unique:
            places = data.index.get_indexer(labels)
            if labels.is_unique and (places >= 0).all():
                return Frame.of(data.iloc[places]), bool((np.diff(places) < 0).any())
    if (isinstance(data, pd.DataFrame) or is_polars(data)) and len(data) == count:
        return Frame.of(data), False
    return Frame(None, pd.RangeIndex(count), False), False


def is_shuffled(values: Callable[[Any], Array], frame: Frame) -> bool:
    """Tell whether changing some rows of the table changes other rows of the values instead."""
    if frame.table is None:
        return False
    marked = np.random.default_rng(0).uniform(size=len(frame)) < _MARKED
    nudged = {}
    for name in dict.fromkeys(frame.columns):
        column = frame.table[name]
        numbers = np.asarray(column)
        if numbers.ndim == 1 and numbers.dtype.kind == "f" and (numbers % 1 > 0).any():
            nudged[name] = numbers * (1 + _NUDGE * marked)
    if not nudged or marked.all() or not marked.any():
        return False
    if is_polars(frame.table):
        other = frame.table.with_columns(**nudged)
    else:
        other = frame.table.copy()
        for name, numbers in nudged.items():
            other[name] = numbers
    try:
        changed = (values(other) != values(frame.table)).any(axis=0)
    except Exception:  # the function may insist on its own data
        return False
    inside, outside = changed[marked].mean(), changed[~marked].mean()
    return bool(inside < 0.5 and inside < 3 * outside)
