"""The papers' tables and figures, and the package's own size studies.

Run ``python -m benchmarks.replicate NAME``. Each stores what the manual shows.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal, stats
from statsmodels.stats import sandwich_covariance

import weakiv
from benchmarks.measure import read_data, run_sections, save_figure, save_table
from benchmarks.phillips import phillips
from tests import designs
from weakiv import power
from weakiv._inference.catalog import TESTS
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv.power._limit import Replicates, rule

SIX = ["ar", "k", "clr", "pi", "cqlr", "ecs"]
# Andrews, Moreira and Stock's designs: (k, rho), each at concentration 5 and 20.
AMS = [(2, 0.5), (5, 0.5), (5, 0.95), (10, 0.5)]
# As printed in Andrews (2013).
TABLE1 = [
    [1.18, 1.44, 0.72, 0.72, 0.88, 9.40, 29.96],
    [2.14, 5.90, 1.37, 1.07, 2.04, 25.05, 53.71],
    [3.51, 13.21, 2.29, 2.18, 4.00, 30.76, 64.62],
]
TABLE2 = {
    "AUL": [0.16, 0.53, 17.85, 0.95],
    "CAN": [0.40, 0.78, 17.85, 1.38],
    "FR": [0.33, 0.11, 20.49, 0.26],
    "GER": [0.81, 0.92, 17.76, 11.09],
    "ITA": [2.40, 0.94, 14.05, 5.80],
    "JAP": [41.39, 7.86, 11.23, 85.22],
    "NTH": [1.05, 1.76, 19.07, 7.42],
    "SWD": [0.54, 0.53, 18.08, 0.94],
    "SWT": [0.21, 1.33, 17.53, 1.53],
    "UK": [28.30, 2.59, 14.09, 38.70],
    "USA": [8.53, 1.57, 11.62, 11.09],
}


def beside(ours, printed, digits=1):
    """Return our percentages, each with the printed one in parentheses."""
    return (100 * ours).round(digits).astype(str) + " (" + printed.astype(str) + ")"


def percent(table):
    return (100 * table).round(1)


def table1():
    start = time.perf_counter()
    plug_ins = {
        "PI raw": "raw",
        "PI MLE": "mle",
        "PI PP": "positive_part",
        "PI KRS": "krs",
    }
    tests = {
        "CLR": "clr",
        **{k: ("pi", {"plug_in": v}) for k, v in plug_ins.items()},
        "AR": "ar",
        "K": "k",
    }
    rows = {
        k: power.shortfall(
            [
                power.iv_power(
                    tests,
                    k=k,
                    rho=rho,
                    concentration=strength,
                    alternatives=np.linspace(-6, 6, 49),
                    reps=8192,
                    n_jobs=-1,
                )
                for own, rho in AMS
                if own == k
                for strength in (5, 20)
            ]
        )
        for k in (2, 5, 10)
    }
    ours = pd.DataFrame(rows).T.rename_axis("k")
    printed = pd.DataFrame(TABLE1, ours.index, ours.columns)
    save_table("table1", beside(ours, printed))
    gap, took = np.abs(100 * ours - printed).max(axis=None), time.perf_counter() - start
    print(f"largest gap {gap:.2f} points, {took:.0f} s")


def weights():
    """Andrews's Figures 1 to 3."""
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.5), layout="constrained", sharey=True
    )
    for k, ax in zip((2, 5, 10), axes, strict=True):
        power.weight_functions(k).plot(
            ax=ax, title=f"k = {k}", ylabel="weight on J", legend=k == 2
        )
    save_figure("weights", figure)


def yogo_limit(sample):
    """Return the first stage and the covariance of Andrews's Appendix D.1."""
    sample = sample[["dc", "rrf", "z1", "z2", "z3", "z4"]].dropna()
    y, x, z = np.split((sample - sample.mean()).to_numpy(), [1, 2], axis=1)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    scores = np.hstack([z * (y - x * (fitted.T @ y) / (fitted.T @ x)), z * x])
    cov = sandwich_covariance.S_hac_simple(scores - scores.mean(axis=0), 3)
    return {"first_stage": z.T @ x, "cov": cov}


