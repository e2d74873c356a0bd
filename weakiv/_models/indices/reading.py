"""From ``xb(terms)`` to a sum of coefficients times columns.

The terms are patsy's and not Python's, so each index is first replaced by a stand-in: one
parameter times a column that numbers the rows in which the terms are complete. That column
is lagged and dropped like any other. Its values in the sample then say which rows the terms'
columns must be taken from.
"""

import ast
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from weakiv._data import tables
from weakiv._data.frame import Frame
from weakiv._data.selection import Options
from weakiv._formula import algebra, parsing, sample
from weakiv._formula.expressions import Equation
from weakiv._typing import Array

_CALL = re.compile(r"(?<![\w.])xb\s*$")
_STAND_IN = re.compile(r"_index(\d+) \* _piece(\d+)")
_USAGE = "Write it as xb(w1 + w2 + C(region)), or xb(w1 + w2, prefix='supply')."


@dataclass(frozen=True)
class Index:
    """One ``xb(...)``, with the text that its coefficients' names begin with."""

    text: str
    terms: str
    prefix: str

    @classmethod
    def of(cls, inside: str) -> "Index":
        """Read what stands between the parentheses."""
        text, (terms, *options) = f"xb({inside})", parsing.split(inside, ",")
        prefix: Any = ""
        if options:
            option = re.fullmatch(r"\s*prefix\s*=\s*('\w+'|\"\w+\")\s*", options[0])
            if not option or len(options) > 1:
                raise ValueError(f"Cannot read {text!r}. {_USAGE}")
            prefix = ast.literal_eval(option[1]) + "_"
        if not terms.strip() or not parsing.terms(terms):
            raise ValueError(f"{text!r} has no terms. {_USAGE}")
        return cls(text, terms, prefix)


@dataclass(frozen=True)
class Columns:
    """The columns of one index in one place of an equation, (m, n), by coefficient."""

    names: list[str]
    values: Array
    references: set[
        str
    ]  # those of stated reference levels, which are the first to be dropped


class Indices:
    """The indices of all of a model's equations."""

    def __init__(self, env: patsy.EvalEnvironment) -> None:
        self.env, self.found = env, list[Index]()

    @property
    def parameters(self) -> list[str]:
        """The names of the stand-ins' parameters."""
        return [f"_index{i}" for i in range(len(self.found))]

    def replaced(self, text: str) -> str:
        """Return a residual with a stand-in for each index, unless xb is the user's function."""
        if callable(self.env.namespace.get("xb")):
            return text
        parts, done, opened = [], 0, None
        for at, char, depth in parsing.scan(text):
            if opened is None and char == "(" and (call := _CALL.search(text, 0, at)):
                opened = call.start(), at, depth
            elif opened and char == ")" and depth == opened[2]:
                index = Index.of(text[opened[1] + 1 : at])
                self.found += [] if index in self.found else [index]
                stand_in = f"(_index{self.found.index(index)} * Q({index.text!r}))"
                parts += [text[done : opened[0]], stand_in]
                done, opened = at + 1, None
        return "".join([*parts, text[done:]])

    def numbered(self, frame: Frame, is_lagged: bool) -> Frame:
        """Return the frame with the stand-ins' columns. Lags may come from outside a subset."""
        if not self.found:
            return frame
        numbers = {}
        for index in self.found:
            algebra.check({"terms of xb": index.terms}, frame)
            source = frame.whole() if is_lagged else frame
            rows = source.positions[self._terms(index, source).chosen.used]
            numbers[index.text] = np.full(len(frame.index), np.nan)
            numbers[index.text][rows] = rows
        table = tables.with_columns(frame.table, numbers)
        return Frame(table, frame.index, frame.labelled, frame.rows, frame.panel)

    def columns(
        self, equations: list[Equation], pieces: list[Array], rows: sample.Sample
    ) -> list[dict[str, Columns]]:
        """Return for each equation the columns that go in place of each stand-in."""
        found: list[dict[str, Columns]] = [{} for _ in equations]
        for number, index in enumerate(self.found):
            sources = {
                (i, x[0]): pieces[i][int(x[2])].astype(int)
                for i, equation in enumerate(equations)
                for x in _STAND_IN.finditer(equation.code)
                if int(x[1]) == number
            }
            # Levels and transformations are learned from just the rows that are drawn on.
            used = np.flatnonzero(np.bincount(np.concatenate(list(sources.values()))))
            is_sample = np.array_equal(used, rows.frame.positions)
            counts = rows.counts if is_sample else None
            coded = self._terms(index, rows.frame.whole().take(used), counts).sample()
            own = coded.columns["controls"]
            names = [index.prefix + column.name for column in own]
            references = {index.prefix + x.name for x in own if x.reference}
            shared = Columns(names, coded.matrix.T, references)
            for (i, stand_in), source in sources.items():
                values = shared.values[:, np.searchsorted(used, source)]
                found[i][stand_in] = replace(shared, values=values)
        return found

    def _terms(
        self, index: Index, frame: Frame, counts: Array | None = None
    ) -> sample.Evaluated:
        blocks = {"controls": parsing.terms(index.terms)}
        return sample.from_terms(blocks, frame, self.env, Options("drop", None, counts))


def written_out(
    equation: Equation, pieces: Array, columns: dict[str, Columns], names: list[str]
) -> tuple[Equation, Array]:
    """Return an equation in the parameters ``names``, with a sum in place of each stand-in."""
    sums, added = {}, list[Array]()
    for stand_in, own in columns.items():
        kept = [j for j, name in enumerate(own.names) if name in names]
        first = len(pieces) + len(added)
        sums[stand_in] = [(own.names[j], first + i) for i, j in enumerate(kept)]
        added += list(own.values[kept])
    return equation.with_sums(sums, names), np.vstack([pieces, *added])
