import ivmodels.tests as peer
import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM, IVLIML
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

from tests import literal
from tests.designs import TWO, fit, two_regressors
from weakiv import GMM, IV, ReducedFormIV


def peer_ar(C, **given):
    """Its degrees of freedom for GKM miss the intercept, so pass that as a control."""
    controls = sm.add_constant(C)
    return peer.anderson_rubin_test(
        C=controls, **given, critical_values="gkm", fit_intercept=False
    )


PEERS = {
    "ar": peer_ar,
    "k": peer.lagrange_multiplier_test,
    "clr": peer.conditional_likelihood_ratio_test,
}


@pytest.fixture(params=[(8, 8), (30, 1)])
def data(request):
    return two_regressors(0, *request.param)


def arrays(data, x, w=(), controls=("w1", "w2"), d=()):
    named = {"X": x, "W": w, "C": controls, "D": d, "Z": ["z1", "z2", "z3", "z4"]}
    return {k: data[list(v)].to_numpy() for k, v in named.items()} | {
        "y": data.y.to_numpy()
    }


def test_estimates_match_linearmodels(data):
    parts = (
        data.y,
        sm.add_constant(data[["w1", "w2"]]),
        data[["x", "x2"]],
        data.filter(regex="^z"),
    )
    for method, other in ("liml", IVLIML), ("gmm", IVGMM):
        res, expected = fit(data, "HC0", TWO, method), other(*parts).fit()
        assert_allclose(res.params, expected.params)
        assert_allclose(res.cov_params(), expected.cov)
    cue = fit(data, "HC0", TWO, "cue")
    assert cue.k_test(cue.params[["x", "x2"]]).statistic < 1e-10


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.slow
def test_joint_tests_match_ivmodels(data, name):
    expected = PEERS[name](beta=np.array([0.8, -0.8]), **arrays(data, ["x", "x2"]))
    found = fit(data, spec=TWO).test(name, (0.8, -0.8))
    assert_allclose(found.statistic / (4 if name == "ar" else 1), expected[0])
    # Its CLR p-value is the mean of 10,000 draws.
    assert_allclose(found.pvalue, expected[1], atol=0.015 if name == "clr" else 1e-9)


@pytest.mark.parametrize("p", [2, 3, 4])
def test_the_joint_clr_law_given_t(p):
    rng = np.random.default_rng(p)
    z, errors = rng.normal(size=(200, 6)), rng.normal(size=(200, 1 + p))
    x = z[:, :p] * np.geomspace(0.1, 0.6, p) + errors[:, 1:] + errors[:, :1]
    res = IV(errors[:, 0], x, z).fit()
    t = np.eye(6, p) * np.sqrt(res._process.at(np.zeros((1, p))).strengths)
    s = stats.qmc.MultivariateNormalQMC(np.zeros(6), rng=0).random(2**17)[..., None]
    both = np.concatenate([s, np.broadcast_to(t, (len(s), 6, p))], axis=2)
    ratio = (
        np.sum(s**2, axis=(1, 2)) - np.linalg.eigvalsh(both.swapaxes(1, 2) @ both)[:, 0]
    )
    found = res.clr_test(0)
    assert_allclose(found.pvalue, np.mean(ratio > found.statistic), atol=1e-3)
    assert_allclose(np.mean(ratio > found.critical_value), 0.05, atol=1e-3)


@pytest.mark.parametrize("null", [0.7, 1.2])
def test_subvector_tests_match_ivmodels(data, null):
    res, given = (
        fit(data, spec=TWO),
        arrays(data, ["x"], ["x2"]) | {"beta": np.array([null])},
    )
    for name in PEERS:
        assert_allclose(
            res.test(name, {"x": null}).pvalue, PEERS[name](**given)[1], atol=1e-6
        )
    assert res.cqlr_test({"x": null}).pvalue == res.clr_test({"x": null}).pvalue
    expected = peer.anderson_rubin_test(**given, critical_values="f")[1]
    assert_allclose(res.ar_test({"x": null}, use_f=True).pvalue, expected)
    assert_allclose(
        res.ar_test({"x": null}, nuisance="strong").pvalue,
        peer.anderson_rubin_test(**given)[1],
    )


def test_a_controls_coefficient(data):
    res, given = fit(data, spec=TWO), arrays(data, [], ["x", "x2"], ["w2"], ["w1"])
    given["beta"] = np.array([0.2])
    assert_allclose(res.ar_test({"w1": 0.2}).pvalue, PEERS["ar"](**given)[1])
    assert_allclose(res.k_test({"w1": 0.2}).pvalue, PEERS["k"](**given)[1], atol=1e-6)
    assert_allclose(res.clr_test({"w1": 0.2}).statistic, PEERS["clr"](**given)[0])


