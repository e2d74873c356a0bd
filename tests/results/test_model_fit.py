"""The fitted moments, sensitivity, residuals and rank test of nonlinear models."""

import dataclasses
import lzma
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import optimize, stats

import weakiv
from weakiv._exceptions import UnavailableError
from weakiv._moments.rank import rank_statistic

WIDE = (-20, 20)
BOUNDS = dict.fromkeys("abc", WIDE)
FORMULA = "y = a + b * x + c * w ~ z1 + z2 + z3 + w"
HORIZONS = np.arange(4)
COV = 0.01 * 0.5 ** np.abs(HORIZONS - HORIZONS[:, None])
DECAY_BOUNDS = {"size": (0, 5), "rho": (0, 1)}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    z1, z2, z3, w, u, v = rng.normal(size=(6, n))
    x = 0.3 * (z1 + z2) + w / 2 + u / 2 + v
    columns = {"y": 1 + x + w + u * np.sqrt(1 + z1**2), "x": x, "w": w, "v": v}
    columns |= {"z1": z1, "z2": z2, "z3": z3, "g": np.arange(n) // 8}
    columns |= {"size": rng.uniform(1, 3, n), "copies": rng.integers(1, 4, n)}
    return pd.DataFrame(columns, 1000 + np.arange(n))


def fit(data, formula=FORMULA, bounds=BOUNDS, build=None, **options):
    model = weakiv.GMM.from_formula(formula, data, bounds, **build or {})
    return model.fit(search="local", **options)


def matrices(data):
    z = np.column_stack([np.ones(len(data)), data[["z1", "z2", "z3", "w"]]])
    return z, np.column_stack([np.ones(len(data)), data[["x", "w"]]])


def decay(theta):
    return theta[0] * theta[1] ** HORIZONS


def matched(estimates, method="cue", bounds=DECAY_BOUNDS):
    model = weakiv.MinimumDistance.from_model(decay, estimates, COV, bounds)
    return model.fit(method, search="local")


def again(value):
    return pickle.loads(pickle.dumps(value))


DEPENDENCE = {
    "HC0": (None, lambda n: np.eye(n)),
    "cluster": (
        {"groups": "g", "use_correction": False},
        lambda n: np.kron(np.eye(n // 8), np.ones((8, 8))),
    ),
    "HAC": (
        {"maxlags": 2},
        lambda n: np.maximum(1 - np.abs(np.arange(n) - np.c_[:n]) / 3, 0),
    ),
}


@pytest.mark.parametrize("cov_type", DEPENDENCE)
@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue"])
@pytest.mark.parametrize("weights", [None, "size"])
def test_gmm_has_the_figures_of_the_formulas(data, method, cov_type, weights):
    kwds, kernel = DEPENDENCE[cov_type]
    options = {"method": method, "cov_type": cov_type, "cov_kwds": kwds}
    res = fit(data, build={"weights": weights}, **options)
    (plain, x), n, y = matrices(data), len(data), data.y.to_numpy()
    z = plain * (data[[weights]].to_numpy() if weights else 1)

    def cov(a, b):
        return (z.T * a) @ kernel(n) @ (z.T * b).T / n**2

    slopes, u = -z.T @ x / n, y - x @ res.params.to_numpy()
    weight = np.linalg.inv(z.T @ plain)
    first = y - x @ np.linalg.solve(
        x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y
    )
    if method != "onestep":
        weight = np.linalg.inv(cov(first, first) if method == "twostep" else cov(u, u))

    def sensitivity(g):
        return -np.linalg.solve(g.T @ weight @ g, g.T @ weight)

    value, sigma, moves = z.T @ u / n, cov(u, u), sensitivity(slopes)
    assert_allclose(res.sensitivity(), moves, atol=1e-6)
    assert_allclose(moves @ sigma @ moves.T, res.cov_params(), atol=1e-7)
    scaled = moves * np.sqrt(np.diag(sigma)) / res.bse.to_numpy()[:, None]
    assert_allclose(res.sensitivity(standardized=True), scaled, atol=1e-6)
    if method == "cue":
        slopes += np.transpose([cov(column, u) @ weight @ value for column in x.T])
    left = np.eye(5) + slopes @ sensitivity(slopes)
    fitted_se = np.sqrt(np.abs(np.diag(left @ sigma @ left.T)))
    table = res.moment_table()
    assert list(table.index) == ["Intercept", "z1", "z2", "z3", "w"]
    assert_allclose(table.value, value, atol=1e-10)
    assert_allclose(table.se, np.sqrt(np.diag(sigma)))
    assert_allclose(table.fitted_se, fitted_se, atol=1e-7)
    # 2SLS sets the controls' moments to zero in any sample.
    assert list(table.index[table.exact]) == ["Intercept", "w"] * (method == "onestep")
    kept = ~table.exact.to_numpy()
    assert_allclose(table.t[kept], value[kept] / fitted_se[kept], atol=1e-3)
    assert table.t[~kept].isna().all()


def test_one_restriction_gives_each_ratio_the_root_of_j(data):
    res = fit(data, "y = a + b * x + c * w ~ z1 + z2 + w")
    assert_allclose(res.moment_table().t ** 2, res.j_test().statistic, rtol=1e-6)


def test_a_just_identified_model_is_marked_as_exact(data):
    table = fit(data, "y = a + b * x + c * w ~ z1 + w").moment_table()
    assert table.exact.all()
    assert table.t.isna().all()
    assert (table.fitted_se == 0).all()
    assert (table.se > 0).all()


def test_a_moment_without_a_root_is_not_passed_off_as_exact():
    res = weakiv.MinimumDistance.from_model(
        lambda b: 1 + np.abs(b), [0.0], [[0.01]], {"b": (-1, 2)}
    ).fit()
    with pytest.warns(weakiv.SearchWarning, match="no root"):
        table = res.moment_table()
    assert not table.exact.item()
    assert table.t.item() == pytest.approx(-10)


def test_a_rise_in_a_mean_moves_gmm_by_the_sensitivity(data):
    z, x = matrices(data)

    def fitted(shift):
        def moments(theta, y):
            return z * (y - x @ theta)[:, None] + shift

        return weakiv.GMM(moments, data.y.to_numpy(), BOUNDS).fit(
            "onestep", search="local"
        )

    base = fitted(0)
    moved = fitted(0.1 * np.eye(5)[1]).params - base.params
    assert_allclose(moved, 0.1 * base.sensitivity()["moment 2"], atol=1e-7)


@pytest.mark.parametrize("method", ["cue", "onestep"])
def test_sensitivity_is_the_derivative_in_the_matched_estimates(method):
    exact, step = decay([2, 0.6]), 5e-3
    moves = [
        matched(exact + x, method).params - matched(exact - x, method).params
        for x in step * np.eye(4)
    ]
    found = matched(exact, method).sensitivity()
    assert_allclose(found, np.transpose(moves) / (2 * step), atol=2e-4)


def test_matched_estimates_stand_beside_the_implied_values():
    estimates = pd.Series([2.1, 1.1, 0.8, 0.4], list("pqrs"))
    res = again(matched(estimates))
    size, rho = res.params
    slopes = np.column_stack([rho**HORIZONS, size * HORIZONS * rho ** (HORIZONS - 1.0)])
    variance = COV - slopes @ np.linalg.solve(
        slopes.T @ np.linalg.solve(COV, slopes), slopes.T
    )
    implied, fitted_se = decay([size, rho]), np.sqrt(np.diag(variance))
    expected = {"estimate": estimates, "se": 0.1, "implied": implied}
    expected |= {"difference": estimates - implied, "fitted_se": fitted_se}
    expected |= {"t": (estimates - implied) / fitted_se, "exact": False}
    assert_frame_equal(res.moment_table(), pd.DataFrame(expected), atol=1e-4)
    assert list(res.sensitivity().columns) == list("pqrs")


def test_a_table_of_estimates_keeps_both_labels():
    estimates = pd.DataFrame([[2.1, 1.1], [0.8, 0.4]], [0, 1], ["output", "prices"])
    model = weakiv.MinimumDistance.from_model(
        lambda theta: decay(theta).reshape(2, 2), estimates, COV, DECAY_BOUNDS
    )
    table = model.fit(search="local").moment_table()
    assert_frame_equal(table.estimate.unstack(), estimates)


def test_a_parameter_on_its_bound_is_held_fixed():
    with pytest.warns(weakiv.SearchWarning, match="bound"):
        res = matched([2.1, 1.1, 0.8, 0.4], bounds={"size": (0, 5), "rho": (0, 0.5)})
    fixed = weakiv.MinimumDistance.from_model(
        lambda size: decay([size[0], 0.5]), [2.1, 1.1, 0.8, 0.4], COV, {"size": (0, 5)}
    ).fit()
    with pytest.warns(weakiv.SearchWarning, match="hold it fixed"):
        table, moves = res.moment_table(), res.sensitivity(standardized=True)
    assert_frame_equal(table, fixed.moment_table(), atol=1e-6)
    assert_allclose(moves, [fixed.sensitivity(True).iloc[0], np.zeros(4)], atol=1e-6)


def test_with_every_parameter_on_a_bound_nothing_is_fitted():
    with pytest.warns(weakiv.SearchWarning, match="bound"):
        res = matched([2.1, 1.1, 0.8, 0.4], bounds={"size": (0, 1), "rho": (0, 0.2)})
    with pytest.warns(weakiv.SearchWarning, match="hold it fixed"):
        table, moves = res.moment_table(), res.sensitivity()
    assert_allclose(table.fitted_se, table.se)
    assert not moves.any(axis=None)


@pytest.mark.filterwarnings("ignore::weakiv.SearchWarning")
def test_collinear_derivatives_have_a_table_and_no_sensitivity(data):
    formula = "y = a + (b + d) * x + c * w ~ z1 + z2 + z3 + w"
    res = fit(data, formula, BOUNDS | {"d": WIDE}, method="onestep")
    expected = fit(data, method="onestep").moment_table()
    assert_frame_equal(res.moment_table(), expected, atol=1e-5)
    with pytest.raises(UnavailableError, match="collinear"):
        res.sensitivity()
    test = res.underidentification_test()
    assert (test.statistic, test.pvalue) == (0, 1)
    assert "'b', 'd'" in test.notes[0]


def test_frequency_weights_are_repeated_rows(data):
    res = again(fit(data, build={"freq_weights": "copies"}, cov_type="HC1"))
    long = fit(data.loc[data.index.repeat(data.copies)], cov_type="HC1")
    assert_frame_equal(res.moment_table(), long.moment_table(), atol=1e-5)
    assert_frame_equal(res.sensitivity(), long.sensitivity(), atol=1e-5)
    tests = (x.underidentification_test().statistic for x in (res, long))
    assert_allclose(*tests, rtol=1e-6)


def test_a_concentrated_model_has_the_figures_of_the_whole(data):
    formula, bounds = "y - w = a + b * x ~ z1 + z2", {"a": (-99, 99), "b": WIDE}
    model = weakiv.GMM.from_formula(formula, data, bounds)
    y, x = (data.y - data.w).mean(), data.x.mean()
    short = model.concentrate("a", lambda b: y - b[0] * x, [0])
    whole, res = (m.fit("onestep", search="local") for m in (model, short))
    columns = ["value", "fitted_se", "t"]
    expected = whole.moment_table()[columns].iloc[1:]
    assert_frame_equal(res.moment_table()[columns], expected, atol=1e-6)
    assert_allclose(res.sensitivity(), whole.sensitivity().iloc[1:, 1:], atol=1e-6)
    assert_series_equal(res.resid, whole.resid, atol=1e-6)
    linear = weakiv.IV.from_formula("y ~ [x ~ z1 + z2]", data).fit(cov_type="HC0")
    tests = (x.underidentification_test().statistic for x in (res, linear))
    assert_allclose(*tests, rtol=1e-5)


@pytest.mark.parametrize("method", ["cue", "onestep", "iterated", "twostep"])
def test_a_weight_that_was_not_stored_is_rebuilt_or_refused(data, method):
    for res in fit(data, method=method), matched([2.1, 1.1, 0.8, 0.4], method):
        expected = res.sensitivity()
        res._fit = dataclasses.replace(res._fit, weight=None)
        if method == "twostep":
            with pytest.raises(UnavailableError, match="earlier release"):
                res.sensitivity()
        else:
            assert_frame_equal(res.sensitivity(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parents[1].glob("release/*/[gd][mi][ms]*_f*.pickle.xz")),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_released_fits_have_a_sensitivity_that_gives_their_errors(path):
    res = pickle.loads(lzma.decompress(path.read_bytes()))
    if res.method == "twostep":
        with pytest.raises(UnavailableError, match="earlier release"):
            res.moment_table()
        return
    ratios = res.sensitivity() * res.moment_table().se / res.sensitivity(True)
    # The errors' small-sample factor counts parameters, and that of the moments counts moments.
    assert_allclose(ratios.iloc[:, 0], res.bse, rtol=0.02)


def test_residuals_lie_on_the_rows_in_use(data):
    holed = data.assign(y=data.y.mask(data.g == 3), size=data["size"] * (data.g != 5))
    res = again(fit(holed, build={"weights": "size"}))
    a, b, c = res.params
    expected = (data.y - a - b * data.x - c * data.w)[~data.g.isin([3, 5])]
    assert_series_equal(res.resid, expected)


def test_several_equations_are_numbered(data):
    res = fit(data, ["y = a + b * x ~ z1 + z2", "x - c * z1 ~ z1 - 1"])
    a, b, c = res.params
    expected = {1: data.y - a - b * data.x, 2: data.x - c * data.z1}
    assert_frame_equal(
        res.resid, pd.DataFrame(expected).rename_axis(columns="equation")
    )
    names = [(1, "Intercept"), (1, "z1"), (1, "z2"), (2, "z1")]
    assert list(res.moment_table().index) == names


def test_a_function_has_no_residuals(data):
    res = weakiv.GMM(lambda b, d: d[["y", "x"]] - b[0], data, {"b": WIDE}).fit()
    with pytest.raises(UnavailableError, match="from_formula"):
        _ = res.resid
    assert not hasattr(res, "resid")


def test_quantile_iv_has_none_of_these():
    for name in (
        "moment_table",
        "plot_moments",
        "sensitivity",
        "underidentification_test",
    ):
        assert not hasattr(weakiv.QuantileIVResults, name)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "kwds"),
    [("HC1", None), ("cluster", {"groups": "g"}), ("HAC", {"maxlags": 3})],
)
def test_one_parameter_has_the_rank_test_of_linear_iv(data, cov_type, kwds, center):
    options, build = {"cov_type": cov_type, "cov_kwds": kwds}, {"weights": "size"}
    linear = weakiv.IV.from_formula("y ~ 0 + [x ~ z1 + z2 + z3]", data, **build)
    res = fit(
        data,
        "y = b * x ~ 0 + z1 + z2 + z3",
        {"b": WIDE},
        build,
        center=center,
        **options,
    )
    found, expected = (
        x.underidentification_test() for x in (res, linear.fit(**options))
    )
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-7)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-6)


