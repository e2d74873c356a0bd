"""Figures from papers, from other software, and from a separate implementation."""

import json
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy import stats

from tests.designs import CARD, YOGO, euler_data, fit, fit_euler, quietly, simulate
from weakiv import GMM, IV, SVARIV, CovarianceWarning, QuantileIV, UnavailableError


def printed(value, figure):
    """Assert agreement to the printed digits, or to 1e-6 if more are printed."""
    half = 0.5 * 10.0 ** Decimal(figure).as_tuple().exponent
    assert abs(value - float(figure)) <= max(half, 1e-6 * abs(value))


def assert_set(found, *ends):
    assert_allclose(np.ravel(found.intervals), ends, rtol=1e-6)


def assert_pivots(res, null, *figures):
    details = res.clr_test(null).details
    assert_allclose([details[name] for name in ("S", "K", "r")], figures, rtol=1e-6)


@pytest.fixture(scope="module")
def schooling(read_data):
    return IV.from_formula(CARD, read_data("card1995.csv"))


@pytest.fixture(scope="module")
def mroz(read_data):
    return read_data("mroz1987.csv").query("inlf == 1")


@pytest.fixture(scope="module")
def yogo(read_data):
    data = read_data("yogo2004.csv")
    return lambda country: IV.from_formula(YOGO, data, subset=data.country == country)


def test_card_as_r_ivmodel(card):
    model = IV.from_formula(CARD, card)
    res = model.fit("liml")
    printed(res.params["educ"], "0.1640277561")
    printed(res.bse["educ"], "0.0554950702")
    printed(model.fit("fuller").params["educ"], "0.1582588323")
    ar, clr = res.ar_test(use_f=True), res.clr_test()
    assert ar.details["df"] == (2, 2993)
    assert_allclose([ar.statistic, ar.pvalue], [5.24393512598, 0.00532805613556], 1e-6)
    assert_allclose([clr.statistic, clr.pvalue], [9.26245429367, 0.00346295807], 1e-6)
    assert_set(res.conf_set("ar", use_f=True), 0.0536002610, 0.3619807913)


@pytest.mark.parametrize(
    ("cov", "pivots", "expected"),
    [
        (
            "nonrobust",
            (6.291684374, 4.619952965, 13.910085695),
            {
                "ar": (0.043030669, 0.05367424, 0.36174319),
                "k": (0.031602105, -0.55128626, -0.21969842, 0.06091801, 0.33963913),
                "clr": (0.029444936, 0.06211999, 0.33618087),
            },
        ),
        (
            "HC0",
            (6.207475620, 4.469623591, 14.642502261),
            {
                "ar": (0.044881131, 0.05262807, 0.35539117),
                "k": (0.034502592, -0.53546197, -0.23531258, 0.05881636, 0.33503720),
                "clr": (0.031890699, 0.06023222, 0.33157958),
            },
        ),
    ],
)
def test_card(schooling, cov, pivots, expected):
    res = schooling.fit(cov_type=cov)
    assert_pivots(res, 0.05, *pivots)
    for test, (pvalue, *ends) in expected.items():
        assert_allclose(res.test(test, 0.05).pvalue, pvalue, rtol=1e-6)
        assert_set(res.conf_set(test), *ends)


def test_card_clustered(schooling):
    with pytest.warns(CovarianceWarning) as told:
        res = schooling.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    # Each region's dummy lies in one cluster.
    for words in "only 9 clusters", "far too small for 'reg661'":
        assert any(words in str(x.message) for x in told)
    assert_pivots(res, 0.05, 2.451742503, 1.326913066, 2.637487965)
    assert_set(res.conf_set("ar"), -inf, inf)
    assert_set(res.conf_set("clr"), -inf, inf)
    assert_set(res.conf_set("k"), -inf, -0.05577213, -0.03358987, inf)


def test_card_as_stata_ivreg2(card):
    spec = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
    model = IV.from_formula(spec, card)
    res = model.fit(cov_type="HC0", residuals="reduced_form")
    printed(res.ar_test().statistic, "55.83266")
    printed(res.first_stage.cragg_donald, "19.68298")
    printed(model.fit(cov_type="HC1").first_stage.kleibergen_paap, "20.42001")


