"""Large designs against dense ones, and the jackknife among the other options."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import weakiv
from tests.designs import fit_growth, growth_data, quietly
from tests.many_designs import crossed, nested, shifts

DATA = crossed(0, n=400, days=60)
FORMULA = "y ~ w + [x ~ C(judge)] | court"
DAYS = "cluster", {"groups": "day"}
NESTED = "y ~ [x ~ C(judge)] | stratum"


def model(formula=FORMULA, data=DATA, **options):
    return quietly(weakiv.IV.from_formula, formula, data, **options)


def figures(res):
    tests = res.jackknife_lm_test(0.5), res.jackknife_ar_test(0.5)
    return [
        res.params.x,
        res.bse.x,
        res.nobs,
        res.first_stage.f,
        *(x.statistic for x in tests),
    ]


@pytest.mark.parametrize(
    "options",
    [
        ("2sls",),
        ("liml", "HC1"),
        ("fuller", "HC3"),
        ("2sls", *DAYS),
        ("liml", "HAC", {"maxlags": 2}),
        ("gmm", "HC0"),
    ],
)
@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        (FORMULA, {"weights": "weight"}),
        ("y ~ C(court) + [x + w ~ C(judge):C(day % 2) + z]", {}),
    ],
)
def test_a_large_model_gives_the_answers_of_a_dense_one(
    formula, weights, options, large
):
    def answers(res):
        first, names = res.first_stage, ["x"] if weights else ["x", "w"]
        return np.hstack(
            [
                *(
                    res.params,
                    res.bse,
                    res.resid,
                    res.n_instruments,
                    res.df_resid,
                    res.kappa or 0,
                ),
                *(first.f, first.partial_r2, first.cragg_donald, first.effective_f),
                np.ravel(first.params),
                quietly(res.j_test).statistic,
                *(
                    res.test(x, dict.fromkeys(names, 0.8)).pvalue
                    for x in ("ar", "k", "wald")
                ),
                res.ar_test({"w": 1}).pvalue,
            ]
        )

    expected = answers(quietly(model(formula, **weights).fit, *options))
    large()
    res = quietly(model(formula, **weights).fit, *options)
    assert ("dense" in vars(res.model._columns)) == (options[0] == "gmm")
    assert_allclose(answers(res), expected, rtol=1e-6, atol=1e-9)
    assert_allclose(
        answers(pickle.loads(pickle.dumps(res))), expected, rtol=1e-6, atol=1e-9
    )


def test_tables_of_a_large_model_need_no_column_for_each_instrument(large, pyplot):
    large()
    fits = [model().fit(*x) for x in (("2sls",), ("liml", "HC1"), ("ujive",))]
    assert "CLR" in str(fits[0].summary())
    assert "tests=['ar']" in " ".join(str(fits[1].summary()).split())
    for res in fits[1:]:
        assert list(res.conf_sets().index) == ["Wald", "Jackknife AR", "Jackknife LM"]
        assert len(res.plot_pvalues().axes[0].get_legend().texts) == 4
        assert len(res.plot_conf_sets().axes[0].get_yticklabels()) == 3
        assert "F-tilde" in str(res.summary()) and "F-tilde" in str(res.first_stage)
    table = weakiv.compare(fits).to_frame()
    assert list(table.loc["CLR 95% set"] != "") == [True, False, False]
    assert list(table.loc["Jackknife LM 95% set"] != "") == [False, True, True]
    assert not any("dense" in vars(res.model._columns) for res in fits)


def test_nothing_is_n_by_k():
    data = nested(0, strata=3000, strength=1)
    tracemalloc.start()
    big = weakiv.IV.from_formula(NESTED, data)
    sets = [big.fit("ujive").conf_set(x) for x in ("jackknife_lm", "jackknife_ar")]
    with pytest.warns(
        weakiv.CovarianceWarning, match="3,000 instruments for 30,000 rows.*ujive"
    ):
        liml = big.fit("liml")
    assert "ujive" in str(liml.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) * 3000 / 10
    assert all(1 in x and x.is_bounded for x in sets)


@pytest.mark.parametrize("cov", [(), DAYS])
def test_frequency_weights_are_repeated_rows(cov, route):
    formula = "y ~ w + [x ~ C(judge)]"
    repeated = model(
        formula, DATA.loc[DATA.index.repeat(DATA["count"])], weights="weight"
    )
    counted = model(formula, weights="weight", freq_weights="count").fit("ujive", *cov)
    assert_allclose(figures(counted), figures(repeated.fit("ujive", *cov)))
    assert_allclose(counted.fittedvalues + counted.resid, DATA.y)


def test_spellings_missing_rows_and_other_fits_agree(route):
    gappy = DATA.assign(
        judge=DATA.judge.mask(DATA.index < 5), y=DATA.y.mask(DATA.index == 9)
    )
    clean = gappy.dropna()
    expected = figures(model(data=clean).fit("ujive"))
    columns = pd.get_dummies(clean.judge, dtype=float)
    for other in (
        model(data=gappy),
        model("y ~ w + C(court) + [x ~ C(judge, Treatment(3.0))]", gappy),
        model("y ~ w + i(court) + [x ~ C(judge, Sum)]", gappy),
        weakiv.IV(
            gappy.y,
            gappy.x,
            gappy.judge.astype("category"),
            gappy.w,
            absorb=gappy.court,
        ),
        quietly(weakiv.IV, clean.y, clean.x, columns, clean.w, absorb=clean.court),
    ):
        res = other.fit("ujive", "HC1")
        assert_allclose(figures(res), expected)
        assert_allclose(figures(pickle.loads(pickle.dumps(res))), expected)
    ordinary = other.fit("2sls", "HC1")
    assert_allclose(figures(ordinary)[-2:], expected[-2:])
    assert res.clr_test(1).pvalue == ordinary.clr_test(1).pvalue
    assert res.j_test().pvalue == ordinary.j_test().pvalue
    for first in res.first_stage, ordinary.first_stage:
        assert_allclose(
            pickle.loads(pickle.dumps(first)).f_tilde, res.first_stage.f_tilde
        )


def test_the_model_keeps_its_own_copy(large):
    large()
    y, data = DATA.y.to_numpy(copy=True), DATA.astype({"judge": "category"})
    own = weakiv.IV(y, data.x, data.judge)
    y[:] = 0
    assert_allclose(
        own.fit("ujive").params,
        weakiv.IV(data.y, data.x, data.judge).fit("ujive").params,
    )


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-50, 50), st.integers(0, 99))
def test_units_shifts_and_order_change_nothing(of_y, of_x, slope, seed):
    a, b, base = 10**of_y, -(10**of_x), model().fit("ujive")
    data = DATA.assign(y=a * (DATA.y + slope * DATA.x), x=b * DATA.x, w=1e5 + DATA.w)
    res = model(data=data.sample(frac=1, random_state=seed)).fit("ujive")
    assert_allclose(res.params.x * b / a - slope, base.params.x, rtol=1e-6)
    for test in "jackknife_ar", "jackknife_lm":
        found = res.test(test, a * (0.8 + slope) / b).statistic
        assert_allclose(found, base.test(test, 0.8).statistic, rtol=1e-5)


def test_a_negative_variance_gives_no_verdict():
    three = {"variance": "leave-three-out"}
    fits = (
        model(NESTED, nested(seed, strata=4, strength=0)).fit("ujive")
        for seed in range(50)
    )
    res = next(
        x
        for x in fits
        if quietly(x.jackknife_lm_test, 1, **three).details["variance"] < 0
    )
    with pytest.warns(
        weakiv.CovarianceWarning, match="implausibly small at x = 1.*default variance"
    ):
        found = res.jackknife_lm_test(1, **three)
    assert found.pvalue == 1 and found.notes
    with pytest.warns(weakiv.CovarianceWarning, match="kept in the set"):
        assert 1 in res.conf_set(**three)


def test_many_controls_refuse_the_clustered_ar_test_and_bias_jive():
    controls = " + ".join(f"w{j}" for j in range(19))
    many = model(f"y ~ {controls} + [x ~ C(judge)]", shifts(0, controls=19))
    res = many.fit("ujive", "cluster", {"groups": "shift"})
    with pytest.raises(
        weakiv.UnavailableError, match=r"reject too often.*jackknife LM"
    ):
        res.jackknife_ar_test()
    assert "reject too often" in " ".join(str(res.summary()).split())
    with pytest.warns(weakiv.CovarianceWarning, match="bias it. Use method='ujive'"):
        model(NESTED, nested(0, strength=2)).fit("jive")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: model("y ~ [x + w ~ C(judge)]").fit("ujive"),
            "one endogenous regressor",
        ),
        (lambda: model().fit("ujive", "HAC"), "independent rows or one-way clusters"),
        (
            lambda: model().fit("jive", "cluster", {"groups": ["day", "court"]}),
            "one-way",
        ),
        (
            lambda: model().fit("ujive", "cluster", {"groups": "judge"}),
            "cases are assigned",
        ),
        (
            lambda: model().fit("ujive", small_sample=True),
            "small_sample=True has no effect",
        ),
        (lambda: model().fit("ujive", kappa=1), "kappa has no effect"),
        (
            lambda: model().fit(
                "ujive", "cluster", {"groups": "day", "use_correction": True}
            ),
            "Remove",
        ),
        (lambda: model().fit().jackknife_lm_test({"w": 0}), "coefficient of 'x' alone"),
        (
            lambda: model().fit("ujive").jackknife_lm_test(variance="l3o"),
            "variance must be",
        ),
        (
            lambda: model().fit("ujive", *DAYS).conf_set(variance="leave-three-out"),
            "independent",
        ),
        (
            lambda: (
                model(NESTED, nested(0, sizes=(3, 5)))
                .fit("ujive")
                .conf_set(variance="leave-three-out")
            ),
            "4 rows",
        ),
        (
            lambda: (
                model(data=crossed(0, n=700))
                .fit("ujive")
                .conf_set(variance="leave-three-out")
            ),
            "too long",
        ),
        (lambda: fit_growth(growth_data(0)).jackknife_ar_test(), "needs a linear IV"),
    ],
)
def test_what_cannot_be_done_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        quietly(call)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [x ~ C(judge)] | judge", "No instrument is left"),
        ("y ~ [x ~ C(np.arange(400))]", "400 rows of leverage 1"),
        (
            "y ~ C(court) + [court ~ C(judge)]",
            "controls predict the endogenous regressor",
        ),
        ("I(2 * x) ~ [x ~ C(judge)]", "predict the outcome"),
    ],
)
def test_a_large_model_with_nothing_to_estimate_says_why(formula, message, large):
    large()
    with pytest.raises(ValueError, match=message):
        quietly(model(formula).fit, "ujive")
    with pytest.raises(ValueError, match=r"Too few|predict|exact combination"):
        quietly(model(formula).fit)


@pytest.mark.slow
def test_size_with_many_controls():
    rates = weakiv.power.rejection_rates(
        lambda rng: nested(rng, strata=25, strength=1),
        lambda data: model(NESTED, data).fit("ujive"),
        ["jackknife_ar", "jackknife_lm"],
        [1],
        reps=200,
    )
    assert rates.max(axis=None) < 0.09


def test_an_outcome_far_from_zero_gets_a_warning():
    data = crossed(0, n=200, judges=40, courts=30)
    with pytest.warns(weakiv.CovarianceWarning, match="Subtract the means"):
        model(data=data.assign(y=data.y + 100)).fit("ujive")


@pytest.mark.parametrize(
    "controls",
    [
        "C(court):year + C(court):I(year**2) + C(court):I(year**3) + {} | court",
        "C(court):year + C(court):I(year**2) + {}",
        "C(court):I(1.6e9 + 1000 * day) + {}",
        "C(court):single + C(court):seventh + {}",
    ],
)
def test_nearly_collinear_trends_in_a_large_model(controls, large):
    single = DATA.w.astype("float32")
    data = DATA.assign(year=2000.0 + DATA.day % 10, single=single, seventh=single / 7)
    formula = "y ~ " + controls.format("[x ~ C(judge)]")

    def answers():
        own = model(formula, data)
        res = quietly(own.fit)
        return [res.params.x, res.bse.x, res.first_stage.f, *figures(own.fit("ujive"))]

    expected = answers()
    large()
    assert_allclose(answers(), expected, rtol=1e-5)


def test_the_other_tests_after_a_default_jackknife_fit_are_robust():
    res, ordinary = model().fit("ujive"), model().fit("2sls", "HC1")
    assert res.ar_test(1).pvalue == ordinary.ar_test(1).pvalue
    assert res.first_stage.robust_f == ordinary.first_stage.robust_f


def test_one_weak_instrument_gets_a_warning():
    with pytest.warns(
        weakiv.CovarianceWarning, match="only 1 weak instrument.*C.judge"
    ):
        model("y ~ [x ~ day]").fit("ujive")


@pytest.mark.parametrize("method", ["2sls", "ujive"])
def test_a_large_model_names_the_instruments_that_it_drops(method, large):
    large()
    data = nested(0, strata=30).assign(level=lambda d: np.sin(d.stratum))
    with pytest.warns(weakiv.WeakIVWarning) as told:
        model("y ~ [x ~ C(judge) + level] | stratum", data).fit(method)
    assert any("instruments 'level'" in str(x.message) for x in told)


@pytest.mark.parametrize(("spread", "warns"), [(0.3, False), (1.5, True)])
def test_the_ar_test_says_if_weights_leave_it_few_instruments(spread, warns):
    data = nested(0, strata=30, sizes=(10, 14))
    weights = np.random.default_rng(0).lognormal(0, spread, len(data))
    res = weakiv.IV.from_formula(NESTED, data, weights=weights).fit("ujive")
    notes = quietly(res.jackknife_ar_test, 1).notes
    assert any("weights are so unequal" in x for x in notes) == warns


def test_leave_three_out_barely_feels_the_outcomes_origin_in_a_crossed_design():
    data = nested(0, strata=4, sizes=(30, 40)).assign(shift=lambda d: d.index % 3)
    formula = "y ~ [x ~ C(judge)] | stratum + shift"
    variances = [
        quietly(model(formula, data.assign(y=data.y + origin)).fit, "ujive")
        .jackknife_lm_test(1, variance="leave-three-out")
        .details["variance"]
        for origin in (0, 20)
    ]
    assert variances[1] == pytest.approx(variances[0], rel=0.1)
