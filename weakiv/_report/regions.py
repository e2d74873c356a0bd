"""Plots of regions in two parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._report.plots import canvas, color, literal, panels
from weakiv._report.text import percent
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Range = tuple[float, float] | None


@dataclass(frozen=True)
class Picture:
    """What is drawn of one region."""

    test: str
    axes: list[Array]
    margins: Array
    state: str
    bounded: bool


def plot_regions(
    pictures: Sequence[Picture],
    params: Sequence[str],
    alpha: float,
    estimate: Array | None = None,
    limits: tuple[Range, Range] = (None, None),
    overlay: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one panel for each region, or all in one."""
    together = len(pictures) > 1 and (overlay or ax is not None)
    title = f"{percent(alpha)} confidence region" + "s" * (len(pictures) > 1)
    if together or len(pictures) == 1:
        figure, ax = canvas(ax, (6, 4.6))
        axes = [ax] * len(pictures)
    else:
        figure, axes = panels(len(pictures), share=True)
        figure.suptitle(title)
    xlim, ylim = (given or _window(pictures, j) for j, given in enumerate(limits))
    for picture, ax in zip(pictures, axes, strict=True):
        _draw(ax, picture, together)
        ax.locator_params(nbins=5)
        if estimate is not None:
            ax.plot(*estimate, "k+")
        ax.set(
            xlim=xlim, ylim=ylim, xlabel=literal(params[0]), ylabel=literal(params[1])
        )
        own = f"{picture.test}: {picture.state}"
        ax.set_title(
            title if together else own if len(pictures) > 1 else f"{title}\n{own}",
            fontsize="medium",
        )
    if together:
        axes[0].legend(fontsize="small")
    return figure


def _draw(ax: "Axes", picture: Picture, together: bool) -> None:
    shade: Any = color(picture.test)
    undefined = np.isnan(picture.margins.T)
    margins = np.clip(np.where(undefined, -9, picture.margins.T), -9, 9)
    if undefined.any():
        ax.contourf(
            *picture.axes, undefined * 1.0, [0.5, 2], colors="none", hatches=["///"]
        )
        ax.text(
            0.02,
            0.02,
            "hatched: moments not finite",
            transform=ax.transAxes,
            backgroundcolor="white",
        )
    if margins.max() >= 0:
        ax.contourf(
            *picture.axes,
            margins,
            [0, 10],
            colors=[shade],
            alpha=0.12 if together else 0.45,
        )
    if margins.min() < 0 <= margins.max():
        ax.contour(*picture.axes, margins, [0], colors=[shade], linewidths=1.1)
    ax.plot([], [], color=shade, label=f"{picture.test}: {picture.state}")


def _window(pictures: Sequence[Picture], j: int) -> tuple[float, float]:
    """Return a range that shows the regions, or the middle of unbounded ones."""
    ends: list[float] = []
    for picture in pictures:
        axis, used = picture.axes[j], (picture.margins >= 0).sum(axis=1 - j) > 0
        if not picture.bounded:
            ends += [axis[len(axis) // 5], axis[-1 - len(axis) // 5]]
        elif used.any():
            ends += [axis[used][0], axis[used][-1]]
    axis = pictures[0].axes[j]
    low, high = (
        (min(ends), max(ends))
        if len(set(ends)) > 1
        else axis[[len(axis) // 5, -1 - len(axis) // 5]]
    )
    return max(low - 0.1 * (high - low), axis[0]), min(
        high + 0.1 * (high - low), axis[-1]
    )
