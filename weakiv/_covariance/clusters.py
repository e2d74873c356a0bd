r"""Clustered rows: K is 1 for two rows that share a group, and otherwise 0.

With :math:`t_g` the sum of the scores in group g, one grouping gives
:math:`\hat V = c \sum_g t_g t_g'` (Liang and Zeger 1986). For two, see ``variance``.
The scores are (n, m), and their sums (G, m).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance, Facts, Units
from weakiv._covariance.variance import Variance
from weakiv._data.columns import cross
from weakiv._numerics.factored import equal_groups, steps
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

_LONG = 20_000  # rows


def indicator(groups: Array, count: int) -> sparse.csc_array:
    """Return the sparse matrix that sums rows within groups."""
    size = len(groups)
    return sparse.csc_array((np.ones(size), groups, np.arange(size + 1)), (count, size))


def group_sums(blocks: Blocks, groupings: Sequence[Array]) -> list[Array]:
    """Return the scores' sums within the groups of each grouping."""
    counts, totals = [x.max() + 1 for x in groupings], [np.zeros(())] * len(groupings)
    for rows, scores in blocks:
        for i, groups in enumerate(groupings):
            totals[i] = totals[i] + indicator(groups[rows], counts[i]) @ scores
    return totals


def hidden_in_groups(
    groups: Array, among: Callable[[Array], Array], values: Array, root: Array
) -> Array:
    """Return (K o H) v for a K that sums rows within groups, and applies ``among`` to the sums."""
    count, out = int(groups.max()) + 1, np.empty(values.shape)
    members = [rows for rows in equal_groups(groups) if rows.size]
    blocks = [root[rows] for rows in members]
    for part in steps(values.shape[1], count * root.shape[1]):
        sums = np.zeros((count, root.shape[1], part.stop - part.start))
        for rows, block in zip(members, blocks, strict=True):
            sums[groups[rows[:, 0]]] = transpose(block) @ values[rows, part]
        sums = among(sums.reshape(count, -1)).reshape(sums.shape)
        for rows, block in zip(members, blocks, strict=True):
            out[rows, part] = block @ sums[groups[rows[:, 0]]]
    return out


@dataclass(frozen=True)
class _Groups(Covariance):
    """What one-way and two-way clusters share."""

    can_calibrate, repair = True, ""

    @property
    @abstractmethod
    def ways(self) -> list[Array]:
        """The groupings, the coarser first."""

    @cached_property
    def facts(self) -> Facts:
        """The clusters are independent. Of two kinds, the fewer count."""
        return Facts(
            units="clusters",
            count=int(self.ways[0].max()) + 1,
            independent=True,
            serial=False,
            groupings=self.ways,
            diagonal=1.0,
        )

    def repeated(self, counts: Array) -> Covariance:
        """Return the same, as the copies of a row lie in one cluster."""
        return self

    def most_hidden(self, leverage: Array) -> float:
        """Return the clusters' largest total leverage."""
        return sum(np.bincount(groups, leverage).max() for groups in self.ways)

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the sums of the groups, the coarser first."""
        return [(slice(None), np.vstack(group_sums(blocks, self.ways)))]


@dataclass(frozen=True)
class Clustered(_Groups):
    """Any dependence within the groups, and none between them."""

    groups: Array

    @property
    def ways(self) -> list[Array]:
        """The one grouping."""
        return [self.groups]

    def smoothed(self, scores: Array) -> Array:
        """Return the sum of each row's group."""
        return (self._summing @ scores)[self.groups]

    def within(self, codes: Array) -> Covariance:
        """Return the clusters in which the groups and the codes cross."""
        return replace(self, groups=cross(self.groups, codes))

    def meat(self, blocks: Blocks) -> Variance:
        """Return the sum of the groups' outer products."""
        (sums,) = group_sums(blocks, [self.groups])
        return Variance(sums.T @ sums)

    def hidden(self, values: Array, root: Array) -> Array:
        """Return each group's block of H times its values."""
        out = np.empty(values.shape)
        for members in equal_groups(self.groups):
            size, width = members.shape[1], root.shape[1] + values.shape[1]
            for part in steps(len(members), size * width):
                rows = members[part]
                block = root[rows]
                if size < root.shape[1]:
                    out[rows] = (block @ transpose(block)) @ values[rows]
                else:
                    out[rows] = block @ (transpose(block) @ values[rows])
        return out

    def loadings(self, scores: Array) -> Array:
        """Return the groups' sums."""
        if scores.shape[1] < _LONG:
            return (self._summing @ scores.T).T
        # The product would first copy the scores into the other order.
        return np.array([np.bincount(self.groups, x) for x in scores])

    def largest_s(self, nobs: int) -> float:
        """Return the number of groups."""
        return int(self.groups.max()) + 1

    def units(self, rows: int) -> Units:
        """Describe the groups."""
        count = int(self.groups.max()) + 1
        return Units("clusters", count, 1 / count, 1 / count)

    @cached_property
    def _summing(self) -> sparse.csc_array:
        return indicator(self.groups, self.groups.max() + 1)


@dataclass(frozen=True)
class TwoWayClustered(_Groups):
    """Any dependence between rows that share either group."""

    repair = "the sum of the two one-way variances"
    coarse: Array  # the grouping with fewer groups
    fine: Array
    cells: Array  # in which the two cross

    @property
    def ways(self) -> list[Array]:
        """The two groupings, the coarser first."""
        return [self.coarse, self.fine]

    def smoothed(self, scores: Array) -> Array:
        """Return the sum over the rows that share a group with each row."""
        coarse, fine, cells = (x.smoothed(scores) for x in self._one_way)
        return coarse + fine - cells

    def within(self, codes: Array) -> Covariance:
        """Return the clusters in which each grouping and the codes cross."""
        coarse, fine, cells = (cross(x.groups, codes) for x in self._one_way)
        return replace(self, coarse=coarse, fine=fine, cells=cells)

    def meat(self, blocks: Blocks) -> Variance:
        """Return the two one-way variances less that of the cells."""
        sums = group_sums(blocks, [self.coarse, self.fine, self.cells])
        coarse, fine, cells = (x.T @ x for x in sums)
        return Variance(coarse + fine - cells, cells)

    def hidden(self, values: Array, root: Array) -> Array:
        """Return what the two groupings hide, less what the cells do."""
        coarse, fine, cells = (x.hidden(values, root) for x in self._one_way)
        return coarse + fine - cells

    def units(self, rows: int) -> Units:
        """Describe the groups of both kinds, each kind with half of the variance."""
        counts = [int(groups.max()) + 1 for groups in self.ways]
        centring = sum(1 / count for count in counts)
        return Units("clusters", min(counts), centring, centring / 4)

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return int(self.cells.max()) // 4 + 1

    @cached_property
    def _one_way(self) -> list[Clustered]:
        return [clustered_by(x) for x in (self.coarse, self.fine, self.cells)]


def clustered_by(groups: Array) -> Clustered:
    """Return one-way clusters with no small-sample factor."""
    return Clustered("cluster", "cluster", False, groups)
