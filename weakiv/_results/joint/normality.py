"""Whether a fit's estimates may be taken as normal, as a second step on them assumes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv._diagnostics.cautions import PLAINLY_STRONG_F
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array

_STRONG_F_TILDE = 4.14  # Mikusheva and Sun's (2022)
# Two standard errors from an estimate, K is 4 if the estimate is normal. This is the factor by
# which it may miss that.
_NEARLY_WALD = 1.6
NOT_NORMAL = (
    "The estimates come from a fit that is weakly identified ({}). They are then not normal, so no "
    "test or set on them is robust, whatever its name. {}"
)
_USE_MOMENTS = (
    "Use MinimumDistance.from_model(solve, fit, bounds=...), which matches "
    "that fit's moments."
)
_REFIT = (
    "Fit that step with weakiv's IV or GMM, and pass it to MinimumDistance.from_model."
)


def of_first_step(fit: Any, labels: Sequence[Any]) -> list[str]:
    """Return the cautions on taking these of a fit's estimates as normal."""
    if hasattr(fit, "_as_estimates"):  # a stack, responses, or functions of parameters
        return list(fit._as_estimates(labels))
    if inherited := [x for x in getattr(fit, "_context", ()) if "not normal" in x]:
        return inherited  # by a minimum distance fit, from its own first step
    is_ours = type(fit).__module__.startswith("weakiv") or hasattr(fit, "_names")
    with contextlib.suppress(UnavailableError):
        if why := weakness(fit) if is_ours else _weakness_of_other(fit):
            return [NOT_NORMAL.format(why, _USE_MOMENTS if is_ours else _REFIT)]
    return []


def weakness(fit: Any) -> str:
    """Return the sign that one of our fits is weakly identified, or nothing."""
    if (first := getattr(fit, "first_stage", None)) is None:
        return _curvature(fit) if hasattr(fit, "_bounded") else ""
    if getattr(fit, "method", "") in ("ujive", "jive"):
        return (
            f"F-tilde is {first.f_tilde:.3g}" if first.f_tilde < _STRONG_F_TILDE else ""
        )
    if len(first._regressors) > 1:
        return _if_low("Kleibergen-Paap F", first.kleibergen_paap)
    try:
        return _if_low(
            "effective F", first.effective_f, first.effective_f_critical_value()
        )
    except UnavailableError:
        pass
    try:
        return _if_low("robust F", first.robust_f)
    except UnavailableError:
        return _if_low("F", first.f)


def _if_low(name: str, value: float, least: float = PLAINLY_STRONG_F) -> str:
    return f"its {name} is {value:.3g}, below {least:.3g}" if value < least else ""


def _curvature(fit: Any) -> str:
    """Compare K with Wald's statistic, two standard errors along each parameter's valley."""
    process, places = fit._bounded, [fit._names.index(x) for x in fit._tested]
    cov = fit._cov.block(places).estimate
    if not np.isfinite(cov).all():
        return "its standard errors are infinite"
    steps = 2 * cov / np.sqrt(np.diag(cov))[:, None]
    points = fit._params[places] + np.vstack([steps, -steps])
    points = points[
        ((points >= process.bounds[:, 0]) & (points <= process.bounds[:, 1])).all(
            axis=1
        )
    ]
    if not len(points):
        return "two standard errors reach past its bounds"
    if process.stepped:  # S rises from its minimum as K would, but for the steps
        ratios = np.mean(process.s_at(points) - fit._fit.j, keepdims=True) / 4
    else:
        ratios = process.map(lambda nulls: nulls.k, points) / 4
    if ((ratios < _NEARLY_WALD) & (ratios > 1 / _NEARLY_WALD)).all():
        return ""
    return "its robust tests disagree with Wald's"


def _weakness_of_other(fit: Any) -> str:
    """Return the same for an IV fit of linearmodels, pyfixest or statsmodels."""
    model: Any = getattr(fit, "model", None)
    if getattr(fit, "_is_iv", False):
        return _if_low("F", float(getattr(fit, "_f_stat_1st_stage", np.inf)))
    least = min((_cragg_donald(*x) for x in _equations_of(model)), default=np.inf)
    if hasattr(fit, "first_stage") and model.endog.cols:  # which may be robust
        table = fit.first_stage.diagnostics
        is_chi = table["f.dist"].str.startswith("chi")
        each = table["f.stat"] / np.where(is_chi, model.instruments.shape[1], 1)
        least = min(least, each.min())
    return _if_low("F", least)


def _equations_of(model: Any) -> list[tuple[Array, Array]]:
    """Return the regressors and all the instruments of each linear IV equation."""
    kinds = {x.__name__ for x in type(model).__mro__}
    if kinds & {"IV2SLS", "LinearIVGMM"} and hasattr(model, "instrument"):
        return [(model.exog, model.instrument)]
    if kinds & {"IV3SLS", "IVSystemGMM"}:
        return list(zip(model._wx, model._wz, strict=True))
    return [(model._wx, model._wz)] if "_IVModelBase" in kinds else []


def _cragg_donald(regressors: Array, instruments: Array) -> float:
    x, z = (
        np.linalg.qr(np.asarray(a, dtype=float))[0] for a in (regressors, instruments)
    )
    shares = np.linalg.svd(z.T @ x, compute_uv=False) ** 2
    is_control = np.isclose(shares, 1)
    if is_control.all():
        return np.inf
    (rows, columns), odds = z.shape, shares[-1] / (1 - shares[-1])
    return float(odds * (rows - columns) / (columns - is_control.sum()))
