r"""Estimates less the values that a model implies: explicit minimum distance.

.. math:: g(\theta) = \hat\phi - b(\theta), \qquad \Sigma(\theta, \theta') = V

(Newey and McFadden 1994, §2.2). The noise is the same at every point, so a point costs one solution
of the model.
"""

from collections.abc import Callable

import numpy as np

from weakiv._moments.nonlinear.distance import root_of
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import Nulls
from weakiv._typing import Array
from weakiv._work import run, tick

# What a solution costs cannot be known without a clock, so it counts as about a millisecond.
_PER_SOLUTION = 2e5


class ImpliedProcess(SmoothProcess):
    """``solve`` returns the k implied values at one point, which are NaN if there are none."""

    has_fixed_noise = True

    def __init__(
        self,
        solve: Callable[[Array], Array],
        bounds: Array,
        start: Array | None,
        estimates: Array,
        cov: Array,
    ) -> None:
        super().__init__(bounds, start)
        self.solve, self.estimates, self.cov = solve, estimates, cov
        self.k, self._root = len(estimates), root_of(cov)

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self._root.size

    @property
    def work(self) -> float:
        """What one point costs, in the units of ``charge``."""
        return _PER_SOLUTION

    def terms(self, theta: Array) -> Array:
        """Return the distances, (N, k, 1). Any workers share the solving."""
        solved = np.reshape(run(self.solve, list(theta)), (-1, self.k))
        return (self.estimates - solved)[..., None]

    def supplied(self, theta: Array) -> None:
        """Return nothing: the derivatives are numerical."""

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings. The derivatives have no noise."""
        noise = np.zeros((*terms.shape[:-1], self._root.shape[1]))
        noise[:, 0] = self._root
        return terms[..., 0], noise

    def map(
        self,
        function: Callable[[Nulls], Array],
        theta: Array,
        most: int = 512,
        *,
        light: bool = False,
    ) -> Array:
        """Apply a function of null values here, and leave only the solving to the workers."""
        parts = []
        for part in self.batches(theta, most):
            tick()
            parts.append(function(self.at(part)))
        return np.concatenate(parts)
