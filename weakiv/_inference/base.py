"""What every test provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

SIDES = {"two-sided": 0, "larger": 1, "smaller": -1}
# A search does not compute a p-value whose bound is below the first share of alpha. It
# climbs the bound instead, lowered by the second so that it stays below computed ones.
HOPELESS, DEMOTED = 1 / 20, 1e-6
_BATCH, _SIMULATED_BATCH = 512, 64  # nulls that go to a worker at a time


@dataclass(frozen=True)
class Outcome:
    """A test at one null value."""

    statistic: float
    pvalue: float
    critical_value: float
    details: dict[str, Any] = field(default_factory=dict)
    mc_error: float = 0.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Test(ABC):
    """A test with its options. The fields are the options that users may pass."""

    label: ClassVar[str]
    falls_with_s: ClassVar[bool] = False  # whether only S decides the p-value
    # Whether the p-value also has narrow peaks where S is stationary but not least.
    spiky: ClassVar[bool] = False
    # Whether it aims at stated alternatives, so that its p-value can peak where S is high.
    aimed: ClassVar[bool] = False
    # Whether the p-value is smooth in the null, and high only where S is low.
    follows_s: ClassVar[bool] = False
    # Whether it needs only g and D at the null, and nothing else of the process.
    at_null: ClassVar[bool] = False
    alpha: float

    @property
    def simulated(self) -> bool:
        """Whether the test takes draws."""
        return False

    @property
    def tolerance(self) -> float:
        """How closely to solve for the ends of a set, in standard errors."""
        return 1e-5 if self.simulated else 1e-12

    @property
    def batch(self) -> int:
        """The most nulls that go to a worker at a time."""
        return _SIMULATED_BATCH if self.simulated else _BATCH

    @property
    def threshold(self) -> float:
        """A level that gives the same verdicts, and at which the p-value never rests."""
        return self.alpha

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        process.require(f"The {self.label} test")

    def simplest(self, process: MomentProcess) -> "Test":
        """Return a cheaper or exact test that is known to be the same, or this one."""
        return self

    def on(self, process: MomentProcess) -> "Test":
        """Return the test that does the work on this process, after checking it."""
        if process.calibration:
            process.calibration.require(self.alpha)
        self.check(process)
        test = self.simplest(process)
        test.check(process)
        return test

    def powerless(self, process: MomentProcess) -> str:
        """Say why the test could reject no null whatever the data, or return nothing."""
        # No two-sided test needs less of S than the K test does.
        return below_ceiling(self.label, chi2_quantile(self.alpha, process.p), process)

    def level_of_s(self, process: MomentProcess) -> float | None:
        """Return the largest S that is accepted, if S alone decides."""
        return None

    def parts(self, process: MomentProcess) -> list["Test"]:
        """Return tests with smooth p-values, all of which must accept for this one to."""
        return [self]

    @abstractmethod
    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""

    def screened(self, nulls: Nulls) -> Array:
        """Return p-values that may be approximate, but only where the verdict is clear."""
        return self.pvalues(nulls)

    def ceiling(self, nulls: Nulls) -> Array:
        """Return a cheap upper bound on the p-values, which falls as S rises."""
        return np.ones(len(nulls))

    def for_climbing(self, nulls: Nulls) -> Array:
        """Return p-values for a search: where ``ceiling`` is far below alpha, less."""
        out = self.ceiling(nulls)
        hopeful = out > HOPELESS * self.alpha
        out[hopeful] = self.pvalues(nulls[hopeful]) if hopeful.any() else 0
        return np.where(hopeful, out, out * DEMOTED)

    def prepare(self, process: MomentProcess) -> None:
        """Build what all nulls share, before the work is split."""
        return

    def over(
        self, process: MomentProcess, theta: Array, *, screen: bool = False
    ) -> Array:
        """Return p-values at any number of nulls, NaN where the moments are not finite."""
        self.prepare(process)
        reached = process.reaches(theta)
        if reached.all():
            return self.at_nulls(process, theta, screen)
        pvalues = np.zeros(len(theta))
        if reached.any():
            pvalues[reached] = self.at_nulls(process, theta[reached], screen)
        return pvalues

    def at_nulls(self, process: MomentProcess, theta: Array, screen: bool) -> Array:
        """Do the work of ``over``, at nulls that some parameter values satisfy."""
        function = where_defined(self.screened if screen else self.pvalues)
        is_light = self.falls_with_s and not process.calibration
        return process.map(function, theta, self.batch, light=is_light)

    def grid(self, process: MomentProcess) -> Array | None:
        """Return coordinates at which to look for a set, if the test has its own."""
        return None

    @abstractmethod
    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""


@dataclass(frozen=True, kw_only=True)
class Sided(Test):
    """A test that has one-sided forms."""

    alternative: str = "two-sided"

    @property
    def side(self) -> int:
        """1 if the alternative is larger than the null, -1 if smaller, 0 if either."""
        return SIDES[_checks.choice("alternative", self.alternative, SIDES)]

    def powerless(self, process: MomentProcess) -> str:
        """Say why a two-sided test could reject no null, or return nothing."""
        return "" if self.side else super().powerless(process)

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        super().check(process)
        if self.side and process.p > 1:
            raise ValueError(
                f"alternative={self.alternative!r} needs a single parameter. Name one, "
                "with nuisance='strong'."
            )


def below_ceiling(label: str, critical: float, process: MomentProcess) -> str:
    """Say so if a statistic that S bounds cannot reach its critical value."""
    if process.calibration or process.largest_s >= critical:
        return ""
    units = (
        f"{process.clusters} clusters or periods" if process.clusters else "so few rows"
    )
    return (
        f"The {label} test can never reject here. With {units} its statistic cannot "
        f"exceed {process.largest_s:.3g}, and the critical value is {critical:.3g}. Use "
        "small_sample=True, fewer instruments, or a covariance with more independent units."
    )


def pivots(null: Nulls) -> dict[str, Any]:
    """Return S, K and J at a single null, for an outcome's details."""
    return {"S": null.s.item(), "K": null.k.item(), "J": null.j.item()}


def where_defined(function: Callable[[Nulls], Array]) -> Callable[[Nulls], Array]:
    """Return the function with NaN at nulls where the moments are not finite."""

    def guarded(nulls: Nulls) -> Array:
        out = np.full(len(nulls), np.nan)
        defined = np.isfinite(nulls.s) if len(nulls) else np.zeros(0, dtype=bool)
        if defined.any():
            out[defined] = function((nulls if defined.all() else nulls[defined]).tested)
        return out

    return guarded