def test_mroz_hours(mroz):
    model = IV.from_formula(
        "hours ~ nwifeinc + educ + age + kidslt6 + kidsge6"
        " + [lwage ~ exper + expersq + fatheduc + motheduc]",
        mroz,
    )
    res = model.fit(cov_type="HC0", residuals="reduced_form")
    assert_pivots(res, 0, 32.610563018, 21.224952295, 24.066018533)
    assert_set(res.conf_set("ar"), 763.69247, 6938.12459)
    assert_set(res.conf_set("k"), -834.55115, -663.80621, 787.83073, 5462.65324)
    assert_set(res.conf_set("clr"), 803.58578, 5330.40454)
    printed(model.fit(cov_type="HC1").ar_test().statistic, "26.316010")  # genstest


def test_mroz_wages(mroz):
    spec = "lwage ~ exper + expersq + [educ ~ fatheduc + motheduc]"
    res = IV.from_formula(spec, mroz).fit(cov_type="HC0")
    assert_set(res.conf_set("clr"), -0.00963125, 0.12670605)
    assert_set(res.conf_set("k"), -0.00929134, 0.12640876, 1.93707106, 2.56173214)


def test_mroz_as_stata_gfweakivtest(mroz):
    spec = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    first = IV.from_formula(spec, mroz).fit(cov_type="HC1").first_stage
    printed(first.f, "4.342")
    printed(first.effective_f, "4.552")
    printed(first.robust_f, "5.021")


def test_yogo_usa(yogo):
    res = yogo("USA").fit()
    assert res.conf_set("ar").is_empty
    assert np.round(res.conf_set("k").intervals, 2).tolist() == [
        [-0.21, 0.23],
        [1.85, 5.95],
    ]
    assert np.round(res.conf_set("clr").intervals, 2).tolist() == [[-0.18, 0.21]]


@pytest.mark.parametrize(
    ("country", "lags", "figure"),
    [("USA", 6, "8.14"), ("JAP", 4, "5.44"), ("UK", 4, "8.44")],
)
def test_yogo_effective_f_as_lane_and_windmeijer(yogo, country, lags, figure):
    res = yogo(country).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    printed(res.first_stage.effective_f, figure)


def test_yogo_uk(yogo):
    res = yogo("UK").fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_pivots(res, 0.5, 5.853023930, 0.890977842, 7.494768935)
    pvalues = [res.test(name, 0.5).pvalue for name in ("ar", "k", "clr")]
    assert_allclose(pvalues, [0.210396702, 0.345212460, 0.285257089], rtol=1e-6)
    assert_set(res.conf_set("ar"), -1.30578068, 0.88700111)
    assert_set(
        res.conf_set("k"), -inf, -9.42546322, -1.65018819, 0.76477497, 3.86535031, inf
    )
    assert_set(res.conf_set("clr"), -1.26658321, 0.76944527)


def test_angrist_krueger(read_data):
    spec = "lwklywge ~ C(yob) + [educ ~ C(qob):C(yob)]"
    res = IV.from_formula(spec, read_data("ak1991_1920s.csv.gz")).fit()
    assert res.n_instruments == 30
    printed(res.params["educ"], "0.0769")
    printed(res.bse["educ"], "0.0150")
    # From ivmodels 0.10, with the year dummies passed as its controls.
    for test, figure in (
        ("ar", "0.00853886"),
        ("k", "0.00093256"),
        ("clr", "0.00052008"),
    ):
        printed(res.test(test).pvalue, figure)


def assert_close_set(found, *ends):
    assert_allclose(np.ravel(found.intervals), ends, atol=0.02 * (ends[-1] - ends[0]))


