"""One seed of the crossing: a model, a covariance and a check, with all other options at random."""

import functools
import pickle
import re
import warnings

import numpy as np
import pandas as pd

import weakiv
from tests.crossing import cases
from tests.crossing.figures import NULL, QUICK, attempt, figures
from tests.crossing.relations import RELATIONS

TRIES = 30  # draws of the other options, until the package accepts them
EXACT, SIMULATED = 1e-4, 2e-2  # relative tolerances
_SIMULATED = re.compile(r"test\.(pi|cqlr|ecs|mmru)")
_PARTS = "ols", "reduced_form", "first_stage"


def _differences(first, second, may_differ):
    for path in sorted(first.keys() | second.keys()):
        if re.search(may_differ, path):
            continue
        a, b = first.get(path, "absent"), second.get(path, "absent")
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            tolerance = SIMULATED if _SIMULATED.search(path) else EXACT
            is_same = a.shape == b.shape and np.allclose(a, b, tolerance, 1e-7)
        else:
            is_same = type(a) is type(b) and a == b
        if not is_same:
            yield f"{path}: {np.ravel(a)[:6]} against {np.ravel(b)[:6]}"


def _related(pair, res):
    other = attempt(pair.second.result)
    if isinstance(other, str):
        return [f"the second side is refused: {pair.second}"]
    other = pair.change(other) if pair.change else other
    sides = figures(res, pair.first), figures(other, pair.second)
    return list(_differences(*sides, pair.may_differ))


def parts_pickled(case, res):
    """What a result hands out has the same figures after a pickle of its own."""
    if case.model in ("LPIV", "SVARIV"):
        arguments = (2,) if case.model == "LPIV" else ("y", 2)
        parts = [attempt(lambda: res.response(*arguments))]
    else:
        parts = [attempt(lambda x=x: getattr(res, x, "absent")) for x in _PARTS]
    for part in [x for x in parts if not isinstance(x, str)]:
        back = pickle.loads(pickle.dumps(part))
        # A first stage on its own has no rows.
        lacks = "^regression" if isinstance(part, weakiv.FirstStage) else "$^"
        yield from _differences(figures(part, case), figures(back, case), lacks)
        if hasattr(part, "_cautions") and part._cautions() != back._cautions():
            yield f"cautions: {part._cautions()} against {back._cautions()}"


def own_set(case, res):
    """A value is in a set just if the test accepts it."""
    if case.model in ("LPIV", "SVARIV"):
        state = {"state": True} if "state" in case.build else {}
        arguments = (1,) if case.model == "LPIV" else ("y", 2)
        res = attempt(lambda: res.response(*arguments, **state))
        if isinstance(res, str):
            return
    name = res._tested[0]
    asked = [(x, {}) for x in QUICK] + [("ar", {"bootstrap": True, "draws": 199})]
    if len(res._tested) > 1 or hasattr(res, "bounds"):  # a search is slow
        asked = [("ar", {})]
    elif case.simulated:
        asked.append((case.simulated, {}))
    for test, options in asked:
        # A p-value that is a step function passes the level many times in a short stretch.
        is_stepped = bool(options) or case.model == "QuantileIV"
        margin, one_step = (0.3, 0.005) if is_stepped else (0.01, 0)
        found = attempt(lambda t=test, o=options: res.conf_set(t, name, **o))
        if isinstance(found, str):
            continue
        ends = [x for x in np.ravel(found.intervals) if np.isfinite(x)]
        steps = [(x, margin * (res.bse[name] + 0.1 * abs(x))) for x in ends]
        values = [x + sign * step for x, step in steps for sign in (-1, 1)]
        values = np.clip([*values, res.params[name], -1e4, 1e4], *found.bounds)
        pvalues = res.pvalue_curve(test, values, name, **options)
        for value, pvalue in zip(values, pvalues, strict=True):
            is_clear = all(abs(value - x) > step / 2 for x, step in steps)
            is_clear &= abs(pvalue - found.alpha) >= one_step
            if is_clear and (value in found) != (pvalue >= found.alpha):
                yield f"{test} {options}: p = {pvalue} at {value}, and the set is {found}"


def _unequal(what, ours, own):
    if not np.allclose(ours, own, EXACT, 1e-9):
        yield f"{what}: {np.ravel(ours)[:6]} against {np.ravel(own)[:6]}"


