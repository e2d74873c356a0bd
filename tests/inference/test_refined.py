"""The refined test of some parameters."""

import numpy as np
import pytest
from scipy import linalg, stats

import weakiv
from tests import structural_designs as models
from tests.designs import quietly
from tests.refined_designs import linear, rejects, two_regressors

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


def fit(seed=0, strengths=(200, 200), **options):
    data = two_regressors(np.random.default_rng(seed), *strengths, 300)
    return weakiv.IV.from_formula(FORMULA, data).fit(**{"cov_type": "HC0"} | options)


@pytest.mark.parametrize("test", ["ar", "k", "clr", "pi", "cqlr", "ecs"])
@pytest.mark.slow
def test_a_set_ends_where_the_p_value_is_the_level(test):
    res = fit(1, (200, 30))
    found = res.conf_set(test, "b", nuisance="refined")
    near = next(x for x in found.intervals if x[0] < res.params.b < x[1])
    for end in near:
        at_end = res.test(test, {"b": end}, nuisance="refined")
        assert at_end.pvalue == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("count", [2, 6, pytest.param(12, marks=pytest.mark.slow)])
def test_with_strong_instruments_it_is_nearly_as_short_as_walds(count):
    rng = np.random.default_rng(count)
    z, u = rng.normal(size=(4000, count + 2)), rng.normal(size=4000)
    x = z[:, :count] + z[:, -1:] + rng.normal(size=(4000, count)) + u[:, None] / 2
    res = weakiv.IV(x.sum(axis=1) + u, x, z).fit("gmm", "HC0")
    name = res.params.index[-1]
    refined = res.conf_set("clr", name, nuisance="refined")
    assert 1 < refined.length / res.conf_set("wald", name).length < 1.1
    if count > 5:
        default = res.conf_set(params=name)
        assert (default.test, default.intervals) == ("Refined CLR", refined.intervals)
        assert "Refined CLR" in str(res.summary(params=name))


def test_without_other_parameters_it_is_the_plain_test():
    res = fit()
    assert (
        res.clr_test([0, 0], nuisance="refined").pvalue == res.clr_test([0, 0]).pvalue
    )


def test_the_first_level_is_added_and_checked():
    res, null = fit(), {"b": 0.1}
    wider = res.k_test(null, nuisance="refined", first_alpha=0.02)
    assert wider.details["first_alpha"] == 0.02
    assert wider.pvalue > res.k_test(null, nuisance="strong").pvalue + 0.02
    with pytest.raises(ValueError, match="first_alpha"):
        res.k_test(null, nuisance="refined", first_alpha=0.05)
    with pytest.raises(TypeError, match="first_alpha"):
        res.k_test(null, first_alpha=0.01)


@pytest.mark.slow
def test_thin_points_do_not_make_a_set_the_whole_range():
    res = models.poisson(models.counts(0, 1000, instruments=3), 5).fit()
    found = res.conf_set("clr", "b", nuisance="refined")
    assert found.length < 1.5 * res.conf_set("wald", "b").length


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_among_many_parameters_the_set_holds_the_local_fits(seed):
    model = models.poisson(models.counts(seed, 2000, controls=10, instruments=3), 2)
    whole, local = (
        model.fit(search=search).conf_set("clr", "b", nuisance="refined")
        for search in ("global", "local")
    )
    ((low, high),), slack = local.intervals, local.length / 200
    assert low + slack in whole
    assert high - slack in whole


def test_a_local_set_costs_few_solutions():
    solved = []

    def responses(theta):
        solved.append(theta)
        return models.responses(theta)

    given = responses, models.RESPONSES, models.COV, models.BOUNDS
    res = weakiv.MinimumDistance.from_model(*given).fit(search="local")
    solved.clear()
    found = res.conf_set("clr", "root", nuisance="refined")
    assert len(solved) < 500
    assert any("local" in note for note in found.notes)
    whole = res.model.fit().conf_set("clr", "root", nuisance="refined")
    assert np.allclose(found.intervals, whole.intervals, atol=res.bse.root / 100)


def test_a_local_set_climbs_where_the_p_value_is_nearly_level():
    def moments(theta):
        mean, variance = theta
        return np.array([mean, mean**2 + variance, mean * variance, np.sqrt(variance)])

    bounds = {"mean": (0, 3), "variance": (0.01, 2)}
    estimates = moments([0.5, 0.4]) + np.array([0.05, -0.1, 0.1, 0.05])
    model = weakiv.MinimumDistance.from_model(
        moments, estimates, 0.02 * np.eye(4), bounds
    )
    res = model.fit(search="local")
    for end in res.conf_set("ar", "mean", nuisance="refined").hull:
        at_end = res.ar_test({"mean": end}, nuisance="refined")
        assert at_end.pvalue == pytest.approx(0.05, abs=0.001)


@pytest.mark.slow
def test_a_set_holds_every_point_that_a_random_search_finds_accepted(read_data):
    data = read_data("nkpc_us_quarterly.csv").query("year <= 2007")
    share = data.log_labor_share - data.log_labor_share.mean()
    table = {"t": 4 * data.year + data.quarter, "p": data.inflation, "s": share}
    with pytest.warns(weakiv.SearchWarning, match="on its bound"):
        res = models.hybrid_curve(table)()
    first, second = res.params.index[:2]
    question = res._questions.pose("clr", [first], 0.05, "refined", {})
    test, view, rng = question.test, question.process, np.random.default_rng(1)
    points, accepted = test._survey(view).theta, []
    for _ in range(8):
        a, b, c = rng.choice(points, (3, 3000))
        steps = rng.choice([0.03, 0.1, 0.4], (3000, 1)) * (b - c)
        new = np.clip(a + steps, *view.parent.bounds.T)
        accepted.append(new[test._combined(test._judge(view)(new), view) > 0.052])
        points = np.vstack([points, *accepted[-1:] * 3])
    found = res.conf_set("clr", first, nuisance="refined")
    assert all(x in found for x in np.vstack(accepted)[:, 0])
    product = res.derived(product=f"{first} * {second}").conf_set()
    assert len(product.intervals) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["strong", "weak", "on a bound"])
def test_its_size(kind):
    fits = (quietly(linear, np.random.default_rng(x), kind) for x in range(5000, 5400))
    assert np.mean([rejects(res, "clr") for res in fits]) < 0.075
