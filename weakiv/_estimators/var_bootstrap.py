r"""The block bootstrap of a VAR with instruments.

A draw resamples blocks of errors with their instruments, rebuilds the series from the
fitted lags, and fits the VAR again. With c a row of the moving-average matrix, the draws
of a reduced form :math:`c'\Gamma` are

.. math:: \hat c'\Gamma^* + \kappa \, (c^* - \hat c)' \hat\Gamma,

where :math:`c^*` comes from lag coefficients less their bias. They hold the curvature of c,
which the delta method leaves out. The noise in :math:`\hat\Gamma` overstates the second term
when the instruments are weak, so :math:`\kappa \le 1` takes that noise out.

Arrays run over B draws, T periods, r variables and k instruments.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._exceptions import UnavailableError
from weakiv._moments.responses import ExternalVAR
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array

_DRAWS = 512
_USABLE = 0.8  # of the draws, at least
# Fitted by simulation: how many times to take out the lags' bias, and Gamma's noise.
_BIAS, _NOISE = 1.1, 2.2
_AT_A_TIME = 64  # draws


@dataclass(frozen=True)
class Refits:
    """The lag coefficients, (1 + B, lags, r, r), and Gamma, (1 + B, r, k), the data's first."""

    coefs: Array
    gamma: Array

    @classmethod
    def of(cls, var: ExternalVAR, variables: Array, instruments: Array) -> "Refits":
        """Draw, given the series, and the instruments centred where they exist."""
        # In standard units, so that the normal equations see no tiny column.
        unit = variables.std(axis=0)
        series = (variables - variables.mean(axis=0)) / unit
        coefs, errors = var.coefs * unit / unit[:, None], var.errors / unit
        picks = _blocks(var)
        with np.errstate(all="ignore"):
            drawn = _rebuilt(series, coefs, errors[picks])
            parts = [
                _refit(
                    drawn[at : at + _AT_A_TIME],
                    len(coefs),
                    instruments[picks[at : at + _AT_A_TIME]],
                    var.covered,
                )
                for at in range(0, _DRAWS, _AT_A_TIME)
            ]
        slopes, products = map(np.concatenate, zip(*parts, strict=True))
        sound = np.isfinite(slopes.sum(axis=(1, 2, 3)) + products.sum(axis=(1, 2)))
        if sound.mean() < _USABLE:
            raise UnavailableError(
                "small_sample=True rebuilds the series from the fitted lags, and they explode. "
                "Difference the variables, or use fewer lags."
            )
        slopes, products = (
            slopes[sound] * unit[:, None] / unit,
            products[sound] * unit[:, None],
        )
        slopes -= _BIAS * (slopes.mean(axis=0) - var.coefs)
        # The moments are sums of products. Dividing by Z'Z only recombines them.
        noise = (products - products.mean(axis=0)) @ (var.projector.T @ var.projector)
        gamma = var.errors.T @ var.projector
        return cls(
            np.concatenate([var.coefs[None], slopes]),
            np.concatenate([[gamma], gamma + noise]),
        )

    def moments(self, horizon: int, variable: int, cumulative: bool) -> Array:
        """Return one reduced form and the first stage, (2, k, 1 + B), the data's first."""
        count, lags, size, _ = self.coefs.shape
        flat = np.concatenate(list(self.coefs.swapaxes(0, 1)), axis=2)
        state = np.zeros((count, lags * size, size))  # C_h, C_(h-1) and so on
        state[:, :size] = np.eye(size)
        row = state[:, variable]
        for _ in range(horizon):
            state = np.hstack([flat @ state, state[:, :-size]])
            row = state[:, variable] + (row if cumulative else 0)
        moves, noise = row - row[0], self.gamma - self.gamma[0]
        # Each draw of the lags meets another draw's noise, and instruments count alike.
        scale = whitener(
            np.einsum("bri,brj,r->ij", noise, noise, 1 / np.sum(noise**2, axis=(0, 2)))
        )
        signal = np.sum((moves @ self.gamma[0] @ scale.T) ** 2)
        spurious = np.sum((moves[:, None] @ np.roll(noise, 1, axis=0) @ scale.T) ** 2)
        kappa = np.sqrt(max(1 - _NOISE * spurious / (signal + 1e-300), 0))
        reduced = row[0] @ self.gamma + kappa * moves @ self.gamma[0]
        return np.stack([reduced.T, self.gamma[:, 0].T])


def _rebuilt(series: Array, coefs: Array, errors: Array) -> Array:
    """Return the series that these errors make from the data's first rows."""
    lags, flat = len(coefs), np.hstack(list(coefs)).T
    drift = np.mean(series[lags:] - _lagged(series[None], lags)[0] @ flat, axis=0)
    drawn = np.repeat(series[None], len(errors), axis=0)
    for t in range(errors.shape[1]):
        past = drawn[:, t : t + lags][:, ::-1].reshape(len(errors), -1)
        drawn[:, lags + t] = drift + past @ flat + errors[:, t]
    return drawn


def _refit(
    series: Array, lags: int, instruments: Array, covered: Array
) -> tuple[Array, Array]:
    """Return the lag coefficients, and the errors' products with the instruments."""
    x, y = (
        v - v.mean(axis=1, keepdims=True)
        for v in (_lagged(series, lags), series[:, lags:])
    )
    root = whitener(transpose(x) @ x)
    slopes = transpose(root) @ root @ (transpose(x) @ y)
    centred = (
        instruments - instruments[:, covered].mean(axis=1, keepdims=True)
    ) * covered[:, None]
    size = series.shape[2]
    coefs = slopes.reshape(-1, lags, size, size).swapaxes(2, 3)
    return coefs, transpose(y - x @ slopes) @ centred


def _blocks(var: ExternalVAR) -> Array:
    """Return the periods of each draw. Those with instruments draw from each other."""
    rng, length = np.random.default_rng(0), 1 + (var.cov.maxlags or 0)
    picks = np.empty((_DRAWS, len(var.covered)), dtype=int)
    for periods in np.flatnonzero(var.covered), np.flatnonzero(~var.covered):
        if len(periods):  # on a circle, so that every period is as likely
            starts = rng.integers(
                len(periods), size=(_DRAWS, -(-len(periods) // length), 1)
            )
            places = (starts + np.arange(length)).reshape(_DRAWS, -1)[:, : len(periods)]
            picks[:, periods] = periods[places % len(periods)]
    return picks


def _lagged(series: Array, lags: int) -> Array:
    return np.concatenate(
        [series[:, lags - j : -j] for j in range(1, lags + 1)], axis=2
    )