def table2():
    data, rows = read_data("yogo2004.csv").query("year >= 1970"), {}
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    lengths = np.linspace(-6, 6, 25)  # of the standardised moments' mean
    for country, printed in TABLE2.items():
        limit = yogo_limit(data[data.country == country])
        pi, cov = limit["first_stage"], limit["cov"][:4, :4]
        betas = lengths / np.sqrt(pi.T @ np.linalg.solve(cov, pi)).item()
        curves = power.limit_power(
            ["clr", "pi", "ar", "k"], alternatives=betas, reps=2048, n_jobs=-1, **limit
        )
        printed = pd.Series(printed, curves.columns)
        # The paper does not print its ranges, so each country gets the one that fits best.
        within = {
            x: power.shortfall(curves[np.abs(lengths) <= x])
            for x in lengths[lengths >= 3]
        }
        gaps = {x: (100 * found - printed).abs() for x, found in within.items()}
        reach = min(gaps, key=lambda x: gaps[x].sum())
        print(
            f"{country}: largest gap {gaps[reach].max():.1f}, and {gaps[6].max():.1f} at 6"
        )
        rows[country] = {"Range": reach, **beside(within[reach], printed)}
        if country in ("JAP", "UK"):
            ax = axes[int(country == "UK")]
            power.plot_power(curves, ax=ax)
            ax.set_title(country)
    save_table("table2", pd.DataFrame(rows).T.rename_axis("Country"))
    save_figure("yogo_power", figure)
    japan = data[data.country == "JAP"].query("not (year == 1974 and quarter == 2)")
    curves = power.limit_power(["clr", "pi", "ar", "k"], n_jobs=-1, **yogo_limit(japan))
    print("Japan without 1974Q2:", percent(power.shortfall(curves)).to_dict())


def envelopes():
    rows, printed = {}, {2: 2.95, 5: 3.37, 10: 3.40}
    for k, rho in AMS:
        gaps = []
        for strength in 5, 20:
            design = {
                "k": k,
                "rho": rho,
                "concentration": strength,
                "reps": 2**14,
                "n_jobs": -1,
            }
            curves = power.iv_power(["clr", "pstar", "ecs"], **design)
            gaps.append(curves.rsub(power.envelope(**design), axis=0).max())
        critical = designs.fit(designs.simulate(0, k=k)).pstar_test().critical_value
        rows[k, rho] = {"P* critical value": f"{critical:.3f} ({printed[k]:.2f})"}
        rows[k, rho] |= percent(pd.DataFrame(gaps).max()).add_suffix(" shortfall")
    save_table("envelopes", pd.DataFrame(rows).T.rename_axis(["k", "rho"]))
    design = {"k": 5, "rho": 0.95, "concentration": 5, "n_jobs": -1}
    kinds = "one-sided", "nonsimilar one-sided", "two-sided", "unbiased", "nonsimilar"
    curves = pd.concat(
        [
            *(power.envelope(x, **design) for x in kinds),
            power.iv_power(["clr"], **design),
        ],
        axis=1,
    )
    print(curves.round(3).to_string())
    save_figure("envelopes", power.plot_power(curves, alpha=0.05))


def pointwise():
    """Andrews and Mikusheva's Figure 1."""
    k, lengths = 5, np.linspace(0.01, 4, 13)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for rho, ax in zip((0.3, 0.6, 0.9, 0.99), axes.flat, strict=True):
        # g(0) and g(1) have unit variances and correlation rho.
        cov = np.kron([[1, 1 - rho], [1 - rho, 2 - 2 * rho]], np.eye(k))
        tests = {"pQLR": ("pqlr", {"against": 1, "draws": 256}), "AR": "ar"}
        curves = pd.concat(
            [
                power.limit_power(
                    tests, first_stage=x * np.eye(k)[0], cov=cov, alternatives=[1]
                )
                for x in lengths
            ]
        ).set_axis(pd.Index(lengths, name="length of the mean at the null"))
        curves["PE-1"] = stats.norm.sf(stats.norm.isf(0.05) - lengths)
        curves["PE-2"] = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, lengths**2)
        power.plot_power(curves, alpha=0.05, ax=ax)
        ax.set_title(f"rho = {rho}")
    save_figure("pointwise", figure)


