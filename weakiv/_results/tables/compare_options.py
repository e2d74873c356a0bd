"""The options of ``compare``, read and checked."""

import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._answers.first_stage import FirstStage
from weakiv._exceptions import UnavailableError
from weakiv._formula.syntax import variable_of
from weakiv._questions.posing import Params
from weakiv._report.comparison import (
    FACTS,
    STRENGTH,
    ModelColumn,
    Names,
    Style,
    effect_name,
)
from weakiv._report.text import Rich
from weakiv._results.fits.base import Results
from weakiv._results.tables.model_columns import OF_PANELS, STATISTICS

DIGITS, _STARS = 3, (0.1, 0.05, 0.01)
_FIRST_ARGUMENT = re.compile(r"""(?:[\w.]+\()+["']?(\w+)""")


def texts(argument: str, given: Any) -> list[str]:
    """Return one text, or several, as a list."""
    found = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(x, str) for x in found):
        raise TypeError(f"{argument} must be text, or a list of texts, not {given!r}.")
    return found


def read_panels(
    results: Any, model_labels: Any
) -> tuple[list[str], dict[str, list[Any]]]:
    """Return the columns' heads, and each panel's fits by its title. A lone panel has none."""
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not (given and all(isinstance(x, list | tuple | Mapping) for x in given)):
        header, fits = _read_models(results, model_labels)
        return header, {"": fits}
    panels = {str(x): _read_models(own, model_labels) for x, own in results.items()}
    (first, (header, _)), *others = panels.items()
    for title, (own, _) in others:
        if own != header:
            raise ValueError(
                f"The panel {title!r} has the columns {_checks.listed(own)}, and {first!r} has "
                f"{_checks.listed(header)}. Give every panel the same columns, in one order."
            )
    return header, {title: fits for title, (_, fits) in panels.items()}


def read_groups(model_groups: Any, count: int) -> list[str]:
    """Return the head above each column's own, or nothing."""
    groups = [] if model_groups is None else texts("model_groups", model_groups)
    if model_groups is not None and len(groups) != count:
        raise ValueError(
            f"model_groups has {len(groups)} labels, for {count} columns. Give one for each, as in "
            "['', 'IV', 'IV']. Equal neighbours are joined."
        )
    return groups if any(groups) else []


def _read_models(results: Any, model_labels: Any) -> tuple[list[str], list[Any]]:
    """Return the columns' heads and their fits."""
    if isinstance(results, Sequence):
        results = {f"({i})": res for i, res in enumerate(results, start=1)}
    elif model_labels is not None:
        raise ValueError(
            "A dict's keys head the columns. For model_labels, pass a list of results."
        )
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            "results must be a list or a dict of what weakiv's fit() returns."
        )
    header = (
        list(map(str, results))
        if model_labels is None
        else texts("model_labels", model_labels)
    )
    if len(header) != len(results):
        raise ValueError(
            f"model_labels has {len(header)} labels, for {len(results)} models. Give one for each."
        )
    if len(set(header)) < len(header):
        header = [f"({i}) {label}" for i, label in enumerate(header, start=1)]
    return header, [
        x.regression() if isinstance(x, FirstStage) else x for x in results.values()
    ]


def read_style(
    digits: int,
    decimals: int | None,
    stars: Any,
    labels: Any,
    columns: list[ModelColumn],
) -> Style:
    """Return the way to write names and numbers."""
    if decimals is not None:
        decimals = _checks.whole("decimals", decimals)
        if digits != DIGITS:
            raise ValueError(
                "Give digits, which are significant, or decimals, and not both."
            )
    if isinstance(stars, str) or not np.iterable(stars):
        stars = _STARS if _checks.flag("stars", stars) else ()
    levels = sorted({_checks.number("stars", x, 0, 0.5) for x in stars}, reverse=True)
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(
            "labels must be a dict from names to text. For columns, use model_labels."
        )
    # A Stata file has an empty label for a variable that was given none.
    names = {str(name): str(label) for name, label in (labels or {}).items() if label}
    parts = {name: own for x in columns for name, own in x.parts.items()}
    every = [*parts, *(name for x in columns for name in x.estimates)]
    names = {_checks.respelled(name, every): label for name, label in names.items()}
    _check_labels(names, columns)
    return Style(_checks.whole("digits", digits, 1), decimals, levels, names, parts)


def _check_labels(labels: Mapping[str, str], columns: list[ModelColumn]) -> None:
    """Refuse labels of which none is in use."""
    names = [name for x in columns for name in x.estimates]
    names += [":".join(y.name for y in term) for x in columns for term in x.absorbed]
    names += [
        name
        for x in columns
        for fact in x.facts.values()
        if isinstance(fact, Names)
        for name in fact.names
    ]
    if labels and not any(key in name for key in labels for name in names):
        raise ValueError(
            "labels has none of the models' names, which are "
            f"{_checks.listed(dict.fromkeys(names))}."
        )


def read_coefficients(
    columns: list[ModelColumn], ours: list[Results], params: Params, keep: Params
) -> tuple[list[str], list[str]]:
    """Return the coefficients that get sets, and the others that are shown."""
    leading = [name for x in columns for name in x.leading]
    every = [*leading, *(name for x in columns for name in x.estimates)]
    kept = every if params is None else leading
    if keep is not None:
        named = [_checks.respelled(x, every) for x in texts("keep", keep)]
        kept = [x for name in named for x in _dummies(name, columns) or [name]]
    if params is None:
        focus = [name for res in ours for name in res._tested if name in kept]
    else:
        focus = [_checks.respelled(x, every) for x in texts("params", params)]
    for name in {*focus, *kept} - set(every):
        raise ValueError(
            f"No model has the parameter {name!r}.{_checks.nearest(name, every)}"
        )
    return list(dict.fromkeys(focus)), [
        x for x in dict.fromkeys(kept) if x not in focus
    ]


