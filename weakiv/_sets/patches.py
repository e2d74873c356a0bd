r"""Lattices that lie along a region too thin or too small for one along the axes.

A patch is an even lattice in u, with :math:`\theta = c + A u` for u in the cube
:math:`[-1, 1]^p`. It starts as the Wald ellipsoid's box at an accepted point. Then it is
fitted to the principal axes of the accepted points, and grown, until it holds their
whole piece. Its volume is :math:`|\det A|` times the accepted part of the cube.
The fit is by principal components, as for an oriented bounding box (Gottschalk, Lin
and Manocha 1996). The centre c is (p,), and the frame A is (p, p).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._distributions.roots import REJECTED, z_margin
from weakiv._inference.base import Test
from weakiv._moments.process import MomentProcess
from weakiv._search.minima.local import error_axes
from weakiv._sets.lattice import RESOLUTION, STRIDE, Lattice, Seeds, refine
from weakiv._typing import Array

_MOST = 8  # patches
_AXIS_STEP = 1e-3  # standard errors, to turn tangents into parameters
_SPARE = 1.5  # a first patch is this much wider than the ellipsoid
_ROUNDS = 16  # of fitting one patch; each may double its size
_SETTLED = 0.3  # a patch that keeps this share of its volume in a round is fitted
_HALF_CELLS = 2.5  # beyond the accepted points, which keep the boundary inside
_GROWN, _SNUG = 2, 1.1  # factors on a patch that its piece leaves, and on any other


class _Plan(NamedTuple):
    coarse: int  # steps per axis while a patch is being fitted
    fitted: int  # and once it is
    finest: int  # for a bent piece, if the test is cheap
    thick: float  # points across, on average, that give a volume to a few percent


_PLANS = {2: _Plan(16, 32, 1024, 4), 3: _Plan(12, 16, 64, 3), 4: _Plan(8, 12, 24, 2.5)}


@dataclass(frozen=True)
class Patch:
    """Some whole pieces of a region, on a lattice of their own."""

    center: Array  # (p,)
    frame: Array  # A, (p, p)
    lattice: Lattice
    cut: bool  # whether bounds cut the pieces off

    @property
    def volume(self) -> float:
        """The volume in the parameters' units."""
        return self.lattice.volume(self.lattice.axes) * abs(np.linalg.det(self.frame))

    @property
    def points(self) -> Array:
        """The parameter values of the lattice, with the parameters on the last axis."""
        u = np.stack(np.meshgrid(*self.lattice.axes, indexing="ij"), axis=-1)
        return self.center + u @ self.frame.T

    def covers(self, theta: Array) -> Array:
        """Mark the points that are at most two steps from the pieces."""
        u = np.linalg.solve(self.frame, (theta - self.center).T).T
        return self.lattice.is_near(u, 2) & (np.abs(u) <= 1).all(axis=1)


def lay_patches(
    test: Test, process: MomentProcess, seeds: Array, resolution: int
) -> list[Patch] | None:
    """Return patches that hold all the accepted ``seeds``, or None if none will do."""
    patches: list[Patch] = []
    while len(seeds):
        patch = _around(test, process, seeds[0], resolution, patches)
        if patch is None or len(patches) == _MOST:
            return None
        patches.append(patch)
        seeds = seeds[1:][~patch.covers(seeds[1:])]
    return patches


