"""The size and power of 5% tests in small samples, with and without the calibration.

Run ``python -m benchmarks.small_samples [--reps 2000] [--plain] [DESIGN ...]``. Size is
measured with weak and with strong instruments at a correlation of 0.9, and power with
moderate ones at 0.5. A design takes a few minutes.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

from tests.small_designs import DESIGNS, Case

TESTS = "ar", "k", "clr", "pi", "cqlr", "ecs"
CASES = {"weak": Case(2, 0.9), "strong": Case(300, 0.9), "power": Case(30, 0.5, 0.6)}
DRAWS = {"pi": {"draws": 128}, "cqlr": {"draws": 128}, "ecs": {"draws": 128}}
CHUNK = 50


def rejections(name, case, seeds, small_sample):
    warnings.simplefilter("ignore")
    count = np.zeros(len(TESTS))
    for seed in seeds:
        res, null = DESIGNS[name](np.random.default_rng(seed), case, small_sample)
        for j, test in enumerate(TESTS):
            count[j] += res.pvalue_curve(test, null, **DRAWS.get(test, {})) < 0.05
    return count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--plain", action="store_true", help="leave small_sample off")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    print(f"{'':16}", " | ".join(f"{case:29}" for case in CASES), "\n", *TESTS)
    for name in args.designs:
        cells = []
        for i, (label, case) in enumerate(CASES.items()):
            reps = args.reps // 4 if label == "power" else args.reps
            seeds = np.array_split(i * 10**6 + np.arange(reps), max(reps // CHUNK, 1))
            work = (delayed(rejections)(name, case, x, not args.plain) for x in seeds)
            rates = 100 * sum(Parallel(args.jobs)(work)) / reps
            cells.append(" ".join(f"{x:4.1f}" for x in rates))
        print(f"{name:16}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
