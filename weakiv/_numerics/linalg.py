"""Small matrices, many at a time. The batch runs along the leading axes."""

import numpy as np
from scipy.linalg import lapack

from weakiv._typing import Array

_ZERO_PIVOT = 1e-14  # a pivot below this share of its variance is rounding
# From so many rows, triangular inverses one by one beat NumPy's general ones.
_WORTH_A_LOOP = 12
_LONG_ROWS, _FEW_PAIRS = 20_000, 16  # for which a plain sum beats a matrix product
# From so many rows, a call for each system beats elimination of all at once.
_WORTH_LAPACK = 7


def transpose(matrices: Array) -> Array:
    """Transpose each matrix of a batch."""
    return matrices.swapaxes(-1, -2)


def squared(vectors: Array) -> Array:
    """Return the squared length along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


def inner(first: Array, second: Array) -> Array:
    """Return the inner product of each row of one matrix with each row of another."""
    if (
        first.shape[-1] >= _LONG_ROWS
        and first.shape[-2] * second.shape[-2] <= _FEW_PAIRS
    ):
        return np.einsum("...it,...jt->...ij", first, second)
    return first @ transpose(second)


def surely_finite(values: Array) -> bool:
    """Tell whether the sum of squares is finite, the quickest proof that all the values are."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(flat @ flat))


def whitener(cov: Array, tolerance: float = _ZERO_PIVOT) -> Array:
    """Return inverse Cholesky factors, NaN where ``cov`` is singular or not finite."""
    if cov.shape[-1] == 1:
        return 1 / np.sqrt(np.where((cov > 0) & (cov < np.inf), cov, np.nan))
    # Overflow must not pass for a huge variance.
    cov = np.where(np.isfinite(cov).all(axis=(-1, -2), keepdims=True), cov, np.nan)
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        if cov.ndim == 2 or len(cov) == 1:
            return np.full(cov.shape, np.nan)
        return np.concatenate(
            [whitener(half, tolerance) for half in np.array_split(cov, 2)]
        )
    pivots = np.einsum("...ii->...i", root) ** 2
    sound = (pivots > tolerance * np.einsum("...ii->...i", cov)).all(-1)[
        ..., None, None
    ]
    root = np.where(sound, root, np.eye(cov.shape[-1]))
    if cov.shape[-1] < _WORTH_A_LOOP:
        return np.where(sound, np.linalg.inv(root), np.nan)
    for place in np.ndindex(root.shape[:-2]):
        root[place] = lapack.dtrtri(root[place], lower=True)[0]
    return np.where(sound, root, np.nan)


def ridge_inverse(matrices: Array, ridge: float) -> Array:
    """Return (A'A + ridge I)^-1 A' for each square A."""
    size, back = matrices.shape[-1], transpose(matrices)
    if size >= _WORTH_LAPACK:
        return np.linalg.solve(back @ matrices + ridge * np.eye(size), back)
    # Gauss-Jordan elimination, with the batch innermost.
    a = np.ascontiguousarray(matrices.reshape(-1, size, size).T)
    rows = np.hstack([np.einsum("ikn,jkn->ijn", a, a), a])
    rows[:, :size] += ridge * np.eye(size)[..., None]
    for j in range(size):
        row = rows[j, j + 1 :] / np.maximum(rows[j, j], ridge)
        rows[:, j + 1 :] -= rows[:, j, None] * row
        rows[j, j + 1 :] = row
    return np.moveaxis(rows[:, size:], 2, 0).reshape(matrices.shape)


def completed(first: Array) -> Array:
    """Return orthonormal rows that start with the unit vectors ``first``.

    They are a Householder reflection, signed so that no digits cancel.
    """
    sign = np.where(first[:, :1] < 0, -1, 1)
    v = first + sign * np.eye(first.shape[1])[0]
    rows = v[:, :, None] * (v / np.abs(v[:, :1]))[:, None] - np.eye(first.shape[1])
    rows[:, 0] = first
    return rows


def reflected(rows: Array, vector: Array) -> Array:
    """Return Q'v for the complete QR factor of the rows' transpose, without forming Q.

    The shapes are (N, p, k) and (N, k). Q has the signs that make R's diagonal negative.
    """
    packed, sizes = np.linalg.qr(transpose(rows), mode="raw")
    out = vector.copy()
    for j in range(rows.shape[1]):
        mirror = np.column_stack([np.ones(len(out)), packed[:, j, j + 1 :]])
        out[:, j:] -= (sizes[:, j] * np.sum(mirror * out[:, j:], axis=1))[
            :, None
        ] * mirror
        out[:, j] *= np.where(packed[:, j, j] > 0, -1, 1)
    return out
