"""Steps towards the minimum of S."""

import numpy as np

from weakiv._moments.process import squared
from weakiv._typing import Array


def bounded_step(jet: Array, down: Array, up: Array) -> Array:
    """Return the Gauss-Newton step of each jet, held between ``-down`` and ``up``.

    The gradient of S is exactly 2 D'g, so the step vanishes at stationary points.
    """
    g, d = jet[..., 0, :], jet[..., 1:, :]
    gradient, curvature = np.einsum("...pk,...k->...p", d, g), squared(d)
    if d.shape[-2] > down.shape[-1]:  # the last row is the second-order term
        curvature = np.maximum(
            curvature[..., :1] + 2 * gradient[..., 1:], curvature[..., :1] / 99
        )
    return np.clip(-gradient[..., :1] / (curvature + 1e-300), -down, up)


def follow(jet: Array, step: Array) -> Array:
    """Return the moments a step away, by each jet's approximation."""
    if jet.shape[-2] > 1 + step.shape[-1]:
        step = np.concatenate([step, step**2], axis=-1)
    return jet[..., 0, :] + np.einsum("...p,...pk->...k", step, jet[..., 1:, :])
