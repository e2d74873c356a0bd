r"""The least favourable prior of a nonsimilar test (Andrews, Moreira and Stock 2004, §7).

Under the alternative the means of S and T have lengths c and d, and under the null 0 and any mu.
With :math:`f_\mu` the density of T's length t, and l the log ratio of the similar test, the
Neyman-Pearson test against weights w rejects when

.. math:: l(Q) > \log h(t), \qquad h(t) = \sum_j w_j f_{\mu_j}(t) / f_d(t).

The weights are least favourable, times the critical value, when they minimise the convex

.. math:: \alpha \sum_j w_j + E_d \, E_0[(e^l - h(t))^+ \mid t],

whose gradient is alpha less the size at each :math:`\mu_j` (Krafft and Witting 1967). A
logarithmic barrier keeps every weight above 0 and every size below alpha, and costs as much
power as the barrier's total weight (Boyd and Vandenberghe 2004, §11.2). The critical value is
then set so that the largest size over all mu is alpha.

Tables run over means, lengths of T, and levels of l.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from weakiv._distributions.bessel import scaled_log_bessel
from weakiv._distributions.chi_square import chi2_tail
from weakiv._distributions.rays import angle_rays
from weakiv._distributions.roots import open_quantile
from weakiv._typing import Array

# The prior's points reach this far from the alternative, in T's length, whose standard deviation
# is at most 1. Its lengths reach further by the second.
_PRIOR_REACH, _PAST = 5.5, 4.5
_PRIOR_STEP, _SIZE_STEP, _LENGTH_STEP = 0.25, 0.1, 0.25
_RADII, _FAR = 72, 7.5  # of S, up to this far past their mean
_LEVELS = 500  # of l, between which its tail is linear
# The barrier's total weight in each stage, as a share of the objective's first term.
_BARRIERS = 10.0 ** -np.arange(5)
_NEWTON_STEPS = 30  # at most
_CENTRED = 1e-2  # the decrement, in barriers, that ends them
_TO_BOUNDARY, _LONGEST_STEP = 0.99, 4
_LEAST_TABLED = 1e-12  # the tables hold no smaller p-value


def log_ratio(
    s: Array, score: Array, t: Array, k: int, c: float, d: float, sides: int
) -> Array:
    """Return l, for one side or as the mean of the ratios for S and -S."""
    logs = []
    for cross in (2 * c * d * score * t, -2 * c * d * score * t)[:sides]:
        change = c**2 * s + cross
        root = np.sqrt(np.abs(change + (d * t) ** 2))
        logs.append(change / (root + d * t + 1e-300) + scaled_log_bessel(root, k))
    total = logs[0] if sides == 1 else np.logaddexp(*logs) - np.log(2)
    return total - c**2 / 2 - scaled_log_bessel(d * t, k)


class _Tails:
    """The null law of l at each length of T."""

    def __init__(self, lengths: Array, k: int, c: float, d: float, sides: int) -> None:
        rays = angle_rays(k, signed=sides == 1)
        radii = np.linspace(max(np.sqrt(k) - _FAR, 0), np.sqrt(k) + _FAR, _RADII)
        t = lengths[:, None, None]
        values = log_ratio(radii**2, rays.directions * radii, t, k, c, d, sides)
        self.low = values.min(axis=(1, 2))
        self.step = (values.max(axis=(1, 2)) - self.low) / (_LEVELS - 2)
        places = (values - self.low[:, None, None]) / self.step[:, None, None]
        # Between two radii l is taken as uniform, so its tail is a difference of two ramps.
        starts = np.minimum(places[..., 1:], places[..., :-1])
        widths = np.maximum(np.abs(np.diff(places)), 1e-4)
        beyond = chi2_tail(radii**2, k)
        beyond[1:-1] -= np.diff(beyond, 2) / 12  # what a straight line adds, on average
        masses = np.outer(rays.weights, -np.diff(beyond))
        slopes = masses / widths
        self.table = np.clip(
            _ramps(starts + widths, slopes) - _ramps(starts, slopes), 0, 1
        )

    def __call__(self, levels: Array) -> tuple[Array, Array]:
        """Return the tail and the density, at one level for each length."""
        place = (levels - self.low) / self.step
        cell, rows = np.clip(place, 0, _LEVELS - 2).astype(int), np.arange(len(place))
        here = self.table[rows, cell]
        fall = np.maximum(here - self.table[rows, cell + 1], 0)
        return here - fall * np.clip(place - cell, 0, 1), fall / self.step * (place > 0)


def _ramps(knots: Array, slopes: Array) -> Array:
    """Return the sums of slope * max(knot - level, 0) at whole levels, for each first index."""
    count = len(knots)
    cells = (knots.astype(int) + _LEVELS * np.arange(count)[:, None, None]).ravel()
    heights, total = (
        np.bincount(cells, x.ravel(), count * _LEVELS)
        .reshape(count, -1)[:, ::-1]
        .cumsum(1)[:, ::-1]
        for x in (slopes * knots, slopes)
    )
    return heights - np.arange(_LEVELS) * total


def _log_densities(means: Array, t: Array, k: int) -> Array:
    """Return log f, (means, lengths), less a term that depends on the length alone."""
    return scaled_log_bessel(np.outer(means, t), k) - (means[:, None] - t) ** 2 / 2


def _laws(means: Array, t: Array, k: int) -> Array:
    """Return the probabilities of evenly spaced lengths at each mean."""
    return special.softmax(_log_densities(means, t, k) + (k - 1) * np.log(t), axis=1)


@dataclass(frozen=True)
class NeymanPearson:
    """The test of a prior on mu against one alternative."""

    k: int
    c: float
    d: float
    sides: int
    means: Array
    log_weights: Array  # the weights sum to 1
    lengths: Array
    laws: Array  # of the lengths, at the means over which the size is maximised
    tails: _Tails

    def statistic(self, s: Array, score: Array, r: Array) -> Array:
        """Return the log of their eq. 7.4."""
        t = np.sqrt(r)
        return log_ratio(s, score, t, self.k, self.c, self.d, self.sides) - self._log_h(
            t
        )

    def pvalues(self, statistics: Array) -> Array:
        """Return the largest null tail over mu."""
        log_h = self._log_h(self.lengths)
        sizes = [(self.laws @ self.tails(x + log_h)[0]).max() for x in statistics]
        return np.clip(sizes, _LEAST_TABLED, 1)

    def critical_value(self, alpha: float) -> float:
        """Return the value at which the p-value is alpha."""
        return open_quantile(lambda x: self.pvalues(np.array([x]))[0], alpha, 1e-9)

    def _log_h(self, t: Array) -> Array:
        logs = _log_densities(np.r_[self.d, self.means], t, self.k)
        return special.logsumexp(logs[1:] + self.log_weights[:, None], axis=0) - logs[0]


@lru_cache(maxsize=32)
def least_favourable(
    k: int, c: float, d: float, sides: int, alpha: float
) -> NeymanPearson:
    """Return the most powerful test of level alpha. d is 0 or more, and c has the sign of c d."""
    middle = np.hypot(d, np.sqrt(k))

    def spaced(step: float) -> Array:
        """Return means around d, at which T's lengths are about evenly spaced."""
        lengths = middle + step * np.arange(-_PRIOR_REACH // step, _PRIOR_REACH // step)
        return np.unique(np.sqrt(np.maximum(lengths**2 - k, 0)))

    first = max(max(middle - _PRIOR_REACH, np.sqrt(k)) - _PAST, 0)
    lengths = np.arange(
        first + _LENGTH_STEP / 2, middle + _PRIOR_REACH + _PAST, _LENGTH_STEP
    )
    means, tails = spaced(_PRIOR_STEP), _Tails(lengths, k, c, d, sides)
    ratios = _log_densities(means, lengths, k) - _log_densities(
        np.array([d]), lengths, k
    )
    logs = _weights(tails, ratios, _laws(means, lengths, k), alpha)
    laws = _laws(spaced(_SIZE_STEP), lengths, k)
    return NeymanPearson(
        k, c, d, sides, means, logs - special.logsumexp(logs), lengths, laws, tails
    )


def _weights(tails: _Tails, log_ratios: Array, laws: Array, alpha: float) -> Array:
    """Return the logs of w, by Newton's method on the objective with its barrier."""
    top = log_ratios.max(axis=0)
    ratios, count = np.exp(log_ratios - top), len(laws)

    def too_large(unit: float) -> float:
        return (laws @ tails(unit + top + np.log(ratios.sum(axis=0)))[0]).max() - alpha

    # The start is equal weights that hold the level, and w is counted in that unit.
    unit, w = optimize.brentq(too_large, -1e4, 1e4), np.ones(count)

    def gradient(w: Array, barrier: float) -> tuple[Array, Array]:
        """Return the gradient, and the density of l at log h over h."""
        h = w @ ratios
        tail, density = tails(unit + top + np.log(h))
        return alpha - laws @ tail - barrier / w, density / h

    def slope(length: float, w: Array, step: Array, barrier: float) -> float:
        return float(gradient(w + length * step, barrier)[0] @ step)

    for share in _BARRIERS:
        for _ in range(_NEWTON_STEPS):
            barrier = share * alpha * w.sum() / count
            first, density = gradient(w, barrier)
            hessian = (laws * density) @ ratios.T * np.outer(w, w) + barrier * np.eye(
                count
            )
            step = -w * np.linalg.solve(hessian, w * first)
            if -first @ step < _CENTRED * barrier:
                break
            length = _TO_BOUNDARY / max(np.max(-step / w), 1 / _LONGEST_STEP)
            if slope(length, w, step, barrier) > 0:
                length = optimize.brentq(
                    slope, 0, length, (w, step, barrier), rtol=0.05
                )
            w = w + length * step
    return np.log(w)
