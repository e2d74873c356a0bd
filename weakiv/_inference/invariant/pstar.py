r"""The nonsimilar P* test (Andrews, Moreira and Stock 2004, §8.2).

.. math:: P^* = e^{-\kappa/2} \frac{B(\kappa \xi_+) + B(\kappa \xi_-)}{2 B(\kappa Q_T)},
          \qquad \xi_\pm = Q_S \pm 2 Q_{ST} + Q_T,

with B the Bessel term of ``_distributions.bessel``. Its log is (N,) at N nulls.
"""

from dataclasses import dataclass

import numpy as np

from weakiv import _checks
from weakiv._distributions.bessel import log_pstar, pstar_law
from weakiv._inference.base import Outcome, Test, pivots
from weakiv._inference.invariant.base import check_invariant, finite_r
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

# By k. The paper's choices at 2, 5 and 10 are nearly a line in log k, which the rest extend.
_KAPPA = {1: 1, 2: 2, 5: 3.25, 10: 4.25, 10_000: 14}


@dataclass(frozen=True, kw_only=True)
class PStar(Test):
    """P* against its largest quantile over the strength of the instruments."""

    label = "P*"
    kappa: float | None = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_invariant(self.label, process)

    def _kappa(self, k: int) -> float:
        if self.kappa is not None:
            return _checks.number("kappa", self.kappa, 0.01, 100)
        return float(np.interp(np.log(k), np.log(list(_KAPPA)), list(_KAPPA.values())))

    def _log_statistic(self, nulls: Nulls) -> Array:
        k = nulls.process.k
        return log_pstar(nulls.s, nulls.score, finite_r(nulls)[:, 0], k, self._kappa(k))

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        levels, tails = pstar_law(nulls.process.k, self._kappa(nulls.process.k))
        return np.exp(np.interp(self._log_statistic(nulls), levels, tails))

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        kappa, log = self._kappa(null.process.k), self._log_statistic(null).item()
        levels, tails = pstar_law(null.process.k, kappa)
        critical = np.exp(np.interp(-np.log(self.alpha), -tails, levels))
        details = pivots(null) | {
            "r": null.r.item(),
            "kappa": kappa,
            "log_statistic": log,
        }
        return Outcome(
            np.exp(min(log, 700)), self.pvalues(null).item(), critical, details
        )
