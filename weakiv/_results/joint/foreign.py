r"""A statsmodels fit's part in a stack, from its scores.

Row i's influence on a maximum likelihood estimate is :math:`(-H)^{-1} s_i`, for the Hessian H and
the row's score s. It is used only if it gives back the fit's own covariance.
"""

from typing import Any

import numpy as np
import pandas as pd

from weakiv._covariance.variance import Variance
from weakiv._data.frame import Frame
from weakiv._options.dependence import read_covariance
from weakiv._options.estimates import Estimates
from weakiv._results.joint.parts import Part, Scores
from weakiv._results.joint.witnesses import Witnesses, witnesses
from weakiv._typing import Array

# In correlations: an iteration may stop that far from its limit.
_SAME_COVARIANCE = 1e-4
_SOLVED_SCORES = 0.05  # standard errors by which the scores may miss summing to zero
_LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}


class NoScoresError(ValueError):
    """A fit cannot be joined with others by its rows. The message says why."""


def part_of_statsmodels(fit: Any, estimates: Estimates, names: list[str]) -> Part:
    """Return the part of a fit that has these estimates."""
    from statsmodels.regression.linear_model import OLS, WLS

    model = getattr(fit, "model", None)
    is_regression = type(model) in (OLS, WLS)
    if not type(fit).__module__.startswith("statsmodels") or not (
        is_regression or (hasattr(model, "score_obs") and not hasattr(model, "ssm"))
    ):
        raise NoScoresError("it has no score for each row")
    if getattr(model, "endog", None) is None:
        raise NoScoresError("its data were removed")
    if np.any(getattr(model, "freq_weights", 1) != 1):
        raise NoScoresError("its rows have frequency weights")
    scores = _of_regression(fit) if is_regression else _of_likelihood(fit)
    frame, rows = _frame_of(model), scores.products()
    cov = read_covariance(*_covariance_of(fit), frame)
    errors = np.sqrt(np.diag(estimates.cov))
    is_solved = (np.abs(rows.sum(axis=0)) <= _SOLVED_SCORES * errors).all()
    if cov.robust or is_regression:
        if cov.robust:
            ours = cov.meat([(slice(None), rows)]).estimate
        else:
            ours = np.mean(scores.errors**2) * scores.regressors.T @ scores.regressors
        factor = np.sum(np.diag(estimates.cov) / np.diag(ours)) / len(errors)
        gaps = np.abs(factor * ours - estimates.cov) / np.outer(errors, errors)
        # Each way of two has a correction of its own, which no one factor gives.
        is_solved &= gaps.max() <= _SAME_COVARIANCE or len(cov.clusterings) > 1
        scores = Scores(scores.errors * np.sqrt(factor), scores.regressors)
    if not is_solved:
        raise NoScoresError(
            "its scores do not give back its estimates and their covariance"
        )
    values, own = estimates.values.ravel(), Variance(estimates.cov)
    return Part(
        names,
        values,
        own,
        frame,
        cov,
        None,
        scores,
        is_regression,
        None,
        _variables_of(model),
    )


def _variables_of(model: Any) -> Witnesses:
    """Return the model's own copies, since the user may have changed its table."""
    columns = [(str(model.endog_names), model.endog)] * (np.ndim(model.endog) == 1)
    if model.exog is not None:
        names = model.exog_names or ()
        columns += zip(names, model.exog.T, strict=False)
    return witnesses(columns)


def _of_regression(fit: Any) -> Scores:
    model, errors = fit.model, np.asarray(fit.wresid)
    levers = np.linalg.pinv(model.wexog).T
    if power := _LEVERAGE_POWERS.get(fit.cov_type):
        errors = errors / (1 - np.sum(levers * model.wexog, axis=1)) ** power
    return Scores(errors[:, None], levers)


def _of_likelihood(fit: Any) -> Scores:
    params = np.asarray(fit.params)
    flat = params.ravel(order="F")  # MNLogit's scores run by columns
    try:
        scores, hessian = fit.model.score_obs(flat), fit.model.hessian(flat)
        influence: Array = scores @ np.linalg.inv(-hessian)
    except (NotImplementedError, AttributeError, TypeError, np.linalg.LinAlgError):
        raise NoScoresError("it has no score for each row, or no Hessian") from None
    if influence.shape != (len(fit.model.endog), params.size):
        raise NoScoresError("it has no score for each row")
    order = np.arange(params.size).reshape(params.shape, order="F").ravel()
    return Scores(np.ones((len(influence), 1)), influence[:, order])


def _frame_of(model: Any) -> Frame:
    """Return the rows that a model used, among those of its table if it has one."""
    data, count = model.data, len(model.endog)
    table, labels = getattr(data, "frame", None), data.row_labels
    if isinstance(table, pd.DataFrame) and labels is not None and table.index.is_unique:
        rows = table.index.get_indexer(labels)
        if rows.min() >= 0:
            return Frame(table, table.index, True, rows)
    if labels is not None:
        return Frame(None, labels, True)
    lost = getattr(data, "missing_row_idx", [])
    every = pd.RangeIndex(count + len(lost))
    return Frame(None, every, False, np.delete(every.to_numpy(), lost))


def _covariance_of(fit: Any) -> tuple[str, dict[str, Any]]:
    """Return the fit's cov_type and cov_kwds in our words."""
    kind, given = getattr(fit, "cov_type", "nonrobust"), getattr(fit, "cov_kwds", {})
    if kind == "nonrobust":
        return kind, {}
    if kind.upper() in ("HC0", "HC1", "HC2", "HC3"):
        return "HC0", {}
    if kind.lower() == "cluster":
        groups = given["groups"]
        return "cluster", {
            "groups": groups if isinstance(groups, list) else np.asarray(groups)
        }
    if kind.lower() == "hac":
        return "HAC", {"maxlags": given["maxlags"]}
    raise NoScoresError(
        f"its cov_type is {kind!r}, and must be nonrobust, HC, cluster or HAC"
    )
