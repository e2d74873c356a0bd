"""Reading ``cov_type`` and ``cov_kwds``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import Clustered, TwoWayClustered
from weakiv._covariance.kernels import (
    KERNELS,
    Autocorrelated,
    DriscollKraay,
    default_lags,
    lag_weights,
)
from weakiv._covariance.rows import Heteroskedastic, Homoskedastic
from weakiv._design.columns import as_codes, as_numbers, compact, cross
from weakiv._design.frame import Frame, is_polars
from weakiv._exceptions import CovarianceWarning, warn
from weakiv._typing import Array

FEW_CLUSTERS = 30  # below which clustered tests are seldom near their level
ONE_WAY = ("HC0", "HC1", "cluster", "HAC")  # what nonlinear models offer

_ELSEWHERE = {  # other packages' names
    **dict.fromkeys(["robust", "hetero", "heteroskedastic"], "HC1"),
    **dict.fromkeys(["unadjusted", "iid", "homoskedastic"], "nonrobust"),
    "kernel": "HAC",
}

Options = dict[str, Any]


class Kind(NamedTuple):
    """A ``cov_type``: the keys of its ``cov_kwds``, and the function that reads them."""

    keys: tuple[str, ...]
    read: Callable[[str, bool, Options, Frame], Covariance]


def read_covariance(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    frame: Frame,
    offered: Sequence[str] | None = None,
) -> Covariance:
    """Check the user's choice, and line up its groups with the rows in use."""
    offered = offered or tuple(KINDS)
    ours = _ELSEWHERE.get(str(cov_type).lower())
    if ours in offered:
        raise ValueError(f"There is no cov_type {cov_type!r}. Here it is {ours!r}.")
    kind = _checks.choice("cov_type", cov_type, offered)
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    options = dict(cov_kwds or {})
    for key in options.keys() - KINDS[kind].keys:
        raise ValueError(
            f"cov_kwds has the key {key!r}, but cov_type={kind!r} takes "
            f"{_checks.listed(KINDS[kind].keys) or 'none'}. Remove the key or change "
            f"cov_type.{_checks.nearest(key, KINDS[kind].keys)}"
        )
    corrected = _checks.flag(
        "use_correction", options.get("use_correction", kind in ("HC1", "cluster"))
    )
    cov = KINDS[kind].read(kind, corrected, options, frame)
    if len(cov.clusterings) > 1 and offered is ONE_WAY:
        raise ValueError(
            "groups must be one column for this model. Cluster on the coarser."
        )
    return cov


def _independent(
    kind: str, corrected: bool, options: Options, frame: Frame
) -> Covariance:
    return (Homoskedastic if kind == "nonrobust" else Heteroskedastic)(
        kind, kind, corrected
    )


def _serial(kind: str, corrected: bool, options: Options, frame: Frame) -> Covariance:
    weights, lags, description = _kernel(options, len(frame))
    _warn_of_gaps(frame)
    return Autocorrelated(kind, f"HAC ({description})", corrected, weights, lags)


def _panel(kind: str, corrected: bool, options: Options, frame: Frame) -> Covariance:
    periods = _periods(options.get("time"), frame)
    weights, lags, description = _kernel(options, periods.max() + 1)
    return DriscollKraay(
        kind, f"Driscoll-Kraay ({description})", corrected, weights, lags, periods
    )


def _clustered(
    kind: str, corrected: bool, options: Options, frame: Frame
) -> Covariance:
    if options.get("groups") is None:
        raise ValueError(
            "cov_type='cluster' needs the groups: pass cov_kwds={'groups': 'firm'} "
            "with a column name, or with one label per row."
        )
    ways = [_codes(labels, frame, "groups") for labels in _ways(options["groups"])]
    told = " and ".join(f"{way.max() + 1:,}" for way in ways)
    groups, *finer = sorted(ways, key=np.max)
    count = groups.max() + 1
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. Clustered tests are unreliable with "
            f"fewer than about {FEW_CLUSTERS}.",
            CovarianceWarning,
        )
    head = kind, f"cluster ({told} groups)", corrected
    if finer:
        return TwoWayClustered(*head, groups, finer[0], cross(groups, finer[0]))
    return Clustered(*head, groups)


