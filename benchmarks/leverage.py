"""How long the sets of strong instruments are, and should be, when a few rows have high leverage.

Run ``python -m benchmarks.leverage [--reps 2000]``. The *known-variance* interval is that of
2SLS with the errors' true variances, which no user has. Wald's interval estimates them from
residuals, which a row of high leverage pulls to zero.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import weakiv
from benchmarks.measure import save_table
from benchmarks.small_samples import PLAINLY_STRONG
from tests.small_designs import LINEAR, calibration, error_variance, skewed

DESIGNS = "100-rows", "many-controls"
LONG = 5  # times the length of the interval that it is compared with


def known_variance_length(x, z, w):
    def fitted(*columns):
        design = np.column_stack([np.ones(len(x)), *columns])
        return design @ np.linalg.lstsq(design, x)[0]

    lever = fitted(z, w) - fitted(w)
    error = np.sqrt(lever**2 @ error_variance(z)) / (lever @ x)
    return 2 * stats.norm.isf(0.025) * error


def one_sample(name, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    y, x, z, w = skewed(rng, PLAINLY_STRONG, **LINEAR[name].keywords)
    res = weakiv.IV(y, x, z, w).fit(cov_type="HC1", **calibration("reduced_form"))
    ours, wald = res.conf_set(), res.conf_set("wald")
    known = known_variance_length(x, z, w)
    return {
        "Wald covers": 0 in wald,
        "The set covers": 0 in ours,
        "Set over 5 Walds": ours.length > LONG * wald.length,
        "Known-variance interval over 5 Walds": known > LONG * wald.length,
        "Set over 5 known-variance intervals": ours.length > LONG * known,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    shares = {}
    for name in DESIGNS:
        work = (delayed(one_sample)(name, seed) for seed in range(args.reps))
        shares[name] = pd.DataFrame(Parallel(args.jobs)(work)).mean()
    table = pd.DataFrame(shares).T.rename_axis("Design")
    save_table("leverage", table.map("{:.1%}".format))


if __name__ == "__main__":
    main()
