"""The confidence set for one parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from weakiv import _checks
from weakiv._report import plots, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def undefined_note(count: int) -> str:
    """Return the words that follow a set at whose points the moments failed."""
    return f" (moments not finite at {count:,} points tried)" if count else ""


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one parameter that a test does not reject.

    The set may be one interval, several, unbounded or empty. ``value in cs`` tests
    membership, and ``f"{cs:.2}"`` prints the ends to two significant digits.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The closed pieces in rising order. An unbounded piece ends at ``-inf`` or
        ``inf``.
    param : str
        The parameter's name.
    test : str
        The test that was inverted.
    alpha : float
        One minus the confidence level.
    alternative : str
        The alternative of that test: ``two-sided``, ``larger`` or ``smaller``.
    bounds : (float, float)
        The range that was searched, which is the whole line for a linear model.
    n_undefined : int
        The number of values tried at which the moments were not finite. They have no
        verdict, and are not in ``intervals``.
    notes : tuple of str
        Cautions about this set, which its ``repr`` and any summary print.
    """

    intervals: tuple[tuple[float, float], ...]
    param: str
    test: str
    alpha: float
    alternative: str = "two-sided"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    n_undefined: int = 0
    notes: tuple[str, ...] = field(default=(), compare=False)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether no piece runs to infinity. An empty set is bounded."""
        return math.isfinite(self.length)

    @property
    def touches_bounds(self) -> bool:
        """Whether finite ``bounds`` cut the set off, so that it may go on beyond them."""
        return any(math.isfinite(end) and end in self.bounds for end in self.hull or ())

    @property
    def length(self) -> float:
        """The total length of the pieces."""
        return math.fsum(high - low for low, high in self.intervals)

    @property
    def hull(self) -> tuple[float, float] | None:
        """The smallest interval around the set, or None if the set is empty."""
        return (self.intervals[0][0], self.intervals[-1][1]) if self.intervals else None

    def as_text(self, digits: int = 4) -> str:
        """Return plain text, with this many significant digits."""
        return self._rich(digits).text

    def as_html(self, digits: int = 4) -> str:
        """Return HTML, with this many significant digits."""
        return self._rich(digits).html

    def as_latex(self, digits: int = 4) -> str:
        """Return inline LaTeX maths, with this many significant digits."""
        return self._rich(digits).latex

    def plot(
        self, *, ax: "Axes | None" = None, label: str | None = None, color: Any = None
    ) -> "Figure":
        """Draw the set on a line, with arrows for unbounded pieces.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure. If it holds other sets, this one gets a row
            below them, and all stay in view.
        label : str, optional
            The row's label. The default is the test's name.
        color : optional
            A matplotlib colour. The default is the test's own.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_sets([self._row(label, color)], ax=ax)

    def _row(
        self, label: str | None, color: Any, estimate: float | None = None
    ) -> plots.SetRow:
        return plots.SetRow(
            self._label if label is None else str(label),
            plots.color(self._label) if color is None else plots.read_color(color),
            self.intervals,
            self.bounds,
            self.param,
            self.alpha,
            estimate,
        )

    def _rich(self, digits: int = 4, decimals: int | None = None) -> text.Rich:
        ends = text.intervals(
            self.intervals, _checks.whole("digits", digits, 1), decimals
        )
        if self.touches_bounds:
            ends += " (cut off by bounds)"
        return ends + undefined_note(self.n_undefined)

    def __str__(self) -> str:
        return self.as_text()

    def __format__(self, spec: str) -> str:
        if spec.startswith(".") and spec[1:].removesuffix("g").isdigit():
            return self.as_text(int(spec[1:].removesuffix("g")))
        if spec.endswith(("f", "e", "%")):
            raise ValueError(
                f"A set has no format {spec!r}. Give significant digits, as in '.3'."
            )
        return format(str(self), spec)

    @property
    def _label(self) -> str:
        if self.alternative == "two-sided":
            return self.test
        return f"{self.test} ({self.alternative})"

    def _heading(self) -> str:
        sided = "" if self.alternative == "two-sided" else "one-sided "
        return f"{text.percent(self.alpha)} {sided}{self.test} set for {self.param}: "

    def __repr__(self) -> str:
        return "\n".join([self._heading() + str(self), *self.notes])

    def _repr_html_(self) -> str:
        notes = [text.Rich.of(note).html for note in self.notes]
        head = text.Rich.of(self._heading()).html + self.as_html()
        return text.without_mathjax("<br>".join([head, *notes]))


def set_columns(sets: Sequence[ConfidenceSet]) -> dict[str, list[Any]]:
    """Return the columns that describe sets in a table."""
    hulls = [found.hull or (math.nan, math.nan) for found in sets]
    sides = [found.alternative for found in sets]
    return {
        "set": list(sets),
        **({"alternative": sides} if set(sides) - {"two-sided"} else {}),
        "lower": [low for low, _ in hulls],
        "upper": [high for _, high in hulls],
        "pieces": [len(found.intervals) for found in sets],
        "length": [found.length for found in sets],
        "bounded": [found.is_bounded for found in sets],
    }
