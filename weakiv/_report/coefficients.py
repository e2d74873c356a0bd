"""The coefficient plot of several models."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from weakiv._report import plots
from weakiv._report.text import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Range = tuple[float, float]

_WHOLE_LINE = -math.inf, math.inf
_SPREAD = 0.7  # the share of a row's height over which its lines lie
_PER_LINE, _PER_ROW, _PER_PANEL = 0.17, 0.2, 0.75  # inches
_AXES, _PER_LETTER = 5.8, 0.075  # and across, for the axes and for the rows' labels


class Coefficient(NamedTuple):
    """What is drawn of one coefficient in one model."""

    param: str
    label: str  # of the coefficient
    model: str
    estimate: float
    wald: Range  # NaN if its error is withheld
    # By test, with the range that was searched.
    sets: Mapping[str, tuple[plots.Pieces, Range]]
    alpha: float


def plot_coefficients(
    panels: Sequence[Sequence[Coefficient]], xlim: Range | None, ax: "Axes | None"
) -> "Figure":
    """Draw a panel for each coefficient and in it a row for each model, or all on given axes."""
    every = [row for rows in panels for row in rows]
    if ax is not None:
        figure, ax = plots.canvas(ax, (0, 0))
        if any(
            isinstance(x, Coefficient) and x.alpha != every[0].alpha
            for x in plots.held_by(ax)
        ):
            raise ValueError("ax holds a table with another alpha. Give both the same.")
        every = [*plots.taken_back(ax, Coefficient), *every]
    tests = list(dict.fromkeys(test for row in every for test in row.sets))
    shades = dict(zip(tests, plots.colors(tests), strict=True))
    if ax is None:
        import matplotlib.pyplot as plt

        row = _PER_ROW + _PER_LINE * (1 + max(len(x.sets) for x in every))
        heights = [_PER_PANEL + row * len(rows) for rows in panels]
        figure, grid = plt.subplots(
            len(panels),
            figsize=(
                _AXES + _PER_LETTER * max(len(x.model) for x in every),
                sum(heights) + 0.4,
            ),
            height_ratios=list(map(len, panels)),
            layout="constrained",
            squeeze=False,
        )
        axes = list(grid[:, 0])
    else:
        axes, panels = [ax], [every]
    for own, rows in zip(axes, panels, strict=True):
        before = set(own.get_children())
        _draw(own, rows, shades, xlim)
        plots.keep_with(own, before, rows)
    level = percent(every[0].alpha)
    entries = [(f"Wald {level} interval (not robust)", plots.color("Wald"))]
    entries += [(f"{test} {level} set", shade) for test, shade in shades.items()]
    plots.legend_below(axes[-1], entries, min(len(entries), 3))
    return figure


def _draw(
    ax: "Axes", rows: Sequence[Coefficient], shades: dict[str, str], xlim: Range | None
) -> None:
    shown = [[x.wald, (x.estimate, x.estimate)] for x in rows]
    limits = xlim or plots.window(
        [*shown, *(y[0] for x in rows for y in x.sets.values())]
    )
    step = _SPREAD / (1 + max(len(x.sets) for x in rows))
    for place, row in enumerate(rows):
        top = place - step * len(row.sets) / 2
        if not math.isnan(row.wald[0]):
            plots.draw_set(
                ax, top, [row.wald], _WHOLE_LINE, limits, plots.color("Wald"), 1.5
            )
        ax.plot(row.estimate, top, "ko", markersize=5)
        for i, (test, own) in enumerate(row.sets.items(), start=1):
            plots.draw_set(ax, top + i * step, *own, limits, shades[test])
    ax.axvline(0, color="0.3", linestyle=":", linewidth=1, zorder=0)
    if len({x.param for x in rows}) == 1:
        plots.label_rows(ax, [x.model for x in rows], limits)
        ax.set_xlabel(plots.literal(rows[0].label))
    else:
        plots.label_rows(ax, [f"{x.label}: {x.model}" for x in rows], limits)
