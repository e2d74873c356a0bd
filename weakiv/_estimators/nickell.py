r"""The bias of a local projection with unit effects (Nickell 1981), as a VAR implies it.

Let :math:`v_t` hold a unit's outcomes, regressor and instruments, with the autocovariances
:math:`\Gamma_j = E[v_{t+j} v_t']`. Once each column has lost its mean over T periods, the
products of :math:`v_{t+a}` and :math:`v_{t+b}` have the mean

.. math:: \Gamma_{a-b} - \frac1{T^2} \sum_{|d| < T} (T - |d|) \, \Gamma_{a-b+d}.

The bias is 2SLS on those moments, less 2SLS on the autocovariances themselves. It does not shrink
with the number of units. The autocovariances are those of a VAR with the projection's lags, whose
own bias is taken out by the same formula. The result is rough, and serves only for a warning.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from weakiv._design.absorb import Absorber
from weakiv._design.horizons import Horizons, Target
from weakiv._typing import Array

_LARGEST_ROOT = 0.995  # a VAR is shrunk to this, so that it has autocovariances
_CORRECTIONS = 3  # rounds of taking the bias out of the VAR


@dataclass(frozen=True)
class PanelVAR:
    """The dynamics of a model's m series within units."""

    model: Horizons
    coefs: Array  # (m, m lags): on the first lag of each series, then on the second
    noise: Array  # the innovations' covariance
    scale: Array  # each series' unit
    periods: float  # in a unit, on impact

    @classmethod
    def of(cls, model: Horizons) -> "PanelVAR | None":
        """Fit the VAR to the series less their effects, or return None if it has too few rows."""
        lags, size = max(model.lags, 1), len(model.series)
        columns = model.history(lags)
        complete = np.asarray(~np.isnan(columns).any(axis=1))
        if complete.sum() <= columns.shape[1]:
            return None
        sample, columns = model.controls.take(complete).sample(), columns[complete]
        effects = Absorber(sample.effects | sample.categories, None, sample.slopes)
        for column in columns.T:
            effects.sweep(column, "a series")
        scale = np.linalg.norm(columns[:, :size], axis=0) + 1e-300
        columns /= np.tile(scale, lags + 1)
        units = model.panel.units[sample.frame.positions]
        periods = len(units) / len(np.unique(units))
        fitted, noise = _regression(columns.T @ columns, size)
        var = cls(model, _stable(fitted), noise, scale, periods)
        for _ in range(_CORRECTIONS):
            implied = _regression(
                var._moments(range(0, -lags - 1, -1), periods)[1], size
            )[0]
            var = cls(
                model, _stable(var.coefs + fitted - implied), noise, scale, periods
            )
        return var

    def bias(self, target: Target, effects: float) -> float:
        """Return the response's bias, given the number of effects that each unit has."""
        model, horizon = self.model, target.horizon
        names, offsets = list(model.series), range(-model.lags, horizon + 1)
        # The weights that pick each series at each offset from the stacked vector.
        pick = np.eye(len(offsets) * len(names)).reshape(len(offsets), len(names), -1)
        past, ahead = pick[: model.lags], pick[model.lags :]
        y, x = (names.index(name) for name in (target.outcome, model.regressor))
        outcome = ahead[:, y].sum(axis=0) if target.sums_outcome else ahead[-1, y]
        regressor = ahead[:, x].sum(axis=0) if target.sums_regressor else ahead[0, x]
        controls = past.reshape(-1, pick.shape[-1])
        instruments = ahead[0, [names.index(name) for name in model.instruments]]
        weights = np.vstack([outcome, regressor, instruments, controls])
        periods = max((self.periods - horizon) / effects, 2)
        true, within = (
            _two_stage(weights @ moments @ weights.T, len(instruments))
            for moments in self._moments(offsets, periods)
        )
        return float((within - true) * self.scale[y] / self.scale[x])

    def _moments(self, offsets: range, periods: float) -> tuple[Array, Array]:
        """Return the covariance of the series at these offsets, before and after demeaning."""
        size, count = len(self.noise), int(np.ceil(periods))
        companion = _companion(self.coefs)
        shocks = np.pad(self.noise, (0, len(companion) - size))
        state, gammas = linalg.solve_discrete_lyapunov(companion, shocks)[:, :size], []
        for _ in range(len(offsets) + count):
            gammas.append(state[:size])
            state = companion @ state
        # A negative lag is read from the end.
        gamma = np.array(gammas + [x.T for x in gammas[:0:-1]])
        apart = np.arange(1 - count, count)
        weights = periods - np.abs(apart)
        gaps = np.r_[0 : len(offsets), 1 - len(offsets) : 0]
        means = np.tensordot(
            gamma[gaps[:, None] + apart], weights / weights.sum(), (1, 0)
        )
        pairs = np.subtract.outer(offsets, offsets)
        before, after = (
            x.swapaxes(1, 2).reshape(len(offsets) * size, -1)
            for x in (gamma[pairs], gamma[pairs] - means[pairs])
        )
        return before, after


def _regression(products: Array, size: int) -> tuple[Array, Array]:
    """Return the coefficients of the first columns on the others, and the residual products."""
    coefs = np.linalg.lstsq(
        products[size:, size:], products[size:, :size], rcond=1e-10
    )[0].T
    return coefs, products[:size, :size] - coefs @ products[size:, :size]


def _two_stage(products: Array, k: int) -> float:
    """Return 2SLS, given the products of the outcome, the regressor, Z and the controls."""
    partialled = _regression(products, 2 + k)[1]
    first = _regression(partialled, 2)[0][1]
    return float(first @ partialled[2:, 0] / (first @ partialled[2:, 1] + 1e-300))


def _companion(coefs: Array) -> Array:
    size, width = coefs.shape
    return np.vstack([coefs, np.eye(width - size, width)])


def _stable(coefs: Array) -> Array:
    """Return the coefficients with all roots shrunk alike, if the largest is too large."""
    size, width = coefs.shape
    root = np.abs(np.linalg.eigvals(_companion(coefs))).max()
    shrink = _LARGEST_ROOT / max(root, _LARGEST_ROOT)
    return np.asarray(coefs * shrink ** (1 + np.arange(width) // size))
