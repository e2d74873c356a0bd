r"""The minima of a smooth objective in three or more parameters, or from one start.

A scan cannot resolve so many dimensions, so it only ranks starting points. Descents start from
them a few at a time, with one-sided derivatives, and stop once several rounds have found no new
minimum that a test might accept (Rinnooy Kan and Timmer 1987). The best minima are then descended
again with accurate derivatives.

Parameters without bounds are not scanned, but solved out at each point of a scan.
Points are (N, p).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from weakiv._distributions.chi_square import chi2_tail
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.sketch import sketch
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._numerics.points import scatter
from weakiv._search.minima.local import (
    PIECES,
    RIVAL,
    Minima,
    error_axes,
    local_minima,
    pull,
)
from weakiv._search.minima.scales import Magnitudes
from weakiv._search.minima.scan import (
    Objective,
    focus_of,
    global_minima,
    low_points,
    ranked_minima,
    within,
)
from weakiv._typing import Array

_FEW = 2  # parameters, for which every dip of a scan can be descended
# A scan has from 2**8 to 2**12 points, and as many as have this many floats in their moments.
_LEAST_POWER, _MOST_POWER, _SCANNED = 8, 12, 2e7
_ROUND = 4  # starts
_BLIND = 8  # starts that are taken whatever their height
# The rounds without a new minimum that end a search: twice that for another objective than S,
# whose value says nothing. A cheap model with up to so many parameters uses all of its starts.
_PATIENCE, _SEVERAL = 2, 5
_REJECTED, _MORE_PATIENCE = 1e-3, 4  # below this p-value of S, so many times the rounds
# A descent with one-sided derivatives stops when it can gain no more than this share of 1 + S. One
# of many also stops after so many steps, since it is then lost on a plateau.
_ROUGH_GAIN = 1e-9
ROUGH_LIMITS: dict[str, Any] = {"tolerance": _ROUGH_GAIN, "iterations": 30}
_APART = 0.02  # in coordinates: a minimum this near to a known one is no news
# Along the least certain axes of the best minimum, descents also start so many errors away.
_WEAK_AXES, _AFAR = 2, np.array([-1000, -100, -10, 10, 100, 1000])
_Found = tuple[Array, Array, Array]  # points, their values, and which converged


def smooth_minima(
    process: SmoothProcess, hints: Array, objective: Objective | None = None
) -> Minima:
    """Return the minima of S or of an objective, by the search that suits the process."""
    if process.is_local:
        return _from_one_start(process, hints[-1:], objective)
    if process.p <= _FEW and not process.unbounded.any():
        return global_minima(process, hints, objective)
    return _Multistart(process, objective).minima(hints)


def descended(
    process: SmoothProcess, starts: Array, objective: Objective | None, *, rough: bool
) -> _Found:
    """Descend from each start in all the parameters."""
    on, order = process.rough if rough else process, tuple(range(process.p))
    expansion = partial(objective.expansion, on) if objective else None
    limits = {"tolerance": _ROUGH_GAIN} if process.is_local else ROUGH_LIMITS
    return local_minima(
        on, starts, order, process.p, expansion, **(limits if rough else {})
    )


def _from_one_start(
    process: SmoothProcess, start: Array, objective: Objective | None
) -> Minima:
    if objective is None:
        pulled = pull(process.rough, start, tuple(range(process.p)), process.p)
        before, after = process.s_at(np.vstack([start, pulled]))
        # Where the covariance moves, S can be low on a plateau, so a rise says nothing.
        if after < (before if process.has_fixed_noise else np.inf):
            start = pulled
    theta, values, converged = descended(process, start, objective, rough=True)
    return Minima(theta, values, bool(converged[0]), 0, 0)


class _Multistart:
    """One search, with the minima that it has found so far."""

    def __init__(self, process: SmoothProcess, objective: Objective | None) -> None:
        self.process, self.objective = process, objective
        self.found: list[_Found] = []
        affordable = int(np.log2(_SCANNED * (1 + process.p) / process.point_size))
        most = _LEAST_POWER if process.is_costly else _MOST_POWER
        self.power = int(np.clip(affordable, _LEAST_POWER, most))
        self.scanned = np.flatnonzero(~process.unbounded)

    def minima(self, hints: Array) -> Minima:
        """Scan evenly and by orders of magnitude, and then at the size of the best minimum."""
        process, sizes = self.process, Magnitudes(self.process.box)
        power = self.power
        if process.unbounded.any():
            power = min(power, 3 + 2 * len(self.scanned))
        even, fewer = (scatter(process.p, power - less) for less in (0, 1))
        theta = process.values(even)
        small = isinstance(process, SampleProcess) and sketch(
            process, np.vstack([hints, self._within_box(even)])
        )
        on = small or process
        best, undefined = self._starts(on, even, theta)
        others = self._starts(on, fewer, sizes.values(fewer))[0]
        origin = np.where(process.unbounded, hints[0], sizes.origin)
        blind = np.where(process.unbounded, hints[0], theta[:_BLIND])
        queues = [best, others, blind] if len(self.scanned) else []
        self._explore(on, np.unique(np.vstack([hints, origin]), axis=0), queues)
        focus = focus_of(process.rough, self._best(on))
        if focus is not None and len(self.scanned):
            near = self._starts(on, fewer, process.values(within(focus, fewer)))[0]
            self._explore(on, near[:1], [near[1:]])
        if process.unbounded.any():
            self._explore(on, self._along_weak_axes(on), [])
        found, values, _ = ranked_minima(process, self.found, digits=2)
        sound, thin = (found[x][:PIECES] for x in self._contenders(on, found, values))
        if small:
            sound = descended(process, sound, self.objective, rough=True)[0]
        best_ones = [descended(process, sound, self.objective, rough=False)]
        if len(thin):  # which only show a set where to look
            best_ones.append((thin, process.s_at(thin), np.zeros(len(thin), bool)))
        return Minima(*ranked_minima(process, best_ones), undefined, len(even), focus)

    def _starts(
        self, on: SmoothProcess, points: Array, theta: Array
    ) -> tuple[Array, int]:
        """Return a scan's low points, the lowest first, and the number that are undefined."""
        if not len(self.scanned):
            return theta[:0], 0
        if free := tuple(np.flatnonzero(on.unbounded).tolist()):
            theta = np.where(on.unbounded, on.hints[0], theta)
            theta, points = (
                pull(on.rough, theta, free, len(free)),
                points[:, self.scanned],
            )
        heights = self.objective.value(on, theta) if self.objective else on.s_at(theta)
        low = low_points(points, heights)
        return theta[low[np.argsort(heights[low])]], int(np.isnan(heights).sum())

    def _within_box(self, points: Array) -> Array:
        """Return the values at which to try a sketch: each parameter in its usual range."""
        low, high = self.process.box.T
        usual = (low + high) / 2 + points * (high - low) / np.pi / np.sqrt(len(low))
        return np.where(self.process.unbounded, usual, self.process.values(points))

    def _best(self, on: SmoothProcess) -> Array:
        """Return the lowest sound minimum so far."""
        theta, values, _ = ranked_minima(self.process, self.found)
        return theta[self._contenders(on, theta, values)[0]][0]

    def _along_weak_axes(self, on: SmoothProcess) -> Array:
        """Return starts far out in the valley of the best minimum, where a rival would lie."""
        best, order = self._best(on)[None], tuple(range(on.p))
        axes = error_axes(on.rough, best, order, on.p)[0, :_WEAK_AXES]
        steps = (_AFAR[:, None, None] * axes).reshape(-1, on.p)
        starts = np.repeat(best, len(steps), axis=0)
        down, up = on.step_limits(starts, order)
        starts = on.move(starts, np.clip(steps, -down, up), order)
        heights = np.nan_to_num(on.s_at(starts), nan=np.inf)
        low = starts[heights <= np.nan_to_num(on.s_at(best)) + RIVAL]
        return np.vstack([best, low])

    def _explore(self, on: SmoothProcess, first: Array, queues: list[Array]) -> None:
        """Descend from the first starts, and then from the queues in turn until nothing is new."""
        is_cheap, idle = self.power == _MOST_POWER and on.p <= _SEVERAL, 0
        patience, rounds = (
            _PATIENCE * (2 if self.objective else 1),
            _rounds(first, queues),
        )
        for starts in [np.vstack(list(rounds))] if is_cheap else rounds:
            if self.objective is None and not on.has_fixed_noise:
                # A plateau's height says nothing, and these steps leave it.
                pulled = pull(on.rough, starts, tuple(range(on.p)), on.p)
                starts = np.vstack([starts, pulled])
            self.found.append(descended(on, starts, self.objective, rough=True))
            idle = 0 if self._is_news(on) else idle + 1
            # A best value that the data reject may only mean that the right valley is yet to come.
            least = min(values.min() for _, values, _ in self.found)
            is_poor = self.objective is None and chi2_tail(least, on.k) < _REJECTED
            if idle >= patience * (_MORE_PATIENCE if is_poor else 1):
                return

    def _is_news(self, on: SmoothProcess) -> bool:
        """Tell whether the last round found a minimum that counts, apart from all earlier ones."""
        theta, values, converged = map(np.concatenate, zip(*self.found, strict=True))
        is_last = np.arange(len(theta)) >= len(theta) - len(self.found[-1][0])
        counts = self._contenders(on, theta, values)[0] & np.isfinite(values)
        if not (counts & ~is_last).any():
            return True
        places = on.coordinates(theta)
        new = places[counts & is_last & (converged | (values == values[counts].min()))]
        gaps = np.abs(new[:, None] - places[counts & ~is_last]).max(axis=2)
        return bool((gaps.min(axis=1) > _APART).any())

    def _contenders(
        self, on: SmoothProcess, theta: Array, values: Array
    ) -> tuple[Array, Array]:
        """Mark the sound minima whose values are near the best sound one, and the thin ones."""
        sound = np.isfinite(values)
        if isinstance(on, SampleProcess) and self.objective is None and sound.any():
            sizes = on.effective_sizes(theta)
            sound &= ~on.are_few(sizes, sizes.max(axis=0))
        if not sound.any():
            return np.arange(len(theta)) == 0, sound
        least = values[sound].min()
        # Another objective has units of its own.
        near = values <= (
            least + RIVAL if self.objective is None else 2 * least + RIVAL
        )
        return near & sound, near & ~sound


def _rounds(first: Array, queues: list[Array]) -> Iterator[Array]:
    """Yield the first starts, and then a few from each queue at a time."""
    yield first
    shares = [_ROUND - len(queues) + 1] + [1] * (len(queues) - 1)
    if not queues:
        return
    for i in range(max(len(x) // n for x, n in zip(queues, shares, strict=True)) + 1):
        starts = np.vstack(
            [x[i * n : (i + 1) * n] for x, n in zip(queues, shares, strict=True)]
        )
        if len(starts):
            yield starts
