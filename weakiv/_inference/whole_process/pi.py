r"""The minimax regret tests, MMRU and PI (Andrews 2013, §6 and Appendix D).

Each is the test on K + a J, with

.. math:: a = \arg\min_a \max_m \left[\max_{a'} \beta(a', m) - \beta(a, m)\right].

Here beta is the power when g has mean m, averaged over L draws of D about its stated or
estimated mean. The H means that the alternatives imply make the draws an array (N, H, L).

Those means come from h, moved by its regression on D to where D is at that mean. For linear
moments h is a function of D, so this is exact.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_tail
from weakiv._distributions.power_table import PowerTable, power_table
from weakiv._distributions.rays import REPLICATES, sobol_normals, standard_error
from weakiv._inference.at_null.clc import combination_outcome, combination_pvalues
from weakiv._inference.base import DEMOTED, HOPELESS, Outcome
from weakiv._inference.conditional import Simulated, batches
from weakiv._inference.whole_process.base import Redrawn
from weakiv._inference.whole_process.implied import (
    PILOT_STEPS,
    STEPS,
    along_curve,
    over_cells,
)
from weakiv._inference.whole_process.plug_in import PLUG_INS, shrunk
from weakiv._inference.whole_process.stated import (
    check_own_units,
    read_stated,
    whitener_of_d,
)
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared, transpose
from weakiv._search.nodes.alternatives import alternatives
from weakiv._typing import Array

# The floats that one draw takes at one null, and on a line for each moment.
_FLOATS, _LINE_FLOATS = 48, 4
# A statistic this near to a tabulated critical value needs its own weight.
_DOUBT = 0.02
# A bound on a pilot's error in the root of the weight. At 9,600 nulls of random covariances, with 2
# to 20 instruments, the median error was 0.005 and the largest 0.11.
_PILOT_ERROR, _AROUND = 0.12, np.linspace(-1, 1, 7)
_WORTH_A_PILOT = 8  # nulls
# A variance of D, as a share of the largest, that is rounding.
_NOISELESS_DIRECTION = 1e-10


@dataclass(frozen=True, kw_only=True)
class MinimaxRegret(Simulated):
    """K + a J, with the weight that has the least maximum regret given the mean of D."""

    default_draws = 512

    @abstractmethod
    def mean_of_d(self, nulls: Nulls) -> Array:
        """Return the mean of D that the weight is chosen for, (N, p, k)."""

    def prepare(self, process: MomentProcess) -> None:
        """Build what all nulls share, before the work is split."""
        if process.k > process.p and not process.is_line:
            alternatives(process)

    def _table(self, process: MomentProcess) -> PowerTable:
        return power_table(process.k, process.p, self.alpha)

    def _geometry(self, nulls: Nulls, *, pilot: bool = False) -> tuple[Array, Array]:
        """Return the implied means, (N, H, k), and a basis of each draw of D, (N, p, L, k)."""
        process, mean_d = nulls.process, self.mean_of_d(nulls)
        longest = self._table(process).longest
        normals = sobol_normals(process.p * process.k, self.count(process), self.seed)
        if pilot:
            normals = normals[: len(normals) // REPLICATES]
        if process.is_line:
            steps = PILOT_STEPS if pilot else STEPS
            means = along_curve(nulls.moments.slope[:, 0], mean_d[:, 0], longest, steps)
            means = means @ transpose(nulls.frame)
        else:
            means = _implied_by_nodes(nulls, mean_d, longest)
        return means, _spans(nulls, mean_d, normals)

    def weights(self, nulls: Nulls, *, pilot: bool = False) -> Array:
        """Return the minimax regret weight at each null, or a pilot's guess at it."""
        out, process = np.ones(len(nulls)), nulls.process
        if process.k > process.p:
            table = self._table(process)
            _ = nulls.moments, nulls.frame  # for all batches at once
            floats = process.k * _LINE_FLOATS if process.is_line else _FLOATS
            draws = self.count(process) // (REPLICATES if pilot else 1)
            for rows in batches(len(nulls), floats * draws):
                power = table.average(*self._geometry(nulls[rows], pilot=pilot))
                out[rows] = table.minimax(power)[0]
        return out

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        return np.maximum(combination_pvalues(nulls, self.weights(nulls)), 1e-300)

    def screened(self, nulls: Nulls) -> Array:
        """Solve for the weight only where the verdict depends on it.

        On a line a pilot comes first, with an eighth of the draws and a quarter of the means.
        """
        weights = np.full(len(nulls), 0.5)
        if nulls.process.k > nulls.process.p:
            table = self._table(nulls.process)
            close = _in_doubt(nulls, table, table.weights)
            if nulls.process.is_line and close.sum() > _WORTH_A_PILOT:
                near = nulls[close]
                weights[close] = self.weights(near, pilot=True)
                roots = np.sqrt(weights[close, None]) + _PILOT_ERROR * _AROUND
                close[close] = _in_doubt(near, table, roots.clip(0, 1) ** 2)
            weights[close] = self.weights(nulls[close])
        return combination_pvalues(nulls, weights)

    def for_climbing(self, nulls: Nulls) -> Array:
        """Return p-values for a search: where those of K and S are both far below alpha, less."""
        of_s = chi2_tail(nulls.s, nulls.process.k)
        of_k = chi2_tail(nulls.k, nulls.process.p)
        out, hopeful = DEMOTED * of_s, np.maximum(of_s, of_k) > HOPELESS * self.alpha
        if hopeful.any():
            out[hopeful] = self.pvalues(nulls[hopeful])
        return out

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        weight, regret, error = np.ones(1), np.zeros(1), 0.0
        if null.process.k > null.process.p:
            table, (means, spans) = self._table(null.process), self._geometry(null)
            each = np.vstack(
                [table.average(means, x) for x in np.split(spans, REPLICATES, 2)]
            )
            weight, regret = table.minimax(each.mean(axis=0, keepdims=True))
            # The jackknife, since the weight is far from linear in the draws.
            others = table.minimax((each.sum(axis=0) - each) / (REPLICATES - 1))[0]
            error = standard_error(combination_pvalues(null, others)) * (REPLICATES - 1)
        found = combination_outcome(null, weight.item(), self.alpha)
        details = {"max_regret": regret.item()}
        pvalue = max(found.pvalue, 1e-300)
        return replace(
            found, pvalue=pvalue, details=found.details | details, mc_error=error
        )


