r"""Linear moments in each sample of a wild bootstrap.

Draw b has its own :math:`R_b`, (k, 1 + p), and its own covariance. At a null with
:math:`a = (1, -\beta')'` its statistic is
:math:`S_b = a'R_b' \operatorname{Var}_b(R_b a)^{-1} R_b a`, so no null needs the rows
(compare Roodman, Nielsen, MacKinnon and Webb 2019).
The B draws run along the last axis, which lets one elimination serve them all.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._numerics.tolerances import REDUNDANT
from weakiv._typing import Array


@dataclass(frozen=True)
class SignFlips:
    """R and its covariance under many sign patterns, the data's own first."""

    sums: Array  # (1 + p, k, B)
    cov: Array  # (1 + p, 1 + p, k, k, B)
    center: Array
    scale: Array
    complete: bool  # whether every pattern is there

    def __len__(self) -> int:
        return self.sums.shape[-1]

    def statistics(self, theta: Array) -> Array:
        """Return S under each pattern, (N, B)."""
        u = np.linalg.solve(self.scale, (theta - self.center).T).T
        a = np.column_stack([np.ones(len(u)), -u])
        g, cov = flipped(a, self.sums, self.cov)
        return inner_products(g[:, None], cov)[:, 0, 0]


def flipped(a: Array, sums: Array, cov: Array) -> tuple[Array, Array]:
    """Return each draw's moments, (N, k, B), and their variance, (N, k, k, B)."""
    pairs = a[:, :, None] * a[:, None]
    return np.tensordot(a, sums, axes=1), np.tensordot(pairs, cov, axes=2)


def inner_products(vectors: Array, cov: Array) -> Array:
    """Return v' cov^-1 w for c vectors, (N, c, k, B). Both arguments are overwritten.

    A direction without variance is left out.
    """
    floor = REDUNDANT * np.einsum("niib->nib", cov)
    count, width, k, draws = vectors.shape
    found = np.zeros((count, width, width, draws))
    for j in range(k):
        pivot = np.where(cov[:, j, j] > floor[:, j], cov[:, j, j], np.inf)[:, None]
        own, slopes = vectors[:, :, j], cov[:, j + 1 :, j] / pivot
        found += own[:, None] * (own / pivot)[:, :, None]
        vectors[:, :, j + 1 :] -= slopes[:, None] * own[:, :, None]
        cov[:, j + 1 :, j + 1 :] -= slopes[:, :, None] * cov[:, j, None, j + 1 :]
    return found
