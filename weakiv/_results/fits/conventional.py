"""Estimates, and the Wald inference that assumes strong identification."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.cosines import hotelling
from weakiv._covariance.variance import Variance
from weakiv._design.visibility import BLIND, DIM, ColumnSight, Sight, cause_of
from weakiv._diagnostics.cautions import OF_EFFECTS, of_errors
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._inference.at_null.wald import critical_t
from weakiv._report.cells import Table
from weakiv._report.summary import CONVENTIONAL, estimates_table
from weakiv._results.fits.inapplicable import REASONS, explain_absence
from weakiv._typing import Array


class Conventional:
    """The attributes that statsmodels' results have. None is robust to weak IV."""

    _cosines: int | None = None  # of an EWC covariance
    # What the covariance sees of the noise, in a model that has rows.
    _sight: Sight | ColumnSight | None = None

    def __init__(
        self,
        names: list[str],
        params: Array,
        cov: Variance,
        nobs: int | None = None,
        df_resid: int | None = None,
        df_t: int | None = None,
    ) -> None:
        self._names, self._params, self._cov = list(names), params, cov
        self._nobs, self._df_resid, self._df_t = nobs, df_resid, df_t

    @property
    def nobs(self) -> int | None:
        """The number of rows used, or None for a model that has no rows."""
        return self._nobs

    @property
    def df_resid(self) -> int | None:
        """The number of rows less the number of coefficients."""
        return self._df_resid

    @property
    def use_t(self) -> bool:
        """Whether conventional p-values and intervals use the t law."""
        return self._df_t is not None

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """The conventional standard errors."""
        return self._series(np.sqrt(self._cov.diagonal))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The conventional two-sided p-values for a coefficient of zero."""
        return self._series(self._two_sided(self.tvalues.to_numpy()))

    def cov_params(self) -> pd.DataFrame:
        """Return the conventional covariance of the estimates.

        Returns
        -------
        DataFrame
            Positive semidefinite, with the squares of ``bse`` on its diagonal.
        """
        table = self._cov.table(self._leading())
        return pd.DataFrame(table, self._names, self._names, copy=True)

    def _leading(self) -> list[list[int]]:
        """Return the places of the coefficients whose covariance matters most.

        A two-way covariance that is not positive definite gets repaired. The block for each of
        these sets, each within the one before, is then repaired without regard to the rest. So
        dummies do not change the covariance of the other coefficients.
        """
        return []

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals, which are not valid under weak identification.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower ends in column 0 and the upper in column 1.

        See Also
        --------
        conf_set : A set that stays valid.
        """
        half = self._critical(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def t_test(self, r_matrix: Any) -> Any:
        """Run a conventional test of each linear restriction.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text such as ``"educ = 0.1"``, a matrix R for
            R b = 0, or a pair (R, q) for R b = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        rows, effect, gap, cov = self._contrast(r_matrix)
        if self._sight:
            _warn_if_dim(self._sight, self._sight.of_each(rows).min())
        sd = np.sqrt(cov.diagonal)
        found = {"effect": effect, "sd": sd, "df_denom": self._df_t}
        if self.use_t:
            return ContrastResults(t=gap / sd, **found)
        return ContrastResults(statistic=gap / sd, distribution="norm", **found)

    def wald_test(self, r_matrix: Any) -> Any:
        """Run a conventional joint test of linear restrictions.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for :meth:`t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test if ``use_t``, and otherwise a chi-square test.
        """
        from statsmodels.stats.contrast import ContrastResults

        rows, _, gap, variance = self._contrast(r_matrix)
        cov = variance.repaired
        sd, df = np.sqrt(np.diag(cov)), len(gap)
        if not sd.all() or np.linalg.matrix_rank(cov / np.outer(sd, sd), 1e-12) < df:
            raise ValueError(
                "The restrictions' covariance is singular: they repeat each other, or "
                "outnumber the clusters. Test fewer."
            )
        if self._sight:
            _warn_if_dim(self._sight, self._sight.of_all(rows))
        wald = float(gap @ np.linalg.solve(cov, gap))
        if self._cosines and self._df_t:
            factor, left = hotelling(self._df_t, df)
            return ContrastResults(F=factor * wald / df, df_denom=left, df_num=df)
        if self.use_t:
            return ContrastResults(F=wald / df, df_denom=self._df_t, df_num=df)
        return ContrastResults(
            chi2=wald, statistic=wald, df_denom=df, distribution="chi2", distargs=(df,)
        )

    def _contrast(self, r_matrix: Any) -> tuple[Array, Array, Array, Variance]:
        """Return the matrix R, R b, R b - q and its variance."""
        if isinstance(r_matrix, list | tuple) and all(
            isinstance(x, str) for x in r_matrix
        ):
            r_matrix = ", ".join(r_matrix)
        r_matrix = _checks.respelled(r_matrix, self._names)
        try:
            found = patsy.DesignInfo(self._names).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read r_matrix: {error.message}. The parameters are "
                f"{_checks.listed(self._names)}."
            ) from None
        effect = found.coefs @ self._params
        gap = effect - found.constants[:, 0]
        return found.coefs, effect, gap, self._cov.of(found.coefs)

    def _critical(self, alpha: float) -> float:
        return critical_t(_checks.level(alpha), self._df_t)

    def _two_sided(self, t: Array) -> Array:
        size = np.abs(t)
        return 2 * (stats.t.sf(size, self._df_t) if self.use_t else stats.norm.sf(size))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    @cached_property
    def _shown(self) -> Array:
        """The share of its noise that each standard error sees."""
        return (
            self._sight.of_coefficients() if self._sight else np.ones(len(self._names))
        )

    @property
    def _withheld(self) -> Array:
        """Marks the standard errors that no table prints."""
        return self._shown < BLIND

    def _error_cautions(self, names: Collection[str] | None = None) -> list[str]:
        """Say which standard errors see little of their noise, of all or of these."""
        if self._sight is None or self._shown.min() >= DIM:
            return []
        every, told = np.array(self._names), []
        is_asked = np.isin(every, self._names if names is None else list(names))
        # Plain effects are told of apart, so that they do not crowd out the other names.
        is_effect = np.isin(range(len(every)), self._sight.effects)
        cause = cause_of(self._sight.cov, "regressors")
        for part, why in (~is_effect, cause), (is_effect, OF_EFFECTS):
            told += of_errors(self._shown[part & is_asked], every[part & is_asked], why)
        return told

    # Hidden from type checkers, which would otherwise accept any name.
    if not TYPE_CHECKING:
        __getattr__ = explain_absence

    def _outcome_mean(self) -> float:
        raise UnavailableError(
            "Only a model with an outcome on its left has one. Add it yourself, as in "
            "rows={'Outcome mean': [1.5, 1.7]}."
        )

    def _instead(self, name: str) -> str | None:
        """Say why this result lacks what others have, and what to use."""
        return REASONS.get(name)

    def _printed(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the figures for a table. Those that rest on a withheld error are NaN."""
        lower, upper = self.conf_int(alpha).T.to_numpy()
        figures = {"params": self.params, "bse": self.bse, "tvalues": self.tvalues}
        figures |= {"pvalues": self.pvalues, "lower": lower, "upper": upper}
        table = pd.DataFrame(
            {name: np.asarray(x) for name, x in figures.items()}, self._names
        )
        table.iloc[self._withheld, 1:] = np.nan
        return table

    def _estimates_table(self, alpha: float, title: str = CONVENTIONAL) -> Table:
        figures = self._printed(alpha).to_numpy()
        return estimates_table(self._names, figures, alpha, self.use_t, title)


def _warn_if_dim(sight: Sight | ColumnSight, share: float) -> None:
    if share < DIM:
        warn(
            f"This test is not valid: its estimated variance is only about {max(share, 0):.0%} of "
            "the true one. " + cause_of(sight.cov, "regressors"),
            CovarianceWarning,
        )