def _in_doubt(nulls: Nulls, table: PowerTable, weights: Array) -> Array:
    """Mark the nulls at which these weights do not all give the same clear verdict."""
    excess = (
        nulls.k[:, None] + nulls.j[:, None] * weights - table.critical(np.sqrt(weights))
    )
    return (excess.max(axis=1) > -_DOUBT) & (excess.min(axis=1) < _DOUBT)


def _implied_by_nodes(nulls: Nulls, mean_d: Array, longest: float) -> Array:
    """Return the means that the shared alternatives imply, in the basis of each null's frame."""
    nodes = alternatives(nulls.process)
    redrawn = Redrawn(nulls, nodes.moments, nodes.basis, derivatives=True)
    h = redrawn.h
    if (mean_d != nulls.d).any():
        shocks = _shocks(nulls.moments.noise[:, 1:], mean_d - nulls.d)
        shocks = shocks if nodes.basis is None else shocks @ nodes.basis
        h = h + np.tensordot(shocks, nodes.moments.noise, axes=(1, -1))
    return over_cells(h, redrawn.a, nodes.half_widths, longest)


def _spans(nulls: Nulls, mean_d: Array, normals: Array) -> Array:
    """Draw D about a mean, and return an orthonormal basis of each draw, (N, p, L, k)."""
    (count, p, k), frame = mean_d.shape, nulls.frame[:, None]
    noise = (frame @ nulls.moments.noise[:, 1:]).reshape(count, p * k, -1)
    values, vectors = np.linalg.eigh(noise @ transpose(noise))
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ transpose(vectors)
    drawn = (root @ normals.T).reshape(count, p, k, -1) + frame @ mean_d[..., None]
    # Gram-Schmidt, for all draws at once.
    for j in range(p):
        column = drawn[:, j]
        column /= np.sqrt(np.sum(column**2, 1, keepdims=True) + 1e-300)
        overlap = np.sum(drawn[:, j + 1 :] * column[:, None], axis=2, keepdims=True)
        drawn[:, j + 1 :] -= overlap * column[:, None]
    return transpose(drawn)


def _shocks(noise: Array, change: Array) -> Array:
    """Return the least shocks, (N, m), that change D by so much."""
    sizes = np.sqrt(squared(noise).sum(axis=2))[..., None] + 1e-300
    flat = (noise / sizes[..., None]).reshape(len(noise), -1, noise.shape[-1])
    inverse = np.linalg.pinv(
        flat @ transpose(flat), _NOISELESS_DIRECTION, hermitian=True
    )
    return ((change / sizes).reshape(len(noise), 1, -1) @ inverse @ flat)[:, 0]


@dataclass(frozen=True, kw_only=True)
class PI(MinimaxRegret):
    """The test that plugs in an estimate of the mean of D."""

    label = "PI"
    plug_in: str | None = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        shrinks = self._plug_in(process) != "raw" and process.k > process.p
        process.require("The PI test", derivatives=shrinks)

    def _plug_in(self, process: MomentProcess) -> str:
        if self.plug_in is None:
            return "positive_part" if process.is_line else "raw"
        return _checks.choice("plug_in", self.plug_in, PLUG_INS)

    def mean_of_d(self, nulls: Nulls) -> Array:
        """Return the estimate."""
        return shrunk(nulls, self._plug_in(nulls.process))

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        found = super().outcome(null)
        return replace(
            found, details=found.details | {"plug_in": self._plug_in(null.process)}
        )


@dataclass(frozen=True, kw_only=True)
class MMRU(MinimaxRegret):
    """The test for a mean of D that the user states."""

    label = "MMRU"
    mean_d: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mean_d", read_stated("mean_d", self.mean_d))

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_own_units("The MMRU test", process)
        process.require("The MMRU test", derivatives=not process.is_line)
        k, p = process.k, process.p
        if self.mean_d.shape != (k, p) and (p > 1 or self.mean_d.shape != (k,)):
            raise ValueError(
                f"mean_d has shape {self.mean_d.shape}, and must have {(k, p)}: one row for each "
                "instrument or moment, and one column for each parameter."
            )
        if not self.mean_d.any():
            raise ValueError(
                "mean_d is all 0, so no test has power and every weight is as good. State a "
                "small mean in the direction that you expect."
            )

    def mean_of_d(self, nulls: Nulls) -> Array:
        """Return the stated mean, standardised at each null."""
        process, units = nulls.process, nulls.process.own_units
        assert units
        if not process.is_line:
            whitener_of_d(
                nulls, "The MMRU test", "Use the PI test, which needs no such mean."
            )
        stated = np.zeros((1, 1 + process.p, process.k))
        stated[0, 1:] = self.mean_d.T
        if process.linear:  # the moments fall with the first stage
            stated = -stated
        points, places = np.unique(nulls.theta, axis=0, return_inverse=True)
        means = [units.standardized(theta, stated)[0, 1:] for theta in points]
        return np.array(means)[places.ravel()]
