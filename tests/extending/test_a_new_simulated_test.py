from dataclasses import dataclass

import numpy as np

from tests.designs import fit, fit_growth, growth_data, simulate
from weakiv._inference import catalog
from weakiv._inference.conditional import Conditional, Law, Simulated, searched


@dataclass(frozen=True, kw_only=True)
class Mixture(Simulated, Conditional):
    """K + J / 4, whose law is in fact known, so that the answer can be checked."""

    label = "K + J / 4"

    def law(self, nulls):
        k, p = nulls.process.k, nulls.process.p

        def on(rays):
            # Along a ray g = rho u, so S = rho^2, and K is this share of it.
            share = np.sum(rays.directions[:, :p] ** 2, axis=1)
            weight = np.tile(share + (1 - share) / 4, (len(nulls), 1))
            return searched(lambda rho: rho**2 * weight, k)  # (N, B), for B rays

        return Law(statistic=nulls.k + nulls.j / 4, on=on)


def test_it_gives_the_known_law_in_every_model(monkeypatch):
    monkeypatch.setitem(catalog.TESTS, "mixture", Mixture)
    linear, gmm = fit(simulate(0), "HC1"), fit_growth(growth_data(0))
    for res, null in (linear, 0.7), (gmm, (1.1, 0.1)):
        found, exact = res.test("mixture", null), res.clc_test(null, weight=0.25)
        assert abs(found.pvalue - exact.pvalue) < 4 * found.mc_error + 1e-9
    ends = linear.conf_set("mixture").hull
    assert np.allclose(ends, linear.conf_set("clc", weight=0.25).hull, atol=0.01)
