r"""Stock and Yogo's (2005) critical values for one regressor, computed in place of simulated.

Each criterion has a boundary concentration m, and k F is then noncentral :math:`\chi^2_k(m)`.
The bias of 2SLS over that of OLS is :math:`{}_1F_1(1; k/2; -m/2)` (Skeels and Windmeijer 2018).
The size of the 5% Wald test is worst when the errors are perfectly correlated. With
:math:`u \sim N(0, 1)`, :math:`s \sim \chi^2_{k-1}` and :math:`a = \sqrt m + u`, it then rejects if

.. math:: (a^2 + s)(a u + s)^2 > 3.84 \, m a^2,

which is a cubic in s.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._typing import Array

_WALD = chi2_quantile(0.05, 1)
_NODES = np.linspace(-8, 8, 4000)  # of u
_WIDE = 1e-3, 1e7  # the range in which m is sought, unless k is large
_PER_SQUARE = 1e3  # m grows with the square of k, and is under this many times that


def for_bias(k: int, bias: float) -> float:
    """Return the m at which the relative bias is this, for k of 2 or more."""
    return _solve(lambda m: special.hyp1f1(1, k / 2, -m / 2) - bias, k)


def for_size(k: int, size: float) -> float:
    """Return the m at which the worst size is this."""
    return _solve(lambda m: _worst_size(k, m) - size, k)


def _solve(excess: Callable[[float], float], k: int) -> float:
    ends = np.log([_WIDE[0], max(_WIDE[1], _PER_SQUARE * k**2)])
    return float(np.exp(optimize.brentq(lambda x: excess(np.exp(x)), *ends, xtol=1e-7)))


def _worst_size(k: int, m: float) -> float:
    if k == 1:  # it rejects where |a u| passes the root of 3.84 m, a quadratic in u
        mean, bound = np.sqrt(m), np.sqrt(_WALD * m)
        outer, inner = (
            np.sqrt(max(m + 4 * x, 0)) * np.array([-1, 1]) for x in (bound, -bound)
        )
        between = [np.diff(special.ndtr((x - mean) / 2)).item() for x in (outer, inner)]
        return 1 - between[0] + between[1]
    weights = np.exp(-(_NODES**2) / 2)
    return float(_rejects(k, m, _NODES) @ weights / weights.sum())


def _rejects(k: int, m: float, u: Array) -> Array:
    """Return the chance that the cubic is positive, given u."""
    a = np.sqrt(m) + u
    square, cross = a**2, a * u
    companion = np.zeros((len(u), 3, 3))
    companion[:, 1, 0] = companion[:, 2, 1] = 1
    companion[:, 0] = -np.column_stack(
        [
            square + 2 * cross,
            cross**2 + 2 * square * cross,
            square * (cross**2 - _WALD * m),
        ]
    )
    roots = np.linalg.eigvals(companion)
    # With one real root the cubic is positive above it, and with three also between the lower two.
    real = np.where(roots.imag == 0, roots.real, -1)
    low, middle, high = chi2_tail(np.sort(real, axis=1), k - 1).T
    lone = (roots.imag != 0).any(axis=1)
    return np.where(lone, np.min([low, middle, high], axis=0), low - middle + high)
