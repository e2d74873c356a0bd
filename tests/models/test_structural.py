"""Models of a paper's size: the search, explicit models, steps and thin points."""

import pickle
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from tests.designs import quietly
from tests.structural_designs import (
    BOUNDS,
    COV,
    RESPONSES,
    counts,
    indexed_poisson,
    plants,
    poisson,
    responses,
)
from weakiv import GMM, MinimumDistance, SearchWarning, UnavailableError, compare


def by_scipy(solve, start):
    root = np.linalg.inv(np.linalg.cholesky(COV))
    found = optimize.least_squares(
        lambda x: root @ (RESPONSES - solve(x)), start, gtol=1e-13
    )
    return (
        found.x,
        np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))),
        2 * found.cost,
    )


@pytest.mark.parametrize(("search", "most"), [("global", 2000), ("local", 100)])
def test_an_explicit_model_is_solved_once_for_each_point(search, most):
    solved = []

    def solve(theta):
        solved.append(tuple(theta))
        return responses(theta)

    res = MinimumDistance.from_model(solve, RESPONSES, COV, BOUNDS).fit(search=search)
    assert res.n_evaluations == len(solved) == len(set(solved)) < most
    params, errors, j = by_scipy(responses, [0.6, 0.3, 1.5])
    assert_allclose(res.params, params, 1e-5)
    assert_allclose(res.bse, errors, 1e-4)
    assert res.j_test().statistic == pytest.approx(j)


def test_it_has_the_tests_of_the_same_model_as_a_distance():
    explicit = MinimumDistance.from_model(responses, RESPONSES, COV, BOUNDS).fit()
    general = MinimumDistance(lambda x, b: b - responses(x), RESPONSES, COV, BOUNDS)
    general, back = quietly(general.fit), pickle.loads(pickle.dumps(explicit))
    null = explicit.params + explicit.bse * [1, 0.5, -0.5]
    for test in "ar", "k", "clr":
        expected = general.test(test, null).pvalue
        assert explicit.test(test, null).pvalue == pytest.approx(expected, rel=1e-4)
        assert back.test(test, null) == explicit.test(test, null)
    assert back.n_evaluations == explicit.n_evaluations


def test_workers_change_neither_the_fit_nor_its_count():
    for model in (
        MinimumDistance.from_model(responses, RESPONSES, COV, BOUNDS),
        poisson(counts(0)),
    ):
        alone = model.fit()
        with joblib.parallel_config("threading"):
            shared = model.fit(n_jobs=2)
        assert shared.params.equals(alone.params)
        assert shared.n_evaluations == alone.n_evaluations


def test_labels_are_matched():
    labels = [f"h{j}" for j in range(len(RESPONSES))]
    estimates, cov = pd.Series(RESPONSES, labels), pd.DataFrame(COV, labels, labels)

    def fit(solve):
        return MinimumDistance.from_model(solve, estimates, cov, BOUNDS).fit(
            search="local"
        )

    backwards = fit(lambda x: pd.Series(responses(x), labels)[::-1])
    assert backwards.params.equals(fit(responses).params)
    column = fit(lambda x: pd.DataFrame({"implied": responses(x)}, labels)[::-1])
    assert column.params.equals(backwards.params)
    with pytest.raises(ValueError, match="Label them alike"):
        fit(lambda x: pd.Series(responses(x), ["other", *labels[1:]]))
    with pytest.raises(ValueError, match="seems to be random"):
        fit(
            lambda x: (
                responses(x) + np.random.default_rng().normal(size=len(labels)) / 100
            )
        )


def test_a_slope_at_the_frontier_is_one_sided():
    def solve(theta):
        if theta[0] > 0.5:
            raise LookupError("no solution")
        return 2 * theta

    given = solve, [1.0], [[0.04]], {"a": (0, 1)}
    res = MinimumDistance.from_model(*given, no_solution=LookupError).fit()
    assert_allclose([res.params["a"], res.bse["a"]], [0.5, 0.1], 1e-6)
    with pytest.raises(LookupError):
        MinimumDistance.from_model(*given).fit()


def test_every_result_of_a_local_search_says_so():
    model = MinimumDistance.from_formula(
        "b1 = a**2", ([4.0], [[0.1]]), {"a": (-3, 3)}, start=[-1]
    )
    res = pickle.loads(pickle.dumps(model.fit(search="local")))
    assert res.params["a"] == pytest.approx(-2)
    for shown in (
        res.summary(tests="ar"),
        res.ar_test(-2),
        res.conf_set(),
        compare([res]),
    ):
        assert "The search was local" in " ".join(repr(shown).split())
    with pytest.raises(ValueError, match="search must be"):
        model.fit(search="wide")


