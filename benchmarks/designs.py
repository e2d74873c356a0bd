"""The coverage of local projections' bands, and the size of shift-share tests.

Run ``python -m benchmarks.designs``, or add ``projections``, ``panels`` or ``shift_share``. Each
takes a few minutes, and rewrites its table in the manual.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import weakiv
from benchmarks.measure import run_sections, save_table
from tests.macro_designs import ROOT, regions, series, short_panel
from weakiv._diagnostics.unit_effects import BIASED

REPS = 2000
HORIZONS = 0, 2, 4, 8, 12


def percent(sample, *design):
    found = Parallel(-1)(delayed(sample)(seed, *design) for seed in range(REPS))
    return (100 * np.mean(found, axis=0)).round(1)


def covered(seed, zeros, strength, options):
    warnings.simplefilter("ignore")
    data = series(seed, zeros=zeros, strength=strength)
    res = weakiv.LPIV.from_formula("y ~ [x ~ z]", data, lags=4, time="t").fit(**options)
    return [res.response(h).pvalue_curve(None, ROOT**h) >= 0.05 for h in HORIZONS]


def projections():
    rows = {}
    for instrument, zeros in {"normal": 0, "90% zeros": 0.9}.items():
        for name, strength, options in (
            ("weak", 0.1, {}),
            ("strong", 0.7, {}),
            ("very strong", 2, {}),
            ("strong, not calibrated", 0.7, {"small_sample": False}),
            ("strong, EWC", 0.7, {"cov_type": "HAC", "cov_kwds": {"kernel": "ewc"}}),
        ):
            rows[f"{instrument}, {name}"] = found = percent(
                covered, zeros, strength, options
            )
            print(instrument, name, found, flush=True)
    table = pd.DataFrame(rows, [f"h = {h}" for h in HORIZONS])
    save_table("projections", table.T.rename_axis("Instrument"))


def covered_in_panel(seed, units, periods, root, horizon, spread):
    warnings.simplefilter("ignore")
    data = short_panel(seed, units, periods, root, spread)
    model = weakiv.LPIV.from_formula(
        "y ~ [x ~ z] | unit", data, 1, time="t", unit="unit"
    )
    by_unit = "cluster", {"groups": "unit"}
    fits = [
        model.fit(*by_unit, small_sample=False),
        model.fit(*by_unit),
        model.fit(*by_unit, unit_effects="forward"),
        model.fit(unit_effects="forward"),
    ]
    _, within, forward, _ = responses = [res.response(horizon) for res in fits]
    tests = [res.ar_test(root**horizon) for res in responses]
    covers, warned = [not x.reject for x in tests], BIASED in tests[1].notes
    return *covers[:2], warned, *covers[2:], forward.bse["x"] / within.bse["x"]


def panels():
    rows = []
    for design in (
        (50, 30, 0.9, 4, 0),
        (500, 30, 1, 0, 0),
        (500, 30, 1, 4, 0),
        (1000, 12, 0.9, 4, 0),
        (2000, 10, 1, 0, 0),
        (200, 15, 0.9, 4, 1),
        (40, 10, 0.5, 0, 1),
    ):
        found = Parallel(-1)(
            delayed(covered_in_panel)(seed, *design) for seed in range(REPS)
        )
        *shares, ratio = np.mean(found, axis=0)
        rows.append([*design, *np.round(100 * np.array(shares), 1), round(ratio, 2)])
        print(*rows[-1], flush=True)
    names = ["Units", "Periods", "Root", "Horizon", "Effects", "Within, not calibrated"]
    names += ["Within", "Warned", "Forward", "Forward, HC1", "Error ratio"]
    table = pd.DataFrame(rows, columns=names)
    save_table("panels", table.set_index("Units"))


def rejected(seed, strength):
    warnings.simplefilter("ignore")
    data, shares = regions(seed, strength=strength)
    model = weakiv.IV.from_formula("y ~ w + [x ~ z]", data)
    fits = (
        model.fit("2sls", "cluster", {"groups": "state"}),
        model.fit("2sls", "akm", {"shares": shares}),
    )
    return [res.pvalue_curve(test, 1) < 0.05 for res in fits for test in ("wald", "ar")]


def shift_share():
    rows = {
        name: percent(rejected, x) for name, x in {"weak": 0.1, "strong": 2}.items()
    }
    table = pd.DataFrame(rows, ["Clustered Wald", "Clustered AR", "AKM", "AKM0"])
    save_table("shift_share", table.T.rename_axis("First stage"))


if __name__ == "__main__":
    run_sections([projections, panels, shift_share])
