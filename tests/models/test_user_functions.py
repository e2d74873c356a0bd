"""A user's function is checked before it is trusted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.designs import simulate
from weakiv import GMM, DataWarning, MinimumDistance, SearchWarning

DATA, BOUNDS = simulate(0, f=40), {"b": (-5, 5)}
ARRAYS = {name: DATA[name].to_numpy() for name in ("y", "x")}
ARRAYS["z"] = DATA[["z1", "z2", "z3"]].to_numpy()
RNG = np.random.default_rng(0)


def plain(theta, data):
    return (data["y"] - theta[0] * data["x"])[:, None] * data["z"]


def in_place(theta, data):
    data["y"] -= theta[0] * data["x"]
    return data["y"][:, None] * data["z"]


@pytest.mark.parametrize(
    ("moments", "cause"),
    [
        (in_place, "changes its data"),
        (lambda *x: plain(*x) + RNG.normal(size=(240, 1)) / 100, "seems to be random"),
        (lambda *x: plain(*x).mean(axis=0), "averaged"),
        (lambda *x: plain(*x).mean(axis=0)[:, None], "averaged"),
        (
            lambda b, d: np.c_[plain(b, d), np.full(240, b[0] - 1)],
            "Moment 4 is the same",
        ),
        (lambda *x: np.nan, "at all 97 parameter values"),
    ],
)
def test_what_is_refused(moments, cause):
    with pytest.raises(ValueError, match=cause):
        GMM(moments, ARRAYS, BOUNDS)


def test_a_random_distance_is_refused():
    with pytest.raises(ValueError, match="seems to be random"):
        MinimumDistance(
            lambda b, phi: phi - b - RNG.normal() / 100, [1.0], [[1.0]], BOUNDS
        )


def test_an_equation_needs_data():
    with pytest.raises(ValueError, match="no column in it"):
        GMM.from_formula(["y - b * x ~ z1", "b - 1 ~ 1"], DATA, BOUNDS)


def test_a_flat_array_gets_a_warning_that_a_column_does_not():
    with pytest.warns(DataWarning, match="flat array of 720 values"):
        GMM(lambda *x: plain(*x).ravel(), ARRAYS, BOUNDS)
    assert GMM(lambda *x: plain(*x).reshape(-1, 1), ARRAYS, BOUNDS).fit().nobs == 720


def test_sorting_in_place_gets_a_warning_and_adding_a_column_does_not():
    def with_column(theta, data):
        data["e"] = data.y - theta[0] * data.x
        return (data.e * data.z1).to_numpy()

    def sorting(theta, data):
        data.sort_values("w1", inplace=True)
        return with_column(theta, data)

    with pytest.warns(DataWarning, match="sorts its data in place"):
        GMM(sorting, DATA, BOUNDS)
    expected = DATA.y @ DATA.z1 / (DATA.x @ DATA.z1)
    assert_allclose(GMM(with_column, DATA, BOUNDS).fit().params, expected)


def test_an_error_gains_the_point_and_a_single_nan_marks_it():
    def failing(theta, data):
        if theta[0] < -4:
            raise KeyError("no steady state")
        return plain(theta, data)

    with pytest.raises(KeyError) as caught:
        GMM(failing, ARRAYS, BOUNDS).fit()
    (note,) = caught.value.__notes__
    assert "theta = [-4." in note and "np.nan" in note
    with pytest.warns(SearchWarning, match="not finite"):
        res = GMM(
            lambda b, d: np.nan if b[0] < 0.5 else plain(b, d), ARRAYS, BOUNDS
        ).fit()
    assert_allclose(res.params, GMM(plain, ARRAYS, BOUNDS).fit().params)
