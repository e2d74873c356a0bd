"""Made-up structural models."""

import functools

import numpy as np
import pandas as pd
from scipy import signal

import weakiv

HORIZONS = np.arange(8)
BOUNDS = {"root": (0, 0.95), "slope": (0.01, 1), "rule": (0.5, 3)}
COV = 0.02**2 * np.kron(np.eye(2), 0.4 ** np.abs(HORIZONS[:, None] - HORIZONS))


def responses(theta):
    """Output and inflation after a policy shock. A passive rule has no unique solution."""
    root, slope, rule = theta
    if rule + slope < 1:
        return np.full(2 * len(HORIZONS), np.nan)
    passed_on = slope / (1 - 0.98 * root)
    output = -(root**HORIZONS) / (1 - root + passed_on * (rule - root))
    return np.r_[output, passed_on * output]


RESPONSES = np.random.default_rng(1).multivariate_normal(
    responses([0.6, 0.3, 1.5]), COV
)


def counts(seed, rows=500, controls=1, instruments=6):
    """A count whose log mean has the slope 0.3 in an endogenous x, with strong instruments."""
    rng = np.random.default_rng(seed)
    z, w, v = (rng.normal(size=(rows, size)) for size in (instruments, controls, 1))
    x = z.sum(axis=1) / np.sqrt(instruments) + v[:, 0] / 2
    y = rng.poisson(np.exp(0.5 + 0.3 * x + w.sum(axis=1) / 10 + 0.3 * v[:, 0]))
    parts = pd.DataFrame(z).add_prefix("z"), pd.DataFrame(w).add_prefix("w")
    return pd.concat(parts, axis=1).assign(x=x, y=y)


def poisson(data, reach=5):
    """Mullahy's IV Poisson model, with each parameter within ``reach`` of zero."""
    controls = [name for name in data if name[0] == "w"]
    index = " + ".join(["c + b * x", *(f"g_{name} * {name}" for name in controls)])
    instruments = " + ".join(name for name in data if name[0] in "zw")
    bounds = dict.fromkeys(
        ["c", "b", *(f"g_{name}" for name in controls)], (-reach, reach)
    )
    return weakiv.GMM.from_formula(
        f"y * exp(-({index})) - 1 ~ {instruments}", data, bounds
    )


def indexed_poisson(data, reach=5, **options):
    """The same with an index of the controls."""
    controls = " + ".join(name for name in data if name[0] == "w")
    instruments = " + ".join(name for name in data if name[0] in "zw")
    formula = f"y * exp(-(b * x + xb({controls}))) - 1 ~ {instruments}"
    return weakiv.GMM.from_formula(formula, data, {"b": (-reach, reach)}, **options)


def wage_process(years=8, people=20_000):
    """Match the covariances of wages: a level, a trend, an AR(1) and an MA(1)."""
    early, late = np.triu_indices(years)

    def implied(theta):
        level, trend, root, initial, shock, noise, echo = theta
        decay = root ** (2 * early)
        lasting = initial * decay + shock * (1 - decay) / (1 - root**2)
        passing = (late == early) * (1 + echo**2) + (late == early + 1) * echo
        fixed = level + trend * early * late
        return fixed + root ** (late - early) * lasting + noise * passing

    cov = np.zeros((years, years))
    cov[early, late] = cov[late, early] = implied(
        [0.06, 0.001, 0.7, 0.1, 0.03, 0.04, 0.2]
    )
    wages = np.random.default_rng(3).multivariate_normal(np.zeros(years), cov, people)
    products = wages[:, early] * wages[:, late]
    names = "level", "trend", "root", "initial", "shock", "noise", "echo"
    bounds = dict.fromkeys(names, (0, 0.5))
    bounds |= {"trend": (0, 0.01), "root": (0, 0.99), "echo": (-0.9, 0.9)}
    estimates = products.mean(axis=0), np.cov(products.T) / people
    return weakiv.MinimumDistance.from_model(implied, *estimates, bounds)


def plants(count=500, years=8):
    """A production function by the proxy method. Besides the true 0.6, labour fits near 1."""
    rng, shape = np.random.default_rng(0), (count, years + 25)

    def persistent(root, shocks):
        return signal.lfilter([1], [1, -root], shocks)

    productivity = persistent(0.7, 0.2 * rng.normal(size=shape))
    wage = persistent(0.4, 0.25 * rng.normal(size=shape))
    invested = 0.3 * (np.roll(productivity, 1, axis=1) + rng.normal(size=shape))
    k = persistent(0.8, invested)
    n = k + (productivity - wage) / 0.4 + 0.2 * rng.normal(size=shape)
    q = 0.6 * n + 0.4 * k + productivity
    y = q + 0.1 * rng.normal(size=shape)
    series = {"y": y, "q": q, "n": n, "k": k}
    data = {name: x[:, -years:].ravel() for name, x in series.items()}
    data["plant"], data["year"] = np.divmod(np.arange(count * years), years)
    formula = (
        "y = c + labour * n + capital * k + root * lag(q - labour * n - capital * k)"
        " ~ k + lag(n) + lag(q)"
    )
    bounds = {"labour": (0, 1.5), "capital": (-0.5, 1), "root": (0, 1), "c": (-1, 1)}
    model = weakiv.GMM.from_formula(formula, data, bounds, unit="plant", time="year")
    return functools.partial(
        model.fit, cov_type="cluster", cov_kwds={"groups": "plant"}
    )


def portfolios(count=25, months=800):
    """A linear discount factor in the market and in a factor that prices nothing."""
    rng = np.random.default_rng(0)
    market, useless = 0.045 * rng.normal(size=months), 0.01 * rng.normal(size=months)
    returns = np.outer(0.006 + market, rng.uniform(0.7, 1.3, count))
    data = pd.DataFrame(returns + 0.025 * rng.normal(size=returns.shape)).add_prefix(
        "r"
    )
    equations = [f"{name} * (1 - a * market - b * useless) ~ 1" for name in data]
    data = data.assign(market=market, useless=useless)
    return weakiv.GMM.from_formula(equations, data, {"a": (-20, 20), "b": (-1e3, 1e3)})


def hybrid_curve(data):
    """Gali and Gertler's (1999) Phillips curve, in inflation p and the labour share s."""
    slope = "(1 - rule) * (1 - sticky) * (1 - beta * sticky)"
    formula = (
        f"p = c + ({slope} * s + beta * sticky * lead(p) + rule * lag(p))"
        " / (sticky + rule * (1 - sticky * (1 - beta))) ~ lag(p, [1, 2, 3]) + lag(s, [1, 2, 3])"
    )
    bounds = {
        "c": (-1, 1),
        "rule": (0.01, 0.99),
        "sticky": (0.01, 0.99),
        "beta": (0.8, 1),
    }
    model = weakiv.GMM.from_formula(formula, data, bounds, time="t")
    return functools.partial(model.fit, cov_type="HAC", cov_kwds={"maxlags": 4})
