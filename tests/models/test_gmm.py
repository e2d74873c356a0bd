import pickle

import numpy as np
import pytest
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.designs import (
    COVARIANCES,
    GROWTH,
    GROWTH_BOUNDS,
    fit,
    fit_growth,
    growth_data,
    quietly,
    simulate,
)
from weakiv import GMM, MemoryLimitError, SearchWarning
from weakiv._search.nodes.alternatives import alternatives


def moments(theta, data):
    z = np.column_stack([np.ones(len(data["y"])), data["z1"], data["z2"], data["z3"]])
    return np.asarray(data["y"] - theta[0] * np.exp(theta[1] * data["x"]))[:, None] * z


def jacobian(theta, data):
    z = moments([0, 0], data) / np.asarray(data["y"])[:, None]
    level = np.exp(theta[1] * np.asarray(data["x"]))
    return (
        -z[..., None] * np.column_stack([level, theta[0] * level * data["x"]])[:, None]
    )


def s_statistic(theta, data):
    f = moments(theta, data)
    return f.sum(0) @ np.linalg.solve(f.T @ f, f.sum(0))


@pytest.fixture(scope="module")
def growth():
    return {name: column.to_numpy() for name, column in growth_data(0).items()}


@pytest.mark.parametrize("cov", ["HC0", "HC1", "cluster", "bartlett", "parzen", "qs"])
def test_a_linear_model_agrees_with_iv(cov):
    data = simulate(0, f=20)
    model = GMM.from_formula("y = b * x ~ z1 + z2 + z3 - 1", data, {"b": (-30, 30)})
    spec = "y ~ 0 + [x ~ z1 + z2 + z3]"
    for ours, theirs in ("onestep", "2sls"), ("twostep", "gmm"), ("cue", "cue"):
        res, iv = model.fit(ours, *COVARIANCES[cov]), fit(data, cov, spec, theirs)
        assert_allclose([res.params, res.bse], [iv.params, iv.bse], rtol=1e-6)
        assert_allclose(res.j_test().statistic, iv.j_test().statistic, rtol=1e-6)
    for test in "ar", "k", "jk", "clr", "clc":
        assert_allclose(
            res.test(test, 1.2).pvalue, iv.test(test, 1.2).pvalue, rtol=1e-7
        )
        assert_allclose(
            res.conf_set(test).intervals, iv.conf_set(test).intervals, rtol=1e-6
        )
    nulls = res.params["b"] + res.bse["b"] * np.array([-2, 1])
    prior = stats.norm(1, 1)
    for test, options in [
        ("cqlr", {}),
        ("pi", {"plug_in": "raw"}),
        ("ecs", {"prior": prior}),
    ]:
        expected = iv.pvalue_curve(test, nulls, **options)
        assert_allclose(res.pvalue_curve(test, nulls, **options), expected, atol=0.004)


def test_centred_iterated_gmm_matches_linearmodels():
    data = simulate(0, f=20).assign(one=1.0)
    bounds = {"a": (-9, 9), "b": (-9, 9)}
    res = GMM.from_formula("y - a - b * x ~ z1 + z2 + z3", data, bounds).fit(
        "iterated", center=True
    )
    other = IVGMM(data.y, data.one, data.x, data.filter(regex="^z"), center=True)
    other = other.fit(iter_limit=100, tol=1e-20, center=True)
    assert_allclose([res.params, res.bse], [other.params, other.std_errors], rtol=1e-6)
    assert_allclose(res.j_test().statistic, other.j_stat.stat, rtol=1e-6)


def test_functions_formulas_and_jacobians_agree(growth):
    expected = fit_growth(growth)
    for given in None, jacobian:
        res = GMM(moments, growth, GROWTH_BOUNDS, jacobian=given).fit()
        assert_allclose(res.params, expected.params, rtol=1e-6)
        for test in "k", "clr":
            assert_allclose(
                res.test(test, (1, 0.2)).pvalue,
                expected.test(test, (1, 0.2)).pvalue,
                1e-8,
            )


def test_ways_to_write_an_equation(growth):
    def scalar_only(x, b):
        return np.exp(float(b) * x)

    expected = fit_growth(growth).k_test((1, 0.2)).statistic
    data = growth | {"odd name": growth["x"]}
    for formula, name in [
        ("y - a * np.exp(lambda * Q('odd name')) ~ z1 + z2 + z3", "lambda"),
        ("y = a * scalar_only(x, b) ~ z1 + z2 + z3", "b"),
        ("y = a * where(x >= 0, exp(b * x), 1 / exp(-b * x)) ~ z1 + z2 + z3", "b"),
        (["y = a * exp(b * x) ~ z1", "y = a * exp(b * x) ~ 0 + z2 + z3"], "b"),
    ]:
        res = GMM.from_formula(formula, data, {"a": (0.2, 3), name: (-1, 1)}).fit()
        assert_allclose(res.k_test((1, 0.2)).statistic, expected, rtol=1e-8)


