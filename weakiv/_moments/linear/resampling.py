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
        g = np.tensordot(a, self.sums, axes=1)
        cov = np.tensordot(a[:, :, None] * a[:, None], self.cov, axes=2)
        floor, s = REDUNDANT * np.einsum("niib->nib", cov), np.zeros(g[:, 0].shape)
        for j in range(g.shape[1]):
            pivot = np.where(cov[:, j, j] > floor[:, j], cov[:, j, j], np.inf)
            s += g[:, j] ** 2 / pivot
            slopes = cov[:, j + 1 :, j] / pivot[:, None]
            g[:, j + 1 :] -= slopes * g[:, j, None]
            cov[:, j + 1 :, j + 1 :] -= slopes[:, :, None] * cov[:, j, None, j + 1 :]
        return s
