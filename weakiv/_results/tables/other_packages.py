"""What a table of several models shows of another package's fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from weakiv._report import names
from weakiv._report.comparison import Fact, ModelColumn, Names


def column_of_other(fit: Any, alpha: float) -> ModelColumn:
    """Return the column of a one-equation fit from statsmodels, linearmodels or pyfixest."""
    package = type(fit).__module__.partition(".")[0]
    if package == "statsmodels" and np.ndim(getattr(fit, "bse", 0)) == 1:
        return _of_statsmodels(fit, alpha)
    if package == "linearmodels" and hasattr(getattr(fit, "model", None), "dependent"):
        return _of_linearmodels(fit, alpha)
    if package == "pyfixest" and hasattr(fit, "_depvar"):
        return _of_pyfixest(fit, alpha)
    raise TypeError(
        "results must be a list or a dict of what weakiv's fit() returns, or of one-equation "
        f"fits from statsmodels, linearmodels or pyfixest, not of {package}'s "
        f"{type(fit).__name__}. For an SVAR or a local projection, pass one of its responses, "
        "from response()."
    )


def _of_statsmodels(fit: Any, alpha: float) -> ModelColumn:
    model = fit.model
    nobs = (
        getattr(model, "wnobs", None) or getattr(fit, "nobs", None) or len(model.endog)
    )
    facts: dict[str, Fact] = {
        "Outcome": Names([str(model.endog_names)]),
        "Estimator": type(model).__name__,
        "Covariance": getattr(fit, "cov_type", ""),
        "Observations": int(nobs),
    }
    if np.isfinite(getattr(fit, "rsquared", np.nan)):
        facts["R-squared"] = float(fit.rsquared)
    if hasattr(fit, "n_groups"):
        facts["Clusters"] = int(np.min(fit.n_groups))
    labels = getattr(fit.params, "index", model.exog_names)
    if np.ndim(model.endog) == 1 and (weights := _sample_weights(model)) is not None:
        facts["Outcome mean"] = _mean(model.endog, weights)
    figures = [fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha)]
    return _column(labels, figures, facts, [])


def _sample_weights(model: Any) -> Any:
    """Return the weights on a statsmodels model's rows, or None if they are not known."""
    kind = type(model).__name__
    if kind == "GLM":
        return model.freq_weights * model.var_weights
    if kind == "WLS":
        return model.weights
    # A robust regression's weights are part of its estimator.
    if kind in ("OLS", "RLM") or getattr(model, "weights", None) is None:
        return 1
    return None


def _of_linearmodels(fit: Any, alpha: float) -> ModelColumn:
    dependent, instruments = (
        fit.model.dependent,
        getattr(fit.model, "instruments", None),
    )
    is_panel = hasattr(dependent, "panel")
    facts: dict[str, Fact] = {
        "Outcome": Names(
            [str(dependent.dataframe.columns[0] if is_panel else dependent.cols[0])]
        ),
        "Estimator": fit.name if is_panel else fit.method.removeprefix("IV-"),
        "Covariance": fit._cov_type if is_panel else fit.cov_type,
        "Observations": int(fit.nobs),
    }
    outcome, weights = (
        x.values2d if is_panel else x.ndarray for x in (dependent, fit.model.weights)
    )
    if len(outcome) == fit.nobs:  # as it is not after differencing or averaging
        facts["Outcome mean"] = _mean(outcome, weights)
    if instruments and instruments.cols:
        facts["Instruments"] = Names(list(map(str, instruments.cols)))
    if not is_panel:  # whose R-squared leaves the effects out, as ours does not
        facts["R-squared"] = float(fit.rsquared)
    return _column(
        fit.params.index,
        [fit.params, fit.std_errors, fit.pvalues, fit.conf_int(1 - alpha)],
        facts,
        _effects(fit.model),
    )


def _effects(model: Any) -> list[str]:
    """Return the names of the effects that a model of linearmodels absorbs."""
    found = []
    for place, kind in enumerate(["entity", "time"]):
        if getattr(model, f"{kind}_effects", False):
            found.append(model.dependent.index.names[place] or kind)
    if getattr(model, "other_effects", False):
        found += list(model._other_effect_cats.vars)
    if hasattr(model, "_absorb"):
        found += list(model._absorb.columns)
    return list(map(str, found))


def _of_pyfixest(fit: Any, alpha: float) -> ModelColumn:
    """Read a fit of pyfixest, which has these facts only as private attributes."""
    kind = {"feols": "OLS", "fepois": "Poisson"}.get(fit._method, fit._method)
    facts: dict[str, Any] = {
        "Outcome": Names([fit._depvar]),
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
    # A lean fit has dropped its data.
    if (data := getattr(fit, "_data", None)) is not None and fit._depvar in data:
        weights = data[fit._weights_name] if fit._has_weights else 1
        facts["Outcome mean"] = _mean(data[fit._depvar], weights)
    absorbed = [x.strip() for x in fit._fixef.split("+")] if fit._has_fixef else []
    return _column(
        fit.coef().index,
        [fit.coef(), fit.se(), fit.pvalue(), fit.confint(alpha)],
        facts,
        absorbed,
    )


def _mean(values: Any, weights: Any) -> float:
    values = np.ravel(values).astype(float)
    return float(
        np.average(values, weights=np.broadcast_to(np.ravel(weights), len(values)))
    )


def _column(
    labels: Iterable[Any],
    figures: list[Any],
    facts: dict[str, Fact],
    absorbed: list[str],
) -> ModelColumn:
    labels = ["Intercept" if x == "const" else str(x) for x in labels]
    rows = np.column_stack(figures).tolist()
    return ModelColumn(
        {name: (b, se, p) for name, (b, se, p, *_) in zip(labels, rows, strict=True)},
        facts,
        [term for name in absorbed for term in names.terms_of(name)],
        {name: names.parts_of(name) for name in labels},
        wald={name: (x[-2], x[-1]) for name, x in zip(labels, rows, strict=True)},
    )
