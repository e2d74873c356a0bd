"""The robust sets in a table of several models: which to find, and how they are shown."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._exceptions import UnavailableError
from weakiv._questions.posing import REFINED_CLR, Chosen, Tests
from weakiv._report import text
from weakiv._report.coefficients import Coefficient
from weakiv._report.comparison import (
    ModelColumn,
    PValue,
    Style,
)
from weakiv._results.fits.base import Results
from weakiv._results.methods.budget import Budget


class Found(NamedTuple):
    """One model's sets for one coefficient by test, the tests' options, and why any is left out."""

    sets: dict[str, ConfidenceSet]
    options: Chosen
    notes: list[str]


def cells_of(
    res: Results, found: Found, null: float | None, style: Style
) -> dict[str, str | text.Rich]:
    """Return each set and any p-value, by the row's label."""
    cells: dict[str, str | text.Rich] = {}
    for test, own in found.sets.items():
        label = f"{own._label} {text.percent(own.alpha)} set"
        cells[label] = own._rich(style.digits, style.decimals)
        if null is not None:
            given, bounds = found.options[test], res._questions.fit.bounds
            place = res._names.index(own.param)
            _checks.within("null", np.array([[null]]), bounds[[place]], [own.param])
            pvalue = res.pvalue_curve(test, null, own.param, alpha=own.alpha, **given)
            cell = "undefined" if np.isnan(pvalue) else style.fact(PValue(pvalue))
            cells[f"{own._label} p-value"] = cell
    return cells


def drawn(
    name: str,
    label: str,
    head: str,
    column: ModelColumn,
    found: Found | None,
    alpha: float,
) -> Coefficient:
    """Return what the table's plot shows of one coefficient in one model."""
    sets = {
        x._label: (x.intervals, x.bounds)
        for x in (found.sets.values() if found else ())
        if x._label != "Wald"
    }
    estimate = column.estimates[name][0]
    return Coefficient(name, label, head, estimate, column.wald[name], sets, alpha)


def _default_of(res: Results, name: str, options: dict[str, Any]) -> str:
    nuisance = options.get("nuisance", res._questions.nuisance)
    return res._questions.test_name(None, [name], nuisance)


def tests_of(
    res: Results,
    every: list[Results],
    tests: Tests,
    names: list[str],
    options: dict[str, Any],
) -> dict[str, Tests]:
    """Return one model's tests of each parameter.

    By default, those for few instruments are the same in all the models.
    """
    if isinstance(tests, str) and tests == "default":
        return {name: _default_of(res, name, options) for name in names}
    if tests is not None or res._questions.fit.jackknife_leads:
        return dict.fromkeys(names, tests)
    few = ["ar"]
    for other in every:
        with contextlib.suppress(UnavailableError):
            if not other._questions.fit.jackknife_leads:
                few.append(_default_of(other, other._tested[0], options))
    found: dict[str, Tests] = {}
    for name in names:
        found[name] = [x for x in few if x != REFINED_CLR]
        with contextlib.suppress(UnavailableError):
            if _default_of(res, name, options) == REFINED_CLR:
                found[name] = ["ar", REFINED_CLR]
    return found


def find_sets(
    res: Results,
    tests: dict[str, Tests],
    is_default: bool,
    alpha: float,
    options: dict[str, Any],
) -> dict[str, Found]:
    """Return each parameter's sets, and why any is left out."""
    wanted, found = dict[str, Chosen](), {}
    for name, own in tests.items():
        wanted[name], notes = res._questions.choose(
            own, options, [name], alpha, brief=True
        )
        found[name] = Found({}, wanted[name], notes)
        if own is None:
            del wanted[name]["wald"]
    if is_default and any(REFINED_CLR in chosen for chosen in wanted.values()):
        # The model is a large one, whose projections are shown only as far as the work allows.
        with contextlib.suppress(UnavailableError):
            quick = {
                name: {x: own[x] for x in own if x != "ar"}
                for name, own in wanted.items()
            }
            slow = {name: {"ar": own["ar"]} for name, own in wanted.items()}
            projected, left_out = Budget(res).sets(slow, alpha, reserve=False)
            for name, sets in projected.items():
                found[name].sets.update(sets)
                found[name].notes.extend(left_out)
            wanted = quick
    for name, chosen in wanted.items():
        for test, given in chosen.items():
            try:
                found[name].sets[test] = res.conf_set(test, name, alpha=alpha, **given)
            except UnavailableError as error:
                found[name].notes.append(str(error))
    return found
