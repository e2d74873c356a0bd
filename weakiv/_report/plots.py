"""Plots of sets and p-value curves. Matplotlib is imported on first use."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from weakiv._checks import plural
from weakiv._report.text import percent
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Pieces = Sequence[tuple[float, float]]

_ORDER = ("AR", "K", "CLR", "PI", "CQLR", "ECS", "JK", "Jackknife AR", "Jackknife LM")
# Power studies' axes.
SCALED, DISTANCE = "(beta - beta0) * sqrt(lambda)", "beta - beta0"
_MATHS = {SCALED: r"$(\beta - \beta_0) \sqrt{\lambda}$", DISTANCE: r"$\beta - \beta_0$"}
_DRAWN = "_weakiv_drawn"
# In points: below the axes, and for each line of a legend.
_UNDER_LABEL, _LEGEND_LINE = 34, 13
_DASHES = (
    "-",
    "--",
    "-.",
    (0, (8, 2)),
    (0, (1, 1)),
    (0, (5, 1, 1, 1, 1, 1)),
    (0, (3, 3)),
)


def literal(label: str) -> str:
    """Keep matplotlib from reading a user's text as maths."""
    return label.replace("$", r"\$")


def color(test: str) -> str:
    """Return a test's colour, which is the same in every plot."""
    name = test if test in _ORDER else test.split(" ")[0]
    return (
        "0.45" if name == "Wald" else f"C{_ORDER.index(name) if name in _ORDER else 9}"
    )


def colors(tests: Sequence[str]) -> list[str]:
    """Return the tests' own colours, unless variants of one, or unknown ones, would share one."""
    own = [color(test) for test in tests]
    return own if len(set(own)) == len(own) else [f"C{i}" for i in range(len(own))]


def canvas(ax: "Axes | None", size: tuple[float, float]) -> tuple["Figure", "Axes"]:
    """Return the user's axes, or new ones, with their figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")
    if not hasattr(ax, "plot"):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    figure: Any = ax.figure
    return figure.figure, ax  # a subfigure's figure is the whole one


def panels(count: int, *, share: bool) -> tuple["Figure", list["Axes"]]:
    """Return a figure with this many panels, up to three in a row."""
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (6.4, 4.2) if count == 1 else (3.7 * columns, 3.1 * rows + 0.3)
    figure, grid = plt.subplots(
        rows,
        columns,
        sharex=share,
        sharey=share,
        figsize=size,
        layout="constrained",
        squeeze=False,
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for ax in grid.flat[:count]:
        ax.tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def window(sets: Iterable[Pieces]) -> tuple[float, float]:
    """Return a range that shows every finite end."""
    ends = [end for pieces in sets for piece in pieces for end in piece]
    shown = [x for x in ends if math.isfinite(x)] or [0.0]
    low, high = min(shown), max(shown)
    margin = 0.12 * (high - low) or abs(low) or 1.0
    return low - margin, high + margin


def curve_grid(pieces: Pieces, low: float, high: float, peaks: Array) -> Array:
    """Return points for a p-value curve, with enough inside each piece of the set."""
    inside = [np.linspace(a, b, 41) for a, b in np.clip(pieces, low, high)]
    beside = [
        x[0] + (x[-1] - x[0]) * np.array([-1, -0.3, -0.1, 1.1, 1.3, 2]) for x in inside
    ]
    points = np.concatenate([np.linspace(low, high, 121), *inside, *beside, peaks])
    return np.unique(points.clip(low, high))


class SetRow(NamedTuple):
    """What is drawn of one set."""

    label: str
    shade: Any
    pieces: Pieces
    bounds: tuple[float, float]
    param: str
    alpha: float
    estimate: float | None


def plot_sets(
    rows: Sequence[SetRow],
    xlim: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one row per set, below any that the axes hold."""
    figure, ax = canvas(ax, (6.4, 1.1 + 0.4 * len(rows)))
    # Where an unbounded piece stops depends on every set, so all are drawn again.
    rows, before = [*taken_back(ax, SetRow), *rows], set(ax.get_children())
    estimates = {x.estimate for x in rows}
    points = [[(x, x)] for x in estimates if x is not None]
    limits = xlim or window([*(x.pieces for x in rows), *points])
    for place, row in enumerate(rows):
        draw_set(ax, place, row.pieces, row.bounds, limits, row.shade)
        if len(estimates) > 1 and row.estimate is not None:
            ax.plot(row.estimate, place, "ko", markersize=4)
    if len(estimates) == 1 and points:
        ax.axvline(points[0][0][0], color="0.3", linestyle=":", linewidth=1, zorder=0)
    keep_with(ax, before, rows)
    params, levels = {x.param for x in rows}, {x.alpha for x in rows}
    labels = [
        (f"{x.param}: " if len(params) > 1 else "")
        + x.label
        + (f" ({percent(x.alpha)})" if len(levels) > 1 else "")
        for x in rows
    ]
    label_rows(ax, labels, limits)
    ax.set(xlabel=literal(rows[0].param) if len(params) == 1 else "")
    ax.set(title=heading([x.alpha for x in rows], "set"))
    return figure


def heading(alphas: Sequence[float], noun: str) -> str:
    """Return the title of some sets or regions, with their level if they share one."""
    nouns = plural(len(alphas), noun)
    if len(set(alphas)) > 1:
        return f"Confidence {nouns}"
    return f"{percent(alphas[0])} confidence {nouns}"


