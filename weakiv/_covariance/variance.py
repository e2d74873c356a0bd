r"""An estimated variance matrix, repaired only where a figure needs it.

The two-way clustered estimate of Cameron, Gelbach and Miller (2011, §2) is

.. math:: V = V_1 + V_2 - V_{12},

with :math:`V_{12}` clustered on the cells in which the two groupings cross. It need not
be positive semidefinite. The repair solves :math:`V_{12} v = s (V_1 + V_2) v`, and does
not subtract the cells along any v with s > 1. That errs on the safe side, and does not
depend on units.

A block of a repaired matrix is not the repaired block. So V is carried as it is, and
each figure repairs just the block that it uses. All matrices are (m, m).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weakiv._typing import Array

# A share of the cells this far above 1 is a negative variance, and not rounding.
NEGATIVE = 1 + 1e-9
_ZERO_IN_REPAIR = 1e-12  # eigenvalues below this share of the largest are rounding


@dataclass(frozen=True)
class Variance:
    """A variance as its formula gives it, and what the formula subtracted."""

    estimate: Array
    cells: Array | None = None  # None if the estimate cannot be indefinite

    def of(self, combinations: Array) -> "Variance":
        """Return the variance of linear combinations, one in each row."""
        estimate = combinations @ self.estimate @ combinations.T
        if self.cells is None:
            return Variance(estimate)
        return Variance(estimate, combinations @ self.cells @ combinations.T)

    def block(self, places: slice | Sequence[int]) -> "Variance":
        """Return the variance of some of the entries."""
        if self.cells is None:
            return Variance(self.estimate[places][:, places])
        return Variance(self.estimate[places][:, places], self.cells[places][:, places])

    def __mul__(self, factor: float) -> "Variance":
        if self.cells is None:
            return Variance(self.estimate * factor)
        return Variance(self.estimate * factor, self.cells * factor)

    @property
    def negative(self) -> Array:
        """Marks the entries whose own variance is negative."""
        if self.cells is None:
            return np.zeros(len(self.estimate), dtype=bool)
        return np.diag(self.cells) > NEGATIVE * np.diag(self.estimate + self.cells)

    @property
    def diagonal(self) -> Array:
        """Each entry's variance, repaired on its own."""
        if self.cells is None:
            return np.maximum(np.diag(self.estimate), 0)
        restored = self.negative * np.diag(self.cells)
        return np.maximum(np.diag(self.estimate) + restored, 0)

    @property
    def indefinite(self) -> bool:
        """Whether some combination has a negative variance."""
        return bool(self._restored().any())

    @property
    def repaired(self) -> Array:
        """The whole matrix, positive semidefinite."""
        return self.estimate + self._restored()

    @property
    def floored(self) -> Array:
        """The matrix, raised where it is below the mean of the two one-way variances.

        No true variance is, and an estimate that is has little but noise there.
        """
        if self.cells is None:
            return self.estimate
        total = self.estimate + self.cells
        unit = np.sqrt(np.abs(np.diag(total))) + 1e-300
        root, inverse = (_power(_correlation(total), x) for x in (0.5, -0.5))
        shares, turn = np.linalg.eigh(
            inverse @ (self.estimate / unit / unit[:, None]) @ inverse
        )
        back = unit[:, None] * root @ turn
        return back * np.maximum(shares, 0.5) @ back.T

    def table(self, blocks: Sequence[Sequence[int]]) -> Array:
        """Return a positive semidefinite matrix that keeps ``diagonal``.

        ``blocks`` are sets of entries, each within the one before. The covariances
        within a set depend on no entry outside it.
        """
        if not self.indefinite:
            return self.estimate
        errors = np.sqrt(self.diagonal)
        table = _correlation(self.repaired)
        for places in blocks:
            inner = np.ix_(places, places)
            wanted = _correlation(self.block(places).repaired)
            change = np.eye(len(table))
            change[inner] = _power(wanted, 0.5) @ _power(table[inner], -0.5)
            table = change @ table @ change.T
            table[inner] = wanted
        return table * np.outer(errors, errors)

    def _restored(self) -> Array:
        """Return the part of the cells that must not be subtracted."""
        if self.cells is None:
            return np.zeros(self.estimate.shape)
        # V_1 + V_2 can be singular where the cells are not, so the metric holds both.
        total = self.estimate + 2 * self.cells
        unit = np.sqrt(np.abs(np.diag(total))) + 1e-300
        inverse = _power(_correlation(total), -0.5) / unit[:, None]
        shares, turn = np.linalg.eigh(inverse.T @ self.cells @ inverse)
        bad = shares > NEGATIVE / 2
        back = total @ inverse @ turn[:, bad]
        return back * shares[bad] @ back.T


def lifted(estimate: Array, independent: Array) -> Variance:
    """Return an estimate whose repair, if it needs one, is nowhere below that for independence."""
    unit = np.sqrt(np.diag(independent)) + 1e-300
    inverse = _power(_correlation(independent), -0.5) / unit[:, None]
    least = np.linalg.eigvalsh(inverse.T @ estimate @ inverse)[0]
    return Variance(
        estimate, (1 - least) * independent if least < 1 - NEGATIVE else None
    )


def matched(found: Array, wanted: Array) -> Array:
    """Return the change T, near the identity, for which T ``found`` T' is ``wanted``."""
    units = [np.sqrt(np.abs(np.diag(x))) + 1e-300 for x in (wanted, found)]
    change = _power(_correlation(wanted), 0.5) @ _power(_correlation(found), -0.5)
    return np.asarray(units[0][:, None] * change / units[1])


def _correlation(cov: Array) -> Array:
    unit = np.sqrt(np.abs(np.diag(cov))) + 1e-300
    return cov / unit / unit[:, None]


def _power(matrix: Array, exponent: float) -> Array:
    """Return a symmetric power within the matrix's range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _ZERO_IN_REPAIR * values[-1]
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
