from dataclasses import dataclass

import numpy as np

from tests.designs import fit, fit_growth, growth_data, simulate
from weakiv._distributions.chi_square import chi2_tail
from weakiv._inference import base, catalog


@dataclass(frozen=True, kw_only=True)
class Bonferroni(base.Test):
    """Rejects if AR does at ``share`` of the level, or K at the rest."""

    label = "AR or K"
    share: float = 0.5  # every field is an option that users may pass

    def pvalues(self, nulls):
        ar = chi2_tail(nulls.s, nulls.process.k) / self.share
        score = chi2_tail(nulls.k, nulls.process.p) / (1 - self.share)
        return np.minimum(np.minimum(ar, score), 1)

    def outcome(self, null):
        pvalue = self.pvalues(null).item()
        return base.Outcome(
            statistic=1 - pvalue,
            pvalue=pvalue,
            critical_value=1 - self.alpha,
            details=base.pivots(null),
        )


def test_it_serves_every_model(monkeypatch):
    monkeypatch.setitem(catalog.TESTS, "bonferroni", Bonferroni)
    res = fit(simulate(0), "cluster")
    low, high = res.conf_set("bonferroni", share=0.2).hull
    assert np.allclose(res.pvalue_curve("bonferroni", [low, high], share=0.2), 0.05)
    assert "AR or K" in str(res.summary(tests=["ar", "bonferroni"]))

    gmm, null = fit_growth(growth_data(0)), (1.1, 0.1)
    parts = gmm.ar_test(null).pvalue, gmm.k_test(null).pvalue
    assert np.isclose(gmm.test("bonferroni", null).pvalue, 2 * min(parts))
    assert gmm.params in gmm.conf_set("bonferroni", resolution=16)
    assert gmm.test("bonferroni", {"b": 0.1}).pvalue >= 2 * min(parts)
