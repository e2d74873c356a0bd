import numpy as np
import pytest
from numpy.testing import assert_allclose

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
