"""From a GMM model's formulas and a table to its moments."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import patsy

from weakiv import _checks
from weakiv._data.frame import Frame
from weakiv._data.selection import Options
from weakiv._estimators.nonlinear import probes
from weakiv._formula import algebra, parsing, sample, syntax
from weakiv._formula.expressions import Equation, check_all_used
from weakiv._models.gmm_moments import EXAMPLE, Equations
from weakiv._models.indices import unbounded
from weakiv._models.indices.coefficients import Coefficients
from weakiv._models.indices.reading import Indices
from weakiv._models.panels.lags import Lags, usable
from weakiv._models.panels.layout import Layout, paired
from weakiv._options.bounds import Space, read_space
from weakiv._typing import Array

_NO_EFFECTS = "GMM absorbs no effects: difference them out with diff(), or use IV."


class Formulas(NamedTuple):
    """What a model's formulas make of a table."""

    moments: Equations
    space: Space
    rows: sample.Sample
    labels: list[str]  # of the moments
    collinear: list[str]  # the coefficients that were dropped from an index
    layout: Layout


class _Instruments(NamedTuple):
    """One equation's columns, (k, n), with the name and the term of each."""

    values: Array
    names: list[str]
    terms: list[str]


def read_formulas(
    texts: list[str],
    frame: Frame,
    env: patsy.EvalEnvironment,
    options: Options,
    parameters: tuple[Any, Any, Any],
) -> Formulas:
    """Read the equations. ``parameters`` holds the user's bounds, start and step."""
    missing = _checks.choice("missing", options.missing, ["drop", "raise", "equation"])
    indices, (bounds, start, step) = Indices(env), parameters
    with algebra.odd_names(" ".join(texts), frame):
        sides = [parsing.sides(text, EXAMPLE) for text in texts]
        sources = [indices.replaced(left) for left, _ in sides]
        bounded, free = unbounded.without_free(bounds)
        named = [*read_space(bounded, may_be_empty=True).names, *free]
        numbered = indices.numbered(frame, bool(frame.panel))
        # A parameter may have the name of a level of the index.
        known = [x for x in numbered.names if x in numbered.columns or x not in named]

        def read(params: list[str]) -> list[Equation]:
            settings: Any = [*params, *indices.parameters], known, "a column", env
            return [
                Equation(left, *settings, whole=True, dated=bool(frame.panel), source=x)
                for (left, _), x in zip(sides, sources, strict=True)
            ]

        equations, guessed = unbounded.with_unknown_names(
            read, named, bool(free), known
        )
        named, free = [*named, *guessed], [*free, *guessed]
        if bounds is None or (bounds and free):
            unbounded.warn_of_constants(equations, lambda name: read([*named, name]))
        if not (named or indices.found):
            raise ValueError(
                "The formula has no parameter: each name is a column or one of your variables. "
                "Name the parameters in bounds, as in {'b': (-5, 5)} or {'b': None}."
            )
        space, later = _read_parameters(
            bounded, start, step, bool(indices.found or free)
        )
        blocks, lags = list[dict[str, list[parsing.Term]]](), []
        for i, (equation, (_, right)) in enumerate(zip(equations, sides, strict=True)):
            if not equation.pieces:
                raise ValueError(
                    f"{equation.text!r} has no column in it. To impose a restriction, "
                    "substitute a parameter out."
                )
            terms = {x: Lags.of(x, env) for x in _instruments(right, frame, named)}
            lags.append([x for x in terms.values() if x])
            blocks.append(
                {
                    f"pieces {i}": [(piece,) for piece in equation.pieces],
                    f"instruments {i}": [x for x in terms if not terms[x]],
                }
            )
        if not indices.found:
            check_all_used(equations, named)
        is_apart = missing == "equation" or (any(lags) and missing == "drop")
        options = replace(options, missing="raise" if missing == "raise" else "drop")
        rows, own = _samples(blocks, numbered, env, options, is_apart)
        instruments = [
            _columns(x, own[i], i, lags[i], env) for i, x in enumerate(equations)
        ]
    present = np.array([np.isin(rows.frame.positions, x.frame.positions) for x in own])
    # In a row that is not its own, an equation repeats another, so that its residual is finite.
    parts = [
        (x, _spread(_pieces(x, own[i], i), present[i], "edge"))
        for i, x in enumerate(equations)
    ]
    collinear: list[str] = []
    if indices.found or free:
        columns = indices.columns(equations, [pieces for _, pieces in parts], rows)
        of_indices = {x for each in columns for y in each.values() for x in y.names}
        check_all_used(equations, [x for x in named if x not in of_indices])
        with_columns = [(*x, each) for x, each in zip(parts, columns, strict=True)]
        coefficients = Coefficients(with_columns, space, later, rows.weights, free)
        parts, space, collinear = coefficients.settled()
        rows = replace(rows, frame=frame.whole().take(rows.frame.positions))
    for equation, pieces in parts:
        equation.try_out(probes(space)[:3], pieces)
    labels = [
        f"the instrument {name!r}" + (f" of equation {i + 1}" if len(parts) > 1 else "")
        for i, x in enumerate(instruments)
        for name in x.names
    ]
    spread = (
        _spread(x.values, at, "zero")
        for x, at in zip(instruments, present, strict=True)
    )
    weighted = [z if rows.weights is None else z * rows.weights for z in spread]
    moments = Equations(
        [(*x, z) for x, z in zip(parts, weighted, strict=True)],
        None if present.all() else present,
    )
    residuals = []
    if len(parts) > 1:
        tried = np.vstack([np.zeros(len(space.names)), probes(space)[0]])
        pairs = zip(moments.residuals(tried), present, strict=True)
        residuals = [np.where(at, x, np.nan) for x, at in pairs]
    layout = Layout(
        *paired(residuals, [x.is_in_diff for x in equations], rows.frame),
        [i for i, x in enumerate(instruments) for _ in x.names],
        [term for x in instruments for term in x.terms],
        [x.text for each in lags for x in each],
    )
    if guessed:
        unbounded.refuse_slips(moments, space.names, guessed, known)
    return Formulas(moments, space, rows, labels, collinear, layout)


