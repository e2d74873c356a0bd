"""Moments that can be differentiated.

The moments and their noise loadings are both linear in some *terms*, of shape (N, k, m),
such as each row's contribution. So the derivatives of the terms give those of both, and
with them the covariance of g and its Jacobian that D needs (Kleibergen 2005, §2).
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.process import Moments, Order
from weakiv._numerics.derivatives import differentiate
from weakiv._typing import Array

# Each takes parameter values (N, p). See the subclasses for what they return.
Terms = Callable[..., Array]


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