@pytest.mark.parametrize("method", ["cue", "twostep"])
@pytest.mark.parametrize(("start", "root"), [(None, 2), ([-0.1], -2)])
def test_a_tie_goes_to_the_start_and_is_told(method, start, root):
    model = MinimumDistance.from_formula(
        "b1 = a**2", ([4.0], [[0.1]]), {"a": (-3, 3)}, start=start
    )
    with pytest.warns(SearchWarning, match="fits as well as the estimate"):
        res = model.fit(method)
    assert res.params["a"] == pytest.approx(root)
    assert (
        f"{-root:.3f}"
        in str(res.summary(tests="wald")).partition("Other local minima")[2]
    )


def test_a_rival_minimum_is_found_among_five_parameters():
    equations = [
        "b1 = a**2",
        "b2 = a / 100",
        *(f"b{j} = {x} * a" for j, x in enumerate("cdef", 3)),
    ]
    estimates = [4, 0.02, 1, 1, 1, 1], 0.01 * np.eye(6)
    res = MinimumDistance.from_formula(
        equations, estimates, dict.fromkeys("acdef", (-3, 3))
    ).fit()
    assert_allclose(res.params, [2, 0.5, 0.5, 0.5, 0.5], 1e-6)
    assert_allclose(res._fit.rivals, [[-2, -0.5, -0.5, -0.5, -0.5, 0.16]], 1e-3)


