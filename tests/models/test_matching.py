"""Second steps: a model that is matched to a fit's moments, or to its estimates."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from scipy import stats

from tests import matching_designs as designs
from tests.designs import quietly
from tests.matching_designs import BOUNDS, TRUTH, Solve, autoregression, projections
from tests.results.test_stack import iv, panel
from weakiv import GMM, CovarianceWarning, MinimumDistance

DATA = designs.series(np.random.default_rng(0), 60)
STEPS = pytest.mark.parametrize("step", [projections, autoregression])


def fitted(solve, first, bounds=BOUNDS):
    return quietly(MinimumDistance.from_model(solve, first, bounds=bounds).fit)


def cubed(theta):
    return theta**3


@pytest.mark.parametrize("strength", [0.03, 0.5])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_function_of_one_coefficient_has_that_coefficients_tests(is_linear, strength):
    data, formula = panel(strength=strength), "y1 - w - b * x ~ z1 + z2"
    first = quietly(
        iv
        if is_linear
        else lambda x: GMM.from_formula(formula, x, {"b": (-9, 9)}).fit(),
        data,
    )
    res = fitted(cubed, first, {"root": (0.1, 1.5)})
    for test in "ar", "k":
        ours, own = quietly(res.test, test, 0.9), first.test(test, 0.9**3)
        assert ours.pvalue == pytest.approx(own.pvalue, rel=1e-5)


def test_projections_have_the_literal_joint_ar_test():
    horizon, truth = 3, designs.paths(TRUTH.values(), 3)
    options = {"cov_type": "HC0", "small_sample": False}
    res = fitted(Solve(horizon), projections(DATA, horizon, **options))
    scores = {}
    for j, name in enumerate("xy"):
        for h in range(1 - j, horizon + 1):
            own = (
                DATA.shift()
                .add_prefix("last_")
                .assign(error=DATA[name].shift(-h) - truth[h, j] * DATA.x, z=DATA.z)
            )
            own = own.dropna()
            controls = sm.add_constant(own.filter(like="last_"))
            error, z = (sm.OLS(own[x], controls).fit().resid for x in ("error", "z"))
            scores[name, h] = error * z
    scores = pd.DataFrame(scores).fillna(0).to_numpy()
    s = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    assert res.ar_test(TRUTH).pvalue == pytest.approx(stats.chi2.sf(s, 7))


@pytest.mark.slow
@STEPS
def test_labels_and_the_size_of_the_shock_change_nothing(step):
    responses = step(DATA, 2)
    expected = fitted(Solve(2), responses).k_test(TRUTH).pvalue

    def table(theta):
        return pd.DataFrame(designs.paths(theta, 2), columns=["x", "y"]).iloc[
            ::-1, ::-1
        ]

    def series(theta):
        return table(theta).unstack().sample(frac=1, random_state=0)

    doubled = responses._times(-2)
    for solve, first in [
        (table, responses),
        (series, responses),
        (lambda theta: designs.paths(theta, 2), responses),
        (lambda theta: -2 * table(theta), doubled),
    ]:
        assert fitted(solve, first).k_test(TRUTH).pvalue == pytest.approx(
            expected, 1e-4
        )


@STEPS
def test_a_shock_of_another_size_is_told(step):
    model = MinimumDistance.from_model(
        lambda theta: 2 * Solve(1)(theta), step(DATA, 1), bounds=BOUNDS
    )
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        model.fit()
    assert any("Scale the model's shock" in str(x.message) for x in told)


@STEPS
def test_responses_and_their_second_step_pickle(step):
    responses = step(DATA, 2)
    back = pickle.loads(pickle.dumps(responses))
    pd.testing.assert_frame_equal(back.cov_params(), responses.cov_params())
    res, other = fitted(Solve(2), responses), fitted(Solve(2), back)
    for copy in other, pickle.loads(pickle.dumps(res)):
        assert copy.clr_test(TRUTH).pvalue == pytest.approx(res.clr_test(TRUTH).pvalue)
        pd.testing.assert_frame_equal(copy.moment_table(), res.moment_table())


@pytest.mark.slow
@pytest.mark.parametrize("step", [projections, autoregression])
def test_the_covariance_of_responses_is_that_across_samples(step):
    found = [
        step(
            designs.series(np.random.default_rng(seed), 400, 1000),
            2,
            small_sample=False,
        )
        for seed in range(400)
    ]
    across = np.cov([x.params for x in found], rowvar=False)[1:, 1:]
    stated = np.mean([x.cov_params() for x in found], axis=0)[1:, 1:]
    errors = np.sqrt(np.diag(across))
    assert np.abs((stated - across) / np.outer(errors, errors)).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("f", [2, 60])
@pytest.mark.parametrize(
    ("step", "least"), [(projections, 0.93), (autoregression, 0.91)]
)
def test_the_ar_set_covers(step, least, f):
    samples = (designs.series(np.random.default_rng(x), f - 1) for x in range(300))
    covered = [quietly(designs.covers, quietly(step, x, 4), Solve(4)) for x in samples]
    assert np.mean(covered) >= least


def test_a_summary_says_when_a_vars_responses_repeat_each_other():
    few, many = (fitted(Solve(x), autoregression(DATA, x)) for x in (2, 8))
    assert "valid but long" not in " ".join(str(few.summary(tests="wald")).split())
    assert "horizons up to 2" in " ".join(str(many.summary(tests="wald")).split())


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda theta: theta, "must return 6 in a row"),
        (lambda theta: {("z", 1): theta[0]}, "which the fit does not have"),
        (lambda theta: {("x", 0): theta[0]}, "has no error"),
    ],
)
def test_a_solution_that_does_not_fit_is_refused(solve, message):
    with pytest.raises(ValueError, match=message):
        MinimumDistance.from_model(solve, projections(DATA, 2), bounds=BOUNDS)


def of_linearmodels(data):
    return IV2SLS.from_formula("y1 ~ 1 + w + [x ~ z1 + z2]", data).fit()


@pytest.mark.parametrize("make", [iv, of_linearmodels])
def test_estimates_are_not_called_normal_if_their_fit_is_weak(make):
    def second(strength):
        first = quietly(make, panel(strength=strength))
        return MinimumDistance.from_formula("x = b", first, {"b": (-50, 50)}).fit()

    assert not second(2).ar_test(1).notes
    with pytest.warns(CovarianceWarning, match="from_model"):
        res = second(0.05)
    assert "not normal" in res.ar_test(1).notes[0]


@pytest.mark.parametrize(
    ("equation", "error", "is_told"),
    [
        ("r = b1 / b2", 0.5, True),
        ("b1 = r * b2", 0.5, False),
        ("r = b1 / b2", 0.02, False),
    ],
)
def test_a_distance_that_is_curved_in_the_estimates_is_told(equation, error, is_told):
    estimates = np.ones(2), error**2 * np.eye(2)
    model = MinimumDistance.from_formula(equation, estimates, {"r": (-9, 9)})
    notes = quietly(model.fit).ar_test(1).notes
    assert any("far from linear" in x for x in notes) == is_told
