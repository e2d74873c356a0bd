r"""The minima of a linear model's S as some of its coefficients grow without bound.

As :math:`\theta_2 = t d` grows, the outcome and the other coefficients cease to matter, and

.. math:: S(\theta_1, t d) \to (R_2 d)' \operatorname{Var}(R_2 d)^{-1} R_2 d,

where :math:`R_2` is the first stage of those regressors, as in the homoskedastic case of Dufour and
Taamouti (2005). So the least such value bounds the restricted minimum of S at every
:math:`\theta_1`. Its valley can be too narrow for a scan to meet, as when each regressor has an
instrument of its own. Directions are (M, 1 + p).
"""

import numpy as np

from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import Order
from weakiv._numerics.least_squares import descend
from weakiv._numerics.linalg import completed
from weakiv._numerics.points import even_directions
from weakiv._search.minima.scan import low_points
from weakiv._typing import Array
from weakiv._work import tally

# In radians. A search starts this far short of infinity, where its tangents can be told apart.
START_SHORT = 1e-2
_KEPT = 3
_MOST_POINTS = 9  # a scan has 2**(3 + q) directions, up to 2 to this power
_TOLERANCE = 1e-6  # of a descent, since each null's own search goes on from its end
_SAME = 0.999  # the cosine between two directions that are one minimum


def far_valleys(process: LinearProcess, moved: Order, level: float) -> Array:
    """Return the best few directions in which the coefficients ``moved`` keep S within a level."""
    if len(moved) < 2:  # a scan resolves the circle of one coefficient
        return np.empty((0, 1 + process.p))
    # A budget must not depend on whether they were found before.
    with tally():
        directions, s = _minima(process, moved)
    return directions[s <= level][:_KEPT]


def _minima(process: LinearProcess, moved: Order) -> tuple[Array, Array]:
    """Return the distinct local minima and their S, rising."""
    q, alone = len(moved), process.axes[:, list(moved)].T
    basis = np.linalg.qr(alone.T)[0].T

    def expansions(x: Array, _: Array | None = None) -> Array:
        return process.expansions_along(completed(x) @ basis)

    def move(x: Array, step: Array) -> Array:
        return _unit(x + (step[:, None] @ completed(x)[:, 1:])[:, 0])

    even = even_directions(q, min(3 + q, _MOST_POINTS))
    heights = np.sum(expansions(even)[:, 0] ** 2, axis=1)
    starts = np.vstack([_unit(alone @ basis.T), even[low_points(even, heights)]])
    found, s, _ = descend(
        expansions, move, lambda x: (np.ones((len(x), q - 1)),) * 2, starts, _TOLERANCE
    )
    ranked = np.argsort(s)
    found, s = found[ranked], s[ranked]
    is_new = ~np.tril(np.abs(found @ found.T) > _SAME, -1).any(axis=1)
    return found[is_new] @ basis, s[is_new]


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
