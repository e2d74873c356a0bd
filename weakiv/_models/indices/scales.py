r"""Which of an index's coefficients can be told apart, and how large they are likely to be.

Both follow from the residuals e, (n,), and their derivatives J, (n, p). A coefficient is
redundant if its column of J is a combination of the earlier ones at every point tried. The others
have no bounds, so steps and searches take as their origin the least squares estimate, and as their
unit

.. math:: \sigma_j = \sqrt{e'e \, [(J'J)^{-1}]_{jj}},

which is its standard error from one row. Neither depends on the instruments.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakiv._design.triangle import Span, triangle
from weakiv._formula.expressions import Equation
from weakiv._numerics.least_squares import descend
from weakiv._typing import Array

_INDISTINCT = (
    1e-7  # of a column's usual size, if no more is left beside the earlier ones
)
# The first residuals get this length, so that a descent judges its gain as a share of theirs.
_FIRST_LENGTH = 1e9
_ROUGHLY, _FEW_STEPS = 1e-9, 40  # the descent's tolerance and iterations


@dataclass(frozen=True)
class Residuals:
    """A model's residuals as functions of its p parameters, times the roots of any weights.

    ``ranges`` holds each parameter's bounds, and a width over which it matters.
    """

    parts: list[tuple[Equation, Array]]
    roots: Array
    ranges: Array

    def expansions(self, theta: Array) -> list[Array]:
        """Return each equation's residuals on top of their derivatives, (1 + p, n)."""
        found = []
        for equation, pieces in self.parts:
            own = equation.expansion(theta, pieces, self.ranges)
            if not np.isfinite(own.sum()):
                own = np.where(np.isfinite(own) | ~np.isfinite(own[0]), own, 0)
            found.append(own if self.roots.size == 1 else own * self.roots)
        return found

    def is_defined(self, theta: Array) -> bool:
        """Tell whether all the residuals are finite."""
        return all(np.isfinite(f(theta[None], x)).all() for f, x in self.parts)

    def distinct(self, theta: Array, order: list[int], unbounded: Array) -> list[int]:
        """Return the parameters whose derivatives are independent of those before them."""
        scaled = []
        for expansion in self.expansions(theta):
            slopes = expansion[1:].T * self.ranges[:, 2]
            lengths = np.linalg.norm(slopes, axis=0)
            # A column that cancels is rounding, so it is judged beside the other coefficients'.
            usual = lengths[unbounded].max(initial=0) or lengths.max()
            scaled.append(slopes / (usual or 1))
        upper = triangle(np.vstack(scaled))
        sizes = np.where(unbounded, 1, np.linalg.norm(upper, axis=0))
        span = Span(upper, _INDISTINCT * sizes)
        return [j for j in order if span.add(j)]

    def _around(self, start: Array) -> Callable[[Array], list[Array]]:
        """Return ``expansions``, or for a linear formula the same in its triangular factor."""
        if not all(equation.is_linear for equation, _ in self.parts):
            return self.expansions
        factors = [triangle(x.T).T for x in self.expansions(start)]
        return lambda theta: [
            np.vstack([x[0] + (theta - start) @ x[1:], x[1:]]) for x in factors
        ]

    def usual_ranges(self, start: Array, unbounded: Array) -> Array:
        """Return for each unbounded parameter its origin, less and plus pi / 2 units."""
        low, high, widths = self.ranges.T
        expansions = self._around(start)
        lengths = [np.linalg.norm(x[0]) or 1 for x in expansions(start)]

        def expansion(theta: Array, _: Array) -> Array:
            pairs = zip(expansions(theta[0]), lengths, strict=True)
            with np.errstate(all="ignore"):
                return np.hstack([x * (_FIRST_LENGTH / size) for x, size in pairs])[
                    None
                ]

        origin = descend(
            expansion,
            lambda theta, step: np.clip(theta + step, low, high),
            lambda theta: (theta - low, high - theta),
            start[None],
            _ROUGHLY,
            _FEW_STEPS,
        )[0][0]
        slopes = [x[1:] / (np.linalg.norm(x[0]) or 1) for x in expansions(origin)]
        slopes_free = np.hstack(slopes)[unbounded]
        sizes = np.linalg.norm(slopes_free, axis=1) + 1e-300
        inverse = np.linalg.pinv(triangle(slopes_free.T / sizes))
        units = np.linalg.norm(inverse, axis=1) / sizes
        # An exact fit, or one that has run off to a plateau, says nothing of the units.
        is_sound = (units > _INDISTINCT * np.abs(origin[unbounded])) & (sizes > 1e-200)
        units = np.where(is_sound, units, widths[unbounded])
        return origin[unbounded, None] + np.outer(units, [-np.pi / 2, np.pi / 2])
