r"""The joint confidence set for several parameters, as numbers.

The region is :math:`\{\theta : p(\theta) \ge \alpha\}` (Stock and Wright 2000, §3). Its
shape comes from a lattice along the axes, or from patches along the region where that
is too coarse. Points are (p,), in the process's order.
"""

import numpy as np

from weakiv._cache import cached_property
from weakiv._inference.base import Test
from weakiv._inference.subvector.projection import Projection, Subvector, concentrated
from weakiv._moments.process import MomentProcess
from weakiv._search.concentrated import Concentrated
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import PIECES
from weakiv._search.survey import wide_survey
from weakiv._sets.lattice import Lattice, accepts_infinity, fill, read_resolution
from weakiv._sets.line import Accepted, invert
from weakiv._sets.patches import Patch, lay_patches
from weakiv._typing import Array

# The mean number of accepted points in a row, along the axes: with the first, no other
# lattice is tried, and with fewer than the second, this one gives no figure.
_THICK, _THIN = 4.0, 2.0
_FAR_OUT = 1e3  # units of a parameter without bounds


class Region:
    """The values that a test accepts on a process."""

    def __init__(
        self, test: Test, process: MomentProcess, resolution: int | None
    ) -> None:
        self.test, self.process, self.resolution = test, process, resolution
        self.has_bounds = bool(np.isfinite(process.bounds).all())

    @cached_property
    def lattice(self) -> Lattice:
        """The margins on a lattice along the axes."""
        return fill(self.test, self.process, self._steps)

    @property
    def axes(self) -> list[Array]:
        """That lattice's axes, in the parameters' units."""
        unit = np.eye(self.process.p)
        return [
            self.process.values(np.outer(axis, unit[j]))[:, j]
            for j, axis in enumerate(self.lattice.axes)
        ]

    @property
    def accepted(self) -> Array:
        """Marks that lattice's accepted points."""
        return self.lattice.margins >= 0

    @cached_property
    def patches(self) -> list[Patch] | None:
        """Lattices along the region: none if the first will do, and None if nothing does."""
        process, lattice = self.process, self.lattice
        if not self.is_bounded:
            return []
        modes = self._modes()
        modes = modes[self.test.over(process, modes) >= self.test.alpha]
        if not (len(modes) or self.accepted.any()):
            return []
        found = all(
            self.accepted[lattice.cell(x)].any() for x in process.coordinates(modes)
        )
        thickness = lattice.thickness(self.axes) if found else 0
        if thickness >= _THICK:
            return []
        at = np.nonzero(self.accepted)
        points = np.column_stack([x[i] for x, i in zip(self.axes, at, strict=True)])
        seeds = np.vstack([modes, points[np.argsort(-lattice.margins[at])]])
        patches = lay_patches(self.test, process, seeds, self._steps)
        return [] if patches is None and thickness >= _THIN else patches

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.accepted.any() and self.patches == [] and self.is_bounded

    @cached_property
    def is_bounded(self) -> bool:
        """Whether no piece runs to infinity."""
        if self.has_bounds:
            return True
        if not self.process.is_projective:
            return not (
                self._reaches(np.isinf(self.process.bounds[:, 1])) or self._runs_off
            )
        return not (self._reaches_edge or accepts_infinity(self.test, self.process))

    @property
    def touches_bounds(self) -> bool:
        """Whether finite bounds cut the region off."""
        if self.process.is_projective:
            return False
        is_cut = self._reaches(np.isfinite(self.process.bounds[:, 1]))
        return is_cut or any(patch.cut for patch in self.patches or ())

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces."""
        lattices = [patch.lattice for patch in self.patches or ()] or [self.lattice]
        count = sum(int(lattice.pieces()[0].max()) for lattice in lattices)
        return count or int(not self.is_empty)

    @property
    def n_undefined(self) -> int:
        """The number of points tried at which the moments were not finite."""
        return self.lattice.undefined

    @property
    def volume(self) -> float:
        """The volume in the parameters' units, or NaN if no lattice fits."""
        if self.patches is None:
            return np.nan
        if self.patches:
            return float(sum(patch.volume for patch in self.patches))
        return self.lattice.volume(self.axes) if self.is_bounded else np.inf

    @property
    def quadric(self) -> Array | None:
        """The matrix Q of the region (1, theta) Q (1, theta)' <= 0, if it is one."""
        return None

    def project(self, place: int) -> Accepted:
        """Return the values that one parameter takes anywhere in the region."""
        joint, parent = self.test, self.process
        if isinstance(joint, Subvector):  # a shadow of a shadow is one of the whole
            view = concentrated(parent)
            return invert(joint.for_part(view), view.part(place))
        return invert(Projection.of(joint, parent), Concentrated(parent, (place,)))

    def _modes(self) -> Array:
        """Return the points around which the region is likeliest to have a piece."""
        return minima(self.process).rivals(PIECES)

    @property
    def _steps(self) -> int:
        return read_resolution(self.resolution, self.process.p)

    @property
    def _runs_off(self) -> bool:
        """Whether the test accepts far out in a valley, which the lattice may miss."""
        process = self.process
        theta = wide_survey(process.parent or process).theta
        if process.parent:
            theta = concentrated(process).shadow(theta)
        is_far = np.abs(np.nan_to_num(process.coordinates(theta))) > np.arctan(_FAR_OUT)
        theta = theta[(is_far & np.isinf(process.bounds[:, 1])).any(axis=1)]
        return bool(
            (self.test.over(process, theta, screen=True) >= self.test.alpha).any()
        )

    def _reaches(self, marked: Array) -> bool:
        """Tell whether the region reaches an end of the marked parameters' ranges."""
        ends = (self.accepted.take([0, -1], j) for j in np.flatnonzero(marked))
        return any(x.any() for x in ends)

    @property
    def _reaches_edge(self) -> bool:
        return bool(self.lattice.pieces()[1].size)
