"""The confidence set for one parameter."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from weakiv import _checks
from weakiv._report import plots, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    """

    intervals: tuple[tuple[float, float], ...]
    param: str
    test: str
    alpha: float
    alternative: str = "two-sided"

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

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the set on a line, with arrows for unbounded pieces.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_sets(
            {self.test: self.intervals}, self.param, self.alpha, ax=ax
        )

    def _rich(self, digits: int = 4) -> text.Rich:
        return text.intervals(self.intervals, _checks.whole("digits", digits, 1))

    def __str__(self) -> str:
        return self.as_text()

    def __format__(self, spec: str) -> str:
        if spec.startswith(".") and spec[1:].removesuffix("g").isdigit():
            return self.as_text(int(spec[1:].removesuffix("g")))
        return format(str(self), spec)

    def _heading(self) -> str:
        sided = "" if self.alternative == "two-sided" else "one-sided "
        return f"{text.percent(self.alpha)} {sided}{self.test} set for {self.param}: "

    def __repr__(self) -> str:
        return self._heading() + str(self)

    def _repr_html_(self) -> str:
        return text.Rich.of(self._heading()).html + self.as_html()
