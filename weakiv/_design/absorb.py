"""Absorbing fixed effects.

The effect with the most levels is swept out exactly by group means. What is left
for the others is a system with one unknown per level, built from a sparse table of
counts, so that no iteration ever touches the rows. With dummies D1 and D2 that
system is ``(D2' M1 D2) a = D2' M1 y`` (Gaure 2013).

An effect with slopes has a further set of columns for each slope: its dummies times
that variable. Made orthogonal within each level, they are swept out as dummies are.

The effects' hat matrix is ``H1 + R R'``. H1 is that of the largest effect, which has a block for
each level, and R is an orthonormal basis of ``M1 D2``, called the *remainder*.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from weakiv._cache import cached_property
from weakiv._checks import listed
from weakiv._data.columns import is_within
from weakiv._data.values import Slopes
from weakiv._exceptions import UnavailableError
from weakiv._numerics.factored import steps
from weakiv._typing import Array

_DIRECT = 1200  # up to this many levels besides the largest effect's are solved exactly
_ITERATIONS = 20_000
# A remainder with more entries than the first number, or one that is not solved exactly, is
# replaced by so many random combinations of its columns (Johnson and Lindenstrauss 1984).
_WHOLE, _COMBINATIONS = 2**28, 64
_AT_LEAST = 4  # times the usual block of columns, since each block reads all the codes
_ASSUMED = 0.25  # the least eigenvalue of a system that is too large to find it
# A slope's variable with less of its length left in a level is rounding.
FLAT_SLOPE = 1e-12


@dataclass(frozen=True, eq=False)
class Dummies:
    """A column for each level, which holds ``values`` in its rows, or else 1.

    ``sizes`` are the columns' weighted squared lengths, and 1 for a column of zeros.
    """

    effect: str
    codes: Array
    values: Array | None
    sizes: Array
    rank: int

    def times(self, column: Array) -> Array:
        """Multiply each row by its value."""
        if self.values is None:
            return column
        return (column.T * self.values).T

    def sums(self, weighted: Array) -> Array:
        """Return the columns' products with a weighted column."""
        return np.bincount(self.codes, self.times(weighted))

    def remove(self, column: Array, weights: Array | None) -> None:
        """Take the column's weighted least squares fit out of it."""
        sums = self.sums(column if weights is None else column * weights)
        column -= self.times((sums / self.sizes)[self.codes])

    def unit_values(self, weights: Array | None) -> Array:
        """Return each row's entry once the columns are weighted and of length 1."""
        shares = (1 if weights is None else weights) / self.sizes[self.codes]
        return self.times(np.sqrt(shares))


def dummies_of(
    name: str,
    codes: Array,
    slopes: Slopes | None,
    weights: Array | None,
    flat: float = FLAT_SLOPE,
) -> list[Dummies]:
    """Return an effect's sets of columns, all orthogonal to each other."""
    found = []
    if slopes is None or slopes.intercept:
        sizes = np.bincount(codes, weights).astype(float)
        found.append(Dummies(name, codes, None, sizes, len(sizes)))
    for variable in () if slopes is None else slopes.values.T:
        values, scale = variable.copy(), 1 if weights is None else weights
        before = np.bincount(codes, scale * values**2)
        for earlier in 2 * found:  # the second pass removes the rounding of the first
            earlier.remove(values, weights)
        sizes = np.bincount(codes, scale * values**2)
        varies = sizes > flat**2 * before
        values *= varies[codes]
        sizes[~varies] = 1
        found.append(Dummies(name, codes, values, sizes, int(varies.sum())))
    return found


