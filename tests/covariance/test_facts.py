"""What each kind of covariance says of itself, against dense matrices."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import dmatrix
from scipy import linalg

from tests.designs import quietly
from weakiv import GMM, IV, CovarianceWarning, compare
from weakiv._covariance.base import Covariance, Facts
from weakiv._design import absorb
from weakiv._design.hat import most_hidden
from weakiv._design.hidden import hidden_shares
from weakiv._options import dependence

PLACE = {"lat": "lat", "lon": "lon"}
KINDS = {
    "HC0": ("HC0", None),
    "cluster": ("cluster", {"groups": "g"}),
    "two-way": ("cluster", {"groups": ["g", "h"]}),
    "HAC": ("HAC", {"maxlags": 2}),
    "qs": ("HAC", {"maxlags": 2, "kernel": "qs"}),
    "driscoll-kraay": ("driscoll-kraay", {"maxlags": 2}),
    "ewc": ("driscoll-kraay", {"kernel": "ewc"}),
    "conley": ("conley", PLACE | {"cutoff": 90}),
}
EFFECTS = {
    "u": "0 + C(u)",
    "u + h": "0 + C(u) + C(h)",
    "u + t + r^t": "0 + C(u) + C(r):C(t)",
    "u[t] + h": "0 + C(u) + C(u):t + C(h)",
}


def panel(seed=0, units=18, periods=9):
    rng, n = np.random.default_rng(seed), units * periods
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["y", "x", "w", "z1", "z2"])
    u, t = np.divmod(np.arange(n), periods)
    lat, lon = rng.uniform(40, 43, (2, units))[:, u]
    data = data.assign(u=u, t=t, g=u // 2, r=u % 2, lat=lat, lon=lon)
    return data.assign(h=rng.integers(7, size=n), weight=rng.uniform(0.5, 2, n))


def dense(data, effects, columns):
    """Return an orthonormal basis of the weighted effects and columns."""
    matrix = np.c_[dmatrix(EFFECTS[effects], data), data[columns]]
    return linalg.orth(np.sqrt(data[["weight"]].to_numpy()) * matrix)


def fit(data, effects, kind):
    formula = f"y ~ w + [x ~ z1 + z2] | {effects}"
    model = IV.from_formula(formula, data, weights="weight", unit="u", time="t")
    return quietly(model.fit, "2sls", *KINDS[kind])


def test_every_kind_with_a_matrix_of_its_own_is_checked_here():
    others = {"nonrobust", "HC1", "HC2", "HC3", "akm"}
    assert {kind for kind, _ in KINDS.values()} | others == set(dependence.KINDS)


def test_the_base_class_answers_for_no_kind():
    assert Covariance.__abstractmethods__ == {"facts", "smoothed", "within", "repeated"}
    assert all(x.default is dataclasses.MISSING for x in dataclasses.fields(Facts))


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_hidden_noise_is_that_of_the_dense_hat_matrix(kind, effects):
    data = panel().sample(frac=0.9, random_state=1)
    system = fit(data, effects, kind)._system
    design, cov = system.design, system.cov
    k, controls = cov.smoothed(np.eye(len(data))), dense(data, effects, ["w"])
    assert_allclose(np.diag(k), cov.facts.diagonal)
    z, hat = design.values(design.basis[:, design.z]), controls @ controls.T

    found = design.hat(design.basis[:, design.w]).hidden(cov, z)
    assert_allclose(found, (k * hat) @ z, atol=1e-10)

    rest = linalg.null_space(controls.T)
    largest = np.linalg.eigvalsh(rest.T @ (k * hat) @ rest)[-1]
    leverage = design.leverage(design.basis[:, design.w])
    assert most_hidden(cov, leverage, design.absorber) >= largest - 1e-10

    every, sight = dense(data, effects, ["w", "z1", "z2"]), system.sight
    seen = z.T @ (k * (np.eye(len(data)) - every @ every.T)) @ z
    assert_allclose(sight.mean(design.basis[:, design.z]), sight.factor * seen)


@pytest.mark.parametrize("effects", EFFECTS)
def test_each_clusters_share_is_bell_and_mccaffreys(effects):
    data = panel()
    system, controls = (
        fit(data, effects, "cluster")._system,
        dense(data, effects, ["w"]),
    )
    z = system.design.values(system.design.basis[:, system.design.z])
    expected = [
        np.sum((controls[rows].T @ z[rows]) ** 2) / np.sum(z[rows] ** 2)
        for rows in data.groupby("g").indices.values()
    ]
    assert_allclose(hidden_shares(system.design, system.cov), expected, atol=1e-10)


def test_a_quick_bound_spares_the_exact_check_of_wide_effects():
    data = panel(units=600, periods=6).assign(r=lambda d: d.u % 40)
    system = fit(data, "u + t + r^t", "HAC")._system
    design, cov = system.design, system.cov
    maps, every = design.basis[:, design.z], design.hat(design.basis)
    z = design.values(maps)
    exact = np.linalg.eigvalsh(z.T @ (z - every.hidden(cov, z)))
    assert design.absorber.is_wide
    assert 0.25 < np.linalg.eigvalsh(system.sight.mean(maps))[0] < exact[0] - 0.01


def one_cluster_matters():
    data = panel(units=80, periods=5)
    data["z1"] *= 0.03 + 3 * (data.g == 0)
    return data.assign(x=data.x + 10 * data.z1)


@pytest.mark.parametrize("method", ["2sls", "ujive", "jive"])
def test_every_estimator_withholds_an_error_that_rests_on_one_cluster(method):
    model = IV.from_formula("y ~ [x ~ z1]", one_cluster_matters())
    res = quietly(model.fit, method, *KINDS["cluster"])
    table = quietly(compare, [res], tests="ar").to_frame()
    assert table.iloc[1, 0] == "(withheld)"


@pytest.mark.parametrize("method", ["cue", "onestep"])
def test_gmm_withholds_what_iv_does(method):
    data = panel(units=80, periods=20)
    data = data.assign(x=data.x + data.z2, first=(data.g == 0) + data.w / 300)
    bounds = dict.fromkeys("abc", (-3, 3))
    model = GMM.from_formula("y - a - b * first - c * x ~ first + z2", data, bounds)
    res = quietly(model.fit, method, *KINDS["cluster"])
    same = IV.from_formula("y ~ first + [x ~ z2]", data)
    same = quietly(same.fit, "2sls", *KINDS["cluster"])
    assert res._withheld.tolist() == same._withheld.tolist() == [False, True, False]
    assert "far too small for 'b'" in " ".join(str(compare([res], "wald")).split())


def test_random_combinations_stand_for_effects_that_are_too_large(monkeypatch):
    data = panel(units=60, periods=12)
    system = fit(data, "u + t + r^t", "two-way")._system
    exact = hidden_shares(system.design, system.cov)
    monkeypatch.setattr(absorb, "_DIRECT", 0)
    system = fit(data, "u + t + r^t", "two-way")._system
    assert not system.design.absorber.exact
    assert_allclose(hidden_shares(system.design, system.cov), exact, atol=0.02)


@pytest.mark.parametrize(
    ("cov_type", "options", "share"),
    [
        ("conley", PLACE | {"cutoff": 5}, 0),
        ("cluster", {"groups": "moved"}, 0.025),
        ("HAC", {"maxlags": 1}, 0.25),
        ("HC0", None, 0.5),
    ],
)
def test_j_allows_for_as_much_of_an_effect_as_the_covariance_misses(
    cov_type, options, share
):
    data = panel(units=400, periods=2)
    data["moved"] = np.where((data.u < 20) & (data.t == 1), data.u + 100, data.u)
    columns = ["y", "x", "z1", "z2"]
    within = data.assign(**(data - data.groupby("u").transform("mean"))[columns])
    if cov_type == "cluster":
        options = options | {"use_correction": False}
    absorbed, unaware = (
        IV.from_formula(formula, rows, unit="u", time="t").fit(
            "2sls", cov_type, options
        )
        for formula, rows in [
            ("y ~ [x ~ z1 + z2] | u", data),
            ("y ~ 0 + [x ~ z1 + z2]", within),
        ]
    )
    ratio = absorbed.j_test().statistic / unaware.j_test().statistic
    assert ratio == pytest.approx(1 - share, abs=2e-3)


@pytest.mark.parametrize(
    "cov",
    [
        ("cluster", {"groups": "t"}),
        ("driscoll-kraay", None),
        ("driscoll-kraay", {"kernel": "qs"}),
        ("driscoll-kraay", {"kernel": "ewc"}),
    ],
)
def test_no_table_prints_an_error_that_sees_no_noise(cov):
    data = panel(units=40, periods=30).assign(x=lambda d: d.x + d.z1)
    formula = "y ~ w + i(t, r, ref=5) + [x ~ z1] | u + t"
    model = IV.from_formula(formula, data, unit="u", time="t")
    with pytest.warns(CovarianceWarning, match="standard errors are far too small"):
        res = model.fit("2sls", *cov)
    events = res.params.index.drop(["w", "x"])
    assert (res.bse[events] < 0.5 * model.fit().bse[events]).all()
    with pytest.warns(CovarianceWarning, match="vary almost only within single"):
        res.t_test(np.eye(len(res.params))[[res.params.index.get_loc(events[0])]])
    for part in res, quietly(getattr, res, "ols"):
        table = compare([part], stars=True)
        cells = table.to_frame().iloc[:, 0]
        for name in res.params.index:
            estimate, error = cells.iloc[cells.index.get_loc(name) :][:2]
            assert (error == "(withheld)") == (name in events)
            assert name not in events or "*" not in estimate
    assert str(res.summary(tests="ar")).count("withheld") >= len(events)


def test_the_effects_own_errors_get_a_milder_warning():
    model = IV.from_formula("y ~ C(u) + [x ~ z1]", panel(units=40))
    with pytest.warns(CovarianceWarning, match="does not harm the other coefficients"):
        model.fit("2sls", "cluster", {"groups": "u"})


def test_lags_that_join_no_rows_get_a_warning():
    model = IV.from_formula(
        "y ~ [x ~ z1]", panel(periods=80), subset="t % 2 == 0", unit="u", time="t"
    )
    with pytest.warns(CovarianceWarning, match="further apart than one period"):
        res = model.fit("2sls", "driscoll-kraay", {"maxlags": 1})
    assert "further apart than one period" in " ".join(str(compare([res])).split())


@pytest.mark.parametrize("periods", [12, 20, 30])
def test_the_automatic_bandwidth_of_a_short_series_is_short(periods):
    lags = [
        quietly(
            IV.from_formula(
                "y ~ [x ~ z1]", panel(seed, 40, periods), unit="u", time="t"
            ).fit,
            "2sls",
            "driscoll-kraay",
            {"maxlags": "auto"},
        ).maxlags
        for seed in range(15)
    ]
    assert np.median(lags) <= periods / 4


def test_an_automatic_bandwidth_that_is_long_for_the_series_gets_a_warning():
    model = IV.from_formula("y ~ [x ~ z1]", panel(0, 1, 40))
    with pytest.warns(CovarianceWarning, match="maxlags='auto' chose"):
        assert model.fit("2sls", "HAC", {"maxlags": "auto"}).maxlags >= 8
