"""First-stage coefficients and measures of instrument strength."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakiv._exceptions import UnavailableError
from weakiv._moments.process import require_clusters, whitener
from weakiv._report import text
from weakiv._report.table import Row, Summary, Table
from weakiv._typing import Array


class FirstStage:
    r"""The regression of the endogenous regressor on the instruments and controls.

    Below, :math:`\hat\pi` holds the k instruments' coefficients and :math:`V` is
    their covariance, from first-stage residuals under the fit's ``cov_type``. The
    controls are partialled out of :math:`Z`. A figure that does not exist for the
    fit raises :class:`UnavailableError`.

    References
    ----------
    Montiel Olea, J. L. and C. Pflueger (2013). A robust test for weak instruments.
    Journal of Business & Economic Statistics 31, 358-369.
    """

    def __init__(
        self,
        regressors: list[str],
        instruments: list[str],
        coefs: Array,
        cov: Array,
        clusters: int | None = None,
        rows: tuple[Array, Array, int] | None = None,
    ) -> None:
        # With ``rows``, the coefficients are on orthonormal instruments. It holds the
        # map back, the errors' Gram matrix and their degrees of freedom.
        self._regressors, self._instruments = regressors, instruments
        self._k, self._p = coefs.shape
        self._coefs, self._cov = coefs, cov.reshape(self._p, self._k, self._p, self._k)
        self._clusters, self._known_rows = clusters, rows
        self._back = np.eye(self._k) if rows is None else rows[0]

    @property
    def params(self) -> Any:
        """The instruments' coefficients."""
        return self._by_instrument(self._back @ self._coefs)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        variances = np.einsum("ia,jia->ij", self._back, self._back @ self._own_cov)
        return self._by_instrument(np.sqrt(np.maximum(variances, 0)))

    @property
    def f(self) -> Any:
        """The F statistic of the instruments, which assumes homoskedasticity."""
        _, errors, df = self._rows
        return self._by_regressor(self._explained / self._k / (np.diag(errors) / df))

    @property
    def robust_f(self) -> Any:
        r""":math:`\hat\pi' V^{-1} \hat\pi / k`, the Wald statistic in F form."""
        return self._by_regressor(self._wald(self._coefs.T, self._own_cov) / self._k)

    @property
    def effective_f(self) -> Any:
        r""":math:`\hat\pi' Z'Z \hat\pi / \operatorname{tr}(V Z'Z)`."""
        if self._k == 1:
            return self.robust_f
        _ = self._rows  # without them, Z'Z is unknown
        return self._by_regressor(self._explained / np.einsum("jaa->j", self._own_cov))

    @property
    def partial_r2(self) -> Any:
        """The share that the instruments explain of what the controls leave."""
        total = self._explained + np.diag(self._rows[1])
        return self._by_regressor(self._explained / total)

    def summary(self) -> Summary:
        """Return the coefficients and the measures of strength as tables.

        Returns
        -------
        Summary
        """
        params, bse = (
            np.reshape(x.to_numpy(), (self._k, -1)) for x in (self.params, self.bse)
        )
        tables = []
        for j, name in enumerate(self._regressors):
            rows = [
                [label, text.number(b), text.number(se)]
                for label, b, se in zip(
                    self._instruments, params[:, j], bse[:, j], strict=True
                )
            ]
            header = ["Instrument", "coef", "std err"]
            tables.append(Table(f"First stage for {name}", header, [rows], "lrr"))
        return Summary([*tables, self._table("Strength")])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _table(self, title: str = "First stage") -> Table:
        """Return the measures of strength that exist for this fit."""
        measures: dict[str, Callable[[], Any]] = {
            "F": lambda: self.f,
            "Robust F": lambda: self.robust_f,
            "Effective F": lambda: self.effective_f,
            "Partial R-squared": lambda: self.partial_r2,
        }
        columns = {"": self._regressors}
        for label, measure in measures.items():
            with contextlib.suppress(UnavailableError):
                columns[label] = [text.number(x) for x in np.ravel(measure())]
        rows: list[Row] = list(zip(*columns.values(), strict=True))
        return Table(title, list(columns), [rows], "l" + "r" * (len(columns) - 1))

    @property
    def _rows(self) -> tuple[Array, Array, int]:
        if self._known_rows is None:
            raise UnavailableError(
                "This figure needs the data, and the model has coefficients only. "
                "Use robust_f."
            )
        return self._known_rows

    @cached_property
    def _explained(self) -> Array:
        return np.sum(self._coefs**2, axis=0)

    @property
    def _own_cov(self) -> Array:
        return np.einsum("jajb->jab", self._cov)

    def _wald(self, coefs: Array, cov: Array) -> Array:
        require_clusters("The robust F statistic", self._clusters, self._k)
        wald = np.sum((whitener(cov) @ coefs[..., None]) ** 2, axis=(1, 2))
        if np.isnan(wald).any():
            raise UnavailableError(
                "The robust F statistic does not exist, because the first stage's "
                "covariance is singular. Use effective_f."
            )
        return wald

    def _by_regressor(self, values: Array) -> Any:
        return float(values[0]) if self._p == 1 else pd.Series(values, self._regressors)

    def _by_instrument(self, values: Array) -> Any:
        table = pd.DataFrame(values, self._instruments, self._regressors)
        return table.iloc[:, 0] if self._p == 1 else table
