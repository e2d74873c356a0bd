"""What a table of several models shows of each of our fits."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from weakiv._answers.hypothesis import HypothesisTest
from weakiv._design.linear import LinearDesign
from weakiv._exceptions import UnavailableError
from weakiv._report.comparison import (
    FACTS,
    OF_EACH,
    Fact,
    ModelColumn,
    Names,
    Parts,
    PValue,
)
from weakiv._report.names import parts_of
from weakiv._results.fits.base import Results
from weakiv._results.fits.columns import ColumnResults
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.nonlinear import GMMResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.methods.specification import ASSUMES_STRENGTH, overidentification
from weakiv._results.tables.other_packages import column_of_other

_TESTS: dict[str, Callable[[Any], HypothesisTest]] = {
    "J p-value": lambda res: overidentification(res, 0.05),
    "Underidentification p-value": lambda res: res.underidentification_test(),
    "Endogeneity p-value": lambda res: res.endogeneity_test(),
    "AR(1) p-value": lambda res: res.serial_correlation_test(1),
    "AR(2) p-value": lambda res: res.serial_correlation_test(2),
    "Difference-in-J p-value": lambda res: res.difference_in_j_test(),
}


def _pvalue(label: str, res: Any) -> PValue:
    return PValue(_TESTS[label](res).pvalue)


# The rows that can be asked for, for the fits that have them.
STATISTICS: dict[str, Callable[[Any], Fact]] = {
    "Clusters": lambda res: res.n_clusters,
    "Units": lambda res: res.n_units,
    "Moments": lambda res: res.n_moments,
    "Outcome mean": lambda res: res._outcome_mean(),
    "R-squared": lambda res: res.rsquared,
    "F": lambda res: res.first_stage.f,
    "Robust F": lambda res: res.first_stage.robust_f,
    "Effective F": lambda res: res.first_stage.effective_f,
    OF_EACH: lambda res: res.first_stage.sanderson_windmeijer,
    "Cragg-Donald F": lambda res: res.first_stage.cragg_donald,
    "Kleibergen-Paap F": lambda res: res.first_stage.kleibergen_paap,
    "F-tilde": lambda res: res.first_stage.f_tilde,
    **{label: functools.partial(_pvalue, label) for label in _TESTS},
}
OF_PANELS = (
    *("Units", "Moments", "J p-value", "Difference-in-J p-value"),
    *("AR(1) p-value", "AR(2) p-value"),
)
_OF_JACKKNIFE = "Clusters", "Outcome mean", "F", "F-tilde", "Cragg-Donald F"
_OF_ONE_STAGE = "F", "Robust F", "Effective F", OF_EACH


def column_of(fit: Any, statistics: Sequence[str], alpha: float) -> ModelColumn:
    """Return a fit's column, with any of these statistics that it has."""
    if isinstance(fit, Results):
        column = _of_results(fit, statistics)
        column.why_lacks = functools.partial(_why_lacks, fit)
    elif isinstance(fit, LeastSquares):
        column = _of_least_squares(fit, statistics)
    else:
        return column_of_other(fit, alpha)
    ends = fit._printed(alpha)[["lower", "upper"]].to_numpy().tolist()
    column.wald = dict(zip(fit._names, map(tuple, ends), strict=True))
    return column


def cautions_on(fit: Any, column: ModelColumn, shown: list[str]) -> list[str]:
    """Return a column's cautions, but for those on standard errors that are not shown."""
    if not isinstance(fit, Results | LeastSquares):
        return column.cautions
    of_all = fit._error_cautions()
    return [x for x in column.cautions if x not in of_all] + fit._error_cautions(shown)


