r"""The minima of the GMM objective under a fixed weight (Hansen 1982).

.. math:: \min_\theta \|A g(\theta)\|^2,

for a (k, k) root A of the weight. Linear moments have a closed form, and others are searched.
"""

from dataclasses import dataclass, replace

import numpy as np

from weakiv._estimators.weighting import jacobian, sensitivity
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import Nulls
from weakiv._numerics.linalg import squared
from weakiv._numerics.tolerances import DEPENDENT_DERIVATIVES
from weakiv._search.minima.local import Minima
from weakiv._search.minima.multistart import descended, smooth_minima
from weakiv._search.minima.scan import ranked_minima
from weakiv._typing import Array

POLISHED = 4  # minima that are descended again when the weight changes


@dataclass(frozen=True)
class _Weighted:
    """The GMM objective with a fixed weight."""

    weight: Array

    def value(self, process: SmoothProcess, theta: Array) -> Array:
        def sums(nulls: Nulls) -> Array:
            return process.raw(nulls.theta, ())[0][:, 0]

        with np.errstate(all="ignore"):
            found = squared(process.map(sums, theta, light=True) @ self.weight.T)
        return np.where(np.isfinite(found), found, np.nan)

    def expansion(self, process: SmoothProcess, theta: Array) -> Array:
        sums = process.map(lambda x: process.expanded(x.theta).sums, theta, light=True)
        with np.errstate(all="ignore"):
            return sums @ self.weight.T


def weighted_minima(
    process: SmoothProcess, weight: Array, hints: Array, rescale: bool = True
) -> tuple[Minima, Array]:
    """Return the global minima under a fixed weight, and that weight."""
    if solved := _solved(process, weight):
        return solved, weight
    found = smooth_minima(process, hints, _Weighted(weight))
    if not rescale:
        return found, weight
    # An arbitrary weight has arbitrary units, and convergence is judged in S's.
    weight = weight / np.linalg.norm(
        weight @ process.raw(found.theta[:1], ())[1][0, 0], -2
    )
    return polished(process, weight, found), weight


def _solved(process: SmoothProcess, weight: Array) -> Minima | None:
    """Return the minimum for linear moments, if there is just one and it is within the bounds."""
    origin = process.hints[0]
    moves = sensitivity(process, origin, weight) if process.is_linear else None
    if moves is None:
        return None
    value, slopes = process.at_origin[0], process.at_origin[1:]
    step = -moves @ value
    theta, (low, high) = origin + step, process.bounds.T
    if not ((low < theta) & (theta < high)).all():
        return None
    return Minima(
        theta[None], squared(weight @ (value + step @ slopes))[None], True, 0, 0
    )


def least_objective(
    process: SmoothProcess, weight: Array, start: Array
) -> tuple[float, int]:
    """Return the minimum under a weight that may ignore some moments, and the Jacobian's rank."""
    if process.is_linear and (process.unbounded.all() or _solved(process, weight)):
        theta, expansion = start, process.at_origin @ weight.T
        unit = np.linalg.norm(expansion[1:], axis=1, keepdims=True) + 1e-300
        step = np.linalg.lstsq(
            (expansion[1:] / unit).T, expansion[0], DEPENDENT_DERIVATIVES
        )[0]
        least = squared(expansion[0] - step @ (expansion[1:] / unit))
    else:
        found = smooth_minima(process, start[None], _Weighted(weight))
        theta, least = found.theta[0], found.values[0]
    slopes = jacobian(process, theta) @ weight.T
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    return float(least), int(np.linalg.matrix_rank(slopes, DEPENDENT_DERIVATIVES))


def polished(process: SmoothProcess, weight: Array, found: Minima) -> Minima:
    """Return the best of these minima, once they have descended under another weight."""
    if solved := _solved(process, weight):
        return solved
    starts = found.theta[:POLISHED]
    own = descended(process, starts, _Weighted(weight), rough=process.is_local)
    theta, values, converged = ranked_minima(process, [own])
    return replace(found, theta=theta, values=values, converged=converged, focus=None)
