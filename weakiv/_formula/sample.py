"""The estimation sample: complete rows, as one matrix of named columns."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv import _checks
from weakiv._data.columns import compact, cross
from weakiv._data.frame import Frame, common_index
from weakiv._data.panel import Panel
from weakiv._data.selection import Options, Selection, complete_rows, select
from weakiv._data.tables import as_series, is_table, names_of
from weakiv._data.values import Effect, Part, Slopes, Values, recode
from weakiv._exceptions import DataWarning, warn
from weakiv._formula.coding import INTERCEPT, Column, code, fill, refuse_quantities
from weakiv._formula.effects import read_effects, slopes_of
from weakiv._formula.expansion import expanded
from weakiv._formula.factors import Factor, same_row_columns
from weakiv._formula.functions import Indicators
from weakiv._formula.parsing import Term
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
        self,
        columns: list[Column],
        data: Any,
        env: patsy.EvalEnvironment,
        panel: Panel | None,
    ) -> pd.DataFrame:
        """Return the columns on new data, with NaN in incomplete rows."""
        frame, values = Frame.of(data), {}
        for name in {factor for column in columns for factor, _ in column.parts}:
            known = self.factors[name]
            if panel and not frame.panel and known.has_lags:
                frame = frame.timed_as(panel)
            names = Factor.capture(known.code, env).names | known.names
            factor = replace(known, names=names)
            values[name] = factor.evaluate(frame, categorical=name in self.levels)
        complete = complete_rows(_gaps(values), frame, "drop")
        for name, value in values.items():
            if name in self.levels:
                codes = np.where(complete, value.data, -1)
                value.data = recode(codes, value.levels or [], self.levels[name], name)
            elif value.levels is not None:
                raise ValueError(f"{name!r} was numeric in the fit, but is not here.")
        matrix = np.full((len(frame), len(columns)), np.nan)
        matrix[complete] = fill(columns, values, complete)
        return pd.DataFrame(matrix, frame.labels, [column.name for column in columns])


@dataclass
class Sample:
    """The model matrix on the estimation sample, with its weights and effects.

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
    slopes: dict[str, Slopes]  # of the effects, of either kind, that have any
    counts: Array | None  # the frequency weights, which ``weights`` includes
    absorbed_terms: Sequence[tuple[Part, ...]]  # what the absorbed effects span

    @property
    def nobs(self) -> int:
        """The number of rows, each as often as it counts."""
        return len(self.matrix) if self.counts is None else int(self.counts.sum())

    def repeated(self, purpose: str, mend: str) -> "Sample":
        """Return the sample with a copy of each row for each time that it counts."""
        if self.counts is None or self.weights is None:
            return self
        what = f"{purpose} repeats the rows as freq_weights says. {self.nobs:,} rows"
        _checks.memory(4 * self.nobs * (self.matrix.shape[1] + 2), what, mend)
        rows = np.repeat(np.arange(len(self.counts)), self.counts)
        weights = self.weights / self.counts
        return replace(
            self,
            matrix=self.matrix[rows],
            frame=self.frame.take(rows),
            weights=None if (weights == 1).all() else weights[rows],
            effects={name: codes[rows] for name, codes in self.effects.items()},
            categories={name: codes[rows] for name, codes in self.categories.items()},
            slopes={
                n: Slopes(x.values[rows], x.intercept) for n, x in self.slopes.items()
            },
            counts=None,
        )

    @property
    def has_intercept(self) -> bool:
        """Whether the first control is the constant."""
        return any(not column.parts for column in self.columns["controls"])

    @property
    def effect_columns(self) -> list[int]:
        """The places of the controls that code effects: categories, or slopes by category.

        The constant, or a common slope, stands for the level that such a coding leaves out. The
        slopes of ``i()`` are no effects, but a study's own coefficients.
        """
        controls = self.columns["controls"]
        coded = [
            bool(x.parts) if x.is_dummy else _slopes_key(x.term) in self.categories
            for x in controls
        ]
        slopes = {x.variables for x in itertools.compress(controls, coded)}
        return [
            j
            for j, x in enumerate(controls)
            if coded[j] or (len(x.parts) == len(x.variables) and x.variables in slopes)
        ]

    def with_controls(self, names: list[str]) -> "Sample":
        """Return the sample in which these endogenous regressors are the last controls."""
        moved = [x for x in self.columns["endogenous"] if x.name in names]
        columns = self.columns | {
            "controls": self.columns["controls"] + moved,
            "endogenous": [
                x for x in self.columns["endogenous"] if x.name not in names
            ],
        }
        places = {
            id(x): j for j, x in enumerate(itertools.chain(*self.columns.values()))
        }
        order = [places[id(x)] for x in itertools.chain(*columns.values())]
        return replace(
            self, matrix=np.asfortranarray(self.matrix[:, order]), columns=columns
        )

    def names(self, role: str) -> list[str]:
        """Return the names of one block's columns."""
        return [column.name for column in self.columns[role]]

    def block(self, role: str) -> slice:
        """Return the place of one block's columns in the matrix."""
        roles = list(self.columns)
        start = sum(len(self.columns[r]) for r in roles[: roles.index(role)])
        return slice(start, start + len(self.columns[role]))


