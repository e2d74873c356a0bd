r"""Local minima of S, over all parameters or over some.

With standardised moments the gradient of :math:`S = g'g` is exactly 2 D g (Kleibergen
2005, §3), so S is minimised as a sum of squares whose Jacobian is D. Points are (N, p).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._moments.process import MomentProcess, Nulls, Order
from weakiv._numerics.least_squares import bounded_step, descend
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

# Added to D D', it caps a standard error at about a twentieth of the whole range.
FLAT = 30.0
RIVAL = 50.0  # S further above its minimum than this is rejected by every test
PIECES = 12  # local minima of S, around each of which a set is looked for
# Steps of iterated GMM: enough to leave a plateau, and descent does the rest.
_PULLS = 3


@dataclass(frozen=True)
class Minima:
    """Distinct local minima, the best first."""

    theta: Array
    values: Array
    converged: bool  # the best one
    undefined: int  # points of the scan at which the objective is not finite
    scanned: int
    focus: Array | None = None  # a far smaller box, (2, p) coordinates, around the best

    def rivals(self, most: int) -> Array:
        """Return the minima that a test may not reject, ``most`` of them at most."""
        return self.theta[self.values <= self.values[0] + RIVAL][:most]


def expansions_at(
    process: MomentProcess, theta: Array, order: Order | None = None
) -> Array:
    """Return g and D at any number of points."""
    order = order or tuple(range(process.p))
    if not len(theta):
        return np.empty((0, 1 + len(order), process.k))
    return process.map(lambda x: process.expansions(x.theta, order), theta, light=True)


def local_minima(
    process: MomentProcess,
    starts: Array,
    order: Order,
    free: int,
    expansion: Callable[[Array], Array] | None = None,
    **limits: Any,
) -> tuple[Array, Array, Array]:
    """Descend from each start in the first ``free`` parameters of ``order``.

    Returns the points, their S and which converged. ``expansion`` may stand in for g and D,
    and ``limits`` go to ``descend``.
    """

    def own(theta: Array) -> Array:
        return expansions_at(process, theta, order)[:, : 1 + free]

    return descend(
        lambda theta, _: (expansion or own)(theta),
        lambda theta, step: process.move(theta, step, order),
        lambda theta: process.step_limits(theta, order[:free]),
        starts,
        **limits,
    )


def pull(process: MomentProcess, theta: Array, order: Order, free: int) -> Array:
    """Take steps of iterated GMM, which cross the plateaus of S towards a root of g."""

    def step(nulls: Nulls) -> Array:
        expansion = process.expanded(nulls.theta, order).plain[:, : 1 + free]
        return bounded_step(expansion, *process.step_limits(nulls.theta, order[:free]))

    for _ in range(_PULLS):
        steps = process.map(step, theta, light=True)
        theta = process.move(theta, np.nan_to_num(steps), order)
    return theta


def error_axes(process: MomentProcess, theta: Array, order: Order, free: int) -> Array:
    """Return steps of one standard error along the principal axes, as rows (N, free, free)."""
    d = np.nan_to_num(expansions_at(process, theta, order)[:, 1 : 1 + free])
    values, vectors = np.linalg.eigh(d @ transpose(d) + FLAT * np.eye(free))
    return transpose(vectors) / np.sqrt(values)[..., None]
