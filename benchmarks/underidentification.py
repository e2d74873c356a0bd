"""How often a nonlinear fit rejects underidentification, in models that are not identified.

Run ``python -m benchmarks.underidentification 1000`` for the table in the manual.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import weakiv

ROWS, CLUSTERS = 500, 50
WIDE = (-50, 50)


def sample(rng):
    """Return a regressor x that the instruments do not move, and one, q, that they do."""
    z1, z2, z3, w, u, v, e = rng.normal(size=(7, ROWS))
    columns = {"z1": z1, "z2": z2, "z3": z3, "w": w, "u": u, "e": e}
    x = 1 + w / 2 + (u + v) * np.sqrt(1 + z1**2) / 2
    return pd.DataFrame(columns).assign(x=x, q=z1 + z2 + e + rng.normal(size=ROWS))


def local(formula, data, bounds, **options):
    model = weakiv.GMM.from_formula(formula, data, bounds)
    return model.fit("twostep", search="local", **options)


def linear(rng):
    data = sample(rng).eval("y = x + w + u")
    return local(
        "y = a + b * x + c * w ~ z1 + z2 + z3 + w", data, dict.fromkeys("abc", WIDE)
    )


def clustered(rng):
    data, groups = sample(rng), np.arange(ROWS) % CLUSTERS
    data = (data + sample(rng).iloc[groups].to_numpy()).eval("y = x + w + u")
    formula, bounds = (
        "y = a + b * x + c * w ~ z1 + z2 + z3 + w",
        dict.fromkeys("abc", WIDE),
    )
    return local(formula, data, bounds, cov_type="cluster", cov_kwds={"groups": groups})


def two_equations(rng):
    data = sample(rng).eval("y = q + x + u").eval("s = q + e")
    formulas = ["y = a + b * q + c * x ~ z1 + z2 + z3", "s = d + b * q ~ z1 + z2"]
    return local(formulas, data, dict.fromkeys("abcd", WIDE))


def exponential(rng):
    data = sample(rng).eval("x = (u + e) / 2")
    data["y"] = rng.poisson(np.exp(0.5 + 0.3 * data.x + 0.3 * data.u))
    formula = "y * exp(-a - b * x) - 1 ~ z1 + z2 + z3"
    return local(formula, data, {"a": (-5, 5), "b": (-1, 1)})


def distance(rng):
    estimates = 0.1 * rng.normal(size=6) + [1, 1, 1, 0, 0, 0]
    formulas = [f"b{j} = a + b * b{j + 3}" for j in (1, 2, 3)]
    model = weakiv.MinimumDistance.from_formula(
        formulas, (estimates, 0.01 * np.eye(6)), dict.fromkeys("ab", WIDE)
    )
    return model.fit(search="local")


def vanishing(rng):
    data = sample(rng).eval("y = 1 + u")
    formula = "y = a + b * exp(c * w) ~ w + I(w**2) + I(w**3)"
    return local(formula, data, {"a": WIDE, "b": WIDE, "c": (0.2, 1)})


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    draws = int(sys.argv[1])
    for design in linear, clustered, two_equations, distance, exponential, vanishing:
        fits = (design(np.random.default_rng(seed)) for seed in range(draws))
        share = np.mean([res.underidentification_test().reject for res in fits])
        print(f"{design.__name__:15}{share:7.1%}", flush=True)
