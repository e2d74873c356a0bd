"""The jackknife against dense matrices and published figures."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import weakiv
from tests.designs import quietly
from tests.many_designs import Dense, crossed, dummies, nested, shifts

THREE = {"variance": "leave-three-out"}
DAYS = {"cov_type": "cluster", "cov_kwds": {"groups": "day"}}
CROSSED = crossed(0)
# Each formula's instruments and controls.
SPECS = {
    "y ~ C(court) + w + [x ~ C(judge) + z]": lambda d: (
        np.c_[dummies(d.judge), d.z],
        np.c_[dummies(d.court), d.w],
    ),
    "y ~ w + [x ~ C(judge)] | court + day": lambda d: (
        dummies(d.judge),
        np.c_[dummies(d.court, d.day), d.w],
    ),
    "y ~ [x ~ i(judge, z, ref=3)] | court[w]": lambda d: (
        np.delete(dummies(d.judge), 3, axis=1) * d[["z"]].to_numpy(),
        np.c_[dummies(d.court), dummies(d.court) * d[["w"]].to_numpy()],
    ),
    "y ~ [x ~ C(judge)] - 1": lambda d: (dummies(d.judge), np.zeros((len(d), 1))),
}


def fit(formula, data, method="ujive", weights=None, **options):
    model = quietly(weakiv.IV.from_formula, formula, data, weights=weights)
    return quietly(model.fit, method, **options)


def dense(res, formula, data, weights=None, groups=None):
    used = data.loc[res.resid.index]
    extra = (None if x is None else used[x] for x in (weights, groups))
    return Dense(used.y, used.x, *SPECS[formula](used), *extra)


@pytest.mark.parametrize("groups", [None, "day"])
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("formula", SPECS)
def test_estimates_and_tests_equal_their_dense_forms(formula, weights, groups, route):
    options = DAYS if groups else {}
    res = fit(formula, CROSSED, weights=weights, **options)
    literal = dense(res, formula, CROSSED, weights, groups)
    assert res.n_instruments == round(np.trace(literal.p))
    assert_allclose([res.params.x, res.bse.x], literal.ujive(), rtol=1e-8)
    jive = fit(formula, CROSSED, "jive", weights, **options)
    assert_allclose([jive.params.x, jive.bse.x], literal.jive(), rtol=1e-8)
    moment, variance = literal.score(0.4)
    assert_allclose(
        res.jackknife_lm_test(0.4).statistic, moment**2 / variance, rtol=1e-8
    )
    res._jackknife.left_out = res._jackknife.left_out._replace(
        overlap=0
    )  # lifts the guard
    assert_allclose(
        res.jackknife_ar_test(0.4).statistic, literal.ar(literal.y - 0.4 * literal.x)
    )
    assert_allclose(res.first_stage.f_tilde, literal.ar(literal.x))


@pytest.mark.parametrize("groups", [None, "day"])
@pytest.mark.parametrize("formula", list(SPECS)[:2])
def test_traces_equal_the_sums_over_pairs(formula, groups, route, monkeypatch):
    monkeypatch.setattr("weakiv._estimators.jackknife.pairs.MOST_UNITS", 0)
    monkeypatch.setattr("weakiv._estimators.jackknife.statistics.MOST_SHIFT", np.inf)
    monkeypatch.setattr("weakiv._numerics.factored._BLOCK", 1000)
    res = fit(formula, CROSSED, weights="weight", **DAYS if groups else {})
    literal = dense(res, formula, CROSSED, "weight", groups)
    expected = literal.ar(literal.y - 0.4 * literal.x, exact=False)
    assert_allclose(res.jackknife_ar_test(0.4).statistic, expected)


def test_clusters_with_more_rows_than_columns(route):
    data = shifts(0, clusters=12, size=30, judges=3, controls=1, strength=2)
    data["judge"] = np.random.default_rng(0).integers(3, size=len(data))
    res = fit(
        "y ~ w0 + [x ~ C(judge)]",
        data,
        cov_type="cluster",
        cov_kwds={"groups": "shift"},
    )
    controls = np.c_[np.ones(len(data)), data.w0]
    literal = Dense(data.y, data.x, dummies(data.judge), controls, None, data["shift"])
    assert_allclose([res.params.x, res.bse.x], literal.ujive())
    assert_allclose(
        res.jackknife_ar_test(1).statistic, literal.ar(literal.y - literal.x)
    )


def test_a_judge_with_one_shift_becomes_a_control(route):
    data = CROSSED.assign(judge=CROSSED.judge.mask(CROSSED.day == 4, 99))
    model = weakiv.IV.from_formula("y ~ w + [x ~ C(judge)] | court", data)
    with pytest.warns(weakiv.CovarianceWarning, match="treats 1 instrument as"):
        res = model.fit("ujive", **DAYS)
    controls = np.c_[dummies(data.court), data.w, data.judge == 99]
    literal = Dense(data.y, data.x, dummies(data.judge), controls, None, data.day)
    assert_allclose([res.params.x, res.bse.x], literal.ujive())
    assert res.n_instruments == 11


def test_rows_of_leverage_one_are_dropped_and_counted(route):
    # Judge 50 has one case. Judge 51 has two, and one is alone in its court. The last row is
    # the only link between two parts, and is no singleton.
    extra = pd.DataFrame(
        {"judge": [50, 51, 51, 52, 52, 52], "court": [0, 1, 60, 61, 61, 2]}
    )
    extra = extra.assign(y=np.arange(6.0) ** 2, x=np.sin(np.arange(6)), w=0.0)
    data = pd.concat([CROSSED, extra], ignore_index=True)
    formula = "y ~ C(court) + w + [x ~ C(judge)]"
    res, rest = fit(formula, data), fit(formula, data.drop([150, 151, 152, 155]))
    assert (
        res.nobs,
        res.n_dropped["leverage_one"],
        rest.n_dropped["leverage_one"],
    ) == (152, 4, 0)
    assert_allclose([res.params.x, res.bse.x], [rest.params.x, rest.bse.x])
    used = data.loc[res.resid.index]
    literal = Dense(
        used.y, used.x, dummies(used.judge), np.c_[dummies(used.court), used.w]
    )
    assert_allclose(
        res.jackknife_ar_test(1).statistic, literal.ar(literal.y - literal.x)
    )


def test_the_worked_example_of_the_leave_three_out_variance(route):
    i, judge = np.arange(1, 20), np.repeat(range(4), [4, 5, 4, 6])
    x = 7 * i % 5 + 2 * (judge % 2)
    data = {"y": i**2 % 7 + x, "x": x, "judge": judge, "stratum": judge // 2}
    printed = [
        (11.757037, 365.048397),
        (-2.605926, 49.678290),
        (-16.968889, 134.814235),
    ]
    for formula in "y ~ C(stratum) + [x ~ C(judge)]", "y ~ [x ~ C(judge)] | stratum":
        res = fit(formula, data)
        for null, figures in enumerate(printed):
            found = res.jackknife_lm_test(null, **THREE).details
            assert_allclose([found["numerator"], found["variance"]], figures, atol=5e-7)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("design", ["nested", "crossed"])
def test_leave_three_out_equals_the_sum_over_triples(design, weights, route):
    data = nested(0, strata=2, sizes=(4, 6)).assign(weight=[1, 1, 2, 3] * 5)
    if design == "crossed":
        data = data.assign(judge=data.judge % 2, stratum=[0, 1, 1, 0, 1] * 4)
    res = fit("y ~ [x ~ C(judge)] | stratum", data, weights=weights)
    literal = Dense(
        data.y, data.x, dummies(data.judge), dummies(data.stratum), data.get(weights)
    )
    found = quietly(res.jackknife_lm_test, 0.3, **THREE).details["variance"]
    assert_allclose(found, literal.leave_three_out(0.3))


def test_leave_three_out_is_exactly_unbiased():
    from weakiv._estimators.jackknife.leave_three_out import variance

    data = nested(0, strata=1, sizes=(4, 5))
    design = fit("y ~ [x ~ C(judge)]", data)._jackknife.design
    literal = Dense(data.y, data.x, dummies(data.judge), np.ones((9, 1)))
    moments, variances = [], []
    for signs in itertools.product([-1.0, 1.0], repeat=9):
        e, x = (
            1 + data.judge.to_numpy() + signs,
            2 - 3 * data.judge.to_numpy() + np.arange(9) * signs,
        )
        moments.append(e @ literal.g @ x)
        variances.append(variance(design, e[:, None], x).item())
    assert_allclose(np.mean(variances), np.var(moments), rtol=1e-10)


@pytest.mark.parametrize("strength", [0, 0.7, 3])
@pytest.mark.parametrize("seed", range(4))
def test_sets_hold_just_the_values_that_the_tests_accept(seed, strength):
    res = fit("y ~ [x ~ C(judge)] | stratum", nested(seed, strength=strength))
    grid = 1 + np.tan(np.linspace(-1.57, 1.57, 2001))
    tests = [("jackknife_ar", {}), ("jackknife_lm", {}), ("jackknife_lm", THREE)]
    for (test, options), alpha in itertools.product(tests, [0.05, 0.7]):
        found = quietly(res.conf_set, test, alpha=alpha, **options)
        pvalues = quietly(res.pvalue_curve, test, grid, **options)
        assert [x in found for x in grid] == list(pvalues >= alpha)
        ends = [x for x in np.ravel(found.intervals) if np.isfinite(x)]
        if not found.notes:
            assert_allclose(res.pvalue_curve(test, ends, **options), alpha, rtol=1e-8)


def test_the_laws():
    res = fit("y ~ [x ~ C(judge)] | stratum", nested(0))
    ar, lm = res.jackknife_ar_test(0.5), res.jackknife_lm_test(0.5)
    assert_allclose(ar.pvalue, stats.chi2.sf(8 + 4 * ar.statistic, 8))
    assert_allclose(ar.critical_value, (stats.chi2.isf(0.05, 8) - 8) / 4)
    assert_allclose(
        res.jackknife_ar_test(0.5, use_normal=True).pvalue, stats.norm.sf(ar.statistic)
    )
    assert_allclose(
        [lm.pvalue, lm.critical_value], [stats.chi2.sf(lm.statistic, 1), 3.841459]
    )


def test_patent_examiners(read_data):
    data = read_data("fhl2020_patents.csv.gz")
    formula = "ln_total_patents_appl ~ C(ind_year) + [dallowed ~ C(examiner)]"
    res = fit(formula, data[:1000])  # as in the tests of the R package ManyIV
    assert (res.nobs, res.n_instruments, res.n_controls) == (725, 185, 57)
    assert_allclose([*res.params, *res.bse], [2.452386784, 3.170662565], atol=5e-10)
    assert res.conf_set().intervals == ((-np.inf, np.inf),)
    res = fit(formula, data[np.isfinite(data.ln_all_cites5)])
    assert (res.nobs, res.n_instruments, res.n_controls) == (32_514, 4238, 2401)
    assert_allclose(res.first_stage.f, 1.574, atol=5e-4)
    found = [*res.params, *res.bse, *res.conf_set().hull]
    assert_allclose(found, [0.3229, 0.0996, 0.1238, 0.5187], atol=5e-5)


@pytest.mark.slow
def test_angrist_and_krueger(read_data):
    data = read_data("ak1991_1930s.csv.gz")
    res = fit("lwage ~ C(yob) + [education ~ C(qob):C(yob)]", data)
    assert_allclose([*res.params, *res.bse], [0.093752, 0.022249], atol=5e-7)
    assert_allclose(res.conf_set().hull, [0.0489, 0.1448], atol=5e-5)
    assert_allclose(res.first_stage.f, 4.907, atol=5e-4)
    # Mikusheva and Sun (2022), whose AR statistic allows for few controls only.
    controls = "C(yob) + C(sob) + C(division) + black + married + smsa"
    res = fit(
        f"lwage ~ {controls} + [education ~ C(qob):C(yob) + C(qob):C(sob)]",
        data,
        "jive",
    )
    assert_allclose(
        [*res.params, *res.conf_int().iloc[0]], [0.099, 0.066, 0.132], atol=5e-4
    )
    assert_allclose(
        res.conf_set("jackknife_ar", use_normal=True).hull, [0.008, 0.201], atol=5e-4
    )
    assert_allclose(res.first_stage.f_tilde, 13.42, atol=0.02)
