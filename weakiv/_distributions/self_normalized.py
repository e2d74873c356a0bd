r"""The law of S when its covariance comes from few units, and its chi-square equivalent.

Let :math:`q_g`, (k,), be the standardised score of unit g, and :math:`h_g = q_g'q_g` its
leverage. If each score is as likely as its negative, then given the scores up to sign,
:math:`S = \|\sum_g \pm q_g\|^2` has the cumulants

.. math:: k, \qquad 2 (k - \sum h^2), \qquad 8 (k - 3 \sum h^2 + 2 \sum h^3).

The law used is the multiple of a beta variable that has these three (Pearson's type I).
For G normal scores, S / G is exactly Beta(k / 2, (G - k) / 2) (Hotelling 1931), and Efron
(1969) has the case k = 1.

When a few units carry the moments, S has a lump where their signs agree, which can lie past
the beta law's end. So the tail is at least that lump's. It is found in the model with the same
cumulants in which m equal units hold a share w of each moment's variance, and the rest is normal:

.. math:: 2^{k - km} \, P((1 - w) \chi^2_k(k m w / (1 - w)) > S).

All arrays are (N,).
"""

import numpy as np
from scipy import special, stats

from weakiv._typing import Array

_CONCENTRATED = 0.9  # the most of sum h^2 / k: one unit never makes S a constant
# Past this tail the fitted law's upper end would matter, so S is only rescaled.
_FAR = 1e-3
_MOST_HELD = 0.95  # of w, so that the lump has some width
_MOST_UNITS = 200  # of km - k: the lump of more has no mass


def equivalent(s: Array, k: int, squares: Array, cubes: Array) -> Array:
    """Return the chi-square(k) values with the same tails, given the sums of h^2 and h^3."""
    return np.minimum(_by_beta(s, k, squares, cubes), _by_lump(s, k, squares, cubes))


def _by_lump(s: Array, k: int, squares: Array, cubes: Array) -> Array:
    count = np.clip(squares**3 / (k * cubes**2 + 1e-300), 1, 1 + _MOST_UNITS / k)
    held = np.minimum(np.sqrt(count * squares / k), _MOST_HELD)
    beyond = _noncentral_tail(s / (1 - held), k, k * count * held / (1 - held))
    return special.chdtri(k, 2 ** (k - k * count) * beyond)


def _noncentral_tail(x: Array, k: int, centre: Array) -> Array:
    if k > 1:
        return np.asarray(stats.ncx2.sf(x, k, centre))
    root, mean = np.sqrt(x), np.sqrt(centre)  # which is many times faster
    return special.ndtr(mean - root) + special.ndtr(-mean - root)


def _by_beta(s: Array, k: int, squares: Array, cubes: Array) -> Array:
    shrink = np.minimum(1, _CONCENTRATED * k / np.maximum(squares, 1e-300))
    squares, cubes = squares * shrink, cubes * shrink**2
    spread = 2 * (1 - squares / k)  # the variance over the mean
    # The third cumulant as a share of a gamma variable's, which is the limit.
    skew = np.clip(4 * (k - 3 * squares + 2 * cubes) / (k * spread**2), 0, 1 - 1e-9)
    total = np.maximum((k - spread * (1 - 2 * skew)) / (spread * (1 - skew)), 1e-3)
    end = k + spread * (total + 1)
    a, b = total * k / end, total * (1 - k / end)
    far = end * special.betainccinv(a, b, _FAR)
    tail = special.betaincc(a, b, np.minimum(s, far) / end)
    return special.chdtri(k, np.maximum(tail, _FAR)) * np.maximum(s / far, 1)
