"""Several models side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from weakiv._report import text
from weakiv._report.cells import Row, Table

FACTS = ("Outcome", "Instruments", "Estimator", "Covariance", "Tests")
STRENGTH = ("Effective F", "Kleibergen-Paap F", "Cragg-Donald F", "F", "F-tilde")
LEGEND = (
    "Conventional standard errors in parentheses. The sets, other than Wald's, are "
    "robust to weak identification."
)
# A dummy as patsy and pyfixest name it, such as C(year)[T.2004] or region[T.west].
_DUMMY = re.compile(r"(?:C\(([^,()]+)(?:,.*)?\)|([^()\[\]]+))\[[^\[\]]*\]")
_OUTSIDE_BRACKETS = re.compile(r":(?![^\[(]*[\])])")

Fact = str | float | int | list[str]  # a list holds variables' names


@dataclass
class ModelColumn:
    """What is shown of one model."""

    estimates: dict[str, tuple[float, float, float]]  # each with its error and p-value
    facts: dict[str, Fact]
    absorbed: list[str]
    leading: list[str] = field(
        default_factory=list
    )  # the instruments, where they are regressors
    cautions: list[str] = field(default_factory=list)
    sets: dict[str, dict[str, text.Rich]] = field(
        default_factory=dict
    )  # by parameter and label


@dataclass(frozen=True)
class Style:
    """How names and numbers are written."""

    digits: int
    decimals: int | None
    stars: Sequence[float]  # falling levels
    labels: Mapping[str, str]

    def name(self, name: str) -> str:
        """Return a variable's label. An interaction takes those of its parts."""
        parts = _OUTSIDE_BRACKETS.split(name)
        if name in self.labels or not any(x in self.labels for x in parts):
            return self.labels.get(name, name)
        return " \N{MULTIPLICATION SIGN} ".join(self.labels.get(x, x) for x in parts)

    def number(self, value: float, error: float = 0) -> str:
        """Write a statistic, or an estimate with this standard error."""
        if self.decimals is None:
            return text.estimate(value, error, self.digits)
        return f"{value:.{self.decimals}f}"

    def estimate(self, value: float, error: float, pvalue: float) -> str:
        """Write an estimate with its stars."""
        return self.number(value, error) + "*" * sum(
            bool(pvalue < x) for x in self.stars
        )

    def fact(self, value: Fact) -> str | text.Rich:
        """Write a cell of the lower rows."""
        if isinstance(value, list):
            return text.names([self.name(x) for x in value])
        if isinstance(value, int):
            return text.Rich.of(f"{value:,}")
        return value if isinstance(value, str) else self.number(value)

    def notes(self) -> list[str]:
        """Return the legend."""
        if not self.stars:
            return [LEGEND]
        levels = ", ".join(f"{'*' * i} p < {x:g}" for i, x in enumerate(self.stars, 1))
        return [
            LEGEND,
            f"{levels}, from conventional tests, which assume strong instruments.",
        ]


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
        ["", *(f"({style.number(x[1])})" if x else "" for x in found)],
    ]


def _effect_rows(
    models: list[ModelColumn], shown: list[str], style: Style
) -> list[Row]:
    """Return Yes and No for the effects that are absorbed, or are dummies with no rows."""
    absorbed = [
        {frozenset(re.split("[:^]", x)): x for x in model.absorbed} for model in models
    ]
    dummies = [
        _factors(x for x in model.estimates if x not in model.leading)
        for model in models
    ]
    effects = {key: name for own in absorbed for key, name in own.items()}
    for own in dummies:
        effects |= {
            key: own[key] for key in own if key not in _factors(shown) | effects
        }
    return [
        [
            f"{style.name(name.replace('^', ':') if name not in style.labels else name)} effects",
            *(
                "Yes" if key in a | b else "No"
                for a, b in zip(absorbed, dummies, strict=True)
            ),
        ]
        for key, name in effects.items()
    ]


def _factors(names: Iterable[str]) -> dict[frozenset[str], str]:
    """Return the categorical terms that these coefficients belong to."""
    terms = {}
    for name in names:
        found = [_DUMMY.fullmatch(part) for part in _OUTSIDE_BRACKETS.split(name)]
        parts = [(x[1] or x[2]).strip() for x in found if x]
        if len(parts) == len(found):
            terms[frozenset(parts)] = ":".join(parts)
    return terms
