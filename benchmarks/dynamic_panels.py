"""The size and power of 5% tests of the root, in panels of 140 units and 10 periods.

Run ``python -m benchmarks.dynamic_panels``.
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import weakiv
from benchmarks.measure import run_sections, save_table
from tests.panel_designs import BY_FIRM, dynamic, panel

MODELS = {
    "All lags": {},
    "Collapsed": {"collapse": True},
    "Collapsed system": {"collapse": True, "system": True},
}
TESTS = "ar", "k", "clr", "pi"
DISTANCE = 0.2  # of the false null below the truth


def rejections(seed, root, options):
    """Mark the tests that reject the true null and the false one."""
    model = dynamic(panel(np.random.default_rng(seed), root), **options)
    res = model.fit(
        "twostep", *BY_FIRM, weight_matrix="differences", errors="windmeijer"
    )
    nulls = [root, root - DISTANCE]
    found = [res.pvalue_curve("wald", nulls)]
    for fit in res, res._twin:
        found += [fit.pvalue_curve(test, nulls) for test in TESTS]
    return np.array(found) < 0.05


def size_and_power(samples=1000):
    rows = {}
    for (name, options), root in itertools.product(MODELS.items(), (0.5, 0.8, 0.95)):
        found = [rejections(seed, root, options) for seed in range(samples)]
        size, power = 100 * np.mean(found, axis=0).T
        cells = {"Wald, size": f"{size[0]:.1f}"}
        for label, own in ("Plain", slice(1, 5)), ("Calibrated", slice(5, 9)):
            cells[f"{label}, size"] = " ".join(f"{x:.1f}" for x in size[own])
            cells[f"{label}, power"] = " ".join(f"{x:.0f}" for x in power[own])
        rows[name, root] = cells
        print(name, root, *cells.values(), sep=" | ", flush=True)
    save_table(
        "dynamic_panels", pd.DataFrame(rows).T.rename_axis(["Instruments", "Root"])
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    run_sections([size_and_power])
