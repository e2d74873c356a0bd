"""The estimation sample: complete rows, as one matrix of named columns."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv import _checks
from weakiv._design.absorb import without_singletons
from weakiv._design.coding import INTERCEPT, Column, code
from weakiv._design.columns import as_numbers, compact, cross
from weakiv._design.factors import Factor, Values, recode, same_row_columns
from weakiv._design.formula import Term
from weakiv._design.frame import Frame, as_series, common_index, is_polars
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

_PREFIX = {
    "outcome": "y",
    "endogenous": "x",
    "instruments": "z",
    "controls": "w",
    "variables": "y",
}


@dataclass(frozen=True)
class Recipe:
    """What it takes to build the same columns from new data."""

    factors: dict[str, Factor]
    levels: dict[str, list[Any]]

    def build(
        self, columns: list[Column], data: Any, env: patsy.EvalEnvironment
    ) -> pd.DataFrame:
        """Return the columns on new data, with NaN in incomplete rows."""
        frame, values = Frame.of(data), {}
        for name in {factor for column in columns for factor, _ in column.parts}:
            known = self.factors[name]
            names = Factor.capture(known.code, env).names | known.names
            factor = Factor(known.code, names, known.transforms)
            value = values[name] = factor.evaluate(
                frame, categorical=name in self.levels
            )
            if name in self.levels:
                value.data = recode(
                    value.data, value.levels or [], self.levels[name], name
                )
            elif value.levels is not None:
                raise ValueError(f"{name!r} was numeric in the fit, but is not here.")
        complete = _complete({n: v.missing for n, v in values.items()}, frame, "drop")
        matrix = np.full((len(frame), len(columns)), np.nan)
        matrix[complete] = _fill(columns, values, complete)
        return pd.DataFrame(matrix, frame.labels, [column.name for column in columns])


@dataclass
class Sample:
    """The model's own copy of the data.

    ``matrix`` holds the blocks side by side, in the order of ``columns``.
    """

    matrix: Array
    columns: dict[str, list[Column]]
    frame: Frame
    dropped: dict[str, int]  # the number of rows, by cause
    weights: Array | None
    effects: dict[str, Array]
    recipe: Recipe
    categories: dict[str, Array]  # the codes of effects that are written as dummies

    @property
    def has_intercept(self) -> bool:
        """Whether the first control is the constant."""
        return any(not column.parts for column in self.columns["controls"])

    def names(self, role: str) -> list[str]:
        """Return the names of one block's columns."""
        return [column.name for column in self.columns[role]]

    def block(self, role: str) -> slice:
        """Return the place of one block's columns in the matrix."""
        roles = list(self.columns)
        start = sum(len(self.columns[r]) for r in roles[: roles.index(role)])
        return slice(start, start + len(self.columns[role]))


@dataclass(frozen=True)
class Rows:
    """The user's options that decide which rows are used."""

    missing: str = "drop"
    weights: Any = None
    drop_singletons: bool = True


def from_terms(
    blocks: Mapping[str, list[Term]],
    frame: Frame,
    env: patsy.EvalEnvironment,
    options: Rows,
    effects: Sequence[Term] = (),
) -> Sample:
    """Evaluate a formula's terms."""
    codes = dict.fromkeys(f for terms in blocks.values() for t in terms for f in t)
    factors = {name: Factor.capture(name, env) for name in codes}
    _warn_of_endogenous_controls(blocks, frame)
    late = [name for name, factor in factors.items() if factor.learns()]
    values = {n: f.evaluate(frame) for n, f in factors.items() if n not in late}
    labels = {
        ":".join(term): functools.reduce(
            cross,
            [
                Factor.capture(f, env).evaluate(frame, categorical=True).codes(f)
                for f in term
            ],
        )
        for term in effects
    }
    gaps = {name: value.missing for name, value in values.items()}
    gaps |= {name: factors[name].inputs_missing(frame) for name in late}
    chosen = _choose(gaps, labels, frame, options)
    # center(x) and its like must learn from the rows that are used.
    for name in late:
        values[name] = _spread(
            factors[name].evaluate(frame.keep(chosen.used)), chosen.used, gaps[name]
        )
        gaps[name] = values[name].missing
    if late:
        chosen = _choose(gaps, labels, frame, options)
    return _assemble(blocks, values, frame, chosen, factors)


