"""Several models side by side."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from weakiv._checks import plural
from weakiv._data.values import Part
from weakiv._report import text
from weakiv._report.cells import Row, Table
from weakiv._report.summary import WITHHELD

FACTS = (
    *("Outcome", "Instruments", "Estimator", "First weight"),
    *("Covariance", "Standard errors", "Tests"),
)
STRENGTH = ("Effective F", "Kleibergen-Paap F", "Cragg-Donald F", "F", "F-tilde")

Parts = tuple[Part, ...]


class Names(NamedTuple):
    """Some variables, and if they are terms the number of columns that they make."""

    names: Sequence[str]
    columns: int | None = None

    def written(self, label: Callable[[str], str] = str) -> str:
        """Return them as text, cut short if they are many."""
        return text.names(self.names, label=label, count=self.columns)


Fact = str | float | int | Names | text.Rich


class PValue(float):
    """A fact that is never written as 0."""


@dataclass
class ModelColumn:
    """What is shown of one model."""

    estimates: dict[str, tuple[float, float, float]]  # each with its error and p-value
    facts: dict[str, Fact]
    absorbed: Sequence[Parts]  # the terms that its effects span
    # The parts of its columns by name, if they are more than that name.
    parts: Mapping[str, Parts]
    leading: list[str] = field(default_factory=list)  # instruments that are regressors
    cautions: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)  # controls that have no estimates
    # By parameter, and then by the row's label.
    sets: dict[str, dict[str, text.Rich]] = field(default_factory=dict)


@dataclass(frozen=True)
class Style:
    """How names and numbers are written."""

    digits: int
    decimals: int | None
    stars: Sequence[float]  # falling levels
    labels: Mapping[str, str]
    parts: Mapping[str, Parts]

    def name(self, name: str) -> str:
        """Return a variable's label. An interaction takes those of its parts."""
        return self._joined(self.parts.get(name) or (Part(name, name),))

    def _joined(self, parts: Sequence[Part]) -> str:
        names, labelled = [x.name for x in parts], [self._part(x) for x in parts]
        if ":".join(names) in self.labels or labelled == names:
            return self.labels.get(":".join(names), ":".join(names))
        return " \N{MULTIPLICATION SIGN} ".join(labelled)

    def _part(self, part: Part) -> str:
        if part.name not in self.labels and part.variable in self.labels:
            return f"{self.labels[part.variable]}: {part.level}"
        return self.labels.get(part.name, part.name)

    def effect(self, term: Parts) -> str:
        """Return the label of an effect's row."""
        cells = self._joined([x for x in term if x.level is not None])
        if slopes := [x for x in term if x.level is None]:
            return f"{cells} slopes on {self._joined(slopes)}"
        return f"{cells} effects"

    def number(self, value: float, error: float = 0) -> str:
        """Write a statistic, or an estimate with this standard error."""
        if self.decimals is None:
            return text.estimate(value, error, self.digits)
        return f"{value:.{self.decimals}f}"

    def estimate(self, value: float, error: float, pvalue: float) -> str:
        """Write an estimate with its stars."""
        if math.isnan(error):
            return self.number(value)
        return self.number(value, error) + "*" * sum(
            bool(pvalue < x) for x in self.stars
        )

    def error(self, value: float) -> str:
        """Write a standard error, which is NaN if the fit withholds it."""
        return WITHHELD if math.isnan(value) else self.number(value)

    def fact(self, value: Fact) -> str | text.Rich:
        """Write a cell of the lower rows."""
        if isinstance(value, Names):
            return value.written(self.name)
        if isinstance(value, PValue):
            return text.pvalue(value, self.decimals or 4)
        if isinstance(value, int):
            return replace(text.Rich.of(f"{value:,}"), bare=str(value))
        return value if isinstance(value, str | text.Rich) else self.number(value)


