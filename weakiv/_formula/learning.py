"""Transforms that learn from the sample, such as ``center`` and ``bs``."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakiv._typing import Array

_MOST_ROWS = 10**7  # to learn from, when frequency weights repeat them


class Learner:
    """The transforms in one factor's code. They pass over missing values.

    ``learned`` holds those that have learned already. The others learn from each row as
    often as ``counts`` says, or once.
    """

    def __init__(self, learned: dict[str, Any] | None, counts: Array | None) -> None:
        self.learned, self.counts = dict(learned or {}), counts
        self._made = 0

    def transform(
        self, name: str, kind: type, size: int, *, moved: bool
    ) -> Callable[..., Any]:
        """Return the code's next transform. One that is ``moved`` in time needs all rows."""
        key = f"_patsy_stobj{self._made}__{name}__"  # as in stored results
        self._made += 1
        counts = np.ones(size, int) if moved or self.counts is None else self.counts
        return functools.partial(self._apply, key, kind, counts)

    def _apply(
        self, key: str, kind: type, counts: Array, *args: Any, **options: Any
    ) -> Any:
        columns = [x for x in args if np.shape(x)[:1] == counts.shape]
        usable = counts > 0
        for column in columns:
            usable &= ~np.asarray(pd.isna(column)).reshape(len(counts), -1).any(axis=1)
        rows = np.flatnonzero(usable)
        if not len(rows):
            return np.full(len(counts), np.nan)

        def on(places: Array) -> list[Any]:
            return [
                _take(x, places) if any(x is c for c in columns) else x for x in args
            ]

        if key not in self.learned:
            if counts[rows].sum() > max(_MOST_ROWS, len(rows)):
                raise ValueError(
                    "freq_weights make too many rows to learn from. Make the column yourself"
                )
            fresh = kind()
            fresh.memorize_chunk(*on(np.repeat(rows, counts[rows])), **options)
            fresh.memorize_finish()
            self.learned[key] = fresh
        found = self.learned[key].transform(*on(rows), **options)
        if usable.all() or not columns:
            return found
        out = np.full((len(counts), *np.shape(found)[1:]), np.nan)
        out[rows] = found
        index = getattr(columns[0], "index", None)
        return pd.Series(out, index) if out.ndim == 1 and index is not None else out


def _take(column: Any, places: Array) -> Any:
    found = getattr(column, "iloc", np.asarray(column))[places]
    return found.astype(float) if np.asarray(found).dtype == bool else found
