r"""Arellano and Bond's (1991, §3) test of serial correlation, and the cautions on a dynamic panel.

With e the differenced residuals, :math:`c_i = e_i' e_{-j,i}` for unit i, and
:math:`a = \sum_i X_i' e_{-j,i}`, the statistic is :math:`\sum_i c_i` over the root of

.. math:: \sum_i c_i^2 - 2 a' \Lambda \sum_i f_i c_i + a' V a,

for the unit's moments :math:`f_i`, the estimate's sensitivity to them, and its variance V.
"""

import numpy as np

from weakiv._covariance.clusters import indicator
from weakiv._data.columns import compact, is_within
from weakiv._data.frame import Frame
from weakiv._exceptions import UnavailableError
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.process import MomentProcess
from weakiv._typing import Array

_FEWER = "Use fewer: pass collapse=True to gmm_lags, or a last lag."
_UNITS_PER_MOMENT = 7  # the manual has the sizes of the tests at 4 and at 16


def units_of(frame: Frame) -> Array | None:
    """Return each row's unit, if the rows are a panel's."""
    if frame.panel is None or not frame.panel.units.max():
        return None
    return compact(frame.panel.units[frame.positions] + 1)[0]


def clusters_of_units(process: SampleProcess, frame: Frame) -> Array | None:
    """Return each row's cluster, if each of the fit's clusters holds whole units."""
    units, ways = units_of(frame), process.cov.clusterings
    return ways[0] if units is not None and ways and is_within(units, ways[0]) else None


def require_units(process: MomentProcess, what: str) -> None:
    """Refuse to invert the covariance of as many moments as there are clusters."""
    if process.has_too_few_clusters:
        raise UnavailableError(
            f"{what} inverts the moments' covariance, which is singular: there are {process.k} "
            f"moments, and only {process.clusters} clusters. {_FEWER}"
        )


def cautions(process: SampleProcess, frame: Frame) -> list[str]:
    """Say if the fit is not clustered by unit, or has too many moments for its units."""
    told, units = list[str](), units_of(frame)
    if units is None:
        return told
    if clusters_of_units(process, frame) is None:
        assert frame.panel
        name = frame.panel.unit or "unit"
        told.append(
            "The fit is not clustered by unit, though a unit's differenced errors are "
            "correlated. Its standard errors and tests may not be valid. Pass 'cluster' and "
            f"{{'groups': {name!r}}} to fit."
        )
    count = int(min(process.clusters or np.inf, units.max() + 1))
    if process.k * _UNITS_PER_MOMENT > count:
        told.append(
            f"There are {process.k} moments for {count} units. With so many, the "
            "estimates are biased, J has little power, and the robust tests can reject too often, "
            f"most of all with small_sample=True. {_FEWER}"
        )
    return told


def serial_correlation(
    expansion: Array, earlier: Array, groups: Array, influence: Array, cov: Array
) -> float:
    """Return the statistic, which is standard normal.

    ``expansion`` holds the residuals on top of their derivatives, (1 + p, n), and ``earlier`` the
    lagged residuals times any weights. ``influence`` is each row's on the estimate, (p, n).
    """
    summing, slopes = indicator(groups, groups.max() + 1), expansion[1:] @ earlier
    products = summing @ (expansion[0] * earlier)
    through_estimate = summing @ (slopes @ influence)
    variance = products @ (products + 2 * through_estimate) + slopes @ cov @ slopes
    if not 0 < variance < np.inf:
        raise UnavailableError(
            "The statistic's estimated variance is not positive and finite, as can happen with "
            "few units. Use method='onestep', or errors='windmeijer'."
        )
    return float(products.sum() / np.sqrt(variance))
