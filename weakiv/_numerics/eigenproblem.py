r"""The eigenproblem behind LIML and all homoskedastic tests.

The stationary values of :math:`\|A b\|^2 / \|B b\|^2`, for A (m, n) and B (l, n), are the
squared generalised singular values of the pair (Golub and Van Loan 2013, §8.7.4).
"""

import numpy as np

from weakiv._typing import Array


def root(cov: Array) -> Array:
    """Return a matrix A with A'A = cov, which may be singular."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))).T


def ratios(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Return the stationary values of |top b|^2 / |bottom b|^2, rising, and each b as a row.

    Either matrix may lose rank, so a value may be 0 or huge. No Gram matrix is
    formed, so the small values keep their digits beside large ones.
    """
    width = top.shape[-1]
    top = np.concatenate([top, np.zeros((*top.shape[:-2], 1, width))], axis=-2)
    basis, upper = np.linalg.qr(np.concatenate([top, bottom], axis=-2))
    above, below = np.split(basis, [top.shape[-2]], axis=-2)
    rows = np.linalg.svd(below, full_matrices=False)[2]
    # Each block's SVD resolves the directions in which that block is small.
    small = np.linalg.svd(above, full_matrices=False)[2][..., ::-1, :]
    sizes = [
        np.sum((x @ y.swapaxes(-1, -2)) ** 2, axis=-2)
        for x, y in ((above, small), (below, rows))
    ]
    values = np.where(
        sizes[0] < 0.5,
        sizes[0] / (1 - sizes[0] + 1e-300),
        (1 - sizes[1]) / (sizes[1] + 1e-40),
    )
    rows = np.where((sizes[0] < 0.5)[..., None], small, rows)
    return values, np.linalg.solve(upper, rows.swapaxes(-1, -2)).swapaxes(-1, -2)
