"""Functions of a fit's parameters, and restrictions as text."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import weakiv
from tests.designs import quietly
from tests.refined_designs import count, two_regressors

INSTRUMENTS = "z0 + z1 + z2 + z3"
GROUPS = {"groups": np.arange(300) % 60}


def sample(strengths=(200, 200), seed=0):
    """The coefficient of b is 1, and that of x is 0.5."""
    data = pd.DataFrame(two_regressors(np.random.default_rng(seed), *strengths, 300))
    return data.assign(y=data.y + data.b + data.x / 2, w=np.sin(np.arange(300)))


def fit(data, regressors="b + x", **options):
    model = weakiv.IV.from_formula(f"y ~ w + [{regressors} ~ {INSTRUMENTS}]", data)
    return model.fit(**{"cov_type": "HC0"} | options)


def ratio(params):
    return params["b"] / params.x


def test_errors_are_the_delta_methods():
    res = fit(sample())
    (b, x), cov = res.params[["b", "x"]], res.cov_params().loc[["b", "x"], ["b", "x"]]
    found = res.derived(text="b / x", function=ratio, level="exp(b)")
    gradient = np.array([[1 / x, -b / x**2], [1 / x, -b / x**2], [np.exp(b), 0]])
    assert found.params.tolist() == pytest.approx([b / x, b / x, np.exp(b)])
    assert np.allclose(found.cov_params(), gradient @ cov.to_numpy() @ gradient.T)


@pytest.mark.parametrize("nuisance", ["refined", "robust", "strong"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "nonrobust"},
        {"cov_type": "cluster", "cov_kwds": GROUPS},
        {"cov_type": "cluster", "cov_kwds": GROUPS, "small_sample": True},
    ],
)
def test_a_linear_combination_is_a_change_of_parameters(nuisance, options):
    data = sample((100, 20))
    total = fit(data, **options).derived(total="b + 2 * x - 1")
    by_hand = fit(data.assign(x=data.x - 2 * data.b), **options)
    for test in "ar", "clr":
        ours = total.test(test, {"total": 0.7}, nuisance=nuisance)
        theirs = by_hand.test(test, {"b": 1.7}, nuisance=nuisance)
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-3)


@pytest.mark.parametrize("nuisance", ["refined", "robust", "strong"])
@pytest.mark.parametrize("strengths", [(200, 200), (100, 4), (4, 4)])
def test_a_ratio_is_tested_as_fieller_does(nuisance, strengths):
    res = fit(sample(strengths))
    for value in -3, 0.8, 5:
        ours = res.test("ar", f"b / x = {value}", nuisance=nuisance)
        theirs = res.test("ar", f"b = {value} * x", nuisance=nuisance)
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=0.01, abs=1e-6)


def test_a_ratio_whose_denominator_may_be_zero_has_an_unbounded_set():
    data = sample()
    res = fit(data.assign(y=data.y - data.x / 2))
    found = res.derived(ratio="b / x").conf_set("ar")
    (far_below, low), (high, far_above) = found.intervals
    assert (far_below, far_above) == (-np.inf, np.inf)
    for end in low, high:
        at_end = res.ar_test(f"b = {end} * x", nuisance="refined")
        assert at_end.pvalue == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize(
    ("test", "null"),
    [("clr", -1e-4), ("k", 1e-3)],
    ids=["at the corner", "far along a branch"],
)
def test_a_products_narrow_peaks_are_found(test, null):
    data = pd.DataFrame(two_regressors(np.random.default_rng(4), 30, 30, 300))
    data["y"] += 0.3 * data.b + 0.2 * data.x
    res = weakiv.IV.from_formula(f"y ~ [b + x ~ {INSTRUMENTS}]", data).fit(
        cov_type="HC0"
    )
    found = res.derived(product="b * x").test(test, null)
    assert found.pvalue > 0.99
    at = found.details["nuisance"]
    assert at["b"] * at["x"] == pytest.approx(null)


def test_a_function_of_the_only_parameter_has_the_image_of_its_set():
    res = fit(sample(), "b")
    ((low, high),) = res.conf_set("clr").intervals
    middle = (2 * low + high) / 3
    found = res.derived(
        falling="exp(-b)",
        turning="(b - middle)**2",
        pole="1 / (b - middle)",
        partly=f"log(b - {middle / 2 + low / 2})",
    )
    expected = {
        "falling": [np.exp(-high), np.exp(-low)],
        "turning": [0, (high - middle) ** 2],
        "pole": [-np.inf, 1 / (low - middle), 1 / (high - middle), np.inf],
        "partly": [-np.inf, np.log(high - middle / 2 - low / 2)],
    }
    for name, ends in expected.items():
        assert np.ravel(found.conf_set("clr", name).intervals) == pytest.approx(ends)
    at_null = found.clr_test({"falling": 0.4})
    assert at_null.pvalue == pytest.approx(res.clr_test(-np.log(0.4)).pvalue)
    assert found.clr_test({"falling": -1}).pvalue == 0


@pytest.mark.parametrize("nuisance", ["refined", "strong"])
@pytest.mark.slow
def test_a_nonlinear_models_function_is_a_change_of_parameters(nuisance):
    estimates, cov = np.array([0.62, 0.33, 0.21, 0.08]), 0.04**2 * np.eye(4)
    lags = np.arange(4)
    res = weakiv.MinimumDistance.from_model(
        lambda t: t[0] * t[1] ** lags, estimates, cov, {"a": (0, 3), "root": (0, 0.95)}
    ).fit()
    by_hand = weakiv.MinimumDistance.from_model(
        lambda t: t[0] * (1 - t[1]) * t[1] ** lags,
        estimates,
        cov,
        {"total": (0, 5), "root": (0, 0.95)},
    ).fit()
    found = res.derived(total="a / (1 - root)")
    assert found.bse.total == pytest.approx(by_hand.bse.total, rel=1e-5)
    ours, theirs = (
        x.conf_set("k", "total", nuisance=nuisance) for x in (found, by_hand)
    )
    near = [next(x for x in y.intervals if x[0] < 1.4 < x[1]) for y in (ours, theirs)]
    assert near[0] == pytest.approx(near[1], rel=2e-3)


def test_a_function_of_one_parameter_of_gmm_has_that_parameters_test():
    res = count(np.random.default_rng(0), "strong")
    ours = res.derived(rate="exp(b)").clr_test(np.exp(0.15))
    theirs = res.clr_test({"b": 0.15}, nuisance="refined")
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=0.01)


@pytest.mark.slow
def test_it_goes_into_tables_plots_and_pickles():
    found = fit(sample()).derived(ratio=ratio, total="b + x")
    own = found.conf_set(params="ratio")
    assert own.test == "CLR"
    assert pickle.loads(pickle.dumps(found)).conf_set(params="ratio") == own
    assert f"{own:.3}" in str(weakiv.compare([found], tests="clr", digits=3))
    assert "b + x" in str(found.summary(tests="ar"))
    assert "total" in found.plot_pvalues("ar", "total").axes[0].get_xlabel()
    assert found.derived(twice="2 * total").bse.twice == pytest.approx(
        2 * found.bse.total
    )


def test_text_that_names_parameters_is_a_dict():
    res = fit(sample())
    assert res.ar_test("b = 1, x = 0.5").pvalue == res.ar_test([1, 0.5]).pvalue
    joint = res.ar_test("b + x = 1.5, b / x = 2")
    assert joint.null == "b + x = 1.5, b / x = 2"
    assert joint.pvalue == pytest.approx(res.ar_test([1, 0.5]).pvalue)
    assert res.test("wald", "b = x").pvalue == pytest.approx(
        res.wald_test("b = x").pvalue
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.derived(f="bb + x"), "'bb' in 'bb \\+ x' is no parameter"),
        (lambda res: res.derived(f="2 + 2"), "has no parameter in it"),
        (lambda res: res.derived(f="log(-b)"), "no finite value"),
        (lambda res: res.derived(f=lambda b: b), "f must return one number"),
        (lambda res: res.derived(f=3), "f must be text"),
        (lambda res: res.derived(), "Name at least one function"),
        (lambda res: res.ar_test("b > 5"), "Cannot read the restriction"),
        (lambda res: res.ar_test("b = GROUPS"), "'GROUPS' in .* is no parameter"),
        (lambda res: res.ar_test("b >= x"), "Cannot read the restriction"),
        (lambda res: res.ar_test("b = x, 2 * b = 2 * x"), "functions of each other"),
    ],
)
def test_bad_functions_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit(sample()))


def test_a_function_may_be_infinitely_steep_on_a_bound():
    data = sample((200, 30))
    formula = f"y - x / 2 = slope * b + variance * x ~ 0 + {INSTRUMENTS}"
    res = weakiv.GMM.from_formula(formula, data, {"slope": (-5, 5), "variance": (0, 5)})
    res = quietly(res.fit)
    ((low, high),) = res.conf_set("clr", "variance", nuisance="refined").intervals
    found = res.derived(root="sqrt(variance)", inverse="1 / (1 + variance)")
    assert (low, found.bse.root) == (0, np.inf)
    assert "root" in str(found.summary(tests="ar"))
    assert np.ravel(found.conf_set(params="root").intervals) == pytest.approx(
        [0, high**0.5]
    )
    assert np.ravel(found.conf_set(params="inverse").intervals) == pytest.approx(
        [1 / (1 + high), 1]
    )


def test_a_local_fit_reaches_large_ratios():
    formula = f"y = slope * b + other * x ~ 0 + {INSTRUMENTS}"
    bounds = {"slope": (-5, 5), "other": (-5, 5)}
    res = weakiv.GMM.from_formula(formula, sample((200, 15)), bounds).fit(
        search="local"
    )
    found = res.derived(ratio="slope / other").conf_set()
    assert found.hull == (-np.inf, np.inf)
    for value in 105, 1e6, -1e3:
        ours = res.ar_test(f"slope / other = {value}", nuisance="strong")
        theirs = res.ar_test(f"slope = {value} * other", nuisance="strong")
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-4)


def test_where_a_function_is_flat_the_null_is_still_met():
    res = fit(sample((2, 200)))
    for value in 1e-7, 0.5:
        ours = res.ar_test(f"exp(b + x) = {value}", nuisance="refined")
        theirs = res.ar_test(f"b + x = {np.log(value)}", nuisance="refined")
        assert ours.pvalue == pytest.approx(theirs.pvalue, rel=0.01)
    assert res.ar_test("exp(b + x) = -1e-7").pvalue == 0


def test_a_jackknife_fit_keeps_its_tests():
    res = fit(sample(), "b", method="ujive", cov_type="HC0")
    found = res.derived(twice="2 * b").conf_sets()
    assert found.index.equals(res.conf_sets().index)
    assert np.allclose(found.upper, 2 * res.conf_sets().upper, equal_nan=True)


def test_a_function_that_has_changed_is_refused():
    factor = [1]
    found = fit(sample()).derived(scaled=lambda params: factor[0] * params["b"])
    factor[0] = 10
    with pytest.raises(ValueError, match="no longer gives its estimate"):
        found.conf_set("ar")


def distance(estimates, errors, bounds, **options):
    """Each parameter has two estimates of its own."""
    model = weakiv.MinimumDistance.from_model(
        lambda theta: np.tile(theta, 2),
        np.tile(estimates, 2),
        2 * np.diag(np.tile(errors, 2) ** 2),
        bounds,
    )
    return quietly(lambda: model.fit(**options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "least"),
    [
        ("np.log(a) + b", -np.inf),
        ("sqrt(a) * b", 0),
        (lambda x: np.log(x[0]) + x[1], -np.inf),
        ("np.log(a) + np.log(1 - b / 2)", -np.inf),
    ],
)
def test_a_set_follows_a_steep_function_to_the_bound(function, least):
    res = distance([0.1, 0.5], [0.1, 0.05], {"a": (0, 1), "b": (0, 1)})
    found = res.derived(f=function)
    ((low, _),) = quietly(found.conf_set, "ar").intervals
    assert low == pytest.approx(least, abs=1e-4)
    on_bound = res.ar_test({"a": 0}, nuisance="robust").pvalue
    if least < 0:
        far_out = found.ar_test(-40, nuisance="robust")
        assert far_out.pvalue == pytest.approx(on_bound, rel=0.01)


@pytest.mark.parametrize(
    ("function", "null", "limit"),
    [
        ("log(b) + x", -60, "b = 0"),
        ("log(1.5 - b) + tanh(x)", -60, "b = 1.5"),
        ("log(b + x)", -60, "b + x = 0"),
        (lambda theta: math.log(theta["b"]) + theta["x"], -60, "b = 0"),
        ("log(b + x)", 300, "b + x = 1e9"),
    ],
)
def test_a_logarithm_is_followed_beyond_what_floats_can_reach(function, null, limit):
    res = fit(sample((4, 4)))
    found = res.derived(f=function).ar_test(null, nuisance="robust")
    assert found.pvalue == pytest.approx(res.ar_test(limit).pvalue, rel=0.01)


@pytest.mark.parametrize(
    ("function", "null"),
    [
        ("1 / sqrt(-b) + 1 / sqrt(-x)", -5),
        ("1 / sqrt(b * x)", -5),
        ("log(-b - x) + 5 * (b + x < -30)", 5),
    ],
)
def test_no_point_stands_for_a_value_that_the_function_never_takes(function, null):
    data = sample((4, 4))
    res = fit(data.assign(y=data.y - 4 * data.b - 4 * data.x))
    found = quietly(lambda: res.derived(f=function).ar_test(null, nuisance="robust"))
    assert found.pvalue == 0


@pytest.mark.parametrize(
    ("null", "root"),
    [
        ("a ** 2 = 0", 0),
        ("abs(a) = 0", 0),
        ("(a - 0.1) ** 2 = 0", 0.1),
        ("abs(a - 0.1) + 0.001 = 0.001", 0.1),
        ("((a - 0.1) * (a + 2)) ** 2 = 0", 0.1),
    ],
)
def test_a_function_may_only_touch_its_null(null, root):
    res = distance([0.3], [0.4], {"a": (-3, 3.1)})
    expected = res.ar_test({"a": root}).pvalue
    assert res.ar_test(null).pvalue == pytest.approx(expected, rel=1e-6)
    function, value = null.split(" = ")
    assert float(value) in res.derived(f=function).conf_set("ar")


@pytest.mark.parametrize(
    ("function", "pieces"),
    [("np.log(0.5) / np.log(a)", 1), ("a ** 0.05", 1), ("a + (a > 0.1)", 2)],
)
def test_a_steep_function_is_told_from_one_that_jumps(function, pieces):
    res = distance([0.1], [0.1], {"a": (0, 0.9)})
    found = res.derived(f=function).conf_set("ar")
    assert (len(found.intervals), found.hull[0]) == (pieces, 0)


@pytest.mark.parametrize("denominator", [0.002, 0.05])
def test_a_local_ratio_keeps_the_gap_around_zero(denominator):
    given = [1.0, denominator], [0.05, 0.1], {"a": (-3, 3), "b": (-3, 3)}
    local, whole = (
        distance(*given, search=x).derived(r="a / b").conf_set("ar", nuisance="strong")
        for x in ("local", "global")
    )
    assert len(whole.intervals) == 2
    assert np.allclose(local.intervals, whole.intervals, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimates, error, function, value",
    [
        ((0.8, 0.6), 0.15, "sqrt(1 - a) * b", 0.55),
        ((0.1, 0.3), 0.2, "a**0.1 + b", 1.707),
    ],
)
def test_a_local_fit_follows_a_function_that_is_steep_at_a_bound(
    estimates, error, function, value
):
    given = np.array(estimates), error**2 * np.eye(2)
    model = weakiv.MinimumDistance.from_formula(
        ["b1 = a", "b2 = b"], given, {"a": (0, 1), "b": (-1, 1)}
    )
    local, whole = (
        model.fit(search=x).derived(f=function) for x in ("local", "global")
    )
    assert np.isclose(local.ar_test(value).pvalue, whole.ar_test(value).pvalue, 1e-3)
    assert np.allclose(
        local.conf_set("ar").intervals, whole.conf_set("ar").intervals, atol=1e-3
    )
