"""What every test provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from weakiv import _checks
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

SIDES = {"two-sided": 0, "larger": 1, "smaller": -1}


@dataclass(frozen=True)
class Outcome:
    """A test at one null value."""

    statistic: float
    pvalue: float
    critical_value: float
    details: dict[str, Any] = field(default_factory=dict)
    mc_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Test(ABC):
    """A test with its options. The fields are the options that users may pass."""

    label: ClassVar[str]
    simulated: ClassVar[bool] = False
    alpha: float

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        process.require(f"The {self.label} test")

    def simplest(self, process: MomentProcess) -> "Test":
        """Return a cheaper or exact test that is known to be the same, or this one."""
        return self

    def parts(self, process: MomentProcess) -> list["Test"]:
        """Return tests with smooth p-values, all of which must accept for this one to."""
        return [self]

    @abstractmethod
    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""

    def screened(self, nulls: Nulls) -> Array:
        """Return p-values that may be rough, but only where the verdict is clear."""
        return self.pvalues(nulls)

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

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        super().check(process)
        if self.side and process.p > 1:
            raise ValueError(
                f"alternative={self.alternative!r} needs a single parameter. Name one, "
                "with nuisance='strong'."
            )


def pivots(null: Nulls) -> dict[str, Any]:
    """Return S, K and J at a single null, for an outcome's details."""
    return {"S": null.s.item(), "K": null.k.item(), "J": null.j.item()}