@pytest.mark.parametrize("residuals", ["null", "reduced_form"])
def test_a_controls_robust_set_is_walds_under_strong_instruments(residuals):
    res = fit(
        two_regressors(0, 2e3, 2e3, n=4000), "HC0", TWO, "cue", residuals=residuals
    )
    found = res.conf_set("clr", "w1", nuisance="strong")
    near = next(
        piece for piece in found.intervals if piece[0] < res.params["w1"] < piece[1]
    )
    assert_allclose(near, res.conf_int().loc["w1"], atol=0.05 * res.bse["w1"])


def test_robust_joint_statistics(data):
    mean, cov = literal.moments(data, "cluster", endogenous=("x", "x2"))
    g, d, *_ = literal.limit(mean, cov, [0.8, -0.8])
    for res in (
        fit(data, "cluster", TWO),
        ReducedFormIV(mean[:, 0], mean[:, 1:], cov).fit(),
    ):
        details = res.k_test((0.8, -0.8)).details
        assert_allclose(
            [details["S"], details["K"]], [g @ g, g @ d @ np.linalg.pinv(d) @ g]
        )


@pytest.mark.parametrize("f", [0.5, 10, 1e5])
def test_the_engine_reproduces_the_exact_joint_clr(f):
    data = two_regressors(1, f, 3)
    mean, cov = literal.moments(data, "nonrobust", endogenous=("x", "x2"))
    engine, exact = (
        ReducedFormIV(mean[:, 0], mean[:, 1:], cov).fit(),
        fit(data, spec=TWO, method="liml"),
    )
    root = np.linalg.cholesky(exact.cov_params().iloc[-2:, -2:])
    nulls = (
        exact.params.iloc[-2:].to_numpy()
        + np.array([[2, 1], [-1, 0.5], [0, -2]]) @ root.T
    )
    assert_allclose(
        engine.pvalue_curve("cqlr", nulls), exact.pvalue_curve("clr", nulls), atol=0.005
    )


def test_joint_ecs_against_an_integral_over_the_sphere():
    data = two_regressors(2, 6, 2)
    mean, cov = literal.moments(data, "nonrobust", endogenous=("x", "x2"))
    k, omega = 4, cov[::4, ::4]
    whitened = np.linalg.solve(np.linalg.cholesky(cov[:k, :k] / omega[0, 0]), mean)
    roots = linalg.eigh(whitened.T @ whitened, omega, eigvals_only=True)

    def integrand(turn, height):
        shares = np.array(
            [
                height**2,
                *((1 - height**2) * np.array([np.cos(turn), np.sin(turn)]) ** 2),
            ]
        )
        return np.exp(-roots @ shares / 4) / np.pi

    found = fit(data, spec=TWO).ecs_test((1, -1))
    expected = found.details["S"] + 4 * np.log(
        integrate.dblquad(integrand, 0, 1, 0, np.pi)[0]
    )
    assert_allclose(found.statistic, expected, atol=0.03)


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
@pytest.mark.parametrize("name", ["ar", "k", "clr"])
def test_subvector_sets_invert_their_tests(data, cov, name):
    res = fit(data, cov, TWO)
    found = res.conf_set(name, "x")
    values = np.r_[np.linspace(0, 2, 21), -50, 50]
    assert [x in found for x in values] == (
        res.pvalue_curve(name, values, "x") >= 0.05
    ).tolist()


def test_the_ar_region_is_ivmodels_quadric(data):
    region = fit(data, spec=TWO).conf_set("ar")
    other = peer.inverse_anderson_rubin_test(**arrays(data, ["x", "x2"]))
    a, b, c = region.quadric
    assert_allclose(np.r_[a.ravel(), b] / c, np.r_[other.A.ravel(), other.b] / other.c)
    assert region.is_bounded == other.is_bounded()
    if region.is_bounded:
        middle = np.linalg.solve(a, -b / 2)
        assert_allclose(
            region.volume, np.pi * -(c + b @ middle / 2) / np.sqrt(np.linalg.det(a))
        )
        assert_allclose(
            region._region.lattice.volume(region._region.axes), region.volume, rtol=0.01
        )
    assert region.volume_share is None