def test_the_search_is_global():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 200)
    data = {"x": x, "y": np.sin(17 * x) + 0.2 * rng.normal(size=200)}
    spec = "y = a * sin(w * x) ~ 0 + np.sin(17 * x) + np.cos(17 * x) + np.sin(16 * x)"
    res = GMM.from_formula(spec, data, {"a": (0, 2), "w": (1, 40)}, start=(1, 3)).fit()
    assert res.converged
    assert_allclose(res.params, [1, 17], atol=0.1)


@pytest.mark.slow
def test_cqlr_and_ecs_against_a_dense_grid(growth):
    res, null = fit_growth(growth), np.array([1.05, 0.15])
    axes = [
        low + (high - low) * (np.arange(n) + 0.5) / n
        for (low, high), n in zip(GROWTH_BOUNDS.values(), (250, 60), strict=True)
    ]
    own = moments(null, growth)
    xi = stats.qmc.MultivariateNormalQMC(np.zeros(4), own.T @ own, rng=0).random(4096)
    xi = np.vstack([own.sum(0), xi])
    least, total = np.inf, 0
    for theta in np.stack(np.meshgrid(*axes), -1).reshape(-1, 2):
        f = moments(theta, growth)
        star = f.sum(0) + (xi - xi[0]) @ np.linalg.solve(own.T @ own, own.T @ f)
        s = np.einsum("bi,bi->b", star @ np.linalg.inv(f.T @ f), star)
        least, total = np.minimum(least, s), total + np.exp(-s / 4) / (250 * 60)
    s_null = np.sum(xi @ np.linalg.inv(own.T @ own) * xi, axis=1)
    for test, values in ("cqlr", s_null - least), ("ecs", s_null + 4 * np.log(total)):
        found = res.test(test, null)
        assert_allclose(found.statistic, values[0], atol=0.06)
        assert_allclose(found.pvalue, np.mean(values[1:] >= values[0]), atol=0.01)


def test_the_rank_statistic_is_the_minimum_over_combinations(growth):
    null = [1.05, 0.15]
    f, slopes = moments(null, growth), jacobian(null, growth)
    rest = slopes - np.einsum(
        "ni,ijp->njp",
        f,
        np.linalg.solve(f.T @ f, f.T @ slopes.reshape(300, 8)).reshape(4, 4, 2),
    )

    def length(angle):
        rows = rest @ [np.cos(angle), np.sin(angle)]
        return rows.sum(0) @ np.linalg.solve(rows.T @ rows, rows.sum(0))

    start = min(np.linspace(0, np.pi, 2000), key=length)
    best = optimize.minimize_scalar(
        length, bounds=(start - 0.002, start + 0.002), options={"xatol": 1e-10}
    )
    assert_allclose(fit_growth(growth).clr_test(null).details["r"], best.fun, rtol=1e-6)


@pytest.mark.parametrize("b", [-0.2, 0.3])
def test_subvector_s_and_k(growth, b):
    res = fit_growth(growth)
    best = optimize.minimize_scalar(
        lambda a: s_statistic((a, b), growth),
        bounds=(0.6, 1.4),
        options={"xatol": 1e-10},
    )
    robust, strong = (res.ar_test({"b": b}, nuisance=x) for x in ("robust", "strong"))
    assert_allclose(
        [robust.pvalue, strong.pvalue], stats.chi2.sf(best.fun, [4, 3]), rtol=1e-7
    )
    assert_allclose(robust.details["nuisance"]["a"], best.x, rtol=1e-6)
    joint = res.k_test((best.x, b)).statistic
    assert_allclose(
        res.k_test({"b": b}, nuisance="strong").pvalue, stats.chi2.sf(joint, 1), 1e-5
    )


@pytest.mark.parametrize("test", ["k", "clr", "pi", "cqlr", "ecs"])
def test_projection_is_the_largest_joint_pvalue(growth, test):
    res = fit_growth(growth)
    line = np.column_stack([np.linspace(0.85, 1.15, 61), np.full(61, 0.1)])
    largest = res.pvalue_curve(test, line).max()
    assert_allclose(res.test(test, {"b": 0.1}).pvalue, largest, atol=0.006)


def test_a_boundary_solution_is_reported(growth):
    with pytest.warns(SearchWarning, match="'a' lies on its bound"):
        res = GMM.from_formula(GROWTH, growth, {"a": (1.05, 3), "b": (-1, 1)}).fit()
    assert (res.at_bounds, res.converged, res.params["a"]) == (["a"], True, 1.05)
    assert res.conf_set("ar", "a").touches_bounds
    assert "cut off by bounds" in str(res.summary(tests="ar"))


