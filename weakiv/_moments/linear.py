r"""Linear moments, :math:`g(\beta) = R (1, -\beta')'`, held as a few small matrices.

Only the direction of :math:`(1, -\beta')` matters, so the parameter space is
projective and infinity is an ordinary point. The process works in coordinates
``u``, with ``beta = center + scale @ u``, in which the outcome and the regressors
are on average uncorrelated and equally noisy. Nothing then depends on units.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from weakiv._exceptions import UnavailableError
from weakiv._moments.alternatives import Alternatives, on_line
from weakiv._moments.landmarks import Landmarks, even_grid, find_landmarks
from weakiv._moments.process import (
    Jets,
    MomentProcess,
    Nulls,
    Order,
    transpose,
    whitener,
)
from weakiv._moments.rank import completed
from weakiv._moments.search import Minima
from weakiv._typing import Array

_FAR = 1e13  # this many units from the centre stands for infinity


def orthonormalize(metric: Array) -> tuple[Array, Array, Array]:
    """Return the change of basis that makes a Gram matrix of [y, X] the identity.

    The regressors are only mixed among themselves. Also returned are the
    ``center`` and ``scale`` that lead from the new coefficients to the old.
    """
    return from_triangle(linalg.cholesky(np.roll(metric, -1, axis=(0, 1))))


def from_triangle(upper: Array) -> tuple[Array, Array, Array]:
    """Do as ``orthonormalize``, from the triangular factor of [X, y]."""
    inverse = np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
    basis = np.roll(inverse, 1, axis=(0, 1))
    return basis, -basis[1:, 0] / basis[0, 0], basis[1:, 1:] / basis[0, 0]


class LinearProcess(MomentProcess):
    """Linear moments with any covariance.

    Parameters
    ----------
    mean : ndarray
        R, of shape (k, 1 + p).
    cov : ndarray
        The covariance of R's stacked columns.
    center, scale : ndarray, optional
        If R's columns are recombined already, the map back to the coefficients.
    clusters : int, optional
        The number of clusters behind ``cov``.
    omega : ndarray, optional
        The covariance of the reduced-form errors, by which the invariant tests weigh
        alternatives. The default is the average over instruments that ``cov`` implies.
    """

    mean: Array

    def __init__(
        self,
        mean: Array,
        cov: Array,
        center: Array | None = None,
        scale: Array | None = None,
        clusters: int | None = None,
        omega: Array | None = None,
    ) -> None:
        k, width = mean.shape
        self.k, self.p, self.clusters = k, width - 1, clusters
        self.require("Every robust test")
        blocks = cov.reshape(width, k, width, k)
        # Twice, since each side's natural basis depends on the other's.
        for _ in range(2):
            size = np.einsum("aiai->a", blocks)
            weights = np.divide(1, size, out=np.zeros(width), where=size > 0)
            mix = whitener(np.einsum("aiaj,a->ij", blocks, weights))
            if np.isnan(mix).any():
                raise UnavailableError(SINGULAR)
            mean, blocks = mix @ mean, _mix_moments(blocks, mix)
            basis = self._settle(mean, np.einsum("aibi->ab", blocks) / k, center, scale)
            mean, center, scale = self.mean, self.center, self.scale
            omega = None if omega is None else basis.T @ omega @ basis
            blocks = np.einsum("aibj,ac,bd->cidj", blocks, basis, basis, optimize=True)
        self.omega: Array = np.eye(width) if omega is None else omega
        # A canonical basis of the instruments, so that draws do not depend on theirs.
        turn = np.linalg.eigh(blocks[1, :, 1])[1].T
        turn *= np.where(turn @ mean[:, 1:2] < 0, -1, 1)
        self.mean, blocks = turn @ mean, _mix_moments(blocks, turn)
        values, vectors = np.linalg.eigh(blocks.reshape(width * k, -1))
        kept = values > 1e-14 * values[-1]
        self.loading = (vectors[:, kept] * np.sqrt(values[kept])).reshape(width, k, -1)
        if np.isnan(self.at(self.center[None] + 0.37 * self.scale.sum(1)).s).any():
            raise UnavailableError(SINGULAR)

    def _settle(
        self, mean: Array, omega: Array, center: Array | None, scale: Array | None
    ) -> Array:
        """Move to the coordinates in which ``omega`` is the identity."""
        if np.isnan(whitener(omega)).any():  # some regressors have no first-stage error
            omega = omega + mean.T @ mean
        basis, shift, stretch = orthonormalize(omega)
        scale = np.eye(self.p) if scale is None else scale
        self.center: Array = scale @ shift + (0 if center is None else center)
        self.scale: Array = scale @ stretch
        self.mean, self.bounds = mean @ basis, np.tile([-np.inf, np.inf], (self.p, 1))
        return basis

    @property
    def jet_size(self) -> int:
        """The number of floats that one point's jets take."""
        return (self.k * (1 + self.p)) ** 2

    def directions(self, theta: Array) -> Array:
        """Return orthonormal rows: first (1, -u) scaled, then its tangents."""
        u = np.linalg.solve(self.scale, (theta - self.center).T).T
        u /= np.maximum(np.abs(u).max(axis=1, keepdims=True) / _FAR, 1)
        b = np.column_stack([np.ones(len(u)), -u])
        b /= np.linalg.norm(b, axis=1, keepdims=True)
        return completed(b)

    def coefficients(self, directions: Array) -> Array:
        """Return the parameter values of directions of shape (N, 1 + p)."""
        first = directions[:, :1]
        first = np.copysign(np.maximum(np.abs(first), 1 / _FAR), first)
        return self.center - (directions[:, 1:] / first) @ self.scale.T

    def _frames(self, theta: Array, order: Order | None) -> Array:
        rows = self.directions(theta)
        if order is None or self.p == 1:
            return rows
        axes = np.vstack([np.zeros(self.p), -np.linalg.inv(self.scale)])[:, list(order)]
        turn, upper = np.linalg.qr(rows[:, 1:] @ axes)
        turn *= np.where(np.einsum("nii->ni", upper) < 0, -1, 1)[:, None]
        return np.hstack([rows[:, :1], transpose(turn) @ rows[:, 1:]])

    def jets(self, theta: Array, order: Order | None = None) -> Jets:
        """Return the standardised moments at parameter values of shape (N, p)."""
        rows = self._frames(theta, order)
        noise = np.tensordot(rows, self.loading, axes=1)
        return Jets.standardize(rows @ transpose(self.mean), noise)

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""
        rows, moved = self._frames(theta, order), list(order[: step.shape[1]])
        ahead = rows[:, 0] + (step[:, None] @ rows[:, 1 : 1 + len(moved)])[:, 0]
        theta = theta.copy()
        theta[:, moved] = self.coefficients(ahead)[:, moved]
        return theta

    def room(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return a limit on steps: there are no bounds, but tangents hold only so far."""
        return (np.ones((len(theta), len(order))),) * 2

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from angles, which each run from -pi/2 to pi/2."""
        tangents = np.tan(coordinates).reshape(len(coordinates), self.p)
        return self.center + np.linalg.norm(self.scale, axis=1) * tangents

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return np.arctan((theta - self.center) / np.linalg.norm(self.scale, axis=1))

    @cached_property
    def landmarks(self) -> Landmarks:
        """Where to look along the line, for p = 1."""
        return find_landmarks(self, even_grid(*self.poles))

    def _alternatives(self, around: Any, prior: Any, detail: int) -> Alternatives:
        marks = np.r_[self.landmarks.stationary, self.landmarks.least]
        s = self.at(self.values(marks)).s
        peaks = np.unique(marks[s < s.min() + 60])
        if around is not None:
            peaks = np.r_[peaks, self.coordinates(np.array(around))]
        return on_line(self, self.poles, peaks, marks, prior, detail)

    @cached_property
    def minima(self) -> Minima:
        """The local minima of S."""
        theta = self.values(np.array([self.landmarks.least]))
        return Minima(theta, self.at(theta).s, True, 0, 0)

    @cached_property
    def poles(self) -> tuple[Array, Array]:
        """The angle and width of each place where the covariance is nearly singular.

        They are the complex roots of its determinant. All statistics are smooth on
        the scale of the distance to these, however strong the instruments are.
        """
        first, second = self.loading
        cross, eye, zero = first @ second.T, np.eye(self.k), np.zeros((self.k, self.k))
        top, bottom = linalg.eigvals(
            np.block([[zero, eye], [-first @ first.T, cross + cross.T]]),
            np.block([[eye, zero], [zero, second @ second.T]]),
            homogeneous_eigvals=True,
        )
        # tan(angle) = top / bottom, without dividing by a zero.
        up, down = bottom + 1j * top, bottom - 1j * top
        inside = np.abs(up) <= np.abs(down) * (1 + 1e-6)
        ratio = up[inside] / down[inside]
        width = (1 - np.abs(ratio)) / (1 + np.abs(ratio))
        return np.angle(ratio) / 2, np.maximum(width, 1e-5)


class KroneckerProcess(LinearProcess):
    """Homoskedastic linear moments: the rows of R are independent, each N(., omega)."""

    def __init__(
        self,
        mean: Array,
        omega: Array,
        center: Array | None = None,
        scale: Array | None = None,
    ) -> None:
        self.k, self.p = mean.shape[0], mean.shape[1] - 1
        basis = self._settle(mean, omega, center, scale)
        self.omega = basis.T @ omega @ basis
        if self.p == 1 and not np.allclose(self.omega, np.eye(2), atol=1e-3):
            raise UnavailableError(SINGULAR)

    @cached_property
    def loading(self) -> Array:
        """The noise of R's entries, of shape (1 + p, k, m)."""
        values, vectors = np.linalg.eigh(self.omega)
        root = vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))
        return np.kron(root, np.eye(self.k)).reshape(1 + self.p, self.k, -1)

    @property
    def poles(self) -> tuple[Array, Array]:
        """One pole, as wide as the whole line."""
        return np.zeros(1), np.ones(1)

    def at(self, theta: Array) -> "KroneckerNulls":
        """Return the process seen from null values of shape (N, p)."""
        return KroneckerNulls(self, theta)

    @cached_property
    def spectrum(self) -> tuple[float, float, float]:
        """For p = 1: the least and greatest S, and the angle of the least."""
        padded = np.vstack([self.mean, np.zeros(2)])
        _, singular, rows = np.linalg.svd(padded, full_matrices=False)
        angle = np.arctan2(-rows[1, 1], rows[1, 0])
        return singular[1] ** 2 * (self.k > 1), singular[0] ** 2, angle


