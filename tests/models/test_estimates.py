"""Other packages' fits as estimates: each error is read as its package prints it."""

import warnings

import linearmodels as lm
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.multivariate.multivariate_ols import MultivariateLS
from statsmodels.sandbox.regression.gmm import IV2SLS

from weakiv import MinimumDistance, WeakIVWarning
from weakiv._options.estimates import read_reduced_form


def table():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["z", "z2", "w", "u", "e"])
    data["unit"], data["year"] = np.divmod(np.arange(n), 10)
    data["x"] = data.z + data.z2 + data.u
    data["y"] = data.x + data.w + data.u + rng.normal(size=40)[data.unit]
    data["y2"] = 3 * (data.w - data.x + 2 * data.e)
    data["count"] = rng.poisson(np.exp(0.3 * data.x) * rng.gamma(2, size=n))
    data["kind"] = np.digitize(data.x / 2 + data.e, [-1, 0, 0.6])
    return data.assign(yes=1 * (data.kind > 1), time=np.exp(data.y / 4))


D = table()
X, Z = sm.add_constant(D[["x", "w"]]), sm.add_constant(D[["z", "z2", "w"]])
PANEL, QUIET = D.set_index(["unit", "year"]), {"disp": 0}
SYSTEM = {"a": "y ~ 1 + w + [x ~ z + z2]", "b": "y2 ~ 1 + [x ~ z + z2]"}
RETURNS, FACTORS = D[["y", "y2", "count"]], D[["x", "w"]]
FITS = {
    "OLS": lambda: smf.ols("y ~ x + C(kind)", D).fit(cov_type="HC3"),
    "OLS on arrays": lambda: sm.OLS(D.y.values, X.values).fit(),
    "WLS": lambda: sm.WLS(D.y, X, D.time).fit(),
    "GLSAR": lambda: sm.GLSAR(D.y, X, 1).iterative_fit(),
    "GLM": lambda: sm.GLM(D["count"], X, sm.families.Poisson()).fit(),
    "GEE": lambda: sm.GEE(D.y, X, D.unit).fit(),
    "RLM": lambda: sm.RLM(D.y, X).fit(),
    "QuantReg": lambda: sm.QuantReg(D.y, X).fit(),
    "MixedLM": lambda: sm.MixedLM(D.y, X, D.unit).fit(),
    "Logit": lambda: sm.Logit(D.yes, X).fit(**QUIET),
    "Probit": lambda: sm.Probit(D.yes, X).fit(**QUIET),
    "MNLogit": lambda: sm.MNLogit(D.kind, X).fit(**QUIET),
    "MNLogit on arrays": lambda: sm.MNLogit(D.kind.values, X.values).fit(**QUIET),
    "NegativeBinomial": lambda: sm.NegativeBinomial(D["count"], X).fit(**QUIET),
    "ZeroInflated": lambda: sm.ZeroInflatedPoisson(D["count"], X).fit(**QUIET),
    "Ordered": lambda: OrderedModel(D.kind, FACTORS).fit(method="bfgs", **QUIET),
    "PHReg": lambda: sm.PHReg(D.time, FACTORS).fit(),
    "MultivariateLS": lambda: MultivariateLS(RETURNS, X).fit(),
    "AutoReg": lambda: sm.tsa.AutoReg(D.y, 2).fit(),
    "ARIMA": lambda: sm.tsa.ARIMA(D.y, order=(1, 0, 1)).fit(),
    "ARDL": lambda: sm.tsa.ARDL(D.y, 1, FACTORS, 1).fit(),
    "VAR": lambda: sm.tsa.VAR(RETURNS).fit(2),
    "VAR on arrays": lambda: sm.tsa.VAR(RETURNS.values).fit(2),
    "statsmodels IV2SLS": lambda: IV2SLS(D.y, X, Z).fit(),
    "IV2SLS": lambda: lm.IV2SLS.from_formula(SYSTEM["a"], D).fit(),
    "IVLIML": lambda: lm.IVLIML.from_formula(SYSTEM["a"], D).fit(),
    "IVGMM": lambda: lm.IVGMM.from_formula(SYSTEM["a"], D).fit(),
    "AbsorbingLS": lambda: lm.AbsorbingLS(
        D.y, FACTORS, absorb=D[["unit"]].astype("category")
    ).fit(),
    "PanelOLS": lambda: lm.PanelOLS.from_formula("y ~ x + EntityEffects", PANEL).fit(),
    "RandomEffects": lambda: lm.RandomEffects.from_formula("y ~ 1 + x", PANEL).fit(),
    "BetweenOLS": lambda: lm.BetweenOLS.from_formula("y ~ 1 + x", PANEL).fit(),
    "FirstDifference": lambda: lm.FirstDifferenceOLS.from_formula(
        "y ~ x + w", PANEL
    ).fit(),
    "FamaMacBeth": lambda: lm.FamaMacBeth.from_formula("y ~ 1 + x", PANEL).fit(),
    "SUR": lambda: lm.SUR.from_formula({"a": "y ~ 1 + x", "b": "y2 ~ w"}, D).fit(),
    "IV3SLS": lambda: lm.IV3SLS.from_formula(SYSTEM, D).fit(),
    "IVSystemGMM": lambda: lm.IVSystemGMM.from_formula(SYSTEM, D).fit(),
    "feols": lambda: pf.feols("y ~ x + w | unit", D, vcov={"CRV1": "unit"}),
    "feols with IV": lambda: pf.feols("y ~ w | unit | x ~ z", D),
    "fepois": lambda: pf.fepois("count ~ x + w", D),
    "feglm": lambda: pf.feglm("yes ~ x + w", D, family="logit"),
}


