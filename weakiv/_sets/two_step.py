r"""The robust set and the distortion cutoff of Andrews (2018), for one regressor.

With r the moments, :math:`\Sigma` their variance, and W the estimator's weight,

.. math:: K = (D'W r)^2 / (D'W \Sigma W D), \qquad
          H(c; a) = P((1 + a) \chi^2_1 + a \chi^2_{k-1} \le c).

For the chi-square(1) critical value q, a solves :math:`H(q; a) = 1 - \alpha - \gamma_{\min}`. The
robust set is :math:`K + a S \le c`, where :math:`H(c; a) = 1 - \alpha`. The cutoff is
:math:`1 - \alpha - H(q; \tilde a)`, with :math:`\tilde a` the largest :math:`(q - K) / S` outside
the Wald set. All searches run over the whole line, in the process's angles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from weakiv._cache import cached_property, remembered
from weakiv._distributions.chi_square import (
    chi2_quantile,
    mixture_quantile,
    mixture_tail,
)
from weakiv._distributions.roots import crossings, scan
from weakiv._numerics.linalg import squared, transpose, whitener
from weakiv._search.nodes.alternatives import line_grid
from weakiv._sets.line import accepted_ends, as_intervals
from weakiv._typing import Array

_EVEN = 1001  # angles besides those that resolve S
_ZOOMS, _PER_ZOOM = 6, 41  # around the largest (q - K) / S


@dataclass(frozen=True)
class Combination:
    """K + a S on a process. ``efficient`` says that W is the inverse of Sigma, and not 2SLS's."""

    process: Any  # a linear one
    efficient: bool
    alpha: float

    def weight(self, distortion: float) -> float:
        """Return the a at which a set with the critical value q loses this much coverage."""
        return float(
            optimize.brentq(
                lambda a: self.distortion(a) - distortion, 0, 1e9, xtol=1e-14
            )
        )

    def distortion(self, a: float) -> float:
        """Return the coverage that such a set loses."""
        q = chi2_quantile(self.alpha, 1)
        return (
            float(mixture_tail(q / (1 + a), a / (1 + a), 1, self.process.k - 1))
            - self.alpha
        )

    def accepted(self, a: float) -> tuple[tuple[float, float], ...]:
        """Return the robust set."""
        critical = (1 + a) * mixture_quantile(
            self.alpha, a / (1 + a), 1, self.process.k - 1
        )

        def margin(angles: Array) -> Array:
            score, s = self._statistics(angles)
            return np.sqrt(critical) - np.sqrt(score**2 + a * s)

        grid, values = scan(margin, self._grid)
        roots = crossings(margin, grid, values, 1e-12)
        return as_intervals(self.process, accepted_ends(grid, values, roots))

    def least_weight(self, low: float, high: float) -> float:
        """Return the least a for which K + a S <= q holds nowhere outside an interval."""
        ends, grid = (
            self.process.coordinates(np.array([[low], [high]]))[:, 0],
            self._grid,
        )
        q, found = chi2_quantile(self.alpha, 1), 0.0
        for angles in (
            np.r_[grid[grid < ends[0]], ends[0]],
            np.r_[ends[1], grid[grid > ends[1]]],
        ):
            for _ in range(_ZOOMS):
                score, s = self._statistics(angles)
                needed = (q - score**2) / (s + 1e-300)
                at, found = np.argmax(needed), max(found, needed.max())
                near = angles[max(at - 1, 0)], angles[min(at + 1, len(angles) - 1)]
                angles = np.linspace(*near, _PER_ZOOM)
        return float(found)

    @cached_property
    def _grid(self) -> Array:
        """Angles that include the zeros of K, around which a set can have a thin piece."""
        grid = np.union1d(
            line_grid(self.process).grid, np.linspace(-np.pi / 2, np.pi / 2, _EVEN)
        )

        def score(angles: Array) -> Array:
            return self._statistics(angles)[0]

        grid, values = scan(score, grid)
        return np.union1d(grid, crossings(score, grid, values, 0.0))

    def _statistics(self, angles: Array) -> tuple[Array, Array]:
        """Return the signed root of K, and S."""
        score, s = self._remembered(angles).T
        return score, s

    @cached_property
    def _remembered(self) -> Callable[[Array], Array]:
        """Both statistics, computed once at each angle, since the searches share a grid."""
        process = self.process
        at = self._efficient if self.efficient else self._two_stage

        def statistics(angles: Array) -> Array:
            return np.vstack([at(x) for x in process.batches(process.values(angles))])

        return remembered(statistics)

    def _efficient(self, theta: Array) -> Array:
        g, d = self.process.at(theta).value.swapaxes(0, 1)
        score = np.sum(g * d, axis=1) / np.sqrt(squared(d) + 1e-300)
        return np.column_stack([score, squared(g)])

    def _two_stage(self, theta: Array) -> Array:
        rows = self.process.directions(theta)
        r, slope = (rows @ self.process.mean.T).swapaxes(0, 1)[..., None]
        own, other = np.tensordot(rows, self.process.loading, axes=1).swapaxes(0, 1)
        scale = whitener(own @ transpose(own))
        g = scale @ r
        weighted = self._weight @ (
            slope - other @ (transpose(own) @ (transpose(scale) @ g))
        )
        variance = squared((transpose(own) @ weighted)[..., 0])
        score = np.sum(r * weighted, axis=(1, 2)) / np.sqrt(variance + 1e-300)
        return np.column_stack([score, squared(g[..., 0])])

    @cached_property
    def _weight(self) -> Array:
        """2SLS's W, which is I for the moments on orthonormal instruments."""
        back = np.linalg.inv(self.process.change[1])
        return back.T @ back
