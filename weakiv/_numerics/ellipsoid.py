r"""Steps uphill that keep a sum of squares within a level.

Near a point with the expansion (g, D), a sum of squares is below c on the ellipsoid

.. math:: \|g + D's\|^2 \le c.

A step s goes along the gradient in that ellipsoid's own metric, and is then drawn back to its
nearest point: the projected gradient method (Bertsekas 2016, §3.3). Lengths in that metric are
standard errors. Arrays run over N points.
"""

import numpy as np

from weakiv._numerics.least_squares import solve_free
from weakiv._numerics.linalg import squared, transpose
from weakiv._typing import Array

_WALLS = 4  # bounds that one step may run into, and go on along
_SOLVABLE = (
    1e-12  # of the diagonal, added so that collinear derivatives can be inverted
)


def information(expansion: Array, ridge: float) -> Array:
    """Return D D', with a ridge that keeps a flat direction's standard error finite."""
    d = expansion[:, 1:]
    matrix = d @ transpose(d)
    return np.asarray(matrix + (ridge + _SOLVABLE * matrix) * np.eye(d.shape[1]))


def step_within(
    expansion: Array,
    uphill: Array,
    reach: Array,
    level: Array,
    limits: tuple[Array, Array],
    ridge: float,
) -> tuple[Array, Array]:
    """Return steps of up to ``reach`` standard errors, within ``limits``, and their lengths.

    With a reach of 0, a point outside the ellipsoid just goes back to it.
    """
    matrix, (down, up) = information(expansion, ridge), limits
    slope = (expansion[:, 1:] @ expansion[:, 0, :, None])[..., 0]
    room = level - squared(expansion[:, 0])
    unit = uphill / (np.abs(uphill).max(axis=1, keepdims=True) + 1e-300)

    def times(x: Array) -> Array:
        return np.asarray((matrix @ x[..., None])[..., 0])

    def length(x: Array) -> Array:
        return np.sqrt(np.abs(np.sum(x * times(x), axis=1)))

    free, held = np.ones(uphill.shape, dtype=bool), np.zeros(uphill.shape)
    for _ in range(_WALLS):
        center = held + solve_free(matrix, -slope - times(held), free)
        rise = np.sum(center * (2 * slope + times(center)), axis=1)
        radius = np.sqrt(np.maximum(room - rise, 0))
        direction = solve_free(matrix, unit, free)
        ahead = direction * (reach / (length(direction) + 1e-150))[:, None]
        outwards = held + ahead - center
        share = np.minimum(radius / (length(outwards) + 1e-150), 1)
        step = center + share[:, None] * outwards
        is_outside = free & ((step < -down) | (step > up))
        step = np.clip(step, -down, up)
        if not is_outside.any():
            break
        held, free = np.where(is_outside, step, held), free & ~is_outside
    return step, length(step)
