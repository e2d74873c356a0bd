import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tsa.vector_ar.var_model import ma_rep

from tests.designs import quietly
from weakiv import SVARIV, CovarianceWarning, DataWarning
from weakiv._inference.whole_process.ecs import ECS
from weakiv._inference.whole_process.ecs_sphere import log_sphere_mean
from weakiv._moments.linear.kronecker import KroneckerProcess

LAG = np.array([[0.5, 0.1, 0], [0.2, 0.4, 0.1], [-0.2, 0.1, 0.6]])
IMPACT = np.array([[1, 0.5, 0.2], [0.5, 1, 0], [-0.3, 0.4, 1]])


def economy(seed, strength=0.4, periods=300):
    rng = np.random.default_rng(seed)
    shocks, series = rng.normal(size=(periods, 3)), np.zeros((periods + 1, 3))
    for t in range(periods):
        series[t + 1] = LAG @ series[t] + IMPACT @ shocks[t]
    z = 3 + strength * shocks[:, :1] + rng.normal(size=(periods, 2))
    return pd.DataFrame(np.hstack([series[1:], z]), columns=["a", "b", "c", "z1", "z2"])


def fit(data, instruments="z1", *options):
    return SVARIV.from_formula(f"a + b + c ~ {instruments}", data, 2).fit(*options)


@pytest.mark.parametrize("cumulative", [False, True])
def test_standard_errors_against_the_infinitesimal_jackknife(cumulative):
    data = economy(0, periods=80)
    y, z = data[["a", "b", "c"]].to_numpy(), data.z1.to_numpy()[2:]
    x = np.column_stack([np.ones(78), y[1:-1], y[:-2]])

    def response(weights):
        coefs = np.linalg.solve(x.T * weights @ x, x.T * weights @ y[2:])
        gamma = (y[2:] - x @ coefs).T @ (weights * z)
        path = ma_rep(coefs[1:].reshape(2, 3, 3).swapaxes(1, 2), 5)
        path = path @ gamma / gamma[0]
        return (path.cumsum(0) if cumulative else path).T.ravel()

    slopes = (
        np.array([response(1 + 1e-5 * e) - response(1 - 1e-5 * e) for e in np.eye(78)])
        / 2e-5
    )
    lag = np.abs(np.subtract.outer(range(78), range(78)))
    for options, weights in (
        ((), lag == 0),
        (("HAC", {"maxlags": 3}), np.maximum(1 - lag / 4, 0)),
    ):
        found = fit(data, "z1", *options).irf(5, cumulative=cumulative).to_frame()
        assert_allclose(found.response, response(np.ones(78)))
        assert_allclose(
            found.bse, np.sqrt(np.sum(slopes * (weights @ slopes), 0)), atol=1e-7
        )


@pytest.mark.parametrize("strength", [0, 0.1, 0.5])
def test_the_quick_ar_bands_are_the_inverted_test(strength):
    res = fit(economy(1, strength))
    frame = res.irf(3).to_frame()
    for (variable, horizon), row in frame.iloc[1:].iterrows():
        one = res.response(variable, horizon)
        assert_allclose(row["set"].intervals, one.conf_set("ar").intervals, rtol=1e-7)
        assert_allclose([row.response, row.bse], [one.params.iloc[0], one.bse.iloc[0]])
        assert one.ecs_test(0.2).pvalue == one.ar_test(0.2).pvalue  # Result 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "test, instruments, strength, options",
    [
        ("pi", "z1 + z2", 0.1, ()),
        ("pi", "z1 + z2 + I(z1 * z2)", 0.5, ("HAC",)),
        ("pi", "z1", 0.15, ()),
        ("k", "z1 + z2", 3, ()),
        ("jk", "z1 + z2", 0.2, ()),
        ("clr", "z1 + z2", 0.1, ("HAC",)),
        ("ar", "z1 + z2", 0.15, ("HAC", {"kernel": "ewc"})),
    ],
)
def test_bands_that_are_found_together_are_each_responses_own(
    test, instruments, strength, options
):
    res = quietly(fit, economy(3, strength), instruments, *options)
    # More bands than one search takes, of which the last variable's are sums.
    table = res.irf(22, test, cumulative="c").to_frame()
    for name, horizon in [("b", 0), ("a", 1), ("c", 9), ("b", 21), ("c", 22)]:
        alone = res.response(name, horizon, name == "c")
        own, band = alone.conf_set(test), table["set"][name, horizon]
        assert (band.param, band.test, band.notes) == (own.param, own.test, own.notes)
        assert_allclose(
            band.intervals, own.intervals, rtol=1e-4 if test == "pi" else 1e-9
        )
        found = table.response[name, horizon]
        assert_allclose(found, alone.params.item(), rtol=1e-9)


