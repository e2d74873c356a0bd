"""Plots of regions in two parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from weakiv._report.plots import (
    canvas,
    color,
    heading,
    held_by,
    keep_with,
    legend_below,
    literal,
    panels,
    taken_back,
)
from weakiv._report.text import percent
from weakiv._sets.region import Region
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Range = tuple[float, float] | None
# The room around the bounded regions, as a share of their extent.
_MARGIN, _BESIDE_UNBOUNDED = 0.1, 0.75
_ALONE, _TOGETHER = 0.45, 0.12  # the opacity of a region


@dataclass(frozen=True)
class Mesh:
    """A test's margin, at least 0 where it accepts, on a lattice of any slant."""

    points: Array  # (rows, columns, 2)
    margins: Array

    @property
    def xy(self) -> Array:
        """The two coordinates, as matplotlib takes them."""
        return np.moveaxis(self.points, -1, 0)


class Caption(NamedTuple):
    """The words that go with a region."""

    test: str
    label: str
    params: tuple[str, ...]
    alpha: float


@dataclass(frozen=True)
class Picture:
    """What is drawn of one region."""

    caption: Caption
    shade: Any  # or None, if the user has chosen none
    axes: list[Array]
    whole: Mesh  # over the whole space
    meshes: list[Mesh]  # that hold the region
    bounded: bool
    estimate: Array | None = None

    @classmethod
    def of(
        cls, region: Region, order: list[int], caption: Caption, shade: Any
    ) -> "Picture":
        """Return the picture of a region, with its parameters in this order."""
        points = np.stack(np.meshgrid(*region.axes, indexing="ij"), axis=-1)
        whole = Mesh(points[..., order], region.lattice.margins)
        patches = [
            Mesh(x.points[..., order], x.lattice.margins) for x in region.patches or ()
        ]
        axes = [region.axes[j] for j in order]
        return cls(caption, shade, axes, whole, patches or [whole], region.is_bounded)


def plot_regions(
    pictures: Sequence[Picture],
    estimate: Array | None = None,
    limits: tuple[Range, Range] = (None, None),
    overlay: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one panel for each region, or all in one beside any that the axes hold."""
    pictures = [replace(x, estimate=estimate) for x in pictures]
    if overlay or ax is not None or len(pictures) == 1:
        figure, ax = canvas(ax, (6, 4.4 + 0.2 * len(pictures)))
        for held in held_by(ax):
            if (
                isinstance(held, Picture)
                and held.caption.params == pictures[0].caption.params[::-1]
            ):
                raise ValueError(
                    f"These axes have {held.caption.params[0]!r} across, and this region has it "
                    "upwards. Name its params in the same order."
                )
        _draw_together(ax, [*taken_back(ax, Picture), *pictures], limits)
        return figure
    figure, axes = panels(len(pictures), share=True)
    figure.suptitle(heading([x.caption.alpha for x in pictures], "region"))
    for picture, ax in zip(pictures, axes, strict=True):
        _draw(
            ax,
            picture,
            color(picture.caption.test) if picture.shade is None else picture.shade,
            _ALONE,
        )
        _frame(ax, pictures, limits)
        ax.set_title(literal(picture.caption.label), fontsize="medium")
    return figure


def _draw_together(
    ax: "Axes", pictures: list[Picture], limits: tuple[Range, Range]
) -> None:
    from matplotlib.colors import same_color

    before, entries = set(ax.get_children()), []
    alphas = [x.caption.alpha for x in pictures]
    used = [x.shade for x in pictures if x.shade is not None]
    for picture in pictures:
        shade, caption = picture.shade, picture.caption
        if shade is None:
            choices = [color(caption.test), *(f"C{i}" for i in range(len(used) + 1))]
            free = (x for x in choices if not any(same_color(x, y) for y in used))
            shade = next(free, choices[0])
            used.append(shade)
        _draw(ax, picture, shade, _ALONE if len(pictures) == 1 else _TOGETHER)
        level = f"{percent(caption.alpha)} " if len(set(alphas)) > 1 else ""
        entries.append((level + caption.label, shade))
    keep_with(ax, before, pictures)
    _frame(ax, pictures, limits)
    title = heading(alphas, "region")
    if len(pictures) == 1:
        title += f"\n{literal(entries[0][0])}"
    else:
        legend_below(ax, entries)
    ax.set_title(title, fontsize="medium")


def _frame(ax: "Axes", pictures: list[Picture], limits: tuple[Range, Range]) -> None:
    """Set the ranges that show all the regions, and name the parameters."""
    xlim, ylim = (given or _window(pictures, j) for j, given in enumerate(limits))
    xlabel, ylabel = (
        literal(", ".join(dict.fromkeys(x.caption.params[j] for x in pictures)))
        for j in (0, 1)
    )
    ax.locator_params(nbins=5)
    ax.set(xlim=xlim, ylim=ylim, xlabel=xlabel, ylabel=ylabel)


def _draw(ax: "Axes", picture: Picture, shade: Any, opacity: float) -> None:
    undefined = np.isnan(picture.whole.margins)
    if undefined.any():
        ax.contourf(
            *picture.whole.xy, undefined * 1.0, [0.5, 2], colors="none", hatches=["///"]
        )
        ax.text(
            0.02,
            0.02,
            "hatched: moments not finite",
            transform=ax.transAxes,
            backgroundcolor="white",
        )
    for mesh in picture.meshes:
        margins = np.clip(np.nan_to_num(mesh.margins, nan=-9), -9, 9)
        if margins.max() >= 0:
            ax.contourf(*mesh.xy, margins, [0, 10], colors=[shade], alpha=opacity)
        if margins.min() < 0 <= margins.max():
            ax.contour(*mesh.xy, margins, [0], colors=[shade], linewidths=1.1)
    ax.plot([], [], color=shade, label=literal(picture.caption.label))
    if picture.estimate is not None:
        ax.plot(*picture.estimate, "k+")


def _window(pictures: Sequence[Picture], j: int) -> tuple[float, float]:
    """Return a range that shows the bounded regions, or without any the middle of the space."""
    axes = [x.axes[j] for x in pictures]
    used = [
        x.points[x.margins >= 0, j]
        for own in pictures
        if own.bounded
        for x in own.meshes
    ]
    ends = np.concatenate([[], *used])
    margin = _MARGIN if all(x.bounded for x in pictures) else _BESIDE_UNBOUNDED
    if len(np.unique(ends)) < 2:
        ends = np.concatenate([x[[len(x) // 5, -1 - len(x) // 5]] for x in axes])
        margin = _MARGIN
    return (
        max(ends.min() - margin * np.ptp(ends), min(x[0] for x in axes)),
        min(ends.max() + margin * np.ptp(ends), max(x[-1] for x in axes)),
    )
