"""Pairs of fits that must give the same figures.

Each relation makes a case fit for it, and returns the two sides with the figures that may differ,
as a pattern on their paths. It returns None for a model to which it does not apply.
"""

import pickle
from dataclasses import replace
from typing import Any, NamedTuple

from tests.crossing.cases import DEFAULT, EFFECTS
from weakiv._options.dependence import KINDS

NOTHING = "$^"


class Pair(NamedTuple):
    first: Any
    second: Any
    may_differ: str = NOTHING
    change: Any = None  # to apply to the second result


def _fixed_lags(case):
    """The automatic rule sums the columns as they stand, as the manual says."""
    if case.kwds.get("maxlags") != "auto":
        return case
    return case.but(cov_kwds=case.kwds | {"maxlags": 2})


def _with_effects(case):
    if case.model not in ("IV", "LPIV"):
        return None
    effects = case.effects or ("u + t" if case.data.u.any() else "g[[w3]]")
    return replace(case, effects=effects)


def _lags_by_hand(case):
    if case.fit.get("weight_matrix") == "differences":
        case = case.but(weight_matrix=DEFAULT)
    case = replace(case, form="open") if case.form == "system" else case
    return replace(case, w=tuple("w2_lag" if x == "lag(w2)" else x for x in case.w))


def dummies(case):
    """Absorbed effects, and the same as dummies."""
    if not (case := _with_effects(case)):
        return None
    may_differ = "absorbed|collinear|n_dropped"
    if case.fit["cov_type"] not in ("HAC", "driscoll-kraay") and (
        "use_correction" in KINDS[case.fit["cov_type"]].keys
    ):
        # The factor leaves out nested effects only if they are absorbed, as the manual says.
        case = case.but(cov_kwds=case.kwds | {"use_correction": False})
    if case.fit["cov_type"] == "akm" and "u" in case.effects:
        # Singletons add nothing but their shares, whether they are dropped or not.
        case = case.but(
            drop_singletons=True, use_t=DEFAULT, method="2sls", kappa=DEFAULT
        )
        may_differ = r"^(?!(params|bse|effective_sectors|test\.ar)$)"
    elif case.takes("drop_singletons"):
        case = case.but(drop_singletons=False)
    else:  # no level may have one row at any horizon
        effects = "u + t" if case.data.u.any() else case.effects
        case = replace(case, effects=effects).but(state=DEFAULT, subset=DEFAULT)
    written = replace(case, w=(*case.w, EFFECTS[case.effects][0]), effects="")
    return Pair(case, written, may_differ)


def redundant(case):
    """Absorbed effects, and the same in another order beside one that adds nothing."""
    if not (case := _with_effects(case)):
        return None
    return Pair(case, replace(case, effects=EFFECTS[case.effects][1]), "absorbed")


def repeated(case):
    """Frequency weights, and rows that are written out as often."""
    if not case.takes("freq_weights") or case.fit["cov_type"] == "HAC":
        return None
    case = _lags_by_hand(case).but(unit=DEFAULT, time=DEFAULT)
    if case.fit["cov_type"] == "driscoll-kraay":
        case = case.but(cov_kwds=case.kwds | {"time": "t"})
    data = case.data.loc[case.data.index.repeat(case.data.copies)]
    written = replace(case, data=data).but(freq_weights=DEFAULT)
    return Pair(case.but(freq_weights="copies"), written)


def shuffled(case):
    """The rows in another order."""
    return Pair(case, replace(case, data=case.data.sample(frac=1, random_state=1)))


