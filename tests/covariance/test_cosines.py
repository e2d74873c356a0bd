"""The EWC estimator, in every model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import weakiv
from tests.designs import FORMULA, TWO, quietly, simulate, two_regressors
from tests.macro_designs import panel, series

EWC = "HAC", {"kernel": "ewc"}
DATA = simulate(0).assign(t=range(240))


def variance(scores, periods, count):
    waves = np.cos(
        np.pi * np.outer(np.arange(1, count + 1), periods + 0.5) / (periods.max() + 1)
    )
    sums = np.sqrt(2) * waves @ scores
    return sums.T @ sums / count


def partialled(data, controls, *columns):
    w = np.c_[np.ones(len(data)), data[controls]]
    return [x - w @ np.linalg.lstsq(w, x)[0] for x in map(np.asarray, columns)]


@pytest.mark.parametrize("gaps", [[], [5, 6, 100]])
def test_errors_and_hotellings_law(gaps):
    data = DATA.drop(gaps).sample(frac=1, random_state=0)
    res = weakiv.IV.from_formula(FORMULA, data, time="t").fit("2sls", *EWC)
    y, x, z = partialled(data, ["w1", "w2"], data.y, data.x, data[["z1", "z2", "z3"]])
    fitted, t = z @ np.linalg.lstsq(z, x)[0], data.t.rank().to_numpy() - 1
    se = np.sqrt(variance(fitted * (y - res.params.x * x), t, 15)) / (fitted @ x)
    assert_allclose(
        res.conf_int().loc["x"], res.params.x + stats.t.ppf([0.025, 0.975], 15) * se
    )
    scores = z * (y - 0.5 * x)[:, None]
    s = scores.sum(0) @ np.linalg.solve(variance(scores, t, 15), scores.sum(0))
    for own in res, pickle.loads(pickle.dumps(res)):
        assert_allclose(own.test(null=0.5).pvalue, stats.f.sf(s * 13 / 45, 3, 13))
    ends = np.ravel(res.conf_set().intervals)
    assert_allclose(res.pvalue_curve("ar", ends[np.isfinite(ends)]), 0.05)
    assert "only the AR test" in res.clr_test().notes[0]
    assert res.wald_test("w1 = 0, w2 = 0").df_denom == 14


def test_gmm_has_the_same_figures_as_linear_iv():
    bounds = {"a": (-9, 9), "b": (-9, 9)}
    res = weakiv.GMM.from_formula("y = a + b * x ~ z1 + z2", DATA, bounds).fit(
        "twostep", *EWC
    )
    linear = weakiv.IV.from_formula("y ~ [x ~ z1 + z2]", DATA).fit("gmm", *EWC)
    assert_allclose(res.params, linear.params, rtol=1e-6)
    assert_allclose(
        res.ar_test([0, 1]).pvalue, linear.ar_test({"Intercept": 0, "x": 1}).pvalue
    )
    assert res.use_t and res.ar_test([0, 1]).details["df"] == (3, 13)


def test_quantile_iv_and_the_var_use_the_f_law():
    res = quietly(weakiv.QuantileIV.from_formula("y ~ [x ~ z1]", DATA).fit, 0.5, *EWC)
    assert res.ar_test(1).details["df"] == (1, 15)
    var = weakiv.SVARIV.from_formula("x + y ~ z", series(0), 1).fit(*EWC)
    found = pickle.loads(pickle.dumps(var.response("y", 2)))
    assert found.ar_test().details["df"] == (1, 14) and "EWC, 14 cosines" in str(
        var.summary()
    )
    row = var.irf(2).to_frame().loc["y", 2]
    assert_allclose([row.lower, row.upper], found.conf_set().hull)
    assert_allclose([row.wald_lower, row.wald_upper], found.conf_int().iloc[0])


def test_a_panel_sums_its_periods():
    data = panel(0)
    model = weakiv.IV.from_formula("y ~ [x ~ z]", data, unit="unit", time="t")
    res = model.fit("2sls", "driscoll-kraay", {"kernel": "ewc", "cosines": 9})
    y, x, z = partialled(data, [], data.y, data.x, data.z)
    expected = np.sqrt(
        variance(z * (y - res.params.x * x), data.t.to_numpy(), 9)
    ) / abs(z @ x)
    assert_allclose(res.bse.x, expected)
    with pytest.raises(ValueError, match="driscoll-kraay"):
        model.fit("2sls", *EWC)


def test_a_calibrated_region_survives_a_pickle():
    res = weakiv.IV.from_formula(TWO, two_regressors(0, 80, 80)).fit(
        "2sls", *EWC, small_sample=True
    )
    region = res.conf_set(resolution=16)
    points = res.params.to_numpy()[-2:] + np.linspace(0, 1, 9)[:, None]
    inside = list(res.pvalue_curve("ar", points) >= 0.05)
    assert len(set(inside)) == 2
    assert [tuple(x) in pickle.loads(pickle.dumps(region)) for x in points] == inside


@pytest.mark.parametrize(
    ("kwds", "message"),
    [
        ({"kernel": "ewc", "maxlags": 3}, "maxlags has no effect"),
        ({"cosines": 3}, "cosines has no effect"),
        ({"kernel": "ewc", "cosines": 240}, "only 240 periods"),
        ({"kernel": "ewc", "cosines": 2}, "cosines plus 1"),
    ],
)
def test_bad_options(kwds, message):
    with pytest.raises(ValueError, match=message):
        weakiv.IV.from_formula(FORMULA, DATA).fit("2sls", "HAC", kwds).ar_test()


def test_a_long_gap_changes_nothing():
    data = DATA.assign(t=DATA.t + 1000 * (DATA.t > 235))
    plain, gapped = (
        quietly(weakiv.IV.from_formula, FORMULA, x, time="t").fit("2sls", *EWC)
        for x in (DATA, data)
    )
    assert_allclose(gapped.bse, plain.bse)


def test_both_joint_wald_tests_use_hotellings_law():
    res = weakiv.IV.from_formula(FORMULA, DATA, time="t").fit("2sls", *EWC)
    assert_allclose(
        res.test("wald", {"x": 0.5, "w1": 0}).pvalue,
        res.wald_test("x=0.5, w1=0").pvalue,
    )


def test_a_var_refuses_a_short_instrument():
    z = DATA.z1.where(DATA.t > 150)
    with pytest.raises(ValueError, match="cover 37%"):
        weakiv.SVARIV(DATA[["x", "y"]], z, 1).fit(*EWC)
