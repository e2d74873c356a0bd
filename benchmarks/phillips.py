"""The Phillips curve study of Andrews (2013), §9.1 and Appendix E.3: his Tables 3 to 6."""

import numpy as np
import pandas as pd
from scipy import optimize

import weakiv
from benchmarks.measure import read_data, save_table
from weakiv import power

LAGS, PERIODS, BURN_IN = 3, 100, 200
AXIS = np.arange(0.005, 0.9951, 0.03)
BOUNDS = {"nu": (0.005, 0.995), "rho": (0.005, 0.995)}
TESTS = {"PI": ("pi", {"draws": 128}), "JK": "jk", "S": "ar", "K": "k"}
# As printed, in the order of TESTS. The paper has 0.873 for JK's area, and 0.0873 by its text.
SIZE = [9.34, 10.52, 12.28, 8.74]
SHORTFALLS = {
    "As run": [
        [0, 3.0, 4.2, 1.0],
        [6.4, 0, 2.0, 6.0],
        [31.2, 26.6, 0, 30.0],
        [17.6, 17.6, 17.4, 0],
    ],
    "Size corrected": [
        [0, 1.6, 2.0, 8.2],
        [11.4, 0, 1.4, 16.4],
        [42.0, 33.2, 0, 46.0],
        [20.4, 21.6, 21.8, 0],
    ],
}
AREAS = {"As run": [8.4, 8.73, 11.0, 9.4], "Size corrected": [13.1, 14.1, 16.9, 13.8]}
EMPTY = [0, 3.2, 4.8, 0]


def restriction(j):
    """Return the equation for the jth lagged regressor. b1 to b6 are inflation's coefficients."""
    ahead = f"b1 * b{j} + b2 * b{j + 6}" + (f" + b{j + 2}" if j <= 4 else "")
    past = " + rho" if j == 1 else ""
    return f"(1 + rho) * b{j} = (1 - nu)**2 / nu * b{j + 6} + {ahead}{past}"


def distance(theta, phi):
    (nu, rho), companion = theta, np.vstack([phi.reshape(2, -1), np.eye(4, 6)])
    ahead = (1 + rho) * np.eye(6)[0] - companion[0] - (1 - nu) ** 2 / nu * np.eye(6)[1]
    return companion.T @ ahead - rho * np.eye(6)[0]


def autoregression(series):
    """Return a VAR's lag coefficients by equation, their covariance, and that of its errors."""
    lagged = np.hstack([series[LAGS - j : -j] for j in range(1, LAGS + 1)])
    lagged, now = (x - x.mean(axis=0) for x in (lagged, series[LAGS:]))
    inverse = np.linalg.inv(lagged.T @ lagged)
    coefs = inverse @ lagged.T @ now
    errors = now - lagged @ coefs
    # The paper does not say which covariance it takes. This is White's.
    influence = (errors[:, :, None] * (lagged @ inverse)[:, None]).reshape(len(now), -1)
    return coefs.T.ravel(), influence.T @ influence, errors.T @ errors / len(now)


def calibration():
    """Return the nearest coefficients that fit the model, theta, and the errors' covariance."""
    data = read_data("nkpc_us_quarterly.csv").query(
        "1984 <= year and year + quarter / 4 < 2009"
    )
    phi, cov, errors = autoregression(data[["inflation", "log_labor_share"]].to_numpy())
    root = np.linalg.cholesky(cov)
    found = optimize.minimize(
        lambda x: x[2:] @ x[2:],
        np.r_[fit((phi, cov)).params, np.zeros(12)],
        method="SLSQP",
        bounds=[*BOUNDS.values(), *[(None, None)] * 12],
        constraints={
            "type": "eq",
            "fun": lambda x: distance(x[:2], phi + root @ x[2:]),
        },
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert found.success, found.message
    return phi + root @ found.x[2:], found.x[:2], errors


def fit(estimates):
    equations = [restriction(j) for j in range(1, 7)]
    return weakiv.MinimumDistance.from_formula(equations, estimates, BOUNDS).fit()


def beside(ours, printed):
    return [f"{100 * x:.1f} ({y:g})" for x, y in zip(ours, printed, strict=True)]


def phillips(size_reps=1000, reps=300):
    phi, truth, errors = calibration()
    print("nu and rho:", truth.round(3), flush=True)

    def generate(rng):
        series = rng.multivariate_normal([0, 0], errors, BURN_IN + PERIODS)
        for t in range(LAGS, len(series)):
            series[t] += phi.reshape(2, -1) @ series[t - LAGS : t][::-1].ravel()
        return autoregression(series[BURN_IN:])[:2]

    at_truth = power.sample_pvalues(
        generate, fit, TESTS, [truth], reps=size_reps, n_jobs=-1
    )
    grid = power.sample_pvalues(
        generate, fit, TESTS, {"nu": AXIS, "rho": AXIS}, reps=reps, rng=1, n_jobs=-1
    )
    rows = {
        ("As run", "Size"): beside(1 - power.coverage(at_truth).iloc[0], SIZE),
        ("As run", "Empty sets"): beside(power.set_sizes(grid)["empty"], EMPTY),
    }
    for name, levels in (
        ("As run", None),
        ("Size corrected", power.corrected_levels(at_truth)),
    ):
        sizes, covered = power.set_sizes(grid, levels), power.coverage(grid, levels)
        print(name, sizes, sep="\n")
        rows[name, "Expected area"] = beside(sizes["size"], AREAS[name])
        for other, printed in zip(TESTS, np.transpose(SHORTFALLS[name]), strict=True):
            gaps = covered.sub(covered[other], axis=0).max()
            rows[name, f"Most false coverage above {other}'s"] = beside(gaps, printed)
    save_table(
        "phillips", pd.DataFrame(rows, list(TESTS)).T.rename_axis(["Tests", "Figure"])
    )
