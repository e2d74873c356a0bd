"""First-stage coefficients and measures of instrument strength."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._distributions import effective_f
from weakiv._exceptions import UnavailableError
from weakiv._moments.pencil import ratios
from weakiv._moments.process import require_clusters, whitener
from weakiv._report import text
from weakiv._report.table import Row, Summary, Table
from weakiv._typing import Array


@dataclass(frozen=True)
class Regression:
    """What only the rows can tell about the reduced form."""

    back: Array  # from coefficients on orthonormal instruments to those on the user's
    errors: Array  # a factor of the Gram matrix of the errors of [y, X]
    df: int


class FirstStage:
    r"""The regressions of the endogenous regressors on the instruments and controls.

    Below, :math:`\hat\pi` holds the k instruments' coefficients and :math:`V` is
    their covariance, from first-stage residuals under the fit's ``cov_type``. The
    controls are partialled out of :math:`Z`. A figure for each regressor is a number
    if there is one, and otherwise a Series. One that does not exist for the fit raises
    :class:`UnavailableError`.

    References
    ----------
    Montiel Olea, J. L. and C. Pflueger (2013). A robust test for weak instruments.
    Journal of Business & Economic Statistics 31, 358-369.

    Kleibergen, F. and R. Paap (2006). Generalized reduced rank tests using the singular
    value decomposition. Journal of Econometrics 133, 97-126.

    Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models
    with multiple endogenous variables. Journal of Econometrics 190, 212-221.
    """

    def __init__(
        self,
        regressors: list[str],
        instruments: list[str],
        coefs: Array,
        cov: Array,
        clusters: int | None = None,
        regression: Regression | None = None,
    ) -> None:
        # ``coefs`` and ``cov`` are for [y, X], on orthonormal instruments if possible.
        self._regressors, self._instruments = regressors, instruments
        self._k, self._p = len(instruments), len(regressors)
        self._joint = cov.reshape(1 + self._p, self._k, 1 + self._p, self._k)
        self._coefs, self._cov = coefs[:, 1:], self._joint[1:, :, 1:]
        self._clusters, self._regression = clusters, regression
        self._back = np.eye(self._k) if regression is None else regression.back

    @property
    def params(self) -> Any:
        """The instruments' coefficients, with a column per regressor if there are several."""
        return self._by_instrument(self._back @ self._coefs)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        variances = np.einsum(
            "ia,jajb,ib->ij", self._back, self._cov, self._back, optimize=True
        )
        return self._by_instrument(np.sqrt(np.maximum(variances, 0)))

    @property
    def f(self) -> Any:
        """The F statistic of the instruments, which assumes homoskedasticity."""
        return self._by_regressor(
            self._explained / self._unexplained * self._rows.df / self._k
        )

    @property
    def robust_f(self) -> Any:
        r""":math:`\hat\pi' V^{-1} \hat\pi / k`, the Wald statistic in F form."""
        return self._by_regressor([self._wald(c) / self._k for c in np.eye(self._p)])

    @property
    def effective_f(self) -> Any:
        r""":math:`\hat\pi' Z'Z \hat\pi / \operatorname{tr}(V Z'Z)`."""
        if self._k == 1:
            return self.robust_f
        _ = self._rows  # without them, Z'Z is unknown
        return self._by_regressor(self._explained / np.einsum("jaja->j", self._cov))

    @property
    def partial_r2(self) -> Any:
        """The share that the instruments explain of what the controls leave."""
        return self._by_regressor(
            self._explained / (self._explained + self._unexplained)
        )

    @property
    def cragg_donald(self) -> float:
        """The least homoskedastic F over all combinations of the regressors."""
        return float(self._weakest[0][0] * self._rows.df / self._k)

    @property
    def kleibergen_paap(self) -> float:
        """The rk Wald statistic over k: Cragg-Donald under the fit's covariance."""
        if self._p == 1:
            return float(self.robust_f)
        weakest, *others = self._weakest[1]
        basis = np.linalg.qr(self._coefs @ np.transpose(others), mode="complete")[0]
        return self._wald(weakest, basis[:, self._p - 1 :]) / self._k

    @property
    def sanderson_windmeijer(self) -> Any:
        """The F statistic for each regressor given the others, with k - p + 1 degrees."""
        if self._p > 1:
            _ = self._rows
        unit, found = np.sqrt(self._explained), []
        for j in range(self._p):
            others = np.delete(self._coefs / unit, j, axis=1)
            slopes = np.linalg.lstsq(others, self._coefs[:, j] / unit[j], rcond=None)[0]
            found.append(
                self._wald(np.insert(-slopes, j, 1) / unit) / (self._k - self._p + 1)
            )
        return self._by_regressor(found)

    def effective_f_critical_value(
        self, tau: float = 0.1, *, alpha: float = 0.05, estimator: str = "2sls"
    ) -> float:
        """Return Montiel Olea and Pflueger's critical value for :attr:`effective_f`.

        Above it, the test rejects that the estimator's Nagar bias is more than ``tau``
        of its worst-case benchmark.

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
        if self._p > 1:
            raise UnavailableError(
                "These critical values are for one endogenous regressor. Use "
                "sanderson_windmeijer or kleibergen_paap."
            )
        bias = 1.0  # with one instrument, whatever the covariance
        if self._k > 1:
            bias = effective_f.worst_bias(
                self._joint, self._rows.errors.T @ self._rows.errors, estimator
            )
        return effective_f.critical_value(self._cov[0, :, 0], bias / tau, alpha)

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
        measures = {
            "F": "f",
            "Robust F": "robust_f",
            "Effective F": "effective_f",
            "Partial R-squared": "partial_r2",
        }
        if self._p > 1:
            measures["Sanderson-Windmeijer F"] = "sanderson_windmeijer"
            measures["Cragg-Donald F (joint)"] = "cragg_donald"
            measures["Kleibergen-Paap F (joint)"] = "kleibergen_paap"
        rows: list[Row] = []
        for label, name in measures.items():
            with contextlib.suppress(UnavailableError):
                cells = [text.number(x) for x in np.ravel(getattr(self, name))]
                rows.append([label, *cells, *[""] * (self._p - len(cells))])
                if name == "effective_f":
                    bound = text.number(self.effective_f_critical_value())
                    rows.append(["5% critical value, 2SLS bias of 10%", bound])
        return Table(title, ["", *self._regressors], [rows], "l" + "r" * self._p)

    @property
    def _rows(self) -> Regression:
        if self._regression is None:
            raise UnavailableError(
                "This figure needs the data, and the model has coefficients only. "
                "Use robust_f."
            )
        return self._regression

    @property
    def _explained(self) -> Array:
        return np.sum(self._coefs**2, axis=0)

    @property
    def _unexplained(self) -> Array:
        return np.sum(self._rows.errors[:, 1:] ** 2, axis=0)

    @property
    def _weakest(self) -> tuple[Array, Array]:
        return ratios(self._coefs, self._rows.errors[:, 1:])

    def _wald(self, c: Array, basis: Array | None = None) -> float:
        """Return the Wald statistic for a combination of regressors, on some instruments."""
        require_clusters("A robust F statistic", self._clusters, self._k)
        basis = np.eye(self._k) if basis is None else basis
        cov = basis.T @ np.einsum("a,aibj,b->ij", c, self._cov, c) @ basis
        wald = np.sum((whitener(cov) @ basis.T @ self._coefs @ c) ** 2)
        if np.isnan(wald):
            raise UnavailableError(
                "This robust F statistic does not exist, because the first stage's "
                "covariance is singular. Use effective_f."
            )
        return float(wald)

    def _by_regressor(self, values: Any) -> Any:
        return float(values[0]) if self._p == 1 else pd.Series(values, self._regressors)

    def _by_instrument(self, values: Array) -> Any:
        table = pd.DataFrame(values, self._instruments, self._regressors)
        return table.iloc[:, 0] if self._p == 1 else table
