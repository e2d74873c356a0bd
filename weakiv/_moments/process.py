r"""The moment process: all that a test may know about a model.

A process gives the moments :math:`g(\theta)`, their derivatives, and for each a *noise
loading*: a vector whose inner product with another loading is the covariance of the two.
So one array per point holds :math:`\Sigma(\theta, \theta')` for every pair of points.

At a null, with g scaled to unit covariance and D its derivative less the regression of
that on g, the statistics of Andrews (2013, §3) are

.. math:: S = g'g, \qquad K = g'D (D'D)^{-1} D'g, \qquad J = S - K.

Arrays are batched over N points, with k moments, p parameters and loadings of length m.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.rank import rank_statistic
from weakiv._moments.shortcuts import Eigenproblem, ImpactSystem, LinearForm, OwnUnits
from weakiv._numerics.linalg import inner, reflected, squared, transpose, whitener
from weakiv._typing import Array
from weakiv._work import run

Order = tuple[int, ...]  # of the parameters

_BATCH = 2**19  # floats in the moments of one batch of points: about 4 MB
# Until glibc has freed one block of about this size, it hands each batch's memory back to the
# system and faults it in again, which takes a quarter of a search's time.
np.empty(30 * 2**20, dtype=np.uint8)
_SMALL_FRAME = 100  # moments, beyond which K and J do without the k by k frame


@dataclass(frozen=True)
class Moments:
    """The moments g and Kleibergen's D at N points, standardised.

    ``value[:, 0]`` is g scaled to unit covariance. ``value[:, 1:]`` holds the
    derivatives in the same scale, less their regression on g.
    """

    value: Array  # (N, 1 + p, k)
    noise: Array  # (N, 1 + p, k, m)
    slope: Array  # (N, p, k, k), of that regression

    @classmethod
    def standardize(cls, value: Array, noise: Array) -> "Moments":
        """Standardise raw moments and derivatives, given with their loadings."""
        scale = whitener(inner(noise[:, 0], noise[:, 0]))[:, None]
        value, noise = scale @ value[..., None], scale @ noise
        slope = noise[:, 1:] @ transpose(noise[:, :1])
        value[:, 1:] -= slope @ value[:, :1]
        noise[:, 1:] -= slope @ noise[:, :1]
        return cls(value[..., 0], noise, slope)

    @cached_property
    def own_noise(self) -> Array:
        """The first row of ``noise``, laid out for matrix products."""
        return np.ascontiguousarray(self.noise[:, :1])

    @property
    def plain(self) -> Array:
        """The same as ``value``, with the regression on g left in the derivatives."""
        value = self.value.copy()
        value[:, 1:] += (self.slope @ value[:, :1, :, None])[..., 0]
        return value

    def combined(self, rows: Array) -> "Moments":
        """Return the moments with c combinations, (N, c, p), in place of their derivatives."""

        def mixed(x: Array) -> Array:
            flat = rows @ x.reshape(*x.shape[:2], -1)
            return flat.reshape(*rows.shape[:2], *x.shape[2:])

        value, noise = (
            np.concatenate([x[:, :1], mixed(x[:, 1:])], axis=1)
            for x in (self.value, self.noise)
        )
        return Moments(value, noise, mixed(self.slope))

    def covariance_of(self, rows: Array) -> Array:
        """Return the covariance of c combinations of D's columns, stacked, (N, c k, c k)."""
        noise = self.combined(rows).noise[:, 1:]
        noise = noise.reshape(len(noise), -1, noise.shape[-1])
        return noise @ transpose(noise)

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        """Return the moments of several batches of points as one."""
        fields = zip(*((x.value, x.noise, x.slope) for x in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def __getitem__(self, rows: Any) -> "Moments":
        return Moments(self.value[rows], self.noise[rows], self.slope[rows])


class Expanded(Protocol):
    """What ``Moments`` offer without the noise of all the derivatives, which is costly."""

    @property
    def value(self) -> Array:
        """The standardised g and D."""

    @property
    def plain(self) -> Array:
        """The same, with the regression on g left in the derivatives."""

    def combined(self, rows: Array) -> Moments:
        """Return the moments with some combinations in place of their derivatives."""

    def covariance_of(self, rows: Array) -> Array:
        """Return the covariance of some combinations of D's columns, stacked."""

    def __getitem__(self, rows: Any) -> "Expanded":
        """Return some of the points."""


class MomentProcess(ABC):
    """Moments as a function of the parameters.

    Searches work in *coordinates*, which run from -pi/2 to pi/2 for each parameter.
    Derivatives and steps are along the process's own *tangents*. Given an ``order`` of the
    parameters, the first j tangents span the directions of its first j. Only a process on which
    S is minimised by descent needs the methods that take steps.
    """

    k: int
    p: int
    bounds: Array  # (p, 2), infinite for a linear model and for the coefficients of an index
    box: Array  # finite: the bounds, or for a parameter without any its usual range
    hints: Array  # (any, p): points from which a search of a box also starts
    clusters: int | None = None
    df_resid: int | None = None  # of the F form of the AR test
    # Of an EWC covariance, under which S has Hotelling's law.
    cosines: int | None = None
    largest_s = np.inf  # a bound on S that holds whatever the data
    calibration: "Calibration | None" = None  # for the tests, in a small sample
    repaired = False  # whether the covariance is a repair of one that is indefinite
    stepped = False  # whether the moments are a step function
    is_local = False  # whether searches keep to the minimum that the last hint leads to
    is_costly = False  # whether each point takes a call of the user's own function
    parent: "MomentProcess | None" = None  # of which this is a view in fewer parameters

    @property
    def linear(self) -> LinearForm | None:
        """The shortcut for linear moments."""
        return None

    @property
    def is_line(self) -> bool:
        """Whether the moments are linear in one parameter."""
        return self.linear is not None and self.p == 1

    @property
    def has_too_few_clusters(self) -> bool:
        """Whether the moments are as many as the clusters, so that their covariance is singular."""
        return self.clusters is not None and self.clusters <= self.k

    @property
    def is_projective(self) -> bool:
        """Whether each line's two ends are one point, as in a linear model or a view of one."""
        return self.parent.is_projective if self.parent else self.linear is not None

    @property
    def homoskedastic(self) -> Eigenproblem | None:
        """The shortcut for linear moments with a Kronecker covariance."""
        return None

    @property
    def own_units(self) -> OwnUnits | None:
        """The way from a mean that a user states to the standardised one."""
        return None

    @property
    def impact_system(self) -> ImpactSystem | None:
        """The shortcut for a response in a VAR."""
        return None

    @abstractmethod
    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at parameter values of shape (N, p)."""

    def expansions(self, theta: Array, order: Order | None = None) -> Array:
        """Return the ``value`` of ``moments``, which may be had without their noise."""
        return self.expanded(theta, order).value

    def expanded(self, theta: Array, order: Order | None = None) -> Expanded:
        """Return ``moments``, or a stand-in that puts off the noise of the derivatives."""
        return self.moments(theta, order)

    def s_at(self, theta: Array) -> Array:
        """Return S at any number of points."""
        return self.map(lambda nulls: nulls.s, theta, light=True)

    @property
    def rough(self) -> "MomentProcess":
        """The same process with any cheaper derivatives that serve for a descent."""
        return self

    @property
    def work(self) -> float:
        """What S at one point costs, in the units of ``charge``."""
        return self.point_size / (1 + self.p)

    def are_thin(self, theta: Array, *, nearly: bool = False) -> Array:
        """Mark the points at which a few rows carry nearly all of the moments.

        ``nearly`` marks too those that only rest on far fewer than the estimate does.
        """
        return np.zeros(len(theta), dtype=bool)

    def reaches(self, theta: Array) -> Array:
        """Mark the nulls that can hold. A function of the parameters may not take every value."""
        return np.ones(len(theta), dtype=bool)

    def remembering(self, level: float | None) -> "MomentProcess":
        """Return the process for one search, which may be of where S is below a level."""
        return self

    def tangents(self, theta: Array) -> Array:
        """Return the parameters' derivatives along each tangent, as rows (N, p, p)."""
        raise NotImplementedError

    @property
    def light_size(self) -> int:
        """The number of floats that one point takes without the noise of its derivatives."""
        return self.point_size

    @property
    @abstractmethod
    def point_size(self) -> int:
        """The number of floats that the moments take at one point."""

    @abstractmethod
    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates."""

    @abstractmethod
    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""
        raise NotImplementedError

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        raise NotImplementedError

    def step_limits(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return how far a step may go down and up each of these tangents."""
        raise NotImplementedError

    def to_coordinates(self, theta: Array, order: Order) -> Array:
        """Return the matrices that turn derivatives along tangents into coordinates'."""
        return np.broadcast_to(np.eye(self.p), (len(theta), self.p, self.p))

    def at(self, theta: Array) -> "Nulls":
        """Return the process seen from null values of shape (N, p)."""
        return Nulls(self, theta)

    def map(
        self,
        function: Callable[["Nulls"], Array],
        theta: Array,
        most: int = 512,
        *,
        light: bool = False,
    ) -> Array:
        """Apply a function of null values, in batches that fit in memory.

        ``light`` says that the function does without the noise of the derivatives.
        """
        parts = self.batches(theta, most, light=light)
        return np.concatenate(run(lambda part: function(self.at(part)), parts))

    def batches(
        self, theta: Array, most: int = 512, *, light: bool = False
    ) -> list[Array]:
        """Cut parameter values into batches whose moments fit in memory."""
        size = self.light_size if light else self.point_size
        step = min(max(_BATCH // size, 1), most)
        return [theta[at : at + step] for at in range(0, len(theta), step)] or [theta]

    def require(self, what: str, *, derivatives: bool = False) -> None:
        """Refuse if the covariance of the moments, or of D too, cannot be inverted."""
        require_clusters(what, self.clusters, self.k, 1 + self.p * derivatives)


class Calibration(Protocol):
    """What takes the moments of a small sample to the normal law; see ``calibration``."""

    @property
    def ceiling(self) -> float:
        """The bound on S that comes from the squared total in the covariance."""

    @property
    def noun(self) -> str:
        """The name of the units."""

    def effective(self, nulls: "Nulls") -> Array:
        """Return the effective number of units."""

    def require(self, alpha: float) -> None:
        """Refuse a level that there are too few units for."""

    def s(self, nulls: "Nulls") -> Array:
        """Return the chi-square values that are as rare as S."""

    def tilt(self, nulls: "Nulls") -> Array:
        """Return the factors on K / J."""

    def shrinkage(self, nulls: "Nulls") -> Array:
        """Return the factors on h and on D, (N, 2), that make their noise independent of S."""


def require_clusters(what: str, clusters: int | None, k: int, blocks: int = 1) -> None:
    """Refuse if there are too few clusters for ``blocks`` sets of k moments."""
    if clusters is not None and clusters <= k * blocks:
        raise UnavailableError(
            f"{what} needs at least {k * blocks + 1} clusters with {k} instruments, "
            f"and there are {clusters} (EWC counts as its cosines plus 1). Use fewer "
            "instruments or finer clusters"
            + (", or the AR or K test." if blocks > 1 and clusters > k else ".")
        )


class Nulls:
    """A process at a batch of null values, with the statistics of Andrews (2013, §3)."""

    def __init__(self, process: MomentProcess, theta: Array) -> None:
        self.process, self.theta = process, theta

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> "Nulls":
        part = self._part(rows)
        for name in vars(self).keys() & {
            "moments",
            "level",
            "value",
            "g",
            "frame",
            "unrestricted",
        }:
            vars(part)[name] = vars(self)[name][rows]
        return part

    def _part(self, rows: Any) -> "Nulls":
        return self.process.at(self.theta[rows])

    def seen(self, moments: Moments) -> Array:
        """Return the data's values at the points of ``moments``, the same for every null."""
        return moments.value[None]

    @property
    def tested(self) -> "Nulls":
        """The nulls as a test must see them: calibrated, if the process is."""
        return self if self.process.calibration is None else CalibratedNulls(self)

    @property
    def s_factor(self) -> Array | float:
        """The calibrated S over the plain one, for statistics that come from a shortcut."""
        return 1.0

    @property
    def unrestricted(self) -> "Nulls":
        """The same points in the process that has concentrated nothing out."""
        return self

    @cached_property
    def moments(self) -> Moments:
        """The standardised moments with their noise."""
        return self.process.moments(self.theta)

    @cached_property
    def level(self) -> Moments:
        """The same, perhaps without the derivatives."""
        return self.moments

    @cached_property
    def value(self) -> Array:
        """The standardised moments without their noise."""
        return self.moments.value

    @cached_property
    def g(self) -> Array:
        """The moments, of shape (N, k): standard normal under the null."""
        return self.value[:, 0]

    @property
    def d(self) -> Array:
        """The columns of D, of shape (N, p, k): independent of g under the null."""
        return self.value[:, 1:]

    @cached_property
    def frame(self) -> Array:
        """Orthonormal rows, of shape (N, k, k), whose first p span D."""
        basis, upper = np.linalg.qr(transpose(self.d), mode="complete")
        signs = np.where(np.einsum("nii->ni", upper[:, : self.process.p]) > 0, -1, 1)
        basis[..., : self.process.p] *= signs[:, None]
        return transpose(basis)

    @cached_property
    def rotated(self) -> Array:
        """The moments in the basis of ``frame``."""
        if self.process.k <= _SMALL_FRAME:
            return (self.frame @ self.g[..., None])[..., 0]
        return reflected(self.d, self.g)

    @property
    def score(self) -> Array:
        """The signed root of K for p = 1: positive if the data point above the null."""
        return self.rotated[:, 0]

    @property
    def s(self) -> Array:
        """The S (Anderson-Rubin) statistic."""
        return squared(self.g)

    @property
    def k(self) -> Array:
        """The K statistic."""
        return squared(self.rotated[:, : self.process.p])

    @property
    def j(self) -> Array:
        """The J statistic, S - K."""
        return squared(self.rotated[:, self.process.p :])

    @cached_property
    def r(self) -> Array:
        """The rank statistic: the length of D in its own standard errors."""
        return rank_statistic(self.d, self.moments.noise[:, 1:])


class CalibratedNulls(Nulls):
    """Nulls whose g is rescaled to the calibrated S, and turned by the tilt. D may shrink."""

    def __init__(self, plain: Nulls) -> None:
        super().__init__(plain.process, plain.theta)
        assert plain.process.calibration
        self.plain, self.calibration = plain, plain.process.calibration

    def __getitem__(self, rows: Any) -> "Nulls":
        part = CalibratedNulls(self.plain[rows])
        for name in vars(self).keys() & {"moments", "s", "shrinkage"}:
            vars(part)[name] = vars(self)[name][rows]
        return part

    @cached_property
    def s(self) -> Array:
        """The calibrated S, which needs no derivatives."""
        return self.calibration.s(self.plain)

    @property
    def s_factor(self) -> Array:
        """The calibrated S over the plain one."""
        return self.s / (self.plain.s + 1e-300)

    @cached_property
    def shrinkage(self) -> Array:
        """The factors on h and on D."""
        return self.calibration.shrinkage(self.plain)

    @cached_property
    def moments(self) -> Moments:
        """The standardised moments with their noise."""
        plain, p = self.plain, self.process.p
        value = plain.moments.value.copy()
        if self.process.k > p:
            rotated = plain.rotated.copy()
            rotated[:, :p] *= np.sqrt(self.calibration.tilt(plain))[:, None]
            value[:, 0] = (rotated[:, None] @ plain.frame)[:, 0]
        value[:, 0] *= np.sqrt(self.s / (squared(value[:, 0]) + 1e-300))[:, None]
        value[:, 1:] *= self.shrinkage[:, 1:, None]
        return Moments(value, plain.moments.noise, plain.moments.slope)