@dataclass(frozen=True)
class Evaluated:
    """A model's terms, with the values of their factors and the rows to use."""

    blocks: Mapping[str, list[Term]]
    values: Mapping[str, Values]
    effects: Mapping[str, Effect]
    frame: Frame
    chosen: Selection
    factors: dict[str, Factor]

    def copy(self) -> "Evaluated":
        """Return a copy of the rows to use, without a hold on the user's table."""
        return self.take(self.chosen.used)

    def take(self, mask: Array) -> "Evaluated":
        """Return such a copy of some of those rows, which a mask of all rows marks."""
        rows, chosen = np.flatnonzero(mask), self.chosen
        weights, counts = (
            None if x is None else x[mask[chosen.used]]
            for x in (chosen.weights, chosen.counts)
        )

        def taken(values: Mapping[str, Values]) -> dict[str, Values]:
            return {name: x.take(rows) for name, x in values.items()}

        return replace(
            self,
            values=taken(self.values),
            effects={
                name: replace(x, codes=x.codes[rows], variables=taken(x.variables))
                for name, x in self.effects.items()
            },
            frame=self.frame.keep(mask).bare(),
            chosen=Selection(
                np.ones(len(rows), dtype=bool), chosen.dropped, weights, counts
            ),
        )

    def sample(self) -> Sample:
        """Write the terms' columns."""
        blocks, values, effects = self.blocks, self.values, self.effects
        complete = self.chosen.used
        has_constant = any(effect.intercept for effect in effects.values())
        if has_constant and () not in blocks["controls"]:
            blocks = {**blocks, "controls": [(), *blocks["controls"]]}
        rows, counts = int(complete.sum()), self.chosen.counts
        columns = code(blocks, values, rows, rows if counts is None else counts.sum())
        if has_constant:  # the effects hold it, and all else was coded given it
            columns["controls"] = [x for x in columns["controls"] if x.parts]
        levels = {name: x.levels for name, x in values.items() if x.levels is not None}
        categories, slopes = _written_effects(blocks["controls"], values, complete)
        slopes |= {
            name: slopes_of(x, complete) for name, x in effects.items() if x.variables
        }
        return Sample(
            fill([x for block in columns.values() for x in block], values, complete),
            columns,
            self.frame.keep(complete),
            self.chosen.dropped,
            self.chosen.weights,
            {name: compact(x.codes[complete])[0] for name, x in effects.items()},
            Recipe(self.factors, levels),
            categories,
            slopes,
            self.chosen.counts,
            [term for x in effects.values() for term in x.terms],
        )


def from_terms(
    blocks: Mapping[str, list[Term]],
    frame: Frame,
    env: patsy.EvalEnvironment,
    options: Options,
    absorbed: Sequence[Term] = (),
) -> Evaluated:
    """Evaluate a formula's terms."""
    blocks = {role: expanded(terms, frame, env) for role, terms in blocks.items()}
    codes = dict.fromkeys(f for terms in blocks.values() for t in terms for f in t)
    factors = {name: Factor.capture(name, env) for name in codes}
    _warn_of_endogenous_controls(blocks, frame)
    late = [name for name, factor in factors.items() if factor.learns()]
    values = {n: f.evaluate(frame) for n, f in factors.items() if n not in late}
    effects = read_effects(absorbed, frame, env)
    # center(x) and its like must learn from the rows that are used. A first try shows
    # in which rows they are missing themselves.
    tried = complete_rows(_gaps(values), frame, options.missing)
    for name in late:
        values[name] = factors[name].evaluate(frame.keep(tried)).spread(tried)
    chosen = select(_gaps(values), effects, frame, options)
    if chosen.counts is not None or (chosen.used != tried).any():
        for name in late:
            factors[name].transforms = None
            found = factors[name].evaluate(
                frame.keep(chosen.used), counts=chosen.counts
            )
            values[name] = found.spread(chosen.used)
    drop_unused_levels(blocks, values, chosen.used)
    refuse_quantities(values, int(chosen.used.sum()))
    return Evaluated(blocks, values, effects, frame, chosen, factors)


