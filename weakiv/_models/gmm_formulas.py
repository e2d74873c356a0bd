"""From a GMM model's formulas and a table to its moments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import patsy

from weakiv import _checks
from weakiv._data.frame import Frame
from weakiv._data.selection import Options
from weakiv._estimators.nonlinear import probes
from weakiv._formula import algebra, parsing, sample, syntax
from weakiv._formula.expressions import Equation, check_all_used
from weakiv._models.gmm_moments import EXAMPLE, Equations
from weakiv._models.indices.coefficients import Coefficients
from weakiv._models.indices.reading import Indices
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


def read_formulas(
    texts: list[str],
    frame: Frame,
    env: patsy.EvalEnvironment,
    options: Options,
    parameters: tuple[Any, Any, Any],
) -> Formulas:
    """Read the equations. ``parameters`` holds the user's bounds, start and step."""
    indices = Indices(env)
    with algebra.odd_names(" ".join(texts), frame):
        sides = [parsing.sides(text, EXAMPLE) for text in texts]
        sources = [indices.replaced(left) for left, _ in sides]
        space, later = _read_parameters(*parameters, bool(indices.found))
        numbered = indices.numbered(frame, bool(frame.panel))
        # A parameter may have the name of a level of the index.
        known = [
            x for x in numbered.names if x in numbered.columns or x not in space.names
        ]
        blocks: dict[str, list[parsing.Term]] = {"controls": []}
        equations = []
        for i, ((left, right), source) in enumerate(zip(sides, sources, strict=True)):
            equation = Equation(
                left,
                [*space.names, *indices.parameters],
                known,
                "a column",
                env,
                whole=True,
                dated=bool(frame.panel),
                source=source,
            )
            if not equation.pieces:
                raise ValueError(
                    f"{equation.text!r} has no column in it. To impose a restriction, "
                    "substitute a parameter out."
                )
            blocks[f"pieces {i}"] = [(piece,) for piece in equation.pieces]
            blocks[f"instruments {i}"] = _instruments(right, frame, space.names)
            equations.append(equation)
        if not indices.found:
            check_all_used(equations, space.names)
        rows = sample.from_terms(blocks, numbered, env, options).sample()
    parts = [(x, _pieces(x, rows, i)) for i, x in enumerate(equations)]
    collinear: list[str] = []
    if indices.found:
        columns = indices.columns(equations, [pieces for _, pieces in parts], rows)
        of_indices = {x for own in columns for y in own.values() for x in y.names}
        check_all_used(equations, [x for x in space.names if x not in of_indices])
        with_columns = [(*x, own) for x, own in zip(parts, columns, strict=True)]
        coefficients = Coefficients(with_columns, space, later, rows.weights)
        parts, space, collinear = coefficients.settled()
        rows = replace(rows, frame=frame.whole().take(rows.frame.positions))
    for equation, pieces in parts:
        equation.try_out(probes(space)[:3], pieces)
    labels = [
        f"the instrument {name!r}" + (f" of equation {i + 1}" if len(parts) > 1 else "")
        for i in range(len(parts))
        for name in rows.names(f"instruments {i}")
    ]
    moments = Equations([(*x, _weighted(x[0], rows, i)) for i, x in enumerate(parts)])
    return Formulas(moments, space, rows, labels, collinear)


def _read_parameters(
    bounds: Any, start: Any, step: Any, has_indices: bool
) -> tuple[Space, dict[str, float]]:
    """Return the space of the parameters in ``bounds``, and the start of any others."""
    if not has_indices:
        return read_space(bounds, start, step), {}
    bounds, later = {} if bounds is None else bounds, {}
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


def _weighted(equation: Equation, rows: sample.Sample, place: int) -> Array:
    """Return an equation's instruments, (k, n), times any weights."""
    instruments = rows.matrix[:, rows.block(f"instruments {place}")].T
    if not len(instruments):
        raise ValueError(f"{equation.text!r} has no instruments. {EXAMPLE}")
    return instruments if rows.weights is None else instruments * rows.weights