def test_several_instruments_and_any_test():
    res = fit(economy(0), "z1 + z2", "HAC", {"use_correction": True})
    for name in None, "clr", "cqlr", "ecs", "ecs_sphere", "wald":
        frame = res.irf(1, name).to_frame()
        own = res.response("c", 1).conf_set(name)
        assert_allclose(frame["set"]["c", 1].intervals, own.intervals, rtol=1e-9)
    assert_allclose(
        frame.xs(0, level="horizon")[["response", "bse"]][1:],
        np.c_[res.params, res.bse],
    )
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.slow
def test_size_with_a_weak_instrument_that_covers_half_the_sample():
    pvalues = []
    for seed in range(300):
        data = economy(seed, 0.15)
        data.loc[:149, ["z1", "z2"]] = np.nan
        res = fit(data, "z1 + z2")
        impact, later = res.response("b", 0), res.response("b", 2)
        pvalues.append(
            [impact.pvalue_curve(name, IMPACT[1, 0]) for name in ("ar", "clr", "pi")]
        )
        pvalues[-1].append(later.pvalue_curve("ar", (LAG @ LAG @ IMPACT)[1, 0]))
    assert_allclose(np.mean(np.array(pvalues)[:, :3] < 0.05, axis=0), 0.05, atol=0.03)
    # The noise of the lags counts twice in a sample this small, so these are too large.
    later = np.array(pvalues)[:, 3]
    assert np.mean(later < 0.05) < 0.05 and 0.3 < np.mean(later < 0.5) < 0.55
    assert (fit(data).nobs, fit(data).n_covered) == (298, 150)


@pytest.mark.parametrize("instruments", ["z1", "z1 + z2"])
@pytest.mark.parametrize("cov", [("HC0",), ("HC1",), ("HAC", {"maxlags": 6})])
def test_the_first_stage_is_a_regression_on_the_covered_periods(instruments, cov):
    data = economy(2)
    data.loc[:199, ["z1", "z2"]] = np.nan
    res = fit(data, instruments, *cov)
    z = sm.add_constant(data.loc[200:, instruments.split(" + ")])
    ols, first = sm.OLS(res.resid.a.loc[200:], z), res.first_stage
    robust = ols.fit(cov_type=cov[0], cov_kwds=cov[1] if cov[1:] else None)
    assert_allclose([first.params, first.bse], [robust.params[1:], robust.bse[1:]])
    assert_allclose([first.f, first.robust_f], [ols.fit().fvalue, robust.fvalue])
    assert_allclose(first.partial_r2, robust.rsquared)
    response, edge = res.response("b", 3), stats.chi2.sf(first.wald, z.shape[1] - 1)
    assert response.first_stage.effective_f == first.effective_f
    assert response.conf_set("ar", alpha=1.01 * edge).is_bounded
    assert not response.conf_set("ar", alpha=0.99 * edge).is_bounded


def test_periods_without_the_instrument_do_not_weaken_it():
    ratios = []
    for seed in range(20):
        data = economy(seed, 1, periods=600)
        data.loc[:479, "z1"] = np.nan
        walds = [
            fit(x, "z1", "HAC", {"maxlags": 12}).first_stage.wald
            for x in (data, data[478:])
        ]
        ratios.append(walds[0] / walds[1])
    assert 0.85 < np.median(ratios) < 1.15
    with pytest.warns(DataWarning, match="set it to NaN"):
        fit(data.fillna(0))


def test_an_instrument_of_one_event_has_no_robust_f():
    with pytest.warns(CovarianceWarning, match="'40' have leverage 1"):
        res = fit(economy(0).assign(z1=lambda x: 1.0 * (x.index == 40)))
    assert "Robust F" not in str(res.summary())


def test_the_share_that_an_instrument_of_few_events_shows():
    data = economy(0, periods=60)
    data["z1"] = np.where(data.index < 30, np.nan, data.z1**4)
    hat = np.linalg.qr(sm.add_constant(data.z1[30:]))[0]
    share = hat[:, 1] ** 2 @ (1 - np.sum(hat**2, axis=1))
    assert_allclose(quietly(fit, data).first_stage._strength.seen.least, share)


@pytest.mark.parametrize("cumulative", [False, True])
def test_result_6_is_about_the_response_that_is_estimated(cumulative):
    one = fit(economy(0)).response("c", 3, cumulative)
    response, first = one._process.contrasts @ one._process.impacts[0]
    assert_allclose(response / first, one.params.iloc[0])


def test_the_integral_over_the_sphere():
    for roots in [0.0, 0.0, 0.0], [0.3, 2.0, 5.0], [-40.0, 3.0, 3.0]:

        def integrand(turn, height, roots=roots):
            rest = (1 - height**2) * np.array([np.cos(turn), np.sin(turn)]) ** 2
            return np.exp(roots[0] * height**2 + rest @ roots[1:]) / np.pi

        expected = np.log(integrate.dblquad(integrand, 0, 1, 0, np.pi)[0])
        assert_allclose(log_sphere_mean(np.array(roots)), expected, atol=1e-8)
    assert_allclose(
        log_sphere_mean(np.array([0, 1e6])), 1e6 + np.log(special.i0e(5e5)), rtol=1e-13
    )
    assert_allclose(
        log_sphere_mean(np.r_[np.zeros(9), 7]),
        np.log(special.hyp1f1(0.5, 5, 7)),
        rtol=1e-6,
    )


