import numpy as np
import pytest
from numpy.testing import assert_allclose

import weakiv
from weakiv._design import triangle

ROWS = 2**18


def columns(kind):
    rng = np.random.default_rng(0)
    a = np.asfortranarray(rng.normal(size=(ROWS, 5)))
    a[:, 0] = 1
    if kind in ("large means", "weights"):
        a[:, 1:3] += 2000, -1e7
    if kind == "weights":
        a *= rng.lognormal(size=(ROWS, 1))
    if kind == "no constant":
        a[:, 0] = rng.normal(size=ROWS)
    if kind == "a rare dummy":
        a[:, 0] = np.arange(ROWS) == 7
    if kind == "nearly collinear":
        a[:, 3] = a[:, 2] + 1e-4 * a[:, 3]
    if kind == "trend and square":
        a[:, 1] += 2000
        a[:, 2] = a[:, 1] ** 2
    a[:, 4] *= {"tiny": 1e-170, "huge": 1e170, "empty": 0}.get(kind, 1)
    return a


@pytest.mark.parametrize(
    "kind", ["plain", "large means", "weights", "no constant", "a rare dummy"]
)
def test_the_cross_product_errs_no_more_than_qr(kind):
    a = columns(kind)
    # Gram-Schmidt in extended precision.
    rest, exact = a.astype(np.longdouble), np.zeros((5, 5), np.longdouble)
    for j in range(5):
        unit = rest[:, j] / np.sqrt(np.sum(rest[:, j] ** 2))
        exact[j, j:] = [np.sum(unit * column) for column in rest.T[j:]]
        rest[:, j:] -= np.outer(unit, exact[j, j:])
    errors = []
    for factor in triangle._by_cholesky(a), triangle._by_reflections(a):
        factor *= np.sign(np.diag(factor))[:, None]
        errors.append(np.max(np.abs(factor - exact)[1:] / np.diag(exact)))
    assert errors[0] < max(2 * errors[1], 1e-13)


@pytest.mark.parametrize(
    "kind", ["nearly collinear", "trend and square", "tiny", "huge", "empty"]
)
def test_columns_that_would_lose_digits_keep_qr(kind):
    assert triangle._by_cholesky(columns(kind)) is None


@pytest.mark.parametrize("cov", ["nonrobust", "HC1"])
def test_a_fit_does_not_depend_on_which_factor_it_takes(cov, monkeypatch):
    rng = np.random.default_rng(1)
    z, w, (u, v) = *rng.normal(size=(2, ROWS, 2)), rng.normal(size=(2, ROWS))
    x = 50 + z.sum(axis=1) / 100 + v + u / 2

    def figures():
        res = weakiv.IV(x + u, x, z, w + 1990).fit(cov_type=cov)
        sets = [res.conf_set(test).intervals[0] for test in ("ar", "clr", "pi")]
        return np.r_[res.params, res.bse, np.ravel(sets)]

    quick = figures()
    monkeypatch.setattr(triangle, "_LARGE", np.inf)
    assert_allclose(quick, figures(), rtol=1e-8)
