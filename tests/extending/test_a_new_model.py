import numpy as np

import weakiv
from weakiv._covariance.rows import HC0
from weakiv._estimators import nonlinear
from weakiv._models.base import Model
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._options.bounds import read_space
from weakiv._results.fits.nonlinear import SearchResults


class CountResults(SearchResults):
    _title = "Count IV"


class CountIV(Model):
    """Counts with E[z (y exp(-a - b x) - 1)] = 0, as in Mullahy (1997)."""

    _outcome = "y"

    def __init__(self, y, x, z, bounds):
        self.y, self.x, self.z = y, x, np.column_stack([np.ones(len(y)), z])
        self._space = read_space(bounds)
        self._names = self._space.names

    def terms(self, theta):
        """Return each row's moments, (N, k, n), at N parameter values."""
        errors = self.y * np.exp(-theta[:, :1] - theta[:, 1:] * self.x) - 1
        return errors[:, None] * self.z.T

    def fit(self):
        process = SampleProcess(self.terms, self.z.shape, self._space.bounds, HC0)
        fit = nonlinear.estimate(process, self._space, "cue", np.eye(process.k))
        return CountResults(self, process, fit, "cue")


def test_it_has_every_test_and_set():
    rng = np.random.default_rng(0)
    z, v = rng.normal(size=(300, 2)), rng.normal(size=300)
    x = 0.4 * z.sum(axis=1) + v
    y, bounds = rng.poisson(np.exp(0.5 * x + 0.3 * v)), {"a": (-1, 1), "b": (-1, 2)}
    res = CountIV(y, x, z, bounds).fit()
    assert 0.5 in res.conf_set("ar", "b")
    assert "Count IV" in str(res.summary(tests="ar", params="b"))

    data = {"y": y, "x": x, "z1": z[:, 0], "z2": z[:, 1]}
    formula = "y * exp(-a - b * x) - 1 ~ z1 + z2"
    same = weakiv.GMM.from_formula(formula, data, bounds).fit()
    assert np.allclose([res.params, res.bse], [same.params, same.bse])
    for name in "ar", "k", "clr", "pi", "cqlr", "ecs":
        found, expected = (x.test(name, (0, 0.3)).pvalue for x in (res, same))
        assert np.isclose(found, expected, rtol=1e-4)
