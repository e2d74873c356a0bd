r"""The regions that are quadrics: homoskedastic AR's, and Wald's.

With R (k, 1 + p) and a critical value c, AR accepts where

.. math:: b'(R'R - c \, \Omega) b \le 0, \qquad b = (1, -u')'

(Dufour and Taamouti 2005). Its shape follows from how many roots of S lie below c.
"""

import numpy as np
from scipy import special

from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.wald import Wald
from weakiv._inference.base import Test
from weakiv._moments.process import MomentProcess
from weakiv._moments.shortcuts import Eigenproblem
from weakiv._sets.region import Region
from weakiv._typing import Array


def region_of(test: Test, process: MomentProcess, resolution: int | None) -> Region:
    """Return the test's region, with any closed form that it has."""
    if type(test) is AR and process.homoskedastic and not process.calibration:
        return _Quadric(test, process, resolution, process.homoskedastic)
    return (_Ellipsoid if isinstance(test, Wald) else Region)(test, process, resolution)


class _Quadric(Region):
    """Homoskedastic AR's region. Only its plot needs a lattice."""

    def __init__(
        self,
        test: AR,
        process: MomentProcess,
        resolution: int | None,
        exact: Eigenproblem,
    ) -> None:
        super().__init__(test, process, resolution)
        self._exact, self._critical = exact, test.bound(process)
        self._form = exact.mean.T @ exact.mean - self._critical * exact.omega

    @property
    def quadric(self) -> Array:
        inverse = np.linalg.inv(self._exact.scale)
        first = np.eye(1, 1 + self.process.p)
        to_b = np.block([[first], [inverse @ self._exact.center[:, None], -inverse]])
        return to_b.T @ self._form @ to_b

    @property
    def is_empty(self) -> bool:
        return bool(self._exact.roots[0][0] > self._critical)

    @property
    def is_bounded(self) -> bool:
        return self.is_empty or bool(np.linalg.eigvalsh(self._form[1:, 1:])[0] > 0)

    @property
    def n_pieces(self) -> int:
        if self.is_bounded:
            return int(not self.is_empty)
        return (
            2 if self._exact.roots[0][1] > self._critical else 1
        )  # a hyperboloid's sheets

    @property
    def n_undefined(self) -> int:
        return 0

    @property
    def volume(self) -> float:
        if self.is_empty or not self.is_bounded:
            return 0.0 if self.is_empty else np.inf
        exact = self._exact
        # The roots keep their digits where the determinant of the form would not.
        values, rows = exact.roots
        gaps = (values - self._critical) / (1 + values)
        sizes = np.einsum(
            "ia,ab,ib->i", rows, exact.mean.T @ exact.mean + exact.omega, rows
        )
        inner = np.linalg.det(self._form[1:, 1:])
        depth = -np.prod(gaps * sizes) / np.linalg.det(rows) ** 2 / inner
        size = abs(np.linalg.det(exact.scale)) / np.sqrt(inner)
        return float(_ball(self.process.p, depth) * size)


class _Ellipsoid(Region):
    """Wald's region, whose volume is exact unless bounds cut it off."""

    test: Wald

    @property
    def n_pieces(self) -> int:
        return 1

    @property
    def volume(self) -> float:
        if self.touches_bounds or not self.is_bounded:
            return super().volume
        return float(
            _ball(self.process.p, self.test.bound)
            * np.sqrt(np.linalg.det(self.test.cov))
        )

    def _modes(self) -> Array:
        return np.clip(self.test.estimates, *self.process.bounds.T)[None]


def _ball(p: int, squared_radius: float) -> float:
    return (np.pi * squared_radius) ** (p / 2) / special.gamma(p / 2 + 1)
