"""Minimising many sums of squares at once.

An *expansion*, (..., 1 + p, k), holds a vector g in row 0, and in the other rows a matrix
D such that the gradient of g'g is exactly 2 D g. The Gauss-Newton step is

.. math:: s = -(D D')^{-1} D g

(Nocedal and Wright 2006, §10.3). With one parameter a third row may hold the
second-order term.
"""

from collections.abc import Callable

import numpy as np

from weakiv._typing import Array

_ITERATIONS = 100
_CONVERGED = 1e-6  # the share of 1 + cost that a further step may still promise
# After a step that helps, the damping falls by the first. After one that fails it rises by
# the second, to at least the third. Past the last, no step is going to help.
_EASE, _STIFFEN, _LEAST_DAMPING, _MOST_DAMPING = 8, 10, 1e-3, 1e9
_OVERFLOWS = 1e60  # an entry beyond which products of a few would not be finite
_TINY, _FEW_SYSTEMS = 5, 100  # unknowns, and the systems from which elimination pays
_LEAST_PIVOT = (
    1e-13  # the floor on a pivot, so that a flat direction gives no infinite step
)
_LEAST_CURVATURE = 1 / 99  # of Gauss-Newton's: second-order terms may take off the rest


def bounded_step(expansion: Array, down: Array, up: Array) -> Array:
    """Return each expansion's Gauss-Newton step, held between ``-down`` and ``up``."""
    g, d = expansion[..., 0, :], expansion[..., 1:, :]
    gradient = np.einsum("...pk,...k->...p", d, g)
    if not d.shape[-2]:
        return np.zeros(down.shape)
    if down.shape[-1] == 1:
        curvature = np.einsum("...k,...k->...", d[..., 0, :], d[..., 0, :])[..., None]
        if d.shape[-2] == 2:  # the last row is the second-order term
            curvature = np.maximum(
                curvature + 2 * gradient[..., 1:], curvature * _LEAST_CURVATURE
            )
        return np.clip(-gradient[..., :1] / (curvature + 1e-300), -down, up)
    return _box_newton(np.einsum("...pk,...qk->...pq", d, d), gradient, down, up)


def follow(expansion: Array, step: Array) -> Array:
    """Return g a step away, by each expansion's approximation."""
    if expansion.shape[-2] == 1:
        return expansion[..., 0, :]
    if expansion.shape[-2] > 1 + step.shape[-1]:
        step = np.concatenate([step, step**2], axis=-1)
    return expansion[..., 0, :] + np.einsum(
        "...p,...pk->...k", step, expansion[..., 1:, :]
    )


def _box_newton(hessian: Array, gradient: Array, down: Array, up: Array) -> Array:
    """Head for the minimum, stop at the first wall, and go on along it."""
    free = np.where(gradient > 0, down, up) > 0
    step = np.zeros(gradient.shape)
    for _ in range(gradient.shape[-1]):
        ahead = solve_free(
            hessian, -gradient - np.einsum("...pq,...q->...p", hessian, step), free
        )
        left = np.where(ahead > 0, up - step, down + step)
        shares = np.divide(
            left,
            np.abs(ahead),
            out=np.full(step.shape, np.inf),
            where=np.abs(ahead) > left,
        )
        share = np.minimum(shares.min(axis=-1, keepdims=True), 1)
        step = np.clip(step + share * ahead, -down, up)
        if not (share < 1).any():
            break
        free = free & (shares > share)
    return step


def solve_free(matrix: Array, right: Array, free: Array) -> Array:
    """Solve for the free unknowns by elimination, which beats LAPACK on many tiny systems."""
    size = right.shape[-1]
    if size > _TINY or (size > 1 and right.size < _FEW_SYSTEMS * size):
        diagonal = np.einsum("...ii->...i", matrix)
        floor = np.where(free, _LEAST_PIVOT * np.abs(diagonal) + 1e-150, 1)
        own = matrix * (free[..., None] & free[..., None, :]) + floor[
            ..., None
        ] * np.eye(size)
        return np.linalg.solve(own, (right * free)[..., None])[..., 0]
    a = [
        [matrix[..., i, j] * (free[..., i] & free[..., j]) for j in range(size)]
        for i in range(size)
    ]
    b = [right[..., i] * free[..., i] for i in range(size)]
    for i in range(size):
        a[i][i] = np.maximum(a[i][i], _LEAST_PIVOT * matrix[..., i, i]) + 1e-150
        for row in range(i + 1, size):
            ratio = a[row][i] / a[i][i]
            a[row] = [x - ratio * y for x, y in zip(a[row], a[i], strict=True)]
            b[row] = b[row] - ratio * b[i]
    for i in reversed(range(size)):
        b[i] = (b[i] - sum(a[i][j] * b[j] for j in range(i + 1, size))) / a[i][i]
    return np.stack(b, axis=-1)


