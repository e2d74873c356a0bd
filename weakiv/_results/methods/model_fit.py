"""The methods that show how a nonlinear model fits, with their documentation."""

import ast
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._diagnostics.moment_fit import UNSOLVED, Linearized
from weakiv._exceptions import SearchWarning, UnavailableError, warn
from weakiv._moments.nonlinear.implied import ImpliedProcess
from weakiv._moments.nonlinear.joined import MatchedProcess
from weakiv._moments.nonlinear.plugged_in import PluggedIn
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._report import moments as drawing
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A model keeps its moments' names only as its errors quote them.
_QUOTED = re.compile(r"(?:the instrument )?(['\"].*['\"])(?: of equation (\d+))?")


class _NoResidualsError(UnavailableError, AttributeError):
    """A refusal that ``hasattr`` understands, since table makers look for ``resid``."""


def moment_table(self: Any) -> pd.DataFrame:
    r"""Return each moment at the estimate, with its standard errors and t ratio.

    The estimate is chosen to make the moments small, so they vary less than their covariance
    :math:`\Sigma` says. With G their Jacobian and :math:`\Lambda` the :meth:`sensitivity`,

    .. math:: \operatorname{Var} g(\hat\theta) = (I + G \Lambda) \Sigma (I + G \Lambda)'.

    For CUE, G is Kleibergen's D, to which its fitted moments are orthogonal. The ratios are
    standard normal, one at a time, if the model holds and is strongly identified.
    :meth:`j_test` tests them together.

    Returns
    -------
    DataFrame
        A row for each moment, with these columns:

        ``value``
            The moment. In GMM it is a mean over the rows, of each row's moment times any
            ``weights``. After :meth:`MinimumDistance.from_model` there are three columns in its
            place: the ``estimate``, the ``implied`` value, and the ``difference`` of the two.
        ``se``
            The standard error from :math:`\Sigma`, as if the parameters were known. After
            ``from_model`` it is the estimate's own.
        ``fitted_se``
            The standard error of the value or difference, which allows for the estimation.
        ``t``
            The value or difference over ``fitted_se``.
        ``exact``
            Whether the fit would match this moment in any sample, as it matches all in a just
            identified model. Then ``fitted_se`` is 0, and ``t`` is missing.

    Warns
    -----
    SearchWarning
        If the estimate is no minimum, or if a parameter lies on its bound. It is then held fixed.

    References
    ----------
    Hansen, L. P. (1982). Large sample properties of generalized method of
    moments estimators. Econometrica 50, 1029-1054.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> means, cov = {"men": 0.5, "women": 0.3}, 0.01 * np.eye(2)
    >>> model = weakiv.MinimumDistance.from_model(lambda b: b[[0, 0]], means, cov, {"b": (0, 1)})
    >>> res = model.fit()
    >>> res.moment_table().round(3)
           estimate   se  implied  difference  fitted_se      t  exact
    men         0.5  0.1      0.4         0.1      0.071  1.414  False
    women       0.3  0.1      0.4        -0.1      0.071 -1.414  False
    """
    local, weight, free = _at_estimate(self)
    found = local.fitted(weight, free, self.method == "cue")
    if found.unsolved > UNSOLVED and not search_doubts(self):
        warn(
            "The estimate misses its first-order conditions by "
            f"{found.unsolved:.2g} standard errors of a moment, as when the moments have no root "
            "or have a kink. So the t ratios are only a rough guide.",
            SearchWarning,
        )
    columns = {"value": found.value, "se": found.se}
    if _are_differences(self._bounded):
        estimates = self._bounded.estimates
        columns = {
            "estimate": estimates,
            "se": found.se,
            "implied": estimates - found.value,
            "difference": found.value,
        }
    columns |= {"fitted_se": found.fitted_se, "t": found.t}
    return pd.DataFrame(columns, index_of_moments(self.model, self._bounded)).assign(
        exact=found.fitted_se == 0
    )


