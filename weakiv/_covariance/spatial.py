r"""Spatial correlation: K falls with the distance on the Earth's surface (Conley 1999).

.. math:: \hat V = c \sum_{i, j} w(d_{ij} / \text{cutoff}) \, s_i s_j',

where w is :math:`1 - x` or 1 up to x = 1, and 0 beyond. Rows in one place are summed first. A tree
then cuts the places into tiles, and each tile meets only the places within reach of it.

Neither kernel need be positive definite on a sphere. If the estimate is not, it carries a
multiple of the estimate for independent places, which ``variance`` adds where a figure needs it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import spatial

from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance, Facts
from weakiv._covariance.clusters import Clustered, group_sums, hidden_in_groups
from weakiv._covariance.variance import Variance, lifted
from weakiv._data.columns import cross
from weakiv._numerics.factored import steps
from weakiv._typing import Array

RADIUS = 6371.0088  # km: the Earth's mean
_TILE = 256  # places
_APART = 3  # further than any two points of the sphere are
_PROBES, _TARGETS = 200, 5000  # rows between which the reach of the kernel is judged


def on_sphere(lat: Array, lon: Array) -> Array:
    """Return unit vectors, given degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


@dataclass(frozen=True)
class Spatial(Covariance):
    """Any dependence between rows that lie within the cutoff of each other."""

    repair = "at least the variance for independent places"
    points: Array  # each place, as a unit vector
    places: Array  # each row's
    cutoff: float  # in km
    tapers: bool

    @property
    def facts(self) -> Facts:
        """The places are the units, and depend on their neighbours."""
        return Facts(
            units="places",
            count=len(self.points),
            independent=False,
            serial=False,
            groupings=[self.places],
            diagonal=1.0,
        )

    def simplest(self) -> Covariance:
        """Return clusters if K is theirs, as when no place is within reach of another."""
        groups = self._cliques()
        if groups is None or not groups.any():
            return self
        return Clustered(
            self.kind, self.description, self.corrected, groups[self.places]
        )

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of each row's neighbours."""
        (sums,) = group_sums([(slice(None), scores)], [self.places])
        return self._spread(sums)[self.places]

    def within(self, codes: Array) -> Covariance:
        """Return the kind in which each code's places lie on a sphere of their own."""
        places = cross(codes, self.places)
        rows = np.unique(places, return_index=True)[1]
        points = np.column_stack([self.points[self.places[rows]], _APART * codes[rows]])
        return replace(self, points=points, places=places)

    def hidden(self, values: Array, root: Array) -> Array:
        """Return (K o H) v, from the places' sums."""
        return hidden_in_groups(self.places, self._spread, values, root)

    def most_hidden(self, leverage: Array) -> float:
        """Return the largest total leverage of the places near a tile."""
        totals = np.bincount(self.places, leverage)
        return float(max(totals[near].sum() for _, near in self._tiles()))

    def degrees_of_freedom(self, df_resid: int) -> int:
        """Return those of the places, or of the residuals if they are fewer."""
        return min(df_resid, len(self.points) - 1)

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

    def areas(self, counts: Array | None) -> float:
        """Return the number of independent areas that the sample is worth, were its rows alike."""
        totals = np.cumsum(np.bincount(self.places, counts))
        probes, targets = (
            self.points[
                np.searchsorted(totals, np.arange(0, totals[-1], step), "right")
            ]
            for step in np.maximum(totals[-1] // [_PROBES, _TARGETS], 1)
        )
        return float(1 / self._weights(probes, targets).mean())

    def _cliques(self) -> Array | None:
        """Return each place's group, if K is 1 within groups and 0 between them."""
        nearest = self._tree.query(self.points, 2)[0][:, 1]
        groups = np.arange(len(self.points))
        if self.tapers:
            return groups if nearest.min() >= self._chord else None
        pending = nearest <= self._chord
        for place in np.flatnonzero(pending):
            if not pending[place]:
                continue
            members = self._tree.query_ball_point(self.points[place], self._chord)
            points = self.points[members]
            reached = self._tree.query_ball_point(
                points, self._chord, return_length=True
            )
            if (reached != len(members)).any() or not all(
                self._weights(points[part], points).all()
                for part in steps(len(points), len(points))
            ):
                return None
            groups[members], pending[members] = place, False
        return np.unique(groups, return_inverse=True)[1]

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
