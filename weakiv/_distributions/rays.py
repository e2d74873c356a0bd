r"""Tail probabilities of any statistic of a standard normal vector.

Write the vector as a radius times a direction. Along each direction, a *ray*, the
radii at which the statistic passes a threshold are found by root finding, and the
chi law gives their probability exactly. Only the directions are averaged over.
Against counting draws, this has far less noise, is continuous in the threshold
and in the null value, and never gives 0.

It is the spherical-radial rule of Deak (1980). Directions are (B, k), and values along
them (N, B) at N nulls.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weakiv._distributions.chi_square import chi2_tail, gauss_legendre
from weakiv._typing import Array

REPLICATES = 8  # independent scrambles, whose spread is the simulation error
# Moments beyond p, from which large shares along D are drawn more often.
_MANY_SPARE = 4
# By p, the nodes for each split of a length. Their product over p - 1 splits stays small.
_SPLITS = {2: 12, 3: 5, 4: 3, 5: 2}

# Tail probabilities of the radii at which to look first.
SPARSE = (0.2, 1e-4, 1e-300)
COARSE = (0.97, 0.8, 0.45, 0.15, 0.02, 5e-4, 1e-7, 1e-25, 1e-300)
FINE = (*special.ndtr(-np.linspace(-3.6, 4.4, 21)), 1e-8, 1e-14, 1e-30, 1e-90, 1e-300)


@dataclass(frozen=True)
class Rays:
    """Unit vectors with weights. The first p coordinates lie along D."""

    directions: Array  # (B, k)
    weights: Array
    simulated: bool = False

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def pilot(self) -> "Rays":
        """The first replicate, for a rough answer."""
        count = len(self) // REPLICATES
        return Rays(self.directions[:count], self.weights[:count] * REPLICATES)

    def error(self, tails: Array) -> float:
        """Return the simulation standard error of the mean of one value per ray."""
        if not self.simulated:
            return 0.0
        return standard_error(
            (tails * self.weights).reshape(REPLICATES, -1).sum(1) * REPLICATES
        )


def standard_error(replicates: Array) -> float:
    """Return the standard error of a mean of independent replicates."""
    return float(np.std(replicates, ddof=1) / np.sqrt(len(replicates)))


def sobol(dimension: int, draws: int, seed: int) -> Iterator[Array]:
    """Yield each replicate's uniforms. With their mirror images they fill ``draws``."""
    power = max(int(np.ceil(np.log2(draws / (2 * REPLICATES)))), 1)
    for rng in np.random.default_rng(seed).spawn(REPLICATES):
        yield qmc.Sobol(dimension, rng=rng).random_base2(power) + 2.0**-31


@lru_cache(maxsize=16)
def sobol_normals(dimension: int, draws: int, seed: int) -> Array:
    """Return standard normal draws, replicate by replicate."""
    halves = [special.ndtri(uniforms) for uniforms in sobol(dimension, draws, seed)]
    return np.vstack([np.vstack([half, -half]) for half in halves])


@lru_cache(maxsize=16)
def sobol_rays(k: int, p: int, draws: int, seed: int) -> Rays:
    """Return evenly spread directions.

    The share of the squared length that lies along D matters most, so it takes the
    first Sobol coordinate. With many moments, large shares are rare but make most
    of the tail, so they are drawn more often and weighted down.
    """
    if k == 1:
        return angle_rays(1, signed=True)
    parts, weights, tilt = [], [], 1 if k - p < _MANY_SPARE else 2
    for uniforms in sobol(k + 1 if p > 1 else k, draws, seed):
        first = uniforms[:, :1]
        share = special.betainccinv(p / 2, (k - p) / 2, first**tilt) if k > p else 1
        weights += [first[:, 0] ** (tilt - 1) / np.sum(first ** (tilt - 1))] * 2
        normals = special.ndtri(uniforms[:, 1:])
        across, along = normals[:, : k - p], normals[:, k - p :]
        along = _unit(along) if p > 1 else np.ones((len(normals), 1))
        half = np.hstack([along * np.sqrt(share), _unit(across) * np.sqrt(1 - share)])
        parts += [half, -half]
    return Rays(np.vstack(parts), np.concatenate(weights) / (2 * REPLICATES), True)


