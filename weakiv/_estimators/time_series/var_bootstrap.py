r"""The block bootstrap of a VAR with instruments.

A draw resamples blocks of errors with their instruments, rebuilds the series from the
fitted lags, and fits the VAR again. With c a row of the moving-average matrix, the draws
of a reduced form :math:`c'\Gamma` are

.. math:: \hat c'\Gamma^* + (c^* - \hat c)' \hat\Gamma M,

where :math:`c^*` comes from lag coefficients less their bias. They hold the curvature of c,
which the delta method leaves out. The noise in :math:`\hat\Gamma` overstates the second term.
The true :math:`\Gamma` has rank one, so M, (k, k), projects on the estimate's leading
direction. It also shrinks that, the more so the weaker the instruments are.

Arrays run over B draws, T periods, r variables and k instruments.
"""

from dataclasses import dataclass, field

import numpy as np

from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.responses import ExternalVAR
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array

_DRAWS = 512
_USABLE = 0.8  # of the draws, at least
# Fitted by simulation: how many times to take out the lags' bias, and Gamma's noise.
# One instrument's noise is the hardest to tell from a signal, so it gets the last too.
_BIAS, _NOISE, _LONE_NOISE = 1.5, 1.95, 0.5
_TANGENT_STEP = 1e-6  # of a draw's change in the lags, to find the tangent
_AT_A_TIME = 64  # draws


@dataclass(frozen=True)
class Refits:
    """The lag coefficients, (1 + B, lags, r, r), and Gamma, (1 + B, r, k), the data's first."""

    coefs: Array
    gamma: Array
    scales: tuple[Array, Array]  # that standardise Gamma's rows, and its columns
    _known: dict[tuple[int, int], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, var: ExternalVAR, variables: Array, instruments: Array) -> "Refits":
        """Draw, given the series, and the instruments centred where they exist."""
        # In standard units, so that the normal equations see no tiny column.
        unit = variables.std(axis=0)
        series = (variables - variables.mean(axis=0)) / unit
        coefs, errors = var.coefs * unit / unit[:, None], var.errors / unit
        picks = _blocks(var)
        with np.errstate(all="ignore"):
            drawn = _rebuilt(series, coefs, errors[picks], var.controls)
            parts = [
                _refit(
                    drawn[at : at + _AT_A_TIME],
                    len(coefs),
                    instruments[picks[at : at + _AT_A_TIME]],
                    var,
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
        slopes = slopes[sound] * unit[:, None] / unit
        products = products[sound] * unit[:, None]
        slopes -= _BIAS * (slopes.mean(axis=0) - var.coefs)
        # The moments are sums of products. Dividing by Z'Z only recombines them.
        noise = (products - products.mean(axis=0)) @ (var.projector.T @ var.projector)
        gamma = var.errors.T @ var.projector
        return cls(
            np.concatenate([var.coefs[None], slopes]),
            np.concatenate([[gamma], gamma + noise]),
            (
                whitener(var.errors.T @ var.errors),
                whitener(var.projector.T @ var.projector),
            ),
        )

    def draws(
        self, horizon: int, variable: int, cumulative: bool
    ) -> tuple[Array, Array, Array]:
        """Return M, and the draws less the estimates, curved and linearised, (2, k, B).

        The draws are of one reduced form and of the first stage.
        """
        # Bands ask for every horizon, so the paths are made in a few lengths and kept.
        key = variable, 2 ** horizon.bit_length()
        if key not in self._known:
            self._known[key] = _paths(self, *key)
        paths = self._known[key]
        rows, nudged = (
            paths[: horizon + 1].sum(axis=0) if cumulative else paths[horizon]
        )
        moves, tangents = rows[1:] - rows[0], (nudged[1:] - nudged[0]) / _TANGENT_STEP
        gamma, noise = self.gamma[0], self.gamma[1:] - self.gamma[0]
        on_errors, on_instruments = self.scales
        leading = np.linalg.svd(on_errors @ gamma @ on_instruments.T)[2][0]
        keep = np.outer(
            leading @ on_instruments, np.linalg.solve(on_instruments, leading)
        )
        # Each draw of the lags meets another draw's noise.
        signal = np.sum((moves @ gamma @ on_instruments.T) ** 2)
        spurious = np.sum(
            (moves[:, None] @ np.roll(noise, 1, axis=0) @ on_instruments.T) ** 2
        )
        noises = _NOISE + _LONE_NOISE / len(keep)
        keep *= np.sqrt(max(1 - (noises * spurious / (signal + 1e-300)) ** 2, 0))
        curved, straight = (
            np.stack([(rows[0] @ noise + x @ gamma @ keep).T, noise[:, 0].T])
            for x in (moves, tangents)
        )
        return keep, curved, straight - straight.mean(axis=2, keepdims=True)


def _paths(refits: Refits, variable: int, length: int) -> Array:
    """Return c at each horizon, (length, 2, 1 + B, r): for the draws, and for them nudged."""
    first, (count, lags, size, _) = refits.coefs[0], refits.coefs.shape
    coefs = np.concatenate(
        [refits.coefs, first + _TANGENT_STEP * (refits.coefs - first)]
    )
    flat = np.concatenate(list(coefs.swapaxes(0, 1)), axis=2)
    # A row of the companion matrix's power, whose first block is the row of C_h.
    state = np.zeros((2 * count, 1, lags * size))
    state[:, 0, variable] = 1
    paths = np.empty((length, 2, count, size))
    for h in range(length):
        paths[h], later = state[:, 0, :size].reshape(2, count, size), state[:, :, size:]
        state = state[:, :, :size] @ flat
        state[:, :, : later.shape[2]] += later
    return paths


def _rebuilt(series: Array, coefs: Array, errors: Array, controls: Array) -> Array:
    """Return the series that these errors make from the data's first rows."""
    lags, flat = len(coefs), np.hstack(list(coefs)).T
    rest = series[lags:] - _lagged(series[None], lags)[0] @ flat
    drift = rest.mean(axis=0) + controls @ (controls.T @ rest)
    drawn = np.repeat(series[None], len(errors), axis=0)
    for t in range(errors.shape[1]):
        past = drawn[:, t : t + lags][:, ::-1].reshape(len(errors), -1)
        drawn[:, lags + t] = drift[t] + past @ flat + errors[:, t]
    return drawn


def _refit(
    series: Array, lags: int, instruments: Array, var: ExternalVAR
) -> tuple[Array, Array]:
    """Return the lag coefficients, and the errors' products with the instruments."""
    covered, controls = var.covered, var.controls
    x, y = (
        v - v.mean(axis=1, keepdims=True) - controls @ (controls.T @ v)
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
