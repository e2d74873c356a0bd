import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import literal
from tests.designs import fit, quietly, simulate
from weakiv import MinimumDistance

DECAY = ["b1 = a * r", "b2 = a * r**2", "b3 = a * r**3"]
BOUNDS = {"a": (0, 3), "r": (0, 1.2)}
ESTIMATES, COV = np.array([0.75, 0.4, 0.35]), 0.02 * (np.eye(3) + 0.3)


def decay(theta, phi):
    return phi - theta[0] * theta[1] ** np.arange(1, 4)


@pytest.fixture(scope="module")
def res():
    return MinimumDistance.from_formula(DECAY, (ESTIMATES, COV), BOUNDS).fit()


def test_explicit_distance(res):
    root = np.linalg.inv(np.linalg.cholesky(COV))
    best = optimize.least_squares(
        lambda x: root @ decay(x, ESTIMATES),
        [1, 0.5],
        xtol=1e-14,
        ftol=1e-14,
        jac="3-point",
    )
    assert_allclose(res.params, best.x, rtol=1e-6)
    assert_allclose(res.cov_params(), np.linalg.inv(best.jac.T @ best.jac), rtol=1e-5)
    assert_allclose(res.j_test().statistic, 2 * best.cost)
    clr = res.clr_test((1, 0.5))
    assert clr.details["r"] == np.inf
    assert_allclose(clr.pvalue, res.k_test((1, 0.5)).pvalue)
    same = MinimumDistance(decay, ESTIMATES, COV, BOUNDS).fit()
    assert_allclose(
        same.cqlr_test((1, 0.5)).pvalue, res.cqlr_test((1, 0.5)).pvalue, rtol=1e-5
    )
    assert pickle.loads(pickle.dumps(res)).k_test((1, 0.5)) == res.k_test((1, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("null", [(1, 0.5), (2.5, 0.15), (0.5, 0.9)])
def test_pi_has_the_exact_minimax_regret_weight(res, null):
    root = np.linalg.inv(np.linalg.cholesky(COV))
    grid = np.stack(
        np.meshgrid(*(np.linspace(*x, 70) for x in BOUNDS.values())), -1
    ).reshape(-1, 2)
    means = np.array([root @ (decay(null, 0) - decay(theta, 0)) for theta in grid])
    means = means[np.sum(means**2, axis=1) < 50]
    powers = np.arange(1, 4)
    tangent = root @ np.column_stack(
        [null[1] ** powers, powers * null[1] ** (powers - 1.0)]
    )
    on_k = np.sum((means @ np.linalg.qr(tangent)[0]) ** 2, axis=1)
    shift = np.sqrt(np.maximum(np.sum(means**2, axis=1) - on_k, 0))
    on_k, shift = np.unique(np.round(np.sqrt([on_k, shift**2]) * 5) / 5, axis=1) ** [
        [2],
        [1],
    ]
    weights, normal = (
        np.linspace(0, 1, 41),
        stats.norm.ppf((np.arange(500) + 0.5) / 500),
    )

    def power(a, c, on_k, shift):
        room = np.maximum(c - a * (normal + shift[:, None]) ** 2, 0)
        return stats.ncx2.sf(room, 2, on_k[:, None]).mean(axis=1)

    bounds = [
        optimize.brentq(lambda c, a=a: power(a, c, *np.zeros((2, 1)))[0] - 0.05, 1, 20)
        for a in weights
    ]
    table = np.array(
        [power(a, c, on_k, shift) for a, c in zip(weights, bounds, strict=True)]
    )
    regret = (table.max(axis=0) - table).max(axis=1)
    details = res.pi_test(null).details
    assert_allclose(details["weight"], weights[regret.argmin()], atol=0.04)
    assert_allclose(details["max_regret"], regret.min(), atol=0.003)


def test_an_implicit_reduced_form_agrees_with_iv():
    data = simulate(0, f=20)
    mean, cov = literal.moments(data, "HC1")
    iv = fit(data, "HC1", method="cue")
    equations = [f"b{j} = beta * b{j + 3}" for j in (1, 2, 3)]
    for model in [
        MinimumDistance.from_formula(
            equations, (mean.ravel("F"), cov), {"beta": (-30, 30)}
        ),
        MinimumDistance(
            lambda t, phi: phi[0] - t[0] * phi[1],
            mean.T,
            cov,
            {"beta": (-30, 30)},
            jacobian=lambda t, phi: -phi[1],
        ),
    ]:
        res = model.fit()
        assert_allclose(res.params["beta"], iv.params["x"], rtol=1e-7)
        for test in "ar", "k", "clr":
            assert_allclose(
                res.test(test, 1.1).pvalue, iv.test(test, 1.1).pvalue, rtol=1e-6
            )
            assert_allclose(
                res.conf_set(test).intervals, iv.conf_set(test).intervals, rtol=1e-6
            )
        assert_allclose(res.cqlr_test(1.1).pvalue, iv.cqlr_test(1.1).pvalue, atol=0.003)


def test_fitted_results_as_reduced_forms(data):
    ols = sm.OLS.from_formula("y ~ x + np.exp(w1)", data).fit(cov_type="HC0")
    other = IV2SLS.from_formula("y ~ 1 + x + np.exp(w1)", data).fit()
    shuffled = ols.params, ols.cov_params().iloc[::-1, ::-1]
    expected = ols.wald_test("x = 30 * np.exp(w1)", scalar=True).pvalue
    for form, name in (
        (ols, "np_exp_w1"),
        (other, "Q('np.exp(w1)')"),
        (shuffled, "np_exp_w1"),
    ):
        res = MinimumDistance.from_formula(
            f"x = ratio * {name}", form, {"ratio": (-999, 999)}
        ).fit()
        assert_allclose(res.ar_test(30).pvalue, expected)


def test_a_var_as_reduced_form(data):
    var = sm.tsa.VAR(data[["y", "x"]]).fit(2)
    bounds = {"c": (-1, 1)}
    by_name = MinimumDistance.from_formula("y_L2_x = c", var, bounds).fit()
    by_place = MinimumDistance.from_results(
        lambda t, phi: [phi[4, 0] - t[0]], var, bounds
    ).fit()
    for res in by_name, by_place:
        assert_allclose(res.params["c"], var.params.loc["L2.x", "y"], rtol=1e-6)
        assert_allclose(res.bse["c"], var.stderr.loc["L2.x", "y"])


@pytest.mark.slow
def test_size_when_weakly_identified():
    reps, truth = 256, (0.4, 0.5)
    draws = stats.qmc.MultivariateNormalQMC(-decay(truth, 0), COV, rng=0).random(reps)
    fits = (
        quietly(MinimumDistance.from_formula(DECAY, (x, COV), BOUNDS).fit)
        for x in draws
    )
    tests = ["ar", "k", "clr", "pi", "cqlr", "ecs"]
    pvalues = np.array(
        [[res.pvalue_curve(test, truth) for test in tests] for res in fits]
    )
    assert_allclose(np.mean(pvalues < 0.1, axis=0), 0.1, atol=np.sqrt(0.09 / reps))


@pytest.mark.parametrize(
    ("formula", "form", "message"),
    [
        (DECAY, (ESTIMATES, -COV), "not positive definite"),
        (DECAY, (ESTIMATES, np.ones((3, 3))), "not positive definite"),
        (DECAY, (ESTIMATES, np.eye(2)), "3 by 3"),
        (DECAY, ESTIMATES, "fitted result"),
        (DECAY[:1], (ESTIMATES, COV), "fewer moments"),
        ([*DECAY, "2 * b1 = a"], (ESTIMATES, COV), r"redundant: '2 \* b1 = a'"),
        (
            [*DECAY, "b4 = a"],
            (ESTIMATES, COV),
            "'b4'.*neither an estimate nor a parameter",
        ),
        ([*DECAY, "a = r"], (ESTIMATES, COV), "no estimate"),
    ],
)
def test_bad_input(formula, form, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MinimumDistance.from_formula(formula, form, BOUNDS).fit()


@pytest.mark.parametrize("test", ["ecs", "cqlr"])
def test_bounds_at_which_the_moments_are_huge_do_not_move_a_set(test):
    equations = [f"b{j} = exp(-{j} * r)" for j in (1, 2, 3)]
    estimates = [0.7, 0.45, 0.4], np.diag([0.002, 0.02, 0.1])
    narrow, wide = (
        MinimumDistance.from_formula(equations, estimates, {"r": (-x, x)})
        .fit()
        .conf_set(test)
        for x in (5, 50)
    )
    assert_allclose(wide.intervals, narrow.intervals, atol=2e-3)
