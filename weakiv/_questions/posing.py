"""From the names that a user gives to the questions that they stand for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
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
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import Question, Request, Sources
from weakiv._questions.jackknife import JackknifeQuestion
from weakiv._questions.on_process import ProcessQuestion
from weakiv._questions.tf import TFQuestion
from weakiv._questions.wald import WaldQuestion

Params = str | Sequence[str] | None
Tests = str | Sequence[str] | None
Chosen = dict[str, dict[str, Any]]  # each test's options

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

    def test_name(self, name: str | None) -> str:
        """Return a test's name as the catalogue spells it, or the default test's."""
        if name is None:
            return self.fit.default_test
        return _checks.choice("test", name, every_name())

    def pose(
        self,
        name: str | None,
        params: list[str],
        alpha: float,
        nuisance: str,
        options: Mapping[str, Any],
    ) -> Question:
        """Return the named test of these parameters."""
        name = self.test_name(name)
        nuisance = _checks.choice("nuisance", nuisance, ["robust", "refined", "strong"])
        return self._posed(
            Request(name, params, _checks.level(alpha), nuisance, options)
        )

    def scale(self, params: list[str]) -> MomentProcess:
        """Return a process that gives a plot these parameters' bounds and stationary points."""
        return WaldQuestion(self.fit, params, 0.05).space()[0]

    def _posed(self, request: Request) -> Question:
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
        if tests is None:
            names, left_out = self._default_tests(
                params, alpha, options.get("nuisance", "robust"), brief
            )
        else:
            given = [tests] if isinstance(tests, str) else tests
            names = [self.test_name(name) for name in given]
        if not names:
            raise ValueError("tests is empty. Name at least one test.")
        takes = {
            n: [
                *_SHARED,
                *(option_names(kind_of(n, options)) if n not in FROM_ESTIMATES else []),
            ]
            for n in names
        }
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
