r"""Nodes for an integral that lie along the valleys of S.

Nodes that cover the whole space fit a narrow, slanted valley badly. They resolve it best
at the data's own minimum, and so favour the data over the draws. Around each minimum
they are therefore replaced by an even lattice in

.. math:: u = (D D')^{1/2} (\theta - \hat\theta),

which counts standard errors. On it the trapezoid rule errs by about
:math:`\exp(-2 \pi^2 \sigma^2 / h^2)` for a Gaussian of width sigma and a step h
(Trefethen and Weideman 2014, §5). The two rules share the integrand through a weight
that falls smoothly from 1 to 0.
"""

import dataclasses

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from weakiv._moments.process import MomentProcess, Moments
from weakiv._numerics.linalg import squared
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import error_axes
from weakiv._search.nodes.base import Alternatives
from weakiv._search.nodes.prior import default_density, reference_density
from weakiv._typing import Array

# By the number of parameters, in standard errors. Finer steps cost their p-th power.
_STEPS = {1: 1.0, 2: 1.5, 3: 1.8, 4: 2.2, 5: 2.4}
# The draws that decide a p-value near the level have their minima within the first.
_INNER, _OUTER = 7.0, 10.0
_LOW = 25.0  # S within this of its minimum adds to the integral
# A valley that steepens by more than this along the lattice keeps its nodes.
_BENT = 1.5
_ELSEWHERE = 0.002  # of the integral at the default prior_scale
_MODES = 4  # each gets a lattice


def along_valleys(
    process: MomentProcess, nodes: Alternatives, detail: float
) -> Alternatives:
    """Return ``nodes`` with a lattice in their place near each minimum."""
    p, order = process.p, tuple(range(process.p))
    step = _STEPS[p] / detail ** (1 / p)
    frames: list[tuple[Array, Array]] = []
    parts = []
    for center in minima(process).rivals(_MODES)[:, None]:
        if _left(process, center, frames).item() < 0.5:
            continue
        axes, u = error_axes(process, center, order, p)[0].T, _ball(p, step)
        steps = u @ axes.T
        theta = process.move(np.repeat(center, len(u), axis=0), steps, order)
        shares = _taper(u) * _left(process, theta, frames)
        if not process.linear:
            down, up = process.step_limits(center, order)
            spare = np.minimum(down + steps, up - steps) / np.linalg.norm(axes, axis=1)
            shares *= np.clip(0.5 + spare / step, 0, 1).prod(axis=1)
        u, steps, theta, shares = (x[shares > 0] for x in (u, steps, theta, shares))
        moments = _in_batches(process, theta, nodes.basis)
        if _is_resolved(u, moments, step):
            size = step**p * abs(np.linalg.det(axes)) / nodes.mass
            parts.append(
                (
                    theta,
                    moments,
                    shares * _density(process, theta, moments, steps) * size,
                )
            )
            frames.append((center, np.linalg.inv(axes)))
    if not parts:
        return nodes
    weights = nodes.weights * _left(process, nodes.theta, frames)
    # In few parameters the other nodes do as well, unless the valleys are all that counts.
    s = squared(nodes.moments.value[:, 0])
    heights = np.exp(-(s - s.min()) / 4)
    if p < 3 and weights @ heights > _ELSEWHERE * nodes.weights @ heights:
        return nodes
    kept = (weights > 0) | (nodes.weights == 0)
    rest = nodes.theta[kept], nodes.moments[kept], weights[kept]
    return _joined(process, nodes, [rest, *parts])


def _density(
    process: MomentProcess, theta: Array, moments: Moments, steps: Array
) -> Array:
    """Return the default prior's density in the steps that reach these points."""
    if not process.linear:
        return default_density(process, process.coordinates(theta))
    half = (1 + process.p) / 2  # a tangent plane's share of the half sphere is Cauchy
    return (
        reference_density(moments)
        * special.gamma(half)
        / (np.pi * (1 + squared(steps))) ** half
    )


def _is_resolved(u: Array, moments: Moments, step: float) -> bool:
    """Tell whether the moments move about a step between neighbours where S is low."""
    if not np.isfinite(moments.value).all():
        return False
    g = moments.value[:, 0]
    a, b = KDTree(u).query_pairs(1.01 * step, output_type="ndarray").T
    low = np.maximum(squared(g[a]), squared(g[b])) < squared(g).min() + _LOW
    # A linear model's moments change sign at infinity.
    moves = np.minimum(squared(g[a] - g[b]), squared(g[a] + g[b]))[low]
    return bool(moves.max(initial=0) < (_BENT * step) ** 2)


def _ball(p: int, step: float) -> Array:
    axis = step * np.arange(-int(_OUTER / step), int(_OUTER / step) + 1)
    u = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    return u[squared(u) < _OUTER**2]


def _taper(u: Array) -> Array:
    way = np.clip((_OUTER - np.sqrt(squared(u))) / (_OUTER - _INNER), 0, 1)
    return way**2 * (3 - 2 * way)


def _left(
    process: MomentProcess, theta: Array, frames: list[tuple[Array, Array]]
) -> Array:
    """Return the share of the integrand that these lattices leave at each point."""
    left = np.ones(len(theta))
    for center, inverse in frames:
        left *= 1 - _taper(process.steps_to(center, theta) @ inverse.T)
    return left


def _in_batches(process: MomentProcess, theta: Array, basis: Array | None) -> Moments:
    """Return the moments in batches, with their noise in the other nodes' basis."""
    parts = []
    for batch in process.batches(theta):
        moments = process.moments(batch)
        noise = moments.noise if basis is None else moments.noise @ basis
        parts.append(Moments(moments.value, noise, moments.slope))
    return Moments.joined(parts)


def _joined(
    process: MomentProcess,
    nodes: Alternatives,
    parts: list[tuple[Array, Moments, Array]],
) -> Alternatives:
    theta = np.vstack([part[0] for part in parts])
    points = process.coordinates(theta)
    weights = np.concatenate([part[2] for part in parts])
    return dataclasses.replace(
        nodes,
        theta=theta,
        moments=Moments.joined([part[1] for part in parts]),
        weights=weights / weights.sum(),
        down=0 * points,
        up=0 * points,
        cells=np.stack([points] * 3),
    )
