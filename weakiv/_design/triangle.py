"""The triangular factor of a design, and its collinear columns.

For columns A, (n, m), it is the (m, m) R of A = QR, so that R'R = A'A. Stacking R on each
further block of rows and factoring again gives it in one pass (Demmel, Grigori, Hoemmen
and Langou 2012). Every least squares fit among the columns then needs only R. A large design
whose columns are far from collinear takes the Cholesky factor of A'A instead, which is faster.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular

from weakiv._numerics.linalg import whitener
from weakiv._typing import Array
from weakiv._work import tick

_BLOCK = 2**16  # floats in a block of rows: it stays in the processor's cache
# A column's rounding error, as shares of its length and of its spread: about a hundred
# units in the last place of doubles, and two of single precision.
_DOUBLE, _SINGLE = (2e-14, 1e-10), (2e-7, 1e-5)
_LARGE = 2**20  # floats, from which the cross product is tried
_SOME_ROWS = 1000  # that show the columns' means
# A column is centred if that leaves less than this share of its squares.
_OFF_CENTRE = 0.2
# The least eigenvalue of the cross product of columns of length 1.
_WELL_CONDITIONED = 1e-3
_UNDERFLOWS = 1e-100  # a column this short may have lost its squares
_CLEAR = 1e-3  # a column with this share outside the span needs no closer look


def row_blocks(nobs: int, width: int, least: int = 1) -> Iterator[slice]:
    """Cut the rows into blocks, so that no pass needs a copy of the data."""
    step = max(_BLOCK // max(width, 1), 4 * width, least)
    for at in range(0, nobs, step):
        tick()
        yield slice(at, min(at + step, nobs))


def triangle(matrix: Array) -> Array:
    """Return the square R of a QR decomposition, with rows of either sign."""
    if matrix.size >= _LARGE and (found := _by_cholesky(matrix)) is not None:
        return found
    return _by_reflections(matrix)


def _by_cholesky(matrix: Array) -> Array | None:
    """Return R from the cross product, or None if that would lose more than three digits.

    Large means would lose them needlessly. So then each column is first moved by a multiple of the
    first, which is the constant if there is one.
    """
    (nobs, width), some = matrix.shape, matrix[:: 1 + len(matrix) // _SOME_ROWS]
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(some[:, 0] @ some / (some[:, 0] @ some[:, 0]))
        shift[0] = 0
        left = np.sum((some - np.outer(some[:, 0], shift)) ** 2, axis=0)
        shift[left >= _OFF_CENTRE * np.sum(some**2, axis=0)] = 0
        if shift.any():
            cross = np.zeros((width, width))
            for rows in row_blocks(nobs, width):
                block = matrix[rows].T - shift[:, None] * matrix[rows, 0]
                cross += block @ block.T
        else:
            cross = matrix.T @ matrix
    sizes = np.sqrt(np.diag(cross))
    if not (np.isfinite(cross).all() and sizes.min() > _UNDERFLOWS):
        return None
    cross = cross / sizes / sizes[:, None]
    if np.linalg.eigvalsh(cross)[0] < _WELL_CONDITIONED:
        return None
    factor = np.linalg.cholesky(cross).T * sizes
    factor[0] += factor[0, 0] * shift
    return factor


def _by_reflections(matrix: Array) -> Array:
    """Return R by Householder's reflections, a block of rows at a time."""
    nobs, width = matrix.shape
    factor = np.zeros((width, width))
    for rows in row_blocks(nobs, width):
        stack = np.empty((width + rows.stop - rows.start, width), order="F")
        stack[:width], stack[width:] = factor, matrix[rows]
        panel = min(width, 8 if width < 128 else 32)
        factor = np.triu(lapack.dgeqrt(panel, stack, overwrite_a=1)[0][:width])
    return factor


def r_factor(matrix: Array) -> Array:
    """Return the R of a small matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def quick_inverse_root(matrix: Array) -> Array | None:
    """Return the inverse of R' from the cross product, if that loses few digits."""
    inverse = whitener(matrix.T @ matrix, _CLEAR**2)
    return None if np.isnan(inverse).any() else inverse


def orthonormal(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns."""
    inverse = quick_inverse_root(matrix)
    return np.linalg.qr(matrix)[0] if inverse is None else matrix @ inverse.T


def single_precision(matrix: Array) -> Array:
    """Mark the columns that seem to have been stored as 32-bit floats."""
    head = matrix[:: max(1, len(matrix) // 200)]
    with np.errstate(over="ignore"):
        fits = head == head.astype(np.float32)
    return np.asarray(fits.all(axis=0) & (head != np.round(head)).any(axis=0))


def rounding(single: Array, size: Array, spread: Array) -> Array:
    """Return the length of the rounding error that each column may carry.

    ``size`` is each column's length, and ``spread`` its length about its mean.
    """
    double = np.maximum(_DOUBLE[0] * size, _DOUBLE[1] * spread)
    stored = np.minimum(_SINGLE[0] * size, _SINGLE[1] * spread)
    return np.where(single, np.maximum(double, stored), double)


class Span:
    """A growing set of independent columns of a triangular factor."""

    def __init__(self, factor: Array, noise: Array) -> None:
        self.factor, self.noise = factor, noise
        self.members: list[int] = []
        self._basis = np.zeros(factor.shape)
        self._weights = np.zeros(factor.shape)

    def copy(self) -> "Span":
        """Return a span that can grow apart from this one."""
        return copy.deepcopy(self)

    def add(self, column: int) -> bool:
        """Add a column unless the span holds it, and say whether it was added."""
        weights, rest = self._split(column)
        if self._is_rounding(column, weights, rest):
            return False
        at, length = len(self.members), np.linalg.norm(rest)
        self._basis[at] = rest / length
        self._weights[:at, at], self._weights[at, at] = weights, length
        self.members.append(column)
        return True

    def holds(self, column: int) -> bool:
        """Tell whether the members predict a column, up to rounding."""
        return self._is_rounding(column, *self._split(column))

    def _split(self, column: int) -> tuple[Array, Array]:
        basis, target = self._basis[: len(self.members)], self.factor[:, column]
        weights = basis @ target
        weights += basis @ (target - weights @ basis)
        return weights, target - weights @ basis

    def _is_rounding(self, column: int, weights: Array, rest: Array) -> bool:
        at, length = len(self.members), np.linalg.norm(rest)
        if length > _CLEAR * np.linalg.norm(weights) + self.noise[column]:
            return False
        noise = self.noise[column]
        if at:
            coefs = solve_triangular(self._weights[:at, :at], weights)
            noise += np.abs(coefs) @ self.noise[self.members]
        return bool(length <= noise)
