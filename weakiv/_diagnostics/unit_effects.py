"""Whether a local projection's treatment of unit effects can be trusted, in words."""

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._data.columns import compact, is_within
from weakiv._design.linear import LinearDesign
from weakiv._distributions.chi_square import chi2_tail
from weakiv._estimators.linear.least_squares import regress
from weakiv._estimators.linear.system import LinearSystem
from weakiv._options.horizons import Horizons
from weakiv._typing import Array

LARGE = 0.65  # standard errors: such a bias makes a 5% test reject 10% of the time
_SIGNIFICANT = 1e-3  # the p-value at which the instrument counts as predictable

BIASED = (
    "The model has unit effects, and each unit has few periods. That biases the response by a "
    "large part of its standard error, so its tests and sets may not be valid, even with "
    "small_sample=True. Fit with unit_effects='forward'."
)
_NO_LAG = (
    "With unit_effects='forward' the outcome's unit effect stays in the residual, and no lag of "
    "the outcome takes it out. The tests are valid, but the standard error can be many times as "
    "large. Use lags=1 or more."
)
_PREDICTABLE = (
    "The lags predict an instrument beyond its unit's mean. unit_effects='forward' assumes that "
    "nothing does, so its responses are biased. Use the instrument's surprises in its place."
)
_UNLINKED = (
    "With unit_effects='forward' a unit's rows share their later instruments and the unit's "
    "effect, and {} takes them as independent. Cluster by unit."
)


def of_forward(model: Horizons, system: LinearSystem) -> list[str]:
    """Say where a model does not suit the forward transform, given its fit on impact."""
    design, told = system.design, []
    lags = [j for j, name in enumerate(design.names[design.w]) if "lag(" in name]
    if not all(
        any(f"lag({outcome}" in design.names[j] for j in lags)
        for outcome in model.outcomes
    ):
        told.append(_NO_LAG)
    if not _links_a_units_rows(system.cov, _units(design)):
        told.append(_UNLINKED.format(system.cov.description))
    if lags and any(
        _is_predicted(system, j, lags) for j in range(design.q, design.z.stop)
    ):
        told.append(_PREDICTABLE)
    return told


def _links_a_units_rows(cov: Covariance, units: Array) -> bool:
    return cov.facts.serial or any(is_within(units, x) for x in cov.facts.groupings)


def _is_predicted(system: LinearSystem, instrument: int, lags: list[int]) -> bool:
    """Tell whether the lags among the controls explain an instrument."""
    found = regress(system, instrument, list(range(system.design.q)))[0]
    params, cov = found.params, found.cov
    wald = params[lags] @ np.linalg.pinv(cov.block(lags).repaired) @ params[lags]
    return bool(chi2_tail(wald, len(lags)) < _SIGNIFICANT)


def _units(design: LinearDesign) -> Array:
    frame = design.sample.frame
    assert frame.panel
    return compact(frame.panel.units[frame.positions])[0]