def least_lm(z, x, others):
    """Return the least uncentred score statistic for x less a combination of the others."""

    def statistic(c):
        scores = z.T * (x - others @ c)
        return scores.sum(1) @ np.linalg.solve(scores @ scores.T, scores.sum(1))

    return optimize.minimize(statistic, np.linalg.lstsq(others, x)[0]).fun


def test_the_rank_statistic_is_the_least_over_combinations(data):
    z, x = matrices(data)
    test = fit(data).underidentification_test(alpha=0.1)
    assert test.statistic == pytest.approx(least_lm(z, x[:, 1], x[:, [0, 2]]), rel=1e-6)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    assert test.critical_value == pytest.approx(stats.chi2.isf(0.1, 3))
    linear = weakiv.IV.from_formula("y ~ w + [x ~ z1 + z2 + z3]", data).fit(
        cov_type="HC0"
    )
    assert test.statistic == pytest.approx(
        linear.underidentification_test().statistic, rel=0.05
    )


def test_a_parameter_of_one_equation_is_seen_to_be_free(data):
    """Any weight on the shared parameter brings in the whole of the other equation's signal."""
    data = data.assign(v=data.v + 3)
    formulas = ["y = a + b * x + c * v ~ z1 + z2 + z3", "w = d + b * x ~ z1 + z2"]
    res = fit(data, formulas, dict.fromkeys("abcd", (-200, 200)), method="onestep")
    z, x = matrices(data)
    alone = least_lm(z[:, :4], data.v.to_numpy(), x[:, :1])
    assert res.underidentification_test().statistic == pytest.approx(alone, rel=1e-4)