def _warn_of_endogenous_controls(
    blocks: Mapping[str, list[Term]], frame: Frame
) -> None:
    def columns(term: Term) -> set[Any]:
        return set().union(*(same_row_columns(code, frame) for code in term))

    sources = [columns(term) for term in blocks.get("endogenous", ())]
    endogenous = set().union(*(names for names in sources if len(names) == 1))
    for term in blocks["controls"] if endogenous else ():
        for name in columns(term) & endogenous:
            warn(
                f"The control {':'.join(term)!r} is built from the endogenous {name!r}, "
                "but counts as exogenous. Move it among the endogenous regressors, and "
                "add instruments for it.",
                DataWarning,
            )


def from_arrays(
    arrays: Mapping[str, Any], intercept: bool, options: Rows, absorb: Any = None
) -> Sample:
    """Read blocks of columns: arrays, Series or frames, by role."""
    listed = isinstance(absorb, list | tuple) and len(absorb) and np.ndim(absorb[0])
    effects = (
        {f"absorb[{j}]": x for j, x in enumerate(absorb)}
        if listed
        else {"absorb": absorb}
    )
    index = common_index({**arrays, **effects})
    tables = {
        role: named_columns(block, role)
        for role, block in {**arrays, **effects}.items()
    }
    lengths = {role: len(table[0][1]) for role, table in tables.items() if table}
    if len(set(lengths.values())) != 1:
        counts = ", ".join(f"{role} has {n}" for role, n in lengths.items())
        raise ValueError(f"All inputs need the same number of rows, but {counts}.")
    nobs = next(iter(lengths.values()))
    frame = Frame(
        None, pd.RangeIndex(nobs) if index is None else index, index is not None
    )
    blocks: dict[str, list[Term]] = {role: [] for role in arrays}
    if intercept:
        blocks["controls"].append(())
    values: dict[str, Values] = {}
    labels: dict[str, Array] = {}
    for role, table in tables.items():
        for name, column in table:
            while name in values or name in labels or (intercept and name == INTERCEPT):
                name += "_"
            if role in effects:
                labels[name] = Values.of(column, name, categorical=True).data
            else:
                values[name] = Values.of(column, name)
                blocks[role].append((name,))
    gaps = {name: value.missing for name, value in values.items()}
    factors = {name: Factor(f"Q({name!r})", {}) for name in values}
    return _assemble(
        blocks, values, frame, _choose(gaps, labels, frame, options), factors
    )


@dataclass(frozen=True)
class _Chosen:
    used: Array
    dropped: dict[str, int]
    weights: Array | None
    effects: dict[str, Array]


def _choose(
    gaps: Mapping[str, Array | None],
    labels: dict[str, Array],
    frame: Frame,
    options: Rows,
) -> _Chosen:
    """Decide on the one row mask that everything shares."""
    lost = {f"the effect {name}": codes < 0 for name, codes in labels.items()}
    used = _complete({**gaps, **lost}, frame, options.missing)
    dropped = {"missing": int((~used).sum())}
    weights = _weights(options.weights, frame, used)
    if weights is not None:
        dropped["zero_weight"] = int((weights[used] == 0).sum())
        used = used & (weights > 0)
    if _checks.flag("drop_singletons", options.drop_singletons) and labels:
        before, used = used.sum(), without_singletons(list(labels.values()), used)
        dropped["singleton"] = int(before - used.sum())
        if not used.any():
            raise ValueError(
                f"Every row is alone in a level of {_checks.listed(labels)}, so the effects "
                "explain everything. Absorb coarser effects."
            )
    effects = {name: compact(codes[used])[0] for name, codes in labels.items()}
    return _Chosen(used, dropped, None if weights is None else weights[used], effects)


