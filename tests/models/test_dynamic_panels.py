"""Arellano and Bond's instruments and weight, their tests, and linear formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import quietly
from tests.panel_designs import BY_FIRM, dynamic, employment, employment_system, panel
from weakiv import GMM, CovarianceWarning, UnavailableError

# From plm's pgmm in R: the estimates, the errors, and the tests of orders 1 and 2.
PGMM = {
    ("onestep", "sandwich", False): (
        [0.534614, -0.075069, -0.591573],
        [0.166449, 0.067979, 0.167884],
        [-2.493372, -0.359448],
    ),
    ("twostep", "unadjusted", False): (
        [0.474151, -0.052967, -0.513205],
        [0.085303, 0.027284, 0.049345],
        [],
    ),
    ("twostep", "windmeijer", False): (
        [0.474151, -0.052967, -0.513205],
        [0.185398, 0.051749, 0.145565],
        [-1.538450, -0.279683],
    ),
    ("twostep", "windmeijer", True): (
        [0.853895, -0.169886, -0.533119],
        [0.562348, 0.123293, 0.245948],
        [-1.290551, 0.448258],
    ),
}
# From plm 2.6.7, with transformation = "ld" and effect = "twoways".
PGMM_SYSTEM = {
    ("onestep", "sandwich"): (
        [0.935605352, -0.630976200, 0.482620316, 0.483929911, -0.424392854],
        [0.0262950531, 0.1180535288, 0.1368871337, 0.0538669377, 0.0584788106],
    ),
    ("twostep", "windmeijer"): (
        [0.932213522, -0.634476587, 0.494668958, 0.485260663, -0.423222948],
        [0.0268593762, 0.1187583167, 0.1317831204, 0.0604269559, 0.0644450777],
    ),
}


def fitted(model, method="twostep", errors="windmeijer", **options):
    options |= {"weight_matrix": "differences", "errors": errors}
    return quietly(model.fit, method, *BY_FIRM, **options)


@pytest.mark.parametrize("method, errors, collapse", PGMM)
def test_arellano_and_bonds_table_4(read_data, method, errors, collapse):
    model = quietly(employment, read_data("arellano_bond1991.csv"), collapse)
    res, names = fitted(model, method, errors), ["a1", "a2", "w"]
    params, bse, serial = PGMM[method, errors, collapse]
    assert_allclose(res.params[names], params, atol=5e-7)
    assert_allclose(res.bse[names], bse, atol=5e-7)
    for order, expected in enumerate(serial, 1):
        assert_allclose(
            res.serial_correlation_test(order).statistic, expected, atol=5e-7
        )
    j, df = (11.62681, 5) if collapse else (30.11247, 25)
    assert_allclose(
        [res.j_test().statistic, res.j_test().details["df"]], [j, df], atol=5e-6
    )


@pytest.mark.parametrize("method, errors", PGMM_SYSTEM)
def test_system_gmm_matches_pgmm(read_data, method, errors):
    res = fitted(employment_system(read_data("arellano_bond1991.csv")), method, errors)
    names = ["a", "w", "lag(w)", "k", "lag(k)"]
    assert_allclose(
        [res.params[names], res.bse[names]], PGMM_SYSTEM[method, errors], 1e-8
    )
    assert_allclose(res.j_test().statistic, 110.700885638)
    assert (res.n_moments, res.n_units) == (113, 140)


@pytest.fixture(scope="module")
def gappy():
    rng = np.random.default_rng(0)
    data = panel(rng, 0.5, 200, 6, slope=1)
    data.loc[rng.random(len(data)) < 0.04, "x"] = np.nan
    return data.sample(frac=0.9, random_state=0)


def by_hand(data):
    """Each unit's Z, [y, X] and H, with the rows in differences before those in levels."""
    differencing = (np.eye(6) - np.eye(6, k=-1))[2:]
    errors = np.vstack([differencing, np.eye(6)[1:]])
    for _, own in data.groupby("firm"):
        y, x = (
            own.set_index("year").reindex(2000 + np.arange(6))[["y", "x"]].to_numpy().T
        )
        levels = np.column_stack([y, np.r_[np.nan, y[:-1]], x])
        columns = np.vstack([np.diff(levels, axis=0)[1:], levels[1:]])
        z, place = np.zeros((9, 15)), 0
        for t in range(2, 6):
            z[t - 2, place : place + t - 1], place = y[: t - 1][::-1], place + t - 1
            z[t - 2, 10], z[3 + t, 9 + t] = x[t] - x[t - 1], y[t - 1] - y[t - 2]
        is_used = ~np.isnan(columns).any(axis=1, keepdims=True)
        yield (
            np.nan_to_num(z) * is_used,
            np.nan_to_num(columns) * is_used,
            errors @ errors.T,
        )


