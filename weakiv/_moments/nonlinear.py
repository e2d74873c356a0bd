"""Moment processes of nonlinear models: GMM and minimum distance."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._moments.box import BoxProcess
from weakiv._moments.derivatives import differentiate
from weakiv._moments.process import Jets, Nulls, Order
from weakiv._moments.search import Minima, global_minima, scatter
from weakiv._typing import Array

# Each takes parameter values (N, p). See the subclasses for what they return.
Terms = Callable[..., Array]


class BoundedProcess(BoxProcess):
    """Moments on a parameter space that is a finite box."""

    def __init__(self, bounds: Array, start: Array | None) -> None:
        self.bounds, self.p = bounds, len(bounds)
        self.hints = np.vstack(
            [bounds.mean(axis=1), *([] if start is None else [start])]
        )

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""
        share = coordinates.reshape(-1, self.p) / np.pi + 0.5
        low, high = self.bounds.T
        return np.clip(low * (1 - share) + high * share, low, high)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        low, high = self.bounds.T
        return np.pi * ((theta - low) / (high - low) - 0.5)

    @abstractmethod
    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""

    def jets(self, theta: Array, order: Order | None = None) -> Jets:
        """Return the standardised moments at parameter values of shape (N, p)."""
        with np.errstate(all="ignore"):
            return Jets.standardize(*self.raw(theta, order))

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values of shape (N, p)."""
        return _LazyNulls(self, theta)

    @cached_property
    def minima(self) -> Minima:
        """The local minima of S."""
        return global_minima(self, self.hints)


class SmoothProcess(BoundedProcess):
    """Moments that can be differentiated, with a supplied Jacobian or without."""

    judged = slice(None)  # the terms that choose the step of a numerical derivative

    @abstractmethod
    def terms(self, theta: Array) -> Array:
        """Return what the moments and their noise are made of, (N, k, m)."""

    @abstractmethod
    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""

    @abstractmethod
    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings, both linear in ``terms``."""

    def numerical(self, theta: Array) -> Array:
        """Return the derivatives of ``terms``, (N, p, k, m), by differences."""
        return differentiate(self.terms, theta, self.bounds, self.judged)

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""
        terms = self.terms(theta)[:, None]
        if order != ():
            slopes = self.supplied(theta)
            slopes = self.numerical(theta) if slopes is None else slopes
            # On the very edge of its domain a function has a value but no slope.
            slopes = np.where(np.isfinite(slopes), slopes, 0)
            slopes *= np.ptp(self.bounds, axis=1)[:, None, None] / np.pi
            terms = np.concatenate(
                [terms, slopes[:, list(order or range(self.p))]], axis=1
            )
        return self.split(terms)


class _LazyNulls(Nulls):
    """Null values at which S is had without the cost of derivatives."""

    @cached_property
    def g(self) -> Array:
        known = vars(self).get("jets") or self.process.jets(self.theta, ())
        return known.value[:, 0]


class RowProcess(BoundedProcess):
    """Moments that are sums over rows."""

    def __init__(
        self,
        bounds: Array,
        start: Array | None,
        shape: tuple[int, ...],
        cov: Covariance,
        center: bool,
    ) -> None:
        super().__init__(bounds, start)
        (self.nobs, self.k), self.cov, self.center = shape, cov, center
        self.clusters = cov.clusters
        self.df_resid = self.nobs - self.k if cov.clusters is None else cov.clusters - 1
        if not center:
            self.largest_s = cov.largest_s(self.nobs) / cov.factor(self.nobs, self.k)

    @property
    def jet_size(self) -> int:
        """The number of floats that one point's jets take."""
        return (1 + self.p) * self.k * self.nobs

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the sums over the last axis, and their noise loadings."""
        total, factor = terms.sum(axis=-1), self.cov.factor(self.nobs, self.k)
        terms = terms - total[..., None] / self.nobs if self.center else terms
        noise = self.cov.loadings(terms.reshape(-1, self.nobs))
        noise = noise if factor == 1 else noise * np.sqrt(factor)
        return total, noise.reshape(*total.shape, noise.shape[-1])


class SampleProcess(RowProcess, SmoothProcess):
    """Nonlinear GMM. ``moments`` returns each row's terms, (N, k, n)."""

    def __init__(self, moments: Terms, jacobian: Terms | None, *layout: Any) -> None:
        super().__init__(*layout)
        self.moments, self.jacobian = moments, jacobian

    def terms(self, theta: Array) -> Array:
        """Return each row's moments."""
        return self.moments(theta)

    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""
        return self.jacobian and self.jacobian(theta)