def fitted(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_each_estimate_has_its_own_standard_error(name):
    fit = fitted(FITS[name])
    if hasattr(fit, "_vcov"):
        params, errors = fit.coef(), fit.se()
    else:
        params, errors = fit.params, fit.bse if hasattr(fit, "bse") else fit.std_errors
    found = fitted(lambda: read_reduced_form(fit))
    assert np.allclose(found.values.ravel(), np.ravel(params))
    assert np.allclose(np.diag(found.cov) ** 0.5, np.ravel(errors), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lm.TradedFactorModel, lm.LinearFactorModel])
def test_a_factor_models_alphas_have_their_own_errors(kind):
    fit = fitted(lambda: kind(RETURNS, FACTORS).fit())
    found = read_reduced_form(fit)
    errors = dict(zip(found.labels, np.diag(found.cov), strict=True))
    for name in RETURNS:
        own = fit.cov.loc[f"alpha-{name}", f"alpha-{name}"]
        assert errors[name, "alpha"] == pytest.approx(own)


ESTIMATES = pd.Series({"men": 0.5, "women": 0.3, "all": np.nan})
COV = pd.DataFrame(np.diag([0.01, 0.04, np.nan]), ESTIMATES.index, ESTIMATES.index)


@pytest.mark.parametrize(
    "distance",
    [
        lambda theta, phi: phi[:2] - theta[0],
        lambda theta, phi: np.array([phi["men"], phi.women]) - theta[0],
        lambda theta, phi: phi.loc[["women", "men"]].to_numpy() - theta[0],
    ],
)
def test_a_function_takes_labels_or_positions_and_only_what_it_uses(distance):
    res = MinimumDistance(
        distance, ESTIMATES, COV.iloc[::-1, [1, 0, 2]], {"b": (0, 1)}
    ).fit()
    assert res.params.b == pytest.approx((4 * 0.5 + 0.3) / 5)


def test_a_series_that_is_taken_from_the_estimates_is_matched_by_label():
    def distance(theta, phi):
        return phi - pd.Series({"women": 0.3, "men": theta[0]})

    res = MinimumDistance(
        distance, ESTIMATES[:2], COV.iloc[:2, :2], {"b": (0, 1)}
    ).fit()
    assert (res.params.b, res.bse.b) == pytest.approx((0.5, 0.1))


def fit_of(distance, estimates=ESTIMATES[:2], cov=COV.iloc[:2, :2]):
    return MinimumDistance(distance, estimates, cov, {"b": (0, 1)}).fit()


def in_place(theta, phi):
    phi -= [theta[0], 0.3]
    return phi


@pytest.mark.parametrize(
    "distance",
    [
        lambda theta, phi: pd.Series({"women": 0.3, "men": theta[0]}) - phi,
        lambda theta, phi: {"first": phi.men - theta[0], "second": phi.women - 0.3},
        lambda theta, phi: phi.dot(pd.Series({"women": 0, "men": 1})) - theta,
        in_place,
    ],
)
def test_labels_hold_however_the_function_is_written(distance):
    res = fit_of(distance)
    assert (res.params.b, res.bse.b) == pytest.approx((0.5, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "part, whole",
    [
        (lambda phi: phi["y"], lambda table: table["y"][::-1]),
        (lambda phi: phi.T, lambda table: table.T.iloc[::-1, ::-1]),
        (lambda phi: phi.ravel(), lambda table: table.stack()[::-1]),
        (lambda phi: phi[:, 1], lambda table: table["y"][::-1]),
    ],
)
def test_a_part_of_a_table_keeps_its_labels(part, whole):
    table = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], ["early", "late"], ["x", "y"])
    res = fit_of(
        lambda theta, phi: np.ravel(part(phi) - whole(table) * 2 * theta[0]),
        table,
        np.eye(4) / 100,
    )
    assert (res.params.b, res.j_test().statistic) == pytest.approx((0.5, 0), abs=1e-7)


def test_horizons_that_start_at_one_are_labels():
    horizons = pd.RangeIndex(1, 4)
    responses = pd.Series(0.5 ** horizons.to_numpy(), horizons)
    cov = pd.DataFrame(np.diag([1e-4, 2e-4, 3e-4]), horizons, horizons)

    def matched(solve):
        return MinimumDistance.from_model(solve, responses, cov, {"b": (0, 1)}).fit()

    res = matched(lambda theta: {h: theta[0] ** h for h in (3, 1, 2)})
    assert res.params.b == pytest.approx(0.5)
    with pytest.raises(ValueError, match="label"):
        matched(lambda theta: {h: theta[0] ** h for h in range(3)})


WEAK = D.assign(x=D.u + D.z / 50)
TWINS = D.assign(x2=D.x + D.e)  # the instruments move both regressors alike


@pytest.mark.parametrize(
    "make",
    [
        lambda: lm.IV2SLS.from_formula("y ~ [x + x2 ~ z + z2]", TWINS).fit(),
        lambda: lm.IV3SLS.from_formula(SYSTEM, WEAK).fit(),
        lambda: IV2SLS(WEAK.y, WEAK[["x", "w"]], WEAK[["z", "w"]]).fit(),
        lambda: pf.feols("y ~ w | x ~ z", WEAK),
    ],
)
def test_a_weak_fit_of_another_package_is_not_called_normal(make):
    fit = fitted(make)
    with pytest.warns(WeakIVWarning, match="not normal"):
        res = MinimumDistance.from_results(
            lambda theta, phi: phi[-1:] - theta, fit, {"b": (-500, 500)}
        ).fit()
    with pytest.warns(WeakIVWarning, match="not normal"):
        MinimumDistance.from_formula("b = 2 * c", res, {"c": (-500, 500)}).fit()
