"""Small samples in which uncalibrated tests miss their level.

Each design takes a generator, a case and ``small_sample``, and returns a fit and the null to
test. The linear ones also take ``"reduced_form"`` for that calibration. In them the errors' spread
grows with the first instrument.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special

import weakiv


class Case(NamedTuple):
    concentration: float
    correlation: float
    distance: float = 0.0  # of the null from the truth


def calibration(small_sample):
    if small_sample == "reduced_form":
        return {"small_sample": True, "residuals": "reduced_form"}
    return {"small_sample": small_sample}


def error_variance(z):
    return (1 + z[:, 0] ** 2) / 2


def endogenous(z, noise, case, inflation=1.0):
    """Return the structural error and the regressor."""
    u, e = noise.T * np.sqrt(error_variance(z))
    slope = np.sqrt(inflation * case.concentration / z.size)
    rho = case.correlation
    return u, slope * z.sum(axis=1) + rho * u + np.sqrt(1 - rho**2) * e


def unequal(count):
    """Return cluster sizes at the quantiles of a lognormal law."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    return np.maximum(6 * np.exp(quantiles), 2).astype(int)


def clustered(rng, case, sizes, k, q=0, by_cluster=False):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    common = rng.normal(size=(len(sizes), k + q + 2))[groups]
    columns = (common + rng.normal(size=common.shape)) / np.sqrt(2)
    z, w, _ = np.hsplit(common if by_cluster else columns, [k, k + q])
    inflation = 1 + np.sum(np.square(sizes)) / (4 * len(groups))
    return *endogenous(z, columns[:, -2:], case, inflation), z, w if q else None, groups


def clusters(rng, case, small_sample, **layout):
    *columns, groups = clustered(rng, case, **layout)
    options = {"cov_kwds": {"groups": groups}} | calibration(small_sample)
    return weakiv.IV(*columns).fit(cov_type="cluster", **options), case.distance


def skewed(rng, case, n, k, q):
    """Return the columns of a sample in which a few rows have high leverage."""
    z = (rng.lognormal(size=(n, k)) - 1.65) / 2.16
    return *endogenous(z, rng.normal(size=(n, 2)), case), z, rng.normal(size=(n, q))


def rows(rng, case, small_sample, **layout):
    model = weakiv.IV(*skewed(rng, case, **layout))
    return model.fit(cov_type="HC1", **calibration(small_sample)), case.distance


def panel(rng, case, small_sample):
    z = rng.normal(size=(180, 3))
    y, x = endogenous(z, rng.normal(size=(180, 2)), case)
    model = weakiv.IV(y, x, z, absorb=np.arange(180) // 3)
    return model.fit(cov_type="HC1", **calibration(small_sample)), case.distance


def two_way(rng, case, small_sample):
    ways = np.divmod(np.arange(600), 20)
    parts = [rng.normal(size=(600, 4))[at] for at in (*ways, np.arange(600))]
    z, noise = np.hsplit(sum(parts) / np.sqrt(3), 2)
    model = weakiv.IV(*endogenous(z, noise, case, 59 / 9), z)
    options = {"cov_kwds": {"groups": list(ways)}} | calibration(small_sample)
    return model.fit(cov_type="cluster", **options), case.distance


def autoregression(rng, shape, root):
    noise = rng.normal(size=(shape[0] + 50, shape[1])) * np.sqrt(1 - root**2)
    return signal.lfilter([1], [1, -root], noise, axis=0)[50:]


def series(rng, case, small_sample, n, k, observed=1.0, kernel=None):
    z, noise = np.hsplit(autoregression(rng, (n, k + 2), 0.5), [k])
    z = z * (rng.uniform(size=z.shape) < observed) / np.sqrt(observed)
    model = weakiv.IV(*endogenous(z, noise, case, 1.7), z)
    return model.fit("2sls", "HAC", kernel, **calibration(small_sample)), case.distance


def euler(rng, case, small_sample):
    """Growth is as predictable as the case says, and risk aversion is 2."""
    n, root = 100, np.sqrt(case.concentration / (case.concentration + 150))
    growth = 0.03 * autoregression(rng, (n + 1, 1), root)[:, 0]
    news = np.r_[0, growth[1:] - root * growth[:-1]] / (0.03 * np.sqrt(1 - root**2))
    rho = case.correlation
    error = 0.06 * (rho * news + np.sqrt(1 - rho**2) * rng.normal(size=n + 1))
    data = {"cg": np.exp(growth), "R": np.exp(2 * growth + error - 0.06**2 / 2) / 0.97}
    model = weakiv.GMM.from_formula(
        "0.97 * R * cg**(-gamma) - 1 ~ cg.shift() + R.shift()",
        data,
        {"gamma": (-6, 20)},
    )
    res = model.fit(cov_type="HAC", progress=False, small_sample=small_sample)
    return res, 2 + 2 * case.distance


def quantile(rng, case, small_sample):
    *columns, groups = clustered(rng, case, unequal(30), k=2, q=1)
    res = weakiv.QuantileIV(*columns, bounds={"x": (-4, 4)}).fit(
        0.5, "cluster", {"groups": groups}, progress=False, small_sample=small_sample
    )
    return res, case.distance


LAG = np.array([[0.7, 0.1, 0], [0.2, 0.5, 0.1], [-0.2, 0.1, 0.6]])


def svar(rng, case, small_sample, k=1, horizon=12, n=300, lag=LAG):
    impact = np.array([[1, 0.5, 0.2], [case.correlation, 1, 0], [-0.3, 0.4, 1]])
    shocks, path = rng.normal(size=(n + 50, 3)), np.zeros((n + 50, 3))
    for t in range(1, n + 50):
        path[t] = lag @ path[t - 1] + impact @ shocks[t]
    z = np.sqrt(case.concentration / (n * k)) * shocks[:, :1] + rng.normal(
        size=(n + 50, k)
    )
    model = weakiv.SVARIV(pd.DataFrame(path[50:], columns=list("abc")), z[50:], 2)
    truth = (np.linalg.matrix_power(lag, horizon) @ impact)[1, 0]
    res = model.fit(small_sample=small_sample).response("b", horizon)
    return res, truth + case.distance / 4


LINEAR = {
    "12-clusters": partial(clusters, sizes=[10] * 12, k=2),
    "25-clusters": partial(clusters, sizes=[10] * 25, k=5),
    "25-unequal": partial(clusters, sizes=unequal(25), k=3),
    "50-unequal": partial(clusters, sizes=unequal(50), k=5),
    "30-states": partial(clusters, sizes=unequal(30), k=3, q=3, by_cluster=True),
    "40-states": partial(clusters, sizes=[8] * 40, k=6, by_cluster=True),
    "100-rows": partial(rows, n=100, k=5, q=2),
    "short-panel": panel,
    "115-periods": partial(series, n=115, k=4),
    "state-controls": partial(clusters, sizes=unequal(50), k=1, q=9, by_cluster=True),
    "50-states": partial(clusters, sizes=unequal(50), k=2, q=9, by_cluster=True),
    "one-giant": partial(clusters, sizes=[75] + [7] * 24, k=3),
    "many-controls": partial(rows, n=60, k=1, q=14),
    "two-way": two_way,
    "rare-shocks": partial(series, n=200, k=1, observed=0.1),
    "cosines": partial(series, n=150, k=4, kernel={"kernel": "ewc"}),
}
DESIGNS = LINEAR | {"euler": euler, "quantile": quantile, "svar": svar}
