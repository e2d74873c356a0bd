"""The calibration's steps against slow, literal versions."""

import itertools

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from tests.designs import fit, panel, quietly, simulate
from weakiv import GMM, IV
from weakiv._design.hidden import hidden_shares
from weakiv._distributions.self_normalized import _by_beta, equivalent
from weakiv._inference.whole_process.base import Redrawn


def leverages(scores):
    return np.sum(np.linalg.qr(scores)[0] ** 2, axis=1)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_law_is_near_that_of_all_sign_flips(k):
    rng = np.random.default_rng(k)
    q = np.linalg.qr(rng.normal(size=(16, k)) * rng.uniform(1, 2, (16, 1)))[0]
    s = np.sum((np.array(list(itertools.product([1, -1], repeat=16))) @ q) ** 2, axis=1)
    squares, cubes = (np.sum(leverages(q) ** power) for power in (2, 3))
    cumulants = s.mean(), s.var(), np.mean((s - k) ** 3)
    assert_allclose(
        cumulants, [k, 2 * (k - squares), 8 * (k - 3 * squares + 2 * cubes)]
    )
    tails = np.array([0.1, 0.05, 0.01])
    found = equivalent(np.quantile(s, 1 - tails), k, np.array(squares), np.array(cubes))
    assert_allclose(stats.chi2.sf(found, k), tails, atol=0.003)


@pytest.mark.parametrize(("count", "k"), [(10, 1), (12, 2), (25, 5)])
def test_normal_scores_give_hotellings_law(count, k):
    h = stats.beta(k / 2, (count - k) / 2)  # of a leverage, and of S over the count
    tails = np.array([0.5, 0.05, 0.002])
    given = count * h.isf(tails), k, *(np.array(count * h.moment(x)) for x in (2, 3))
    assert_allclose(_by_beta(*given), stats.chi2.isf(tails, k))
    assert_allclose(equivalent(*given)[:2], stats.chi2.isf(tails[:2], k))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_tail_is_not_below_the_chance_that_a_few_units_agree(count):
    sums = np.array(1 / count), np.array(1 / count**2)
    found = stats.chi2.sf(equivalent(np.array(float(count)), 1, *sums), 1)
    assert 2.0**-count / 1.5 < found <= 2.0 ** (1 - count)


def test_homoskedastic_ar_is_the_f_test(data):
    plain, res = fit(data[:40]), fit(data[:40], small_sample=True)
    assert res.default_test == "clr"
    assert_allclose(res.ar_test(0.3).pvalue, plain.ar_test(0.3, use_f=True).pvalue)
    assert_allclose(
        res.conf_set("ar").intervals, plain.conf_set("ar", use_f=True).intervals
    )


def test_the_effective_size(data):
    res = fit(data, "cluster")
    w = patsy.dmatrix("w1 + w2", data)
    z = literal.residualize(data[["z1", "z2", "z3"]].to_numpy(), w)
    h = leverages(np.eye(40)[data.g].T @ (z * res.resid.to_numpy()[:, None]))
    assert_allclose(res.effective_size, 15 / np.sum(h**2) - 2)


@pytest.mark.parametrize("effects", ["g", "b", "a + b"])
def test_the_shares_that_controls_hide(effects):
    data = panel()
    model = IV.from_formula(f"y ~ w1 + [x ~ z1 + z2] | {effects}", data)
    system = quietly(model.fit, "2sls", "cluster", {"groups": "g"})._system
    w = patsy.dmatrix(
        " + ".join(["w1", *(f"C({x})" for x in effects.split(" + "))]), data
    )
    z = np.linalg.qr(literal.residualize(data[["z1", "z2"]].to_numpy(), w))[0]
    hat = w @ np.linalg.pinv(w)
    shares = [
        np.trace(z[at].T @ hat[np.ix_(at, at)] @ z[at]) / np.sum(z[at] ** 2)
        for at in data.groupby("g").indices.values()
    ]
    found = hidden_shares(system.design, system.cov)
    # Crossed effects are taken one at a time, as if they were orthogonal.
    assert_allclose(
        np.sort(found), np.sort(shares), atol=0.02 if "+" in effects else 1e-9
    )


def test_the_process_is_regressed_on_g_with_an_intercept(monkeypatch):
    monkeypatch.setattr("weakiv._inference.whole_process.centring._LENGTHENED", 0)
    monkeypatch.setattr("weakiv._estimators.small_sample._MARGIN", 1)
    data = simulate(3)
    res = fit(data, "cluster", "y ~ 0 + [x ~ z1 + z2 + z3]", small_sample=True)
    process, z = res._questions.fit.space(["x"])[0], data[["z1", "z2", "z3"]].to_numpy()
    u, v = (
        np.eye(40)[data.g].T @ (z * (data.y - b * data.x).to_numpy()[:, None])
        for b in (0.5, 3)
    )
    slope = np.linalg.lstsq(np.c_[np.ones(40), u], v)[0]
    left = v - slope[0]  # the scores at the alternative, less the intercept
    # The intercept, scaled to have the variance of a sum, is what the draws keep.
    h = slope[0] / np.sqrt(
        np.linalg.inv(np.c_[np.ones(40), u].T @ np.c_[np.ones(40), u])[0, 0]
    )
    redrawn = Redrawn(
        process.at(np.array([[0.5]])).tested, process.moments(np.array([[3.0]])), None
    )
    assert_allclose(np.sum(redrawn.h**2), 40 * h @ np.linalg.solve(left.T @ left, h))
    explained = np.linalg.solve(left.T @ left, slope[1:].T @ u.T @ u @ slope[1:])
    assert_allclose(np.sum(redrawn.a**2), np.trace(explained))


@pytest.mark.parametrize(
    "cov",
    [
        ("HC0", None),
        ("cluster", {"groups": "g", "use_correction": False}),
        ("HAC", {"maxlags": 3}),
    ],
)
def test_gmm_and_iv_share_one_calibration(data, cov):
    linear = IV.from_formula("y ~ 0 + [x ~ z1 + z2 + z3]", data)
    general = GMM.from_formula("y - b * x ~ 0 + z1 + z2 + z3", data, {"b": (-9, 9)})
    options = {"cov_type": cov[0], "cov_kwds": cov[1], "small_sample": True}
    first, second = linear.fit(**options), general.fit(**options)
    for test in "ar", "k", "clr":
        assert_allclose(
            *(x.pvalue_curve(test, [0, 1, 2]) for x in (first, second)), rtol=1e-5
        )
