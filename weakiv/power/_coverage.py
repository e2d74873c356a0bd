"""Size corrections, coverage and the sizes of sets, from a study's p-values."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._typing import Array

SAMPLE = "sample"


def corrected_levels(pvalues: pd.DataFrame) -> pd.Series:
    r"""Return the nominal level at which each test rejects a true null at the rate alpha.

    It is the :math:`\alpha` quantile of the test's p-values. The correction needs the truth, so it
    serves to compare tests, and not to run them.

    Parameters
    ----------
    pvalues : DataFrame
        From :func:`sample_pvalues`, with the true value as its only null.

    Returns
    -------
    Series
        One level for each test, to pass as ``levels``.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, §9.1.
    """
    values, alpha = _by_sample(pvalues), _alpha(pvalues)
    if values.shape[1] > 1:
        raise ValueError(
            f"pvalues has {values.shape[1]} null values. A correction needs a study of the true "
            "value alone."
        )
    rejected = int(alpha * len(values) + 1e-9)
    if not rejected:
        raise ValueError(
            f"{len(values)} samples cannot show a rate of {alpha:g}. Raise reps."
        )
    return pd.Series(
        np.sort(values[:, 0], axis=0)[rejected], pvalues.columns, name="level"
    )


def coverage(pvalues: pd.DataFrame, levels: Any = None) -> pd.DataFrame:
    """Return how often each test's confidence set holds each value.

    At the true value that is the coverage. Elsewhere it is the false coverage, or one less the
    rejection rate.

    Parameters
    ----------
    pvalues : DataFrame
        From :func:`sample_pvalues`.
    levels : Series or dict, optional
        Each test's level from :func:`corrected_levels`. The default is the study's ``alpha``.

    Returns
    -------
    DataFrame
        One row per null value and one column per test.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, Tables 4 and 5.
    """
    return over_samples(pvalues, 1 - rejections(pvalues, levels).mean(axis=0))


def set_sizes(pvalues: pd.DataFrame, levels: Any = None) -> pd.DataFrame:
    r"""Return the expected length, area or volume of each test's confidence set.

    .. math:: E \, \operatorname{vol}(CS) = \int P(\theta_0 \in CS) \, d\theta_0,

    by the trapezoid rule over the study's grid of nulls. What lies beyond it is not counted.

    Parameters
    ----------
    pvalues : DataFrame
        From :func:`sample_pvalues`, whose nulls must form a grid.
    levels : Series or dict, optional
        As in :func:`coverage`.

    Returns
    -------
    DataFrame
        One row per test. ``size`` is the mean and ``std_error`` its simulation error. ``empty`` is
        the share of sets that hold no point of the grid, and ``cut_off`` of those that reach
        its edge.

    References
    ----------
    Pratt, J. W. (1961). Length of confidence intervals. Journal of the American Statistical
    Association 56, 549-567.
    """
    accepted = ~rejections(pvalues, levels)
    nulls = _nulls(pvalues, accepted.shape[1]).to_frame().to_numpy()
    axes = [np.unique(column) for column in nulls.T]
    counts = [len(axis) for axis in axes]
    if min(counts) < 2 or not len(nulls) == len(np.unique(nulls, axis=0)) == np.prod(
        counts
    ):
        raise ValueError(
            "The nulls of pvalues do not form a grid. Give sample_pvalues a dict from each "
            "parameter's name to two or more distinct values."
        )
    widths = [
        _trapezoid(axis)[np.searchsorted(axis, column)]
        for axis, column in zip(axes, nulls.T, strict=True)
    ]
    sizes = functools.reduce(np.multiply, widths) @ accepted
    at_edge = ((nulls == nulls.min(axis=0)) | (nulls == nulls.max(axis=0))).any(axis=1)
    columns = {
        "size": sizes.mean(axis=0),
        "std_error": sizes.std(axis=0) / np.sqrt(len(sizes)),
        "empty": 1 - accepted.any(axis=1).mean(axis=0),
        "cut_off": accepted[:, at_edge].any(axis=1).mean(axis=0),
    }
    return pd.DataFrame(columns, pvalues.columns)


def rejections(pvalues: pd.DataFrame, levels: Any) -> Array:
    """Return the verdicts, (samples, nulls, tests)."""
    values = _by_sample(pvalues)
    if levels is None:
        return values < _alpha(pvalues)
    return values < read_levels(levels, list(pvalues))


def read_levels(levels: Any, tests: list[str]) -> Array:
    """Return each test's level, in their order."""
    if not isinstance(levels, Mapping | pd.Series) or any(
        x not in levels for x in tests
    ):
        raise ValueError(
            f"levels must give a level for each of {_checks.listed(tests)} by name, as "
            "corrected_levels does."
        )
    return np.array([_checks.number(f"levels[{x!r}]", levels[x], 0, 1) for x in tests])


def over_samples(pvalues: pd.DataFrame, rates: Array) -> pd.DataFrame:
    """Return rates, (nulls, tests), under the study's labels."""
    table = pd.DataFrame(rates, _nulls(pvalues, len(rates)), pvalues.columns)
    table.attrs = dict(pvalues.attrs)
    return table


def _by_sample(pvalues: pd.DataFrame) -> Array:
    """Return the p-values as (samples, nulls, tests)."""
    if (
        isinstance(pvalues, pd.DataFrame)
        and len(pvalues)
        and pvalues.index.names[0] == SAMPLE
    ):
        keys = pvalues.index.to_frame(allow_duplicates=True).to_numpy()
        count = len(np.unique(keys[:, 0]))
        if (
            keys.shape[1] > 1
            and not len(keys) % count
            and pvalues.notna().all(axis=None)
        ):
            keys = keys.reshape(count, -1, keys.shape[1])
            if (keys[..., 0] == keys[:, :1, 0]).all() and (
                keys[..., 1:] == keys[0, :, 1:]
            ).all():
                return pvalues.to_numpy().reshape(count, -1, pvalues.shape[1])
    raise ValueError(
        "pvalues must be a table from sample_pvalues, with the same nulls in every sample, in "
        "the same order."
    )


def _alpha(pvalues: pd.DataFrame) -> float:
    if "alpha" not in pvalues.attrs:
        raise ValueError(
            "pvalues has lost the study's level. Set it with pvalues.attrs['alpha'] = 0.05."
        )
    return _checks.level(pvalues.attrs["alpha"])


def _nulls(pvalues: pd.DataFrame, count: int) -> pd.Index:
    return pvalues.index[:count].droplevel(0)


def _trapezoid(axis: Array) -> Array:
    steps = np.diff(axis) / 2
    return np.r_[steps, 0] + np.r_[0, steps]
