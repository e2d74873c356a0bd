"""The tables and notes of a summary. A set is anything like a ``ConfidenceSet``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from weakiv._diagnostics.cautions import WEAK
from weakiv._report import text
from weakiv._report.cells import Row, Table
from weakiv._typing import Array

CONVENTIONAL = "Estimates, with conventional errors (not robust to weak identification)"
WITHHELD = "withheld"  # in place of a standard error that cannot see its noise
NUISANCE = {
    "robust": "Each robust set is valid however weakly the other parameters are identified.",
    "refined": "Each robust set uses refined projection, and is valid however weakly the other "
    "parameters are identified.",
    "strong": "Each robust set assumes that the other parameters are well identified.",
}
_EMPTY_AR = "An empty AR set means that the overidentifying restrictions are rejected."
_EMPTY_JACKKNIFE = (
    "An empty jackknife AR set means that no one effect fits all the instruments: effects vary, "
    "or some instruments are invalid. The jackknife LM set allows for effects that vary."
)
_EMPTY_OTHER = "An empty set means that the overidentifying restrictions are rejected."
_EMPTY = (
    "An empty set means that bounds are too narrow, or that any overidentifying "
    "restrictions are rejected."
)
_CUT_OFF = "A set that is cut off by bounds may go on beyond them."
# The notes that hold for any model.
GENERAL = WEAK, _EMPTY_AR, _EMPTY_JACKKNIFE, _EMPTY_OTHER, _EMPTY, _CUT_OFF


def estimates_table(
    names: list[str], figures: Array, alpha: float, use_t: bool, title: str
) -> Table:
    """Return each coefficient's estimate, error, ratio, p-value and interval, unless NaN."""
    letter = "t" if use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, text.number(b), WITHHELD, *[""] * 4]
        if np.isnan(se)
        else [name, text.estimate(b, se), text.number(se), f"{t:.2f}", text.pvalue(p)]
        + [text.estimate(end, se) for end in ends]
        for name, (b, se, t, p, *ends) in zip(names, figures, strict=True)
    ]
    return Table(title, header, [rows], "lrrrrrr")


def sets_table(
    sets: Sequence[Any], null: str = "", pvalues: Sequence[float] = ()
) -> Table:
    """Return several tests' sets for one parameter, with any p-values at a null."""
    title = f"Robust inference on {sets[0].param}"
    header = ["Test", f"{text.percent(sets[0].alpha)} confidence set"]
    rows = [
        ["Wald (not robust)" if x.test == "Wald" else x._label, x._rich()] for x in sets
    ]
    if not null:
        return Table(title, header, [rows], "ll")
    for row, cell in zip(
        [header, *rows], ["p-value", *map(text.pvalue, pvalues)], strict=True
    ):
        row.insert(1, cell)
    return Table(f"{title}. Null: {null}", header, [rows], "lrl")


def responses_table(sets: dict[str, list[Any]], alpha: float) -> Table:
    """Return the sets of each variable's impact response."""
    rows: list[Row] = [
        [name, x.test, x._rich()] for name, own in sets.items() for x in own
    ]
    header = ["Variable", "Test", f"{text.percent(alpha)} confidence set"]
    return Table("Robust inference", header, [rows], "lll")


def horizons_table(title: str, rows: Sequence[Mapping[str, Any]]) -> Table:
    """Return one curve's estimates and sets, with the first stage at each horizon."""
    first = rows[0]["set"]
    header = [
        "Horizon",
        "estimate",
        "std err",
        f"{text.percent(first.alpha)} {first._label} set",
    ]
    cells: list[Row] = [
        [
            str(x["horizon"]),
            text.estimate(x["response"], np.nan_to_num(x["bse"])),
            WITHHELD if np.isnan(x["bse"]) else text.number(x["bse"]),
            x["set"]._rich(3),
            "" if np.isnan(x["effective_f"]) else text.number(x["effective_f"], 3),
            f"{x['top_2']:.0%}, {x['top_5']:.0%}",
            f"{x['nobs']:,}",
        ]
        for x in rows
    ]
    return Table(
        title, [*header, "Effective F", "Top 2, 5", "Rows"], [cells], "lrrlrrr"
    )


def explain(sets: Sequence[Any], why_unbounded: Callable[[float], str]) -> list[str]:
    """Say in plain words what odd sets mean."""
    robust = [x for x in sets if x.alternative == "two-sided" and x.test != "Wald"]
    told = [note for found in sets for note in found.notes]
    if any(not x.is_bounded for x in robust):
        told.append(why_unbounded(robust[0].alpha))
    empty = [x for x in robust if x.is_empty]
    for found in [x for x in empty if np.isinf(x.bounds).all()]:
        if found.test.endswith("AR"):
            told.append(_EMPTY_JACKKNIFE if "Jackknife" in found.test else _EMPTY_AR)
        else:
            told.append(_EMPTY_OTHER)
    if any(np.isfinite(x.bounds).any() for x in empty):
        told.append(_EMPTY)
    if any(x.touches_bounds for x in robust):
        told.append(_CUT_OFF)
    return told
