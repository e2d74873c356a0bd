"""A structural VAR identified by external instruments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._design import formula as formulas
from weakiv._design import series
from weakiv._design.dependence import read_covariance
from weakiv._design.frame import Frame
from weakiv._design.triangle import r_factor
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._diagnostics.strength import of_shock
from weakiv._exceptions import CovarianceWarning, DataWarning, warn
from weakiv._models.base import Model
from weakiv._moments.responses import ExternalVAR
from weakiv._results.svar import SVARIVResults
from weakiv._typing import Array

_FILLED = 0.8  # an instrument that spans less of its periods than this may be padded


class SVARIV(Model):
    r"""A VAR with a constant, in which instruments identify one structural shock.

    .. math:: Y_t = c + A(L) Y_{t-1} + \eta_t, \qquad E[\eta_t z_t'] = H_1 a'

    The shock is scaled so that the first variable responds by 1 on impact.

    Parameters
    ----------
    variables : array_like
        The series, one per column, oldest row first. Incomplete rows at either end are
        trimmed, and a gap inside is an error.
    instruments : array_like
        One or more external instruments. They may be missing in any rows: the VAR uses
        all its rows, and the impact of the shock those that the instruments cover.
    lags : int
        The number of lags.

    See Also
    --------
    SVARIV.from_formula : The same model from a formula.

    References
    ----------
    Montiel Olea, J. L., J. H. Stock and M. W. Watson (2021). Inference in structural
    vector autoregressions identified with an external instrument. Journal of
    Econometrics 225, 74-87.
    """

    _outcome = "Impact response"

    def __init__(self, variables: Any, instruments: Any, lags: int) -> None:
        self._adopt(series.from_arrays(variables, instruments), lags)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        lags: int,
        *,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "SVARIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"first + second + third ~ instruments"``. Each term is a column or code
            such as ``np.log(x)``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns, oldest row first.
        lags : int
            The number of lags.
        eval_env : int or patsy.EvalEnvironment, default 0
            As in :meth:`IV.from_formula`.

        Returns
        -------
        SVARIV
        """
        left, right = formulas.sides(
            formula, "Write it as 'y1 + y2 + y3 ~ instruments'."
        )
        terms = (
            formulas.variables(left, "variables"),
            formulas.variables(right, "instruments"),
        )
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        model = cls.__new__(cls)
        model.formula = formula
        model._adopt(series.from_terms(*terms, Frame.of(data), env), lags)
        return model

    def _adopt(self, data: series.Series, lags: int) -> None:
        self._data, self._lags = data, _checks.whole("lags", lags, 1)
        self._names = data.names[1:]
        (rows, size), k = data.variables.shape, len(data.instrument_names)
        most = (rows - size - k - 2) // (size + 1)
        if self._lags > most:
            raise ValueError(
                f"Too many lags: {rows} rows of {size} variables allow at most {max(most, 0)}, "
                f"and lags is {lags}. Lower it."
            )
        self._frame = Frame(None, pd.RangeIndex(rows - self._lags), False)

    def fit(
        self, cov_type: str = "HC0", cov_kwds: Mapping[str, Any] | None = None
    ) -> SVARIVResults:
        """Estimate the VAR by least squares, and the impact of the shock.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "HAC"}, default "HC0"
            The covariance. Each allows for the estimated lag coefficients.
        cov_kwds : dict, optional
            For ``HAC``, as in :meth:`IV.fit`.

        Returns
        -------
        SVARIVResults
        """
        cov = read_covariance(cov_type, cov_kwds, self._frame, ["HC0", "HC1", "HAC"])
        res = self._fit(cov)
        _warn_of_zeros(self._data)
        for message in of_first_stage(res.first_stage._strength.seen):
            warn(message, CovarianceWarning)
        return res

    def _fit(self, cov: Covariance) -> SVARIVResults:
        from statsmodels.tsa.vector_ar.var_model import VAR

        data, lags = self._data, self._lags
        # In standard units, so that the least squares solver sees no tiny column.
        unit = data.variables.std(axis=0)
        fitted = VAR((data.variables - data.variables.mean(axis=0)) / unit).fit(lags)
        regressors, errors = fitted.endog_lagged, fitted.resid
        instruments = data.instruments[lags:]
        covered = ~np.isnan(instruments.sum(axis=1))
        if covered.sum() < instruments.shape[1] + 3:
            raise ValueError(
                f"The instruments cover only {covered.sum()} of the VAR's {len(covered)} "
                "periods. Use instruments that overlap it more."
            )
        size = np.linalg.norm(instruments[covered], axis=0)
        instruments = np.where(
            covered[:, None], instruments - instruments[covered].mean(axis=0), 0
        )
        upper = self._factor(regressors, instruments, size, fitted.endog[lags:])
        width = regressors.shape[1]
        inverse = linalg.solve_triangular(upper[:width, :width], np.eye(width))
        var = ExternalVAR(
            fitted.coefs * unit[:, None] / unit,
            errors * unit,
            regressors @ (inverse @ inverse[1:].T) / np.tile(unit, lags),
            instruments
            - regressors @ (inverse @ upper[:width, width : width + len(size)]),
            covered,
            cov,
        )
        first = of_shock(var, instruments, data.index[lags:])
        return SVARIVResults(self, var, data.names, data.instrument_names, first)

    def _factor(
        self, regressors: Array, instruments: Array, size: Array, current: Array
    ) -> Array:
        """Return the triangular factor of all columns, or name the one that is redundant."""
        data, width = self._data, regressors.shape[1]
        upper = r_factor(np.hstack([regressors, instruments, current]))
        lengths = np.linalg.norm(upper, axis=0)
        noise = 1e-8 * lengths
        noise[width : width + len(size)] += 1e-13 * size
        for j in np.flatnonzero(np.abs(np.diag(upper)) <= noise):
            if width <= j < width + len(size):
                raise ValueError(
                    f"The instrument {data.instrument_names[j - width]!r} has no variation in the "
                    "VAR's periods, beyond that of the lags and the other instruments. Drop it."
                )
            name = data.names[
                (j - 1 if j < width else j - width - len(size)) % len(data.names)
            ]
            raise ValueError(
                f"The variable {name!r} is an exact combination of the other variables, the "
                "instruments and the lags. Drop it."
            )
        return upper


def _warn_of_zeros(data: series.Series) -> None:
    """Warn of an instrument whose missing periods seem to be filled with zeros."""
    for name, column in zip(data.instrument_names, data.instruments.T, strict=True):
        column = column[~np.isnan(column)]
        inner = np.trim_zeros(column)
        if (
            len(inner) < _FILLED * len(column)
            and np.mean(inner != 0) > 0.5
            and len(inner) > 9
        ):
            warn(
                f"The instrument {name!r} is 0 in {len(column) - len(inner)} periods at the "
                "ends of the sample, and seldom between. If it was not observed there, set "
                "it to NaN: zeros make it look weaker, and widen HAC bands.",
                DataWarning,
            )
