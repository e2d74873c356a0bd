"""Plots of a model's fitted moments."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from weakiv._report.plots import canvas, literal
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CRITICAL = float(special.ndtri(0.975))
_MOST_TICKS = 40
_LONGEST_LABEL = 30  # characters, beyond which labels would crowd the plot out
_LEVEL_TEXT = 60  # characters of labels that fit side by side


def plot_matches(
    labels: Sequence[str],
    estimates: Array,
    se: Array,
    implied: Array,
    ax: "Axes | None",
) -> "Figure":
    """Draw estimates with their intervals, and what a model implies for them."""
    figure, ax = _labelled(labels, ax)
    places = np.arange(len(labels))
    bars = ax.errorbar(
        places,
        estimates,
        _CRITICAL * se,
        fmt="o",
        markersize=4,
        color="C0",
        label="estimate, with 95% interval",
    )
    crosses = ax.plot(
        places, implied, "x", color="C1", mew=1.5, zorder=3, label="model"
    )
    ax.legend(handles=[bars, *crosses], frameon=False, fontsize="small")
    ax.set(title="Estimates and the model's values")
    return figure


def plot_ratios(
    labels: Sequence[str], xlabel: str, ratios: Array, ax: "Axes | None"
) -> "Figure":
    """Draw t ratios. NaN marks a moment that is fitted exactly."""
    figure, ax = _labelled(labels, ax)
    places, is_exact = np.arange(len(labels)), np.isnan(ratios)
    ax.axhspan(-_CRITICAL, _CRITICAL, color="0.92", label="not rejected at 5%, singly")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.vlines(places[~is_exact], 0, ratios[~is_exact], color="C0")
    ax.plot(places[~is_exact], ratios[~is_exact], "o", color="C0")
    if is_exact.any():
        exact = places[is_exact]
        ax.plot(exact, 0 * exact, "o", color="0.3", mfc="white", label="fitted exactly")
    # The legend needs room above the points.
    reach = np.abs(ratios[~is_exact]).max(initial=_CRITICAL)
    ax.legend(frameon=False, fontsize="small", loc="upper right", ncols=2)
    ax.set(xlabel=xlabel, ylabel="t ratio", title="Fitted moments")
    ax.set(ylim=(-1.15 * reach, 1.4 * reach))
    return figure


def _labelled(labels: Sequence[str], ax: "Axes | None") -> tuple["Figure", "Axes"]:
    """Return axes with a place for each moment."""
    figure, ax = canvas(ax, (6.8, 4.4))
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    shown = [_shortened(labels[j]) for j in places]
    is_crowded = len(shown) * (1 + max(map(len, shown))) > _LEVEL_TEXT
    ax.set_xticks(places, map(literal, shown), rotation=90 if is_crowded else 0)
    ax.set(xlim=(-0.6, len(labels) - 0.4))
    ax.spines[["top", "right"]].set_visible(False)
    return figure, ax


def _shortened(label: str) -> str:
    """Cut a long label in the middle, since either end may tell it from the next."""
    if len(label) <= _LONGEST_LABEL:
        return label
    half = _LONGEST_LABEL // 2 - 1
    return f"{label[:half]}...{label[-half:]}"
