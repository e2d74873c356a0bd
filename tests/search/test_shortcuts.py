"""The quick ways give what the slow ways do."""

import io
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.designs import (
    TWO,
    fit,
    fit_growth,
    growth_data,
    quantile_design,
    quietly,
    simulate,
    two_regressors,
)
from weakiv import GMM, IV, MemoryLimitError, QuantileIV, _work
from weakiv._inference.at_null.ar import AR
from weakiv._inference.whole_process import ecs
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._moments.nonlinear.sketch import sketch
from weakiv._numerics.linalg import ridge_inverse, surely_finite
from weakiv._numerics.points import scatter
from weakiv._search.minima.best import minima


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_g_and_d_need_only_the_noise_of_g(cov):
    process = fit(two_regressors(0), cov, TWO)._process
    theta = np.random.default_rng(0).standard_cauchy((50, 2))
    for order in None, (1, 0):
        expected = process.moments(theta, order).value
        assert_allclose(process.expansions(theta, order), expected, atol=1e-10)


def with_and_without_a_survey(monkeypatch, find):
    quick = find()
    monkeypatch.setattr(AR, "level_of_s", lambda self, process: None)
    return quick.intervals, find().intervals


@pytest.mark.parametrize("seed", range(6))
def test_ar_ends_from_eigenvalues(monkeypatch, seed):
    data = simulate(seed, n=300, k=45, f=[0, 0.5, 30][seed % 3], invalid=seed // 5)
    found = with_and_without_a_survey(
        monkeypatch, lambda: fit(data, "HC0").conf_set("ar", alpha=0.3)
    )
    assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_projected_ar_from_the_minima(monkeypatch, seed):
    data = two_regressors(seed, [1, 3, 8, 1e4][seed % 4], [3, 30][seed // 4])
    found = with_and_without_a_survey(
        monkeypatch, lambda: fit(data, "HC1", TWO).conf_set("ar", "x")
    )
    assert_allclose(*found, rtol=1e-6)


def waves(seed, n=3000):
    """A weakly identified model whose S has several minima."""
    data = simulate(seed, n=n, f=3)
    data["y"] = np.sin(1.5 * data.x) + (data.y - 1 - data.x)
    return GMM.from_formula("y - sin(b * x) ~ z1 + z2 + z3", data, {"b": (-3, 3)}), data


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options", [("cue", "HC0"), ("twostep", "HC0"), ("cue", "cluster", {"groups": "g"})]
)
def test_a_sketch_loses_no_minimum(monkeypatch, seed, options):
    slow = quietly(waves(seed)[0].fit, *options)
    expected = np.sort(minima(slow._process).rivals(3), axis=0)
    monkeypatch.setattr("weakiv._moments.nonlinear.sketch.MANY_ROWS", 2000)
    quick = quietly(waves(seed)[0].fit, *options)
    assert sketch(quick._process, 6 / np.pi * scatter(1, 8))
    assert_allclose(quick.params, slow.params, atol=1e-5)
    assert_allclose(
        np.sort(minima(quick._process).rivals(3), axis=0), expected, atol=1e-4
    )


def test_a_sketch_that_errs_between_its_trials_is_refused(monkeypatch):
    monkeypatch.setattr("weakiv._moments.nonlinear.sketch.MANY_ROWS", 2000)
    model = GMM.from_formula(
        "y - sin(b * x) ~ z1", simulate(0, n=2500), {"b": (-300, 300)}
    )
    assert sketch(quietly(model.fit)._process, 600 / np.pi * scatter(1, 8)) is None


def test_a_sketch_with_two_weak_parameters(monkeypatch):
    data = growth_data(0, n=2500, f=1)
    slow = fit_growth(data)
    monkeypatch.setattr("weakiv._moments.nonlinear.sketch.MANY_ROWS", 2000)
    assert_allclose(fit_growth(data).params, slow.params, atol=1e-5)


@pytest.mark.parametrize("way", ["by row", "lagged", "outside data"])
def test_only_a_function_of_each_row_is_sketched(monkeypatch, way):
    monkeypatch.setattr("weakiv._moments.nonlinear.sketch.MANY_ROWS", 2000)
    data = simulate(0, n=2500, f=30)

    def moments(theta, d):
        z = {
            "by row": d.z1,
            "lagged": d.z1 + np.roll(d.z2, 1),
            "outside data": data.z1.to_numpy(),
        }
        return (d.y - 1 - theta[0] * d.x).to_numpy() * np.asarray(z[way])

    res = GMM(moments, data, {"b": (-9, 9)}).fit()
    assert (sketch(res._process, scatter(1, 8)) is None) == (way != "by row")
    assert abs(moments(res.params.to_numpy(), data).mean()) < 1e-7


@pytest.mark.parametrize("weighted", [False, True])
def test_quantile_regressions_from_a_smaller_problem(monkeypatch, weighted):
    rng = np.random.default_rng(0)
    y, x, z = quantile_design(rng, False, 0.5, 0.3, n=2500, k=2)
    w = np.column_stack([rng.normal(size=2500), np.arange(2500) < 7])
    model = QuantileIV(
        y, x, z, w, weights=rng.uniform(1, 3, 2500) if weighted else None
    )
    slow = model.fit(0.3)
    monkeypatch.setattr("weakiv._estimators.quantile.regression._MANY_ROWS", 500)
    assert_allclose(model.fit(0.3).params, slow.params, rtol=1e-8)


def test_a_summary_keeps_to_its_budget():
    text = " ".join(
        str(quietly(fit, simulate(0, n=600, k=130), "HC0").summary()).split()
    )
    assert " AR " in text and "tests=['k', 'clr', 'pi', 'cqlr', 'ecs']" in text
    assert "method='ujive'" in text  # which is the mend here, and not the calibration
    three = fit(simulate(0, n=100, k=4), "HC0", "y ~ [x + w1 + w2 ~ z1 + z2 + z3 + z4]")
    assert "small_sample=True takes long" in " ".join(str(three.summary()).split())


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.summary(),
        lambda res: res.ar_test(bootstrap=True),
        lambda res: res.cqlr_test(),
        lambda res: res.model.fit(cov_type="HC1"),
    ],
)
def test_each_call_has_one_bar_that_claims_no_share(monkeypatch, data, call):
    res, terminal = fit(data, "HC1"), io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(_work, "_DELAY", 0)
    call(res)
    assert "weakiv" in terminal.getvalue() and "%" not in terminal.getvalue()