def test_simulated_frequencies_need_a_step():
    draws, cuts = (
        np.sort(np.random.default_rng(0).normal(size=10_000)),
        np.linspace(-1, 1, 4),
    )
    shares = special.ndtr(cuts - 0.3)
    given = (
        shares + 0.01,
        (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / 500,
    )

    def simulated(theta):
        return np.searchsorted(draws, cuts - theta[0]) / len(draws)

    smooth, stepped, unaware = (
        MinimumDistance.from_model(solve, *given, {"m": (-1, 1)}, step=step)
        for solve, step in [
            (lambda x: special.ndtr(cuts - x[0]), None),
            (simulated, 0.04),
            (simulated, None),
        ]
    )
    expected, found = smooth.fit(), stepped.fit()
    assert found.converged
    assert found.params["m"] == pytest.approx(expected.params["m"], abs=0.03)
    assert found.bse["m"] == pytest.approx(expected.bse["m"], rel=0.1)
    with pytest.warns(SearchWarning) as told:
        unaware.fit()
    assert "with step=" in str(told[0].message)


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_passes_over_points_that_rest_on_a_few_rows(seed):
    model = poisson(counts(seed))
    res = model.fit()
    assert_allclose(res.params, model.fit("twostep").params, atol=0.05)
    assert not res.ar_test(res.params).notes


def test_a_verdict_that_rests_on_a_few_rows_says_so():
    data = counts(0)
    formula = "y * exp(-(0.5 + b * x + 0.1 * w0)) - 1 ~ z0 + z1 + z2"
    res = GMM.from_formula(formula, data, {"b": (-8, 8)}).fit()
    far, found = res.ar_test(-7), res.conf_set("ar")
    assert not far.reject and "rests on a few rows" in far.notes[0]
    assert len(found.notes) == len(found.intervals) - 1 > 0


@pytest.mark.slow
def test_thirty_parameters():
    model = poisson(counts(0, 3000, controls=28), 2)
    res = model.fit()
    assert_allclose(res.params, model.fit(search="local").params, atol=1e-5)
    assert abs(res.params["b"] - 0.3) < 3 * res.bse["b"] < 0.1


@pytest.mark.slow
def test_a_summary_keeps_its_budget_whatever_was_asked_before():
    res = quietly(plants(2000))
    first = str(res.summary())
    assert re.search(
        r"take long for this model\. Ask [^.]* tests=\['ar'\]", " ".join(first.split())
    )
    quietly(res.conf_set, "ar", "labour")
    assert str(res.summary()) == first == str(pickle.loads(pickle.dumps(res)).summary())


def test_a_production_function_reports_its_second_minimum():
    with pytest.warns(SearchWarning, match="fits as well"):
        res = plants()()
    labour = sorted([res.params["labour"], res._fit.rivals[0, 0]])
    assert_allclose(labour, [0.6, 1], atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("build", [poisson, indexed_poisson])
def test_iv_poisson_is_right_in_every_sample_with_generous_bounds(build):
    fits = [quietly(build(counts(seed), 5).fit) for seed in range(100)]
    assert max(abs(res.params["b"] - 0.3) / res.bse["b"] for res in fits) < 4.5
    assert max(res.bse["b"] for res in fits) < 0.1


def test_a_local_set_follows_its_minimum_at_little_cost():
    solved = []

    def solve(theta):
        solved.append(theta)
        return responses(theta)

    model = MinimumDistance.from_model(solve, RESPONSES, COV, BOUNDS)
    whole, res = model.fit().conf_set("ar", "root"), model.fit(search="local")
    solved.clear()
    assert_allclose(res.conf_set("ar", "root").intervals, whole.intervals, atol=1e-5)
    assert len(solved) < 400


@pytest.mark.parametrize("method", ["cue", "twostep"])
def test_a_local_set_leaves_out_the_other_root(method):
    model = MinimumDistance.from_formula(
        ["b1 = a**2", "b2 = c"],
        ([4.0, 0], np.eye(2) / 10),
        {"a": (-3, 3), "c": (-1, 1)},
        start=[-1, 0],
    )
    pieces = quietly(model.fit).conf_set("ar", "a").intervals
    res = model.fit(method, search="local")
    assert_allclose(res.conf_set("ar", "a").intervals, pieces[:1], 1e-4)
    assert "The search was local" in repr(res.conf_set("ar", resolution=16))


def test_a_moment_function_is_called_once_for_each_point():
    data, seen = counts(0, 200, instruments=2).to_numpy(), []

    def moments(theta, d):
        seen.append(tuple(theta))
        residual = d[:, -1] * np.exp(-theta[0] - d[:, -3:-1] @ theta[1:]) - 1
        return residual[:, None] * np.c_[np.ones(len(d)), d[:, :3]]

    model = GMM(moments, data, dict.fromkeys("abc", (-1, 1)))
    seen.clear()
    res = model.fit(search="local")
    assert res.n_evaluations == len(seen) == len(set(seen))


def test_a_set_of_too_many_parameters_is_refused_before_any_search():
    solved = []

    def solve(theta):
        solved.append(theta)
        return np.r_[theta, theta.sum()]

    bounds = dict.fromkeys("abcdef", (-1, 1))
    res = MinimumDistance.from_model(solve, np.zeros(7), np.eye(7) / 100, bounds).fit()
    solved.clear()
    with pytest.raises(UnavailableError, match="at most 5 parameters"):
        res.conf_set("cqlr", "a")
    assert not solved


@pytest.mark.parametrize("seed", range(6))
def test_an_ar_set_keeps_the_gap_between_its_rays(seed):
    z1, z2, u, v = np.random.default_rng(seed).normal(size=(4, 100))
    data = pd.DataFrame({"y": 20 * v + 0.5 * z1 + 0.1 * u, "x": v, "z1": z1, "z2": z2})
    bounds = {"a": (-50, 50), "b": (-1000, 1000)}
    res = quietly(GMM.from_formula("y - a - b * x ~ z1 + z2", data, bounds).fit)
    for nuisance in "robust", "strong":
        assert res.ar_test({"b": 20}, nuisance=nuisance).reject
        assert 20 not in res.conf_set("ar", "b", nuisance=nuisance)


def test_moments_whose_squares_overflow_start_no_descent():
    formula = "y - exp(a + b * x + c * w0 + d * w1) ~ z0 + z1 + w0 + w1"
    narrow, wide = (
        quietly(
            GMM.from_formula(
                formula, counts(2, controls=2), dict.fromkeys("abcd", x)
            ).fit,
            "onestep",
        )
        for x in [(-2, 2), (-100, 100)]
    )
    assert_allclose(wide.params, narrow.params, 1e-5)


def test_a_smooth_moment_that_is_flat_at_the_estimate_is_no_step_function():
    given = ([0.0, 1.0], np.eye(2) / 100), {"a": (-1, 1)}
    assert (
        MinimumDistance.from_formula(["b1 = a", "b2 = 1 + a**4"], *given)
        .fit()
        .converged
    )


def test_a_narrow_valley_beside_a_wide_one_is_not_lost():
    periods = np.arange(10.0)

    def bump(t):
        return t[0] + t[1] * np.exp(-(((periods - t[2]) / t[3]) ** 2)) + t[4] * periods

    noise = 0.15 * np.random.default_rng(0).normal(size=10)
    estimates = bump([0.2, 0.7, 4, 1, 0.02]) + noise
    bounds = {"c": (-2, 2), "a": (-3, 3), "m": (0, 9), "s": (0.3, 4), "t": (-1, 1)}
    res = MinimumDistance.from_model(
        bump, estimates, 0.15**2 * np.eye(10), bounds
    ).fit()
    for height in 1.5, 2, 3:
        spike = optimize.least_squares(
            lambda t, a=height: (bump([t[0], a, *t[1:]]) - estimates) / 0.15,
            [0.3, 4.44, 0.4, 0],
        )
        found = res.ar_test({"a": height}, nuisance="strong")
        assert found.statistic == pytest.approx(2 * spike.cost, rel=1e-3)


def test_a_local_fit_that_rejects_its_minimum_has_an_empty_set():
    means, cov = [0.2, 0.8], 1e-4 * np.eye(2)
    model = MinimumDistance.from_model(lambda b: b[[0, 0]], means, cov, {"b": (0, 1)})
    assert model.fit(search="local").conf_set("ar").is_empty