def test_a_system_with_gaps_against_the_formulas(gappy):
    z, columns, h = map(np.array, zip(*by_hand(gappy), strict=True))
    each = z.swapaxes(1, 2) @ columns
    total = each.sum(axis=0)

    def solved(weight, kept=slice(None)):
        g, slopes = total[kept, 0], total[kept, 1:]
        b = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ g)
        return b, (g - slopes @ b) @ weight @ (g - slopes @ b)

    first = solved(np.linalg.inv((z.swapaxes(1, 2) @ h @ z).sum(axis=0)))[0]
    cov = (each @ np.r_[1, -first]).T @ (each @ np.r_[1, -first])
    second, j = solved(np.linalg.inv(cov))
    model = dynamic(gappy, system=True, regressor=True)
    res, one_step = fitted(model), fitted(model, "onestep", "sandwich")
    assert_allclose([one_step.params, res.params], [first, second])
    difference = j - solved(np.linalg.inv(cov[:11, :11]), slice(11))[1]
    for found in (
        res.difference_in_j_test(),
        one_step.difference_in_j_test(equation=2),
        res.difference_in_j_test("gmm_lags(diff(y),1,1,collapse=False)"),
        res.difference_in_j_test([11, 12, 13, 14]),
    ):
        assert_allclose([found.statistic, found.details["df"]], [difference, 4])
    assert res.resid.count().tolist() == [
        np.any(x, 2).sum() for x in np.split(columns, [4], 1)
    ]


def test_a_stored_fit_keeps_its_tests_and_its_weight(gappy):
    res = fitted(dynamic(gappy, True, True, True), small_sample=True)
    back = pickle.loads(pickle.dumps(res))
    assert str(back.summary(tests="wald")) == str(res.summary(tests="wald"))
    assert_allclose(back.ar_test([0.5, 1]).pvalue, res.ar_test([0.5, 1]).pvalue)
    again = quietly(back.model.fit, "twostep", weight_matrix="differences")
    assert_allclose(
        again.params,
        quietly(res.model.fit, "twostep", weight_matrix="differences").params,
    )


def test_the_summary_and_the_table_have_the_tests_and_the_counts(gappy):
    res = fitted(dynamic(gappy, system=True, regressor=True))
    summary = " ".join(str(res.summary(tests="wald")).split())
    table = weakiv.compare([res], tests="wald").to_frame().iloc[:, 0]
    tests = res.serial_correlation_test(2), res.difference_in_j_test()
    for label, test in zip(["AR(2)", "Difference-in-J"], tests, strict=True):
        assert table[f"{label} p-value"] == f"{test.pvalue:.4f}"
        assert f"{test.pvalue:.4f}" in summary
    assert table[["Units", "Moments"]].tolist() == [str(res.n_units), "15"]
    assert (
        f"Units {res.n_units}" in summary and "do not depend on the weight" in summary
    )


def test_the_cautions_of_a_dynamic_panel():
    data = panel(np.random.default_rng(0), 0.5)
    with pytest.warns(CovarianceWarning, match="not clustered by unit"):
        dynamic(data, collapse=True).fit("twostep")
    with pytest.warns(
        CovarianceWarning, match="36 moments for 140 units.*collapse=True"
    ):
        dynamic(data).fit("twostep", *BY_FIRM)
    dynamic(data, collapse=True).fit("twostep", *BY_FIRM)


def test_with_as_many_moments_as_units_only_one_step_is_left():
    model = dynamic(panel(np.random.default_rng(0), 0.5, units=36))
    res = fitted(model, "onestep", "sandwich")
    assert abs(res.params.a - 0.5) < 3 * res.bse.a
    assert "collapse=True" in str(res.summary())
    for call in res.conf_set, res.j_test, lambda: res.ar_test(0), lambda: fitted(model):
        with pytest.raises(UnavailableError, match=r"singular.*collapse=True"):
            call()


def test_lags_that_a_period_has_too_few_units_for_are_dropped():
    data = panel(np.random.default_rng(0), 0.5, periods=6).query(
        "year < 2005 or firm < 2"
    )
    with pytest.warns(weakiv.CollinearityWarning, match=r"lag\(y, 4\)\[2005\]"):
        assert quietly(fitted, dynamic(data)).n_moments == 6


@pytest.mark.parametrize(
    "term, message",
    [
        ("gmm_lags(y)", "Cannot read"),
        ("gmm_lags(y, 3, 2)", "first at most last"),
        ("gmm_lags(y, 2.5)", "whole numbers"),
        ("gmm_lags(y, 2, colapse=True)", "Cannot read"),
        ("gmm_lags(y, 9)", "shorter lag"),
        ("gmm_lags(y, 2):x", "term of its own"),
        ("gmm_lags(C(year), 2)", "one column of numbers"),
    ],
)
def test_slips_in_gmm_lags(gappy, term, message):
    with pytest.raises(ValueError, match=message):
        GMM.from_formula(
            f"diff(y - a * lag(y)) ~ {term}", gappy, unit="firm", time="year"
        )


def test_a_users_own_gmm_lags_keeps_its_meaning(gappy):
    def gmm_lags(x):
        return x**2

    own = GMM.from_formula("y - b * x ~ x + gmm_lags(x)", gappy).fit()
    assert own.params.equals(
        GMM.from_formula("y - b * x ~ x + I(x**2)", gappy).fit().params
    )


