"""Reading ``cov_type`` and ``cov_kwds``, with any cautions that they need on these rows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import Clustered, TwoWayClustered
from weakiv._covariance.cosines import Cosines, default_cosines
from weakiv._covariance.kernels import (
    KERNELS,
    Autocorrelated,
    Dated,
    DriscollKraay,
    default_lags,
    lag_weights,
    lined_up,
)
from weakiv._covariance.rows import Heteroskedastic, Homoskedastic
from weakiv._covariance.spatial import Spatial, on_sphere
from weakiv._data.calendar import is_dated, read_times
from weakiv._data.columns import as_codes, as_numbers, compact, cross
from weakiv._data.frame import Frame
from weakiv._data.order import disorder
from weakiv._data.selection import Singletons
from weakiv._data.tables import is_table, names_of
from weakiv._options.shares import read_shift_share
from weakiv._typing import Array

FEW_CLUSTERS = 30  # below which clustered tests are seldom near their level
_MOST_PAIRS = (
    1e9  # of places within a cutoff that is too wide anyway: they would take minutes
)
_ALL_JOINED = 1e-9  # of the pairs' weight, if no more is missing
ONE_WAY = ("HC0", "HC1", "cluster", "HAC")  # what nonlinear models offer

_ELSEWHERE = {  # other packages' names
    **dict.fromkeys(["robust", "hetero", "heteroskedastic"], "HC1"),
    **dict.fromkeys(["unadjusted", "iid", "homoskedastic"], "nonrobust"),
    "kernel": "HAC",
}

_NOT_A_DICT = "cov_kwds must be a dict, such as {'groups': 'firm'}."

Options = dict[str, Any]
# The keys under which a reader gets these, beside the user's options.
_WEIGHTS, _COUNTS, _SINGLETONS = "the weights", "the counts", "the singletons"


class Kind(NamedTuple):
    """A ``cov_type``: the keys of its ``cov_kwds``, and the function that reads them."""

    keys: tuple[str, ...]
    read: Callable[[str, bool, Options, Frame], Covariance]
    # The keys that hold a value for each row, and that alone say which rows depend on each other.
    columns: tuple[str, ...] = ()


def read_covariance(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    frame: Frame,
    offered: Collection[str] | None = None,
    counts: Array | None = None,
    weights: Array | None = None,
    singletons: Singletons | None = None,
) -> Covariance:
    """Check the user's choice, and line it up with the rows in use and their ``counts``."""
    offered = offered or tuple(KINDS)
    ours = _ELSEWHERE.get(str(cov_type).lower())
    if ours in offered:
        raise ValueError(f"There is no cov_type {cov_type!r}. Here it is {ours!r}.")
    kind = _checks.choice("cov_type", cov_type, offered)
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(_NOT_A_DICT)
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
    sample = {_WEIGHTS: weights, _COUNTS: counts, _SINGLETONS: singletons}
    cov = KINDS[kind].read(kind, corrected, options | sample, frame)
    if len(cov.clusterings) > 1 and offered is ONE_WAY:
        raise ValueError(
            "groups must be one column for this model. Cluster on the coarser."
        )
    cov = cov if counts is None else cov.repeated(counts)
    return replace(cov, given=_given(options, KINDS[kind], frame))


def _given(options: Options, kind: Kind, frame: Frame) -> Options:
    """Return the plain options, and for each of the kind's columns a list of Series."""
    found: Options = {}
    for key, value in options.items():
        if key in kind.columns and value is not None:
            ways = _ways(value, frame) if key == "groups" else [value]
            found[key] = [
                frame.labelling(x, key).reset_index(drop=True).copy() for x in ways
            ]
        elif isinstance(value, str | int | float | np.number):
            found[key] = value
    return found


