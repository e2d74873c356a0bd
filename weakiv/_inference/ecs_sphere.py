"""Montiel Olea's ECS test for an over-identified SVAR (Result 6)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._distributions.rays import SPARSE, Rays
from weakiv._exceptions import UnavailableError
from weakiv._inference.conditional import Conditional, Law, Simulated, Tails, searched
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._moments.responses import ResponseProcess
from weakiv._numerics.linalg import completed, transpose
from weakiv._typing import Array


def log_sphere_mean(eigenvalues: Array) -> Array:
    """Return the log of the mean of exp(x'Ax) over the unit sphere, from A's eigenvalues.

    The mean is the inverse Laplace transform of det(z - A)^(-1/2) at 1, which is taken
    along the parabola of Weideman and Trefethen (2007).
    """
    size, top = eigenvalues.shape[-1], eigenvalues.max(axis=-1)
    nodes = size + 8  # which keeps 8 digits up to a size of 60
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    z = 2 * nodes * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    slope = 2 * nodes * (0.25j - 2 * 0.1194 * angles)
    roots = np.sqrt(z + (top[..., None] - eigenvalues)[..., None]).prod(axis=-2)
    return (
        top
        + special.gammaln(size / 2)
        + np.log((np.exp(z) * slope / roots).imag.mean(axis=-1))
    )


@dataclass(frozen=True, kw_only=True)
class SphereECS(Simulated, Conditional):
    """The integral over all impact vectors, against its law given T."""

    label = "ECS (sphere)"
    default_draws = 512
    prior_scale: float = 1.0

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        _checks.positive("prior_scale", self.prior_scale)
        if not isinstance(process, ResponseProcess):
            raise UnavailableError(
                "The 'ecs_sphere' test is for an SVAR's responses. Use 'ecs'."
            )
        if process.impacts.shape[-1] > 60:
            raise UnavailableError(
                "The 'ecs_sphere' test takes at most 60 variables. Use 'ecs'."
            )

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        assert isinstance(process, ResponseProcess)
        return max(100, 2 * process.impacts.shape[-1] ** 2)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        process, rate = nulls.process, self.prior_scale / (1 + self.prior_scale) / 2
        assert isinstance(process, ResponseProcess)
        contrast = process.contrasts[0] - nulls.theta * process.contrasts[1]
        frame = completed(contrast / np.linalg.norm(contrast, axis=1, keepdims=True))
        both = process.impacts @ transpose(frame)
        left, lengths, _ = np.linalg.svd(both[..., 1:])
        s = (transpose(left) @ both[..., :1])[..., 0]
        used, size = lengths.shape[1], frame.shape[1]

        def statistic(s: Array) -> Array:
            m = np.zeros((*s.shape[:2], size, size))
            m[..., 0, 0] = np.sum(s**2, axis=2)
            m[..., 1 : 1 + used, 0] = s[..., :used] * lengths[:, None]
            m[..., 1 + np.arange(used), 1 + np.arange(used)] = lengths[:, None] ** 2
            # Taking off T's largest root leaves a number on the scale of a likelihood ratio.
            return (
                log_sphere_mean(rate * np.linalg.eigvalsh(m)) / rate
                - lengths[:, :1] ** 2
            )

        def on(rays: Rays) -> Tails:
            ones = np.ones((len(nulls), len(rays)))
            return searched(
                lambda rho: statistic((rho * ones)[..., None] * rays.directions),
                process.k,
                SPARSE,
                5,
            )

        return Law(statistic(s[:, None])[:, 0], on)
