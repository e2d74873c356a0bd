r"""Coordinates in which every order of magnitude gets the same room.

A user who does not know a parameter's size gives it wide bounds, and then an even scan
steps over all the values that matter. So boxes are also scanned evenly in

.. math:: u = \operatorname{asinh}((\theta - o) / \epsilon),

where o is the point of the box nearest to zero and :math:`\epsilon` a millionth of its
width. Like the even coordinates, u is scaled to run from -pi/2 to pi/2. Points are
(N, p). The map is the inverse hyperbolic sine of Burbidge, Magee and Robb (1988).
"""

from dataclasses import dataclass

import numpy as np

from weakiv._typing import Array

_FINEST = 1e-6  # of the width: smaller values are scanned no more finely


@dataclass(frozen=True)
class Magnitudes:
    """The map between parameter values (N, p) and these coordinates."""

    bounds: Array  # (p, 2), finite
    finest: float = _FINEST

    @property
    def origin(self) -> Array:
        """The point of the box that is nearest to zero."""
        return np.clip(0, *self.bounds.T)

    def values(self, coordinates: Array) -> Array:
        """Return parameter values."""
        low, high = self._stretched(self.bounds.T)
        u = low + (high - low) * (coordinates / np.pi + 0.5)
        return np.clip(self.origin + self._unit * np.sinh(u), *self.bounds.T)

    def coordinates(self, theta: Array) -> Array:
        """Invert ``values``."""
        low, high = self._stretched(self.bounds.T)
        return np.pi * ((self._stretched(theta) - low) / (high - low) - 0.5)

    @property
    def _unit(self) -> Array:
        return self.finest * np.ptp(self.bounds, axis=1)

    def _stretched(self, theta: Array) -> Array:
        return np.arcsinh((theta - self.origin) / self._unit)
