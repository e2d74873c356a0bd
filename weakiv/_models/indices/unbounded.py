"""The parameters of a linear formula that have no bounds, and the slips that look like them."""

import difflib
import keyword
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import syntax
from weakiv._formula.expressions import Equation, UnknownNameError
from weakiv._models.gmm_moments import Equations

_ALIKE = 0.75  # the share of their letters that two names have in common
_ONLY_LINEAR = (
    "A parameter may go without bounds only if every equation is linear in all of them."
)


def without_free(bounds: Any) -> tuple[Any, list[str]]:
    """Return the finite bounds, and the names that have None or the whole line instead."""
    if not isinstance(bounds, Mapping):
        return {} if bounds is None else bounds, []
    free = [
        name
        for name, x in bounds.items()
        if x is None or (isinstance(x, tuple | list) and list(x) == [-np.inf, np.inf])
    ]
    return {name: x for name, x in bounds.items() if name not in free}, free


def with_unknown_names(
    read: Callable[[list[str]], list[Equation]],
    named: list[str],
    has_free: bool,
    known: list[Any],
) -> tuple[list[Equation], dict[str, UnknownNameError]]:
    """Return the equations, and the unknown names, which in a linear formula are parameters."""
    guessed: dict[str, UnknownNameError] = {}
    while True:
        try:
            equations = read([*named, *guessed])
            break
        except UnknownNameError as error:
            is_name = error.name.isidentifier() and not keyword.iskeyword(error.name)
            if not is_name or error.name in guessed:
                raise
            guessed[error.name] = error
    if not (guessed or has_free) or all(x.is_linear for x in equations):
        order = " ".join(x.text for x in equations)
        return equations, {
            x: guessed[x]
            for x in sorted(guessed, key=lambda x: syntax.place_of(x, order))
        }
    if not guessed:
        raise ValueError(
            f"The bounds must be finite numbers (low, high). {_ONLY_LINEAR}"
        )
    likeliest = max(guessed, key=lambda x: bool(_checks.nearest(x, [*known, *named])))
    others = [x for x in guessed if x != likeliest]
    also = f" Also unknown: {_checks.listed(others)}." if others else ""
    raise ValueError(f"{guessed[likeliest]}{also} {_ONLY_LINEAR}") from None


def refuse_slips(
    moments: Equations,
    names: list[str],
    guessed: Mapping[str, Exception],
    known: list[Any],
) -> None:
    """Refuse an unknown name that seems to be a misspelt column."""
    rng, zero = np.random.default_rng(0), np.zeros(len(names))
    # On made-up rows, since a column may be constant by chance, as a differenced trend is.
    each = [
        f.expansion(zero, rng.uniform(1, 2, (len(x), 2)), None)
        for f, x, _ in moments.parts
    ]
    expansions = np.stack(each, axis=1)
    for name, error in guessed.items():
        slopes = expansions[1 + names.index(name)]
        is_constant = np.array_equal(*slopes.T)
        # Such a name is an intercept, unless nothing is left of it or of its equation.
        is_odd = (
            not slopes.any() or not expansions[0][slopes[:, 0] != 0].any(axis=1).all()
        )
        if any(_is_slip(name, str(x), is_constant) for x in known) or (
            is_constant and is_odd
        ):
            raise ValueError(
                f"{error} If it is a parameter, pass bounds={{{name!r}: None}}."
            ) from None


def _is_slip(name: str, column: str, is_constant: bool) -> bool:
    """Tell whether a name is so near to a column's. A coefficient may be named after its own."""
    name, column = name.lower(), column.lower()
    likeness = difflib.SequenceMatcher(None, name, column).ratio()
    if is_constant or name == column:
        return likeness >= _ALIKE
    return (
        likeness >= _ALIKE
        and abs(len(name) - len(column)) < 2
        and not name.endswith(column)
    )


def warn_of_constants(
    equations: list[Equation], read_with: Callable[[str], list[Equation]]
) -> None:
    """Warn of the caller's variables that, beside names without bounds, may be parameters too."""
    for name, value in {
        n: x for each in equations for n, x in each.names.items()
    }.items():
        if callable(value) or (np.ndim(value) == 1 and np.size(value) > 1):
            continue
        try:
            may_be_one = all(x.is_linear for x in read_with(name))
        except ValueError:  # as for a number of periods
            continue
        if may_be_one and isinstance(value, str):
            raise ValueError(
                f"{name!r} is your Python variable, which holds text. To make it a parameter, put "
                f"{name!r}: None in bounds, or give the parameter another name."
            )
        if may_be_one:
            warn(
                f"{name!r} is your variable, and is held at its value. To estimate it, put "
                f"{name!r}: None in bounds. To silence this, write the value in the formula.",
                DataWarning,
            )
