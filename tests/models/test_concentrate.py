"""Andrews and Mikusheva (2016), §5."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import weakiv
from tests import literal
from tests.designs import COVARIANCES, GROWTH, GROWTH_BOUNDS, growth_data, simulate

DATA = growth_data(0)
Y, X = DATA.y.to_numpy(), DATA.x.to_numpy()
Z = np.column_stack([np.ones(len(Y)), DATA[["z1", "z2", "z3"]]])
MODEL = weakiv.GMM.from_formula(GROWTH, DATA, GROWTH_BOUNDS | {"a": (0, 5)})


def level(theta, instrument=Z[:, 0]):
    return instrument @ Y / (instrument @ np.exp(theta[0] * X))


@pytest.mark.parametrize("cov", ["HC0", "bartlett"])
@pytest.mark.parametrize("mix", [[1, 0, 0, 0], [1, 0.2, 0, -0.1]])
def test_theorem_3(cov, mix):
    instrument = Z @ mix
    model = MODEL.concentrate(
        "a", functools.partial(level, instrument=instrument), [mix]
    )
    res = model.fit("cue", *COVARIANCES[cov])
    assert (res.n_moments, list(res.params.index)) == (3, ["b"])
    kernel, grid = (
        literal.dependence(DATA, cov, len(Y)),
        np.r_[0.1, np.linspace(-1, 1, 201)],
    )
    moments, scores = [], []
    for b in grid:
        curve = np.exp(b * X)
        errors = Y - level([b], instrument) * curve
        influence = instrument * errors / (instrument @ curve)
        moments.append(Z[:, 1:].T @ errors)
        scores.append(
            Z[:, 1:] * errors[:, None] - np.outer(influence, Z[:, 1:].T @ curve)
        )
    own = scores[0].T @ kernel @ scores[0]
    xi = np.vstack(
        [
            moments[0],
            stats.qmc.MultivariateNormalQMC(np.zeros(3), own, rng=0).random(2**12),
        ]
    )
    s = []
    for g, rows in zip(moments, scores, strict=True):
        star = g + (xi - xi[0]) @ np.linalg.solve(own, scores[0].T @ kernel @ rows)
        s.append(np.sum(star @ np.linalg.inv(rows.T @ kernel @ rows) * star, axis=1))
    qlr, found = s[0] - np.min(s, axis=0), res.cqlr_test(0.1)
    assert_allclose(res.ar_test(0.1).statistic, s[0][0], rtol=1e-7)
    assert_allclose(found.statistic, qlr[0], atol=0.005)
    assert_allclose(found.pvalue, literal.share_above(qlr), atol=0.01)


def test_least_squares_for_the_controls_gives_linear_iv():
    data = simulate(0).assign(weight=np.arange(240) % 3 + 1)
    w, root = np.c_[np.ones(240), data.w1], np.sqrt(data[["weight"]].to_numpy())
    slopes = np.linalg.lstsq(w * root, data[["y", "x"]] * root, rcond=None)[0]
    bounds = {"c": (-50, 50), "b": (-9, 9), "a": (-50, 50)}
    model = weakiv.GMM.from_formula(
        "y = a + c * w1 + b * x ~ w1 + z1 + z2 + z3", data, bounds, weights="weight"
    )
    model = model.concentrate(["a", "c"], lambda theta: slopes @ [1, -theta[0]], [0, 1])
    options = "cluster", {"groups": "g", "use_correction": False}
    res = model.fit("cue", *options)
    linear = weakiv.IV.from_formula(
        "y ~ w1 + [x ~ z1 + z2 + z3]", data, weights="weight"
    ).fit("cue", *options)
    assert_allclose(res.params["b"], linear.params["x"], rtol=1e-5)
    for test in "ar", "k", "clr":
        assert_allclose(
            res.test(test, 0.5).pvalue, linear.test(test, 0.5).pvalue, rtol=1e-4
        )


def test_it_is_stored_and_leaves_the_first_model_alone():
    res = MODEL.concentrate("a", level, [0]).fit("twostep", small_sample=True)
    assert pickle.loads(pickle.dumps(res)).k_test(0.1).pvalue == res.k_test(0.1).pvalue
    assert MODEL.exog_names == ["a", "b"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("A", level, [0]), "Did you mean 'a'"),
        ((["a", "b"], level, [0, 1]), "leave at least one"),
        (("a", 1.0, [0]), "must be a function"),
        (("a", level, [4]), "one position from 0 to 3"),
        (("a", level, [1]), "does not solve its equations"),
        (("a", lambda theta: 9.0, [0]), "outside its bounds"),
        (("a", lambda theta: (1, 2), [0]), "one number for each of 'a'"),
        (("a", level, np.zeros((1, 4))), "do not determine 'a'"),
        (("a", lambda theta: np.nan, [0]), "are NaN"),
    ],
)
def test_bad_estimators(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MODEL.concentrate(*arguments)


def test_the_first_step_is_2sls_wherever_the_instruments_are_centred():
    data = simulate(0).eval("z1 = z1 + 100").eval("z3 = z3 + 5 * w1")
    slopes = np.linalg.lstsq(np.c_[np.ones(len(data)), data.w1], data[["y", "x"]])[0]
    bounds = {"a": (-50, 50), "c": (-50, 50), "b": (-9, 9)}
    model = weakiv.GMM.from_formula(
        "y = a + c * w1 + b * x ~ w1 + z1 + z2 + z3", data, bounds
    )
    res = model.concentrate(["a", "c"], lambda b: slopes @ [1, -b[0]], [0, 1]).fit(
        "onestep"
    )
    linear = weakiv.IV.from_formula("y ~ w1 + [x ~ z1 + z2 + z3]", data).fit(
        "2sls", "HC0"
    )
    assert_allclose(
        [res.params.b, res.bse.b], [linear.params.x, linear.bse.x], rtol=1e-5
    )
    with pytest.raises(TypeError, match=r"estimator\(theta\), and cannot be called so"):
        model.concentrate("a", lambda theta, data: 1, [0])
    with pytest.raises(ValueError, match="names 0, which is no parameter"):
        model.concentrate(0, level, [0])
