"""Frequency weights give every figure of the repeated rows."""

import pickle

import numpy as np
import pyfixest
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from tests.designs import gappy_panel, quietly
from tests.figures import assert_same, every_figure
from weakiv import GMM, IV, MemoryLimitError, QuantileIV

BLOCK = "[x ~ z1 + z2 + z3]"
BOX = {"a": (-5, 5), "b": (-5, 5)}


@pytest.fixture
def data():
    return gappy_panel()


def repeated(data):
    return data.loc[data.index.repeat(data.copies)]


@settings(max_examples=3)
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        *((kind, None) for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")),
        ("cluster", {"groups": "firm"}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("driscoll-kraay", {"time": "year", "maxlags": 1}),
    ],
)
@given(
    seed=st.integers(0, 999),
    rest=st.sampled_from(
        [" | firm[year] + year", " + bs(w2, df=4)", " | firm^I(year // 2)"]
    ),
    weights=st.sampled_from(["weight", None]),
    method=st.sampled_from(["gmm", "2sls", "fuller", "cue"]),
    residuals=st.sampled_from(["null", "reduced_form"]),
)
def test_linear_iv(cov_type, cov_kwds, seed, rest, weights, method, residuals):
    data, formula = gappy_panel(seed), f"y ~ w1 + {BLOCK}{rest}"
    data.loc[data.index[::31], "z2"] = np.nan
    counted, written = (
        quietly(model.fit, method, cov_type, cov_kwds, residuals=residuals)
        for model in (
            IV.from_formula(formula, data, weights=weights, freq_weights="copies"),
            IV.from_formula(formula, repeated(data), weights=weights),
        )
    )
    counted = pickle.loads(pickle.dumps(counted))
    assert_same(every_figure(counted, ["x"]), every_figure(written, ["x"]))
    assert (counted.nobs, counted.n_dropped) == (written.nobs, written.n_dropped)
    assert_allclose(counted.resid[written.resid.index], written.resid, atol=1e-6)


@pytest.mark.parametrize("options", [("HC2",), ("cluster", {"groups": "firm"})])
@pytest.mark.parametrize("effects", ["firm + year[w2]", "year[[w2]]"])
def test_the_bootstrap(data, options, effects):
    dummies = effects.replace("firm", "C(firm)").replace("year[w2]", "C(year) * w2")
    models = (
        IV.from_formula(f"y ~ w1 + {BLOCK} | {effects}", data, freq_weights="copies"),
        IV.from_formula(
            f"y ~ w1 + {BLOCK} + {dummies.replace('year[[w2]]', 'C(year):w2')}",
            repeated(data),
        ),
    )
    assert_allclose(
        *(
            quietly(x.fit, "2sls", *options).ar_test(0.8, bootstrap=True).pvalue
            for x in models
        )
    )


def test_as_pyfixest(data):
    data = data[data.copies > 0]
    formula = "y ~ w1 | year | x ~ z1 + z2"
    res = IV.from_formula(formula, data, freq_weights="copies").fit(cov_type="HC1")
    theirs = pyfixest.feols(
        formula, data, "hetero", weights="copies", weights_type="fweights"
    )
    assert_allclose(res.params, theirs.coef())
    assert_allclose(res.bse, theirs.se())


def growth(theta, rows):
    residual = (rows["y"] - theta[0] - theta[1] * rows["x"]).to_numpy()
    return residual[:, None] * np.c_[np.ones(len(rows)), rows["z1"], rows["z2"]]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (False, {"method": "twostep", "cov_type": "HC1", "center": True}),
        (
            False,
            {
                "method": "onestep",
                "cov_type": "cluster",
                "cov_kwds": {"groups": "firm"},
            },
        ),
        (True, {}),
    ],
)
@pytest.mark.slow
def test_gmm(data, function, options):
    def build(rows, **weights):
        if function:
            return GMM(growth, rows, BOX, weights="weight", **weights)
        return GMM.from_formula(
            "y - a - b * x ~ z1 + z2", rows, BOX, weights="weight", **weights
        )

    counted = pickle.loads(
        pickle.dumps(build(data, freq_weights="copies").fit(**options))
    )
    assert_allclose(
        *(
            [
                *x.params,
                *x.bse,
                x.nobs,
                x.j_test().statistic,
                x.k_test([1, 1]).statistic,
            ]
            for x in (counted, build(repeated(data)).fit(**options))
        ),
        rtol=1e-5,
    )


