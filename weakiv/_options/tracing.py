"""A check that a user's moment function returns its rows in the order of the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakiv._data.frame import Frame
from weakiv._data.tables import is_table, names_of, with_columns
from weakiv._typing import Array

_MARKED, _LEAST_MARKED = 0.1, 5  # a share of the rows, and a number
_DATA_NUDGE = 1e-4  # relative: seen in single precision, and too small to reorder years


def rows_of(result: Any, data: Any, count: int) -> tuple[Frame, bool]:
    """Return the rows of the data behind a result, and whether its labels moved them."""
    if isinstance(data, pd.DataFrame) and isinstance(result, pd.DataFrame | pd.Series):
        labels = result.index
        counted = labels.equals(pd.RangeIndex(count))  # as a frame made from arrays is
        if not counted and not labels.equals(data.index) and data.index.is_unique:
            places = data.index.get_indexer(labels)
            if labels.is_unique and (places >= 0).all():
                return Frame.of(data.iloc[places]), bool((np.diff(places) < 0).any())
    if is_table(data) and len(data) == count:
        return Frame.of(data), False
    return Frame(None, pd.RangeIndex(count), False), False


def is_shuffled(values: Callable[[Any], Array], data: Any, count: int) -> bool:
    """Tell whether changing some rows of the data changes other rows of the values most."""
    rng = np.random.default_rng(0)
    marked, nudged = rng.uniform(size=count) < _MARKED, {}
    table = is_table(data)
    for name in names_of(data) if table else data if isinstance(data, dict) else ():
        numbers = np.asarray(data[name])
        if (
            numbers.shape[:1] == (count,)
            and numbers.dtype.kind == "f"
            and (numbers % 1 > 0).any()
        ):
            nudged[name] = (
                numbers.T * (1 + _DATA_NUDGE * marked * rng.uniform(-1, 1, count))
            ).T
    if not nudged or marked.sum() < _LEAST_MARKED:
        return False
    if table:
        other = with_columns(data, nudged)
    else:
        other = dict(data)
        for name, numbers in nudged.items():
            is_labelled = isinstance(data[name], pd.Series | pd.DataFrame)
            other[name] = data[name] * 0 + numbers if is_labelled else numbers
    try:
        change = np.nan_to_num(np.abs(values(other) - values(data)))
    except Exception:  # the function may insist on its own data
        return False
    size = np.sum(change / (change.mean(axis=1, keepdims=True) + 1e-300), axis=0)
    most = np.argsort(-size)[: min(marked.sum(), np.count_nonzero(size))]
    return len(most) >= _LEAST_MARKED and bool(marked[most].mean() < 3 * _MARKED)
