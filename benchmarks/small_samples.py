"""The size, power and length of set of 5% tests in small samples, with each calibration.

Run ``python -m benchmarks.small_samples [--reps 2000] [DESIGN ...]``. Size is measured with
weak and with strong instruments at a correlation of 0.9, and power with moderate ones at
0.5. Power, and the plain tests, get a quarter of the samples, and the length of the default set a
tenth. A design takes a few minutes,
and replaces its rows in the manual's table.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.small_designs import DESIGNS, LINEAR, Case

TESTS = "ar", "k", "clr", "pi", "cqlr", "ecs"
CASES = {
    "Size, weak": Case(2, 0.9),
    "Size, strong": Case(300, 0.9),
    "Power": Case(30, 0.5, 0.6),
}
PLAINLY_STRONG = Case(3000, 0.5)
CALIBRATIONS = {"no": False, "yes": True, "reduced form": "reduced_form"}
DRAWS = {"pi": {"draws": 128}, "cqlr": {"draws": 128}, "ecs": {"draws": 128}}
CHUNK = 50
TABLE = Path(__file__).parent / "results" / "small_samples.csv"


def rejections(name, case, seeds, small_sample):
    warnings.simplefilter("ignore")
    count = np.zeros(len(TESTS))
    for seed in seeds:
        res, null = DESIGNS[name](np.random.default_rng(seed), case, small_sample)
        for j, test in enumerate(TESTS):
            count[j] += res.pvalue_curve(test, null, **DRAWS.get(test, {})) < 0.05
    return count


def rates(name, reps, small_sample, jobs):
    cells = {}
    for i, (label, case) in enumerate(CASES.items()):
        if label == "Size, strong" and not small_sample:
            cells[label] = ""
            continue
        count = reps if small_sample and label != "Power" else reps // 4
        seeds = np.array_split(i * 10**6 + np.arange(count), max(count // CHUNK, 1))
        work = (delayed(rejections)(name, case, x, small_sample) for x in seeds)
        found = 100 * sum(Parallel(jobs)(work)) / count
        cells[label] = " ".join(f"{x:.{int(label != 'Power')}f}" for x in found)
    return cells


def over_wald(name, seed, small_sample):
    warnings.simplefilter("ignore")
    res, _ = DESIGNS[name](np.random.default_rng(seed), PLAINLY_STRONG, small_sample)
    return res.conf_set().length / res.conf_set("wald").length


def lengths(name, reps, small_sample, jobs):
    """The median and the 90th percentile of the length over Wald's, and the percent over 5."""
    if name not in LINEAR or not small_sample:
        return {"Length": ""}
    work = (delayed(over_wald)(name, seed, small_sample) for seed in range(reps // 10))
    found = np.array(Parallel(jobs)(work))
    median, high = np.quantile(found, [0.5, 0.9], method="lower")
    return {"Length": f"{median:.3g} {high:.3g} {np.mean(found > 5):.1%}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    rows = {}
    if TABLE.exists():
        rows = pd.read_csv(TABLE, index_col=[0, 1]).to_dict("index")
    for name in args.designs:
        for label, small_sample in CALIBRATIONS.items():
            if small_sample == "reduced_form" and name not in LINEAR:
                continue
            settings = name, args.reps, small_sample, args.jobs
            rows[name, label] = rates(*settings) | lengths(*settings)
            print(
                f"{name:15} {label:4}",
                *rows[name, label].values(),
                sep=" | ",
                flush=True,
            )
        table = pd.DataFrame(rows).T.rename_axis(["Design", "Calibrated"])
        table.to_csv(TABLE)


if __name__ == "__main__":
    main()
