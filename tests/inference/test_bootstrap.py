import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import literal
from tests.designs import clustered, fit, quietly
from weakiv import IV


def test_few_clusters_are_enumerated(data):
    data["g"] %= 9
    res = quietly(fit, data, "cluster")
    w = np.column_stack([np.ones(240), data[["w1", "w2"]]])
    z, u = (
        literal.residualize(data.filter(regex="^z"), w),
        literal.residualize(data.y - data.x, w),
    )
    scores = z.mul(u, axis=0).groupby(data.g).sum().to_numpy()
    sums = np.array(list(itertools.product([1, -1], repeat=9))) @ scores
    s = np.sum(sums @ np.linalg.inv(scores.T @ scores) * sums, axis=1)
    found = res.ar_test(1, bootstrap=True)
    assert (found.pvalue, found.mc_error) == (np.mean(s >= s[0] - 1e-9), 0)
    assert_allclose(found.statistic, res.ar_test(1).statistic)


@pytest.mark.parametrize("cov", ["cluster", "HC3"])
def test_the_set_inverts_the_test(data, cov):
    res = fit(data, cov)
    found = res.conf_set("ar", bootstrap=True)
    assert_allclose(res.pvalue_curve("ar", found.hull, bootstrap=True), 0.05, atol=3e-4)
    for null in np.add.outer(found.hull, [-0.02, 0.02]).ravel():
        test = res.ar_test(null, bootstrap=True)
        assert (
            (null not in found) == test.reject == (test.statistic > test.critical_value)
        )
        assert (
            test
            == res.ar_test(null, bootstrap=True)
            != res.ar_test(null, bootstrap=True, rng=1)
        )


@pytest.mark.parametrize("groups", [25, 50])
def test_size_and_the_power_won_back(groups):
    rng, rejections = np.random.default_rng(groups), []
    for _ in range(2000):
        *parts, labels = clustered(rng, groups)
        res = quietly(IV(*parts).fit, cov_type="cluster", cov_kwds={"groups": labels})
        options = {}, {"bootstrap": True, "draws": 399, "rng": rng}
        rejections.append(
            [res.pvalue_curve("ar", [0, 0.5], **x) <= 0.05 for x in options]
        )
    (_, plain_power), (size, power) = np.mean(rejections, axis=0)
    assert 0.04 <= size <= 0.065
    assert power > plain_power + 0.05


def test_refusals(data):
    with pytest.raises(ValueError, match="independent rows or one-way clusters"):
        fit(data, "bartlett").ar_test(bootstrap=True)
    with pytest.raises(TypeError, match="no option 'draws'"):
        fit(data).ar_test(draws=999)
    with pytest.raises(TypeError, match="no option 'use_f'"):
        fit(data).ar_test(bootstrap=True, use_f=True)
