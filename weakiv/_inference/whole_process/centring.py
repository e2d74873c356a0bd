r"""The regression of the whole process on g, with an intercept.

An uncentred covariance regresses the units' scores at each alternative on those at the null,
without an intercept. The alternative's mean then passes for a slope on g, which ties the
draws to the data. With G units, the intercept and the slope that goes with it are

.. math:: \alpha = h / (G - S), \qquad A^* = A - \alpha g',

and taking the intercept out of every score leaves the moments v with the covariance
:math:`I + G \alpha\alpha' - v\alpha' - \alpha v'`, by which they are standardised anew. For
normal scores all of these are independent of g.

Arrays run over N nulls, M alternatives, and rows: the moments, and then any of D.
"""

import numpy as np

from weakiv._moments.process import CalibratedNulls
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array

_LEAST_LEFT = 1e-6  # of the ceiling G, above S
# Fitted by simulation: with few units h is lengthened by this times their leverage. That
# keeps the draws' minima near the null, where the calibration of g is right.
_LENGTHENED = 2


def centred(
    nulls: CalibratedNulls, h: Array, a: Array, values: Array, noise: Array
) -> tuple[Array, Array, Array | float]:
    """Return h, A and the factor on the default prior, given the uncentred ones and v."""
    plain, ceiling = nulls.plain, nulls.calibration.ceiling
    each = (slice(None), None, None, None)
    left = np.maximum(ceiling - plain.s, _LEAST_LEFT * ceiling)[each]
    values, intercept = values[..., None], (h / left)[..., None]
    leverage = (plain.process.k + 2) / (nulls.calibration.effective(plain) + 2)
    h = h * np.sqrt(ceiling / left) * (1 + _LENGTHENED * leverage[each])
    a = a - intercept * plain.rotated[each]
    # The change in each row's covariance with the moments, which for D was zero.
    change = (ceiling * intercept - values) * transpose(intercept[:, :, :1])
    change -= intercept * transpose(values[:, :, :1])
    scale = whitener(np.eye(a.shape[-1]) + change[:, :, :1])
    both = scale @ np.concatenate([a, h[..., None]], axis=-1)
    d = slice(1, 1 + plain.process.p)
    slopes = scale @ change[:, :, d] @ transpose(scale)
    both[:, :, d] -= slopes @ both[:, :, :1]
    density: Array | float = 1.0
    # The prior is the root determinant of the block traces of D's variance.
    if slopes.size:
        before = np.einsum("maiz,mbjz->mabij", noise[:, d], noise[:, d])
        shift, level = ((scale @ x[:, :, d])[..., 0] for x in (intercept, values))
        traces = np.einsum(
            "nmij,mabij->nmab", (transpose(scale) @ scale)[:, :, 0], before
        )
        traces += (ceiling * shift - level) @ transpose(shift) - shift @ transpose(
            level
        )
        traces -= np.einsum("nmaij,nmbij->nmab", slopes, slopes)
        was = np.abs(np.linalg.det(np.einsum("mabii->mab", before)))
        density = np.sqrt(np.abs(np.linalg.det(traces)) / (was + 1e-300))
    return both[..., -1], np.ascontiguousarray(both[..., :-1]), density
