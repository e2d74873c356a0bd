"""What users must be told about many instruments and the jackknife, in words."""

import numpy as np

from weakiv._checks import plural
from weakiv._covariance.base import Covariance
from weakiv._estimators.jackknife.statistics import MOST_SHIFT, Jackknife
from weakiv._options.dependence import FEW_CLUSTERS

_MANY = 15  # fewer instruments are a matter for the small-sample calibration
_URGENT, _CROWDED = 50, 1 / 6  # instruments, and their share of the rows or clusters
# With so few instruments, the LM test's variance can all but vanish, unless F is this large.
_FEW, _STRONG = 3, 10
# A share of the variance that raised a 5% test to about 6% in a crossed design.
_LEVEL = 0.2
# With this share of its instruments left by weights, a 5% AR test rejected about 7%. With as many
# as the second number, their sum is nearly normal whatever their weights.
_UNEQUAL, _NORMAL = 0.6, 100


def of_ordinary_fit(
    k: int, nobs: int, cov: Covariance, *, urgent: bool = False
) -> list[str]:
    """Say so if the instruments are too many for tests that take their number as fixed.

    ``urgent`` asks for it only where it merits a warning, besides a note in tables.
    """
    facts = cov.facts
    units, noun = nobs, "rows"
    if facts.count and not facts.serial:
        units, noun = facts.count, facts.units
    mend = "For one regressor, use fit(method='ujive') and its jackknife tests."
    if cov.independent_units(1) is None:
        mend = "Use fewer, or fit(method='ujive') with independent rows or one-way clusters."
    if k < _MANY or k**2 <= units or (urgent and k < min(_URGENT, _CROWDED * units)):
        return []
    return [
        f"With {k:,} instruments for {units:,} {noun}, 2SLS may be biased, and the standard "
        f"errors and the tests for few instruments, such as AR and CLR, may not be valid. {mend}"
    ]


def of_jackknife(jackknife: Jackknife) -> list[str]:
    """Say where the clusters, the outcome's level or too few instruments limit the jackknife."""
    told = []
    share = jackknife.level_share
    if share > _LEVEL:
        told.append(
            f"UJIVE's moment changes if a constant is added to the outcome, and here levels "
            f"and the controls make {share:.0%} of the variance. So the jackknife LM test may "
            "reject too often. Subtract the means of the outcome and the regressor, or use "
            "their residuals on the controls."
        )
    if jackknife.k <= _FEW and jackknife.f < _STRONG:
        told.append(
            f"With only {jackknife.k} weak {plural(jackknife.k, 'instrument')}, the jackknife LM "
            "test can reject a true null up to 20% of the time. Use the AR test. If the "
            "instrument is the judge, write C(judge) for its dummies."
        )
    if jackknife.confined:
        told.append(
            f"The jackknife treats {jackknife.confined:,} "
            f"{plural(jackknife.confined, 'instrument')} as controls, since each varies within "
            "one cluster only, as a judge with a single shift does."
        )
    if jackknife.groups is not None and jackknife.units < FEW_CLUSTERS:
        told.append(
            f"There are only {jackknife.units} clusters. The jackknife is unreliable with fewer "
            f"than about {FEW_CLUSTERS}."
        )
    return told


def of_jackknife_ar(jackknife: Jackknife) -> list[str]:
    """Say so if unequal weights leave the AR test far fewer instruments than its law counts."""
    root = jackknife.design.root_weights
    if np.allclose(root, root[0]):
        return []
    effective = jackknife.effective_k
    if effective >= min(_UNEQUAL * jackknife.k, _NORMAL):
        return []
    return [
        f"The weights are so unequal that the {jackknife.k:,} instruments count as about "
        f"{effective:.0f}. A 5% jackknife AR test can then reject 8% of true nulls or more. Use "
        "the jackknife LM test."
    ]


def of_jive(jackknife: Jackknife, negative: bool) -> list[str]:
    """Say where JIVE or its standard error cannot be trusted."""
    told = []
    if jackknife.shift > MOST_SHIFT:
        told.append(
            "JIVE partials out the controls before it leaves out rows, and here they are many "
            "enough to bias it. Use method='ujive'."
        )
    if negative:
        told.append(
            "JIVE's cross-fit variance is negative, so its standard error is the textbook one, "
            "which is too small if the instruments are weak. Use the jackknife LM test."
        )
    return told
