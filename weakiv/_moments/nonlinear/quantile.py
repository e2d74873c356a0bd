r"""The moment process of quantile IV (Andrews and Mikusheva 2016, §5.1).

.. math:: g(\theta) = \sum_i (\tau - 1\{y_i \le X_i\theta + W_i\hat\gamma(\theta)\}) \tilde Z_i,

where gamma is a quantile regression, and :math:`\tilde Z`, (n, k), is Z less its fit on W,
weighted by the residuals' density at zero. That allows for gamma's estimation. Sampling
weights multiply each row's term, and its density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._moments.nonlinear.rows import RowProcess
from weakiv._moments.process import Order
from weakiv._numerics.linalg import inner, transpose
from weakiv._typing import Array

_SILVERMAN, _NORMAL_IQR = 1.06, 1.34  # of his (1986) rule for a Gaussian kernel
_FLOOR = 60  # on a squared residual in bandwidths, so that every row keeps some weight


class Columns(NamedTuple):
    """W, Z, X and y, and sampling weights whose mean is 1."""

    controls: Array
    instruments: Array
    endogenous: Array
    outcome: Array
    weights: Array | None = None


def spread(values: Array, weights: Array | None = None) -> Array:
    """Return Silverman's robust measure of each row's spread."""
    quarter = values.shape[-1] // 4
    if weights is None:
        low = np.partition(values, quarter, axis=-1)[..., quarter]
        high = np.partition(values, -1 - quarter, axis=-1)[..., -1 - quarter]
        sd = values.std(axis=-1)
    else:
        rising, ends = np.argsort(values, axis=-1), []
        for order in rising, rising[..., ::-1]:
            past = np.cumsum(weights[order], axis=-1) > quarter + 0.5
            row = np.take_along_axis(order, past.argmax(axis=-1)[..., None], -1)
            ends.append(np.take_along_axis(values, row, -1)[..., 0])
        (low, high), mean = ends, np.average(values, -1, weights)
        sd = np.sqrt(np.average((values - mean[..., None]) ** 2, -1, weights))
    middle = (high - low) / _NORMAL_IQR
    return np.where(middle > 1e-6 * sd, np.minimum(middle, sd), sd)


class QuantileProcess(RowProcess):
    """Indicator moments, with the controls concentrated out at each parameter value.

    The moments are a step function. Kernel estimates stand in for their derivatives.
    ``regress`` gives the residuals and scores of the controls' quantile regressions.
    """

    stepped = True

    def __init__(
        self,
        columns: Columns,
        tau: float,
        bandwidth: float | None,
        bounds: Array,
        start: Array,
        cov: Covariance,
        regress: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self.controls, self.instruments, self.endogenous, self.outcome = columns[:4]
        self.weights = columns.weights
        super().__init__(bounds, start, self.instruments.shape, cov, center=False)
        self.tau, self.bandwidth = tau, bandwidth
        self.regress = regress

    def regressions(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the scores and each row's kernel weight, each (N, n)."""
        residuals, scores = self.regress(theta)
        width = self.widths(residuals)[:, None]
        density = np.exp(-0.5 * np.minimum((residuals / width) ** 2, _FLOOR))
        if self.weights is not None:
            scores, density = scores * self.weights, density * self.weights
        return residuals, scores, density / (width * np.sqrt(2 * np.pi))

    def widths(self, residuals: Array) -> Array:
        """Return the bandwidth for each row of residuals."""
        if self.bandwidth is not None:
            return np.full(len(residuals), self.bandwidth)
        return _SILVERMAN * spread(residuals, self.weights) * self.nobs**-0.2

    def partialled(self, density: Array, columns: Array) -> Array:
        """Return columns less their density-weighted fit on the controls, (N, ., n)."""
        weighted = self.controls.T * density[:, None]
        slopes = np.linalg.solve(
            inner(weighted, self.controls.T), inner(weighted, columns.T)
        )
        fitted = transpose(slopes) @ self.controls.T
        return np.subtract(columns.T, fitted, out=fitted)

    def terms(self, theta: Array) -> Array:
        """Return each row's moments, (N, k, n)."""
        _, scores, density = self.regressions(theta)
        return scores[:, None] * self.partialled(density, self.instruments)

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        """Return the moments and their derivatives along ``order``, with their noise."""
        if order == ():
            return self.split(self.terms(theta)[:, None])
        _, scores, density = self.regressions(theta)
        order = tuple(range(self.p)) if order is None else order
        slopes = self.endogenous[:, order] * (
            np.ptp(self.bounds, axis=1)[list(order)] / np.pi
        )
        both = self.partialled(density, np.hstack([self.instruments, slopes]))
        factors = np.hstack([scores[:, None], -density[:, None] * both[:, self.k :]])
        return self.split(factors[:, :, None] * both[:, None, : self.k])
