import itertools

import numpy as np
import pyfixest
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from tests import literal
from tests.designs import figures, fit, panel, quietly
from weakiv import IV, CollinearityWarning, CovarianceWarning, UnavailableError

BASE = "y ~ w1 + w2 + [x ~ z1 + z2 + z3]"


@pytest.fixture
def data():
    return panel()


@pytest.fixture(params=["direct", "iterative"])
def solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr("weakiv._design.absorb._DIRECT", 0)
    return request.param


@pytest.mark.filterwarnings("ignore:HAC treats each row")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "HC3", "bartlett"])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("a", "C(a)"),
        ("a + b", "C(a) + C(b)"),
        ("a + b^I(t % 2) + t", "C(a) + C(b):C(t % 2) + C(t)"),
        ("a[t]", "C(a) + C(a):t"),
        ("b[t, weight] + a + a[[weight]]", "C(a) + C(a):weight + C(b) * (t + weight)"),
        ("a[[t]] + b[[weight]]", "C(a):t + C(b):weight"),
    ],
)
def test_absorbing_equals_dummies(data, effects, dummies, cov, weights, solver):
    options = ("liml", *{"bartlett": ("HAC", {"maxlags": 3})}.get(cov, (cov,)))
    model = IV.from_formula(f"{BASE} | {effects}", data, weights=weights)
    if solver == "iterative" and cov == "HC3" and "+" in effects:
        with pytest.raises(UnavailableError, match="Use HC1"):
            model.fit(*options)
        return
    res = model.fit(*options)
    other = quietly(IV.from_formula, f"{BASE} + {dummies}", data, weights=weights).fit(
        *options
    )
    assert_allclose(res.fittedvalues, other.fittedvalues, atol=1e-9)
    if solver == "iterative" and effects.startswith(
        "b["
    ):  # a bound misses a shared slope
        assert res.df_resid == other.df_resid - 1
        return
    assert res.df_resid == other.df_resid
    assert_allclose(figures(res), figures(other), rtol=1e-8)
    assert_allclose(res.bse, other.bse[res.bse.index])


def test_spellings_and_arrays(data):
    expected = figures(fit(data, spec=f"{BASE} | a + b"))
    assert_allclose(
        figures(fit(data, spec="y ~ w1 + w2 | C(a) + b | x ~ z1 + z2 + z3")), expected
    )
    parts = data.y, data.x, data[["z1", "z2", "z3"]], data[["w1", "w2"]]
    for absorb in (
        data[["a", "b"]],
        [data.a, data.b.astype(str)],
        data[["a", "b"]].to_numpy(),
    ):
        assert_allclose(figures(IV(*parts, absorb=absorb).fit()), expected)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("nonrobust",), {"vcov": "iid"}),
        (("HC1",), {"vcov": "HC1"}),
        (("cluster", {"groups": "g"}), {"vcov": {"CRV1": "g"}}),
        (("cluster", {"groups": "a"}), {"vcov": {"CRV1": "a"}}),
        (("cluster", {"groups": ["g", "a"]}), {"vcov": {"CRV1": "g+a"}}),
    ],
)
def test_against_pyfixest(data, ours, theirs, weights):
    data.loc[:2, "a"] = [90, 91, 92]  # singletons
    formula = "y ~ w1 + w2 | a + b | x ~ z1 + z2 + z3"
    res = IV.from_formula(formula, data, weights=weights).fit("2sls", *ours)
    with pytest.warns(UserWarning, match="singleton"):
        other = pyfixest.feols(formula, data, weights=weights, **theirs)
    assert res.n_dropped["singleton"] == 3
    assert_allclose(res.params, other.coef()[res.params.index], rtol=1e-6)
    assert_allclose(res.bse, other.se()[res.params.index], rtol=1e-6)


def test_singletons_go_until_none_is_left(data):
    data.loc[:1, "a"], data.loc[[1], "b"], data.loc[2, "b"] = 90, 9, np.nan
    res = fit(data, spec=f"{BASE} | a + b")
    assert res.n_dropped == {"missing": 1, "singleton": 2}
    kept = IV.from_formula(f"{BASE} | a + b", data, drop_singletons=False).fit()
    assert (kept.nobs, kept.df_resid) == (399, res.df_resid)
    assert_allclose(kept.bse, res.bse)


