import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML
from numpy.testing import assert_allclose

from tests import literal
from tests.designs import COVARIANCES, FORMULA, fit, from_coefficients, simulate
from weakiv import IV, ReducedFormIV, UnavailableError


def peer_options(cov, data):
    return {
        "nonrobust": {"cov_type": "unadjusted", "debiased": True},
        "HC0": {"cov_type": "robust"},
        "HC1": {"cov_type": "robust", "debiased": True},
        "cluster": {"cov_type": "clustered", "clusters": data.g, "debiased": True},
        "bartlett": {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": 3},
        "parzen": {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 5},
        "qs": {"cov_type": "kernel", "kernel": "qs", "bandwidth": 2},
    }[cov]


def parts(data):
    return data.y, sm.add_constant(data[["w1", "w2"]]), data.x, data.filter(regex="^z")


SHARED = ["nonrobust", "HC0", "HC1", "cluster", "bartlett", "parzen", "qs"]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cov", SHARED)
@pytest.mark.parametrize(
    ("method", "peer"),
    [("2sls", {"kappa": 1}), ("liml", {}), ("fuller", {"fuller": 1})],
)
def test_k_class_matches_linearmodels(data, method, peer, cov, weighted):
    weights = np.exp(data.w2) if weighted else None
    res = IV.from_formula(FORMULA, data, weights=weights).fit(method, *COVARIANCES[cov])
    other = IVLIML(*parts(data), weights=weights, **peer).fit(**peer_options(cov, data))
    assert_allclose(res.params, other.params, rtol=1e-9)
    assert_allclose(res.cov_params(), other.cov, rtol=1e-8)
    assert_allclose(res.resid, other.resids, atol=1e-10)
    assert_allclose(res.fittedvalues + res.resid, data.y)


@pytest.mark.parametrize("cov", SHARED)
def test_gmm_matches_linearmodels(data, cov):
    options = peer_options(cov, data)
    weight = {k: v for k, v in options.items() if k not in ("cov_type", "debiased")}
    other = IVGMM(*parts(data), weight_type=options["cov_type"], **weight).fit(
        **options
    )
    res = fit(data, cov, method="gmm")
    assert_allclose(res.params, other.params, rtol=1e-9)
    assert_allclose(res.cov_params(), other.cov, rtol=1e-8)
    assert_allclose(res.j_test().statistic, other.j_stat.stat, rtol=1e-8)
    assert res.j_test().statistic == pytest.approx(fit(data, cov).j_test().statistic)


def test_cue_matches_linearmodels_without_controls():
    data = simulate(1, f=30)
    res = fit(data, "HC0", "y ~ 0 + [x ~ z1 + z2 + z3]", "cue")
    other = IVGMMCUE(data.y, None, data.x, data.filter(regex="^z"), center=False)
    other = other.fit(opt_options={"tol": 1e-10})
    assert_allclose([res.params, res.bse], [other.params, other.std_errors], rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_cue_is_the_global_minimum(seed):
    res = fit(simulate(seed, k=5, f=0.2), "cluster", method="cue")
    grid = np.tan(np.linspace(-1.57, 1.57, 2001))
    assert res.ar_test(res.params["x"]).pvalue >= res.pvalue_curve("ar", grid).max()
    assert res.k_test(res.params["x"]).statistic < 1e-15


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_kappa_zero_is_ols(data, cov):
    kind, keywords = COVARIANCES[cov]
    ols = sm.OLS(data.y, sm.add_constant(data[["w1", "w2", "x"]]))
    ols = ols.fit(cov_type=kind, cov_kwds=keywords and {"groups": data.g})
    res = fit(data, cov, method="kclass", kappa=0)
    for name in "params", "bse", "pvalues":
        assert_allclose(getattr(res, name), getattr(ols, name), rtol=1e-8)
    assert_allclose(res.conf_int(0.1), ols.conf_int(0.1))
    assert_allclose(res.t_test("x = 1").pvalue, ols.t_test("x = 1").pvalue)
    assert_allclose(res.t_test("x = 1").conf_int(), ols.t_test("x = 1").conf_int())
    joint = "x = 1, w1 = w2"
    assert_allclose(
        res.wald_test(joint).pvalue, ols.wald_test(joint, scalar=True).pvalue
    )
    assert "statistic" in str(res.wald_test(joint)) or "F=" in str(res.wald_test(joint))


@pytest.mark.parametrize(("cov", "power"), [("HC2", 1), ("HC3", 2)])
def test_leverage_is_that_of_the_second_stage(data, cov, power):
    _, w, x, z = parts(data)
    second = np.column_stack(
        [w, x - literal.residualize(x.to_numpy(), np.hstack([w, z]))]
    )
    res, solve = fit(data, cov), np.linalg.pinv(second)
    squares = res.resid.to_numpy() ** 2 / (1 - np.diag(second @ solve)) ** power
    assert_allclose(res.cov_params(), solve * squares @ solve.T)


@pytest.mark.parametrize(
    "cov", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "bartlett"]
)
def test_first_stage_matches_statsmodels(data, cov):
    _, w, x, z = parts(data)
    kind, keywords = COVARIANCES[cov]
    keywords = {"groups": data.g} if cov == "cluster" else keywords
    ols = sm.OLS(x, w.join(z)).fit(cov_type=kind, cov_kwds=keywords)
    first = fit(data, cov).first_stage
    assert_allclose(first.params, ols.params[3:])
    assert_allclose(first.bse, ols.bse[3:])
    assert_allclose(first.robust_f, ols.f_test("z1, z2, z3").fvalue)
    gram = z.T @ literal.residualize(z.to_numpy(), w.to_numpy())
    pi, v = ols.params.to_numpy()[3:], ols.cov_params().to_numpy()[3:, 3:]
    assert_allclose(first.effective_f, pi @ gram.to_numpy() @ pi / np.trace(v @ gram))
    assert_allclose(first.partial_r2, 1 - ols.ssr / sm.OLS(x, w).fit().ssr)


def test_sargan(data):
    other = IV2SLS(*parts(data)).fit(cov_type="unadjusted").sargan
    j = fit(data).j_test()
    assert_allclose([j.statistic, j.pvalue], [other.stat, other.pval])
    with pytest.raises(UnavailableError, match="just identified"):
        fit(simulate(0, k=1)).j_test()


@pytest.mark.parametrize("cov", ["HC3", "cluster", "bartlett", "qs"])
def test_blocks_of_rows_change_nothing(data, cov, monkeypatch):
    whole = fit(data, cov)
    monkeypatch.setattr("weakiv._design.triangle._BLOCK", 1)
    blocked = fit(data, cov)
    assert_allclose(blocked.cov_params(), whole.cov_params())
    assert_allclose(blocked.clr_test().pvalue, whole.clr_test().pvalue)


def test_reduced_form_agrees_with_the_data(data):
    mean, cov = literal.moments(data, "HC1", "reduced_form")
    res = from_coefficients(mean.ravel("F"), cov)
    other = fit(data, "HC1", method="cue", residuals="reduced_form")
    assert_allclose(res.params["beta"], other.params["x"])
    assert_allclose(res.first_stage.robust_f, other.first_stage.robust_f)
    assert_allclose(res.j_test().statistic, other.j_test().statistic)
    for test in "ar", "k", "clr":
        assert_allclose(res.conf_set(test).intervals, other.conf_set(test).intervals)


def test_one_ratio_is_fiellers_problem():
    res = ReducedFormIV(0.3, 0.5, np.diag([0.01, 0.04])).fit()
    assert_allclose(
        [res.params["beta"], res.bse["beta"]], [0.6, np.hypot(0.1, 0.12) / 0.5]
    )
    c = 1.959963984540054**2
    ends = np.roots([0.25 - c * 0.04, -0.3, 0.09 - c * 0.01])
    assert_allclose(res.conf_set().intervals[0], np.sort(ends))


def test_a_known_first_stage_makes_clr_the_wald_test():
    res = ReducedFormIV([0.3, 0.1], [0.5, 0.4], np.diag([0.01, 0.02, 0, 0])).fit()
    assert res.clr_test(0.2).details["r"] == np.inf
    assert_allclose(res.conf_set("clr").intervals, res.conf_int())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], np.eye(3)), "one coefficient per instrument"),
        (([1], [1], np.eye(3)), "2 by 2"),
        (([1], [np.nan], np.eye(2)), "first_stage holds NaN"),
        (([1], [1], [[1, 0.5], [0, 1]]), "not symmetric"),
        (([1], [1], [[1, 2], [2, 1]]), "not positive definite"),
        (([1], [1], [[0, 0], [0, 1]]), "singular"),
    ],
)
def test_bad_coefficients(arguments, message):
    with pytest.raises(ValueError, match=message):
        ReducedFormIV(*arguments)
