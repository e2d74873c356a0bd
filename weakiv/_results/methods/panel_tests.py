"""The tests that go with a dynamic panel's table, with their documentation."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._answers.hypothesis import HypothesisTest, chi_square_test
from weakiv._diagnostics import dynamic_panel
from weakiv._estimators.fixed_weight import least_objective
from weakiv._estimators.weighting import sensitivity
from weakiv._exceptions import UnavailableError
from weakiv._numerics.derivatives import ranges_of
from weakiv._numerics.linalg import whitener
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._results.methods.model_fit import index_of_moments, weight_of
from weakiv._results.methods.specification import of_cosines
from weakiv._typing import Array


def serial_correlation_test(
    self: Any, order: int = 2, *, alpha: float = 0.05
) -> HypothesisTest:
    r"""Test that the differenced residuals are uncorrelated with those some periods before.

    .. math:: m_j = \frac{\sum_i \sum_t e_{it} e_{i,t-j}}{\text{its standard error}}

    is standard normal under the null. The standard error allows for the estimate, with the fit's
    own variance, and takes the units or any coarser clusters as independent. If the errors in
    levels are uncorrelated, their differences are correlated at order 1 only. So a rejection at
    order 2 means that second lags are not valid instruments.

    In a system the residuals are those of the first equation in differences.

    Parameters
    ----------
    order : int, default 2
        The number of periods, j.
    alpha : float, default 0.05
        The level of the two-sided test.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Arellano, M. and S. Bond (1991). Some tests of specification for panel data. Review of Economic
    Studies 58, 277-297.
    """
    order, model, process = (
        _checks.whole("order", order, 1),
        self._model,
        self._bounded,
    )
    layout, units = model._layout, dynamic_panel.units_of(model._frame)
    differenced = list(layout.differenced) if layout else []
    if self._fit.weighting == "differences" and len(differenced) == 1:
        differenced = [True]
    if units is None or not any(differenced):
        raise UnavailableError(
            "The test of serial correlation needs a model from formulas, with unit= and time=, "
            "and an equation inside diff(). Build the model with those."
        )
    place, theta = differenced.index(True), self._params
    expansion = process.function.expansion(
        place, theta, ranges_of(process.bounds, process.box)
    )
    if process.function.present is not None:
        expansion = expansion * process.function.present[place]
    earlier = np.r_[expansion[0], 0][model._frame.earlier(order)]
    if not (earlier * expansion[0]).any():
        raise UnavailableError(
            f"No unit has two residuals {order} periods apart. Use a lower order."
        )
    moves = sensitivity(process, theta, weight_of(self))
    if moves is None:
        raise UnavailableError(
            "The standard errors are infinite, and this test needs them."
        )
    groups = dynamic_panel.clusters_of_units(process, model._frame)
    statistic = dynamic_panel.serial_correlation(
        expansion,
        earlier * (1 if model._weights is None else model._weights),
        units if groups is None else groups,
        -moves @ process.evaluated(theta[None])[0],
        self._fit.cov,
    )
    null = f"the differenced errors are uncorrelated at lag {order}"
    found = chi_square_test(
        f"Arellano-Bond AR({order})", null, statistic**2, 1, alpha, []
    )
    critical = float(np.sqrt(found.critical_value))
    return replace(
        found, statistic=statistic, critical_value=critical, details={"order": order}
    )


def difference_in_j_test(
    self: Any,
    instruments: Any = None,
    *,
    equation: int | None = None,
    alpha: float = 0.05,
) -> HypothesisTest:
    r"""Test that some of the moments hold, given that the rest do.

    .. math:: C = \min_\theta g' \Sigma^{-1} g - \min_\theta g_1' \Sigma_{11}^{-1} g_1,

    where :math:`g_1` holds the rest. Both weights come from the whole model's :math:`\Sigma`, so C
    is never negative. It is chi-square, with the difference of the two J tests' degrees of freedom.
    Like J, it assumes strong identification, and has little power when the moments are many.

    Parameters
    ----------
    instruments : str, int, or a sequence of them, optional
        The moments to test: terms as the formula has them, such as ``"gmm_lags(w, 2)"``, or labels
        or positions from 0 in :meth:`moment_table`.
    equation : int, optional
        The equation, from 1, in which to look for them. Alone, it tests all of that equation's
        moments. With neither argument, the test is of a system's equations in levels.
    alpha : float, default 0.05
        The level.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Eichenbaum, M. S., L. P. Hansen and K. J. Singleton (1988). A time series analysis of
    representative agent models of consumption and leisure choice under uncertainty. Quarterly
    Journal of Economics 103, 51-78.
    """
    tested, words = _chosen(self, instruments, equation)
    process, kept = self._bounded, np.flatnonzero(~tested)
    dynamic_panel.require_units(process, "The difference in J")
    if self.method == "onestep":
        noise = process.raw(self._params[None], ())[1][0, 0]
        root = whitener(noise @ noise.T)
    else:
        root = weight_of(self)
    inverse, weight = np.linalg.inv(root)[kept], np.zeros(root.shape)
    weight[np.ix_(kept, kept)] = whitener(inverse @ inverse.T)
    (whole, rank), (rest, fewer) = (
        least_objective(process, x, self._params) for x in (root, weight)
    )
    if not (df := int(tested.sum()) - rank + fewer) > 0:
        raise UnavailableError(
            f"There is nothing to test: {words} only serve to identify parameters, which the fit "
            "then chooses to satisfy them. Test more of the moments."
        )
    factor = 1 if self.method == "cue" else process.cov.factor(process.nobs, process.k)
    statistic, notes = factor * max(whole - rest, 0), of_cosines(self)
    return chi_square_test(
        "Difference in J", f"{words} hold", statistic, df, alpha, notes
    )


def _chosen(res: Any, instruments: Any, equation: Any) -> tuple[Array, str]:
    """Return a mask of the moments to test, and what they are in words."""
    layout, labels = res._model._layout, index_of_moments(res._model, res._bounded)
    within, where = np.ones(len(labels), dtype=bool), ""
    if equation is not None:
        count = len(layout.sources) if layout else 0
        if _checks.whole("equation", equation, 1) > count:
            raise ValueError(
                f"equation is {equation}, but the model has {count} formulas."
            )
        within, where = (
            np.array(layout.equations) == equation - 1,
            f" of equation {equation}",
        )
    if instruments is None and equation is None:
        if not (layout and any(layout.differenced) and not all(layout.differenced)):
            raise UnavailableError(
                "Name the moments to test, with instruments= or equation=. Only a system with "
                "equations in differences and in levels has a default."
            )
        return ~np.array(layout.differenced)[layout.equations], "the moments in levels"
    if instruments is None:
        return within, f"the moments{where}"
    names = [instruments] if np.isscalar(instruments) else list(instruments)
    if any(isinstance(x, bool | np.bool_) for x in names):
        raise TypeError(
            "instruments takes names or positions. For a mask, use np.flatnonzero."
        )
    own = [str(x) for x in labels.get_level_values(-1)]
    spellings = [own, list(map(str, labels)), *([layout.terms] if layout else [])]
    tested = np.zeros(len(labels), dtype=bool)
    for name in names:
        found = np.zeros(len(labels), dtype=bool)
        if isinstance(name, int | np.integer):
            found = np.arange(len(labels)) == name
        for spelled in spellings:
            found |= [_squeezed(x) == _squeezed(name) for x in spelled]
        if not (found & within).any():
            known = list(
                dict.fromkeys(
                    np.array(layout.terms if layout else own)[within].tolist()
                )
            )
            raise ValueError(
                f"There is no instrument {name!r}{where}.{_checks.nearest(name, known)} There are "
                f"{_checks.listed(known)}."
            )
        tested |= found & within
    return tested, f"the moments of {_checks.listed(names)}{where}"


def _squeezed(name: Any) -> str:
    return "".join(str(name).split())


def table(res: Any) -> list[Table]:
    """Return the summary's table of these tests, with those that the fit allows."""
    layout, found = res._model._layout, dict[str, HypothesisTest]()
    for order in 1, 2:
        with contextlib.suppress(UnavailableError):
            found[f"Serial correlation, order {order}"] = res.serial_correlation_test(
                order
            )
    subsets: dict[str, Any] = {"equations in levels": None}
    if len(set(layout.lags)) > 1:
        subsets |= {term: term for term in layout.lags if term in layout.terms}
    for name, instruments in subsets.items():
        with contextlib.suppress(UnavailableError):
            test = res.difference_in_j_test(instruments)
            # If the rest are too few to be tested, the difference is J itself.
            if test.details["df"] < res.n_moments - len(res._names):
                found[f"Difference in J, {name}"] = test
    rows = [
        [
            name,
            text.number(x.statistic),
            str(x.details.get("df", "")),
            text.pvalue(x.pvalue),
        ]
        for name, x in found.items()
    ]
    title = "Tests of specification (not robust to weak identification)"
    return (
        [Table(title, ["Test", "Statistic", "df", "p-value"], [rows], "lrrr")]
        if rows
        else []
    )
