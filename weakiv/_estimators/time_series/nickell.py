r"""The bias of a local projection with unit effects (Nickell 1981), as a VAR implies it.

Let :math:`v_t` hold a unit's outcomes, regressor and instruments, with the autocovariances
:math:`\Gamma_j = E[v_{t+j} v_t']`. Once each column has lost its unit's mean, the
products of :math:`v_{t+a}` and :math:`v_{t+b}` have the mean

.. math:: \Gamma_{a-b} - \sum_d m_{|d|} \, \Gamma_{a-b+d}.

The *mixing* weights m say how much of that mean comes from the row that lies d periods away. With
T consecutive rows in each unit they are :math:`(T - |d|) / T^2`. An effect for a group of units
mixes only as far as the group's units share their instrument.

The bias is 2SLS on those moments, less 2SLS on the autocovariances themselves. It does not shrink
with the number of units. The autocovariances are those of a VAR with the projection's lags, whose
own bias is taken out by the same formula. The result is rough, and serves only for a warning.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from weakiv._covariance.kernels import lined_up
from weakiv._data.columns import cross, is_within
from weakiv._design.absorb import Absorber, nested_rank
from weakiv._design.linear import LinearDesign
from weakiv._formula.sample import Sample
from weakiv._options.horizons import Horizons, Target
from weakiv._typing import Array

_LARGEST_ROOT = 0.995  # a VAR is shrunk to this, so that it has autocovariances
_FURTHEST = 600  # periods, beyond which even that root has died out
_CORRECTIONS = 3  # rounds of taking the bias out of the VAR


@dataclass(frozen=True)
class PanelVAR:
    """The dynamics of a model's m series within units."""

    model: Horizons
    coefs: Array  # (m, m lags): on the first lag of each series, then on the second
    noise: Array  # the innovations' covariance
    scale: Array  # each series' unit

    @classmethod
    def of(cls, model: Horizons) -> "PanelVAR | None":
        """Fit the VAR to the series less their effects, or return None if it has too few rows."""
        lags, size = max(model.lags, 1), len(model.series)
        columns = model.history(lags)
        complete = np.asarray(~np.isnan(columns).any(axis=1))
        if complete.sum() <= columns.shape[1]:
            return None
        sample, columns = model.controls.take(complete).sample(), columns[complete]
        mixing = _mixing(model, sample, columns[:, _places(model, model.instruments)])
        if mixing is None:
            return None
        effects = Absorber(model.effects_of(sample), None, sample.slopes)
        for column in columns.T:
            effects.sweep(column, "a series")
        scale = np.linalg.norm(columns[:, :size], axis=0) + 1e-300
        columns /= np.tile(scale, lags + 1)
        fitted, noise = _regression(columns.T @ columns, size)
        var = cls(model, _stable(fitted), noise, scale)
        for _ in range(_CORRECTIONS):
            implied = _regression(
                var._moments(range(0, -lags - 1, -1), mixing)[1], size
            )[0]
            var = cls(model, _stable(var.coefs + fitted - implied), noise, scale)
        return var

    def bias(self, target: Target, mixing: Array) -> float:
        """Return the response's bias, given the mixing weights of its regression."""
        model, horizon = self.model, target.horizon
        names, offsets = list(model.series), range(-model.lags, horizon + 1)
        # The weights that pick each series at each offset from the stacked vector.
        pick = np.eye(len(offsets) * len(names)).reshape(len(offsets), len(names), -1)
        past, ahead = pick[: model.lags], pick[model.lags :]
        y, x = _places(model, [target.outcome, model.regressor])
        outcome = ahead[:, y].sum(axis=0) if target.sums_outcome else ahead[-1, y]
        regressor = ahead[:, x].sum(axis=0) if target.sums_regressor else ahead[0, x]
        controls = past.reshape(-1, pick.shape[-1])
        instruments = ahead[0, _places(model, model.instruments)]
        weights = np.vstack([outcome, regressor, instruments, controls])
        true, within = (
            _two_stage(weights @ moments @ weights.T, len(instruments))
            for moments in self._moments(offsets, mixing)
        )
        return float((within - true) * self.scale[y] / self.scale[x])

    def _moments(self, offsets: range, mixing: Array) -> tuple[Array, Array]:
        """Return the covariance of the series at these offsets, before and after demeaning."""
        size, count = len(self.noise), len(mixing)
        companion = _companion(self.coefs)
        shocks = np.pad(self.noise, (0, len(companion) - size))
        state, gammas = linalg.solve_discrete_lyapunov(companion, shocks)[:, :size], []
        for _ in range(len(offsets) + count):
            gammas.append(state[:size])
            state = companion @ state
        # A negative lag is read from the end.
        gamma = np.array(gammas + [x.T for x in gammas[:0:-1]])
        apart = np.arange(1 - count, count)
        gaps = np.r_[0 : len(offsets), 1 - len(offsets) : 0]
        means = np.tensordot(
            gamma[gaps[:, None] + apart], mixing[np.abs(apart)], (1, 0)
        )
        pairs = np.subtract.outer(offsets, offsets)
        before, after = (
            x.swapaxes(1, 2).reshape(len(offsets) * size, -1)
            for x in (gamma[pairs], gamma[pairs] - means[pairs])
        )
        return before, after


def mixing_in(model: Horizons, design: LinearDesign) -> Array | None:
    """Return the mixing weights of a regression's effects, or None if units have none."""
    return _mixing(model, design.sample, design.values(design.basis[:, design.z]))


def _mixing(model: Horizons, sample: Sample, z: Array) -> Array | None:
    units, periods = model.panel.placed(sample.frame.rows)
    effects = model.effects_of(sample)
    nested = [x for x in effects.values() if is_within(x, units)]
    coarser = [x for x in effects.values() if x.any() and is_within(units, x)]
    if not units.any() or not (nested or coarser):
        return None
    if nested:
        cells, shared = max(nested, key=np.max), 1.0
        each = (nested_rank(effects, sample.slopes, [units]) + 1) / (cells.max() + 1)
    else:
        together = cross(
            max(coarser, key=np.max), model.panel.periods(sample.frame.rows)
        )
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        squares = sum(np.bincount(together, x) ** 2 for x in z.T)
        cells, each = units, 1.0
        shared = np.sum(squares / np.bincount(together)) / z.size
    weights = np.ones(len(units)) if sample.weights is None else sample.weights
    reach = min(int(periods.max()) + 1, _FURTHEST)
    places = lined_up(cells, periods, reach)
    line = np.bincount(places, weights / np.sqrt(np.bincount(cells, weights))[cells])
    mixing = signal.correlate(line, line)[len(line) - 1 :][:reach] / weights.sum()
    # A level and a trend mix about as much as two levels do, each for half of the time.
    apart = np.arange(len(mixing))
    squeezed = np.interp(apart * np.clip(each, 1, None), apart, mixing, right=0)
    return np.asarray(shared * squeezed * _total(mixing) / _total(squeezed))


def _total(mixing: Array) -> float:
    return float(2 * mixing.sum() - mixing[0])


def _places(model: Horizons, names: list[str]) -> list[int]:
    return [list(model.series).index(name) for name in names]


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
