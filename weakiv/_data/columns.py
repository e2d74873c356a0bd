"""Reading one column as numbers, or as the level numbers ("codes") of its categories."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._data import suspects
from weakiv._typing import Array

# Digits with any grouping, sign, currency or percent mark around them.
_NUMBER_LIKE = re.compile(
    r"[-+\u2212(<>'$\u20ac\u00a3\u00a5\s]*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?"
    r"[-)%$\u20ac\u00a3\s]*"
)


def as_numbers(column: pd.Series, name: str) -> Array | None:
    """Return a column's numbers, NaN where missing, or None if it is categories.

    A plain numeric column is returned as a view, in its own dtype.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return None
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            return column.to_numpy()
        return column.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind == "c":
        raise ValueError(f"Column {name!r} is complex. Pass its real part.")
    codes, uniques = _factorized(column, f"Column {name!r}", sort=False)
    values = list(uniques)
    if values and isinstance(values[0], datetime.date | datetime.timedelta | pd.Period):
        raise ValueError(
            f"Column {name!r} holds dates or durations. Convert it to a number, "
            f"or write C({name}) for one dummy per value."
        )
    parsed = [suspects.number(value) for value in values]
    odd = [value for value, x in zip(values, parsed, strict=True) if x is None]
    if not odd:
        return np.array([*parsed, np.nan], dtype=float)[codes]
    numeric = np.array(
        [
            x is not None or _NUMBER_LIKE.fullmatch(str(value)) is not None
            for value, x in zip(values, parsed, strict=True)
        ]
    )
    if numeric.mean() > 0.5 or numeric[codes[codes >= 0]].mean() > 0.5:
        raise ValueError(
            f"Column {name!r} is text that is mostly numbers, but it holds "
            f"{listed(odd, 3)}. Read the file with na_values=, decimal= or "
            "thousands= set to match, or convert the column with pd.to_numeric. "
            f"If the values are categories, write C({name})."
        )
    return None


def as_codes(
    column: pd.Series, name: str, *, sort: bool = True
) -> tuple[Array, list[Any]]:
    """Return each row's level number, -1 where missing, and the levels."""
    codes, uniques = _factorized(column, name, sort=sort)
    levels = uniques.tolist()
    if uniques.dtype.kind not in "biufmM":
        # Stata and spreadsheets write a missing label as blank text.
        blank = [
            i for i, x in enumerate(levels) if isinstance(x, str) and not x.strip()
        ]
        codes = np.where(np.isin(codes, blank), -1, codes)
    if isinstance(column.name, str) and column.name:
        is_named = re.search(rf"(?<!\w){re.escape(column.name)}(?!\w)", name)
        name = name if is_named else f"{name} ({column.name!r})"
    suspects.check_labels(levels, uniques.dtype, name)
    suspects.check_total(codes, levels, name)
    return codes, levels


def _factorized(column: pd.Series, name: str, *, sort: bool) -> tuple[Array, Any]:
    try:
        return pd.factorize(column, sort=sort)
    except TypeError:
        kinds = sorted({type(x).__name__ for x in column.dropna()})
        mend = "Give it one number or label in each row."
        if "StataMissingValue" in kinds:
            mend = "Read the file without convert_missing, so that those are NaN."
        raise ValueError(f"{name} holds {listed(kinds)} objects. {mend}") from None


def compact(codes: Array) -> tuple[Array, Array]:
    """Renumber codes without gaps, and return the old numbers that are in use."""
    used = np.bincount(codes) > 0
    return (np.cumsum(used) - 1)[codes], np.flatnonzero(used)


def cross(first: Array, second: Array) -> Array:
    """Number the pairs of two codes that occur; a missing side gives -1."""
    pairs = pd.factorize(first.astype(np.int64) * (second.max() + 2) + second)[0]
    return np.where((first < 0) | (second < 0), -1, pairs)


def is_within(codes: Array, groups: Array) -> bool:
    """Tell whether each level lies in one group."""
    owner = np.empty(codes.max() + 1, groups.dtype)
    owner[codes] = groups
    return bool((owner[codes] == groups).all())


def last_rows(codes: Array) -> Array:
    """Return the last row of each code from 0 up. A code that no row has gets the first row."""
    rows = np.zeros(codes.max(initial=-1) + 2, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    return rows[:-1]  # a missing code is -1