def _samples(
    blocks: list[dict[str, list[parsing.Term]]],
    frame: Frame,
    env: patsy.EvalEnvironment,
    options: Options,
    is_apart: bool,
) -> tuple[sample.Sample, list[sample.Sample]]:
    """Return the model's rows, and each equation's."""

    def of(own: list[Any], options: Options) -> sample.Sample:
        every: dict[str, Any] = {"controls": []} | {
            role: x for each in own for role, x in each.items()
        }
        return sample.from_terms(every, frame, env, options).sample()

    if not is_apart or len(blocks) == 1:
        rows = of(blocks, options)
        return rows, [rows] * len(blocks)
    each = [of([x], options) for x in blocks]
    unused = ~np.isin(
        frame.positions, np.concatenate([x.frame.positions for x in each])
    )
    return of([], replace(options, incomplete=unused)), each


def _spread(columns: Array, present: Array, fill: str) -> Array:
    """Return an equation's columns among all the rows, with zeros or its first row elsewhere."""
    if present.all():
        return columns
    found = np.empty((len(columns), len(present)))
    found[:] = 0 if fill == "zero" else columns[:, :1]
    found[:, present] = columns
    return found


def _read_parameters(
    bounds: Any, start: Any, step: Any, has_others: bool
) -> tuple[Space, dict[str, float]]:
    """Return the space of the parameters in ``bounds``, and the start of any others."""
    if not has_others:
        return read_space(bounds, start, step), {}
    if start is not None and not (bounds or isinstance(start, Mapping)):
        raise TypeError(
            "Parameters without bounds take their start as a dict, by name."
        )
    later = {}
    if isinstance(start, Mapping) and isinstance(bounds, Mapping):
        later = {
            n: _checks.number("start", x) for n, x in start.items() if n not in bounds
        }
        named = read_space(bounds, may_be_empty=True)
        middles = zip(named.names, named.bounds.mean(axis=1), strict=True)
        start = {name: start.get(name, middle) for name, middle in middles}
    return read_space(bounds, start, step, may_be_empty=True), later


def _instruments(text: str, frame: Frame, params: list[str]) -> list[parsing.Term]:
    """Return the terms. A variable of the caller must not stand for a parameter among them."""
    algebra.check_bar(text, frame, _NO_EFFECTS)
    terms = parsing.terms(text)
    for code in dict.fromkeys(x for term in terms for x in term):
        mentioned = syntax.mentioned(syntax.tree_of(code))
        for name in sorted(mentioned & set(params) - set(frame.names)):
            raise ValueError(
                f"The instrument {code!r} holds the parameter {name!r}, and instruments are data. "
                "For a moment that is a product of two functions of the parameters, write it as "
                "an equation of its own with the instrument 1, as in 'residual * weight ~ 1'."
            )
    algebra.check({"instruments": text}, frame)
    return terms


def _pieces(equation: Equation, rows: sample.Sample, place: int) -> Array:
    for piece in set(equation.pieces) & rows.recipe.levels.keys():
        raise ValueError(
            f"{piece!r} holds text or categories. An equation needs numbers. For a coefficient "
            f"on each category, write xb({piece})."
        )
    pieces = rows.matrix[:, rows.block(f"pieces {place}")].T
    if len(pieces) != len(equation.pieces):
        raise ValueError(
            f"A term of {equation.text!r} has several columns. Write each on its own."
        )
    return pieces


def _columns(
    equation: Equation,
    rows: sample.Sample,
    place: int,
    lags: list[Lags],
    env: patsy.EvalEnvironment,
) -> _Instruments:
    """Return an equation's instruments on its own rows, with those of gmm_lags first."""
    role = f"instruments {place}"
    values, names = rows.matrix[:, rows.block(role)].T, rows.names(role)
    terms = [":".join(x.term) or x.name for x in rows.columns[role]]
    if not (names or lags):
        raise ValueError(f"{equation.text!r} has no instruments. {EXAMPLE}")
    if not lags:
        return _Instruments(values, names, terms)
    found = [(x.text, *y) for x in lags for y in x.columns(rows.frame, env)]
    others, values = values, np.zeros((len(found) + len(values), values.shape[1]))
    values[len(found) :] = others
    for column, (_, _, at, own) in zip(values, found, strict=False):
        column[at] = own[at]
    names, terms = [x[1] for x in found] + names, [x[0] for x in found] + terms
    kept = usable(values, names, len(found))
    return _Instruments(
        values if kept.all() else values[kept],
        list(itertools.compress(names, kept)),
        list(itertools.compress(terms, kept)),
    )
