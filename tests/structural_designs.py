"""Made-up structural models."""

import numpy as np
import pandas as pd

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
