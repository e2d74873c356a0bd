"""A search keeps what it has found, and a wider box loses nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from tests.designs import quietly
from weakiv import GMM, IV, MinimumDistance, QuantileIV, ReducedFormIV, SearchWarning

MODELS = {  # each with its box, and the signs that lead to its other minimum
    "y = (a + c * x)**2 ~ x + I(x**2)": ({"a": (-4, 4), "c": (-4, 4)}, [-1, -1]),
    "y = a * exp(-c**2 * x**2) ~ I(x**2) + abs(x)": (
        {"a": (0, 5), "c": (-3, 3)},
        [1, -1],
    ),
    "y = a * tanh(c * x) ~ x + I(x**3) + np.sign(x)": (
        {"a": (-5, 5), "c": (-4, 4)},
        [-1, -1],
    ),
}


def curve(formula, seed):
    rng = np.random.default_rng(seed)
    a, c, x = rng.uniform(1, 3), rng.uniform(0.6, 1.5), rng.normal(size=150)
    names = {"a": a, "c": c, "x": x, "exp": np.exp, "tanh": np.tanh}
    return {
        "x": x,
        "y": eval(formula[4:].split("~")[0], names) + 0.2 * rng.normal(size=150),
    }


def widened(bounds, factors):
    return {
        n: tuple(np.multiply(x, f))
        for (n, x), f in zip(bounds.items(), factors, strict=True)
    }


@pytest.mark.slow
@settings(max_examples=2)
@pytest.mark.parametrize("formula", MODELS)
@given(
    seed=st.integers(1, 999),
    factors=st.sampled_from([(1000, 1000), (1000, 1), (3, 1000)]),
)
def test_a_box_a_thousand_times_too_wide(formula, seed, factors):
    (bounds, mirror), data = MODELS[formula], curve(formula, seed)
    narrow, wide = (
        quietly(GMM.from_formula(formula, data, x).fit)
        for x in (bounds, widened(bounds, factors))
    )
    assert wide.j_test().statistic <= narrow.j_test().statistic + 1e-6
    assert wide.converged and not wide.at_bounds
    assert_allclose(wide.bse, narrow.bse, rtol=1e-3)
    rng = np.random.default_rng(seed)
    for mode in narrow.params.to_numpy(), narrow.params.to_numpy() * mirror:
        points = mode + rng.normal(size=(2, 2)) * narrow.bse.to_numpy()
        for test, slack in ("ar", 1e-6), ("clr", 2e-3):
            joint = wide.pvalue_curve(test, points)
            for j, name in enumerate("ac"):
                assert (
                    wide.pvalue_curve(test, points[:, j], name) >= joint - slack
                ).all()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1000])
def test_both_modes_are_in_every_set(factor):
    formula = next(iter(MODELS))
    bounds = widened(MODELS[formula][0], (factor, factor))
    with pytest.warns(SearchWarning, match="fits as well as the estimate"):
        res = GMM.from_formula(formula, curve(formula, 0), bounds).fit()
    for options in {}, {"nuisance": "strong"}:
        ends = np.ravel(res.conf_set("ar", "a", **options).intervals)
        assert len(ends) == 4
        assert_allclose(ends, -ends[::-1], rtol=1e-6)
    mirrored = {"a": -res.params["a"]}
    assert res.cqlr_test(mirrored).pvalue > 0.95
    region = res.conf_set("ar")
    box = np.random.default_rng(0).uniform(-5, 5, (20_000, 2)) * res.bse.to_numpy()
    share = np.mean(res.pvalue_curve("ar", res.params.to_numpy() + box) >= 0.05)
    assert region.n_pieces == 2
    assert_allclose(region.volume, 2 * share * 100 * res.bse.prod(), rtol=0.06)


@pytest.mark.parametrize("method", ["cue", "onestep"])
def test_no_point_that_was_evaluated_beats_the_estimate(method):
    rng, tried = np.random.default_rng(0), []
    x = rng.exponential(size=100)
    y, z = 2 * np.exp(-0.7 * x) + 0.05 * rng.normal(size=100), x[:, None] ** [0, 0.5, 1]

    def moments(theta, data):
        tried.append(theta)
        return (y - theta[0] * np.exp(-theta[1] * x))[:, None] * z

    def objective(theta):
        terms = moments(theta, None)
        weight = terms.T @ terms if method == "cue" else np.eye(3)
        return terms.sum(axis=0) @ np.linalg.solve(weight, terms.sum(axis=0))

    res = GMM(moments, None, {"a": (0, 2000), "c": (0.001, 1000)}).fit(method)
    assert_allclose(res.params, [2, 0.7], atol=0.05)
    assert min(map(objective, tried[:])) >= objective(res.params.to_numpy()) * (
        1 - 1e-6
    )


def skewed(seed, n=1500, spread=1.5):
    rng = np.random.default_rng(seed)
    z, rank, income = rng.integers(2, size=n), rng.random(n), rng.lognormal(10, 0.6, n)
    x = z * (rank + 0.5 * rng.normal(size=n) > 0.4)
    y = np.exp(8 + spread * stats.norm.ppf(rank)) * (1 + 2 * x) + 0.05 * income
    return pd.DataFrame({"y": y, "x": x, "z": z, "income": income})


@settings(max_examples=6)
@given(seed=st.integers(0, 999), q=st.sampled_from([0.1, 0.25, 0.5]))
def test_quantile_iv_finds_a_narrow_valley(seed, q):
    fits = [
        quietly(
            QuantileIV.from_formula("y ~ income + [x ~ z]", skewed(seed), bounds).fit, q
        )
        for bounds in ({"x": (-5e3, 2e4)}, None, {"x": (-5e6, 2e7)})
    ]
    narrow, *others = (res.ar_test(res.params["x"]).statistic for res in fits)
    assert max(others) < narrow + 0.05
    assert all(fits[0].params["x"] in res.conf_set("ar") for res in fits)


def test_default_quantile_bounds_grow_to_hold_the_set():
    rng = np.random.default_rng(0)
    z, rank = rng.integers(2, size=6000), rng.random(6000)
    x = z * (rng.random(6000) < 0.9)
    # The effect is large in the top 2% alone, so the mean effect hides it.
    y = stats.norm.ppf(rank) + 30 * x * (rank > 0.98)
    model = QuantileIV(y, x, z)
    res = model.fit(0.99)
    assert model.fit(0.5).bounds["x"][1] < 30
    assert 30 in res.conf_set("ar") and not res.conf_set("ar").touches_bounds


def test_quantile_iv_with_two_regressors_in_a_wide_box():
    rng = np.random.default_rng(0)
    z, (u, *v) = rng.normal(size=(500, 3)), rng.normal(size=(3, 500))
    x = z[:, :2] + 0.5 * u[:, None] + np.transpose(v)
    y = x @ [2, -3] + np.exp(2.5 * u)
    narrow, wide = (
        QuantileIV(y, x, z, bounds=dict.fromkeys(["x1", "x2"], (-size, size))).fit(0.2)
        for size in (5, 5000)
    )
    assert wide.j_test().statistic < narrow.j_test().statistic + 1
    assert_allclose(wide.params[1:], [2, -3], atol=0.1)


@pytest.mark.parametrize("high", [10, 1e3, 1e5])
@pytest.mark.parametrize("by", ["formula", "function"])
def test_an_implicit_model_is_never_taken_for_explicit(high, by):
    b, cov, steps = (
        np.array([0.6, 0.37, 1]),
        np.diag([0.02, 0.02, 0.2]) ** 2,
        np.array([1, 2]),
    )
    model = MinimumDistance(
        lambda t, b: b[:2] - b[2] * np.exp(-t * steps), b, cov, {"rate": (0, high)}
    )
    if by == "formula":
        equations = ["b1 = b3 * exp(-rate)", "b2 = b3 * exp(-2 * rate)"]
        model = MinimumDistance.from_formula(equations, (b, cov), {"rate": (0, high)})
    slopes = np.c_[np.eye(2), -np.exp(-0.35 * steps)]
    s = slopes @ b @ np.linalg.solve(slopes @ cov @ slopes.T, slopes @ b)
    assert_allclose(model.fit().ar_test(0.35).statistic, s)


def test_code_that_mixes_rows_is_never_taken_for_elementwise():
    x = 1 + np.random.default_rng(0).exponential(size=(2, 100))
    data = {"x": x[0], "y": np.exp(-x[0]) - np.exp(-x[0]).mean() + 0.01 * (x[1] - 2)}
    formula = "y = exp(-c * x) - np.mean(exp(-c * x)) ~ x + I(x**2)"
    res = quietly(GMM.from_formula(formula, data, {"c": (0, 1e5)}).fit)
    nulls = [0.9, 1.0, 1.1]
    assert_allclose(
        res.pvalue_curve("ar", nulls), [res.ar_test(c).pvalue for c in nulls]
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["distance", "linear"])
@pytest.mark.parametrize("p", [1, 2, 3, 4])
def test_ecs_is_chi_square_in_a_slanted_gaussian_valley(p, kind):
    rng = np.random.default_rng(p)
    cov = 0.01 * np.eye(p) + 0.99
    a = (
        np.linalg.qr(rng.normal(size=(p + 3, p)))[0]
        @ np.linalg.cholesky(np.linalg.inv(cov)).T
    )
    b = rng.normal(size=p + 3)
    if kind == "linear":
        res = ReducedFormIV(b, 1000 * a, np.eye(a.size + len(b))).fit()
    else:
        sums = [" + ".join(f"({x}) * t{j}" for j, x in enumerate(row)) for row in a]
        res = MinimumDistance.from_formula(
            [f"b{i} = {x}" for i, x in enumerate(sums, 1)],
            (b, np.eye(p + 3)),
            {f"t{j}": (-3000, 3300) for j in range(p)},
        ).fit()
    u = rng.normal(size=p)
    u *= np.sqrt(stats.chi2.isf(0.05, p) / (u @ u))
    found = res.ecs_test(res.params + np.linalg.cholesky(res.cov_params()) @ u)
    assert abs(found.pvalue - 0.05) < min(3 * found.mc_error, 0.001)
    assert found.mc_error < 0.005


@pytest.mark.parametrize("p", [2, 3])
def test_the_volume_of_a_thin_slanted_region(p):
    rng = np.random.default_rng(p)
    z, (u, *v) = rng.normal(size=(300, p + 1)), rng.normal(size=(1 + p, 300))
    x = 0.5 * z[:, :p] + 0.5 * u[:, None] + np.transpose(v)
    x[:, 1:] = x[:, :1] + 0.003 * x[:, 1:]
    exact, errors = (
        IV(u, x, z).fit().conf_set("ar"),
        literal.residualize(np.c_[u, x], np.c_[z, np.ones(300)]),
    )
    coefs = np.linalg.lstsq(np.c_[z, np.ones(300)], np.c_[u, x], rcond=None)[0][:-1]
    centred = z - z.mean(axis=0)
    cov = np.kron(errors.T @ errors / (298 - p), np.linalg.inv(centred.T @ centred))
    region = ReducedFormIV(coefs[:, 0], coefs[:, 1:], cov).fit().conf_set("ar")
    assert_allclose(region.volume, exact.volume, rtol=0.03)
    assert region.n_pieces == 1


def test_a_region_that_no_lattice_fits_has_no_volume():
    model = MinimumDistance.from_formula(
        ["b1 = a * b", "b2 = a"],
        ([1, 1], np.diag([1e-8, 1])),
        dict.fromkeys("ab", (0.1, 5)),
    )
    region = model.fit().conf_set("ar")
    assert str(region) == "too thin to measure" and (2, 0.5) in region
    with pytest.warns(SearchWarning, match="too thin"):
        assert np.isnan(region.volume)
