r"""The process in some of the parameters, with the q others at their restricted CUE.

Estimating q nuisance parameters uses up q moments. With :math:`D_2` (k, q) their columns
of D, what is left is

.. math:: \tilde g(\theta_1) = Q' g(\theta_1, \hat\theta_2(\theta_1)), \qquad Q' D_2 = 0,

for orthonormal Q of shape (k, k - q). Projecting the noise in the same way is the
covariance correction of Andrews and Mikusheva (2016, §5).
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.box import BoxProcess
from weakiv._moments.process import MomentProcess, Moments, Nulls, Order
from weakiv._moments.projected import projected_off
from weakiv._numerics.linalg import squared, transpose
from weakiv._numerics.points import even_directions, scatter
from weakiv._search.minima.best import minima
from weakiv._search.minima.infinity import START_SHORT, far_valleys
from weakiv._search.minima.local import FLAT, RIVAL, Minima, local_minima, pull
from weakiv._search.minima.multistart import ROUGH_LIMITS
from weakiv._search.minima.scan import within
from weakiv._search.nodes.sphere import squeeze
from weakiv._search.survey import RANGES, Survey, wide_survey
from weakiv._typing import Array

_STARTS = 3  # from each scan
_MODES = 8  # of the parent, each of which is followed
_MOST_POINTS = 7  # a scan has 2**(4 + q) points, up to 2 to this power
# In radians. Far out, several linear equations no longer depend on their coefficients' ratios.
_SHORT_OF_INFINITY = {"linear": 1e-7, "nonlinear": 1e-5, "equations": 1e-4}
# The work of a scan at each null, beyond which one survey takes its place.
_MOST_SCANNED = 5e5
_CLEARLY_BELOW = 0.8  # of a level of S
_FIRST_STEPS = 6  # of a descent, after which it may be clear that it need not go on
_CORRELATION_RIDGE = 1e-12
_FAR_OFF = 1e50  # a slope, or a gap in standard errors, that stands for any more
_REACH = 5.0  # standard errors from a survey, beyond which a null is far
_LITTLE_WORK, _THOROUGH = 3e3, 4
_NEAREST = 12  # points of a survey that are moved to each null


class Concentrated(BoxProcess):
    """A view of ``parent`` in the parameters ``kept``.

    Along the first q tangents of ``chart``, in ``order``, the view's own parameters stay.
    """

    parent: MomentProcess
    _found: dict[bytes, tuple[Array, Array]] | None = None  # restricted minima, by null
    _enough: float | None = None  # an S so low that no lower one is looked for

    def __init__(self, parent: MomentProcess, kept: Order) -> None:
        self.kept, self.others = (
            list(kept),
            [j for j in range(parent.p) if j not in kept],
        )
        self._adopt(parent, parent, len(kept))
        self.order, self.bounds = (*self.others, *kept), parent.bounds[self.kept]
        if not parent.is_projective:
            self.box = parent.box[self.kept]

    def _adopt(self, parent: MomentProcess, chart: MomentProcess, p: int) -> None:
        self.parent, self.chart, self.p, self.q = parent, chart, p, parent.p - p
        self.k, self.df_resid = parent.k - self.q, parent.df_resid
        self.stepped, self.largest_s = parent.stepped, parent.largest_s
        self.clusters, self.calibration = parent.clusters, parent.calibration
        self.cosines, self.is_local = parent.cosines, parent.is_local

    def remembering(self, level: float | None) -> "Concentrated":
        """Return the view for one search, which finds each null's restricted minima once.

        Given the ``level`` of S that decides, it stops at any point that is clearly below.
        """
        other = copy.copy(self)
        other._found, other._enough = {}, level and _CLEARLY_BELOW * level
        return other

    def shadow(self, full: Array) -> Array:
        """Return the view's parameters at points of the parent."""
        return full[..., self.kept]

    def gradients(self, full: Array) -> Array:
        """Return their derivatives in the parent's parameters, (N, p, the parent's p)."""
        rows = np.eye(self.parent.p)[self.kept]
        return np.broadcast_to(rows, (len(full), *rows.shape))

    def axes(self, point: Array) -> Array:
        """Return how one point of the parent moves with each of the view's parameters alone."""
        return np.eye(self.parent.p)[self.kept]

    def part(self, place: int) -> "Concentrated":
        """Return the parent's view in one of this view's parameters."""
        return Concentrated(self.parent, (self.kept[place],))

    def seen(self, found: Minima) -> Minima:
        """Return the parent's minima as the view's."""
        focus = None if found.focus is None else found.focus[:, self.kept]
        return replace(found, theta=self.shadow(found.theta), focus=focus)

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
        kind = "linear" if self.is_projective else "nonlinear"
        if getattr(self.parent, "equations", None) is not None:
            kind = "equations"
        edge = np.pi / 2 - np.isinf(self.bounds[:, 1]) * _SHORT_OF_INFINITY[kind]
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
        if not self.is_scanned:
            return self.starts(theta, self._survey)
        return self._even_scan(theta, doublings)

    def _even_scan(self, theta: Array, doublings: int = 0) -> Array:
        parent, found, power = self.parent, minima(self.parent), self._power + doublings
        full = self.joined(theta, found.theta[0])
        if isinstance(parent, LinearProcess):  # half of them where S is low
            rows = parent.slice_rows(full, self.order, self.q)
            even = even_directions(1 + self.q, power - 1)
            crowded = even @ transpose(squeeze(parent.mean @ transpose(rows)))
            far = self._far_valleys + START_SHORT * rows[:, :1]
            directions = np.hstack([even @ rows, crowded @ rows, far])
            return parent.within(full, self.order[: self.q], directions)
        spread = np.zeros((2**power, parent.p))
        spread[:, self.others] = scatter(self.q, power)
        if found.focus is not None:  # and as many again where the minimum is
            spread = np.vstack([spread, within(found.focus, spread)])
        return self.joined(theta[:, None], parent.values(spread))

    @cached_property
    def _far_valleys(self) -> Array:
        """The directions in which a linear model's other coefficients can grow while S is low."""
        parent = self.parent
        assert isinstance(parent, LinearProcess)
        level = minima(parent).values[0] + RIVAL
        return far_valleys(parent, self.order[: self.q], level)

    @property
    def _survey(self) -> Survey:
        return wide_survey(self.parent, sound=self._is_open)

    @property
    def _is_open(self) -> bool:
        """Whether some parameters of a nonlinear model have no bounds, to keep off thin points."""
        parent = self.parent
        return not (parent.is_projective or parent.parent) and bool(
            np.isinf(parent.bounds).any()
        )

    @property
    def _power(self) -> int:
        return min(4 + self.q, _MOST_POINTS)

    @property
    def modes(self) -> Array:
        """The parent's local minima from which every restricted search starts."""
        return minima(self.parent).rivals(_MODES)

    def guesses(self, theta: Array) -> Array:
        """Return a point with low S at each point, (N, p), at little cost."""
        if not self.is_scanned:
            return self.starts(theta, self._survey)[:, 0]
        parent, known = self.parent, self.joined(theta, self.modes[0])
        if isinstance(parent, LinearProcess):  # the minimum under homoskedasticity
            return parent.sliced(known, self.order, self.q)[1]
        return known

    def starts(self, theta: Array, found: Survey, count: int = _NEAREST) -> Array:
        """Return a survey's minima and its nearest other points, moved to each null, (N, C, p)."""
        across, weighted, distances = self._towards(theta, found)
        # Within a standard error all are as near, and the survey's order spreads the choice.
        spread = np.arange(len(found.theta)) * (np.sqrt(5) - 1) / 2 % 1
        distances = np.maximum(distances, 1) + spread
        # A point with huge errors is near every null, so half are the lowest that are plainly near.
        own = self.coordinates(np.nan_to_num(self.shadow(found.theta)))
        widths = np.ptp(own, axis=0) / RANGES + 1e-12
        plain = np.nan_to_num(found.s) + squared(
            (self.coordinates(theta)[:, None] - own) / widths
        )
        ranks = np.minimum(
            *(x.argsort(axis=1).argsort(axis=1) for x in (distances, plain))
        )
        ranks[:, : found.modes] = -np.arange(found.modes, 0, -1)
        chosen = np.argsort(ranks, axis=1, kind="stable")[:, : found.modes + count]
        weighted = np.take_along_axis(weighted, chosen[..., None], 1)
        moved = found.theta[chosen] + (weighted[:, :, None] @ across[chosen])[:, :, 0]
        return self.placed(theta, found.theta[chosen], moved, found.variances[chosen])

    @property
    def thoroughness(self) -> int:
        """A multiple of the usual starts, which make up for a scan if the model is cheap."""
        parent = self.parent
        if self.is_scanned or parent.is_costly or parent.work > _LITTLE_WORK:
            return 1
        return _THOROUGH

    def spread(self, theta: Array, found: Survey) -> Array:
        """Return points on each null, (N, C, p), that are spread over a survey's region."""
        starts = self.starts(theta, found, _NEAREST * self.thoroughness)[
            :, found.modes :
        ]
        if not self.is_scanned:
            return starts
        more = self.candidates(theta)[0] if self.stepped else self.scan(theta)
        return np.hstack([starts, more])

    def gaps(self) -> Array:
        """Return values (N, 1) that may be rejected amid a local set. A parameter has none."""
        return np.empty((0, 1))

    def are_near(self, theta: Array, found: Survey) -> Array:
        """Mark the nulls that may meet a survey's region, judging by its points' own errors."""
        return np.asarray(
            np.abs(self._towards(theta, found)[2]).min(axis=1) < _REACH**2
        )

    def _towards(self, theta: Array, found: Survey) -> tuple[Array, Array, Array]:
        """Return N V at each point, and to each null its gap over N V N' and squared distance."""
        gradients = np.nan_to_num(self.gradients(found.theta)).clip(-_FAR_OFF, _FAR_OFF)
        across = gradients @ found.variances
        variances = across @ transpose(gradients)
        units = np.sqrt(np.abs(np.einsum("mii->mi", variances))) + 1e-100
        correlations = variances / units[:, None] / units[..., None]
        precisions = np.linalg.inv(correlations + _CORRELATION_RIDGE * np.eye(self.p))
        with np.errstate(over="ignore"):
            gaps = (theta[:, None] - self.shadow(found.theta)) / units
        gaps = np.nan_to_num(gaps, nan=_FAR_OFF).clip(-_FAR_OFF, _FAR_OFF)
        weighted = np.einsum("nma,mab->nmb", gaps, precisions)
        return across, weighted / units, np.sum(weighted * gaps, axis=2)

    def placed(self, theta: Array, old: Array, moved: Array, variances: Array) -> Array:
        """Return points on each null, given points (N, C, p) and first guesses of where they go."""
        return self.joined(theta[:, None], np.clip(moved, *self.parent.bounds.T))

    @property
    def is_scanned(self) -> bool:
        """Whether the other parameters are few or cheap enough to be scanned at each null."""
        parent = self.parent
        if self.is_local or self._is_open:
            return False
        is_cheap = parent.work * 2**self._power <= _MOST_SCANNED
        is_simple = parent.linear or parent.stepped or parent.parent
        return bool(is_simple or self.q == 1 or is_cheap)

    def candidates(self, theta: Array) -> tuple[Array, Array]:
        """Return restricted local minima of S at each point, (N, C, p), and their S."""
        known, keys = self._found, [point.tobytes() for point in theta]
        if known is None or not keys:
            return self._candidates(theta)
        if new := [i for i, key in enumerate(keys) if key not in known]:
            found = zip(*self._candidates(theta[new]), strict=True)
            known.update(zip([keys[i] for i in new], found, strict=True))
        points, s = map(np.array, zip(*(known[key] for key in keys), strict=True))
        return points, s

    def _candidates(self, theta: Array) -> tuple[Array, Array]:
        parent, count = self.parent, len(theta)
        if not self.is_scanned:
            starts = self._chosen_starts(theta)
            found, s = self._descended(starts)
            if self._is_open:
                return self._off_plateaus(starts, found, s)
            if not self.is_local and (lost := np.isinf(s).all(axis=1)).any():
                # The valley has left the model's domain, which may still reach these nulls.
                scan = self.lowest(self._even_scan(theta[lost]), 0, 1)
                found[lost, :1], s[lost, :1] = self._descended(scan)
            return found, s
        known = self.joined(theta[:, None], self.modes)
        if parent.linear:
            near = self.guesses(theta)[:, None]
            if parent.homoskedastic:
                return near, parent.at(near[:, 0]).s[:, None]
        else:
            near = pull(parent.rough, known.reshape(-1, parent.p), *self._free)
            near = near.reshape(known.shape)
        # Each far valley is followed, since S at its end says little about its floor.
        scan, size = self.scan(theta), 2**self._power
        scan, far = np.split(scan, [scan.shape[1] // size * size], axis=1)
        cuts = range(size, scan.shape[1], size)
        # With the minima among the points scanned, no search ends above one of them.
        scan = np.hstack([scan, known])
        heights = parent.s_at(scan.reshape(-1, parent.p)).reshape(count, -1)
        parts = np.split(np.arange(scan.shape[1]), cuts)
        best = np.hstack(
            [x[np.argsort(heights[:, x], axis=1)[:, :_STARTS]] for x in parts]
        )
        starts = np.hstack([near, np.take_along_axis(scan, best[..., None], 1), far])
        if parent.stepped:  # descent means little on steps, so look around each start
            return self._looked_around(starts)
        return self._descended(starts)

    def _chosen_starts(self, theta: Array) -> Array:
        """Return the survey's minima and its best near points, moved to each null."""
        starts = self.starts(theta, self._survey)
        return self.lowest(starts, self._survey.modes, _STARTS)

    def _off_plateaus(
        self, starts: Array, found: Array, s: Array
    ) -> tuple[Array, Array]:
        """Put steps of iterated GMM in place of the descents that have left for thin points."""
        is_lost = np.isfinite(s)
        is_lost[is_lost] = self._survey.are_thin(self.parent, found[is_lost])
        if is_lost.any():
            found[is_lost] = pull(self.chart.rough, starts[is_lost], *self._free)
            s[is_lost] = self.s_of(found[is_lost])
        return found, s

    def lowest(self, starts: Array, first: int, count: int) -> Array:
        """Return each null's ``first`` starts, and of the others the ``count`` with least S."""
        others = starts[:, first:]
        if others.shape[1] > count:
            best = np.argsort(self.s_of(others), axis=1)[:, :count]
            others = np.take_along_axis(others, best[..., None], 1)
        return np.hstack([starts[:, :first], others])

    def s_of(self, points: Array) -> Array:
        """Return S at the parent's points, infinite where there is no point or it is undefined."""
        s, exists = np.full(points.shape[:-1], np.inf), ~np.isnan(points[..., 0])
        if exists.any():
            s[exists] = self.parent.s_at(points[exists])
        return np.where(np.isnan(s), np.inf, s)

    @property
    def _free(self) -> tuple[Order, int]:
        """The tangents along which a restricted search needs derivatives, and their number."""
        return (self.order if self.parent.linear else self.order[: self.q]), self.q

    def descended(self, starts: Array, **limits: Any) -> tuple[Array, Array]:
        """Descend roughly in the other parameters, from starts of any shape that exist."""
        found, s = starts.copy(), np.full(starts.shape[:-1], np.inf)
        if not self.q:  # as many functions as parameters leave nothing to search
            return found, self.s_of(found)
        if (exists := ~np.isnan(starts[..., 0])).any():
            found[exists], s[exists], _ = local_minima(
                self.chart.rough, starts[exists], *self._free, **limits
            )
        return found, s

    def _descended(self, starts: Array) -> tuple[Array, Array]:
        """Descend with any cheap derivatives, and then from the best with accurate ones."""
        if self.parent.linear:
            return self.descended(starts)
        if self._enough:
            return self._descended_enough(starts, self._enough)
        found, s = self.descended(starts, **ROUGH_LIMITS)
        rows = np.flatnonzero(np.isfinite(s).any(axis=1))
        if rows.size and self.q and not self.is_local:
            best = rows, s[rows].argmin(axis=1)
            found[best], s[best], _ = local_minima(self.chart, found[best], *self._free)
        return found, s

    def _descended_enough(self, starts: Array, enough: float) -> tuple[Array, Array]:
        """Descend from the first start, and then from the others while none is low enough."""
        found, s = starts.copy(), np.full(starts.shape[:2], np.inf)
        found[:, 0], s[:, 0] = self.descended(starts[:, 0], **ROUGH_LIMITS)

        def undecided() -> Array:
            counts = s <= enough
            if self._is_open:
                counts[counts] = ~self._survey.are_thin(self.parent, found[counts])
            return np.asarray(~counts.any(axis=1))

        for limits in ROUGH_LIMITS | {"iterations": _FIRST_STEPS}, ROUGH_LIMITS:
            rows = undecided()
            found[rows, 1:], s[rows, 1:] = self.descended(found[rows, 1:], **limits)
        rows = np.flatnonzero(undecided())
        best = rows, s[rows].argmin(axis=1)
        found[best], s[best] = self.descended(
            found[best], tolerance=ROUGH_LIMITS["tolerance"]
        )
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
        return self.at(theta).moments

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values of shape (N, p)."""
        return _RestrictedNulls(self, theta)

    def moments_at(self, full: Array) -> Moments:
        """Return the standardised moments, given the parent's restricted minima."""
        expanded = self.chart.expanded(full, self.order)
        value, q = np.nan_to_num(expanded.value), self.q
        g, others = value[:, :1], value[:, 1 : 1 + q]
        # At a bound g is not orthogonal to these derivatives, but none of it may be lost.
        others = others - others @ transpose(g) * g / (squared(g)[..., None] + 1e-12)
        basis, upper = np.linalg.qr(transpose(others), mode="complete")
        inverse = np.linalg.pinv(upper[:, :q]) @ transpose(basis[..., :q])
        per_coordinate = self.chart.to_coordinates(full, self.order)[:, q:, q:]
        return projected_off(
            expanded, transpose(basis[..., q:]), inverse, per_coordinate
        )


class _RestrictedNulls(Nulls):
    """Null values that keep the restricted minima, which are costly to find."""

    process: Concentrated

    @cached_property
    def _points(self) -> Array:
        return self.process.restricted(self.theta)

    @cached_property
    def unrestricted(self) -> Nulls:
        """The restricted minima, with a stand-in for each null that no point satisfies."""
        view = self.process
        return view.parent.at(
            np.where(np.isnan(self._points), view.modes[0], self._points)
        )

    def __getitem__(self, rows: Any) -> Nulls:
        part = super().__getitem__(rows)
        if "_points" in vars(self):
            vars(part)["_points"] = self._points[rows]
        return part

    @property
    def s(self) -> Array:
        """S, all of which is left at a restricted minimum."""
        return np.where(np.isnan(self._points[:, 0]), np.nan, self.unrestricted.s)

    @cached_property
    def moments(self) -> Moments:
        moments = self.process.moments_at(self.unrestricted.theta)
        moments.value[np.isnan(self._points[:, 0])] = np.nan
        return moments
