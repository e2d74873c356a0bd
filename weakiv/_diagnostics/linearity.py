r"""Whether a distance is nearly linear in the estimates, over the range of their noise.

The delta method takes :math:`f(\theta, \hat\phi + \varepsilon)` to be
:math:`f(\theta, \hat\phi) + f_\phi \varepsilon`. Over fixed normal draws of epsilon, what that
leaves out is compared with the noise that it keeps, in the combination of the equations where it is
most.
"""

import numpy as np

from weakiv._moments.nonlinear.distance import DistanceProcess, root_of
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array

NOT_LINEAR = (
    "The distance is far from linear in the estimates, over the range of their noise. It is then "
    "not normal, so no test or set here is robust, whatever its name. Write each equation so that "
    "it does not divide by a noisy estimate or take its root or log, as in 'b1 = r * b2' for "
    "'r = b1 / b2', or use MinimumDistance.from_model."
)
_FIRST_PAIRS, _PAIRS_OF_DRAWS = 1, 64
_NO_REMAINDER = 1e-6  # standard errors
_MOST_LEFT_OUT = 0.2  # of the variance
_WILD = 3.0  # standard errors, at which a draw's remainder is cut off


def left_out(process: DistanceProcess, theta: Array) -> float:
    """Return the variance that the delta method leaves out at theta, over that which it keeps."""
    value, noise = (x[0, 0] for x in process.raw(theta[None], ()))
    root, scale = root_of(process.cov), whitener(noise @ noise.T)
    # Most distances are linear, and show it at once.
    for pairs in _FIRST_PAIRS, _PAIRS_OF_DRAWS:
        draws = np.random.default_rng(0).normal(size=(pairs, root.shape[1]))
        draws = np.vstack([draws, -draws])
        with np.errstate(all="ignore"):
            moved = process.distance(
                theta[None], process.estimates[0] + draws @ root.T
            )[0]
            rest = scale @ (moved - value[:, None] - noise @ draws.T)
        if (np.abs(rest) < _NO_REMAINDER).all():
            return 0.0
    rest = np.nan_to_num(rest, nan=_WILD).clip(-_WILD, _WILD)
    return float(np.linalg.norm(rest, 2) ** 2 / len(draws))


def of_distance(process: DistanceProcess, theta: Array) -> list[str]:
    """Say so if the delta method fails at theta."""
    return [NOT_LINEAR] if left_out(process, theta) > _MOST_LEFT_OUT else []
