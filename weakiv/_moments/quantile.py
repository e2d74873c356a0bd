r"""The moment process of quantile IV (Andrews and Mikusheva 2016, §5.1).

.. math:: g(\theta) = \sum_i (\tau - 1\{y_i \le X_i\theta + W_i\hat\gamma(\theta)\}) \tilde Z_i,

where gamma is a quantile regression, and :math:`\tilde Z`, (n, k), is Z less its fit on W,
weighted by the residuals' density at zero. That allows for gamma's estimation.
"""

import numpy as np
from scipy.spatial import KDTree

from weakiv._covariance.base import Covariance
from weakiv._moments import quantile_regression
from weakiv._moments.process import Order
from weakiv._moments.rows import RowProcess
from weakiv._numerics.linalg import transpose
from weakiv._numerics.points import scatter
from weakiv._typing import Array


def spread(values: Array) -> Array:
    """Return Silverman's robust measure of each row's spread."""
    ordered = np.sort(values, axis=-1)
    quarter = values.shape[-1] // 4
    middle, sd = (
        (ordered[..., -1 - quarter] - ordered[..., quarter]) / 1.34,
        values.std(axis=-1),
    )
    return np.where(middle > 1e-6 * sd, np.minimum(middle, sd), sd)


class QuantileProcess(RowProcess):
    """Indicator moments, with the controls concentrated out at each parameter value.

    The moments are a step function. Kernel estimates stand in for their derivatives.
    """

    stepped = True

    def __init__(
        self,
        columns: tuple[Array, Array, Array, Array],
        tau: float,
        bandwidth: float | None,
        bounds: Array,
        start: Array,
        cov: Covariance,
    ) -> None:
        self.controls, self.instruments, self.endogenous, self.outcome = columns
        super().__init__(bounds, start, self.instruments.shape, cov, center=False)
        self.tau, self.bandwidth = tau, bandwidth
        self._solved: dict[bytes, Array] = {}
        # Fixed starting fits keep every answer independent of the order of calls.
        self.known = scatter(self.p, 4 + self.p)
        basis = (
            quantile_regression.first_basis(self.controls)
            if self.controls.size
            else np.zeros(0, int)
        )
        theta = self.values(self.known)
        first = self._solve(theta[:1], basis[None])[2]
        self.bases = self._solve(theta, np.repeat(first, len(theta), axis=0))[2]

    def _solve(self, theta: Array, bases: Array) -> tuple[Array, Array, Array]:
        outcomes = self.outcome - theta @ self.endogenous.T
        return quantile_regression.solve(self.controls, outcomes, self.tau, bases)

    def regressions(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the scores and each row's kernel weight, each (N, n)."""
        nearest = KDTree(self.known).query(self.coordinates(theta))[1]
        keys = [point.tobytes() for point in theta]
        starts = [
            self._solved.get(key, self.bases[i])
            for key, i in zip(keys, nearest, strict=True)
        ]
        residuals, scores, bases = self._solve(theta, np.array(starts))
        if len(self._solved) < 20_000:  # most points are visited more than once
            self._solved.update(zip(keys, bases, strict=True))
        width = self.widths(residuals)[:, None]
        density = np.exp(-0.5 * np.minimum((residuals / width) ** 2, 60))
        return residuals, scores, density / (width * np.sqrt(2 * np.pi))

    def widths(self, residuals: Array) -> Array:
        """Return the bandwidth for each row of residuals."""
        if self.bandwidth is not None:
            return np.full(len(residuals), self.bandwidth)
        return 1.06 * spread(residuals) * self.nobs**-0.2

    def partialled(self, density: Array, columns: Array) -> Array:
        """Return columns less their density-weighted fit on the controls, (N, ., n)."""
        weighted = self.controls.T * density[:, None]
        slopes = np.linalg.solve(weighted @ self.controls, weighted @ columns)
        return columns.T - transpose(slopes) @ self.controls.T

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""
        _, scores, density = self.regressions(theta)
        order = tuple(range(self.p)) if order is None else order
        slopes = self.endogenous[:, order] * (
            np.ptp(self.bounds, axis=1)[list(order)] / np.pi
        )
        both = self.partialled(density, np.hstack([self.instruments, slopes]))
        factors = np.hstack([scores[:, None], -density[:, None] * both[:, self.k :]])
        return self.split(factors[:, :, None] * both[:, None, : self.k])
