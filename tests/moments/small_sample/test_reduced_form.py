"""The calibration of a covariance that holds no mean: the reduced form's, and EWC."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.designs import fit, quietly, two_regressors
from tests.small_designs import DESIGNS, Case, clustered, clusters
from weakiv import GMM, IV, MinimumDistance, UnavailableError, stack
from weakiv._estimators.small_sample_residuals import _signs
from weakiv._moments.small_sample.wishart import _Law

BOTH = {"residuals": "reduced_form", "small_sample": True}
SIX = "ar", "k", "clr", "pi", "cqlr", "ecs"


def draw(name, case, seed=0, small_sample="reduced_form"):
    return quietly(DESIGNS[name], np.random.default_rng(seed), case, small_sample)[0]


def hat(columns):
    return columns @ np.linalg.pinv(columns)


def test_the_draws_are_a_literal_wild_bootstrap():
    y, x, z, w, groups = clustered(
        np.random.default_rng(0), Case(30, 0.5), [3, 4, 5, 6, 7, 8, 9, 20], k=2, q=1
    )
    res = quietly(IV(y, x, z, w).fit, "2sls", "cluster", {"groups": groups}, **BOTH)
    controls = hat(np.column_stack([np.ones(len(y)), w]))
    z = np.linalg.qr(z - controls @ z)[0]
    members = [groups == g for g in range(8)]

    def visible(h):
        hidden = [
            np.trace(z[g].T @ h[g][:, g] @ z[g]) / np.sum(z[g] ** 2) for g in members
        ]
        return (1 - np.array(hidden))[groups]

    def s(u):
        every = controls + z @ z.T
        residuals = (u - every @ u) / np.sqrt(visible(every))
        scores = np.array([residuals[g] @ z[g] for g in members])
        return u @ z @ np.linalg.solve(scores.T @ scores, u @ z)

    u = y - 0.3 * x
    restricted = (u - controls @ u) / visible(controls)
    patterns = np.array(list(itertools.product([-1, 1], repeat=8)))
    law = _Law.fitted(np.array([[s(restricted * x[groups]) for x in patterns]]), 2)
    factor = res._calibrated_space(res._tested)[0].calibration.factor
    assert 0.8 < factor < 1
    assert_allclose(res.ar_test(0.3).statistic, law.chi_square(factor * s(u), 0))


def test_the_signs_have_the_moments_of_independent_ones():
    signs = _signs()
    assert_allclose(signs.T @ signs, len(signs) * np.eye(len(signs)))
    products = [
        signs[:, x].prod(axis=1).mean() for x in itertools.combinations(range(16), 4)
    ]
    assert not np.any(products)


@pytest.mark.parametrize("k, df", [(1, 5), (2, 11), (6, 16), (3, 500)])
def test_the_fitted_law_recovers_hotellings(k, df):
    law = stats.f(k, df - k + 1, scale=df * k / (df - k + 1))
    found = _Law.fitted(law.ppf((np.arange(512) + 0.5) / 512)[None], k)
    tails = stats.chi2.sf(found.chi_square(law.isf([0.1, 0.05, 0.01]), 0), k)
    assert_allclose(tails, [0.1, 0.05, 0.01], rtol=0.12)


def test_under_cosines_s_and_k_have_the_laws_of_hwang_and_sun():
    plain, res = (draw("cosines", Case(30, 0.5), 0, x) for x in (False, True))
    factor = res._calibrated_space(res._tested)[0].calibration.factor
    null = plain._space(plain._tested)[0].at(np.array([[0.4]]))
    s, k = factor * null.s.item(), factor * null.k.item()
    df, left = 11, 11 - 4 + 1
    assert_allclose(res.ar_test(0.4).pvalue, stats.f.sf(s * left / df / 4, 4, left))
    assert_allclose(
        res.k_test(0.4).pvalue, stats.f.sf(k * left / (df + s - k), 1, left)
    )


@pytest.mark.parametrize("name", ["30-states", "40-states"])
def test_strong_instruments_give_short_sets(name):
    res = draw(name, Case(1e5, 0.5))
    wald = res.conf_set("wald").length
    for test in "clr", "pi", "cqlr", "ecs":
        assert res.conf_set(test).length < 2.5 * wald


def test_a_long_set_names_the_call():
    mend = "fit(residuals='reduced_form', small_sample=True)"

    def told(case, small_sample):
        res = draw("30-states", case, 1, small_sample)
        return mend in " ".join(str(res.summary(tests=["clr"])).split())

    assert told(Case(3000, 0.5), False) and told(Case(3000, 0.5), True)
    assert not told(Case(3000, 0.5), "reduced_form") and not told(Case(2, 0.5), True)


@pytest.mark.parametrize("name", ["25-unequal", "115-periods", "two-way", "cosines"])
def test_sets_end_at_the_level_and_survive_storing(name):
    res = draw(name, Case(100, 0.5))
    stored = pickle.loads(pickle.dumps(res))
    for test in "ar", "clr":
        ends = np.ravel(res.conf_set(test).intervals)
        assert_allclose(stored.pvalue_curve(test, ends), 0.05, atol=2e-4)


def test_a_linear_combination_is_the_model_reparametrised():
    data, right = two_regressors(0, 200, 200, n=200), "z1 + z2 + z3 + z4]"
    res = fit(data, "cluster", f"y ~ w1 + [x + x2 ~ {right}", **BOTH)
    other = fit(data, "cluster", f"y ~ w1 + [x + I(x2 - x) ~ {right}", **BOTH)
    found = res.derived(total="x + x2").test("clr", 1.2, nuisance="refined")
    expected = other.test("clr", {"x": 1.2}, nuisance="refined")
    assert_allclose(found.pvalue, expected.pvalue, atol=1e-3)


def test_too_large_a_covariance_is_refused():
    with pytest.raises(UnavailableError, match="residuals='null'"):
        rng = np.random.default_rng(0)
        quietly(clusters, rng, Case(9, 0), "reduced_form", sizes=[4] * 150, k=61)


def test_centring_gmm_leaves_the_calibrated_tests_as_they_are():
    y, x, z, _, groups = clustered(
        np.random.default_rng(0), Case(60, 0.5), [5] * 20, k=2
    )
    data = pd.DataFrame({"y": y, "x": x, "a": z[:, 0], "c": z[:, 1], "g": groups})
    model = GMM.from_formula("y - b * x ~ 0 + a + c", data, {"b": (-9, 9)})

    def fitted(**options):
        return quietly(model.fit, "cue", "cluster", {"groups": "g"}, **options)

    # The centred S is an increasing function of the other, so one law serves both.
    s, centred = (fitted(center=x).ar_test(0.3).statistic for x in (False, True))
    assert_allclose(1 / s - 1 / centred, fitted()._bounded.cov.factor(100, 2) / 20)
    fits = [fitted(center=x, small_sample=True) for x in (False, True)]
    for test in SIX:
        assert_allclose(*(x.pvalue_curve(test, 0.3) for x in fits), rtol=1e-3)


def test_stacks_and_matched_models_calibrate_with_the_null_imposed():
    def pvalues(small_sample):
        res = draw("25-unequal", Case(100, 0.5), 0, small_sample)
        other = draw("25-unequal", Case(100, 0.5), 1, small_sample)
        both = quietly(stack, {"a": res, "b": other})
        model = MinimumDistance.from_model(lambda b: b, res, bounds={"b": (-2, 2)})
        matched = quietly(model.fit).ar_test(0.3)
        return both.ar_test({"a_x": 0.3, "b_x": 0}).pvalue, matched.pvalue

    assert_allclose(pvalues("reduced_form"), pvalues(True))