def test_the_memory_limit_holds(monkeypatch):
    rng = np.random.default_rng(0)
    model = IV(*rng.normal(size=(2, 20_000)), rng.normal(size=(20_000, 30)))
    monkeypatch.setenv("WEAKIV_MEMORY_GB", "0.02")
    tracemalloc.start()
    with pytest.raises(MemoryLimitError, match="parzen"):
        model.fit(cov_type="HAC", cov_kwds={"kernel": "qs"}).ar_test()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.02e9


def test_many_moments_are_rotated_without_their_frame():
    rng = np.random.default_rng(0)
    process = KroneckerProcess(rng.normal(size=(120, 3)), np.eye(3))
    nulls = process.at(rng.normal(size=(5, 2)))
    assert_allclose(
        nulls.rotated, (nulls.frame @ nulls.g[..., None])[..., 0], atol=1e-12
    )


@pytest.mark.parametrize("size", [1, 3, 6, 8])
def test_many_small_inverses_at_once(size):
    a = np.random.default_rng(size).normal(size=(4, 5, size, size))
    back = a.swapaxes(-1, -2)
    expected = np.linalg.solve(back @ a + 0.01 * np.eye(size), back)
    assert_allclose(ridge_inverse(a, 0.01), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("options", [{}, {"alternative": "larger"}, {"prior_scale": 9}])
def test_ecs_by_one_product_and_by_horners_rule(monkeypatch, options):
    res, nulls, found = fit(simulate(3), "HC1"), np.linspace(-3, 3, 7), []
    for most in 0, 100:
        monkeypatch.setattr(ecs, "_FEW_MOMENTS", most)
        found.append(res.pvalue_curve("ecs", nulls, **options))
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, float])
def test_the_sum_of_squares_hides_no_odd_value(odd, dtype):
    values = np.zeros((50_001, 4), dtype)
    assert surely_finite(values) and surely_finite(values[:0])
    values[-1, 2] = odd
    assert not surely_finite(values) and not surely_finite(values[::2, 2])