def legend(
    models: list[ModelColumn], facts: Sequence[str], stars: Sequence[float]
) -> str:
    """Explain the cells, and give the covariance and the calibration if no row does."""
    told = ["Standard errors are in parentheses."]
    for label in (x for x in ("Covariance", "Tests") if x not in facts):
        places: dict[str, list[str]] = {}
        for i, model in enumerate(models, start=1):
            places.setdefault(str(model.facts.get(label, "")), []).append(str(i))
        kinds = [
            kind
            if len(places) == 1
            else f"{kind} in {plural(len(at), 'column')} {', '.join(at)}"
            for kind, at in places.items()
            if kind
        ]
        if kinds:
            told.append(f"{label}: {'; '.join(kinds)}.")
    rows = {label for x in models for sets in x.sets.values() for label in sets}
    if robust := {x for x in rows if not x.startswith("Wald")}:
        others = "" if robust == rows else " other than Wald's"
        told.append(
            f"The sets{others} are robust to weak identification, and the errors are not."
        )
    if stars:
        levels = ", ".join(f"{'*' * i} p < {x:g}" for i, x in enumerate(stars, start=1))
        told.append(f"{levels}, from those errors.")
    return " ".join(told)


def comparison_table(
    header: list[str],
    models: list[ModelColumn],
    focus: list[str],
    rest: list[str],
    facts: Sequence[str],
    style: Style,
) -> Table:
    """Return a section for each parameter in ``focus``, and others for the rest and the facts."""
    sections = []
    for name in focus:
        own = [x.sets.get(name, {}) for x in models]
        labels = dict.fromkeys(label for sets in own for label in sets)
        rows: list[Row] = [
            [label, *(sets.get(label, "") for sets in own)] for label in labels
        ]
        sections.append(_estimate_rows(models, name, style) + rows)
    sections.append(
        [row for name in rest for row in _estimate_rows(models, name, style)]
    )
    lower: list[Row] = [
        [label, *(style.fact(x.facts.get(label, "")) for x in models)]
        for label in facts
    ]
    sections.append(_effect_rows(models, [*focus, *rest], style) + lower)
    return Table("", ["", *header], sections, "l" + "c" * len(models))


def _estimate_rows(models: list[ModelColumn], name: str, style: Style) -> list[Row]:
    found = [x.estimates.get(name) for x in models]
    return [
        [style.name(name), *(style.estimate(*x) if x else "" for x in found)],
        ["", *(f"({style.error(x[1])})" if x else "" for x in found)],
    ]


def _effect_rows(
    models: list[ModelColumn], shown: list[str], style: Style
) -> list[Row]:
    """Return Yes and No for the effects that are absorbed, or are dummies with no rows."""
    dummies = [
        _terms(
            [*(x for x in model.estimates if x not in model.leading), *model.hidden],
            model.parts,
        )
        for model in models
    ]
    # A term is the same in any order of its factors.
    effects = {frozenset(term): term for model in models for term in model.absorbed}
    seen = {frozenset(term) for model in models for term in _terms(shown, model.parts)}
    for own in dummies:
        for term, count in Counter(own).items():
            # A lone dummy, as of a variable with two value labels, is a control like any other.
            if count > 1 and frozenset(term) not in seen:
                effects.setdefault(frozenset(term), term)
    held = [
        set(map(frozenset, [*model.absorbed, *own]))
        for model, own in zip(models, dummies, strict=True)
    ]
    return [
        [style.effect(term), *("Yes" if key in x else "No" for x in held)]
        for key, term in effects.items()
    ]


def _terms(names: list[str], parts: Mapping[str, Parts]) -> list[Parts]:
    """Return the term of each coefficient that has a dummy in it, as an effect would span it."""

    def spanned(part: Part) -> list[Part]:
        if part.level is None:
            return [part]
        return [Part(x, x, "") for x in part.variable.split(" ^ ")]

    return [
        tuple(x for part in own for x in spanned(part))
        for own in (parts.get(name, ()) for name in names)
        if any(x.level is not None for x in own)
    ]
