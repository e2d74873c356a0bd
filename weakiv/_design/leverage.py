r"""How much of the noise a robust covariance can see in the residuals.

Residuals are orthogonal to the regressors. So if an instrument lies in one cluster or
row, its scores are zero there whatever the noise, and so is its estimated variance.
For orthonormal instruments Z (n, k), errors of variance 1 and the hat matrix H, the
true variance is the identity and the estimate has the mean

.. math:: I - Z' (K \circ H) Z,

where the covariance's K says which rows may be correlated (Bell and McCaffrey 2002,
§2, for clusters). Its eigenvalues are the *visible shares*. They depend on the design
alone, not on the outcome.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakiv._checks import listed
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._design.linear import EXACT_FIT, LinearDesign
from weakiv._typing import Array

# Below the first share a figure is withheld, and below the second it gets a warning.
# An F statistic is then inflated about ten and four times.
BLIND, DIM = 0.1, 0.25
# Units with less leverage than this hide too little to matter, and are not looked at.
_HEAVY = 0.1


@dataclass(frozen=True)
class Visibility:
    """The least and the mean visible share, and what hides the rest."""

    least: float = 1.0
    mean: float = 1.0
    cause: str = ""  # a sentence, with the mend

    def why(self, share: float) -> str:
        """Say how far the variance is understated, and why."""
        return (
            f"the residuals show only {max(share, 0):.0%} of the noise in some "
            f"instruments' coefficients. {self.cause}"
        )


def visibility(
    design: LinearDesign, cov: Covariance, instruments: Array, hat: Array
) -> Visibility:
    """Return the visible shares of orthonormal maps, in the regression on ``hat``."""
    leverage = design.leverage(hat)
    found = [
        _seen(_of_groups(design, groups, instruments, hat, leverage), cov)
        for groups in cov.groupings
    ] or [_of_rows(design, cov, instruments, leverage)]
    # A kernel hides more than its periods do one by one.
    if cov.maxlags and cov.smoothed(leverage[:, None]).max() > _HEAVY:
        columns = (design.values(column) for column in hat.T)
        found.append(of_columns(cov, design.values(instruments), columns))
    least = min(found, key=lambda x: x.least if x.least >= BLIND else 0)
    return Visibility(
        min(x.least for x in found), min(x.mean for x in found), least.cause
    )


def of_columns(cov: Covariance, z: Array, hat: Iterable[Array]) -> Visibility:
    """Return the visible shares, given all rows of Z and each column of H's root."""
    hidden = np.zeros((z.shape[1],) * 2)
    for column in hat:
        scores = z * column[:, None]
        hidden += scores.T @ cov.smoothed(scores)
    return _seen(1 - np.linalg.eigvalsh(hidden), cov)


def _seen(shares: Array, cov: Covariance) -> Visibility:
    where, mend = "single rows", "Drop the instruments that single out rows"
    if cov.clusterings:
        where = "single clusters"
        mend = "Use instruments that each span many clusters, or finer clusters, or "
        mend += "cov_type='HC1'"
    elif cov.maxlags is not None:
        where = "single periods, or spells no longer than maxlags"
        mend = "Use instruments that each span many periods, or cov_type='HC1'"
    cause = (
        f"Some instruments vary almost only within {where}, where the fit leaves "
        f"their scores no room to vary. {mend}."
    )
    return Visibility(float(shares.min()), float(shares.mean()), cause)


def _of_rows(
    design: LinearDesign, cov: Covariance, instruments: Array, leverage: Array
) -> Visibility:
    # The largest single effect's leverage is a bound, and exact if there is one.
    effects = [
        np.sum([x**2 for _, x in sets], axis=0) for sets in design.effect_bases()
    ]
    leverage = design.per_copy(leverage + np.max([0 * leverage, *effects], axis=0))
    heavy = np.flatnonzero(leverage > _HEAVY)
    return of_rows(
        design.values(instruments, heavy),
        leverage[heavy],
        design.sample.frame.labels[heavy],
        cov.leverage_power,
        cov.factor(design.nobs, design.nobs - design.df_reduced),
    )


def of_rows(
    z: Array, leverage: Array, labels: pd.Index, power: float, factor: float
) -> Visibility:
    """Return the visible shares, given the orthonormal instruments' rows that matter."""
    room = np.maximum(1 - leverage, EXACT_FIT)
    seen = np.where(room > EXACT_FIT, room ** (1 - 2 * power), 0)
    shares = factor * (1 - np.linalg.eigvalsh(z.T * (1 - seen) @ z))
    worst = labels[(room < DIM) & (np.sum(z**2, axis=1) > _HEAVY)]
    cause = "The controls and instruments leave too few rows. Use fewer, or HC2."
    if len(worst):
        cause = (
            f"The rows labelled {listed(map(str, worst), 5)} have leverage 1 or nearly "
            "1, as a judge with one case has. Drop those rows, or the instruments that "
            "single them out."
        )
    return Visibility(float(shares.min()), float(shares.mean()), cause)


def _of_groups(
    design: LinearDesign, groups: Array, instruments: Array, hat: Array, leverage: Array
) -> Array:
    """Return the visible shares under one grouping, rising."""
    hidden = np.zeros((1 + len(design.sample.effects), *[instruments.shape[1]] * 2))
    heavy = np.flatnonzero((np.bincount(groups, leverage) > _HEAVY)[groups])
    heavy = heavy[np.argsort(groups[heavy], kind="stable")]
    effects = design.effect_bases()
    for rows in np.split(heavy, 1 + np.flatnonzero(np.diff(groups[heavy]))):
        z = design.values(instruments, rows)
        overlap = design.values(hat, rows).T @ z
        hidden += overlap.T @ overlap
        for i, sets in enumerate(effects, start=1):
            levels, local = np.unique(sets[0][0][rows], return_inverse=True)
            for _, entries in sets:
                overlap = indicator(local, len(levels)) @ (z * entries[rows, None])
                hidden[i] += overlap.T @ overlap
    shares = np.sort(1 - np.linalg.eigvalsh(hidden), axis=1)
    return shares[np.argmin(shares.mean(axis=1))]
