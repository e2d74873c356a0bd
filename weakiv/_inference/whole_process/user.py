r"""Conditional critical values for a user's statistic (Andrews and Mikusheva 2016, §3.1).

The statistic sees B copies :math:`h(\theta) + A(\theta) \xi_b` of the process at M nodes,
an array (B, M, k).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._distributions.rays import FINE, Rays
from weakiv._inference.conditional import Law, Tails, searched
from weakiv._inference.whole_process.base import Redrawn, WholeProcess
from weakiv._moments.process import Nulls
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

_RADII = FINE[:-3]  # a user's exponentials need not survive the furthest
_STEPS = 8  # of false position: each is a call of the user's function


@dataclass(frozen=True)
class ProcessDraws:
    """B copies of the moment process, as :meth:`Results.conditional_test` passes them.

    Moments are standardised to unit covariance at each parameter value.

    Attributes
    ----------
    null : ndarray of shape (p,)
        The null value.
    g_null : ndarray of shape (B, k)
        The moments at the null.
    d : ndarray of shape (k, p)
        Kleibergen's D at the null, up to the scale of its columns. All copies share it.
    values : ndarray of shape (M, p)
        Parameter values that cover the parameter space, in no fixed order.
    weights : ndarray of shape (M,)
        Their weights under the ECS test's default prior. They sum to 1.
    g : ndarray of shape (B, M, k)
        The moments at those values.
    """

    null: Array
    g_null: Array
    d: Array
    values: Array
    weights: Array
    g: Array

    @property
    def s_null(self) -> Array:
        """The S statistic at the null, of shape (B,)."""
        return squared(self.g_null)

    @property
    def s(self) -> Array:
        """The S statistic at ``values``, of shape (B, M)."""
        return squared(self.g)


@dataclass(frozen=True, kw_only=True)
class UserStatistic(WholeProcess):
    """Any statistic of the process, against its law given h."""

    label = "Conditional"
    statistic: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.statistic):
            raise TypeError(
                "statistic must be a function of a ProcessDraws, such as "
                "lambda draws: draws.s_null - draws.s.min(axis=1)."
            )

    def node_error(self, null: Nulls, pvalue: float) -> float:
        """Return 0: the nodes are part of the user's statistic."""
        return 0.0

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        nodes = self.nodes(nulls.process)
        redrawn = Redrawn(nulls, nodes.moments, nodes.basis)
        d = nulls.frame @ nulls.d.swapaxes(1, 2)

        def evaluate(xi: Array) -> Array:
            out = np.empty(xi.shape[:2])
            for i, (h, a) in enumerate(
                zip(redrawn.h[:, :, 0], redrawn.a[:, :, 0], strict=True)
            ):
                g = h + np.tensordot(xi[i], a, axes=(1, 2))
                parts = {"null": nulls.theta[i], "g_null": xi[i], "d": d[i]}
                parts |= {"values": nodes.theta, "weights": nodes.weights}
                out[i] = _checked(
                    self.statistic,
                    ProcessDraws(g=g, **{n: x.copy() for n, x in parts.items()}),
                )
            return out

        def on(rays: Rays) -> Tails:
            ones = np.ones((len(nulls), len(rays)))

            def along(rho: Array) -> Array:
                return evaluate((rho * ones)[..., None] * rays.directions)

            return searched(along, nulls.process.k, _RADII, _STEPS)

        return Law(evaluate(nulls.rotated[:, None])[:, 0], on)


def _checked(statistic: Callable[[ProcessDraws], Any], draws: ProcessDraws) -> Array:
    values = np.asarray(statistic(draws), dtype=float)
    if values.shape != (len(draws.g),) or not np.isfinite(values).all():
        raise ValueError(
            f"statistic must return one finite number for each of the {len(draws.g)} "
            f"copies of the process, but returned shape {values.shape} or NaN or inf. "
            "Reduce over axis=1, and work in logs."
        )
    return values
