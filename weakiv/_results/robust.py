"""Running and inverting tests on a fitted model."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._inference.base import SIDES, Test
from weakiv._inference.catalog import TESTS, make_test
from weakiv._moments.linear import KroneckerProcess, LinearProcess
from weakiv._results.conventional import Conventional
from weakiv._results.hypothesis import HypothesisTest, null_in_words
from weakiv._results.invariant_tests import InvariantTests
from weakiv._results.named_tests import Null
from weakiv._results.process_tests import ProcessTests
from weakiv._sets.confidence_set import ConfidenceSet
from weakiv._sets.line import invert
from weakiv._typing import Array

Params = str | Sequence[str] | None


class Robust(Conventional, ProcessTests, InvariantTests):
    """The tests and sets that stay valid under weak identification."""

    @property
    @abstractmethod
    def _process(self) -> LinearProcess:
        """The model's moment process."""

    @property
    @abstractmethod
    def _tested(self) -> list[str]:
        """The names of the process's parameters."""

    @property
    def default_test(self) -> str:
        """The test that ``test=None`` stands for."""
        process = self._process
        if process.k == process.p:
            return "ar"
        if isinstance(process, KroneckerProcess):
            return "clr"
        return "pi" if isinstance(process, LinearProcess) and process.p == 1 else "cqlr"

    def test(
        self,
        name: str | None = None,
        null: Null = 0,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> HypothesisTest:
        """Run a test by name.

        Parameters
        ----------
        name : str, optional
            The name in front of any ``*_test`` method, such as ``"clr"``. The
            default is :attr:`default_test`.
        null : float, sequence or dict, default 0
            The null value: a number, a sequence, or a dict by name.
        alpha : float, default 0.05
            The level.
        **options
            The options of the test's own method.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        UnavailableError
            If the test does not exist for this fit, as with too few clusters.
        """
        values = self._read_null(null)
        test, process = self._problem(name, list(values), alpha, options)
        found = test.outcome(process.at(np.array([list(values.values())])))
        return HypothesisTest(
            self._label(name),
            null_in_words(values, _side(options)),
            float(found.statistic),
            float(found.pvalue),
            float(found.critical_value),
            test.alpha,
            float(found.mc_error),
            found.details,
        )

    def pvalue_curve(
        self,
        test: str | None,
        values: Any,
        params: Params = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> Array:
        """Return a test's p-values at many null values.

        Parameters
        ----------
        test : str or None
            The test's name; see :meth:`test`.
        values : array_like
            The null values.
        params : str, optional
            The parameter that the values are for.
        alpha : float, default 0.05
            The level, for a test whose p-value depends on it.
        **options
            The options of the test's own method.

        Returns
        -------
        ndarray
            One p-value for each null value.
        """
        chosen, process = self._problem(test, self._read_params(params), alpha, options)
        theta = np.asarray(values, dtype=float)
        if not np.isfinite(theta).all():
            raise ValueError("values holds NaN or inf. Pass finite null values.")
        return process.map(chosen.pvalues, theta.reshape(-1, 1)).reshape(theta.shape)

    def conf_set(
        self,
        test: str | None = None,
        params: Params = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> ConfidenceSet:
        r"""Return the parameter values that a test does not reject.

        .. math:: \{\theta_0 : p(\theta_0) \ge \alpha\}

        A linear model's set is found over the whole line, with no grid to choose.

        Parameters
        ----------
        test : str, optional
            The test's name, or ``"wald"`` for the conventional interval. The default
            is :attr:`default_test`.
        params : str, optional
            The parameter. The default is the endogenous regressor's coefficient.
        alpha : float, default 0.05
            One minus the confidence level.
        **options
            The options of the test's own method.

        Returns
        -------
        ConfidenceSet

        Raises
        ------
        UnavailableError
            If the test does not exist for this fit, as with too few clusters.
        """
        names = self._read_params(params)
        if self._test_name(test, wald=True) == "wald":
            if options:
                raise TypeError(
                    f"The Wald set has no option {_checks.listed(options)}."
                )
            low, high = self.conf_int(alpha).loc[names[0]]
            return ConfidenceSet(((low, high),), names[0], "Wald", alpha)
        chosen, process = self._problem(test, names, alpha, options)
        return ConfidenceSet(
            tuple(invert(chosen, process)),
            names[0],
            self._label(test),
            alpha,
            _side(options),
        )

    def _test_name(self, name: str | None, *, wald: bool = False) -> str:
        if name is None:
            return self.default_test
        return _checks.choice("test", name, [*TESTS, *["wald"] * wald])

    def _label(self, name: str | None) -> str:
        return TESTS[self._test_name(name)].label

    def _problem(
        self,
        name: str | None,
        params: list[str],
        alpha: float,
        options: Mapping[str, Any],
    ) -> tuple[Test, LinearProcess]:
        """Return the test, and the process whose parameters are ``params``."""
        test = make_test(TESTS[self._test_name(name)], alpha, options)
        if params != self._tested:
            raise ValueError(f"Robust tests are for {_checks.listed(self._tested)}.")
        process = self._process
        test.check(process)
        test = test.simplest(process)
        test.check(process)
        return test, process

    def _read_params(self, params: Params) -> list[str]:
        if params is None:
            return self._tested
        names = [params] if isinstance(params, str) else list(params)
        for name in names:
            if name not in self._names:
                raise ValueError(
                    f"There is no parameter {name!r}.{_checks.nearest(name, self._names)} "
                    f"The parameters are {_checks.listed(self._names)}."
                )
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name one or more parameters, each once, not {names}.")
        return names

    def _read_null(self, null: Any) -> dict[str, float]:
        if isinstance(null, pd.Series) and all(isinstance(x, str) for x in null.index):
            null = null.to_dict()
        if isinstance(null, Mapping):
            names, values = self._read_params(list(null)), list(null.values())
        else:
            names, values = (
                self._tested,
                np.ravel(np.array(null, dtype=object)).tolist(),
            )
            values *= len(names) if np.ndim(null) == 0 else 1
        if len(values) != len(names):
            raise ValueError(
                f"null has {len(values)} values, for {_checks.listed(names)}. Pass one "
                "for each, or a dict by name. For many nulls, use pvalue_curve."
            )
        return {
            n: _checks.number("null", x) for n, x in zip(names, values, strict=True)
        }


def _side(options: Mapping[str, Any]) -> str:
    return _checks.choice("alternative", options.get("alternative", "two-sided"), SIDES)
