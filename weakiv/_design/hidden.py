r"""The share of each unit's noise that the controls take out of its score.

With H the hat matrix of the controls and effects, Z the instruments less their fit on
those, and errors of equal variance, unit g's score loses the share

.. math:: \lambda_g = \operatorname{tr}(Z_g' H_{gg} Z_g) / \operatorname{tr}(Z_g' Z_g)

of its variance (Bell and McCaffrey 2002, §2). For a row that is its leverage. Under a
kernel K there is one share, :math:`\operatorname{tr} Z'(K \circ H) Z / k`.
"""

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import clustered_by
from weakiv._design.hat import Hat, most_hidden
from weakiv._design.linear import LinearDesign
from weakiv._typing import Array

_NEGLIGIBLE = 5e-3  # a share that is known to be below this is not computed
_FEW = 2000  # groups, whose shares are always computed
_MOST = 0.9  # a unit that the controls fit has no score, and says nothing of its noise


def hidden_shares(design: LinearDesign, cov: Covariance) -> Array:
    """Return a share for each of the covariance's units, or one for all."""
    return _shares(design, cov, design.basis[:, design.w])


def hidden_in_residuals(design: LinearDesign, cov: Covariance) -> Array:
    """Return the share for each row's unit, when H has the instruments too."""
    if (units := cov.independent_units(design.rows)) is None:
        return np.full(design.rows, _of_kernel(design, cov, design.basis))
    return _shares(design, cov, design.basis)[units]


def restored(shares: Array) -> Array:
    """Return the factors that give scores back the noise that is hidden."""
    return np.asarray((1 - np.clip(shares, 0, _MOST)) ** -0.5)


def _shares(design: LinearDesign, cov: Covariance, basis: Array) -> Array:
    if cov.cosines:
        return np.array([(design.absorbed + design.q) / design.nobs])
    if cov.facts.serial:
        shares = np.array([_of_kernel(design, cov, basis)])
    elif cov.clusterings:
        shares = np.concatenate([of_groups(design, x, basis) for x in cov.clusterings])
    else:
        assert cov.has_independent_rows
        effects = Hat(np.zeros((design.rows, 0)), design.absorber).leverage
        shares = design.per_copy(design.leverage(basis) + effects)
    return np.clip(shares, 0, _MOST)


def of_groups(design: LinearDesign, groups: Array, basis: Array) -> Array:
    """Return each group's share, when H is of the effects and these orthonormal maps."""
    cov, count = clustered_by(groups), int(groups.max()) + 1
    if count > _FEW and _is_negligible(design, cov, basis):
        return np.zeros(count)
    hidden, total = (np.bincount(groups, x) for x in _by_row(design, cov, basis))
    return hidden / (total + 1e-300)


def _of_kernel(design: LinearDesign, cov: Covariance, basis: Array) -> float:
    if _is_negligible(design, cov, basis):
        return 0.0
    return float(_by_row(design, cov, basis)[0].sum() / design.k)


def _is_negligible(design: LinearDesign, cov: Covariance, basis: Array) -> bool:
    return most_hidden(cov, design.leverage(basis), design.absorber) <= _NEGLIGIBLE


def _by_row(design: LinearDesign, cov: Covariance, basis: Array) -> tuple[Array, Array]:
    """Return each row's term in the traces of Z'(K o H) Z and of Z'Z."""
    z = design.values(design.basis[:, design.z])
    hidden = design.hat(basis).hidden(cov, z)
    return np.einsum("ij,ij->i", z, hidden), np.einsum("ij,ij->i", z, z)
