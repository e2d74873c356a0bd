"""``xb()`` in GMM formulas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats  # noqa: F401  (the formulas call them)

from tests.designs import quietly
from tests.structural_designs import counts, indexed_poisson, poisson
from weakiv import GMM, IV, CollinearityWarning


def linear(seed=0, strength=0.5, rows=400):
    rng = np.random.default_rng(seed)
    z1, z2, w, u, v = rng.normal(size=(5, rows))
    region = rng.choice(list("abc"), rows)
    x = strength * (z1 + z2) + w + v + u / 2
    y = 1e4 + x + 2 * w + (region == "b") + u
    unit, year = np.divmod(np.arange(rows), 8)
    columns = {"y": y, "x": x, "w": 1e3 * w, "z1": z1, "z2": z2, "region": region}
    return pd.DataFrame(columns).assign(unit=unit, year=2000 + year, size=np.exp(v / 3))


@pytest.mark.parametrize("method", ["cue", "twostep"])
def test_an_index_is_its_terms_written_out(method):
    data = counts(0, controls=3)
    indexed, written = (x(data).fit(method) for x in (indexed_poisson, poisson))
    assert list(indexed.params.index) == ["b", "Intercept", "w0", "w1", "w2"]
    order = ["b", "c", "g_w0", "g_w1", "g_w2"]
    assert_allclose(indexed.params, written.params[order], atol=1e-6)
    assert_allclose(indexed.bse, written.bse[order], 1e-5)
    assert indexed.bounds["w0"] == (-np.inf, np.inf)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "size"}, {"subset": "region != 'a'"}]
)
def test_a_linear_index_is_2sls(options):
    data = linear()
    data.loc[::17, "w"] = np.nan
    formula = "y - xb(x + w + C(region)) ~ z1 + z2 + w + C(region)"
    res = GMM.from_formula(formula, data, **options).fit("onestep")
    iv = IV.from_formula("y ~ w + C(region) + [x ~ z1 + z2]", data, **options)
    iv = iv.fit(cov_type="HC0")
    assert_allclose(res.params[iv.params.index], iv.params, 1e-6)
    assert_allclose(res.bse[iv.params.index], iv.bse, 1e-6)
    assert res.n_dropped == iv.n_dropped


@pytest.mark.parametrize("strength", [0.5, 0.02])
def test_a_coefficient_without_bounds_has_the_whole_line(strength):
    data = linear(1, strength).assign(y=lambda d: d.y - 1e4 - d.w / 500)
    res = GMM.from_formula("y - xb(0 + x) ~ 0 + z1 + z2", data).fit()
    iv = IV.from_formula("y ~ 0 + [x ~ z1 + z2]", data).fit("cue", "HC0")
    assert res.params["x"] == pytest.approx(iv.params["x"], rel=1e-5)
    for test in "ar", "clr":
        found = pickle.loads(pickle.dumps(res)).conf_set(test)
        assert_allclose(found.intervals, iv.conf_set(test).intervals, 1e-4)
        assert found.is_bounded == (strength > 0.1) and not found.touches_bounds


def test_an_index_is_differenced_and_its_intercept_dropped():
    data = linear().sample(frac=0.9, random_state=0)
    panel = {"unit": "unit", "time": "year"}
    formula = (
        "diff(y - b * x - xb(w + C(year))) ~ diff(z1) + diff(z2) + diff(w) + C(year)"
    )
    with pytest.warns(CollinearityWarning, match="'Intercept'"):
        res = GMM.from_formula(formula, data, {"b": (-5, 5)}, **panel).fit("onestep")
    formula = "diff(y) ~ diff(w) + C(year) + [diff(x) ~ diff(z1) + diff(z2)]"
    iv = IV.from_formula(formula, data, **panel).fit()
    assert_allclose(res.params[["b", "w"]], iv.params[["diff(x)", "diff(w)"]], 1e-6)
    assert res.params["C(year)[T.2001]"] == pytest.approx(iv.params["Intercept"], 1e-5)
    assert res.collinear == pickle.loads(pickle.dumps(res)).collinear == ["Intercept"]
    assert "Dropped as collinear: 'Intercept'" in str(res.summary(tests="wald"))


def test_a_name_is_shared_unless_it_has_a_prefix():
    data = pl.from_pandas(linear().assign(y=lambda d: d.y - 1e4))
    equations = ["y - xb(w) ~ w", "x - xb(w{}) ~ w"]
    shared, apart = (
        GMM.from_formula([x.format(prefix) for x in equations], data).fit()
        for prefix in ("", ", prefix='first'")
    )
    assert list(shared.params.index) == ["Intercept", "w"]
    assert list(apart.params.index[2:]) == ["first_Intercept", "first_w"]
    assert apart.params["first_w"] == pytest.approx(
        np.polyfit(data["w"], data["x"], 1)[0]
    )


def test_a_coefficient_may_have_bounds_and_a_start():
    formula, data = "y - xb(x + w) ~ z1 + z2 + w", linear()
    model = GMM.from_formula(formula, data, {"x": (2, 3)}, start={"x": 2.5, "w": 0})
    assert quietly(model.fit).at_bounds == ["x"]
    with pytest.raises(ValueError, match="start names 'ww'"):
        GMM.from_formula(formula, data, start={"ww": 0})


def test_a_function_without_a_known_derivative():
    data = linear().assign(high=lambda d: 1.0 * (d.x > 0))
    numerical, exact = (
        GMM.from_formula(f"high - {cdf}(xb(z1 + w)) ~ z1 + w", data).fit()
        for cdf in ("stats.norm.cdf", "special.ndtr")
    )
    assert exact._process.has_exact_slopes and not numerical._process.has_exact_slopes
    assert_allclose(numerical.params, exact.params, 1e-6)
    assert_allclose(numerical.bse, exact.bse, 1e-6)


def test_the_users_own_xb_keeps_its_meaning():
    def xb(values):
        return 2 * values

    res = GMM.from_formula("x - b * xb(z1) ~ z1 - 1", linear(), {"b": (-5, 5)}).fit()
    assert list(res.params.index) == ["b"]


@pytest.mark.parametrize(
    ("formula", "bounds", "told"),
    [
        ("y - b * xb(x + w) ~ z1 + z2 + w", {"b": (0, 5)}, "cannot be told from"),
        ("y - xb(x, w) ~ z1", None, "Cannot read 'xb"),
        ("y - xb() ~ z1", None, "has no terms"),
        ("y - xb(x + ww) ~ z1", None, "no column 'ww'"),
        ("y - xb(x) ~ z1", {"b": (0, 1)}, "'b' is in no equation"),
    ],
)
def test_errors_name_the_mend(formula, bounds, told):
    with pytest.raises(ValueError, match=told):
        GMM.from_formula(formula, linear(), bounds)


def test_a_control_that_is_no_instrument_is_not_dropped():
    with pytest.raises(ValueError, match="fewer moments"):
        GMM.from_formula("y - xb(x + w) ~ z1", linear()).fit()


def with_a_skewed_outcome(seed, rows=320):
    z1, z2, z3, w, v, e = np.random.default_rng(seed).normal(size=(rows, 6)).T
    x = 0.5 * z1 + 0.4 * z2 + 0.5 * v
    y = np.exp(0.3 + 0.3 * x + 0.2 * w + 0.2 * v + 0.3 * e)
    return {"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3}


@pytest.mark.parametrize(
    "options",
    [("HAC", {"maxlags": 3}), ("cluster", {"groups": np.arange(320) // 8})],
)
def test_an_index_does_not_run_off_to_a_thin_point_when_rows_are_dependent(options):
    formula = "y * exp(-(b * x + xb(w))) - 1 ~ z1 + z2 + z3 + w"
    for seed in range(5, 9):
        data = with_a_skewed_outcome(seed)
        res = GMM.from_formula(formula, data, {"b": (-1, 1.5)}).fit("cue", *options)
        assert res.params.tolist() == pytest.approx([0.3, 0.3, 0.2], abs=0.15)


def test_unidentified_coefficients_have_sets_without_ends():
    z1, z2, z3, v, e = np.random.default_rng(3).normal(size=(5, 300))
    data = {"x": 2 + v, "y": v + e, "z1": z1, "z2": z2, "z3": z3}
    res = GMM.from_formula("y - xb(x) ~ z1 + z2 + z3", data).fit()
    same = IV.from_formula("y ~ [x ~ z1 + z2 + z3]", data).fit(cov_type="HC0")
    assert not same.conf_set("ar").is_bounded
    assert not res.conf_set("ar").is_bounded
    for nuisance in "robust", "strong":
        assert res.conf_set("ar", "x", nuisance=nuisance).hull == (-np.inf, np.inf)