def with_labels(cov_kwds: Mapping[str, Any] | None, frame: Frame) -> Options:
    """Return a copy of ``cov_kwds`` in which any groups are a label for each of all the rows."""
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(_NOT_A_DICT)
    options, whole = dict(cov_kwds or {}), frame.whole()
    if options.get("groups") is not None:
        ways = [whole.labelling(x, "groups") for x in _ways(options["groups"], whole)]
        options["groups"] = [x.astype("category").set_axis(whole.index) for x in ways]
    return options


def _independent(
    kind: str, corrected: bool, options: Options, frame: Frame
) -> Covariance:
    return (Homoskedastic if kind == "nonrobust" else Heteroskedastic)(
        kind, kind, corrected
    )


def _serial(kind: str, corrected: bool, options: Options, frame: Frame) -> Covariance:
    if _kernel_name(options) == "ewc":
        cosines = _cosines(kind, "HAC", corrected, options, _one_series(frame))
        return replace(cosines, cautions=() if frame.panel else _of_order(frame))
    if frame.panel is None:
        weights, lags, told = _kernel(options, len(frame), len(frame))
        cov = Autocorrelated(kind, f"HAC ({told})", corrected, weights, lags)
        return replace(cov, cautions=_of_order(frame))
    units, periods = frame.panel.placed(frame.rows)
    longest = int(np.bincount(units).max())
    weights, lags, told = _kernel(options, longest, int(periods.max()) + 1)
    within = " within units" if units.max() else ""
    places = lined_up(units, periods, len(weights))
    cov = Dated(kind, f"HAC{within} ({told})", corrected, weights, lags, places)
    return replace(cov, cautions=_of_gaps(places, lags, frame))


def _panel(kind: str, corrected: bool, options: Options, frame: Frame) -> Covariance:
    time, panel = options.get("time"), frame.panel
    cautions: tuple[str, ...] = ()
    if panel and (time is None or (isinstance(time, str) and time == panel.time)):
        periods = panel.periods(frame.rows)
        _codes(periods, Frame(None, pd.RangeIndex(len(periods)), False), "time")
    else:
        periods, cautions = _periods(time, frame)
    if _kernel_name(options) == "ewc":
        cosines = _cosines(kind, "Driscoll-Kraay", corrected, options, periods)
        return replace(cosines, cautions=cautions)
    weights, lags, told = _kernel(options, len(np.unique(periods)), periods.max() + 1)
    periods = lined_up(np.zeros_like(periods), periods, len(weights))
    cov = DriscollKraay(
        kind, f"Driscoll-Kraay ({told})", corrected, weights, lags, periods
    )
    return replace(cov, cautions=cautions + _of_gaps(periods, lags, frame))


def _clustered(
    kind: str, corrected: bool, options: Options, frame: Frame
) -> Covariance:
    if options.get("groups") is None:
        example = (frame.panel and frame.panel.unit) or "firm"
        raise ValueError(
            f"cov_type='cluster' needs the groups: pass cov_kwds={{'groups': {example!r}}} "
            "with a column name, or with one label per row."
        )
    ways = [
        _codes(labels, frame, "groups") for labels in _ways(options["groups"], frame)
    ]
    told = " and ".join(f"{way.max() + 1:,}" for way in ways)
    groups, *finer = sorted(ways, key=np.max)
    head = kind, f"cluster ({told} groups)", corrected
    if finer:
        return TwoWayClustered(*head, groups, finer[0], cross(groups, finer[0]))
    return Clustered(*head, groups)


def _shift_share(
    kind: str, corrected: bool, options: Options, frame: Frame
) -> Covariance:
    return read_shift_share(options, frame, options[_WEIGHTS], options[_SINGLETONS])


