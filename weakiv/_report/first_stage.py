"""The first stage as tables."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from weakiv._diagnostics.strength import Strength
from weakiv._exceptions import UnavailableError
from weakiv._report import text
from weakiv._report.cells import Row, Table
from weakiv._report.summary import WITHHELD


def coefficient_tables(
    strength: Strength, regressors: list[str], instruments: list[str]
) -> list[Table]:
    """Return a table for each regressor, with standard errors if they exist."""
    written = np.vectorize(text.number, otypes=[object])
    columns = {"coef": written(strength.params())}
    with contextlib.suppress(UnavailableError):
        errors = written(strength.bse())
        columns["std err"] = np.where(strength.withheld[:, None], WITHHELD, errors)
    tables = []
    for j, name in enumerate(regressors):
        rows = [
            [label, *(column[i, j] for column in columns.values())]
            for i, label in enumerate(instruments)
        ]
        header, align = ["Instrument", *columns], "l" + "r" * len(columns)
        tables.append(Table(f"First stage for {name}", header, [rows], align))
    return tables


def strength_table(title: str, strength: Strength, regressors: list[str]) -> Table:
    """Return the measures of strength that exist for this fit."""
    measures: dict[str, Callable[[], Any]] = {
        "F": strength.f,
        "Robust F": strength.robust_f,
        "Effective F": strength.effective_f,
        "5% critical value, 2SLS bias of 10%": lambda: _critical_value(strength),
        "Partial R-squared": strength.partial_r2,
    }
    if strength.own_wald is not None:
        measures["Wald, with the bands' covariance"] = strength.wald
    joint: dict[str, Callable[[], Any]] = {
        "Sanderson-Windmeijer F": strength.sanderson_windmeijer,
        "Cragg-Donald F (joint)": strength.cragg_donald,
        "Kleibergen-Paap F (joint)": strength.kleibergen_paap,
    }
    rows: list[Row] = []
    for label, measure in (measures | joint if strength.p > 1 else measures).items():
        with contextlib.suppress(UnavailableError):
            cells = [text.number(x) for x in np.ravel(measure())]
            rows.append([label, *cells, *[""] * (strength.p - len(cells))])
    return Table(title, ["", *regressors], [rows], "l" + "r" * strength.p)


def many_table(
    title: str, strength: Strength, regressors: list[str], f_tilde: float | None
) -> Table:
    """Return the measures of strength that need no column for each instrument."""
    rows: list[Row] = [["F", *map(text.number, strength.f())]]
    if f_tilde is not None:
        rows.append(["F-tilde (4.14 or more is strong)", text.number(f_tilde)])
    rows.append(["Partial R-squared", *map(text.number, strength.partial_r2())])
    return Table(title, ["", *regressors], [rows], "l" + "r" * strength.p)


def _critical_value(strength: Strength) -> float:
    strength.effective_f()  # without which it means nothing
    return strength.critical_value(0.1, 0.05, "2sls")
