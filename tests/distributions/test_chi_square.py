import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from weakiv._distributions.chi_square import chi2_tail, mixture_tail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "m"), [(1, 1), (1, 4), (2, 1), (3, 7), (1, 29), (1, 179)]
)
def test_mixture_keeps_relative_accuracy(p, m):
    for a in 1e-9, 1e-3, 0.3, 0.9, 0.9999:
        for x in 1e-3, 2.0, 30.0, 250.0, 1000.0:
            assert_allclose(
                mixture_tail(x, a, p, m), literal.mixture_tail(x, a, p, m), 1e-9
            )


def test_mixture_ends():
    x = np.array([0, 1e-12, 1, 50, 900, np.inf])
    assert_allclose(mixture_tail(x, 0.0, 1, 5), stats.chi2.sf(x, 1), rtol=1e-10)
    assert_allclose(mixture_tail(x, 1.0, 1, 5), stats.chi2.sf(x, 6), rtol=1e-10)


@pytest.mark.parametrize("df", [3, 4, 5, 12, 29, 30])
def test_the_finite_sum_is_the_incomplete_gamma_function(df):
    x = np.r_[-1, 0, np.geomspace(1e-9, 1300, 300), 1e6, np.inf]
    assert_allclose(chi2_tail(x, df), stats.chi2.sf(x, df), rtol=1e-11)
