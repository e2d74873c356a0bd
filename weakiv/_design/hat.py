r"""The hat matrix H of a regression with absorbed effects, which is never formed.

.. math:: H = H_1 + R R' + Q Q',

where :math:`H_1` and R are the effects' (see ``absorb``), and Q is an orthonormal basis of the
other regressors, from which the effects are absorbed already (Frisch and Waugh 1933). So H is the
same however the effects are spelled. All columns carry the roots of the weights.

Residuals hide the part :math:`K \circ H` of the noise from a covariance with the matrix K (Bell
and McCaffrey 2002, §2, for clusters). The circle multiplies entry by entry.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from weakiv._covariance.base import Covariance
from weakiv._data.columns import is_within
from weakiv._design.absorb import Absorber, Dummies
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

# Random combinations understate what R hides by this factor with a chance below 1e-5.
_MARGIN = 2.5


@dataclass(frozen=True)
class Hat:
    """The orthonormal columns Q, (n, m), and any effects.

    An ``overstated`` one is quicker, and hides at least as much as the true one.
    """

    columns: Array
    effects: Absorber | None = None
    overstated: bool = False

    def hidden(self, cov: Covariance, values: Array) -> Array:
        """Return (K o H) v for the columns v."""
        out = sum((cov.hidden(values, root) for root in self._roots()), 0 * values)
        if self.effects:
            linked = cov.within(self.effects.first[0].codes)
            out += linked.hidden(values, self._first_entries())
        return out

    def between(self, groups: Array, left: Array, right: Array) -> Array:
        """Return ``left[g]' H[g, h] right[h]`` for each pair of groups, as (G, a, G, b)."""
        count = int(groups.max()) + 1
        first, second = (_by_code(groups, count, x).T for x in (left, right))
        out = np.zeros((first.shape[0], second.shape[0]))
        for root in self._roots():
            out += (first @ root) @ (second @ root).T
        if self.effects:
            codes = self.effects.first[0].codes
            root = _by_code(codes, int(codes.max()) + 1, self._first_entries())
            out += ((first @ root) @ (second @ root).T).toarray()
        return out.reshape(count, left.shape[1], count, right.shape[1])

    def entries(self, rows: Array, others: Array) -> Array:
        """Return H at these pairs of rows."""
        out = np.zeros(len(rows))
        for root in self._roots():
            out += np.einsum("ij,ij->i", root[rows], root[others])
        if self.effects:
            codes, first = self.effects.first[0].codes, self._first_entries()
            same = codes[rows] == codes[others]
            out += np.einsum("ij,ij->i", first[rows], first[others]) * same
        return out

    @property
    def leverage(self) -> Array:
        """The diagonal of H."""
        roots = [*self._roots(), *([self._first_entries()] if self.effects else [])]
        return sum(map(squared, roots), np.zeros(len(self.columns)))

    def _roots(self) -> Iterator[Array]:
        if self.columns.size:
            yield self.columns
        if self.effects and self.overstated:
            yield from (_MARGIN**0.5 * x for x in self.effects.remainder(rough=True))
        elif self.effects:
            yield from self.effects.remainder()

    def _first_entries(self) -> Array:
        """Return each row's entries in the orthonormal columns of the largest effect."""
        assert self.effects
        weights = self.effects.weights
        return np.column_stack([x.unit_values(weights) for x in self.effects.first])


def _by_code(codes: Array, count: int, columns: Array) -> Any:
    """Return the columns' products with the codes' dummies, as a sparse matrix."""
    rows, width = columns.shape
    places = (width * codes[:, None] + np.arange(width)).ravel()
    starts = width * np.arange(rows + 1)
    return sparse.csr_array((columns.ravel(), places, starts), (rows, count * width))


def most_hidden(cov: Covariance, leverage: Array, effects: Absorber | None) -> float:
    """Return a quick bound on the share that H hides of any column from which it is absorbed.

    ``leverage`` is the diagonal of Q Q'.
    """
    if effects is None:
        return cov.most_hidden(leverage)
    groupings = cov.facts.groupings

    def is_nested(dummies: Dummies) -> bool:
        # Each level's rows are then summed, and the column's sums there are zero.
        return len(groupings) == 1 and is_within(dummies.codes, groupings[0])

    if all(map(is_nested, effects.first + effects.others)):
        return cov.most_hidden(leverage)
    bound, first = cov.most_hidden(leverage + effects.most_leverage()), effects.first[0]
    if is_nested(first):
        return bound
    return bound + cov.within(first.codes).most_hidden(effects.first_leverage())
