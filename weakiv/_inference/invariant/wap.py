r"""Weighted average power tests (Andrews, Moreira and Stock 2004, §4-6 and §8.2).

.. math:: \frac{\sum_j w_j e^{-\lambda_j (c_j^2 + d_j^2) / 2} B(\lambda_j \xi_j)}
               {\sum_j w_j e^{-\lambda_j d_j^2 / 2} B(\lambda_j d_j^2 Q_T)},
          \qquad \xi_j = c_j^2 Q_S + 2 c_j d_j Q_{ST} + d_j^2 Q_T,

over J alternatives :math:`(\beta_j, \lambda_j)`, with B the Bessel term. The terms are
(N, rays, J).
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import elementwise

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._distributions.bessel import log_bessel
from weakiv._distributions.rays import FINE, mass, passages
from weakiv._distributions.roots import open_quantile
from weakiv._inference.base import Outcome, Sided, Test, pivots
from weakiv._inference.conditional import Draws
from weakiv._inference.invariant.base import (
    Invariant,
    bearings_of,
    check_side,
    finite_r,
)
from weakiv._inference.invariant.joint_wap import (
    JointWAP,
    check_joint,
    read_concentration,
)
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

_BATCH = 50  # nulls times points of support, in one search for the unbiased line
_STEPS = 12  # of false position along a ray, inside that search
# The line's slope is sought up to sinh(sinh(this)), beyond any float's need.
_TILT = 25.0


@dataclass(frozen=True, kw_only=True)
class WAP(Draws, Invariant):
    """The log of the likelihood ratio in their Corollary 1, or in eq. 6.5."""

    label = "WAP"
    weights: Any = None
    kind: str = "plain"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weights", copy.deepcopy(self.weights))
        _ = self.form

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        if process.is_line:
            super().check(process)
            _ = self.support
            return
        check_joint(self.label, process)
        if self.form == "unbiased":
            raise ValueError(
                "kind='unbiased' is for one endogenous regressor. Use 'efficient' or 'plain'."
            )

    @property
    def form(self) -> str:
        """The kind, in its standard spelling."""
        return _checks.choice("kind", self.kind, ["plain", "efficient", "unbiased"])

    @cached_property
    def support(self) -> Array:
        """The rows (beta, lambda, weight) that have some weight."""
        try:
            rows = np.atleast_2d(np.array(self.weights, dtype=float))
        except (TypeError, ValueError):
            rows = np.empty((0, 0))
        if rows.ndim == 2 and rows.shape[1] == 2:
            rows = np.column_stack([rows, np.ones(len(rows))])
        if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
            raise ValueError(
                "weights must be finite rows (beta, lambda) or (beta, lambda, weight), "
                "such as [(0.5, 10), (1.0, 10)]."
            )
        if (rows[:, 1] <= 0).any() or (rows[:, 2] < 0).any() or not rows[:, 2].any():
            raise ValueError(
                "In weights, each lambda must be above 0, and the weights must be 0 or "
                "more and not all 0."
            )
        return rows[rows[:, 2] > 0]

    def simplest(self, process: MomentProcess) -> Test:
        """Return the test that does the work."""
        if process.p > 1:
            return self.handed_to(
                JointWAP(
                    alpha=self.alpha,
                    weights=self.weights,
                    kind=self.form,
                    draws=self.draws,
                )
            )
        unbiased = self.form == "unbiased"
        return _Unbiased(alpha=self.alpha, weights=self.weights) if unbiased else self

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        return 4 * len(self.support)

    def statistic(self, s: Array, score: Array, r: Array, nulls: Nulls) -> Array:
        """Return the statistic. The first axis runs over the nulls."""
        beta, strength, weight = self.support.T
        c, d = (x[:, None] * np.sqrt(strength) for x in bearings_of(nulls, beta))
        s, score, r, k = s[..., None], score[..., None], r[..., None], nulls.process.k
        given = np.log(weight) - d**2 / 2
        cross, plain = 2 * c * d * score * np.sqrt(r), c**2 * s + d**2 * r
        terms = log_bessel(np.sqrt(np.abs(plain + cross)), k)
        if self.form == "efficient":
            mirror = log_bessel(np.sqrt(np.abs(plain - cross)), k)
            terms = np.logaddexp(terms, mirror) - np.log(2)
        margin = given + log_bessel(np.sqrt(d**2 * r), k)
        total = np.logaddexp.reduce
        return total(given + terms - c**2 / 2, axis=-1) - total(margin, axis=-1)


@dataclass(frozen=True, kw_only=True)
class _Unbiased(WAP):
    """Their Theorem 5: reject above a line in the score, tilted to be unbiased.

    The p-value is the level at which the data lie on that line.
    """

    table_size = 10

    def pvalues(self, nulls: Nulls) -> Array:
        size = 1 + _BATCH // len(self.support)
        parts = [nulls[at : at + size] for at in range(0, len(nulls), size)]
        found = [self._unbiased(x, self.law(x).statistic, x.score)[0] for x in parts]
        return np.concatenate([np.empty(0), *found])

    def _unbiased(self, nulls: Nulls, height: Array, at: Array) -> tuple[Array, Array]:
        """Return the size and tilt of the unbiased line with this log height at a score."""
        rays, k = self.rays(nulls.process), nulls.process.k
        cosines = rays.directions.T

        def moments(tilt: Array, rows: Array) -> tuple[Array, Array]:
            along = self.along(nulls[rows], rays)

            def excess(rho: Array) -> Array:
                ratio = along(rho) - height[rows, None]
                run = rho * cosines - at[rows, None]
                return _above_line(ratio, run, tilt[:, None])

            found = passages(excess, k, FINE, _STEPS)
            return mass(found, k) @ rays.weights, (
                mass(found, k + 1) * cosines
            ) @ rays.weights

        def imbalance(x: Array, rows: Array) -> Array:
            size, bias = moments(np.sinh(x), rows.astype(int))
            return bias / np.maximum(size * (1 - size), 1e-300)

        every = np.arange(len(nulls))
        found = elementwise.find_root(
            imbalance,
            (-_TILT, _TILT),
            args=(every,),
            tolerances={"xatol": 1e-8, "fatol": 1e-7},
        )
        return np.clip(moments(np.sinh(found.x), every)[0], 1e-300, 1), np.sinh(found.x)

    def boundary(self, nulls: Nulls) -> Callable[[Array, Array, Array], Array]:
        # A convex ratio is lowest near a score of 0, so the line is pinned down there.
        zeros, r = np.zeros(len(nulls)), finite_r(nulls)
        height = self.heights(
            nulls, lambda x, rows: self._unbiased(nulls[rows], x, zeros[rows])[0]
        )
        tilt = self._unbiased(nulls, height, zeros)[1]

        def excess(s: Array, score: Array, rows: Array) -> Array:
            ratio = self.statistic(s[:, None], score[:, None], r[rows], nulls[:1])[:, 0]
            return _above_line(ratio - height[rows], score, tilt[rows])

        return excess

    def outcome(self, null: Nulls) -> Outcome:
        """Report as critical value the height of the line at the observed score."""
        critical = open_quantile(
            lambda x: self._unbiased(null, np.array([x]), null.score)[0].item(),
            self.alpha,
            1e-6,
        )
        details = pivots(null) | {"r": null.r.item()}
        return Outcome(
            self.law(null).statistic.item(),
            self.pvalues(null).item(),
            critical,
            details,
        )


def _above_line(log_ratio: Array, run: Array, tilt: Array) -> Array:
    """Compare a ratio with 1 + sinh(tilt) run, scaled so that nothing overflows."""
    size = np.abs(tilt)
    top = np.maximum(log_ratio, size)
    line = (
        np.exp(-top)
        + np.sign(tilt) * (np.exp(size - top) - np.exp(-size - top)) / 2 * run
    )
    own = np.exp(log_ratio - top)
    return (own - line) / (own + np.abs(line) + 1e-300)


@dataclass(frozen=True, kw_only=True)
class POIS(Draws, Invariant, Sided):
    """The point optimal test: their eq. 5.15 if one-sided, and eq. 6.5 if not."""

    label = "POIS"
    against: Any = None
    concentration: Any = None

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        if not process.is_line:
            check_joint(self.label, process)
            if self.side:
                raise ValueError(
                    "With two regressors there are no sides. For the test that aims at one "
                    "point alone, use wap_test with that point."
                )
            _checks.point("against", self.against, process.p)
            read_concentration("concentration", self.concentration, process.p)
            return
        super().check(process)
        _checks.number("against", self.against)
        if not self.side:
            _checks.positive("concentration", self.concentration)
        elif self.concentration is not None:
            raise ValueError(
                "The one-sided POIS test is optimal for every concentration. Leave "
                "concentration out."
            )

    def simplest(self, process: MomentProcess) -> Test:
        """Return the test that does the work."""
        if self.side:
            return self
        point = [(self.against, self.concentration)]
        test = WAP(alpha=self.alpha, weights=point, kind="efficient", draws=self.draws)
        return self.handed_to(test).simplest(process)

    def statistic(self, s: Array, score: Array, r: Array, nulls: Nulls) -> Array:
        """Return the statistic, or 0 where ``against`` is on the null's side."""
        c, d = (self.side * x for x in bearings_of(nulls, np.array([self.against])))
        k = nulls.process.k
        top = c * (s - k) + 2 * d * np.sqrt(r) * score
        return (c >= 0) * top / np.sqrt(2 * k * c**2 + 4 * d**2 * r)

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        check_side(self, self.against, null)
        return super().outcome(null)