def test_undefined_points_are_counted():
    growth = growth_data(0, f=100)
    model = GMM.from_formula(
        "y = exp(b**1.5 * x + b / 9) ~ z1 + z2", growth, {"b": (-1, 1)}
    )
    with pytest.warns(SearchWarning, match="at 128 of 256 points"):
        res = model.fit()
    with pytest.warns(SearchWarning, match="cannot be tested"):
        found = res.conf_set("cqlr")
    assert found.n_undefined > 0
    assert found.hull[0] >= -1e-4
    assert "not finite" in str(found)
    with pytest.warns(SearchWarning, match="at 1 of the points"):
        assert np.isnan(res.pvalue_curve("k", [-0.5, 0.1])).tolist() == [True, False]
    with pytest.raises(ValueError, match="not finite at the null"):
        res.ar_test(-0.5)


def test_formula_results_pickle(growth):
    res = fit_growth(growth)
    before = res.cqlr_test((1, 0.2))
    assert pickle.loads(pickle.dumps(res)).cqlr_test((1, 0.2)) == before


def test_many_rows_are_compressed_without_loss(monkeypatch):
    data = growth_data(0, n=400)
    compressed = fit_growth(data)
    assert alternatives(compressed._process).basis.shape[1] < 100
    expected = compressed.cqlr_test((1, 0.2)).pvalue
    monkeypatch.setattr("weakiv._search.nodes.cells._LONG", 1000)
    assert_allclose(fit_growth(data).cqlr_test((1, 0.2)).pvalue, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "bounds", "message"),
    [
        (
            "y - a * xx ~ z1",
            {"a": (0, 1)},
            "'xx'.*neither a column nor a parameter.*mean 'x'",
        ),
        ("y - x * w1 ~ z1", {"x": (0, 1)}, "'x' is both a parameter and a column"),
        ("y - a * x ~ z1", {"a": (0, 1), "b": (0, 1)}, "'b' is in no equation"),
        ("y - a * x^2 ~ z1", {"a": (0, 1)}, r"write '\*\*'"),
        ("y - a * x", {"a": (0, 1)}, "needs a '~'"),
        ("y - a * x ~ 0", {"a": (0, 1)}, "no instruments"),
        ("y - a * x ~ z1", {"a": (0, np.inf)}, "bounds of 'a' must be finite"),
        ("y - a * x ~ z1", [(0, 1)], "bounds must be a dict"),
        (
            "y - a - b * x ~ 1",
            {"a": (0, 1), "b": (0, 1)},
            r"fewer moments \(1\) than param",
        ),
        (
            "y - a * x ~ z1 + I(2 * z1)",
            {"a": (0, 1)},
            r"redundant: the instrument 'I\(2 \* z1",
        ),
        ("y - log(a) * x ~ z1", {"a": (-2, -1)}, "NaN or inf at all"),
    ],
)
def test_bad_formulas(growth, formula, bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GMM.from_formula(formula, growth, bounds).fit()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda t, d: moments(t, d).T, {}, "not transposed or averaged"),
        (lambda t, d: moments(t, d)[: 300 - (t[0] > 2)], {}, "at every theta"),
        (moments, {"jacobian": lambda t, d: -jacobian(t, d)}, "jacobian disagrees"),
        (
            moments,
            {"jacobian": lambda t, d: jacobian(t, d).sum(0)},
            r"must return \(300, 4, 2\)",
        ),
        (moments, {"start": (9, 0)}, "start has a = 9, outside"),
        ("y ~ x", {}, "use from_formula"),
    ],
)
def test_bad_functions(growth, function, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GMM(function, growth, GROWTH_BOUNDS, **options).fit()


def test_bad_calls(growth):
    res = fit_growth(growth)
    with pytest.raises(ValueError, match="null has a = 0, outside its bounds"):
        res.ar_test()
    with pytest.raises(ValueError, match="needs a single parameter"):
        res.k_test((1, 0), alternative="larger")
    with pytest.raises(ValueError, match="for linear IV"):
        res.pstar_test((1, 0))
    with pytest.raises(MemoryLimitError, match="Lower resolution"):
        res.conf_set("ar", resolution=10**5)


JOINT = ["ar", "k", "jk", "clr", "clc", "pi", "cqlr", "ecs"]


@pytest.mark.slow
def test_joint_size_when_weakly_identified():
    reps = 300
    fits = (fit_growth(growth_data(seed, n=140, f=0.5)) for seed in range(reps))
    pvalues = np.array([[res.pvalue_curve(x, (1, 0.3)) for x in JOINT] for res in fits])
    assert_allclose(np.mean(pvalues < 0.1, axis=0), 0.1, atol=3 * np.sqrt(0.09 / reps))


@pytest.mark.slow
def test_subvector_size_when_weakly_identified():
    reps, rejections = 100, []
    for seed in range(reps):
        res = fit_growth(growth_data(seed, n=140, f=0.5))
        cases = [("b", 0.3, "strong"), ("a", 1, "robust")]
        rejections.append(
            [
                [
                    quietly(res.pvalue_curve, x, null, name, nuisance=how) < 0.25
                    for x in JOINT
                ]
                for name, null, how in cases
            ]
        )
    strong, robust = np.mean(rejections, axis=0)
    error = 2.5 * np.sqrt(0.25 * 0.75 / reps)
    assert_allclose(strong, 0.25, atol=error)
    assert (robust < 0.25).all()
