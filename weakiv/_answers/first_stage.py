"""First-stage coefficients and measures of instrument strength."""

import contextlib
from collections.abc import Callable
from typing import Any

import pandas as pd
from scipy import stats

from weakiv import _checks
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._diagnostics.strength import Strength
from weakiv._distributions import stock_yogo
from weakiv._exceptions import (
    CovarianceWarning,
    MemoryLimitError,
    UnavailableError,
    warn,
)
from weakiv._report.cells import Table
from weakiv._report.first_stage import coefficient_tables, many_table, strength_table
from weakiv._report.table import Summary
from weakiv._typing import Array

_BIASES, _SIZES = (0.05, 0.1, 0.2, 0.3), (0.1, 0.15, 0.2, 0.25)  # as in their tables
NO_JACKKNIFE = (
    "F-tilde needs a linear IV model that was fitted to rows of data. Use robust_f."
)


class FirstStage:
    r"""The regressions of the endogenous regressors on the instruments and controls.

    Below, :math:`\hat\pi` holds the k instruments' coefficients and :math:`V` is
    their covariance, from first-stage residuals under the fit's ``cov_type``. The
    controls are partialled out of :math:`Z`. A figure for each regressor is a number
    if there is one, and otherwise a Series. One that does not exist for the fit raises
    :class:`UnavailableError`, as the robust figures do when instruments each lie in one
    cluster or row.

    After a jackknife fit, or with hundreds of dummy instruments, only ``f``, ``f_tilde``,
    ``partial_r2`` and ``cragg_donald`` are quick. The others need a column for each instrument,
    and use all the model's rows, also those that the jackknife drops.

    References
    ----------
    Montiel Olea, J. L. and C. Pflueger (2013). A robust test for weak instruments.
    Journal of Business & Economic Statistics 31, 358-369.

    Kleibergen, F. and R. Paap (2006). Generalized reduced rank tests using the singular
    value decomposition. Journal of Econometrics 133, 97-126.

    Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models
    with multiple endogenous variables. Journal of Econometrics 190, 212-221.

    Mikusheva, A. and L. Sun (2022). Inference with many weak instruments. Review of
    Economic Studies 89, 2663-2686.
    """

    _regression: Callable[[int], Any] | None = None  # while the fit is at hand

    def __init__(
        self,
        regressors: list[str],
        instruments: list[str],
        strength: Strength,
        f_tilde: Callable[[], float] | float | str = NO_JACKKNIFE,
    ) -> None:
        self._regressors, self._instruments = regressors, instruments
        self._strength = self._plain = strength
        self._f_tilde = f_tilde  # the way to it, or its value, or why there is none

    @property
    def params(self) -> Any:
        """The instruments' coefficients, with a column per regressor if there are several."""
        return self._by_instrument(self._strength.params())

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._by_instrument(self._strength.bse())

    @property
    def f(self) -> Any:
        """The F statistic of the instruments, which assumes homoskedasticity."""
        return self._by_regressor(self._plain.f())

    @property
    def robust_f(self) -> Any:
        r""":math:`\hat\pi' V^{-1} \hat\pi / k`, the Wald statistic in F form."""
        return self._robust(self._strength.robust_f())

    @property
    def pvalue(self) -> Any:
        """The p-value of :attr:`robust_f`, from F(k, n - q - k), or F(k, G - 1) with G clusters."""
        return self._robust(self._strength.pvalues())

    @property
    def wald(self) -> Any:
        r"""The Wald statistic of the instruments, which is k times :attr:`robust_f`.

        In SVAR-IV it is Montiel Olea, Stock and Watson's :math:`\xi_1` instead. That has
        the covariance which the bands use, so the AR bands are bounded exactly when it
        passes the critical value of :math:`\chi^2_k`.
        """
        return self._robust(self._strength.wald())

    @property
    def effective_f(self) -> Any:
        r""":math:`\hat\pi' Z'Z \hat\pi / \operatorname{tr}(V Z'Z)`."""
        return self._robust(self._strength.effective_f())

    @property
    def f_tilde(self) -> float:
        r"""Mikusheva and Sun's :math:`\tilde F`, the measure of strength for many instruments.

        It is the jackknife AR statistic of the regressor itself. Above 4.14, a 5% Wald test from
        JIVE rejects a true null at most 10% of the time. The jackknife AR set is bounded if it
        passes that test's critical value.
        """
        if isinstance(self._f_tilde, str):
            raise UnavailableError(self._f_tilde)
        return self._f_tilde() if callable(self._f_tilde) else self._f_tilde

    @property
    def partial_r2(self) -> Any:
        """The share that the instruments explain of what the controls leave."""
        return self._by_regressor(self._plain.partial_r2())

    @property
    def shea_r2(self) -> Any:
        """Shea's (1997) partial R-squared, which also partials out the other regressors."""
        return self._by_regressor(self._plain.shea_r2())

    @property
    def cragg_donald(self) -> float:
        """The least homoskedastic F over all combinations of the regressors."""
        return self._plain.cragg_donald()

    @property
    def kleibergen_paap(self) -> float:
        """The rk Wald statistic over k: Cragg-Donald under the fit's covariance."""
        return self._strength.kleibergen_paap()

    @property
    def sanderson_windmeijer(self) -> Any:
        """The F statistic for each regressor given the others, with k - p + 1 degrees."""
        return self._robust(self._strength.sanderson_windmeijer())

    def effective_f_critical_value(
        self, tau: float = 0.1, *, alpha: float = 0.05, estimator: str = "2sls"
    ) -> float:
        """Return Montiel Olea and Pflueger's critical value for :attr:`effective_f`.

        Above it, the test rejects that the estimator's Nagar bias is more than ``tau``
        of its worst-case benchmark. SVAR-IV has many outcomes, and gets their simplified
        value, which holds for any.

        Parameters
        ----------
        tau : float, default 0.1
            The share of the worst-case bias that is tolerated.
        alpha : float, default 0.05
            The level.
        estimator : {"2sls", "liml"}, default "2sls"
            Whose bias is meant.

        Returns
        -------
        float
        """
        tau, alpha = _checks.number("tau", tau, 1e-3, 1), _checks.level(alpha)
        estimator = _checks.choice("estimator", estimator, ["2sls", "liml"])
        return self._strength.critical_value(tau, alpha, estimator)

    def stock_yogo(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return Stock and Yogo's critical values for :attr:`f`. They assume homoskedasticity.

        Under any other covariance, use :meth:`effective_f_critical_value`. These are computed, and
        the printed ones were simulated, so they differ by up to 0.3: 16.57 here is their 16.38.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test that the instruments are weak.

        Returns
        -------
        DataFrame
            ``f``, ``critical_value`` and ``pvalue``, by tolerated ``bias`` of 2SLS over OLS's,
            given two instruments or more, and each tolerated ``size`` of its 5% Wald test.

        References
        ----------
        Stock, J. H. and M. Yogo (2005). Testing for weak instruments in linear IV regression. In
        Identification and Inference for Econometric Models, 80-108.
        """
        if len(self._regressors) > 1:
            raise UnavailableError(
                "Stock and Yogo's values have a formula for one endogenous regressor only. Compare "
                "cragg_donald with their tables, or use a robust set, which needs no pretest."
            )
        k, alpha = self._plain.k, _checks.level(alpha)
        bounds = {("bias", x): stock_yogo.for_bias(k, x) for x in _BIASES if k > 1}
        bounds |= {("size", x): stock_yogo.for_size(k, x) for x in _SIZES}
        law = stats.ncx2(k, list(bounds.values()))
        index = pd.MultiIndex.from_tuples(bounds, names=["criterion", "tolerated"])
        table = pd.DataFrame(
            {
                "f": self.f,
                "critical_value": law.isf(alpha) / k,
                "pvalue": law.sf(k * self.f),
            },
            index,
        )
        return table.rename_axis(columns="assuming homoskedasticity")

    def regression(self, regressor: str | None = None) -> Any:
        """Return one first stage in full, with the controls' coefficients.

        Parameters
        ----------
        regressor : str, optional
            The endogenous regressor, if there are several.

        Returns
        -------
        LeastSquares
        """
        if self._regression is None:
            raise UnavailableError(
                "This first stage lacks the controls' coefficients, as it was stored alone or is "
                "not from linear IV. Take first_stage from an IV result."
            )
        if regressor is None and len(self._regressors) == 1:
            regressor = self._regressors[0]
        if regressor not in self._regressors:
            raise ValueError(
                f"There is a first stage for each of {_checks.listed(self._regressors)}. Name one, "
                f"as in first_stage.regression({self._regressors[0]!r})."
            )
        return self._regression(self._regressors.index(regressor))

    def summary(self) -> Summary:
        """Return the coefficients and the measures of strength as tables.

        Returns
        -------
        Summary
        """
        strength = self._strength
        tables = coefficient_tables(strength, self._regressors, self._instruments)
        return Summary(
            [*tables, self._table("Strength")], of_first_stage(strength.seen)
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _table(self, title: str = "First stage") -> Table:
        return strength_table(title, self._strength, self._regressors)

    def _for_comparison(self) -> dict[str, float]:
        """Return the figures that a table of several models shows."""
        with contextlib.suppress(UnavailableError):
            if len(self._regressors) == 1:
                return {"Effective F": self.effective_f}
            return {"Kleibergen-Paap F": self.kleibergen_paap}
        return {}

    def _robust(self, values: Array) -> Any:
        if self._strength.repaired:
            warn(
                "The first stage's covariance is not positive definite, as two-way clustered and "
                "spatial ones need not be. Where its variance is negative, it is repaired.",
                CovarianceWarning,
            )
        return self._by_regressor(values)

    def _by_regressor(self, values: Array) -> Any:
        if len(values) == 1:
            return float(values[0])
        return pd.Series(values, self._regressors)

    def _by_instrument(self, values: Array) -> Any:
        table = pd.DataFrame(values, self._instruments, self._regressors)
        return table.iloc[:, 0] if len(self._regressors) == 1 else table


class SparseFirstStage(FirstStage):
    """The first stage of a fit that has no column for each instrument, until one is needed."""

    def __init__(self, res: Any, plain: Strength) -> None:
        self._res, self._regressors, self._plain = res, res._tested, plain
        self._f_tilde = lambda: res._jackknife.f_tilde()
        self._regression = lambda place: res._full_first_stage._regression(place)

    @property
    def _strength(self) -> Strength:  # type: ignore[override]
        return self._res._full_first_stage._strength

    @property
    def _instruments(self) -> list[str]:  # type: ignore[override]
        return self._res._full_first_stage._instruments

    def summary(self) -> Summary:
        """Return the measures of strength as a table."""
        return Summary([self._table()], [])

    def _table(self, title: str = "First stage") -> Table:
        return many_table(title, self._plain, self._regressors, self._quick_f_tilde())

    def _for_comparison(self) -> dict[str, float]:
        if len(self._regressors) > 1:
            return {"Cragg-Donald F": self.cragg_donald}
        f_tilde = self._quick_f_tilde()
        return {"F": self.f} | ({} if f_tilde is None else {"F-tilde": f_tilde})

    def _quick_f_tilde(self) -> float | None:
        with contextlib.suppress(UnavailableError, MemoryLimitError):
            if not self._res._jackknife.ar_is_slow:
                return self.f_tilde
        return None
