"""Reading estimates and their covariance, for models that have no rows."""

from typing import Any

import numpy as np

from weakiv._typing import Array

_NEGATIVE_CORRELATION = (
    1e-9  # an eigenvalue of a correlation matrix below minus this is no rounding
)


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
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("cov is not symmetric. Fill in both of its triangles.")
    if not is_semidefinite(matrix):
        raise ValueError(
            "cov is not positive definite: it implies a negative variance. Check its "
            f"order ({order}), and copy it with more digits."
        )
    return (matrix + matrix.T) / 2


def is_semidefinite(matrix: Array) -> bool:
    """Tell whether a finite, symmetric matrix implies no negative variance."""
    return bool(np.linalg.eigvalsh(_scaled(matrix))[0] >= -_NEGATIVE_CORRELATION)


def _scaled(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    return np.asarray(matrix / np.outer(scale, scale))
