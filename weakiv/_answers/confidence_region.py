"""The joint confidence set for several parameters."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet, undefined_note
from weakiv._exceptions import SearchWarning, warn
from weakiv._report import regions, text
from weakiv._report.plots import read_color
from weakiv._sets.region import Region
from weakiv._typing import Array
from weakiv._work import shows_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ConfidenceRegion:
    """The values of several parameters that a test does not reject jointly.

    ``point in region`` runs the test itself at a sequence or a dict by name. The
    shape and the volume come from a lattice, which is laid along the region if that is
    thin. A piece that is narrower than its step can be missing from them.
    """

    def __init__(
        self,
        region: Region,
        names: list[str],
        params: list[str],
        label: str,
        notes: tuple[str, ...] = (),
    ) -> None:
        self._notes = notes
        self._region, self._params, self._label = region, params, label
        self._names = names  # in the process's order, where ``params`` is in the user's
        self._order = [names.index(name) for name in params]

    @property
    def quadric(self) -> tuple[Array, Array, float] | None:
        """For homoskedastic AR, (A, b, c) of the region x'Ax + b'x + c <= 0; else None."""
        form, at = self._region.quadric, np.add(self._order, 1)
        if form is None:
            return None
        return form[np.ix_(at, at)], 2 * form[0, at], float(form[0, 0])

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
        return self._region.test.alpha

    @property
    def notes(self) -> tuple[str, ...]:
        """Any cautions about the region."""
        return self._notes

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return self._region.is_empty

    @property
    def is_bounded(self) -> bool:
        """Whether no piece runs to infinity. Within ``bounds``, none does."""
        return self._region.is_bounded

    @property
    def touches_bounds(self) -> bool:
        """Whether the model's ``bounds`` cut the region off."""
        return self._region.touches_bounds

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces on the lattice."""
        return self._region.n_pieces

    @property
    def n_undefined(self) -> int:
        """The number of points tried at which the moments were not finite."""
        return self._region.n_undefined

    @property
    def volume(self) -> float:
        """The area, or volume, in the parameters' units.

        It is NaN, with a warning, for a region so thin and bent that no lattice fits it.
        """
        volume = self._region.volume
        if np.isnan(volume):
            warn(
                f"The {self._label} region is too thin for its volume or its pieces to be "
                "measured. Raise resolution. Its 'in' and project() are not affected.",
                SearchWarning,
            )
        return volume

    @property
    def volume_share(self) -> float | None:
        """The share of the box ``bounds`` that is covered, or None without bounds."""
        if not self._region.has_bounds:
            return None
        return self.volume / float(np.ptp(self._region.process.bounds, axis=1).prod())

    def __contains__(self, point: Sequence[float] | Mapping[str, float]) -> bool:
        values: Any = point
        if hasattr(point, "keys"):
            if set(values.keys()) != set(self._params):
                raise ValueError(f"The point must name {_checks.listed(self._params)}.")
            values = [values[name] for name in self._params]
        theta = _checks.point("The point", values, len(self._names))[
            np.argsort(self._order)
        ]
        low, high = self._region.process.bounds.T
        if ((theta < low) | (theta > high)).any():
            return False
        pvalue = self._region.test.over(self._region.process, theta[None]).item()
        if np.isnan(pvalue):
            raise ValueError(
                f"The moments are not finite at {theta}, so it cannot be tested."
            )
        return bool(pvalue >= self.alpha)

    @shows_progress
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
        if name not in self._names:
            name = _checks.choice("name", name, self._names)
        intervals, bounds, undefined = self._region.project(self._names.index(name))
        return ConfidenceSet(
            intervals,
            name,
            self._label,
            self.alpha,
            "two-sided",
            bounds,
            undefined,
            self._notes,
        )

    def plot(
        self, *, ax: "Axes | None" = None, label: str | None = None, color: Any = None
    ) -> "Figure":
        """Draw a region of two parameters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure. If it holds other regions, all stay in view,
            and a legend below the axes names them.
        label : str, optional
            The region's name in the title or the legend. The default is the test's.
        color : optional
            A matplotlib colour. The default is the test's own, or one that is not yet in use.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return regions.plot_regions([self._picture(label, color)], ax=ax)

    def _picture(self, label: str | None = None, color: Any = None) -> regions.Picture:
        if len(self._names) != 2:
            raise ValueError(
                f"Only a region of two parameters can be drawn, and this has "
                f"{len(self._names)}. Name two with params=."
            )
        name = self._label if label is None else str(label)
        caption = regions.Caption(
            self._label, f"{name}: {self._state()}", self.params, self.alpha
        )
        shade = None if color is None else read_color(color)
        return regions.Picture.of(self._region, self._order, caption, shade)

    def _state(self) -> str:
        if self.is_empty:
            return "empty"
        if not self.is_bounded:
            return "unbounded"
        if np.isnan(self._region.volume):
            return "too thin to measure"
        share = self.volume_share
        if share is None:
            return f"volume {text.number(self.volume, 3)}"
        size = f"{text.number(100 * share, 3)}% of the space"
        return f"{size}, cut off by bounds" if self.touches_bounds else size

    def __str__(self) -> str:
        several = self.n_pieces > 1 and not np.isnan(self._region.volume)
        pieces = f", in {self.n_pieces} pieces" if several else ""
        return self._state() + pieces + undefined_note(self.n_undefined)

    def __repr__(self) -> str:
        names = ", ".join(self._params)
        head = f"{text.percent(self.alpha)} {self._label} region for ({names}): {self}"
        return "\n".join([head, *self._notes])
