"""From terms to named columns: contrasts for categories, products for interactions.

Patsy chooses the contrasts. The columns are written here, straight into their
place, which is several times faster and needs no second copy.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from patsy import PatsyError
from patsy.contrasts import Treatment, code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from weakiv import _checks
from weakiv._design.factors import Values
from weakiv._design.formula import Term
from weakiv._typing import Array

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Column:
    """A product of parts: each a factor, and its column or its value by level."""

    name: str
    parts: tuple[tuple[str, int | Array], ...]

    @property
    def is_dummy(self) -> bool:
        """Whether the column is the constant, or codes categories and nothing else."""
        return not any(isinstance(pick, int) for _, pick in self.parts)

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
        if not np.isfinite(out).all():
            raise ValueError(
                f"{self.name!r} is infinite in {(~np.isfinite(out)).sum()} of the "
                "rows, as after log(0) or a division by zero. Drop those rows, or "
                "replace inf with NaN to have them count as missing."
            )


def code(
    blocks: Mapping[str, list[Term]], values: Mapping[str, Values], nobs: int
) -> dict[str, list[Column]]:
    """Return each block's columns. Every block is coded given the controls."""
    given: dict[frozenset[str], set[Any]] = {}
    plans = {"controls": _plan(blocks["controls"], values, given)}
    for role in [role for role in blocks if role != "controls"]:
        used = {numeric: set(subterms) for numeric, subterms in given.items()}
        plans[role] = _plan(blocks[role], values, used)
    widths = [
        (_width(term, full, values), ":".join(term))
        for plan in plans.values()
        for term, full in plan
    ]
    total, (most, widest) = sum(width for width, _ in widths), max(widths)
    _checks.memory(
        nobs * total + 6 * total**2,
        f"A design of {nobs:,} rows and {total:,} columns",
        f"{widest!r} alone makes {most:,} columns. If it is a fixed effect, absorb "
        "it, as in 'y ~ w + [x ~ z] | id'; otherwise use fewer columns or rows.",
    )
    return {
        role: [column for term, full in plan for column in _columns(term, full, values)]
        for role, plan in plans.items()
    }


def _plan(
    terms: list[Term],
    values: Mapping[str, Values],
    used: dict[frozenset[str], set[Any]],
) -> list[tuple[Term, dict[str, bool]]]:
    """List the subterms, with whether each category in them keeps all its levels."""
    plan = []
    for term in sorted(terms, key=len):
        numeric = frozenset(f for f in term if values[f].levels is None)
        spec = SimpleNamespace(factors=term)
        picks = pick_contrasts_for_term(spec, numeric, used.setdefault(numeric, set()))
        # A term that adds nothing is coded all the same, to be reported as collinear.
        picks = picks or [{f: False for f in term if f not in numeric}]
        for full in picks:
            plan.append((tuple(f for f in term if f in numeric or f in full), full))
    return plan


def _width(term: Term, full: dict[str, bool], values: Mapping[str, Values]) -> int:
    sizes = []
    for factor in term:
        levels = values[factor].levels
        if levels is None:
            sizes.append(values[factor].data.shape[1])
        else:
            sizes.append(len(levels) if full[factor] else len(levels) - 1)
    return math.prod(sizes)


def _columns(
    term: Term, full: dict[str, bool], values: Mapping[str, Values]
) -> list[Column]:
    choices = [_choices(factor, full.get(factor), values[factor]) for factor in term]
    columns = []
    for backwards in itertools.product(*reversed(choices)):
        names, picks = zip(*reversed(backwards), strict=True) if term else ((), ())
        name = ":".join(names) or INTERCEPT
        columns.append(Column(name, tuple(zip(term, picks, strict=True))))
    return columns


def _choices(factor: str, full: bool | None, values: Values) -> list[tuple[str, Any]]:
    if values.levels is None:
        width = values.data.shape[1]
        return [(f"{factor}[{j}]" if width > 1 else factor, j) for j in range(width)]
    try:
        contrast = code_contrast_matrix(full, values.levels, values.contrast, Treatment)
    except PatsyError as error:
        raise ValueError(f"Cannot code {factor!r}: {error.message}.") from None
    names = [factor + suffix for suffix in contrast.column_suffixes]
    return list(zip(names, contrast.matrix.T, strict=True))
