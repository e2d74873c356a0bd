r"""The derivatives of a process's terms along d tangents, at N points.

In full they are an array (N, d, k, n). A formula's terms are residuals times instruments,

.. math:: \partial f_i / \partial \theta_j = z_i \, \partial e_i / \partial \theta_j,

so the residuals' derivatives, (N, d, n), are all that is kept of them.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from weakiv._numerics.linalg import transpose
from weakiv._typing import Array


class Slopes(Protocol):
    """The derivatives of the terms."""

    def combined(self, rows: Array) -> Array:
        """Return them in full for some combinations, (N, c, d), of the tangents."""

    def summed(self, weights: Array) -> Array:
        """Return their weighted sums, (N, d, k). The weights broadcast to (N, k, n)."""

    def __getitem__(self, rows: Array) -> "Slopes":
        """Return those of some points."""


@dataclass(frozen=True)
class FullSlopes:
    """The derivatives of any terms."""

    values: Array

    def __getitem__(self, rows: Array) -> "FullSlopes":
        return FullSlopes(self.values[rows])

    def combined(self, rows: Array) -> Array:
        """Return them in full for some combinations of the tangents."""
        count, d, *shape = self.values.shape
        return (rows @ self.values.reshape(count, d, -1)).reshape(count, -1, *shape)

    def summed(self, weights: Array) -> Array:
        """Return their weighted sums."""
        return (self.values[..., None, :] @ weights[:, None, ..., None])[..., 0, 0]


@dataclass(frozen=True)
class ResidualSlopes:
    """The derivatives of each equation's residuals, and its instruments, (k, n)."""

    residuals: list[Array]
    instruments: list[Array]

    def __getitem__(self, rows: Array) -> "ResidualSlopes":
        return ResidualSlopes([x[rows] for x in self.residuals], self.instruments)

    def combined(self, rows: Array) -> Array:
        """Return them in full for some combinations of the tangents."""
        pairs = zip(self.residuals, self.instruments, strict=True)
        parts = [(rows @ e)[:, :, None] * z for e, z in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def summed(self, weights: Array) -> Array:
        """Return their weighted sums."""
        sums, start = [], 0
        for e, z in zip(self.residuals, self.instruments, strict=True):
            if weights.shape[1] == 1:
                sums.append((e * weights) @ z.T)
            else:
                sums.append(e @ transpose(z * weights[:, start : start + len(z)]))
            start += len(z)
        return np.concatenate(sums, axis=2)
