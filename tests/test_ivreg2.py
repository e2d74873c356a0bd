"""Stata's ivreg2, in 210 stored runs. A figure is one entry of a run's results."""

import json
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import weakiv

KERNELS = "bartlett", "parzen", "qs"
ANY_COVARIANCE = "N", "b", "r2", "rss", "first_pr2", "first_sheapr2"
# For each figure, the numbers of runs in which it matches, differs and cannot be asked for.
PINNED = {
    **dict.fromkeys(["N", "b"], (172, 0, 1)),
    **dict.fromkeys(["r2", "rss"], (140, 0, 1)),
    **dict.fromkeys(["first_pr2", "first_sheapr2"], (124, 0, 0)),
    **dict.fromkeys(["first_b", "first_se", "reduced_form"], (24, 0, 0)),
    **dict.fromkeys(["first_F", "first_SWF", "first_pvalue"], (92, 0, 25)),
    **dict.fromkeys(["arfp", "archi2", "archi2p"], (92, 0, 29)),
    **dict.fromkeys(["j", "jp"], (82, 15, 28)),
    "V": (116, 19, 38),
    "F_stat": (98, 17, 58),
    "arf": (114, 0, 31),
    "arubin": (36, 0, 0),
    "cdf": (133, 0, 38),
    "cstat": (0, 0, 13),
    "estat": (33, 0, 16),
    "idstat": (115, 6, 50),
    "kclass": (42, 0, 0),
    "sstat": (40, 44, 16),
    "widstat": (115, 6, 36),
}


@pytest.fixture(scope="module")
def runs(read_data):
    """Return the runs, each with its data as Stata held them."""
    read_data("ivreg2/card.csv.gz")
    found = json.loads(
        (Path(os.environ["WEAKIV_DATA"]) / "ivreg2" / "expected.json").read_text()
    )
    tables = {
        name: read_data(f"ivreg2/{name}.csv.gz") for name in {x["data"] for x in found}
    }
    for name, data in tables.items():
        tables[name] = data.astype(dict.fromkeys(data.select_dtypes(float), "float32"))
    return [run | {"data": tables[run["data"]]} for run in found]


class Run:
    """One run's fits. Stata has a small-sample factor in some figures and not in others."""

    def __init__(self, run):
        self.run, self.data = run, run["data"]
        controls = " + ".join([*run["w"], "0" if run.get("noconstant") else "1"])
        formula = f"{run['y']} ~ {controls} + [{' + '.join(run['x'])} ~ {' + '.join(run['z'])}]"
        options = {
            "freq_weights" if run.get("fweight") else "weights": run.get("weights")
        }
        if run["vce"] in ("hac", "dkraay", "cluster+kernel"):
            options |= (
                {"time": "t"} if "t" in self.data else {"unit": "nr", "time": "year"}
            )
        self.model = weakiv.IV.from_formula(formula, self.data, **options)
        self.options = {x: float(run[x]) for x in ("kappa", "fuller") if x in run}
        self.small, self.plain = self.fit(True), self.fit(False)
        self.own = self.small if run["small"] else self.plain

    def fit(self, corrected, **options):
        run, kwds = self.run, {"use_correction": corrected}
        if "kernel" in run:
            bandwidth = int(float(run["bw"]))
            kwds |= {
                "kernel": run["kernel"],
                "maxlags": bandwidth - (run["kernel"] != "qs"),
            }
        cov = {
            "iid": ("nonrobust",),
            "robust": ("HC1" if corrected else "HC0",),
            "cluster": ("cluster", kwds | {"groups": run.get("groups")}),
            "hac": ("HAC", kwds),
            "dkraay": ("driscoll-kraay", kwds),
        }[run["vce"]]
        return self.model.fit(
            run["method"], *cov, use_t=True, **self.options, **options
        )

    def figures(self):
        """Return functions for the figures that can be asked for."""
        run, own, small, first = self.run, self.own, self.small, self.small.first_stage
        res = own.ols if run.get("ols") else own
        names = [x.replace("_cons", "Intercept") for x in run["stata"].get("terms", [])]
        # Without `small`, Stata's homoskedastic variances divide by n.
        iid, rows = run["vce"] == "iid", small.nobs
        factor = res.df_resid / rows if iid and not run["small"] else 1
        slopes = [f"{x} = 0" for x in small.params.index if x != "Intercept"]
        weights = (
            1
            if run.get("fweight") or "weights" not in run
            else self.data[run["weights"]].mean()
        )

        def ar(corrected):
            return self.fit(corrected, residuals="reduced_form").ar_test(
                0, use_f=corrected
            )

        def chi_square():
            found = ar(False).statistic
            return found * rows / small.reduced_form.df_resid if iid else found

        def stock_wright():
            found = self.plain.ar_test(0).statistic
            return (
                rows * found / (found + small.reduced_form.df_resid) if iid else found
            )

        return {
            "N": lambda: rows,
            "b": lambda: res.params[names],
            "V": lambda: factor * res.cov_params().loc[names, names],
            "r2": lambda: res.rsquared,
            "rss": lambda: res.ssr / weights,
            "F_stat": lambda: (
                (small.ols if run.get("ols") else small)
                .wald_test(", ".join(slopes))
                .fvalue
            ),
            "kclass": lambda: own.kappa,
            "idstat": lambda: own.underidentification_test().statistic,
            "cdf": lambda: first.cragg_donald,
            "widstat": lambda: first.kleibergen_paap,
            "arf": lambda: ar(True).statistic,
            "arfp": lambda: ar(True).pvalue,
            "archi2": chi_square,
            "archi2p": lambda: stats.chi2.sf(chi_square(), len(run["z"])),
            "sstat": stock_wright,
            "j": lambda: own.j_test().statistic,
            "jp": lambda: own.j_test().pvalue,
            "estat": lambda: own.endogeneity_test().statistic,
            "first_F": lambda: first.robust_f,
            "first_pvalue": lambda: first.pvalue,
            "first_pr2": lambda: first.partial_r2,
            "first_sheapr2": lambda: first.shea_r2,
            "first_b": lambda: first.params,
            "first_se": lambda: first.bse,
            "reduced_form": lambda: small.reduced_form.params[run["z"]],
            "arubin": lambda: rows * np.log(self.model.fit("liml").kappa),
            "first_SWF": lambda: first.sanderson_windmeijer,
        }


