"""The refined tests' size and power.

Run ``python -m benchmarks.refined``, or add ``size`` or ``power``. The first takes over an hour.
"""

import warnings

import numpy as np
import pandas as pd

import weakiv
from benchmarks.measure import run_sections, save_table
from tests.refined_designs import MODELS, STRENGTHS, rejects, two_regressors

TESTS = "ar", "k", "clr", "pi", "cqlr", "ecs"


def size(samples=2000):
    """Percent of true nulls that each 5% test rejects."""
    rows = {}
    for model, fit in MODELS.items():
        for kind in STRENGTHS:
            fits = (fit(np.random.default_rng(seed), kind) for seed in range(samples))
            verdicts = [[rejects(res, test) for test in TESTS] for res in fits]
            rows[model, kind] = 100 * np.mean(verdicts, axis=0)
            print(model, kind, rows[model, kind].round(1), flush=True)
    table = pd.DataFrame(rows, [x.upper() for x in TESTS]).T.round(1)
    save_table("refined_size", table.rename_axis(["Model", "Other parameter"]))


def power(samples=500):
    """Percent of rejections three standard errors below and above the truth."""
    rows = {}
    for own, other in (1000, 1000), (100, 100), (30, 30), (100, 4), (10, 100):
        nulls = 3 * np.exp(1 / 9) / np.sqrt(own) * np.array([-1, 1])

        def fit(data):
            model = weakiv.IV.from_formula("y ~ [b + x ~ z0 + z1 + z2 + z3]", data)
            return model.fit(cov_type="HC0")

        rates = weakiv.power.rejection_rates(
            lambda rng, a=own, b=other: two_regressors(rng, a, b, 5000),
            fit,
            {
                "Projected AR": "ar",
                "Refined CLR": ("clr", {"nuisance": "refined"}),
                "Strong CLR": ("clr", {"nuisance": "strong"}),
            },
            nulls,
            "b",
            reps=samples,
        )
        rows[f"{own}, {other}"] = rates.apply(
            lambda x: "{:.0f}, {:.0f}".format(*100 * x)
        )
    save_table("refined_power", pd.DataFrame(rows).T.rename_axis("Concentrations"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    run_sections([size, power])
