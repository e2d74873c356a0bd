r"""The conditional QLR test, and its pointwise form (Andrews and Mikusheva 2016, §3).

.. math:: QLR = S(\theta_0) - \inf_\theta S(\theta)

Along a ray, S at each of M nodes is a quadratic in the radius. So the radius at which
QLR passes a threshold is the least of M roots, and all rays are one array (N, M, B).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_tail
from weakiv._distributions.rays import Rays
from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.clr import CLR
from weakiv._inference.base import Sided, Test
from weakiv._inference.conditional import Conditional, Law, Simulated, Tails, searched
from weakiv._inference.whole_process.base import Redrawn, WholeProcess, inside, least_s
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.least_squares import bounded_step, follow
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

# Each moves the radius and then the alternative; a fourth changes little.
_NEWTON_STEPS = 3
_SINGLE_RANGE = 1e-20, 1e30  # of a level that a single-precision root is divided by
_NEVER = 1e6  # the radius of a ray along which the statistic never passes


@dataclass(frozen=True, kw_only=True)
class CQLR(WholeProcess, Sided):
    """S at the null less its minimum, against its law given h.

    The data and each draw get the same search: the best node, and from there a
    Newton step.
    """

    label = "CQLR"
    follows_s = True

    def simplest(self, process: MomentProcess) -> Test:
        """Return an exact test that is known to be the same, or this one."""
        if process.homoskedastic:
            return CLR(alpha=self.alpha, alternative=self.alternative).simplest(process)
        if process.linear and process.k == process.p and not self.side:
            return AR(alpha=self.alpha)
        return self

    def ceiling(self, nulls: Nulls) -> Array:
        """Return an upper bound: no draw's statistic exceeds its own S."""
        if self.side:
            return super().ceiling(nulls)
        return chi2_tail(
            nulls.s - least_s(nulls, self.nodes(nulls.process)), nulls.process.k
        )

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        nodes = self.nodes(nulls.process)
        down, up = (
            np.broadcast_to(x, (len(nulls), *x.shape)) for x in (nodes.down, nodes.up)
        )
        allowed = np.ones(down.shape[:2], dtype=bool)
        if self.side:
            nulls, at = inside(nulls)
            ahead = self.side * (nodes.cells[1, :, 0] - at)
            to_end = np.pi / 2 - self.side * nodes.cells[1, :, 0]
            allowed, back = ahead > 0, np.minimum(down, ahead[..., None])
            forth = np.minimum(up, to_end[:, None])
            down, up = (back, forth) if self.side > 0 else (forth, back)
        redrawn = Redrawn(
            nulls, nodes.curved, nodes.basis, derivatives=not nulls.process.stepped
        )
        each = np.arange(len(nulls))

        observed = np.broadcast_to(redrawn.observed, redrawn.h.shape)
        best = np.where(allowed, squared(observed[:, :, 0]), np.inf).argmin(axis=1)
        expansion = observed[each, best]
        step = bounded_step(expansion, down[each, best], up[each, best])
        if self.side:  # a step that ends at the null must gain exactly nothing
            step[-self.side * step >= ahead[each, best, None]] = 0
        least = np.minimum(squared(follow(expansion, step)), squared(expansion[:, 0]))

        def on(rays: Rays) -> Tails:
            # Single precision is enough to pick each ray's node.
            c, linear, square = redrawn.quadratic(rays, np.float32)

            def tails(threshold: Array) -> Array:
                t = np.maximum(threshold, 1e-100)[:, None]
                level = (c + t[:, None]).clip(*_SINGLE_RANGE).astype(np.float32)
                nearness = _nearness(level, linear, square)
                nearness[~allowed] = -1
                pick = each[:, None], nearness.argmax(axis=1)
                h, v = redrawn.h[pick], _apply(redrawn.a[pick], rays.directions)

                def reached(a: Array, b: Array) -> Array:
                    return _nearness(squared(a) + t, np.sum(a * b, -1), 1 - squared(b))

                nearest = reached(h[:, :, 0], v[:, :, 0]) * allowed[pick]
                nearest = np.maximum(nearest, 1 / _NEVER)
                for _ in range(0 if nulls.process.stepped else _NEWTON_STEPS):
                    expansion = h + v / nearest[..., None, None]
                    step = bounded_step(expansion, down[pick], up[pick])
                    own = reached(follow(h, step), follow(v, step))
                    nearest = np.maximum(nearest, own)
                found = chi2_tail(np.maximum(nearest**-2, t), nulls.process.k)
                return np.where(threshold[:, None] > 0, found, 1.0)

            return tails

        return Law(np.maximum(nulls.s - least, 0), on)


def _nearness(c: Array, linear: Array, square: Array) -> Array:
    """Return 1 / rho, for the radius rho at which a node's gain reaches the threshold.

    Along a ray, S at the null less S at the node is ``square rho^2 - 2 linear rho`` less a
    constant, and ``c`` is that constant plus the threshold. The reciprocal of the positive
    root is 0, and not infinite, where there is none, so the best node is the largest.
    """
    root = linear * linear
    root += square * c
    np.sqrt(np.maximum(root, 0, out=root), out=root)
    root -= linear
    root /= c
    return root


def _apply(matrices: Array, directions: Array) -> Array:
    """Multiply each ray's own matrices, (N, B, rows, k, k), by its direction."""
    return np.einsum("nbrij,bj->nbri", matrices, directions)


@dataclass(frozen=True, kw_only=True)
class PointwiseQLR(Simulated, Conditional):
    """S at the null less S at one alternative, against its law given h."""

    label = "pQLR"
    against: Any = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        super().check(process)
        against = _checks.point("against", self.against, process.p)
        (low, high) = process.bounds.T
        if ((against < low) | (against > high)).any() or np.isnan(
            process.at(against[None]).s
        ).any():
            raise ValueError(
                "against must lie within bounds, where the moments are finite."
            )

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        process = nulls.process
        there = process.at(_checks.point("against", self.against, process.p)[None])
        redrawn = Redrawn(nulls, there.moments)
        same = (nulls.theta == there.theta).all(axis=1)

        def on(rays: Rays) -> Tails:
            c, linear, square = (
                x[:, 0] * ~same[:, None] for x in redrawn.quadratic(rays)
            )
            return searched(
                lambda rho: (square * rho - 2 * linear) * rho - c, process.k
            )

        return Law((nulls.s - squared(redrawn.observed[:, 0, 0])) * ~same, on)
