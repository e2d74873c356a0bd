"""The size and power of 5% jackknife tests in judge designs.

Run ``python -m benchmarks.judges [REPS]``. It takes a quarter of an hour with the default
2,000 samples, and rewrites the manual's table.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import weakiv
from benchmarks.measure import save_table
from tests.many_designs import nested, shifts

TESTS = {
    "Wald": ("wald", {}),
    "Jackknife AR": ("jackknife_ar", {}),
    "Jackknife LM": ("jackknife_lm", {}),
    "Leave-three-out": ("jackknife_lm", {"variance": "leave-three-out"}),
}
TRUTH, FALSE = 1.0, 0.0


def by_case(seed, **design):
    data = nested(seed, strata=100, **design)
    return weakiv.IV.from_formula("y ~ [x ~ C(judge)] | stratum", data).fit("ujive")


def by_shift(seed, controls=0, **design):
    formula = " + ".join(["y ~ [x ~ C(judge)]", *(f"w{j}" for j in range(controls))])
    model = weakiv.IV.from_formula(formula, shifts(seed, controls=controls, **design))
    return model.fit("ujive", "cluster", {"groups": "shift"})


DESIGNS = {
    "Strata, no first stage": (by_case, {"strength": 0}),
    "Strata, weak": (by_case, {"strength": 0.4}),
    "Strata, strong": (by_case, {"strength": 1.2}),
    "Strata, weak, effects vary": (by_case, {"strength": 0.4, "varying": 1.5}),
    "Strata, strong, effects vary": (by_case, {"strength": 1.2, "varying": 1.5}),
    "Shifts, no first stage": (by_shift, {}),
    "Shifts, no first stage, 20 controls": (by_shift, {"controls": 19}),
    "Shifts, strong": (by_shift, {"strength": 1}),
    "Shifts, strong, 20 controls": (by_shift, {"strength": 1, "controls": 19}),
}


def rejections(name, seed):
    """Return each test's verdict on the true and the false null, NaN if it is refused."""
    warnings.simplefilter("ignore")
    fit, design = DESIGNS[name]
    res, found = fit(seed, **design), []
    for test, options in TESTS.values():
        try:
            found.append(res.pvalue_curve(test, [TRUTH, FALSE], **options) < 0.05)
        except weakiv.UnavailableError:
            found.append([np.nan] * 2)
    return np.array(found, dtype=float)


if __name__ == "__main__":
    seeds, rows = range(int(sys.argv[1]) if sys.argv[1:] else 2000), {}
    for name in DESIGNS:
        rates = 100 * np.mean(
            Parallel(-1)(delayed(rejections)(name, x) for x in seeds), axis=0
        )
        rows[name] = [
            "refused" if np.isnan(size) else f"{size:.1f} ({power:.0f})"
            for size, power in rates
        ]
        print(name, rows[name], flush=True)
    save_table("judges", pd.DataFrame(rows, list(TESTS)).T.rename_axis("Design"))
