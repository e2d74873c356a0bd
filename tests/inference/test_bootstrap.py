import itertools

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from tests import literal
from tests.designs import clustered, fit, panel, quietly
from weakiv import IV


def literal_statistics(data, controls, weights, units, signs, power=0):
    """Flip the null residuals, partial the controls out again, and restudentise."""
    root = np.sqrt(data[weights].to_numpy())[:, None] if weights else 1
    w = patsy.dmatrix(controls, data) * root
    z = literal.residualize(data[["z1", "z2"]].to_numpy() * root, w)
    u = literal.residualize((data.y - data.x).to_numpy()[:, None] * root, w)
    room = 1 - np.diag(np.c_[w, z] @ np.linalg.pinv(np.c_[w, z]))
    found = []
    for e in literal.residualize(u * signs[units], w).T:
        scores = np.eye(len(signs))[units].T @ (z * (e / room**power)[:, None])
        found.append(e @ z @ np.linalg.solve(scores.T @ scores, z.T @ e))
    return np.array(found)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(
    "effects", ["", "nested", "b", "a + b", "nested + b", "b + thin"]
)
@pytest.mark.parametrize("solver", ["once", "each draw", "iterative"])
def test_few_clusters_are_enumerated(monkeypatch, effects, weights, solver):
    if solver != "once":
        monkeypatch.setattr("weakiv._estimators.linear.bootstrap._SOLVED", 0)
    if solver == "iterative":
        monkeypatch.setattr("weakiv._design.absorb._DIRECT", 0)
    data = panel().assign(
        nested=lambda x: x.g, g=lambda x: x.g % 8, thin=lambda x: x.t % 3
    )
    model = IV.from_formula(
        f"y ~ w1 + [x ~ z1 + z2] | {effects or 0}", data, weights=weights
    )
    res = quietly(model.fit, cov_type="cluster", cov_kwds={"groups": "g"})
    controls = " + ".join(["w1", *(f"C({x})" for x in effects.split(" + ") if x)])
    signs = np.array(list(itertools.product([1, -1], repeat=8))).T
    s = literal_statistics(data, controls, weights, data.g.to_numpy(), signs)
    found = res.ar_test(1, bootstrap=True)
    assert (found.pvalue, found.mc_error) == (np.mean(s >= s[0] - 1e-9), 0)
    assert_allclose(found.statistic, res.ar_test(1).statistic)
    assert_allclose(
        found.critical_value / found.statistic, np.sort(s)[-13] / s[0], 1e-6
    )


@pytest.mark.parametrize(("cov", "power"), [("HC1", 0), ("HC2", 0.5)])
def test_rows_are_flipped_and_partialled_again(cov, power):
    data = panel()[:11].assign(a=[0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2])
    model = IV.from_formula("y ~ w1 + [x ~ z1 + z2] | a", data, weights="weight")
    signs = np.array(list(itertools.product([1, -1], repeat=11))).T
    s = literal_statistics(data, "w1 + C(a)", "weight", np.arange(11), signs, power)
    found = quietly(model.fit, cov_type=cov).ar_test(1, bootstrap=True)
    assert found.pvalue == np.mean(s >= s[0] - 1e-9)


@pytest.mark.slow
def test_size_in_a_panel_of_two_periods():
    rng, units, rejections = np.random.default_rng(0), np.arange(120) // 2, []
    for _ in range(1000):
        z, (v, e) = rng.normal(size=(120, 3)), rng.normal(size=(2, 120))
        res = IV(0.8 * v + 0.6 * e, 0.1 * z[:, 0] + v, z, absorb=units).fit(
            cov_type="HC2"
        )
        rejections.append(
            res.pvalue_curve("ar", 0, bootstrap=True, draws=199, rng=rng) <= 0.05
        )
    assert 0.035 <= np.mean(rejections) <= 0.075


@pytest.mark.parametrize("cov", ["cluster", "HC3"])
def test_the_set_inverts_the_test(data, cov):
    res = fit(data, cov)
    found = res.conf_set("ar", bootstrap=True)
    assert_allclose(res.pvalue_curve("ar", found.hull, bootstrap=True), 0.05, atol=3e-4)
    for null in np.add.outer(found.hull, [-0.02, 0.02]).ravel():
        test = res.ar_test(null, bootstrap=True)
        assert (
            (null not in found) == test.reject == (test.statistic > test.critical_value)
        )
        assert (
            test
            == res.ar_test(null, bootstrap=True)
            != res.ar_test(null, bootstrap=True, rng=1)
        )


@pytest.mark.slow
@pytest.mark.parametrize("groups", [25, 50])
def test_size_and_the_power_won_back(groups):
    rng, rejections = np.random.default_rng(groups), []
    for _ in range(2000):
        *parts, labels = clustered(rng, groups)
        res = quietly(IV(*parts).fit, cov_type="cluster", cov_kwds={"groups": labels})
        options = {}, {"bootstrap": True, "draws": 399, "rng": rng}
        rejections.append(
            [res.pvalue_curve("ar", [0, 0.5], **x) <= 0.05 for x in options]
        )
    (_, plain_power), (size, power) = np.mean(rejections, axis=0)
    assert 0.04 <= size <= 0.065
    assert power > plain_power + 0.05


def test_refusals(data):
    with pytest.raises(ValueError, match="independent rows or one-way clusters"):
        fit(data, "bartlett").ar_test(bootstrap=True)
    with pytest.raises(TypeError, match="no option 'draws'"):
        fit(data).ar_test(draws=999)
    with pytest.raises(TypeError, match="no option 'use_f'"):
        fit(data).ar_test(bootstrap=True, use_f=True)


@pytest.mark.parametrize("seed", range(12))
def test_a_set_holds_all_of_a_step_on_which_the_pvalue_is_the_level(seed):
    z, u, v = np.random.default_rng(seed).normal(size=(3, 80))
    res = IV(0.3 * z + v + u, 0.3 * z + v, z).fit(cov_type="HC1")
    options = {"bootstrap": True, "draws": 79}
    values = np.tan(np.linspace(-1.57, 1.57, 2000))
    found, pvalues = (
        res.conf_set("ar", **options),
        res.pvalue_curve("ar", values, **options),
    )
    inside = np.array([x in found for x in values])
    assert inside[pvalues >= 0.05].all()
    # Between two points of its grid, the search may not see a dip of one draw.
    assert pvalues[inside].min() >= 0.05 - 1.5 / 80
