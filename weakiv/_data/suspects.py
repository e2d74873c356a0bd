"""Columns that can be read, but probably not as their author meant."""

import html
import numbers
import re
import unicodedata
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

_MOST_LABELS = 5000  # enough to tell what kind of column it is
_PAIRS_NAMED = 3
_FEW_LEVELS = 5  # so many amounts, such as "1 child", may well be meant as categories
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WHOLE = re.compile(r"-?\d+(\.0)?")
# What Stata, R, SQL, Python and spreadsheets write for a missing value.
_MISSING = re.compile(
    r"\.[a-z]?|\.\.\.?|--?|[\u2013\u2014?]|#?N/?A|n/a|n\.a\.|<NA>|NaN|nan|NaT|NULL|null|None"
)
# A number before a unit, after a currency, or with decimals after anything.
_AMOUNT = re.compile(
    r"[-+]?\d[\d.,]*\s*[^\W\d_][^\d]*[23]?|[-+]?\d[\d.,]*\s*[^\w\s][^\d]*"
    r"|[^\W\d_]{1,3}\s?\d+[.,]\d+|([A-Z]{3}\s|Rs\.?\s?|[A-Z]{0,2}[^\w\s]\s?)[-+]?\d[\d.,]*"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([ T]\d\d?:.*)?"
    r"|(1[89]|20)\d\d([-/ ]?[qmw]\d\d?|[-/](0[1-9]|1[0-2]))"
    r"|q[1-4][- ]?\d{4}|\d\d?:\d\d(:\d\d)?"
    rf"|(\d\d?[- ]?)?{_MONTH}[- ]?(\d\d?,? )?(\d\d){{1,2}}",
    re.IGNORECASE,
)
# HTML's tags for text, and a terminal's colours. Other words in brackets may tell labels apart.
_MARKUP = re.compile(
    r"</?(a|b|br|code|div|em|font|i|p|span|strong|sub|sup|td|u)(\s[^<>]*)?/?>|\x1b\[[\d;]*m",
    re.IGNORECASE,
)
_EMPHASIS = re.compile(r"([*_`]+)(.+?)\1")  # as in Markdown
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "1 12" is not "11 2"
_SIMPLE = re.compile(r"[A-Za-z ]*[A-Za-z0-9][\w-]*", re.ASCII)
_TOTALS = "total", "totals", "grandtotal"
_SPELL_ALIKE = (
    "If they are one, spell them alike, as with .str.strip().str.lower() or .replace(). "
    "If not, rename one."
)


def number(value: Any) -> float | None:
    """Return the value as a number, if it is one or is plainly written as one."""
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value.strip()):
        return float(value)
    return None


def check_numbers(column: pd.Series, values: Any, name: str) -> None:
    """Warn if text that is read as numbers may be codes, as ``astype(str)`` makes."""
    if column.dtype.kind in "biuf":
        return
    found = pd.unique(column.dropna())
    whole = all(isinstance(x, str) and _WHOLE.fullmatch(x.strip()) for x in found)
    if whole and len(np.unique(values[~np.isnan(values)])) > 2:
        warn(
            f"{name!r} is text of whole numbers, and is read as one number. If they "
            f"are codes, write C({name}). If not, convert it with pd.to_numeric.",
            DataWarning,
        )


def check_dummies(levels: list[Any], name: str) -> None:
    """Warn if a column that becomes dummies, without ``C()``, looks like a quantity."""
    levels = levels[:_MOST_LABELS]
    texts = [x.strip() for x in levels if isinstance(x, str)]
    labelled = [x for x in texts if number(x) is None]
    if labelled and len(labelled) < len(levels) / 2:
        kind = f"is numbers, some with a value label such as {labelled[0]!r}"
        mend = "read the file with convert_categoricals=False"
    elif sum(bool(_DATE.fullmatch(x)) for x in texts) > len(levels) / 2:
        kind, mend = f"is dates as text, such as {texts[0]!r}", "convert it to a number"
    elif sum(bool(_AMOUNT.fullmatch(x)) for x in texts) > max(
        len(levels) / 2, _FEW_LEVELS
    ):
        kind = f"is amounts as text, such as {texts[0]!r}"
        mend = "strip the units and use pd.to_numeric"
    else:
        return
    warn(
        f"{name!r} {kind}, and becomes one dummy for each value. If that is meant, "
        f"write C({name}). If not, {mend}.",
        DataWarning,
    )