@pytest.mark.parametrize(("alpha", "bounded"), [(0.999, False), (1.001, True)])
def test_unbounded_regions_are_told_from_large_ones(alpha, bounded):
    data = two_regressors(0, 1e4, 2)
    data["x"], data["x2"] = (
        data.x + data.x2,
        data.x - 0.3 * data.x2,
    )  # a slanted, thin cone
    mean, cov = literal.moments(data, "nonrobust", endogenous=("x", "x2"))
    exact = fit(data, spec=TWO)
    alpha *= stats.chi2.sf(4 * exact.first_stage.cragg_donald, 4)
    searched = ReducedFormIV(mean[:, 0], mean[:, 1:], cov).fit()
    for res in exact, searched:
        assert res.conf_set("ar", alpha=alpha).is_bounded == bounded


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_card_with_three_endogenous_regressors(card, cov):
    spec = "lwage ~ black + smsa + south"
    spec += " + [educ + exper + expersq ~ nearc2 + nearc4 + age + I(age**2)]"
    res = IV.from_formula(spec, card).fit("liml", cov)
    assert "Kleibergen-Paap" in str(res.summary(params="educ"))
    near, far = (res.params.iloc[-3:] * x for x in (1.01, 0.0))
    for name in "ar", "k", "clr", "pi", "cqlr", "ecs":
        assert res.test(name, near).pvalue > 0.2 > 1e-6 > res.test(name, far).pvalue
    z = card[["nearc2", "nearc4", "age"]].assign(s=card.age**2).to_numpy(float)
    w = card[["black", "smsa", "south"]].assign(one=1).to_numpy(float)
    u = (card.lwage - card[near.index] @ near).to_numpy()
    z, u = literal.residualize(z, w), literal.residualize(u, w)
    middle = z.T @ z * np.sum(literal.residualize(u, z) ** 2) / 3002
    if cov == "HC1":
        middle = z.T * u**2 @ z * 3010 / 3002
    assert_allclose(
        res.ar_test(near).statistic, u @ z @ np.linalg.solve(middle, z.T @ u)
    )
    if cov == "nonrobust":
        given = {
            "Z": card[["nearc2", "nearc4", "age"]].assign(s=card.age**2),
            "X": card[["educ"]],
            "y": card.lwage,
            "W": card[["exper", "expersq"]],
            "C": card[["black", "smsa", "south"]],
        }
        given = {name: x.to_numpy(float) for name, x in given.items()}
        for name, other in PEERS.items():
            assert_allclose(
                res.test(name, {"educ": 0.05}).pvalue,
                other(beta=np.array([0.05]), **given)[1],
                atol=1e-5,
            )


def test_diagnostics(data):
    x, z = (
        literal.residualize(
            data.filter(regex=c).to_numpy(),
            sm.add_constant(data[["w1", "w2"]]).to_numpy(),
        )
        for c in ("^x", "^z")
    )
    plain, robust = fit(data, spec=TWO).first_stage, fit(data, "HC0", TWO).first_stage
    rank = peer.rank_test(
        Z=data.filter(regex="^z").to_numpy(),
        X=data[["x", "x2"]].to_numpy(),
        C=data[["w1", "w2"]].to_numpy(),
    )
    assert_allclose([plain.cragg_donald, plain.kleibergen_paap], rank[0] / 4)
    # Kleibergen and Paap (2006), eqs. 7 and 19, with their normalisation.
    pi = np.linalg.lstsq(z, x, rcond=None)[0]
    errors, g = x - z @ pi, np.linalg.cholesky(z.T @ z).T
    f = np.linalg.inv(np.linalg.cholesky(errors.T @ errors))
    u, _, vt = np.linalg.svd(g @ pi @ f.T)
    scores = np.array(
        [
            np.kron(f @ e, np.linalg.solve(g.T, row))
            for e, row in zip(errors, z, strict=True)
        ]
    )
    pick = np.kron(vt[1:], u[:, 1:].T)
    lam = pick @ (g @ pi @ f.T).ravel("F")
    assert_allclose(
        robust.kleibergen_paap,
        lam @ np.linalg.solve(pick @ scores.T @ scores @ pick.T, lam) / 4,
    )
    # Sanderson and Windmeijer's two regressions.
    rest = fit(data, spec="x ~ w1 + w2 + [x2 ~ z1 + z2 + z3 + z4]").resid
    ols = sm.OLS(
        rest,
        sm.add_constant(data.filter(regex="^[wz]")).drop(
            columns="weight", errors="ignore"
        ),
    )
    for first, kind in (plain, "nonrobust"), (robust, "HC0"):
        wald = ols.fit(cov_type=kind).f_test("z1, z2, z3, z4").fvalue * 4
        assert_allclose(first.sanderson_windmeijer["x"], wald / 3)