def _with_itself(case, res):
    """Return a fit or its first response, and the stack of that with the same fitted again."""
    fits = [res, case.result()]
    if case.model == "LPIV":
        state = {"state": True} if "state" in case.build else {}
        fits = [x.response(1, **state) for x in fits]
    return fits[0], weakiv.stack({"a": fits[0], "b": fits[1]})


def stacked(case, res):
    """A fit that is stacked with itself has its own covariance in each block, and its own tests."""
    if isinstance(found := attempt(lambda: _with_itself(case, res)), str):
        return
    res, both = found
    both, name = pickle.loads(pickle.dumps(both)), res._tested[0]
    own = res.cov_params().loc[name, name]
    names = [f"a_{name}", f"b_{name}"]
    yield from _unequal("covariance", both.cov_params().loc[names, names], own)
    ours, own = (
        attempt(lambda x=x, y=y: x.ar_test({y: NULL}, nuisance="strong").pvalue)
        for x, y in ((both, names[1]), (res, name))
    )
    if not isinstance(own, str):
        yield from _unequal("ar", ours, own)


def matched(case, res):
    """A model that implies its own parameters has the first step's test."""
    if isinstance(res, weakiv.JackknifeResults):  # whose estimates are matched
        return
    first, labels = res, getattr(res, "_tested", None)
    if case.model in ("LPIV", "SVARIV"):
        state = {"state": True} if "state" in case.build else {}
        # Beyond impact a VAR's moments are curved, and a projection's own calibration adds a bias.
        horizon = int(case.model == "LPIV" and not res.small_sample)
        if isinstance(first := attempt(lambda: res.irf(2, "wald")), str):
            return
        if not isinstance(cov := attempt(first.cov_params), str):
            yield from _unequal("errors", np.diag(cov) ** 0.5, first.to_frame().bse)
        if state or len(case.x) > 1:
            return
        labels, outcome = [("y", horizon)], ["y"] * (case.model == "SVARIV")
        res = attempt(lambda: res.response(*outcome, horizon))
    bounds, null = {f"p{j}": (-9, 9) for j in range(len(labels))}, [NULL] * len(labels)
    own = res if isinstance(res, str) else attempt(lambda: res.ar_test(null).pvalue)
    given = functools.partial(pd.Series, index=labels), first
    model = attempt(lambda: weakiv.MinimumDistance.from_model(*given, bounds=bounds))
    if isinstance(own, str) or isinstance(model, str):
        return
    second = pickle.loads(pickle.dumps(model.fit(search="local")))
    ours = second.ar_test(null)
    if case.fit.get("residuals") == "reduced_form" and res.small_sample:
        return  # a matched model calibrates with the null imposed
    if not re.search("cannot be calibrated|repaired as a whole", " ".join(ours.notes)):
        yield from _unequal("ar", ours.pvalue, own)


CHECKS = {x.__name__: x for x in (parts_pickled, own_set, stacked, matched)}
# The models that a check is for, unless it is for all.
_MODELS = {"stacked": ("IV", "GMM", "LPIV"), "matched": ("IV", "GMM", "LPIV", "SVARIV")}


def plan():
    """Return every model with every covariance that it offers, and every check that applies."""
    found = []
    for model in cases.MODELS:
        for cov in cases.covariances(model):
            if model not in ("IV", "LPIV") and cov[1].get("groups", "g") != "g":
                continue  # only linear models have two-way clusters
            case = cases.draw(np.random.default_rng(0), model, *cov)
            checks = [name for name, relate in RELATIONS.items() if relate(case)]
            checks += [x for x in CHECKS if model in _MODELS.get(x, [model])]
            found += [(model, cov, check) for check in checks]
    return found


def mismatches(seed, model, cov, check):
    """Return what goes wrong in one draw, after a line that describes it."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", weakiv.WeakIVWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="weakiv")
        for _ in range(TRIES):
            # A local projection always drops singletons if it absorbs their effects.
            ragged = (model, check) != ("LPIV", "dummies")
            case = cases.draw(rng, model, *cov, check == "untimed", ragged)
            pair = RELATIONS[check](case) if check in RELATIONS else None
            case = pair.first if pair else case
            if not isinstance(res := attempt(case.result), str):
                break
        else:
            return [f"seed {seed}: all {TRIES} draws were refused, the last {case}"]
        found = _related(pair, res) if pair else list(CHECKS[check](case, res))
    return [f"seed {seed}, {check}: {case}", *found] if found else []
