r"""Redrawing the whole process given h (Andrews and Mikusheva 2016, §3.1).

.. math:: g^*(\theta) = h(\theta) + A(\theta) \xi, \qquad A = \Sigma(\theta, \theta_0),

for standardised moments, where xi, (k,), is g at the null and h is independent of it.
Along a ray, S at each alternative is then a quadratic in the radius.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from weakiv._distributions.rays import Rays
from weakiv._inference.base import Outcome
from weakiv._inference.conditional import Conditional, Simulated
from weakiv._inference.whole_process.centring import centred, raised
from weakiv._moments.process import CalibratedNulls, MomentProcess, Moments, Nulls
from weakiv._numerics.linalg import squared, transpose
from weakiv._search.nodes.alternatives import alternatives
from weakiv._search.nodes.base import Alternatives
from weakiv._typing import Array

_RESOLVED = 50.0  # how far above its minimum S is resolved by the shared nodes
_FURTHEST = 1e12  # standard errors
_COARSER = 1.25  # the spacing of the nodes that gauge their own error


class Redrawn:
    """The process at M alternatives as a function of g at each of N nulls.

    ``h`` has shape (N, M, rows, k) and ``a`` (N, M, rows, k, k). Row 0 is the
    moments, and the others, if asked for, are D.
    """

    def __init__(
        self,
        nulls: Nulls,
        moments: Moments,
        basis: Array | None = None,
        *,
        derivatives: bool = False,
    ) -> None:
        rows = slice(None if derivatives else 1)
        noise = moments.noise if derivatives else moments.own_noise
        plain = nulls.plain if isinstance(nulls, CalibratedNulls) else nulls
        self.observed = plain.seen(moments)[..., rows, :]
        own = nulls.frame @ nulls.moments.noise[:, 0]
        own = own if basis is None else own @ basis
        flat = np.tensordot(noise, own, axes=(-1, -1))
        self.a = np.ascontiguousarray(np.moveaxis(flat, -2, 0))
        self.h = self.observed - self._explained(plain)
        self.density: Array | float = 1.0  # the factor on the default prior
        if isinstance(nulls, CalibratedNulls):
            if np.isfinite(nulls.calibration.ceiling):
                self.h, self.a, self.density = centred(
                    nulls, self.h, self.a, self.observed, noise
                )
            elif (nulls.shrinkage < 1).any():
                self.h, self.a, self.density = raised(nulls, self.h, self.a, noise)
            self.observed = self.h + self._explained(nulls)

    def _explained(self, nulls: Nulls) -> Array:
        flat = self.a.reshape(len(nulls), -1, self.a.shape[-1])
        return (flat @ nulls.rotated[..., None]).reshape(self.a.shape[:-1])

    def quadratic(self, rays: Rays, dtype: Any = float) -> tuple[Array, Array, Array]:
        """Return (c, l, q), so that rho^2 - S = q rho^2 - 2 l rho - c at each node.

        The last two have shape (N, M, B).
        """
        c, linear, square = self.polynomial(dtype)
        first, second = monomials(rays, dtype)
        return c, linear @ first, square @ second

    def polynomial(self, dtype: Any) -> tuple[Array, Array, Array]:
        """Return c, and the coefficients of l and q on a ray's ``monomials``."""
        h, a = self.h[:, :, 0], self.a[:, :, 0]
        # A node this far off counts for nothing, and further would overflow single precision.
        h = h / np.maximum(np.abs(h).max(axis=-1, keepdims=True) / _FURTHEST, 1)
        linear = (h[..., None, :] @ a)[..., 0, :]
        i, j = np.triu_indices(a.shape[-1])
        form = (np.eye(a.shape[-1]) - transpose(a) @ a)[..., i, j]
        return squared(h)[..., None], linear.astype(dtype), form.astype(dtype)


def monomials(rays: Rays, dtype: Any) -> tuple[Array, Array]:
    """Return each ray's coordinates, (k, B), and their products in a quadratic form."""
    u = rays.directions
    i, j = np.triu_indices(u.shape[1])
    return u.T.astype(dtype), (u[:, i] * u[:, j] * (2 - (i == j))).T.astype(dtype)


@dataclass(frozen=True, kw_only=True)
class WholeProcess(Simulated, Conditional):
    """A test that looks at the process over all alternatives."""

    around: Any = field(default=None, init=False, repr=False)
    detail: float = field(default=1, init=False, repr=False)

    def nodes(self, process: MomentProcess) -> Alternatives:
        """Return the alternatives to search or integrate over."""
        return alternatives(process, self.around, None, self.detail)

    def prepare(self, process: MomentProcess) -> None:
        """Build what all nulls share, before the work is split."""
        self.nodes(process)

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        return len(self.nodes(process).theta)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        test = self
        if null.s.item() > least_s(null, self.nodes(null.process)).item() + _RESOLVED:
            # The p-value is nil either way, but the critical value needs nodes here.
            test = self._with("around", tuple(null.theta[0]))
        found = Conditional.outcome(test, null)
        error = float(np.hypot(found.mc_error, test.node_error(null, found.pvalue)))
        undefined = self.nodes(null.process).undefined
        details = found.details | ({"n_undefined": undefined} if undefined else {})
        return replace(found, details=details, mc_error=error)

    def node_error(self, null: Nulls, pvalue: float) -> float:
        """Return by how much the p-value moves when the nodes are further apart."""
        coarse = self._with("detail", _COARSER**-null.process.p)
        return abs(coarse.pvalues(null).item() - pvalue)

    def _with(self, name: str, value: Any) -> "WholeProcess":
        other = copy.copy(self)  # replace() would draw a new seed
        object.__setattr__(other, name, value)
        return other


def least_s(nulls: Nulls, nodes: Alternatives) -> Array:
    """Return the smallest S among the nodes."""
    if isinstance(nulls, CalibratedNulls):
        values = Redrawn(nulls, nodes.moments, nodes.basis).observed
    else:
        values = nulls.seen(nodes.moments)
    return np.min(squared(values[..., 0, :]), axis=-1)


def inside(nulls: Nulls) -> tuple[Nulls, Array]:
    """Move nulls off the ends of the line, beyond which no alternative lies.

    Also returns their coordinates.
    """
    process = nulls.process
    at = process.coordinates(nulls.theta)
    moved = np.clip(at, 1e-5 - np.pi / 2, np.pi / 2 - 1e-5)
    theta = np.where(moved == at, nulls.theta, process.values(moved))
    return nulls if (moved == at).all() else process.at(theta).tested, moved
