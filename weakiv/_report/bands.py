"""A curve of estimates with a band of confidence sets, whatever their shape."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._report.plots import canvas, color, literal, panels, window
from weakiv._report.text import percent
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_responses(
    curves: Mapping[str, tuple[Array, Array, Sequence[Any]]], ax: Any
) -> "Figure":
    """Draw a panel for each title, from its estimates, Wald band and sets by horizon."""
    axes = panels(len(curves), share=False)[1] if ax is None else list(np.ravel(ax))
    if len(axes) != len(curves):
        raise ValueError(
            f"ax has {len(axes)} axes, for {len(curves)} variables. Pass one for each."
        )
    for (title, curve), panel in zip(curves.items(), axes, strict=True):
        draw(panel, np.arange(len(curve[0])), *curve)
        panel.set(xlabel="horizon", title=literal(title))
        panel.locator_params(axis="x", integer=True)
    figure = canvas(axes[0], (0, 0))[0]
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    else:
        axes[0].legend(frameon=False, fontsize="small")
    return figure


def plot_quantiles(
    name: str, quantiles: Array, *curve: Any, ax: "Axes | None"
) -> "Figure":
    """Draw an effect against the quantile, from its estimates, Wald band and sets."""
    figure, ax = canvas(ax, (6.4, 4.2))
    draw(ax, quantiles, *curve)
    ax.set(xlabel="quantile", ylabel=literal(f"effect of {name}"))
    ax.legend(frameon=False, fontsize="small")
    return figure


def draw(
    ax: "Axes", x: Array, estimates: Array, wald: Array, sets: Sequence[Any]
) -> None:
    """Shade where the sets are intervals, and draw any other set as its own pieces."""
    shade = color(sets[0].test)
    ordinary = np.array(
        [len(s.intervals) == 1 and s.is_bounded and not s.touches_bounds for s in sets]
    )
    # The far ends of odd sets would squash the curve, so only near ones are shown.
    core = np.r_[estimates, wald[np.isfinite(wald)]]
    near = core.mean() + 2.5 * np.ptp(core) * np.array([-1, 1])
    shown = [
        np.clip(s.intervals, *near)
        for s, plain in zip(sets, ordinary, strict=True)
        if plain
    ]
    finite = [
        [(e, e)] for s in sets for e in np.ravel(s.intervals) if near[0] < e < near[1]
    ]
    low, high = window([*shown, *finite, [(core.min(), core.max())]])
    hulls = np.array(
        [s.hull if plain else (0, 0) for s, plain in zip(sets, ordinary, strict=True)]
    )
    label = f"{percent(sets[0].alpha)} {sets[0].test} set"
    ax.fill_between(
        x,
        hulls[:, 0],
        hulls[:, 1],
        where=ordinary.tolist(),
        color=shade,
        alpha=0.25,
        linewidth=0,
        label=label,
    )
    alone = ordinary & ~np.r_[False, ordinary[:-1]] & ~np.r_[ordinary[1:], False]
    for place, found, drawn in zip(x, sets, ordinary & ~alone, strict=True):
        if found.is_empty:
            ax.annotate(
                "empty",
                (place, 0.02),
                xycoords=("data", "axes fraction"),
                rotation=90,
                ha="center",
                color=shade,
                fontsize="small",
            )
        for piece in found.intervals:
            ends = np.clip(piece, low, high)
            if not drawn:
                ax.plot(
                    [place, place],
                    ends,
                    color=shade,
                    alpha=0.45,
                    linewidth=4,
                    solid_capstyle="butt",
                )
            for end, true, marker in zip(ends, piece, "v^", strict=True):
                if end != true or true in found.bounds:
                    # Solid for a piece that never ends, hollow for one that ends out of sight.
                    face = shade if np.isinf(true) else "white"
                    ax.plot(
                        place,
                        end,
                        marker,
                        color=shade,
                        mfc=face,
                        markersize=5,
                        clip_on=False,
                    )
    ax.plot(x, estimates, color="black", linewidth=1.4, label="estimate")
    for ends, name in zip(wald.T, ("Wald band", None), strict=True):
        ax.plot(x, ends, color="0.4", linestyle="--", linewidth=0.9, label=name)
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    ax.set_ylim(low, high)
    ax.spines[["top", "right"]].set_visible(False)