def draw_set(
    ax: "Axes",
    row: float,
    pieces: Pieces,
    bounds: tuple[float, float],
    limits: tuple[float, float],
    shade: Any,
    width: float = 3,
) -> None:
    """Draw a set's pieces at one height, with a mark at each end."""
    style: dict[str, Any] = {"color": shade, "clip_on": False}
    if not pieces:
        ax.text(sum(limits) / 2, row, "empty", ha="center", va="center", **style)
    for low, high in pieces:
        ends = np.clip([low, high], *limits)
        ax.plot(ends, [row, row], linewidth=width, solid_capstyle="butt", **style)
        for end, true in zip(ends, (low, high), strict=True):
            marker = "|" if end == true else "<" if true < end else ">"
            if end == true and end in bounds:  # it may go on, unseen
                marker = "<>"[bounds.index(end)]
            # Solid for a piece that never ends, hollow for one that ends out of sight.
            face = None if math.isinf(true) else "white"
            ax.plot(end, row, marker, markersize=6 + width, mew=1.5, mfc=face, **style)


def label_rows(ax: "Axes", labels: Sequence[str], limits: tuple[float, float]) -> None:
    """Name the rows from the top down, and set the range."""
    ax.set_yticks(range(len(labels)), [literal(x) for x in labels])
    ax.tick_params(axis="y", length=0, pad=9)
    ax.spines[["top", "left", "right"]].set_visible(False)
    ax.set(xlim=limits, ylim=(len(labels) - 0.4, -0.6))


def keep_with(ax: "Axes", before: set[Any], drawn: Sequence[Any]) -> None:
    """Note on the artists that are new what they show, which clearing the axes then forgets."""
    for artist in set(ax.get_children()) - before:
        vars(artist)[_DRAWN] = drawn


def taken_back(ax: "Axes", kind: type) -> list[Any]:
    """Remove what the axes show, which must be of this kind, and return it."""
    found = held_by(ax)
    if found and not isinstance(found[0], kind):
        raise ValueError(
            "ax holds another kind of plot, and single sets, regions and tables cannot share one. "
            "Pass other axes, or put all the fits in one compare()."
        )
    for artist in [x for x in ax.get_children() if _DRAWN in vars(x)]:
        artist.remove()
    return found


def held_by(ax: "Axes") -> list[Any]:
    """Return what the axes show already."""
    return next(
        (list(vars(x)[_DRAWN]) for x in ax.get_children() if _DRAWN in vars(x)), []
    )


def legend_below(
    ax: "Axes", entries: Sequence[tuple[str, Any]], columns: int = 1
) -> None:
    """Put a legend of labels and colours under the axes, where it covers nothing."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    figure: Any = ax.figure
    below = offset_copy(ax.transAxes, figure.figure, y=-_UNDER_LABEL, units="points")
    _legend(
        ax,
        [Line2D([], [], color=shade, linewidth=2) for _, shade in entries],
        [literal(label) for label, _ in entries],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
    )
    # Without a layout engine nothing else would make room for it.
    if figure.figure.get_layout_engine() is None:
        box, spec = ax.get_position(), ax.get_subplotspec()
        floor = (spec.get_position(figure) if spec else box).y0
        lines = -(-len(entries) // columns)
        room = (lines + 1) * _LEGEND_LINE / 72 * figure.dpi / figure.bbox.height
        bottom = min(floor + room, (floor + box.y1) / 2)
        ax.set_position((box.x0, bottom, box.width, box.y1 - bottom))


def _legend(ax: "Axes", lines: list[Any], labels: list[Any], **place: Any) -> None:
    blanks = [" "] * len(lines)
    legend = ax.legend(lines, blanks, frameon=False, fontsize="small", **place)
    # Given to the legend itself, a label that starts with an underscore would be skipped.
    for entry, label in zip(legend.get_texts(), labels, strict=True):
        entry.set_text(label)


def read_range(argument: str, limits: Any) -> tuple[float, float] | None:
    """Return the range that a user asks to see, if any."""
    if limits is None:
        return None
    if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
        raise ValueError(
            f"{argument} must be a finite pair (low, high), not {limits!r}."
        )
    return float(limits[0]), float(limits[1])


def read_color(given: Any) -> Any:
    """Return a user's colour, if matplotlib knows it."""
    from matplotlib.colors import is_color_like

    if not is_color_like(given):
        raise ValueError(
            f"color must be a matplotlib colour, such as 'C1' or 'black', not {given!r}."
        )
    return given


def plot_curves(
    curves: Mapping[str, tuple[Array, Array]],
    xlabel: str,
    ylabel: str,
    alpha: float | None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a probability for each test, with the level marked."""
    figure, ax = canvas(ax, (6.8, 4))
    drawn = []
    shades = colors(list(curves))
    for i, (test, (x, y)) in enumerate(curves.items()):
        dashes = _DASHES[i % len(_DASHES)]
        drawn += ax.plot(x, y, color=shades[i], linestyle=dashes, label=literal(test))
    if alpha is not None:
        ax.axhline(alpha, color="black", linewidth=0.8, label=f"level {alpha:g}")
    ax.margins(x=0)
    ax.set(xlabel=_MATHS.get(xlabel, literal(xlabel)), ylabel=ylabel, ylim=(0, 1.02))
    lines = [
        x for x in ax.lines if x in drawn or not str(x.get_label()).startswith("_")
    ]
    _legend(ax, lines, [x.get_label() for x in lines])
    ax.spines[["top", "right"]].set_visible(False)
    return figure
