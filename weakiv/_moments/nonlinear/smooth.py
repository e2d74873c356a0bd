"""Moments that can be differentiated.

The moments and their noise loadings are both linear in some *terms*, of shape (N, k, m),
such as each row's contribution. So the derivatives of the terms give those of both, and
with them the covariance of g and its Jacobian that D needs (Kleibergen 2005, §2).
"""

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.process import Moments, Order
from weakiv._numerics.derivatives import differentiate, secants
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array
from weakiv._work import count_points

# Each takes parameter values (N, p). See the subclasses for what they return.
Terms = Callable[..., Array]


class SmoothProcess(BoundedProcess):
    """Moments that can be differentiated, with a supplied Jacobian or without."""

    judged = slice(None)  # the terms that choose the step of a numerical derivative
    step: float | None = None  # of the user's own differences, as a share of each range
    is_local = False  # whether a search only descends from the last of the hints
    is_costly = True  # whether each point takes a call of the user's own function
    has_fixed_noise = False  # whether the covariance is the same at every point
    _is_rough = False

    @abstractmethod
    def terms(self, theta: Array) -> Array:
        """Return what the moments and their noise are made of, (N, k, m)."""

    @abstractmethod
    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""

    @abstractmethod
    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings, both linear in ``terms``."""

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
        per_coordinate = np.r_[1, np.ptp(self.bounds, axis=1) / np.pi][:, None]
        value = stated * per_coordinate * self.stated_unit
        return Moments.standardize(value, self.raw(theta[None])[1]).value

    @property
    def rough(self) -> "SmoothProcess":
        """The same process with one-sided derivatives, which are cheap and serve for a descent."""
        other = copy.copy(self)
        other._is_rough = True
        return other

    def evaluated(self, theta: Array) -> Array:
        """Return ``terms``, and count the points."""
        count_points(len(theta))
        return self.terms(theta)

    def numerical(self, theta: Array, values: Array, along: list[int]) -> Array:
        """Return the derivatives of ``terms`` along some parameters, given their ``values``."""
        if self.step or self._is_rough:
            return secants(self.evaluated, theta, values, self.bounds, along, self.step)
        defined = np.asarray(np.isfinite(values).all(axis=(1, 2)))
        if defined.all():
            return differentiate(self.evaluated, theta, self.bounds, self.judged, along)
        slopes = np.zeros((len(theta), len(along), *values.shape[1:]))
        if defined.any():
            slopes[defined] = self.numerical(theta[defined], values[defined], along)
        return slopes

    def expansions(self, theta: Array, order: Order | None = None) -> Array:
        """Return g and D, without standardising the noise of D."""
        with np.errstate(all="ignore"):
            value, noise = self.raw(theta, order)
            scale = transpose(whitener(noise[:, 0] @ transpose(noise[:, 0])))
            shocks = value[:, :1] @ scale @ transpose(scale) @ noise[:, 0]
            value = value.copy()
            value[:, 1:] -= (noise[:, 1:] @ shocks[..., None])[..., 0]
            return value @ scale

    def inward(self, theta: Array) -> Array:
        """Return the width of each parameter's range, signed to point from theta to its middle."""
        low, high = self.bounds.T
        return np.asarray(np.where(theta < (low + high) / 2, 1, -1) * (high - low))

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""
        terms = self.evaluated(theta)[:, None]
        if order != ():
            along, given = list(order or range(self.p)), self.supplied(theta)
            slopes = (
                self.numerical(theta, terms[:, 0], along)
                if given is None
                else given[:, along]
            )
            # At a point that is alone in its domain, a function has a value but no slope.
            slopes = np.where(np.isfinite(slopes), slopes, 0)
            slopes *= np.ptp(self.bounds[along], axis=1)[:, None, None] / np.pi
            terms = np.concatenate([terms, slopes], axis=1)
        return self.split(terms)
