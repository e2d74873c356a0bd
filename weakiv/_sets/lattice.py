r"""Inverting a test of several parameters, on a lattice that is filled in lazily.

The lattice, with one axis of coordinates for each parameter, holds the *margin*
:math:`\Phi^{-1}(p / 2) - \Phi^{-1}(\alpha / 2)`. That is nearly linear in the null, so
the accepted share of a cell on the boundary is 1/2 plus the margin over its gradient
(as in level-set methods; Osher and Fedkiw 2003, §1.5).
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import integrate, ndimage

from weakiv import _checks
from weakiv._cache import remembered
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._distributions.roots import REJECTED, z_margin
from weakiv._inference.base import Test
from weakiv._moments.process import MomentProcess
from weakiv._numerics.least_squares import bounded_step, follow
from weakiv._numerics.linalg import squared
from weakiv._numerics.points import even_directions
from weakiv._search.nodes.alternatives import alternatives
from weakiv._typing import Array

RESOLUTION = {2: 128, 3: 32, 4: 12}
# Of the first pass. A fine lattice for a costly test starts at twice that.
STRIDE = 4
_FIRST_LOOK = 64  # from this resolution on, a coarser lattice first finds the region
_HULL_MARGIN = 0.15  # of the part where S is low, on each side
_FURTHEST = 14.5  # the log of twice the last finite point, a million units out
_LOG_SHARE = 7  # on an infinite axis, this many units of the log count as a radian
# A cell is in doubt if its margin is nearer to 0 than this share of the change across it.
_DOUBT = 0.7
# An error in the margin that simulation makes anyway, and one that moves the boundary by this
# share of a step.
_DRAWS_ERROR, _OF_STEP = 0.02, 0.2
_INFINITY = 1e6  # units from the centre, at which a test is asked about infinity
# Radii of directions, down to a tenth of a millionth.
_CLOSING = 0.3 ** np.arange(1, 14)


class Seeds(NamedTuple):
    """Points near which a piece may hide, and the sides of a cell in which it would show."""

    points: Array  # (any, p)
    sides: Array


@dataclass(frozen=True)
class Lattice:
    """A test's margin on a rectangular lattice: at least 0 where it accepts."""

    axes: list[Array]  # coordinates
    margins: Array  # NaN where the moments are not finite
    undefined: int

    @property
    def inside(self) -> Array:
        """The share of each point's cell that is accepted."""
        margins = np.clip(
            np.nan_to_num(self.margins, nan=REJECTED), REJECTED, -REJECTED
        )
        accepted = margins >= 0
        edge = ndimage.maximum_filter(accepted, 3) != ndimage.minimum_filter(
            accepted, 3
        )
        steepness = np.sqrt(sum(x**2 for x in np.gradient(margins))) + 1e-12
        return np.where(edge, np.clip(0.5 + margins / steepness, 0, 1), accepted)

    def volume(self, axes: list[Array]) -> float:
        """Integrate the accepted share over axes of the same lengths as these."""
        total = self.inside
        for axis in reversed(axes):
            total = integrate.trapezoid(total, axis)
        return float(total)

    def thickness(self, axes: list[Array]) -> float:
        """Return the least, over the axes, of the mean run of accepted points.

        Runs count by their volume on ``axes``. They are measured in the longest step
        next to an accepted point, since one such step may hide much of the region.
        """
        accepted, p = self.margins >= 0, len(axes)
        if not accepted.any():
            return 0.0
        sizes = functools.reduce(np.multiply.outer, map(np.gradient, axes)) * accepted
        runs = []
        for j, axis in enumerate(axes):
            others = tuple(np.delete(range(p), j))
            inside = ndimage.convolve1d(accepted * 1, [1, 1, 1], j, mode="constant")
            ends = np.sum(sizes * (3 - inside), axis=others) / np.gradient(axis)
            used = np.asarray(accepted.any(axis=others))
            longest = np.diff(axis)[used[1:] | used[:-1]].max()
            runs.append(2 * sizes.sum() / ends.sum() / longest)
        return float(min(runs))

    def pieces(self) -> tuple[Array, Array]:
        """Return each accepted point's piece, from 1, and the pieces that reach a face."""
        labels = ndimage.label(self.margins >= 0, np.ones((3,) * len(self.axes)))[0]
        faces = np.concatenate(
            [labels.take([0, -1], j).ravel() for j in range(labels.ndim)]
        )
        return labels, np.unique(faces[faces > 0])

    def cell(self, point: Array) -> tuple[slice, ...]:
        """Return the places of the corners around a point."""
        above = [np.searchsorted(x, at) for x, at in zip(self.axes, point, strict=True)]
        return tuple(slice(max(i - 1, 0), i + 1) for i in above)

    def is_near(self, points: Array, steps: int) -> Array:
        """Mark the points that are about so many steps from an accepted one, or fewer."""
        near = ndimage.maximum_filter(self.margins >= 0, 2 * steps + 1)
        return near[_below(self.axes, points)]