class KroneckerNulls(Nulls):
    """Null values of a homoskedastic process, which needs no k by k matrices."""

    process: KroneckerProcess

    @cached_property
    def _rows(self) -> Array:
        rows = self.process.directions(self.theta)
        cov = np.einsum("nia,ab,nb->ni", rows, self.process.omega, rows[:, 0])
        rows[:, 1:] -= (cov[:, 1:] / cov[:, :1])[..., None] * rows[:, :1]
        return rows / np.sqrt(np.maximum(cov[:, :1, None], 1e-30))

    @cached_property
    def value(self) -> Array:
        """The standardised moments without their noise."""
        return self._rows @ transpose(self.process.mean)

    @cached_property
    def r(self) -> Array:
        """The rank statistic, T'T."""
        tangent = self._rows[:, 1]
        variance = np.einsum("na,ab,nb->n", tangent, self.process.omega, tangent)
        return np.sum(self.d[:, 0] ** 2, axis=1) / variance


SINGULAR = (
    "The covariance of the moments is singular, so no robust test exists. An "
    "instrument may vary within one cluster or row only, or the instruments may "
    "predict a combination of the outcome and the regressors perfectly. Drop that "
    "instrument, or choose another cov_type."
)


def _mix_moments(blocks: Array, mix: Array) -> Array:
    """Return the covariance of ``mix @ R``."""
    return (mix @ blocks.transpose(0, 2, 1, 3) @ mix.T).transpose(0, 2, 1, 3)
