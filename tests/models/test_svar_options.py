"""A VAR's controls, instruments with their own dates, and the scale of its responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.macro_designs import series
from weakiv import SVARIV

DATA = series(0, 160).set_axis(pd.period_range("1980Q1", periods=160, freq="Q"))
DATA = DATA.assign(season=DATA.t % 4, w=np.random.default_rng(0).normal(size=160))
COLUMNS = ["response", "bse", "lower", "upper"]


def table(model, *, small_sample=False, **options):
    return model.fit(small_sample=small_sample).irf(3, **options).to_frame()


def test_controls_against_least_squares_and_its_influence_function():
    model = SVARIV.from_formula("x + y ~ z", DATA, 1, controls="t + C(season) + w")
    y, z = DATA[["x", "y"]].to_numpy(), DATA.z.to_numpy()[1:]
    w = np.c_[y[:-1], np.c_[DATA.t, pd.get_dummies(DATA.season), DATA.w][1:]].astype(
        float
    )

    def response(weights):
        coefs = np.linalg.solve(w.T * weights @ w, w.T * weights @ y[1:])
        gamma = (y[1:] - w @ coefs).T @ (weights * z)
        return (np.linalg.matrix_power(coefs[:2].T, 3) @ gamma)[1] / gamma[0]

    steps = 1e-5 * np.eye(159)
    influence = [(response(1 + x) - response(1 - x)) / 2e-5 for x in steps]
    for own in model, pickle.loads(pickle.dumps(model)):
        found = table(own).loc["y", 3]
        assert_allclose(
            [found.response, found.bse], [response(1), np.linalg.norm(influence)], 1e-5
        )
    assert model.fit().df_resid == 159 - 8 and "Controls" in str(model.fit().summary())


def test_a_trend_among_the_controls_removes_one_from_the_calibrated_bands():
    trending = DATA.assign(x=DATA.x + DATA.t, y=DATA.y - 3 * DATA.t)
    plain, other = (
        table(SVARIV(x[["x", "y"]], x.z, 2, controls=x.t), small_sample=True)[COLUMNS]
        for x in (DATA, trending)
    )
    assert_allclose(other, plain, rtol=1e-5)


def test_a_control_is_not_needed_for_the_first_lags():
    model = SVARIV.from_formula(
        "x + y ~ z", DATA, 2, time="t", controls="lag(w, 2) + lead(w)"
    )
    assert model.fit().nobs == 157


def test_an_instrument_with_its_own_dates():
    short = DATA.z["1990Q1":].drop(pd.Period("2000Q1"))
    expected = table(SVARIV(DATA[["x", "y"]], short.reindex(DATA.index), 2))[COLUMNS]
    longer = pd.concat([short, pd.Series(1.0, [pd.Period("2030Q1")])])[::-1]
    assert_allclose(table(SVARIV(DATA[["x", "y"]], longer, 2))[COLUMNS], expected)


@pytest.mark.parametrize("options", [{}, {"test": "k", "alternative": "larger"}])
def test_the_shocks_size_is_a_change_of_units(options):
    model = SVARIV.from_formula("x + y ~ z", DATA, 2)
    found = table(model, shock=-0.25, **options)
    other = table(SVARIV.from_formula("I(-4 * x) + y ~ z", DATA, 2), **options)
    assert_allclose(found.loc["y", COLUMNS], other.loc["y", COLUMNS])
    assert found["set"]["x", 0].intervals == ((-0.25, -0.25),)


@pytest.mark.parametrize("test", ["ar", "k"])
def test_some_variables_are_cumulated(test):
    model = SVARIV.from_formula("x + y ~ z", DATA, 2)
    found = table(model, cumulative=["y"], test=test)[COLUMNS]
    assert_allclose(found.loc["x"], table(model).loc["x", COLUMNS])
    assert_allclose(found.loc["y"], table(model, cumulative=True).loc["y", COLUMNS])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: SVARIV(DATA[["x", "y"]], DATA.z[40:].to_timestamp(), 2),
            "same kind of dates",
        ),
        (
            lambda: SVARIV(DATA[["x", "y"]], pd.Series(DATA.z[40:].to_numpy()), 2),
            "same number",
        ),
        (
            lambda: SVARIV.from_formula(
                "x + y ~ z", DATA, 2, controls="w + I(2 * w)"
            ).fit(),
            "control",
        ),
        (
            lambda: SVARIV.from_formula("x + y ~ z", DATA, 2, controls="y").fit(),
            "combination",
        ),
        (
            lambda: SVARIV(
                DATA[["x", "y"]], DATA.z, 2, controls=DATA.w.mask(DATA.t == 9)
            ),
            "inside",
        ),
        (
            lambda: table(SVARIV.from_formula("x + y ~ z", DATA, 2), shock=0),
            "shock is 0",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_response_that_has_died_out_is_zero():
    z, u, v = np.random.default_rng(1).normal(size=(3, 200))
    data = pd.DataFrame({"x": z + u, "y": u + v, "z": z})
    last = SVARIV.from_formula("x + y ~ z", data, 1).fit().irf(250).to_frame().iloc[-1]
    assert (
        np.abs(last[["response", "bse", "lower", "upper"]].astype(float)).max() < 1e-100
    )
