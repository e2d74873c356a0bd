r"""Exact quantile regressions of N outcomes, (N, n), on the same regressors W, (n, q).

.. math:: \min_\gamma \sum_i (\tau - 1\{u_i < 0\}) u_i, \qquad u = y - W\gamma

A solution passes through q rows, its *basis*. This is the simplex method of Barrodale and
Roberts (1973), run on all outcomes at once. A general linear programming solver would
take a hundred times as long. With many rows it starts from the solution of a far smaller
problem, after Portnoy and Koenker (1997).
"""

import contextlib
import functools

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from weakiv._cache import cached_property
from weakiv._numerics.points import scatter
from weakiv._typing import Array

_NEAREST = 24  # residuals that a step usually passes at most
_REMEMBERED = 20_000  # fits: most points are visited more than once
_JITTER = 1e-11  # of the outcome's size
_BATCH = 2**18  # floats in the outcomes that are solved at a time
_MANY_ROWS = 10_000  # for each control, from which the shortcut pays
# The rows near the fit that keep their own place: at most, for each row of the subsample, and for
# each control at least, and for each row that must change sides.
_BAND, _FEWEST, _PER_IMBALANCE = 10, 100, 4
_NEWTON_STEPS = 2
_CURVED = 0.2  # the share of the subsample that is nearest to its fit, and shows the curvature
_OPTIMAL = 1e-9  # a gain in the loss per unit step that is rounding


class Regressions:
    """The regressions of y - X theta on the controls, each started from a fit nearby."""

    def __init__(
        self,
        controls: Array,
        endogenous: Array,
        outcome: Array,
        tau: float,
        bounds: Array,
        weights: Array | None = None,
    ) -> None:
        self.weights = weights
        if weights is not None:  # a weight on a row's loss is a factor on the row
            controls, endogenous = (
                x * weights[:, None] for x in (controls, endogenous)
            )
            outcome = outcome * weights
        self.controls, self.endogenous, self.outcome = controls, endogenous, outcome
        self.tau = tau
        self.center = bounds.mean(axis=1)
        self.width = np.ptp(bounds, axis=1)
        self._solved: dict[bytes, Array] = {}
        # Fixed starting fits keep every answer independent of the order of calls.
        self.known = scatter(len(bounds), 4 + len(bounds)) / np.pi
        theta = self.center + self.width * self.known
        basis = first_basis(controls) if controls.size else np.zeros(0, int)
        self.bases = np.repeat(basis[None], len(theta), axis=0)
        # With many rows a subsample gives each fit its start instead.
        self._long = len(outcome) >= _MANY_ROWS * max(controls.shape[1], 2)
        if not self._long:
            self.bases[:] = self._solve(theta[:1], basis[None])[2]
            for part in np.array_split(
                np.arange(len(theta)),
                min(1 + len(theta) * len(outcome) // _BATCH, len(theta)),
            ):
                self.bases[part] = self._solve(theta[part], self.bases[part])[2]

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """Return the residuals and the scores, each (N, n)."""
        nearest = KDTree(self.known).query((theta - self.center) / self.width)[1]
        keys = [point.tobytes() for point in theta]
        starts = [
            self._solved.get(key, self.bases[i])
            for key, i in zip(keys, nearest, strict=True)
        ]
        if self._long and self.controls.size:
            for i in (i for i, key in enumerate(keys) if key not in self._solved):
                outcome = self.outcome - self.endogenous.dot(theta[i])
                # Among many ties the smaller problem may stall, and then the start stays.
                with contextlib.suppress(ValueError):
                    starts[i] = self._shortcut(outcome, starts[i])
        residuals, scores, bases = self._solve(theta, np.array(starts))
        if len(self._solved) < _REMEMBERED:
            self._solved.update(zip(keys, bases, strict=True))
        return residuals if self.weights is None else residuals / self.weights, scores

    def _shortcut(self, outcome: Array, basis: Array) -> Array:
        """Return a basis that is most likely the solution's, given any basis."""
        w, (nobs, q) = self.controls, self.controls.shape
        size = int((q * nobs) ** (2 / 3) / 4)
        spaced = np.arange(0, nobs, max(nobs // size, 1))
        rows = np.r_[basis, spaced[~np.isin(spaced, basis)]]
        own, _, found = solve(
            w[rows], outcome[None, rows], self.tau, np.arange(q)[None]
        )
        basis = rows[found[0]]
        residuals = outcome - _fit(w, outcome[None], basis[None])[0]
        residuals, imbalance = self._stepped(residuals, w[rows], own[0])
        # Rows far from that fit keep their side, so each side's sum stands for them.
        distances = np.abs(residuals) / self._reach
        cut = min(
            _BAND * size, nobs - 1, int(q * (_FEWEST + _PER_IMBALANCE * imbalance))
        )
        near = distances <= np.partition(distances, cut)[cut]
        sides = np.array([residuals > 0, residuals < 0]) & ~near
        near[basis] = sides[:, basis] = False
        rows, sums = np.r_[basis, np.flatnonzero(near)], sides.astype(float)
        found = solve(
            np.vstack([w[rows], sums @ w]),
            np.r_[outcome[rows], sums @ outcome][None],
            self.tau,
            np.arange(q)[None],
        )[2][0]
        return basis if found.max() >= len(rows) else rows[found]

    def _stepped(
        self, residuals: Array, some: Array, own: Array
    ) -> tuple[Array, float]:
        """Take Newton steps on all rows, with the curvature that a subsample shows.

        ``some`` and ``own`` are its controls and residuals. Returns the new residuals, and the
        length of the scores' sum, which is about the number of rows that must yet change sides.
        """
        w, width = self.controls, np.quantile(np.abs(own), _CURVED)
        near = some[np.abs(own) <= width]
        inverse = np.linalg.pinv(near.T @ near) * (2 * width * len(own) / len(w))
        total = (self.tau - (residuals < 0)) @ w
        for _ in range(_NEWTON_STEPS):
            moved = residuals - w @ (inverse @ total)
            left = (self.tau - (moved < 0)) @ w
            if not left @ left < total @ total:
                break
            residuals, total = moved, left
        return residuals, float(np.linalg.norm(total))

    @cached_property
    def _reach(self) -> Array:
        """How far an error in the coefficients moves each row's fit."""
        return np.linalg.norm(self.controls, axis=1) + 1e-300

    def _solve(self, theta: Array, bases: Array) -> tuple[Array, Array, Array]:
        # With a single regressor, ``dot`` is several times as fast as ``@``.
        return solve(
            self.controls, self.outcome - theta.dot(self.endogenous.T), self.tau, bases
        )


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
    jitter = _jitter(nobs)
    shaken = outcomes + _JITTER * np.abs(outcomes).mean(axis=1, keepdims=True) * jitter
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
        done = gain.max(axis=1) < _OPTIMAL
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


@functools.lru_cache(maxsize=4)
def _jitter(nobs: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, nobs)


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