def test_card_homoskedastic_pi_and_ecs(schooling):
    res = schooling.fit()
    assert_allclose(res.pi_test(0.05).details["weight"], 0.28, atol=0.04)
    printed(res.pi_test(0.05).pvalue, "0.0294")
    assert res.cqlr_test(0.05).pvalue == res.clr_test(0.05).pvalue
    assert_allclose(res.ecs_test(0.05).pvalue, 0.029470916, rtol=1e-6)
    assert_set(res.conf_set("ecs"), 0.06210719, 0.33621742)


def test_card_robust_pi_cqlr_and_ecs(schooling):
    res = schooling.fit(cov_type="HC0")
    assert_allclose(res.pi_test(0.05).details["weight"], 0.27, atol=0.04)
    for test, pvalue, ends in [
        ("pi", "0.0318", (0.060, 0.331)),
        ("cqlr", "0.0313", (0.061, 0.332)),
        ("ecs", "0.0306", (0.061, 0.330)),
    ]:
        assert_allclose(
            res.test(test, 0.05).pvalue, float(pvalue), atol=5e-4
        )  # both simulated
        assert_close_set(res.conf_set(test), *ends)


def test_yogo_uk_pi_cqlr_and_ecs(yogo):
    res = yogo("UK").fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_allclose(res.pi_test(0.5).details["weight"], 0.44, atol=0.04)
    pvalues = [res.test(name, 0.5).pvalue for name in ("pi", "cqlr", "ecs")]
    assert_allclose(pvalues, [0.252, 0.458, 0.300], atol=0.005)
    assert_close_set(res.conf_set("pi"), -1.27, 0.86)
    assert_set(res.conf_set("cqlr"), -inf, inf)
    assert_close_set(res.conf_set("ecs"), -2.20, 1.24)


@pytest.mark.parametrize(
    ("k", "kappa", "value"), [(2, 2, 2.95), (5, 3.25, 3.37), (10, 4.25, 3.40)]
)
def test_pstar_critical_values(k, kappa, value):
    found = fit(simulate(0, k=k)).pstar_test()
    assert found.details["kappa"] == pytest.approx(kappa)
    assert_allclose(found.critical_value, value, atol=0.03)


def test_hall_as_gretl(read_data):
    lags = " + ".join(f"{x}.shift({lag})" for x in ("consrat", "ewr") for lag in (1, 2))
    res = GMM.from_formula(
        f"delta * ewr * consrat**(alpha - 1) - 1 ~ {lags}",
        read_data("hall2005_monthly.csv"),
        {"alpha": (-10, 10), "delta": (0.9, 1.1)},
    ).fit("iterated")
    assert res.nobs == 465
    printed(res.params["alpha"], "-0.3443")
    printed(res.params["delta"], "0.991566")
    printed(res.bse["delta"], "0.00424")
    printed(res.j_test().statistic, "11.8103")
    assert 2.214 <= res.bse["alpha"] < 2.215


@pytest.mark.parametrize(
    ("null", "s", "k", "cqlr"),
    [
        ((0.99, 5), 8.200074987, 7.999350134, 0.043),
        ((0.9, 0), 4.580185711, 4.128539842, 0.218),
    ],
)
def test_shiller(read_data, null, s, k, cqlr):
    res = fit_euler(euler_data(read_data("shiller_annual.csv")))
    assert_allclose(
        [res.ar_test(null).statistic, res.k_test(null).statistic], [s, k], 1e-8
    )
    assert_allclose(res.cqlr_test(null).pvalue, cqlr, atol=0.01)


@pytest.mark.parametrize(
    ("estimator", "figures"),
    [("2sls", ["15.711", "9.957", "6.749"]), ("liml", ["15.406", "9.789", "6.654"])],
)
def test_effective_f_critical_values_as_gfweakivtest(mroz, estimator, figures):
    spec = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    first = IV.from_formula(spec, mroz).fit(cov_type="HC1").first_stage
    for tau, figure in zip((0.05, 0.1, 0.2), figures, strict=True):
        printed(first.effective_f_critical_value(tau, estimator=estimator), figure)


