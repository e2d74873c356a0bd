"""Montiel Olea's Results 3 and 4, and Andrews's MMRU test and plug-ins."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import weakiv
from tests import literal
from tests.designs import (
    TWO,
    drawn_problem,
    fit,
    fit_growth,
    growth_data,
    limit_problem,
    simulate,
    two_regressors,
)
from weakiv import power
from weakiv._inference.whole_process.plug_in import shrunk


def linear_mean(points, null):
    return np.hstack([(points[:, :1] - null) * points[:, 1:], -points[:, 1:]])


def hermite(count, size):
    nodes, weights = special.roots_hermitenorm(count)
    points = np.array(list(itertools.product(nodes, repeat=size)))
    return points, np.prod(list(itertools.product(weights, repeat=size)), axis=1)


@pytest.fixture(scope="module")
def curve():
    """A nonlinear model, with its moments and their derivatives at b = 0.1."""
    data = growth_data(0, n=200)
    res = weakiv.GMM.from_formula(
        "y = exp(b * x) ~ z1 + z2 - 1", data, {"b": (-1, 2)}
    ).fit()
    z, fitted = data[["z1", "z2"]].to_numpy(), np.exp(0.1 * data.x.to_numpy())
    rows = np.hstack(
        [
            z * (data.y - fitted).to_numpy()[:, None],
            -z * (fitted * data.x).to_numpy()[:, None],
        ]
    )
    return res, rows.sum(axis=0) / np.sqrt(200), rows.T @ rows / 200


def test_result_4_as_printed(curve):
    res, both, omega = curve
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(50, 3)), rng.dirichlet(np.ones(50))
    whiten = np.linalg.inv(np.linalg.cholesky(omega))
    gamma, means = whiten @ both, linear_mean(points, 0.1) @ whiten.T
    draws = np.tile(gamma, (1 + 2**14, 1))
    draws[1:, :2] = stats.qmc.MultivariateNormalQMC(np.zeros(2), rng=0).random(2**14)
    values = np.log(np.exp(draws @ means.T - np.sum(means**2, axis=1) / 2) @ weights)
    found = res.ecs_test(0.1, mean_function=linear_mean, prior=(points, weights))
    assert_allclose(found.statistic, values[0], rtol=1e-6)
    assert_allclose(found.pvalue, literal.share_above(values), atol=0.003)
    assert_allclose(np.mean(values[1:] > found.critical_value), 0.05, atol=0.002)


def test_the_prior_of_result_3_gives_s(curve):
    res, _, omega = curve
    points, weights = hermite(10, 4)
    prior = points @ np.linalg.cholesky(omega).T, weights
    found = res.ecs_test(
        0.1, mean_function=lambda points, null: points, prior=prior, draws=64
    )
    assert_allclose(found.pvalue, res.ar_test(0.1).pvalue, rtol=0.01)


def test_the_linear_mean_and_the_gaussian_prior_give_the_linear_test():
    mean, cov, res = drawn_problem(1, k=2, f=2)
    normals, own = hermite(14, 2)
    angles = np.pi * (np.arange(60) + 0.5) / 60 - np.pi / 2
    points, weights = [], []
    for beta in np.tan(angles):
        a = np.kron([[beta], [1]], np.eye(2))
        root = np.linalg.cholesky(np.linalg.inv(a.T @ np.linalg.solve(cov, a)))
        points.append(np.column_stack([np.full(len(own), beta), normals @ root.T]))
        weights.append(own * literal.ecs_prior(mean, cov, [beta]) * (1 + beta**2))
    prior, nulls = (np.vstack(points), np.concatenate(weights)), [-1.5, 0, 0.8]
    found = res.pvalue_curve(
        "ecs", nulls, mean_function=linear_mean, prior=prior, draws=256
    )
    assert_allclose(found, res.pvalue_curve("ecs", nulls), atol=0.004)


def test_sizes_in_the_limit_problem():
    mean, cov = limit_problem(0, k=3)
    prior = np.random.default_rng(0).normal(size=(20, 4)), np.ones(20)
    tests = [
        ("ecs", {"mean_function": linear_mean, "prior": prior, "draws": 64}),
        ("mmru", {"mean_d": [1, 2, 0], "draws": 64}),
    ]
    rates = power.limit_power(
        tests, first_stage=mean[3:], cov=cov, alternatives=[0], reps=512
    )
    assert_allclose(rates, 0.05, atol=0.016)


def test_a_sampler_and_a_distribution_serve_as_priors(curve):
    res = curve[0]
    drawn = res.ecs_test(
        0.1,
        mean_function=linear_mean,
        prior=lambda rng, size: rng.normal(size=(size, 3)),
        draws=64,
    )
    frozen = res.ecs_test(
        0.1,
        mean_function=linear_mean,
        prior=stats.multivariate_normal(np.zeros(3)),
        draws=64,
    )
    assert_allclose(drawn.pvalue, frozen.pvalue)
    assert not drawn.notes
    far = res.ecs_test(
        0.1,
        mean_function=linear_mean,
        prior=stats.multivariate_normal(np.zeros(3), 900),
        draws=64,
    )
    assert "depends on those few" in far.notes[0]


def test_iv_states_means_as_coefficients():
    data = simulate(0).assign(z1=lambda x: 50 * x.z1, x=lambda x: x.x / 7)
    mean, cov = literal.moments(data, "cluster")
    z = literal.residualize(
        data.filter(regex="^z").to_numpy(), np.c_[np.ones(240), data.w1, data.w2]
    )
    inverse = np.kron(np.eye(2), np.linalg.inv(z.T @ z))
    coefficients = inverse @ mean.ravel("F")
    twin = weakiv.ReducedFormIV(
        *np.split(coefficients, 2), inverse @ cov @ inverse
    ).fit()
    prior = (
        np.r_[7, coefficients[3:]] * np.random.default_rng(0).uniform(size=(9, 4)),
        np.ones(9),
    )
    found = [
        (
            x.ecs_test(3, mean_function=linear_mean, prior=prior).statistic,
            x.mmru_test(3, mean_d=coefficients[3:] / 2).details["weight"],
        )
        for x in (fit(data, "cluster"), twin)
    ]
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.slow
def test_mmru_against_brute_force():
    mean, cov, res = drawn_problem(2, k=3)
    d = linalg.sqrtm(cov[:3, :3]) @ literal.limit(mean, cov, 0)[1][:, 0]
    weight, regret = literal.pi_weight(mean, cov, 0, lambda r: r / 4)
    found = res.mmru_test(0, mean_d=d / 2, draws=4096).details
    assert_allclose(found["weight"], weight, atol=0.05)
    assert_allclose(found["max_regret"], regret, atol=0.004)


@pytest.mark.parametrize("plug_in", ["positive_part", "krs"])
def test_plug_ins_of_a_linear_gmm_model_are_those_of_iv(plug_in):
    data, bounds = simulate(3, f=1), {"b": (-25, 25)}
    res = weakiv.GMM.from_formula("y = b * x ~ z1 + z2 + z3 - 1", data, bounds).fit()
    linear = fit(data, "HC0", "y ~ 0 + [x ~ z1 + z2 + z3]")
    found, expected, raw = (
        x.pi_test(0.5, plug_in=name).details["weight"]
        for x, name in ((res, plug_in), (linear, plug_in), (linear, "raw"))
    )
    assert abs(found - expected) < 0.05 < abs(raw - expected) / 2


def test_with_two_regressors_the_positive_part_is_that_of_a_matrix():
    res = fit(two_regressors(0, 20, 0.3), spec=TWO)
    null = res._process.at(np.array([[1.0, -1.0]]))
    noise = null.moments.noise[0, 1:, 0]
    whiten = np.linalg.inv(np.linalg.cholesky(noise @ noise.T))
    t, small = whiten @ null.d[0], whiten @ shrunk(null, "positive_part")[0]
    values, vectors = np.linalg.eigh(t @ t.T)
    assert_allclose(
        small @ small.T, vectors * np.maximum(values - 4, 0) @ vectors.T, atol=1e-6
    )


def test_with_two_regressors_mmru_at_the_estimate_is_pi():
    data, null = two_regressors(0, 4, 2), [1, -1]
    mean, cov = literal.moments(data, "HC1", endogenous=("x", "x2"))
    z = literal.residualize(
        data.filter(regex="^z").to_numpy(), np.c_[np.ones(240), data.w1, data.w2]
    )
    contrast = np.kron([1, -1, 1], np.eye(4))
    d = linalg.sqrtm(contrast @ cov @ contrast.T) @ literal.limit(mean, cov, null)[1]
    res, mean_d = fit(data, "HC1", TWO), np.linalg.solve(z.T @ z, d)
    weights = [
        res.mmru_test(null, mean_d=x * mean_d).details["weight"] for x in (1, 0.3, 5)
    ]
    assert_allclose(weights[0], res.pi_test(null).details["weight"], atol=1e-3)
    assert weights[1] > weights[0] > weights[2]
    region = res.conf_set("mmru", mean_d=mean_d, draws=64, resolution=8)
    stored = pickle.loads(pickle.dumps(region))._region
    at = np.array([null], float)
    assert_allclose(
        stored.test.over(stored.process, at),
        res.pvalue_curve("mmru", at, mean_d=mean_d, draws=64),
        atol=0.02,
    )


POINTS = np.ones((5, 3)), np.ones(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_function": 3}, "must be a function"),
        (
            {"mean_function": lambda x, null: x},
            r"returned shape \(5, 3\), and must return \(5, 4\)",
        ),
        ({"mean_function": lambda x, null: np.full((5, 4), np.nan)}, "NaN or inf"),
        ({"mean_function": lambda x, null: np.zeros((5, 4))}, "nothing to aim at"),
        ({"prior": None}, "prior must be a sampler"),
        ({"prior": lambda theta: 1.0}, "not a density"),
        ({"prior": lambda rng, size: np.ones((3, size))}, "one row for each draw"),
        ({"prior": (np.ones((5, 3)), np.ones(4))}, "one weight for each point"),
        ({"prior": (np.ones((5, 3)), -np.ones(5))}, "0 or more"),
        ({"prior_scale": 2}, "no option 'prior_scale'"),
        ({"alternative": "larger"}, "no option 'alternative'"),
    ],
)
def test_bad_means_and_priors(curve, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve[0].ecs_test(
            0.1, **{"mean_function": linear_mean, "prior": POINTS} | options
        )


def test_means_that_cannot_be_stated(curve):
    for mean_d, message in (
        ([1, 2, 3], "must have"),
        ([0, 0], "all 0"),
        (None, "array of numbers"),
    ):
        with pytest.raises(ValueError, match=message):
            curve[0].mmru_test(0.1, mean_d=mean_d)
    with pytest.raises(weakiv.UnavailableError, match="units that you can state"):
        fit_growth(growth_data(0)).test(
            "mmru", {"b": 0}, mean_d=[1, 1, 1], nuisance="strong"
        )
    explicit = weakiv.MinimumDistance.from_formula(
        ["b1 = a", "b2 = a**2"], (np.ones(2), np.eye(2)), {"a": (0, 3)}
    ).fit()
    with pytest.raises(weakiv.UnavailableError, match="has no noise"):
        explicit.ecs_test(1, mean_function=linear_mean, prior=POINTS)


def test_a_stated_mean_follows_its_labels_or_names_the_order():
    res = fit(simulate(1), "HC0", "y ~ [x ~ z1:z3 + z1 + z2]")
    plain = res.mmru_test(0.5, mean_d=[0.1, -0.2, 0.3])
    labelled = res.mmru_test(0.5, mean_d={"z1:z3": 0.3, "z1": 0.1, "z2": -0.2})
    assert labelled.pvalue == plain.pvalue
    assert "'z1', 'z2', 'z1:z3'" in plain.notes[0]
    prior = np.ones((2, 4)), np.ones(2)
    assert (
        "'z1:z3'" in res.ecs_test(0.5, mean_function=linear_mean, prior=prior).notes[0]
    )
    assert res.test("ecs", 0.5, mean_function=None).pvalue == res.ecs_test(0.5).pvalue
    with pytest.raises(ValueError, match="nothing to aim at"):
        res.conf_set(
            "ecs", mean_function=lambda points, null: np.zeros((2, 6)), prior=prior
        )
