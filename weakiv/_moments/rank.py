r"""The rank statistic r: how far D is from having a combination of zero columns.

.. math:: r = \min_c (Dc)' \operatorname{Var}(Dc)^{-1} Dc

for D of shape (N, p, k) (Andrews 2013, §3.3; Cragg and Donald 1997). With one parameter
there is nothing to minimise. With more, c is found by descent on the sphere.
"""

import numpy as np
from scipy import special
from scipy.stats import qmc

from weakiv._numerics.least_squares import descend
from weakiv._numerics.linalg import completed
from weakiv._typing import Array

_BATCH = 2**17  # floats in the variances that are tried at a time
_NOISELESS_D = 1e-60  # a variance, where D's largest entry is 1
# Up to this many parameters, the directions that are tried double with each.
_FEW_PARAMETERS = 8


def rank_statistic(d: Array, noise: Array) -> Array:
    """Return the minimum over c of (Dc)' Var(Dc)^-1 (Dc), infinite if D has no noise."""
    count, p, k = d.shape
    # On a plateau a column can be so small that its square underflows.
    sizes = np.maximum(np.abs(d).max(axis=2), np.abs(noise).max(axis=(2, 3)))
    unit = np.where(sizes > 0, sizes, 1)[..., None]
    d, noise = d / unit, noise / unit[..., None]
    flat = noise.reshape(count, p * k, noise.shape[-1])
    cov = (flat @ flat.swapaxes(1, 2)).reshape(count, p, k, p, k).swapaxes(2, 3)
    traces = np.einsum("nabii->nab", cov)
    noisy, r = (traces > _NOISELESS_D).any(axis=(1, 2)), np.full(count, np.inf)
    flat_along_one = noisy & ~sizes.all(axis=1)
    r[flat_along_one], noisy = 0, noisy & ~flat_along_one
    if noisy.any():
        r[noisy] = _minimum(d[noisy], cov[noisy], traces[noisy])
    return r


def _minimum(d: Array, cov: Array, traces: Array) -> Array:
    _, p, k = d.shape
    if p > 1:
        # In this basis the answer under a Kronecker covariance is the first axis.
        signal = d @ d.swapaxes(1, 2)
        unit = np.sqrt(np.einsum("naa->na", signal + traces) + 1e-300)[..., None]
        values, vectors = np.linalg.eigh(traces / unit / unit.swapaxes(1, 2))
        basis = (
            vectors
            / np.sqrt(np.maximum(values, 1e-10 * values[:, -1:]))[:, None]
            / unit
        )
        basis = basis @ np.linalg.eigh(basis.swapaxes(1, 2) @ signal @ basis)[1]
        d, cov = basis.swapaxes(1, 2) @ d, _turn(basis.swapaxes(1, 2), cov)
    ridge = _rounding(cov)[..., None] * np.eye(k)

    def lengths(c: Array) -> Array:
        """Return the statistic for each row of c, (T, N)."""
        variance = np.tensordot(c[:, :, None] * c[:, None], cov, axes=([1, 2], [1, 2]))
        value = np.tensordot(c, d, axes=(1, 1))
        solved = np.linalg.solve(variance + ridge, value[..., None])[..., 0]
        return np.sum(value * solved, axis=-1)

    if p == 1:
        return np.abs(lengths(np.ones((1, 1)))[0])

    if p == 2:
        angles = np.pi * np.arange(-5, 7) / 12
        tries = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        spread = qmc.Sobol(p, rng=0).random_base2(2 + min(p, _FEW_PARAMETERS))
        tries = np.vstack([np.eye(p), special.ndtri(spread)])
        tries /= np.linalg.norm(tries, axis=1, keepdims=True)
    parts = np.array_split(
        tries, min(len(tries), 1 + len(tries) * ridge.size // _BATCH)
    )
    starts = tries[np.argmin(np.vstack([lengths(c) for c in parts]), axis=0)]
    return descended(d, cov, starts)[1]


def descended(d: Array, cov: Array, starts: Array) -> tuple[Array, Array]:
    """Return the unit c, (N, p), that a descent reaches from each start, and its statistic.

    ``cov`` holds the covariance of each pair of D's columns, (N, p, p, k, k).
    """
    p, ridge = d.shape[1], _rounding(cov)

    def expansion(c: Array, rows: Array) -> Array:
        frame = completed(c)
        value, blocks = frame @ d[rows], _turn(frame, cov[rows])
        values, vectors = np.linalg.eigh(blocks[:, 0, 0])
        values = np.maximum(values, 0) + 99 * ridge[rows]
        scale = vectors / np.sqrt(values)[:, None] @ vectors.swapaxes(1, 2)
        solved = scale.swapaxes(1, 2) @ scale @ value[:, 0, :, None]
        value[:, 1:] -= (blocks[:, 1:, 0] @ solved[:, None])[..., 0]
        return value @ scale.swapaxes(1, 2)

    def move(c: Array, step: Array) -> Array:
        c = c + (step[:, None] @ completed(c)[:, 1:])[:, 0]
        return c / np.linalg.norm(c, axis=1, keepdims=True)

    return descend(
        expansion, move, lambda c: (np.ones((len(c), p - 1)),) * 2, starts, 1e-10
    )[:2]


def _rounding(cov: Array) -> Array:
    """Return the variance that is lost in rounding, (N, 1)."""
    return 1e-15 * np.einsum("naaii->n", cov)[:, None]


def _turn(rows: Array, cov: Array) -> Array:
    """Return the covariance blocks of the combinations ``rows`` of D's columns."""
    count, p, _, k, _ = cov.shape
    if p > _FEW_PARAMETERS:  # one side at a time takes p times less work
        half = (rows @ cov.reshape(count, p, -1)).reshape(count, p, p, k * k)
        return (rows[:, None] @ half).reshape(cov.shape)
    both = np.einsum("nac,nbd->nabcd", rows, rows).reshape(count, p * p, p * p)
    return (both @ cov.reshape(count, p * p, k * k)).reshape(cov.shape)