def check_labels(levels: list[Any], dtype: Any, name: str) -> None:
    """Warn of labels that may have merged or split, or that stand for missing ones."""
    if dtype.kind == "f":
        digits = np.finfo(getattr(dtype, "numpy_dtype", dtype)).nmant + 1
        sizes = np.abs(levels)
        if (sizes[np.isfinite(sizes)] >= 2**digits).any():
            warn(
                f"{name} holds labels too long for floats, so different ones may have "
                "merged. Read the column as text, or as the nullable 'Int64'.",
                DataWarning,
            )
    if dtype.kind in "biufmM":
        return
    texts = [x for x in levels if isinstance(x, str) and x.strip()]
    markers = [x for x in texts if len(x) < 8 and _MISSING.fullmatch(x.strip())]
    if markers:
        warn(
            f"{name} has {listed(markers, 3)} among its labels, which counts as a "
            "category. If it means missing, read the file with na_values=, or in polars "
            "null_values=. If not, rename it.",
            DataWarning,
        )
    if pairs := list(_twins(levels, texts)):
        first, second = pairs[0]
        warn(
            f"{name} has the labels {first!a} and {second!a}, which count as two "
            f"categories{_others(pairs)}. {_SPELL_ALIKE}",
            DataWarning,
        )


def check_total(codes: Array, levels: list[Any], name: str) -> None:
    """Warn if the last row has a label of its own that marks a spreadsheet's sums."""
    last = levels[codes[-1]] if len(codes) and codes[-1] >= 0 else None
    if (
        isinstance(last, str)
        and _plain(last) in _TOTALS
        and codes[-1] not in codes[:-1]
    ):
        warn(
            f"{name} has the label {last!r} in its last row only, and that row counts as "
            "data. If it holds the sums of the others, drop it. If not, rename the label.",
            DataWarning,
        )


def check_compared(column: Any, targets: Sequence[Any], name: str) -> None:
    """Warn of labels that a comparison misses only by their spelling.

    Each of ``targets`` is a value, a collection of values, or a table to look them up in.
    """
    if column.dtype.kind not in "OU":
        return
    wanted: list[Any] = []
    for target in targets:
        if isinstance(target, dict | pd.Series):
            wanted += [x for pair in target.items() for x in pair]
        elif isinstance(target, list | tuple | set | pd.Index) or np.ndim(target) == 1:
            wanted += list(target)
        else:
            wanted.append(target)
    texts = dict.fromkeys(str(x) for x in wanted if isinstance(x, str))
    if not texts:
        return
    spelled = {_plain(x): x for x in texts}
    try:
        found = pd.unique(column)
    except TypeError:  # lists and the like are no labels
        return
    labels = [str(x) for x in found if isinstance(x, str) and x not in texts]
    if missed := [(x, spelled[_plain(x)]) for x in labels if _plain(x) in spelled]:
        label, target = missed[0]
        warn(
            f"{name} has the label {label!a}, which does not equal the {target!a} that it is "
            f"compared with{_others(missed)}. {_SPELL_ALIKE}",
            DataWarning,
        )


def _others(pairs: list[tuple[Any, Any]]) -> str:
    """Return the words that name the pairs after the first."""
    named = [f"{first!a} and {second!a}" for first, second in pairs[1:_PAIRS_NAMED]]
    if len(pairs) > _PAIRS_NAMED:
        named.append(f"{len(pairs) - _PAIRS_NAMED:,} more")
    return f" (likewise {'; '.join(named)})" if named else ""


def _twins(levels: list[Any], texts: list[str]) -> Iterator[tuple[Any, Any]]:
    """Yield pairs that look like one label typed in two ways."""
    others = {x: x for x in levels if not isinstance(x, str)}
    if others:  # as after stacking files that were read in different ways
        for x in texts:
            if number(x) in others:
                yield others[number(x)], x
    seen: dict[str, str] = {}
    for label in texts:
        twin = seen.setdefault(_plain(label), label)
        if twin != label:
            yield twin, label
    for label in texts:
        # A cell may have taken in a note, or the next cell.
        if "\t" in label or "\n" in label:
            start = label.strip().replace("\t", "\n").splitlines()[0]
            if _plain(start) in seen and _plain(start) != _plain(label):
                yield seen[_plain(start)], label


def _plain(label: str) -> str:
    """Return a label without its case, spaces, markup, invisible characters and last stop."""
    if _SIMPLE.fullmatch(label):  # most are, and there may be millions
        return label.lower().replace(" ", "")
    plain = unicodedata.normalize("NFKC", _MARKUP.sub("", html.unescape(label)))
    if not plain.isprintable():  # a zero-width space or a byte order mark
        plain = "".join(x for x in plain if x.isprintable() or x.isspace())
    plain = " ".join(plain.casefold().split()).rstrip(".")
    if emphasis := _EMPHASIS.fullmatch(plain):
        plain = emphasis[2]
    return _IDLE_SPACE.sub("", plain) or label
