r"""The hat matrix of thousands of dummies and a few other columns, with exact leverage.

Let :math:`F_1` be the largest set of columns that share no row, scaled to length 1, and
:math:`F_2` the other sparse columns. With :math:`R = F_2 - F_1 F_1'F_2`, and U an orthonormal
basis of what those leave of the dense columns,

.. math:: H = F_1 F_1' + R (R'R)^- R' + U U'

(Frisch and Waugh 1933). R'R comes from sparse tables of counts, and a pivoted Cholesky factor
of it finds the rank; a column that is nearly collinear is treated as a dense one. R itself
is made only a block of rows at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.linalg import lapack

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._data.columns import cross
from weakiv._design.triangle import Span, triangle
from weakiv._numerics.factored import Factored, Tall, diagonal, product, steps
from weakiv._typing import Array

# A sparse column with less than this share of its squared length left is dropped from the table,
# whose rounding it would magnify. It joins the dense columns unless it is spanned.
_DOUBTFUL_PIVOT = 1e-6
_SPANNED_DUMMY = 1e-11  # the length that the projection may leave of such a column


class Levels(NamedTuple):
    """A column for each level, which holds ``values`` in that level's rows."""

    codes: Array
    values: Array

    def scaled(self) -> "Levels":
        """Return the columns at length 1, without those that are zero."""
        squares = np.bincount(self.codes, self.values**2)
        places = np.maximum(np.cumsum(squares > 0) - 1, 0)
        lengths = np.sqrt(np.where(squares > 0, squares, 1))
        return Levels(places[self.codes], self.values / lengths[self.codes])

    def matrix(self) -> sparse.csr_array:
        """Return the columns."""
        rows = np.flatnonzero(self.values)
        shape = len(self.codes), self.codes[rows].max(initial=-1) + 1
        return sparse.csr_array((self.values[rows], (rows, self.codes[rows])), shape)


class Cells(NamedTuple):
    """Rows that are equal, and so have the same entries in the hat matrix."""

    codes: Array  # each row's cell
    first: Array  # each cell's first row
    counts: Array


@dataclass(frozen=True)
class Block:
    """Weighted columns: sparse sets, and dense ones with the length of their rounding error."""

    sets: list[Levels]
    numbers: Array
    noise: Array

    def __add__(self, other: "Block") -> "Block":
        numbers = np.hstack([self.numbers, other.numbers])
        return Block(self.sets + other.sets, numbers, np.r_[self.noise, other.noise])

    def take(self, rows: Array, scale: Array) -> "Block":
        """Return some rows, each times a number."""
        sets = [Levels(x.codes[rows], x.values[rows] * scale) for x in self.sets]
        return Block(sets, self.numbers[rows] * scale[:, None], self.noise)

    @cached_property
    def cells(self) -> Cells:
        """The groups of equal rows."""
        codes = np.zeros(len(self.numbers), dtype=int)
        for column in [*self.numbers.T, *(x for own in self.sets for x in own)]:
            codes = cross(codes, pd.factorize(column)[0])
            if codes.max() == len(codes) - 1:
                break
        return Cells(
            codes, *np.unique(codes, return_index=True, return_counts=True)[1:]
        )