def plot_moments(self: Any, ax: "Axes | None" = None) -> "Figure":
    """Draw the figures of :meth:`moment_table`.

    After :meth:`MinimumDistance.from_model` these are the estimates, each with its own 95%
    interval, and the implied values. Otherwise they are the t ratios, since moments have no
    common unit.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = self.moment_table()
    labels = [
        ", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in table.index
    ]
    if "implied" in table:
        estimate, se, implied = table[["estimate", "se", "implied"]].to_numpy().T
        return drawing.plot_matches(labels, estimate, se, implied, ax)
    names = ", ".join(filter(None, table.index.names))
    return drawing.plot_ratios(labels, names, table["t"].to_numpy(), ax)


def sensitivity(self: Any, standardized: bool = False) -> pd.DataFrame:
    r"""Return how far each estimate moves when one moment rises by 1.

    .. math:: \Lambda = -(G'WG)^{-1} G'W,

    for the moments' Jacobian G and the fit's own weight W, both at the estimate. The moments are
    those of :meth:`moment_table`, and so in GMM means. After :meth:`MinimumDistance.from_model`,
    :math:`\Lambda` is the derivative of the parameters in the estimates that are matched.

    W is held fixed, also for CUE, where it is :math:`\Sigma(\hat\theta)^{-1}`. Second derivatives
    are left out. So a refit moves by just this much if the model fits exactly, or is linear with a
    fixed weight, and otherwise differs by a term in proportion to the fitted moments.

    Parameters
    ----------
    standardized : bool, default False
        Whether to give the move in standard errors of the estimate, for a rise of one standard
        error in the moment. Both come from :math:`\Sigma`.

    Returns
    -------
    DataFrame
        A row for each parameter, and a column for each moment.

    Raises
    ------
    UnavailableError
        If the derivatives are collinear.

    Warns
    -----
    SearchWarning
        If the estimate is no minimum, or if a parameter lies on its bound. It is then held fixed,
        and its row is 0.

    References
    ----------
    Andrews, I., M. Gentzkow and J. M. Shapiro (2017). Measuring the sensitivity of parameter
    estimates to estimation moments. Quarterly Journal of Economics 132, 1553-1592.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> means, cov = {"men": 0.5, "women": 0.3}, np.diag([1, 3])
    >>> model = weakiv.MinimumDistance.from_model(lambda b: b[[0, 0]], means, cov, {"b": (0, 1)})
    >>> res = model.fit()
    >>> res.sensitivity().round(3)
        men  women
    b  0.75   0.25
    """
    standardized = _checks.flag("standardized", standardized)
    local, weight, free = _at_estimate(self)
    found = local.sensitivity(weight, free)
    if found is None:
        raise UnavailableError(
            "The moments' derivatives are collinear or undefined at the estimate, so the moments "
            "do not determine how it moves. Fix a parameter, or add moments."
        )
    if standardized:
        found = local.standardized(found)
    return pd.DataFrame(found, self._names, index_of_moments(self.model, self._bounded))


def resid(self: Any) -> pd.Series | pd.DataFrame:
    """A formula's residuals at the estimate, on the rows used and without any weights.

    That of ``left = right`` is left less right. Several equations give a DataFrame, whose columns
    number them from 1. An equation's residual is NaN in a row that only others use.
    """
    theta, moments = self._params[None], self._bounded.function
    while isinstance(moments, PluggedIn):
        theta, moments = moments.completed(theta), moments.moments
    if not hasattr(moments, "residuals"):
        raise _NoResidualsError(
            "resid needs a model from GMM.from_formula: a function gives only its moments, and "
            "not the residuals in them. Compute yours at res.params."
        )
    with np.errstate(all="ignore"):
        values = np.vstack(moments.residuals(theta)).T
    if moments.present is not None:
        values = np.where(moments.present.T, values, np.nan)
    rows = self._model._frame.labels
    if values.shape[1] == 1:
        return pd.Series(values[:, 0], rows)
    equations = pd.RangeIndex(1, values.shape[1] + 1, name="equation")
    return pd.DataFrame(values, rows, equations)


def _are_differences(process: Any) -> bool:
    """Tell whether each moment is an estimate less the value that a model implies."""
    if isinstance(process, MatchedProcess):
        return not process.joined.smooth and process.k == len(process.estimates)
    return isinstance(process, ImpliedProcess)


def search_doubts(res: Any) -> list[str]:
    """Say why the derivatives at the estimate may mislead."""
    if res._fit.stepped:
        return [
            f"The moments are a step function of {_checks.listed(res._fit.stepped)}, so these "
            "figures rest on wrong derivatives. Build the model with step=."
        ]
    if not res.converged:
        return [
            "The search did not converge, so these figures are not those of a minimum."
        ]
    return []


def _at_estimate(res: Any) -> tuple[Linearized, Array, Array]:
    """Return the moments, the weight's root, and which parameters can move."""
    local = Linearized.at(res._bounded, res._params, res.nobs or 1)
    weight = weight_of(res)
    for message in search_doubts(res):
        warn(message, SearchWarning)
    if res.at_bounds:
        warn(
            f"The estimate of {_checks.listed(res.at_bounds)} lies on its bound, so these "
            "figures hold it fixed there.",
            SearchWarning,
        )
    return local, weight, ~np.isin(res._names, res.at_bounds)


def weight_of(res: Any) -> Array:
    """Return the root of the fit's weight, up to a factor. Earlier releases did not store it."""
    if res._fit.weight is not None:
        return np.asarray(res._fit.weight)
    if res.method == "twostep":
        raise UnavailableError(
            "This two-step fit was stored by an earlier release, without its weight. Fit its "
            "model again."
        )
    if res.method == "onestep":
        return np.asarray(getattr(res.model, "_first", np.eye(res.n_moments)))
    return Linearized.at(res._bounded, res._params).efficient_weight


def index_of_moments(model: Any, process: Any) -> pd.Index:
    """Return the moments' names: the user's labels, instruments or equations, or else numbers."""
    if matched := getattr(model, "_matched", None):
        return pd.Index(matched.labels)
    axes = process.solve.axes if isinstance(process, ImpliedProcess) else None  # type: ignore[attr-defined]
    if axes is not None:
        if len(axes) == 1:
            return pd.Index(axes[0])
        return pd.Index([(*_levels(a), *_levels(b)) for a in axes[0] for b in axes[1]])
    labels = model._labels
    quoted = [found for x in labels if (found := _QUOTED.fullmatch(x))]
    if len(quoted) < len(labels):
        return pd.Index(labels)
    names = [ast.literal_eval(x[1]) for x in quoted]
    if quoted[0][2] is None:
        has_rows = isinstance(process, SampleProcess)
        return pd.Index(names, name="instrument" if has_rows else "equation")
    equations = [int(x[2]) for x in quoted]
    return pd.MultiIndex.from_arrays(
        [equations, names], names=["equation", "instrument"]
    )


def _levels(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)
