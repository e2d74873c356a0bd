"""Plots of sets and p-value curves. Matplotlib is imported on first use."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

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


def window(sets: Iterable[Pieces], estimate: float | None) -> tuple[float, float]:
    """Return a range that shows every finite end."""
    ends = [end for pieces in sets for piece in pieces for end in piece]
    shown = [x for x in [*ends, estimate] if x is not None and math.isfinite(x)] or [
        0.0
    ]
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


def plot_sets(
    sets: Mapping[str, Pieces],
    param: str,
    alpha: float,
    bounds: tuple[float, float],
    estimate: float | None = None,
    xlim: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one row per set."""
    figure, ax = canvas(ax, (6.4, 1.1 + 0.4 * len(sets)))
    left, right = xlim or window(sets.values(), estimate)
    for row, (test, pieces) in enumerate(sets.items()):
        style: dict[str, Any] = {"color": color(test), "clip_on": False}
        if not pieces:
            ax.text((left + right) / 2, row, "empty", ha="center", va="center", **style)
        for low, high in pieces:
            ends = np.clip([low, high], left, right)
            ax.plot(ends, [row, row], linewidth=3, solid_capstyle="butt", **style)
            for end, true in zip(ends, (low, high), strict=True):
                marker = "|" if end == true else "<" if true < end else ">"
                if end == true and end in bounds:  # it may go on, unseen
                    marker = "<>"[bounds.index(end)]
                # Solid for a piece that never ends, hollow for one that ends out of sight.
                face = None if math.isinf(true) else "white"
                ax.plot(end, row, marker, markersize=9, mew=1.5, mfc=face, **style)
    if estimate is not None:
        ax.axvline(estimate, color="0.3", linestyle=":", linewidth=1, zorder=0)
    ax.set_yticks(range(len(sets)), [literal(test) for test in sets])
    ax.tick_params(axis="y", length=0, pad=9)
    ax.spines[["top", "left", "right"]].set_visible(False)
    title = f"{percent(alpha)} confidence {plural(len(sets), 'set')}"
    ax.set(xlim=(left, right), ylim=(len(sets) - 0.4, -0.6))
    ax.set(xlabel=literal(param), title=title)
    return figure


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
    shades = [color(test) for test in curves]
    for i, (test, (x, y)) in enumerate(curves.items()):
        # Variants of one test, and unknown ones, must not share a colour.
        shade = shades[i] if len(set(shades)) == len(shades) else f"C{i}"
        dashes = _DASHES[i % len(_DASHES)]
        drawn += ax.plot(x, y, color=shade, linestyle=dashes, label=literal(test))
    if alpha is not None:
        ax.axhline(alpha, color="black", linewidth=0.8, label=f"level {alpha:g}")
    ax.margins(x=0)
    ax.set(xlabel=_MATHS.get(xlabel, literal(xlabel)), ylabel=ylabel, ylim=(0, 1.02))
    # Left to itself, a legend skips the labels that start with an underscore.
    lines = [
        x for x in ax.lines if x in drawn or not str(x.get_label()).startswith("_")
    ]
    legend = ax.legend(lines, [" "] * len(lines), frameon=False, fontsize="small")
    for entry, line in zip(legend.get_texts(), lines, strict=True):
        entry.set_text(line.get_label())
    ax.spines[["top", "right"]].set_visible(False)
    return figure
