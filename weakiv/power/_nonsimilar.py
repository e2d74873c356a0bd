r"""Point optimal nonsimilar tests (Andrews, Moreira and Stock 2004, §7).

Against a null with concentration :math:`\lambda_0`, the log likelihood ratio is the similar
test's plus :math:`\log B(\lambda d^2 Q_T) - \log B(\lambda_0 Q_T)`. The test is optimal if
its size is largest at that null. Tails are tabulated over the length of T, as an
array (lengths, levels).
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, optimize, special, stats

from weakiv._distributions.bessel import log_bessel
from weakiv._inference.wap import WAP
from weakiv._moments.process import Nulls
from weakiv._typing import Array
from weakiv.power._limit import Limit, Replicates, Rule

_SLACK = 0.02  # the share of alpha by which the size may pass it
# Null means of T reach this far past the alternative's, and T's lengths 5 further.
_MEANS, _PAST = 60, 9
_STEP = 0.3  # between T's lengths, whose standard deviation is near 1
_RADII, _FAR = 9, 4  # radii of S, up to this far past their mean, that give the levels
_LEVELS, _FINE = 30, 600  # at which the tail is computed, and then interpolated


def least_favourable(test: WAP, limit: Limit, strength: float) -> Rule | None:
    """Return the likelihood ratio test against one null value of lambda, if one serves.

    The ratio is the similar test's, times that of T's two densities. ``strength`` is
    the length of T's mean under the alternative.
    """
    k, alpha = limit.process.k, test.alpha
    lengths = np.arange(_STEP / 2, strength + np.sqrt(k) + _PAST + 5, _STEP)
    nodes = _with_lengths(limit, lengths)
    tails = _tabulate(test, nodes)
    means = np.linspace(0, strength + _PAST, _MEANS)

    def weights(mean: Array | float) -> Array:
        density = lengths * stats.ncx2.pdf(lengths**2, k, np.square(mean)[..., None])
        return density / density.sum(axis=-1, keepdims=True)

    def shift(length: Array, mean: float) -> Array:
        return log_bessel(strength * length, k) - log_bessel(mean * length, k)

    def calibrated(mean: float) -> tuple[float, float]:
        """Return the size over all lambda, and the critical value that is exact at this one."""
        own, offset = weights(mean), shift(lengths, mean)
        critical = optimize.brentq(lambda c: own @ tails(c - offset) - alpha, -1e4, 1e4)
        return float((every @ tails(critical - offset)).max()), critical

    every = weights(means)
    start = min(means, key=lambda mean: calibrated(mean)[0])
    around = max(start - means[1], 0), start + means[1]
    best = optimize.minimize_scalar(lambda mean: calibrated(mean)[0], bounds=around).x
    size, critical = calibrated(best)
    if size > alpha * (1 + _SLACK):
        return None
    return lambda x: test.law(x).statistic + shift(np.sqrt(x.r), best) > critical


def _with_lengths(limit: Limit, lengths: Array) -> Nulls:
    """Return data sets in which S is 0 and T has these lengths."""
    noise = limit.process.moments(np.zeros((1, 1))).noise[0, 1, 0]
    return Replicates(limit.process, np.outer(lengths, noise / np.linalg.norm(noise)))


def _tabulate(test: WAP, nodes: Nulls) -> Callable[[Array], Array]:
    """Return the null tail of the statistic at each node, as a quick function."""
    rays = test.rays(nodes.process)
    along, tails = test.along(nodes, rays), test.law(nodes).on(rays)
    reached = np.hstack(
        [
            along(np.array(rho))
            for rho in np.linspace(0, np.sqrt(nodes.process.k) + _FAR, _RADII)
        ]
    )
    levels = np.quantile(reached, np.linspace(0, 1, _LEVELS), axis=1)
    scores = np.array(
        [
            special.ndtri(np.clip(tails(x) @ rays.weights, 1e-9, 1 - 1e-9))
            for x in levels
        ]
    )
    curves = [
        interpolate.PchipInterpolator(x + 1e-12 * np.arange(_LEVELS), y)
        for x, y in zip(levels.T, scores.T, strict=True)
    ]
    fine = np.linspace(levels[0], levels[-1], _FINE).T
    table = special.ndtr([curve(x) for curve, x in zip(curves, fine, strict=True)])

    def tail(x: Array) -> Array:
        place = np.clip((x - fine[:, 0]) / np.ptp(fine, axis=1), 0, 1 - 1e-12) * (
            _FINE - 1
        )
        low, high = (table[np.arange(len(x)), place.astype(int) + i] for i in (0, 1))
        return low + (high - low) * (place % 1)

    return tail
