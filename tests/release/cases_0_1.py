"""Small made-up fits of each model, and the answers that a user can get from them.

Only the public interface of release 0.1.0 is used.
The data come from NumPy's frozen ``RandomState``, which never changes its stream.
"""

import numpy as np
import pandas as pd

import weakiv

BOUNDS = {"a": (0.2, 3), "b": (-1, 1)}
RESPONSES = np.array([0.75, 0.40, 0.35]), 0.02 * (np.eye(3) + 0.3)
DECAY = {"a": (0, 3), "r": (0, 1.2)}


def table(n=120):
    rng = np.random.RandomState(0)
    names = ["z1", "z2", "z3", "w", "v", "e", "v2", "unused"]
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    row = np.arange(n)
    u = (0.6 * data.v + 0.8 * data.e) * np.sqrt(0.5 + 0.5 * data.z1**2)
    x = 0.5 * data.z1 + 0.3 * data.z2 + 0.3 * data.w + data.v
    return data.assign(
        x=x,
        x2=0.7 * data.z3 + data.v2,
        y=1 + x + 0.5 * data.w + u,
        grown=np.exp(0.3 * x) + 0.3 * u,
        gappy=data.w.where(row % 17 > 0),
        firm=row // 3,
        year=row % 3,
        kind=np.array(["low", "mid", "high"])[row % 7 % 3],
        weight=1.0 + row % 4,
    )


def growth(theta, data):
    residual = data["grown"] - theta[0] * np.exp(theta[1] * data["x"])
    return residual[:, None] * np.column_stack([data["x"] * 0 + 1, data["z"]])


def decay(theta, phi):
    return phi - theta[0] * theta[1] ** np.arange(1, 4)


def iv(formula, *arguments, weights=None, **options):
    data = table().drop(columns="year")  # HAC would warn of stacked units
    model = weakiv.IV.from_formula(formula, data, weights=weights)
    return model.fit(*arguments, **options)


def arrays():
    data = table()
    parts = (data[x].to_numpy() for x in ("y", "x", ["z1", "z2"], "w"))
    return weakiv.IV(*parts).fit("liml")


def growth_function():
    data = table()
    columns = {x: data[x].to_numpy() for x in ("grown", "x")}
    columns["z"] = data[["z1", "z2"]].to_numpy()
    return weakiv.GMM(growth, columns, BOUNDS).fit("twostep", center=True)


def svar():
    data = table().drop(columns="year")
    data["z"] = data.x + data.e
    return weakiv.SVARIV.from_formula("x + y + w ~ z", data, lags=2).fit()


BASE = "y ~ w + [x ~ z1 + z2 + z3]"
FITS = {
    "iv_arrays": arrays,
    "iv_hc1": lambda: iv(
        "y ~ center(gappy) + np.exp(w) + kind + [x ~ z1 + z2 + z3]", cov_type="HC1"
    ),
    "iv_panel": lambda: iv(
        BASE + " | firm",
        "fuller",
        "cluster",
        {"groups": "firm"},
        weights="weight",
        fuller=4,
    ),
    "iv_hac": lambda: iv(BASE, "gmm", "HAC", {"maxlags": 2}, residuals="reduced_form"),
    "iv_kclass": lambda: iv(BASE, "kclass", "HC3", kappa=0.5, use_t=True),
    "iv_two": lambda: iv("y ~ w + [x + x2 ~ z1 + z2 + z3]", "cue", "HC0"),
    "reduced_form": lambda: weakiv.ReducedFormIV(
        [0.3, 0.1], [0.5, 0.4], 0.02 * (np.eye(4) + 0.2)
    ).fit(),
    "gmm_formula": lambda: weakiv.GMM.from_formula(
        "grown = a * np.exp(b * x) ~ z1 + z2", table(), BOUNDS
    ).fit(cov_type="cluster", cov_kwds={"groups": "firm"}),
    "gmm_function": growth_function,
    "distance_formula": lambda: weakiv.MinimumDistance.from_formula(
        ["b1 = a * r", "b2 = b1 * r", "b3 = b2 * r"], RESPONSES, DECAY
    ).fit(),
    "distance_function": lambda: weakiv.MinimumDistance(decay, *RESPONSES, DECAY).fit(),
    "quantile": lambda: weakiv.QuantileIV.from_formula(
        "y ~ w + [x ~ z1 + z2]", table(), {"x": (-2, 4)}
    ).fit(0.4),
    "svar": svar,
    "response": lambda: svar().response("y", 2),
}


def answers(res):
    """Return a fit's public figures by name, as lists of numbers."""
    found = {"params": res.params, "cov": res.cov_params(), "pvalues": res.pvalues}
    if isinstance(res, weakiv.SVARIVResults):
        bands = res.irf(3).to_frame()[["response", "bse", "lower", "upper"]]
        return as_lists(found | {"irf": bands, "resid": res.resid[:3]})
    tested = res.conf_set("wald")
    names = [tested.param] if hasattr(tested, "param") else list(tested.params)
    null = res.params[names] + 1.5 * res.bse[names] * (-1) ** np.arange(len(names))
    for test in ("ar", "k", "jk", "clr", "pi", "cqlr", "ecs"):
        found[test] = res.pvalue_curve(test, null.to_numpy(), progress=False)
    found["ar set"] = res.conf_set("ar", names[-1], progress=False).intervals
    if isinstance(res, weakiv.IVResults):
        first = res.first_stage
        found |= {"f": first.f, "kp": first.kleibergen_paap, "first": first.bse}
    if hasattr(res, "predict"):
        found |= {"resid": res.resid[:3], "predict": res.predict().iloc[:3]}
    if not isinstance(res, weakiv.ResponseResults):
        found["j"] = res.j_test().statistic
    return as_lists(found)


def as_lists(found):
    return {name: np.ravel(x).astype(float).tolist() for name, x in found.items()}


def products(fits):
    """Return what else users store: tests, sets, regions, tables and a model."""
    res, two = fits["iv_hc1"], fits["iv_two"]
    plain = iv("y ~ w + [x + x2 ~ z1 + z2 + z3]")
    small = {"resolution": 16, "progress": False}
    return {
        "test": res.clr_test(0.5),
        "set": res.conf_set("k"),
        "first_stage": two.first_stage,
        "summary": res.summary(tests=["ar"]),
        "comparison": weakiv.compare([res, fits["iv_hac"]], tests=["ar"]),
        "irf": fits["svar"].irf(2),
        "region_quadric": plain.conf_set("ar"),
        "region_wald": plain.conf_set("wald", **small),
        "region_subvector": plain.conf_set("clr", ["w", "x"], **small),
        "region_projected": two.conf_set("ar", ["w", "x"], **small),
        "region_bootstrap": two.conf_set("ar", bootstrap=True, draws=99, **small),
        "region_distance": fits["distance_formula"].conf_set(
            "cqlr", rng=np.random.default_rng(1), draws=64, **small
        ),
        "model": weakiv.IV.from_formula(BASE, table()),
    }


def shown(product):
    """Return what a product tells its user, as text."""
    if isinstance(product, weakiv.IV):
        res = product.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        return str(res.conf_set("ar"))
    if isinstance(product, weakiv.ConfidenceRegion):
        steps = np.linspace(0, 1.4, 8)
        verdicts = "".join(str(int((a, b) in product)) for a in steps for b in steps)
        return f"{product.test} {product.params} {product.volume:.2g} {verdicts}"
    return repr(product)
