"""Which sets a default table shows. Work is counted, so no table depends on the machine."""

from dataclasses import dataclass, field
from typing import Any

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._checks import listed
from weakiv._questions.posing import REFINED_CLR, Chosen
from weakiv._work import OverBudgetError, tally

_RESERVE = 0.25  # of the budget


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
        nuisance = own.pop("nuisance", res._questions.nuisance)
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
        self, wanted: dict[str, Chosen], alpha: float, *, reserve: bool = True
    ) -> tuple[dict[str, dict[str, ConfidenceSet]], list[str]]:
        """Return each parameter's sets by test, and notes that name those left out."""
        questions = self.res._questions
        found: dict[str, dict[str, ConfidenceSet]] = {name: {} for name in wanted}
        self._fill(found, wanted, alpha)
        if all(len(found[name]) == len(wanted[name]) for name in wanted):
            # The model is small, and its calibrated sets matter most.
            self.left = self.res._budget
        elif reserve:
            # Where the default test's set has been left out, a quicker one takes its place.
            self.left, spare = _RESERVE * self.res._budget, dict[str, Chosen]()
            for name, chosen in wanted.items():
                shared = next(iter(chosen.values()))
                nuisance = shared.get("nuisance", questions.nuisance).lower()
                is_new = nuisance == "robust" and REFINED_CLR not in chosen
                if is_new and questions.needs_refined([name], alpha, list(found[name])):
                    spare[name] = {REFINED_CLR: chosen.setdefault(REFINED_CLR, shared)}
            self._fill(found, spare, alpha)
        in_order = {
            name: {
                x: own[x]
                for x in sorted(wanted[name], key=REFINED_CLR.__eq__)
                if x in own
            }
            for name, own in found.items()
        }
        return in_order, _notes(wanted, found)

    def _fill(
        self,
        found: dict[str, dict[str, ConfidenceSet]],
        wanted: dict[str, Chosen],
        alpha: float,
    ) -> None:
        """Find what the budget allows. All parameters get one test before any gets the next."""
        tests = dict.fromkeys(x for chosen in wanted.values() for x in chosen)
        is_refined = any(
            own.get("nuisance", self.res._questions.nuisance) == "refined"
            for chosen in wanted.values()
            for own in chosen.values()
        )
        first = "clr" if is_refined else REFINED_CLR
        for test in sorted(tests, key=first.__ne__):
            for name in [x for x in wanted if test in wanted[x]]:
                own = self.conf_set(self.res, test, name, alpha, wanted[name][test])
                if own is not None:
                    found[name][test] = own


def _notes(wanted: dict[str, Chosen], found: dict[str, Any]) -> list[str]:
    """Name the sets that are left out, with the call that gives them."""
    by_names: dict[tuple[str, ...], list[str]] = {}
    for test in dict.fromkeys(x for chosen in wanted.values() for x in chosen):
        if missed := [x for x in wanted if test in wanted[x] and test not in found[x]]:
            by_names.setdefault(tuple(missed), []).append(test)
    notes = []
    for names, tests in by_names.items():
        calls = ["tests='clr', nuisance='refined'"] if REFINED_CLR in tests else []
        if others := [x for x in tests if x != REFINED_CLR]:
            calls.append(f"tests={others}")
        notes.append(
            f"Some sets for {listed(names)} take long for this model. Ask for them with "
            f"{' or '.join(calls)}."
        )
    return notes
