r"""The M parameter values that stand for the whole space, in tests that search it.

CQLR needs :math:`\inf_\theta S(\theta)` in each draw (Andrews and Mikusheva 2016, §3),
and ECS an integral over theta. A *node* is a value with its moments, their first-order
expansion, and its weight in the integral. Data and draws use the same nodes.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.process import Moments
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

MOST_PARAMETERS = 5  # a few thousand nodes cannot cover more


@dataclass(frozen=True)
class Alternatives:
    """Nodes that resolve the process wherever S is not far above its minimum.

    A node's linear approximation may be followed from ``-down`` to ``up``.
    ``weights`` integrate against the prior, and sum to 1.
    ``cells`` holds the coordinates of the box that each node stands for.
    """

    theta: Array  # (M, p)
    moments: Moments
    weights: Array
    down: Array  # (M, p)
    up: Array
    cells: Array  # (3, M, p): start, node and end
    basis: Array | None = None  # in which the noise is written, if it is compressed
    mass: float = 1.0  # of the default prior, before the weights were scaled
    undefined: int = 0  # nodes left out because the moments are not finite there

    @property
    def half_widths(self) -> Array:
        """How far along its tangents each node's own cell reaches."""
        return np.minimum(
            (self.cells[2] - self.cells[0]) / 2, np.maximum(self.down, self.up)
        )

    @cached_property
    def curved(self) -> Moments:
        """The moments, with a last row for the second-order term if there is one parameter.

        That term is exact for linear moments. Without it, p-values near 1 would feel
        the spacing of the nodes.
        """
        moments = self.moments
        if self.theta.shape[1] > 1:
            return moments
        variance = moments.noise[:, 1] @ transpose(moments.noise[:, 1])

        def extend(x: Array) -> Array:
            bend = (
                -moments.slope[:, 0] @ x[..., 1, :, :] - variance @ x[..., 0, :, :] / 2
            )
            return np.concatenate([x, bend[..., None, :, :]], axis=-3)

        return Moments(
            extend(moments.value[..., None])[..., 0],
            extend(moments.noise),
            moments.slope,
        )


def check_size(p: int) -> None:
    """Refuse a parameter space that no practical number of nodes can cover."""
    if p > MOST_PARAMETERS:
        raise UnavailableError(
            f"Tests that search the parameter space take at most "
            f"{MOST_PARAMETERS} parameters, and there "
            f"are {p}. Use the AR, K or CLR test, or name fewer with nuisance='refined'."
        )