def quantile():
    """One panel each of Andrews and Mikusheva's Figures 2 and 3."""
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    tests = ["ar", "k", "jk", "clr", ("cqlr", {"draws": 512}), ("ecs", {"draws": 512})]
    panels = {
        "symmetric": (True, 0.25, 0.1, 2.5),
        "asymmetric": (False, 0.25, 0.4, 0.8),
    }
    sizes = {}
    for (name, (symmetric, rho, pi, reach)), ax in zip(
        panels.items(), axes, strict=True
    ):
        # Only the distance between the truth and the null matters, so the null moves.
        gaps = reach * np.array([-1, -0.6, -0.3, 0, 0.3, 0.6, 1])
        curves = power.rejection_rates(
            lambda rng, design=(symmetric, rho, pi): designs.quantile_design(
                rng, *design
            ),
            lambda data, reach=reach: weakiv.QuantileIV(
                *data, bounds={"x": (1 - 4 * reach, 1 + 4 * reach)}
            ).fit(),
            tests,
            1 - gaps,
            n_jobs=-1,
        ).set_axis(pd.Index(gaps, name="theta - theta0"))
        power.plot_power(curves, alpha=0.05, ax=ax)
        ax.set_title(f"{name}, rho = {rho}, pi = {pi}")
        sizes[name] = percent(curves.loc[0])
    save_table("quantile", pd.DataFrame(sizes).T.rename_axis("Design"))
    save_figure("quantile", figure)


def euler():
    """Andrews and Mikusheva's Figure 4 and Table I."""
    shiller = read_data("shiller_annual.csv")
    earlier = designs.fit_euler(designs.euler_data(shiller))
    # This pairing of returns with consumption is the one that comes near the paper.
    shiller["real_return"] = shiller.real_return.shift(-1)
    res = weakiv.GMM.from_formula(
        designs.EULER, designs.euler_data(shiller), designs.EULER_BOUNDS
    ).fit(cov_type="HAC", cov_kwds={"maxlags": 1}, center=True)
    printed = {
        "cqlr": (0.64, "[-1.3, 1.9]"),
        "ar": (4.3, "[-1.6, 2.3]"),
        "k": (4.43, "[-1.1, 1.8] U [8, 12.3]"),
        "jk": (5.46, "[-1.2, 1.9]"),
        "clr": (4.5, "[-1.1, 1.8] U [8, 12.3]"),
    }

    def share_of(res, test):
        return 100 * res.conf_set(test, alpha=0.1).volume_share

    rows = {
        test.upper(): {
            "Region, % of the space": f"{share_of(res, test):.2f} ({share})",
            "Set for gamma": res.conf_set(
                test, "gamma", alpha=0.1, nuisance="strong"
            ).as_text(2),
            "Printed set": ends,
            "Region with the earlier return": f"{share_of(earlier, test):.0f}",
        }
        for test, (share, ends) in printed.items()
    }
    save_table("euler", pd.DataFrame(rows).T.rename_axis("Test"))
    save_figure("euler", res.plot_conf_sets([*printed, "pi"], alpha=0.1))


def ecs():
    """Power averaged over the ECS test's own prior, with 4 instruments."""
    k, reps, rng = 4, 200_000, np.random.default_rng(0)
    process = KroneckerProcess(np.eye(k, 2), np.eye(2))
    angle, mean = rng.uniform(0, np.pi, reps), rng.normal(size=(reps, k))
    means = np.hstack([np.sin(angle)[:, None] * mean, np.cos(angle)[:, None] * mean])
    draws = Replicates(
        process,
        means @ np.linalg.inv(process.loading.reshape(2 * k, -1)).T
        + rng.normal(size=(reps, 2 * k)),
    )
    rates = pd.Series(
        {
            x.upper(): rule(TESTS[x](alpha=0.05).on(process), draws)(draws).mean()
            for x in ("ecs", "clr", "ar", "k")
        }
    )
    save_table(
        "ecs",
        beside(rates, pd.Series([24, 23.8, 22.2, 18.5], rates.index))
        .rename_axis("Test")
        .to_frame("Weighted power"),
    )


