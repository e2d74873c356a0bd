r"""Impulse responses identified by external instruments, as linear moments.

The response of variable j at horizon h solves

.. math:: e_j' C_h \Gamma = \beta \, e_1' \Gamma, \qquad \Gamma = E[\eta_t z_t'],

with moving-average matrices C, (r, r), and Gamma, (r, k). The covariance of the two sides
comes from the influence of each of T periods on the lag coefficients and on Gamma
(Montiel Olea, Stock and Watson 2021).
"""

from dataclasses import dataclass

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._moments.linear.process import LinearProcess
from weakiv._typing import Array


@dataclass(frozen=True)
class ExternalVAR:
    """A fitted VAR, with instruments from which its regressors are partialled out."""

    coefs: Array  # (lags, r, r)
    errors: Array  # (T, r)
    levers: Array  # (T, lags * r): how each period's error moves the lag coefficients
    instruments: Array  # (T, k)
    covered: Array  # (T,): marks the periods that have the instruments
    cov: Covariance
    controls: Array  # (T, any): an orthonormal basis of them, given the constant

    @property
    def width(self) -> int:
        """The number of coefficients in each equation."""
        return 1 + self.controls.shape[1] + self.levers.shape[1]

    @property
    def projector(self) -> Array:
        """Each period's weight in a regression on the instruments, (T, k)."""
        return np.linalg.pinv(self.instruments).T

    def moving_average(self, horizon: int) -> Array:
        """Return C_0 to C_horizon."""
        lags, size, _ = self.coefs.shape
        padded = np.zeros((lags + horizon, size, size))
        flat = np.hstack(list(self.coefs[::-1]))
        padded[lags - 1] = np.eye(size)
        for h in range(horizon):
            padded[lags + h] = flat @ padded[h : lags + h].reshape(-1, size)
        return padded[lags - 1 :]

    def reduced_forms(self, horizon: int, cumulative: bool) -> tuple[Array, Array]:
        """Return C_h Gamma, (H, r, k), and each period's influence on it, (T, H, r, k)."""
        lags, size, _ = self.coefs.shape
        responses, gamma = self.moving_average(horizon), self.errors.T @ self.projector
        mean = responses @ gamma
        shocks = np.tensordot(self.errors, responses, axes=(1, 2))
        influence = self.through_gamma(shocks)
        # A change in the lag coefficients acts on the path so far, and then spreads.
        padded = np.concatenate([np.zeros((lags - 1, *gamma.shape)), mean])
        states = np.array(
            [
                padded[h : h + lags][::-1].reshape(lags * size, -1)
                for h in range(horizon + 1)
            ]
        )
        pushes = np.tensordot(self.levers, states, axes=(1, 1))
        for h in range(1, horizon + 1):
            influence[:, h] += (
                shocks[:, :h].swapaxes(1, 2) @ pushes[:, h - 1 :: -1][:, :h]
            )
        return (
            (mean.cumsum(0), influence.cumsum(1)) if cumulative else (mean, influence)
        )

    def through_gamma(self, shocks: Array) -> Array:
        """Return each period's influence on c'Gamma with c known, given c'errors, (T, ...)."""
        influence = np.einsum("t...,tk->t...k", shocks, self.projector)
        # Only a period that has the instruments adds to Gamma's mean.
        influence[self.covered] -= influence.sum(axis=0) / self.covered.sum()
        return influence

    def covariances(self, influence: Array) -> Array:
        """Return the covariance of (reduced form, first stage) for each response."""
        count, *shape, _ = influence.shape
        both = np.concatenate(
            [influence, np.broadcast_to(influence[:, :1, :1], influence.shape)], axis=-1
        )
        noise = self.cov.loadings(both.reshape(count, -1).T).reshape(
            *shape, both.shape[-1], -1
        )
        return noise @ noise.swapaxes(-1, -2) * self.factor

    @property
    def factor(self) -> float:
        """The small-sample factor."""
        return self.cov.factor(len(self.errors), self.width + self.instruments.shape[1])


class ResponseProcess(LinearProcess):
    """One response, with the whole system under a Kronecker covariance beside it.

    ``impacts`` is Gamma', (k, r), scaled to have independent standard normal noise. In
    that basis the null is that it maps ``contrasts' (1, -kappa)`` to zero.
    """

    def __init__(
        self, mean: Array, cov: Array, impacts: Array, contrasts: Array
    ) -> None:
        super().__init__(mean, cov)
        self.impacts, self.contrasts = impacts, contrasts
        self.restate(None)

    @property
    def impact_system(self) -> "ResponseProcess":
        """The process itself."""
        return self

    @classmethod
    def of(
        cls, mean: Array, cov: Array, var: ExternalVAR, row: Array
    ) -> "ResponseProcess":
        """Return the process of the response whose row of C_h is ``row``."""
        dof = len(var.errors) - var.width
        root = np.linalg.cholesky(var.errors.T @ var.errors / dof)
        impacts = (
            np.linalg.qr(var.instruments)[0].T @ var.errors @ np.linalg.inv(root).T
        )
        process = cls(mean, cov, impacts, np.array([row, np.eye(len(row))[0]]) @ root)
        process.cosines, process.clusters = var.cov.cosines, var.cov.clusters
        return process