def test_a_column_without_noise_is_allowed_for():
    estimates = np.array([1.0, 1.3, 0.8, 0.1, 0.3, -0.2])
    formulas = [f"b{j} = a + b * b{j + 3}" for j in (1, 2, 3)]
    res = weakiv.MinimumDistance.from_formula(
        formulas, (estimates, 0.01 * np.eye(6)), {"a": WIDE, "b": WIDE}
    ).fit(search="local")
    test = res.underidentification_test()
    assert test.statistic == pytest.approx(3 * estimates[3:].var() / 0.01, rel=1e-6)
    assert test.details["df"] == 2
    assert list(res.moment_table().index) == formulas


def test_a_rank_that_is_a_fact_gets_no_pvalue(data):
    estimates = [2.1, 1.1, 0.8, 0.4]
    explicit = weakiv.MinimumDistance(
        lambda t, b: b - decay(t), estimates, COV, DECAY_BOUNDS
    )
    means = fit(
        data,
        ["y - a ~ 1", "x - a * b ~ 1"],
        dict.fromkeys("ab", (-1, 5)),
        {"freq_weights": "copies"},
    )
    for res in matched(estimates), explicit.fit(search="local"), means:
        with pytest.raises(UnavailableError, match="it is 2, which is full"):
            res.underidentification_test()
    pinned = weakiv.MinimumDistance.from_formula(
        ["b1 = a", "b2 = a * b3"], ([1, 0.1, 0.1], 0.01 * np.eye(3)), {"a": WIDE}
    )
    with pytest.raises(UnavailableError, match="nothing to test"):
        pinned.fit().underidentification_test()


