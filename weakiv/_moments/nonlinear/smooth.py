"""Moments that can be differentiated.

The moments and their noise loadings are both linear in some *terms*, of shape (N, k, m),
such as each row's contribution. So the derivatives of the terms give those of both, and
with them the covariance of g and its Jacobian that D needs (Kleibergen 2005, §2).
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._cache import cached_property, without_caches
from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.nonlinear.slopes import FullSlopes, Slopes
from weakiv._moments.process import MomentProcess, Moments, Nulls, Order
from weakiv._numerics.derivatives import differentiate, ranges_of, secants
from weakiv._numerics.linalg import squared, transpose, whitener
from weakiv._typing import Array
from weakiv._work import charge, count_points

# Each takes parameter values (N, p). See the subclasses for what they return.
Terms = Callable[..., Array]

# Of a costly model's terms, beyond which the oldest are forgotten.
_REMEMBERED_FLOATS = 2**22
# The work of one batch however small, and of one call of a user's function; see ``charge``.
_PER_BATCH, _PER_CALL = 1e5, 1e4


class SmoothProcess(BoundedProcess):
    """Moments that can be differentiated, with a supplied Jacobian or without."""

    judged = slice(None)  # the terms that choose the step of a numerical derivative
    step: float | None = None  # of the user's own differences, as a share of each range
    is_costly = True
    has_fixed_noise = False  # whether the covariance is the same at every point
    is_linear = False  # whether the moments are known to be linear in the parameters
    _is_rough = False

    def __init__(
        self, box: Array, start: Array | None, unbounded: Array | None = None
    ) -> None:
        super().__init__(box, start, unbounded)
        self._remembered: dict[bytes, Array] = _Memory()

    @abstractmethod
    def terms(self, theta: Array) -> Array:
        """Return what the moments and their noise are made of, (N, k, m)."""

    @abstractmethod
    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""

    @abstractmethod
    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings, both linear in ``terms``."""

    def value_of(self, terms: Array) -> Array:
        """Return the moments without their noise."""
        return self.split(terms)[0]

    @property
    def own_units(self) -> "SmoothProcess":
        """The process itself."""
        return self

    @property
    def stated_unit(self) -> float:
        """The size of the moments that a user states as 1."""
        return 1.0

    def standardized(self, theta: Array, stated: Array) -> Array:
        """Return g and D at one point, if the moments and derivatives were ``stated``."""
        per_coordinate = np.r_[1, self.speeds(theta)][:, None]
        value = stated * per_coordinate * self.stated_unit
        return Moments.standardize(value, self.raw(theta[None])[1]).value

    @property
    def rough(self) -> "SmoothProcess":
        """The same process with one-sided derivatives, which are cheap and serve for a descent."""
        other = copy.copy(self)
        other._is_rough = True
        return other

    @property
    def work(self) -> float:
        """What one point costs, in the units of ``charge``."""
        return super().work + _PER_CALL * self.is_costly

    def evaluated(self, theta: Array) -> Array:
        """Return ``terms``, and count the points. A costly model skips those that it remembers."""
        charge(_PER_BATCH + len(theta) * self.work)
        if not (self.is_costly and len(theta)):
            count_points(len(theta))
            return self.terms(theta)
        keys, known = [point.tobytes() for point in theta], self._remembered
        found: dict[bytes, Any] = {key: known.get(key) for key in keys}
        if new := [key for key, terms in found.items() if terms is None]:
            count_points(len(new))
            fresh = self.terms(np.array([np.frombuffer(key) for key in new]))
            found.update(zip(new, fresh, strict=True))
            if len(known) * fresh[0].size > _REMEMBERED_FLOATS:
                for key in list(known)[: len(known) // 2]:
                    known.pop(key, None)
            if fresh.size < _REMEMBERED_FLOATS:
                known.update(zip(new, fresh, strict=True))
        return np.array([found[key] for key in keys])

    def numerical(self, theta: Array, values: Array, along: list[int]) -> Array:
        """Return the derivatives of ``terms`` along some parameters, given their ``values``."""
        ranges = ranges_of(self.bounds, self.box)
        if self.step or self._is_rough:
            return secants(self.evaluated, theta, values, ranges, along, self.step)
        defined = np.asarray(np.isfinite(values).all(axis=(1, 2)))
        if defined.all():
            return differentiate(self.evaluated, theta, ranges, self.judged, along)
        slopes = np.zeros((len(theta), len(along), *values.shape[1:]))
        if defined.any():
            slopes[defined] = self.numerical(theta[defined], values[defined], along)
        return slopes

    def differentiated(self, theta: Array, along: list[int]) -> tuple[Array, Slopes]:
        """Return ``terms``, and their derivatives in some of the coordinates."""
        terms, given = self.evaluated(theta), self.supplied(theta)
        slopes = (
            self.numerical(theta, terms, along) if given is None else given[:, along]
        )
        # At a point that is alone in its domain, a function has a value but no slope.
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        slopes *= self.speeds(theta)[:, along, None, None]
        return terms, FullSlopes(slopes)

    def totals(self, terms: Array, slopes: Slopes, on_g: Array | None = None) -> Array:
        """Return the derivatives of g, less their covariance with ``on_g``, (N, 1, k), times g."""
        assert isinstance(slopes, FullSlopes)
        value, noise = self.split(np.hstack([terms[:, None], slopes.values]))
        if on_g is None or self.has_fixed_noise:
            return value[:, 1:]
        return value[:, 1:] - (noise[:, 1:] @ (on_g @ noise[:, 0])[..., None])[..., 0]

    def expanded(self, theta: Array, order: Order | None = None) -> "SmoothExpanded":
        """Return the moments and their derivatives, and put off all else."""
        return SmoothExpanded(self, theta, list(order or range(self.p)))

    def s_at(self, theta: Array) -> Array:
        """Return S at any number of points, without standardising the noise."""

        def s(nulls: Nulls) -> Array:
            with np.errstate(all="ignore"):
                value, noise = (x[:, 0] for x in self.raw(nulls.theta, ()))
                scale = whitener(noise @ transpose(noise))
                return squared((scale @ value[..., None])[..., 0])

        return self.map(s, theta, light=True)

    @cached_property
    def at_origin(self) -> Array:
        """The moments on top of their derivatives, in the parameters' units, at the first hint."""
        origin = self.hints[0]
        return (
            self.expanded(origin[None]).sums[0] / np.r_[1, self.speeds(origin)][:, None]
        )

    @property
    def compact(self) -> MomentProcess:
        """The same moments in any form that is quicker to test."""
        return self

    def inward(self, theta: Array) -> Array:
        """Return the width of each parameter's range, signed to point from theta to its middle."""
        return np.asarray(np.where(theta < self._middle, 1, -1) * self._width)

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""
        if order == ():
            return self.split(self.evaluated(theta)[:, None])
        found = self.expanded(theta, order)
        return found.raw(np.eye(found.count)[None])


class SmoothExpanded:
    """A smooth process at N points, from one evaluation of its terms and their derivatives."""

    def __init__(self, process: SmoothProcess, theta: Array, along: list[int]) -> None:
        self.process, self.count = process, len(along)
        with np.errstate(all="ignore"):
            self._terms, self._slopes = process.differentiated(theta, along)

    def __getitem__(self, rows: Array) -> "SmoothExpanded":
        if len(rows) == len(self._terms):  # which are in order
            return self
        part = without_caches(self)
        part._terms, part._slopes = self._terms[rows], self._slopes[rows]
        return part

    @cached_property
    def _level(self) -> tuple[Array, Array, Array]:
        """The moments, (N, 1, k), what standardises them from the right, and their loadings."""
        value, noise = (x[:, 0] for x in self.process.split(self._terms[:, None]))
        return value[:, None], transpose(whitener(noise @ transpose(noise))), noise

    @property
    def sums(self) -> Array:
        """The moments stacked on their derivatives, in the model's own units."""
        with np.errstate(all="ignore"):
            return np.hstack(
                [self.process.value_of(self._terms[:, None]), self._totals]
            )

    def covariance_with(self, on_g: Array) -> Array:
        """Return each derivative's covariance with the combination ``on_g``, (N, 1, k), of g."""
        return self._totals - self.process.totals(self._terms, self._slopes, on_g)

    @cached_property
    def _totals(self) -> Array:
        return self.process.totals(self._terms, self._slopes)

    @property
    def plain(self) -> Array:
        """The same, standardised."""
        with np.errstate(all="ignore"):
            value, scale, _ = self._level
            return np.hstack([value, self._totals]) @ scale

    @cached_property
    def value(self) -> Array:
        """The standardised g and D."""
        with np.errstate(all="ignore"):
            value, scale, _ = self._level
            on_g = value @ scale @ transpose(scale)
            slopes = self.process.totals(self._terms, self._slopes, on_g)
            return np.hstack([value, slopes]) @ scale

    def raw(self, rows: Array) -> tuple[Array, Array]:
        """Return the moments and some combinations of their derivatives, with their noise."""
        charge(_PER_BATCH + self._terms.size * rows.shape[1])
        with np.errstate(all="ignore"):
            slopes = self._slopes.combined(rows)
            return self.process.split(np.hstack([self._terms[:, None], slopes]))

    def covariance_of(self, rows: Array) -> Array:
        """Return the covariance of c combinations of D's columns, stacked, (N, c k, c k)."""
        count, size = len(rows), rows.shape[1] * self.process.k
        if self.process.has_fixed_noise:
            return np.zeros((count, size, size))
        charge(_PER_BATCH + 3 * count * rows.shape[1] * self._terms[0].size)
        with np.errstate(all="ignore"):
            _, scale, own = self._level
            noise = self.process.split(self._slopes.combined(rows))[1]
            noise = noise.reshape(count, size, -1)
            with_g = noise @ transpose(own) @ scale
            left = noise @ transpose(noise) - with_g @ transpose(with_g)
            scale = np.kron(np.eye(rows.shape[1]), scale)
            return transpose(scale) @ left @ scale

    def combined(self, rows: Array) -> Moments:
        """Return the same, standardised."""
        with np.errstate(all="ignore"):
            return Moments.standardize(*self.raw(rows))


class _Memory(dict[bytes, Array]):
    """Terms by point. Another process gets none of them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memory, ()
