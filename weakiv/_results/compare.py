"""Several models side by side."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._exceptions import UnavailableError
from weakiv._report import text
from weakiv._report.comparison import FACTS, LEGEND, ModelColumn, comparison_table
from weakiv._report.summary import GENERAL, NUISANCE, explain
from weakiv._report.table import Summary
from weakiv._results.base import Results
from weakiv._results.problems import Params, Tests
from weakiv._work import shows_progress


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


@shows_progress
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
        ``default_test``, or after a jackknife fit the two jackknife tests.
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
    shown = _default_tests(fits) if tests is None else [tests] * len(fits)
    columns, notes = {label: _column(res, digits) for label, res in models.items()}, []
    if str(options.get("nuisance")).lower() == "strong":
        notes.append(NUISANCE["strong"])
    for name in focus:
        for i, (res, column) in enumerate(
            zip(fits, columns.values(), strict=True), start=1
        ):
            if name in (res._tested if params is None else res._names):
                column.sets[name], told = _sets(
                    res, name, shown[i - 1], alpha, digits, options
                )
                notes += [x if x in GENERAL else f"Column {i}: {x}" for x in told]
    for i, res in enumerate(fits, start=1):
        notes += [
            f"Column {i}: {note}" for note in res._troubles + res._size_cautions()
        ]
    rest = [name for name in every if name not in focus and params is None]
    table = comparison_table(columns, focus, rest, digits)
    return Comparison([table], [LEGEND, *dict.fromkeys(notes)])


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


def _default_tests(fits: list[Results]) -> list[Tests]:
    """Return each model's tests. Those for few instruments are the same in all that have them."""
    few = ["ar"]
    for res in fits:
        with contextlib.suppress(UnavailableError):
            if not res._problems.jackknife_leads:
                few.append(res.default_test)
    return [None if res._problems.jackknife_leads else few for res in fits]


def _sets(
    res: Results,
    name: str,
    tests: Tests,
    alpha: float,
    digits: int,
    options: dict[str, Any],
) -> tuple[dict[str, text.Rich], list[str]]:
    """Return one parameter's sets by their rows' labels, and the notes on them."""
    cells = {}
    chosen, notes = res._problems.choose(tests, options, [name], alpha, brief=True)
    if tests is None:
        del chosen["wald"]
    for test, own in chosen.items():
        try:
            found = res.conf_set(test, name, alpha=alpha, **own)
        except UnavailableError as error:
            notes.append(str(error))
            continue
        cells[f"{found._label} {text.percent(alpha)} set"] = found._rich(digits)
        notes += explain([found], res._why_unbounded)
    return cells, notes


def _column(res: Results, digits: int) -> ModelColumn:
    facts = {
        label: value.split(";")[0]
        for label, value in res._facts() + res._size_facts()
        if label in FACTS
    }
    first = getattr(res, "first_stage", None)
    if first:
        facts |= {x: text.number(f, digits) for x, f in first._for_comparison().items()}
    if res.nobs is not None:
        facts["Observations"] = f"{res.nobs:,}"
    estimates = zip(res.params, res.bse, strict=True)
    return ModelColumn(dict(zip(res._names, estimates, strict=True)), facts, {})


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