def _spatial(kind: str, corrected: bool, options: Options, frame: Frame) -> Covariance:
    for key in "lat", "lon", "cutoff":
        if options.get(key) is None:
            raise ValueError(
                f"cov_type='conley' needs {key}: pass cov_kwds={{'lat': 'latitude', 'lon': "
                "'longitude', 'cutoff': 100}, in degrees and km."
            )
    cutoff = _checks.positive("cutoff", options["cutoff"])
    kernel = _checks.choice(
        "kernel", options.get("kernel", "bartlett"), ["bartlett", "uniform"]
    )
    degrees = np.column_stack(
        [
            _degrees(options[x], frame, x, most)
            for x, most in (("lat", 90), ("lon", 360))
        ]
    )
    distinct, places = np.unique(degrees @ [1, 1j], return_inverse=True)
    told = f"Conley ({kernel.title()}, {cutoff:g} km)"
    cov = Spatial(
        kind,
        told,
        corrected,
        on_sphere(distinct.real, distinct.imag),
        places.ravel(),
        cutoff,
        kernel == "bartlett",
    )
    areas = cov.areas(options[_COUNTS])
    is_heavy = areas < FEW_CLUSTERS and len(distinct) ** 2 / areas > _MOST_PAIRS
    if is_heavy or areas < 1 + _ALL_JOINED:
        raise ValueError(
            f"A cutoff of {cutoff:g} km gives the pairs of rows a mean weight of {1 / areas:.0%}, "
            "so Conley errors would be far too small. Lower it, and check that it is in km."
        )
    if (simplest := cov.simplest()) is not cov or areas >= FEW_CLUSTERS:
        return simplest
    caution = (
        f"With a cutoff of {cutoff:g} km the sample is worth only {areas:.0f} independent "
        "areas. Conley errors are then too small, and tend to zero as the cutoff grows. "
        "Lower it."
    )
    return replace(cov, cautions=(caution,))


def _degrees(column: Any, frame: Frame, argument: str, most: float) -> Array:
    values = as_numbers(frame.vector(column, argument), argument)
    if values is None or np.isnan(values).any() or np.abs(values).max() > most:
        raise ValueError(
            f"{argument} must be degrees from -{most} to {most} in every row in use. Check that "
            "lat and lon are not swapped or projected, and leave out rows without them with "
            "subset=."
        )
    return values.astype(float)


_IN_TIME = "maxlags", "kernel", "cosines", "use_correction"
KINDS = {
    **dict.fromkeys(["nonrobust", "HC0", "HC1", "HC2", "HC3"], Kind((), _independent)),
    "cluster": Kind(("groups", "use_correction"), _clustered, ("groups",)),
    "HAC": Kind(_IN_TIME, _serial),
    "driscoll-kraay": Kind(("time", *_IN_TIME), _panel, ("time",)),
    "conley": Kind(
        ("lat", "lon", "cutoff", "kernel", "use_correction"), _spatial, ("lat", "lon")
    ),
    "akm": Kind(("shares", "groups"), _shift_share),
}


def _ways(groups: Any, frame: Frame) -> list[Any]:
    """Split ``groups`` into one or two clusterings."""
    if is_table(groups):
        ways = [groups[name] for name in names_of(groups)]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    elif isinstance(groups, str) and groups not in frame.names:
        ways = [name.strip() for name in groups.split("+")]
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups has {len(ways)} columns. Cluster on one or two.")
    return ways


def _periods(time: Any, frame: Frame) -> tuple[Array, tuple[str, ...]]:
    """Return each row's place in time, and a caution if the times are uneven."""
    if time is None:
        raise ValueError(
            "cov_type='driscoll-kraay' needs the period of each row: build the "
            "model with unit= and time=, or pass cov_kwds={'time': 'year'}."
        )
    _codes(time, frame, "time")
    column = frame.vector(time, "time")
    plain = column.dtype.kind != "m" and not is_dated(column)
    # Numbers and categories need only be in order, whatever they spell.
    numbers = as_numbers(column, "time") if plain else None
    if getattr(column.dtype, "ordered", False):
        numbers = column.cat.codes.to_numpy()
    if numbers is None:
        numbers = read_times(column, "time").ticks
    distinct, periods = np.unique(numbers, return_inverse=True)
    steps = np.diff(distinct.astype(float))
    if steps.max() <= 1.5 * steps.min():
        return periods, ()
    return periods, (
        "time is unevenly spaced, and Driscoll-Kraay treats each period and the next as "
        "neighbours. To respect the gaps, build the model with unit= and time=.",
    )


