r"""The wild bootstrap of the AR test, with the null imposed (Davidson and MacKinnon 2010).

.. math:: p = \#\{b : S_b \ge S_0\} / B

over B sign patterns, of which pattern 0 is the data. Statistics are (N, B) at N nulls.
"""

from dataclasses import dataclass

import numpy as np

from weakiv._inference.base import Outcome, Test
from weakiv._inference.conditional import Draws, batches
from weakiv._moments.linear.resampling import SignFlips
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


@dataclass(frozen=True, kw_only=True)
class BootstrapOptions(Draws):
    """What ``ar_test(bootstrap=True)`` takes."""

    label = "Bootstrap AR"
    default_draws = 9999
    alpha: float
    bootstrap: bool = True


@dataclass(frozen=True, kw_only=True)
class BootstrapAR(Test):
    """S against its values when each cluster's null residuals get a random sign."""

    label = BootstrapOptions.label
    flips: SignFlips

    @property
    def simulated(self) -> bool:
        return True

    @property
    def threshold(self) -> float:
        """Half a step below the least p-value that is accepted."""
        count = len(self.flips)
        return float(np.sum(np.arange(count + 1) / count < self.alpha) - 0.5) / count

    def powerless(self, process: MomentProcess) -> str:
        count = len(self.flips)
        if 1 / count < self.alpha:
            return ""
        mend = "Use more clusters." if self.flips.complete else "Raise draws."
        return (
            f"The bootstrap can never reject at this level. It has {count} distinct sign "
            f"patterns, so its least p-value is {1 / count:.3g}. {mend}"
        )

    def pvalues(self, nulls: Nulls) -> Array:
        out = np.empty(len(nulls))
        for rows in batches(len(nulls), self.flips.cov.size):
            s = self.flips.statistics(nulls.theta[rows])
            # Row 0 is the data, which count as one of the draws.
            out[rows] = np.mean(s >= s[:, :1] * (1 - 1e-10), axis=1)
        return out

    def outcome(self, null: Nulls) -> Outcome:
        s, pvalue = self.flips.statistics(null.theta)[0], self.pvalues(null).item()
        critical = np.sort(s)[-int(np.ceil(self.alpha * len(s) - 1e-9))]
        error = 0 if self.flips.complete else np.sqrt(pvalue * (1 - pvalue) / len(s))
        return Outcome(
            s[0], pvalue, critical, {"S": float(s[0]), "draws": len(s) - 1}, error
        )
