"""The cells in which several fits' scores meet, and the covariance among those cells.

A cell is whatever the covariance cannot tell apart: a cluster, a period, a place, or a row.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from weakiv._checks import listed
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._covariance.rows import HC0, Homoskedastic
from weakiv._data.columns import cross, last_rows
from weakiv._data.frame import Frame
from weakiv._data.panel import Panel
from weakiv._options.dependence import KINDS, read_covariance
from weakiv._results.joint import matching
from weakiv._results.joint.parts import Part
from weakiv._results.joint.witnesses import are_parted
from weakiv._typing import Array

Parts = Mapping[str, Part]
Numbers = Mapping[str, Array]  # of each fit's rows, equal for the same row

_OR_INDEPENDENT = "If the samples are independent, pass independent=True."


@dataclass(frozen=True)
class Cells:
    """Each fit's rows' cells, and how the cells depend on each other."""

    codes: Mapping[str, Array]
    count: int
    cov: Covariance
    basis: str  # what the rows were matched by, in words

    def summing(self, name: str) -> sparse.csr_array:
        """Return the matrix that sums one fit's rows within the cells."""
        return sparse.csr_array(indicator(self.codes[name], self.count))


def numbers_by_index(parts: Parts) -> Numbers | None:
    """Return the rows' numbers if nothing but their index can match them, and otherwise None."""
    cov, frames = common_kind(parts), {name: x.frame for name, x in parts.items()}
    if not (cov.has_independent_rows or cov.kind == "HAC"):
        _require_same_groups(parts)
        return None
    if len(parts) == 1 or matching.dates_of(frames):
        return None
    for name, frame in frames.items() if cov.facts.serial else ():
        panel = frame.panel
        if panel and (
            panel.units.max() or (np.diff(panel.ticks[frame.positions]) < 0).any()
        ):
            raise ValueError(
                f"Under HAC the rows of {name!r} go by time=, and some other fit's do not, or have "
                f"another calendar. Build all with the same unit= and time=. {_OR_INDEPENDENT}"
            )
    return dict(zip(parts, matching.by_index(frames, cov.facts.serial), strict=True))


def cells_of(parts: Parts, numbers: Numbers | None, cov: Covariance) -> Cells:
    """Return the cells of some of a stack's fits, given the kind of covariance that all have."""
    (name, first), *others = parts.items()
    if not others and first.cov.robust == cov.robust:
        return Cells(
            {name: np.arange(len(first.frame))}, len(first.frame), first.cov, "one fit"
        )
    keys, basis = _keys(parts, numbers, cov)
    table = pd.concat(keys, ignore_index=True)
    each = (pd.factorize(column, sort=key == "row")[0] for key, column in table.items())
    codes = functools.reduce(cross, each)
    table = table.iloc[last_rows(codes)].reset_index(drop=True)
    own = dict(
        zip(parts, np.split(codes, np.cumsum([len(x) for x in keys])[:-1]), strict=True)
    )
    if cov.has_independent_rows:
        return Cells(own, len(table), _of_rows(parts, own, len(table), cov), basis)
    frame, panel = Frame.of(table), first.frame.panel
    if "tick" in table and panel:
        units, ticks = pd.factorize(table.unit)[0], table.tick.to_numpy()
        frame.panel = Panel(
            units, ticks, panel.step, panel.tick, None, None, panel.times
        )
    joint = read_covariance(cov.kind, _options(parts, list(table)), frame)
    return Cells(own, len(table), joint, basis)


def require_unparted(parts: Parts, cells: Cells) -> None:
    """Refuse a match that puts rows with the same data in different cells."""
    seen = {name: x.witnesses for name, x in parts.items() if len(parts) > 1}
    for a, b in itertools.combinations(seen, 2):
        if are_parted(seen[a], seen[b], (cells.codes[a], cells.codes[b])):
            why = f"rows that hold the same data differ in their {cells.basis}"
            raise matching.unknown_rows(a, b, why)


def common_kind(parts: Parts) -> Covariance:
    """Return a covariance of the kind that the fits share. Independent rows are one kind."""
    covs = {name: x.cov for name, x in parts.items()}
    if all(x.has_independent_rows for x in covs.values()):
        is_plain = all(x.is_regression and not x.cov.robust for x in parts.values())
        return Homoskedastic("nonrobust", "nonrobust", False) if is_plain else HC0
    for (a, first), (b, second) in itertools.pairwise(covs.items()):
        for name in [x for x in (a, b) if covs[x].given is None]:
            raise ValueError(
                f"{name!r} was stored by an earlier release, without the labels of its clusters or "
                "periods. Fit it again."
            )
        if _settings(first) != _settings(second):
            raise ValueError(
                f"{a!r} has the covariance {_settings(first)}, and {b!r} has {_settings(second)}. "
                f"Fit them with the same cov_type and cov_kwds. {_OR_INDEPENDENT}"
            )
    return next(iter(covs.values()))


