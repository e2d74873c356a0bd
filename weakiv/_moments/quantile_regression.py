"""Exact quantile regressions of many outcomes on the same regressors.

This is the simplex method of Barrodale and Roberts (1973), run on all outcomes at
once. A general linear programming solver would take a hundred times as long.
"""

import numpy as np
from scipy import linalg

from weakiv._typing import Array

_NEAREST = 24  # residuals that a step usually passes at most


def first_basis(regressors: Array) -> Array:
    """Return rows through which a fit can pass."""
    return linalg.qr(regressors.T, mode="r", pivoting=True)[1][: regressors.shape[1]]


def solve(
    regressors: Array, outcomes: Array, tau: float, bases: Array
) -> tuple[Array, Array, Array]:
    """Return the residuals, the scores and the rows that each fit passes through.

    A score is tau - 1(residual < 0). The rows on the fit take the values in between
    that make the scores exactly orthogonal to the regressors.
    """
    count, nobs = outcomes.shape
    if not regressors.shape[1]:
        return outcomes, tau - (outcomes < 0), bases
    # Ties could make the method cycle, so they are broken far below the data's digits.
    jitter = np.random.default_rng(0).uniform(-1, 1, nobs)
    shaken = outcomes + 1e-11 * np.abs(outcomes).mean(axis=1, keepdims=True) * jitter
    bases, scores, rows = bases.copy(), np.empty(outcomes.shape), np.arange(count)
    residuals = shaken - _fit(regressors, shaken, bases)
    for _ in range(200 + 100 * regressors.shape[1]):
        each, basis = np.arange(len(rows))[:, None], bases[rows]
        residuals[each, basis] = 0
        own = tau - (residuals < 0)
        own[each, basis] = 0
        inverse = np.linalg.inv(regressors[basis])
        dual = -((own @ regressors)[:, None] @ inverse)[:, 0]
        gain = np.maximum(dual - tau, tau - 1 - dual)
        done = gain.max(axis=1) < 1e-9
        own[each, basis] = dual
        scores[rows[done]] = own[done]
        if done.all():
            return outcomes - _fit(regressors, outcomes, np.sort(bases)), scores, bases
        rows, residuals, each = rows[~done], residuals[~done], np.flatnonzero(~done)
        leaving = gain[each].argmax(axis=1)
        direction = inverse[each, :, leaving] * -np.sign(dual[each, leaving])[:, None]
        change = direction @ regressors.T
        entering, length = _line_search(residuals, change, gain[each, leaving])
        residuals -= length[:, None] * change
        bases[rows, leaving] = entering
    raise ValueError(
        "A quantile regression did not converge. Rescale or drop nearly collinear controls."
    )


def _fit(regressors: Array, outcomes: Array, bases: Array) -> Array:
    through = np.take_along_axis(outcomes, bases, 1)[..., None]
    return np.linalg.solve(regressors[bases], through)[..., 0] @ regressors.T


def _line_search(
    residuals: Array, change: Array, gain: Array, nearest: int = _NEAREST
) -> tuple[Array, Array]:
    """Return the residual at whose crossing the loss stops falling, and how far it is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = residuals / change
    lengths[~(lengths > 0) | (np.abs(change) < 1e-10)] = np.inf
    each, nearest = np.arange(len(gain))[:, None], min(nearest, residuals.shape[1])
    near = np.argpartition(lengths, nearest - 1, axis=1)[:, :nearest]
    near = near[each, np.argsort(lengths[each, near], axis=1)]
    # Each crossing takes its own rate of change off the gain.
    spent = np.cumsum(np.abs(change[each, near]), axis=1) >= gain[:, None] - 1e-10
    entering, short = near[each[:, 0], spent.argmax(axis=1)], ~spent[:, -1]
    if short.any() and nearest < residuals.shape[1]:
        entering[short] = _line_search(
            residuals[short], change[short], gain[short], 16 * nearest
        )[0]
    return entering, lengths[each[:, 0], entering]