@pytest.mark.filterwarnings("ignore::weakiv.SearchWarning")
def test_a_lower_rank_that_is_a_fact_names_its_parameters():
    res = weakiv.MinimumDistance.from_model(
        lambda t: decay([t[0] * t[2], t[1]]),
        [2.1, 1.1, 0.8, 0.4],
        COV,
        DECAY_BOUNDS | {"unit": (1, 2)},
    ).fit(search="local")
    with pytest.raises(
        UnavailableError, match="2, for 3 parameters: those in 'size', 'unit'"
    ):
        res.underidentification_test()


@pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")
def test_too_few_clusters_to_reject_are_noted(data):
    res = fit(
        data, method="onestep", cov_type="cluster", cov_kwds={"groups": data.g % 7}
    )
    assert "could never have rejected" in res.underidentification_test().notes[-1]


def test_thirty_parameters_have_the_rank_test():
    rng, names = np.random.default_rng(0), [f"w{j}" for j in range(28)]
    data = pd.DataFrame(
        rng.normal(size=(600, 32)), columns=[*names, "z1", "z2", "x", "y"]
    )
    data["x"] += 0.15 * data.z1
    index = " + ".join(f"g{name} * {name}" for name in names)
    formula = f"y = a + b * x + {index} ~ z1 + z2 + {' + '.join(names)}"
    bounds = dict.fromkeys(["a", "b", *(f"g{name}" for name in names)], WIDE)
    test = fit(data, formula, bounds, method="onestep").underidentification_test()
    w = np.column_stack([np.ones(600), data[names]])
    expected = least_lm(np.column_stack([w, data[["z1", "z2"]]]), data.x.to_numpy(), w)
    assert test.statistic == pytest.approx(expected, rel=1e-5)


def test_many_columns_with_independent_noise_give_the_least_singular_value():
    d = np.random.default_rng(0).normal(size=(12, 14))
    found = rank_statistic(d[None], np.eye(d.size).reshape(1, 12, 14, -1))
    assert found.item() == pytest.approx(np.linalg.svd(d)[1][-1] ** 2)


def test_the_plots_draw_the_table(data):
    res = matched(pd.Series([2.1, 1.1, 0.8, 0.4], ["$ a_ $", "q", "r", "s"]))
    figure, (left, right) = plt.subplots(1, 2)
    assert res.plot_moments(left) is figure
    assert_allclose(left.lines[-1].get_ydata(), res.moment_table().implied)
    assert left.get_xticklabels()[0].get_text() == r"\$ a_ \$"
    res = fit(data, method="onestep")
    res.plot_moments(ax=right)
    assert_allclose(right.lines[-2].get_ydata(), res.moment_table().t.dropna())
    assert list(right.lines[-1].get_xdata()) == [0, 4]
    figure.canvas.draw()
    plt.close(figure)
