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
    means = -np.einsum("nmij,nmj->nmi", inverse, h[:, :, 0])
    # No corner of the other cells comes back within the lengths at which power is in doubt.
    near = np.nonzero(squared(means) < (longest + np.sqrt(_LINEAR)) ** 2)
    null, node = near
    means = means[near]
    changes = h[:, :, 1:][near] + np.einsum("cpij,cj->cpi", a[:, :, 1:][near], means)
    slopes = -(changes * half_widths[node, :, None]) @ transpose(inverse[near])
    corners = np.zeros((1, p))
    if p <= 3:  # with more parameters they are too many
        corners = np.vstack([corners, *itertools.product((-1, 1), repeat=p)])
    shifts = np.tensordot(corners, slopes, axes=(1, 1))
    # Near a pole the mean is far from linear over a cell.
    shifts *= (squared(shifts) < _LINEAR)[..., None]
    means = (means + shifts).reshape(-1, k)
    return _extremes(means, np.tile(null, len(corners)), count, p, longest)


def _extremes(means: Array, null: Array, count: int, p: int, longest: float) -> Array:
    """Return each null's best and worst aligned mean in each shell, or 0 if it has none."""
    lengths = squared(means)
    aligned = squared(means[:, :p]) / (lengths + 1e-300)
    shell = np.minimum(np.sqrt(lengths) / longest * _SHELLS, _SHELLS).astype(np.intp)
    cell = null * (_SHELLS + 1) + shell
    kept = np.zeros((count * (_SHELLS + 1), 2, means.shape[1]))
    for side, merit in enumerate([aligned, -aligned]):
        best = np.full(len(kept), -np.inf)
        np.maximum.at(best, cell, merit)
        winners = np.flatnonzero(merit == best[cell])
        kept[cell[winners], side] = means[winners]
    return kept.reshape(count, _SHELLS + 1, -1)[:, :-1].reshape(count, 2 * _SHELLS, -1)
