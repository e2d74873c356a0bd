r"""A process in the tested parameters alone, with the others and their projection held fixed.

Through a point :math:`\theta_0`, at which the tested parameters are :math:`\phi_0`,

.. math:: \tilde g(\phi) = Q' \Sigma(\theta_0)^{-1/2} g(\theta_0 + (\phi - \phi_0) V),

where each row of V moves one parameter. Q depends on the data through D alone. So if
:math:`\theta_0` is true this is a moment process whose null is true, and a test may condition on
it as on any other (Andrews and Mikusheva 2016, Theorem 1).
"""

from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.process import MomentProcess, Nulls, Order, require_clusters
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array


def sliced(
    whole: MomentProcess, point: Array, null: Array, axes: Array, rest: Array
) -> MomentProcess:
    """Return the process through a point, given its null, V and Q'."""
    found: Any
    if isinstance(whole, LinearProcess):
        found = _LinearSlice(whole, point, null, axes, rest)
    else:
        assert isinstance(whole, BoundedProcess)
        found = _BoundedSlice(whole, point, null, axes, rest)
    found.calibration, found.largest_s = whole.calibration, whole.largest_s
    found.clusters, found.cosines = whole.clusters, whole.cosines
    found.df_resid, found.stepped = whole.df_resid, whole.stepped
    return found


class _Slice(MomentProcess):
    """What the two kinds share."""

    whole: MomentProcess
    point: Array

    def require(self, what: str, *, derivatives: bool = False) -> None:
        """Refuse if there are too few clusters for all the moments and the tested derivatives."""
        blocks = 1 + self.p * derivatives
        require_clusters(what, self.whole.clusters, self.whole.k, blocks)

    def at(self, theta: Array) -> Nulls:
        """Return the process seen from null values. A calibration is that of the point."""
        nulls = super().at(theta)
        if self.calibration:
            nulls = _SliceNulls(self, theta)
        return nulls

    @property
    def own_units(self) -> None:
        """Nothing, since the projection mixes the moments."""


class _SliceNulls(Nulls):
    process: _Slice

    @cached_property
    def unrestricted(self) -> Nulls:
        return self.process.whole.at(np.tile(self.process.point, (len(self), 1)))


class _LinearSlice(_Slice, LinearProcess):
    def __init__(
        self, whole: LinearProcess, point: Array, null: Array, axes: Array, rest: Array
    ) -> None:
        self.whole, self.point = whole, point
        b = np.r_[1, -np.linalg.solve(whole.scale, point - whole.center)]
        mix = rest @ whole.whitening(point)
        along = np.column_stack([0 * null, np.linalg.solve(whole.scale, axes.T).T])
        # Far out, b is nearly one of these directions. So start from the slice's nearest point.
        shift = np.linalg.lstsq(along.T, b, rcond=None)[0]
        rows = np.vstack([b - shift @ along, along])
        lengths = np.linalg.norm(rows, axis=1)
        rows /= lengths[:, None]
        loading = (mix @ np.tensordot(rows, whole.loading, axes=1)).reshape(
            len(rows) * len(mix), -1
        )
        mean, scale = mix @ whole.mean @ rows.T, np.diag(lengths[0] / lengths[1:])
        LinearProcess.__init__(self, mean, loading @ loading.T, null + shift, scale)


class _BoundedSlice(_Slice, BoundedProcess):
    def __init__(
        self, whole: BoundedProcess, point: Array, null: Array, axes: Array, rest: Array
    ) -> None:
        self.whole, self.point, self.k = whole, point, len(rest)
        self._whole, self._null, self._axes = whole, null, axes
        self._moved = np.abs(axes).argmax(axis=1)
        self._rates = axes[np.arange(len(axes)), self._moved]
        offsets = whole.box[self._moved] - point[self._moved, None]
        box = np.sort(null[:, None] + offsets / self._rates[:, None], axis=1)
        BoundedProcess.__init__(self, box, null, whole.unbounded[self._moved])
        noise = whole.raw(point[None], ())[1][0, 0]
        self._mix = rest @ whitener(noise @ noise.T)

    @property
    def point_size(self) -> int:
        return self.whole.point_size * (1 + self.p) // (1 + self.whole.p)

    def raw(self, theta: Array, order: Order | None = None) -> tuple[Array, Array]:
        along = list(range(self.p) if order is None else order)
        full = self.point + (theta - self._null) @ self._axes
        full = np.clip(full, *self.whole.bounds.T)
        value, noise = self._whole.raw(full, tuple(self._moved[along].tolist()))
        rates = self.speeds(theta) * self._rates
        rates = (rates / self._whole.speeds(full)[:, self._moved])[:, along]
        rates = np.column_stack([np.ones(len(theta)), rates])[..., None]
        return value @ self._mix.T * rates, self._mix @ noise * rates[..., None]
