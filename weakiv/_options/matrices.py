"""Reading matrices that a user passes: estimates, their covariance, and weights."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._numerics.linalg import whitener
from weakiv._options.labelled import only_counts
from weakiv._typing import Array

# An eigenvalue of a correlation matrix below minus this is no rounding.
_NEGATIVE_CORRELATION = 1e-9
_LOPSIDED = 1e-6  # nor is such a gap between its two triangles


def as_floats(values: Any, argument: str) -> Array:
    """Return a copy of numbers."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must be an array of numbers.") from None


def read_numbers(values: Any, argument: str) -> Array:
    """Return a copy of finite numbers."""
    array = as_floats(values, argument)
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or inf. Pass finite numbers only.")
    return array


def read_cov(cov: Any, size: int, order: str) -> Array:
    """Return a symmetric, positive semidefinite matrix of this size."""
    matrix = np.atleast_2d(read_numbers(cov, "cov"))
    if matrix.shape != (size, size):
        raise ValueError(
            f"cov has shape {matrix.shape}, but must be {size} by {size}: {order}. "
            "From standard errors of independent estimates, use np.diag(se**2)."
        )
    correlation = _scaled(matrix)
    if np.abs(correlation - correlation.T).max() > _LOPSIDED:
        raise ValueError("cov is not symmetric. Fill in both of its triangles.")
    if not is_semidefinite(matrix):
        raise ValueError(
            "cov is not positive definite: it implies a negative variance. Check its "
            f"order ({order}), and copy it with more digits."
        )
    return (matrix + matrix.T) / 2


def read_weight(weight: Any, labels: pd.Index) -> Array:
    """Return a root A of a weight matrix A'A, in the order of the moments with these labels."""
    size = len(labels)
    order = "moment_table() lists the moments in order"
    if np.shape(weight) != (size, size):
        raise ValueError(
            f"weight_matrix has shape {np.shape(weight)}, but must be {size} by {size}, with a row "
            f"and a column for each moment: {listed(labels, 6)}. For a diagonal, use np.diag."
        )
    if isinstance(weight, pd.DataFrame) and not all(map(only_counts, weight.axes)):
        rows, columns = weight.axes
        # A file may give one axis back without its labels, and the other as text.
        axes = [
            columns if only_counts(rows) else rows,
            rows if only_counts(columns) else columns,
        ]
        wanted = pd.Index(map(str, labels))
        for axis, own in enumerate(pd.Index(map(str, x)) for x in axes):
            if not (own.is_unique and set(own) == set(wanted)):
                raise ValueError(
                    f"weight_matrix has the labels {listed(axes[axis], 6)}, and the moments have "
                    f"{listed(labels, 6)}. Label it as moment_table() does, or pass "
                    "weight_matrix.to_numpy() to match them by position."
                )
            weight = weight.take(own.get_indexer(wanted), axis=axis)
    matrix = read_numbers(weight, "weight_matrix")
    if np.abs(_scaled(matrix) - _scaled(matrix).T).max() > _LOPSIDED:
        raise ValueError(f"weight_matrix is not symmetric. Check its order: {order}.")
    matrix = (matrix + matrix.T) / 2
    if np.isnan(whitener(matrix)).any():
        raise ValueError(
            "weight_matrix is not positive definite. To give a moment no weight, remove it from "
            "the model. To weight by a covariance, pass its inverse."
        )
    return np.linalg.cholesky(matrix).T


def is_semidefinite(matrix: Array) -> bool:
    """Tell whether a finite, symmetric matrix implies no negative variance."""
    return bool(np.linalg.eigvalsh(_scaled(matrix))[0] >= -_NEGATIVE_CORRELATION)


def _scaled(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    return np.asarray(matrix / np.outer(scale, scale))