def test_oil_responses_as_montiel_olea_stock_and_watson(read_data):
    res = SVARIV.from_formula(
        "dprod + rea + rpo ~ z", read_data("kilian_oil.csv"), 24
    ).fit()
    assert res.nobs == 356
    printed(res.first_stage.wald, "4.39879408")
    stored = read_data("msw2021_oil_irf.csv").set_index(["variable", "horizon"])
    assert len(stored) == 252
    for (level, cumulative), rows in stored.groupby(["level", "cumulative"]):
        found = (
            res.irf(20, alpha=1 - level, cumulative=cumulative)
            .to_frame()
            .loc[rows.index]
        )
        ours = ["response", "bse", "lower", "upper", "wald_lower", "wald_upper"]
        theirs = ["irf", "se", "ar_lo", "ar_hi", "delta_lo", "delta_hi"]
        assert_allclose(found[ours], rows[theirs], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("q", "estimate"), [(0.25, -1.37), (0.5, -0.89), (0.75, -1.27)]
)
def test_fulton_within_a_standard_error_of_inverse_quantile_regression(
    read_data, q, estimate
):
    data = read_data("fulton_fish.csv")
    res = QuantileIV.from_formula("q ~ [p ~ Stormy + Mixed]", data).fit(q)
    assert abs(res.params["p"] - estimate) < res.bse["p"]
    assert estimate in res.conf_set("ar")
    # The textbook sandwich, which differs in how it weighs the rows on the fit.
    z, x = (np.c_[np.ones(111), data[c]] for c in (["Stormy", "Mixed"], "p"))
    slopes = z.T * stats.norm.pdf(res.resid, scale=res.bandwidth) @ x
    scores = z.T * (q - (res.resid.to_numpy() < 0))
    cov = np.linalg.inv(slopes.T @ np.linalg.solve(scores @ scores.T, slopes))
    assert_allclose(res.bse["p"], np.sqrt(cov[1, 1]), rtol=0.05)


def test_gertler_and_karadis_first_stage(read_data):
    data = read_data("gertler_karadi2015.csv")
    data.loc[data.year < 1991, "ff4_tc"] = np.nan
    model = SVARIV.from_formula("gs1 + logcpi + logip + ebp ~ ff4_tc", data, 12)
    first = model.fit().first_stage
    printed(first.f, "21.55")
    printed(first.robust_f, "17.64")
    printed(first.partial_r2, "0.0776")


@pytest.mark.parametrize(
    ("weights", "ar", "f"),
    [(None, 427.777204, 724.910009), ("wt", 1258.71102, 759.465538)],
)
def test_two_way_clusters_as_ivreg2(read_data, weights, ar, f):
    data = read_data("ivreg2/sim_twoway.csv.gz")
    model = IV.from_formula("y ~ x1 + [endo1 ~ z1 + z2]", data, weights=weights)
    plain, corrected = (
        quietly(
            model.fit,
            cov_type="cluster",
            cov_kwds={"groups": ["firm_id", "year_id"], "use_correction": factor},
            residuals="reduced_form",
        )
        for factor in (False, True)
    )
    assert_allclose(plain.ar_test(0).statistic, ar, rtol=1e-6)
    assert_allclose(corrected.first_stage.kleibergen_paap, f, rtol=1e-6)


def test_nakamura_and_steinssons_instruments_lie_in_single_clusters(read_data):
    formula = "Drcapout ~ [Drcapspend ~ C(state):Drcapspend_nat] | state + year"
    model = quietly(
        IV.from_formula, formula, read_data("nakamura_steinsson2014.csv.gz")
    )
    with pytest.warns(CovarianceWarning) as told:
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "state"})
    lone, many = (str(x.message) for x in told)  # the standard error is sound
    assert "within single clusters" in lone and "50 instruments" in many
    printed(res.params.iloc[0], "1.42636")
    printed(res.first_stage.f, "4.83")
    summary = " ".join(str(res.summary()).split())
    assert "Effective F" not in summary and "can never reject" in summary


