"""Local projections against regressions that are built by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import weakiv
from tests.designs import quietly
from tests.macro_designs import ROOT, panel, series
from weakiv import LPIV

RNG = np.random.default_rng(0)
DATA = series(0, 150).assign(w=RNG.normal(size=150), z2=RNG.normal(size=150), unit=0)
DATA = DATA.assign(
    slack=RNG.integers(2, size=150), weight=RNG.uniform(1, 2, 150), c=DATA.y**2
)
FORMULA = "y ~ [x ~ z]"


def model(formula=FORMULA, data=DATA, **options):
    return LPIV.from_formula(formula, data, 2, time="t", **options)


def moved(data, name, lead):
    later = data[["unit", "t", name]].assign(t=data.t - lead)
    return data[["unit", "t"]].merge(later, how="left")[name].to_numpy()


def by_hand(data, horizon, sums=(), lagged="yxz"):
    """Return the columns of one horizon, from merges on the calendar."""
    lags = {f"{x}_{j}": moved(data, x, -j) for x in lagged for j in (1, 2)}
    total = {x: sum(moved(data, x, j) for j in range(horizon + 1)) for x in sums}
    sides = {
        "left": total.get("y", moved(data, "y", horizon)),
        "right": total.get("x", data.x),
    }
    return data.assign(**lags, **sides), " + ".join(lags)


def figures(res):
    name = res.params.index[-1]
    return [res.params[name], res.bse[name], res.nobs, res.ar_test(0.5).pvalue]


@pytest.mark.parametrize("sums", ["", "y", "yx"])
@pytest.mark.parametrize("data", [DATA, panel(0, 4, 40)], ids=["series", "panel"])
def test_a_horizon_is_the_regression_on_merged_leads_and_lags(data, sums):
    data = data.drop(data.index[[20, 50, 51]]).sample(frac=1, random_state=0)
    data = data.assign(z=data.z.mask(data.t == 30), y=data.y.mask(data.t == 12))
    res = model(data=data, unit="unit").fit(small_sample=False)
    found = res.multiplier(3) if "x" in sums else res.response(3, cumulative=bool(sums))
    columns, lags = by_hand(data, 3, sums)
    formula = f"left ~ 1 + {lags} + [right ~ z]"
    assert_allclose(
        figures(found),
        figures(weakiv.IV.from_formula(formula, columns).fit("2sls", "HC1")),
    )
    peer = IV2SLS.from_formula(formula, columns.drop(columns="y").dropna()).fit(
        debiased=True
    )
    assert_allclose(
        figures(found)[:3], [peer.params.right, peer.std_errors.right, peer.nobs]
    )


def test_controls_effects_weights_clusters_and_several_series():
    data = panel(1, 30, 40)
    data = data.assign(
        c=data.y**2, w=data.t % 7, z2=np.sin(data.z * 3), weight=1 + data.unit % 3
    )
    options = {"weights": "weight", "subset": "t >= 10"}
    own = model("y + c ~ w + [x ~ z + z2] | unit", data, unit="unit", **options)
    res = own.fit("cluster", {"groups": "unit"}, small_sample=False, method="liml")
    columns, lags = by_hand(data, 2, lagged=["y", "c", "x", "z", "z2"])
    other = weakiv.IV.from_formula(
        f"left ~ w + {lags} + [right ~ z + z2] | unit", columns, **options
    )
    expected = figures(other.fit("liml", "cluster", {"groups": "unit"}))
    assert_allclose(figures(res.response(2, "y")), expected)
    assert_allclose(figures(pickle.loads(pickle.dumps(res)).response(2, "y")), expected)
    table = res.irf(2, cumulative="c").to_frame()
    assert_allclose(table.response["y", 2], expected[0])
    assert_allclose(
        table.response["c", 2], res.response(2, "c", cumulative=True).params.x
    )
    assert (
        table["set"]["y", 2].intervals == res.response(2, "y").conf_set("pi").intervals
    )


def test_arrays_and_rows_without_a_time_agree_with_the_formula():
    expected = figures(model("y ~ w + [x ~ z]").fit().response(4))
    assert_allclose(
        figures(LPIV(DATA.y, DATA.x, DATA.z, DATA.w, lags=2).fit().response(4)),
        expected,
    )
    res = LPIV.from_formula("y ~ w + [x ~ z]", DATA, 2).fit().response(4)
    assert_allclose(figures(pickle.loads(pickle.dumps(res))), expected)


def test_states_are_those_of_the_period_before():
    res = model(state="slack").fit("HC0", small_sample=False)
    columns, lags = by_hand(DATA, 3, "yx")
    joint = res.multiplier(3)
    for state in 0, 1:
        rows = columns[moved(DATA, "slack", -1) == state]
        other = weakiv.IV.from_formula(f"left ~ {lags} + [right ~ z]", rows).fit(
            "2sls", "HC0"
        )
        assert_allclose(figures(res.multiplier(3, state=state)), figures(other))
        name = f"lag(slack)[{state}]:x"
        assert_allclose([joint.params[name], joint.bse[name]], figures(other)[:2])
    table = pickle.loads(pickle.dumps(res)).multipliers(3).to_frame()
    assert_allclose(table.response["y (slack: 1)", 3], other.params.right)
    gappy = DATA.assign(w=DATA.w.mask(DATA.t == 40))
    assert model(data=gappy, state="w > 0").fit().response(0).nobs == 147


def test_the_bandwidth_grows_with_the_horizon():
    assert [model().fit("HAC").response(h).maxlags for h in (0, 3, 12)] == [4, 4, 13]
    assert model().fit("HAC", {"maxlags": 2}).response(12).maxlags == 2


@pytest.mark.parametrize("cov", ["HC1", "nonrobust"])
def test_the_regressor_as_instrument_and_as_outcome(cov, pyplot):
    res = model("y + x ~ [x ~ x]").fit(cov)
    columns, lags = by_hand(DATA, 2, lagged="yx")
    ols = IV2SLS.from_formula(f"left ~ 1 + {lags} + x", columns.dropna()).fit()
    found = res.response(2, "y")
    assert_allclose(found.params.x, ols.params.x)
    assert found.first_stage.f == np.inf and found.conf_set().is_bounded
    own = pickle.loads(pickle.dumps(res.response(0, "x")))
    assert (own.params.x, own.bse.x, own.conf_set("clr").intervals) == (1, 0, ((1, 1),))
    assert (own.ar_test(1).pvalue, own.ar_test(0).pvalue) == (1, 0)
    assert "exact" in str(own.summary())
    assert list(res.multipliers(2).to_frame().response["x"]) == [1, 1, 1]
    assert len(res.irf(2).plot().axes) == 2


def test_an_outcome_among_the_controls_or_the_instruments():
    assert model("y ~ y + [x ~ z]").fit().response(0).conf_set().intervals == ((0, 0),)
    res = model("z ~ [x ~ z]").fit().response(0)
    first = model("x ~ [z ~ z]").fit().response(0)
    assert_allclose(res.params.x, 1 / first.params.z)
    assert_allclose(res.conf_set().hull[::-1], 1 / np.array(first.conf_set().hull))


def test_the_table_has_the_first_stage_and_scales_with_the_shock():
    res = model().fit()
    table, res2 = res.irf(2).to_frame().loc["y"], res.response(2)
    columns, lags = by_hand(DATA, 2)
    z = IV2SLS.from_formula(f"z ~ 1 + {lags}", columns.dropna()).fit().resids ** 2
    expected = [
        res2.nobs,
        res2.first_stage.effective_f,
        *z.nlargest(5).cumsum().iloc[[1, 4]] / z.sum(),
    ]
    assert_allclose(
        table.loc[2, ["nobs", "effective_f", "top_2", "top_5"]].astype(float), expected
    )
    cut = pickle.loads(pickle.dumps(res.irf(2, shock=-0.25))).to_frame().loc["y"]
    assert_allclose(
        cut[["response", "upper", "wald_upper"]],
        table[["response", "lower", "wald_lower"]] / -4,
    )
    assert (
        "Top 2, 5" in str(res.summary(2))
        and "multiplier" in res.summary(2, multipliers=True).as_latex()
    )


def test_the_allowance_for_bias_is_its_formula():
    columns, lags = by_hand(DATA, 5)
    used = columns.dropna()
    w = np.c_[np.ones(len(used)), used[lags.split(" + ")]]
    hat = w @ np.linalg.pinv(w)
    e, z = (
        v - hat @ v for v in ((used.left - 0.5 * used.x).to_numpy(), used.z.to_numpy())
    )
    bias = 2 * sum(np.trace(hat, j) * np.mean(e[:-j] * z[j:]) for j in range(1, 6))
    process = model().fit().response(5)._questions.fit.space(["x"])[0]
    assert_allclose(
        process.at(np.array([[0.5]])).s, (z @ e) ** 2 / (z**2 @ e**2 + bias**2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [0, 0.9])
def test_coverage(zeros):
    rates = quietly(
        weakiv.power.rejection_rates,
        lambda rng: series(rng, zeros=zeros),
        lambda data: LPIV.from_formula(FORMULA, data, 4, time="t").fit().response(12),
        ["ar"],
        [ROOT**12],
        reps=300,
    )
    assert 0.01 < rates.AR.item() < 0.09


def test_designs_that_need_another_covariance_get_a_warning():
    common = model(data=panel(0, common=True), unit="unit")
    with pytest.warns(
        weakiv.CovarianceWarning, match="all units share.*Cluster by time"
    ):
        common.fit()
    assert common.fit("cluster", {"groups": "t"}).response(1).n_clusters == 57
    with pytest.warns(weakiv.CovarianceWarning, match="lags=0"):
        LPIV.from_formula(FORMULA, DATA, 0, time="t").fit()
    with pytest.warns(weakiv.CovarianceWarning, match="has few periods.*'forward'"):
        model("y ~ [x ~ z] | unit", panel(0, 50, 12), unit="unit").fit().irf(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("y ~ [x + w ~ z + z2]"), "one endogenous regressor"),
        (lambda: model("y ~ x + [x ~ z]"), "both the regressor and a control"),
        (lambda: model(state="w"), "state takes 150 values"),
        (lambda: model().fit().irf(145), "At horizon 145: Too few rows"),
        (
            lambda: model("y + c ~ [x ~ z]").fit().response(2),
            "outcome must be one of 'y', 'c'",
        ),
        (lambda: model().fit().response(2, state=1), "the model has none"),
        (lambda: model().fit().response("y", 2), "horizon comes first"),
        (
            lambda: model().fit().irf(2, cumulative=["q"]),
            "cumulative must be one of 'y'",
        ),
        (lambda: model(data=pd.concat([DATA, DATA])), "pass unit="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quietly(call)


def test_ramey_and_zubairy(read_data):
    data = read_data("ramey_zubairy2018.csv")
    data["y"], data["g"] = (
        data.rgdp / data.rgdp_pott6,
        data.ngov / data.pgdp / data.rgdp_pott6,
    )
    data["news"] /= (data.rgdp_pott6 * data.pgdp).shift()
    own = LPIV.from_formula("y ~ [g ~ news]", data, lags=4, time="quarter")
    table = (
        own.fit("HAC", {"kernel": "ewc", "use_correction": True})
        .multipliers(8)
        .to_frame()
    )
    # As in the tests of the Julia package LocalProjections.
    found = table.loc["y"].loc[[0, 8]]
    assert list(found.nobs) == [500, 492]
    assert_allclose(found.response, [1.3064594207, 0.6689611147], atol=5e-11)
    assert_allclose(found.bse, [0.37439347, 0.05917848], atol=5e-9)
    assert_allclose(found.top_2, 0.45, atol=0.005)
