"""Dynamic panels: simulated ones of Arellano and Bond's shape, and their own equations."""

import numpy as np
import pandas as pd

import weakiv

BY_FIRM = "cluster", {"groups": "firm", "use_correction": False}


def panel(rng, root, units=140, periods=10, slope=0.0):
    """A stationary autoregression with unit effects. The errors' spread differs between units."""
    effects, spread = rng.normal(size=units), np.sqrt(rng.uniform(0.5, 1.5, units))
    x = rng.normal(size=(periods + 60, units))
    y = slope * x + spread * rng.normal(size=x.shape)
    for t in range(1, len(y)):
        y[t] += root * y[t - 1]
    year, firm = np.divmod(np.arange(periods * units), units)
    columns = {"y": (y[60:] + effects).ravel(), "x": x[60:].ravel()}
    return pd.DataFrame({"firm": firm, "year": 2000 + year, **columns})


def dynamic(data, collapse=False, system=False, regressor=False, **options):
    residual = "y - a * lag(y)" + " - b * x" * regressor
    own = f"0 + gmm_lags(y, 2, collapse={collapse})" + " + diff(x)" * regressor
    levels = f"{residual} ~ 0 + gmm_lags(diff(y), 1, 1, collapse={collapse})"
    formulas = [f"diff({residual}) ~ {own}", *[levels] * system]
    return weakiv.GMM.from_formula(formulas, data, unit="firm", time="year", **options)


def in_logs(firms):
    columns = {"n": "emp", "w": "wage", "k": "capital", "ys": "output"}
    return firms.assign(**{x: np.log(firms[name]) for x, name in columns.items()})


def employment(firms, collapse=False):
    """Arellano and Bond's Table 4(b)."""
    others = ["w", "lag(w)", "k", "ys", "lag(ys)"]
    return weakiv.GMM.from_formula(
        f"diff(n - a1 * lag(n) - a2 * lag(n, 2) - xb({' + '.join(others)} + C(year)))"
        f" ~ gmm_lags(n, 2, collapse={collapse}) + C(year) + "
        + " + ".join(f"diff({x})" for x in others),
        in_logs(firms),
        unit="firm",
        time="year",
    )


def employment_system(firms):
    """Blundell and Bond's Table 4, as in the example of R's pgmm."""
    residual = "n - a * lag(n) - xb(w + lag(w) + k + lag(k) + C(year))"
    in_levels = " + ".join(f"gmm_lags({x}, 2)" for x in "nwk")
    in_differences = " + ".join(f"gmm_lags(diff({x}), 1, 1)" for x in "nwk")
    formulas = [
        f"diff({residual}) ~ 0 + {in_levels}",
        f"{residual} ~ {in_differences} + C(year)",
    ]
    return weakiv.GMM.from_formula(formulas, in_logs(firms), unit="firm", time="year")
