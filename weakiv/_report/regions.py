"""Plots of regions in two parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._checks import plural
from weakiv._report.plots import canvas, color, literal, panels
from weakiv._report.text import percent
from weakiv._sets.region import Region
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Range = tuple[float, float] | None
# The room around the bounded regions, as a share of their extent.
_MARGIN, _BESIDE_UNBOUNDED = 0.1, 0.75


@dataclass(frozen=True)
class Mesh:
    """A test's margin, at least 0 where it accepts, on a lattice of any slant."""

    points: Array  # (rows, columns, 2)
    margins: Array

    @property
    def xy(self) -> Array:
        """The two coordinates, as matplotlib takes them."""
        return np.moveaxis(self.points, -1, 0)


@dataclass(frozen=True)
class Picture:
    """What is drawn of one region."""

    test: str
    axes: list[Array]
    whole: Mesh  # over the whole space
    meshes: list[Mesh]  # that hold the region
    state: str
    bounded: bool

    @classmethod
    def of(cls, region: Region, order: list[int], test: str, state: str) -> "Picture":
        """Return the picture of a region, with its parameters in this order."""
        points = np.stack(np.meshgrid(*region.axes, indexing="ij"), axis=-1)
        whole = Mesh(points[..., order], region.lattice.margins)
        patches = [
            Mesh(x.points[..., order], x.lattice.margins) for x in region.patches or ()
        ]
        axes = [region.axes[j] for j in order]
        return cls(test, axes, whole, patches or [whole], state, region.is_bounded)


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
    title = f"{percent(alpha)} confidence {plural(len(pictures), 'region')}"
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
            opacity = 0.12 if together else 0.45
            ax.contourf(*mesh.xy, margins, [0, 10], colors=[shade], alpha=opacity)
        if margins.min() < 0 <= margins.max():
            ax.contour(*mesh.xy, margins, [0], colors=[shade], linewidths=1.1)
    ax.plot([], [], color=shade, label=f"{picture.test}: {picture.state}")


def _window(pictures: Sequence[Picture], j: int) -> tuple[float, float]:
    """Return a range that shows the bounded regions, or without any the middle of the space."""
    axis = pictures[0].axes[j]
    used = [
        x.points[x.margins >= 0, j]
        for own in pictures
        if own.bounded
        for x in own.meshes
    ]
    ends = np.concatenate([[], *used])
    margin = _MARGIN if all(x.bounded for x in pictures) else _BESIDE_UNBOUNDED
    if len(np.unique(ends)) < 2:
        ends, margin = axis[[len(axis) // 5, -1 - len(axis) // 5]], _MARGIN
    return (
        max(ends.min() - margin * np.ptp(ends), axis[0]),
        min(ends.max() + margin * np.ptp(ends), axis[-1]),
    )
