import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests import literal
from tests.designs import (
    COVARIANCES,
    drawn_problem,
    fit,
    from_coefficients,
    limit_problem,
    simulate,
)
from weakiv._inference.catalog import TESTS
from weakiv._inference.whole_process.pi import PI
from weakiv._inference.whole_process.plug_in import noncentrality
from weakiv._moments.linear.process import LinearProcess

ANGLES = np.pi * ((np.arange(300) + 0.5) / 300 - 0.5)
BETAS = np.tan(ANGLES)
NULL = np.tan(np.pi * (160 / 300 - 0.5))  # on the edge between two cells


@pytest.fixture(scope="module", params=[(1, 2, 1.0), (2, 4, 3.0), (3, 6, 0.5)])
def case(request):
    seed, k, f = request.param
    mean, cov, res = drawn_problem(seed, k=k, f=f)
    prior = literal.ecs_prior(mean, cov, BETAS) / np.cos(ANGLES) ** 2
    own, others = literal.redrawn_s(mean, cov, NULL, [*BETAS, 1e9])
    return res, own, others[:, :-1], prior, others[:, -1]


def assert_agrees(found, values):
    assert_allclose(found.pvalue, literal.share_above(values), atol=0.004)
    assert_allclose(np.mean(values[1:] > found.critical_value), 0.05, atol=0.002)
    assert_allclose(found.statistic, values[0], atol=0.02)


def test_cqlr(case):
    res, own, others, *_ = case
    assert_agrees(res.cqlr_test(NULL), np.maximum(own - others.min(axis=1), 0))
    assert_agrees(res.pqlr_test(NULL, against=BETAS[220]), own - others[:, 220])


@pytest.mark.parametrize("alternative", ["larger", "smaller"])
def test_one_sided_cqlr(case, alternative):
    res, own, others, _, at_infinity = case
    side = (BETAS > NULL) == (alternative == "larger")
    values = np.maximum(own - np.minimum(others[:, side].min(axis=1), at_infinity), 0)
    assert_agrees(res.cqlr_test(NULL, alternative=alternative), values)


@pytest.mark.parametrize(
    ("scale", "prior"), [(1, None), (9, None), (1, stats.norm(0.5, 0.4))]
)
def test_ecs(case, scale, prior):
    res, own, others, weights, _ = case
    if prior:
        weights = prior.pdf(BETAS) / np.cos(ANGLES) ** 2
    b2 = scale / (1 + scale)
    values = own + 2 / b2 * np.log(np.exp(-b2 * others / 2) @ weights / weights.sum())
    assert_agrees(res.ecs_test(NULL, prior_scale=scale, prior=prior), values)


@pytest.mark.parametrize(("alternative", "tau"), [("larger", 0.5), ("smaller", 0.3)])
def test_one_sided_ecs(case, alternative, tau):
    res, own, others, weights, _ = case
    side = (BETAS > NULL) == (alternative == "larger")
    ratios = np.exp((own[:, None] - others) / 4)
    f1, f0 = (np.average(ratios[:, x], 1, weights[x]) for x in (side, ~side))
    z = tau * f1 - (1 - tau) * f0
    found = res.ecs_test(NULL, alternative=alternative, tau=tau)
    assert_agrees(found, 4 * np.sign(z) * np.log1p(np.abs(z)))


@pytest.mark.slow
def test_a_users_statistic(case):
    res = case[0]

    def soft(draws):
        return draws.s_null + 4 * special.logsumexp(
            -draws.s / 4, axis=1, b=draws.weights
        )

    def score(draws):
        return (draws.g_null @ draws.d[:, 0]) ** 2

    for statistic, same in (soft, "ecs"), (score, "k"), (lambda x: x.s_null, "ar"):
        found = res.conditional_test(NULL, statistic=statistic)
        assert_allclose(found.pvalue, res.test(same, NULL).pvalue, atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "k", "f"), [(2, 4, 3.0), (5, 3, 8.0), (6, 5, 2.0)])
def test_pi_weight(seed, k, f):
    mean, cov, res = drawn_problem(seed, k=k, f=f)
    weight, regret = literal.pi_weight(mean, cov, 0.3, lambda r: r - k)
    found = res.pi_test(0.3)
    assert_allclose(found.details["weight"], weight, atol=0.04)
    assert_allclose(found.details["max_regret"], regret, rtol=0.15, atol=5e-4)
    assert found.pvalue == pytest.approx(
        res.clc_test(0.3, weight=found.details["weight"]).pvalue
    )


