"""One column, as people have it, turned into numbers or categories."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

_MOST_LABELS = 5000  # more are identifiers, which nobody typed
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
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
    codes, uniques = pd.factorize(column)
    values = list(uniques)
    if values and isinstance(values[0], datetime.date | datetime.timedelta | pd.Period):
        raise ValueError(
            f"Column {name!r} holds dates or durations. Convert it to a number, "
            f"or write C({name}) for one dummy per value."
        )
    parsed = [_parse(value) for value in values]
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


def _parse(value: Any) -> float | None:
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value.strip()):
        return float(value)
    return None


def as_codes(
    column: pd.Series, name: str, *, sort: bool = True
) -> tuple[Array, list[Any]]:
    """Return each row's level number, -1 where missing, and the levels."""
    codes, uniques = pd.factorize(column, sort=sort)
    levels = uniques.tolist()
    if uniques.dtype.kind not in "biufmM":
        # Stata and spreadsheets write a missing label as blank text.
        blank = [
            i for i, x in enumerate(levels) if isinstance(x, str) and not x.strip()
        ]
        codes = np.where(np.isin(codes, blank), -1, codes)
        _warn_of_twins(levels, name)
    return codes, levels


def _warn_of_twins(levels: list[Any], name: str) -> None:
    """Warn of labels that look like one label typed in two ways."""
    for first, second in _twins(levels):
        warn(
            f"{name} has the labels {first!a} and {second!a}, which count as two "
            "categories. If they are one, spell them alike.",
            DataWarning,
        )
        return


def _twins(levels: list[Any]) -> Iterator[tuple[Any, Any]]:
    texts = [x for x in levels if isinstance(x, str) and x.strip()]
    others = {x: x for x in levels if not isinstance(x, str)}
    if others:  # as after stacking files that were read in different ways
        yield from (
            (others[n], x)
            for x in texts
            if (n := _parse(x)) is not None and n in others
        )
    seen: dict[str, str] = {}
    for label in texts[:_MOST_LABELS]:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
        twin = seen.setdefault(plain.rstrip("."), label)
        if twin != label:
            yield twin, label


def compact(codes: Array) -> tuple[Array, Array]:
    """Renumber codes without gaps, and return the old numbers that are in use."""
    used = np.bincount(codes) > 0
    return (np.cumsum(used) - 1)[codes], np.flatnonzero(used)


def cross(first: Array, second: Array) -> Array:
    """Number the pairs of two codes that occur; a missing side gives -1."""
    pairs = pd.factorize(first.astype(np.int64) * (second.max() + 2) + second)[0]
    return np.where((first < 0) | (second < 0), -1, pairs)
