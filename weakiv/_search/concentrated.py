r"""The process in some of the parameters, with the q others at their restricted CUE.

Estimating q nuisance parameters uses up q moments. With :math:`D_2` (k, q) their columns
of D, what is left is

.. math:: \tilde g(\theta_1) = Q' g(\theta_1, \hat\theta_2(\theta_1)), \qquad Q' D_2 = 0,

for orthonormal Q of shape (k, k - q). Projecting the noise in the same way is the
covariance correction of Andrews and Mikusheva (2016, §5).
"""

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.box import BoxProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess, Moments, Nulls, Order
from weakiv._numerics.linalg import squared, transpose
from weakiv._numerics.points import even_directions, scatter
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import FLAT, local_minima, pull
from weakiv._search.minima.multistart import ROUGH_LIMITS
from weakiv._search.minima.scan import within
from weakiv._search.nodes.sphere import squeeze
from weakiv._typing import Array

_STARTS = 3  # from each scan
_MODES = 8  # of the parent, each of which is followed
_MOST_POINTS = 7  # a scan has 2**(4 + q) points, up to 2 to this power
_SHORT_OF_INFINITY = 1e-7  # radians


class Concentrated(BoxProcess):
    """A view of ``parent`` in the parameters ``kept``."""

    def __init__(self, parent: MomentProcess, kept: Order) -> None:
        self.parent, self.kept = parent, list(kept)
        self.view_of = parent, self.kept
        self.others = [j for j in range(parent.p) if j not in kept]
        self.order, self.q = (*self.others, *kept), len(self.others)
        self.p, self.k = len(kept), parent.k - self.q
        self.stepped, self.largest_s = parent.stepped, parent.largest_s
        self.clusters, self.calibration = parent.clusters, parent.calibration
        self.bounds, self.df_resid = parent.bounds[self.kept], parent.df_resid
        self.cosines, self.is_local = parent.cosines, parent.is_local
        if not parent.linear:
            self.box = parent.box[self.kept]

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return self.parent.point_size

    @property
    def light_size(self) -> int:
        """The same without the noise of the derivatives."""
        return self.parent.light_size

    def require(self, what: str, *, derivatives: bool = False) -> None:
        """Refuse if the parent's covariance cannot be inverted."""
        self.parent.require(what, derivatives=derivatives)

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""
        full = np.zeros((len(coordinates), self.parent.p))
        # At infinity itself the other parameters would have no digits left.
        edge = np.pi / 2 - np.where(np.isinf(self.bounds[:, 1]), _SHORT_OF_INFINITY, 0)
        full[:, self.kept] = np.clip(coordinates.reshape(-1, self.p), -edge, edge)
        return self.parent.values(full)[:, self.kept]

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return self.parent.coordinates(
            self.joined(theta, minima(self.parent).theta[0])
        )[:, self.kept]

    def joined(self, theta: Array, full: Array) -> Array:
        """Return the parent's points ``full``, with the kept parameters set to ``theta``."""
        shape = np.broadcast_shapes(theta.shape[:-1], full.shape[:-1])
        out = np.broadcast_to(full, (*shape, self.parent.p)).copy()
        out[..., self.kept] = theta
        return out

    def scan(self, theta: Array, doublings: int = 0) -> Array:
        """Return evenly spread values of the other parameters at each point, (N, C, p)."""
        parent, found, power = self.parent, minima(self.parent), self._power + doublings
        full = self.joined(theta, found.theta[0])
        if self.is_local:
            return full[:, None]
        if isinstance(parent, LinearProcess):  # half of them where S is low
            rows = parent.slice_rows(full, self.order, self.q)
            even = even_directions(1 + self.q, power - 1)
            crowded = even @ transpose(squeeze(parent.mean @ transpose(rows)))
            return parent.within(
                full, self.order[: self.q], np.hstack([even @ rows, crowded @ rows])
            )
        spread = np.zeros((2**power, parent.p))
        spread[:, self.others] = scatter(self.q, power)
        if found.focus is not None:  # and as many again where the minimum is
            spread = np.vstack([spread, within(found.focus, spread)])
        return self.joined(theta[:, None], parent.values(spread))

    @property
    def _power(self) -> int:
        return min(4 + self.q, _MOST_POINTS)

    @property
    def modes(self) -> Array:
        """The parent's local minima from which every restricted search starts."""
        return minima(self.parent).rivals(_MODES)

    def guesses(self, theta: Array) -> Array:
        """Return a point with low S at each point, (N, p), at little cost."""
        parent, known = self.parent, self.joined(theta, self.modes[0])
        if isinstance(parent, LinearProcess):  # the minimum under homoskedasticity
            return parent.sliced(known, self.order, self.q)[1]
        return known

    def candidates(self, theta: Array) -> tuple[Array, Array]:
        """Return restricted local minima of S at each point, (N, C, p), and their S."""
        parent, count = self.parent, len(theta)
        known = self.joined(theta[:, None], self.modes)
        if parent.linear:
            near = self.guesses(theta)[:, None]
            if parent.homoskedastic:
                return near, parent.at(near[:, 0]).s[:, None]
        else:
            on = parent.rough if isinstance(parent, SmoothProcess) else parent
            near = pull(on, known.reshape(-1, parent.p), tuple(self.others), self.q)
            near = near.reshape(known.shape)
            if self.is_local:
                free = tuple(self.others), self.q
                found, s, _ = local_minima(on, near[:, 0], *free, **ROUGH_LIMITS)
                return found[:, None], s[:, None]
        # With the minima among the points scanned, no search ends above one of them.
        scan = np.hstack([self.scan(theta), known])
        heights = parent.s_at(scan.reshape(-1, parent.p))
        heights, size = heights.reshape(count, -1), 2**self._power
        cuts = range(0, scan.shape[1] - known.shape[1], size)
        parts = np.split(np.arange(scan.shape[1]), cuts[1:])
        best = np.hstack(
            [x[np.argsort(heights[:, x], axis=1)[:, :_STARTS]] for x in parts]
        )
        starts = np.hstack([near, np.take_along_axis(scan, best[..., None], 1)])
        if parent.stepped:  # descent means little on steps, so look around each start
            return self._looked_around(starts)
        if isinstance(parent, SmoothProcess):
            return self._descended_roughly(parent, starts)
        found, s, _ = local_minima(
            parent, starts.reshape(-1, parent.p), self.order, self.q
        )
        return found.reshape(starts.shape), s.reshape(count, -1)

    def _descended_roughly(
        self, parent: SmoothProcess, starts: Array
    ) -> tuple[Array, Array]:
        """Descend with one-sided derivatives, and then from the best with accurate ones."""
        flat, free = starts.reshape(-1, parent.p), (tuple(self.others), self.q)
        found, s, _ = local_minima(parent.rough, flat, *free, **ROUGH_LIMITS)
        found, s = found.reshape(starts.shape), s.reshape(starts.shape[:2])
        best = np.arange(len(starts)), s.argmin(axis=1)
        found[best], s[best], _ = local_minima(parent, found[best], *free)
        return found, s

    def _looked_around(self, starts: Array) -> tuple[Array, Array]:
        parent, flat = self.parent, starts[:, :2].reshape(-1, self.parent.p)
        d = np.nan_to_num(
            parent.map(lambda x: parent.expansions(x.theta, self.order), flat)
        )
        steps = scatter(self.q, 3 + self.q) / np.sqrt(
            squared(d[:, None, 1 : 1 + self.q]) + FLAT
        )
        repeated = np.repeat(flat, steps.shape[1], axis=0)
        near = parent.move(repeated, steps.reshape(-1, self.q), self.order)
        points = np.hstack([starts, near.reshape(len(starts), -1, parent.p)])
        s = parent.s_at(points.reshape(-1, parent.p))
        return points, np.nan_to_num(s, nan=np.inf).reshape(points.shape[:2])

    def restricted(self, theta: Array) -> Array:
        """Return the parent's points of least S."""
        found, s = self.candidates(theta)
        return found[np.arange(len(theta)), np.argmin(s, axis=1)]

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at parameter values of shape (N, p)."""
        return self.moments_at(self.restricted(theta))

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values of shape (N, p)."""
        return _RestrictedNulls(self, theta)

    def moments_at(self, full: Array) -> Moments:
        """Return the standardised moments, given the parent's restricted minima."""
        q = self.q
        moments = self.parent.moments(full, self.order)
        g, d = np.split(np.nan_to_num(moments.value), [1], axis=1)  # NaN returns below
        # At a bound g is not orthogonal to these derivatives, but none of it may be lost.
        d[:, :q] -= d[:, :q] @ transpose(g) * g / (squared(g)[..., None] + 1e-12)
        basis, upper = np.linalg.qr(transpose(d[:, :q]), mode="complete")
        rest = transpose(basis[..., q:])
        # A kept parameter moves the others with it, and so takes on their noise.
        drag = transpose(
            np.linalg.pinv(upper[:, :q]) @ transpose(d[:, q:] @ basis[..., :q])
        )
        own = np.broadcast_to(np.eye(self.p), (len(full), self.p, self.p))
        rows = np.zeros((len(full), 1 + self.p, 1 + self.parent.p))
        rows[:, 0, 0] = 1
        per_coordinate = self.parent.to_coordinates(full, self.order)[:, q:, q:]
        rows[:, 1:, 1:] = per_coordinate @ np.concatenate([-drag, own], axis=2)
        noise = rest[:, None] @ np.einsum("nab,nbkm->nakm", rows, moments.noise)
        slope = np.einsum("nab,nbij->naij", rows[:, 1:, 1:], moments.slope)
        slope = rest[:, None] @ slope @ transpose(rest)[:, None]
        value = rows @ np.hstack([moments.value[:, :1], d]) @ transpose(rest)
        return Moments(value, noise, slope)


class _RestrictedNulls(Nulls):
    """Null values that keep the restricted minima, which are costly to find."""

    process: Concentrated

    @cached_property
    def unrestricted(self) -> Nulls:
        return self.process.parent.at(self.process.restricted(self.theta))

    @cached_property
    def moments(self) -> Moments:
        return self.process.moments_at(self.unrestricted.theta)
