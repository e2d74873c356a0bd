r"""The priors against which ECS integrates.

On a box the default is uniform. For linear moments it is the reference prior
:math:`\det(\operatorname{tr} \Sigma_{D, ab})^{1/2}`, over the (p, p) traces of the blocks
of D's covariance (Montiel Olea, Result 4). A density is an array (N,).
"""

from typing import Any

import numpy as np

from weakiv._moments.process import MomentProcess, Moments
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array


def reference_density(moments: Moments) -> Array:
    """Return the root determinant of the block traces of D's covariance."""
    noise = moments.noise[:, 1:].reshape(*moments.value[:, 1:].shape[:2], -1)
    return np.sqrt(np.abs(np.linalg.det(noise @ transpose(noise))))


def default_density(process: MomentProcess, coordinates: Array) -> Array:
    """Return the default prior's density in the coordinates of a box."""
    if not process.is_projective:
        return np.ones(len(coordinates))
    return process.map(
        lambda x: reference_density(x.moments), process.values(coordinates)
    )


class Prior:
    """A user's density, for one call. Its values may change between calls."""

    def __init__(self, density: Any) -> None:
        self._density = getattr(density, "pdf", density)
        self.nodes: dict[Any, Any] = {}  # that were laid for it
        if not callable(self._density):
            raise TypeError(
                "prior must be a function that returns a density, or a scipy.stats "
                f"distribution, not {type(density).__name__}."
            )

    def __call__(self, theta: Array, *, partial: bool = False) -> Array:
        """Return the density at each row. Unless ``partial``, some must be positive."""
        density = self._density
        points = theta[:, 0] if theta.shape[1] == 1 else theta
        with np.errstate(all="ignore"):
            try:
                values = None
                if points.ndim == 1:
                    values = np.asarray(density(points.copy()), float)
            except (TypeError, ValueError):  # written for one number at a time
                values = None
            if values is None or values.shape != (len(theta),):
                values = np.array(
                    [density(point) for point in points.copy()], dtype=float
                )
        example = (
            "a density such as scipy.stats.norm(0, 1)"
            if points.ndim == 1
            else f"a joint density of all {theta.shape[1]} parameters, nuisance included"
        )
        if values.size != len(theta) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                "prior must return one finite density, 0 or more, for each parameter value. "
                f"Pass {example}, not a log density."
            )
        if not (partial or values.any()):
            raise ValueError(
                "prior is 0 wherever it was evaluated. Widen it; for a single point use "
                "pqlr_test."
            )
        return values.ravel()
