r"""The process in some functions of the parameters, without a reparametrisation.

A null :math:`f(\theta) = c` is a level set of f. Searches move along it by the tangents of a
``Chart``. A step leaves a curved level set, and Newton's method leads back to it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from weakiv._cache import cached_property
from weakiv._moments.process import MomentProcess
from weakiv._numerics.linalg import squared, transpose
from weakiv._numerics.points import scatter
from weakiv._options.functions import Stacked
from weakiv._search.chart import Chart, choose_pivots, even_metric
from weakiv._search.concentrated import Concentrated
from weakiv._search.minima.local import Minima
from weakiv._search.survey import Survey
from weakiv._search.walls import Edge, Infinity, Wall, domain_edges, steep_walls
from weakiv._typing import Array

_NEWTON_STEPS = 30
_FROM_SCAN = 3  # starts at each null of a linear model
# The shares of a Newton step that are tried, and a short one, of at most so many standard errors.
_SHARES, _SHORT_SHARE, _SHORT_STEP = np.array([1, 0.3]), 0.03, 0.1
# Of a function's unit, or of its error at the point if that is less.
_ON_THE_NULL = 1e-9
_ROUNDING = 1e-13  # of its value
_LOOSELY = 1e3  # times that, with which rounding must be content beside a pole
# An end is at the edge of a function's range if no point is this many units beyond it. Bounds make
# that edge if a parameter is then past this coordinate.
_BEYOND, _AT_THE_EDGE = 1e-3, 1.55
# The coordinates between which a function's domain may end.
_EDGE_GRID = np.linspace(-_AT_THE_EDGE, _AT_THE_EDGE, 16)
_UNBOUNDED = 1e6  # units, which stand for infinity
# A null is near if S is within this multiple of the level at one of so many points.
_NEAR_LEVEL, _PROBES = 4, 4
# The cosine of a bend that is slight, and the most tries to get there.
_STRAIGHT, _HALVINGS = 0.9, 20
_STEEPEST = 1e100  # a slope that stands for an infinite one
# A local fit's function is looked at in so many points, this many standard errors from the
# estimates. Its values have a gap where they lie the third number times further apart than around.
_SAMPLED, _SAMPLE_REACH, _GAP = 512, 2.0, 8


class LevelSets(Concentrated):
    """A view of ``parent`` in some functions of its parameters."""

    def __init__(self, parent: MomentProcess, functions: Stacked) -> None:
        self.functions, count = functions, len(functions.functions)
        self._adopt(parent, Chart(parent, self), count)
        self.order, self.others = tuple(range(parent.p)), list(range(parent.p))
        self.bounds = np.tile([-np.inf, np.inf], (count, 1))

    @cached_property
    def frame(self) -> tuple[Array, Array]:
        """The functions' origin and unit: where they lie in the survey, and how widely."""
        found = self._survey
        values = np.ma.masked_invalid(self.shadow(found.theta)).filled(np.nan)
        values = np.where(np.isnan(values).all(axis=0), 0, values)
        low, origin, high = np.nanquantile(values, [0.2, 0.5, 0.8], axis=0)
        gradient = np.nan_to_num(self.gradients(found.theta[:1])[0])
        errors = np.sqrt(np.diag(gradient @ found.variances[0] @ gradient.T))
        unit = np.where(high > low, high - low, 4 * errors)
        return origin, np.where(unit > 0, unit, 1)

    @cached_property
    def box(self) -> Array:
        """The functions' usual ranges."""
        origin, unit = self.frame
        return origin[:, None] + np.outer(unit, [-np.pi / 2, np.pi / 2])

    @property
    def is_projective(self) -> bool:
        """False, since the two ends of a function's range are in general far apart."""
        return False

    @property
    def is_scanned(self) -> bool:
        """False, since a level set has no axes to scan."""
        return False

    def values(self, coordinates: Array) -> Array:
        """Return the functions' values from coordinates, which each run from -pi/2 to pi/2."""
        (origin, unit), at = self.frame, coordinates.reshape(-1, self.p)
        return origin + unit * np.tan(at).clip(-_UNBOUNDED, _UNBOUNDED)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        origin, unit = self.frame
        return np.arctan2(theta - origin, unit)

    def shadow(self, full: Array) -> Array:
        """Return the functions at points of the parent."""
        values = self.functions.values(full.reshape(-1, self.parent.p))
        return values.reshape(*full.shape[:-1], self.p)

    def gradients(self, full: Array) -> Array:
        """Return their derivatives in the parent's parameters."""
        return self.functions.gradients(full).clip(-_STEEPEST, _STEEPEST)

    def axes(self, point: Array) -> Array:
        """Return how the pivots move with each function alone, or for several how they move."""
        sizes = np.linalg.norm(self.parent.tangents(point[None])[0], axis=0)
        gradient = np.nan_to_num(self.gradients(point[None]))
        is_free = ((point != self.parent.bounds.T).all(axis=0))[None]
        pivots = choose_pivots(gradient * sizes, is_free)[0]
        rates = gradient[0, np.arange(self.p), pivots]
        return np.eye(self.parent.p)[pivots] / np.where(rates, rates, 1)[:, None]

    def part(self, place: int) -> "LevelSets":
        """Return the parent's view in one of the functions."""
        return LevelSets(self.parent, self.functions.part(place))

    def seen(self, found: Minima) -> Minima:
        """Return the parent's minima at which the functions have values, as the view's."""
        theta = self.shadow(found.theta)
        kept = np.isfinite(theta).all(axis=1)
        if not kept.any():
            return replace(
                found, theta=self.frame[0][None], values=found.values[:1], focus=None
            )
        return replace(found, theta=theta[kept], values=found.values[kept], focus=None)

    def reaches(self, theta: Array) -> Array:
        """Mark the nulls for which a point of the parent can be found."""
        if not len(theta):
            return np.zeros(0, dtype=bool)
        return ~np.isnan(self.starts(theta, self._survey)[:, 0, 0])

    def are_near(self, theta: Array, found: Survey) -> Array:
        """Mark the nulls that may meet a survey's region. Beside a pole, all values are close."""
        marked = super().are_near(theta, found)
        if found.level and not marked.all():
            s = self.s_of(self.starts(theta[~marked], found, _PROBES))
            marked[~marked] = s.min(axis=1) < _NEAR_LEVEL * found.level
        return marked

    def spread(self, theta: Array, found: Survey) -> Array:
        """Return a survey's points on each null, and more where the level set bends."""
        points = super().spread(theta, found)
        if not points.shape[1]:
            return points
        return np.hstack([points, *self._bends(theta, points, found.variances[0])])

    def _bends(self, theta: Array, points: Array, variance: Array) -> Iterator[Array]:
        """Halve the way between two of each null's points while its direction differs at them.

        A p-value has a narrow peak at a corner, such as that of a product near zero.
        """

        def normals(at: Array) -> Array:
            slopes = self.gradients(at.reshape(-1, self.parent.p))
            lengths = np.sqrt(np.sum(slopes @ variance * slopes, axis=2, keepdims=True))
            return np.reshape(slopes / lengths, (*at.shape[:-1], *slopes.shape[1:]))

        def cosines(first: Array, second: Array) -> Array:
            with np.errstate(all="ignore"):
                each = np.sum(normals(first) @ variance * normals(second), axis=-1)
            return np.asarray(np.nan_to_num(np.abs(each), nan=1).min(axis=-1))

        rows = np.flatnonzero(~np.isnan(points[:, 0, 0]))
        if not rows.size:
            return
        first = points[rows, 0]
        across = cosines(first[:, None], points[rows])
        second, cosine = points[rows, across.argmin(axis=1)], across.min(axis=1)
        for _ in range(_HALVINGS):
            is_bent = cosine < _STRAIGHT
            rows, first, second = rows[is_bent], first[is_bent], second[is_bent]
            if not rows.size:
                return
            metric = np.broadcast_to(variance, (len(rows), *variance.shape))
            middle = self.onto(theta[rows], (first + second) / 2, metric)
            found = np.full((len(theta), 1, self.parent.p), np.nan)
            found[rows, 0] = middle
            yield found
            middle = np.where(np.isnan(middle), first, middle)
            before, after = cosines(first, middle), cosines(middle, second)
            first = np.where((before < after)[:, None], first, middle)
            second = np.where((before < after)[:, None], middle, second)
            cosine = np.where(np.isnan(found[rows, 0, 0]), 1, np.minimum(before, after))

    def gaps(self) -> Array:
        """Return values that one function skips near the estimates, as a ratio may skip zero."""
        found, rng = self._survey, np.random.default_rng(0)
        squares, axes = np.linalg.eigh(found.variances[0])
        normals = np.nan_to_num(self.gradients(found.theta[:1]))[0, 0]
        draws = rng.normal(size=(_SAMPLED, self.parent.p))
        steps = draws * np.sqrt(np.abs(squares)) @ axes.T
        # Only the parameters that the function takes count towards the reach.
        used = np.ix_(normals != 0, normals != 0)
        own, precision = (
            steps[:, normals != 0],
            np.linalg.pinv(found.variances[0][used]),
        )
        lengths = np.sqrt(np.abs(np.sum(own @ precision * own, axis=1, keepdims=True)))
        steps = _SAMPLE_REACH * steps / np.maximum(lengths, 1e-12)
        with np.errstate(all="ignore"):
            values = self.shadow(np.clip(found.theta[0] + steps, *self.parent.bounds.T))
        values = np.unique(values[np.isfinite(values)])
        widths = np.diff(values)
        around = ndimage.maximum_filter1d(ndimage.median_filter(widths, 5), 15)
        return (values[:-1] + widths / 2)[widths > _GAP * around][:, None]

    def cut_off(self, low: float, high: float) -> tuple[float, float]:
        """Return each end of one function's set that the bounds set, and for any other infinity."""
        ends = [-np.inf, np.inf]
        for place, end in enumerate([low, high]):
            step = (
                _BEYOND
                * (abs(end - self.frame[0]) + self.frame[1])
                * np.sign(ends[place])
            )
            if np.isfinite(end) and not self.reaches(end + step[None]).any():
                (point,) = self.restricted(end - step[None])
                at = np.abs(self.parent.coordinates(point[None])[0])
                is_used = self.gradients(point[None])[0, 0] != 0
                if (
                    is_used
                    & np.isfinite(self.parent.bounds[:, 0])
                    & (at > _AT_THE_EDGE)
                ).any():
                    ends[place] = end
        return ends[0], ends[1]

    def placed(self, theta: Array, old: Array, moved: Array, variances: Array) -> Array:
        """Return points on each null, which are all NaN if none can be found."""
        found = self._on_each(theta, old, variances)
        if (is_lost := np.isnan(found[:, 0, 0])).any():
            found[is_lost] = self.lowest(self._even_scan(theta[is_lost]), 0, 1)
        return found

    def _chosen_starts(self, theta: Array) -> Array:
        starts = super()._chosen_starts(theta)
        if self.is_local or not self.parent.linear:
            return starts
        # The survey's nearest points can all lie in one valley, and a scan is cheap here.
        scan = self.lowest(self._even_scan(theta), 0, _FROM_SCAN)
        return np.hstack([starts, scan])

    def _on_each(self, theta: Array, points: Array, variances: Array) -> Array:
        """Move points to each null. One that does not get there is replaced by one that does."""
        p, targets = self.parent.p, np.repeat(theta, points.shape[1], axis=0)
        found = self._nearest(
            targets, points.reshape(-1, p), variances.reshape(-1, p, p)
        )
        found = found.reshape(points.shape)
        is_lost = np.isnan(found[..., :1])
        first = found[np.arange(len(found)), is_lost[..., 0].argmin(axis=1)]
        return np.where(is_lost, first[:, None], found)

    def _nearest(self, targets: Array, points: Array, variances: Array) -> Array:
        """Move points to their level sets, and then along those back towards where they were."""
        found, precisions = (
            self.onto(targets, points, variances),
            np.linalg.pinv(variances, hermitian=True),
        )

        def distances(theta: Array) -> Array:
            return np.einsum("na,nab,nb->n", theta - points, precisions, theta - points)

        with np.errstate(all="ignore"):
            normals = np.nan_to_num(
                self.gradients(np.nan_to_num(found)), posinf=0, neginf=0
            )
            gaps = np.nan_to_num(normals @ (points - found)[..., None])[..., 0]
            aimed = np.clip(
                points + _newton(normals, variances, gaps), *self.parent.bounds.T
            )
            again = self.onto(targets, aimed, variances)
            return np.where(
                (distances(again) < distances(found))[:, None], again, found
            )

    def _even_scan(self, theta: Array, doublings: int = 0) -> Array:
        points = self.parent.values(scatter(self.parent.p, 5))
        points, metric = (
            np.broadcast_to(x, (len(theta), *x.shape))
            for x in (points, even_metric(self.parent, points))
        )
        return self._on_each(theta, points, metric)

    def onto(self, targets: Array, points: Array, variances: Array) -> Array:
        """Move points until the functions take their targets, the least way in this metric.

        Those that do not get there become NaN.
        """
        found = self._by_newton(targets, points, variances)
        for wall in self._walls:
            is_lost = np.isnan(found[:, 0]) & ~np.isnan(points[:, 0])
            if is_lost.any():
                with np.errstate(all="ignore"):
                    found[is_lost] = wall.solved(
                        self._only, points[is_lost], targets[is_lost, 0]
                    )
        return found

    def _only(self, full: Array) -> Array:
        return self.shadow(full)[:, 0]

    @cached_property
    def _walls(self) -> list[Wall | Edge | Infinity]:
        if self.p > 1:
            return []
        parent, point = self.parent, self._survey.theta[0]
        grids = parent.values(np.outer(_EDGE_GRID, np.ones(parent.p)))
        return [
            *steep_walls(self._only, point, parent.bounds),
            *domain_edges(self._only, point, grids),
            *([Infinity(point)] if parent.is_projective else []),
        ]

    def _by_newton(self, targets: Array, points: Array, variances: Array) -> Array:
        (low, high), unit = self.parent.bounds.T, self.frame[1]
        scale = np.maximum(unit, np.abs(targets - self.frame[0]))
        tolerance = np.zeros(targets.shape)
        points, rows = points.copy(), np.arange(len(points))

        def gaps_at(theta: Array, rows: Array) -> Array:
            return (self.shadow(theta) - targets[rows, None]) / scale[rows, None]

        with np.errstate(all="ignore"):
            gaps = gaps_at(points[:, None], rows)[:, 0]
            for _ in range(_NEWTON_STEPS):
                normals = self.gradients(points[rows]) / scale[rows, :, None]
                # Where a function is flat, a small gap in its value is a long way.
                speeds = np.sqrt(
                    np.abs(np.sum(normals @ variances[rows] * normals, axis=2))
                )
                rounding = _ROUNDING * np.abs(targets[rows] / scale[rows])
                tolerance[rows] = _ON_THE_NULL * np.fmin(speeds, 1) + rounding
                is_off = (np.abs(gaps[rows]) > tolerance[rows]).any(axis=1)
                rows, normals = rows[is_off], normals[is_off]
                if not rows.size:
                    break
                here, gap = points[rows], gaps[rows]
                step = _newton(normals, variances[rows], gap)
                is_free = ~((here <= low) & (step < 0) | (here >= high) & (step > 0))
                held = is_free[:, None] * is_free[..., None]
                step = _newton(normals, variances[rows] * held, gap)[:, None]
                length = np.linalg.norm(gap / speeds[is_off], axis=1, keepdims=True)
                short = np.fmin(_SHORT_SHARE, _SHORT_STEP / length)
                shares = np.hstack([short, np.tile(_SHARES, (len(rows), 1))])
                tries = np.clip(here[:, None] + shares[..., None] * step, low, high)
                found = gaps_at(tries, rows)
                # A ratio is a rational function along the step. The short try gives its root.
                closed = 1 - np.sum(found[:, 0] * gap, axis=1) / squared(gap)
                share = 1 / (1 + 1 / short[:, 0] - 1 / closed)
                share = np.nan_to_num(share).clip(-1e12, 1e12)
                root = np.clip(here[:, None] + share[:, None, None] * step, low, high)
                tries = np.hstack([tries, root])
                found = np.hstack([found, gaps_at(root, rows)])
                sizes = np.nan_to_num(squared(found), nan=np.inf, posinf=np.inf)
                best = np.arange(len(rows)), sizes.argmin(axis=1)
                is_better = sizes[best] < squared(gap)
                rows = rows[is_better]
                points[rows], gaps[rows] = (
                    tries[best][is_better],
                    found[best][is_better],
                )
        points[~(np.abs(gaps) <= _LOOSELY * tolerance).all(axis=1)] = np.nan
        return points


def _newton(normals: Array, variances: Array, gaps: Array) -> Array:
    """Return the shortest steps that close the gaps, were the functions linear."""
    normals = np.nan_to_num(normals, posinf=0, neginf=0)
    sizes = np.abs(normals).max(axis=2, keepdims=True) + 1e-300
    across = normals / sizes @ variances
    inverse = np.linalg.pinv(across @ transpose(normals / sizes), hermitian=True)
    return -(gaps[:, None] / transpose(sizes) @ inverse @ across)[:, 0]
