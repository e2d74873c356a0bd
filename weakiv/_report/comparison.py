"""Several models side by side."""

import itertools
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
OF_EACH = "Sanderson-Windmeijer F"  # which has a row for each of several regressors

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
    sets: dict[str, dict[str, str | text.Rich]] = field(default_factory=dict)
    # Given a statistic that the fit does not have, any reason that it gives.
    why_lacks: Callable[[str], str] = lambda label: ""
    wald: dict[str, tuple[float, float]] = field(default_factory=dict)  # intervals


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

    def statistic(self, label: str) -> str:
        """Return the label of a lower row, which may end in a variable's name."""
        kind, colon, name = label.partition(": ")
        return kind + colon + self.name(name) if kind == OF_EACH else label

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
    models: Mapping[str, ModelColumn], facts: Sequence[str], stars: Sequence[float]
) -> str:
    """Explain the cells, and give the covariance and the calibration if no row does.

    The keys of ``models`` name the columns' places, such as "2" or "2 of Men".
    """
    told = ["Standard errors are in parentheses."]
    for label in (x for x in ("Covariance", "Tests") if x not in facts):
        places: dict[str, list[str]] = {}
        for place, model in models.items():
            places.setdefault(str(model.facts.get(label, "")), []).append(place)
        kinds = [
            kind
            if len(places) == 1
            else f"{kind} in {plural(len(at), 'column')} {', '.join(at)}"
            for kind, at in places.items()
            if kind
        ]
        if kinds:
            told.append(f"{label}: {'; '.join(kinds)}.")
    rows = {
        label for x in models.values() for sets in x.sets.values() for label in sets
    }
    if robust := {x for x in rows if not x.startswith("Wald")}:
        others = "" if robust == rows else " other than Wald's"
        told.append(
            f"The sets{others} are robust to weak identification, and the standard errors are not."
        )
    if stars:
        levels = ", ".join(f"{'*' * i} p < {x:g}" for i, x in enumerate(stars, start=1))
        told.append(f"{levels}, from those errors.")
    return " ".join(told)


class Layout(NamedTuple):
    """Which rows a table has."""

    focus: list[str]  # the coefficients that have sets
    rest: list[str]
    folded: list[str]  # the coefficients and effects that rows of Yes and No stand for
    facts: list[str]


def comparison_table(
    header: list[str],
    groups: list[str],
    panels: Mapping[str, list[ModelColumn]],
    layout: Layout,
    style: Style,
) -> Table:
    """Return each panel's sections, and then the lower rows that are the same in all panels."""
    every = [model for models in panels.values() for model in models]
    lower = _effect_rows(every, layout, style) + [
        [style.statistic(label), *(style.fact(x.facts.get(label, "")) for x in every)]
        for label in layout.facts
    ]
    count = len(header)
    is_shared = [
        list(row[1:]) == list(row[1 : 1 + count]) * len(panels) for row in lower
    ]
    sections: list[list[Row]] = []
    for i, (title, models) in enumerate(panels.items()):
        own = _coefficient_sections(models, layout, style)
        at = slice(1 + i * count, 1 + (i + 1) * count)
        rows = [x for x, shared in zip(lower, is_shared, strict=True) if not shared]
        own.append([[row[0], *row[at]] for row in rows if any(row[at])])
        own = [section for section in own if section] or [[]]
        if len(panels) > 1 or title:
            own[0].insert(0, [title])
        sections += own
    sections.append([row[: 1 + count] for row in itertools.compress(lower, is_shared)])
    above = ["", *groups] if groups else []
    return Table("", ["", *header], sections, "l" + "c" * count, above)


def _coefficient_sections(
    models: list[ModelColumn], layout: Layout, style: Style
) -> list[list[Row]]:
    """Return a section for each coefficient that has sets, and one for the rest."""
    present = {name for x in models for name in x.estimates}
    sections = []
    for name in [x for x in layout.focus if x in present]:
        own = [x.sets.get(name, {}) for x in models]
        labels = dict.fromkeys(label for sets in own for label in sets)
        rows: list[Row] = [
            [label, *(sets.get(label, "") for sets in own)] for label in labels
        ]
        sections.append(_estimate_rows(models, name, style) + rows)
    rest = [name for name in layout.rest if name in present]
    return [*sections, [row for x in rest for row in _estimate_rows(models, x, style)]]


def _estimate_rows(models: list[ModelColumn], name: str, style: Style) -> list[Row]:
    found = [x.estimates.get(name) for x in models]
    return [
        [style.name(name), *(style.estimate(*x) if x else "" for x in found)],
        ["", *(f"({style.error(x[1])})" if x else "" for x in found)],
    ]


def _effect_rows(models: list[ModelColumn], layout: Layout, style: Style) -> list[Row]:
    """Return Yes and No for the effects that are absorbed, or are dummies with no rows."""
    shown = [*layout.focus, *layout.rest, *layout.folded]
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
        if effect_name(term) not in layout.folded
    ]


def effect_name(term: Parts) -> str:
    """Return an absorbed effect's name, as in a formula."""
    return "^".join(x.name for x in term)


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
