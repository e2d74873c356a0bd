import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from tests.designs import fit, simulate
from tests.sets.test_line import covariances, designs


def assert_inverts(res, test, **options):
    found = res.conf_set(test, **options)
    even = np.tan(np.linspace(-1.57, 1.57, 23))
    values = np.r_[even, res.params["x"] + res.bse["x"] * np.linspace(-4, 4, 17)]
    pvalues = res.pvalue_curve(test, values, **options)
    clear = np.abs(pvalues - 0.05) > 1e-4
    assert [x in found for x in values[clear]] == (pvalues[clear] >= 0.05).tolist()
    return found


@settings(max_examples=25)
@given(designs, covariances)
@pytest.mark.slow
def test_main_tests(data, cov):
    res = fit(data, cov)
    for test in "pi", "cqlr", "ecs":
        ends = np.ravel(assert_inverts(res, test).intervals)
        assert_allclose(
            res.pvalue_curve(test, ends[np.isfinite(ends)]), 0.05, atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("f", [0.3, 20, 1e5])
@pytest.mark.parametrize(
    ("test", "options"),
    [
        *[(name, {"alternative": "smaller"}) for name in ("k", "clr", "cqlr", "ecs")],
        ("pstar", {}),
        ("pqlr", {"against": 1.77}),
        ("pois", {"against": 1.77, "concentration": 9}),
        ("wap", {"weights": [(1.77, 9)], "kind": "unbiased"}),
        (
            "conditional",
            {"statistic": lambda x: x.s_null - x.s.min(axis=1), "draws": 128},
        ),
    ],
)
def test_other_tests(test, options, f):
    assert not assert_inverts(fit(simulate(2, f=f), "HC1"), test, **options).is_empty


@pytest.mark.parametrize("test", ["clr", "cqlr", "ecs"])
def test_a_one_sided_set_starts_at_the_two_sided_bound(test):
    res = fit(simulate(0, f=300), "HC1", residuals="reduced_form")
    found = res.conf_set(test, alternative="larger")
    bound = res.conf_set(test, alpha=0.1).hull[0]
    assert_allclose(found.hull[0], bound, atol=0.1 * res.bse["x"])
    assert res.params["x"] + 10 * res.bse["x"] in found
    assert "one-sided" in repr(found)


@pytest.mark.parametrize("test", ["pi", "cqlr", "ecs"])
def test_edges_do_not_fray(test):
    res = fit(simulate(5, k=4, f=3), "cluster")
    end = next(x for x in np.ravel(res.conf_set(test).intervals) if np.isfinite(x))
    accepted = res.pvalue_curve(test, end + np.linspace(-0.004, 0.004, 80)) >= 0.05
    assert np.diff(accepted).sum() == 1


def test_the_summary_has_six_tests_until_there_are_many_instruments(data):
    six = ["AR", "K", "CLR", "PI", "CQLR", "ECS"]
    assert list(fit(data, "HC1").conf_sets().index) == ["Wald", *six]
    assert fit(data, "HC1").conf_set().test == "PI"
    many = str(fit(simulate(0, n=300, k=41), "HC1").summary())
    assert "tests=['pi', 'cqlr', 'ecs']" in " ".join(many.split())
