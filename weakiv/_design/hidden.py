r"""The share of each unit's noise that the controls take out of its score.

With H the hat matrix of the controls and effects, Z the instruments less their fit on
those, and errors of equal variance, unit g's score loses the share

.. math:: \lambda_g = \operatorname{tr}(Z_g' H_{gg} Z_g) / \operatorname{tr}(Z_g' Z_g)

of its variance (Bell and McCaffrey 2002, §2). For a row that is its leverage. Under a
kernel K there is one share, :math:`\operatorname{tr} Z'(K \circ H) Z / k`.
"""

import numpy as np
from scipy import sparse

from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._covariance.kernels import Autocorrelated
from weakiv._design.absorb import is_within
from weakiv._design.columns import cross
from weakiv._design.linear import LinearDesign
from weakiv._typing import Array

_NEGLIGIBLE = 2e-3  # a share that is known to be below this is not computed
_MOST = 0.9  # a unit that the controls fit has no score, and says nothing of its noise


def hidden_shares(design: LinearDesign, cov: Covariance) -> Array:
    """Return a share for each of the covariance's units, or one for all."""
    leverage = design.leverage(design.basis[:, design.w])
    if isinstance(cov, Autocorrelated):
        shares = np.array([_of_kernel(design, cov, leverage)])
    elif cov.groupings:
        shares = np.concatenate(
            [_of_groups(design, x, leverage) for x in cov.groupings]
        )
    else:
        shares = design.per_copy(leverage + _of_effects(design))
    return np.clip(shares, 0, _MOST)


def _of_effects(design: LinearDesign) -> Array | float:
    if design.absorber and design.absorber.exact:
        return design.absorber.leverage()
    # Effects with so many levels are nearly orthogonal.
    return sum(x**2 for sets in design.effect_bases() for _, x in sets) + 0.0


def _of_groups(design: LinearDesign, groups: Array, leverage: Array) -> Array:
    count = int(groups.max()) + 1
    # The instruments are orthogonal to an effect within each of its levels.
    crossed = [x for x in design.effect_bases() if not is_within(x[0][0], groups)]
    with_controls = np.bincount(groups, leverage).max() > _NEGLIGIBLE
    hidden = np.zeros(count)
    if not crossed and not with_controls:
        return hidden
    z = np.ascontiguousarray(design.values(design.basis[:, design.z]).T)
    if with_controls:
        controls, places = (
            design.values(design.basis[:, design.w]),
            np.arange(len(groups) + 1),
        )
        for column in z:
            sums = (
                sparse.csc_array((column, groups, places), (count, len(groups)))
                @ controls
            )
            hidden += np.sum(sums**2, axis=1)
    for sets in crossed:
        cells = cross(groups, sets[0][0])
        owner = np.empty(cells.max() + 1, groups.dtype)
        owner[cells] = groups
        for _, entries in sets:
            sums = indicator(cells, len(owner)) @ (z * entries).T
            hidden += np.bincount(owner, np.sum(sums**2, axis=1), count)
    return hidden / (np.bincount(groups, np.einsum("ji,ji->i", z, z)) + 1e-300)


def _of_kernel(design: LinearDesign, cov: Autocorrelated, leverage: Array) -> float:
    parts: list[tuple[Covariance, Array]] = []
    if cov.smoothed(leverage[:, None]).max() > _NEGLIGIBLE:
        parts += [(cov, design.values(x)) for x in design.basis[:, design.w].T]
    for sets in design.effect_bases():
        linked = cov.within(sets[0][0])
        parts += [(linked, entries) for _, entries in sets]
    z, hidden = design.values(design.basis[:, design.z]), 0.0
    for linked, column in parts:
        scores = z * column[:, None]
        hidden += np.sum(scores * linked.smoothed(scores))
    return hidden / design.k
