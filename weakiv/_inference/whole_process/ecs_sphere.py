r"""The ECS test for an over-identified SVAR (Montiel Olea, Result 6).

.. math:: \frac{2}{b^2} \log \int_{\|\phi\| = 1} e^{b^2 \phi' M \phi / 2} \, d\phi,

where M, (r, r) for r variables, is the Gram matrix of S, (k, 1), and T, (k, r - 1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._distributions.rays import SPARSE, Rays
from weakiv._exceptions import UnavailableError
from weakiv._inference.conditional import Conditional, Law, Simulated, Tails, searched
from weakiv._inference.whole_process.ecs import rate_of
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import completed, transpose
from weakiv._typing import Array

_PARABOLA = 0.1309, 0.25j, -0.1194  # Weideman and Trefethen's optimal contour
# With this many nodes more than variables, the contour keeps 8 digits up to the second.
_EXTRA_NODES, _MOST_VARIABLES = 8, 60


def log_sphere_mean(eigenvalues: Array) -> Array:
    """Return the log of the mean of exp(x'Ax) over the unit sphere, from A's eigenvalues.

    The mean is the inverse Laplace transform of det(z - A)^(-1/2) at 1, which is taken
    along the parabola of Weideman and Trefethen (2007).
    """
    size, top = eigenvalues.shape[-1], eigenvalues.max(axis=-1)
    nodes = size + _EXTRA_NODES
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    z = 2 * nodes * (_PARABOLA[0] + _PARABOLA[1] * angles + _PARABOLA[2] * angles**2)
    slope = 2 * nodes * (_PARABOLA[1] + 2 * _PARABOLA[2] * angles)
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
        system = process.impact_system
        if system is None:
            raise UnavailableError(
                "The 'ecs_sphere' test is for an SVAR's responses. Use 'ecs'."
            )
        if process.calibration:
            raise UnavailableError(
                "The 'ecs_sphere' test assumes a known Kronecker covariance, so it cannot be "
                "calibrated. Use 'ecs', or fit without small_sample."
            )
        if system.impacts.shape[-1] > _MOST_VARIABLES:
            raise UnavailableError(
                f"The 'ecs_sphere' test takes at most {_MOST_VARIABLES} variables. Use 'ecs'."
            )

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        assert process.impact_system
        return max(100, 2 * process.impact_system.impacts.shape[-1] ** 2)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        process, rate = nulls.process, rate_of(self.prior_scale)
        system = process.impact_system
        assert system
        contrast = system.contrasts[0] - nulls.theta * system.contrasts[1]
        frame = completed(contrast / np.linalg.norm(contrast, axis=1, keepdims=True))
        both = system.impacts @ transpose(frame)
        left, lengths, _ = np.linalg.svd(both[..., 1:])
        s = (transpose(left) @ both[..., :1])[..., 0]
        used, size = lengths.shape[1], frame.shape[1]
        # The contour's own error, which a small rate would magnify.
        error = log_sphere_mean(np.zeros(size))

        def statistic(s: Array) -> Array:
            m = np.zeros((*s.shape[:2], size, size))
            m[..., 0, 0] = np.sum(s**2, axis=2)
            m[..., 1 : 1 + used, 0] = s[..., :used] * lengths[:, None]
            m[..., 1 + np.arange(used), 1 + np.arange(used)] = lengths[:, None] ** 2
            # Taking off T's largest root leaves a number on the scale of a likelihood ratio.
            return (
                log_sphere_mean(rate * np.linalg.eigvalsh(m)) - error
            ) / rate - lengths[:, :1] ** 2

        def on(rays: Rays) -> Tails:
            ones = np.ones((len(nulls), len(rays)))
            return searched(
                lambda rho: statistic((rho * ones)[..., None] * rays.directions),
                process.k,
                SPARSE,
                5,
            )

        return Law(statistic(s[:, None])[:, 0], on)
