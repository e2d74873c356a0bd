import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

from tests import literal
from tests.designs import fit, simulate

NULL, K = 0.6, 3


@pytest.fixture(scope="module", params=["nonrobust", "cluster"])
def case(request):
    data = simulate(1, f=3)
    mean, cov = literal.moments(data, request.param)
    s, k_stat, r = literal.statistics(mean, cov, NULL)
    g, d, *_ = literal.limit(mean, cov, NULL)
    q_s, q_st = literal.invariant_draws(s, k_stat, r, np.sign(g @ d[:, 0]), K)
    omega = literal.moments(data, "nonrobust")[1][::K, ::K]
    if request.param == "cluster":  # the default residuals keep the instruments' part
        omega = np.cov(
            sm.OLS(data[["y", "x"]], sm.add_constant(data[["w1", "w2"]])).fit().resid.T
        )
    return fit(data, request.param), q_s, q_st, r, omega / omega[1, 1]


def assert_agrees(found, values):
    assert_allclose(found.statistic, values[0], rtol=1e-4, atol=1e-9)
    assert_allclose(found.pvalue, literal.share_above(values), atol=0.002)
    assert_allclose(np.mean(values[1:] > found.critical_value), 0.05, atol=0.001)
    assert found.mc_error == 0


def mirrored(omega, beta, strength, weight):
    """Their (6.3)."""
    a0, inverse = np.array([NULL, 1]), np.linalg.inv(omega)
    d0 = np.sqrt(a0 @ inverse @ a0)
    moved = d0 + 2 * (inverse @ a0)[0] / d0 * (beta - NULL)
    return NULL - d0 * (beta - NULL) / moved, strength * (moved / d0) ** 2, weight


POINTS = [(1.2, 8, 0.7), (0.1, 3, 0.3)]


def test_wap(case):
    res, *q, omega = case
    plain = literal.wap_ratio(*q, K, omega, NULL, POINTS)
    assert_agrees(res.wap_test(NULL, weights=POINTS), np.log(plain))
    both = POINTS + [mirrored(omega, *point) for point in POINTS]
    efficient = literal.wap_ratio(*q, K, omega, NULL, both)
    assert_agrees(
        res.wap_test(NULL, weights=POINTS, kind="efficient"), np.log(efficient)
    )
    two_point = literal.wap_ratio(*q, K, omega, NULL, both[::2])
    assert_agrees(res.pois_test(NULL, against=1.2, concentration=8), np.log(two_point))


def test_locally_unbiased_wap(case):
    res, *q, omega = case
    ratio, q_st = literal.wap_ratio(*q, K, omega, NULL, POINTS), q[1]

    def rejects(tilt):
        tilted = ratio - tilt * q_st
        return tilted[1:] > np.quantile(tilted[1:], 1 - found.pvalue), tilted

    found = res.wap_test(NULL, weights=POINTS, kind="unbiased")
    tilt = optimize.brentq(lambda x: np.mean(rejects(x)[0] * q_st[1:]), -50, 50)
    assert_allclose(literal.share_above(rejects(tilt)[1]), found.pvalue, atol=0.003)
    assert found.reject == (found.statistic > found.critical_value)


@pytest.mark.parametrize(
    ("alternative", "against"), [("larger", 2.0), ("smaller", -0.5)]
)
def test_one_sided(case, alternative, against):
    res, q_s, q_st, r, omega = case
    c, d = literal.c_and_d(omega, NULL, against)
    delta = 2 * d / c * np.sqrt(r)
    pois = (q_s + delta * q_st / np.sqrt(r) - K) / np.sqrt(2 * K + delta**2)
    assert_agrees(res.pois_test(NULL, against=against, alternative=alternative), pois)
    assert_agrees(
        res.k_test(NULL, alternative=alternative), np.sign(c) * q_st / np.sqrt(r)
    )
    least = q_s
    for step in np.tan(np.linspace(0, np.pi / 2, 2000)[1:]):
        c1, d1 = literal.c_and_d(omega, NULL, NULL + np.sign(c) * step)
        there = (d1**2 * q_s - 2 * c1 * d1 * q_st + c1**2 * r) / (c1**2 + d1**2)
        least = np.minimum(least, there)
    assert_agrees(res.clr_test(NULL, alternative=alternative), q_s - least)


def test_pstar_statistic(case):
    res, q_s, q_st, r, _ = case
    top = sum(literal.bessel_term(3 * (q_s[0] + x * q_st[0] + r), K) for x in (2, -2))
    expected = np.exp(-1.5) * top / 2 / literal.bessel_term(3 * r, K)
    assert_allclose(res.pstar_test(NULL, kappa=3).statistic, expected)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 30])
def test_a_huge_first_stage_does_not_overflow(k):
    res = fit(simulate(0, k=k, f=1e6), method="liml")
    null = res.params["x"] + 1.7 * res.bse["x"]
    point = [(null + 2 * res.bse["x"], k * res.first_stage.f)]
    for found in [
        res.wap_test(null, weights=point, kind="efficient"),
        res.wap_test(null, weights=point, kind="unbiased"),
        res.pois_test(null, against=point[0][0], concentration=point[0][1]),
    ]:
        assert_allclose(found.pvalue, res.k_test(null).pvalue, atol=0.003)
    assert res.k_test(null).pvalue - 0.001 < res.pstar_test(null).pvalue < 0.2
    assert np.isfinite(res.pstar_test(9).statistic)


def test_robust_one_sided_clr_keeps_to_its_side():
    res = fit(simulate(0, n=500, f=300), "HC0")
    above = res.params["x"] + res.bse["x"] * np.array([3, 6, 9])
    assert (res.pvalue_curve("clr", above, alternative="larger") > 0.05).all()
