"""The refined test of some parameters."""

import numpy as np
import pytest
from scipy import linalg, stats

import weakiv
from tests.refined_designs import two_regressors

FORMULA = "y ~ [b + x ~ z0 + z1 + z2 + z3]"


def literal_second_step(g, jacobian, cov, test):
    """The p-value given sums g (k,), derivatives (2, k), and the covariance of all three."""
    k = len(g)
    root = linalg.inv(linalg.sqrtm(cov[:k, :k]))
    slopes = cov[k:, :k] @ linalg.inv(cov[:k, :k])
    d1, d2 = (jacobian - (slopes @ g).reshape(2, k)) @ root
    both = np.kron(np.eye(2), root)
    cov_d = both @ (cov[k:, k:] - slopes @ cov[:k, k:]) @ both
    rest = linalg.null_space(d2[None]).T
    mix = np.kron([1, -d1 @ d2 / (d2 @ d2)], rest)
    g, d = rest @ root @ g, rest @ d1
    s, score = g @ g, (g @ d) ** 2 / (d @ d)
    if test != "clr":
        return stats.chi2.sf(*((s, k - 1) if test == "ar" else (score, 1)))
    r = d @ linalg.solve(mix @ cov_d @ mix.T, d)
    ratio = (s - r + np.sqrt((s + r) ** 2 - 4 * (s - score) * r)) / 2
    j = stats.chi2.ppf((np.arange(400) + 0.5) / 400, k - 2)
    return stats.chi2.sf(ratio - ratio / (ratio + r) * j, 1).mean()


def literal(data, null, test, first_alpha=0.005):
    y, b, x, *z = (column - column.mean() for column in data.values())
    z = np.column_stack(z)

    def pvalue(angle):
        scores = np.hstack(
            [z * e[:, None] for e in (y - null * b - np.tan(angle) * x, -b, -x)]
        )
        sums, cov = scores.sum(axis=0), scores.T @ scores
        first = stats.chi2.sf(sums[:4] @ linalg.solve(cov[:4, :4], sums[:4]), 4)
        if first < first_alpha:
            return first
        second = literal_second_step(sums[:4], sums[4:].reshape(2, 4), cov, test)
        return min(first_alpha + second, 1)

    angles = np.linspace(-1.57, 1.57, 301)
    for _ in range(4):
        best = np.argmax([pvalue(angle) for angle in angles])
        step = angles[1] - angles[0]
        angles = angles[best] + step * np.linspace(-1, 1, 21)
    return pvalue(angles[10])


@pytest.mark.parametrize("test", ["ar", "k", "clr"])
@pytest.mark.parametrize(
    ("seed", "strengths"),
    [(0, (200, 200)), (1, (100, 4)), (2, (30, 0)), (3, (10, 100))],
)
def test_it_is_the_literal_two_step_test(test, seed, strengths):
    data = two_regressors(np.random.default_rng(seed), *strengths, 300)
    res = weakiv.IV.from_formula(FORMULA, data).fit(cov_type="HC0")
    for null in np.array([-2, 1.5]) / np.sqrt(strengths[0]):
        found = res.test(test, {"b": null}, nuisance="refined").pvalue
        assert found == pytest.approx(literal(data, null, test), rel=2e-3)
