r"""Many linear processes in one parameter, as one.

A small process spends its time on NumPy's overhead, and not on arithmetic. So the lines of B
processes are laid end to end, and one search serves them all. The *position*

.. math:: x = 8 b + \arctan u, \qquad b = 0, \dots, B - 1,

stands for the point u of process b. Two positions that are over pi apart are on different lines.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import MomentProcess, Moments, Order
from weakiv._typing import Array

_SPACING = 8.0
SEAM = 4.0  # an interval wider than this lies between two lines
# Lines in one search. A position then keeps 13 digits of its angle.
_MOST_LINES = 64

T = TypeVar("T")


def in_groups(lines: Sequence[T]) -> list[Sequence[T]]:
    """Cut what belongs to each line into the groups that are searched together."""
    return [lines[at : at + _MOST_LINES] for at in range(0, len(lines), _MOST_LINES)]


class Lines(MomentProcess):
    """Processes with equally many moments, whose parameter is the position."""

    def __init__(self, lines: Sequence[LinearProcess]) -> None:
        self.k, self.p = lines[0].k, 1
        self.offsets = _SPACING * np.arange(len(lines))
        self._means = np.array([line.mean.T for line in lines])
        self._loadings = np.zeros((len(lines), 2, self.k, 2 * self.k))
        for own, line in zip(self._loadings, lines, strict=True):
            own[..., : line.loading.shape[2]] = line.loading

    @property
    def is_line(self) -> bool:
        """Whether the moments are linear in one parameter, as they are around each position."""
        return True

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return self._loadings[0].size

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at positions of shape (N, 1)."""
        line = np.rint(theta[:, 0] / _SPACING).astype(int)
        angle = theta[:, 0] - self.offsets[line]
        cosine, sine = np.cos(angle), np.sin(angle)
        rows = np.array([[cosine, -sine], [-sine, -cosine]]).transpose(2, 0, 1)
        loadings = self._loadings[line]
        noise = rows @ loadings.reshape(len(line), 2, -1)
        return Moments.standardize(
            rows @ self._means[line], noise.reshape(loadings.shape)
        )

    def values(self, coordinates: Array) -> Array:
        """Return the positions, which are their own coordinates."""
        return coordinates.reshape(-1, 1)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        return theta

    def joined(self, angles: Sequence[Array]) -> Array:
        """Return the positions of each line's angles."""
        pairs = zip(angles, self.offsets, strict=True)
        return np.concatenate([own + offset for own, offset in pairs])

    def apart(self, positions: Array, figures: Array | None = None) -> list[Array]:
        """Return each line's angles, given rising positions, or its share of their figures."""
        cuts = np.searchsorted(positions, self.offsets[1:] - _SPACING / 2)
        if figures is not None:
            return np.split(figures, cuts)
        pairs = zip(np.split(positions, cuts), self.offsets, strict=True)
        return [own - offset for own, offset in pairs]
