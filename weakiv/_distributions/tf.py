r"""Critical values for the 2SLS t ratio, given the first stage's F (Lee et al. 2022).

Size is worst when the two errors are perfectly correlated. Then, with the first stage's t ratio
:math:`f \sim N(f_0, 1)`, :math:`|t| = |f| \, |f - f_0| / f_0`. The curve w makes the accepted f an
interval :math:`[-u, u']` of probability :math:`1 - \alpha` for each :math:`f_0`. So one point
(u, w) of it, where :math:`u = \sqrt F`, gives another:

.. math:: f_0 = u^2 / (w - u), \qquad u' = f_0 + \Phi^{-1}(1 - \alpha + \Phi(-u - f_0)), \qquad
          w' = u' (u' - f_0) / f_0.

The first points come from the expansion near the pole at :math:`F = q`, the chi-square critical
value. The tail is flat from where the bump of :math:`|t|` between 0 and :math:`f_0` would touch it.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from weakiv._typing import Array

_NEAR = 1e-3  # of F - q: up to here the expansion holds, if q is at least 1
_POINTS = 1000  # between the first point and its image


def critical_value(f: float, alpha: float) -> float:
    """Return w(F), which is infinite up to the pole."""
    q = special.ndtri(alpha / 2) ** 2
    if f <= q:
        return np.inf
    u, w, floor = _curve(alpha)
    if f <= u[0] ** 2:
        return max(float(_near_pole(np.array(f), q)), floor)
    # The curve is nearly straight once its pole is divided out.
    height = np.interp(np.sqrt(f), u, w * np.sqrt(1 - q / u**2), right=0)
    return max(float(height / np.sqrt(1 - q / f)), floor)


@lru_cache(maxsize=8)
def _curve(alpha: float) -> tuple[Array, Array, float]:
    """Return points u and w of the curve, and the least w."""
    q = special.ndtri(alpha / 2) ** 2
    start = np.sqrt(q + _NEAR * min(q**2, 1))
    end = _image(start, start**2 / (_near_pole(start**2, q) - start), alpha)[0]
    u = np.linspace(start, end, _POINTS, endpoint=False)
    points = [(u, _near_pole(u**2, q))]
    while (points[-1][1] > points[-1][0]).any():
        u, w = points[-1]
        points.append(_image(u[w > u], (u**2 / (w - u))[w > u], alpha))
    u, w = np.hstack(points)
    touching = (u**2 / (u - w))[u > w].min()
    before = np.interp(touching, (u**2 / (w - u))[w > u], u[w > u])
    flat = _image(before, touching, alpha)[1]
    return u, w, float(max(flat, np.sqrt(q)))


def _near_pole(f: Array, q: float) -> Array:
    return np.sqrt(q**3 / (f - q) - (3 * q - q**2 / 2 + q**3 / 6))


def _image(u: Array, mean: Array, alpha: float) -> tuple[Array, Array]:
    """Return the other end of the accepted interval that starts at -u, and w there."""
    reach = -special.ndtri(alpha - special.ndtr(-u - mean))
    return mean + reach, (mean + reach) * reach / mean