KINDS = {
    **dict.fromkeys(["nonrobust", "HC0", "HC1", "HC2", "HC3"], Kind((), _independent)),
    "cluster": Kind(("groups", "use_correction"), _clustered),
    "HAC": Kind(("maxlags", "kernel", "use_correction"), _serial),
    "driscoll-kraay": Kind(("time", "maxlags", "kernel", "use_correction"), _panel),
}


def _ways(groups: Any) -> list[Any]:
    """Split ``groups`` into one or two clusterings."""
    if isinstance(groups, pd.DataFrame) or (
        is_polars(groups) and hasattr(groups, "columns")
    ):
        ways = [groups[name] for name in groups.columns]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups has {len(ways)} columns. Cluster on one or two.")
    return ways


def _periods(time: Any, frame: Frame) -> Array:
    """Return each row's place in time."""
    if time is None:
        raise ValueError(
            "cov_type='driscoll-kraay' needs the period of each row: pass "
            "cov_kwds={'time': 'year'}."
        )
    _codes(time, frame, "time")
    column = frame.vector(time, "time")
    dated = column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    if not (dated or getattr(column.dtype, "ordered", False)):
        numbers = as_numbers(column, "time")
        if numbers is None:
            raise ValueError(
                "time is text, which has no order. Convert it to numbers or dates."
            )
        column, steps = pd.Series(numbers), np.diff(np.unique(numbers).astype(float))
        if steps.max() > 1.5 * steps.min():
            warn(
                "time is unevenly spaced, and Driscoll-Kraay treats each period and the next "
                "as neighbours. Check that no period is missing.",
                CovarianceWarning,
            )
    return compact(as_codes(column, "time")[0])[0]


def _codes(labels: Any, frame: Frame, argument: str) -> Array:
    codes = as_codes(frame.vector(labels, argument), argument, sort=False)[0]
    name = f"{argument} ({labels!r})" if isinstance(labels, str) else argument
    if codes.min() < 0:
        raise ValueError(
            f"{name} is missing in {(codes < 0).sum()} of the rows in use. Fill in "
            "the labels, or leave those rows out with subset=."
        )
    codes = compact(codes)[0]
    if codes.max() == 0:
        raise ValueError(
            f"{name} makes 1 cluster, and a covariance needs at least 2. Use finer "
            "groups or another cov_type."
        )
    return codes


def _kernel(options: dict[str, Any], periods: int) -> tuple[Array, int, str]:
    kernel = _checks.choice("kernel", options.get("kernel", "bartlett"), KERNELS)
    given = options.get("maxlags")
    lags = default_lags(periods) if given is None else _checks.whole("maxlags", given)
    if lags >= periods:
        raise ValueError(
            f"maxlags is {lags}, but there are only {periods} periods. Lower it."
        )
    name = "quadratic spectral" if kernel == "qs" else kernel.title()
    return lag_weights(kernel, lags, periods), lags, f"{name}, maxlags={lags}"


def _warn_of_gaps(frame: Frame) -> None:
    dates = frame.labels
    if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) and not (
        dates.is_unique
        and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)
    ):
        warn(
            "The dates in the index are out of order or repeated, and HAC treats each "
            "row and the next as neighbours. Sort the rows, or for a panel use "
            "cov_type='cluster' or 'driscoll-kraay'.",
            CovarianceWarning,
        )
    gaps = 0 if frame.rows is None else int((np.diff(frame.rows) > 1).sum())
    if gaps:
        warn(
            f"Dropped rows leave {gaps} {_checks.plural(gaps, 'gap')} in the series, and HAC "
            "treats the rows on either side as neighbours. Fill the missing values "
            "or use an unbroken stretch.",
            CovarianceWarning,
        )