@lru_cache(maxsize=16)
def angle_rays(k: int, *, signed: bool) -> Rays:
    """Return a quadrature for statistics that depend only on the angle to D.

    Only the cosine is given. Unless ``signed``, its sign must not matter either.
    """
    cosines, weights = np.ones(1), np.ones(1)
    if k > 1:
        nodes, weights = gauss_legendre(64 + 16 * (k // 50))
        cosines = np.cos(nodes * np.pi / 2)
        weights = weights * np.sin(nodes * np.pi / 2) ** (k - 2)
    if signed:
        cosines, weights = np.r_[cosines, -cosines], np.r_[weights, weights]
    return Rays(cosines[:, None], weights / weights.sum())


@lru_cache(maxsize=16)
def share_rays(k: int, p: int) -> Rays:
    """Return a quadrature for statistics of the squares of the first p coordinates."""
    along = angle_rays(k - p + 1, signed=False)
    cosines = along.directions
    directions, weights = cosines, along.weights * cosines[:, 0] ** (p - 1)
    for size in range(p, 1, -1):  # split the last length between two coordinates
        nodes, own = special.roots_jacobi(_SPLITS.get(p, 1), (size - 3) / 2, -0.5)
        split = np.sqrt(np.column_stack([1 + nodes, 1 - nodes]) / 2)
        kept = np.repeat(directions[:, :-1], len(own), axis=0)
        directions = np.hstack([kept, np.kron(directions[:, -1:], split)])
        weights = np.kron(weights, own)
    return Rays(directions, weights / weights.sum())


def passages(
    excess: Callable[[Array], Array],
    k: int,
    grid: tuple[float, ...],
    steps: int,
    *,
    once: bool = False,
) -> tuple[Array, Array, Array]:
    """Find where ``excess(radius)`` changes sign along each ray.

    It is first evaluated at the radii whose tail probabilities are ``grid``. Returns
    whether each ray starts at or above zero, and for each passage in turn its
    squared radius and its sense: 1 up, -1 down, and 0 where a ray has no more.
    ``once`` says that a ray which has reached zero stays above it.
    """
    squares = np.r_[0, special.chdtri(k, grid)]
    seen = []
    for radius in np.sqrt(squares):
        seen.append(excess(radius))
        if once and (seen[-1] >= 0).all():
            break
    values = np.array(seen)
    senses = np.diff((values >= 0).astype(np.int8), axis=0)
    order = np.cumsum(senses != 0, axis=0, dtype=np.int8)
    roots = np.zeros((order.max(initial=0), *values.shape[1:]))
    signs = np.zeros(roots.shape)
    for turn in range(len(roots)):
        at = np.argmax(order > turn, axis=0)
        signs[turn] = np.take_along_axis(senses, at[None], 0)[0] * (order[-1] > turn)
        low, high = (np.take_along_axis(values, at[None] + i, 0)[0] for i in (0, 1))
        ends = squares[at], squares[at + 1], low, high
        roots[turn] = _false_position(excess, *ends, signs[turn] != 0, steps)
    return values[0] >= 0, roots, signs


def mass(found: tuple[Array, Array, Array], df: int) -> Array:
    """Return the chi-square probability of the radii at or above zero."""
    starts, roots, signs = found
    return starts + np.sum(signs * chi2_tail(roots, df), axis=0)


def _false_position(
    excess: Callable[[Array], Array],
    a: Array,
    b: Array,
    at_a: Array,
    at_b: Array,
    live: Array,
    steps: int,
) -> Array:
    """Close in on roots in the squared radius, by Anderson and Bjorck's method."""

    def secant() -> Array:
        gap = at_b - at_a
        return b - (b - a) * np.divide(
            at_b, gap, out=np.zeros(gap.shape), where=live & (gap != 0)
        )

    c = secant()
    for _ in range(steps):
        at_c = excess(np.sqrt(np.abs(c)))
        shrink = 1 - np.divide(at_c, at_b, out=np.ones(c.shape), where=at_b != 0)
        stays = (at_c >= 0) == (at_b >= 0)
        at_a = np.where(stays, at_a * np.where(shrink > 0, shrink, 0.5), at_b)
        a, b, at_b = np.where(stays, a, b), c, at_c
        c = secant()
        if np.abs(c - b).max() < 1e-9:
            break
    return c


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
