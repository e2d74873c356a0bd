r"""The law of :math:`\chi^2_p + a \chi^2_m`, which serves CLR, CLC and PI.

.. math:: P(\chi^2_p + a \chi^2_m > x) = \int P(\chi^2_p > x - a v) \, dF_m(v)

(Andrews 2013, Theorem 2), for x and a of any shapes that broadcast.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from weakiv._distributions.roots import quantile
from weakiv._typing import Array

# The most df, and the fewest values, for which a finite sum beats the gamma function.
_SHORT_SUM, _LONG_ARRAY = 30, 200
_NO_TAIL = 1e4  # where the tail has long been 0


def chi2_tail(x: Array | float, df: int) -> Array:
    """Return the chi-square tail probability, for any real x."""
    x = np.maximum(x, 0.0)
    if df <= 2:  # several times faster than the incomplete gamma function
        return special.erfc(np.sqrt(x / 2)) if df == 1 else np.exp(-x / 2)
    if df > _SHORT_SUM or np.size(x) < _LONG_ARRAY:
        return special.chdtrc(df, x)
    # So is the finite sum that integration by parts leaves.
    x, total = np.minimum(x, _NO_TAIL), np.ones(())
    for divisor in range(df - 2, 1, -2):
        total = 1 + total * x / divisor
    if df % 2 == 0:
        return np.exp(-x / 2) * total
    return (
        special.erfc(np.sqrt(x / 2)) + np.exp(-x / 2) * np.sqrt(2 * x / np.pi) * total
    )


def chi2_quantile(alpha: float, df: int) -> float:
    """Return the chi-square critical value."""
    return float(special.chdtri(df, alpha))


@lru_cache(maxsize=32)
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Return nodes and weights on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def mixture_tail(x: Array | float, a: Array | float, p: int, m: int) -> Array:
    r"""Return :math:`P(\chi^2_p + a \chi^2_m > x)`, to about 1e-12 relative.

    The integral runs over the value v of the second variable. All its terms are
    positive, so tiny probabilities keep their digits. It stops where the integrand,
    about :math:`v^{m/2} e^{-(1 - a) v / 2}`, has died out, which keeps the nodes in
    the right place as a goes to 0. Writing v as a squared sine removes the root
    singularities at both ends.
    """
    x, a = np.broadcast_arrays(np.maximum(x, 0.0), a)
    if m == 0:
        return chi2_tail(x, p)
    x = np.minimum(x, 1e300)
    # Ten standard deviations past the mean, and 14 digits more.
    spent = m + p + 10 * np.sqrt(2 * (m + p)) + 64
    with np.errstate(divide="ignore", over="ignore"):
        whole = x / np.maximum(a, 1e-300)
        top = np.minimum(whole, spent / (1 - a))[..., None]
    nodes, weights = gauss_legendre(16 * int(4 + np.sqrt(m) / 2))
    sine, cosine = np.sin(nodes * np.pi / 2), np.cos(nodes * np.pi / 2)
    v = top * sine**2
    log_density = special.xlogy(m / 2, v / 2) - v / 2 - special.gammaln(m / 2)
    rest = chi2_tail(x[..., None] - a[..., None] * v, p)
    inside = (np.exp(log_density) * rest) @ (np.pi * weights * cosine / sine)
    return np.minimum(chi2_tail(whole, m) + inside, 1.0)


def mixture_quantile(alpha: float, a: float, p: int, m: int) -> float:
    """Return the critical value of the law in ``mixture_tail``."""
    bounds = chi2_quantile(alpha, p), chi2_quantile(alpha, p + m)
    return quantile(lambda x: mixture_tail(x, a, p, m), alpha, *bounds)
