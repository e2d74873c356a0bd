"""Every public figure of a result, by name, in units that do not depend on the data's.

Attributes are found by looking, so a new one is crossed at once. A new method raises a KeyError
until it has an entry in ``CALLS``.
"""

import dataclasses
import traceback

import numpy as np
import pandas as pd

import weakiv
from weakiv._inference.catalog import every_name

NULL = 0.7
QUICK = "wald", "ar", "k", "clr", "tf", "jackknife_ar", "jackknife_lm"
# The figures that have the unit of a coefficient, with its power.
POWERS = dict.fromkeys(["params", "bse", "conf_int", "intervals", "bounds", "bands"], 1)
POWERS["cov_params"] = 2
# Attributes that are inputs or labels, or lead back to the result.
NO_FIGURES = {"model", "iv_results", "cov_type", "method", "use_t", "unit_effects"}
# A count of the search's work, which rounding can change by a step.
NO_FIGURES.add("n_evaluations")
# The coefficients that every spelling of a model has.
SHARED = "x1", "x2", "w1", "y", "z1"


def _at_null(res, case, test, **options):
    return res.test(test, NULL * case.unit, **options).pvalue


def _tests(res, case):
    names = [*QUICK, "jk", *([case.simulated] if case.simulated else [])]
    found = {x: lambda x=x: _at_null(res, case, x) for x in names}
    found["use_f"] = lambda: _at_null(res, case, "ar", use_f=True)
    if (getattr(res, "n_clusters", None) or 99) <= 14:  # so all the signs are used
        found["bootstrap"] = lambda: _at_null(
            res, case, "ar", bootstrap=True, draws=8191
        )
    if "w1" in res.params and case.model in ("IV", "LPIV"):
        null = {"w1": 0.4 * case.unit}
        found["control"] = lambda: res.test("ar", null, nuisance="strong").pvalue
    if len(res._tested) > 1:
        null = {res._tested[0]: NULL * case.unit}
        found["refined"] = lambda: res.test("k", null, nuisance="refined").reject
    return found


def _derived(res, case):
    """Return the figures of a function that has no unit."""
    terms = " + ".join(f"Q({name!r})" for name in res._tested)
    found = res.derived(own=f"exp(({terms}) / {case.unit!r} / 4)")
    return {
        "estimate": lambda: found.params.item(),
        "error": lambda: found.bse.item(),
        "ar": lambda: found.test("ar", np.exp(NULL / 4), nuisance="strong").pvalue,
    }


def _sets(res, case):
    if len(res._tested) > 1 or hasattr(res, "bounds"):  # a search is slow
        return {}
    return {x: lambda x=x: res.conf_set(x) for x in QUICK}


def _table(res, case):
    """Return which of its standard errors a table withholds, and check what it prints."""
    names = [x for x in res.params.index if x in SHARED]
    tests = {"tests": "wald"} if isinstance(res, weakiv.Results) else {}
    if not names:
        return None
    cells = weakiv.compare([res], keep=names, digits=9, **tests).to_frame().iloc[:, 0]
    places = [cells.index.get_loc(x) for x in names]
    assert np.allclose(cells.iloc[places].astype(float), res.params[names], 1e-7, 0)
    return [cells.iloc[i + 1] == "(withheld)" for i in places]


def _bands(found):
    """Return those of y, since the regressor's own have no unit."""
    frame = found.to_frame().filter(regex=r"^\('y", axis=0)
    return {"bands": frame[["response", "bse", "lower", "upper"]].fillna(0).to_numpy()}


def _moments(res, case):
    """Return the table's columns. A ratio is missing just if its moment is fitted exactly."""
    table = res.moment_table()
    assert table.t.isna().equals(table.exact)
    return {name: x.fillna(0).to_numpy() for name, x in table.items()}


def _response(res, case):
    if isinstance(res, weakiv.SVARIVResults):
        return res.response("y", 2)
    return res.response(1, state=True if "state" in case.build else None)


def _restriction(res, case):
    return np.eye(len(res.params))[-1:], [[NULL * case.unit]]