def sample(rng, n, k, kind):
    """Return y, x and z with beta = 0 and a first-stage F near 4."""
    if kind == "cluster":
        return designs.clustered(rng, n // 10, k=k)[:3]
    shocks = rng.normal(size=(k + 2, n))
    *z, v, e = (
        signal.lfilter([np.sqrt(0.75)], [1, -0.5], shocks) if kind == "HAC" else shocks
    )
    u = (0.6 * v + 0.8 * e) * (
        1 if kind == "nonrobust" else np.sqrt(0.3 + 0.7 * z[0] ** 2)
    )
    return u, np.sum(z, axis=0) * np.sqrt(3 / n) + v, np.transpose(z)


def size():
    cases = [
        ("nonrobust", 500, 5),
        *((f"HC{i}", 500, 5) for i in range(4)),
        ("HC1", 100, 5),
    ]
    cases += [
        ("cluster", 500, 5),
        ("cluster", 250, 5),
        ("HAC", 500, 4),
        ("HAC", 115, 4),
    ]
    rows = {}
    for kind, n, k in cases:
        keywords = {"groups": np.arange(n) // 10} if kind == "cluster" else None
        for residuals in ["null", "reduced_form"][: 1 + (kind != "nonrobust")]:
            bootstrap = [("ar", {"bootstrap": True, "draws": 999})] * (
                kind == "cluster" and residuals == "null"
            )
            rates = power.rejection_rates(
                lambda rng, case=(n, k, kind): sample(rng, *case),
                lambda data, a=(kind, keywords), r=residuals: weakiv.IV(*data).fit(
                    "2sls", *a, residuals=r
                ),
                [*SIX[:4], *((x, {"draws": 256}) for x in SIX[4:]), *bootstrap],
                [0, 0.5],
                n_jobs=-1,
            )
            label = f"{n // 10} clusters" if kind == "cluster" else f"{kind}, n = {n}"
            rows[label, residuals] = percent(
                pd.concat(
                    [
                        rates.loc[0],
                        rates.loc[0.5].filter(like="AR").add_suffix(" power"),
                    ]
                )
            )
    order = [*map(str.upper, SIX), "Bootstrap AR", "AR power", "Bootstrap AR power"]
    save_table("size", pd.DataFrame(rows).T[order].rename_axis(["Design", "Residuals"]))


def crowded(rng, kind, n, k, q, unit=1, unequal=False):
    """Return a fit with q controls, or with effects for units of ``unit`` rows."""
    rows, options = np.arange(n), {}
    if kind == "cluster":  # of n clusters, which share the instruments and controls
        sizes = np.exp(stats.norm.ppf((rows + 0.5) / n)) * 6 if unequal else [10] * n
        rows = options["groups"] = np.repeat(rows, np.maximum(sizes, 2).astype(int))
    z, w, shared = (rng.normal(size=(n, width))[rows] for width in (k, q, 2))
    v, e = (shared + (kind == "cluster") * rng.normal(size=shared.shape)).T
    u = (0.8 * v + 0.6 * e) * (np.sqrt(0.5 + 0.5 * z[:, 0] ** 2) if unequal else 1)
    absorb = rows // unit if unit > 1 else None
    model = weakiv.IV(u, 0.2 * z[:, 0] + v, z, w if q else None, absorb=absorb)
    return model.fit("2sls", kind, options)


def controls():
    designs = {
        "150 units of 2 rows, HC2": ("HC2", 300, 3, 0, 2),
        "150 units of 4 rows, HC1": ("HC1", 600, 3, 0, 4),
        "150 units of 4 rows, HC0": ("HC0", 600, 3, 0, 4),
        "200 rows, 50 controls, HC1": ("HC1", 200, 3, 50),
        "200 rows, 50 controls, HC0": ("HC0", 200, 3, 50),
        "200 rows, 80 controls, HC0": ("HC0", 200, 3, 80),
        "30 equal clusters, 8 controls": ("cluster", 30, 2, 8),
        "50 unequal clusters, 9 controls": ("cluster", 50, 1, 9, 1, True),
    }
    rows = {
        label: power.rejection_rates(
            lambda rng, design=design: crowded(rng, *design),
            lambda res: res,
            ["ar", "k", ("ar", {"bootstrap": True, "draws": 399})],
            [0],
            reps=2000,
        ).iloc[0]
        for label, design in designs.items()
    }
    save_table("controls", percent(pd.DataFrame(rows).T).rename_axis("Design"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    run_sections(
        [
            table1,
            weights,
            table2,
            phillips,
            envelopes,
            pointwise,
            quantile,
            euler,
            ecs,
            size,
            controls,
        ]
    )
