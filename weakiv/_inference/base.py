"""What every test provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array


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
    alpha: float

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        process.require(f"The {self.label} test")

    def parts(self, process: MomentProcess) -> list["Test"]:
        """Return tests with smooth p-values, all of which must accept for this one to."""
        return [self]

    @abstractmethod
    def pvalues(self, nulls: Nulls) -> Array:
        """Return the p-value at each null."""

    @abstractmethod
    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""


def pivots(null: Nulls) -> dict[str, Any]:
    """Return S, K and J at a single null, for an outcome's details."""
    return {"S": null.s.item(), "K": null.k.item(), "J": null.j.item()}