def descend(
    evaluate: Callable[[Array, Array], Array],
    move: Callable[[Array, Array], Array],
    step_limits: Callable[[Array], tuple[Array, Array]],
    starts: Array,
    tolerance: float = 1e-14,
    iterations: int = _ITERATIONS,
) -> tuple[Array, Array, Array]:
    """Return the local minima from each start, their values, and which converged.

    ``evaluate(x, rows)`` gives the expansions of those rows' problems, ``move(x, step)``
    takes a step, and ``step_limits(x)`` bounds it. The method is Levenberg-Marquardt, with
    the secant term of Dennis, Gay and Welsch (1981), since S does not reach zero.
    """
    x, rows = starts.copy(), np.arange(len(starts))
    expansion = evaluate(x, rows)
    cost, size = _cost(expansion), expansion.shape[1] - 1
    secant, damping = np.zeros((len(x), size, size)), np.zeros(len(x))
    gain = np.full(len(x), np.inf)
    rows = rows[np.isfinite(cost)]
    for _ in range(iterations):
        d = expansion[rows, 1:]
        gradient = (d @ expansion[rows, 0, :, None])[..., 0]
        plain = d @ d.swapaxes(1, 2)
        sound = np.linalg.eigvalsh(0.99 * plain + secant[rows])[:, 0] > 0
        secant[rows[~sound]] = 0
        hessian, (down, up) = plain + secant[rows], step_limits(x[rows])
        free = np.where(gradient > 0, down, up) > 0
        gain[rows] = np.sum(gradient * solve_free(hessian, gradient, free), axis=1)
        going = (gain[rows] > tolerance * (1 + cost[rows])) & (
            damping[rows] < _MOST_DAMPING
        )
        if not going.any():
            break
        damped = hessian + damping[rows, None, None] * plain * np.eye(size)
        step = _box_newton(damped, gradient, down, up)[going]
        rows, gradient, hessian = rows[going], gradient[going], hessian[going]
        trial = move(x[rows], step)
        found = evaluate(trial, rows)
        better = _cost(found) < cost[rows]
        damping[rows] = np.where(
            better,
            damping[rows] / _EASE,
            np.maximum(_STIFFEN * damping[rows], _LEAST_DAMPING),
        )
        secant[rows[~better]] = 0
        at, found = rows[better], found[better]
        secant[at] = _secant(found, gradient[better], secant[at], step[better])
        x[at], expansion[at], cost[at] = trial[better], found, _cost(found)
    return x, cost, gain < _CONVERGED * (1 + cost)


def _cost(expansion: Array) -> Array:
    sound = np.all(np.abs(expansion) < _OVERFLOWS, axis=2).all(axis=1, keepdims=True)
    return np.sum(np.where(sound, expansion[:, 0], np.inf) ** 2, axis=1)


def _secant(expansion: Array, old_gradient: Array, term: Array, step: Array) -> Array:
    """Update the part of the Hessian that Gauss-Newton leaves out."""
    d, s = expansion[:, 1:], step[..., None]
    y = d @ expansion[:, 0, :, None] - old_gradient[..., None]
    miss, bend = y - (d @ d.swapaxes(1, 2) + term) @ s, y.swapaxes(1, 2) @ s
    y = np.divide(y, bend, out=np.zeros(y.shape), where=bend > 1e-100)
    outer = miss @ y.swapaxes(1, 2)
    update = (
        outer + outer.swapaxes(1, 2) - miss.swapaxes(1, 2) @ s * y @ y.swapaxes(1, 2)
    )
    return np.where(bend > 1e-100, term + update, 0)
