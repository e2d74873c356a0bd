"""The methods for tests of specification, with their documentation."""

from typing import Any

from weakiv import _checks
from weakiv._answers.hypothesis import HypothesisTest, chi_square_test
from weakiv._diagnostics import specification
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._questions.posing import Params

ASSUMES_STRENGTH = "This test assumes that the instruments are strong."


def j_test(self: Any, *, alpha: float = 0.05) -> HypothesisTest:
    r"""Test the overidentifying restrictions, against :math:`\chi^2_{k-p}`.

    For linear IV this is Sargan's :math:`n R^2` under ``nonrobust``, at the
    fit's estimate or, after ``kclass``, at 2SLS. Otherwise it is Hansen's J at the
    two-step GMM estimate, or after CUE the minimum of S. It assumes strong
    identification.

    Effects with more than ten levels in all, absorbed or written as dummies, are
    taken off n, so that a panel of two periods gives the J of its differences.

    Parameters
    ----------
    alpha : float, default 0.05
        The level.

    Returns
    -------
    HypothesisTest

    Raises
    ------
    UnavailableError
        If the model is just identified.

    References
    ----------
    Hansen, L. P. (1982). Large sample properties of generalized method of
    moments estimators. Econometrica 50, 1029-1054.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> print(f"{res.j_test().pvalue:.3f}")
    0.484
    """
    found = overidentification(self, alpha)
    for note in found.notes:
        warn(note, CovarianceWarning)
    return found


def underidentification_test(self: Any, *, alpha: float = 0.05) -> HypothesisTest:
    r"""Test that the instruments leave some combination of the regressors unexplained.

    This is Kleibergen and Paap's rk LM statistic under the fit's covariance, with no small-sample
    factor, against :math:`\chi^2_{k-p+1}`. Under ``nonrobust`` it is Anderson's canonical
    correlation test. A rejection does not show that the instruments are strong.

    Parameters
    ----------
    alpha : float, default 0.05
        The level.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Kleibergen, F. and R. Paap (2006). Generalized reduced rank tests using the singular value
    decomposition. Journal of Econometrics 133, 97-126.
    """
    robust = self._system.cov.robust
    return chi_square_test(
        "Kleibergen-Paap LM" if robust else "Anderson LM",
        "the model is not identified",
        specification.underidentification(self._full if robust else self._system),
        self.n_instruments - len(self._tested) + 1,
        alpha,
        of_cosines(self),
    )


def endogeneity_test(
    self: Any, params: Params = None, *, alpha: float = 0.05
) -> HypothesisTest:
    r"""Test that some of the instrumented regressors are exogenous.

    The statistic is the rise in J when they join the instruments, with both models' weights from
    that larger one. It is :math:`\chi^2` with one degree of freedom for each. Under ``nonrobust``
    it is Durbin's form of the Hausman test. It assumes strong instruments.

    Parameters
    ----------
    params : str or sequence of str, optional
        The regressors to test; by default all that are endogenous.
    alpha : float, default 0.05
        The level.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Hayashi, F. (2000). Econometrics, §3.6. Princeton University Press.
    """
    names = self._questions.read_params(params)
    for name in set(names) - set(self._tested):
        raise ValueError(
            f"{name!r} is a control. Name some of {_checks.listed(self._tested)}."
        )
    system = self._full if self._system.cov.robust else self._system
    return chi_square_test(
        "Endogeneity",
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous",
        specification.endogeneity(system, list(map(self._tested.index, names))),
        len(names),
        alpha,
        [ASSUMES_STRENGTH, *of_cosines(self)],
    )


def overidentification(res: Any, alpha: float) -> HypothesisTest:
    """Return the J test, with its cautions as notes and not as warnings."""
    name, statistic, df, notes = res._j_statistic()
    if not df:
        raise UnavailableError(
            "The model is just identified, so it has no overidentifying "
            "restrictions. The J test needs more instruments than parameters."
        )
    null = "the overidentifying restrictions hold"
    return chi_square_test(name, null, statistic, df, alpha, [*notes, *of_cosines(res)])


def of_cosines(res: Any) -> list[str]:
    """Return the caution for a chi-square test under EWC."""
    if not res._cosines:
        return []
    return [
        f"This test makes no allowance for the {res._cosines} cosines, and rejects too often."
    ]
