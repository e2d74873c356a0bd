"""Absorbing fixed effects.

The effect with the most levels is swept out exactly by group means. What is left
for the others is a system with one unknown per level, built from a sparse table of
counts, so that no iteration ever touches the rows. With dummies D1 and D2 that
system is ``(D2' M1 D2) a = D2' M1 y`` (Gaure 2013).
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from weakiv._checks import listed
from weakiv._design.triangle import row_blocks
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array

_DIRECT = 1200  # up to this many levels besides the largest effect's are solved exactly
_ITERATIONS = 20_000


def without_singletons(effects: Sequence[Array], rows: Array) -> Array:
    """Unmark rows that are alone in a level, until none is."""
    rows = rows.copy()
    while rows.any():
        alone = np.zeros(rows.sum(), dtype=bool)
        for codes in effects:
            used = codes[rows]
            alone |= (np.bincount(used) == 1)[used]
        if not alone.any():
            break
        rows[rows] = ~alone
    return rows


class Absorber:
    """The projection off some effects, each given as codes without gaps."""

    def __init__(self, effects: Mapping[str, Array], weights: Array | None) -> None:
        self.effects, self.weights = dict(effects), weights
        self.levels = {name: int(codes.max()) + 1 for name, codes in effects.items()}
        first, *others = sorted(effects, key=lambda name: -self.levels[name])
        self.order = first, *others
        self.first, self.others = effects[first], [effects[name] for name in others]
        self.sizes = np.bincount(self.first, weights).astype(float)
        self.offsets = np.cumsum([0, *(self.levels[name] for name in others)])
        self.exact = self.offsets[-1] <= _DIRECT
        self.rank = len(self.sizes)
        if others:
            self.cross = sparse.hstack(
                [self._table(self.first, x) for x in self.others], "csr"
            )
            gram = sparse.block_array(
                [[self._table(a, b) for b in self.others] for a in self.others],
                format="csr",
            )
            self.unit = 1 / np.sqrt(gram.diagonal())
            scaling = sparse.diags_array(self.unit)
            self.gram = scaling @ gram @ scaling
            self.cross = (self.cross @ scaling).tocsr()
            self.means = sparse.diags_array(1 / self.sizes) @ self.cross
            self.rank += self._factorize()

    def _table(self, rows: Array, columns: Array) -> sparse.csr_array:
        """Return the weight in each pair of levels."""
        if rows is columns:
            return sparse.diags_array(
                np.bincount(rows, self.weights).astype(float), format="csr"
            )
        weights = np.ones(len(rows)) if self.weights is None else self.weights
        return sparse.csr_array((weights, (rows, columns)))

    def _factorize(self) -> int:
        """Return the rank that the other effects add: exact, or for huge ones a bound."""
        if self.exact:
            values, vectors = np.linalg.eigh(
                (self.gram - self.cross.T @ self.means).toarray()
            )
            kept = values > 1e-12
            self.root = vectors[:, kept] / np.sqrt(values[kept])
            return int(kept.sum())
        rank, seen = 0, [self.first]
        for codes in self.others:
            rank += int(codes.max()) + 1 - max(self._components(x, codes) for x in seen)
            seen.append(codes)
        return rank

    def _components(self, first: Array, second: Array) -> int:
        table = self._table(first, second)
        graph = sparse.block_array([[None, table], [table.T, None]], format="csr")
        return int(csgraph.connected_components(graph, directed=False)[0])

    def sweep(self, column: Array, name: str) -> None:
        """Replace a column by its weighted least squares residuals."""
        self._demean(column)
        if not self.others:
            return
        if not self.exact:
            self._demean(
                column
            )  # or rounding would leave the system without a solution
        weighted = column if self.weights is None else column * self.weights
        sums = self.unit * np.concatenate(
            [np.bincount(x, weighted) for x in self.others]
        )
        if self.exact:
            coefs = self.root @ (self.root.T @ sums)
        else:
            coefs = self._iterate(sums, 1e-13 * np.sqrt(weighted @ column), name)
        column += (self.means @ coefs)[self.first]
        for codes, (start, stop) in zip(
            self.others, itertools.pairwise(self.offsets), strict=True
        ):
            column -= (self.unit * coefs)[start:stop][codes]

    def solve(self, sums: Mapping[str, Array]) -> dict[str, Array]:
        """Return the effects' coefficients, given weighted sums of shape (levels, m).

        An effect that is left out has sums of zero, and is not returned.
        """
        first, *others = self.order
        width = next(iter(sums.values())).shape[1]
        found = {first: sums[first] / self.sizes[:, None]} if first in sums else {}
        if not others:
            return found
        right = self.unit[:, None] * np.vstack(
            [sums.get(name, np.zeros((self.levels[name], width))) for name in others]
        )
        sizes = np.linalg.norm(right, axis=0)
        if first in sums:
            right -= self.means.T @ sums[first]
            sizes += np.linalg.norm(found[first] * np.sqrt(self.sizes)[:, None], axis=0)
        if self.exact:
            coefs = self.root @ (self.root.T @ right)
        else:
            tolerances = 1e-9 * sizes + 1e-13 * sizes.max()
            coefs = np.transpose(
                [
                    self._iterate(*x, "a draw")
                    for x in zip(right.T, tolerances, strict=True)
                ]
            )
        if first in sums:
            found[first] -= self.means @ coefs
        parts = np.split(self.unit[:, None] * coefs, self.offsets[1:-1])
        return found | {n: x for n, x in zip(others, parts, strict=True) if n in sums}

    def _demean(self, column: Array) -> None:
        weighted = column if self.weights is None else column * self.weights
        column -= (np.bincount(self.first, weighted) / self.sizes)[self.first]

    def _iterate(self, sums: Array, tolerance: float, name: str) -> Array:
        back = self.cross.T.tocsr()
        system = sparse_linalg.LinearOperator(
            self.gram.shape,
            lambda x: self.gram @ x - back @ (self.means @ x),
            dtype=float,
        )
        coefs, failed = sparse_linalg.cg(
            system, sums, rtol=1e-12, atol=tolerance, maxiter=_ITERATIONS
        )
        if failed:
            raise ValueError(
                f"Absorbing {listed(self.effects)} from {name!r} did not converge in "
                f"{_ITERATIONS:,} iterations, because few rows link the effects. Keep a "
                "well-connected part of the data, or absorb fewer or coarser effects."
            )
        return coefs

    def nested(self, clusterings: Sequence[Array]) -> int:
        """Return ``nested_rank`` for these effects."""
        if all(
            any(is_within(codes, groups) for groups in clusterings)
            for codes in self.effects.values()
        ):
            return self.rank - 1
        return nested_rank(self.effects, clusterings)

    def leverage(self) -> Array:
        """Return each row's leverage in the regression on the effects."""
        if not self.exact:
            raise UnavailableError(
                f"HC2 and HC3 need leverages, which take too long with more than {_DIRECT:,} "
                "levels besides those of the largest effect. Use HC1 or cluster."
            )
        total = 1 / self.sizes[self.first]
        if self.others:
            own = self.unit[:, None] * self.root
            for rows in row_blocks(len(total), self.root.shape[1]):
                parts = zip(self.others, self.offsets, strict=False)
                rest = sum(own[start + codes[rows]] for codes, start in parts)
                total[rows] += np.sum(
                    (rest - self.means[self.first[rows]] @ self.root) ** 2, axis=1
                )
        return total if self.weights is None else total * self.weights


def nested_rank(effects: Mapping[str, Array], clusterings: Sequence[Array]) -> int:
    """Return the degrees of freedom in effects that lie within clusters.

    Clustering already allows for those. The constant is not among them.
    """
    inside = {
        name: codes
        for name, codes in effects.items()
        if any(is_within(codes, groups) for groups in clusterings)
    }
    return Absorber(inside, None).rank - 1 if inside else 0


def is_within(codes: Array, groups: Array) -> bool:
    """Tell whether each level lies in one group."""
    owner = np.empty(codes.max() + 1, groups.dtype)
    owner[codes] = groups
    return bool((owner[codes] == groups).all())
