import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special  # noqa: F401  (the formulas call it)

from tests.designs import quietly
from tests.structural_designs import counts
from weakiv import GMM
from weakiv._numerics.derivatives import differentiate, ranges_of

X = np.random.default_rng(0).normal(size=5000)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("function", "slope", "bounds", "at"),
    [
        (
            lambda t: np.exp(t * X),
            lambda t: X * np.exp(t * X),
            (-3, 3),
            [-3, 0, 0.7, 3],
        ),
        (
            lambda t: np.tanh(t * X),
            lambda t: X / np.cosh(t * X) ** 2,
            (-1e4, 1e4),
            [0, 0.2],
        ),
        (lambda t: X * np.log(t), lambda t: X / t, (1e-4, 100), [1e-4, 1e-3, 50]),
        (
            lambda t: np.abs(X - t),
            lambda t: np.sign(t - X),
            (-5, 5),
            np.linspace(-1, 1, 9),
        ),
        (lambda t: np.maximum(X * t, 1), lambda t: X * (X * t > 1), (0, 5), [1.1, 2.3]),
        (lambda t: X * t**2, lambda t: 2 * X * t, (0.9999, 1.0001), [1.0]),
    ],
)
def test_eight_digits_in_any_units(function, slope, bounds, at, unit):
    def scaled(theta):
        assert ((theta >= bounds[0] * unit) & (theta <= bounds[1] * unit)).all()
        return function(theta / unit)[:, None]

    at = np.array(at, dtype=float)[:, None]
    box = np.array([bounds]) * unit
    found = differentiate(scaled, at * unit, ranges_of(box, box), slice(None))
    size = np.abs(slope(at)).max(axis=1, keepdims=True)
    assert_allclose(found[:, 0, 0] * unit / size, slope(at) / size, atol=3e-8)


@pytest.mark.parametrize(
    "residual",
    [
        "y * exp(-a - b * x) - 1",
        "(a * y + 3)**b / sqrt(1 + (b * x)**2) - log(a + y)",
        "maximum(a * x, b) - minimum(y, b * x) + abs(y - a) + I(tanh(b * x))",
        "y**a - expm1(b * x) + log1p(a * y) * sin(b * x) - cos(a * x)",
        "special.expit(a + b * x) - special.ndtr(-a * y) + np.square(+b * x)",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"center": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(150) // 3}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}, "center": True},
    ],
)
def test_a_formulas_exact_derivatives_are_its_numerical_ones(residual, options):
    bounds, theta = {"a": (0.1, 1), "b": (0.1, 1)}, np.array([[0.3, 0.6], [0.8, 0.2]])
    model = GMM.from_formula(f"{residual} ~ z0 + z1", counts(0, 150), bounds)
    exact = quietly(model.fit, search="local", **options)._process
    assert exact.has_exact_slopes
    found = exact.expansions(theta), exact.moments(theta).noise
    exact.function.is_differentiable = False
    numerical = exact.moments(theta)
    assert_allclose(found[0], numerical.value, 1e-6, 1e-6)
    assert_allclose(found[1], numerical.noise, 1e-6, 1e-6)
