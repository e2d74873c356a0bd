"""Inverting a test of several parameters, on a lattice that is filled in lazily."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import integrate, ndimage

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._distributions.roots import z_margin
from weakiv._inference.base import Test
from weakiv._moments.descent import bounded_step, follow
from weakiv._moments.process import MomentProcess, squared
from weakiv._typing import Array

RESOLUTION = {2: 128, 3: 32, 4: 12}
_STRIDE = 4  # of the first pass


@dataclass(frozen=True)
class Lattice:
    """A test's margin on a rectangular lattice: at least 0 where it accepts."""

    axes: list[Array]  # coordinates
    margins: Array  # NaN where the moments are not finite
    tested: int
    undefined: int

    @property
    def inside(self) -> Array:
        """The share of each point's cell that is accepted."""
        margins = np.clip(np.nan_to_num(self.margins, nan=-9.0), -9, 9)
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


def fill(test: Test, process: MomentProcess, resolution: int | None) -> Lattice:
    """Evaluate a coarse lattice, and refine it wherever the verdict may change."""
    p = process.p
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
        (2 * resolution + 1) ** p * (8 + 2 * p),
        f"A region with resolution={resolution:,} in {p} parameters",
        "Lower resolution, or name fewer params.",
    )
    seeds, hull = _core(test, process)
    if resolution >= 64:  # a first look often shows that the region is much smaller
        hull = _narrowed(hull, _refine(test, process, seeds, hull, resolution // 4))
    return _refine(test, process, seeds, hull, resolution)


def _narrowed(hull: Array, rough: Lattice) -> Array:
    """Return the part of ``hull`` that is within two steps of an accepted point."""
    near = np.nonzero(ndimage.maximum_filter(rough.margins >= 0, 5))
    if not near[0].size:
        return hull
    box = np.array(
        [x[[at.min(), at.max()]] for x, at in zip(rough.axes, near, strict=True)]
    ).T
    both = np.array([np.maximum(hull[0], box[0]), np.minimum(hull[1], box[1])])
    return both if (both[0] < both[1]).all() else box


def _refine(
    test: Test, process: MomentProcess, seeds: Array, hull: Array, resolution: int
) -> Lattice:
    p = process.p
    axes = [_axis(low, high, resolution) for low, high in hull.T]
    shape = tuple(map(len, axes))
    margins, known = np.zeros(shape), np.zeros(shape, dtype=bool)
    sown = np.zeros(shape, dtype=bool)
    sown[
        tuple(
            np.searchsorted(x, at).clip(1) - 1
            for x, at in zip(axes, seeds.T, strict=True)
        )
    ] = True
    wanted, stride = np.ones(shape, dtype=bool), _STRIDE
    while True:
        level = (slice(None, None, stride),) * p
        at = tuple(stride * i for i in np.nonzero(wanted[level] & ~known[level]))
        theta = process.values(
            np.column_stack([x[i] for x, i in zip(axes, at, strict=True)])
        )
        margins[at], known[at] = (
            z_margin(test.over(process, theta, screen=True), test.alpha),
            True,
        )
        if stride == 1:
            return Lattice(
                axes, margins, int(known.sum()), int(np.isnan(margins[known]).sum())
            )
        seeded = ndimage.maximum_filter(sown, stride + 1)[level]
        wanted = _unsettled(margins[level], seeded, stride, 1 if test.simulated else 3)
        stride //= 2
        margins[(slice(None, None, stride),) * p] = _doubled(margins[level])


def _core(test: Test, process: MomentProcess) -> tuple[Array, Array]:
    """Return the coordinates of points where S is near its minimum, and their box."""
    nodes = process.alternatives()
    jet, half = nodes.jets.value, nodes.half_widths
    s = squared(follow(jet, bounded_step(jet, half, half)))  # the least in each cell
    rise = chi2_quantile(test.alpha, process.k)
    low = nodes.cells[:, s <= s.min() + rise + 2 * np.sqrt(rise)]
    hull = np.array([low[0].min(axis=0), low[2].max(axis=0)])
    margin = np.ptp(hull, axis=0) * np.array([[-0.15], [0.15]])
    return nodes.cells[1, s <= s.min() + rise], np.clip(
        hull + margin, -np.pi / 2, np.pi / 2
    )


def _axis(low: float, high: float, resolution: int) -> Array:
    """Return at least ``resolution`` steps over the whole range, and over [low, high]."""
    knots = np.array([-np.pi / 2, low, high, np.pi / 2])
    counts = resolution * np.diff(knots) / np.pi
    counts[1] = resolution
    total = np.r_[0, np.cumsum(counts)]
    steps = _STRIDE * int(np.ceil(total[-1] / _STRIDE - 1e-9))
    return np.interp(np.linspace(0, total[-1], steps + 1), total, knots)


def _unsettled(margins: Array, seeded: Array, stride: int, around: int) -> Array:
    """Mark, on the full lattice, the points of cells in which the margin may reach 0.

    How fast the margin can change is judged from a block of cells ``around`` wide.
    """
    p = margins.ndim
    views = list(itertools.product([slice(-1), slice(1, None)], repeat=p))
    corners = np.array([margins[view] for view in views])
    low, high = corners.min(axis=0), corners.max(axis=0)
    doubt = np.minimum(np.abs(low), np.abs(high)) < 0.7 * ndimage.maximum_filter(
        np.nan_to_num(high - low), around
    )
    doubt |= (low < 0) & np.any([seeded[view] for view in views], axis=0)
    doubt |= np.isnan(corners).any(axis=0) & ~np.isnan(corners).all(axis=0)
    centers = np.zeros([stride * (n - 1) + 1 for n in margins.shape], dtype=bool)
    centers[(slice(stride // 2, None, stride),) * p] = doubt
    return ndimage.maximum_filter(centers, stride + 1)


def _doubled(values: Array) -> Array:
    """Insert midpoints along every axis."""
    for axis in range(values.ndim):
        values = np.moveaxis(values, axis, 0)
        middles = (values[1:] + values[:-1]) / 2
        values = np.moveaxis(
            np.insert(values, range(1, len(values)), middles, 0), 0, axis
        )
    return values
