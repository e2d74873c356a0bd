"""Several models side by side."""

from dataclasses import dataclass

from weakiv._report import text
from weakiv._report.table import Row, Table

FACTS = ("Outcome", "Instruments", "Absorbed", "Estimator", "Covariance", "Tests")
_STRENGTH = ("Effective F", "Kleibergen-Paap F", "Cragg-Donald F", "F", "F-tilde")
LEGEND = (
    "Conventional standard errors in parentheses. The sets, other than Wald's, are "
    "robust to weak identification."
)


@dataclass
class ModelColumn:
    """What is shown of one model."""

    estimates: dict[str, tuple[float, float]]  # each with its standard error
    facts: dict[str, str]
    sets: dict[str, dict[str, text.Rich]]  # by parameter, and then by the row's label


def comparison_table(
    columns: dict[str, ModelColumn], focus: list[str], rest: list[str], digits: int
) -> Table:
    """Return a section for each parameter in ``focus``, one for the rest, and the facts."""
    models, sections = list(columns.values()), []
    for name in focus:
        own = [x.sets.get(name, {}) for x in models]
        labels = dict.fromkeys(label for sets in own for label in sets)
        rows: list[Row] = [
            [label, *(sets.get(label, "") for sets in own)] for label in labels
        ]
        sections.append(_estimate_rows(models, name, digits) + rows)
    sections.append(
        [row for name in rest for row in _estimate_rows(models, name, digits)]
    )
    sections.append(
        [
            [label, *(x.facts.get(label, "") for x in models)]
            for label in (*FACTS, *_STRENGTH, "Observations")
            if any(label in x.facts for x in models)
        ]
    )
    return Table("", ["", *columns], sections, "l" + "c" * len(models))


def _estimate_rows(models: list[ModelColumn], name: str, digits: int) -> list[Row]:
    found = [x.estimates.get(name) for x in models]
    return [
        [name, *(text.estimate(*x, digits) if x else "" for x in found)],
        ["", *(f"({text.number(x[1], digits)})" if x else "" for x in found)],
    ]
