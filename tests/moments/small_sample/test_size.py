"""A quick look at size and power. ``benchmarks.small_samples`` has the whole table."""

import numpy as np
import pytest

from tests.designs import quietly
from tests.small_designs import DESIGNS, Case


def rejections(name, case, tests, reps, small_sample=True):
    rng, count = np.random.default_rng(0), np.zeros(len(tests))
    for _ in range(reps):
        res, null = quietly(DESIGNS[name], rng, case, small_sample)
        count += [res.pvalue_curve(test, null) < 0.05 for test in tests]
    return count / reps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["25-clusters", "115-periods", "state-controls"])
def test_size_where_the_plain_tests_reject_under_2_or_over_10_percent(name):
    rates = rejections(name, Case(2, 0.9), ["ar", "clr"], 600)
    assert np.all(np.abs(rates - 0.05) < 0.027)  # three standard errors


@pytest.mark.slow
@pytest.mark.parametrize("name", ["40-states", "50-states"])
def test_size_with_the_reduced_forms_residuals(name):
    rates = rejections(name, Case(2, 0.9), ["ar", "clr"], 600, "reduced_form")
    assert np.all(np.abs(rates - 0.05) < 0.027)


@pytest.mark.slow
def test_power_is_won_back():
    case = Case(30, 0.5, 0.6)
    plain, found = (
        rejections("25-clusters", case, ["ar", "ecs"], 80, x) for x in (False, True)
    )
    assert np.all(found > 0.6) and np.all(found > plain + 0.15)
