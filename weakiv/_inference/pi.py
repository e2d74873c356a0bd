r"""The plug-in minimax regret test (Andrews 2013, §6 and Appendix D).

It is the test on K + a J, with

.. math:: a = \arg\min_a \max_m \left[\max_{a'} \beta(a', m) - \beta(a, m)\right].

Here beta is the power when g has mean m, averaged over L draws of D about an estimate of
its mean. The H means that the alternatives imply make the draws an array (N, H, L).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._distributions.power_table import PowerTable, power_table
from weakiv._distributions.rays import REPLICATES, sobol_normals, standard_error
from weakiv._inference.base import Outcome
from weakiv._inference.clc import combination_outcome, combination_pvalues
from weakiv._inference.conditional import Simulated, batches
from weakiv._inference.implied import along_curve, over_cells
from weakiv._inference.whole_process import Redrawn
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared, transpose
from weakiv._search.alternatives import alternatives
from weakiv._typing import Array

PLUG_INS = ("positive_part", "mle", "krs", "raw")
_HALVINGS = 36  # of the bracket of width 2 around the MLE: 10 digits
_TRACE = 1e-8  # the least share of r that a plug-in keeps
_OVERFLOW = 1000  # with r this far above k, the KRS correction is zero to all digits
_BESSEL_RANGE = 1e-3, 1e8  # where their ratio is finite; the first is times k
_R_RANGE = 1e-12, 1e12  # outside it, no plug-in changes the weight
_FLOATS = 48  # that one draw takes at one null
# A statistic this near to a tabulated critical value needs its own weight.
_DOUBT = 0.05


def noncentrality(r: Array, k: int, plug_in: str) -> Array:
    """Estimate the noncentrality of r, which is chi-square(k) (Andrews 2013, §6.1)."""
    if plug_in == "raw":
        return r
    excess = np.maximum(r - k, 0)
    if plug_in == "krs":  # the printed series alternates, and cancels all its digits
        return (
            r - k + k / special.hyp1f1(1, k / 2 + 1, np.minimum(r, _OVERFLOW + k) / 2)
        )
    if plug_in == "mle":
        low, high = excess, np.where(r > k, excess + 2, 0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            x = np.clip(np.sqrt(middle * r), _BESSEL_RANGE[0] * k, _BESSEL_RANGE[1])
            short = (
                middle < r * (special.ive(k / 2, x) / special.ive(k / 2 - 1, x)) ** 2
            )
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low
    return excess


@dataclass(frozen=True, kw_only=True)
class PI(Simulated):
    """K + a J, with the weight that has the least maximum regret given D."""

    label = "PI"
    default_draws = 512
    plug_in: str | None = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        shrinks = self._plug_in(process) != "raw" and process.k > process.p
        process.require("The PI test", derivatives=shrinks)

    def _plug_in(self, process: MomentProcess) -> str:
        if self.plug_in is None:
            return "positive_part" if process.is_line else "raw"
        plug_in = _checks.choice("plug_in", self.plug_in, PLUG_INS)
        if plug_in != "raw" and not process.is_line:
            raise ValueError(
                f"plug_in={plug_in!r} is for linear IV with one endogenous regressor. "
                "Leave it out, to use D itself."
            )
        return plug_in

    def prepare(self, process: MomentProcess) -> None:
        """Build what all nulls share, before the work is split."""
        if process.k > process.p and not process.is_line:
            alternatives(process)

    def _table(self, process: MomentProcess) -> PowerTable:
        return power_table(process.k, process.p, self.alpha)

    def _geometry(self, nulls: Nulls) -> tuple[Array, Array]:
        """Return the implied means' lengths (N, H), and cosines with D* (N, H, L)."""
        process, frame, moments = nulls.process, nulls.frame[:, None], nulls.moments
        k, p = process.k, process.p
        longest, mean_d = self._table(process).longest, nulls.d
        if self._plug_in(process) != "raw":
            r = np.clip(nulls.r, *_R_RANGE)
            # With no signal left, a trace of it still says in which direction to look.
            kept = np.maximum(noncentrality(r, k, self._plug_in(process)) / r, _TRACE)
            mean_d = np.sqrt(kept)[:, None, None] * mean_d
        if process.is_line:
            means = along_curve(moments.slope[:, 0], mean_d[:, 0], longest) @ transpose(
                nulls.frame
            )
        else:
            nodes = alternatives(process)
            redrawn = Redrawn(nulls, nodes.moments, nodes.basis, derivatives=True)
            means = over_cells(redrawn.h, redrawn.a, nodes.half_widths, longest)

        noise = (frame @ moments.noise[:, 1:]).reshape(len(nulls), p * k, -1)
        values, vectors = np.linalg.eigh(noise @ transpose(noise))
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ transpose(vectors)
        drawn = (root @ sobol_normals(p * k, self.count(process), self.seed).T).reshape(
            len(nulls), p, k, -1
        )
        drawn += frame @ mean_d[..., None]
        lengths = np.sqrt(squared(means))
        unit = means / np.maximum(lengths, 1e-300)[..., None]
        shares = np.zeros((*lengths.shape, drawn.shape[-1]))
        for j in range(p):  # Gram-Schmidt, for all draws at once
            column = drawn[:, j] / np.sqrt(
                np.sum(drawn[:, j] ** 2, 1, keepdims=True) + 1e-300
            )
            overlap = np.sum(drawn[:, j + 1 :] * column[:, None], axis=2, keepdims=True)
            drawn[:, j + 1 :] -= overlap * column[:, None]
            shares += (unit @ column) ** 2
        return lengths, np.sqrt(shares)

    def weights(self, nulls: Nulls) -> Array:
        """Return the minimax regret weight at each null."""
        out = np.ones(len(nulls))
        if nulls.process.k > nulls.process.p:
            table = self._table(nulls.process)
            _ = nulls.moments, nulls.frame  # for all batches at once
            for rows in batches(len(nulls), _FLOATS * self.count(nulls.process)):
                power = table.average(*self._geometry(nulls[rows]))
                out[rows] = table.minimax(power)[0]
        return out

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return np.maximum(combination_pvalues(nulls, self.weights(nulls)), 1e-300)

    def screened(self, nulls: Nulls) -> Array:
        """Solve for the weight only where the verdict depends on it."""
        weights = np.full(len(nulls), 0.5)
        if nulls.process.k > nulls.process.p:
            table = self._table(nulls.process)
            excess = (
                nulls.k[:, None] + nulls.j[:, None] * table.weights - table.critical
            )
            close = (excess.max(axis=1) > -_DOUBT) & (excess.min(axis=1) < _DOUBT)
            weights[close] = self.weights(nulls[close])
        return combination_pvalues(nulls, weights)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        weight, regret, error = np.ones(1), np.zeros(1), 0.0
        if null.process.k > null.process.p:
            table, (lengths, cosines) = self._table(null.process), self._geometry(null)
            each = np.vstack(
                [table.average(lengths, x) for x in np.split(cosines, REPLICATES, 2)]
            )
            weight, regret = table.minimax(each.mean(axis=0, keepdims=True))
            # The jackknife, since the weight is far from linear in the draws.
            others = table.minimax((each.sum(axis=0) - each) / (REPLICATES - 1))[0]
            error = standard_error(combination_pvalues(null, others)) * (REPLICATES - 1)
        found = combination_outcome(null, weight.item(), self.alpha)
        details = {"max_regret": regret.item(), "plug_in": self._plug_in(null.process)}
        pvalue = max(found.pvalue, 1e-300)
        return replace(
            found, pvalue=pvalue, details=found.details | details, mc_error=error
        )
