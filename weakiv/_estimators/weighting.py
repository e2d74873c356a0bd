r"""How an estimate under a fixed weight moves with the moments, and Windmeijer's (2005) errors.

With the Jacobian G and the weight :math:`W = A'A`, the estimate's error is about
:math:`-\Lambda g` for :math:`\Lambda = (A G)^+ A`. A two-step estimate also moves with the first
step's, through :math:`W = \Sigma(\theta_1)^{-1}`, by

.. math:: F_{\cdot j} = H^{-1} G' W \frac{\partial \Sigma}{\partial \theta_j} W g,

where H is half the Hessian of the second step's objective. With the moments' noise taken at the
first step, :math:`\Lambda_2 + F \Lambda_1` has the variance
:math:`V_2 + F V_2 + V_2 F' + F V_1 F'`.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._numerics.linalg import whitener
from weakiv._numerics.tolerances import DEPENDENT_DERIVATIVES
from weakiv._typing import Array

Step = tuple[Array, Array]  # an estimate, and the root of its weight

_HESSIAN_STEP = 1e-4  # in coordinates


@dataclass(frozen=True)
class Weighting:
    """The user's ``weight_matrix``, in words and as a root A if it is known, and ``errors``."""

    name: str | None = None
    root: Array | None = None
    errors: str = "sandwich"


def jacobian(process: SmoothProcess, theta: Array) -> Array:
    """Return G' at one point, (p, k), in the parameters' own units."""
    if process.is_linear:
        return process.at_origin[1:]
    return process.expanded(theta[None]).sums[0, 1:] / process.speeds(theta)[:, None]


def sensitivity(process: SmoothProcess, theta: Array, weight: Array) -> Array | None:
    """Return Lambda, (p, k), or None if the derivatives are collinear."""
    slopes = jacobian(process, theta) @ weight.T
    unit = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    if not np.linalg.svd(slopes / unit, compute_uv=False)[-1] > DEPENDENT_DERIVATIVES:
        return None
    return np.asarray(np.linalg.pinv((slopes / unit).T) / unit @ weight)


def windmeijer(
    process: SmoothProcess, first: Step, second: Step, noise: Array
) -> Array | None:
    """Return the Lambda that gives his variance, from the moments' noise at the first step."""
    one, two = sensitivity(process, *first), sensitivity(process, *second)
    if one is None or two is None:
        return None
    change = _through_the_weight(process, first[0], *second)
    moves = two + change @ one
    v1, v2, own = (x @ noise @ (x @ noise).T for x in (one, two, moves))
    stated = v2 + change @ v2 + v2 @ change.T + change @ v1 @ change.T
    # The two differ a little if the Jacobian moves between the steps.
    if process.is_linear or np.isnan([whitener(stated), whitener(own)]).any():
        return np.asarray(moves)
    return np.asarray(np.linalg.cholesky(stated) @ whitener(own) @ moves)


def _through_the_weight(
    process: SmoothProcess, first: Array, second: Array, weight: Array
) -> Array:
    """Return F, the derivative of the second step's estimate in the first's."""
    slopes = jacobian(process, second) @ weight.T
    weighted = weight.T @ weight @ process.value_of(process.evaluated(second[None]))[0]
    unit = np.linalg.norm(slopes, axis=1, keepdims=True)
    hessian = slopes @ slopes.T + _curvature(process, second, weighted)
    rows = np.linalg.solve(hessian / unit / unit.T, slopes / unit) / unit @ weight
    expanded, speeds = process.expanded(first[None]), process.speeds(first)[:, None]

    def with_derivatives(combination: Array) -> Array:
        """Return the covariance of each derivative with a combination of the moments."""
        return expanded.covariance_with(combination[None, None])[0] / speeds

    others = [with_derivatives(row) @ weighted for row in rows]
    return np.asarray(rows @ with_derivatives(weighted).T + others)


def _curvature(process: SmoothProcess, theta: Array, weighted: Array) -> Array:
    """Return the Hessian of a combination of the moments. Steps have none that can be found."""
    found = np.zeros((process.p, process.p))
    if process.is_linear or process.step:
        return found
    for j in range(process.p):
        step = _HESSIAN_STEP * process.speeds(theta) * (np.arange(process.p) == j)
        low, high = (np.clip(theta + x, *process.bounds.T) for x in (-step, step))
        change = jacobian(process, high) - jacobian(process, low)
        found[j] = change @ weighted / (high - low)[j]
    return (found + found.T) / 2
