import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import weakiv
from tests import literal
from tests.designs import TWO, fit, from_coefficients, two_regressors
from weakiv import power


def generate(rng, beta=0):
    z, (v, e) = rng.normal(size=(60, 2)), rng.normal(size=(2, 60))
    x = z @ [0.8, 0.4] + v
    return beta * x + 0.9 * v + 0.4 * e, x, z


def estimate(data):
    return weakiv.IV(*data).fit()


@pytest.fixture(scope="module")
def at_truth():
    return power.sample_pvalues(
        generate, estimate, ["wald", "ar"], [0], alpha=0.2, reps=50
    )


def test_corrected_levels_give_the_stated_size(at_truth):
    levels = power.corrected_levels(at_truth)
    assert_allclose(power.coverage(at_truth, levels), 0.8)
    options = {"alpha": 0.2, "reps": 50, "levels": levels[::-1]}
    assert_allclose(
        power.rejection_rates(generate, estimate, ["wald", "ar"], [0], **options), 0.2
    )


def test_expected_length_is_the_mean_of_the_sets_own():
    lengths = []

    def noting(data):
        res = estimate(data)
        lengths.append(np.ptp(res.conf_set("clr").intervals))
        return res

    grid = np.random.default_rng(0).permutation(np.sinh(np.linspace(-2, 1, 1000)))
    found = power.set_sizes(
        power.sample_pvalues(generate, noting, ["clr"], grid, reps=10)
    )
    expected = np.mean(lengths), np.std(lengths) / np.sqrt(10), 0, 0
    assert_allclose(found.loc["CLR"], expected, atol=0.003)


def test_a_grid_by_name_gives_areas():
    res = fit(two_regressors(0, 40, 40), spec=TWO)
    grid = {"x2": np.linspace(-1.6, -0.4, 70), "x": np.linspace(0.4, 1.6, 60)}
    pvalues = power.sample_pvalues(
        lambda rng: None, lambda _: res, ["ar"], grid, reps=1
    )
    assert_allclose(
        power.set_sizes(pvalues)["size"], res.conf_set("ar").volume, rtol=0.03
    )
    assert power.coverage(pvalues).index.names == ["x2", "x"]
    assert power.set_sizes(pvalues.query("x > 1")).cut_off.item() == 1


def test_tables_that_cannot_be_summarised(at_truth):
    two = power.sample_pvalues(generate, estimate, ["ar"], [0, 1], reps=3)
    for call, message in [
        (lambda: power.corrected_levels(two), "true value alone"),
        (lambda: power.corrected_levels(at_truth.loc[:2]), "Raise reps"),
        (lambda: power.set_sizes(at_truth), "do not form a grid"),
        (lambda: power.coverage(two.iloc[1:]), "same nulls in every sample"),
        (lambda: power.coverage(two.sort_index(level=1)), "same nulls in every sample"),
        (lambda: power.coverage(at_truth, {"AR": 0.1}), "each of 'Wald', 'AR'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_weight_functions():
    weights = power.weight_functions(5, [0, 3, 12, 400])
    assert weights.CLR[0] == 1
    critical = 12 * weights.CLR[12] / (1 - weights.CLR[12])
    assert_allclose(literal.mixture_tail(critical, weights.CLR[12], 1, 4), 0.05)
    assert_allclose(weights.CLR[400], stats.chi2.isf(0.05, 1) / 400, rtol=0.01)
    res = from_coefficients(np.sqrt(12) * np.eye(10)[5], np.eye(10))
    assert_allclose(weights["PI PP"][12], res.pi_test(0).details["weight"], atol=0.01)
    assert_allclose(
        weights["PI raw"][12],
        res.mmru_test(0, mean_d=np.sqrt(12) * np.eye(5)[1]).details["weight"],
        atol=0.02,
    )
    # The paper's remarks on its Figure 2.
    assert weights.loc[12].idxmin() == "PI raw"
    assert_allclose(
        weights.loc[3, ["PI MLE", "PI PP"]], weights["PI raw"][0], atol=0.01
    )
