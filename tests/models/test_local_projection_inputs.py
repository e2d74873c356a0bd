"""Odd rows and outcomes in local projections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import simulate

DATA = simulate(0, f=50).assign(t=range(240), weight=lambda d: 1 + d.g)


def test_rows_that_are_dropped_need_no_weight():
    padded = DATA.astype({"weight": float})
    padded.loc[:9, ["y", "x", "z1", "weight"]] = np.nan
    models = [
        weakiv.LPIV.from_formula("y ~ [x ~ z1]", x, 1, time="t", weights="weight")
        for x in (padded, DATA[10:])
    ]
    models.append(
        weakiv.LPIV(padded.y, padded.x, padded.z1, lags=1, weights=padded.weight)
    )
    assert_allclose(
        [x.fit().response(2).bse.x for x in models], models[0].fit().response(2).bse.x
    )


def test_an_outcome_that_never_varies_has_no_response():
    with pytest.raises(ValueError, match="never varies"):
        weakiv.LPIV.from_formula("y ~ [x ~ z1]", DATA.assign(y=0.0), 0, time="t").fit()


def test_an_exact_response_accepts_its_own_value():
    z = np.random.default_rng(0).normal(size=240)
    data = DATA.assign(z=z, x=DATA.x + z, y=(DATA.x + z) / 3)
    res = weakiv.LPIV.from_formula("y ~ [x ~ z]", data, 0, time="t").fit("HAC")
    assert res.response(0).ar_test(1 / 3).pvalue == 1
    assert "Where the standard error is 0" in str(res.summary(1))
