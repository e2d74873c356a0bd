r"""The means of g that the alternatives imply, given the mean of D (Andrews 2013, D.3).

If the true value is :math:`\theta^*`, the moments at the null have mean

.. math:: m = -\Sigma(\theta_0, \theta_0) \Sigma(\theta^*, \theta_0)^{-1} h(\theta^*).

They are (N, H, k), for H alternatives at each of N nulls.
"""

import itertools

import numpy as np

from weakiv._numerics.linalg import ridge_inverse, squared, transpose
from weakiv._typing import Array

# Along the curve: about a tenth of a standard error each, and four times that in a pilot.
STEPS, PILOT_STEPS = 96, 24
_SHELLS = 32  # of lengths, from each of which two means are kept
_POLE_SPLIT, _SOLVE_RIDGE = 1e-10, 1e-14
_LINEAR = 4  # the squared change in a mean over which a cell's expansion is trusted
# First guesses: lengths, as shares of the longest that matters, and angles across a pole.
_LENGTHS = np.r_[0.02, np.arange(1, 9) / 8, 1.3, 2, 9]
_FAN = np.tan(np.pi * np.linspace(-0.49, 0.49, 9))
_BELOW_ONE = 0.999  # so that a share, added to its shell's number, stays in that shell


def along_curve(slope: Array, mean_d: Array, longest: float, count: int) -> Array:
    """Return ``count`` means in even steps along the curve of a linear model, (N, H, k).

    With ``u`` the reciprocal of the distance to the alternative, the curve is
    ``-(u + slope)^-1 mean_d`` (Andrews 2013, D.3). It runs off to infinity at each
    real eigenvalue, and is followed there until its length is ``longest``.
    """
    size, k = mean_d.shape
    # The nudge splits equal eigenvalues, which may share an eigenvector.
    poles, vectors = np.linalg.eig(-slope + _POLE_SPLIT * np.diag(np.arange(k)))
    sizes = np.linalg.solve(vectors, mean_d[..., None])[..., 0]

    def curve(u: Array) -> Array:
        weights = sizes[:, None] / (poles[:, None] - u[..., None] + 1e-100)
        means = (weights @ transpose(vectors)).real
        lengths = np.sqrt(squared(means))[..., None]
        return means * (longest / np.maximum(lengths, longest))

    # First guesses of u: where each pole alone gives these lengths, and across its width.
    reciprocal = 1 / (longest * _LENGTHS)
    both = np.r_[reciprocal, -reciprocal]
    guesses = [
        poles.real[..., None] + np.abs(sizes)[..., None] * both,
        poles.real[..., None] + np.abs(poles.imag)[..., None] * _FAN,
        poles.real.mean(1)[:, None] + np.sqrt(squared(mean_d))[:, None] * both,
    ]
    u = np.sort(np.hstack([guess.reshape(size, -1) for guess in guesses]), axis=1)
    means = curve(u)
    beyond = squared(means) > longest**2 * (1 - 1e-9)
    steps = np.sqrt(squared(np.diff(means, axis=1))) * ~(beyond[:, 1:] & beyond[:, :-1])
    travelled = np.cumsum(np.column_stack([np.zeros(size), steps + 1e-300]), axis=1)
    # One interpolation serves all nulls, each moved into a stretch of its own.
    offset = 2 * np.arange(size)[:, None]
    wanted = offset + (np.arange(count) + 0.5) / count
    known = offset + travelled / travelled[:, -1:]
    return curve(np.interp(wanted, known.ravel(), u.ravel()))


def over_cells(h: Array, a: Array, half_widths: Array, longest: float) -> Array:
    """Return the means at nodes and their cells' corners that matter, (N, H, k).

    ``h`` and ``a`` are those of ``Redrawn``, whose first p coordinates lie along D.
    Regret peaks at the means that are best or worst aligned with D for their length,
    so those two are kept from each shell of lengths.
    """
    count, _, rows, k = h.shape
    p = rows - 1
    # The ridge sends alternatives that are uncorrelated with the null far away.
    inverse = ridge_inverse(a[:, :, 0], _SOLVE_RIDGE)
    means = -(inverse @ h[:, :, 0, :, None])
    slopes = -(h[:, :, 1:] + (a[:, :, 1:] @ means[:, :, None])[..., 0]) @ transpose(
        inverse
    )
    corners = np.zeros((1, p))
    if p <= 3:  # with more parameters they are too many
        corners = np.vstack([corners, *itertools.product((-1, 1), repeat=p)])
    shifts = (corners * half_widths[:, None]) @ slopes
    # Near a pole the mean is far from linear over a cell.
    shifts *= (squared(shifts) < _LINEAR)[..., None]
    means = (transpose(means) + shifts).reshape(count, -1, k)
    lengths = squared(means)
    aligned = squared(means[..., :p]) / (lengths + 1e-300) * _BELOW_ONE
    shell = np.minimum(np.sqrt(lengths) / longest * _SHELLS, _SHELLS).astype(int)
    ranked = np.argsort(shell + aligned, axis=1)
    cells = (shell + (_SHELLS + 1) * np.arange(count)[:, None]).ravel()
    ends = (
        np.bincount(cells, minlength=count * (_SHELLS + 1)).reshape(count, -1).cumsum(1)
    )
    picks = np.hstack([ends[:, :-1] - 1, 0 * ends[:, :1], ends[:, :-2]]).clip(
        0, shell.shape[1] - 1
    )
    kept = np.take_along_axis(means, np.take_along_axis(ranked, picks, 1)[..., None], 1)
    return kept * (squared(kept) < longest**2)[..., None]
