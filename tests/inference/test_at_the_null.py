import ivmodels.tests
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from tests.designs import COVARIANCES, fit, simulate
from weakiv import IV


@pytest.mark.parametrize("residuals", ["null", "reduced_form"])
@pytest.mark.parametrize("cov", COVARIANCES)
def test_against_the_formulas(data, cov, residuals):
    res = fit(data, cov, residuals=residuals)
    for null in -30, 0.2, 1.1:
        s, k, r = literal.statistics(*literal.moments(data, cov, residuals), null)
        clr = res.clr_test(null)
        assert_allclose([clr.details[x] for x in ("S", "K", "r")], [s, k, r], rtol=1e-8)
        assert_allclose(clr.pvalue, literal.clr_pvalue(s, k, r, 3), rtol=1e-7)
        assert_allclose(res.ar_test(null).pvalue, stats.chi2.sf(s, 3))
        assert_allclose(res.k_test(null).pvalue, stats.chi2.sf(k, 1))
        both = min(stats.chi2.sf(k, 1) / 0.8, stats.chi2.sf(s - k, 2) / 0.2, 1)
        assert_allclose(res.jk_test(null).pvalue, both)
        clc = literal.mixture_tail(k + 0.3 * (s - k), 0.3, 1, 2)
        assert_allclose(res.clc_test(null, weight=0.3).pvalue, clc)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("ar", ivmodels.tests.anderson_rubin_test),
        ("k", ivmodels.tests.lagrange_multiplier_test),
        ("clr", ivmodels.tests.conditional_likelihood_ratio_test),
    ],
)
def test_against_ivmodels(data, name, peer):
    z, x, w = (data.filter(regex=f"^{c}").to_numpy() for c in "zxw")
    expected = peer(z, x, data.y.to_numpy(), beta=np.array([0.7]), C=w)[1]
    assert_allclose(fit(data).test(name, 0.7).pvalue, expected, atol=1e-6)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_identities(data, cov):
    res, one = fit(data, cov), fit(simulate(0, k=1), cov)
    assert_allclose(res.clc_test(0.6, weight=0).pvalue, res.k_test(0.6).pvalue)
    assert_allclose(res.clc_test(0.6, weight=1).pvalue, res.ar_test(0.6).pvalue)
    for name in "k", "jk", "clr", "clc":
        assert_allclose(one.test(name, 0.6).pvalue, one.ar_test(0.6).pvalue)
        assert_allclose(one.conf_set(name).intervals, one.conf_set("ar").intervals)


@pytest.mark.parametrize("name", ["ar", "k", "jk", "clr", "clc"])
def test_the_critical_value_is_met_at_the_ends_of_the_set(data, name):
    res = fit(data, "HC1")
    found = res.test(name, res.conf_set(name, alpha=0.1).hull[1], alpha=0.1)
    assert_allclose(found.statistic, found.critical_value, rtol=1e-8)
    assert found.mc_error == 0


def test_f_form_with_clusters(data):
    res = fit(data, "cluster")
    expected = stats.f.sf(res.ar_test(1).statistic / 3, 3, 39)
    assert_allclose(res.ar_test(1, use_f=True).pvalue, expected)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_size_with_irrelevant_instruments(cov):
    rng, reps, names = np.random.default_rng(1), 1500, ["ar", "k", "jk", "clr", "clc"]
    rejections = []
    for _ in range(reps):
        z, (v, e) = rng.normal(size=(400, 4)), rng.normal(size=(2, 400))
        u = (0.95 * v + 0.3 * e) * (1 + (cov == "HC1") * np.abs(z[:, 0]))
        res = IV(u, v, z).fit(cov_type=cov)
        pvalues = [res.pvalue_curve(name, 0) for name in names] + [res.pvalues["x"]]
        rejections.append(np.array(pvalues) < 0.05)
    *robust, wald = np.mean(rejections, axis=0)
    assert_allclose(robust, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / reps))
    assert wald > 0.5
