r"""The refined test's two steps at given values of all the parameters.

The first needs S. The second projects :math:`D_2` off the moments, and runs a test of the
parameters that are left. Its p-value is kept as

.. math:: z = \Phi^{-1}(p / 2),

which is nearly linear in the parameters. Points are the parent's, (N, p), and NaN where there is
none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv._cache import per_object
from weakiv._inference.base import Outcome, Test
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._moments.projected import (
    ProjectedNulls,
    at_the_null,
    complements,
)
from weakiv._moments.slices import sliced
from weakiv._numerics.linalg import squared
from weakiv._search.climb import Judged
from weakiv._search.concentrated import Concentrated
from weakiv._search.minima.local import expansions_at
from weakiv._typing import Array
from weakiv._work import charge

_NO_PVALUE = 1e-300
_SLICES_KEPT = 4


def z_of(pvalues: Array | float) -> Array:
    """Return p-values on the normal scale."""
    return np.asarray(special.ndtri(np.maximum(pvalues, _NO_PVALUE) / 2))


def pvalues_of(z: Array) -> Array:
    """Invert ``z_of``."""
    return np.asarray(2 * special.ndtr(z))


@per_object
def _slices(view: Concentrated) -> dict[tuple[bytes, bool], Nulls]:
    return {}


@dataclass(frozen=True)
class SecondStep:
    """The projection off all parameters but those of a view."""

    view: Concentrated
    chart: MomentProcess  # the view's, perhaps with rough derivatives

    def nulls(self, full: Array) -> tuple[Array, list[tuple[Array, Nulls]]]:
        """Return the expansions, and for each rank of D2 its points' places and nulls."""
        view, expanded = self.view, self.chart.expanded(full, self.view.order)
        value, groups = expanded.value, list[tuple[Array, Nulls]]()
        parent = view.parent if self.chart is view.chart else view.parent.rough
        is_defined = np.asarray(np.isfinite(value).all(axis=(1, 2)))
        others = np.where(is_defined[:, None, None], value[:, 1 : 1 + view.q], 0)
        for rows, rest, inverse in complements(others):
            defined = rows[is_defined[rows]]
            if defined.size:
                own = is_defined[rows]
                moments = at_the_null(expanded[defined], rest[own], inverse[own])
                whole, theta = parent.at(full[defined]), view.shadow(full[defined])
                groups.append((defined, ProjectedNulls.of(view, theta, whole, moments)))
        return value[:, : 1 + view.q], groups

    def _evaluated(self, test: Test, full: Array) -> Array:
        """Return z, S and the expansion at each point, as one row."""

        def rows_of(nulls: Nulls) -> Array:
            expansion, groups = self.nulls(nulls.theta)
            z, s = np.full(len(nulls), np.nan), squared(expansion[:, 0])
            for rows, own in groups:
                z[rows] = z_of(test.pvalues(own.tested))
                if parent.calibration:
                    s[rows] = own.unrestricted.tested.s
            return np.column_stack([z, s, expansion.reshape(len(z), -1)])

        parent = self.view.parent
        if parent.calibration:  # which needs the noise of all the derivatives
            charge(2 * len(full) * parent.point_size)
        return parent.map(rows_of, full, light=not parent.calibration)

    def heights(self, test: Test, full: Array) -> Array:
        """Return z for a test that needs nothing but the null."""
        return self._evaluated(test, full)[:, 0]

    def judged(self, test: Test, full: Array, moving: Concentrated) -> Judged:
        """Return what both steps say of points of any shape, for a search in ``moving``."""
        parent, shape = self.view.parent, full.shape[:-1]
        found = Judged(
            full.copy(),
            np.zeros((*shape, 1 + moving.q, parent.k)),
            np.full(shape, np.inf),
            np.full(shape, -np.inf),
        )
        exists = ~np.isnan(full[..., 0])
        if not exists.any():
            return found
        theta = full[exists]
        rows = self._evaluated(test, theta)
        z, expansion = rows[:, 0], rows[:, 2:].reshape(len(theta), -1, parent.k)
        if moving.q != self.view.q:
            expansion = expansions_at(moving.chart.rough, theta, moving.order)
        counts = np.isfinite(z)
        s = np.where(counts, rows[:, 1], np.inf)
        expansion = np.where(counts[:, None, None], expansion[:, : 1 + moving.q], 0)
        found[exists] = Judged(theta, expansion, s, np.where(counts, z, -np.inf))
        return found

    def slice_at(self, point: Array) -> Nulls:
        """Return the null in the process of the tested parameters alone, through one point."""
        view = self.view
        # Several tests, and a test's search and its report, ask for the same few points.
        known, key = _slices(view), (point.tobytes(), self.chart is view.chart)
        if (found := known.get(key)) is None:
            for old in list(known)[:-_SLICES_KEPT]:
                known.pop(old, None)
            found = known[key] = self._slice_at(point)
        return found

    def _slice_at(self, point: Array) -> Nulls:
        view = self.view
        others = self.chart.expansions(point[None], view.order)[:, 1 : 1 + view.q]
        rest = next(complements(np.nan_to_num(others))).rest[0]
        null = view.shadow(point[None])
        return sliced(view.parent, point, null[0], view.axes(point), rest).at(null)

    def pvalues(self, test: Test, full: Array, screen: bool) -> Iterator[float]:
        """Yield any test's p-value at each point."""
        if test.at_null:
            yield from pvalues_of(self.heights(test, full))
            return
        for point in full:
            null = self.slice_at(point)
            yield test.over(null.process, null.theta, screen=screen).item()

    def outcome(self, test: Test, point: Array) -> Outcome:
        """Return all that a test reports at one point."""
        if test.at_null:
            return test.outcome(self.nulls(point[None])[1][0][1].tested)
        return test.outcome(self.slice_at(point).tested)
