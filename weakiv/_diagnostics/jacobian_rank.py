r"""The rank of a nonlinear model's Jacobian G, (k, p), at its estimate.

.. math:: r = \min_c (Gc)' \operatorname{Var}(Gc)^{-1} Gc

(Cragg and Donald 1997; Wright 2003). The variance is often singular. A parameter that one equation
lacks gives derivatives that are zero in every row, and the minimum may then lie in a crack, the set
of c for which that equation drops out. So r is the limit of the minima with a falling ridge added
to the variance, each found from the last. If they rise without end, derivatives that have no noise
already give G its full rank.
"""

import numpy as np

from weakiv._moments.rank import descended, rank_statistic
from weakiv._numerics.tolerances import DEPENDENT_DERIVATIVES
from weakiv._typing import Array

# Each is a share of the mean square of a direction's derivatives, signal and noise together.
_RIDGES = 10.0 ** -np.arange(2, 13, 2)
_NO_NOISE = 1e-6  # of a derivative's length: numerical derivatives are no better
_WITHOUT_END = (
    10  # the rise of r at the last ridge, which is a hundredth of the one before
)
_STARTS = 3  # the weakest directions, from which the minimum is followed
_INVOLVED = 1e-3  # a parameter's part in a unit direction along which nothing moves


def has_noise(slopes: Array, noise: Array) -> bool:
    """Return whether any of the derivatives, (p, k), varies from sample to sample."""
    spread = np.linalg.norm(noise, axis=(1, 2))
    return bool((spread > _NO_NOISE * np.linalg.norm(slopes, axis=1)).any())


def dependence(slopes: Array, noise: Array) -> tuple[int, Array]:
    """Return the rank that G can have at most, and which parameters lower it."""
    values, directions, _ = _spectrum(slopes, noise)
    is_flat = values <= DEPENDENT_DERIVATIVES
    involved = np.linalg.norm(directions[is_flat], axis=0) > _INVOLVED
    return int((~is_flat).sum()), involved


def least_length(slopes: Array, noise: Array) -> float:
    """Return r, which is infinite if no noise could lower the rank.

    The moments have unit covariance, and ``dependence`` has found the rank p.
    """
    p, k = slopes.shape
    values, directions, lengths = _spectrum(slopes, noise)
    basis = directions / values[:, None] / lengths
    basis = np.linalg.eigh(basis @ slopes @ (basis @ slopes).T)[1].T @ basis
    d, flat = basis @ slopes, np.tensordot(basis, noise, 1).reshape(p * k, -1)
    before, least = _along_ridges(d, flat @ flat.T)[-2:]
    # Away from any crack, a search of all directions may find a lower minimum.
    padded = np.hstack([flat, np.sqrt(_RIDGES[-1]) * np.eye(p * k)])
    least = min(least, rank_statistic(d[None], padded.reshape(1, p, k, -1))[0])
    return np.inf if least > _WITHOUT_END * max(before, 1) else float(least)


def _along_ridges(d: Array, cov: Array) -> list[float]:
    """Return the minimum under each ridge. The first columns of G are the weakest."""
    p, k = d.shape
    starts, found = np.eye(p)[:_STARTS], []
    for ridge in _RIDGES:
        lifted = cov + ridge * np.eye(p * k)
        if p == 1:
            found.append(float(d[0] @ np.linalg.solve(lifted, d[0])))
            continue
        blocks = lifted.reshape(p, k, p, k).swapaxes(1, 2)
        own_d, own_cov = (np.repeat(x[None], len(starts), 0) for x in (d, blocks))
        starts, values = descended(own_d, own_cov, starts)
        found.append(float(values.min()))
    return found


def _spectrum(slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return the singular values and directions of unit columns that hold signal and noise."""
    stacked = np.hstack([slopes, noise.reshape(len(slopes), -1)])
    lengths = np.linalg.norm(stacked, axis=1)
    lengths[lengths == 0] = 1
    _, values, directions = np.linalg.svd(np.linalg.qr(stacked.T / lengths, mode="r"))
    return values, directions, lengths
