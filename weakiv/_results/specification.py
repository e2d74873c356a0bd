"""The methods for linear IV's tests of specification, with their documentation."""

from typing import Any

from weakiv import _checks
from weakiv._diagnostics import specification
from weakiv._results.hypothesis import HypothesisTest, chi_square_test
from weakiv._results.problems import Params

_STRONG = "This test assumes that the instruments are strong."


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
        self._of_cosines(),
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
    names = self._problems.read_params(params)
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
        [_STRONG, *self._of_cosines()],
    )