def _weights(weights: Any, frame: Frame, complete: Array) -> Array | None:
    if weights is None:
        return None
    name = f"weights ({weights!r})" if isinstance(weights, str) else "weights"
    found = as_numbers(frame.vector(weights, "weights"), name)
    if found is None:
        raise ValueError(f"{name} must be numbers, but holds text or categories.")
    used = found[complete].astype(float)
    faults = {
        "missing": np.isnan(used),
        "negative": used < 0,
        "infinite": np.isinf(used),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(
                f"{name} is {fault} in {rows.sum()} of the complete rows. Correct "
                "those weights, or set them to 0 to leave the rows out."
            )
    if not used.any():
        raise ValueError(f"{name} is 0 in every complete row. Pass positive weights.")
    return found.astype(float)


def named_columns(block: Any, role: str) -> list[tuple[str, pd.Series]]:
    """Split an array, Series or frame into columns, and name those that have no name."""
    if block is None:
        return []
    if isinstance(block, str):
        raise TypeError(f"{role} must be data, not text. For names, use from_formula.")
    if isinstance(block, pd.DataFrame):
        pairs = list(block.items())
    elif is_polars(block) and hasattr(block, "get_column"):
        pairs = [(name, block[name]) for name in block.columns]
    elif np.ndim(block) == 2:
        pairs = [(None, column) for column in np.asanyarray(block).T]
    else:
        pairs = [(getattr(block, "name", None), block)]
    stem = _PREFIX.get(role, "effect")
    alone = len(pairs) == 1 and stem in "xy"
    return [
        (
            name
            if isinstance(name, str) and name
            else stem + ("" if alone else str(j)),
            as_series(column, role),
        )
        for j, (name, column) in enumerate(pairs, start=1)
    ]


def _complete(gaps: Mapping[str, Array | None], frame: Frame, missing: str) -> Array:
    complete = np.ones(len(frame), dtype=bool)
    strict = _checks.choice("missing", missing, ["drop", "raise"]) == "raise"
    counts = {}
    for name, gap in gaps.items():
        if gap is not None and gap.any():
            complete &= ~gap
            counts[name] = int(gap.sum())
    told = ", ".join(f"{name!r} in {count}" for name, count in counts.items())
    if strict and counts:
        raise ValueError(
            f"Values are missing: {told} of the rows. Fill them, or pass "
            "missing='drop'."
        )
    if not complete.any():
        cause = f"values are missing: {told} of {len(frame)} rows"
        raise ValueError(
            f"No rows are left, because {cause if counts else 'the data are empty'}. "
            "Check the data, any subset, and the columns that you use."
        )
    return complete


def _spread(values: Values, rows: Array, gap: Array | None) -> Values:
    """Put values computed on some rows back among all the rows."""
    data = np.zeros((len(rows), *values.data.shape[1:]), values.data.dtype)
    data[rows] = values.data
    gap = np.zeros(len(rows), dtype=bool) if gap is None else gap.copy()
    if values.missing is not None:
        gap[rows] = values.missing
    return Values(data, gap, values.levels, values.contrast)


def _assemble(
    blocks: Mapping[str, list[Term]],
    values: dict[str, Values],
    frame: Frame,
    chosen: _Chosen,
    factors: dict[str, Factor],
) -> Sample:
    complete = chosen.used
    if chosen.effects and () not in blocks["controls"]:
        blocks = {**blocks, "controls": [(), *blocks["controls"]]}
    levels = {}
    for name, value in values.items():
        if value.levels is not None:
            if (name,) in blocks.get("outcome", ()):
                raise ValueError(
                    f"The outcome {name!r} holds text or categories. Convert it to "
                    "numbers."
                )
            # A level that no remaining row takes must not get a dummy.
            value.data = value.data.copy()
            value.data[complete], used = compact(value.data[complete])
            value.levels = levels[name] = [value.levels[i] for i in used]
    nobs = int(complete.sum())
    columns = code(blocks, values, nobs)
    if chosen.effects:  # they hold the constant, given which all else was coded
        columns["controls"] = [column for column in columns["controls"] if column.parts]
    matrix = _fill([c for block in columns.values() for c in block], values, complete)
    recipe = Recipe(factors, levels)
    return Sample(
        matrix,
        columns,
        frame.keep(complete),
        chosen.dropped,
        chosen.weights,
        chosen.effects,
        recipe,
        _categories(blocks["controls"], values, complete),
    )


def _categories(
    terms: list[Term], values: Mapping[str, Values], rows: Array
) -> dict[str, Array]:
    return {
        ":".join(term): functools.reduce(cross, [values[f].data[rows] for f in term])
        for term in terms
        if term and all(values[f].levels is not None for f in term)
    }


def _fill(
    columns: list[Column], values: Mapping[str, Values], complete: Array
) -> Array:
    rows = slice(None) if complete.all() else complete
    matrix = np.empty((int(complete.sum()), len(columns)), order="F")
    for j, column in enumerate(columns):
        column.write(values, rows, matrix[:, j])
    return matrix
