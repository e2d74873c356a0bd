"""From terms to named columns: contrasts for categories, products for interactions.

Patsy chooses the contrasts. The columns are written here, straight into their
place, which is several times faster and needs no second copy.
"""

import ast
import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from patsy import PatsyError, Treatment

from weakiv import _checks
from weakiv._data.values import Part, Values
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import patsy_private, syntax
from weakiv._formula.functions import Indicators, label
from weakiv._formula.parsing import Term, is_marginal
from weakiv._numerics.linalg import surely_finite
from weakiv._typing import Array

INTERCEPT = "Intercept"
# With fewer levels, the design is soon built, and says itself what is wrong.
_MANY_LEVELS = 200


@dataclass(frozen=True)
class Column:
    """A product of parts: each a factor, and its column or its value by level.

    If effects or controls make a column redundant, nobody need be told of one that
    codes a stated ``reference``, or of a ``marginal`` one, which only completes an
    interaction with categories.
    """

    name: str
    parts: tuple[tuple[str, int | Array], ...]
    term: Term = ()
    labels: tuple[Part, ...] = ()  # what each part is called
    reference: bool = False
    marginal: bool = False

    @property
    def is_dummy(self) -> bool:
        """Whether the column is the constant, or codes categories and nothing else."""
        return not self.variables

    @property
    def variables(self) -> frozenset[str]:
        """The factors that are numbers."""
        return frozenset(factor for factor, pick in self.parts if isinstance(pick, int))

    def write(self, values: Mapping[str, Values], rows: Any, out: Array) -> None:
        """Write the column's values on ``rows`` into ``out``."""
        if not self.parts:
            out[:] = 1.0
        for i, (factor, pick) in enumerate(self.parts):
            data = values[factor].data
            part = data[:, pick][rows] if isinstance(pick, int) else pick[data[rows]]
            if i:
                with np.errstate(invalid="ignore", over="ignore"):
                    out *= part
            else:
                out[:] = part
        if not (surely_finite(out) or np.isfinite(out).all()):
            raise ValueError(
                f"{self.name!r} is infinite in {(~np.isfinite(out)).sum()} of the "
                "rows, as after log(0) or a division by zero. Drop those rows, or "
                "replace inf with NaN to have them count as missing."
            )


def code(
    blocks: Mapping[str, list[Term]],
    values: Mapping[str, Values],
    rows: int,
    nobs: float = math.inf,
) -> dict[str, list[Column]]:
    """Return each block's columns. Every block is coded given the controls.

    ``rows`` are to be held in memory, and with their copies they are ``nobs``.
    """
    given: dict[frozenset[str], set[Any]] = {}
    plans = {"controls": _plan(blocks["controls"], values, given)}
    for role in [role for role in blocks if role != "controls"]:
        used = {numeric: set(subterms) for numeric, subterms in given.items()}
        plans[role] = _plan(blocks[role], values, used)
    widths = [
        (_width(subterm, full, values), ":".join(subterm))
        for plan in plans.values()
        for _, subterm, full in plan
    ]
    total, (most, widest) = (
        sum(width for width, _ in widths),
        max(widths, default=(0, ())),
    )
    _checks.memory(
        rows * total + 6 * total**2,
        f"A design of {rows:,} rows and {total:,} columns",
        f"{widest!r} alone makes {most:,} columns. If it is a fixed effect, absorb "
        "it, as in 'y ~ w + [x ~ z] | id'; otherwise use fewer columns or rows.",
    )
    for name in [term[0] for own in blocks.values() for term in own if len(term) == 1]:
        if (levels := len(values[name].levels or ())) > max(nobs - 3, _MANY_LEVELS):
            raise _too_many_levels(name, levels, nobs)
    interactions = [
        term
        for terms in blocks.values()
        for term in terms
        if any(values[factor].levels is not None for factor in term)
    ]
    return {
        role: [
            replace(column, term=term, marginal=is_marginal(term, interactions))
            for term, subterm, full in plan
            for column in _columns(subterm, full, values)
        ]
        for role, plan in plans.items()
    }


def refuse_quantities(values: Mapping[str, Values], rows: int) -> None:
    """Refuse dummies for a column of fractions, most of which are in one row only."""
    for name, own in values.items():
        levels = own.levels or []
        if len(levels) > max(rows / 2, _MANY_LEVELS) and any(
            isinstance(x, float) and x % 1 > 0 for x in levels
        ):
            raise _too_many_levels(name, len(levels), rows)


def _too_many_levels(name: str, levels: int, rows: float) -> ValueError:
    return ValueError(
        f"Too few rows: {name!r} takes {levels:,} values in {rows:,} rows, and each would get a "
        "dummy. If it is a quantity, enter it as a number, or cut it into bins."
    )


