"""Checks that a design is what the shift-share covariance assumes."""

import numpy as np
from scipy import linalg

from weakiv._cache import per_object
from weakiv._covariance.shift_share import ShiftShare
from weakiv._design.linear import LinearDesign
from weakiv._design.visibility import partialled_shares
from weakiv._estimators.linear.system import LinearSystem
from weakiv._typing import Array

_ROUNDED = 1e-3  # of the shares' sum: what printing them to a few digits may leave
_FEW = 20  # effective clusters of sectors, below which the Wald test rejects too often
# Of what the shares would leave of noise. Shocks that leave out a row's own region leave less.
_UNEXPLAINED = 0.5
_ABSORBED_SHARES = 1e-10


def require_variation(design: LinearDesign, cov: ShiftShare) -> None:
    """Refuse shares of which the controls and effects leave nothing."""
    if (
        np.diag(partialled_shares(design, cov)) < _ABSORBED_SHARES * _squares(cov)
    ).all():
        raise ValueError(
            "The effects and controls absorb the shares, so AKM cannot recover the shocks. In a "
            "panel each sector and period is a shock of its own: give shares a column for each, "
            "which is 0 in the other periods."
        )


@per_object
def of_shift_share(system: LinearSystem) -> list[str]:
    """Say where the shares, the controls and the instruments do not fit together."""
    design, cov, told = system.design, system.cov.by_shocks, list[str]()
    if cov is None:
        return told
    total = cov.shares.sum(axis=1)[:, None]
    if np.linalg.norm(design.partialled(total)) > _ROUNDED * np.linalg.norm(total):
        low, high = np.quantile(total[:, 0] / cov.root_weights, [0, 1])
        told.append(
            f"The shares add up to between {low:.3g} and {high:.3g}, and no control holds their "
            "sum. So the instrument varies with that sum even if all shocks are alike, which "
            "biases the estimate. Add the sum as a control, in a panel one for each period."
        )
    left = _unexplained(design, cov)
    if left > _ROUNDED + _UNEXPLAINED * max(1 - cov.shares.shape[1] / design.nobs, 0):
        told.append(
            f"The shares and the controls leave {left:.0%} of an instrument's variance. So it is "
            "not these shares times shocks, and the AKM standard errors are not valid. Check "
            "that the shares' rows are in the data's order, and that every instrument is "
            "shift-share."
        )
    if cov.effective[1] < _FEW:
        told.append(
            f"The shares give only {cov.effective[1]:.1f} effective sectors or clusters of them. "
            "The AKM standard errors are then too small. Report the AR set, which is AKM0."
        )
    return told


def _unexplained(design: LinearDesign, cov: ShiftShare) -> float:
    """Return the largest share of an instrument that the partialled shares leave."""
    shares = cov.shares
    table = partialled_shares(design, cov) + np.diag(_ABSORBED_SHARES * _squares(cov))
    sums = shares.T @ design.values(design.basis[:, design.z])
    explained = sums.T @ linalg.cho_solve(linalg.cho_factor(table), sums)
    return float(1 - np.linalg.eigvalsh(explained)[0])


def _squares(cov: ShiftShare) -> Array:
    return np.asarray(cov.all_shares.multiply(cov.all_shares).sum(axis=0))
