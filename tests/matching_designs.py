"""A bivariate VAR(1) whose first shock has an instrument, and models of its responses."""

import numpy as np
import pandas as pd

import weakiv
from weakiv._inference.at_null.ar import AR

TRUTH = {"root": 0.6, "impact": 0.5, "spill": 0.3}
BOUNDS = {"root": (0, 0.95), "impact": (-3, 3), "spill": (-1, 1)}
_OWN_ROOT = 0.5


def paths(theta, horizon):
    """The responses of x and y, with a row for each horizon."""
    root, impact, spill = theta
    found = [np.array([1, impact])]
    for _ in range(horizon):
        found.append(np.array([[root, 0], [spill, _OWN_ROOT]]) @ found[-1])
    return np.array(found)


def series(rng, f, periods=300):
    """``f`` is the first stage's concentration, which is about its mean F less 1."""
    shock, other, noise = rng.normal(size=(3, periods + 50))
    errors = np.column_stack([shock + other, TRUTH["impact"] * shock - other])
    lags = np.array([[TRUTH["root"], 0], [TRUTH["spill"], _OWN_ROOT]])
    for t in range(1, len(errors)):
        errors[t] += lags @ errors[t - 1]
    share = 2 * f / (periods + f)  # of the instrument's variance that is the shock's
    z = np.sqrt(share) * shock + np.sqrt(1 - share) * noise
    return pd.DataFrame({"x": errors[:, 0], "y": errors[:, 1], "z": z})[
        50:
    ].reset_index(drop=True)


def projections(data, horizon, **options):
    model = weakiv.LPIV.from_formula("x + y ~ [x ~ z]", data, lags=1)
    return model.fit(**options).irf(horizon, "wald")


def autoregression(data, horizon, **options):
    return (
        weakiv.SVARIV.from_formula("x + y ~ z", data, lags=1)
        .fit(**options)
        .irf(horizon, "wald")
    )


class Solve:
    """The model's responses of some of the variables, up to a horizon."""

    def __init__(self, horizon, variables=None):
        self.horizon, self.variables = horizon, list(variables or "xy")
        self.is_labelled = variables is not None

    def __call__(self, theta):
        found = paths(theta, self.horizon)
        variables = {name: found[:, "xy".index(name)] for name in self.variables}
        return variables if self.is_labelled else found.T.ravel()


def covers(responses, solve):
    """Tell whether the 95% AR set holds the truth. That takes no estimate, so none is sought."""
    model = weakiv.MinimumDistance.from_model(solve, responses, bounds=BOUNDS)
    process = model._process()
    process.calibration = model._matched.calibration
    return (
        AR(alpha=0.05).on(process).over(process, np.array([[*TRUTH.values()]])).item()
        >= 0.05
    )