def _plan(
    terms: list[Term],
    values: Mapping[str, Values],
    used: dict[frozenset[str], set[Any]],
) -> list[tuple[Term, Term, dict[str, bool]]]:
    """List each term's subterms, with whether each category keeps all its levels."""
    plan = []
    for term in sorted(terms, key=len):
        fixed = frozenset(f for f in term if _has_fixed_columns(values[f]))
        picks = patsy_private.subterms(term, fixed, used.setdefault(fixed, set()))
        # A term that adds nothing is coded all the same, to be reported as collinear.
        picks = picks or [{f: False for f in term if f not in fixed}]
        for full in picks:
            plan.append((term, tuple(f for f in term if f in fixed or f in full), full))
    return plan


def _has_fixed_columns(values: Values) -> bool:
    """Tell whether a factor has the same columns whatever the other terms."""
    stated = isinstance(values.contrast, Indicators) and values.contrast.references
    return values.levels is None or bool(stated)


def _width(term: Term, full: dict[str, bool], values: Mapping[str, Values]) -> int:
    sizes = []
    for factor in term:
        levels = values[factor].levels
        if levels is None:
            sizes.append(values[factor].data.shape[1])
        else:
            sizes.append(len(levels) if full.get(factor) else len(levels) - 1)
    return math.prod(sizes)


class _Choice(NamedTuple):
    label: Part
    pick: int | Array
    reference: bool = False


def _columns(
    term: Term, full: dict[str, bool], values: Mapping[str, Values]
) -> list[Column]:
    choices = [_choices(f, full.get(f, False), values[f]) for f in term]
    if any(isinstance(values[f].contrast, Indicators) for f in term):
        # In i(year, treat), the first category of treat is the one to compare with.
        for factor, own in zip(term, choices, strict=True):
            if full.get(factor) and values[factor].contrast is None:
                own[0] = own[0]._replace(reference=True)
    columns = []
    for backwards in itertools.product(*reversed(choices)):
        chosen = backwards[::-1]
        columns.append(
            Column(
                ":".join(x.label.name for x in chosen) or INTERCEPT,
                tuple(zip(term, (x.pick for x in chosen), strict=True)),
                labels=tuple(x.label for x in chosen),
                reference=any(x.reference for x in chosen),
            )
        )
    return columns


def _choices(factor: str, full: bool, values: Values) -> list[_Choice]:
    levels, contrast = values.levels, values.contrast
    if levels is None:
        width = values.data.shape[1]
        names = [f"{factor}[{j}]" if width > 1 else factor for j in range(width)]
        return [_Choice(Part(name, name), j) for j, name in enumerate(names)]
    variable = syntax.variable_of(factor)
    if isinstance(contrast, Indicators):
        inner = syntax.argument(syntax.tree_of(factor), "i")
        name = ast.unparse(inner) if inner else factor
        kept = contrast.kept(levels, name)
        if not full and not contrast.references:
            kept = kept[1:]
        places = np.arange(len(levels))
        texts = {j: label(levels[j]) for j in kept}
        return [
            _Choice(Part(f"{name}::{text}", variable, text), 1.0 * (places == j))
            for j, text in texts.items()
        ]
    try:
        coded = patsy_private.contrast_matrix(full, levels, contrast)
    except PatsyError as error:
        raise ValueError(f"Cannot code {factor!r}: {error.message}.") from None
    reference = _stated_reference(factor, levels, contrast)
    parts = [
        Part(factor + x, variable, x[1:-1].removeprefix("" if full else "T."))
        for x in coded.column_suffixes
    ]
    return [
        _Choice(part, pick, full and j == reference)
        for j, (part, pick) in enumerate(zip(parts, coded.matrix.T, strict=True))
    ]


def _stated_reference(factor: str, levels: list[Any], contrast: Any) -> int | None:
    """Return the place of the level in ``Treatment(level)``."""
    stated = contrast.reference if isinstance(contrast, Treatment) else None
    if stated is None:
        return None
    if stated in levels:
        return levels.index(stated)
    if not isinstance(stated, int) or not -len(levels) <= stated < len(levels):
        raise ValueError(
            f"Cannot code {factor!r}: the reference {stated!r} is not among its levels, "
            f"{_checks.listed(levels, 8)}. Choose one of them."
        )
    if isinstance(levels[stated], numbers.Real):
        warn(
            f"{factor!r} has no level {stated} in the rows used, so {stated} counts as a "
            f"position, and the reference is {levels[stated]}. Name a level.",
            DataWarning,
        )
    return stated % len(levels)


def fill(columns: list[Column], values: Mapping[str, Values], complete: Array) -> Array:
    """Return the columns' values in the rows that are marked."""
    rows = slice(None) if complete.all() else complete
    matrix = np.empty((int(complete.sum()), len(columns)), order="F")
    for j, column in enumerate(columns):
        column.write(values, rows, matrix[:, j])
    return matrix