def _codes(labels: Any, frame: Frame, argument: str) -> Array:
    name = f"{argument} ({labels!r})" if isinstance(labels, str) else argument
    codes = as_codes(frame.grouping(labels, argument), name, sort=False)[0]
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


def _kernel_name(options: Options) -> str:
    kernel = _checks.choice(
        "kernel", options.get("kernel", "bartlett"), [*KERNELS, "ewc"]
    )
    other, own = ("maxlags", "cosines") if kernel == "ewc" else ("cosines", "maxlags")
    if options.get(other) is not None:
        raise ValueError(
            f"{other} has no effect with kernel={kernel!r}, which takes {own}."
        )
    return kernel


def _one_series(frame: Frame) -> Array:
    """Return each row's period, in a model that has one unit."""
    if frame.panel is None:
        return np.arange(len(frame))
    units, periods = frame.panel.placed(frame.rows)
    if units.max():
        raise ValueError(
            "kernel='ewc' is for one series. In a panel, use it with cov_type='driscoll-kraay', "
            "which sums each period's rows, or cluster by unit."
        )
    return periods


def _cosines(
    kind: str, name: str, corrected: bool, options: Options, periods: Array
) -> Covariance:
    # Over a span with gaps the cosines would not be orthogonal on the rows, so gaps are closed.
    present, periods = np.unique(periods, return_inverse=True)
    count, given = len(present), options.get("cosines")
    cosines = (
        default_cosines(count) if given is None else _checks.whole("cosines", given, 1)
    )
    if cosines >= count:
        raise ValueError(
            f"cosines is {cosines}, but there are only {count} periods. Lower it."
        )
    return Cosines(
        kind, f"{name} (EWC, {cosines} cosines)", corrected, cosines, periods
    )


def _kernel(options: Options, count: int, periods: int) -> tuple[Array, int, str]:
    """Return the weights for a span of ``periods``, of which ``count`` have rows."""
    kernel, given = _kernel_name(options), options.get("maxlags")
    if isinstance(given, str) and given == "auto":
        raise ValueError(
            "maxlags='auto' is for linear IV, local projections and GMM. Pass a number."
        )
    lags = default_lags(count) if given is None else _checks.whole("maxlags", given)
    if lags >= periods:
        raise ValueError(
            f"maxlags is {lags}, but there are only {periods} periods. Lower it."
        )
    if kernel == "qs":
        _checks.memory(
            5 * periods, f"A kernel over {periods:,} periods", "Use 'parzen'."
        )
    name = "quadratic spectral" if kernel == "qs" else kernel.title()
    return lag_weights(kernel, lags, periods), lags, f"{name}, maxlags={lags}"


def _of_order(frame: Frame) -> tuple[str, ...]:
    """Say so if rows that HAC takes as consecutive are not."""
    found = disorder(frame)
    gaps = 0 if frame.rows is None else int((np.diff(frame.rows) > 1).sum())
    if found and not found.backwards:
        cause = found.cause
    elif gaps:
        cause = f"dropped rows leave {gaps} {_checks.plural(gaps, 'gap')} in the series"
    else:
        return ()
    return (
        f"HAC treats each row and the next as neighbours, but {cause}. Build the model "
        "with time=, and for a panel unit=, so that it follows the calendar.",
    )


def _of_gaps(places: Array, lags: int, frame: Frame) -> tuple[str, ...]:
    """Say so if no two rows in use are neighbours on this line of time."""
    if not lags or (np.diff(np.unique(places)) == 1).any():
        return ()
    assert frame.panel  # without one, there are no gaps
    return (
        f"maxlags counts periods of {frame.panel.period}, but the rows in use all lie further "
        "apart than one period, so the covariance has fewer lags than it says, or none. Number "
        "the periods in use 1, 2, 3 and so on, and pass those as time.",
    )
