"""``maxlags="auto"`` in GMM."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import weakiv

AUTO = {"maxlags": "auto"}
BOUNDS = {"a": (-9, 9), "b": (-9, 9), "c": (-9, 9)}
FORMULA = "y = a + b * x + c * w ~ z1 + z2 + w"


def series(seed=0, n=300):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, 5))
    for t in range(1, n):
        shocks[t] += 0.5 * shocks[t - 1]
    z1, z2, w, u, v = shocks.T
    x = z1 + z2 + v + 0.5 * u
    columns = {"y": 1 + x + w + u, "x": x, "z1": z1, "z2": z2, "w": w}
    return pd.DataFrame(columns).assign(size=rng.uniform(1, 3, n))


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
@pytest.mark.parametrize(
    ("seed", "options"),
    [(0, {}), (1, {"weights": "size"}), (2, {"unit": "firm", "time": "t"})],
)
def test_a_linear_formula_gets_the_lags_of_linear_iv(kernel, seed, options):
    data, kwds = series(seed), {"kernel": kernel, **AUTO}
    if "time" in options:
        data = data.assign(firm=data.index // 100, t=data.index % 100)
    linear = weakiv.IV.from_formula("y ~ w + [x ~ z1 + z2]", data, **options)
    model = weakiv.GMM.from_formula(FORMULA, data, BOUNDS, **options)
    res = model.fit("onestep", "HAC", kwds)
    assert res.maxlags == linear.fit("2sls", "HAC", kwds).maxlags


def test_a_function_gets_the_rule_for_the_sum_of_its_moments():
    data = series(1)
    z = data[["z1", "z2"]].to_numpy()

    def moments(theta, data):
        return z * (data.y - 1 - data.w - theta[0] * data.x).to_numpy()[:, None]

    model, n = weakiv.GMM(moments, data, {"b": (-9, 9)}), len(data)
    scores = moments(model.fit("onestep").params.to_numpy(), data).sum(axis=1)
    lags = np.arange(1, int(20 * (n / 100) ** (2 / 9)) + 1)
    sigma = np.array([scores[j:] @ scores[:-j] for j in lags])
    ratio = 2 * lags @ sigma / (scores @ scores + 2 * sigma.sum())
    expected = int(1.1447 * (n * ratio**2) ** (1 / 3))
    assert 0 < expected < lags[-1]
    assert model.fit("cue", "HAC", AUTO).maxlags == expected


def test_the_fit_is_that_of_its_lags_and_counts_the_first_one():
    model = weakiv.GMM.from_formula(FORMULA, series(), BOUNDS)
    res = pickle.loads(pickle.dumps(model)).fit("twostep", "HAC", AUTO)
    fixed = model.fit("twostep", "HAC", {"maxlags": res.maxlags})
    first = model.fit("onestep", "HAC", {"maxlags": 0})
    np.testing.assert_array_equal(res.cov_params(), fixed.cov_params())
    assert res.n_evaluations == fixed.n_evaluations + first.n_evaluations + 1


def test_concentrating_keeps_the_lags():
    data = series()
    model = weakiv.GMM.from_formula(
        "y - w = a + b * x ~ z1 + z2", data, {"a": (-30, 30), "b": (-9, 9)}
    )
    short = model.concentrate(
        "a", lambda b: (data.y - data.w - b[0] * data.x).mean(), [0]
    )
    first, second = (
        x.fit("onestep", "HAC", AUTO, search="local") for x in (model, short)
    )
    assert first.maxlags == second.maxlags


def test_a_search_warns_once():
    model = weakiv.GMM.from_formula(FORMULA, series(), BOUNDS | {"b": (-9, 0.9)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit("onestep", "HAC", AUTO)
    assert sum("lies on its bound" in str(x.message) for x in caught) == 1


@pytest.mark.parametrize(
    ("cov_type", "more", "message"),
    [("HC0", {}, "has the key 'maxlags'"), ("HAC", {"kernel": "ewc"}, "no effect")],
)
def test_options_without_lags_refuse_it(cov_type, more, message):
    model = weakiv.GMM.from_formula(FORMULA, series(), BOUNDS)
    with pytest.raises(ValueError, match=message):
        model.fit("cue", cov_type, AUTO | more)
