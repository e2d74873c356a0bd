"""Andrews, Moreira and Stock (2004), §7."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from tests.designs import fit, simulate
from weakiv import power

K, NULL, AGAINST, STRENGTH = 3, 0.6, 1.4, 6


@pytest.mark.parametrize("alternative", ["two-sided", "larger"])
def test_it_is_the_neyman_pearson_test_of_a_least_favourable_prior(alternative):
    data = simulate(1, f=3)
    found = fit(data).nonsimilar_test(
        NULL, against=AGAINST, concentration=STRENGTH, alternative=alternative
    )
    mean, cov = literal.moments(data, "nonrobust")
    omega = cov[::K, ::K] / cov[K, K]
    (c, d), d0 = (
        literal.c_and_d(omega, NULL, AGAINST),
        literal.c_and_d(omega, NULL, NULL)[1],
    )
    strengths, weights = (
        found.details[f"prior_{x}"] for x in ("concentrations", "weights")
    )

    def ratio(q_s, q_st, q_t):
        """Their (7.4), with the numerator of (7.6) or (7.8)."""
        signs = (1, -1) if alternative == "two-sided" else (1,)
        xi = [c**2 * q_s + 2 * x * c * d * q_st + d**2 * q_t for x in signs]
        top = np.exp(-STRENGTH * (c**2 + d**2) / 2) * np.mean(
            literal.bessel_term(STRENGTH * np.array(xi), K), axis=0
        )
        nulls = np.maximum(strengths, 1e-12) * d0**2
        return np.log(
            top
            / (
                literal.bessel_term(np.outer(q_t, nulls), K)
                @ (weights * np.exp(-nulls / 2))
            )
        )

    s, k_stat, r = literal.statistics(mean, cov, NULL)
    g, slope, *_ = literal.limit(mean, cov, NULL)
    assert_allclose(
        found.statistic,
        ratio(s, np.sign(g @ slope[:, 0]) * np.sqrt(k_stat * r), r).item(),
    )
    noise = stats.qmc.MultivariateNormalQMC(np.zeros(2 * K), rng=0).random(2**14)

    def tails(strength):
        s, t = noise[:, :K], noise[:, K:] + d0 * np.sqrt(strength) * np.eye(K)[0]
        values = ratio(*(np.sum(x, axis=1) for x in (s * s, s * t, t * t)))
        return np.mean(values > found.critical_value), np.mean(values > found.statistic)

    sizes, pvalues = np.transpose([tails(x) for x in (0, 1, 3, 6, 12, 25, 100, 1000)])
    assert sizes.max() < 0.053
    assert_allclose(found.pvalue, pvalues.max(), atol=0.01)
    # A prior is least favourable if the size is alpha wherever it has its weight.
    assert_allclose([tails(x)[0] for x in strengths[weights > 0.05]], 0.05, atol=0.003)


def test_the_envelope_has_no_gaps_and_the_tests_touch_it():
    design = {
        "k": 5,
        "rho": 0.95,
        "concentration": 5,
        "alternatives": [-6, -1, 2, 2.35, 3],
    }
    loose, similar = (power.envelope(x, **design) for x in ("nonsimilar", "two-sided"))
    assert_allclose(loose, similar, atol=0.004)
    point = {"against": 2 / np.sqrt(5), "concentration": 5}
    curves = power.iv_power(
        {"loose": ("nonsimilar", point), "similar": ("pois", point)}, **design
    )
    assert_allclose(curves.loc[2], [loose[2], similar[2]], atol=0.002)
    assert (curves.loose < loose + 0.003).all()
    assert (curves.loose < loose - 0.03).any()


def test_under_strong_instruments_it_is_the_score_test_at_the_true_concentration():
    res = fit(simulate(0, f=1e8), method="liml")
    null = res.params["x"] + 1.7 * res.bse["x"]
    point = {"against": null + 2 * res.bse["x"], "concentration": K * res.first_stage.f}
    assert_allclose(
        res.nonsimilar_test(null, **point).pvalue, res.k_test(null).pvalue, atol=0.01
    )
    assert res.nonsimilar_test(null, against=2, concentration=1).pvalue > 0.9


def test_a_one_sided_test_keeps_to_its_side():
    res, options = (
        fit(simulate(0), "HC1"),
        {"against": 1, "concentration": 20, "alternative": "larger"},
    )
    pvalues = res.pvalue_curve("nonsimilar", [0.3, 1.5], **options)
    assert pvalues[0] < 0.05
    assert pvalues[1] == 1
    with pytest.raises(ValueError, match="not larger than the null"):
        res.nonsimilar_test(1.5, **options)
    with pytest.raises(ValueError, match="concentration must be"):
        res.nonsimilar_test(0, against=1, concentration=0)