def test_each_equation_can_keep_its_own_rows(gappy):
    formulas = ["y - mean ~ 1", "y - b * x ~ 0 + x"]
    res = GMM.from_formula(formulas, gappy, missing="equation").fit()
    complete = gappy.dropna()
    slope = complete.x @ complete.y / (complete.x @ complete.x)
    assert_allclose(res.params, [gappy.y.mean(), slope])
    assert_allclose(
        GMM.from_formula(formulas, gappy).fit().params["mean"], complete.y.mean()
    )


@pytest.mark.parametrize("center", [False, True])
def test_a_linear_formula_is_the_same_with_its_rows_read_once(gappy, center):
    data = gappy.dropna().assign(z=lambda x: x.x**2, w=lambda x: x.year - 2000.0)
    bounds, options = {"a": (-5, 5), "b": (-5, 5)}, {"center": center}

    # The absolute value of 1 hides that this is linear.
    slow = GMM.from_formula("y - a - b * x * abs(1 + 0 * b) ~ x + z + w", data, bounds)
    slow = slow.fit("cue", *BY_FIRM, **options)
    for own in bounds, None, {"a": (-5, 5)}:
        res = GMM.from_formula("y - a - b * x ~ x + z + w", data, own)
        res = res.fit("cue", *BY_FIRM, **options)
        assert res._process is not res._bounded and slow._process is slow._bounded
        assert_allclose([res.params, res.bse], [slow.params, slow.bse], 1e-5)
        for test in "ar", "k", "clr":
            assert_allclose(
                *(x.test(test, [0.1, 1.1]).pvalue for x in (res, slow)), 1e-5
            )
        region = pickle.loads(pickle.dumps(res.conf_set("ar", resolution=16)))
        assert tuple(res.params) in region


def test_a_parameter_without_bounds_has_the_whole_line(data):
    data = data.assign(z1=data.z1 - data.z1.mean(), noise=np.cos(np.arange(len(data))))
    for z in "z1 + z2", "noise":
        res = GMM.from_formula(f"y - b * x ~ 0 + {z}", data).fit()
        linear = weakiv.IV.from_formula(f"y ~ 0 + [x ~ {z}]", data).fit(cov_type="HC0")
        for test in "ar", "clr":
            assert_allclose(
                res.conf_set(test).intervals, linear.conf_set(test).intervals, 1e-6
            )
    assert not res.conf_set().is_bounded


@pytest.mark.parametrize(
    "formula, message",
    [
        ("wage - b * educc ~ z", "'educc'.*Did you mean 'educ'"),
        ("wagee - b * educ ~ z", "'wagee'.*Did you mean 'wage'"),
        ("outcome - b * educ ~ z", "'outcome'"),
        ("wage - b * z - educ * Z ~ z", "'Z'"),
        ("wage - b * z - z * edu ~ z", "'edu'.*Did you mean 'educ'"),
        ("wage - exp(b * educ) ~ z", "only if every equation is linear"),
    ],
)
def test_a_misspelt_column_is_no_parameter(formula, message):
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, 3)), None, ["wage", "educ", "z"]
    )
    with pytest.raises(ValueError, match=message):
        GMM.from_formula(formula, data)


def test_the_callers_text_is_no_constant(data):
    a = "w1 + w2"
    with pytest.raises(
        ValueError, match="'a' is your Python variable, which holds text"
    ):
        GMM.from_formula(f"y - a - b * x ~ z1 + {a}", data)


def test_the_callers_number_is_no_parameter_unless_it_is_named(data):
    a = 2.0
    with pytest.warns(weakiv.DataWarning, match="'a' is your variable"):
        held = GMM.from_formula("y - a - b * x ~ z1 + z2", data).fit()
    shifted = GMM.from_formula("y - b * x ~ z1 + z2", data.assign(y=data.y - a)).fit()
    assert_allclose(held.params, shifted.params, 1e-6)
    assert GMM.from_formula("y - a - b * x ~ z1", data, {"a": None}).exog_names == [
        "a",
        "b",
    ]


@pytest.mark.parametrize(
    "levels", ["-b * x + y - a * lag(y)", "2 * (a * lag(y) + b * x - y)"]
)
def test_the_weight_does_not_depend_on_how_a_residual_is_spelled(gappy, levels):
    model = dynamic(gappy, system=True, regressor=True)
    formulas = [model.formula[0], f"{levels} ~ 0 + gmm_lags(diff(y), 1, 1)"]
    other = GMM.from_formula(formulas, gappy, unit="firm", time="year")
    assert_allclose(fitted(other).bse, fitted(model).bse)


def test_an_equation_in_levels_is_not_taken_for_one_in_differences(gappy):
    levels = "y - a * lag(y) ~ gmm_lags(diff(y), 1, 1)"
    res = GMM.from_formula(levels, gappy, unit="firm", time="year").fit(
        "twostep", *BY_FIRM
    )
    with pytest.raises(UnavailableError, match="inside diff"):
        res.serial_correlation_test()
    formulas = ["diff(x - c * lag(x)) ~ gmm_lags(x, 2)", levels]
    with pytest.raises(ValueError, match="whether equation 2 is in levels"):
        fitted(GMM.from_formula(formulas, gappy, unit="firm", time="year"))