class DistanceProcess(SmoothProcess):
    """A function of estimates, whose noise comes by the delta method.

    ``distance`` also takes estimates (L, m), and returns an array (N, k, L).

    In an explicit model, estimates - f(theta), the slopes in the estimates are the same
    everywhere. That is never assumed. Each point is checked along two directions that
    mix all the estimates, and only if it passes are the other m spared.
    """

    judged = slice(1)
    _STEP = 3e-4  # standard errors

    def __init__(
        self,
        distance: Terms,
        jacobian: Terms | None,
        bounds: Array,
        start: Array | None,
        estimates: Array,
        cov: Array,
    ) -> None:
        super().__init__(bounds, start)
        self.distance, self.jacobian, self.cov = distance, jacobian, cov
        scale = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale).clip(1e-300))
        kept = values > 1e-14 * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        steps = self._STEP * (scale[:, None] * vectors * np.sqrt(values)).T
        mixed = np.random.default_rng(0).normal(size=(2, len(steps))) @ steps
        self.estimates, self._mixed = (
            estimates + np.vstack([0 * scale, x, -x]) for x in (steps, mixed)
        )
        theta = self.values(scatter(self.p, 4))
        probe = self._with_slopes(distance, theta, self.estimates)
        self.k = probe.shape[1]
        # Where the distance is least, its slopes have the most digits.
        finite = np.isfinite(probe).all(axis=(1, 2))
        best = np.argmin(np.where(finite, np.abs(probe[..., 0]).max(axis=1), np.inf))
        checks = self._with_slopes(distance, theta[[best]], self._mixed)
        self._usual = probe[best, :, 1:], checks[0, :, 1:]

    @property
    def jet_size(self) -> int:
        """The number of floats that one point's jets take."""
        return (1 + self.p) * self.k * len(self.estimates)

    def terms(self, theta: Array) -> Array:
        """Return the distance, and its slope along each root of the covariance."""
        return self._checked(self.distance, theta, *self._usual)

    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""
        if self.jacobian is None:
            return None
        zeros = (np.zeros(x.shape) for x in self._usual)
        return self._checked(self.jacobian, theta, *zeros)

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings."""
        return terms[..., 0], terms[..., 1:]

    def _checked(
        self, function: Terms, theta: Array, usual: Array, checks: Array
    ) -> Array:
        found = self._with_slopes(function, theta, self._mixed)
        with np.errstate(all="ignore"):
            rounding = 1e-11 * np.abs(found[..., :1])
            slack = 1e-8 * np.linalg.norm(usual, axis=1, keepdims=True) + rounding
            same = np.abs(found[..., 1:] - checks) <= slack
        other = ~same.all(axis=tuple(range(1, same.ndim)))
        slopes = np.broadcast_to(usual, (*found.shape[:-1], usual.shape[1]))
        terms = np.concatenate([found[..., :1], slopes], axis=-1)
        if other.any():
            terms[other] = self._with_slopes(function, theta[other], self.estimates)
        return terms

    def _with_slopes(self, function: Terms, theta: Array, estimates: Array) -> Array:
        values = function(theta, estimates)
        ahead, behind = np.split(values[..., 1:], 2, axis=-1)
        with np.errstate(all="ignore"):
            slopes = (ahead - behind) / (2 * self._STEP)
        return np.concatenate([values[..., :1], slopes], axis=-1)
