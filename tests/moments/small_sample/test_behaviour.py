"""What ``small_sample=True`` promises, in every model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import (
    COVARIANCES,
    FORMULA,
    fit,
    limit_problem,
    quietly,
    simulate,
    two_regressors,
)
from tests.small_designs import DESIGNS, Case, clusters, svar
from weakiv import IV, UnavailableError

SIX = "ar", "k", "clr", "pi", "cqlr", "ecs"
PANEL = {
    "two-way": ("cluster", {"groups": ["g", "t"]}),
    "driscoll-kraay": ("driscoll-kraay", {"maxlags": 2}),
    "panel HAC": ("HAC", {"maxlags": 2}),
    "cluster": ("cluster", {"groups": "g"}),
    "HC1": ("HC1", None),
    "nonrobust": ("nonrobust", None),
}


def pvalues(res, null, tests=SIX, **options):
    return np.array([res.pvalue_curve(test, null, **options) for test in tests])


def draw(name, small_sample=True, seed=0):
    rng = np.random.default_rng(seed)
    return quietly(DESIGNS[name], rng, Case(60, 0.5, 0.3), small_sample)


@pytest.fixture(params=["null", "reduced_form"])
def calibrated(request):
    return {"residuals": request.param, "small_sample": True}


def panel_fit(data, cov, calibrated, spec=FORMULA):
    model = IV.from_formula(spec, data, unit="g", time="t")
    return quietly(model.fit, "2sls", *PANEL[cov], **calibrated)


@pytest.fixture
def long():
    return simulate(1, n=800).assign(t=np.arange(800) // 40)


@pytest.mark.parametrize("cov", PANEL)
def test_units_instruments_and_row_order_change_nothing(long, cov, calibrated):
    other = long.sample(frac=1, random_state=0)
    other = other.assign(
        y=1e3 * other.y + 7, x=other.x / 10, z1=other.z1 * 50 - other.z2
    )
    expected = pvalues(panel_fit(long, cov, calibrated), 0.7)
    assert_allclose(
        pvalues(panel_fit(other, cov, calibrated), 7e3), expected, rtol=1e-4
    )


@pytest.mark.parametrize("cov", PANEL)
@pytest.mark.parametrize("effect", ["g", "t"])
def test_absorbed_effects_equal_their_dummies(long, cov, effect, calibrated):
    absorbed = panel_fit(long, cov, calibrated, f"{FORMULA} | {effect}")
    dummies = panel_fit(long, cov, calibrated, f"{FORMULA} + C({effect})")
    assert_allclose(pvalues(absorbed, 0.7), pvalues(dummies, 0.7), rtol=1e-5)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
def test_frequency_weights_equal_repeated_rows(cov, calibrated):
    data = simulate(2, n=120).assign(count=np.arange(120) % 3 + 1)
    weighted = IV.from_formula(FORMULA, data, freq_weights="count")
    weighted = weighted.fit("2sls", *COVARIANCES[cov], **calibrated)
    repeated = fit(data.loc[data.index.repeat(data["count"])], cov, **calibrated)
    assert_allclose(pvalues(weighted, 0.6), pvalues(repeated, 0.6), rtol=1e-6)
    assert_allclose(weighted.effective_size, repeated.effective_size)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster", "bartlett"])
def test_the_calibration_fades(cov, calibrated):
    data = simulate(0, n=40_000).assign(g=np.arange(40_000) // 5)
    found = [
        pvalues(fit(data, cov, **calibrated | {"small_sample": x}), [0.6, 1])
        for x in (False, True)
    ]
    assert_allclose(*found, atol=0.004)


def test_it_fades_for_homoskedastic_subvectors_and_regions():
    data, spec = two_regressors(0, n=20_000), "y ~ w1 + [x + x2 ~ z1 + z2 + z3 + z4]"
    plain, res = (fit(data, spec=spec, small_sample=x) for x in (False, True))
    for test in "ar", "k", "clr":
        for null in {"x": 0.8}, {"x": 0.8, "x2": 0.4}:
            found = [x.test(test, null).statistic for x in (plain, res)]
            assert found[0] != found[1]
            assert_allclose(*found, rtol=0.01)


def test_it_fades_in_a_var():
    fits = [
        svar(np.random.default_rng(0), Case(3000, 0.5), x, k=2, horizon=3, n=6000)
        for x in (False, True)
    ]
    nulls = fits[0][0].conf_set("clr").intervals[0]
    assert_allclose(pvalues(fits[1][0], nulls, ["clr"]), 0.05, atol=0.012)


@pytest.mark.parametrize(
    "name", ["25-unequal", "115-periods", "two-way", "euler", "svar"]
)
def test_sets_are_whole_and_end_at_the_level(name):
    res, _ = draw(name)
    for test in "ar", "clr", "pi", "cqlr":
        found = res.conf_set(test)
        ends = [x for x in np.ravel(found.intervals) if x not in found.bounds]
        assert len(found.intervals) <= 2 and ends
        assert_allclose(res.pvalue_curve(test, ends), 0.05, atol=2e-4)


@pytest.mark.parametrize(
    "name", ["25-unequal", "115-periods", "euler", "quantile", "svar"]
)
def test_answers_repeat_and_survive_storing(name):
    (res, null), (plain, _) = draw(name), draw(name, False)
    tests = "ar", "clr", "cqlr"
    expected = pvalues(res, null, tests)
    assert np.all(expected != pvalues(plain, null, tests))
    assert_allclose(res.params, plain.params)
    for other in draw(name)[0], pickle.loads(pickle.dumps(res)):
        assert other.small_sample
        assert_allclose(pvalues(other, null, tests), expected, rtol=1e-7)


@pytest.mark.parametrize("cov", ["nonrobust", "cluster"])
def test_a_region_is_calibrated_and_stays_so(cov, calibrated):
    spec = "y ~ w1 + [x + x2 ~ z1 + z2 + z3 + z4]"
    res = fit(two_regressors(0, 40, 40, n=120), cov, spec, **calibrated)
    region = pickle.loads(pickle.dumps(res.conf_set("ar", resolution=32)))
    edge = res.ar_test({"x": res.conf_set("ar", "x").intervals[0][1]})
    assert_allclose(edge.pvalue, 0.05, atol=1e-3)
    points = res.params[["x", "x2"]].to_numpy() + np.linspace(0, 0.6, 300)[:, None]
    accepted = res.pvalue_curve("ar", points) >= 0.05
    assert [tuple(x) in region for x in points] == accepted.tolist()
    assert 0 < accepted.sum() < len(points)


def test_summaries_and_tables_say_when_a_sample_is_small():
    plain, res = draw("25-unequal", False)[0], draw("25-unequal")[0]
    size = f"{res.effective_size:.0f} effective clusters"
    text = " ".join(str(plain.summary()).split())
    assert f"effectively small: {size}" in text
    assert f"PI, small sample {res.pi_test(0).pvalue:.4f} {res.conf_set()}" in text
    assert "effectively small" not in str(res.summary())
    assert f"calibrated ({size})" in str(res.summary())
    table = " ".join(str(weakiv.compare([plain, res], tests=["ar"])).split())
    assert "Column 1: The sample is effectively small" in table
    assert "Column 2: The sample" not in table and "calibrated" in table
    assert "small" not in str(fit(simulate(0, n=5000), "HC1").summary(tests=["ar"]))


def test_the_option_is_never_ignored(data):
    mean, cov = limit_problem(0)
    with pytest.raises(UnavailableError, match="only estimates"):
        weakiv.ReducedFormIV(*np.split(mean, 2), cov).fit(small_sample=True)
    with pytest.raises(ValueError, match="twice"):
        fit(data, small_sample=True).ar_test(use_f=True)
    with pytest.raises((TypeError, ValueError), match="small_sample"):
        fit(data, small_sample="yes")


def test_too_few_clusters_for_the_level():
    rng = np.random.default_rng(0)
    res = quietly(clusters, rng, Case(30, 0.5), True, sizes=[20] * 5, k=1)[0]
    with pytest.raises(
        UnavailableError, match=r"too few clusters.* needs 6, and there are 5"
    ):
        res.conf_set()
    assert 0 < res.ar_test(alpha=0.1).pvalue < 1
    assert "too few clusters" in str(res.summary())
    assert "too few clusters" not in str(res.summary(alpha=0.1))


def test_two_noisy_treated_clusters_prove_nothing():
    groups = np.arange(500) // 10
    z = 1.0 * (groups < 2)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        u, v = (rng.normal(size=(50, 2))[groups] + rng.normal(size=(500, 2))).T
        model = IV(u * (1 + 9 * z), 3 * z + v, z)
        res = quietly(
            model.fit, "2sls", "cluster", {"groups": groups}, small_sample=True
        )
        assert res.pvalue_curve("ar", np.linspace(-20, 20, 41)).min() > 0.05
    assert "even calibrated tests" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("n", "kernel", "maxlags"),
    [(1100, "qs", 20), (1100, "qs", 4), (20_000, "bartlett", 60)],
)
def test_a_long_kernel_gives_way_to_a_quicker_one(monkeypatch, n, kernel, maxlags):
    model = IV.from_formula(FORMULA, simulate(0, n=n))
    options = {"cov_kwds": {"kernel": kernel, "maxlags": maxlags}, "small_sample": True}
    quick = model.fit(cov_type="HAC", **options)
    monkeypatch.setattr("weakiv._covariance.kernels._QUICK_ROOT", np.inf)
    slow = model.fit(cov_type="HAC", **options)
    assert quick.effective_size != slow.effective_size
    assert_allclose(
        *(pvalues(x, [0.7, 1.2], ["ar", "clr"]) for x in (quick, slow)), atol=0.01
    )


def test_parzens_kernel_over_a_long_series():
    res = fit(simulate(0, n=60_000), "parzen", small_sample=True)
    assert 1000 < res.effective_size < 60_000
