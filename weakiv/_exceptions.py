"""Warnings and errors."""

import sys
import warnings
from types import FrameType


class WeakIVWarning(UserWarning):
    """Base class of the package's warnings."""


class CollinearityWarning(WeakIVWarning):
    """Collinear controls or instruments were dropped."""


class CovarianceWarning(WeakIVWarning):
    """A covariance rests on few clusters or a broken series, or was repaired."""


class DataWarning(WeakIVWarning):
    """The data hold something that may not be meant, such as the log of -1."""


class SearchWarning(WeakIVWarning):
    """A search did not converge, ended on a bound, or met moments that are not finite."""


class UnavailableError(ValueError):
    """A statistic does not exist for this fit, as with too few clusters."""


class MemoryLimitError(MemoryError, ValueError):
    """The work would pass the memory limit, and was not started."""


def warn(message: str, category: type[WeakIVWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "weakiv":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
