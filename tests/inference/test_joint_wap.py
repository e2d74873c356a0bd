"""Andrews, Moreira and Stock (2004), §13."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import weakiv
from tests import literal
from tests.designs import TWO, fit, simulate, two_regressors
from weakiv._distributions.hypergeometric import log_hypergeometric
from weakiv._inference.invariant.joint_wap import JointWAP
from weakiv._moments.linear.kronecker import KroneckerProcess

NULL, K = np.array([0.8, -0.9]), 4
POINTS = [
    ((1.2, -1.1), [[20, 5], [5, 12]], 0.7),
    ((0.5, -0.5), [[6, -2], [-2, 30]], 0.3),
]


def series(k, trace, det):
    """Muirhead's (1975) series for 0F1(k/2; X), for X of rank 2."""
    return sum(
        det**j
        / (
            special.poch((k - 1) / 2, j)
            * special.poch(k / 2, 2 * j)
            * special.factorial(j)
        )
        * special.hyp0f1(k / 2 + 2 * j, trace)
        for j in range(40)
    )


def corollary_6(s, t, omega, alpha0, mirrored):
    """Return the log ratio for each row of S."""
    b0, errors = np.r_[1, -NULL], np.sqrt(np.diag(omega)[1:])
    top = bottom = 0
    for beta, strength, weight in POINTS:
        root = linalg.sqrtm(strength * np.outer(errors, errors))
        on_s = root @ (beta - NULL) / np.sqrt(b0 @ omega @ b0)
        on_t = (
            root @ np.column_stack([beta, np.eye(2)]) @ np.linalg.solve(omega, alpha0)
        )

        def term(m):
            x = m.swapaxes(-1, -2) @ m / 4
            return series(K, np.trace(x, axis1=-2, axis2=-1), np.linalg.det(x))

        signs, size = ((1, -1) if mirrored else (1,)), np.sum(on_t**2)
        mean = np.mean(
            [term(x * s[..., None] * on_s + t @ on_t.T) for x in signs], axis=0
        )
        top += weight * np.exp(-(size + on_s @ on_s) / 2) * mean
        bottom += weight * np.exp(-size / 2) * term(t @ on_t.T)
    return np.log(top / bottom)


@pytest.mark.parametrize("kind", ["plain", "efficient"])
def test_corollary_6(kind):
    data = two_regressors(0, 4, 4)
    mean, cov = literal.moments(data, "nonrobust", endogenous=("x", "x2"))
    z = literal.residualize(
        data.filter(regex="^z").to_numpy(), np.c_[np.ones(240), data.w1, data.w2]
    )
    omega, r = (
        cov[::K, ::K] / (z[:, 0] @ z[:, 0]),
        linalg.inv(linalg.sqrtm(z.T @ z)) @ mean,
    )
    b0, a0 = np.r_[1, -NULL], np.column_stack([NULL, np.eye(2)]).T
    alpha0 = a0 @ linalg.inv(linalg.sqrtm(a0.T @ np.linalg.solve(omega, a0)))
    draws = stats.qmc.MultivariateNormalQMC(np.zeros(K), rng=0).random(2**13)
    s = np.vstack([r @ b0 / np.sqrt(b0 @ omega @ b0), draws])
    values = corollary_6(
        s, r @ np.linalg.solve(omega, alpha0), omega, alpha0, kind != "plain"
    )
    found = fit(data, spec=TWO).wap_test(NULL, weights=POINTS, kind=kind, draws=4096)
    assert_allclose(found.statistic, values[0], atol=1e-5)
    assert_allclose(found.pvalue, literal.share_above(values), atol=0.006)
    assert_allclose(np.mean(values[1:] > found.critical_value), 0.05, atol=0.004)


@pytest.mark.parametrize("k", [2, 3, 40])
def test_the_hypergeometric_function(k):
    a, b = np.array([[0, 0.1, 2, 30, 25, 200], [0, 0.03, 1, 3, 20, 0.5]])
    found = log_hypergeometric(np.array([[a, 0 * a], [0 * a, b]]), k)
    assert_allclose(
        found, np.log(series(k, (a**2 + b**2) / 4, (a * b / 4) ** 2)), atol=2e-5
    )
    # Laplace's method (Khatri and Mardia 1977).
    a, b = 3e9, 1e8
    limit = (
        a + b - (k - 2) / 2 * np.log(a * b) - np.log(a + b) / 2 + (k - 3.5) * np.log(2)
    )
    limit += special.gammaln([k / 2, (k - 1) / 2]).sum() - np.log(np.pi)
    assert_allclose(
        log_hypergeometric(np.diag([a, b])[..., None], k), limit, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
@pytest.mark.parametrize("kind", ["plain", "efficient"])
def test_with_one_regressor_it_is_the_test_of_section_4(cov, kind):
    res, points = fit(simulate(1, f=3), cov), [(1.2, 8, 0.7), (0.1, 3, 0.3)]
    joint = JointWAP(alpha=0.05, weights=points, kind=kind).on(res._process)
    found = joint.outcome(res._process.at(np.array([[0.6]])))
    expected = res.wap_test(0.6, weights=points, kind=kind)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-9)
    assert_allclose(found.pvalue, expected.pvalue, atol=0.002)


