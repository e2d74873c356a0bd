r"""Newey and West's (1994) bandwidth, as Stata's ivreg2 sets it up.

With :math:`f_t` the 2SLS residual times the sum of the instruments and controls, less their
effects and without the constant, and :math:`\sigma_j` its autocovariances up to a pilot lag,

.. math:: m = c \, (T (s_q / s_0)^2)^{1 / (2q + 1)}, \qquad s_q = \sum_j |j|^q \sigma_j,

for the kernel's order q. The bandwidth is m, or the pilot lag if that is less.

The pilot is ivreg2's, five times Newey and West's own. The scores sum to about zero, so in a series
that the pilot spans :math:`s_0` does too, and m says nothing of the data. There theirs is used.
"""

from dataclasses import replace

import numpy as np

from weakiv._covariance.kernels import Autocorrelated
from weakiv._estimators.linear.estimates import two_stage
from weakiv._estimators.linear.system import LinearSystem

# Each kernel's order, its constant, and the power of T / 100 in the pilot lag.
_RULES = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "qs": (2, 1.3221, 2 / 25),
}
_PILOT, _SHORT_PILOT = 20, 4
_LONG = 0.2  # of the periods


def pilot_lags(kernel: str, periods: int, is_one_series: bool) -> int:
    """Return the last lag at which the rule looks."""
    growth = (periods / 100) ** _RULES[kernel][2]
    lags = int(_PILOT * growth)
    if is_one_series and 2 * lags >= periods:
        lags = int(_SHORT_PILOT * growth)
    return min(lags, periods - 1)


def automatic_lags(system: LinearSystem, kernel: str, periods: int) -> int:
    """Return ``maxlags``, given a system whose covariance has the pilot's."""
    design, cov, (order, constant, _) = system.design, system.cov, _RULES[kernel]
    assert isinstance(cov, Autocorrelated)
    summed = np.arange(len(design.kept)) < design.z.stop
    summed[0] &= not design.sample.has_intercept
    summed[design.dummies] = False
    maps = 1.0 * summed
    if design.sample.categories:  # which are taken out, as absorbed effects are
        upper, effects = design.upper, design.dummies
        maps[effects] = -np.linalg.lstsq(upper[:, effects], upper @ maps, rcond=None)[0]
    scores = design.values(system.residual_map(two_stage(system))) * design.values(maps)
    lags = np.arange(cov.maxlags + 1.0)
    plain, weighted = (
        scores @ replace(cov, weights=lags**power).smoothed(scores[:, None])[:, 0]
        for power in (0, order)
    )
    best = min(
        constant * (periods * (weighted / plain) ** 2) ** (1 / (2 * order + 1)),
        cov.maxlags,
    )
    # The quadratic spectral kernel is at j / maxlags, and the others at j / (maxlags + 1).
    return min(round(best) + 1, periods - 1) if kernel == "qs" else int(best)


def of_long_bandwidth(lags: int, periods: int) -> tuple[str, ...]:
    """Say so if the rule chose too many lags for the normal law to hold in one series."""
    if lags < _LONG * periods:
        return ()
    return (
        f"maxlags='auto' chose {lags} lags for {periods} periods. With so many, standard errors "
        "are too small. Leave maxlags out, or use kernel='ewc'.",
    )
