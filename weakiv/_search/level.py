r"""Grids on which to find where S crosses a level, without the survey that K needs.

For linear moments in one parameter, S = c exactly where

.. math:: \det(\Sigma(b) - R b b'R' / c) = 0,

a quadratic eigenvalue problem in b, solved through its companion matrix.
For nonlinear moments, or with other parameters concentrated out, each piece of a set holds a
local minimum of the whole S, or reaches an end of the line. Grids are rising coordinates, (M,).
"""

import numpy as np

from weakiv._distributions.roots import Function, bisect
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared, transpose
from weakiv._search.concentrated import Concentrated
from weakiv._search.line import survey_line, wrap
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import PIECES
from weakiv._search.minima.scales import Magnitudes
from weakiv._search.nodes.alternatives import line_grid
from weakiv._search.survey import Survey
from weakiv._typing import Array

_MANY = 40  # moments, beyond which a survey takes longer than the eigenvalues
# In radians: rounding can turn a close pair of roots into a complex one.
_NEARLY_REAL = 1e-3
_EVEN = 49  # points, which find the gaps between pieces
# Within bounds: the even points with and without other parameters to search over, and the minima.
_EVEN_IN_A_VIEW, _EVEN_ALONE, _MOST_IN_A_BOX = 49, 257, 48
# Two neighbours' standardised moments may differ by noise of this variance, which is a
# correlation of 0.95. It is judged from so many random sums, and mended by so many halvings.
_TURN, _SUMS, _HALVINGS = 0.1, 16, 16
_MOST_HALVED = 12  # at a time, where each point takes a search
# Standard errors beside each minimum.
_STEPS = np.array([1.0, 2.0, 3.2, 5.0, 9.0, 20.0])
_FIRST_REACH, _FURTHER = 2.3, 1.6  # of a walk: in standard errors, and its growth
_FAR_OUT = np.array([40, 150, 1e3, 1e4])  # units of a parameter without bounds
# From a survey: standard errors beside each minimum, even points, quantiles of its points, and the
# widest gaps between them.
_BESIDE = np.array([1.2, 1.8, 2.3, 3.2, 5.0, 9.0])
_SPARSE, _QUANTILES, _GAPS = 17, 9, 3
_VIEW_DEPTH = 6  # halvings in the survey of a view, whose minima are known already
_ENDS = -np.pi / 2, np.pi / 2


def level_grid(process: MomentProcess, level: float) -> Array:
    """Return a grid with a point in each interval on which S is below or above the level."""
    parent = process.parent
    if is_linear_view(process):
        return _around_minima(process)
    is_of_functions = parent and parent.linear and not process.is_projective
    if is_of_functions or isinstance(parent or process, SmoothProcess):
        return _with_gaps(process, _around_minima(process), level)
    if (
        isinstance(process, LinearProcess)
        and process.k > _MANY
        and not process.repaired
    ):
        return _between_roots(process, level)
    return line_grid(process).grid


def is_linear_view(process: MomentProcess) -> bool:
    """Tell whether a process is a linear one in some of its coefficients, with a smooth S."""
    parent = process.parent
    return bool(
        parent and parent.linear and process.is_projective and not parent.repaired
    )


def view_grid(view: MomentProcess) -> Array:
    """Return a grid for such a view that also holds the stationary points of its S."""
    return survey_line(view, _around_minima(view), _VIEW_DEPTH).grid


def walk_outwards(margin: Function, process: MomentProcess) -> tuple[Array, Array]:
    """Return a grid from a local minimum to the first rejection on each side, with its margins."""
    best = minima(process).theta[:1]
    middle = process.coordinates(best)[0, 0]
    error = 1 / np.maximum(np.linalg.norm(np.nan_to_num(process.at(best).d)), 1)
    grid, margins = [middle], [margin(np.array([middle]))[0]]
    for side in -1, 1:
        last, reach = 0, _FIRST_REACH * error
        while margins[last] >= 0 and side * grid[last] < np.pi / 2:
            grid.append(np.clip(middle + side * reach, *_ENDS))
            margins.append(margin(np.array(grid[-1:]))[0])
            last, reach = -1, _FURTHER * reach
    # A ratio's set goes on through infinity, though the search has not left the valley.
    for end in _ENDS if np.isinf(process.bounds).all() else ():
        if -end in grid and margins[grid.index(-end)] >= 0 and end not in grid:
            grid.append(end)
            margins.append(margin(np.array([end]))[0])
    if isinstance(process, Concentrated) and len(gaps := process.gaps()):
        for x in process.coordinates(gaps)[:, 0]:
            if min(grid) < x < max(grid):
                grid.append(x)
                margins.append(margin(np.array([x]))[0])
    order = np.argsort(grid)
    return np.array(grid)[order], np.array(margins)[order]


