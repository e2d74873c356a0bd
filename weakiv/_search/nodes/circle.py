r"""Nodes for a linear model with one parameter, whose values form a circle.

In an angle x the integrand is periodic and smooth, so the trapezoid rule converges
geometrically (Trefethen and Weideman 2014, §3). It is applied in
:math:`t(x) = \int^x \rho`, for a density rho that crowds the M nodes around the
covariance's poles, around the low minima of S, and where a user's prior has its mass.
The nodes are (M, 1), and their weights (M,).
"""

import numpy as np

from weakiv._moments.linear.process import LinearProcess
from weakiv._numerics.linalg import squared
from weakiv._search.line import crowding, linear_grid, spread
from weakiv._search.nodes.base import Alternatives
from weakiv._search.nodes.prior import Prior, reference_density
from weakiv._typing import Array

# The nodes that go to the whole circle, to each sharp minimum, and to a user's prior.
_EVEN_NODES, _PEAK_NODES, _PRIOR_NODES = 32, 24, 48
_PEAK_WIDTH = 6.0  # standard errors
_LOW = 60.0  # a stationary point whose S is this near to the least gets nodes
_NARROW_POLE = 0.3  # radians: a wider one needs no points of its own to integrate rho
# Points that integrate rho: evenly or at a peak; at a pole.
_FINE, _PER_POLE = 2048, 256


def on_circle(
    process: LinearProcess,
    around: tuple[float, ...] | None,
    prior: Prior | None,
    detail: float,
) -> Alternatives:
    """Return the nodes. The stationary points of S join them, with no weight."""
    poles, grid = process.poles, linear_grid(process)
    marks = np.r_[grid.stationary, grid.least]
    s = process.at(process.values(marks)).s
    peaks = np.unique(marks[s < s.min() + _LOW])
    if around is not None:
        peaks = np.r_[peaks, process.coordinates(np.array(around))]
    rates = np.sqrt(squared(process.at(process.values(peaks)).value).sum(axis=1))
    sharp = rates > _PEAK_WIDTH
    peaked = peaks[sharp], _PEAK_WIDTH / rates[sharp]
    ends = np.array([-np.pi / 2, np.pi / 2])
    even = np.linspace(ends[0], ends[1], _FINE + 1)
    narrow = poles[0][poles[1] < _NARROW_POLE], poles[1][poles[1] < _NARROW_POLE]
    fine = np.unique(np.r_[even, spread(*narrow, _PER_POLE), spread(*peaked, _FINE)])

    def cumulative(density: Array) -> Array:
        return np.r_[0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1]) / 2)]

    # A smooth maximum over the poles.
    base = np.mean(crowding(fine, *poles) ** 4, axis=1) ** 0.25
    density = (
        _EVEN_NODES * base + _PEAK_NODES * crowding(fine, *peaked).sum(axis=1)
    ) / np.pi
    count = cumulative(density)
    if prior is not None:
        believed = cumulative(prior(process.values(fine)) * _jacobian(fine))
        count = count + _PRIOR_NODES * believed / believed[-1]
    steps = np.linspace(0, count[-1], 2 * int(detail * count[-1]) + 1)
    edges = np.interp(steps, count, fine)
    cells = np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]])
    marks = np.r_[marks, ends]
    reach = np.diff(edges[::2])
    reach = np.r_[reach, np.interp(marks, cells[:, 1], reach)][:, None]
    cells = np.vstack([cells, np.repeat(marks[:, None], 3, axis=1)])
    theta = process.values(cells[:, 1])
    moments = process.moments(theta)
    if prior is None:
        weights = reference_density(moments) / np.interp(cells[:, 1], fine, density)
    else:
        weights = np.diff(np.interp(cells[:, ::2], fine, believed))[:, 0]
    weights[-len(marks) :] = 0
    if not weights.any():  # D has no noise at all
        weights = cells[:, 2] - cells[:, 0]
    return Alternatives(
        theta, moments, weights / weights.sum(), reach, reach, cells.T[..., None]
    )


def _jacobian(angles: Array) -> Array:
    """Return d tan(angle), held finite next to infinity."""
    return 1 / np.maximum(np.cos(angles) ** 2, 1e-9)
