"""Running and inverting tests on a fitted model."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._design.matrices import read_numbers
from weakiv._exceptions import SearchWarning, WeakIVWarning, warn
from weakiv._inference.base import SIDES, Test
from weakiv._inference.bootstrap import BootstrapAR, BootstrapOptions
from weakiv._inference.catalog import TESTS, kind_of, make_test
from weakiv._inference.subvector import subvector_test
from weakiv._inference.wald import Wald
from weakiv._moments.process import MomentProcess
from weakiv._moments.resampling import SignFlips
from weakiv._results.confidence_region import ConfidenceRegion
from weakiv._results.confidence_set import ConfidenceSet
from weakiv._results.conventional import Conventional
from weakiv._results.hypothesis import HypothesisTest, null_in_words
from weakiv._results.invariant_tests import InvariantTests
from weakiv._results.named_tests import Null
from weakiv._results.process_tests import ProcessTests
from weakiv._search.concentrated import Concentrated
from weakiv._sets.line import invert
from weakiv._sets.quadric import region_of
from weakiv._typing import Array
from weakiv._work import working

Params = str | Sequence[str] | None

_NOTEWORTHY = 0.1  # a p-value that a reader may take for evidence
_POINT_NULL = (
    "As in the papers, a one-sided test is of a single null value, and also rejects "
    "values far on the other side of the estimate."
)


@dataclass(frozen=True)
class Problem:
    """A test, and a process in just the parameters that it is about."""

    test: Test
    process: MomentProcess
    names: list[str]  # in the process's order
    others: list[str]
    label: str
    alternative: str

    @property
    def cautions(self) -> tuple[str, ...]:
        """Why the test can never reject, if that is so."""
        message = self.test.powerless(self.process)
        return (message,) if message else ()


class Robust(Conventional, ProcessTests, InvariantTests):
    """The tests and sets that stay valid under weak identification."""

    @property
    @abstractmethod
    def _process(self) -> MomentProcess:
        """The model's moment process."""

    @property
    @abstractmethod
    def _tested(self) -> list[str]:
        """The names of the process's parameters."""

    @property
    def default_test(self) -> str:
        """The test that ``test=None`` stands for.

        It is AR when the model is just identified, CLR for homoskedastic IV, PI for
        other linear models with one endogenous regressor, and otherwise CQLR.
        """
        process = self._process
        if process.k == process.p:
            return "ar"
        if process.homoskedastic:
            return "clr"
        return "pi" if process.is_line else "cqlr"

    def test(
        self,
        name: str | None = None,
        null: Null = 0,
        *,
        alpha: float = 0.05,
        nuisance: str = "robust",
        **options: Any,
    ) -> HypothesisTest:
        """Run a test by name.

        Parameters
        ----------
        name : str, optional
            The name in front of any ``*_test`` method, such as ``"clr"``. The
            default is :attr:`default_test`.
        null : float, sequence or dict, default 0
            The null value: one number for all parameters, a sequence, or a dict by
            name. A dict that leaves parameters out tests a subvector.
        alpha : float, default 0.05
            The level.
        nuisance : {"robust", "strong"}, default "robust"
            How a subvector test treats the other parameters. ``robust`` is valid
            however weakly they are identified: it rejects only if the joint test does
            at all their values, or for homoskedastic IV uses a sharper subvector form
            of AR, K and CLR. ``strong`` assumes that they are well identified, and
            concentrates them out, which gives smaller sets.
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
        problem = self._problem(
            self._test_name(name), list(values), alpha, nuisance, options
        )
        theta = np.array([[values[name] for name in problem.names]])
        _checks.within("null", theta, problem.process.bounds, problem.names)
        at = problem.process.at(theta)
        if np.isnan(at.s).any():
            raise ValueError(
                f"The moments are not finite at the null {null_in_words(values)}, or "
                "their covariance is singular there. Test another value."
            )
        found = problem.test.outcome(at)
        details = dict(found.details)
        if "nuisance" in details:
            details["nuisance"] = dict(
                zip(problem.others, details["nuisance"].tolist(), strict=True)
            )
        _warn_of_undefined(details.get("n_undefined", 0), "are left out of the search")
        notes = problem.cautions
        if found.pvalue < max(alpha, _NOTEWORTHY) and self._behind(
            problem, theta[0, 0]
        ):
            notes += (
                f"The estimate is not {problem.alternative} than the null, so this "
                f"p-value is no evidence for {problem.alternative} values. {_POINT_NULL}",
            )
            if found.pvalue < alpha:
                warn(notes[-1], WeakIVWarning)
        return HypothesisTest(
            problem.label,
            null_in_words(values, problem.alternative),
            float(found.statistic),
            float(found.pvalue),
            float(found.critical_value),
            problem.test.alpha,
            float(found.mc_error),
            details,
            notes,
        )

    def pvalue_curve(
        self,
        test: str | None,
        values: Any,
        params: Params = None,
        *,
        alpha: float = 0.05,
        nuisance: str = "robust",
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Array:
        """Return a test's p-values at many null values.

        Parameters
        ----------
        test : str or None
            The test's name, as in :meth:`conf_set`.
        values : array_like
            The null values. For several parameters, the last axis runs over them.
        params : str or sequence of str, optional
            The parameters that the values are for, as in :meth:`conf_set`.
        alpha : float, default 0.05
            The level, on which the PI test's p-value depends.
        nuisance, n_jobs, progress
            As in :meth:`conf_set`.
        **options
            The options of the test's own method.

        Returns
        -------
        ndarray
            One p-value for each null value. It is NaN, with a warning, where the
            moments are not finite.
        """
        names, theta = self._read_params(params), read_numbers(values, "values")
        if len(names) > 1 and theta.shape[-1:] != (len(names),):
            raise ValueError(
                f"values has shape {theta.shape}, and needs one column for each of "
                f"{_checks.listed(names)}. For one parameter, name it with params=."
            )
        problem = self._problem(self._test_name(test), names, alpha, nuisance, options)
        rows = theta.reshape(-1, len(names))[:, [names.index(x) for x in problem.names]]
        _checks.within("values", rows, problem.process.bounds, problem.names)
        with working(n_jobs, progress):
            pvalues = problem.test.over(problem.process, rows)
        _warn_of_undefined(np.isnan(pvalues).sum(), "get the p-value NaN")
        return pvalues.reshape(theta.shape[:-1] if len(names) > 1 else theta.shape)

    def conf_set(
        self,
        test: str | None = None,
        params: Params = None,
        *,
        alpha: float = 0.05,
        nuisance: str = "robust",
        resolution: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Any:
        r"""Return the parameter values that a test does not reject.

        .. math:: \{\theta_0 : p(\theta_0) \ge \alpha\}

        A linear model's set is found over the whole line, and a nonlinear model's
        within ``bounds``. There is no grid to choose.

        Parameters
        ----------
        test : str, optional
            The test's name, or ``"wald"`` for the conventional set. The default is
            :attr:`default_test`.
        params : str or sequence of str, optional
            The parameters. The default is all of them, or for IV those of the
            endogenous regressors. A control may be named too.
        alpha : float, default 0.05
            One minus the confidence level.
        nuisance : {"robust", "strong"}, default "robust"
            How to treat the other parameters; see :meth:`test`.
        resolution : int, optional
            For a region, the steps per axis, both over the whole space and over the
            part where S is low. The default is 128, 32 and 12 for 2, 3 and 4 parameters.
        n_jobs : int, optional
            The number of joblib workers, -1 for one per core. The default is one,
            unless a ``joblib.parallel_config`` says otherwise. It changes no answer.
        progress : bool, default True
            Whether to show a bar on a terminal or in a notebook after two seconds.
        **options
            The options of the test's own method.

        Returns
        -------
        ConfidenceSet or ConfidenceRegion
            A set for one parameter, and a region for more.

        Raises
        ------
        UnavailableError
            If the test does not exist for this fit, as with too few clusters.
        """
        names, name = self._read_params(params), self._test_name(test)
        if resolution is not None and len(names) == 1:
            raise ValueError(
                "resolution is for regions. A set's ends are solved for, so remove it."
            )
        if name == "wald" and len(names) == 1 and not options:
            low, high = self.conf_int(alpha).loc[names[0]]
            return ConfidenceSet(((low, high),), names[0], "Wald", alpha)
        problem = self._problem(name, names, alpha, nuisance, options)
        found: ConfidenceSet | ConfidenceRegion
        with working(n_jobs, progress):
            if len(names) == 1:
                intervals, bounds, undefined = invert(problem.test, problem.process)
                found = ConfidenceSet(
                    intervals,
                    names[0],
                    problem.label,
                    problem.test.alpha,
                    problem.alternative,
                    bounds,
                    undefined,
                )
            else:
                region = region_of(problem.test, problem.process, resolution)
                _ = region.volume  # the slow work, while the workers and the bar apply
                found = ConfidenceRegion(region, problem.names, names, problem.label)
        _warn_of_undefined(found.n_undefined, "have no verdict, and are not in the set")
        notes = problem.cautions
        if not isinstance(found, ConfidenceSet):
            return found
        side = SIDES[problem.alternative]
        far = found.bounds[side > 0]
        if side and (len(found.intervals) != 1 or far not in found.intervals[0]):
            end = "lowest" if problem.alternative == "larger" else "highest"
            notes += (
                f"Read only the {end} end of this one-sided set, as a bound. {_POINT_NULL}",
            )
        return replace(found, notes=notes)

    def _behind(self, problem: Problem, null: float) -> bool:
        """Tell whether the estimate is on the wrong side for a one-sided test."""
        estimate = self._params[self._names.index(problem.names[0])]
        return bool(SIDES[problem.alternative] * (estimate - null) < 0)

    def _test_name(self, name: str | None) -> str:
        if name is None:
            return self.default_test
        return _checks.choice("test", name, [*TESTS, "wald"])

    def _space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        """Return a process that has these parameters, and the names of all it has."""
        return self._process, self._tested

    @cached_property
    def _views(self) -> dict[Any, Concentrated]:
        return {}

    def _problem(
        self,
        name: str,
        params: list[str],
        alpha: float,
        nuisance: str,
        options: Mapping[str, Any],
    ) -> Problem:
        strong = _checks.choice("nuisance", nuisance, ["robust", "strong"]) == "strong"
        side = _checks.choice(
            "alternative", options.get("alternative", "two-sided"), SIDES
        )
        parent, every = self._space(params)
        names, others = (
            [x for x in every if (x in params) == kept] for kept in (True, False)
        )
        process = parent
        if others:
            view = Concentrated(parent, tuple(map(every.index, names)))
            process = self._views.setdefault((*names, None, *others), view)
        if name == "wald":
            return Problem(
                self._wald(names, alpha, options), process, names, others, "Wald", side
            )
        kind = kind_of(name, options)
        test = make_test(kind, alpha, options)
        if isinstance(test, BootstrapOptions):
            if others and strong:
                raise ValueError(
                    "bootstrap=True tests a subvector by projection. Use nuisance='robust'."
                )
            flips = self._sign_flips(
                params, int(test.draws or test.default_draws), test.seed
            )
            test = BootstrapAR(alpha=test.alpha, flips=flips)
        test = test.on(process if strong else parent)
        if isinstance(process, Concentrated) and not strong:
            test = subvector_test(test, process)
        return Problem(test, process, names, others, kind.label, side)

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> SignFlips:
        raise ValueError(
            "bootstrap=True is for IV models that have their rows. Leave it out."
        )

    def _wald(self, names: list[str], alpha: float, options: Mapping[str, Any]) -> Wald:
        if options:
            raise TypeError(f"The Wald test has no option {_checks.listed(options)}.")
        at = [self._names.index(name) for name in names]
        cov = self._cov.block(at).repaired
        return Wald(
            alpha=_checks.level(alpha),
            estimates=self._params[at],
            cov=cov,
            df=self._df_t,
        )

    def _read_params(self, params: Params) -> list[str]:
        if params is None:
            return self._tested
        if not isinstance(params, Iterable):
            raise TypeError(
                f"params must be a name or a list of names, not {params!r}. Pass a level "
                "by keyword, as in alpha=0.1."
            )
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


def _warn_of_undefined(count: int, fate: str) -> None:
    if count:
        warn(
            f"The moments are not finite at {count:,} of the points tried. Those {fate}.",
            SearchWarning,
        )
