"""The kinds of fit and product that release 0.2.0 added, in its public interface."""

import numpy as np
import pandas as pd

import weakiv
from tests.designs import quietly
from tests.release import cases_0_1
from tests.release.cases_0_1 import BASE, BOUNDS, DECAY, RESPONSES, as_lists, table


def panel():
    """Forty firms in six years. Each firm has a place, and each row a judge."""
    data, rng = table(240), np.random.RandomState(1)
    firm, year = np.divmod(np.arange(240), 6)
    lat, lon = rng.uniform(30, 50, (2, 40))[:, firm]
    judge = rng.randint(12, size=240)
    return data.assign(
        firm=firm,
        year=2001 + year,
        lat=lat,
        lon=lon,
        judge=judge,
        court=judge // 4,
        shift=rng.randint(30, size=240),
        held=data.x + 0.4 * (judge % 4),
    )


def series():
    data = table(160).drop(columns="year")
    return data.assign(t=np.arange(160), z=data.x + data.e, high=data.w > 0)


def iv(formula, *arguments, data=panel, build=None, **options):
    model = weakiv.IV.from_formula(formula, data(), **(build or {}))
    return quietly(model.fit, *arguments, **options)


def shift_share():
    data, rng = table(240), np.random.RandomState(2)
    shares = rng.multinomial(4, np.full(60, 1 / 60), 240) / 4
    z = shares @ rng.normal(size=60)
    data = data.assign(z=z, x=3 * z + data.v, y=3 * z + data.v + data.e)
    model = weakiv.IV.from_formula("y ~ w + [x ~ z]", data, weights="weight")
    return model.fit("2sls", "akm", {"shares": shares, "groups": np.arange(60) // 2})


def many_judges(method):
    """So many judges that their dummies stay sparse."""
    rng, judge = np.random.RandomState(3), np.arange(3000) // 5
    v, e = rng.normal(size=(2, 3000)).round(2)
    x = rng.normal(size=600).round(2)[judge] + v
    data = pd.DataFrame({"judge": judge, "court": judge // 20, "x": x, "y": x + v + e})
    return weakiv.IV.from_formula("y ~ [x ~ C(judge)] | court", data).fit(method)


def projections(formula="y + x ~ [x ~ z]", **options):
    return weakiv.LPIV.from_formula(formula, series(), 2, time="t", **options)


def svar():
    data = series()
    model = weakiv.SVARIV.from_formula("x + y ~ z", data, 1, time="t", controls="w")
    return model.fit("HAC", {"maxlags": 2}, small_sample=True)


def growth():
    formula = "grown = a * np.exp(b * x) ~ z1 + z2"
    return weakiv.GMM.from_formula(
        formula, table(), BOUNDS, weights="weight", freq_weights="weight"
    )


DATED = {"unit": "firm", "time": "year"}
JUDGES = "y ~ [held ~ C(judge)] | court"
PLACES = {"lat": "lat", "lon": "lon", "cutoff": 150}
FITS = {
    "iv_two_way": lambda: iv(BASE, "2sls", "cluster", {"groups": ["firm", "shift"]}),
    "iv_slopes": lambda: iv(BASE + " | court[year] + year", "liml", "HC2"),
    "iv_repeated": lambda: iv(BASE, "2sls", "HC1", build={"freq_weights": "weight"}),
    "iv_dated": lambda: iv(
        "y ~ lag(w) + [x ~ z1 + z2] | firm", "2sls", "HAC", {"maxlags": 1}, build=DATED
    ),
    "iv_driscoll_kraay": lambda: iv(
        BASE, "2sls", "driscoll-kraay", {"time": "firm", "maxlags": 2}
    ),
    "iv_cosines": lambda: iv(
        BASE, "2sls", "HAC", {"kernel": "ewc"}, data=series, build={"time": "t"}
    ),
    "iv_conley": lambda: iv(BASE, "2sls", "conley", PLACES),
    "iv_akm": shift_share,
    "iv_calibrated": lambda: iv(
        BASE + " | year", "2sls", "cluster", {"groups": "firm"}, small_sample=True
    ),
    "ujive": lambda: iv(JUDGES, "ujive"),
    "jive": lambda: iv(JUDGES, "jive", "cluster", {"groups": "firm"}),
    "ujive_sparse": lambda: many_judges("ujive"),
    "gmm_calibrated": lambda: growth().fit("twostep", "HC1", small_sample=True),
    "quantile_weighted": lambda: weakiv.QuantileIV.from_formula(
        "y ~ w + [x ~ z1 + z2]", table(), {"x": (-2, 4)}, weights="weight"
    ).fit(0.6, "cluster", {"groups": "firm"}),
    "svar_calibrated": svar,
    "response_calibrated": lambda: svar().response("y", 1, True),
    "projections": lambda: projections().fit(),
    "projections_by_state": lambda: projections("y ~ w + [x ~ z]", state="high").fit(
        "HAC", small_sample=False
    ),
    "projection": lambda: projections().fit().multiplier(2, "y"),
    "projection_exact": lambda: projections().fit().response(0, "x"),
}


def answers(res):
    """Return a fit's public figures by name, as lists of numbers."""
    if isinstance(res, weakiv.LPIVResults):
        columns = ["response", "bse", "lower", "upper", "nobs"]
        return as_lists({"irf": res.irf(2, progress=False).to_frame()[columns]})
    found = {"params": res.params, "bse": res.bse, "pvalues": res.pvalues}
    if isinstance(res, weakiv.JackknifeResults):
        null = res.params.iloc[0] + res.bse.iloc[0]
        found |= {"lm": res.jackknife_lm_test(null).pvalue, "f": res.first_stage.f}
        return as_lists(found | {"lm set": res.conf_set().intervals})
    if not res.bse.all() or getattr(res, "n_instruments", None) == 1:
        return as_lists(found | {"ar set": res.conf_set("ar").intervals})
    return quietly(cases_0_1.answers, res)


def products(fits):
    """Return what else users store. Each is quick to make."""
    res, small = fits["iv_repeated"], {"resolution": 16, "progress": False}
    two = "y ~ w + [x + x2 ~ z1 + z2 + z3]"
    calibrated = iv(two, "2sls", "cluster", {"groups": "firm"}, small_sample=True)
    drawn = []

    def statistic(draws):
        drawn.append(draws)
        return draws.s_null

    fits["reduced_form"].conditional_test(statistic=statistic, draws=64)
    columns = {"OLS": res.ols, "IV": fits["iv_slopes"]}
    return {
        "ols": res.ols,
        "reduced_form_regression": res.reduced_form,
        "first_stage_regression": res.first_stage.regression(),
        "first_stage_sparse": fits["ujive"].first_stage,
        "two_step": res.two_step(),
        "draws": drawn[0],
        "comparison_for_print": weakiv.compare(columns, tests=["ar"], stars=True),
        "multipliers": fits["projections"].multipliers(1),
        "region_calibrated": calibrated.conf_set("ar", **small),
        "model_gmm": growth(),
        "model_distance": weakiv.MinimumDistance(cases_0_1.decay, *RESPONSES, DECAY),
        "model_quantile": fits["quantile_weighted"].model,
        "model_reduced_form": fits["reduced_form"].model,
        "model_svar": fits["svar_calibrated"].model,
        "model_projections": projections("y ~ [x ~ z]"),
    }


def shown(product):
    """Return what a product tells its user, as text."""
    if isinstance(product, weakiv.LeastSquares):
        return f"{product!r} {product.params.round(6).tolist()}"
    if isinstance(product, weakiv.ProcessDraws):
        return f"{product.g.shape} {product.s.mean():.6f}"
    if isinstance(product, weakiv.LPIV):
        return str(product.fit().response(1).conf_set())
    if hasattr(product, "fit") and not isinstance(product, weakiv.IV):
        return str(product.fit().params.round(3).tolist())
    return cases_0_1.shown(product)
