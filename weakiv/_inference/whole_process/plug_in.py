r"""Estimates of the mean of D, for the PI test (Andrews 2013, §6.1 and Appendix D.2).

.. math:: \hat\mu_D = D \sqrt{\hat\lambda(r) / r}, \qquad r = D' \Sigma_D^{-1} D,

where r is noncentral chi-square(k) and lambda is its noncentrality. With several parameters each
*canonical* combination of D's columns is shrunk by its own r. Those combinations are orthogonal,
and their noise has no trace in common. So the estimate does not depend on how the parameters are
combined, as his §8.1 asks, and under homoskedasticity the positive part is that of T'T - k I.
D has the shape (N, p, k).
"""

import numpy as np
from scipy import special

from weakiv._moments.process import Nulls
from weakiv._moments.rank import rank_statistic
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

PLUG_INS = ("positive_part", "mle", "krs", "raw")
_HALVINGS = 36  # of the bracket of width 2 around the MLE: 10 digits
_TRACE = 1e-8  # the least share of r that a plug-in keeps
_OVERFLOW = 1000  # with r this far above k, the KRS correction is zero to all digits
_BESSEL_RANGE = 1e-3, 1e8  # where their ratio is finite; the first is times k
_R_RANGE = 1e-12, 1e12  # outside it, no plug-in changes the weight


def noncentrality(r: Array, k: int, plug_in: str) -> Array:
    """Estimate the noncentrality of r, which is chi-square(k) (Andrews 2013, §6.1)."""
    if plug_in == "raw":
        return r
    excess = np.maximum(r - k, 0)
    if plug_in == "krs":  # the printed series alternates, and cancels all its digits
        return (
            r - k + k / special.hyp1f1(1, k / 2 + 1, np.minimum(r, _OVERFLOW + k) / 2)
        )
    if plug_in == "mle":
        low, high = excess, np.where(r > k, excess + 2, 0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            x = np.clip(np.sqrt(middle * r), _BESSEL_RANGE[0] * k, _BESSEL_RANGE[1])
            short = (
                middle < r * (special.ive(k / 2, x) / special.ive(k / 2 - 1, x)) ** 2
            )
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low
    return excess


def shrunk(nulls: Nulls, plug_in: str) -> Array:
    """Return this estimate of the mean of D."""
    if plug_in == "raw":
        return nulls.d
    (count, p, k), noise = nulls.d.shape, nulls.moments.noise[:, 1:]
    if p == 1:
        return _factors(nulls.r, k, plug_in)[:, None, None] * nulls.d
    sizes = np.abs(nulls.d).max(axis=2, keepdims=True) + 1e-300
    left, lengths, rows = np.linalg.svd(nulls.d / sizes, full_matrices=False)
    lengths = np.maximum(lengths, _TRACE)[:, None]
    flat = transpose(left / lengths) @ (noise.reshape(count, p, -1) / sizes)
    turn = np.linalg.eigh(flat @ transpose(flat))[1]
    canonical, own = transpose(turn) @ rows, transpose(turn) @ flat
    r = rank_statistic(canonical.reshape(-1, 1, k), own.reshape(count * p, 1, k, -1))
    kept = _factors(r, k, plug_in).reshape(count, p, 1)
    return sizes * (left * lengths) @ turn @ (kept * canonical)


def _factors(r: Array, k: int, plug_in: str) -> Array:
    r = np.clip(r, *_R_RANGE)
    # With no signal left, a trace of it still says in which direction to look.
    return np.sqrt(np.maximum(noncentrality(r, k, plug_in) / r, _TRACE))
