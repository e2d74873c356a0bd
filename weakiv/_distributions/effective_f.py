r"""Critical values for the effective F (Montiel Olea and Pflueger 2013, Theorem 1).

The critical value is the upper alpha quantile of :math:`\chi^2_\nu(x \nu) / \nu`, where x
is the worst relative bias over tau, and for the first stage's (k, k) covariance W

.. math:: \nu = (\operatorname{tr} W)^2 (1 + 2x) /
          (\operatorname{tr} W'W + 2x \operatorname{tr} W \max \operatorname{eig} W).
"""

import numpy as np
from scipy import optimize, stats

from weakiv._typing import Array

# With more instruments than the first the trace rules, so the scan takes the second as its step.
_MANY, _COARSE = 100, 10
_DEGREE = 0.018  # just over: angles are tried a degree apart, and then searched between


def worst_bias(cov: Array, omega: Array, estimator: str) -> float:
    """Return the largest ratio of Nagar bias to its benchmark, over beta and pi.

    ``cov``, of shape (2, k, 2, k), is for the reduced form and the first stage on
    orthonormal instruments, and ``omega`` for their errors.
    """
    # The supremum does not depend on the basis, so take one in which angles are even.
    traces = np.einsum("aibi->ab", cov)
    slope = traces[0, 1] / traces[1, 1]
    plain = np.array([1, -slope]) / np.sqrt(traces[0, 0] - slope * traces[0, 1])
    second = np.array([0, 1]) / np.sqrt(traces[1, 1])

    def ratio(angle: float) -> float:
        b = np.cos(angle) * plain - np.sin(angle) * second
        own, cross = (np.einsum("a,aibj,b->ij", b, cov, x) for x in (b, second))
        tilt = (b @ omega @ second) / (b @ omega @ b) if estimator == "liml" else 0
        ends = np.linalg.eigvalsh(cross + cross.T - tilt * own)[[0, -1]]
        return float(np.abs(np.trace(cross - tilt * own) - ends).max())

    step = 1 if cov.shape[1] <= _MANY else _COARSE
    best = max(np.radians(np.arange(-90, 91, step)), key=ratio)
    around = best - step * _DEGREE, best + step * _DEGREE
    found = optimize.minimize_scalar(
        lambda x: -ratio(x), bounds=around, options={"xatol": 1e-9}
    )
    return float(-found.fun)


def critical_value(first_cov: Array, x: float, alpha: float) -> float:
    """Return Patnaik's approximation, when the bias bound over tau is x."""
    trace, top = np.trace(first_cov), np.linalg.eigvalsh(first_cov)[-1]
    df = trace**2 * (1 + 2 * x) / (np.sum(first_cov**2) + 2 * x * trace * top)
    return float(stats.ncx2.isf(alpha, df, x * df) / df)