def test_the_sphere_test_reaches_a_limit_as_its_prior_shrinks():
    one = fit(economy(2, 0.15), "z1 + z2").response("b", 1)
    wide, narrow = (one.ecs_sphere_test(0.1, prior_scale=x) for x in (1e-6, 1e-20))
    assert_allclose(narrow.pvalue, wide.pvalue, atol=1e-3)
    assert_allclose(narrow.statistic, wide.statistic, atol=0.01)


def test_result_6_against_brute_force():
    one, rng = (
        fit(economy(2, 0.15), "z1 + z2").response("b", 1),
        np.random.default_rng(0),
    )
    contrast, impacts = one._process.contrasts.T @ [1, -0.1], one._process.impacts
    contrast /= np.linalg.norm(contrast)
    draws = np.vstack([impacts @ contrast, rng.normal(size=(4000, 2))])
    points = rng.normal(size=(4000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    rest = points @ (impacts - np.outer(impacts @ contrast, contrast)).T
    values = [
        np.mean(np.exp(np.sum((rest + np.outer(points @ contrast, s)) ** 2, 1) / 4))
        for s in draws
    ]
    assert_allclose(
        one.ecs_sphere_test(0.1).pvalue, np.mean(values[1:] >= values[0]), atol=0.02
    )


def test_result_6_is_result_2_with_two_variables():
    data = economy(0, 0.15)
    var = sm.tsa.VAR(data[["a", "b"]]).fit(2)
    z = sm.OLS(data[["z1", "z2"]].to_numpy()[2:], var.endog_lagged).fit().resid
    process = KroneckerProcess(
        np.linalg.qr(z)[0].T @ var.resid.to_numpy()[:, ::-1],
        var.sigma_u.to_numpy()[::-1, ::-1],
    )
    nulls = np.array([-0.3, 0.4, 1.5])
    expected = ECS(alpha=0.05).on(process).over(process, nulls[:, None])
    one = SVARIV(data[["a", "b"]], data[["z1", "z2"]], 2).fit().response("b", 0)
    assert_allclose(
        one.pvalue_curve("ecs_sphere", nulls, draws=4096), expected, atol=3e-4
    )


def test_units_and_ragged_ends():
    data = economy(0)
    expected = fit(data[2:-1]).irf(4).to_frame().loc["c"]
    data.loc[:1, "b"] = data.loc[299, "c"] = np.nan
    found = (
        fit(data.assign(b=data.b * 1e9, c=data.c / 1e6 + 1, z1=data.z1 + 1e6))
        .irf(4)
        .to_frame()
    )
    columns = ["response", "bse", "lower", "upper"]
    assert_allclose(found.loc["c"][columns] * 1e6, expected[columns], rtol=1e-6)


def test_odd_bands_are_drawn_as_they_are(pyplot):
    def markers(strength):
        ax = fit(economy(1, strength)).irf(3).plot().axes[1]
        return {line.get_marker() for line in ax.lines} - {"None"}

    assert (markers(0), markers(1)) == ({"^", "v"}, set())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: SVARIV(d[["a", "b"]], d.z1, 99), "Too many lags.*at most 98"),
        (lambda d: SVARIV(d[["a", "b"]], d.z1, 0), "lags must be a whole"),
        (lambda d: SVARIV(d.a, d.z1, 1), "two or more variables"),
        (
            lambda d: fit(d.assign(b=d.b.where(d.index != 7))),
            "'b' has a gap inside the series, at row 7",
        ),
        (
            lambda d: fit(
                d.set_index(pd.period_range("1950", periods=300, freq="Q")).drop(
                    "1960Q1"
                )
            ),
            "has a gap",
        ),
        (lambda d: fit(d.assign(z1=0.1)), "'z1' has no variation"),
        (lambda d: fit(d.assign(z2=2 * d.z1), "z1 + z2"), "'z2' has no variation"),
        (lambda d: fit(d.assign(z1=np.nan)), "cover only 0"),
        (lambda d: fit(d.assign(c=d.a - d.b)), "'c' is an exact combination"),
        (lambda d: fit(d.assign(c=np.inf)), "'c' is infinite"),
        (lambda d: fit(d).response("a", 0), "exactly 1 on impact"),
        (lambda d: fit(d).response("B", 1), "Did you mean 'b'"),
        (lambda d: fit(d).irf(-1), "horizon must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(economy(0))


@pytest.mark.parametrize("size", [15, 30, 60])
def test_the_integral_over_a_large_sphere(size):
    for root in 0, 3, 100:
        expected = np.log(special.hyp1f1(0.5, size / 2, root))
        assert_allclose(
            log_sphere_mean(np.r_[np.zeros(size - 1), root]), expected, atol=1e-7
        )