@pytest.mark.parametrize("k", [2, 5, 30])
def test_plug_in_estimates(k):
    r, grid = np.array([0.5, k + 0.5, k + 6.0]), np.linspace(1e-9, 12, 12001)
    best = [grid[stats.ncx2.logpdf(x, k, grid).argmax()] for x in r]
    assert_allclose(noncentrality(r, k, "mle"), best, atol=2e-3)
    j = np.arange(60)
    series = np.sum((-r[:1, None] / 2) ** j / special.factorial(j) / (k + 2 * j))
    assert_allclose(
        noncentrality(r, k, "krs")[0], r[0] - k + np.exp(-r[0] / 2) / series
    )
    for name in "mle", "krs", "positive_part":
        assert_allclose(noncentrality(np.array([1e9]), k, name), 1e9 - k, atol=2)


def test_each_plug_in_gives_its_own_weight():
    data = simulate(0, f=2)
    names = ["positive_part", "mle", "krs", "raw"]
    weights = [
        fit(data, "HC1").pi_test(0.5, plug_in=x).details["weight"] for x in names
    ]
    assert len(set(weights)) == 4


@pytest.mark.parametrize("f", [0.1, 3, 100, 1e6])
@pytest.mark.parametrize("k", [2, 5, 30])
def test_the_engine_reproduces_the_closed_forms(k, f):
    data = simulate(k, k=k, f=f)
    mean, cov = literal.moments(data, "nonrobust")
    engine, exact = from_coefficients(mean.ravel("F"), cov), fit(data, method="liml")
    nulls = exact.params["x"] + exact.bse["x"] * np.array([-30, -2.2, -0.5, 1, 1.9, 3])
    for name, options in [
        ("cqlr", {}),
        ("ecs", {}),
        ("cqlr", {"alternative": "larger"}),
    ]:
        expected = exact.pvalue_curve(name, nulls, **options)
        assert_allclose(
            engine.pvalue_curve(name, nulls, **options), expected, atol=0.003
        )
    for name in "cqlr", "ecs":
        ours, theirs = engine.test(name, nulls[0]), exact.test(name, nulls[0])
        assert ours.mc_error >= theirs.mc_error == 0
        assert_allclose(ours.statistic, theirs.statistic, atol=0.01)
        assert_allclose(ours.critical_value, theirs.critical_value, atol=0.1)


@pytest.mark.parametrize("f", [0.1, 3, 1e6])
@pytest.mark.parametrize("name", ["k", "clr", "pi", "cqlr", "ecs"])
def test_one_instrument_gives_ar_without_the_shortcut(name, f):
    res = fit(simulate(0, k=1, f=f), "HC1")
    nulls = res.params["x"] + res.bse["x"] * np.array([-3, -1, 0.5, 2])
    found = TESTS[name](alpha=0.05).pvalues(res._process.at(nulls[:, None]))
    assert_allclose(found, res.pvalue_curve("ar", nulls), atol=5e-4)
    assert_allclose(res.pvalue_curve(name, nulls), res.pvalue_curve("ar", nulls))


@pytest.mark.parametrize("k", [3, 30])
@pytest.mark.parametrize("name", ["k", "clr", "pi", "cqlr", "ecs"])
def test_strong_instruments_give_wald(name, k):
    res = drawn_problem(0, k=k, f=1e6)[2]
    near = min(
        res.conf_set(name).intervals, key=lambda x: abs(x[0] - res.params["beta"])
    )
    assert_allclose(near, res.conf_int().iloc[0], atol=0.02 * res.bse["beta"])


SIZED = [
    *[(name, {}) for name in ("clr", "pi", "cqlr", "ecs", "pstar")],
    *[(name, {"alternative": "larger"}) for name in ("k", "clr", "cqlr", "ecs")],
    ("pqlr", {"against": 1}),
    ("pois", {"against": 1, "concentration": 5}),
    ("pois", {"against": 1, "alternative": "larger"}),
    ("wap", {"weights": [(1, 5), (-0.5, 9)]}),
]


@pytest.mark.slow
def test_size_in_the_limit_problem():
    mean, cov = limit_problem(4, k=4, f=0.7)
    reps, pvalues = 512, []
    for drawn in stats.qmc.MultivariateNormalQMC(mean, cov, rng=0).random(reps):
        res = from_coefficients(drawn, cov)
        pvalues.append(
            [res.pvalue_curve(name, 0, **options) for name, options in SIZED]
        )
    for alpha in 0.05, 0.25:
        error = 2.5 * np.sqrt(alpha * (1 - alpha) / reps)
        for (name, _), size in zip(
            SIZED, np.mean(np.array(pvalues) < alpha, 0), strict=True
        ):
            assert size < alpha + error, name
            assert size > alpha - error or name == "pstar", name


