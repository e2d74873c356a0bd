r"""The engine of all tests whose law is found given what is independent of g.

Under the null :math:`g = \rho u`, with :math:`\rho^2 \sim \chi^2_k` and u uniform on the
sphere. So for a statistic R (Andrews and Mikusheva 2016, Theorem 1),

.. math:: p = \sum_b w_b \, P(R(\rho u_b) \ge R(g)).

Each direction is a *ray*; see ``_distributions.rays``. Tails are (N, B), for B rays.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._distributions.rays import FINE, Rays, mass, passages, sobol_rays
from weakiv._distributions.roots import open_quantile
from weakiv._inference.base import Outcome, Test, pivots
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array
from weakiv._work import charge, tick

_LEAST_PVALUE = 1e-300  # a p-value is never reported as 0
# The work of a batch of nulls, and of each of its floats.
_PER_STEP, _PER_FLOAT = 2e5, 2
_BATCH = 2**18  # floats in the arrays of one batch of nulls
# With several parameters each draw meets ten times the nodes, so there are fewer.
_LEAST_DRAWS, _SEVERAL_DRAWS, _FLOATS_PER_DRAW = 64, 512, 500
# A bound below this share of alpha settles a null. The rest of the way is left to the
# draws, so that the root finder sees true p-values on both sides of an end.
_REJECTED = 0.7
_UNSEEN = 0.2  # times alpha: the error of a pilot in which no ray has any tail
# A pilot settles a null that is this many errors of independent draws from alpha. Sobol
# points err far less than those in few dimensions, and about as much in many.
_FEW_MOMENTS, _FEW_MARGIN, _MANY_MARGIN = 6, 2, 3

Tails = Callable[[Array], Array]


@dataclass(frozen=True)
class Law:
    """A statistic at N nulls, and its conditional null law.

    ``on(rays)`` is a function that takes N thresholds to the probability, along each
    ray, that the statistic is at least as large.
    """

    statistic: Array
    on: Callable[[Rays], Tails]


def searched(
    along: Callable[[Array], Array],
    k: int,
    grid: tuple[float, ...] = FINE,
    steps: int = 25,
) -> Tails:
    """Return the tails of a statistic that is given as a function of the radius."""

    def tails(threshold: Array) -> Array:
        return mass(
            passages(lambda rho: along(rho) - threshold[:, None], k, grid, steps), k
        )

    return tails


def batches(count: int, floats: int) -> Iterator[slice]:
    """Cut nulls into batches whose arrays stay in the processor's cache."""
    step = max(_BATCH // floats, 1)
    for at in range(0, count, step):
        tick()
        charge(_PER_STEP + _PER_FLOAT * min(step, count - at) * floats)
        yield slice(at, at + step)


@dataclass(frozen=True, kw_only=True)
class Conditional(Test):
    """A test that compares a statistic with its conditional law."""

    @abstractmethod
    def rays(self, process: MomentProcess) -> Rays:
        """Return the directions to average over."""

    @abstractmethod
    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        return 8

    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""
        rays, out = self.rays(nulls.process), np.empty(len(nulls))
        _ = nulls.frame  # for all batches at once
        for rows in batches(len(nulls), len(rays) * self.width(nulls.process)):
            law = self.law(nulls[rows])
            out[rows] = law.on(rays)(law.statistic) @ rays.weights
        return np.clip(out, _LEAST_PVALUE, 1)

    def screened(self, nulls: Nulls) -> Array:
        """Use all the draws only where a bound and a few draws leave the verdict open."""
        process = nulls.process
        rays = self.rays(process)
        if not rays.simulated:
            return self.pvalues(nulls)
        out, pilot = self.ceiling(nulls), rays.pilot
        unsure = np.flatnonzero(out >= _REJECTED * self.alpha)
        if not unsure.size:
            return out
        nulls = nulls[unsure]
        _ = nulls.frame
        close = np.zeros(len(nulls), dtype=bool)
        margin = _FEW_MARGIN if process.k <= _FEW_MOMENTS else _MANY_MARGIN
        for rows in batches(len(unsure), len(pilot) * self.width(process)):
            law = self.law(nulls[rows])
            tails = law.on(pilot)(law.statistic)
            first = out[unsure[rows]] = tails @ pilot.weights
            error = np.sqrt((tails - first[:, None]) ** 2 @ pilot.weights**2)
            error += _UNSEEN * self.alpha / np.sqrt(len(pilot))
            close[rows] = np.abs(first - self.alpha) < margin * error
        out[unsure[close]] = self.pvalues(nulls[close]) if close.any() else 0
        return out

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        rays, law = self.rays(null.process), self.law(null)
        tails = law.on(rays)
        own = tails(law.statistic)[0]

        def tail(x: float) -> float:
            tick()
            return tails(np.array([x]))[0] @ rays.weights

        critical = open_quantile(
            tail,
            self.alpha,
            1e-5 if rays.simulated else 1e-10,
        )
        details = pivots(null) | ({"draws": len(rays)} if rays.simulated else {})
        pvalue = np.clip(own @ rays.weights, _LEAST_PVALUE, 1)
        return Outcome(law.statistic.item(), pvalue, critical, details, rays.error(own))


@dataclass(frozen=True, kw_only=True)
class Draws:
    """The options of anything simulated."""

    default_draws: ClassVar[int] = 2048
    draws: int | None = None
    rng: Any = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            _checks.whole("draws", self.draws, _LEAST_DRAWS)
            _checks.memory(
                _FLOATS_PER_DRAW * self.draws, f"draws={self.draws:,}", "Lower it."
            )
        _ = self.seed

    @cached_property
    def seed(self) -> int:
        """The seed of the draws. A generator is used once, here."""
        return _checks.seed(self.rng)

    def handed_to(self, other: "Draws") -> Any:
        """Return a test that does this one's work, with this one's seed."""
        vars(other)["seed"] = self.seed
        return other


@dataclass(frozen=True, kw_only=True)
class Simulated(Draws, Test):
    """A test that takes draws. They are the same at every null."""

    @property
    def simulated(self) -> bool:
        """Whether the test takes draws."""
        return True

    def count(self, process: MomentProcess) -> int:
        """Return the number of draws. With several parameters each costs far more."""
        return int(
            self.draws or (self.default_draws if process.p == 1 else _SEVERAL_DRAWS)
        )

    def rays(self, process: MomentProcess) -> Rays:
        """Return the directions to average over."""
        return sobol_rays(process.k, process.p, self.count(process), self.seed)
