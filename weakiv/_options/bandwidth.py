r"""Reading ``maxlags="auto"``: Newey and West's (1994) bandwidth, as Stata's ivreg2 sets it up.

A model gives one score :math:`f_t` for each row, a sum of its moments at a first estimate. With
:math:`\sigma_j` their autocovariances up to a pilot lag,

.. math:: m = c \, (T (s_q / s_0)^2)^{1 / (2q + 1)}, \qquad s_q = \sum_j |j|^q \sigma_j,

for the kernel's order q. The bandwidth is m, or the pilot lag if that is less.

The pilot is ivreg2's, five times Newey and West's own. The scores sum to about zero, so in a series
that the pilot spans :math:`s_0` does too, and m says nothing of the data. There theirs is used.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._covariance.kernels import Autocorrelated
from weakiv._data.frame import Frame
from weakiv._options.dependence import read_covariance
from weakiv._typing import Array

# Each kernel's order, its constant, and the power of T / 100 in the pilot lag.
_RULES = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "qs": (2, 1.3221, 2 / 25),
}
_PILOT, _SHORT_PILOT = 20, 4
_LONG = 0.2  # of the periods


def is_automatic(cov_kwds: Any) -> bool:
    """Return whether these options leave the bandwidth to the rule."""
    return isinstance(cov_kwds, Mapping) and str(cov_kwds.get("maxlags")) == "auto"


def without_lags(cov_kwds: Any) -> Any:
    """Return options that can be checked before the rule has chosen."""
    return {**cov_kwds, "maxlags": 0} if is_automatic(cov_kwds) else cov_kwds


def with_bandwidth(
    cov_type: str, cov_kwds: Any, frame: Frame, scores: Callable[[Covariance], Array]
) -> tuple[Any, tuple[str, ...]]:
    """Return the options with a number in place of ``maxlags="auto"``, and any caution.

    ``scores`` gets the pilot's covariance, and returns a score for each row.
    """
    if not is_automatic(cov_kwds):
        return cov_kwds, ()

    def read(lags: int) -> Covariance:
        return read_covariance(cov_type, {**cov_kwds, "maxlags": lags}, frame)

    kernel, summed = str(cov_kwds.get("kernel", "bartlett")).lower(), read(0).clusters
    lengths = [summed or len(frame)]  # of each series of scores
    if summed is None and frame.panel:
        lengths = np.bincount(frame.panel.placed(frame.rows)[0]).tolist()
    periods = max(lengths)
    pilot = read(_pilot_lags(kernel, periods, len(lengths) == 1))
    lags = _best_lags(scores(pilot), pilot, kernel, periods)
    cautions = _of_long_bandwidth(lags, periods) if len(lengths) == 1 else ()
    return {**cov_kwds, "maxlags": lags}, cautions


def _pilot_lags(kernel: str, periods: int, is_one_series: bool) -> int:
    """Return the last lag at which the rule looks."""
    growth = (periods / 100) ** _RULES[kernel][2]
    lags = int(_PILOT * growth)
    if is_one_series and 2 * lags >= periods:
        lags = int(_SHORT_PILOT * growth)
    return min(lags, periods - 1)


def _best_lags(scores: Array, pilot: Covariance, kernel: str, periods: int) -> int:
    assert isinstance(pilot, Autocorrelated)
    order, constant, _ = _RULES[kernel]
    lags = np.arange(pilot.maxlags + 1.0)
    plain, weighted = (
        scores @ replace(pilot, weights=lags**power).smoothed(scores[:, None])[:, 0]
        for power in (0, order)
    )
    if not np.isfinite(plain) or plain == weighted == 0:
        raise ValueError(
            "maxlags='auto' needs the sum of the moments to vary from row to row at a first "
            "estimate, and it is zero or not finite. Pass a number."
        )
    best = min(
        constant * (periods * (weighted / plain) ** 2) ** (1 / (2 * order + 1)),
        pilot.maxlags,
    )
    # The quadratic spectral kernel is at j / maxlags, and the others at j / (maxlags + 1).
    return min(round(best) + 1, periods - 1) if kernel == "qs" else int(best)


def _of_long_bandwidth(lags: int, periods: int) -> tuple[str, ...]:
    """Say so if the rule chose too many lags for the normal law to hold in one series."""
    if lags < _LONG * periods:
        return ()
    return (
        f"maxlags='auto' chose {lags} lags for {periods} periods. With so many, standard errors "
        "are too small. Leave maxlags out, or use kernel='ewc'.",
    )
