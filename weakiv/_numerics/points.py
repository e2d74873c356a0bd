"""Evenly spread points, the same on every call: Sobol's (1967) sequence, scrambled."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weakiv._typing import Array


@lru_cache(maxsize=16)
def scatter(p: int, power: int) -> Array:
    """Return 2**power points in the cube from -pi/2 to pi/2, (2**power, p)."""
    return np.pi * (qmc.Sobol(p, rng=0).random_base2(power) - 0.5)


@lru_cache(maxsize=16)
def even_directions(size: int, power: int) -> Array:
    """Return 2**power unit vectors of this size, evenly spread up to their sign."""
    count = 2**power
    steps = (np.arange(count) + 0.5) / count
    if size == 2:
        return np.column_stack([np.cos(np.pi * steps), np.sin(np.pi * steps)])
    if size == 3:  # a Fibonacci lattice
        turn = np.pi * (1 + np.sqrt(5)) * np.arange(count)
        radius = np.sqrt(1 - steps**2)
        return np.column_stack([steps, radius * np.cos(turn), radius * np.sin(turn)])
    uniforms = qmc.Sobol(size, rng=0).random_base2(power)
    uniforms[:, 0] = (1 + uniforms[:, 0]) / 2
    normals = special.ndtri(uniforms)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