def _below(axes: list[Array], points: Array) -> tuple[Array, ...]:
    """Return the places of the lattice points just below these."""
    pairs = zip(axes, points.T, strict=True)
    return tuple(np.searchsorted(x, at).clip(1, len(x)) - 1 for x, at in pairs)


def read_resolution(resolution: int | None, p: int) -> int:
    """Return the steps per axis, if a lattice of them fits in memory."""
    if p not in RESOLUTION:
        raise ValueError(
            f"A joint region takes at most {max(RESOLUTION)} parameters, and there are "
            f"{p}. Name one or two with params=."
        )
    resolution = (
        RESOLUTION[p]
        if resolution is None
        else _checks.whole("resolution", resolution, 8)
    )
    _checks.memory(
        (3 * resolution + 1) ** p * (8 + 2 * p),
        f"A region with resolution={resolution:,} in {p} parameters",
        "Lower resolution, or name fewer params.",
    )
    return resolution


def fill(test: Test, process: MomentProcess, resolution: int) -> Lattice:
    """Evaluate a coarse lattice, and refine it wherever the verdict may change."""

    @remembered
    def margin(points: Array) -> Array:
        pvalues = test.over(process, process.values(points), screen=True)
        return z_margin(pvalues, test.threshold)

    costly, stride = test.simulated, STRIDE
    seeds, hull = _core(test, process)
    warp = _warp(process)
    hull = np.interp(hull, warp[1], warp[0])
    hull = np.clip(
        hull + np.ptp(hull, axis=0) * _HULL_MARGIN * np.array([[-1], [1]]), 0, 1
    )
    boxes = [hull]
    # A first look often shows that the region is much smaller.
    if resolution >= _FIRST_LOOK:
        axes = _axes(boxes, resolution // 4, warp, stride)
        first = refine(margin, seeds, axes, costly, stride, rough=costly)
        stride *= 2 if costly else 1
        near = np.nonzero(ndimage.maximum_filter(first.margins >= 0, 5))
        if near[0].size:
            ends = [
                x[[at.min(), at.max()]] for x, at in zip(first.axes, near, strict=True)
            ]
            box = np.interp(np.transpose(ends), warp[1], warp[0])
            boxes = [
                box,
                np.array([np.maximum(hull[0], box[0]), np.minimum(hull[1], box[1])]),
            ]
    return refine(margin, seeds, _axes(boxes, resolution, warp, stride), costly, stride)


def _warp(process: MomentProcess) -> Array:
    """Return a scale from 0 to 1 on which steps are even, with its coordinates."""
    if not process.is_projective:
        return np.array([[0, 1], [-np.pi / 2, np.pi / 2]])
    # Even angles would leave nothing between a few units out and infinity.
    logs = np.linspace(-_FURTHEST, _FURTHEST, 2001)
    angles = np.arctan(np.sinh(logs))
    scale = angles + logs / _LOG_SHARE
    return np.array([(scale - scale[0]) / np.ptp(scale), angles])


def _axes(boxes: list[Array], resolution: int, warp: Array, stride: int) -> list[Array]:
    """Return axes with at least ``resolution`` steps over the whole, and over each box."""
    axes = []
    for ranges in np.transpose(boxes, (2, 0, 1)):
        ranges = np.vstack([[0, 1], ranges[ranges[:, 0] < ranges[:, 1]]])
        knots = np.unique(ranges)
        covers = (ranges[:, :1] <= knots[:-1]) & (knots[1:] <= ranges[:, 1:])
        density = resolution * (covers / np.diff(ranges)).max(axis=0)
        total = np.r_[0, np.cumsum(density * np.diff(knots))]
        steps = stride * int(np.ceil(total[-1] / stride - 1e-9))
        even = np.interp(np.linspace(0, total[-1], steps + 1), total, knots)
        axes.append(np.interp(even, *warp))
    return axes


def refine(
    margin: Callable[[Array], Array],
    seeds: Seeds,
    axes: list[Array],
    costly: bool,
    stride: int = STRIDE,
    *,
    rough: bool = False,
) -> Lattice:
    """Evaluate points ``stride`` apart, and then more near ``seeds`` and the boundary.

    A ``rough`` lattice looks for every piece, but does not follow the boundary to the last step.
    """
    p = len(axes)
    shape = tuple(map(len, axes))
    margins, known = np.zeros(shape), np.zeros(shape, dtype=bool)
    places = _below(axes, seeds.points)
    steps = np.column_stack(
        [np.gradient(x)[i] for x, i in zip(axes, places, strict=True)]
    )
    wanted = np.ones(shape, dtype=bool)
    while True:
        level = (slice(None, None, stride),) * p
        at = tuple(stride * i for i in np.nonzero(wanted[level] & ~known[level]))
        points = np.column_stack([x[i] for x, i in zip(axes, at, strict=True)])
        margins[at], known[at] = margin(points), True
        if stride == 1:
            return Lattice(axes, margins, int(np.isnan(margins[known]).sum()))
        # A cheap test can afford to look closer than its seeds ask.
        unseen = (stride * steps > seeds.sides).any(axis=1) | (not costly)
        sown = np.zeros(shape, dtype=bool)
        sown[tuple(i[unseen] for i in places)] = True
        seeded = ndimage.maximum_filter(sown, stride + 1)[level]
        wanted = _unsettled(margins[level], seeded, stride, costly, rough)
        stride //= 2
        margins[(slice(None, None, stride),) * p] = _doubled(margins[level], costly)


def accepts_infinity(test: Test, process: MomentProcess) -> bool:
    """Tell whether the test accepts infinitely far out, in any direction.

    The lattice's edges hold only a few directions, and a thin cone may pass between them.
    """
    p, middle = process.p, process.values(np.zeros((1, process.p)))
    width = _INFINITY * (process.values(np.full((1, p), np.pi / 4)) - middle)
    tried = [even_directions(p, 4 + p)]
    for shrink in _CLOSING:  # close in on the direction of least S
        known = np.vstack(tried)
        best = known[np.nanargmin(process.s_at(middle + width * known))]
        tried.append(
            best + shrink * np.vstack([even_directions(p, p), -even_directions(p, p)])
        )
    return bool(
        (
            test.over(process, middle + width * np.vstack(tried), screen=True)
            >= test.alpha
        ).any()
    )


def _core(test: Test, process: MomentProcess) -> tuple[Seeds, Array]:
    """Return the coordinates of points where S is near its minimum, and their box."""
    nodes = alternatives(process)
    expansion, half = nodes.moments.value, nodes.half_widths
    s = squared(
        follow(expansion, bounded_step(expansion, half, half))
    )  # the least in each cell
    rise = chi2_quantile(test.alpha, process.k)
    low = nodes.cells[:, s <= s.min() + rise + 2 * np.sqrt(rise)]
    hull = np.array([low[0].min(axis=0), low[2].max(axis=0)])
    start, middle, end = nodes.cells[:, s <= s.min() + rise]
    return Seeds(middle, end - start), hull


def _unsettled(
    margins: Array, seeded: Array, stride: int, costly: bool, rough: bool
) -> Array:
    """Mark, on the full lattice, the points of cells in which the margin may reach 0.

    How fast the margin can change is judged from the cells around. For a costly test, a small cell
    is judged by itself, and is settled if interpolation errs by less than the test's draws do.
    """
    is_small = costly and stride <= STRIDE
    p = margins.ndim
    views = list(itertools.product([slice(-1), slice(1, None)], repeat=p))
    corners = np.array([margins[view] for view in views])
    low, high = corners.min(axis=0), corners.max(axis=0)
    doubt = np.minimum(np.abs(low), np.abs(high)) < _DOUBT * ndimage.maximum_filter(
        np.nan_to_num(high - low), 1 if is_small else 3
    )
    if rough and stride == 2:
        doubt &= high < 0
    if is_small:
        errors = _interpolation_errors(margins)
        worst = np.max([errors[view] for view in views], axis=0)
        doubt &= ~(worst < np.maximum(_DRAWS_ERROR, _OF_STEP * (high - low) / stride))
    doubt |= (low < 0) & np.any([seeded[view] for view in views], axis=0)
    doubt |= np.isnan(corners).any(axis=0) & ~np.isnan(corners).all(axis=0)
    centers = np.zeros([stride * (n - 1) + 1 for n in margins.shape], dtype=bool)
    centers[(slice(stride // 2, None, stride),) * p] = doubt
    return ndimage.maximum_filter(centers, stride + 1)


def _interpolation_errors(margins: Array) -> Array:
    """Return about how far a straight line misses the margin halfway to each neighbour."""
    total = np.zeros(margins.shape)
    for axis in range(margins.ndim):
        ends = [(int(j == axis),) * 2 for j in range(margins.ndim)]
        total += np.pad(np.abs(np.diff(margins, 2, axis)), ends, "edge") / 8
    return total


def _doubled(values: Array, curved: bool) -> Array:
    """Insert midpoints along every axis, on a line or on the flatter of two parabolas."""
    for axis in range(values.ndim):
        values = np.moveaxis(values, axis, 0)
        middles = (values[1:] + values[:-1]) / 2
        if curved and len(values) > 3:
            bends = np.nan_to_num(np.diff(values, 2, axis=0))
            sides = bends[:-1], bends[1:], np.zeros(bends[1:].shape)
            middles[1:-1] -= np.median(sides, axis=0) / 8
        values = np.moveaxis(
            np.insert(values, range(1, len(values)), middles, 0), 0, axis
        )
    return values
