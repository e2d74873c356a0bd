"""A within fit gives every figure of its dummies, and of its differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.designs import quietly, two_regressors
from tests.figures import assert_same, every_figure
from weakiv import IV, CovarianceWarning

COVARIANCES = [
    *((kind, None) for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")),
    # With the factor, nested effects count as in fixest, and dummies as in Stata.
    ("cluster", {"groups": "unit", "use_correction": False}),
    ("cluster", {"groups": ["unit", "period"], "use_correction": False}),
    ("cluster", {"groups": ["across", "g"]}),
    ("cluster", {"groups": "across"}),
    ("HAC", {"maxlags": 2}),
    ("HAC", {"kernel": "qs", "use_correction": True}),
    ("driscoll-kraay", {"time": "across", "maxlags": 1}),
]


def design(seed, periods):
    data, rng = (
        two_regressors(seed, 30, 30, n=24 * periods),
        np.random.default_rng(seed),
    )
    unit, period = np.divmod(np.arange(len(data)), periods)
    return data.assign(
        unit=unit,
        period=period,
        across=rng.permutation(len(data)) % 19,
        y=data.y + np.sin(unit) + period,
        weight=rng.uniform(0.5, 2, len(data)),
    )


@settings(max_examples=4)
@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
@given(
    seed=st.integers(0, 999),
    effects=st.sampled_from([["unit"], ["period"], ["unit", "period"]]),
    weights=st.sampled_from([None, "weight"]),
    regressors=st.sampled_from([["x"], ["x", "x2"]]),
    method=st.sampled_from(["gmm", "2sls", "liml", "fuller", "cue"]),
    residuals=st.sampled_from(["null", "reduced_form"]),
)
@pytest.mark.slow
def test_absorbed_effects_equal_dummies(
    cov_type, cov_kwds, seed, effects, weights, regressors, method, residuals
):
    data = design(seed, 14)
    if len(regressors) == 1:
        data["y"] += data.x2
    data.loc[seed % 9 :: 37, "z2"] = np.nan
    block = f"[{' + '.join(regressors)} ~ z1 + z2 + z3 + z4]"
    dummies = " + ".join(f"C({name})" for name in effects)
    within, written = (
        quietly(
            IV.from_formula(formula, data, weights=weights).fit,
            method,
            cov_type,
            cov_kwds,
            residuals=residuals,
        )
        for formula in (
            f"y ~ w1 + {block} | {' + '.join(effects)}",
            f"y ~ w1 + {dummies} + {block}",
        )
    )
    assert_same(every_figure(within, regressors), every_figure(written, regressors))
    assert_allclose(within.resid, written.resid, atol=1e-6)
    assert_allclose(within.fittedvalues, written.fittedvalues, atol=1e-6)
    sizes = np.linalg.eigvalsh(written.cov_params())
    assert sizes[0] > -1e-12 * sizes[-1]
    assert_allclose(np.diag(written.cov_params()), written.bse**2, atol=1e-15)


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm", "cue"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC2", "cluster"])
@pytest.mark.parametrize("spelling", ["w1 + {} | unit", "w1 + C(unit) + {}"])
def test_two_periods_equal_their_differences(method, cov_type, spelling):
    data = design(0, 10).assign(unit=lambda x: x.index // 2)
    data["weight"] = 1.0 + data.unit % 3
    changes = (
        data.groupby("unit").diff().dropna().assign(unit=range(120), weight=data.weight)
    )
    options = (
        {"groups": "unit", "use_correction": False} if cov_type == "cluster" else None
    )
    block = "[x ~ z1 + z2 + z3 + z4]"
    within, differenced = (
        quietly(
            IV.from_formula(formula, rows, weights="weight").fit,
            method,
            cov_type,
            options,
        )
        for formula, rows in (
            ("y ~ " + spelling.format(block), data),
            (f"y ~ 0 + w1 + {block}", changes),
        )
    )
    assert_same(every_figure(within, ["x"]), every_figure(differenced, ["x"]))


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1"])
def test_j_has_its_size_in_a_short_panel(cov_type):
    rng, units, found = np.random.default_rng(0), np.arange(400) // 2, []
    for _ in range(500):
        z, (v, e) = rng.normal(size=(400, 4)), rng.normal(size=(2, 400))
        model = IV(0.5 * v + e, z.sum(axis=1) + v, z, absorb=units)
        found.append(model.fit(cov_type=cov_type).j_test().statistic)
    assert 2.75 < np.mean(found) < 3.25


def test_many_other_controls_are_pointed_out():
    data = design(0, 4)
    dummies = pd.get_dummies(data.unit, drop_first=True)
    model = IV(data.y, data.x, data[["z1", "z2"]], dummies)
    with pytest.warns(CovarianceWarning, match="no allowance for the 24 controls"):
        assert "24 controls" in repr(model.fit().j_test())
    assert "effects number 25%" in str(model.fit(cov_type="HC0").summary(tests="ar"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not model.fit(cov_type="HC2").j_test().notes


@pytest.mark.parametrize(
    "cov_type, options",
    [("cluster", {"groups": "h"}), ("driscoll-kraay", {"time": "h", "maxlags": 1})],
)
def test_j_allows_for_effects_without_a_correction_too(cov_type, options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=["y", "x", "z1", "z2"])
    data = data.assign(unit=np.arange(400) // 2, h=rng.integers(40, size=400))
    options = options | {"use_correction": False}
    res = IV.from_formula("y ~ [x ~ z1 + z2] | unit", data).fit(
        "2sls", cov_type, options
    )
    within = data - data.groupby("unit").transform("mean")
    plain = IV.from_formula("y ~ 0 + [x ~ z1 + z2]", within.assign(h=data.h))
    unaware = plain.fit("2sls", cov_type, options).j_test().statistic
    # The covariance allows for a unit's effect as far as it links the unit's two rows.
    apart = np.abs(np.diff(data.h)[::2])
    linked = np.mean(np.maximum(1 - apart / 2, 0)) * 199 * (cov_type != "cluster")
    share = (200 - linked) / 400
    assert res.j_test().statistic == pytest.approx(unaware * (1 - share))
    summary = " ".join(str(res.summary(tests="ar")).split())
    assert f"number {share:.0%} of the rows" in summary
