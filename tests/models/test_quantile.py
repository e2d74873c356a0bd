import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.designs import (
    FORMULA,
    TWO,
    quantile_design,
    quietly,
    simulate,
    two_regressors,
)
from weakiv import DataWarning, QuantileIV
from weakiv._estimators.quantile import regression


def linear_program(regressors, outcome, tau):
    """Return the coefficients and the rank scores, from the dual problem."""
    found = optimize.linprog(
        -outcome,
        A_eq=regressors.T,
        b_eq=np.zeros(regressors.shape[1]),
        bounds=(tau - 1, tau),
    )
    return -found.eqlin.marginals, found.x


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.77])
@pytest.mark.parametrize("ties", [False, True])
def test_the_regressions_are_exact(tau, ties):
    rng = np.random.default_rng(0)
    regressors, outcomes = rng.normal(size=(200, 5)), rng.standard_t(2, size=(12, 200))
    regressors[:, 0] = 1
    if ties:
        regressors, outcomes = 1.0 * (regressors > 0), np.round(outcomes)
    start = np.tile(regression.first_basis(regressors), (12, 1))
    residuals, scores, _ = regression.solve(regressors, outcomes, tau, start)
    assert_allclose(scores @ regressors, 0, atol=1e-9)
    for outcome, own in zip(outcomes, residuals, strict=True):
        assert_allclose(
            own @ (tau - (own < 0)),
            outcome @ linear_program(regressors, outcome, tau)[1],
        )


@pytest.mark.parametrize("cluster", [False, True])
def test_s_and_k_against_the_formulas(data, cluster):
    tau, null = 0.3, 0.8
    c, z = (
        np.column_stack([np.ones(240), data[["w1", "w2"]]]),
        data.filter(regex="^z").to_numpy(),
    )
    outcome = (data.y - null * data.x).to_numpy()
    beta, scores = linear_program(c, outcome, tau)
    errors = outcome - c @ beta
    clear = np.abs(errors) > 1e-9
    assert_allclose(scores[clear], tau - (errors[clear] < 0), atol=1e-9)
    kernel = stats.norm.pdf(errors / 0.4) / 0.4
    both = np.column_stack([z, data.x])
    both = both - c @ np.linalg.solve(c.T * kernel @ c, c.T * kernel @ both)
    terms = np.hstack(
        [scores[:, None] * both[:, :3], -(kernel * both[:, 3])[:, None] * both[:, :3]]
    )
    rows = (
        np.array([terms[data.g == g].sum(0) for g in range(40)]) if cluster else terms
    )
    g, cov = z.T @ scores, rows.T @ rows
    weight = np.linalg.inv(cov[:3, :3])
    d = terms[:, 3:].sum(0) - cov[3:, :3] @ weight @ g
    options = ("cluster", {"groups": "g", "use_correction": False}) if cluster else ()
    res = QuantileIV.from_formula(FORMULA, data).fit(tau, *options, bandwidth=0.4)
    details = res.k_test(null).details
    assert_allclose(
        [details["S"], details["K"]],
        [g @ weight @ g, (g @ weight @ d) ** 2 / (d @ weight @ d)],
        1e-6,
    )


def test_units_shifts_and_row_order_change_nothing(data):
    other = data.assign(
        y=1e6 * data.y + data.w1, z1=data.z1 + 1e6, w2=data.w2 / 1e6
    ).iloc[::-1]
    res, moved = (QuantileIV.from_formula(FORMULA, x).fit(0.6) for x in (data, other))
    assert_allclose(moved.params["x"] / 1e6, res.params["x"], rtol=1e-6)
    assert_allclose(moved.clr_test(0.9e6).pvalue, res.clr_test(0.9).pvalue, rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.cqlr_test(0.9).pvalue, res.cqlr_test(0.9).pvalue, rtol=1e-10)


@pytest.mark.slow
def test_estimates_and_standard_errors():
    z_scores = []
    for seed in range(100):
        res = QuantileIV.from_formula(FORMULA, simulate(seed, n=600, f=300)).fit()
        z_scores.append((res.params - [1, 0.3, -0.2, 1]) / res.bse)
    assert_allclose(np.mean(z_scores, axis=0), 0, atol=0.3)
    assert_allclose(np.std(z_scores, axis=0), 1, atol=0.22)
    assert np.mean(res.resid < -1e-9) == pytest.approx(0.5, abs=0.006)


