r"""The share of each unit's noise that the controls take out of its score.

With H the hat matrix of the controls and effects, Z the instruments less their fit on
those, and errors of equal variance, unit g's score loses the share

.. math:: \lambda_g = \operatorname{tr}(Z_g' H_{gg} Z_g) / \operatorname{tr}(Z_g' Z_g)

of its variance (Bell and McCaffrey 2002, §2). For a row that is its leverage. Under a
kernel K there is one share, :math:`\operatorname{tr} Z'(K \circ H) Z / k`.
"""

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._covariance.kernels import Autocorrelated
from weakiv._design.absorb import is_within
from weakiv._design.columns import cross
from weakiv._design.linear import LinearDesign
from weakiv._design.triangle import row_blocks
from weakiv._typing import Array

_NEGLIGIBLE = 5e-3  # a share that is known to be below this is not computed
_FEW = 2000  # groups
_ROWS_PER_GROUP = 200  # in a block, so that the loop over groups costs little
_MOST = 0.9  # a unit that the controls fit has no score, and says nothing of its noise


def hidden_shares(design: LinearDesign, cov: Covariance) -> Array:
    """Return a share for each of the covariance's units, or one for all."""
    if isinstance(cov, Autocorrelated):
        shares = np.array([_of_kernel(design, cov)])
    elif cov.groupings:
        shares = np.concatenate([_of_groups(design, x) for x in cov.groupings])
    else:
        shares = design.per_copy(_of_controls(design) + _of_effects(design))
    return np.clip(shares, 0, _MOST)


def _of_controls(design: LinearDesign) -> Array:
    return design.leverage(design.basis[:, design.w])


def _of_effects(design: LinearDesign) -> Array | float:
    if design.absorber and design.absorber.exact:
        return design.absorber.leverage()
    # Effects with so many levels are nearly orthogonal.
    return sum(x**2 for sets in design.effect_bases() for _, x in sets) + 0.0


def _of_groups(design: LinearDesign, groups: Array) -> Array:
    count = int(groups.max()) + 1
    shares = np.zeros(count)
    # A group's total leverage bounds its share, and is quicker to find if they are many.
    few = count <= _FEW
    if few or np.bincount(groups, _of_controls(design)).max() > _NEGLIGIBLE:
        shares += _by_controls(design, groups, count)
    # The instruments are orthogonal to an effect within each of its levels.
    crossed = [x for x in design.effect_bases() if not is_within(x[0][0], groups)]
    if not crossed:
        return shares
    z = np.ascontiguousarray(design.values(design.basis[:, design.z]).T)
    total = np.bincount(groups, np.einsum("ji,ji->i", z, z)) + 1e-300
    for sets in crossed:
        cells = cross(groups, sets[0][0])
        owner = np.empty(cells.max() + 1, groups.dtype)
        owner[cells] = groups
        for _, entries in sets:
            sums = indicator(cells, len(owner)) @ (z * entries).T
            shares += np.bincount(owner, np.sum(sums**2, axis=1), count) / total
    return shares


def _by_controls(design: LinearDesign, groups: Array, count: int) -> Array:
    """Return the groups' shares from the controls alone."""
    maps, q = design.basis[:, : design.q + design.k], design.q
    products = np.zeros((count, q + design.k, design.k))
    for rows in row_blocks(design.rows, q + design.k, _ROWS_PER_GROUP * count):
        order = np.argsort(groups[rows])
        codes, starts = np.unique(groups[rows][order], return_index=True)
        blocks = np.split(design.values(maps, rows)[order], starts[1:])
        products[codes] += [block.T @ block[:, q:] for block in blocks]
    total = np.einsum("gii->g", products[:, q:])
    return np.sum(products[:, :q] ** 2, axis=(1, 2)) / (total + 1e-300)


def _of_kernel(design: LinearDesign, cov: Autocorrelated) -> float:
    parts: list[tuple[Covariance, Array]] = []
    if cov.smoothed(_of_controls(design)[:, None]).max() > _NEGLIGIBLE:
        parts += [(cov, design.values(x)) for x in design.basis[:, design.w].T]
    for sets in design.effect_bases():
        linked = cov.within(sets[0][0])
        parts += [(linked, entries) for _, entries in sets]
    z, hidden = design.values(design.basis[:, design.z]), 0.0
    for linked, column in parts:
        scores = z * column[:, None]
        hidden += np.sum(scores * linked.smoothed(scores))
    return hidden / design.k
