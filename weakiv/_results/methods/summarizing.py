"""What goes into a summary. ``Results`` takes ``summary`` as its method."""

import dataclasses
from typing import Any

import numpy as np

from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.hypothesis import null_in_words
from weakiv._exceptions import MemoryLimitError, UnavailableError
from weakiv._inference.catalog import JACKKNIFE
from weakiv._questions.posing import REFINED_CLR, Chosen, Params, Tests
from weakiv._report.cells import Table
from weakiv._report.summary import NUISANCE, explain, sets_table
from weakiv._report.table import Summary
from weakiv._results.methods.budget import Budget
from weakiv._results.methods.named_tests import Null
from weakiv._work import shows_progress

_LEFT_OUT = (
    "The set with small_sample=True takes long for this model, so it is not shown here."
)
# These allow for the sample in their own way, or not at all.
_NEVER_CALIBRATED, _OWN_CALIBRATION = (
    ("wald", "tf", "ecs_sphere", *JACKKNIFE),
    ("bootstrap", "use_f"),
)


@shows_progress
def summary(
    self: Any,
    alpha: float = 0.05,
    *,
    null: Null | None = None,
    tests: Tests = None,
    params: Params = None,
    **options: Any,
) -> Summary:
    """Return the estimates, the diagnostics, and each robust set beside Wald's.

    Parameters
    ----------
    alpha : float, default 0.05
        One minus the confidence level.
    null : float, sequence or dict, optional
        The null values for the p-values. The default is 0, where ``bounds`` allow it.
    tests : sequence of str, optional
        As in :meth:`conf_sets`. The default leaves out, and names, the sets that need a slow
        search. It judges by counting the model's evaluations, and not by the clock.
    params : str or sequence of str, optional
        The parameters that get a table of sets. The default is as in :meth:`conf_set`.
    **options
        As in :meth:`conf_sets`.

    Returns
    -------
    Summary
        It prints as text, and has ``as_text``, ``as_html`` and ``as_latex``.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> res = weakiv.ReducedFormIV([0.3, 0.1], [0.5, 0.4], 0.02 * np.eye(4)).fit()
    >>> latex = res.summary(tests=["ar", "clr"], null=1).as_latex("Robust inference")
    """
    values = {} if null is None else self._questions.read_null(null)
    names = list(dict.fromkeys([*self._questions.read_params(params), *values]))
    tables, notes = self._tables(), self._notes() + self._cautions()
    remarks, too_long, own_tables = list[str](), list[str](), len(tables)
    wanted, budget = dict[str, Chosen](), Budget(self) if tests is None else None
    for name in names:
        wanted[name], left_out = self._questions.choose(
            tests, options, [name], alpha, brief=True
        )
        too_long += left_out
    if budget:
        found, left_out = budget.sets(wanted, alpha)
        too_long += left_out
    else:
        found = {
            name: dict(zip(chosen, self._sets(chosen, [name], alpha), strict=True))
            for name, chosen in wanted.items()
        }
    for name, sets in found.items():
        if budget and null is None and list(sets) == ["wald"] and len(names) > 1:
            continue  # the table of estimates has all that this one would
        if budget and len(sets) > 1 and self._withheld[self._names.index(name)]:
            del sets["wald"]
        chosen = {test: wanted[name][test] for test in sets}
        res = budget.res if budget else self
        table, cautions = _set_table(res, sets, chosen, values.get(name), budget)
        tables.append(table)
        remarks += explain(list(sets.values()), self._why_unbounded)
        remarks += self._why_long(list(sets.values()))
        remarks += too_long + cautions
    remarks += too_long
    if self._has_others(names) and len(tables) > own_tables:
        remarks.append(
            NUISANCE[options.get("nuisance", self._questions.nuisance).lower()]
        )
    head = Table(self._title, None, [self._facts() + self._size_facts()], "ll")
    return Summary(
        [head, self._estimates_table(alpha), *tables],
        list(dict.fromkeys([*remarks, *notes])),
    )


def calibrated_beside(
    res: Any,
    name: str,
    chosen: Chosen,
    alpha: float,
    null: float | None,
    budget: Budget | None = None,
) -> tuple[list[tuple[ConfidenceSet, float]], list[str]]:
    """In a small sample, return one calibrated set with its p-value, and a caution."""
    cautions = res._size_cautions()
    robust = [
        test
        for test, own in chosen.items()
        if test not in _NEVER_CALIBRATED and not any(map(own.get, _OWN_CALIBRATION))
    ]
    if res.small_sample or not cautions or not robust:
        return [], cautions
    nuisance = chosen[robust[0]].get("nuisance", res._questions.nuisance)
    default = res._questions.test_name(None, [name], nuisance)
    # A refined set is there for want of a quicker one, so it is the last choice.
    test = default if default in robust else min(robust, key=REFINED_CLR.__eq__)
    if budget and test == REFINED_CLR:
        return [], [*cautions, _LEFT_OUT]
    try:
        if res._twin._questions.pose(test, [name], alpha, nuisance, {}).is_slow(True):
            return [], [*cautions, _LEFT_OUT]
        if budget:
            found = budget.conf_set(res._twin, test, name, alpha, chosen[test])
        else:
            found = res._twin.conf_set(test, name, alpha=alpha, **chosen[test])
    except (UnavailableError, MemoryLimitError) as error:
        return [], [*cautions, str(error)]
    if found is None:
        return [], [*cautions, _LEFT_OUT]
    found = dataclasses.replace(found, test=f"{found.test}, small sample")
    if null is None:
        return [(found, np.nan)], cautions
    return [
        (found, _pvalue(res._twin, test, name, null, alpha, chosen[test]))
    ], cautions


def _set_table(
    res: Any,
    found: dict[str, ConfidenceSet],
    chosen: Chosen,
    null: float | None,
    budget: Budget | None,
) -> tuple[Table, list[str]]:
    sets = list(found.values())
    name, alpha = sets[0].param, sets[0].alpha
    if null is None and all(
        x.bounds[0] <= 0 <= x.bounds[1] and not x.n_undefined for x in sets
    ):
        null = 0.0
    twins, cautions = calibrated_beside(res, name, chosen, alpha, null, budget)
    shown = sets + [found for found, _ in twins]
    if null is None:
        return sets_table(shown), cautions
    pvalues = [
        _pvalue(res, test, name, null, alpha, own) for test, own in chosen.items()
    ]
    pvalues += [pvalue for _, pvalue in twins]
    return sets_table(shown, null_in_words({name: null}), pvalues), cautions


def _pvalue(
    res: Any, test: str, name: str, null: float, alpha: float, options: dict[str, Any]
) -> float:
    return float(res.pvalue_curve(test, null, name, alpha=alpha, **options))
