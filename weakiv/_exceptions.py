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


class InapplicableError(UnavailableError, AttributeError):
    """A result was asked for what only other kinds have. ``hasattr`` is still False for it."""


class MemoryLimitError(MemoryError, ValueError):
    """The work would pass the memory limit, and was not started."""


def depth_of_caller() -> int:
    """Return how many calls lie between the one that asks and the first outside the package."""
    depth = 0
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "weakiv":
        depth, frame = depth + 1, frame.f_back
    return depth


def warn(message: str, category: type[WeakIVWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    warnings.warn(message, category, stacklevel=1 + depth_of_caller())
