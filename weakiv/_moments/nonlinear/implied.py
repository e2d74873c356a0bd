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
from weakiv._work import count_points, run, tick

_KEPT = 2**22  # floats of solutions, beyond which they are forgotten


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
        self._solved: dict[bytes, Array] = {}

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self._root.size

    def terms(self, theta: Array) -> Array:
        """Return the distances, (N, k, 1). Only new points are solved, by any workers."""
        keys, known = [point.tobytes() for point in theta], self._solved
        found = {key: known.get(key) for key in keys}
        new = [key for key, values in found.items() if values is None]
        count_points(len(new))
        solved = run(self.solve, [np.frombuffer(key) for key in new])
        found |= dict(zip(new, solved, strict=True))
        if len(known) * self.k > _KEPT:
            known.clear()
        known.update(zip(new, solved, strict=True))
        return (
            self.estimates - np.reshape([found[key] for key in keys], (-1, self.k))
        )[..., None]

    evaluated = terms

    def supplied(self, theta: Array) -> None:
        """Return nothing: the derivatives are numerical."""

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings. The derivatives have no noise."""
        noise = np.zeros((*terms.shape[:-1], self._root.shape[1]))
        noise[:, 0] = self._root
        return terms[..., 0], noise

    def map(
        self, function: Callable[[Nulls], Array], theta: Array, most: int = 512
    ) -> Array:
        """Apply a function of null values here, and leave only the solving to the workers."""
        parts = []
        for part in self.batches(theta, most):
            tick()
            parts.append(function(self.at(part)))
        return np.concatenate(parts)
