r"""Clustered rows: K is 1 for two rows that share a group, and otherwise 0.

With :math:`t_g` the sum of the scores in group g, one grouping gives
:math:`\hat V = c \sum_g t_g t_g'` (Liang and Zeger 1986). For two, see ``variance``.
The scores are (n, m), and their sums (G, m).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance, Units
from weakiv._covariance.variance import Variance
from weakiv._typing import Array


def indicator(groups: Array, count: int) -> sparse.csc_array:
    """Return the sparse matrix that sums rows within groups."""
    size = len(groups)
    return sparse.csc_array((np.ones(size), groups, np.arange(size + 1)), (count, size))


def group_sums(blocks: Blocks, groupings: list[Array]) -> list[Array]:
    """Return the scores' sums within the groups of each grouping."""
    counts, totals = [x.max() + 1 for x in groupings], [np.zeros(())] * len(groupings)
    for rows, scores in blocks:
        for i, groups in enumerate(groupings):
            totals[i] = totals[i] + indicator(groups[rows], counts[i]) @ scores
    return totals


@dataclass(frozen=True)
class Clustered(Covariance):
    """Any dependence within the groups, and none between them."""

    groups: Array

    def smoothed(self, scores: Array) -> Array:
        """Return the sum of each row's group."""
        return (self._summing @ scores)[self.groups]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the sum of the groups' outer products."""
        (sums,) = group_sums(blocks, [self.groups])
        return Variance(sums.T @ sums)

    def loadings(self, scores: Array) -> Array:
        """Return the groups' sums."""
        return (self._summing @ scores.T).T

    def largest_s(self, nobs: int) -> float:
        """Return the number of groups."""
        return int(self.groups.max()) + 1

    @property
    def groupings(self) -> list[Array]:
        """The one grouping."""
        return [self.groups]

    clusterings = groupings

    def independent_units(self, nobs: int) -> Array:
        """Return each row's group."""
        return self.groups

    def units(self, rows: int) -> Units:
        """Describe the groups."""
        count = int(self.groups.max()) + 1
        return Units("clusters", count, 1 / count, 1 / count)

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the groups' sums."""
        return [(slice(None), group_sums(blocks, self.groupings)[0])]

    @cached_property
    def _summing(self) -> sparse.csc_array:
        return indicator(self.groups, self.groups.max() + 1)


@dataclass(frozen=True)
class TwoWayClustered(Covariance):
    """Any dependence between rows that share either group."""

    may_be_indefinite = True
    coarse: Array  # the grouping with fewer groups
    fine: Array
    cells: Array  # in which the two cross

    def smoothed(self, scores: Array) -> Array:
        """Return the sum over the rows that share a group with each row."""
        ways = [self.coarse, self.fine, self.cells]
        sums = group_sums([(slice(None), scores)], ways)
        return sums[0][self.coarse] + sums[1][self.fine] - sums[2][self.cells]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the two one-way variances less that of the cells."""
        sums = group_sums(blocks, [self.coarse, self.fine, self.cells])
        coarse, fine, cells = (x.T @ x for x in sums)
        return Variance(coarse + fine - cells, cells)

    def units(self, rows: int) -> Units:
        """Describe the groups of both kinds, each kind with half of the variance."""
        counts = [int(groups.max()) + 1 for groups in self.groupings]
        centring = sum(1 / count for count in counts)
        return Units("clusters", min(counts), centring, centring / 4)

    def unit_scores(self, blocks: Blocks) -> Blocks:
        """Return the sums of the coarse groups, and then of the fine ones."""
        return [(slice(None), np.vstack(group_sums(blocks, self.groupings)))]

    @property
    def groupings(self) -> list[Array]:
        """The two groupings, the coarser first."""
        return [self.coarse, self.fine]

    clusterings = groupings

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return int(self.cells.max()) // 4 + 1
