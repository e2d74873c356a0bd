"""A projection finds the narrow valleys in which another coefficient runs to infinity."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests import designs
from weakiv import IV

YEARS, FIRMS = 6, 100


def slopes_by_year(seed):
    """Return the fit, and its S from the formula, with firms in rows and years in columns."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(YEARS * FIRMS), YEARS)
    z, u, v = rng.normal(size=(3, YEARS * FIRMS))
    x = z + v + u / 2 + rng.normal(size=FIRMS)[firm]
    data = pd.DataFrame({"firm": firm, "year": year, "z": z, "x": x, "y": x + u})
    model = IV.from_formula("y ~ [x:C(year) ~ z:C(year)] | firm + year", data)
    z, x, y = (data[name].to_numpy().reshape(FIRMS, YEARS) for name in "zxy")

    def within(a):
        return a - a.mean(-1, keepdims=True) - a.mean(-2, keepdims=True) + a.mean()

    instruments = np.array([within(z * dummy) for dummy in np.eye(YEARS)])

    def s(slopes):
        scores = np.einsum("kft,ft->fk", instruments, within(y - x * slopes))
        return scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))

    return model.fit("2sls", "cluster", {"groups": "firm", "use_correction": False}), s


@pytest.mark.parametrize("seed, null", [(1, 2.2), (1, -3.0), (5, 2.5), (7, 1.8)])
def test_no_descent_from_a_huge_coefficient_beats_the_projection(seed, null):
    (res, s), place = slopes_by_year(seed), seed % YEARS
    least = min(
        optimize.minimize(lambda b: s(np.insert(b, place, null)), 1 + 30 * far).fun
        for far in np.vstack([np.eye(YEARS - 1), -np.eye(YEARS - 1)])
    )
    found = res.pvalue_curve("ar", null, res.params.index[place])
    assert found == pytest.approx(stats.chi2.sf(least, YEARS), rel=0.01)


def test_one_weak_first_stage_leaves_every_other_slope_unbounded():
    res, s = slopes_by_year(7)
    limits = [
        optimize.minimize(lambda b: s(1e9 * np.insert(b, 1, 0)), alone).fun
        for alone in np.eye(YEARS - 1)
    ]
    assert stats.chi2.sf(min(limits), YEARS) > 0.05
    assert res.conf_set("ar", res.params.index[1]).intervals == ((-np.inf, np.inf),)


def test_a_function_of_the_slopes_is_sought_in_those_valleys_too():
    res, s = slopes_by_year(7)
    ratio = res.derived(ratio='Q("x:C(year)[1]") / Q("x:C(year)[0]")')
    found = ratio.ar_test(0.58, nuisance="robust")
    slopes = np.array(list(found.details["nuisance"].values()))
    assert slopes[1] / slopes[0] == pytest.approx(0.58)
    assert found.pvalue == pytest.approx(stats.chi2.sf(s(slopes), YEARS))
    assert found.pvalue > 0.05
    assert ratio.conf_set("ar", nuisance="robust").intervals == ((-np.inf, np.inf),)


def test_a_valley_that_is_high_at_infinity_is_followed_to_its_floor():
    rng = np.random.default_rng(42)
    firm, year = np.divmod(np.arange(480), YEARS)
    z, u, v = rng.normal(size=(3, 480))
    x = 1.3 * z + v + u / 2
    data = pd.DataFrame({"firm": firm, "year": year, "z": z, "x": x, "y": x + u})
    data["w"] = rng.normal(size=480)
    model = IV.from_formula("y ~ w + [x:C(year) ~ z:C(year)] | firm + year", data)
    res = model.fit("2sls", "cluster", {"groups": "firm", "use_correction": False})
    names = res.params.index.drop("w")
    floor = dict(zip(names, [1.36, -5.15, 0.77, 0.7, 0.73, 0.96], strict=True))
    assert res.ar_test({names[0]: 1.36}).pvalue >= res.ar_test(floor).pvalue > 0.06


@pytest.mark.parametrize("null", [-1.92, -1.91, -1.9])
def test_a_ratio_is_sought_beyond_the_valley_of_the_estimates(null):
    res = designs.fit(designs.two_regressors(0), "HC1", designs.TWO)
    along = [{"x": null * b, "x2": b} for b in np.linspace(-3, -0.5, 11)]
    largest = max(res.ar_test(point).pvalue for point in along)
    found = res.derived(r="x / x2").ar_test(null, nuisance="robust")
    assert found.pvalue >= largest > 0.07
