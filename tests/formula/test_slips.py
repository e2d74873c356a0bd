"""Slips that would otherwise give a plausible, wrong number."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.designs import FORMULA, fit
from weakiv import GMM, IV, CovarianceWarning, DataWarning


@pytest.mark.parametrize("lag", ["z1.shift()", "z1.diff(2)", "z1.rolling(3).mean()"])
def test_lags_are_taken_before_the_subset(data, lag):
    data["lag"], subset = data.eval(lag, engine="python"), data.index % 7 != 3
    for build in (
        lambda z: IV.from_formula(f"y ~ [x ~ z1 + z2 + {z}]", data, subset=subset),
        lambda z: GMM.from_formula(
            f"y - b * x ~ z1 + z2 + z3 + {z} - 1", data, {"b": (-9, 9)}, subset=subset
        ),
    ):
        assert_allclose(build(lag).fit().params, build("lag").fit().params)


@pytest.mark.parametrize("term", ["g^2", "I(g^2)", "g**2", "np.exp(w1) ** 2"])
def test_a_power_that_is_none(data, term):
    with pytest.raises(ValueError, match=r"rite I\(.*\*\* ?2\)"):
        fit(data, spec=f"y ~ w2 + {term} + [x ~ z1]")


def test_real_uses_of_those_operators(data):
    res = fit(data, spec="y ~ (w1 + w2)**2 + I((w1 > 0) ^ (w2 > 0)) + [x ~ z1]")
    assert len(res.params) == 6


def test_labels_that_are_numbers_and_text(data):
    data["g"] = [*data.g[:100], *data.g[100:].astype(str)]
    with pytest.warns(DataWarning, match="labels 0 and '0'"):
        fit(data, spec=f"{FORMULA} | g")
    with pytest.warns(DataWarning, match="labels 20 and '20'"):
        fit(data, "cluster")


def test_hac_on_shuffled_dates(data):
    data.index = pd.date_range("2000", periods=len(data))
    with pytest.warns(CovarianceWarning, match="out of order"):
        fit(data.sort_values("x"), "bartlett")


@pytest.mark.parametrize("control", ["x:w1", "I(x**2)"])
def test_a_control_built_from_the_endogenous_regressor(data, control):
    with pytest.warns(DataWarning, match="built from the endogenous 'x'"):
        fit(data, spec=f"y ~ {control} + [x ~ z1]")


@pytest.mark.filterwarnings("error")
def test_lags_and_moderators_are_fair_controls(data):
    res = fit(data, spec="y ~ w1 + x.shift() + [x + x:w1 ~ z1 + z1:w1]")
    assert res.nobs == len(data) - 1


def test_other_packages_names_for_covariances(data):
    with pytest.raises(ValueError, match="Here it is 'HC1'"):
        IV.from_formula(FORMULA, data).fit(cov_type="robust")
