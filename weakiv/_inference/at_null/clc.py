r"""Linear combination tests with a given weight a (Andrews 2013, §4).

.. math:: K + a J \sim \chi^2_p + a \chi^2_{k-p}

given D, for any a that depends on the data through D alone. It is a number, or (N,).
"""

from dataclasses import dataclass

from weakiv import _checks
from weakiv._distributions.chi_square import mixture_quantile, mixture_tail
from weakiv._inference.base import Outcome, Test, pivots
from weakiv._moments.process import Nulls
from weakiv._typing import Array


def combination_pvalues(nulls: Nulls, weight: Array | float) -> Array:
    """Return the p-value of K + weight * J at each null."""
    k, p = nulls.process.k, nulls.process.p
    return mixture_tail(nulls.k + weight * nulls.j, weight, p, k - p)


def combination_outcome(null: Nulls, weight: float, alpha: float) -> Outcome:
    """Return the test on K + weight * J at a single null."""
    k, p = null.process.k, null.process.p
    return Outcome(
        (null.k + weight * null.j).item(),
        combination_pvalues(null, weight).item(),
        mixture_quantile(alpha, weight, p, k - p),
        pivots(null) | {"weight": weight},
    )


@dataclass(frozen=True, kw_only=True)
class CLC(Test):
    """The linear combination test with a fixed weight."""

    label = "CLC"
    at_null = True
    weight: float = 0.5

    def __post_init__(self) -> None:
        _checks.number("weight", self.weight, 0, 1)

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return combination_pvalues(nulls, self.weight)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        return combination_outcome(null, float(self.weight), self.alpha)
