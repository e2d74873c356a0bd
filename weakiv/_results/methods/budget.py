"""Which sets a default table shows. Work is counted, so no table depends on the machine."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._checks import listed
from weakiv._questions.posing import Chosen
from weakiv._work import OverBudgetError, tally


@dataclass
class Budget:
    """The work that is left for one table of one fit."""

    res: Any
    left: float = field(init=False)

    def __post_init__(self) -> None:
        # What earlier calls have cached must not make a set look cheap.
        self.res = self.res._afresh()
        self.left = self.res._budget

    def conf_set(
        self, res: Any, test: str, name: str, alpha: float, options: dict[str, Any]
    ) -> ConfidenceSet | None:
        """Return a set of the fit or of its calibrated twin, or None if it costs too much."""
        own = {x: options[x] for x in options.keys() - {"n_jobs", "progress"}}
        nuisance = own.pop("nuisance", "robust")
        if not res._questions.pose(test, [name], alpha, nuisance, own).is_counted:
            return res.conf_set(test, name, alpha=alpha, **options)
        if self.left <= 0:
            return None
        with tally(self.left) as done:
            try:
                return res.conf_set(test, name, alpha=alpha, **options)
            except OverBudgetError:
                return None
            finally:
                self.left -= done.work

    def sets(
        self, wanted: dict[str, Chosen], alpha: float
    ) -> tuple[dict[str, dict[str, ConfidenceSet]], list[str]]:
        """Return each parameter's sets by test, and notes that name those left out."""
        found: dict[str, dict[str, ConfidenceSet]] = {name: {} for name in wanted}
        missed: dict[str, list[str]] = {}
        for test, name in _by_priority(wanted):
            options = wanted[name][test]
            if (own := self.conf_set(self.res, test, name, alpha, options)) is None:
                missed.setdefault(test, []).append(name)
            else:
                found[name][test] = own
        if not missed:  # so the model is small, and its calibrated sets matter most
            self.left = self.res._budget
        by_names: dict[tuple[str, ...], list[str]] = {}
        for test, names in missed.items():
            by_names.setdefault(tuple(names), []).append(test)
        notes = [
            f"Some sets for {listed(names)} take long for this model. Ask for them with "
            f"tests={tests}."
            for names, tests in by_names.items()
        ]
        in_order = {
            name: {test: own[test] for test in wanted[name] if test in own}
            for name, own in found.items()
        }
        return in_order, notes


def _by_priority(wanted: dict[str, Chosen]) -> Iterator[tuple[str, str]]:
    """Yield each test and parameter. All parameters get one test before any gets the next."""
    for test in dict.fromkeys(x for chosen in wanted.values() for x in chosen):
        yield from ((test, name) for name, chosen in wanted.items() if test in chosen)
