"""The process in some of the parameters, with the others at their restricted CUE.

Estimating q nuisance parameters uses up q moments. What is left is the part of g
that is orthogonal to their derivatives, and projecting the noise in the same way
is the covariance correction of Andrews and Mikusheva (2016, §5).
"""

import dataclasses

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.alternatives import reference_density
from weakiv._moments.box import BoxProcess
from weakiv._moments.process import Jets, MomentProcess, Order, squared, transpose
from weakiv._moments.search import FLAT, Minima, local_minima, scatter
from weakiv._typing import Array

_STARTS = 3  # from each scan
_MODES = 8


class Concentrated(BoxProcess):
    """A view of ``parent`` in the parameters ``kept``."""

    def __init__(self, parent: MomentProcess, kept: Order) -> None:
        self.parent, self.kept = parent, list(kept)
        self.others = [j for j in range(parent.p) if j not in kept]
        self.order, self.q = (*self.others, *kept), len(self.others)
        self.p, self.k = len(kept), parent.k - self.q
        self.rough, self.largest_s = parent.rough, parent.largest_s
        self.clusters = parent.clusters
        self.bounds, self.df_resid = parent.bounds[self.kept], parent.df_resid

    @property
    def jet_size(self) -> int:
        """The number of floats that one point's jets take."""
        return self.parent.jet_size

    def require(self, what: str, *, derivatives: bool = False) -> None:
        """Refuse if the parent's covariance cannot be inverted."""
        self.parent.require(what, derivatives=derivatives)

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""
        full = np.zeros((len(coordinates), self.parent.p))
        # At infinity itself the other parameters would have no digits left.
        edge = np.pi / 2 - 1e-7 * np.isinf(self.bounds[:, 1])
        full[:, self.kept] = np.clip(coordinates.reshape(-1, self.p), -edge, edge)
        return self.parent.values(full)[:, self.kept]

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return self.parent.coordinates(self.joined(theta, self.parent.minima.theta[0]))[
            :, self.kept
        ]

    def density(self, coordinates: Array) -> Array:
        """Return the default prior: the parent's kind."""
        if np.isfinite(self.bounds).all():
            return super().density(coordinates)
        return self.map(
            lambda nulls: reference_density(nulls.jets), self.values(coordinates)
        )

    @cached_property
    def minima(self) -> Minima:
        """The local minima of S."""
        found = self.parent.minima
        focus = None if found.focus is None else found.focus[:, self.kept]
        return dataclasses.replace(found, theta=found.theta[:, self.kept], focus=focus)

    def joined(self, theta: Array, full: Array) -> Array:
        """Return the parent's points ``full``, with the kept parameters set to ``theta``."""
        shape = np.broadcast_shapes(theta.shape[:-1], full.shape[:-1])
        out = np.broadcast_to(full, (*shape, self.parent.p)).copy()
        out[..., self.kept] = theta
        return out

    def scan(self, theta: Array, doublings: int = 0) -> Array:
        """Return evenly spread values of the other parameters at each point, (N, C, p)."""
        full = self.joined(theta, self.parent.minima.theta[0])
        return self.parent.scatter(full, self.order, self.q, self._power + doublings)

    @property
    def _power(self) -> int:
        return min(4 + self.q, 7)

    @property
    def modes(self) -> Array:
        """The parent's local minima from which every restricted search starts."""
        return self.parent.minima.rivals(_MODES)

    def candidates(self, theta: Array) -> tuple[Array, Array]:
        """Return restricted local minima of S at each point, (N, C, p), and their S."""
        parent, count = self.parent, len(theta)
        known = self.joined(theta[:, None], self.modes)
        # A linear model's guess does not depend on where it starts.
        leads = known if np.isfinite(self.bounds).all() else known[:, :1]
        near = parent.guess(leads.reshape(-1, parent.p), self.order, self.q)
        near = near.reshape(leads.shape)
        if parent.unimodal:
            return near, parent.at(near[:, 0]).s[:, None]
        # With the minima among the points scanned, no search ends above one of them.
        scan = np.hstack([self.scan(theta), known])
        heights = parent.map(lambda nulls: nulls.s, scan.reshape(-1, parent.p))
        heights, size = heights.reshape(count, -1), 2**self._power
        cuts = range(0, scan.shape[1] - known.shape[1], size)
        parts = np.split(np.arange(scan.shape[1]), cuts[1:])
        best = np.hstack(
            [x[np.argsort(heights[:, x], axis=1)[:, :_STARTS]] for x in parts]
        )
        starts = np.hstack([near, np.take_along_axis(scan, best[..., None], 1)])
        if parent.rough:  # descent means little on steps, so look around each start
            return self._looked_around(starts)
        found, s, _ = local_minima(
            parent, starts.reshape(-1, parent.p), self.order, self.q
        )
        return found.reshape(starts.shape), s.reshape(count, -1)

    def _looked_around(self, starts: Array) -> tuple[Array, Array]:
        parent, flat = self.parent, starts[:, :2].reshape(-1, self.parent.p)
        d = np.nan_to_num(
            parent.map(lambda x: parent.jets(x.theta, self.order).value, flat)
        )
        steps = scatter(self.q, 3 + self.q) / np.sqrt(
            squared(d[:, None, 1 : 1 + self.q]) + FLAT
        )
        repeated = np.repeat(flat, steps.shape[1], axis=0)
        near = parent.move(repeated, steps.reshape(-1, self.q), self.order)
        points = np.hstack([starts, near.reshape(len(starts), -1, parent.p)])
        s = parent.map(lambda nulls: nulls.s, points.reshape(-1, parent.p))
        return points, np.nan_to_num(s, nan=np.inf).reshape(points.shape[:2])

    def restricted(self, theta: Array) -> Array:
        """Return the parent's points of least S."""
        found, s = self.candidates(theta)
        return found[np.arange(len(theta)), np.argmin(s, axis=1)]

    def jets(self, theta: Array, order: Order | None = None) -> Jets:
        """Return the standardised moments at parameter values of shape (N, p)."""
        full, q = self.restricted(theta), self.q
        jets = self.parent.jets(full, self.order)
        g, d = np.split(np.nan_to_num(jets.value), [1], axis=1)  # NaN returns below
        # At a bound g is not orthogonal to these derivatives, but none of it may be lost.
        d[:, :q] -= d[:, :q] @ transpose(g) * g / (squared(g)[..., None] + 1e-12)
        basis, upper = np.linalg.qr(transpose(d[:, :q]), mode="complete")
        rest = transpose(basis[..., q:])
        # A kept parameter moves the others with it, and so takes on their noise.
        drag = transpose(
            np.linalg.pinv(upper[:, :q]) @ transpose(d[:, q:] @ basis[..., :q])
        )
        own = np.broadcast_to(np.eye(self.p), (len(theta), self.p, self.p))
        rows = np.zeros((len(theta), 1 + self.p, 1 + self.parent.p))
        rows[:, 0, 0] = 1
        stretch = self.parent.stretch(full, self.order)[:, q:, q:]
        rows[:, 1:, 1:] = stretch @ np.concatenate([-drag, own], axis=2)
        noise = rest[:, None] @ np.einsum("nab,nbkm->nakm", rows, jets.noise)
        slope = np.einsum("nab,nbij->naij", rows[:, 1:, 1:], jets.slope)
        slope = rest[:, None] @ slope @ transpose(rest)[:, None]
        value = rows @ np.hstack([jets.value[:, :1], d]) @ transpose(rest)
        return Jets(value, noise, slope)
