"""Random models with random options, drawn from the package's own tables of kinds.

The models are the public classes, the covariances and estimators those that each offers, and the
options those of its signatures. One that has no entry in the tables here raises a KeyError, so
nothing new can be left out of the crossing.
"""

import inspect
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import weakiv
from weakiv._covariance.kernels import KERNELS
from weakiv._models.base import Model
from weakiv._options.dependence import KINDS

MODELS = {
    name: kind
    for name in weakiv.__all__
    if inspect.isclass(kind := getattr(weakiv, name)) and issubclass(kind, Model)
}
SECTORS = [f"s{j}" for j in range(40)]
# Each absorbed spelling, with its dummies, and with an effect that adds nothing.
EFFECTS = {
    "u": ("C(u)", "g + u"),
    "t": ("C(t)", "t + late"),
    "u + t": ("C(u) + C(t)", "t + g + u"),
    "u + h": ("C(h) + C(u)", "h + u + g"),
    "u + r^t": ("C(u) + C(r):C(t)", "u + t + r^t"),
    "u[t]": ("t + C(u) + C(u):t", "g + u + u[[t]]"),
    "g[w3] + t": ("C(g) + C(g):w3 + C(t)", "late + t + g[w3]"),
    "g[[w3]]": ("C(g):w3", "g[[w3]]"),
}
# The options that make kinds of their own. Each is crossed with every relation.
VARIANTS = {
    "cluster": [{"groups": "g"}, {"groups": ["g", "h"]}],
    "HAC": [{"kernel": x} for x in (*KERNELS, "ewc")],
    "driscoll-kraay": [{"kernel": x} for x in (*KERNELS, "ewc")],
    "conley": [{"kernel": "bartlett"}, {"kernel": "uniform"}],
}
DEFAULT = object()  # leave the option out
# The values to draw from, for every other key of cov_kwds.
COV_KWDS = {
    "use_correction": [DEFAULT, True, False],
    "maxlags": [DEFAULT, 1, 2, 3, "auto"],
    "cosines": [DEFAULT, 7],
    "time": [DEFAULT],
    "lat": ["lat"],
    "lon": ["lon"],
    "cutoff": [1, 80, 150],
    "shares": [SECTORS],
    "groups": [DEFAULT, np.arange(len(SECTORS)) // 2],
}
# And for every option of a constructor or of fit. A case sets those that are None itself.
OPTIONS = {
    **dict.fromkeys(
        ["formula", "data", "reduced_form", "first_stage", "cov", "bounds"]
    ),
    **dict.fromkeys(["method", "cov_type", "cov_kwds", "kappa", "unit", "time"]),
    **dict.fromkeys(
        ["eval_env", "missing", "n_jobs", "progress", "start", "bandwidth"]
    ),
    "weights": [DEFAULT, "weight"],
    "freq_weights": [DEFAULT, DEFAULT, "copies"],
    "subset": [DEFAULT, "keep"],
    "drop_singletons": [True, False],
    "lags": [1, 2],
    "state": [DEFAULT, DEFAULT, "high"],
    "controls": [DEFAULT, "w3"],
    "residuals": [DEFAULT, DEFAULT, "reduced_form"],
    "fuller": [DEFAULT],
    "use_t": [DEFAULT, True],
    "small_sample": [False, True],
    "search": [DEFAULT, DEFAULT, "local"],
    "step": [DEFAULT, DEFAULT, 1e-3],
    "center": [DEFAULT, DEFAULT, True],
    "weight_matrix": [DEFAULT, "identity", "diagonal", "differences"],
    "errors": [DEFAULT, "unadjusted", "windmeijer"],
    "q": [0.41, 0.57],
    "unit_effects": ["within", "forward"],
}


@dataclass(frozen=True)
class Case:
    """All that makes one fit. Coefficients are ``unit`` times those of the first draw."""

    model: str
    data: pd.DataFrame
    w: tuple
    x: tuple
    z: tuple
    effects: str
    build: dict
    fit: dict
    simulated: str  # the one slow test that is read
    unit: float = 1.0
    form: str = ""  # of a GMM formula

    def takes(self, option):
        return option in parameters(self.model, "build") or option in parameters(
            self.model, "fit"
        )

    @property
    def kwds(self):
        return self.fit.get("cov_kwds", {})

    @property
    def formula(self):
        x, z = " + ".join(self.x), " + ".join(self.z)
        bar = f" | {self.effects}" if self.effects else ""
        return f"y ~ {' + '.join(self.w)} + [{x} ~ {z}]{bar}"

    def but(self, **options):
        """Return the case with these options changed, and without those that are DEFAULT."""
        build, fit = dict(self.build), dict(self.fit)
        for name, value in options.items():
            owner = build if name in parameters(self.model, "build") else fit
            owner.pop(name, None)
            if value is not DEFAULT:
                owner[name] = value
        return replace(self, build=build, fit=fit)

    def result(self):
        return BUILDERS[self.model](self).fit(**self.fit)

    def __str__(self):
        fit = str(self.fit).replace(str(SECTORS), "SECTORS")
        model = f"{self.model} {self.form} {self.formula!r}"
        return f"{model}, {len(self.data)} rows, {self.build} {fit}"


def parameters(model, step):
    kind = MODELS[model]
    function = kind.fit if step == "fit" else getattr(kind, "from_formula", kind)
    return [x for x in inspect.signature(function).parameters if x != "self"]


def covariances(model):
    """Return each cov_type that a model offers, once for each of its variants."""
    offered = MODELS[model]._covariances
    return [(x, own) for x in offered for own in VARIANTS.get(x, [{}])] or [(None, {})]


def _formula(case):
    return MODELS[case.model].from_formula(case.formula, case.data, **case.build)


def _quantile(case):
    bounds = {"x1": (-4 * case.unit, 5 * case.unit)}
    return weakiv.QuantileIV.from_formula(case.formula, case.data, bounds, **case.build)


def _gmm(case):
    curve = f" + 0.1 * x1**2 / {case.unit}" * (case.form == "nonlinear")
    residual, instruments = f"y - dose * (x1{curve})", " + ".join(case.z)
    if len(case.w) > 1:
        controls = " + ".join(case.w)
        residual, instruments = (
            f"{residual} - xb({controls})",
            f"{controls} + {instruments}",
        )
    formulas = [f"{residual} ~ {instruments}"]
    if case.form == "system":
        formulas.insert(
            0, f"diff({residual}) ~ 0 + gmm_lags(z2, 1, 2, collapse=True) + diff(z3)"
        )
    data = case.data.rename(columns={"x1": "dose"})
    bounds = {"x1": (-4 * case.unit, 5 * case.unit)}
    bounds = None if case.form in ("open", "system") else bounds
    return weakiv.GMM.from_formula(formulas, data, bounds, **case.build)


def _var(case):
    formula = f"x1 + y + w1 ~ {' + '.join(case.z)}"
    return weakiv.SVARIV.from_formula(formula, case.data, **case.build)


def _coefficients(case):
    """Return the reduced form and the first stage, and their robust covariance."""
    data = case.data[["y", "x1", "z1", "z2"]].dropna().to_numpy()
    outputs, z = np.hsplit(data - data.mean(axis=0), 2)
    scale = z.std(axis=0)
    levers = np.linalg.pinv(z / scale).T / scale
    coefs = levers.T @ outputs
    influence = ((outputs - z @ coefs)[:, :, None] * levers[:, None]).reshape(-1, 4)
    return coefs, influence.T @ influence


def _reduced_form(case):
    coefs, cov = _coefficients(case)
    return weakiv.ReducedFormIV(coefs[:, 0], pd.Series(coefs[:, 1], name="x1"), cov)


def _distance(case):
    coefs, cov = _coefficients(case)
    # The first step weighs the equations as they stand, so they get one scale.
    first, second = np.sqrt(np.diag(cov)[:2])
    formulas = [f"(b1 - x1 * b3) / {first}", f"(b2 - x1 * b4) / {second}"]
    bounds = {"x1": (-4 * case.unit, 5 * case.unit)}
    return weakiv.MinimumDistance.from_formula(formulas, (coefs.T.ravel(), cov), bounds)


BUILDERS = {
    "IV": _formula,
    "LPIV": _formula,
    "QuantileIV": _quantile,
    "GMM": _gmm,
    "SVARIV": _var,
    "ReducedFormIV": _reduced_form,
    "MinimumDistance": _distance,
}


def panel(rng, units, periods, ragged):
    """Units u in groups g, with places, shares and weights. Ragged ones lack rows and values."""
    u, t = np.divmod(np.arange(units * periods), periods)
    n = len(u)
    g = np.sort(rng.integers(14, size=max(units, n * (units == 1))))[
        u + t * (units == 1)
    ]
    data = {"u": u, "t": 2001 + t, "g": g, "late": t >= periods // 2}
    data |= {"h": rng.integers(12, size=n), "r": rng.integers(3, size=n)}
    data |= {"lat": rng.uniform(40, 46, 14)[g], "lon": rng.uniform(-3, 5, 14)[g]}

    def noise():
        shared = rng.normal(size=units)[u] + rng.normal(size=periods)[t]
        return rng.normal(size=n) + 0.4 * shared

    shares = rng.multinomial(3, np.full(len(SECTORS), 1 / len(SECTORS)), n) / 3
    w1, w2, w3 = (noise() + rng.normal() for _ in range(3))
    z1, z2, z3 = 2 * rng.normal(size=(3, len(SECTORS))) @ shares.T
    e, strength = noise() * np.exp(0.3 * z1.clip(-2, 2)), rng.choice([0.1, 0.4, 1])
    x1 = strength * (z1 + 0.5 * z2) + 0.3 * w1 + 0.6 * e + noise()
    data |= {"w1": w1, "w2": w2, "w3": w3, "z1": z1, "z2": z2, "z3": z3, "x1": x1}
    data |= {"x2": 0.8 * (z3 - z2) + 0.3 * e + noise(), "y": 0.5 * (x1 + w1) + e}
    data |= {"weight": rng.lognormal(0, 0.4, n), "copies": rng.choice([1, 1, 2, 3], n)}
    data |= {"keep": rng.random(n) > 0.1, "high": rng.random(n) > 0.5}
    data = pd.DataFrame(data | dict(zip(SECTORS, shares.T, strict=True)))
    if ragged:
        for name, value in {
            "y": np.nan,
            "w1": np.nan,
            "weight": 0,
            "copies": 0,
        }.items():
            data.loc[rng.random(n) < 0.02, name] = value
        is_singleton = (u == 1) & (t > 0)
        data = data[(rng.random(n) > 0.05) & ~is_singleton].reset_index(drop=True)
    return data.assign(w2_lag=_lagged(data))


def _lagged(data):
    earlier = data[["u", "t", "w2"]].assign(t=data.t + 1)
    return data[["u", "t"]].merge(earlier, how="left").w2.to_numpy()


def draw(rng, model, cov_type, variant, one_series=False, ragged=True):
    """Return a case of this model and covariance. The package may still refuse its options."""

    def pick(values):
        return values[rng.integers(len(values))]

    def picked(names, table):
        found = {x: pick(table[x]) for x in names if table[x] is not None}
        return {name: value for name, value in found.items() if value is not DEFAULT}

    build, fit = (picked(parameters(model, x), OPTIONS) for x in ("build", "fit"))
    takes = parameters(model, "build")
    is_cosines = variant.get("kernel") == "ewc"
    one_series |= "unit" not in takes or (is_cosines and cov_type == "HAC")
    shape = (1, 150) if one_series else pick([(14, 16), (30, 10), (20, 14), (1, 150)])
    data = panel(rng, *shape, ragged and not one_series)
    build |= {
        name: x for name, x in {"unit": "u", "time": "t"}.items() if name in takes
    }
    if methods := list(MODELS[model]._methods):
        fit["method"] = pick(methods)
        fit |= {"kappa": 0.6} if fit["method"] == "kclass" else {}
        for option, takers in ("errors", 1), ("weight_matrix", 2):
            if fit["method"] not in ("twostep", "onestep")[:takers]:
                fit.pop(option, None)
    if cov_type:
        other = "maxlags" if is_cosines else "cosines"
        keys = [x for x in KINDS[cov_type].keys if x not in (*variant, other)]
        fit |= {"cov_type": cov_type, "cov_kwds": variant | picked(keys, COV_KWDS)}
    x = pick([("x1",)] * 3 + [("x1", "x2")]) if model == "IV" else ("x1",)
    z = pick([("z1", "z2"), ("z1", "z2", "z3"), ("z1", "z3")[: len(x)]])
    w = ("w1", *pick([(), ("w2",), ("lag(w2)",), ("i(r, w3, ref=1)",)]))
    effects = ""
    if model in ("IV", "LPIV"):
        effects = pick(["", *EFFECTS] if shape[0] > 1 else ["", "g[[w3]]"])
    simulated = pick(["pi", "cqlr", "ecs", "wap", "mmru", None, None, None])
    form = (
        pick(["nonlinear", "nonlinear", "linear", "open", "system"])
        if model == "GMM"
        else ""
    )
    if (
        form and form != "open" and w[-1].startswith("i(")
    ):  # five parameters in a box take long
        simulated = None
    return Case(model, data, w, x, z, effects, build, fit, simulated, form=form)
