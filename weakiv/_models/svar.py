"""A structural VAR identified by external instruments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._data.frame import Frame
from weakiv._diagnostics.strength import of_shock
from weakiv._estimators.time_series.var import fit_var
from weakiv._exceptions import CovarianceWarning, DataWarning, warn
from weakiv._formula import algebra
from weakiv._formula import parsing as formulas
from weakiv._models.base import Model
from weakiv._options import series
from weakiv._options.dependence import read_covariance
from weakiv._results.fits.svar import SVARIVResults

_FILLED = 0.8  # an instrument that spans less of its periods than this may be padded
_STRETCH = 10  # periods: a shorter span is a single episode
_WHOLE = 0.9  # of the periods, which the instruments must cover under EWC

_CONSTANT = "A VAR always has a constant, so leave that out."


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
        all its rows, and the impact of the shock those that the instruments cover. A Series or
        frame may have its own dates, which are matched with those of ``variables``.
    lags : int
        The number of lags.
    time : array_like or str, optional
        Each row's period, or the name of a level of the index. The rows may then come in
        any order, and an absent period is an error.
    controls : array_like, optional
        Exogenous regressors in every equation, such as a trend or seasonal dummies. They get no
        lags.

    See Also
    --------
    SVARIV.from_formula : The same model from a formula.

    References
    ----------
    Montiel Olea, J. L., J. H. Stock and M. W. Watson (2021). Inference in structural
    vector autoregressions identified with an external instrument. Journal of
    Econometrics 225, 74-87.

    Examples
    --------
    >>> import numpy as np, pandas as pd, weakiv
    >>> z, u, v = np.random.default_rng(1).normal(size=(3, 200))
    >>> data = pd.DataFrame({"x": z + u, "y": z + u + v, "z": z, "t": range(200)})
    >>> res = weakiv.SVARIV(data[["x", "y"]], data["z"], 1).fit()
    >>> print(res.response("y", 0).conf_set())
    [0.9655, 1.249]
    """

    _outcome, _covariances = "Impact response", ("HC0", "HC1", "HAC")

    def __init__(
        self,
        variables: Any,
        instruments: Any,
        lags: int,
        *,
        time: Any = None,
        controls: Any = None,
    ) -> None:
        self._adopt(series.from_arrays(variables, instruments, controls, time), lags)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        lags: int,
        *,
        eval_env: int | patsy.EvalEnvironment = 0,
        time: Any = None,
        controls: str | None = None,
    ) -> "SVARIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"first + second + third ~ instruments"``. Each term is a column or code
            such as ``np.log(x)``.
        data : DataFrame or dict
            A pandas, polars or Arrow table, or a dict of columns, oldest row first.
        lags : int
            The number of lags.
        eval_env : int or patsy.EvalEnvironment, default 0
            As in :meth:`IV.from_formula`.
        time : str or array_like, optional
            The column or index level that holds each row's period, as in :class:`SVARIV`.
            ``lag``, ``lead`` and ``diff`` need it.
        controls : str, optional
            Exogenous regressors in every equation, as terms: ``"trend + C(month)"``.

        Returns
        -------
        SVARIV
        """
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        frame = Frame.of(data).timed(None, time)
        with algebra.odd_names(formula, frame):
            sides = formulas.sides(formula, "Write it as 'y1 + y2 + y3 ~ instruments'.")
            parts = dict(zip(("variables", "instruments"), sides, strict=True))
            for part in sides:
                algebra.check_bar(
                    part,
                    frame,
                    "A VAR takes no effects, and its controls go in controls=.",
                )
            variables, instruments = (
                formulas.variables(x, n, _CONSTANT) for n, x in parts.items()
            )
            if not isinstance(controls, str | None):
                raise TypeError(
                    "controls must be terms as text, such as 'trend + C(month)'."
                )
            algebra.check(parts | ({"controls": controls} if controls else {}), frame)
            exogenous = (
                None
                if controls is None
                else formulas.variables(controls, "controls", _CONSTANT)
            )
            found = series.from_terms(variables, instruments, exogenous, frame, env)
        model = cls.__new__(cls)
        model.formula = formula
        model._adopt(found, lags)
        return model

    def _adopt(self, data: series.Series, lags: int) -> None:
        self._lags = _checks.whole("lags", lags, 1)
        self._data = data = data.with_lags(self._lags)
        self._names = data.names[1:]
        (rows, size), k = data.variables.shape, len(data.instrument_names)
        most = (rows - size - k - len(data.control_names) - 2) // (size + 1)
        if self._lags > most:
            raise ValueError(
                f"Too many lags: {rows} rows of {size} variables allow at most {max(most, 0)}, "
                f"and lags is {lags}. Lower it."
            )
        self._frame = Frame(None, pd.RangeIndex(rows - self._lags), False)

    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        small_sample: bool = False,
    ) -> SVARIVResults:
        """Estimate the VAR by least squares, and the impact of the shock.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "HAC"}, default "HC0"
            The covariance. Each allows for the estimated lag coefficients.
        cov_kwds : dict, optional
            For ``HAC``, as in :meth:`IV.fit`.
        small_sample : bool, default False
            Whether to calibrate every robust test and band by a bootstrap of the VAR; see
            :doc:`/small_samples`.

        Returns
        -------
        SVARIVResults
        """
        cov = read_covariance(cov_type, cov_kwds, self._frame, self._covariances)
        if _checks.flag("small_sample", small_sample) and cov.cosines:
            raise ValueError(
                "small_sample=True resamples blocks of periods, and kernel='ewc' has none. Use "
                "another kernel, or leave it out."
            )
        covered = self._data.covered(self._lags).mean()
        if cov.cosines and covered < _WHOLE:
            raise ValueError(
                f"The instruments cover {covered:.0%} of the VAR's periods, and kernel='ewc' "
                "rejects too often unless they cover nearly all. Use another kernel, or HC0."
            )
        res = self._fit(cov, small_sample)
        _warn_of_zeros(self._data)
        for message in res._cautions():
            warn(message, CovarianceWarning)
        return res

    def _fit(self, cov: Covariance, small_sample: bool) -> SVARIVResults:
        var, instruments = fit_var(self._data, self._lags, cov)
        first = of_shock(var, instruments, self._data.index[self._lags :])
        return SVARIVResults(
            self,
            var,
            self._data.names,
            self._data.instrument_names,
            first,
            instruments,
            small_sample,
        )


def _warn_of_zeros(data: series.Series) -> None:
    """Warn of an instrument whose missing periods seem to be filled with zeros."""
    for name, column in zip(data.instrument_names, data.instruments.T, strict=True):
        column = column[~np.isnan(column)]
        inner = np.trim_zeros(column)
        if _STRETCH <= len(inner) < _FILLED * len(column) and np.mean(inner != 0) > 0.5:
            warn(
                f"The instrument {name!r} is 0 in {len(column) - len(inner)} periods at the "
                "ends of the sample, and seldom between. If it was not observed there, set "
                "it to NaN: zeros make it look weaker, and widen HAC bands.",
                DataWarning,
            )
