"""Simulated data and fits that many tests share."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import weakiv

FORMULA = "y ~ w1 + w2 + [x ~ z1 + z2 + z3]"
CARD = (
    "lwage ~ exper + expersq + black + smsa + south + smsa66 + "
    + " + ".join(f"reg66{i}" for i in range(1, 9))
    + " + [educ ~ nearc2 + nearc4]"
)
YOGO = "dc ~ [rrf ~ z1 + z2 + z3 + z4]"

COVARIANCES = {
    "nonrobust": ("nonrobust", None),
    "HC0": ("HC0", None),
    "HC1": ("HC1", None),
    "HC2": ("HC2", None),
    "HC3": ("HC3", None),
    "cluster": ("cluster", {"groups": "g"}),
    "bartlett": ("HAC", {"maxlags": 3}),
    "parzen": ("HAC", {"maxlags": 5, "kernel": "parzen"}),
    "qs": ("HAC", {"maxlags": 2, "kernel": "qs"}),
}


def formula(k):
    return f"y ~ w1 + w2 + [x ~ {' + '.join(f'z{j + 1}' for j in range(k))}]"


def simulate(seed, n=240, k=3, f=8.0, rho=0.7, invalid=0.0):
    """Heteroskedastic data with a first-stage F near 1 + f, and beta = 1."""
    rng = np.random.default_rng(seed)
    w, z = rng.normal(size=(n, 2)), rng.normal(size=(n, k))
    z += 0.3 * w[:, :1]
    v, e = rng.normal(size=(2, n))
    u = (rho * v + np.sqrt(1 - rho**2) * e) * np.sqrt(0.3 + 0.7 * z[:, 0] ** 2)
    v = v * np.sqrt(0.5 + 0.5 * z[:, -1] ** 2)
    pi = rng.normal(size=k)
    x = z @ pi * np.sqrt(f * k / n / (pi @ pi)) + 0.5 * w[:, 0] + v
    y = 1 + x + w @ [0.3, -0.2] + u + invalid * z[:, 0]
    columns = {"y": y, "x": x, "w1": w[:, 0], "w2": w[:, 1], "g": np.arange(n) % 40}
    return pd.DataFrame(columns | {f"z{j + 1}": z[:, j] for j in range(k)})


def fit(data, cov="nonrobust", spec=None, method="2sls", **options):
    spec = spec or formula(sum(str(name)[0] == "z" for name in data.columns))
    return weakiv.IV.from_formula(spec, data).fit(method, *COVARIANCES[cov], **options)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", weakiv.WeakIVWarning)
        return function(*args, **kwargs)


def figures(res, null=0.5):
    """The numbers about the endogenous regressor that a paper would print."""
    sets = [np.ravel(res.conf_set(test).intervals) for test in ("ar", "k", "clr")]
    own = [res.params.iloc[-1], res.bse.iloc[-1], res.first_stage.robust_f, res.nobs]
    return np.concatenate([own, [res.clr_test(null).pvalue], *sets])


def limit_problem(seed, k=4, f=3.0, kronecker=False):
    """Return the mean and covariance of (reduced form, first stage) at beta = 0."""
    rng = np.random.default_rng(seed)
    if kronecker:
        root = np.kron([[1, 0], [0.6, 0.8]], np.eye(k) + 0.2 * rng.normal(size=(k, k)))
    else:
        root = np.kron([[1, 0], [0.6, 0.8]], np.eye(k))
        root = root + 0.7 * rng.normal(size=(2 * k, 2 * k)) / np.sqrt(k)
    cov = root @ root.T
    direction = rng.normal(size=k)
    pi = (
        np.linalg.cholesky(cov[k:, k:])
        @ direction
        * np.sqrt(f * k / (direction @ direction))
    )
    return np.r_[np.zeros(k), pi], cov


def from_coefficients(stacked, cov):
    return weakiv.ReducedFormIV(*np.split(stacked, 2), cov).fit()


def drawn_problem(seed, **design):
    """Return one draw from ``limit_problem`` as (R, its covariance, the result)."""
    mean, cov = limit_problem(seed, **design)
    drawn = np.random.default_rng(seed).multivariate_normal(mean, cov)
    return drawn.reshape(2, -1).T, cov, from_coefficients(drawn, cov)


EULER = "delta * R * cg**(-gamma) - 1 ~ cg_lag + R_lag"
EULER_BOUNDS = {"delta": (0.6, 1.1), "gamma": (-6, 60)}


def euler_data(shiller):
    data = pd.DataFrame(
        {"cg": shiller.C / shiller.C.shift(), "R": 1 + shiller.real_return.shift()}
    )
    return data.assign(cg_lag=data.cg.shift(), R_lag=data.R.shift())[
        shiller.year.between(1891, 2009)
    ]


def fit_euler(data):
    model = weakiv.GMM.from_formula(EULER, data, EULER_BOUNDS)
    return model.fit(cov_type="HAC", cov_kwds={"maxlags": 1})


CURVE = "y = a + b * tanh(c * x) + d * w1 ~ w1 + z1 + z2 + z3 + I(z1**3)"
CURVE_BOUNDS = {"a": (-2, 4), "b": (0.5, 9), "c": (0.1, 2), "d": (-1, 1)}


def four_parameters():
    data = simulate(0, n=400, f=400)
    data["y"] += 3 * np.tanh(0.6 * data.x) - data.x
    return weakiv.GMM.from_formula(CURVE, data, CURVE_BOUNDS)


GROWTH = "y = a * exp(b * x) ~ z1 + z2 + z3"
GROWTH_BOUNDS = {"a": (0.2, 3), "b": (-1, 1)}


def growth_data(seed, n=300, f=4.0):
    """Y = exp(0.3 x) + u. The level a is well identified, and b as weakly as f says."""
    data = simulate(seed, n=n, f=f)
    u = data.y - 1 - data.x - 0.3 * data.w1 + 0.2 * data.w2
    data["x"] -= 0.5 * data.w1
    return data.assign(y=np.exp(0.3 * data.x) + 0.5 * u)


def fit_growth(data, **options):
    return quietly(weakiv.GMM.from_formula(GROWTH, data, GROWTH_BOUNDS).fit, **options)


TWO = "y ~ w1 + w2 + [x + x2 ~ z1 + z2 + z3 + z4]"


def two_regressors(seed, f=8.0, f2=8.0, n=240):
    """Data with coefficients 1 on x and -1 on x2, whose strengths are f and f2."""
    data, other = (simulate(seed + i, n=n, k=4, f=x) for i, x in enumerate((f, 0)))
    rng = np.random.default_rng([seed, 1])
    pi = rng.normal(size=4)
    u = data.y - 1 - data.x - 0.3 * data.w1 + 0.2 * data.w2
    x2 = (
        data.filter(regex="^z") @ pi * np.sqrt(4 * f2 / n / (pi @ pi))
        + other.w2 * 0.7
        + 0.7 * u
    )
    return data.assign(x2=x2, y=data.y - x2)


def panel(seed=0):
    """Two regressors, with effects a and b, periods t and weights."""
    data, rng = two_regressors(seed, 20, 20, n=400), np.random.default_rng(seed)
    a, b = rng.integers(30, size=400), rng.integers(6, size=400)
    data = data.assign(
        a=a, b=b, t=np.arange(400) // 16, weight=rng.integers(1, 4, size=400)
    )
    return data.assign(
        y=data.y + np.sin(a) + b, x=data.x + np.cos(a), h=a // 2 + 15 * (b > 2)
    )


def clustered(rng, groups, size=10, k=5):
    """Return y, x, z and labels, with beta = 0 and shocks that clusters share."""
    labels = np.repeat(np.arange(groups), size)
    shared = rng.normal(size=(groups, k + 2))[labels]
    *z, v, e = ((shared + rng.normal(size=shared.shape)) / np.sqrt(2)).T
    u = (0.6 * v + 0.8 * e) * np.sqrt(0.3 + 0.7 * z[0] ** 2)
    return u, np.sum(z, axis=0) * 1.7 / np.sqrt(groups) + v, np.transpose(z), labels


def quantile_design(rng, symmetric, rho, pi, effect=1.0, n=1000, k=10):
    """Andrews and Mikusheva (2016, §6.1): return y, x and z."""
    size = 2 + (k if symmetric else 1)
    cov = np.eye(size)
    cov[0, 1] = cov[1, 0] = rho
    cov[1, 2:] = cov[2:, 1] = pi
    u, x, *z = np.linalg.cholesky(cov) @ rng.normal(size=(size, n))
    if symmetric:
        u, x, z = special.ndtr(u) - 0.5, special.ndtr(x), special.ndtr(z).T
    else:
        x, z = np.exp(2 * x), z[0][:, None] ** np.arange(1, k + 1)
    return 1 + effect * x + (1 + x) * u, x, z


def gappy_panel(seed=0, units=40, periods=9):
    """A shuffled, unbalanced panel with gaps, of firms and years from 2001."""
    data, rng = simulate(seed, units * periods, f=40), np.random.default_rng(seed)
    firm, t = np.divmod(np.arange(len(data)), periods)
    data = data.assign(firm=firm, year=2001 + t, y=data.y + np.sin(firm) * (1 + t / 4))
    data["copies"] = rng.integers(0, 4, len(data))
    data["weight"] = rng.uniform(0.5, 2, len(data))
    return data.sample(frac=0.85, random_state=seed)


def merged_lag(data, column, n=1):
    """A lag within firms, by a merge on the year."""
    earlier = data[["firm", "year", column]].assign(year=data.year + n)
    return data[["firm", "year"]].merge(earlier, how="left")[column].to_numpy()
