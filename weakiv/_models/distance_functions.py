"""A distance as a function of the parameters and the estimates: a user's, or some formulas'."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._cache import cached_property
from weakiv._checks import listed
from weakiv._formula.expressions import Equation
from weakiv._models import callbacks
from weakiv._options.labelled import Labelled
from weakiv._typing import Array

_NUDGE = 0.01  # the share by which an estimate is moved, to see whether it matters
_TRIED = 3  # parameter values at which that is done


@dataclasses.dataclass
class Function:
    """A user's function. ``axes`` holds any labels of the estimates."""

    function: Callable[[Any, Any], Any]
    argument: str
    shape: tuple[int, ...]
    phi_shape: tuple[int, ...]
    axes: list[list[Any]] | None = None

    def __call__(self, theta: Array, estimates: Array) -> Array:
        out = np.empty((len(theta), len(estimates), *self.shape))
        with np.errstate(all="ignore"):
            for i, j in np.ndindex(out.shape[:2]):
                phi = estimates[j].reshape(self.phi_shape).copy()
                out[i, j] = callbacks.call(
                    self.on_array, self.argument, self.shape, theta[i], phi
                )
        return out.transpose(0, *range(out.ndim - 1, 0, -1))

    def on_array(self, theta: Array, phi: Array) -> Any:
        """Call the function, with any labels on the estimates."""
        found = self.function(
            theta, Labelled.of(phi, *self._places) if self._places else phi
        )
        return pd.Series(found) if isinstance(found, Mapping) else found

    def uses(self, points: Array, estimates: Array) -> list[int]:
        """Return the places of the estimates that matter at some of these parameter values."""
        changes = self._changes(points, estimates, np.arange(estimates.size))
        return list(np.flatnonzero(changes.any(axis=0)).tolist())

    def require_matched(self, points: Array, estimates: Array, result: Any) -> None:
        """Refuse a result that has the estimates' labels, but took their values by position."""
        if not (isinstance(result, pd.Series) and len(self._places) == 1):
            return
        known = self._places[0]
        places = np.array([known.get(label, -1) for label in result.index])
        moved = np.flatnonzero((places >= 0) & (places != np.arange(len(places))))
        if moved.size and moved.max() < len(known):
            own, by_position = (
                self._changes(points, estimates, x) for x in (places[moved], moved)
            )
            if (np.diag(by_position[moved]) & ~np.diag(own[moved])).any():
                raise ValueError(
                    f"{self.argument} pairs values labelled {listed(result.index, 6)} with the "
                    f"estimates {listed(known, 6)} by position. Take them from phi itself, which "
                    "matches labels, or put them in that order."
                )

    @cached_property
    def _places(self) -> list[dict[Any, int]]:
        places = [{x: j for j, x in enumerate(axis)} for axis in self.axes or ()]
        return places if tuple(map(len, places)) == self.phi_shape else []

    def _changes(self, points: Array, estimates: Array, places: Array) -> Array:
        """Mark the entries of the result that each of these estimates moves, (k, any)."""
        phi = np.tile(
            np.nan_to_num(estimates.ravel(), posinf=0, neginf=0), (1 + len(places), 1)
        )
        rows = 1 + np.arange(len(places))
        phi[rows, places] += _NUDGE * np.where(phi[0, places], phi[0, places], 1)
        found, tried = np.zeros((self.shape[0], len(places)), dtype=bool), 0
        for theta in points:
            if tried < _TRIED and np.isfinite(self(theta[None], phi[:1])).all():
                values, tried = self(theta[None], phi)[0], tried + 1
                found |= values[:, 1:] != values[:, :1]
        return found if tried else ~found


@dataclasses.dataclass
class Equations:
    """Equations, each with the places of its estimates."""

    parts: list[tuple[Equation, list[int]]]

    @property
    def is_vectorised(self) -> bool:
        """Whether many points are evaluated at once."""
        return all(equation.is_elementwise for equation, _ in self.parts)

    def __call__(self, theta: Array, estimates: Array) -> Array:
        return np.stack(
            [f(theta, estimates.T[places]) for f, places in self.parts], axis=1
        )
