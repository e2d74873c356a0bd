r"""The means of g that the alternatives imply, given the mean of D.

If the true value is :math:`\theta^*`, the moments at the null have mean
:math:`-\Sigma(\theta_0, \theta_0) \Sigma(\theta^*, \theta_0)^{-1} h(\theta^*)`.
"""

import numpy as np

from weakiv._moments.process import squared, transpose
from weakiv._typing import Array

_STEPS = 96


def along_curve(slope: Array, mean_d: Array, longest: float) -> Array:
    """Return means in even steps along the curve of a linear model, (N, H, k).

    With ``u`` the reciprocal of the distance to the alternative, the curve is
    ``-(u + slope)^-1 mean_d`` (Andrews 2013, D.3). It runs off to infinity at each
    real eigenvalue, and is followed there until its length is ``longest``.
    """
    count, k = mean_d.shape
    # The nudge splits equal eigenvalues, which may share an eigenvector.
    poles, vectors = np.linalg.eig(-slope + 1e-10 * np.diag(np.arange(k)))
    sizes = np.linalg.solve(vectors, mean_d[..., None])[..., 0]

    def curve(u: Array) -> Array:
        weights = sizes[:, None] / (poles[:, None] - u[..., None] + 1e-100)
        means = (weights @ transpose(vectors)).real
        lengths = np.sqrt(squared(means))[..., None]
        return means * (longest / np.maximum(lengths, longest))

    reciprocal = 1 / (longest * np.r_[0.02, np.arange(1, 9) / 8, 1.3, 2, 9])
    both = np.r_[reciprocal, -reciprocal]
    fan = np.tan(np.pi * np.linspace(-0.49, 0.49, 9))
    guesses = [
        poles.real[..., None] + np.abs(sizes)[..., None] * both,
        poles.real[..., None] + np.abs(poles.imag)[..., None] * fan,
        poles.real.mean(1)[:, None] + np.sqrt(squared(mean_d))[:, None] * both,
    ]
    u = np.sort(np.hstack([guess.reshape(count, -1) for guess in guesses]), axis=1)
    means = curve(u)
    beyond = squared(means) > longest**2 * (1 - 1e-9)
    steps = np.sqrt(squared(np.diff(means, axis=1))) * ~(beyond[:, 1:] & beyond[:, :-1])
    travelled = np.cumsum(np.column_stack([np.zeros(count), steps + 1e-300]), axis=1)
    # One interpolation serves all nulls, each moved into a stretch of its own.
    offset = 2 * np.arange(count)[:, None]
    wanted = offset + (np.arange(_STEPS) + 0.5) / _STEPS
    known = offset + travelled / travelled[:, -1:]
    return curve(np.interp(wanted, known.ravel(), u.ravel()))
