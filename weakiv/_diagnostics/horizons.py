"""What users must know of the instruments of a local projection."""

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._data.columns import compact, is_within
from weakiv._design.linear import LinearDesign
from weakiv._typing import Array

_STEPS = 20  # of the power method
_COMMON = 0.2  # the least share of an instrument that counts as a common shock


def top_shares(design: LinearDesign) -> Array:
    """Return the share of the partialled instruments' variation in the top 1, 2, ... periods."""
    frame = design.sample.frame
    assert frame.panel
    shares = np.bincount(
        frame.panel.periods(frame.rows), design.leverage(design.basis[:, design.z])
    )
    return np.cumsum(np.sort(shares)[::-1]) / design.k


def of_covariance(design: LinearDesign, cov: Covariance, lags: int) -> list[str]:
    """Say so if the covariance ignores dependence that this design has."""
    frame, told = design.sample.frame, []
    assert frame.panel
    if not lags and cov.has_independent_rows:
        told.append(
            f"With lags=0 the scores are serially correlated, and {cov.kind} ignores that. Add "
            "lags, or use cov_type='HAC'."
        )
    units = frame.panel.placed(frame.rows)[0]
    periods = compact(frame.panel.periods(frame.rows))[0]
    if not units.max() or any(is_within(periods, x) for x in cov.facts.groupings):
        return told
    if any(
        _is_common(z, units, periods)
        for z in design.values(design.basis[:, design.z]).T
    ):
        told.append(
            "The instrument is largely one shock in each period, which all units share. So the "
            f"sample's size is that of the periods, and {cov.description} may overstate it many "
            "times. Cluster by time, or use cov_type='driscoll-kraay'."
        )
    return told


def _is_common(z: Array, units: Array, periods: Array) -> bool:
    """Tell whether a shock by period times an exposure by unit explains much of z."""
    shock = np.bincount(periods, z * np.sign(np.bincount(units, z**3))[units])
    for _ in range(_STEPS):
        exposure = np.bincount(units, z * shock[periods])
        shock = np.bincount(periods, z * exposure[units]) / (
            np.linalg.norm(exposure) + 1e-300
        )
    # Of noise it makes the edge of the Marchenko-Pastur law, or the largest unit's share.
    noise = (np.sqrt(units.max() + 1) + np.sqrt(periods.max() + 1)) ** 2 / len(z)
    lone = np.bincount(units, z**2).max()
    return bool(
        shock @ shock
        > max(_COMMON, min(2 * noise, (1 + noise) / 2), min(1.5 * lone, 0.9))
    )