def test_weighted_gmm_is_weighted_iv(data):
    res = GMM.from_formula("y - a - b * x ~ z1 + z2", data, BOX, weights="weight").fit(
        "onestep"
    )
    linear = IV.from_formula("y ~ [x ~ z1 + z2]", data, weights="weight").fit(
        cov_type="HC0"
    )
    assert_allclose([res.params, res.bse], [linear.params, linear.bse], rtol=1e-6)


@pytest.mark.parametrize("options", [(), ("cluster", {"groups": "firm"})])
def test_quantile_iv(data, options):
    formula = f"y ~ w1 + {BLOCK}"
    counted = QuantileIV.from_formula(formula, data, freq_weights="copies").fit(
        0.4, *options
    )
    written = QuantileIV.from_formula(formula, repeated(data)).fit(0.4, *options)
    assert_allclose(
        *(
            [*x.params, *x.bse, x.nobs, x.ar_test(1).statistic]
            for x in (pickle.loads(pickle.dumps(counted)), written)
        )
    )


def test_weighted_quantile_iv_against_a_linear_program(data):
    model = QuantileIV.from_formula(
        "y ~ w1 + [x ~ z1 + z2]", data, weights=1e4 * data.weight
    )
    res = pickle.loads(pickle.dumps(model.fit(0.3, bandwidth=0.5)))
    w, z = np.c_[np.ones(len(data)), data.w1], data[["z1", "z2"]].to_numpy()
    weight = data.weight.to_numpy()

    def regression(beta):
        y = (data.y - beta * data.x).to_numpy()
        ranges = np.outer(weight, [-0.7, 0.3])
        dual = optimize.linprog(-y, A_eq=w.T, b_eq=[0, 0], bounds=ranges)
        return y, -dual.eqlin.marginals, dual.x

    assert_allclose(res.params[:2], regression(res.params["x"])[1], atol=1e-7)
    y, gamma, scores = regression(0.8)
    density = weight * np.exp(-0.5 * ((y - w @ gamma) / 0.5) ** 2)
    terms = (z - w @ np.linalg.solve(w.T * density @ w, w.T * density @ z)).T * scores
    s = terms.sum(axis=1) @ np.linalg.solve(terms @ terms.T, terms.sum(axis=1))
    assert_allclose(res.ar_test(0.8).statistic, s, rtol=1e-6)


def test_equal_weights_change_no_quantile_figure(data):
    plain, weighted = (
        QuantileIV.from_formula(f"y ~ w1 + {BLOCK}", data, weights=x).fit()
        for x in (None, np.full(len(data), 7.0))
    )
    assert_allclose(
        [weighted.params, weighted.bse], [plain.params, plain.bse], rtol=1e-6
    )


def test_what_frequency_weights_cannot_do(data):
    formula = f"y ~ {BLOCK}"
    with pytest.raises(
        ValueError, match=r"\('weight'\) is not a whole number.*weights="
    ):
        IV.from_formula(formula, data, freq_weights="weight")
    with pytest.raises(ValueError, match="cannot be used with cov_type='HAC'"):
        IV.from_formula(
            formula, data, freq_weights="copies", unit="firm", time="year"
        ).fit(cov_type="HAC")
    huge = IV.from_formula(formula, data, freq_weights=data.copies * 10**9).fit(
        cov_type="HC1"
    )
    with pytest.raises(MemoryLimitError, match="The bootstrap repeats the rows"):
        huge.ar_test(1, bootstrap=True)