class Absorber:
    """The within transform for some fixed effects, each given as its rows' level numbers."""

    def __init__(
        self,
        effects: Mapping[str, Array],
        weights: Array | None,
        slopes: Mapping[str, Slopes],
    ) -> None:
        self.effects, self.weights, self.slopes = dict(effects), weights, slopes
        self.levels = {name: int(codes.max()) + 1 for name, codes in effects.items()}
        self.dummies = {
            name: dummies_of(name, codes, slopes.get(name), weights)
            for name, codes in without_redundant(effects, slopes).items()
        }
        self.first, *others = sorted(
            self.dummies.values(), key=lambda sets: -len(sets) * len(sets[0].sizes)
        )
        self.others = [x for sets in others for x in sets]
        self.has_constant = any(x.values is None for x in self.first + self.others)
        self.sizes = np.concatenate([x.sizes for x in self.first])
        self.exact = sum(len(x.sizes) for x in self.others) <= _DIRECT
        self.rank = sum(x.rank for x in self.first)
        if others:
            self.unit = 1 / np.sqrt(np.concatenate([x.sizes for x in self.others]))
            scaling = sparse.diags_array(self.unit)
            self.gram = scaling @ self._tables(self.others, self.others) @ scaling
            self.cross = (self._tables(self.first, self.others) @ scaling).tocsr()
            self.means = sparse.diags_array(1 / self.sizes) @ self.cross
            self.rank += self._factorize()

    def _tables(self, rows: list[Dummies], columns: list[Dummies]) -> sparse.csr_array:
        """Return the weighted products of the columns in two lists of sets."""
        weights = np.ones(len(rows[0].codes)) if self.weights is None else self.weights

        def table(a: Dummies, b: Dummies) -> sparse.csr_array:
            products = a.times(b.times(weights))
            if a.effect == b.effect:
                return sparse.diags_array(np.bincount(a.codes, products), format="csr")
            return sparse.csr_array((products, (a.codes, b.codes)))

        return sparse.block_array(
            [[table(a, b) for b in columns] for a in rows], format="csr"
        )

    def _factorize(self) -> int:
        """Return the rank that the other effects add: exact, or for huge ones a bound."""
        if self.exact:
            values, vectors = np.linalg.eigh(
                (self.gram - self.cross.T @ self.means).toarray()
            )
            kept = values > 1e-12
            self.root = vectors[:, kept] / np.sqrt(values[kept])
            self._least = values[kept].min(initial=1)
            return int(kept.sum())
        self._least = _ASSUMED
        rank, seen = 0, [x for x in self.first if x.values is None]
        for own in self.others:
            rank += own.rank
            if own.values is None:
                rank -= max((self._components(x, own) for x in seen), default=0)
                seen.append(own)
        return rank

    def _components(self, first: Dummies, second: Dummies) -> int:
        table = self._tables([first], [second])
        graph = sparse.block_array([[None, table], [table.T, None]], format="csr")
        return int(csgraph.connected_components(graph, directed=False)[0])

    def sweep(self, column: Array, name: str) -> None:
        """Replace a column by its weighted least squares residuals."""
        self._sweep_first(column)
        if self.others:
            for own, part in self._spread(self._solve_others(column, name)).items():
                column -= own.times(part[own.codes])

    def _sweep_first(self, column: Array) -> None:
        # If it iterates, rounding from a single pass would leave it without a solution.
        for own in self.first if self.exact else 2 * self.first:
            own.remove(column, self.weights)

    def _solve_others(self, column: Array, name: str) -> Array:
        """Return the other effects' scaled coefficients, for a column without the first."""
        weighted = column if self.weights is None else column * self.weights
        sums = self.unit * np.concatenate([x.sums(weighted) for x in self.others])
        if self.exact:
            return self.root @ (self.root.T @ sums)
        return self._iterate(sums, 1e-13 * np.sqrt(weighted @ column), name)

    def _spread(self, coefs: Array) -> dict[Dummies, Array]:
        """Return each set's coefficients in M1 D2 times these scaled ones."""
        return self._split(-(self.means @ coefs), (self.unit * coefs.T).T)

    def _split(self, first: Array, others: Array) -> dict[Dummies, Array]:
        """Return each set's part of the coefficients."""
        found: dict[Dummies, Array] = {}
        for sets, coefs in (self.first, first), (self.others, others):
            edges = np.cumsum([len(x.sizes) for x in sets])[:-1]
            found |= dict(zip(sets, np.split(coefs, edges), strict=False))
        return found

    def solve(self, sums: Mapping[Dummies, Array]) -> dict[Dummies, Array]:
        """Return the sets' coefficients, given weighted sums of shape (levels, m).

        A set that is left out has sums of zero.
        """
        width = next(iter(sums.values())).shape[1]
        if not self.others:
            return {x: own / x.sizes[:, None] for x, own in sums.items()}

        def stacked(sets: list[Dummies]) -> Array:
            return np.vstack(
                [sums.get(x, np.zeros((len(x.sizes), width))) for x in sets]
            )

        right = self.unit[:, None] * stacked(self.others)
        sizes, has_first = np.linalg.norm(right, axis=0), self.first[0] in sums
        first = stacked(self.first) if has_first else np.zeros((0, width))
        if has_first:
            right -= self.means.T @ first
            sizes += np.linalg.norm(first / np.sqrt(self.sizes)[:, None], axis=0)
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
        if has_first:
            first = first / self.sizes[:, None] - self.means @ coefs
        found = self._split(first, self.unit[:, None] * coefs)
        return {x: found[x] for x in sums}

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
        """Return ``nested_rank`` for these effects' intercepts. Slopes always count."""
        if not self.slopes.keys() & self.effects.keys() and all(
            any(is_within(codes, groups) for groups in clusterings)
            for codes in self.effects.values()
        ):
            return self.rank - 1
        plain = {
            x.effect: x.codes for x in self.first + self.others if x.values is None
        }
        return nested_rank(plain, {}, clusterings)

    def leverage(self) -> Array:
        """Return each row's leverage in the regression on the effects."""
        if not self.exact:
            raise UnavailableError(
                f"HC2 and HC3 need leverages, which take too long with more than {_DIRECT:,} "
                "levels besides those of the largest effect. Use HC1 or cluster."
            )
        total = self.first_leverage()
        for columns in self._columns(self.root) if self.others else ():
            total += np.einsum("ij,ij->i", columns, columns)
        return total

    def first_leverage(self) -> Array:
        """Return the diagonal of H1."""
        return np.sum([x.unit_values(self.weights) ** 2 for x in self.first], axis=0)

    @property
    def is_wide(self) -> bool:
        """Whether R has far more columns than the random combinations that could stand for it."""
        return bool(self.others) and self._root.shape[1] > 2 * _COMBINATIONS

    def remainder(self, *, rough: bool = False) -> Iterator[Array]:
        """Yield R's weighted columns a few at a time, or with ``rough`` combinations of them."""
        if self.others:
            yield from self._columns(self._combinations if rough else self._root)

    def most_leverage(self) -> Array | float:
        """Return a bound on the diagonal of R R' that needs none of its columns."""
        if not self.others:
            return 0.0
        lengths = np.sqrt(sum(x.unit_values(None) ** 2 for x in self.others))
        means = np.sqrt(self.means.multiply(self.means).sum(axis=1))
        for own, part in self._split(means, self.unit).items():
            if own in self.first:
                lengths += np.abs(own.times(part[own.codes]))
        return lengths**2 * (1 if self.weights is None else self.weights) / self._least

    def _columns(self, root: Array) -> Iterator[Array]:
        rows = len(self.first[0].codes)
        for part in steps(root.shape[1], rows // _AT_LEAST):
            parts = self._spread(root[:, part]).items()
            columns: Any = sum(own.times(coefs[own.codes]) for own, coefs in parts)
            yield columns * (
                1 if self.weights is None else np.sqrt(self.weights)[:, None]
            )

    @property
    def _root(self) -> Array:
        """The scaled coefficients of the columns of R, or of those that stand for them."""
        most = max(_WHOLE // len(self.first[0].codes), _COMBINATIONS)
        if self.exact and self.root.shape[1] <= most:
            return self.root
        return self._combinations

    @cached_property
    def _combinations(self) -> Array:
        rng, rows = np.random.default_rng(0), len(self.first[0].codes)
        if self.exact:
            signs = rng.choice([-1.0, 1.0], (self.root.shape[1], _COMBINATIONS))
            return self.root @ signs / np.sqrt(_COMBINATIONS)
        found, scale = [], 1 if self.weights is None else np.sqrt(self.weights)
        for _ in range(_COMBINATIONS):
            noise = rng.choice([-1.0, 1.0], rows) / scale
            self._sweep_first(noise)
            found.append(self._solve_others(noise, "a draw"))
        return np.transpose(found) / np.sqrt(_COMBINATIONS)


def without_redundant(
    effects: Mapping[str, Array], slopes: Mapping[str, Slopes]
) -> dict[str, Array]:
    """Leave out each plain effect that another refines, as state-years do years."""
    kept = dict(effects)
    for name in [x for x in reversed(kept) if x not in slopes]:
        finer = [
            codes
            for other, codes in kept.items()
            if other != name and (other not in slopes or slopes[other].intercept)
        ]
        if any(x.max() >= kept[name].max() and is_within(x, kept[name]) for x in finer):
            del kept[name]
    return kept


def nested_rank(
    effects: Mapping[str, Array],
    slopes: Mapping[str, Slopes],
    clusterings: Sequence[Array],
) -> int:
    """Return the degrees of freedom in effects that lie within clusters.

    Clustering already allows for those. The constant is not among them.
    """
    inside = {
        name: codes
        for name, codes in effects.items()
        if any(is_within(codes, groups) for groups in clusterings)
    }
    if not inside:
        return 0
    absorber = Absorber(inside, None, slopes)
    return absorber.rank - int(absorber.has_constant)
