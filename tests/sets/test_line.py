import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import literal
from tests.designs import (
    COVARIANCES,
    figures,
    fit,
    from_coefficients,
    limit_problem,
    simulate,
)

designs = st.builds(
    simulate,
    seed=st.integers(0, 10**6),
    n=st.sampled_from([60, 240]),
    k=st.integers(1, 6),
    f=st.sampled_from([0, 0.5, 3, 20, 1e3, 1e6]),
    rho=st.sampled_from([0, 0.7, 0.99]),
    invalid=st.sampled_from([0, 0, 0.4]),
)
covariances = st.sampled_from(list(COVARIANCES))
residual_kinds = st.sampled_from(["null", "reduced_form"])


def assert_inverts(res, test, alpha=0.05, count=1501):
    found = res.conf_set(test, alpha=alpha)
    ends = np.ravel(found.intervals)
    assert (np.diff(ends) > 0).all()
    ends = ends[np.isfinite(ends)]
    assert_allclose(res.pvalue_curve(test, ends), alpha, rtol=1e-5)
    even = np.tan(np.linspace(-1.5707, 1.5707, count))
    local = res.params.iloc[-1] + res.bse.iloc[-1] * even[::5]
    values = np.r_[even, local, (ends[1:] + ends[:-1]) / 2, -1e12, 1e12]
    accepted = res.pvalue_curve(test, values) >= alpha
    assert [x in found for x in values] == accepted.tolist()


@settings(max_examples=250)
@given(designs, covariances, residual_kinds, st.sampled_from([0.01, 0.05, 0.32]))
@pytest.mark.slow
def test_a_value_is_in_the_set_exactly_when_its_test_accepts(
    data, cov, residuals, alpha
):
    res = fit(data, cov, residuals=residuals)
    for test in "ar", "k", "jk", "clr", "clc":
        assert_inverts(res, test, alpha, 401)


@settings(max_examples=200)
@given(designs, covariances, residual_kinds, st.integers(0, 99))
@pytest.mark.slow
def test_units_instruments_and_row_order_change_nothing(data, cov, residuals, seed):
    rng, names = np.random.default_rng(seed), list(data.filter(regex="^z"))
    other = data.copy()
    mix = np.linalg.qr(rng.normal(size=(len(names),) * 2))[0] * rng.uniform(
        1, 9, len(names)
    )
    other[names] = data[names].to_numpy() @ mix + data[["w2"]].to_numpy()
    unit = 10.0 ** rng.choice([-9, 0, 9], size=4)
    other[["y", "x", "w1", "z1"]] *= unit
    other = (
        other.iloc[::-1]
        if "HAC" in COVARIANCES[cov]
        else other.sample(frac=1, random_state=seed)
    )
    ratio = unit[0] / unit[1]
    found = figures(fit(other, cov, residuals=residuals), 0.9 * ratio)
    found[np.r_[:2, 5 : len(found)]] /= ratio
    assert_allclose(
        found, figures(fit(data, cov, residuals=residuals), 0.9), 1e-6, 1e-12
    )


@pytest.mark.parametrize("column", ["y", "x", "w1", "z1"])
@pytest.mark.parametrize("cov", ["nonrobust", "HC3"])
def test_a_shift_changes_nothing(data, column, cov):
    shifted = data.assign(**{column: data[column] + 1e6})
    assert_allclose(figures(fit(shifted, cov)), figures(fit(data, cov)), rtol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_robust_ar_ends_are_eigenvalues(seed):
    data = simulate(seed, k=4, f=seed / 4)
    expected = literal.ar_ends(
        *literal.moments(data, "cluster"), stats.chi2.isf(0.05, 4)
    )
    ends = np.ravel(fit(data, "cluster").conf_set("ar").intervals)
    assert_allclose(ends[np.isfinite(ends)], expected, rtol=1e-7)


@pytest.mark.parametrize("f", [0.5, 30, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_closed_forms(seed, f):
    data = simulate(seed, f=f)
    mean, cov = literal.moments(data, "nonrobust")
    searched, exact = from_coefficients(mean.ravel("F"), cov), fit(data)
    for test in "ar", "k", "clr":
        assert_allclose(
            searched.conf_set(test).intervals, exact.conf_set(test).intervals, 1e-6
        )


@pytest.mark.parametrize("seed", range(10))
def test_k_has_a_piece_at_each_stationary_point_however_thin(seed):
    mean, cov = limit_problem(seed, k=3, f=1e4)
    drawn = np.random.default_rng(seed).multivariate_normal(mean, cov)
    found = from_coefficients(drawn, cov).conf_set("k")

    def score(beta):
        g, d, *_ = literal.limit(drawn.reshape(2, -1).T, cov, beta)
        return g @ d[:, 0]

    grid = np.tan(np.linspace(-1.57, 1.57, 300))
    changes = np.flatnonzero(np.diff(np.sign([score(beta) for beta in grid])))
    assert len(changes) >= 2
    for i in changes:
        assert optimize.brentq(score, grid[i], grid[i + 1], xtol=1e-14) in found


def test_a_set_that_barely_exists(data):
    res = fit(data, "HC0", method="cue")
    top = res.ar_test(res.params["x"]).pvalue
    assert 0 < res.conf_set("ar", alpha=top * (1 - 1e-9)).length < 1e-4
    assert res.conf_set("ar", alpha=top * (1 + 1e-9)).is_empty
