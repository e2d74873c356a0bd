"""Rows of two fits that their data show to be the same, whatever their labels say.

A *witness* is a continuous variable that both have under one name. Its values tell rows apart, so
two rows are the same if most witnesses agree on them. That checks any match by index, date or
cluster, and never stands in for one.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from weakiv._data.frame import Frame
from weakiv._data.tables import numeric_names
from weakiv._typing import Array

Witnesses = Mapping[Any, Array]  # each for the rows in use

_DISTINCT = 0.9  # the least share of a witness's values that are not repeated
_GLANCE = 1000  # rows, which show that most variables are no witnesses
_MOST_KEPT, _MOST_HEARD = 40, 5
# By chance a lone witness may agree on this share of the rows, and several on so many rows.
_BY_CHANCE, _FEW_ROWS = 0.2, 2


def witnesses(columns: Iterable[tuple[Any, Any]]) -> Witnesses:
    """Return the named columns that may tell rows apart."""
    found: dict[Any, Array] = {}
    for name, column in columns:
        values = np.asarray(column)
        if values.dtype.kind == "f" and _tells_apart(values[:_GLANCE]):
            found[name] = values
        if len(found) == _MOST_KEPT:
            break
    return found


def of_table(frame: Frame) -> Witnesses:
    """Return those among a table's columns."""
    numeric = numeric_names(frame.table)
    names = [x for x in frame.columns if x in numeric and frame.columns.count(x) == 1]
    return witnesses((name, frame.column(name)) for name in names)


def _tells_apart(values: Array) -> bool:
    known = values[np.isfinite(values)]
    fractions = np.unique(known[known != np.round(known)])
    return len(fractions) > _DISTINCT * max(len(known), len(values) / 2)


def are_parted(first: Witnesses, second: Witnesses, cells: tuple[Array, Array]) -> bool:
    """Tell whether some rows that are the same lie in different cells."""
    heard = [x for x in first if x in second][:_MOST_HEARD]
    if not heard:
        return False
    size = len(cells[1])
    pairs = np.concatenate([_pairs(first[x], second[x]) @ [size, 1] for x in heard])
    pairs, votes = np.unique(pairs, return_counts=True)
    needed = len(heard) // 2 + 1
    own, other = np.divmod(pairs[votes >= needed], size)
    allowed = _BY_CHANCE * min(map(len, cells)) if needed == 1 else _FEW_ROWS
    return bool(np.sum(cells[0][own] != cells[1][other]) > allowed)


def _pairs(first: Array, second: Array) -> Array:
    """Return the two places of each value that is once in each column."""
    lone = []
    for column in first, second:
        values, places, counts = np.unique(column, True, return_counts=True)
        is_lone = (counts == 1) & np.isfinite(values)
        lone.append((values[is_lone], places[is_lone]))
    _, own, other = np.intersect1d(lone[0][0], lone[1][0], True, True)
    return np.column_stack([lone[0][1][own], lone[1][1][other]])
