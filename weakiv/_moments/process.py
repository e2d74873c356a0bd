r"""The moment process: all that a test may know about a model.

A process gives the moments :math:`g(\theta)`, their derivatives, and for each a
*noise loading*: a vector whose inner product with another loading is the
covariance of the two. So one array per point holds
:math:`\Sigma(\theta, \theta')` for every pair of points.

Arrays are batched over N points, with k moments and p parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.rank import rank_statistic
from weakiv._typing import Array
from weakiv._work import run

if TYPE_CHECKING:
    from weakiv._moments.alternatives import Alternatives
    from weakiv._moments.landmarks import Landmarks
    from weakiv._moments.search import Minima

Order = tuple[int, ...]  # of the parameters

_BATCH = 2**19  # floats


def transpose(matrices: Array) -> Array:
    """Transpose each matrix of a batch."""
    return matrices.swapaxes(-1, -2)


def squared(vectors: Array) -> Array:
    """Return the squared length along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


def whitener(cov: Array, tolerance: float = 1e-14) -> Array:
    """Return inverse Cholesky factors, NaN where ``cov`` is singular or not finite."""
    # Overflow must not pass for a huge variance.
    cov = np.where(np.isfinite(cov).all(axis=(-1, -2), keepdims=True), cov, np.nan)
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        if cov.ndim == 2 or len(cov) == 1:
            return np.full(cov.shape, np.nan)
        return np.concatenate(
            [whitener(half, tolerance) for half in np.array_split(cov, 2)]
        )
    pivots = np.einsum("...ii->...i", root) ** 2
    sound = (pivots > tolerance * np.einsum("...ii->...i", cov)).all(-1)[
        ..., None, None
    ]
    inverse = np.linalg.inv(np.where(sound, root, np.eye(cov.shape[-1])))
    return np.where(sound, inverse, np.nan)