def test_size_in_the_limit_problem():
    rng, omega = np.random.default_rng(0), 0.5 + 0.5 * np.eye(3)
    mean = rng.normal(size=(K, 2)) @ np.column_stack([NULL, np.eye(2)])
    test, pvalues = JointWAP(alpha=0.05, weights=POINTS, kind="plain", draws=64), []
    for noise in stats.qmc.MultivariateNormalQMC(np.zeros(3 * K), rng=0).random(256):
        process = KroneckerProcess(
            mean + noise.reshape(K, 3) @ linalg.cholesky(omega), omega
        )
        pvalues.append(test.pvalues(process.at(NULL[None])).item())
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_under_strong_instruments_it_is_a_t_test_towards_its_point():
    data = two_regressors(0, 1e8, 1e8)
    res, names = fit(data, spec=TWO, method="liml"), ["x", "x2"]
    z, x = (
        literal.residualize(
            data.filter(regex=f"^{n}").to_numpy(), np.c_[np.ones(240), data.w1, data.w2]
        )
        for n in "zx"
    )
    errors = literal.residualize(x, z)
    unit = np.sqrt(np.sum(errors**2, axis=0) / (240 - 3 - K))
    strength = (x - errors).T @ (x - errors) / np.outer(unit, unit)
    root = np.linalg.cholesky(res.cov_params().loc[names, names])
    null = res.params[names].to_numpy() - root @ [1.7, 1.0]
    found = res.pois_test(null, against=null + root @ [2, 0], concentration=strength)
    assert_allclose(found.pvalue, 2 * stats.norm.sf(1.7), atol=0.005)


def test_units_and_order_of_the_regressors_do_not_matter():
    data, swap = two_regressors(1), TWO.replace("x + x2", "x2 + x")
    found = fit(data, "cluster", TWO).wap_test(NULL, weights=POINTS)
    points = [((b[1] / 100, b[0]), np.array(s)[::-1, ::-1], w) for b, s, w in POINTS]
    other = fit(
        data.assign(x2=100 * data.x2, z1=data.z1 + 9 * data.z2), "cluster", swap
    )
    other = other.wap_test((NULL[1] / 100, NULL[0]), weights=points)
    assert_allclose(other.statistic, found.statistic, rtol=1e-7)
    assert abs(other.pvalue - found.pvalue) < 0.01


def test_a_region_is_stored_with_its_test():
    res, options = (
        fit(two_regressors(1), "HC1", TWO),
        {"weights": POINTS, "draws": 64, "rng": 3},
    )
    region = pickle.loads(pickle.dumps(res.conf_set("wap", resolution=8, **options)))
    points = NULL + np.random.default_rng(0).normal(size=(20, 2)) / 3
    accepted = res.pvalue_curve("wap", points, **options) >= 0.05
    assert 0 < accepted.sum() < 20
    assert [x in region for x in points] == accepted.tolist()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "wap",
            {"weights": [(1.0, 10)]},
            "each beta in weights must give one value for each of 2",
        ),
        ("wap", {"weights": [((1, 1), 10)]}, "positive definite matrix of shape"),
        ("wap", {"weights": [((1, 1), [[1, 2], [2, 1]])]}, "positive definite"),
        ("wap", {"weights": [((1, 1), [[1, 0.5], [0, 1]])]}, "symmetric"),
        ("wap", {"weights": [((1, 1), np.eye(2), 0)]}, "all 0"),
        ("wap", {"weights": [((1, 1), np.eye(2), -1)]}, "each weight"),
        ("wap", {"weights": "flat"}, "must be a list"),
        (
            "wap",
            {"weights": POINTS, "kind": "unbiased"},
            "for one endogenous regressor",
        ),
        (
            "pois",
            {"against": 1, "concentration": np.eye(2)},
            "against must give one value",
        ),
        (
            "pois",
            {"against": (1, 1), "concentration": 5},
            "concentration must be a symmetric",
        ),
        ("pois", {"against": (1, 1), "alternative": "larger"}, "no sides"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(ValueError, match=message):
        fit(two_regressors(0), spec=TWO).test(name, NULL, **options)


def test_three_regressors_and_controls_are_refused():
    data = two_regressors(0)
    with pytest.raises(weakiv.UnavailableError, match="one or two"):
        fit(data, spec="y ~ [x + x2 + w1 ~ z1 + z2 + z3 + z4]").wap_test(
            0, weights=POINTS
        )
    with pytest.raises(weakiv.UnavailableError, match="a control is tested"):
        fit(data).wap_test({"w1": 0, "x": 1}, weights=POINTS)


def test_labels_are_read_in_any_order():
    res, (beta, strength, _) = fit(two_regressors(0), spec=TWO), POINTS[0]
    plain = res.pois_test(NULL, against=beta, concentration=strength).pvalue
    against = {"x2": beta[1], "x": beta[0]}
    table = pd.DataFrame(strength, ["x", "x2"], ["x", "x2"]).iloc[::-1, ::-1]
    assert res.pois_test(NULL, against=against, concentration=table).pvalue == plain
    point = [(pd.Series(against), table)]
    assert res.wap_test(NULL, weights=point, kind="efficient").pvalue == plain
    with pytest.raises(ValueError, match="against has the labels 'x', 'q', and needs"):
        res.pois_test(NULL, against={"x": 1, "q": 2}, concentration=table)