def homoskedastic_draw(rng, n=200):
    z, (u, v, e) = rng.normal(size=(n, 5)), rng.normal(size=(3, n))
    x = np.column_stack(
        [0.6 * z[:, 0] + 0.5 * u + v, 0.12 * z[:, 1] + 0.95 * u + 0.3 * e]
    )
    return IV(u, x, z)


@pytest.mark.slow
def test_subvector_size_with_a_weak_nuisance():
    rng, reps = np.random.default_rng(0), 500
    fits = [homoskedastic_draw(rng).fit() for _ in range(reps)]
    for name in PEERS:
        size, power = np.mean(
            [res.pvalue_curve(name, [0, 1], "x1") < 0.05 for res in fits], 0
        )
        assert 0.01 <= size <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / reps), name
        assert power > 0.15, name
    fits = [homoskedastic_draw(rng).fit(cov_type="HC1") for _ in range(200)]
    for name in "ar", "k", "clr", "pi", "cqlr", "ecs":
        pvalues = np.array([res.pvalue_curve(name, [0, 1], "x1") for res in fits])
        joint = [res.pvalue_curve(name, [0, 0]) for res in fits]
        assert np.mean(pvalues[:, 0] < 0.2) <= 0.2, name
        assert (pvalues[:, 0] > np.array(joint) - 0.02).all(), name
        assert np.mean(pvalues[:, 1] < 0.2) > 0.15 or name == "k", name


@pytest.mark.parametrize("model", ["iv", "gmm"])
def test_ecs_resolves_a_narrow_prior(model):
    data = two_regressors(0, 2, 2)
    data -= data.mean()
    res = (
        IV.from_formula("y ~ [x + x2 ~ z1 + z2 + z3]", data)
        if model == "iv"
        else GMM.from_formula(
            "y - a * x - b * x2 ~ z1 + z2 + z3 - 1",
            data,
            dict.fromkeys("ab", (-20, 20)),
        )
    ).fit("cue", "HC0")
    prior = stats.multivariate_normal([0.3, -0.4], 0.03**2)
    s = stats.chi2.isf(res.pvalue_curve("ar", prior.rvs(3000, random_state=0)), 3)
    expected = res.ar_test([1, 0]).details["S"] + 4 * np.log(np.mean(np.exp(-s / 4)))
    assert_allclose(res.ecs_test([1, 0], prior=prior).statistic, expected, atol=0.05)


@pytest.mark.parametrize("name", ["k", "jk"])
def test_projection_finds_narrow_peaks(name):
    nulls, others = np.arange(-3.0, 4), np.tan(np.linspace(-1.57, 1.57, 801))
    grid = np.stack(np.broadcast_arrays(nulls[:, None], others), axis=-1)
    for seed in range(6):
        res = fit(two_regressors(seed, 15, 15), "HC0", TWO)
        highest = res.pvalue_curve(name, grid).max(axis=1)
        assert (res.pvalue_curve(name, nulls, "x") > highest - 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed, null", [(210, 4.8), (217, 0.645)])
def test_a_projection_finds_the_narrow_peaks_of_pi(seed, null):
    """Under strong heteroskedasticity PI accepts in places that S does not point to."""
    choice = np.random.default_rng(1000 + seed)
    k, invalid = choice.choice([3, 4, 6]), choice.choice([0, 2, 4]) / np.sqrt(200)
    strength, spread = {210: ([2, 4], 0.525), 217: ([1, 10], 1.125)}[seed]
    rng = np.random.default_rng(seed)
    z, w = rng.normal(size=(200, k)), rng.normal(size=(200, 1))
    scales = np.exp(spread * z @ rng.normal(size=(k, 3)) / np.sqrt(k))
    u, v = np.hsplit(rng.normal(size=(200, 3)) * scales, [1])
    x = z @ rng.normal(size=(k, 2)) * strength / np.sqrt(200) + v / 2
    x += u * rng.uniform(-1.5, 1.5, 2)
    y = x.sum(axis=1) + u[:, 0] + w[:, 0] + invalid * z @ rng.normal(size=k)
    res = IV(y, x, z, w).fit(cov_type="HC1")
    name = res._tested[0]
    assert res.pi_test({name: null}, rng=1).pvalue > 0.055
    assert null in res.conf_set("pi", name, rng=1)
