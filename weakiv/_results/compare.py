"""Several models side by side."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._diagnostics.cautions import WEAK
from weakiv._exceptions import UnavailableError
from weakiv._report import text
from weakiv._report.table import Row, Summary, Table
from weakiv._results.base import NUISANCE, Results, Tests, explain
from weakiv._results.robust import Params

_FACTS = ("Outcome", "Instruments", "Absorbed", "Estimator", "Covariance")


class Comparison(Summary):
    """What :func:`compare` returns: a :class:`Summary` that is also a DataFrame."""

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text, with one column per model.

        Returns
        -------
        DataFrame
        """
        (header,), *sections = self._tables[0].cells("text")
        rows = [row for section in sections for row in section]
        return pd.DataFrame(
            [row[1:] for row in rows], [row[0] for row in rows], header[1:]
        )


def compare(
    results: Sequence[Results] | Mapping[str, Results],
    tests: Tests = None,
    params: Params = None,
    *,
    alpha: float = 0.05,
    digits: int = 3,
    **options: Any,
) -> Comparison:
    """Return a table for a paper, with one column per model.

    Parameters
    ----------
    results : sequence or dict of results
        The fitted models. A dict's keys head the columns.
    tests : sequence of str, optional
        The tests whose sets are shown. The default is AR and each model's
        ``default_test``.
    params : str or sequence of str, optional
        The coefficients to show, each with its sets. The default is all coefficients,
        with sets for those of the endogenous regressors.
    alpha : float, default 0.05
        One minus the confidence level.
    digits : int, default 3
        The number of significant digits. An estimate gets more if it needs them to
        reach the first digit of its standard error.
    **options
        As in :meth:`Results.conf_sets`.

    Returns
    -------
    Comparison
        It prints as text, and has ``as_html``, ``as_latex`` and ``to_frame``.
    """
    models = _labelled(results)
    fits, digits = list(models.values()), _checks.whole("digits", digits, 1)
    every = list(dict.fromkeys(name for res in fits for name in res._names))
    if params is None:
        focus = list(dict.fromkeys(name for res in fits for name in res._tested))
    else:
        focus = [params] if isinstance(params, str) else list(params)
    for name in set(focus) - set(every):
        raise ValueError(
            f"No model has the parameter {name!r}.{_checks.nearest(name, every)}"
        )
    if tests is None:
        tests = ["ar"]
        for res in fits:
            with contextlib.suppress(UnavailableError):
                tests.append(res.default_test)
    sections, notes = [], []
    for name in focus:
        rows, remarks = _set_rows(
            fits, name, tests, params is None, alpha, digits, options
        )
        sections.append(_estimate_rows(fits, name, digits) + rows)
        notes += remarks
    rest = [name for name in every if name not in focus and params is None]
    sections += [
        [row for name in rest for row in _estimate_rows(fits, name, digits)],
        _fact_rows(fits, digits),
    ]
    table = Table("", ["", *models], sections, "l" + "c" * len(fits))
    legend = (
        "Conventional standard errors in parentheses. The sets, other than Wald's, are "
        "robust to weak identification."
    )
    for i, res in enumerate(fits, start=1):
        notes += [f"Column {i}: {note}" for note in res._troubles]
    if str(options.get("nuisance")).lower() == "strong":
        notes.insert(0, NUISANCE["strong"])
    return Comparison([table], [legend, *dict.fromkeys(notes)])


def _labelled(results: Any) -> dict[str, Results]:
    if isinstance(results, Sequence):
        results = {f"({i})": res for i, res in enumerate(results, start=1)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(x, Results) for x in results.values())
    ):
        raise TypeError(
            "results must be a list or a dict of what weakiv's fit() returns. For an "
            "SVAR, pass one of its responses, from response()."
        )
    return {str(label): res for label, res in results.items()}


def _estimate_rows(fits: list[Results], name: str, digits: int) -> list[Row]:
    rows = [name], [""]
    for res in fits:
        if name in res._names:
            value, error = res.params[name], res.bse[name]
            rows[0].append(text.estimate(value, error, digits))
            rows[1].append(f"({text.number(error, digits)})")
        else:
            rows[0].append("")
            rows[1].append("")
    return list(rows)


def _set_rows(
    fits: list[Results],
    name: str,
    tests: Tests,
    endogenous: bool,
    alpha: float,
    digits: int,
    options: dict[str, Any],
) -> tuple[list[Row], list[str]]:
    rows: dict[str, list[str | text.Rich]] = {}
    notes = []
    for i, res in enumerate(fits):
        if name not in (res._tested if endogenous else res._names):
            continue
        for test, own in res._choose(tests, options, [name])[0].items():
            try:
                found = res.conf_set(test, name, alpha=alpha, **own)
            except UnavailableError as error:
                notes.append(f"Column {i + 1}: {error}")
                continue
            label = f"{found._label} {text.percent(alpha)} set"
            rows.setdefault(label, [""] * len(fits))[i] = found._rich(digits)
            general = explain([replace(found, notes=())], lambda _: WEAK)
            for note in explain([found], res._why_unbounded):
                notes.append(note if note in general else f"Column {i + 1}: {note}")
    return [[label, *cells] for label, cells in rows.items()], notes


def _fact_rows(fits: list[Results], digits: int) -> list[Row]:
    columns = []
    for res in fits:
        facts = dict(res._facts())
        column = {
            label: facts[label].split(";")[0] for label in _FACTS if label in facts
        }
        with contextlib.suppress(AttributeError, UnavailableError):
            first = res.first_stage  # type: ignore[attr-defined]
            label, value = (
                ("Effective F", first.effective_f)
                if len(res._tested) == 1
                else ("Kleibergen-Paap F", first.kleibergen_paap)
            )
            column[label] = text.number(value, digits)
        columns.append(
            column | ({} if res.nobs is None else {"Observations": f"{res.nobs:,}"})
        )
    labels = [*_FACTS, "Effective F", "Kleibergen-Paap F", "Observations"]
    return [
        [x, *(column.get(x, "") for column in columns)]
        for x in labels
        if any(x in c for c in columns)
    ]


def register_stargazer() -> None:
    """Teach the ``stargazer`` package to read weakiv's results. Call it once."""
    from stargazer.stargazer import Stargazer  # noqa: F401  (fills the registry first)
    from stargazer.translators import register_class

    register_class(Results, _stargazer_fields)


def _stargazer_fields(res: Results) -> dict[str, Any]:
    absent = (
        "r2",
        "r2_adj",
        "pseudo_r2",
        "f_p_value",
        "f_statistic",
        "degree_freedom",
        "resid_std_err",
    )
    return dict.fromkeys(absent) | {
        "dependent_variable": res.model.endog_names,
        "cov_names": np.array(res._names),
        "cov_values": res.params,
        "cov_std_err": res.bse,
        "p_values": res.pvalues,
        "conf_int_low_values": res.conf_int()[0],
        "conf_int_high_values": res.conf_int()[1],
        "degree_freedom_resid": res.df_resid,
        "nobs": res.nobs,
    }
