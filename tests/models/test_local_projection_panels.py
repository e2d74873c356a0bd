"""Local projections with unit effects."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.designs import quietly
from tests.macro_designs import short_panel
from weakiv import IV, LPIV, CovarianceWarning, IVResults, compare

BY_UNIT = "cluster", {"groups": "unit"}
MEND = "unit_effects='forward'"


def model(data, formula="y ~ [x ~ z] | unit", lags=1, **options):
    return LPIV.from_formula(formula, data, lags, time="t", unit="unit", **options)


def by_hand(data, horizon):
    """Return the leads, the lags, and each row's instrument less its later values."""
    data = data.set_index(["unit", "t"], drop=False).rename_axis([None, None])

    def at(name, offset):
        return data[name].reindex(zip(data.unit, data.t + offset, strict=True)).array

    later = [
        data.z[(data.unit == unit) & (data.t > t + horizon)].dropna()
        for unit, t in data.index
    ]
    m = np.array([len(x) for x in later])
    columns = {f"{name}1": at(name, -1) for name in "yxz"}
    columns |= {"ahead": at("y", horizon), "share": m / (m + 1)}
    return data.assign(**columns, star=data.z - [x.mean() for x in later])[m > 0]


@pytest.mark.parametrize("effects", ["| unit", "| unit + t", "+ C(unit)"])
@pytest.mark.parametrize("horizon", [0, 3])
def test_forward_is_the_regression_built_by_hand(horizon, effects):
    data = short_panel(0, 40, 12, 0.8, 1).sample(frac=0.9, random_state=0)
    data["weight"] = 1 + data.unit % 3
    data.loc[data.index[:9], "z"] = np.nan
    fitted = model(data, f"y ~ [x ~ z] {effects}", weights="weight")
    res = fitted.fit(*BY_UNIT, unit_effects="forward", small_sample=False)
    rows = by_hand(data, horizon).reset_index(drop=True)
    formula = "ahead ~ y1 + x1 + z1 + [x ~ star]" + " | t" * ("+ t" in effects)
    same = quietly(IV.from_formula, formula, rows, weights=rows.weight * rows.share)
    found, expected = res.response(horizon), same.fit("2sls", *BY_UNIT)
    assert found.nobs == expected.nobs
    for figure in (lambda x: x.params["x"], lambda x: x.bse["x"]):
        assert figure(found) == pytest.approx(figure(expected))
    assert_allclose(found.conf_set().intervals, expected.conf_set().intervals)
    back = pickle.loads(pickle.dumps(res))
    assert back.unit_effects == "forward"
    assert back.response(horizon).conf_set() == found.conf_set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "periods", "root", "horizon"), [(50, 30, 0.9, 4), (400, 10, 1, 0)]
)
def test_forward_covers_where_within_does_not(units, periods, root, horizon):
    rejected = []
    for seed in range(300):
        fitted = model(short_panel(seed, units, periods, root))
        fits = (
            quietly(fitted.fit, *BY_UNIT, small_sample=False),
            quietly(fitted.fit, *BY_UNIT, unit_effects="forward"),
        )
        tests = [quietly(x.response, horizon).ar_test(root**horizon) for x in fits]
        rejected.append([x.reject for x in tests])
    within, forward = np.mean(rejected, axis=0)
    assert within > 0.5 and 0.02 < forward < 0.08


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shown = call()
    return shown, " ".join(str(x.message) for x in caught)


def test_every_way_to_a_biased_response_gives_the_warning():
    res = quietly(model(short_panel(0, 300, 15, 0.9)).fit, *BY_UNIT)
    for call in (
        lambda: res.irf(2),
        lambda: res.multipliers(2),
        lambda: res.response(2),
        lambda: res.multiplier(2),
        lambda: res.summary(2),
    ):
        assert MEND in told(call)[1]
    one = quietly(res.response, 2)
    for shown in (
        quietly(res.summary, 2),
        quietly(res.irf, 2).notes,
        one.summary(tests="ar"),
        one.ar_test().notes,
        compare([one]),
        pickle.loads(pickle.dumps(one)).summary(tests="ar"),
    ):
        assert MEND in str(shown)


@pytest.mark.parametrize(("units", "warns"), [(4, False), (2000, True)])
def test_the_warning_depends_on_the_number_of_units(units, warns):
    fitted = model(short_panel(0, units, 100, 0.9))
    assert (MEND in told(lambda: fitted.fit().response(1))[1]) == warns


def test_forward_says_where_it_does_not_suit():
    data = short_panel(0, 60, 20, 0.9)
    with pytest.warns(CovarianceWarning, match="no lag of the outcome"):
        model(data, lags=0).fit(*BY_UNIT, unit_effects="forward")
    slow = data.assign(z=data.z + data.groupby("unit").z.shift().fillna(0))
    with pytest.warns(CovarianceWarning, match="lags predict an instrument"):
        model(slow).fit(*BY_UNIT, unit_effects="forward")
    with pytest.raises(ValueError, match="unit_effects"):
        model(data, "y ~ [x ~ z] | unit[t]").fit(unit_effects="forward")
    with pytest.raises(ValueError, match="unit_effects"):
        model(data[data.unit == 0], "y ~ [x ~ z]").fit(unit_effects="forward")
    with pytest.raises(ValueError, match="unit_effects must be"):
        model(data).fit(unit_effects="backward")


def test_a_table_is_of_the_shock_that_it_names():
    res = model(short_panel(0, 5, 80, 0.5), "y + x ~ [x ~ z]").fit()
    assert "raises it by 0.25" in str(res.summary(1, shock=0.25))
    assert isinstance(res.response(0, "x"), IVResults)
    with pytest.raises(TypeError, match="takes no params"):
        res.irf(1, params="Intercept")


def rare_state():
    data = short_panel(0, 300, 80, 0.9).assign(slump=lambda d: d.t.between(40, 47))
    return model(data, state="slump")


def regional_shocks():
    data = short_panel(0, 50, 20, 0.9).rename(columns={"unit": "region"})
    firms = data.loc[data.index.repeat(5)].reset_index(drop=True)
    firms["unit"] = 5 * firms.region + firms.index % 5
    firms["y"] += np.random.default_rng(0).normal(size=len(firms)) / 10
    return model(firms, "y ~ [x ~ z] | region + t")


def heavy_short_units():
    data = short_panel(0, 400, 60, 0.9).query("unit < 200 or t < 8")
    return model(data, weights=np.where(data.unit < 200, 1, 100))


def own_dummies():
    data = short_panel(0, 100, 12, 0.9)
    dummies = pd.get_dummies(data.unit, prefix="d", drop_first=True)
    return LPIV(data.y, data.x, data.z, dummies, lags=1, time=data.t, unit=data.unit)


@pytest.mark.parametrize(
    "build", [rare_state, regional_shocks, heavy_short_units, own_dummies]
)
def test_the_warning_follows_the_rows_that_each_mean_rests_on(build):
    res = quietly(build().fit)
    assert MEND in told(lambda: res.response(1))[1]


def test_forward_takes_out_dummies_that_the_user_made():
    made, absorbed = (
        quietly(x.fit, unit_effects="forward")._first
        for x in (own_dummies(), model(short_panel(0, 100, 12, 0.9)))
    )
    assert_allclose(made.params, absorbed.params)
