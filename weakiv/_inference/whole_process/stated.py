"""Checks of means that a user states in a model's own units."""

from typing import Any

import numpy as np

from weakiv._exceptions import UnavailableError
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared, transpose, whitener
from weakiv._numerics.tolerances import NEARLY_REDUNDANT
from weakiv._typing import Array


def read_stated(what: str, value: Any) -> Array:
    """Return a copy of finite numbers."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = None
    if value is None or array is None:
        raise ValueError(
            f"{what} must be an array of numbers, not {type(value).__name__}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or inf. It must hold finite numbers only.")
    return array


def check_own_units(what: str, process: MomentProcess) -> None:
    """Refuse a process whose moments are not in units that the user knows."""
    if process.own_units is None:
        raise UnavailableError(
            f"{what} needs moments in units that you can state. So it is for the regressors of "
            "linear IV, for GMM and for minimum distance, and not with nuisance='strong'."
        )


def whitener_of_d(nulls: Nulls, what: str, mend: str) -> Array:
    """Return the matrices that scale D's stacked columns to unit covariance."""
    moments = nulls.moments
    own = moments.noise[:, 1:].reshape(len(nulls), -1, moments.noise.shape[-1])
    scale = whitener(own @ transpose(own), NEARLY_REDUNDANT)
    explained = squared(moments.slope).reshape(len(nulls), -1)
    singular = np.isnan(scale).any(axis=(1, 2)) | (
        squared(own) < NEARLY_REDUNDANT * explained
    ).any(axis=1)
    if singular.any():
        raise UnavailableError(
            f"{what} needs a covariance of the moments and their derivatives that is not singular, "
            f"and at {nulls.theta[singular][0]} it is. Some derivative has no noise, or is a "
            f"combination of the others and the moments. {mend}"
        )
    return scale