def verdicts(run):
    """Yield each figure's name, and whether it matches, differs or cannot be asked for."""
    kinds = "iid", "robust", "cluster", "hac", "dkraay"
    if (
        run["vce"] in kinds
        and run.get("kernel", "qs") in KERNELS
        and not run.get("dofminus")
    ):
        figures = Run(run).figures()
    else:  # what does not depend on the covariance can still be had
        plain = Run(run | {"vce": "iid", "kernel": "qs", "bw": 1}).figures()
        figures = {
            name: plain[name] for name in ANY_COVARIANCE if run["method"] != "gmm"
        }
    for name, stata in run["stata"].items():
        if name in ("terms", "first_APF"):
            continue
        if name not in figures:
            yield name, "absent"
            continue
        try:
            ours = np.ravel(figures[name]())
        except ValueError as error:
            # Stata prints these from two clusters, and we refuse them.
            assert "clusters" in str(error), (run["id"], name)
            yield name, "absent"
        else:
            yield (
                name,
                "matches"
                if np.allclose(ours, np.ravel(stata), 1e-5, 1e-13)
                else "differs",
            )


def is_a_convention(run, name):
    """Whether the manual says that this figure differs."""
    variance = name in ("V", "F_stat")
    return (
        (name == "sstat" and run["vce"] != "iid")
        or (variance and (run["method"] in ("gmm", "kclass") or run.get("coviv")))
        or (name in ("j", "jp") and run["method"] in ("liml", "fuller", "kclass"))
        or (name in ("idstat", "widstat") and run.get("kernel") in ("parzen", "qs"))
        or (run.get("auto") and run["kernel"] == "qs")
    )


@pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")
def test_figures_match_or_differ_by_convention(runs):
    found = [(run, *pair) for run in runs for pair in verdicts(run)]
    counts = Counter((name, verdict) for _, name, verdict in found)
    kinds = "matches", "differs", "absent"
    assert {name: tuple(counts[name, x] for x in kinds) for name, _ in counts} == PINNED
    assert not [
        (run["id"], name)
        for run, name, verdict in found
        if verdict == "differs" and not is_a_convention(run, name)
    ]


def test_the_automatic_bandwidth(runs):
    automatic = [
        x for x in runs if x.get("auto") and x["vce"] == "hac" and x["kernel"] != "qs"
    ]
    assert automatic
    for run in automatic:
        res = Run(run).model.fit(
            "2sls", "HAC", {"kernel": run["kernel"], "maxlags": "auto"}
        )
        assert res.maxlags + 1 == float(run["bw"])