def rescaled(case):
    """Other units and origins, which multiply the shared coefficients by a million."""
    case, data = _fixed_lags(case), case.data
    if case.fit.get("weight_matrix") in (
        "identity",
        "diagonal",
    ):  # which depend on the origins
        case = case.but(weight_matrix=DEFAULT)
    # GMM's formula has no constant, and UJIVE's moment depends on the outcome's origin.
    shift = case.model != "GMM" and case.fit.get("method") != "ujive"
    data = data.assign(
        y=1e4 * data.y + 1e6 * shift,
        x1=1e-2 * data.x1 + 3 * shift,
        x2=1e-2 * data.x2,
        w1=1e-2 * data.w1 - 5,
        z1=1e5 * data.z1 + 1e7,
        z2=-1e-4 * data.z2,
        weight=1e-6 * data.weight,
    )
    if (
        case.model == "GMM"
    ):  # whose nulls fix every coefficient, so all must have one unit
        data = data.assign(y=1e6 * case.data.y, **case.data[["x1", "x2", "w1"]])
    if case.model == "SVARIV":  # where w1 responds, as y does
        data["w1"] = 1e4 * case.data.w1 + 7
    in_own_units = "resid$|fittedvalues|ssr|bandwidth"
    in_own_units += (
        r"|(first_stage|reduced_form|regression)\.(params|bse|co[nv]|[tw].*_test)"
    )
    # A new origin for an instrument makes another moment of it.
    in_own_units += "|moment_table|sensitivity"
    if shift:  # which moves it too
        in_own_units += "|test.jackknife_lm|conf_set.jackknife_lm"
    return Pair(case, replace(case, data=data, unit=1e6), in_own_units)


def filtered(case):
    """A subset, and a table that has only its rows."""
    if not case.takes("subset"):
        return None
    case = _lags_by_hand(case)
    if (
        case.model == "LPIV"
    ):  # whose leads and lags come from all rows: so whole units go
        kept = case.data.u % 5 != 2
        case = replace(case, data=case.data.assign(keep=kept))
    data = case.data[case.data.keep]
    return Pair(case.but(subset="keep"), replace(case, data=data).but(subset=DEFAULT))


def untimed(case):
    """Consecutive rows, with and without their times."""
    if not case.takes("time"):
        return None
    case = _lags_by_hand(case).but(unit=DEFAULT, subset=DEFAULT)
    plain = case.but(time=DEFAULT)
    if case.fit["cov_type"] == "driscoll-kraay" and case.model == "IV":
        plain = plain.but(cov_kwds=case.kwds | {"time": "t"})
    return Pair(case, plain)


def in_the_limit(case):
    """Two kinds of covariance that have the same matrix."""
    kind, kwds = case.fit.get("cov_type"), case.kwds
    if kwds.get("kernel") == "ewc":
        return None
    corrected = {
        "use_correction": kwds.get("use_correction", kind in ("HC1", "cluster"))
    }

    def clustered(groups):
        return case.but(cov_type="cluster", cov_kwds=corrected | {"groups": groups})

    def uncalibrated(first, second, may_differ):
        pair = (x.but(small_sample=False) for x in (first, second))
        return Pair(
            *pair, f"effective_size|n_clusters|bootstrap|jackknife|f_tilde|{may_differ}"
        )

    if kind == "conley" and kwds["kernel"] == "uniform":
        # Each group's rows are scattered within the cutoff, and far from the other groups'.
        data = case.data.assign(lat=3 * case.data.g + 1e-3 * case.data.w3)
        scattered = replace(case, data=data).but(cov_kwds=kwds | {"cutoff": 50})
        return Pair(scattered, clustered("g"))
    if kind == "conley":
        return Pair(case.but(cov_kwds=kwds | {"cutoff": 1e-3}), clustered("g"))
    if kind == "HAC":
        rows = case.but(
            cov_type="HC1" if corrected["use_correction"] else "HC0", cov_kwds={}
        )
        return uncalibrated(case.but(cov_kwds=kwds | {"maxlags": 0}), rows, "maxlags")
    if kind == "driscoll-kraay":
        corrected["use_correction"] = (
            False  # the two factors count nested effects differently
        )
        no_lags = case.but(cov_kwds=kwds | corrected | {"maxlags": 0})
        return uncalibrated(no_lags, clustered("t"), "maxlags")
    if kind == "cluster" and kwds["groups"] != "g":
        return uncalibrated(clustered(["g", "g^h"]), clustered("g"), NOTHING)
    # A new kind needs a case above, unless it is the limit of none.
    assert kind in (None, "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "akm"), (
        kind
    )
    return None


def pickled(case):
    """A result, and what comes back from its pickle."""
    return Pair(case, case, change=lambda res: pickle.loads(pickle.dumps(res)))


def refitted(case):
    """A result, and the fit of its model's pickle."""

    def change(res):
        return pickle.loads(pickle.dumps(res.model)).fit(**case.fit)

    return Pair(case, case, change=change)


RELATIONS = {
    x.__name__: x
    for x in (
        *(dummies, redundant, repeated, shuffled, rescaled, filtered, untimed),
        *(in_the_limit, pickled, refitted),
    )
}