def _gaps(values: Mapping[str, Values]) -> dict[str, Array | None]:
    return {name: value.missing for name, value in values.items()}


def _warn_of_endogenous_controls(
    blocks: Mapping[str, list[Term]], frame: Frame
) -> None:
    def columns(term: Term) -> set[Any]:
        return set().union(*(same_row_columns(code, frame) for code in term))

    sources = [columns(term) for term in blocks.get("endogenous", ())]
    endogenous = set().union(*(names for names in sources if len(names) == 1))
    whole = {term[0] for term in blocks.get("endogenous", ()) if len(term) == 1}
    for term in blocks["controls"]:
        for name in whole & set(term) or columns(term) & endogenous:
            warn(
                f"The control {':'.join(term)!r} is built from the endogenous {name!r}, "
                "but counts as exogenous. Move it among the endogenous regressors, and "
                "add instruments for it.",
                DataWarning,
            )


def from_arrays(
    arrays: Mapping[str, Any],
    intercept: bool,
    options: Options,
    unit: Any,
    time: Any,
    absorb: Any = None,
) -> Evaluated:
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
    ).timed(unit, time)
    blocks: dict[str, list[Term]] = {role: [] for role in arrays}
    if intercept:
        blocks["controls"].append(())
    values: dict[str, Values] = {}
    labels: dict[str, Effect] = {}
    for role, table in tables.items():
        for name, column in table:
            while name in values or name in labels or (intercept and name == INTERCEPT):
                name += "_"
            if role in effects:
                codes = Values.of(column, name, categorical=True).data
                labels[name] = Effect(codes, categories=(name,))
            else:
                values[name] = Values.of(column, name)
                blocks[role].append((name,))
    factors = {name: Factor(f"Q({name!r})", {}) for name in values}
    chosen = select(_gaps(values), labels, frame, options)
    drop_unused_levels(blocks, values, chosen.used)
    return Evaluated(blocks, values, labels, frame, chosen, factors)


def named_columns(block: Any, role: str) -> list[tuple[str, pd.Series]]:
    """Split an array, Series or frame into columns, and name those that have no name."""
    if block is None:
        return []
    if isinstance(block, str):
        raise TypeError(f"{role} must be data, not text. For names, use from_formula.")
    if isinstance(block, pd.DataFrame):
        pairs = list(block.items())
    elif is_table(block):
        pairs = [(name, block[name]) for name in names_of(block)]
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


def drop_unused_levels(
    blocks: Mapping[str, list[Term]], values: Mapping[str, Values], used: Array
) -> None:
    """Renumber the categories, since a level that no row in use takes must get no dummy."""
    for name, value in values.items():
        if value.levels is None:
            continue
        if (name,) in blocks.get("outcome", ()):
            raise ValueError(
                f"The outcome {name!r} holds text or categories. Convert it to numbers."
            )
        value.data = value.data.copy()
        value.data[used], taken = compact(value.data[used])
        value.levels = [value.levels[i] for i in taken]


def _slopes_key(term: Term) -> str:
    """Return the name under which a sample holds a term of slopes that vary by category."""
    return f"the slopes of {':'.join(term)}"


def _written_effects(
    terms: list[Term], values: Mapping[str, Values], rows: Array
) -> tuple[dict[str, Array], dict[str, Slopes]]:
    """Return the codes of the effects among the controls' terms, and any slopes."""
    codes, slopes = {}, {}
    for term in terms:
        labels = [values[x] for x in term if values[x].levels is not None]
        variables = [x for x in term if values[x].levels is None]
        is_study = variables and any(isinstance(x.contrast, Indicators) for x in labels)
        if not labels or is_study:
            continue
        name = _slopes_key(term) if variables else ":".join(term)
        codes[name] = compact(functools.reduce(cross, [x.data[rows] for x in labels]))[
            0
        ]
        if variables:
            picks = [
                [(x, j) for j in range(values[x].data.shape[1])] for x in variables
            ]
            columns = [Column(":".join(term), x) for x in itertools.product(*picks)]
            slopes[name] = Slopes(fill(columns, values, rows), intercept=False)
    return codes, slopes
