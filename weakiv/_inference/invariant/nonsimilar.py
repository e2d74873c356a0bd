r"""The point optimal invariant nonsimilar test (Andrews, Moreira and Stock 2004, §7).

.. math:: \log \frac{f(Q; \beta^*, \lambda^*)}{\int f(Q; \beta_0, \lambda) \, d\Lambda(\lambda)},

for the least favourable prior Lambda, against its largest quantile over lambda. The two-sided
test averages the numerator with its mirror image (their eq. 7.8). Each null has its own prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._distributions.least_favourable import NeymanPearson, least_favourable
from weakiv._inference.base import Outcome, Sided, pivots
from weakiv._inference.invariant.base import (
    bearings_of,
    check_invariant,
    check_side,
    finite_r,
)
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array
from weakiv._work import tick

# The length of S's mean is held within the first, and the second plus the third times k^(1/4).
# Below, power is the level to three digits, and above it is 1.
_NEAREST, _FURTHEST, _PER_ROOT = 0.02, 7, 2
_STRONGEST = 1e7  # the length of T's mean, as ``finite_r`` holds that of T


@dataclass(frozen=True, kw_only=True)
class Nonsimilar(Sided):
    """The most powerful invariant test against one value of beta and lambda."""

    label = "Nonsimilar POI"
    against: Any = None
    concentration: Any = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_invariant(self.label, process)
        _checks.number("against", self.against)
        _checks.positive("concentration", self.concentration)

    @property
    def tolerance(self) -> float:
        """How closely to solve for the ends of a set: the prior is itself a numerical solution."""
        return 1e-3

    def solved(self, null: Nulls) -> NeymanPearson:
        """Return the test at the first of these nulls."""
        tick()
        k, both = null.process.k, bearings_of(null[:1], np.array([self.against]))
        c, d = (x.item() * np.sqrt(self.concentration) for x in both)
        c = np.clip(abs(c), _NEAREST, _FURTHEST + _PER_ROOT * k**0.25)
        if self.side * d < 0:
            c = -c
        sides = 1 if self.side else 2
        return least_favourable(k, float(c), min(abs(d), _STRONGEST), sides, self.alpha)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null, which is 1 if ``against`` is on the wrong side."""
        out, theta = np.ones(len(nulls)), nulls.theta[:, 0]
        for value in np.unique(theta[self.side * (self.against - theta) >= 0]):
            own = nulls[theta == value]
            test = self.solved(own)
            out[theta == value] = test.pvalues(statistic(test, own))
        return out

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        check_side(self, self.against, null)
        test, unit = self.solved(null), bearings_of(null, null.theta[0])[1].item()
        details = pivots(null) | {
            "r": null.r.item(),
            "prior_concentrations": (test.means / unit) ** 2,
            "prior_weights": np.exp(test.log_weights),
        }
        return Outcome(
            statistic(test, null).item(),
            self.pvalues(null).item(),
            test.critical_value(self.alpha),
            details,
        )


def statistic(test: NeymanPearson, nulls: Nulls) -> Array:
    """Return the statistic at nulls that share this test."""
    return test.statistic(nulls.s, nulls.score, finite_r(nulls)[:, 0])
