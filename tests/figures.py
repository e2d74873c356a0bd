"""Every public figure of a linear fit, to compare two ways of writing one model."""

import contextlib

import numpy as np
from numpy.testing import assert_allclose

from tests.designs import quietly
from weakiv import UnavailableError

FIRST_STAGE = "params bse f robust_f wald effective_f partial_r2 cragg_donald"
FIRST_STAGE += " kleibergen_paap sanderson_windmeijer"


def every_figure(res, regressors, *, conventional=True):
    names = ["w1", *regressors]
    null = res.params[regressors].to_numpy() + 0.2
    figures = {
        "params": lambda: res.params[names],
        "j": lambda: [res.j_test().statistic, res.j_test().pvalue],
        "control": lambda: res.ar_test({"w1": 0.1}).pvalue,
        "f form": lambda: res.ar_test(null, use_f=True).pvalue,
        "critical": res.first_stage.effective_f_critical_value,
    }
    for name in FIRST_STAGE.split():
        figures[f"first {name}"] = lambda name=name: getattr(res.first_stage, name)
    for name in "ar", "k", "jk", "clr", "pi", "cqlr", "ecs":
        figures[name] = lambda name=name: res.pvalue_curve(name, null)
    if len(regressors) == 1:
        figures["sets"] = lambda: [
            *res.conf_set("ar").intervals,
            *res.conf_set("k").intervals,
        ]
    if conventional:
        figures |= {
            "cov": lambda: res.cov_params().loc[names, names],
            "table": lambda: [
                res.bse[names],
                res.pvalues[names],
                res.conf_int()[0][names],
            ],
            "wald": lambda: res.wald_test(", ".join(names)).statistic,
            "t": lambda: res.t_test("x - w1").sd,
            "df": lambda: [res.df_resid, res.kappa or 0],
        }
    found = {}
    for name, figure in figures.items():
        with contextlib.suppress(UnavailableError):
            found[name] = np.ravel(quietly(figure))
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        atol = 2e-3 if name in ("pi", "cqlr", "ecs") else 1e-9
        assert_allclose(found[name], values, 1e-5, atol, err_msg=name)
