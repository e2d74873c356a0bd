"""A chosen first weight, and the errors of a two-step fit, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import weakiv
from weakiv import GMM, MinimumDistance

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(150, 4)), columns=["z1", "z2", "z3", "e"])
DATA = DATA.eval("x = (z1 + z2 + z3 + e) / 3").eval("y = exp(0.5 * x) + e * z1 / 2")
Z = np.column_stack([np.ones(150), DATA[["z1", "z2", "z3"]]])
ROOT = RNG.normal(size=(4, 4))
WEIGHT, BOUNDS = ROOT @ ROOT.T + np.eye(4), {"a": (0.1, 3), "b": (-2, 2)}
ARRAYS = {name: DATA[[name]].to_numpy() for name in "xy"}


def terms(theta, data=ARRAYS):
    return (data["y"] - theta[0] * np.exp(theta[1] * data["x"])) * Z


def derivative(function, theta, step=1e-4):
    moves = step * np.eye(2)
    return (
        np.array([function(theta + x) - function(theta - x) for x in moves]).T
        / 2
        / step
    )


def slopes(theta):
    return derivative(lambda x: terms(x).sum(axis=0), theta)


def minimum(weight):
    return optimize.root(
        lambda x: slopes(x).T @ weight @ terms(x).sum(0), [1, 0.5], tol=1e-12
    ).x


def efficient(theta):
    return np.linalg.inv(terms(theta).T @ terms(theta))


def sandwich(theta, weight):
    g = slopes(theta)
    influence = np.linalg.solve(g.T @ weight @ g, g.T @ weight) @ terms(theta).T
    return influence @ influence.T


@pytest.fixture(params=["formula", "function"])
def model(request):
    if request.param == "function":
        return GMM(terms, ARRAYS, BOUNDS)
    return GMM.from_formula("y - a * exp(b * x) ~ z1 + z2 + z3", DATA, BOUNDS)


def test_one_step_has_the_sandwich_and_the_second_steps_j(model):
    res, first = model.fit("onestep", weight_matrix=WEIGHT), minimum(WEIGHT)
    assert_allclose(res.params, first, 1e-6)
    assert_allclose(res.cov_params(), sandwich(first, WEIGHT), 1e-5)
    g = terms(minimum(efficient(first))).sum(axis=0)
    assert_allclose(res.j_test().statistic, g @ efficient(first) @ g, 1e-5)
    assert (
        res.clr_test([1, 0.4]).pvalue == model.fit("onestep").clr_test([1, 0.4]).pvalue
    )


def test_windmeijers_errors_have_the_derivative_of_the_second_step(model):
    first = minimum(WEIGHT)
    g, weight = slopes(minimum(efficient(first))), efficient(first)
    one, two = sandwich(first, WEIGHT), np.linalg.inv(g.T @ weight @ g)
    f = derivative(lambda x: minimum(efficient(x)), first, 1e-3)
    expected = {
        "unadjusted": two,
        "windmeijer": two + f @ two + two @ f.T + f @ one @ f.T,
    }
    for errors, cov in expected.items():
        res = model.fit("twostep", weight_matrix=WEIGHT, errors=errors)
        assert_allclose(res.cov_params(), cov, 1e-4)
        assert_allclose(weakiv.stack({"fit": res}).cov_params(), res.cov_params())


def test_a_frame_is_matched_by_its_labels(model):
    res = model.fit("onestep", weight_matrix=WEIGHT)
    labels = res.moment_table().index
    frame = pd.DataFrame(WEIGHT, labels, labels).iloc[[2, 0, 3, 1], ::-1]
    assert_allclose(model.fit("onestep", weight_matrix=frame).params, res.params)


def test_the_diagonal_is_taken_at_the_default_estimate(model):
    variances = np.sum(terms(model.fit("onestep").params.to_numpy()) ** 2, axis=0)
    found = model.fit("onestep", weight_matrix="diagonal")
    assert_allclose(found.params, minimum(np.diag(1 / variances)), 1e-6)


@pytest.mark.parametrize("name", ["identity", "diagonal"])
def test_minimum_distance_takes_equal_and_diagonal_weights(name):
    means, cov = np.array([0.5, 0.3, 0.6]), (np.diag([1, 2, 4]) + 0.5) / 100
    weights = np.ones(3) if name == "identity" else 1 / np.diag(cov)
    weights /= weights.sum()
    model = MinimumDistance.from_model(
        lambda b: b[[0, 0, 0]], means, cov, {"b": (0, 1)}
    )
    res = model.fit("onestep", weight_matrix=name)
    assert_allclose(
        [res.params.b, res.bse.b**2], [weights @ means, weights @ cov @ weights], 1e-6
    )
    assert_allclose(res.j_test().statistic, model.fit().j_test().statistic)


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("onestep", {"weight_matrix": np.eye(3)}, "must be 4 by 4"),
        ("onestep", {"weight_matrix": np.ones((4, 4))}, "not positive definite"),
        ("onestep", {"weight_matrix": np.triu(WEIGHT)}, "not symmetric"),
        ("onestep", {"weight_matrix": WEIGHT * np.nan}, "NaN"),
        (
            "onestep",
            {"weight_matrix": pd.DataFrame(WEIGHT, *[list("abcd")] * 2)},
            "labels",
        ),
        ("onestep", {"weight_matrix": "equal"}, "identity"),
        ("onestep", {"weight_matrix": "differences"}, "unit= and time="),
        ("cue", {"weight_matrix": "identity"}, "does not depend"),
        ("onestep", {"errors": "windmeijer"}, "two-step"),
    ],
)
def test_a_weight_that_cannot_be_used(model, method, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(method, **options)
