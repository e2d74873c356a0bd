"""OLS, first stages and reduced forms on an IV fit's rows, and the tests of specification."""

import pickle

import pyfixest
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import TWO, fit, panel, two_regressors

DATA = panel().assign(weight=lambda d: 1 + d.g % 3)
DATA.loc[::17, "z2"] = None


@pytest.mark.parametrize("effects", ["", "| a"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("nonrobust",), "iid"),
        (("HC1",), "hetero"),
        (("cluster", {"groups": "g"}), {"CRV1": "g"}),
    ],
)
def test_against_pyfixest(effects, ours, theirs):
    model = weakiv.IV.from_formula(
        f"y ~ w1 + [x ~ z1 + z2] {effects}", DATA, weights="weight"
    )
    res = model.fit("2sls", *ours, use_t=True)
    for own, formula in [
        (res.ols, "y ~ w1 + x"),
        (res.first_stage.regression(), "x ~ w1 + z1 + z2"),
        (pickle.loads(pickle.dumps(res.reduced_form)), "y ~ w1 + z1 + z2"),
    ]:
        other = pyfixest.feols(
            formula + effects, DATA.dropna(), vcov=theirs, weights="weight"
        )
        assert_allclose(
            [own.params, own.bse, own.pvalues],
            [other.coef(), other.se(), other.pvalue()],
            1e-6,
            1e-12,
        )
        assert_allclose(own.rsquared, other._r2)


@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "cluster"])
def test_effects_give_the_tests_of_their_dummies(cov):
    fits = [fit(DATA, cov, f"y ~ w1 + [x ~ z1 + z2] {x}") for x in ("| a", "+ C(a)")]
    first, second = (
        [
            x.underidentification_test().statistic,
            x.endogeneity_test().statistic,
            x.rsquared,
        ]
        for x in fits
    )
    assert_allclose(first, second, 1e-7)


def test_several_first_stages_are_named():
    first = fit(two_regressors(0), "HC1", TWO).first_stage
    assert_allclose(first.regression("x2").bse[first.bse.index], first.bse.x2)
    with pytest.raises(ValueError, match=r"regression\('x'\)"):
        weakiv.compare([first])