CALLS = {
    "test": _tests,
    "conf_set": _sets,
    "summary": lambda res, case: (
        None if case.model == "SVARIV" else _summary(res, case)
    ),
    "conf_int": lambda res, case: res.conf_int(),
    "cov_params": lambda res, case: res.cov_params().filter(SHARED),
    "t_test": lambda res, case: res.t_test(_restriction(res, case)).pvalue,
    "wald_test": lambda res, case: res.wald_test(_restriction(res, case)).pvalue,
    "j_test": lambda res, case: res.j_test(),
    "underidentification_test": lambda res, case: res.underidentification_test(),
    "endogeneity_test": lambda res, case: res.endogeneity_test(),
    "serial_correlation_test": lambda res, case: (
        res.serial_correlation_test(1) if case.form == "system" else None
    ),
    "difference_in_j_test": lambda res, case: res.difference_in_j_test(
        "z2" if "z2" in case.z else 0
    ),
    "moment_table": _moments,
    "sensitivity": lambda res, case: {
        "plain": lambda: res.sensitivity().to_numpy(),
        "standardized": lambda: res.sensitivity(standardized=True).to_numpy(),
    },
    "derived": _derived,
    "two_step": lambda res, case: res.two_step(),
    "effective_f_critical_value": lambda res, case: res.effective_f_critical_value(),
    "regression": lambda res, case: res.regression("x1"),
    "response": _response,
    "irf": lambda res, case: _bands(res.irf(1, "ar", progress=False)),
    "multipliers": lambda res, case: _bands(res.multipliers(1, "ar", progress=False)),
    # These give the figures above in another form, or are functions of them alone.
    **dict.fromkeys(f"{name}_test" for name in every_name() if name != "wald"),
    **dict.fromkeys(
        ["conf_sets", "pvalue_curve", "multiplier", "predict", "stock_yogo"]
    ),
    **dict.fromkeys(
        ["plot_conf_sets", "plot_pvalues", "plot_quantiles", "power_curves"]
    ),
    "plot_moments": None,
}


def _summary(res, case):
    if isinstance(res, weakiv.LPIVResults):
        return bool(res.summary(1, test="ar").as_latex())
    if isinstance(res, weakiv.FirstStage):
        return bool(res.summary().as_html())
    return _table(res, case)


def attempt(call):
    """Return what a call gives, or "refused" if the package itself raises a ValueError."""
    try:
        return call()
    except ValueError as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if "weakiv" in last.filename.split("/") and last.line.startswith("raise"):
            return "refused"
        raise


def figures(value, case, path=()):
    """Return all the figures that a value holds or leads to, by their paths."""
    if value is None or isinstance(value, str):
        return {".".join(path): value}
    parts = _parts(value, case)
    if parts is None:
        return {".".join(path): _numbers(value, case, path)}
    found = {}
    for name, call in parts.items():
        found |= figures(attempt(call), case, (*path, name))
    return found


def _parts(value, case):
    """Return a function for each part of a value, or None if it is numbers."""
    if isinstance(value, dict):
        return {n: x if callable(x) else lambda x=x: x for n, x in value.items()}
    if not type(value).__module__.startswith("weakiv"):
        return None
    if dataclasses.is_dataclass(value):
        names = {x.name for x in dataclasses.fields(value)}
        names -= {"name", "null", "param", "notes", "details"}
        return {x: lambda x=x: getattr(value, x) for x in sorted(names)}
    found = {}
    for name in dir(type(value)):
        if name.startswith("_") or name in NO_FIGURES:
            continue
        if not callable(getattr(type(value), name)):
            found[name] = lambda name=name: getattr(value, name)
        elif CALLS[name]:
            found[name] = lambda name=name: CALLS[name](value, case)
    return found


def _numbers(value, case, path):
    if isinstance(value, pd.Series | pd.DataFrame):
        if value.index.dtype.kind in "iu":  # by row, whose labels the relations keep
            value = value[~value.index.duplicated()].sort_index()
            if (
                case.form == "system" and path[-1] == "resid"
            ):  # each equation has its own rows
                value = value.fillna(0)
        elif value.index.isin(SHARED).any():
            value = value.loc[[x for x in SHARED if x in value.index]]
    if isinstance(value, list) and value and isinstance(value[0], str):
        return ", ".join(value)
    power = max(POWERS.get(name, 0) for name in path)
    return np.ravel(np.asarray(value, dtype=float)) / case.unit**power
