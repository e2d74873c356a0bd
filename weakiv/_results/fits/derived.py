"""Functions of a fit's parameters, as a result of their own."""

import inspect
import types
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.process import MomentProcess
from weakiv._options.functions import Composition, Function
from weakiv._questions.derived import Functions
from weakiv._questions.posing import Questions
from weakiv._report.cells import Table
from weakiv._report.comparison import Names
from weakiv._results.fits.base import Results
from weakiv._results.fits.inapplicable import is_diagnostic
from weakiv._results.joint.normality import of_first_step
from weakiv._typing import Array
from weakiv._work import shows_progress

_POLE = (
    " A function's set can also be unbounded because the parameters' region holds values at which "
    "it is infinite, as a ratio is where its denominator is zero."
)


class DerivedResults(Results):
    """What :meth:`Results.derived` returns, with all methods of :class:`Results`.

    Each function's name stands where a fit takes a parameter's. The standard errors come from the
    delta method, and the default ``nuisance`` is ``"refined"``.
    """

    _title = "Functions of parameters"

    def __init__(self, fit: Results, functions: Mapping[str, Function]) -> None:
        if isinstance(fit, DerivedResults):
            known = fit._functions
            functions = {
                name: Composition.of(x, known) for name, x in functions.items()
            }
            fit = fit._fit
        self._fit: Results = fit
        self._functions: dict[str, Function] = dict(functions)
        own = self._questions.fit
        super().__init__(
            own.names, own.estimates, own.cov, fit.nobs, fit.df_resid, own.df
        )
        self._model, self._rows, self._cosines = fit._model, fit._rows, fit._cosines
        self._small_sample = fit._small_sample

    @cached_property
    def _questions(self) -> Questions:
        return self._fit._questions.of_functions(self._functions)

    @property
    def _stacked(self) -> Functions:
        return self._questions.fit.functions

    @property
    def _process(self) -> MomentProcess:
        return self._fit._process

    @cached_property
    def _twin(self) -> Results:
        return DerivedResults(self._fit._twin, self._functions)

    @cached_property
    def _size(self) -> Any:
        return self._fit._size

    @cached_property
    def _shown(self) -> Array:
        sight = self._fit._sight
        return (
            sight.of_each(self._stacked.gradient)
            if sight
            else np.ones(len(self._names))
        )

    @property
    def _budget(self) -> float:
        return self._fit._budget

    def _has_others(self, names: list[str]) -> bool:
        return self._fit._has_others(self._stacked.used(names))

    def _afresh(self) -> Any:
        return DerivedResults(self._fit._afresh(), self._functions)

    def _error_cautions(self, names: Collection[str] | None = None) -> list[str]:
        own = [x for x in self._names if names is None or x in names]
        return self._fit._error_cautions(self._stacked.used(own))

    def _as_estimates(self, labels: Collection[str]) -> list[str]:
        return of_first_step(self._fit, self._stacked.used(list(labels)))

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        return self._fit._j_statistic()

    def _facts(self) -> list[tuple[str, str]]:
        return self._fit._facts()

    def _tables(self) -> list[Table]:
        rows: list[Any] = [[name, x.text] for name, x in self._functions.items()]
        return [Table("Definitions", None, [rows], "ll")]

    def _named_instruments(self) -> Names:
        return self._fit._named_instruments()

    def _cautions(self) -> list[str]:
        of_all = self._fit._error_cautions()
        return [
            x for x in self._fit._cautions() if x not in of_all
        ] + self._error_cautions()

    def _size_cautions(self) -> list[str]:
        return self._fit._size_cautions()

    def _instead(self, name: str) -> str | None:
        if is_diagnostic(name):
            return "It belongs to the fit as a whole. Ask the fit that derived() was called on."
        return None

    def _cautions_on(self, test: str | None, params: list[str]) -> tuple[str, ...]:
        return self._fit._cautions_on(test, self._stacked.used(params))

    def _why_unbounded(self, alpha: float) -> str:
        return self._fit._why_unbounded(alpha) + _POLE


def _refined_by_default(method: Any) -> Any:
    """Return a copy of a method, whose own signature says that ``nuisance`` is refined."""
    if inner := getattr(method, "__wrapped__", None):
        return shows_progress(_refined_by_default(inner))
    own = types.FunctionType(
        method.__code__,
        method.__globals__,
        None,
        method.__defaults__,
        method.__closure__,
    )
    own.__kwdefaults__ = method.__kwdefaults__ | {"nuisance": "refined"}
    own.__doc__, own.__annotations__ = method.__doc__, method.__annotations__
    return own


for _name, _method in vars(Results).items():
    if (
        inspect.isfunction(_method)
        and "nuisance" in inspect.signature(_method).parameters
    ):
        setattr(DerivedResults, _name, _refined_by_default(_method))
Results._derived_kind = DerivedResults
