"""The joint confidence set for several parameters."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._exceptions import SearchWarning, warn
from weakiv._inference.base import Test
from weakiv._inference.projection import Projection, concentrated
from weakiv._moments.process import MomentProcess
from weakiv._report import regions, text
from weakiv._search.concentrated import Concentrated
from weakiv._search.minima import minima
from weakiv._sets.confidence_set import ConfidenceSet, undefined_note
from weakiv._sets.lattice import Lattice, accepts_infinity, fill, read_resolution
from weakiv._sets.line import confidence_set
from weakiv._sets.patches import Patch, lay_patches
from weakiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The mean number of accepted points in a row, along the axes: with the first, no other
# lattice is tried, and with fewer than the second, this one gives no figure.
_THICK, _THIN = 4.0, 2.0
_MODES = 12


class ConfidenceRegion:
    """The values of several parameters that a test does not reject jointly.

    ``point in region`` runs the test itself at a sequence or a dict by name. The
    shape and the volume come from a lattice, which is laid along the region if that is
    thin. A piece that is narrower than its step can be missing from them.
    """

    def __init__(
        self,
        test: Test,
        process: MomentProcess,
        names: list[str],
        params: list[str],
        label: str,
        resolution: int | None,
    ) -> None:
        self._test, self._process, self._params, self._label = (
            test,
            process,
            params,
            label,
        )
        self._names = names  # in the process's order, where ``params`` is in the user's
        self._resolution = resolution
        self._prepare()

    def _prepare(self) -> None:
        """Do the slow work now, while the caller's workers and progress bar apply."""
        _ = self._lattice, self.is_bounded, self._patches

    @cached_property
    def _lattice(self) -> Lattice:
        steps = read_resolution(self._resolution, self._process.p)
        return fill(self._test, self._process, steps)

    @cached_property
    def _patches(self) -> list[Patch] | None:
        """Lattices along the region: none if the first will do, and None if nothing does."""
        process, lattice = self._process, self._lattice
        if not self.is_bounded:
            return []
        modes = self._modes()
        modes = modes[self._test.over(process, modes) >= self.alpha]
        if not (len(modes) or self._accepted.any()):
            return []
        found = all(
            self._accepted[lattice.cell(x)].any() for x in process.coordinates(modes)
        )
        thickness = lattice.thickness(self._axes) if found else 0
        if thickness >= _THICK:
            return []
        at = np.nonzero(self._accepted)
        points = np.column_stack([x[i] for x, i in zip(self._axes, at, strict=True)])
        seeds = np.vstack([modes, points[np.argsort(-lattice.margins[at])]])
        steps = read_resolution(self._resolution, process.p)
        patches = lay_patches(self._test, process, seeds, steps)
        return [] if patches is None and thickness >= _THIN else patches

    def _modes(self) -> Array:
        """Return the points around which the region is likeliest to have a piece."""
        return minima(self._process).rivals(_MODES)

    @property
    def _accepted(self) -> Array:
        return self._lattice.margins >= 0

    @property
    def quadric(self) -> tuple[Array, Array, float] | None:
        """For homoskedastic AR, (A, b, c) of the region x'Ax + b'x + c <= 0; else None."""
        return None

    @property
    def params(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self._params)

    @property
    def test(self) -> str:
        """The test that was inverted."""
        return self._label

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""
        return self._test.alpha

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self._accepted.any() and self._patches == [] and self.is_bounded

    @property
    def is_bounded(self) -> bool:
        """Whether no piece runs to infinity. Within ``bounds``, none does."""
        return self._has_bounds or not self._runs_off

    @cached_property
    def _runs_off(self) -> bool:
        return self._reaches_edge or accepts_infinity(self._test, self._process)

    @property
    def touches_bounds(self) -> bool:
        """Whether the model's ``bounds`` cut the region off."""
        cut = any(patch.cut for patch in self._patches or ())
        return self._has_bounds and (cut or self._reaches_edge)

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces on the lattice."""
        lattices = [patch.lattice for patch in self._patches or ()] or [self._lattice]
        count = sum(int(lattice.pieces()[0].max()) for lattice in lattices)
        return count or int(not self.is_empty)

    @property
    def n_undefined(self) -> int:
        """The number of points tried at which the moments were not finite."""
        return self._lattice.undefined

    @property
    def volume(self) -> float:
        """The area, or volume, in the parameters' units.

        It is NaN, with a warning, for a region so thin and bent that no lattice fits it.
        """
        if self._patches is None:
            warn(
                f"The {self._label} region is too thin for its volume or its pieces to be "
                "measured. Raise resolution. Its 'in' and project() are not affected.",
                SearchWarning,
            )
            return np.nan
        if self._patches:
            return sum(patch.volume for patch in self._patches)
        return self._lattice.volume(self._axes) if self.is_bounded else np.inf

    @property
    def volume_share(self) -> float | None:
        """The share of the box ``bounds`` that is covered, or None without bounds."""
        if not self._has_bounds:
            return None
        return self.volume / float(np.ptp(self._process.bounds, axis=1).prod())

    def __contains__(self, point: Sequence[float] | Mapping[str, float]) -> bool:
        values: Any = point
        if hasattr(point, "keys"):
            if set(values.keys()) != set(self._params):
                raise ValueError(f"The point must name {_checks.listed(self._params)}.")
            values = [values[name] for name in self._params]
        theta = _checks.point("The point", values, self._process.p)
        return self._accepts(theta[[self._params.index(name) for name in self._names]])

    def _accepts(self, theta: Array) -> bool:
        low, high = self._process.bounds.T
        if ((theta < low) | (theta > high)).any():
            return False
        pvalue = self._test.over(self._process, theta[None]).item()
        if np.isnan(pvalue):
            raise ValueError(
                f"The moments are not finite at {theta}, so it has no verdict."
            )
        return bool(pvalue >= self.alpha)

    def project(self, name: str) -> ConfidenceSet:
        """Return the values that one parameter takes anywhere in the region.

        It is a valid confidence set for that parameter, and a conservative one.

        Parameters
        ----------
        name : str
            The parameter.

        Returns
        -------
        ConfidenceSet
        """
        at = kept = self._names.index(
            name if name in self._names else _checks.choice("name", name, self._names)
        )
        joint, parent = self._test, self._process
        if isinstance(
            joint, Projection
        ):  # a projection of one is a projection of the whole
            view = concentrated(parent)
            joint, parent, kept = joint.joint, view.parent, view.kept[kept]
        test = Projection(alpha=self.alpha, joint=joint)
        return confidence_set(
            test, Concentrated(parent, (kept,)), self._names[at], self._label
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a region of two parameters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return regions.plot_regions([self._picture()], self._params, self.alpha, ax=ax)

    def _picture(self) -> regions.Picture:
        if self._process.p != 2:
            raise ValueError(
                f"Only a region of two parameters can be drawn, and this has "
                f"{self._process.p}. Name two with params=."
            )
        order = [self._names.index(name) for name in self._params]
        whole = np.stack(np.meshgrid(*self._axes, indexing="ij"), axis=-1)
        meshes = [(whole, self._lattice.margins)]
        meshes += [(x.points, x.lattice.margins) for x in self._patches or ()]
        first, *patches = (
            regions.Mesh(x[..., order], margins) for x, margins in meshes
        )
        return regions.Picture(
            self._label,
            [self._axes[j] for j in order],
            first,
            patches or [first],
            self._state(),
            self.is_bounded,
        )

    @property
    def _has_bounds(self) -> bool:
        return bool(np.isfinite(self._process.bounds).all())

    @property
    def _reaches_edge(self) -> bool:
        return any(
            self._accepted.take([0, -1], axis).any() for axis in range(self._process.p)
        )

    @property
    def _axes(self) -> list[Array]:
        p = self._process.p
        return [
            self._process.values(np.outer(axis, np.eye(p)[j]))[:, j]
            for j, axis in enumerate(self._lattice.axes)
        ]

    @property
    def _measured(self) -> bool:
        return self._patches is not None

    def _state(self) -> str:
        if self.is_empty:
            return "empty"
        if not self.is_bounded:
            return "unbounded"
        if not self._measured:
            return "too thin to measure"
        share = self.volume_share
        size = (
            f"volume {text.number(self.volume, 3)}"
            if share is None
            else f"{text.number(100 * share, 3)}% of the space"
        )
        return size + ", cut off by bounds" * self.touches_bounds

    def __str__(self) -> str:
        several = self._measured and self.n_pieces > 1
        pieces = f", in {self.n_pieces} pieces" if several else ""
        return self._state() + pieces + undefined_note(self.n_undefined)

    def __repr__(self) -> str:
        names = ", ".join(self._params)
        return f"{text.percent(self.alpha)} {self._label} region for ({names}): {self}"
