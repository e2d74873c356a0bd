r"""Linear moments, :math:`g(\beta) = R (1, -\beta')'`, held as a few small matrices.

Only the direction of :math:`(1, -\beta')` matters, so the parameter space is
projective and infinity is an ordinary point. The process works in coordinates
``u``, with ``beta = center + scale @ u``, in which the outcome and the regressors
are on average uncorrelated and equally noisy. Nothing then depends on units.
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.alternatives import (
    Alternatives,
    check_size,
    on_line,
    reference_density,
)
from weakiv._moments.landmarks import Landmarks, even_grid, find_landmarks
from weakiv._moments.pencil import ratios, root
from weakiv._moments.process import (
    Jets,
    MomentProcess,
    Order,
    transpose,
    whitener,
)
from weakiv._moments.rank import completed
from weakiv._moments.search import Minima, global_minima
from weakiv._moments.sphere import cloud, even_directions, fitted_map, squeeze
from weakiv._moments.valleys import along_valleys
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
        The covariance of the residuals behind ``cov``, by which the invariant tests weigh
        alternatives. The default is the average over instruments that ``cov`` implies.
    """

    repaired = False  # whether the covariance is a repair of one that is indefinite
    mean: Array
    change: tuple[Array, Array]  # of the columns and rows, from the given R to ``mean``
    metric: Array  # a root of the covariance of R's rows, on average over instruments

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
        on_columns, on_rows = np.eye(width), np.eye(k)
        # Twice, since each side's natural basis depends on the other's.
        for _ in range(2):
            size = np.einsum("aiai->a", blocks)
            weights = np.divide(
                1, size, out=np.zeros(width), where=size > 1e-20 * size.max()
            )
            mix = whitener(np.einsum("aiaj,a->ij", blocks, weights))
            if np.isnan(mix).any():
                raise UnavailableError(SINGULAR)
            mean, blocks = mix @ mean, _mix_moments(blocks, mix)
            basis = self._settle(mean, np.einsum("aibi->ab", blocks) / k, center, scale)
            mean, center, scale = self.mean, self.center, self.scale
            on_columns, on_rows = basis.T @ on_columns, mix @ on_rows
            omega = None if omega is None else basis.T @ omega @ basis
            blocks = np.einsum("aibj,ac,bd->cidj", blocks, basis, basis, optimize=True)
        self.omega: Array = np.eye(width) if omega is None else omega
        # A canonical basis of the instruments, so that draws do not depend on theirs.
        turn = np.linalg.eigh(blocks[1, :, 1])[1].T
        turn *= np.where(turn @ mean[:, 1:2] < 0, -1, 1)
        self.mean, blocks = turn @ mean, _mix_moments(blocks, turn)
        self.change = on_columns, turn @ on_rows
        values, vectors = np.linalg.eigh(blocks.reshape(width * k, -1))
        kept = values > 1e-14 * values[-1]
        self.loading = (vectors[:, kept] * np.sqrt(values[kept])).reshape(width, k, -1)
        self.metric = root(np.einsum("aibi->ab", blocks) / k)
        if np.isnan(self.at(self.center[None] + 0.37 * self.scale.sum(1)).s).any():
            raise UnavailableError(SINGULAR)

    def _settle(
        self, mean: Array, omega: Array, center: Array | None, scale: Array | None
    ) -> Array:
        """Move to the coordinates in which ``omega`` is the identity."""
        signal = mean.T @ mean
        if (
            np.isnan(whitener(omega, 1e-12)).any()
            or (np.diag(omega) < 1e-20 * np.diag(signal)).any()
        ):
            omega = omega + signal  # some regressors have no first-stage error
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
        turn, upper = np.linalg.qr(rows[:, 1:] @ self._axes[:, list(order)])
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
        return self._within(theta, tuple(moved), ahead[:, None])[:, 0]

    def room(self, theta: Array, order: Order) -> tuple[Array, Array]:
        """Return a limit on steps: there are no bounds, but tangents hold only so far."""
        return (np.ones((len(theta), len(order))),) * 2

    def steps_to(self, center: Array, theta: Array) -> Array:
        """Return the steps by which ``move`` goes from one point, (1, p), to many."""
        rows = self._frames(center, tuple(range(self.p)))[0]
        parts = self.directions(theta)[:, 0] @ rows.T
        return parts[:, 1:] / np.copysign(np.abs(parts[:, :1]) + 1 / _FAR, parts[:, :1])

    def lattice_density(self, theta: Array, jets: Jets, steps: Array) -> Array:
        """Return the default prior's density in such steps, at the points reached."""
        half = (1 + self.p) / 2
        areas = (np.pi * (1 + np.sum(steps**2, axis=1))) ** -half * special.gamma(half)
        return reference_density(jets) * areas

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

    def stretch(self, theta: Array, order: Order) -> Array:
        """Return the matrices that turn derivatives along tangents into coordinates'."""
        rows, width = self._frames(theta, order), np.linalg.norm(self.scale, axis=1)
        speed = (width + (theta - self.center) ** 2 / width)[:, list(order)] * rows[
            :, :1, 0
        ]
        return speed[..., None] * transpose(rows[:, 1:] @ self._axes[:, list(order)])

    @property
    def _axes(self) -> Array:
        """The change of (1, -u) with each parameter."""
        return np.vstack([np.zeros(self.p), -np.linalg.inv(self.scale)])

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """S's stationary values and directions, if the covariance were Kronecker."""
        return ratios(self.mean, self.metric)

    def sliced(self, theta: Array, order: Order, free: int) -> tuple[Array, Array]:
        """Return the same over the first ``free`` parameters, with the least's point."""
        rows = self._slice(theta, order, free)
        values, weights = ratios(
            self.mean @ transpose(rows), self.metric @ transpose(rows)
        )
        return values, self._within(theta, order[:free], weights[:, :1] @ rows)[:, 0]

    def guess(self, theta: Array, order: Order, free: int) -> Array:
        """Return a good start for the minimum of S over the first ``free`` parameters."""
        return self.sliced(theta, order, free)[1]

    def scatter(self, theta: Array, order: Order, free: int, power: int) -> Array:
        """Return 2**power points that cover the first ``free`` parameters at each point."""
        rows, even = (
            self._slice(theta, order, free),
            even_directions(1 + free, power - 1),
        )
        crowded = even @ transpose(squeeze(self.mean @ transpose(rows)))
        return self._within(
            theta, order[:free], np.hstack([even @ rows, crowded @ rows])
        )

    def _slice(self, theta: Array, order: Order, free: int) -> Array:
        theta = theta.copy()
        theta[:, list(order[:free])] = self.center[list(order[:free])]
        return self._frames(theta, order)[:, : 1 + free]

    def _within(self, theta: Array, moved: Order, directions: Array) -> Array:
        """Return the points of these directions, keeping all digits of what is fixed."""
        directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
        found = self.coefficients(directions.reshape(-1, 1 + self.p))
        points = np.repeat(theta[:, None], directions.shape[1], axis=1)
        points[..., list(moved)] = found.reshape(points.shape)[..., list(moved)]
        return points

    def _alternatives(self, around: Any, prior: Any, detail: float) -> Alternatives:
        if self.p > 1:
            return self._on_sphere(around, prior, detail)
        marks = np.r_[self.landmarks.stationary, self.landmarks.least]
        s = self.at(self.values(marks)).s
        peaks = np.unique(marks[s < s.min() + 60])
        if around is not None:
            peaks = np.r_[peaks, self.coordinates(np.array(around))]
        return on_line(self, self.poles, peaks, marks, prior, detail)

    def _on_sphere(self, around: Any, prior: Any, detail: float) -> Alternatives:
        check_size(self.p)
        marks = np.vstack(
            [self.minima.theta[:4], *([] if around is None else [around])]
        )
        maps = [np.eye(1 + self.p)]
        for theta in marks[[0] if around is None else [0, -1], None]:
            # Near a point, g moves with the direction as D does.
            maps.append(
                squeeze(transpose(self.at(theta).d[0]) @ self.directions(theta)[0, 1:])
            )
        power = min(6 + self.p, 11) + int(np.floor(np.log2(detail)))
        powers = [power] * len(maps)

        def believed(points: Array) -> Array:
            jacobian = np.maximum(np.abs(points[:, 0]), 1e-3) ** -(1 + self.p)
            return prior(self.coefficients(points)) * jacobian

        if prior is not None:
            maps.append(fitted_map(believed, 1 + self.p))
            powers.append(power + 2)
        points, areas = cloud(maps, powers)
        theta = np.vstack([self.coefficients(points), marks])
        jets, count = self.jets(theta), len(points)
        if prior is None:
            density = reference_density(jets)[:count]
            density = density + (not density.any())  # D may have no noise at all
        else:
            density = believed(points)
        weights = np.r_[np.nan_to_num(areas * density), np.zeros(len(marks))]
        kept = np.isfinite(jets.value).all(axis=(1, 2))
        reach = np.full((kept.sum(), self.p), (6 / 2**power) ** (1 / self.p))
        cells = np.stack([self.coordinates(theta[kept])] * 3)
        return Alternatives(
            theta[kept],
            jets[kept],
            weights[kept] / weights[kept].sum(),
            reach,
            reach,
            cells,
            mass=float(weights[kept].sum()),
        )

    def _quadrature(self, nodes: Alternatives, detail: float) -> Alternatives:
        if self.p == 1 or not reference_density(nodes.jets).any():
            return nodes
        return along_valleys(self, nodes, detail)

    @cached_property
    def minima(self) -> Minima:
        """The local minima of S."""
        if self.p > 1:
            return global_minima(self, self.coefficients(self.roots[1]))
        theta = self.values(np.array([self.landmarks.least]))
        return Minima(theta, self.at(theta).s, True, 0, 0)

    @cached_property
    def poles(self) -> tuple[Array, Array]:
        """Where the covariance is nearly singular, as ``singular_angles`` gives it."""
        flat = self.loading.reshape(2 * self.k, -1)
        return singular_angles(flat @ flat.T)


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
    return np.angle(ratio) / 2, np.maximum(width, 1e-5)


SINGULAR = (
    "The covariance of the moments is singular, so no robust test exists. An "
    "instrument may vary within one cluster or row only, or the instruments may "
    "predict a combination of the outcome and the regressors perfectly. Drop that "
    "instrument, or choose another cov_type."
)


def _mix_moments(blocks: Array, mix: Array) -> Array:
    """Return the covariance of ``mix @ R``."""
    return (mix @ blocks.transpose(0, 2, 1, 3) @ mix.T).transpose(0, 2, 1, 3)
