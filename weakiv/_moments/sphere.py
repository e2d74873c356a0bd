"""Alternatives for a linear model with several parameters: directions on a sphere."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weakiv._moments.process import transpose
from weakiv._typing import Array

_WIDTH = 5.0  # standard errors around the low ground of S


@lru_cache(maxsize=16)
def even_directions(size: int, power: int) -> Array:
    """Return 2**power unit vectors of this size, evenly spread up to their sign."""
    count = 2**power
    steps = (np.arange(count) + 0.5) / count
    if size == 2:
        return np.column_stack([np.cos(np.pi * steps), np.sin(np.pi * steps)])
    if size == 3:  # a Fibonacci lattice
        turn, radius = (
            np.pi * (1 + np.sqrt(5)) * np.arange(count),
            np.sqrt(1 - steps**2),
        )
        return np.column_stack([steps, radius * np.cos(turn), radius * np.sin(turn)])
    uniforms = qmc.Sobol(size, rng=0).random_base2(power)
    uniforms[:, 0] = (1 + uniforms[:, 0]) / 2
    normals = special.ndtri(uniforms)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def squeeze(mean: Array) -> Array:
    """Return the map that crowds even directions b where |mean b| is near its least."""
    values, vectors = np.linalg.eigh(transpose(mean) @ mean)
    sizes = 1 / np.sqrt(1 + (values - values[..., :1]) / _WIDTH**2)
    return vectors * sizes[..., None, :]


def fitted_map(density: Callable[[Array], Array], size: int) -> Array:
    """Return the map that crowds even directions where a density has its mass."""
    found = np.eye(size)
    for step in range(20):
        points, areas = cloud([np.eye(size), found], [9, 9])
        mass = areas * density(points)
        mass /= mass.max()
        resolved = mass.sum() ** 2 / np.sum(mass**2) > 40
        if not resolved:  # close in on the best points
            mass = 1.0 * (mass > np.sort(mass)[-25]) + mass
        moments = (points.T * mass) @ points / mass.sum()
        found = np.linalg.cholesky(moments + 1e-3 * found @ found.T)
        if resolved and step > 2:
            break
    return found


def cloud(maps: list[Array], counts: list[int]) -> tuple[Array, Array]:
    """Return the even directions under each map, and the area that each stands for.

    Each cloud answers for the part of the sphere where it is the densest.
    """
    size = len(maps[0])
    parts = [
        even_directions(size, power) @ x.T
        for x, power in zip(maps, counts, strict=True)
    ]
    points = np.vstack(parts)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    # The angular Gaussian density of each cloud, at every point.
    densities = np.array(
        [
            2**power
            / np.abs(np.linalg.det(x))
            * np.linalg.norm(points @ np.linalg.inv(x).T, axis=1) ** -size
            for x, power in zip(maps, counts, strict=True)
        ]
    )
    own = densities[
        np.repeat(np.arange(len(maps)), list(map(len, parts))), np.arange(len(points))
    ]
    return points, own / np.sum(densities**2, axis=0)