def test_stevensons_judges_are_nearly_their_clusters(read_data):
    formula = "guilt ~ black + white + [jail3 ~ C(judge_pre)] | bailDate"
    model = IV.from_formula(formula, read_data("stevenson2018_bail.csv.gz"))
    res = quietly(model.fit, cov_type="cluster", cov_kwds={"groups": "judge_pre"})
    assert "are withheld" in " ".join(str(res.summary()).split())
    with pytest.raises(UnavailableError, match="within single clusters"):
        _ = res.first_stage.effective_f
    by_day = model.fit(cov_type="cluster", cov_kwds={"groups": "bailDate"})
    assert by_day.first_stage.effective_f > 10


def test_ramey_and_zubairys_whole_line_is_put_down_to_a_few_shocks(read_data):
    data = read_data("ramey_zubairy2018.csv")
    data["y"], data["g"] = (
        data.rgdp / data.rgdp_pott6,
        data.ngov / data.pgdp / data.rgdp_pott6,
    )
    data["news"] /= (data.rgdp_pott6 * data.pgdp).shift()
    data[["cy", "cg"]] = data[["y", "g"]].rolling(9).sum().shift(-8)
    lags = " + ".join(
        f"{x}.shift({j})" for x in ("news", "y", "g") for j in range(1, 5)
    )
    model = IV.from_formula(f"cy ~ {lags} + [cg ~ news]", data)
    summary = model.fit(cov_type="HAC", cov_kwds={"maxlags": 28}).summary(tests="ar")
    assert "not from weak instruments (robust F 19.8). A few large shocks" in " ".join(
        str(summary).split()
    )


def ivreg2_runs(read_data, name):
    """Return Stata's runs whose names start so, and their data as Stata held them."""
    data = read_data(f"ivreg2/{'card' if 'card' in name else name}.csv.gz")
    path = Path(os.environ["WEAKIV_DATA"]) / "ivreg2" / "expected.json"
    runs = [x for x in json.loads(path.read_text()) if x["id"].startswith(name)]
    floats = dict.fromkeys(data.select_dtypes(float), "float32")
    return runs, data.astype(floats)


def ivreg2_formula(run):
    controls, regressors, instruments = (" + ".join(run[x]) for x in "wxz")
    return f"{run['y']} ~ {controls} + [{regressors} ~ {instruments}]"


def assert_as_stata(res, stata):
    names = [x.replace("_cons", "Intercept") for x in stata["terms"]]
    assert res.nobs == stata["N"]
    assert_allclose(res.params[names], stata["b"], rtol=1e-6)
    assert_allclose(res.cov_params().loc[names, names], stata["V"], rtol=1e-5)


def test_frequency_weights_as_ivreg2(read_data):
    runs, data = ivreg2_runs(read_data, "card_fweight")
    assert len(runs) == 12
    for run in runs:
        model = IV.from_formula(ivreg2_formula(run), data, freq_weights="weight")
        options = {
            "iid": ("nonrobust",),
            "robust": ("HC1",),
            "cluster": ("cluster", {"groups": "smsa", "use_correction": run["small"]}),
        }[run["vce"]]
        res, stata = quietly(model.fit, "2sls", *options), run["stata"]
        assert_as_stata(res, stata)
        assert_allclose(res.first_stage.cragg_donald, stata["cdf"], rtol=1e-6)
        if run["vce"] != "cluster":  # of which there are two
            assert_allclose(
                res.first_stage.kleibergen_paap, stata["widstat"], rtol=1e-6
            )
            if len(run["z"]) > 1:
                assert_allclose(res.j_test().statistic, stata["j"], rtol=1e-6)


def test_hac_with_gaps_as_ivreg2(read_data):
    runs, data = ivreg2_runs(read_data, "ts_gap_hac")
    assert len(runs) == 2
    for run in runs:
        model = IV.from_formula(ivreg2_formula(run), data, time="t")
        res = model.fit(cov_type="HAC", cov_kwds={"maxlags": run["bw"] - 1})
        assert_as_stata(res, run["stata"])
        assert_allclose(res.j_test().statistic, run["stata"]["j"], rtol=1e-6)
