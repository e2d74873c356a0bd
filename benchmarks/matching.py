"""How often the AR set of a model that is matched to impulse responses covers the truth.

Run ``python -m benchmarks.matching``.
"""

import warnings

import numpy as np
import pandas as pd

import weakiv
from benchmarks.measure import run_sections, save_table
from tests.matching_designs import Solve, autoregression, covers, projections, series

MATCHED = {
    "Both to horizon 1": Solve(1, "xy"),
    "Both to horizon 2": Solve(2, "xy"),
    "One to horizon 4": Solve(4, "y"),
    "Both to horizon 8": Solve(8, "xy"),
    "Both to horizon 24": Solve(24),
}
STEPS = {"Local projections": projections, "SVAR": autoregression}


def coverage(samples=1000):
    """Percent of samples in which the 95% set covers."""
    columns = {}
    for name, step in STEPS.items():
        for f in 2, 60:
            found = []
            for seed in range(samples):
                responses = step(series(np.random.default_rng(seed), f - 1), 24)
                found.append([covers(responses, x) for x in MATCHED.values()])
            columns[f"{name}, F = {f}"] = 100 * np.mean(found, axis=0)
            print(name, f, columns[f"{name}, F = {f}"], flush=True)
    table = pd.DataFrame(columns, list(MATCHED)).round(1)
    save_table("matching", table.rename_axis("Responses matched"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    run_sections([coverage])
