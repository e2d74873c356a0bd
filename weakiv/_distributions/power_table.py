r"""The power of the test on K + a J, tabulated (Andrews 2013, Appendix D.3).

Given D, and a mean of g with length l at an angle phi to D,

.. math:: K \sim \chi^2_p(l^2 \cos^2\phi), \qquad J \sim \chi^2_{k-p}(l^2 \sin^2\phi).

The table has the shape (lengths, cosines, weights).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import interpolate, special, stats

from weakiv._distributions.chi_square import gauss_legendre, mixture_quantile
from weakiv._typing import Array

_LENGTHS, _COSINES, _WEIGHTS = 96, 32, 24  # intervals along each axis
_TIE = 1e-5  # regrets this close are equal, and power this near to 1 is 1


@dataclass(frozen=True)
class PowerTable:
    """Power by the mean's length, its cosine with D, and the weight."""

    weights: Array  # squares of an even grid, since small weights matter most
    critical: Array
    longest: float  # from this length on, the AR test has power 1
    power: Array
    spline: Array  # takes power at ``weights`` to a grid 5 times as fine

    def average(self, lengths: Array, cosines: Array) -> Array:
        """Return power by weight, for lengths (N, H), averaged over cosines (N, H, L)."""
        place = np.minimum(cosines * _COSINES, _COSINES - 1e-9).reshape(
            lengths.size, -1
        )
        cell = place.astype(np.intp)
        place -= cell
        cell += (_COSINES + 1) * np.arange(lengths.size)[:, None]
        size = lengths.size * (_COSINES + 1)
        upper = np.bincount(cell.ravel(), place.ravel(), size)
        shares = np.bincount(cell.ravel(), None, size) - upper + np.roll(upper, 1)
        shares = shares.reshape(*lengths.shape, 1, -1) / cosines.shape[-1]
        step = np.minimum(lengths / self.longest, 1 - 1e-12) * _LENGTHS
        row = step.astype(np.intp)
        near, far = ((shares @ self.power[row + i])[..., 0, :] for i in (0, 1))
        return near + (step - row)[..., None] * (far - near)

    def minimax(self, power: Array) -> tuple[Array, Array]:
        """Return the largest weight of least maximum regret, and that regret."""
        fine = power @ self.spline
        regret = fine.max(axis=2, keepdims=True) - fine
        last = regret.shape[2] - 1
        # A second, local grid keeps the weight from moving in visible steps.
        middle = np.clip(_last_near_best(regret.max(axis=1)), 1, last - 1)
        three = np.take_along_axis(regret, middle[:, None, None] + np.arange(-1, 2), 2)
        x = np.linspace(-1, 1, 129)
        worst = (three @ np.array([x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2])).max(
            axis=1
        )
        at = _last_near_best(worst)
        return ((middle + x[at]) / last) ** 2, np.maximum(
            worst[np.arange(len(at)), at], 0
        )


def _last_near_best(worst: Array) -> Array:
    near = worst <= worst.min(axis=1, keepdims=True) + _TIE
    return near.shape[1] - 1 - np.argmax(near[:, ::-1], axis=1)


@lru_cache(maxsize=16)
def power_table(k: int, p: int, alpha: float) -> PowerTable:
    """Build the table, as a Poisson mixture of central laws."""
    roots = np.linspace(0, 1, _WEIGHTS + 1)
    critical = np.array([mixture_quantile(alpha, a, p, k - p) for a in roots**2])
    longest = np.sqrt(special.chndtrinc(critical[-1], k, _TIE))
    lengths = np.linspace(0, longest, _LENGTHS + 1)[:, None, None]
    share = np.linspace(0, 1, _COSINES + 1)[:, None] ** 2
    terms = np.arange(int(longest**2 / 2 + 5 * longest + 10))
    on_k = stats.poisson.pmf(terms, lengths**2 * share / 2)
    on_j = stats.poisson.pmf(terms, lengths**2 * (1 - share) / 2)
    nodes, node_weights = gauss_legendre(64)
    angle = nodes * np.pi / 2
    power = []
    for a, c in zip(roots**2, critical, strict=True):
        # P(chi2(p + 2i) + a chi2(k - p + 2j) <= c), over the first = c sin^2.
        density = stats.chi2.pdf(c * np.sin(angle) ** 2, p + 2 * terms[:, None])
        density *= node_weights * np.pi / 2 * c * np.sin(2 * angle)
        left = c * np.cos(angle)[:, None] ** 2 / max(a, 1e-12)
        accept = density @ special.chdtr(k - p + 2 * terms, left)
        power.append(1 - np.sum((on_k @ accept) * on_j, axis=-1))
    spline = interpolate.CubicSpline(roots, np.eye(len(roots)))
    fine = spline(np.linspace(0, 1, 5 * _WEIGHTS + 1)).T
    return PowerTable(
        roots**2, critical, float(longest), np.stack(power, axis=-1), fine
    )
