"""Whether a sample is effectively small, and what to tell the user."""

from typing import NamedTuple

import numpy as np

from weakiv._moments.process import MomentProcess
from weakiv._typing import Array

NO_ROWS = (
    "small_sample=True needs each row's or cluster's part in the covariance, and this model "
    "has only estimates. Leave it out, or fit the model to the data."
)
# With this many units for each of k + 2, an uncalibrated 5% AR test rejects 4.5% or more.
_ENOUGH = 20
_TOO_FEW = 6  # with fewer equal units, all their signs agree in over 5% of samples


class Size(NamedTuple):
    """The effective number of units, their name, and the number of moments."""

    effective: float
    noun: str
    k: int

    @property
    def is_small(self) -> bool:
        """Whether the asymptotic tests are likely to miss their level."""
        # The AR test allows for few cosines anyway, and the others say that they do not.
        return self.noun != "cosines" and self.effective < _ENOUGH * (self.k + 2)

    def __str__(self) -> str:
        return f"{self.effective:,.0f} effective {self.noun}"

    def cautions(self, calibrated: bool) -> list[str]:
        """Say that the tests should be calibrated, or that even then they can tell little."""
        told = []
        if self.is_small and not calibrated:
            told.append(
                f"The sample is effectively small: {self}. The tests can then reject too often or "
                "too seldom, and lose power. Fit with small_sample=True."
            )
        if round(self.effective) < _TOO_FEW:
            told.append(
                f"With only {self}, even calibrated tests have little power, and hold their "
                "level only roughly."
            )
        return told


def size_of(process: MomentProcess, estimate: Array) -> Size | None:
    """Return the size of a calibrated process's sample, at the estimate."""
    calibration = process.calibration
    assert calibration
    effective = calibration.effective(process.at(estimate[None])).item()
    return (
        Size(effective, calibration.noun, process.k) if np.isfinite(effective) else None
    )
