r"""The Bessel term in the density of the maximal invariant, and the law of P*.

.. math:: B(x^2) = x^{-\nu} I_\nu(x), \qquad \nu = k/2 - 1

(Andrews, Moreira and Stock 2004, Lemma 3), elementwise and in logs.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, special, stats

from weakiv._distributions.chi_square import chi2_tail
from weakiv._distributions.rays import angle_rays
from weakiv._typing import Array

_ASYMPTOTIC = 1e8  # from here on two terms of Hankel's series beat scipy's function
_LAST_RADIUS = 38  # past the mean radius: there the tail underflows
_KNOTS = np.linspace(0, 9, 6001) ** 2  # of log(1 + x), which reach x = 1e35
_TERMS = 60  # of the power series, beyond k / 2: the rest is below rounding
# P*'s tables, each finest near 0: over the length of T, the radius of S and the level as
# shares of their ranges, and over the root of lambda, with nodes for T's law at each.
_LENGTHS = np.sinh(np.linspace(0, 9, 61))
_RADII, _LEVELS = np.linspace(0, 1, 300) ** 1.5, np.linspace(0, 1, 900) ** 3
_STRENGTHS, _NODES = np.sinh(np.linspace(0, 5.5, 45)), 13


def log_bessel(x: Array, k: int) -> Array:
    r"""Return :math:`\log (x^{-\nu} I_\nu(x))` less its value at 0, for nu = k/2 - 1."""
    return x + scaled_log_bessel(x, k)


def scaled_log_bessel(x: Array, k: int) -> Array:
    """Return the same less x, which keeps its digits when x is huge."""
    return _spline(k)(np.log1p(x))


@lru_cache(maxsize=16)
def _spline(k: int) -> interpolate.CubicSpline:
    """Tabulate it: the Bessel function itself is slow, and fails at both extremes."""
    x, nu = np.expm1(_KNOTS), k / 2 - 1
    small, large = x <= 1 + nu, x > _ASYMPTOTIC
    middle, values = ~small & ~large, np.zeros(x.shape)
    values[middle] = np.log(special.ive(nu, x[middle]))
    values[large] = -np.log(2 * np.pi * x[large]) / 2 - (4 * nu**2 - 1) / (8 * x[large])
    values[~small] += special.gammaln(k / 2) - nu * np.log(x[~small] / 2)
    terms = np.arange(1, _TERMS + k // 2)
    series = np.cumprod(x[small, None] ** 2 / (4 * terms * (nu + terms)), axis=1)
    values[small] = np.log1p(series.sum(axis=1)) - x[small]
    return interpolate.CubicSpline(_KNOTS, values)


def log_pstar(s: Array, score: Array, r: Array, k: int, kappa: float) -> Array:
    """Return the log of Andrews, Moreira and Stock (2004, eq. 8.1)."""
    cross = 2 * score * np.sqrt(r)
    both = [log_bessel(np.sqrt(kappa * np.abs(s + r + x)), k) for x in (cross, -cross)]
    return (
        np.logaddexp(*both) - np.log(2) - kappa / 2 - log_bessel(np.sqrt(kappa * r), k)
    )


@lru_cache(maxsize=16)
def pstar_law(k: int, kappa: float) -> tuple[Array, Array]:
    """Return values of log P*, and the log of their largest null tail over lambda."""
    rays = angle_rays(k, signed=False)
    cosines = rays.directions
    radii = _RADII * (np.sqrt(k) + _LAST_RADIUS)
    levels = _LEVELS * (_LAST_RADIUS - 1) * np.sqrt(kappa) - kappa / 2
    given = []
    for length in _LENGTHS:
        # The statistic rises along every ray, so interpolation inverts it.
        along = log_pstar(radii**2, radii * cosines, length**2, k, kappa)
        squares = np.array([np.interp(levels, row, radii**2) for row in along])
        given.append(np.log(rays.weights @ chi2_tail(squares, k) + 1e-300))
    smooth = interpolate.PchipInterpolator(np.arcsinh(_LENGTHS), given)
    scores, weights = special.roots_hermitenorm(_NODES)
    concentration = _STRENGTHS[:, None] ** 2
    draws = np.sqrt(stats.ncx2.ppf(special.ndtr(scores), k, concentration))
    tails = weights / weights.sum() @ np.exp(smooth(np.arcsinh(draws)))
    worst = np.maximum(np.log(tails.max(axis=0)), given[-1])
    return levels, np.minimum.accumulate(np.minimum(worst, 0))
