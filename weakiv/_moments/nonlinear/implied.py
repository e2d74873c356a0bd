r"""Estimates less the values that a model implies: explicit minimum distance.

.. math:: g(\theta) = \hat\phi - b(\theta), \qquad \Sigma(\theta, \theta') = V

(Newey and McFadden 1994, §2.2). The noise is the same at every point, so a point costs one solution
of the model.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from weakiv._moments.nonlinear.distance import root_of
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import Nulls
from weakiv._typing import Array
from weakiv._work import run, tick

# What a solution costs cannot be known without a clock, so it counts as about a millisecond.
_PER_SOLUTION = 2e5


class SolvedProcess(SmoothProcess):
    """Moments that depend on the parameters through the values that ``solve`` returns.

    Those are NaN at a point that has no solution, which is then outside the parameter space.
    """

    solve: Callable[[Array], Array]
    estimates: Array  # with which the implied values are compared
    errors: Array  # their standard errors

    @abstractmethod
    def implied(self, theta: Array) -> Array:
        """Return the values that stand beside the estimates at each point."""

    def solutions(self, theta: Array) -> Array:
        """Solve the model at each point. Any workers share the work."""
        return np.array(run(self.solve, list(theta)))

    @property
    def work(self) -> float:
        """What one point costs, in the units of ``charge``."""
        return _PER_SOLUTION

    def supplied(self, theta: Array) -> None:
        """Return nothing: the derivatives are numerical."""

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


class ImpliedProcess(SolvedProcess):
    """``solve`` returns one value for each of the k estimates."""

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
        self.k, self._root, self.errors = (
            len(estimates),
            root_of(cov),
            np.sqrt(np.diag(cov)),
        )

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self._root.size

    def terms(self, theta: Array) -> Array:
        """Return the distances, (N, k, 1)."""
        return (self.estimates - self.solutions(theta).reshape(-1, self.k))[..., None]

    def implied(self, theta: Array) -> Array:
        """Return the values that stand beside the estimates at each point."""
        return self.estimates - self.evaluated(theta)[..., 0]

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings. The derivatives have no noise."""
        noise = np.zeros((*terms.shape[:-1], self._root.shape[1]))
        noise[:, 0] = self._root
        return terms[..., 0], noise
