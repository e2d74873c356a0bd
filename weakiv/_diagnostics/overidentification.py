r"""The J statistics of linear IV (Sargan 1958; Hansen 1982).

.. math:: J_S = (n - a) \frac{e'P_Z e}{e'e}, \qquad
          J_H = \frac{n - a}{n} \min_\beta g(\beta)' \hat V^{-1} g(\beta),

with :math:`\hat V` from the 2SLS residuals. The textbook forms have a = 0. But effects
take up a of the n rows' degrees of freedom: in a panel of two periods, half. Hansen's
form needs no allowance for effects that leverage or clustering allows for already.
"""

import numpy as np

from weakiv._cache import per_object
from weakiv._design.effect_ranks import crossed_rank, effects_rank, other_controls
from weakiv._design.triangle import r_factor
from weakiv._estimators.linear.estimates import efficient_weight, two_stage
from weakiv._estimators.linear.system import LinearSystem
from weakiv._typing import Array

# Effects with no more levels than this are ordinary controls, for which other software
# makes no allowance either.
FEW_LEVELS = 10
_CROWDED = 0.1  # controls that take this share of the rows raise a 5% J test to 7%


def sargan(system: LinearSystem, beta: Array) -> float:
    """Return Sargan's statistic at these coefficients."""
    design = system.design
    squares = (design.upper @ system.residual_map(beta)) ** 2
    return float(rows_left(system) * squares[design.z].sum() / squares.sum())


def hansen(system: LinearSystem) -> float:
    """Return the minimum of the two-step GMM objective."""
    design, whiten = system.design, efficient_weight(system, two_stage(system))[0]
    upper = r_factor(np.roll(whiten @ system.fitted / system.basis[-1, 0], -1, axis=1))
    return float(np.sum(upper[design.p :, -1] ** 2) * rows_left(system) / design.nobs)


def crowding(system: LinearSystem) -> list[str]:
    """Say so if controls for which J makes no allowance take many of the rows."""
    design = system.design
    others, rows = other_controls(design), design.nobs - effects_rank(design)
    if design.k == design.p or system.cov.leverage_power:
        return []
    if others <= max(FEW_LEVELS, _CROWDED * rows):
        return []
    return [
        f"The J test makes no allowance for the {others} controls, which number "
        f"{others / rows:.0%} of the rows, so it rejects too often. Absorb any effects or write "
        "them with C(), or use cov_type='HC2'."
    ]


@per_object
def rows_left(system: LinearSystem) -> float:
    """Return n - a."""
    if system.cov.leverage_power or system.cov.by_shocks:
        return system.design.nobs
    used = crossed_rank(system.design, system.cov)
    return system.design.nobs - (used if used > FEW_LEVELS else 0)
