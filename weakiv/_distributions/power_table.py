r"""The power of the test on K + a J, tabulated (Andrews 2013, Appendix D.3).

Given D, and a mean of g with length l at an angle phi to D,

.. math:: K \sim \chi^2_p(l^2 \cos^2\phi), \qquad J \sim \chi^2_{k-p}(l^2 \sin^2\phi).

The table has the shape (lengths, cosines, weights).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import interpolate, special, stats

from weakiv._distributions.chi_square import gauss_legendre, mixture_quantile
from weakiv._numerics.linalg import squared, transpose
from weakiv._typing import Array

_LENGTHS, _COSINES, _WEIGHTS = 96, 32, 24  # intervals along each axis
_BLOCK = 2**16  # cosines at a time, which stay in the processor's cache
_INSIDE = 1e-9  # keeps a cosine of 1 in the last interval
# A grid across three neighbouring weights, and the parabola through them.
_LOCAL = np.linspace(-1, 1, 129)
_PARABOLA = np.array(
    [_LOCAL * (_LOCAL - 1) / 2, 1 - _LOCAL**2, _LOCAL * (_LOCAL + 1) / 2]
)
_TIE = 1e-5  # regrets this close are equal, and power this near to 1 is 1


@dataclass(frozen=True)
class PowerTable:
    """Power by the mean's length, its cosine with D, and the weight."""

    weights: Array  # squares of an even grid, since small weights matter most
    # The critical value, given the root of the weight.
    critical: Callable[[Array], Array]
    longest: float  # from this length on, the AR test has power 1
    power: Array
    spline: Array  # takes power at ``weights`` to a grid 5 times as fine

    def average(self, means: Array, spans: Array) -> Array:
        """Return power by weight, (N, H, weights), averaged over L draws of D.

        The means are (N, H, k). ``spans``, (N, p, L, k), holds an orthonormal basis of each draw.
        """
        lengths = np.sqrt(squared(means))
        unit = transpose(means / np.maximum(lengths, 1e-300)[..., None])
        together = max(_BLOCK // (spans.shape[2] * means.shape[1]), 1)
        blocks = [slice(at, at + together) for at in range(0, len(means), together)]
        shares = np.vstack([_shares(unit[at], spans[at]) for at in blocks])
        step = np.minimum(lengths.ravel() / self.longest, 1 - 1e-12) * _LENGTHS
        # The means between the same two tabulated lengths share one matrix product.
        row = step.astype(np.int16)  # which sorts in one pass
        order, ends = np.argsort(row, kind="stable"), np.bincount(row).cumsum().tolist()
        shares, both = shares[order], np.empty((2, len(row), len(self.weights)))
        for i, (start, end) in enumerate(itertools.pairwise([0, *ends])):
            if end > start:
                np.matmul(shares[start:end], self.power[i : i + 2], both[:, start:end])
        (near, far), power = both, np.empty(both.shape[1:])
        power[order] = near + (step - row)[order, None] * (far - near)
        return power.reshape(*lengths.shape, -1)

    def minimax(self, power: Array) -> tuple[Array, Array]:
        """Return the largest weight of least maximum regret, and that regret."""
        together = max(_BLOCK // (power.shape[1] * self.spline.shape[1]), 1)
        blocks = range(0, len(power), together)
        found = np.hstack([self._minimax(power[at : at + together]) for at in blocks])
        return found[0], found[1]

    def _minimax(self, power: Array) -> Array:
        fine = self.spline.T @ transpose(power)
        regret = np.subtract(fine.max(axis=1, keepdims=True), fine, out=fine)
        last, each = regret.shape[1] - 1, np.arange(len(power))
        # A second, local grid keeps the weight from moving in visible steps.
        middle = np.clip(_last_near_best(regret.max(axis=2)), 1, last - 1)
        three = regret[each[:, None], middle[:, None] + np.arange(-1, 2)]
        worst = (transpose(three) @ _PARABOLA).max(axis=1)
        at = _last_near_best(worst)
        weight = ((middle + _LOCAL[at]) / last) ** 2
        return np.array([weight, np.maximum(worst[each, at], 0)])


def _shares(unit: Array, spans: Array) -> Array:
    """Return the share of the draws at each tabulated cosine, (N H, cosines).

    A draw is split between the two on either side of its own, as linear interpolation does.
    """
    (count, p, draws, _), width = spans.shape, unit.shape[-1]
    parts = spans @ (unit * (_COSINES - _INSIDE))[:, None]
    if p == 1:
        place = np.abs(parts, out=parts)[:, 0]
    else:
        place = np.sqrt(np.einsum("nplh,nplh->nlh", parts, parts))
    # With cells numbered from above the count of draws, the sum of the places in a cell tells both
    # how many they are and how far into it they lie.
    cells = draws + 1 + np.arange(count * width * (_COSINES + 1))
    place += cells[:: _COSINES + 1].reshape(count, 1, width)
    sums = np.bincount(place.astype(np.intp).ravel(), place.ravel(), cells[-1] + 1)
    number = np.floor((sums[cells[0] :] + 0.5) / cells)
    upper = sums[cells[0] :] - number * cells
    number -= upper
    number[1:] += upper[:-1]
    return number.reshape(count * width, -1) / draws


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
        power.append(1 - np.einsum("lci,lci->lc", on_k @ accept, on_j))
    spline = interpolate.CubicSpline(roots, np.eye(len(roots)))
    fine = spline(np.linspace(0, 1, 5 * _WEIGHTS + 1)).T
    return PowerTable(
        roots**2,
        interpolate.CubicSpline(roots, critical),
        float(longest),
        np.stack(power, axis=-1),
        fine,
    )