def add_indicators(
    columns: list[ModelColumn], indicate: Any, spared: list[str]
) -> tuple[list[str], list[str]]:
    """Add a fact for each group of ``indicate``. Return their labels, and the names in them.

    The coefficients in ``spared`` are in no group.
    """
    if indicate is not None and not isinstance(indicate, Mapping):
        raise TypeError(
            "indicate must be a dict from a row's label to the coefficients that it stands for, as "
            "in {'Controls': ['age', 'tenure']}."
        )
    held = [[*x.estimates, *x.hidden, *map(effect_name, x.absorbed)] for x in columns]
    every = [x for x in dict.fromkeys(itertools.chain(*held)) if x not in spared]
    folded = list[str]()
    for label, given in (indicate or {}).items():
        members = [
            _matches(name, every, columns)
            for name in texts(f"indicate[{label!r}]", given)
        ]
        if not members:
            raise ValueError(f"indicate[{label!r}] is empty. Name its coefficients.")
        for column, own in zip(columns, held, strict=True):
            has = [not set(names).isdisjoint(own) for names in members]
            column.facts[str(label)] = (
                "Yes" if all(has) else "Some" if any(has) else "No"
            )
        folded += itertools.chain(*members)
    return list(map(str, indicate or ())), folded


def _matches(name: str, every: list[str], columns: list[ModelColumn]) -> list[str]:
    """Return the coefficients and effects of a name, a categorical variable, or a pattern."""
    name = _checks.respelled(name, every)
    found = [x for x in every if x in (name, variable_of(name))]
    found += _dummies(name, columns, hidden=True)
    if not found and "*" in name:
        pattern = ".*".join(map(re.escape, name.split("*")))
        found = [x for x in every if any(re.fullmatch(pattern, y) for y in _aliases(x))]
    if not found:
        raise ValueError(
            f"indicate names {name!r}, which no model has among its controls."
            f"{_checks.nearest(name, every)}"
        )
    return found


def _aliases(name: str) -> list[str]:
    """Return a coefficient's name, and its variable's if it is a call such as C(region)[T.1]."""
    inside = _FIRST_ARGUMENT.match(name)
    return [name, inside[1]] if inside else [name]


def read_nulls(null: Any, focus: list[str]) -> dict[str, float]:
    """Return the null value of each coefficient that gets p-values."""
    if null is None:
        return {}
    given = null if isinstance(null, Mapping) else dict.fromkeys(focus, null)
    found = {
        _checks.respelled(x, focus): _checks.number("null", given[x]) for x in given
    }
    for name in found.keys() - set(focus):
        raise ValueError(
            f"null names {name!r}, which has no robust sets in this table. Add it to params."
        )
    return found


def _dummies(
    factor: str, columns: list[ModelColumn], *, hidden: bool = False
) -> list[str]:
    """Return the coefficients of a categorical variable, named with or without C()."""
    variable = variable_of(factor)
    return [
        name
        for column in columns
        for name, (first, *others) in column.parts.items()
        if (name in column.estimates or (hidden and name in column.hidden))
        and not others
        and first.level is not None
        and first.variable == variable
    ]


def read_statistics(columns: list[ModelColumn], asked: list[str] | None) -> list[str]:
    """Return the labels of the lower rows."""
    present = list(dict.fromkeys(label for x in columns for label in x.facts))
    if asked is None:
        usual = *FACTS, *STRENGTH, "R-squared", "Observations", *OF_PANELS
        return [x for x in usual if x in present]
    found = []
    for label in asked:
        if label not in (known := [*FACTS, "Observations", *STATISTICS]):
            raise ValueError(
                f"statistics has no {label!r}.{_checks.nearest(label, known)} "
                f"The choices are {_checks.listed(known, len(known))}."
            )
        # Some have a row for each regressor.
        own = [x for x in present if x.partition(": ")[0] == label]
        if not own:
            why = next(filter(None, (x.why_lacks(label) for x in columns)), "")
            raise UnavailableError(
                f"No model has the statistic {label!r}. {why or 'Leave it out.'}"
            )
        found += own
    return found


def add_rows(columns: list[ModelColumn], rows: Any) -> list[str]:
    """Add the user's rows to the columns' facts, and return their labels."""
    if rows is not None and not isinstance(rows, Mapping):
        raise TypeError("rows must be a dict from a row's label to its values.")
    for label, values in (rows or {}).items():
        if (
            isinstance(values, str | Mapping)
            or not np.iterable(values)
            or len(list(values)) != len(columns)
        ):
            raise ValueError(
                f"rows[{label!r}] must be a list of {len(columns)} values, one for each model."
            )
        for column, value in zip(columns, values, strict=True):
            column.facts[str(label)] = _own_cell(value)
    return list(map(str, rows or ()))


def _own_cell(value: Any) -> str | float | Rich:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral):
        return str(value)  # perhaps a year, which takes no comma
    if pd.isna(value):
        return ""
    if isinstance(value, numbers.Real):
        return float(value)
    # A spreadsheet would get plain text like this as a standard error or a count.
    return Rich.of(str(value)) if set(str(value)) & set("(,") else str(value)