@pytest.mark.parametrize("name", ["ar", "k", "jk", "clr", "pi", "cqlr", "ecs"])
def test_sets(name):
    res = QuantileIV.from_formula(FORMULA, simulate(0, n=400, f=40)).fit()
    found, values = res.conf_set(name), np.linspace(0.3, 1.7, 57)
    pvalues = res.pvalue_curve(name, values)
    clear = np.abs(np.log(pvalues / 0.05)) > 0.7  # steps make the edges ragged
    assert [x in found for x in values[clear]] == (pvalues[clear] > 0.05).tolist()
    assert 1 in found


def test_a_set_says_when_it_reaches_the_range(pyplot):
    res = quietly(QuantileIV.from_formula(FORMULA, simulate(0, f=0)).fit)
    assert "cut off by bounds" in str(res.conf_set("ar"))
    ax = quietly(res.plot_quantiles, [0.4, 0.6], "ar").axes[0]
    assert any(line.get_marker() == "^" for line in ax.lines)


def test_two_regressors():
    res = QuantileIV.from_formula(TWO, two_regressors(0, 60, 60, n=300)).fit()
    assert_allclose(res.params[["x", "x2"]], [1, -1], atol=0.3)
    for name in "ar", "k", "clr", "pi", "cqlr", "ecs":
        assert res.test(name, (1.8, -1)).reject
        assert not res.test(name, (1, -1), alpha=0.01).reject
    assert (1, -1) in res.conf_set("ar", resolution=16)
    assert res.ar_test({"x": 1}).pvalue >= res.ar_test((1, -1)).pvalue


@pytest.mark.slow
@pytest.mark.parametrize(("symmetric", "pi"), [(True, 0.05), (False, 0.2)])
def test_size_in_small_versions_of_the_papers_designs(symmetric, pi):
    rng, reps, pvalues = np.random.default_rng(0), 250, []
    for _ in range(reps):
        data = quantile_design(rng, symmetric, 0.5, pi, n=250, k=4)
        res = quietly(QuantileIV(*data, bounds={"x": (-9, 11)}).fit)
        pvalues.append(
            [
                res.pvalue_curve(name, 1, **own)
                for name, own in [
                    ("ar", {}),
                    ("cqlr", {"draws": 256}),
                    ("ecs", {"draws": 256}),
                ]
            ]
        )
    assert_allclose(
        np.mean(np.array(pvalues) < 0.1, axis=0), 0.1, atol=2.5 * np.sqrt(0.09 / reps)
    )


def test_bad_input(data):
    model = QuantileIV.from_formula(FORMULA, data)
    for q in 0, 1, 50:
        with pytest.raises(ValueError, match="q must lie strictly between 0 and 1"):
            model.fit(q)
    with pytest.warns(DataWarning, match="Only about 5 rows"):
        model.fit(0.02)
    with pytest.warns(DataWarning, match="'y' equals 1 in"):
        QuantileIV.from_formula(FORMULA, data.assign(y=data.y.clip(1))).fit(0.3)
    with pytest.raises(ValueError, match="bounds names 'w1'"):
        QuantileIV.from_formula(FORMULA, data, {"w1": (0, 1)})
    with pytest.raises(ValueError, match="cannot be absorbed"):
        QuantileIV.from_formula(FORMULA + " | g", data)
    with pytest.raises(ValueError, match="only the Wald test"):
        model.fit().conf_set("ar", "w1")


@pytest.mark.parametrize("strength, q", [(0.3, 0.5), (0.02, 0.8)])
def test_the_points_that_a_long_scan_leaves_out_do_not_matter(strength, q, monkeypatch):
    rng = np.random.default_rng(0)
    columns = quantile_design(rng, True, 0.5, strength, n=7000, k=3)

    def figures():
        res = QuantileIV(*columns).fit(q)
        return np.r_[res.params, res.bse, res._process.bounds[0]]

    quick = figures()
    monkeypatch.setattr("weakiv._search.minima.steps._COSTLY_POINT", np.inf)
    assert_allclose(quick, figures(), rtol=1e-10)
