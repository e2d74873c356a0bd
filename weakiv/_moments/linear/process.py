r"""Linear moments, held as a few small matrices (Andrews 2013, §2 and Appendix D).

.. math:: g(\beta) = R b, \qquad \Sigma(\beta, \beta') = (b' \otimes I) V (b \otimes I),
          \qquad b = (1, -\beta')',

where R = Z'[y, X] is (k, 1 + p) and V is the covariance of its stacked columns.

Only the direction of b matters, so the parameter space is projective and infinity is an
ordinary point. The process works with ``u``, where ``beta = center + scale @ u``, in which
the outcome and the regressors are on average uncorrelated and equally noisy. Nothing
then depends on units. Its coordinates are the angles arctan(u), and its tangents are
those of the unit sphere at b.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.process import Expanded, MomentProcess, Moments, Nulls, Order
from weakiv._numerics.eigenproblem import ratios, root
from weakiv._numerics.linalg import completed, transpose, whitener
from weakiv._numerics.tolerances import EXACT_FIRST_STAGE, REDUNDANT, ZERO_EIGENVALUE
from weakiv._typing import Array
from weakiv._work import charge

_FAR = 1e13  # this many units from the centre stands for infinity
# The same for a search among several equations. Those with one first stage become one at infinity,
# where their covariance is singular.
_FAR_APART = 1e3
_ANY_POINT = 0.37  # in u: off the centre and axes, where a variance may vanish alone
_PER_BATCH, _PER_POINT = 2e5, 2e3  # the work of each, however small; see ``charge``
_NARROWEST_POLE = 1e-5  # of a pole: grids crowd no closer, to keep their size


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


_FEW_REGRESSORS = 2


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
        The covariance of the residuals behind ``cov``, by which the invariant tests weigh
        alternatives. The default is the average over instruments that ``cov`` implies.
    equations : ndarray, optional
        Each moment's equation, if there are several. They are not mixed, since one's moments vanish
        beside another's as that one's coefficients grow, and would lose their digits.
    """

    mean: Array
    equations: Array | None = None
    change: tuple[Array, Array]  # of the columns and rows, from the given R to ``mean``
    metric: Array  # a root of the covariance of R's rows, on average over instruments
    # Takes the instruments' coefficients to the rows of ``mean``, if the user knows of any.
    from_coefficients: Array | None

    def __init__(
        self,
        mean: Array,
        cov: Array,
        center: Array | None = None,
        scale: Array | None = None,
        clusters: int | None = None,
        omega: Array | None = None,
        equations: Array | None = None,
    ) -> None:
        k, width = mean.shape
        self.k, self.p, self.clusters = k, width - 1, clusters
        self.require("Every robust test")
        self.equations = equations
        is_within = True if equations is None else equations == equations[:, None]
        blocks = cov.reshape(width, k, width, k)
        on_columns, on_rows = np.eye(width), np.eye(k)
        # Twice, since each side's natural basis depends on the other's.
        for _ in range(2):
            size = np.einsum("aiai->a", blocks)
            weights = np.divide(
                1,
                size,
                out=np.zeros(width),
                where=size > EXACT_FIRST_STAGE * size.max(),
            )
            mix = whitener(np.einsum("aiaj,a->ij", blocks, weights) * is_within)
            if np.isnan(mix).any():
                raise UnavailableError(SINGULAR)
            mean, blocks = mix @ mean, _mix_moments(blocks, mix)
            basis = self._settle(mean, np.einsum("aibi->ab", blocks) / k, center, scale)
            mean, center, scale = self.mean, self.center, self.scale
            on_columns, on_rows = basis.T @ on_columns, mix @ on_rows
            omega = None if omega is None else basis.T @ omega @ basis
            blocks = _mix_columns(blocks, basis)
        self.omega: Array = np.eye(width) if omega is None else omega
        # A canonical basis of the instruments, so that draws do not depend on theirs.
        turn = np.linalg.eigh(blocks[1, :, 1])[1].T if equations is None else np.eye(k)
        turn *= np.where(turn @ mean[:, 1:2] < 0, -1, 1)
        self.mean, blocks = turn @ mean, _mix_moments(blocks, turn)
        self.change = on_columns, turn @ on_rows
        self.from_coefficients = on_columns[0, 0] * self.change[1]
        values, vectors = np.linalg.eigh(blocks.reshape(width * k, -1))
        kept = values > ZERO_EIGENVALUE * values[-1]
        self.loading = (vectors[:, kept] * np.sqrt(values[kept])).reshape(width, k, -1)
        self.metric = root(np.einsum("aibi->ab", blocks) / k)
        if np.isnan(
            self.at(self.center[None] + _ANY_POINT * self.scale.sum(1)).s
        ).any():
            raise UnavailableError(SINGULAR)

    def _settle(
        self, mean: Array, omega: Array, center: Array | None, scale: Array | None
    ) -> Array:
        """Move to the coordinates in which ``omega`` is the identity."""
        signal = mean.T @ mean
        if (
            np.isnan(whitener(omega, REDUNDANT)).any()
            or (np.diag(omega) < EXACT_FIRST_STAGE * np.diag(signal)).any()
        ):
            omega = omega + signal  # some regressors have no first-stage error
        basis, shift, change = orthonormalize(omega)
        scale = np.eye(self.p) if scale is None else scale
        self.center: Array = scale @ shift + (0 if center is None else center)
        self.scale: Array = scale @ change
        self.mean, self.bounds = mean @ basis, np.tile([-np.inf, np.inf], (self.p, 1))
        return basis

    @property
    def linear(self) -> "LinearProcess":
        """The process itself."""
        return self

    def restate(self, to_given: Array | None) -> None:
        """Note the matrix that takes the instruments' coefficients to the R that was given."""
        if to_given is None or self.from_coefficients is None:
            self.from_coefficients = None
        else:
            self.from_coefficients = self.from_coefficients @ to_given

    @property
    def own_units(self) -> "LinearProcess | None":
        """The process itself, if it knows the instruments' coefficients."""
        return None if self.from_coefficients is None else self

    def standardized(self, theta: Array, stated: Array) -> Array:
        """Return g and D, for moments stated as reduced form less first stage times theta."""
        assert self.from_coefficients is not None
        first = -stated[:, 1:]
        reduced = stated[:, :1] + (theta - self.center)[None] @ first
        mean = np.hstack([reduced, self.scale.T @ first]) @ self.from_coefficients.T
        rows = self.directions(theta[None])
        noise = np.tensordot(rows, self.loading, axes=1)
        return Moments.standardize(rows @ mean, noise).value

    def at_estimate(self, beta: float) -> tuple[Array, Array]:
        """Return the mean (k, 2) and covariance of the moments at beta and the first stage.

        They are in the parameter's own units, for p = 1.
        """
        scale = self.scale[0, 0]
        change = np.array([[1, (self.center[0] - beta) / scale], [0, 1 / scale]])
        noise = np.tensordot(change, self.loading, axes=1).reshape(2 * self.k, -1)
        return self.mean @ change.T, noise @ noise.T

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (self.k * (1 + self.p)) ** 2

    @property
    def light_size(self) -> int:
        """The same without the noise of all the derivatives, where ``expanded`` puts that off."""
        if self.p <= _FEW_REGRESSORS or self.repaired:
            return self.point_size
        return min(self.point_size, 2 * self.loading[0].size)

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
        turn, upper = np.linalg.qr(rows[:, 1:] @ self.axes[:, list(order)])
        turn *= np.where(np.einsum("nii->ni", upper) < 0, -1, 1)[:, None]
        return np.hstack([rows[:, :1], transpose(turn) @ rows[:, 1:]])

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at parameter values of shape (N, p)."""
        return self.along(self._frames(theta, order))

    def along(self, rows: Array) -> Moments:
        """Return the standardised moments for each b and c of its tangents, (N, 1 + c, 1 + p)."""
        charge(_PER_BATCH + len(rows) * (_PER_POINT + rows.shape[1] * self.work))
        noise = np.tensordot(rows, self.loading, axes=1)
        return Moments.standardize(rows @ transpose(self.mean), noise)

    def expanded(self, theta: Array, order: Order | None = None) -> Expanded:
        """Return ``moments``, or with many regressors put off the noise of the derivatives."""
        if self.p <= _FEW_REGRESSORS or self.repaired:
            return self.moments(theta, order)
        return _LinearExpanded(
            self, self._frames(theta, order), self.expansions(theta, order)
        )

    def whitening(self, point: Array) -> Array:
        """Return the matrix that standardises the moments at one point, up to a factor."""
        noise = np.tensordot(self.directions(point[None])[0, 0], self.loading, axes=1)
        return whitener(noise @ noise.T)

    def expansions(self, theta: Array, order: Order | None = None) -> Array:
        """Return g and D, from the noise of g alone."""
        return self.expansions_along(self._frames(theta, order))

    def expansions_along(self, rows: Array) -> Array:
        """Return the same for each b and c of its tangents, (N, 1 + c, 1 + p)."""
        charge(_PER_BATCH + len(rows) * (_PER_POINT + self.work))
        flat = self.loading.reshape(1 + self.p, -1)
        own = (rows[:, 0] @ flat).reshape(len(rows), *self.loading.shape[1:])
        scale = transpose(whitener(own @ transpose(own)))
        value = rows @ self.mean.T
        g = value[:, :1] @ scale
        # The shocks that g implies, and what they explain of R.
        shocks = (g @ transpose(scale) @ own)[:, 0]
        explained = shocks @ self.loading.reshape(-1, own.shape[2]).T
        value[:, 1:] -= rows[:, 1:] @ explained.reshape(len(rows), 1 + self.p, self.k)
        return value @ scale

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values of shape (N, p)."""
        return _LinearNulls(self, theta)

    def move(self, theta: Array, step: Array, order: Order) -> Array:
        """Step along the first tangents of ``order``; the other parameters stay."""
        rows, moved = self._frames(theta, order), list(order[: step.shape[1]])
        ahead = rows[:, 0] + (step[:, None] @ rows[:, 1 : 1 + len(moved)])[:, 0]
        return self.within(theta, tuple(moved), ahead[:, None])[:, 0]

    def tangents(self, theta: Array) -> Array:
        """Return the parameters' derivatives along each tangent, as rows (N, p, p)."""
        rows = self._frames(theta, tuple(range(self.p)))
        b, along = rows[:, :1], rows[:, 1:]
        change = (along[..., 1:] - b[..., 1:] * along[..., :1] / b[..., :1]) / b[
            ..., :1
        ]
        return -change @ self.scale.T

    def step_limits(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return a limit on steps: there are no bounds, but tangents hold only so far."""
        return (np.ones((len(theta), len(order))),) * 2

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        rows = self._frames(center, tuple(range(self.p)))[0]
        parts = self.directions(theta)[:, 0] @ rows.T
        return parts[:, 1:] / np.copysign(np.abs(parts[:, :1]) + 1 / _FAR, parts[:, :1])

    def values(self, coordinates: Array) -> Array:
        """Return parameter values from angles, which each run from -pi/2 to pi/2."""
        tangents = np.tan(coordinates).reshape(len(coordinates), self.p)
        return self.center + np.linalg.norm(self.scale, axis=1) * tangents

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return np.arctan((theta - self.center) / np.linalg.norm(self.scale, axis=1))

    def to_coordinates(self, theta: Array, order: Order) -> Array:
        """Return the matrices that turn derivatives along tangents into coordinates'."""
        rows, width = self._frames(theta, order), np.linalg.norm(self.scale, axis=1)
        speed = (width + (theta - self.center) ** 2 / width)[:, list(order)] * rows[
            :, :1, 0
        ]
        return speed[..., None] * transpose(rows[:, 1:] @ self.axes[:, list(order)])

    @cached_property
    def axes(self) -> Array:
        """The change of (1, -u) with each parameter."""
        return np.vstack([np.zeros(self.p), -np.linalg.inv(self.scale)])

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """S's stationary values and directions, if the covariance were Kronecker."""
        return ratios(self.mean, self.metric)

    def sliced(self, theta: Array, order: Order, free: int) -> tuple[Array, Array]:
        """Return the same over the first ``free`` parameters, with the least's point."""
        rows = self.slice_rows(theta, order, free)
        values, weights = ratios(
            self.mean @ transpose(rows), self.metric @ transpose(rows)
        )
        return values, self.within(theta, order[:free], weights[:, :1] @ rows)[:, 0]

    def slice_rows(self, theta: Array, order: Order, free: int) -> Array:
        """Return orthonormal rows that span the directions with the others held fixed."""
        theta = theta.copy()
        theta[:, list(order[:free])] = self.center[list(order[:free])]
        return self._frames(theta, order)[:, : 1 + free]

    def within(self, theta: Array, moved: Order, directions: Array) -> Array:
        """Return the points of these directions, keeping all digits of what is fixed."""
        directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
        if self.equations is not None:
            fixed = theta.copy()
            fixed[:, list(moved)] = self.center[list(moved)]
            least, first = (
                self.directions(fixed)[:, :1, 0] / _FAR_APART,
                directions[..., 0],
            )
            directions[..., 0] = np.copysign(
                np.maximum(np.abs(first), np.abs(least)), first
            )
        found = self.coefficients(directions.reshape(-1, 1 + self.p))
        points = np.repeat(theta[:, None], directions.shape[1], axis=1)
        points[..., list(moved)] = found.reshape(points.shape)[..., list(moved)]
        return points

    @cached_property
    def poles(self) -> tuple[Array, Array]:
        """Where the covariance is nearly singular, as ``singular_angles`` gives it."""
        flat = self.loading.reshape(2 * self.k, -1)
        return singular_angles(flat @ flat.T)


class _LinearNulls(Nulls):
    """Null values at which S and K are had without the noise of D."""

    @cached_property
    def value(self) -> Array:
        return self.process.expansions(self.theta)


def of_estimates(estimates: Array, cov: Array) -> LinearProcess:
    """Return the moments ``estimates - beta``, whose S is the Wald statistic."""
    p = len(estimates)
    return LinearProcess(
        np.column_stack([estimates, np.eye(p)]),
        linalg.block_diag(cov, np.zeros((p * p,) * 2)),
    )


def singular_angles(cov: Array) -> tuple[Array, Array]:
    """Return the angle and width of each place where Sigma is nearly singular, for p = 1.

    They are the complex roots of its determinant. All statistics are smooth on
    the scale of the distance to these, however strong the instruments are.
    """
    k = len(cov) // 2
    cross, eye, zero = cov[:k, k:], np.eye(k), np.zeros((k, k))
    top, bottom = linalg.eigvals(
        np.block([[zero, eye], [-cov[:k, :k], cross + cross.T]]),
        np.block([[eye, zero], [zero, cov[k:, k:]]]),
        homogeneous_eigvals=True,
    )
    # tan(angle) = top / bottom, without dividing by a zero.
    up, down = bottom + 1j * top, bottom - 1j * top
    inside = np.abs(up) <= np.abs(down) * (1 + 1e-6)
    ratio = up[inside] / down[inside]
    width = (1 - np.abs(ratio)) / (1 + np.abs(ratio))
    return np.angle(ratio) / 2, np.maximum(width, _NARROWEST_POLE)


SINGULAR = (
    "The covariance of the moments is singular, so no robust test exists. An "
    "instrument may vary within one cluster or row only, or the instruments may "
    "predict a combination of the outcome and the regressors perfectly. Drop that "
    "instrument, or choose another cov_type."
)


def _mix_columns(blocks: Array, basis: Array) -> Array:
    """Return the covariance of ``R @ basis``."""
    half = (basis.T @ blocks.reshape(len(basis), -1)).reshape(blocks.shape)
    return basis.T @ half


def _mix_moments(blocks: Array, mix: Array) -> Array:
    """Return the covariance of ``mix @ R``."""
    return (mix @ blocks.transpose(0, 2, 1, 3) @ mix.T).transpose(0, 2, 1, 3)


@dataclass(frozen=True)
class _LinearExpanded:
    """A linear process at N points, with each b and its tangents as ``frames``."""

    process: LinearProcess
    frames: Array
    value: Array

    def __getitem__(self, rows: Any) -> "_LinearExpanded":
        return _LinearExpanded(self.process, self.frames[rows], self.value[rows])

    @property
    def plain(self) -> Array:
        return self.process.along(self.frames).plain

    def combined(self, rows: Array) -> Moments:
        return self.process.along(
            np.hstack([self.frames[:, :1], rows @ self.frames[:, 1:]])
        )

    def covariance_of(self, rows: Array) -> Array:
        noise = self.combined(rows).noise[:, 1:]
        noise = noise.reshape(len(noise), -1, noise.shape[-1])
        return noise @ transpose(noise)