def _around(
    test: Test,
    process: MomentProcess,
    seed: Array,
    resolution: int,
    others: list[Patch],
) -> Patch | None:
    center, frame = seed, _wald_frame(test, process, seed)
    plan = _PLANS[process.p]
    steps = plan.coarse
    enough = plan.fitted * max(resolution // RESOLUTION[process.p], 1)
    finest = resolution if test.simulated else max(resolution, plan.finest)
    for _ in range(_ROUNDS):
        patch = _evaluated(test, process, center, frame, steps, seed)
        labels, spills = patch.lattice.pieces()
        at_seed = labels[patch.lattice.cell(np.linalg.solve(frame, seed - center))]
        own = np.isin(labels, at_seed[at_seed > 0])
        if not own.any():  # the piece is smaller than a step
            center, frame = seed, frame * 4 / steps
            continue
        spilled = bool(np.isin(labels[own], spills).any())
        if steps >= enough and not spilled:
            patch = _whole_pieces(patch, labels, spills, others)
            if patch.lattice.thickness(patch.lattice.axes) >= plan.thick:
                return patch
            if steps >= finest:
                return None
            steps *= 2
        old, (center, frame) = frame, _fitted(patch.points[own], frame / steps, spilled)
        if not spilled and abs(np.linalg.det(frame) / np.linalg.det(old)) > _SETTLED:
            steps = max(steps, enough)
    return None


def _wald_frame(test: Test, process: MomentProcess, seed: Array) -> Array:
    """Return the axes of the ellipsoid in which S would rise to AR's critical value."""
    p, order = process.p, tuple(range(process.p))
    small = _AXIS_STEP * error_axes(process, seed[None], order, p)[0]
    ahead, behind = (
        process.move(np.tile(seed, (p, 1)), x, order) for x in (small, -small)
    )
    radius = _SPARE * np.sqrt(chi2_quantile(test.alpha, process.k))
    return radius * (ahead - behind).T / (2 * _AXIS_STEP)


def _fitted(points: Array, half_cell: Array, spilled: bool) -> tuple[Array, Array]:
    """Return the centre and frame of a box around the points, along their main axes."""
    mean = points.mean(axis=0)
    local = np.linalg.solve(half_cell, (points - mean).T).T
    vectors = np.linalg.eigh(local.T @ local)[1]
    along = local @ vectors
    reach = (np.ptp(along, axis=0) / 2 + _HALF_CELLS) * (_GROWN if spilled else _SNUG)
    middle = (along.min(axis=0) + along.max(axis=0)) / 2
    return mean + half_cell @ vectors @ middle, half_cell @ vectors * reach


def _evaluated(
    test: Test,
    process: MomentProcess,
    center: Array,
    frame: Array,
    steps: int,
    seed: Array,
) -> Patch:
    steps = STRIDE * -(-steps // STRIDE)
    (low, high), cell = process.bounds.T, 2 * np.linalg.norm(frame, axis=1) / steps

    def spare(theta: Array) -> Array:
        """Return the distance to the bounds in steps, negative outside."""
        return np.min(np.minimum(theta - low, high - theta) / cell, axis=-1)

    def margin(u: Array) -> Array:
        theta = center + u @ frame.T
        out = np.maximum(spare(theta), REJECTED)
        near = out > -2
        pvalues = test.over(process, theta[near].clip(low, high), screen=True)
        out[near] = np.minimum(out[near], z_margin(pvalues, test.threshold))
        return out

    axes = [np.linspace(-1, 1, steps + 1)] * process.p
    sown = np.linalg.solve(frame, seed - center)[None]
    patch = Patch(
        center,
        frame,
        refine(margin, Seeds(sown, 0 * sown), axes, test.simulated),
        False,
    )
    cut = (spare(patch.points[patch.lattice.margins >= 0]) < 1).any()
    return Patch(center, frame, patch.lattice, bool(cut))


def _whole_pieces(
    patch: Patch, labels: Array, spills: Array, others: list[Patch]
) -> Patch:
    """Leave out the pieces that go on outside, and those that another patch holds."""
    foreign, accepted = np.isin(labels, spills), labels > 0
    for other in others:
        taken = labels[accepted][other.covers(patch.points[accepted])]
        foreign |= np.isin(labels, taken)
    erased = ndimage.maximum_filter(foreign, 3)
    margins = np.where(erased, REJECTED, patch.lattice.margins)
    lattice = Lattice(patch.lattice.axes, margins, patch.lattice.undefined)
    return Patch(patch.center, patch.frame, lattice, patch.cut)
