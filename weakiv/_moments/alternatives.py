"""The parameter values that stand for the whole space, in tests that search it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.landmarks import crowding, spread
from weakiv._moments.process import Jets, MomentProcess, squared, transpose
from weakiv._typing import Array

_PEAK_NODES, _PEAK_WIDTH = 24, 6.0  # the width is in standard errors


@dataclass(frozen=True)
class Alternatives:
    """Nodes that resolve the process wherever S is not far above its minimum.

    A node's linear approximation may be followed from ``-down`` to ``up``.
    ``weights`` integrate against the prior, and sum to 1.
    ``cells`` holds the coordinates of the box that each node stands for.
    """

    theta: Array  # (M, p)
    jets: Jets
    weights: Array
    down: Array  # (M, p)
    up: Array
    cells: Array  # (3, M, p): start, node and end
    basis: Array | None = None  # in which the noise is written, if it is compressed
    mass: float = 1.0  # of the default prior, before the weights were scaled
    undefined: int = 0  # nodes left out because the moments are not finite there

    @property
    def half_widths(self) -> Array:
        """How far along its tangents each node's own cell reaches."""
        return np.minimum(
            (self.cells[2] - self.cells[0]) / 2, np.maximum(self.down, self.up)
        )

    @cached_property
    def curved(self) -> Jets:
        """The jets, with a last row for the second-order term if there is one parameter.

        That term is exact for linear moments. Without it, p-values near 1 would feel
        the spacing of the nodes.
        """
        jets = self.jets
        if self.theta.shape[1] > 1:
            return jets
        variance = jets.noise[:, 1] @ transpose(jets.noise[:, 1])

        def extend(x: Array) -> Array:
            bend = -jets.slope[:, 0] @ x[..., 1, :, :] - variance @ x[..., 0, :, :] / 2
            return np.concatenate([x, bend[..., None, :, :]], axis=-3)

        return Jets(
            extend(jets.value[..., None])[..., 0], extend(jets.noise), jets.slope
        )


def check_size(p: int) -> None:
    """Refuse a parameter space that no practical number of nodes can cover."""
    if p > 5:
        raise UnavailableError(
            f"Tests that search the parameter space take at most 5 parameters, and there "
            f"are {p}. Use the AR, K or CLR test, or name fewer with nuisance='strong'."
        )


def reference_density(jets: Jets) -> Array:
    """Return the root determinant of the block traces of D's covariance."""
    noise = jets.noise[:, 1:].reshape(*jets.value[:, 1:].shape[:2], -1)
    return np.sqrt(np.abs(np.linalg.det(noise @ transpose(noise))))


class Prior:
    """A user's density, for one call. Its values may change between calls."""

    def __init__(self, density: Any) -> None:
        self._density = getattr(density, "pdf", density)
        if not callable(self._density):
            raise TypeError(
                "prior must be a function that returns a density, or a scipy.stats "
                f"distribution, not {type(density).__name__}."
            )

    def __call__(self, theta: Array, *, partial: bool = False) -> Array:
        """Return the density at each row. Unless ``partial``, some must be positive."""
        density = self._density
        points = theta[:, 0] if theta.shape[1] == 1 else theta
        with np.errstate(all="ignore"):
            try:
                values = (
                    np.asarray(density(points.copy()), float)
                    if points.ndim == 1
                    else None
                )
            except (TypeError, ValueError):  # written for one number at a time
                values = None
            if values is None or values.shape != (len(theta),):
                values = np.array(
                    [density(point) for point in points.copy()], dtype=float
                )
        example = (
            "a density such as scipy.stats.norm(0, 1)"
            if points.ndim == 1
            else f"a joint density of all {theta.shape[1]} parameters, nuisance included"
        )
        if values.size != len(theta) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                "prior must return one finite density, 0 or more, for each parameter value. "
                f"Pass {example}, not a log density."
            )
        if not (partial or values.any()):
            raise ValueError(
                "prior is 0 wherever it was evaluated. Widen it; for a single point use "
                "pqlr_test."
            )
        return values.ravel()


def on_line(
    process: MomentProcess,
    poles: tuple[Array, Array],
    peaks: Array,
    marks: Array,
    prior: Prior | None,
    detail: float,
) -> Alternatives:
    """Return nodes on the projective line, for the trapezoid rule in a smooth map.

    They crowd around the covariance's ``poles``, and around the angles ``peaks`` on
    the scale of a standard error. The angles ``marks`` join them with no weight.
    """
    rates = np.sqrt(squared(process.at(process.values(peaks)).value).sum(axis=1))
    sharp = rates > _PEAK_WIDTH
    peaked = peaks[sharp], _PEAK_WIDTH / rates[sharp]
    ends = np.array([-np.pi / 2, np.pi / 2])
    even = np.linspace(ends[0], ends[1], 2049)
    narrow = poles[0][poles[1] < 0.3], poles[1][poles[1] < 0.3]
    fine = np.unique(np.r_[even, spread(*narrow, 256), spread(*peaked, 2048)])

    def cumulative(density: Array) -> Array:
        return np.r_[0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1]) / 2)]

    base = np.mean(crowding(fine, *poles) ** 4, axis=1) ** 0.25
    density = (32 * base + _PEAK_NODES * crowding(fine, *peaked).sum(axis=1)) / np.pi
    count = cumulative(density)
    if prior is not None:
        believed = cumulative(prior(process.values(fine)) * _jacobian(fine))
        count = count + 48 * believed / believed[-1]
    steps = np.linspace(0, count[-1], 2 * int(detail * count[-1]) + 1)
    grid = np.interp(steps, count, fine)
    cells = np.column_stack([grid[:-1:2], grid[1::2], grid[2::2]])
    marks = np.r_[marks, ends]
    reach = np.diff(grid[::2])
    reach = np.r_[reach, np.interp(marks, cells[:, 1], reach)][:, None]
    cells = np.vstack([cells, np.repeat(marks[:, None], 3, axis=1)])
    theta = process.values(cells[:, 1])
    jets = process.jets(theta)
    if prior is None:
        weights = reference_density(jets) / np.interp(cells[:, 1], fine, density)
    else:
        weights = np.diff(np.interp(cells[:, ::2], fine, believed))[:, 0]
    weights[-len(marks) :] = 0
    if not weights.any():  # D has no noise at all
        weights = cells[:, 2] - cells[:, 0]
    return Alternatives(
        theta, jets, weights / weights.sum(), reach, reach, cells.T[..., None]
    )


def _jacobian(angles: Array) -> Array:
    """Return d tan(angle), held finite next to infinity."""
    return 1 / np.maximum(np.cos(angles) ** 2, 1e-9)