def test_what_the_effects_swallow(data, solver):
    data = data.assign(z4=np.sqrt(data.a) + 1e6 * data.b, w3=data.a**2)
    with pytest.warns(CollinearityWarning, match="controls 'w3'; instruments 'z4'"):
        res = fit(data, spec="y ~ w1 + w2 + w3 + [x ~ z1 + z2 + z3 + z4] | a + b")
    assert_allclose(figures(res), figures(fit(data, spec=f"{BASE} | a + b")), rtol=1e-8)
    with pytest.raises(
        ValueError, match="absorbed effects predict the endogenous regressor 'w3'"
    ):
        fit(data, spec="y ~ [w3 ~ z1] | a")


def test_absorption_that_does_not_converge(data, monkeypatch):
    monkeypatch.setattr("weakiv._design.absorb._DIRECT", 0)
    monkeypatch.setattr("weakiv._design.absorb._ITERATIONS", 1)
    with pytest.raises(ValueError, match="'a', 'b' from 'w1' did not converge"):
        fit(data, spec=f"{BASE} | a + b")


@pytest.mark.parametrize("method", ["2sls", "liml"])
def test_integer_weights_equal_repeated_rows(data, method):
    repeated = data.loc[data.index.repeat(data.weight)]
    res = IV.from_formula(f"{BASE} | a + b", data, weights="weight").fit(method)
    assert_allclose(
        res.params, IV.from_formula(f"{BASE} | a + b", repeated).fit(method).params
    )


def assert_uses(res, data, dependence):
    """Check the standard errors and S against an n by n matrix of weights."""
    w = np.column_stack([np.ones(len(data)), data[["w1", "w2"]]])
    z, x, y = (
        literal.residualize(data[c].to_numpy(), w)
        for c in (["z1", "z2", "z3"], "x", "y")
    )
    fitted = x - literal.residualize(x, z)
    scores = fitted * res.resid.to_numpy() / (fitted @ fitted)
    assert_allclose(res.bse["x"], np.sqrt(scores @ dependence @ scores))
    terms = z * (y - 0.9 * x)[:, None]
    expected = terms.sum(0) @ np.linalg.solve(
        terms.T @ dependence @ terms, terms.sum(0)
    )
    assert_allclose(res.ar_test(0.9).statistic, expected)


def test_two_way_clusters(data):
    res = IV.from_formula(BASE, data).fit(
        cov_type="cluster",
        cov_kwds={"groups": data[["g", "a"]], "use_correction": False},
    )
    g, a = data.g.to_numpy(), data.a.to_numpy()
    assert_uses(res, data, np.equal.outer(g, g) | np.equal.outer(a, a))
    other = IV2SLS.from_formula("y ~ 1 + w1 + w2 + [x ~ z1 + z2 + z3]", data)
    assert_allclose(
        res.bse, other.fit(cov_type="clustered", clusters=data[["g", "a"]]).std_errors
    )


def test_driscoll_kraay(data):
    data = data.sample(frac=1, random_state=0)
    model = IV.from_formula(BASE, data)
    res = model.fit(cov_type="driscoll-kraay", cov_kwds={"time": "t", "maxlags": 2})
    t = data.t.to_numpy()
    assert_uses(res, data, np.maximum(1 - np.abs(np.subtract.outer(t, t)) / 3, 0))
    with pytest.raises(ValueError, match="no place in time"):
        model.fit(
            cov_type="driscoll-kraay", cov_kwds={"time": "Q" + data.t.astype(str)}
        )
    with pytest.warns(CovarianceWarning, match="unevenly spaced"):
        model.fit(cov_type="driscoll-kraay", cov_kwds={"time": t + (t > 9)})


def test_each_option_changes_what_it_should(data):
    covariances = {
        "nonrobust": None,
        "HC1": None,
        "cluster": {"groups": "g"},
        "driscoll-kraay": {"time": "t"},
    }
    axes = ["", " | a + b"], [None, "weight"], ["x", "x + x2"], ["w1", "1"], covariances
    seen = {}
    for key in itertools.product(*axes):
        effects, weights, regressors, controls, cov = key
        spec = f"y ~ {controls} + [{regressors} ~ z1 + z2 + z3 + z4]{effects}"
        res = IV.from_formula(spec, data, weights=weights).fit(
            "2sls", cov, covariances[cov]
        )
        robust = [res.test(name, 0.5).statistic for name in ("ar", "k", "clr")]
        seen[key] = np.array(
            [res.params["x"], res.bse["x"], res.first_stage.kleibergen_paap, *robust]
        )
    for a, b in itertools.combinations(seen, 2):
        changed = [i for i in range(5) if a[i] != b[i]]
        if len(changed) == 1:
            same = np.isclose(seen[a], seen[b], rtol=1e-9).tolist()
            assert same == [changed == [4]] + [False] * 5, (a, b)
