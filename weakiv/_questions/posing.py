"""From the names that a user gives to the questions that they stand for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import (
    FROM_ESTIMATES,
    JACKKNIFE,
    MAIN,
    every_name,
    kind_of,
    option_names,
)
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess
from weakiv._options.functions import (
    Composition,
    Function,
    read_expression,
    read_restrictions,
)
from weakiv._questions import derived
from weakiv._questions.base import Question, Request, Sources
from weakiv._questions.jackknife import JackknifeQuestion
from weakiv._questions.on_process import ProcessQuestion
from weakiv._questions.tf import TFQuestion
from weakiv._questions.wald import WaldQuestion
from weakiv._search.nodes.base import MOST_PARAMETERS

Params = str | Sequence[str] | None
Tests = str | Sequence[str] | None
Chosen = dict[str, dict[str, Any]]  # each test's options

NUISANCES = "robust", "refined", "strong"
REFINED_CLR = "refined CLR"  # the name of the default where projection is out of reach
_SHARED = ("nuisance", "resolution", "n_jobs", "progress")  # options of every set
# The tests that do not run on a moment process, each with what poses it.
_OTHERS: dict[str, Callable[[Sources, Request], Question]] = {
    "wald": WaldQuestion.of,
    "tf": TFQuestion.of,
    **dict.fromkeys(JACKKNIFE, JackknifeQuestion.of),
}


@dataclass(frozen=True)
class Questions:
    """Reads the tests, parameters and nulls that a user names, for one fit."""

    fit: Sources

    # For functions of another fit's parameters, that fit's questions.
    base: "Questions | None" = field(default=None, kw_only=True)

    @property
    def nuisance(self) -> str:
        """How the other parameters are treated by default."""
        return "refined" if self.base else "robust"

    def of_functions(self, functions: Mapping[str, Function]) -> "Questions":
        """Return the questions about some functions of this fit's parameters."""
        if self.base:
            known = self.fit.functions.named
            composed = {name: Composition.of(x, known) for name, x in functions.items()}
            return self.base.of_functions(composed)
        return Questions(derived.Functions(self.fit, functions).sources(), base=self)

    def of_restrictions(self, text: str) -> tuple["Questions", dict[str, float]]:
        """Return the questions and the null that some restrictions stand for."""
        null = read_restrictions(text)
        if all(_checks.respelled(x, self.fit.names) in self.fit.names for x in null):
            return self, self.read_null(null)
        functions = {x: read_expression(x, self.fit.names) for x in null}
        return self.of_functions(functions), null

    def test_name(self, name: str | None, params: list[str], nuisance: Any) -> str:
        """Return a test's name as the catalogue spells it, or the default test's."""
        if name is None:
            return self._default(
                params, _checks.choice("nuisance", nuisance, NUISANCES)
            )
        if name == REFINED_CLR:
            return name
        return _checks.choice("test", name, every_name())

    def _default(self, params: list[str], nuisance: str) -> str:
        fit, name = self.fit, self.fit.default_test
        if name in JACKKNIFE:
            return name
        whole = fit.space(params)[0]
        has_others = whole.p > len(params)
        if nuisance == "refined" and has_others and not whole.cosines:
            return "clr"
        searched = len(params) if nuisance == "strong" else whole.p
        # These two survey the whole space, which must be small, and which a local fit must not.
        is_open = has_others and not whole.linear and np.isinf(whole.bounds).any()
        if name in ("pi", "cqlr") and (
            searched > MOST_PARAMETERS or whole.is_local or is_open
        ):
            return REFINED_CLR if has_others and nuisance == "robust" else "clr"
        return name

    def pose(
        self,
        name: str | None,
        params: list[str],
        alpha: float,
        nuisance: str,
        options: Mapping[str, Any],
    ) -> Question:
        """Return the named test of these parameters."""
        name = self.test_name(name, params, nuisance)
        nuisance = _checks.choice("nuisance", nuisance, NUISANCES)
        if name != REFINED_CLR:
            return self._posed(
                Request(name, params, _checks.level(alpha), nuisance, options)
            )
        return _named_refined(self.pose("clr", params, alpha, "refined", options))

    def scale(self, params: list[str]) -> MomentProcess:
        """Return a process that gives a plot these parameters' bounds and stationary points."""
        return WaldQuestion(self.fit, params, 0.05).space()[0]

    def _posed(self, request: Request) -> Question:
        if self.base:
            self.fit.functions.require_unchanged(self.fit.estimates)
            if own := derived.posed(self.fit.functions, request, self.base):
                return own
        return _OTHERS.get(request.name, ProcessQuestion.of)(self.fit, request)

    def choose(
        self,
        tests: Tests,
        options: dict[str, Any],
        params: list[str],
        alpha: float,
        *,
        brief: bool = False,
    ) -> tuple[Chosen, list[str]]:
        """Return each test's options, and why any default test is left out."""
        left_out: list[str] = []
        nuisance = str(options.get("nuisance", self.nuisance)).lower()
        if tests is None:
            names, left_out = self._default_tests(params, alpha, nuisance, brief)
        else:
            given = [tests] if isinstance(tests, str) else tests
            names = [self.test_name(name, params, nuisance) for name in given]
        if not names:
            raise ValueError("tests is empty. Name at least one test.")
        takes = {name: _options_of(name, options) for name in names}
        for option in options.keys() - {o for own in takes.values() for o in own}:
            raise TypeError(
                f"There is no option {option!r} here, nor in the "
                f"{_checks.plural(len(takes), 'test')} {_checks.listed(takes)}."
            )
        return {
            n: {o: options[o] for o in takes[n] if o in options} for n in names
        }, left_out

    def _default_tests(
        self, params: list[str], alpha: float, nuisance: str, brief: bool
    ) -> tuple[list[str], list[str]]:
        names, costly, left_out = ["wald"], list[str](), []
        for name in JACKKNIFE if self.fit.jackknife_leads else MAIN:
            try:
                question = self.pose(name, params, alpha, nuisance, {})
                slow = question.is_slow(brief) and not question.is_essential
            except UnavailableError as error:
                left_out.append(str(error))
                continue
            (costly if slow else names).append(name)
        if brief and nuisance == "robust" and self.needs_refined(params, alpha, names):
            names.append(REFINED_CLR)
        if (
            (jackknife := self.fit.jackknife)
            and jackknife.leads
            and not jackknife.is_default
        ):
            costly.append("ar")
        if costly:
            left_out.append(
                f"Some sets take long for this model. Ask for them with tests={costly}."
            )
        return names, list(dict.fromkeys(left_out))

    def needs_refined(self, params: list[str], alpha: float, shown: list[str]) -> bool:
        """Tell whether a default table takes refined CLR, for want of the default test's set."""
        if self.fit.jackknife_leads or len(params) > 1:
            return False
        try:
            whole = self.fit.space(params)[0]
            default = self._default(params, "robust")
            # With several others, a nonlinear model's projections are seldom within the budget.
            is_dear = isinstance(whole, SmoothProcess) and whole.p > 2
            if whole.p == 1 or whole.cosines or (default in shown and not is_dear):
                return False
            return not self.pose(REFINED_CLR, params, alpha, "robust", {}).is_slow(True)
        except UnavailableError:
            return False

    def read_params(self, params: Params) -> list[str]:
        """Return the names in ``params``, which must be parameters."""
        if params is None:
            return self.fit.tested
        if not isinstance(params, Iterable):
            raise TypeError(
                f"params must be a name or a list of names, not {params!r}. Pass a level "
                "by keyword, as in alpha=0.1."
            )
        given = [params] if isinstance(params, str) else params
        names = [_checks.respelled(x, self.fit.names) for x in given]
        for name in names:
            if name not in self.fit.names:
                raise ValueError(
                    f"There is no parameter {name!r}.{_checks.nearest(name, self.fit.names)} "
                    f"The parameters are {_checks.listed(self.fit.names)}."
                )
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name one or more parameters, each once, not {names}.")
        return names

    def read_null(self, null: Any) -> dict[str, float]:
        """Return the null values by name."""
        if isinstance(null, str):
            raise ValueError(
                f"null must be a finite number, not the text {null!r}. To name a parameter, "
                f"pass a dict such as {{{self.fit.tested[0]!r}: 1}}."
            )
        if isinstance(null, pd.Series) and all(isinstance(x, str) for x in null.index):
            null = null.to_dict()
        if isinstance(null, Mapping):
            names, values = self.read_params(list(null)), list(null.values())
        else:
            names = self.fit.tested
            values = np.ravel(np.array(null, dtype=object)).tolist()
            if np.ndim(null) == 0:
                values *= len(names)
        if len(values) != len(names):
            raise ValueError(
                f"null has {len(values)} values, for {_checks.listed(names)}. Pass one "
                "for each, or a dict by name. For many nulls, use pvalue_curve."
            )
        return {
            n: _checks.number("null", x) for n, x in zip(names, values, strict=True)
        }


def _named_refined(question: Question) -> Question:
    """Return the question under a label that says what took the default's place."""
    if isinstance(question, derived.ImageQuestion):
        return replace(question, inner=_named_refined(question.inner))
    if isinstance(question, ProcessQuestion):
        return replace(question, label="Refined CLR")
    return question


def _options_of(name: str, options: Mapping[str, Any]) -> list[str]:
    """Return the options that a test's set takes."""
    if name in FROM_ESTIMATES:
        return list(_SHARED)
    own = option_names(kind_of("clr" if name == REFINED_CLR else name, options))
    return [*_SHARED, *own, *([] if name in JACKKNIFE else ["first_alpha"])]