class SparseHat:
    """The hat matrix H of a block of columns, which gives their least squares fit.

    Attributes
    ----------
    rank : int
        The number of independent columns.
    first : Levels
        The columns that are absorbed.
    """

    def __init__(self, block: Block) -> None:
        self._block, rows = block, len(block.numbers)
        nothing = Levels(np.zeros(rows, dtype=int), np.zeros(rows))
        sets = [x.scaled() for x in block.sets] + [nothing] * 2
        self.first, *others = sorted(sets, key=lambda x: -x.codes.max())
        first = self.first.matrix()
        rest = sparse.hstack([x.matrix() for x in others], format="csr")
        overlap = (first.T @ rest).tocsr()
        kept, self._root = _independent(rest, overlap)
        self._sparse = sparse.hstack([first, rest[:, kept]], format="csr")
        # R is the sparse columns times this.
        self._lead = sparse.vstack(
            [-overlap[:, kept], diagonal(np.ones(len(kept)))], format="csr"
        )
        self._absorbed, self._basis = first.shape[1], np.zeros((rows, 0))
        doubtful = self._unspanned(
            rest.tocsc()[:, np.delete(range(rest.shape[1]), kept)]
        )
        noise = np.r_[block.noise, np.full(len(doubtful), _SPANNED_DUMMY)]
        self._basis = self._orthonormal(
            np.column_stack([block.numbers, *doubtful]), noise
        )
        self.rank = self._sparse.shape[1] + self._basis.shape[1]

    @property
    def width(self) -> int:
        """The number of independent columns that are not absorbed."""
        return self.rank - self._absorbed

    def rest(self, values: Array) -> Array:
        """Return (I - H) v."""
        for _ in range(2):  # the second pass removes the rounding of the first
            sums = self._sparse.T @ values
            coefs = self._lead @ (self._root @ (self._root.T @ (self._lead.T @ sums)))
            coefs[: self._absorbed] += sums[: self._absorbed]
            fit = self._sparse @ coefs + self._basis @ (self._basis.T @ values)
            values = values - fit
        return values

    def coordinates(self, rows: Array) -> Array:
        """Return some rows of an orthonormal basis of what is not absorbed."""
        own = product(self._sparse[rows] @ self._lead, self._root)
        return np.hstack([own, self._basis[rows]])

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of H."""
        cells = self._block.cells
        out = self.first.values[cells.first] ** 2
        for part in steps(len(out), self.width):
            own = self.coordinates(cells.first[part])
            out[part] += np.einsum("ij,ij->i", own, own)
        return out[cells.codes]

    def factored(self) -> Factored:
        """Return H, for sums over its entries."""
        dense = np.ones(self._basis.shape[1])
        return Factored(
            Tall([self._sparse, self._basis]),
            diagonal(1.0 * (np.arange(self.rank) < self._absorbed)),
            sparse.block_diag([self._lead, diagonal(dense)], format="csr"),
            linalg.block_diag(self._root @ self._root.T, np.diag(dense)),
        )

    def _orthonormal(self, numbers: Array, noise: Array) -> Array:
        """Return U."""
        if not numbers.size:
            return numbers
        _checks.memory(
            5 * numbers.size,
            f"A projection on {numbers.shape[1]:,} columns that are not sparse",
            "Centre any variables that multiply dummies, as in C(state):I(year - 2000).",
        )
        left = self.rest(numbers)
        span = Span(triangle(left), noise)
        kept = [j for j in range(left.shape[1]) if span.add(j)]
        # Nearly collinear columns magnify the rounding that the sweep has left.
        return np.asarray(np.linalg.qr(self.rest(np.linalg.qr(left[:, kept])[0]))[0])

    def _unspanned(self, columns: sparse.csc_array) -> list[Array]:
        """Return those that the sparse columns do not span. A random mix tests many at once."""
        count = columns.shape[1]
        mix = columns @ np.random.default_rng(0).uniform(1, 2, count)
        if np.linalg.norm(self.rest(mix)) <= _SPANNED_DUMMY:
            return []
        if count == 1:
            return [columns.toarray()[:, 0]]
        halves = columns[:, : count // 2], columns[:, count // 2 :]
        return [x for half in halves for x in self._unspanned(half)]


def _independent(
    columns: sparse.csr_array, overlap: sparse.csr_array
) -> tuple[Array, Array]:
    """Return the places of independent columns of R, and a root of their inverse table."""
    # Columns that the absorbed ones span, as strata do if they nest judges, need no table.
    alive = np.flatnonzero(1 - overlap.multiply(overlap).sum(axis=0) > _DOUBTFUL_PIVOT)
    if not len(alive):
        return alive, np.zeros((0, 0))
    _checks.memory(
        4 * len(alive) ** 2,
        f"A table of the {len(alive):,} dummies besides those of the largest factor",
        "Use fewer or coarser effects, or fit separate parts of the data.",
    )
    columns, overlap = columns[:, alive], overlap[:, alive]
    table = (columns.T @ columns - overlap.T @ overlap).toarray(order="F")
    upper, pivots, rank, _ = lapack.dpstrf(table, tol=_DOUBTFUL_PIVOT, overwrite_a=1)
    root = lapack.dtrtri(upper[:rank, :rank])[0]
    return alive[pivots[:rank] - 1], np.ascontiguousarray(np.triu(root))
