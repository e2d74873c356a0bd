"""The table that ``compare`` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from weakiv import _checks
from weakiv._exceptions import UnavailableError
from weakiv._questions.posing import Params
from weakiv._report.cells import Table
from weakiv._report.coefficients import Coefficient, plot_coefficients
from weakiv._report.plots import read_range
from weakiv._report.table import Summary
from weakiv._results.tables.compare_options import (
    texts,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison(Summary):
    """What :func:`compare` returns: a :class:`Summary` that is also a DataFrame."""

    def __init__(
        self,
        tables: Sequence[Table],
        notes: Sequence[str] = (),
        levels: Sequence[str] = (),
        drawn: Sequence[Coefficient] | None = None,
    ) -> None:
        super().__init__(tables, notes)
        self._levels, self._drawn = tuple(levels), drawn

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text, with one column per model.

        If any model absorbs effects, a last row ``Absorbed`` has their numbers of levels.
        A panel's title is a row with empty cells, and ``model_groups`` is the columns' first level.

        Returns
        -------
        DataFrame
        """
        (header,), *sections = self._tables[0].cells("text")
        rows = [row for section in sections for row in section]
        if any(self._levels):
            rows.append(["Absorbed", *self._levels])
        cells = [row[1:] or [""] * len(header[1:]) for row in rows]
        groups = self._tables[0].groups
        columns = [list(groups[1:]), header[1:]] if groups else header[1:]
        return pd.DataFrame(cells, [row[0] for row in rows], columns)

    def plot(
        self,
        params: Params = None,
        *,
        xlim: tuple[float, float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw each model's estimate, with its Wald interval and its robust sets.

        A solid arrow marks a set that never ends, and a hollow one an end that is out of sight.

        Parameters
        ----------
        params : str or sequence of str, optional
            Any of the table's coefficients, each of which gets a panel. The default is those that
            have robust sets.
        xlim : (float, float), optional
            The range to show. The default shows every finite end.
        ax : matplotlib.axes.Axes, optional
            Where to draw, with all the coefficients on one scale, below any other table's. The
            default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self._drawn is None:
            raise UnavailableError(
                "This table was stored with only its text, so it cannot be drawn. Call compare "
                "again."
            )
        every = list(dict.fromkeys(x.param for x in self._drawn))
        if params is None:
            names = list(dict.fromkeys(x.param for x in self._drawn if x.sets)) or every
        else:
            names = [_checks.respelled(x, every) for x in texts("params", params)]
        for name in set(names) - set(every):
            raise ValueError(
                f"The table has no row for {name!r}.{_checks.nearest(name, every)} Add it to "
                "compare's keep or params."
            )
        if not names:
            raise ValueError("There is no coefficient to draw. Name one with params.")
        panels = [[x for x in self._drawn if x.param == name] for name in names]
        return plot_coefficients(panels, read_range("xlim", xlim), ax)
