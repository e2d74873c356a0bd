"""Conley's covariance."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import FORMULA, figures, quietly, simulate

RNG = np.random.default_rng(1)
# Across the date line, and with places that repeat.
DATA = simulate(0, n=900).assign(
    lat=RNG.uniform(50, 65, 900).round(),
    lon=(RNG.uniform(0, 40, 900).round(1) + 340) % 360 - 180,
)
PLACE = {"lat": "lat", "lon": "lon", "cutoff": 150}


def fit(data=DATA, formula=FORMULA, **kwds):
    return weakiv.IV.from_formula(formula, data).fit("2sls", "conley", PLACE | kwds)


def kilometres(data):
    lat, lon = np.radians([data.lat, data.lon])
    half = np.sin((lat - lat[:, None]) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
def test_errors_and_ar_are_those_of_the_dense_formula(kernel):
    res, share = fit(kernel=kernel), kilometres(DATA) / 150
    weights = np.maximum(1 - share, 0) if kernel == "bartlett" else share <= 1
    w = np.c_[np.ones(900), DATA[["w1", "w2"]]]
    x, z = np.c_[w, DATA.x], np.c_[w, DATA[["z1", "z2", "z3"]]]
    fitted = z @ np.linalg.lstsq(z, x)[0]
    influence = (
        fitted @ np.linalg.inv(fitted.T @ fitted) * res.resid.to_numpy()[:, None]
    )
    assert_allclose(res.cov_params(), influence.T @ weights @ influence, 1e-7)
    columns = np.c_[DATA.y - 0.5 * DATA.x, z[:, 3:]]
    columns -= w @ np.linalg.lstsq(w, columns)[0]
    scores = columns[:, :1] * columns[:, 1:]
    s = scores.sum(0) @ np.linalg.solve(scores.T @ weights @ scores, scores.sum(0))
    assert_allclose(res.ar_test(0.5).statistic, s, 1e-7)


def test_a_tiny_cutoff_clusters_by_place():
    kwds = {"groups": "lat^lon", "use_correction": False}
    clustered = weakiv.IV.from_formula(FORMULA, DATA).fit("2sls", "cluster", kwds)
    assert_allclose(figures(fit(cutoff=0.01)), figures(clustered), 1e-6)


def test_order_missing_rows_and_storage_change_nothing():
    gappy = DATA.assign(y=DATA.y.mask(DATA.g == 3), lat=DATA.lat.mask(DATA.g == 3))
    res = pickle.loads(pickle.dumps(fit(gappy.sample(frac=1, random_state=0))))
    assert_allclose(figures(res), figures(fit(gappy.dropna())), 1e-6)


def test_bad_places_and_cutoffs():
    with pytest.raises(ValueError, match="swapped"):
        fit(lat="lon", lon="lat")
    with pytest.raises(ValueError, match="needs cutoff"):
        fit(cutoff=None)
    with pytest.warns(weakiv.CovarianceWarning, match="independent areas"):
        fit(cutoff=2000)
    assert (quietly(fit, cutoff=1500, kernel="uniform").bse > 0).all()


@pytest.mark.parametrize(("rows", "kernel"), [(100_000, "bartlett"), (500, "uniform")])
def test_a_cutoff_that_joins_every_pair_is_refused(rows, kernel):
    data = simulate(0, n=rows).assign(lat=lambda d: 10 * d.w1, lon=lambda d: 10 * d.w2)
    with pytest.raises(ValueError, match="check that it is in km"):
        fit(data, cutoff=20_000, kernel=kernel)