def survey_grid(view: Concentrated, found: Survey, accepted: Array) -> Array:
    """Return a grid from a survey of the parent, with points in each run of ``accepted`` ones."""
    values = view.shadow(found.theta)
    gradients = view.gradients(found.theta[: found.modes])
    variances = gradients @ found.variances[: found.modes] @ transpose(gradients)
    steps = np.sqrt(np.abs(variances[:, 0])) * np.r_[-_BESIDE, 0, _BESIDE]
    near = view.coordinates(np.nan_to_num(values[: found.modes] + steps).reshape(-1, 1))
    points = [np.linspace(*_ENDS, _SPARSE), near[:, 0]]
    for theta in values, view.shadow(accepted):
        if len(theta):
            own = np.sort(view.coordinates(np.nan_to_num(theta))[:, 0])
            widest = np.argsort(-np.diff(own))[:_GAPS]
            places = np.linspace(0, len(own) - 1, _QUANTILES).astype(int)
            middles = (own[widest] + own[widest + 1]) / 2
            points += [own[np.r_[places, widest, widest + 1]], middles]
    return np.unique(np.concatenate(points).clip(*_ENDS))


def _around_minima(process: MomentProcess) -> Array:
    is_box = not process.is_projective
    modes = minima(process).rivals(_MOST_IN_A_BOX if is_box else PIECES)
    rates = np.sqrt(squared(np.nan_to_num(process.at(modes).d[:, 0])))
    at = process.coordinates(modes)
    near = at + np.outer(1 / np.maximum(rates, 1), np.r_[-_STEPS, 0, _STEPS])
    if is_box:
        # A point costs little unless it takes a search over other parameters.
        even = np.linspace(*_ENDS, _EVEN_IN_A_VIEW if process.parent else _EVEN_ALONE)
        sizes = process.coordinates(Magnitudes(process.box).values(even[1:-1:2, None]))
        if np.isinf(process.bounds).all():  # so there are no small values to resolve
            sizes = np.arctan(np.outer(_FAR_OUT, [-1, 1])).reshape(-1, 1)
        return np.unique(np.r_[even, sizes[:, 0], near.ravel().clip(*_ENDS)])
    # The line's two ends are one point, so a piece at one end goes on at the other.
    return np.union1d(np.linspace(*_ENDS, _EVEN), wrap(near))


def _with_gaps(process: MomentProcess, grid: Array, level: float) -> Array:
    """Halve the intervals beside accepted points until the moments' noise barely turns in each.

    S can rise to a narrow peak where the covariance is nearly singular. The noise on one side is
    then far from that on the other, however wide the interval.
    """

    def sketched(nulls: Nulls) -> Array:
        whole = nulls.unrestricted
        noise = whole.level.noise[:, 0] / np.sqrt(whole.process.k)
        # Random sums of the loadings keep their distances, and take little memory.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (noise.shape[2], _SUMS))
        sums = (noise @ signs).reshape(len(nulls), -1) / np.sqrt(_SUMS)
        return np.column_stack([whole.s, sums])

    def looked_at(x: Array) -> Array:
        return process.map(sketched, process.values(x), light=True)

    found = looked_at(grid)
    for _ in range(_HALVINGS):
        turning = squared(np.diff(found[:, 1:], axis=0))
        split = (turning > _TURN) & (np.fmin(found[:-1, 0], found[1:, 0]) <= level)
        if not split.any():
            break
        if process.parent:  # whose restricted minima may jump about on a plateau
            sharpest = np.argsort(-np.where(split, turning, 0))[_MOST_HALVED:]
            split[sharpest] = False
        grid, found = bisect(looked_at, grid, found, split)
    return grid


def _between_roots(process: LinearProcess, level: float) -> Array:
    k, flat, mean = process.k, process.loading.reshape(2 * process.k, -1), process.mean
    form = (flat @ flat.T - np.outer(mean.T, mean.T) / level).reshape(2, k, 2, k)
    # Turned so that the leading matrix is at a point where S is far from the level.
    tries = np.linspace(*_ENDS, 6)[1:-1]
    s = process.s_at(process.values(tries))
    far = tries[np.nanargmax(np.abs(np.log(s / level)))]
    turn = np.array([[np.sin(far), np.cos(far)], [np.cos(far), -np.sin(far)]])
    form = np.einsum("ca,aibj,db->cdij", turn, form, turn, optimize=True)
    lower = np.linalg.solve(
        form[1, 1], -np.hstack([form[0, 0], form[0, 1] + form[1, 0]])
    )
    roots = np.linalg.eigvals(np.vstack([np.eye(k, 2 * k, k), lower]))
    roots = roots[np.abs(roots.imag) < _NEARLY_REAL * (1 + np.abs(roots) ** 2)].real
    angles = wrap(far - np.pi / 2 + np.arctan(roots))
    edges = np.unique(np.r_[_ENDS, angles])
    beside = np.clip(angles[:, None] + [-1e-7, 1e-7], *_ENDS)
    return np.unique(np.r_[_ENDS, (edges[1:] + edges[:-1]) / 2, beside.ravel()])
