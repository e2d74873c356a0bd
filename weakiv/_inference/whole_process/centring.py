r"""The regression of the whole process on g, with an intercept.

An uncentred covariance regresses the units' scores at each alternative on those at the null,
without an intercept. The alternative's mean then passes for a slope on g, which ties the
draws to the data. With G units, the intercept and the slope that goes with it are

.. math:: \alpha = h / (G - S), \qquad A^* = A - \alpha g',

and taking the intercept out of every score leaves the moments v with the covariance
:math:`I + G \alpha\alpha' - v\alpha' - \alpha v'`, by which they are standardised anew. For
normal scores all of these are independent of g.

A covariance that holds no mean has the right slope. But g is long just where that covariance is too
small, so its direction goes with A. It does not once the variance at the null is raised by
:math:`g g' / \nu`, which raises that of v by :math:`A g g' A' / \nu`.

Arrays run over N nulls, M alternatives, and rows: the moments, and then any of D.
"""

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.process import CalibratedNulls
from weakiv._numerics.linalg import squared, transpose, whitener
from weakiv._typing import Array

_LEAST_LEFT = 1e-6  # of the ceiling G, above S
# Fitted by simulation: with few units h is lengthened by this times their leverage. That
# keeps the draws' minima near the null, where the calibration of g is right.
_LENGTHENED = 2
_FADING = 0.02, 0.005  # the tails of S between which a null becomes plainly false


def centred(
    nulls: CalibratedNulls, h: Array, a: Array, values: Array, noise: Array
) -> tuple[Array, Array, Array | float]:
    """Return h, A and the factor on the default prior, given the uncentred ones and v."""
    plain, ceiling = nulls.plain, nulls.calibration.ceiling
    each = (slice(None), None, None, None)
    room = np.maximum(ceiling - plain.s, _LEAST_LEFT * ceiling)[each]
    values, intercept = values[..., None], (h / room)[..., None]
    h = h * np.sqrt(ceiling / room) * _lengthening(nulls)[each]
    a = a - intercept * plain.rotated[each]
    left = np.concatenate([ceiling * intercept - values, -intercept], axis=-1)
    right = np.concatenate([intercept, np.broadcast_to(values, intercept.shape)], -1)
    return _restandardised(h, a, noise, (left, right), plain.process.p)


def raised(
    nulls: CalibratedNulls, h: Array, a: Array, noise: Array
) -> tuple[Array, Array, Array | float]:
    """Return the same, given those of a covariance that holds no mean."""
    plain, p = nulls.plain, nulls.process.p
    # At a plainly false null the signal would pass for noise, and the process would lose its
    # minimum. So the correction fades there, and h is only scaled as g is.
    rare, plainly = (chi2_quantile(x, plain.process.k) for x in _FADING)
    weight = np.clip((plainly - nulls.s) / (plainly - rare), 0, 1)
    ratio = nulls.shrinkage[:, 0] ** (-2 * weight) - 1  # S / nu
    factor = (nulls.shrinkage[:, 0] * _lengthening(nulls)) ** weight
    factor *= nulls.s_factor ** ((1 - weight) / 2)
    g = plain.rotated * np.sqrt(ratio / (plain.s + 1e-300))[:, None]
    # A root of I + g g' whose first p axes still span D.
    along, across = g[:, :p], g[:, p:]
    along = along / np.sqrt(1 + squared(across))[:, None]
    root = np.zeros((*g.shape, g.shape[1]))
    root[:, :p, :p], root[:, p:, p:] = _root(along), _root(across)
    root[:, :p, p:] = along[:, :, None] * across[:, None]
    each = (slice(None), None, None)
    moved, h = (
        a @ g[each][..., None],
        h * factor[each][..., None],
    )
    return _restandardised(h, a @ root[each], noise, (moved, moved), p)


def _lengthening(nulls: CalibratedNulls) -> Array:
    leverage = (nulls.process.k + 2) / (nulls.calibration.effective(nulls.plain) + 2)
    return 1 + _LENGTHENED * leverage


def _root(x: Array) -> Array:
    """Return the symmetric root of I + x x'."""
    weights = 1 / (1 + np.sqrt(1 + squared(x)))
    return np.eye(x.shape[1]) + weights[:, None, None] * x[:, :, None] * x[:, None]


def _restandardised(
    h: Array, a: Array, noise: Array, gain: tuple[Array, Array], p: int
) -> tuple[Array, Array, Array | float]:
    """Standardise anew, once each two rows' covariance has gained a product, ``left @ right'``."""
    left, right = gain
    # The change in each row's covariance with the moments, which for D was zero.
    change = left @ transpose(right[:, :, :1])
    scale = whitener(np.eye(a.shape[-1]) + change[:, :, :1])
    both = scale @ np.concatenate([a, h[..., None]], axis=-1)
    d = slice(1, 1 + p)
    slopes = scale @ change[:, :, d] @ transpose(scale)
    both[:, :, d] -= slopes @ both[:, :, :1]
    density: Array | float = 1.0
    # The prior is the root determinant of the block traces of D's variance.
    if slopes.size:
        before = np.einsum("maiz,mbjz->mabij", noise[:, d], noise[:, d])
        traces = np.einsum(
            "nmij,mabij->nmab", (transpose(scale) @ scale)[:, :, 0], before
        )
        traces += np.einsum(
            "nmair,nmbir->nmab", scale @ left[:, :, d], scale @ right[:, :, d]
        )
        traces -= np.einsum("nmaij,nmbij->nmab", slopes, slopes)
        was = np.abs(np.linalg.det(np.einsum("mabii->mab", before)))
        density = np.sqrt(np.abs(np.linalg.det(traces)) / (was + 1e-300))
    return both[..., -1], np.ascontiguousarray(both[..., :-1]), density
