"""Reading the effects after a formula's bar, with their varying slopes."""

import ast
import functools
from collections.abc import Sequence

import numpy as np
import patsy

from weakiv._data.columns import cross
from weakiv._data.frame import Frame
from weakiv._data.values import Effect, Slopes
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import syntax
from weakiv._formula.coding import Column, fill
from weakiv._formula.factors import Factor
from weakiv._formula.parsing import Term
from weakiv._typing import Array


def read_effects(
    terms: Sequence[Term], frame: Frame, env: patsy.EvalEnvironment
) -> dict[str, Effect]:
    """Return the effects by name. Terms on the same labels become one effect."""
    found: dict[frozenset[str], tuple[str, Effect]] = {}
    for term in terms:
        labels, variables, intercepts = zip(
            *(_parts(x, frame, env) for x in term), strict=True
        )
        key = frozenset(labels)
        if key not in found:
            codes = [
                Factor.capture(x, env).evaluate(frame, categorical=True).codes(x)
                for x in labels
            ]
            names = tuple(y for x in labels for y in syntax.variable_of(x).split(" ^ "))
            cells = functools.reduce(cross, codes)
            found[key] = ":".join(labels), Effect(cells, {}, False, names)
        effect = found[key][1]
        effect.intercept |= all(intercepts)
        for code in (x for part in variables for x in part):
            values = effect.variables[code] = Factor.capture(code, env).evaluate(frame)
            if values.levels is not None:
                raise ValueError(
                    f"The slope on {code!r} needs numbers, and it holds categories. Convert "
                    f"it, or for a level in each cell write {labels[0]}^{code}."
                )
    return {_name(label, effect): effect for label, effect in found.values()}


def slopes_of(effect: Effect, rows: Array) -> Slopes:
    """Return the variables whose slopes vary by level, in the rows that are marked."""
    columns = [
        Column(name, ((name, j),))
        for name, values in effect.variables.items()
        for j in range(values.data.shape[1])
    ]
    return Slopes(fill(columns, effect.variables, rows), effect.intercept)


def _name(label: str, effect: Effect) -> str:
    if not effect.variables:
        return label
    inside = ", ".join(effect.variables)
    return f"{label}[{inside}]" if effect.intercept else f"{label}[[{inside}]]"


def _parts(
    code: str, frame: Frame, env: patsy.EvalEnvironment
) -> tuple[str, list[str], bool]:
    """Split ``firm[t]`` into the labels, the slopes' variables and whether levels vary."""
    tree = syntax.tree_of(code)
    if not isinstance(tree, ast.Subscript):
        return code, [], True
    labels, inside = tree.value, tree.slice
    # Anything else, such as the caller's region_of[state], is Python's indexing.
    if syntax.column_name(labels) not in frame.names and not syntax.argument(
        labels, "C"
    ):
        return code, [], True
    variables = inside.elts if isinstance(inside, ast.List | ast.Tuple) else [inside]
    if not variables or not all(map(syntax.mentioned, variables)):
        raise ValueError(
            f"In the effect {code!r}, the brackets must hold the columns whose slopes vary, "
            "as in firm[year]."
        )
    columns = {
        name
        for name in syntax.mentioned(inside)
        if name in frame.names or np.ndim(env.namespace.get(name, ())) == 1
    }
    texts = [text for x in variables for text in _slopes(x, code, columns)]
    return ast.unparse(labels), texts, not isinstance(inside, ast.List)


def _slopes(node: ast.expr, code: str, columns: set[str]) -> list[str]:
    """Return the variables in an effect's brackets, where ``+`` joins them as it does terms."""
    terms = syntax.summands(node)
    varying = [term for _, term in terms if syntax.mentioned(term) & columns]
    if len(varying) > 1 and all(isinstance(sign, ast.Add) for sign, _ in terms):
        if len(varying) == len(terms):
            return [text for term in varying for text in _slopes(term, code, columns)]
    elif isinstance(node, ast.BinOp) and len(varying) < 2:
        varying = [x for x in (node.left, node.right) if syntax.mentioned(x) & columns]
    if len(varying) > 1:
        warn(
            f"The effect {code!r} has one slope, on the value of {ast.unparse(node)!r}. If that "
            "is meant, put it inside I(). For several slopes, write them with commas.",
            DataWarning,
        )
    return [ast.unparse(node)]
