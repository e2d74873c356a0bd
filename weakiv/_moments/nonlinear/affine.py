r"""Moments that are linear in the parameters, so that their rows need be read only once.

.. math:: f_i(\theta) = z_i (y_i - x_i'\theta) = F_i b, \qquad b = (1, -u')',

where :math:`\theta` is ``center + scale @ u``, and the columns of [y, X] are recombined to be
orthonormal. The sum of the :math:`F_i` and its covariance then give every figure, as in linear IV.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._design.triangle import row_blocks, triangle
from weakiv._moments.linear.process import LinearProcess, from_triangle
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._numerics.tolerances import ZERO_EIGENVALUE
from weakiv._typing import Array

_OWN_SHARE = 1e-7  # of a column of [X, y], that must be left beside the earlier ones
_MOST_HELD = 2**24  # floats in a block of scores


@dataclass(frozen=True)
class LinearRows:
    """Each equation's recombined [y, X], (1 + p, n), and its instruments, (k, n).

    Iterating gives the rows' :math:`F_i` in blocks, less ``copies`` times ``offset``.
    """

    columns: list[Array]
    instruments: list[Array]
    center: Array
    scale: Array
    least_block: int
    offset: Array | None = None
    copies: Array | None = None

    @classmethod
    def of(
        cls, expansions: list[Array], instruments: list[Array], cov: Covariance
    ) -> "LinearRows | None":
        """Take the residuals at zero on top of their derivatives, unless those are collinear."""
        signed = [np.vstack([x[:1], -x[1:]]) for x in expansions]
        upper = triangle(np.roll(np.hstack(signed), -1, axis=0).T)
        if not (
            np.abs(np.diag(upper)) > _OWN_SHARE * np.linalg.norm(upper, axis=0)
        ).all():
            return None
        basis, center, scale = from_triangle(upper)
        columns = [basis.T @ x for x in signed]
        return cls(columns, instruments, center, scale, cov.least_block)

    @property
    def mean(self) -> Array:
        """The sum over the rows, (k, 1 + p)."""
        pairs = zip(self.instruments, self.columns, strict=True)
        return np.vstack([z @ x.T for z, x in pairs])

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        width, rows = self.columns[0].shape
        size = width * sum(map(len, self.instruments))
        for at in row_blocks(rows, size, min(self.least_block, _MOST_HELD // size)):
            pairs = zip(self.instruments, self.columns, strict=True)
            terms = np.hstack([x[:, None, at] * z[:, at] for z, x in pairs])
            scores = terms.reshape(size, -1).T
            if self.offset is not None:
                copies = 1 if self.copies is None else self.copies[at, None]
                scores = scores - copies * self.offset
            yield at, scores

    def on_the_line(self, variance: Array, clusters: int | None) -> LinearProcess:
        """Return the process in which every parameter has the whole line."""
        # An instrument may be zero in most rows, and then lose its digits if it is mixed.
        equations = np.arange(sum(map(len, self.instruments)))
        process = LinearProcess(
            self.mean, variance, self.center, self.scale, clusters, None, equations
        )
        process.restate(None)
        return process

    def with_noise(self, variance: Array) -> Array:
        """Return the sums, each followed by its noise loadings, (1 + p, k, 1 + m)."""
        mean, unit = self.mean.T, np.sqrt(np.diag(variance)) + 1e-300
        values, vectors = np.linalg.eigh(variance / unit / unit[:, None])
        kept = values > ZERO_EIGENVALUE * values[-1]
        loadings = unit[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return np.dstack([mean, loadings.reshape(*mean.shape, -1)])


class AffineProcess(SmoothProcess):
    """The same moments on a box. ``columns`` is what ``LinearRows.with_noise`` returns."""

    is_costly = False

    def __init__(
        self,
        columns: Array,
        axes: tuple[Array, Array],
        box: Array,
        start: Array | None,
        unbounded: Array | None,
        nobs: int,
    ) -> None:
        super().__init__(box, start, unbounded)
        self.columns, self.axes, self.k, self.nobs = (
            columns,
            axes,
            columns.shape[1],
            nobs,
        )
        self._slopes = -np.tensordot(np.linalg.inv(axes[1]), columns[1:], axes=(0, 0))

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return self.columns.size

    @property
    def stated_unit(self) -> float:
        """The root of the number of rows, by which the papers divide the sums."""
        return float(np.sqrt(self.nobs))

    def terms(self, theta: Array) -> Array:
        """Return the moments, each followed by its noise loadings."""
        u = np.linalg.solve(self.axes[1], (theta - self.axes[0]).T).T
        return self.columns[0] - np.tensordot(u, self.columns[1:], axes=1)

    def supplied(self, theta: Array) -> Array:
        """Return the derivatives of ``terms``, which are the same everywhere."""
        return np.broadcast_to(self._slopes, (len(theta), *self._slopes.shape))

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings."""
        return terms[..., 0], terms[..., 1:]
