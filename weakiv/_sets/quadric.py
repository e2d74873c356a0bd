"""The regions that are quadrics: homoskedastic AR's, and Wald's."""

import numpy as np
from scipy import special

from weakiv._cache import cached_property
from weakiv._inference.ar import AR
from weakiv._inference.base import Test
from weakiv._inference.wald import Wald
from weakiv._moments.kronecker import KroneckerProcess
from weakiv._moments.process import MomentProcess
from weakiv._sets.region import ConfidenceRegion
from weakiv._typing import Array


class QuadricRegion(ConfidenceRegion):
    """The values with b' Q b <= 0, for b = (1, -u). Only its plot needs a lattice."""

    _test: AR
    _process: KroneckerProcess

    def _prepare(self) -> None:
        pass

    @property
    def _measured(self) -> bool:
        return True

    @property
    def touches_bounds(self) -> bool:
        """False: a linear model has no bounds."""
        return False

    @cached_property
    def _form(self) -> Array:
        process = self._process
        return process.mean.T @ process.mean - self._test.bound(process) * process.omega

    @property
    def quadric(self) -> tuple[Array, Array, float]:
        """See :attr:`ConfidenceRegion.quadric`."""
        process = self._process
        inverse = np.linalg.inv(process.scale)
        to_b = np.block(
            [[np.eye(1, 1 + process.p)], [inverse @ process.center[:, None], -inverse]]
        )
        to_b = to_b[:, [0, *(1 + self._names.index(name) for name in self._params)]]
        form = to_b.T @ self._form @ to_b
        return form[1:, 1:], 2 * form[0, 1:], float(form[0, 0])

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return bool(self._process.roots[0][0] > self._test.bound(self._process))

    @property
    def is_bounded(self) -> bool:
        """Whether the region is an ellipsoid, or empty."""
        return self.is_empty or bool(np.linalg.eigvalsh(self._form[1:, 1:])[0] > 0)

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces: two for a hyperboloid of two sheets."""
        if self.is_bounded:
            return int(not self.is_empty)
        return 1 + int(self._process.roots[0][1] > self._test.bound(self._process))

    @property
    def n_undefined(self) -> int:
        """None: linear moments are finite everywhere."""
        return 0

    @property
    def volume(self) -> float:
        """The area, or volume, in the parameters' units."""
        if self.is_empty or not self.is_bounded:
            return 0.0 if self.is_empty else np.inf
        process, form, p = self._process, self._form, self._process.p
        # The roots keep their digits where the determinant of the form would not.
        values, rows = process.roots
        gaps = (values - self._test.bound(process)) / (1 + values)
        sizes = np.einsum(
            "ia,ab,ib->i", rows, process.mean.T @ process.mean + process.omega, rows
        )
        inner = np.linalg.det(form[1:, 1:])
        depth = -np.prod(gaps * sizes) / np.linalg.det(rows) ** 2 / inner
        return float(
            _ball(p, depth) / np.sqrt(inner) * abs(np.linalg.det(process.scale))
        )


class WaldRegion(ConfidenceRegion):
    """An ellipsoid, whose volume is exact unless ``bounds`` cut it off."""

    _test: Wald

    @property
    def _measured(self) -> bool:
        return not self.touches_bounds or super()._measured

    def _modes(self) -> Array:
        return np.clip(self._test.estimates, *self._process.bounds.T)[None]

    @property
    def n_pieces(self) -> int:
        """One: the region is convex."""
        return 1

    @property
    def volume(self) -> float:
        """The area, or volume, in the parameters' units."""
        if self.touches_bounds or not self.is_bounded:
            return super().volume
        size = np.sqrt(np.linalg.det(self._test.cov))
        return float(_ball(self._process.p, self._test.bound) * size)


def _ball(p: int, squared_radius: float) -> float:
    return (np.pi * squared_radius) ** (p / 2) / special.gamma(p / 2 + 1)


def region_type(test: Test, process: MomentProcess) -> type[ConfidenceRegion]:
    """Return the class that knows the most about this test's region."""
    if type(test) is AR and isinstance(process, KroneckerProcess):
        return QuadricRegion
    return WaldRegion if isinstance(test, Wald) else ConfidenceRegion