@dataclass(frozen=True)
class Jets:
    """The moments and Kleibergen's D at some points, standardised.

    ``value[:, 0]`` is g scaled to unit covariance. ``value[:, 1:]`` holds the
    derivatives in the same scale, less their regression on g.
    """

    value: Array  # (N, 1 + p, k)
    noise: Array  # (N, 1 + p, k, m)
    slope: Array  # (N, p, k, k), of that regression

    @classmethod
    def standardize(cls, value: Array, noise: Array) -> "Jets":
        """Build jets from raw moments and derivatives, with their loadings."""
        scale = whitener(noise[:, 0] @ transpose(noise[:, 0]))[:, None]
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

    @classmethod
    def joined(cls, parts: list["Jets"]) -> "Jets":
        """Return the jets of several batches of points as one."""
        fields = zip(*((x.value, x.noise, x.slope) for x in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def __getitem__(self, rows: Any) -> "Jets":
        return Jets(self.value[rows], self.noise[rows], self.slope[rows])


class MomentProcess(ABC):
    """Moments as a function of the parameters."""

    k: int
    p: int
    bounds: Array  # (p, 2), infinite for a linear model
    clusters: int | None = None
    df_resid: int | None = None  # of the F form of the AR test
    largest_s = np.inf  # a bound on S that holds whatever the data
    is_box = False  # whether ``move`` stops at the ends of the coordinates
    rough = False  # whether the moments are a step function
    unimodal = False  # whether ``guess`` is always the minimum itself
    _recent: tuple[Any, ...] = ()

    @abstractmethod
    def jets(self, theta: Array, order: Order | None = None) -> Jets:
        """Return the standardised moments at parameter values of shape (N, p).

        Derivatives are along the process's own tangents. With ``order``, the first j
        of them span the directions of its first j parameters.
        """

    @abstractmethod
    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""

    @abstractmethod
    def room(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return how far a step may go down and up each of these tangents."""

    def stretch(self, theta: Array, order: Order) -> Array:
        """Return the matrices that turn derivatives along tangents into coordinates'."""
        return np.broadcast_to(np.eye(self.p), (len(theta), self.p, self.p))

    @abstractmethod
    def guess(self, theta: Array, order: Order, free: int) -> Array:
        """Return a good start for the minimum of S over the first ``free`` parameters."""

    @abstractmethod
    def scatter(self, theta: Array, order: Order, free: int, power: int) -> Array:
        """Return 2**power points that cover the first ``free`` parameters at each point."""

    def density(self, coordinates: Array) -> Array:
        """Return the default prior's density in the coordinates."""
        return np.ones(len(coordinates))

    @abstractmethod
    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""

    @abstractmethod
    def lattice_density(self, theta: Array, jets: Jets, steps: Array) -> Array:
        """Return the default prior's density in such steps, at the points reached."""

    @property
    @abstractmethod
    def minima(self) -> "Minima":
        """The local minima of S."""

    @property
    @abstractmethod
    def landmarks(self) -> "Landmarks":
        """Where to look along the line, for p = 1."""

    @property
    @abstractmethod
    def jet_size(self) -> int:
        """The number of floats that one point's jets take."""

    @abstractmethod
    def values(self, coordinates: Array) -> Array:
        """Return parameter values from coordinates, which each run from -pi/2 to pi/2."""

    @abstractmethod
    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""

    @abstractmethod
    def _alternatives(self, around: Any, prior: Any, detail: float) -> "Alternatives":
        """Build the nodes that ``alternatives`` returns."""

    def _quadrature(self, nodes: "Alternatives", detail: float) -> "Alternatives":
        """Return nodes that integrate against the default prior better, or these."""
        return nodes

    def alternatives(
        self,
        around: Any = None,
        prior: Any = None,
        detail: float = 1,
        integral: bool = False,
    ) -> "Alternatives":
        """Return nodes for the whole parameter space, finer near ``around`` too.

        ``detail`` multiplies their number. With ``integral`` they need serve no search.
        """
        key = around, prior, detail, integral and prior is None
        for known, nodes in self._recent:
            if known == key:
                return nodes
        if key[-1]:
            nodes = self._quadrature(self.alternatives(around, None, detail), detail)
        else:
            nodes = self._alternatives(around, prior, detail)
        # The nodes that every null shares stay; of the others, only the last few.
        shared = [item for item in self._recent if item[0][:2] == (None, None)]
        others = [item for item in self._recent if item[0][:2] != (None, None)]
        self._recent = (*shared, *others[-3:], (key, nodes))
        return nodes

    def __getstate__(self) -> dict[str, Any]:
        # A user's prior may not pickle, and its nodes can be built again.
        return vars(self) | {
            "_recent": tuple(x for x in self._recent if x[0][1] is None)
        }

    def at(self, theta: Array) -> "Nulls":
        """Return the process seen from null values of shape (N, p)."""
        return Nulls(self, theta)

    def map(
        self, function: Callable[["Nulls"], Array], theta: Array, most: int = 512
    ) -> Array:
        """Apply a function of null values, in batches that fit in memory."""
        parts = self.batches(theta, most)
        return np.concatenate(run(lambda part: function(self.at(part)), parts))

    def batches(self, theta: Array, most: int = 512) -> list[Array]:
        """Cut parameter values into batches whose jets fit in memory."""
        step = min(max(_BATCH // self.jet_size, 1), most)
        return [theta[at : at + step] for at in range(0, len(theta), step)] or [theta]

    def require(self, what: str, *, derivatives: bool = False) -> None:
        """Refuse if the covariance of the moments, or of D too, cannot be inverted."""
        require_clusters(what, self.clusters, self.k, 1 + self.p * derivatives)


def require_clusters(what: str, clusters: int | None, k: int, blocks: int = 1) -> None:
    """Refuse if there are too few clusters for ``blocks`` sets of k moments."""
    if clusters is not None and clusters <= k * blocks:
        raise UnavailableError(
            f"{what} needs at least {k * blocks + 1} clusters with {k} instruments, "
            f"and there are {clusters}. Use fewer instruments or finer clusters"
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
        for name in vars(self).keys() & {"jets", "g"}:
            vars(part)[name] = vars(self)[name][rows]
        return part

    def _part(self, rows: Any) -> "Nulls":
        return self.process.at(self.theta[rows])

    def seen(self, jets: Jets) -> Array:
        """Return the data's values at the points of ``jets``, the same for every null."""
        return jets.value[None]

    @cached_property
    def jets(self) -> Jets:
        """The standardised moments with their noise."""
        return self.process.jets(self.theta)

    @cached_property
    def value(self) -> Array:
        """The standardised moments without their noise."""
        return self.jets.value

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
        return (self.frame @ self.g[..., None])[..., 0]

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
        return rank_statistic(self.d, self.jets.noise[:, 1:])
