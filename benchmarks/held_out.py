"""The size of calibrated 5% tests in designs to which no constant was fitted.

Run ``python -m benchmarks.held_out [--reps 1000]``. Do not tune a constant on these designs. If
one is used for that, move it to ``tests/small_designs.py`` and write a new one here. The last two
designs are variants of one that was, and show where the calibration of a VAR falls short.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

import weakiv
from benchmarks.measure import save_table
from tests.small_designs import Case, autoregression, calibration, endogenous, svar

TESTS = {"ar": {}, "k": {}, "clr": {}, "pi": {"draws": 128}}
CASES = {"Size, weak": Case(2, 0.9), "Size, strong": Case(300, 0.9)}
CHUNK = 50


def by_cluster(model, groups, small_sample):
    return model.fit("2sls", "cluster", {"groups": groups}, **calibration(small_sample))


def heavy_tails(rng, case, small_sample):
    groups = np.repeat(np.arange(18), 4 + 60 // np.arange(1, 19))
    columns = rng.standard_t(5, (18, 6))[groups] + rng.standard_t(5, (len(groups), 6))
    z, w, noise = np.hsplit(columns / np.sqrt(10 / 3), 3)
    model = weakiv.IV(*endogenous(z, noise, case, 6), z, w)
    return by_cluster(model, groups, small_sample), 0


def villages(rng, case, small_sample):
    groups = np.repeat(np.arange(35), rng.integers(5, 26, 35))
    z = ((groups < 12) - 1 / 3)[:, None] * 2.1
    noise = 0.5 * rng.normal(size=(35, 2))[groups] + rng.normal(size=(len(z), 2))
    model = weakiv.IV(*endogenous(z, noise, case, 5), z)
    return by_cluster(model, groups, small_sample), 0


def two_effects(rng, case, small_sample):
    unit, year = np.tile(np.arange(22), 7), np.repeat(np.arange(7), 22)
    z, noise = np.hsplit(autoregression(rng, (7, 88), 0.7).reshape(154, 4), 2)
    model = weakiv.IV(*endogenous(z, noise, case, 2), z, absorb=np.c_[unit, year])
    return by_cluster(model, unit, small_sample), 0


def few_rows(rng, case, small_sample):
    z, noise = rng.uniform(-1.73, 1.73, (45, 3)), rng.laplace(0, 0.71, (45, 2))
    model = weakiv.IV(*endogenous(z, noise, case), z, rng.normal(size=(45, 4)))
    return model.fit(cov_type="HC1", **calibration(small_sample)), 0


def cohorts(rng, case, small_sample):
    z = 3.0 * (np.arange(84)[:, None] % 7 == np.arange(6))
    model = weakiv.IV(*endogenous(z, rng.normal(size=(84, 2)), case, 10), z)
    return model.fit(cov_type="HC1", **calibration(small_sample)), 0


def overlapping(rng, case, small_sample):
    noise = signal.lfilter(np.ones(3) / np.sqrt(3), 1, rng.normal(size=(92, 2)), axis=0)
    z = autoregression(rng, (90, 2), 0.6)
    model = weakiv.IV(*endogenous(z, noise[2:], case, 2), z)
    options = {"kernel": "parzen", "maxlags": 6}
    return model.fit("2sls", "HAC", options, **calibration(small_sample)), 0


def volatile(rng, case, small_sample):
    z, noise = np.hsplit(autoregression(rng, (160, 5), 0.3), [3])
    spread = np.exp(autoregression(rng, (160, 1), 0.9) / 2)
    model = weakiv.IV(*endogenous(z * spread, noise * spread, case), z * spread)
    return model.fit(cov_type="HAC", **calibration(small_sample)), 0


def crossed(rng, case, small_sample):
    ways = rng.integers(16, size=400), rng.integers(40, size=400)
    parts = [rng.normal(size=(400, 3))[at] for at in (*ways, np.arange(400))]
    z, noise = np.hsplit(sum(parts) / np.sqrt(3), [1])
    model = weakiv.IV(*endogenous(z, noise, case, 5), z)
    return by_cluster(model, list(ways), small_sample), 0


# The first variable has a root of 0.97.
PERSISTENT = np.array([[0.97, 0, 0], [0.2, 0.5, 0.1], [-0.2, 0.1, 0.6]])
LINEAR = {
    "18 clusters of 7 to 64 rows, t(5) variables, 2 instruments": heavy_tails,
    "35 villages, of which 12 are treated": villages,
    "22 units for 7 years, with both effects, 2 instruments": two_effects,
    "45 rows, Laplace errors, 3 instruments, 4 controls": few_rows,
    "84 rows, 6 dummy instruments": cohorts,
    "90 periods, MA(2) errors, Parzen's kernel, 2 instruments": overlapping,
    "160 periods, stochastic volatility, 3 instruments": volatile,
    "400 rows in 16 by 40 clusters": crossed,
}
DESIGNS = LINEAR | {
    "VAR, 150 periods, horizon 4": partial(svar, n=150, horizon=4),
    "VAR with a root of 0.97, 200 periods, horizon 24": partial(
        svar, n=200, horizon=24, lag=PERSISTENT
    ),
    "VAR with 2 instruments, 300 periods, horizon 12": partial(svar, k=2),
}


def rejections(name, case, seeds, small_sample):
    warnings.simplefilter("ignore")
    count = np.zeros(len(TESTS))
    for seed in seeds:
        res, null = DESIGNS[name](np.random.default_rng(seed), case, small_sample)
        count += [res.pvalue_curve(x, null, **TESTS[x]) < 0.05 for x in TESTS]
    return count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    args, rows = parser.parse_args(), {}
    for name in DESIGNS:
        for small_sample in (True, "reduced_form") if name in LINEAR else (True,):
            row = rows[name, "null" if small_sample is True else "reduced form"] = {}
            for i, (label, case) in enumerate(CASES.items()):
                seeds = i * 10**6 + np.arange(args.reps)
                chunks = np.array_split(seeds, max(args.reps // CHUNK, 1))
                work = (
                    delayed(rejections)(name, case, x, small_sample) for x in chunks
                )
                rates = 100 * sum(Parallel(args.jobs)(work)) / args.reps
                row[label] = " ".join(f"{x:.1f}" for x in rates)
            print(name, *row.values(), sep=" | ", flush=True)
    save_table("held_out", pd.DataFrame(rows).T.rename_axis(["Design", "Residuals"]))


if __name__ == "__main__":
    main()
