r"""Spatial correlation: K falls with the distance on the Earth's surface (Conley 1999).

.. math:: \hat V = c \sum_{i, j} w(d_{ij} / \text{cutoff}) \, s_i s_j',

where w is :math:`1 - x` or 1 up to x = 1, and 0 beyond. Rows in one place are summed first. A tree
then cuts the places into tiles, and each tile meets only the places within reach of it.

Neither kernel need be positive definite on a sphere. If the estimate is not, it carries a
multiple of the estimate for independent places, which ``variance`` adds where a figure needs it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import spatial

from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance
from weakiv._covariance.clusters import group_sums
from weakiv._covariance.variance import Variance, lifted
from weakiv._numerics.factored import steps
from weakiv._typing import Array

RADIUS = 6371.0088  # km: the Earth's mean
_TILE = 256  # places
_PROBES = 200  # places from which the reach of the kernel is judged


def on_sphere(lat: Array, lon: Array) -> Array:
    """Return unit vectors, given degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


@dataclass(frozen=True)
class Spatial(Covariance):
    """Any dependence between rows that lie within the cutoff of each other."""

    may_be_indefinite = True
    points: Array  # each place, as a unit vector
    places: Array  # each row's
    cutoff: float  # in km
    tapers: bool

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of each row's neighbours."""
        (sums,) = group_sums([(slice(None), scores)], [self.places])
        return self._spread(sums)[self.places]

    def meat(self, blocks: Blocks) -> Variance:
        """Return s'K s."""
        (sums,) = group_sums(blocks, [self.places])
        estimate = sums.T @ self._spread(sums)
        return lifted((estimate + estimate.T) / 2, sums.T @ sums)

    def repeated(self, counts: Array) -> Covariance:
        """Return the same, as the copies of a row lie in one place."""
        return self

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return len(self.points) // 4 + 1

    @property
    def areas(self) -> float:
        """The number of independent areas that the sample is worth, were its rows alike."""
        probes = self.points[self.places[:: max(len(self.places) // _PROBES, 1)]]
        counts = np.bincount(self.places)
        reached = sum(
            self._weights(probes[x], self.points).sum(axis=0) @ counts
            for x in steps(len(probes), len(counts))
        )
        return float(len(self.places) * len(probes) / reached)

    def _spread(self, sums: Array) -> Array:
        out = np.zeros(sums.shape)
        for own, near in self._tiles():
            for part in steps(len(near), len(own)):
                out[own] += (
                    self._weights(self.points[own], self.points[near[part]])
                    @ sums[near[part]]
                )
        return out

    def _weights(self, first: Array, second: Array) -> Array:
        chords = spatial.distance.cdist(first, second)
        if not self.tapers:
            return np.asarray(1.0 * (chords <= self._chord))
        shares = np.arcsin(np.minimum(chords / 2, 1)) * (2 * RADIUS / self.cutoff)
        return np.asarray(np.maximum(1 - shares, 0))

    def _tiles(self) -> Iterator[tuple[Array, Array]]:
        """Yield each tile's places, and those that may be within reach of one of them."""
        nodes = [self._tree.tree]
        while nodes:
            node = nodes.pop()
            if node.lesser is not None:
                nodes += [node.lesser, node.greater]
                continue
            points = self.points[node.indices]
            centre = points.mean(axis=0)
            reach = np.linalg.norm(points - centre, axis=1).max() + self._chord
            yield (
                node.indices,
                np.array(self._tree.query_ball_point(centre, reach * (1 + 1e-9))),
            )

    @property
    def _chord(self) -> float:
        return float(2 * np.sin(min(self.cutoff / RADIUS, np.pi) / 2))

    @cached_property
    def _tree(self) -> Any:
        return spatial.cKDTree(self.points, _TILE)
