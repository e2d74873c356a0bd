r"""Symmetric (n, n) matrices that are never formed.

Each is held as

.. math:: T = F (\Delta + E K E') F',

where F (n, m) is mostly sparse, :math:`\Delta` (m, m) and E (m, r) are sparse, and K (r, r) is
dense. A projection on dummies has this form, with r the number of columns that are left once
the largest factor is absorbed. Sums over pairs of rows follow from
:math:`\sum_{ij} T_{ij}^2 u_i v_j = \operatorname{tr}(T D_u T D_v)`, with :math:`D_u` diagonal.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from weakiv import _checks
from weakiv._typing import Array
from weakiv._work import tick

_BLOCK = 2**21  # floats in the dense part of one step: 16 MB
_FULL = (
    0.05  # a sparse matrix with more of its entries is multiplied faster as a dense one
)


def steps(count: int, size: int) -> Iterator[slice]:
    """Cut ``count`` things of ``size`` floats each into steps that fit in memory."""
    step = max(_BLOCK // max(size, 1), 1)
    for at in range(0, count, step):
        tick()
        yield slice(at, min(at + step, count))


def equal_groups(groups: Array) -> Iterator[Array]:
    """Yield the members of all the groups of each size, as (groups, size)."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield order[starts[sizes == size, None] + np.arange(size)]


def product(left: sparse.csr_array, right: Array) -> Array:
    """Multiply a sparse matrix by a dense one, in the faster way."""
    if left.nnz > _FULL * left.shape[0] * left.shape[1]:
        return np.asarray(left.toarray() @ right)
    return np.asarray(left @ right)


def diagonal(values: Array) -> sparse.csr_array:
    """Return the sparse matrix with this diagonal."""
    places = np.arange(len(values) + 1)
    return sparse.csr_array((values, places[:-1], places), (len(values),) * 2)


@dataclass(frozen=True)
class Tall:
    """The matrix F: sparse and dense parts, side by side."""

    parts: list[Any]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.parts[0].shape[0], sum(x.shape[1] for x in self.parts)

    def times(self, coefs: Array) -> Array:
        """Return F c."""
        edges = np.cumsum([x.shape[1] for x in self.parts])[:-1]
        pairs = zip(self.parts, np.split(coefs, edges), strict=True)
        return np.asarray(sum(part @ own for part, own in pairs))

    def sums(self, values: Array) -> Array:
        """Return F'v."""
        return np.concatenate([x.T @ values for x in self.parts])

    def mapped(self, left: sparse.csr_array) -> "Tall":
        """Return a sparse matrix times F, which scales or sums its rows."""
        return Tall([left @ x for x in self.parts])

    def take(self, rows: Array | slice) -> "Tall":
        """Return some rows."""
        return Tall([x[rows] for x in self.parts])

    def joined(self) -> sparse.csr_array:
        """Return F as one sparse matrix."""
        return sparse.hstack([sparse.csr_array(x) for x in self.parts], format="csr")

    def cross(self, other: "Tall") -> sparse.csr_array:
        """Return F' times another."""
        blocks = [[sparse.csr_array(a.T @ b) for b in other.parts] for a in self.parts]
        return sparse.block_array(blocks, format="csr")


@dataclass(frozen=True)
class Factored:
    """The matrix T."""

    f: Tall
    delta: sparse.csr_array
    e: sparse.csr_array
    k: Array

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(
            Tall(self.f.parts + other.f.parts),
            sparse.block_diag([self.delta, other.delta], format="csr"),
            sparse.block_diag([self.e, other.e], format="csr"),
            linalg.block_diag(self.k, other.k),
        )

    def __neg__(self) -> "Factored":
        return replace(self, delta=-self.delta, k=-self.k)

    def middle(self, sums: Array) -> Array:
        """Multiply by the matrix between F and F'."""
        return np.asarray(self.delta @ sums + self.e @ (self.k @ (self.e.T @ sums)))

    def times(self, values: Array) -> Array:
        """Return T v."""
        return self.f.times(self.middle(self.f.sums(values)))

    def among(self, rows: Array) -> "Factored":
        """Return the matrix of some rows and the same columns."""
        return replace(self, f=self.f.take(rows))

    def columns(self, places: slice) -> Array:
        """Return a few columns of T."""
        return self.f.times(self.middle(self.f.take(places).joined().T.toarray()))

    def diagonal(self) -> Array:
        """Return the diagonal."""
        out = np.empty(self.f.shape[0])
        for rows in steps(len(out), len(self.k)):
            f = self.f.take(rows).joined()
            left = f @ self.e
            out[rows] = (f @ self.delta).multiply(f).sum(axis=1)
            out[rows] += left.multiply(product(left, self.k)).sum(axis=1)
        return out

    def traces(self, grams: list[sparse.csr_array]) -> Array:
        """Return the table of tr(T A T B), given F'A F for some symmetric matrices A."""
        _checks.memory(
            (len(grams) + 3) * self.k.size,
            f"A sum over pairs of rows, with {len(self.k):,} columns that are not absorbed,",
            "Use the jackknife LM test, which needs none.",
        )
        near = [self.delta @ x for x in grams]
        half = [x @ self.e for x in grams]
        far = [product((self.e.T @ x).tocsr(), self.k) for x in half]
        out = np.empty((len(grams),) * 2)
        for a, b in itertools.combinations_with_replacement(range(len(grams)), 2):
            tick()
            mixed = half[a].T @ (self.delta @ half[b])
            out[a, b] = out[b, a] = (
                near[a].multiply(near[b].T).sum()
                + 2 * mixed.multiply(self.k).sum()
                + np.einsum("ij,ji->", far[a], far[b])
            )
        return out
