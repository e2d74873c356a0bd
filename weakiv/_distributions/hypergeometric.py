r"""The hypergeometric function of a matrix of rank one or two, in logs.

For M of shape (k, p) with singular values x, and H uniform among the matrices of that shape
with orthonormal columns, :math:`{}_0F_1(k/2; M'M/4) = E \exp(\operatorname{tr} M'H)`
(Muirhead 1982, Theorem 7.4.1). For p = 1 that is the Bessel term :math:`B_k(x)`. For p = 2,
let the first entry of H's second column be :math:`\sin\phi`. Given that column the first is
uniform on a sphere of one dimension less, and given phi so is the rest of the second. So

.. math:: {}_0F_1 = \int_0^{\pi/2} B_{k-1}(x_1 \cos\phi) B_{k-1}(x_2 \cos\phi) \cos^{k-2}\phi
          \, d\phi \Big/ \int_0^{\pi/2} \cos^{k-2}\phi \, d\phi.

It is tabulated over :math:`u = \operatorname{asinh} x`, less its growth cosh u in each argument.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage, special

from weakiv._distributions.bessel import log_bessel, scaled_log_bessel
from weakiv._distributions.chi_square import gauss_legendre
from weakiv._typing import Array

# The table's step, and the u from which it is held constant: there x is 1e12.
_STEP, _LAST = 0.125, 28
_SPARE = 12  # steps beyond that, over which the spline's error at its edge dies out
_NODES, _WIDTHS = 48, 10  # of the quadrature, over so many widths of the integrand


def log_hypergeometric(m: Array, k: int) -> Array:
    """Return log 0F1(k/2; M'M/4). The leading axes of ``m`` are its rows and 1 or 2 columns."""
    if m.shape[1] == 1:
        return log_bessel(np.sqrt(np.sum(m**2, axis=(0, 1))), k)
    # The minors keep the digits of a small singular value beside a large one.
    minors = (
        m[i, 0] * m[j, 1] - m[i, 1] * m[j, 0] for i in range(len(m)) for j in range(i)
    )
    product = np.sqrt(sum(minor**2 for minor in minors))
    (first, second), cross = np.sum(m**2, axis=0), np.sum(m[:, 0] * m[:, 1], axis=0)
    large = np.sqrt(
        (first + second + np.sqrt((first - second) ** 2 + 4 * cross**2)) / 2
    )
    x = np.array([large, product / (large + 1e-300)])
    places = np.minimum(np.arcsinh(x), _LAST) / _STEP
    rest = ndimage.map_coordinates(_table(k), places, mode="mirror", prefilter=False)
    return rest + np.sqrt(1 + x**2).sum(axis=0)


@lru_cache(maxsize=16)
def _table(k: int) -> Array:
    """Return the coefficients of a cubic spline. The function is even, so it is mirrored."""
    u = _STEP * np.arange(_LAST / _STEP + _SPARE)
    x, (nodes, weights) = np.sinh(u), gauss_legendre(_NODES + k // 10)
    rows = []
    for first in x:
        total = (first + x)[:, None]
        top = np.minimum(np.pi / 2, _WIDTHS / np.sqrt(np.maximum(total - 2 * k, 1)))
        angle = top * nodes
        cosine = np.cos(angle)
        logs = (k - 2) * np.log(cosine) - 2 * total * np.sin(angle / 2) ** 2
        logs += scaled_log_bessel(first * cosine, k - 1)
        logs += scaled_log_bessel(x[:, None] * cosine, k - 1)
        rows.append(special.logsumexp(logs, axis=1, b=top * weights))
    whole = special.betaln(1 / 2, (k - 1) / 2) - np.log(2)
    values = np.array(rows) - whole - np.exp(-u) - np.exp(-u)[:, None]
    return ndimage.spline_filter(values, mode="mirror")
