"""Linear IV from reduced-form and first-stage coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv._answers.first_stage import FirstStage
from weakiv._covariance.variance import Variance
from weakiv._data.frame import common_index
from weakiv._diagnostics.strength import Strength
from weakiv._models.base import Model
from weakiv._moments.linear.process import LinearProcess
from weakiv._numerics.linalg import whitener
from weakiv._options.matrices import read_cov, read_numbers
from weakiv._results.fits.reduced_form import ReducedFormResults


class ReducedFormIV(Model):
    r"""Linear IV from published or two-sample coefficients.

    The model is :math:`(\hat\delta, \hat\pi) \sim N((\pi\beta, \pi), V)` with
    :math:`V` known.

    Parameters
    ----------
    reduced_form : array_like
        :math:`\hat\delta`, the k instruments' coefficients in the regression of the
        outcome.
    first_stage : array_like
        :math:`\hat\pi`, their coefficients in the regression of the endogenous
        regressor, in the same order. A Series lends its name to the parameter,
        which is otherwise ``beta``. For p regressors, a matrix with a column for each.
    cov : array_like
        :math:`V`, the joint covariance, with the reduced form first and then each
        first stage. For two
        independent samples it is block diagonal.

    See Also
    --------
    IV : The same tests from the data.

    References
    ----------
    Montiel Olea, J. L. Admissible, similar tests: a characterization, §3.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> res.conf_set("clr")
    95% CLR set for beta: [0.02630, 1.162]
    """

    _outcome = "Reduced form"

    def __init__(self, reduced_form: Any, first_stage: Any, cov: Any) -> None:
        common_index({"reduced_form": reduced_form, "first_stage": first_stage})
        delta = read_numbers(reduced_form, "reduced_form").squeeze()
        pi = np.atleast_1d(read_numbers(first_stage, "first_stage"))
        k = delta.size
        if delta.ndim > 1 or not k or len(pi) != k or pi.size > k * k or pi.ndim > 2:
            raise ValueError(
                f"reduced_form has shape {delta.shape} and first_stage {pi.shape}. "
                "Pass one coefficient per instrument in each, and no more "
                "regressors than instruments."
            )
        self._mean = np.column_stack([delta.ravel(), pi])
        self._cov = read_cov(
            cov, self._mean.size, "the reduced form, then the first stage"
        )
        if np.isnan(whitener(self._cov[:k, :k])).any():
            raise ValueError(
                "The reduced form's block of cov is singular. Drop the redundant "
                "instruments, and give every coefficient a positive variance."
            )
        p = self._mean.shape[1] - 1
        given = getattr(
            first_stage, "columns", [getattr(first_stage, "name", None)] * p
        )
        defaults = ["beta"] if p == 1 else [f"beta{j + 1}" for j in range(p)]
        self._names = [
            x if isinstance(x, str) else y for x, y in zip(given, defaults, strict=True)
        ]
        labelled = isinstance(first_stage, pd.Series | pd.DataFrame)
        labels = first_stage.index if labelled else [f"z{j + 1}" for j in range(k)]
        self._instruments = [str(label) for label in labels]

    def fit(self, *, small_sample: bool = False) -> ReducedFormResults:
        """Estimate the coefficient by the global minimum of the S statistic.

        Parameters
        ----------
        small_sample : bool, default False
            True is an error: a calibration needs the rows behind the estimates.

        Returns
        -------
        ReducedFormResults
        """
        mean, cov = self._mean, self._cov
        first = FirstStage(
            self._names, self._instruments, Strength(mean[:, 1:], Variance(cov))
        )
        return ReducedFormResults(
            self, self._names, LinearProcess(mean, cov), mean, cov, first
        )._calibrate(small_sample)