def _of_results(res: Results, statistics: Sequence[str]) -> ModelColumn:
    facts: dict[str, Any] = {
        label: value.split(";")[0] if label == "Covariance" else value
        for label, value in res._facts() + res._size_facts()
        if label in FACTS
    }
    if "Outcome" in facts:
        facts["Outcome"] = Names([facts["Outcome"]])
    if "Instruments" in facts:
        facts["Instruments"] = res._named_instruments()
    elif isinstance(res, GMMResults) and (layout := res.model._layout):
        facts["Instruments"] = Names(layout.instruments)
    if first := getattr(res, "first_stage", None):
        facts |= first._for_comparison()
    hidden: list[str] = []
    absorbed, parts = (
        _terms_of(res._design) if isinstance(res, ColumnResults) else ([], {})
    )
    if isinstance(res, JackknifeResults):
        absorbed = res.model._columns.absorbed_terms
        controls = res.model._columns.controls()
        parts = {x.name: x.labels for x in controls if x.labels}
        hidden = [x.name for x in controls]
        # The others belong to 2SLS, and may rest on rows that the jackknife drops.
        statistics = [x for x in statistics if x in _OF_JACKKNIFE]
    if isinstance(res, GMMResults):
        # The coefficients of an index have the names of its columns.
        parts = {name: parts_of(name) for name in res._names}
        statistics = statistics or (OF_PANELS if res._is_dynamic else ["Moments"])
    facts |= _statistics(res, statistics)
    if res.nobs is not None:
        facts["Observations"] = int(res.nobs)
    return ModelColumn(
        _printed(res),
        facts,
        absorbed,
        parts,
        [],
        res._cautions() + res._size_cautions() + _notes_of_tests(res, statistics),
        hidden,
    )


def _of_least_squares(fit: LeastSquares, statistics: Sequence[str]) -> ModelColumn:
    res = fit._res
    facts: dict[str, Any] = {
        "Outcome": Names([fit._outcome_name]),
        "Estimator": fit._kind + res._model._columns.weighting,
        "Covariance": res._rows.cov.description,
        "R-squared": fit.rsquared,
        "Observations": int(res.nobs),
    }
    facts |= _statistics(res, [x for x in statistics if x == "Clusters"])
    facts |= _statistics(fit, [x for x in statistics if x == "Outcome mean"])
    if fit._kind == "First stage":
        facts |= _statistics(
            res, [x for x in statistics if x in _OF_ONE_STAGE], fit._outcome_name
        )
    leading = [] if fit._kind == "OLS" else fit._names[fit._design.q :]
    return ModelColumn(
        _printed(fit), facts, *_terms_of(fit._design), leading, fit._cautions()
    )


def _printed(fit: Results | LeastSquares) -> dict[str, tuple[float, float, float]]:
    figures = fit._printed()[["params", "bse", "pvalues"]].to_numpy().tolist()
    return {
        name: (b, se, p) for name, (b, se, p) in zip(fit._names, figures, strict=True)
    }


def _terms_of(design: LinearDesign) -> tuple[Sequence[Parts], dict[str, Parts]]:
    """Return what a design's effects span, and the parts of each of its columns."""
    columns = [x for block in design.sample.columns.values() for x in block]
    return design.sample.absorbed_terms, {x.name: x.labels for x in columns if x.labels}


def _notes_of_tests(res: Any, statistics: Sequence[str]) -> list[str]:
    """Return the cautions that go with the p-values among these statistics."""
    told = []
    for label in [x for x in statistics if x in _TESTS]:
        with contextlib.suppress(UnavailableError, AttributeError):
            notes = _TESTS[label](res).notes
            told += [f"{label}: {x}" for x in notes if x != ASSUMES_STRENGTH]
    return told


def _why_lacks(res: Results, label: str) -> str:
    try:
        STATISTICS[label](res)
    except UnavailableError as error:
        return str(error)
    except (KeyError, AttributeError):
        pass
    return ""


def _statistics(
    res: Any, labels: Sequence[str], regressor: str | None = None
) -> dict[str, Fact]:
    found: dict[str, Any] = {}
    for label in [x for x in labels if x in STATISTICS]:
        # Other models than linear IV lack some, and several regressors have no one figure.
        with contextlib.suppress(UnavailableError, AttributeError):
            value: Any = STATISTICS[label](res)
            if regressor and not np.isscalar(value):
                value = value[[regressor] if label == OF_EACH else regressor]
            if isinstance(value, int | float):
                found[label] = value
            elif label == OF_EACH:
                found |= {f"{label}: {name}": float(x) for name, x in value.items()}
    return found