@pytest.mark.parametrize("name", ["pi", "cqlr", "ecs"])
def test_draws_are_repeatable_and_their_error_is_honest(name):
    res, state = drawn_problem(2)[2], np.random.get_state()[1].copy()  # noqa: NPY002
    assert res.test(name, 0.4) == res.test(name, 0.4) != res.test(name, 0.4, rng=1)
    assert res.test(name, 0.4).pvalue == pytest.approx(
        res.pvalue_curve(name, 0.4), rel=1e-6
    )
    runs = [res.test(name, 0.4, rng=seed, draws=256) for seed in range(25)]
    claimed = np.sqrt(np.mean([run.mc_error**2 for run in runs]))
    assert 0.6 < np.std([run.pvalue for run in runs]) / claimed < 1.5
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize("name", ["pi", "cqlr", "ecs"])
def test_a_pvalue_is_never_zero(name):
    found = drawn_problem(0, f=1e6)[2].test(name, 1)
    assert 0 < found.pvalue < 1e-100
    assert "<0.0001" in str(found)


@pytest.mark.parametrize("cov", COVARIANCES)
def test_units_and_recombined_instruments_change_no_draw(data, cov):
    other = data.assign(y=data.y * 1e6, z1=data.z1 - 5 * data.z2, z3=data.z3 / -1e4)
    for name in "pi", "cqlr", "ecs":
        expected = fit(data, cov).pvalue_curve(name, 0.5)
        assert_allclose(fit(other, cov).pvalue_curve(name, 0.5e6), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cqlr", {"draws": 10}, "draws must be a whole number, 64 or more"),
        ("cqlr", {"draws": 10**12}, "Lower it"),
        ("cqlr", {"rng": "seed"}, "rng must be"),
        ("cqlr", {"alternative": "greater"}, "alternative must be one of"),
        ("pi", {"plug_in": "best"}, "plug_in must be one of"),
        ("pi", {"alternative": "larger"}, "no option 'alternative'"),
        ("ecs", {"prior_scale": 0}, "prior_scale must be"),
        ("ecs", {"prior": 3}, "prior must be a function"),
        ("ecs", {"prior": lambda x: -(x**2)}, "not a log density"),
        ("ecs", {"prior": lambda x: 0}, "prior is 0"),
        ("ecs", {"tau": 0.3}, "tau is for one-sided"),
        ("pqlr", {}, "against must give"),
        ("wap", {}, "weights must be finite rows"),
        ("wap", {"weights": [(1, -1)]}, "lambda must be above 0"),
        ("pois", {"against": 1}, "concentration must be"),
        ("pois", {"against": -1, "alternative": "larger"}, "not larger than the null"),
        ("pstar", {"kappa": -1}, "kappa must be"),
        ("conditional", {"statistic": lambda x: x.s}, "one finite number for each"),
    ],
)
def test_bad_options(data, name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, "HC1").test(name, **options)


def test_a_prior_that_changes_between_calls():
    res, mean = fit(simulate(0), "HC0"), [0]

    def prior(beta):
        return stats.norm.pdf(beta, mean[0], 0.2)

    res.ecs_test(0, prior=prior)
    mean[0] = 2
    assert res.ecs_test(0, prior=prior) == res.ecs_test(0, prior=stats.norm(2, 0.2))


@pytest.mark.parametrize("k", [2, 4, 12])
def test_the_pilot_of_pis_weight_changes_no_verdict(k):
    rng, test, doubtful = np.random.default_rng(100 + k), PI(alpha=0.05), 0
    for _ in range(6):
        root = rng.normal(size=(2 * k, 2 * k + 3)) * rng.lognormal(0, 0.5, (2 * k, 1))
        mean = root @ rng.normal(size=2 * k + 3) * 1.5
        process = LinearProcess(mean.reshape(2, k).T, root @ root.T)
        nulls = process.at(process.values(np.linspace(-1.5, 1.5, 60)))
        exact, screened = test.pvalues(nulls), test.screened(nulls)
        assert np.array_equal(exact >= 0.05, screened >= 0.05)
        doubtful += np.sum(np.abs(exact - 0.05) < 0.02)
    assert doubtful > 10


@pytest.mark.parametrize("k, cov_type", [(5, "HC1"), (7, "HC1"), (5, "nonrobust")])
def test_ecs_reaches_a_limit_as_its_prior_shrinks(k, cov_type):
    res = fit(simulate(5, k=k, f=3), cov_type)
    null = res.params["x"] + 2 * res.bse["x"]
    found = [res.ecs_test(null, prior_scale=x).pvalue for x in (1e-5, 1e-7, 1e-20)]
    assert_allclose(found, found[0], atol=1e-4)
