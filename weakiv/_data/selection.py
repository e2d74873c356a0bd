"""Which rows are used, and with what weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._data.columns import as_numbers
from weakiv._data.frame import Frame
from weakiv._data.values import Effect
from weakiv._typing import Array


@dataclass(frozen=True)
class Options:
    """The user's options that decide which rows are used."""

    missing: str = "drop"
    weights: Any = None
    freq_weights: Any = None
    drop_singletons: bool = True
    # Rows that lack a regressor or instrument yet to be added.
    incomplete: Array | None = None


class Singletons(NamedTuple):
    """The rows that were dropped for being alone in a level, among all rows, and their weights."""

    rows: Array
    weights: Array


@dataclass(frozen=True)
class Selection:
    """The estimation sample: the rows that are used, and how many were dropped for each cause.

    ``counts`` says how often each used row counts, and ``weights`` includes them.
    """

    used: Array
    dropped: dict[str, int]
    weights: Array | None
    counts: Array | None
    singletons: Singletons | None = None


def select(
    gaps: Mapping[str, Array | None],
    effects: Mapping[str, Effect],
    frame: Frame,
    options: Options,
) -> Selection:
    """Leave out the rows that are incomplete, have no weight or are alone in a level."""
    lost = {f"the effect {name}": x.codes < 0 for name, x in effects.items()}
    lost |= {n: v.gaps for x in effects.values() for n, v in x.variables.items()}
    gaps = {**gaps, "the regressor or an instrument": options.incomplete}
    used = complete_rows({**gaps, **lost}, frame, options.missing)
    weights = _weights(options.weights, "weights", frame, used)
    counts = _counts(options.freq_weights, frame, used)

    def total(rows: Array) -> int:
        return int(rows.sum() if counts is None else counts[rows].sum())

    dropped = {"missing": total(~used)}
    if weights is not None:
        dropped["zero_weight"] = total(used & (weights == 0))
        used = used & (weights > 0)
    if counts is not None:
        used = used & (counts > 0)
        weights = counts * (1.0 if weights is None else weights)
        if not used.any():
            raise ValueError("weights or freq_weights is 0 in every complete row.")
    levels = [x.codes for x in effects.values() if x.intercept]
    singletons = None
    if _checks.flag("drop_singletons", options.drop_singletons) and levels:
        alone = used & ~without_singletons(levels, used, counts)
        used, dropped["singleton"] = used & ~alone, total(alone)
        singletons = Singletons(
            frame.positions[alone],
            np.ones(alone.sum()) if weights is None else weights[alone],
        )
        if not used.any():
            raise ValueError(
                f"Every row is alone in a level of {_checks.listed(effects)}, so the effects "
                "explain everything. Absorb coarser effects."
            )
    return Selection(
        used,
        dropped,
        None if weights is None else weights[used],
        None if counts is None else counts[used],
        singletons,
    )


def without_singletons(
    effects: Sequence[Array], rows: Array, counts: Array | None
) -> Array:
    """Unmark rows that are alone in a level, until none is. ``counts`` repeats them."""
    rows = rows.copy()
    while rows.any():
        alone = np.zeros(rows.sum(), dtype=bool)
        repeats = None if counts is None else counts[rows]
        for codes in effects:
            used = codes[rows]
            alone |= (np.bincount(used, repeats) == 1)[used]
        if not alone.any():
            break
        rows[rows] = ~alone
    return rows


def _weights(
    weights: Any, argument: str, frame: Frame, complete: Array
) -> Array | None:
    if weights is None:
        return None
    name = f"{argument} ({weights!r})" if isinstance(weights, str) else argument
    found = as_numbers(frame.vector(weights, argument), name)
    if found is None:
        raise ValueError(f"{name} must be numbers, but holds text or categories.")
    used = found[complete].astype(float)
    faults = {
        "missing": np.isnan(used),
        "negative": used < 0,
        "infinite": np.isinf(used),
    }
    if argument == "freq_weights":
        faults["not a whole number"] = used != np.round(used)
    for fault, rows in faults.items():
        if rows.any():
            mend = "Correct those weights, or set them to 0 to leave the rows out."
            if "whole" in fault:
                mend = "It counts copies of a row. For other weights, use weights=."
            raise ValueError(
                f"{name} is {fault} in {rows.sum()} of the complete rows. {mend}"
            )
    if not used.any():
        raise ValueError(f"{name} is 0 in every complete row. Pass positive weights.")
    return found.astype(float)


def _counts(freq_weights: Any, frame: Frame, complete: Array) -> Array | None:
    counts = _weights(freq_weights, "freq_weights", frame, complete)
    if counts is None:
        return None
    # An incomplete row's count serves only to say how much was dropped.
    return np.where(np.isfinite(counts) & (counts >= 0), counts, 1).astype(np.int64)


def complete_rows(
    gaps: Mapping[str, Array | None], frame: Frame, missing: str
) -> Array:
    """Mark the rows in which nothing is missing."""
    complete = np.ones(len(frame), dtype=bool)
    strict = _checks.choice("missing", missing, ["drop", "raise"]) == "raise"
    counts = {}
    for name, gap in gaps.items():
        if gap is not None and gap.any():
            complete &= ~gap
            counts[name] = int(gap.sum())
    told = ", ".join(f"{name!r} in {count}" for name, count in counts.items())
    if strict and counts:
        raise ValueError(
            f"Values are missing: {told} of the rows. Fill them, or pass "
            "missing='drop'."
        )
    if not complete.any():
        cause = f"values are missing: {told} of {len(frame)} rows"
        raise ValueError(
            f"No rows are left, because {cause if counts else 'the data are empty'}. "
            "Check the data, any subset, and the columns that you use."
        )
    return complete