def _settings(cov: Covariance) -> str:
    """Return in words all that two fits' covariances must agree in."""
    given, told = cov.given or {}, [cov.kind]
    if "kernel" in KINDS[cov.kind].keys:
        told.append(f"kernel {str(given.get('kernel', 'bartlett')).lower()}")
    if "cutoff" in given:
        told.append(f"cutoff {given['cutoff']:g}")
    told += [
        f"{len(given[x])} column(s) of {x}"
        for x in KINDS[cov.kind].columns
        if given.get(x)
    ]
    return ", ".join(told)


def _columns(cov: Covariance) -> dict[str, pd.Series]:
    """Return the columns that a covariance was given, those of one key sorted by name."""
    given, found = cov.given or {}, dict[str, pd.Series]()
    for key in KINDS[cov.kind].columns:
        ways = given.get(key) or []
        ways = (
            sorted(ways, key=lambda x: str(x.name))
            if all(x.name for x in ways)
            else ways
        )
        found |= {f"{key} {j}": x for j, x in enumerate(ways)}
    return found


def _require_same_groups(parts: Parts) -> None:
    """Refuse labels that cannot mean the same clusters or periods in two fits."""
    for (a, first), (b, second) in itertools.combinations(parts.items(), 2):
        own, other = _columns(first.cov), _columns(second.cov)
        if (
            first.frame.panel
            and second.frame.panel
            and first.frame.panel.units is second.frame.panel.units
        ):
            rows = np.intersect1d(
                first.frame.positions, second.frame.positions, True, True
            )[1:]
        else:
            rows = matching.surely_shared(first.frame, second.frame)
        for key, x in own.items():
            y, why = other[key], ""
            is_same = np.asarray(x.iloc[rows[0]], dtype=object) == np.asarray(
                y.iloc[rows[1]], dtype=object
            )
            if len(is_same) and not is_same.all():
                why = "some rows that they share have different labels"
            elif not len(is_same) and None not in (x.name, y.name) and x.name != y.name:
                why = f"one goes by {x.name!r} and the other by {y.name!r}"
            elif len(kinds := {matching.kind_of(pd.Index(z)) for z in (x, y)}) > 1:
                why = f"their labels are {' and '.join(sorted(kinds))}"
            if why:
                raise ValueError(
                    f"Cannot tell how the {key.split()[0]} of {a!r} and {b!r} correspond: {why}. "
                    f"Pass both the same column. {_OR_INDEPENDENT}"
                )


def _keys(
    parts: Parts, numbers: Numbers | None, cov: Covariance
) -> tuple[list[pd.DataFrame], str]:
    """Return the values that place each fit's rows, and what they are."""
    if numbers:
        return [pd.DataFrame({"row": numbers[name]}) for name in parts], "index"
    if columns := _columns(cov):
        keys = [
            pd.DataFrame({key: _plain(x) for key, x in _columns(part.cov).items()})
            for part in parts.values()
        ]
        return keys, " and ".join(
            dict.fromkeys(str(x.name or key.split()[0]) for key, x in columns.items())
        )
    frames = {name: x.frame for name, x in parts.items()}
    if cov.kind == "HAC" or cov.has_independent_rows:
        if (dates := matching.dates_of(frames)) is None:  # one fit alone
            return [
                pd.DataFrame({"row": x.positions}) for x in frames.values()
            ], "index"
        return dates, "dates"
    if not matching.share_calendar(frames):
        raise ValueError(
            f"{listed(parts)} have different calendars. Give them the same time=. {_OR_INDEPENDENT}"
        )
    ticks = [x.panel.ticks[x.positions] for x in frames.values() if x.panel]
    return [pd.DataFrame({"unit": 0, "tick": x}) for x in ticks], "dates"


def _plain(column: pd.Series) -> pd.Series:
    """Return labels that can be put beside those of another table. An order of time is kept."""
    is_loose = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
    return column.astype(column.cat.categories.dtype) if is_loose else column


def _options(parts: Parts, columns: list[str]) -> dict[str, Any]:
    """Return the cov_kwds of the cells. They allow for the longest dependence that any fit does."""
    covs = [x.cov for x in parts.values()]
    found = {
        x: y for x, y in (covs[0].given or {}).items() if x in ("kernel", "cutoff")
    }
    for key in KINDS[covs[0].kind].columns:
        if own := [x for x in columns if x.startswith(f"{key} ")]:
            found[key] = own if len(own) > 1 else own[0]
    if covs[0].cosines:
        found["cosines"] = min(x.cosines or 0 for x in covs)
    elif covs[0].maxlags is not None:
        found["maxlags"] = max(x.maxlags or 0 for x in covs)
    return found | {"use_correction": False}


def _of_rows(
    parts: Parts, codes: Mapping[str, Array], count: int, cov: Covariance
) -> Covariance:
    """Return the covariance of independent rows, each with the copies that all the fits give it."""
    if all(x.counts is None for x in parts.values()):
        return cov
    counts = np.zeros(count)
    for name, part in parts.items():
        own, known = 1 if part.counts is None else part.counts, counts[codes[name]]
        if ((known > 0) & (known != own)).any():
            raise ValueError(
                f"{name!r} has other freq_weights than a fit that shares its rows, so the copies "
                "cannot be matched. Give all the same."
            )
        counts[codes[name]] = own
    return cov.repeated(counts)
