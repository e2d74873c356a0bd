"""What a table of several models shows of each kind of fit."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from weakiv._answers.hypothesis import HypothesisTest
from weakiv._exceptions import UnavailableError
from weakiv._report import terms
from weakiv._report.comparison import FACTS, Fact, ModelColumn, PValue
from weakiv._results.fits.base import Results
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.methods.specification import ASSUMES_STRENGTH, overidentification

_TESTS: dict[str, Callable[[Any], HypothesisTest]] = {
    "J p-value": lambda res: overidentification(res, 0.05),
    "Underidentification p-value": lambda res: res.underidentification_test(),
    "Endogeneity p-value": lambda res: res.endogeneity_test(),
}


def _pvalue(label: str, res: Any) -> PValue:
    return PValue(_TESTS[label](res).pvalue)


# The rows that can be asked for, for the IV fits that have them.
STATISTICS: dict[str, Callable[[Any], Fact]] = {
    "Clusters": lambda res: res.n_clusters,
    "R-squared": lambda res: res.rsquared,
    "F": lambda res: res.first_stage.f,
    "Robust F": lambda res: res.first_stage.robust_f,
    "Effective F": lambda res: res.first_stage.effective_f,
    "Cragg-Donald F": lambda res: res.first_stage.cragg_donald,
    "Kleibergen-Paap F": lambda res: res.first_stage.kleibergen_paap,
    "F-tilde": lambda res: res.first_stage.f_tilde,
    **{label: functools.partial(_pvalue, label) for label in _TESTS},
}
_OF_JACKKNIFE = "Clusters", "F", "F-tilde", "Cragg-Donald F"
_OF_ONE_STAGE = "F", "Robust F", "Effective F"


def column_of(fit: Any, statistics: Sequence[str]) -> ModelColumn:
    """Return a fit's column, with any of these statistics that it has."""
    if isinstance(fit, Results):
        return _of_results(fit, statistics)
    if isinstance(fit, LeastSquares):
        return _of_least_squares(fit, statistics)
    package = type(fit).__module__.partition(".")[0]
    if package == "statsmodels" and np.ndim(getattr(fit, "bse", 0)) == 1:
        return _of_statsmodels(fit)
    if package == "pyfixest" and hasattr(fit, "_depvar"):
        return _of_pyfixest(fit)
    raise TypeError(
        "results must be a list or a dict of what weakiv's fit() returns, or of "
        "one-equation fits from "
        f"statsmodels or pyfixest, not of {type(fit).__name__}. For an SVAR or a local "
        "projection, pass one of its responses, from response()."
    )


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
        facts["Outcome"] = [facts["Outcome"]]
    if "Instruments" in facts:
        facts["Instruments"] = terms.listed(facts["Instruments"])
    if first := getattr(res, "first_stage", None):
        facts |= first._for_comparison()
    hidden = []
    if isinstance(res, JackknifeResults):
        hidden = res.model._columns.control_names()
        # The others belong to 2SLS, and may rest on rows that the jackknife drops.
        statistics = [x for x in statistics if x in _OF_JACKKNIFE]
    facts |= _statistics(res, statistics)
    if res.nobs is not None:
        facts["Observations"] = int(res.nobs)
    return ModelColumn(
        _printed(res),
        facts,
        list(getattr(res, "absorbed", ())),
        [],
        res._cautions() + res._size_cautions() + _notes_of_tests(res, statistics),
        hidden,
    )


def _of_least_squares(fit: LeastSquares, statistics: Sequence[str]) -> ModelColumn:
    res = fit._res
    facts: dict[str, Any] = {
        "Outcome": [fit._outcome_name],
        "Estimator": fit._kind + res._model._columns.weighting,
        "Covariance": res._rows.cov.description,
        "R-squared": fit.rsquared,
        "Observations": int(res.nobs),
    }
    facts |= _statistics(res, [x for x in statistics if x == "Clusters"])
    if fit._kind == "First stage":
        facts |= _statistics(
            res, [x for x in statistics if x in _OF_ONE_STAGE], fit._outcome_name
        )
    leading = [] if fit._kind == "OLS" else fit._names[fit._design.q :]
    return ModelColumn(
        _printed(fit), facts, list(res.absorbed), leading, fit._cautions()
    )


def _of_statsmodels(fit: Any) -> ModelColumn:
    facts: dict[str, Any] = {
        "Outcome": [str(fit.model.endog_names)],
        "Estimator": type(fit.model).__name__,
        "Covariance": getattr(fit, "cov_type", ""),
        "Observations": int(getattr(fit.model, "wnobs", fit.nobs)),
    }
    if np.isfinite(getattr(fit, "rsquared", np.nan)):
        facts["R-squared"] = float(fit.rsquared)
    if hasattr(fit, "n_groups"):
        facts["Clusters"] = int(np.min(fit.n_groups))
    names = getattr(fit.params, "index", fit.model.exog_names)
    names = ["Intercept" if x == "const" else x for x in names]
    return ModelColumn(_estimates(names, fit.params, fit.bse, fit.pvalues), facts, [])


def _of_pyfixest(fit: Any) -> ModelColumn:
    """Read a fit of pyfixest, which has these facts only as private attributes."""
    kind = {"feols": "OLS", "fepois": "Poisson"}.get(fit._method, fit._method)
    facts: dict[str, Any] = {
        "Outcome": [fit._depvar],
        "Estimator": ("2SLS" if fit._is_iv else kind)
        + (", weighted" if fit._has_weights else ""),
        "Covariance": fit._vcov_type_detail,
        "Observations": int(fit._N),
    }
    if fit._is_clustered:
        facts["Covariance"] += f" by {', '.join(fit._clustervar)}"
        facts["Clusters"] = int(min(fit._G))
    if fit._r2 is not None and np.isfinite(fit._r2):
        facts["R-squared"] = float(fit._r2)
    absorbed = [x.strip() for x in fit._fixef.split("+")] if fit._has_fixef else []
    return ModelColumn(
        _estimates(fit.coef().index, fit.coef(), fit.se(), fit.pvalue()),
        facts,
        absorbed,
    )


def _printed(fit: Results | LeastSquares) -> dict[str, tuple[float, float, float]]:
    return _estimates(fit._names, fit._printed()[["params", "bse", "pvalues"]])


def _notes_of_tests(res: Any, statistics: Sequence[str]) -> list[str]:
    """Return the cautions that go with the p-values among these statistics."""
    told = []
    for label in [x for x in statistics if x in _TESTS]:
        with contextlib.suppress(UnavailableError, AttributeError):
            notes = _TESTS[label](res).notes
            told += [f"{label}: {x}" for x in notes if x != ASSUMES_STRENGTH]
    return told


def _estimates(names: Any, *figures: Any) -> dict[str, tuple[float, float, float]]:
    rows = np.column_stack(figures).tolist()
    return {str(name): (b, se, p) for name, (b, se, p) in zip(names, rows, strict=True)}


def _statistics(
    res: Any, labels: Sequence[str], regressor: str | None = None
) -> dict[str, Fact]:
    found: dict[str, Any] = {}
    for label in set(labels) & set(STATISTICS):
        # Other models than linear IV lack some, and several regressors have no one figure.
        with contextlib.suppress(UnavailableError, AttributeError):
            value: Any = STATISTICS[label](res)
            if regressor and not np.isscalar(value):
                value = value[regressor]
            if isinstance(value, int | float):
                found[label] = value
    return found
