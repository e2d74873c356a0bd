r"""The moments of several fits side by side, as a function of all their coefficients.

.. math:: g(\beta) = (g_1(\beta_1)', g_2(\beta_2)', \ldots)', \qquad
          \Sigma(\beta, \beta') = s(\beta)' K s(\beta'),

where s holds each fit's scores, summed within the m *cells* that the fits share (Weesie 1999).
A model that implies the coefficients has the moments :math:`g(b(\theta))`. At the true parameters
those are normal however weak a first stage is, which estimates that are ratios are not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._moments.nonlinear.implied import SolvedProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._typing import Array

_USUAL = 5  # standard errors: the usual range of a linear fit's coefficient


@dataclass(frozen=True)
class LinearPiece:
    """One fit's moments ``mean @ (1, -u)``, where its coefficients are ``center + scale @ u``."""

    mean: Array  # (k, 1 + p)
    center: Array
    scale: Array
    # Takes the moments to units that a user knows: those of the coefficients if k = p.
    shown: Array


@dataclass(frozen=True)
class SmoothPiece:
    """One nonlinear fit's moments. ``cells`` takes its rows, or else its loadings, to the cells."""

    process: Any
    cells: sparse.csr_array
    is_on_rows: bool

    def __call__(self, beta: Array) -> Array:
        """Return the moments, each followed by its scores in the cells, (N, k, 1 + m)."""
        process = self.process
        with np.errstate(all="ignore"):
            if self.is_on_rows:
                terms = process.evaluated(beta)
                value, scores = terms.sum(axis=-1), process.centred(terms)
            else:
                value, scores = (x[:, 0] for x in process.raw(beta, ()))
            summed = (self.cells @ scores.reshape(-1, scores.shape[-1]).T).T
        return np.concatenate(
            [value[..., None], summed.reshape(*value.shape, -1)], axis=-1
        )


@dataclass(frozen=True)
class Joined:
    """Linear pieces and then smooth ones, whose coefficients are in that order too.

    Their *terms* at a point are 1, the coefficients less their estimates, and what the smooth
    pieces return. The moments and their noise are linear in those.
    """

    linear: Sequence[LinearPiece]
    smooth: Sequence[SmoothPiece]
    scores: Array  # (any, m): of each linear piece's stacked columns, in the cells
    cov: Covariance  # of the cells
    estimates: Array
    errors: Array  # their standard errors
    clusters: int | None = None
    cosines: int | None = None
    largest_s: float = np.inf

    @property
    def k(self) -> int:
        """The number of moments."""
        return sum(len(x.mean) for x in self.linear) + sum(
            x.process.k for x in self.smooth
        )

    def terms(self, beta: Array) -> Array:
        """Return the terms at N values of the coefficients, (N, any, 1)."""
        is_defined = np.isfinite(beta).all(axis=1, keepdims=True)
        beta = np.where(is_defined, beta, self.estimates)
        parts = [np.ones((len(beta), 1)), beta - self.estimates]
        parts += [piece(x).reshape(len(x), -1) for piece, x in self._of_smooth(beta)]
        return np.where(is_defined, np.hstack(parts), np.nan)[..., None]

    def with_scores(self, terms: Array) -> Array:
        """Return the moments, each followed by its scores in the cells."""
        weights, smooth = np.split(terms[..., 0], [1 + len(self.estimates)], axis=-1)
        places, columns = self._columns
        # One product for each moment, over all the points at once.
        taken = weights.reshape(-1, weights.shape[-1])[:, places].swapaxes(0, 1)
        linear = np.empty((taken.shape[1], len(columns), columns.shape[2]))
        np.matmul(taken, columns, out=linear.swapaxes(0, 1))
        linear = linear.reshape(*weights.shape[:-1], *linear.shape[1:])
        if not self.smooth:
            return linear
        smooth = smooth.reshape(*linear.shape[:-2], -1, linear.shape[-1])
        return np.concatenate([linear, smooth], axis=-2)

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings."""
        found = self.with_scores(terms)
        noise = self.cov.loadings(found[..., 1:].reshape(-1, found.shape[-1] - 1))
        return found[..., 0], noise.reshape(*found.shape[:-1], noise.shape[-1])

    def are_thin(self, beta: Array, nearly: bool) -> Array:
        """Mark the values at which some piece rests on a few rows."""
        marked = np.zeros(len(beta), dtype=bool)
        for piece, own in self._of_smooth(beta):
            marked |= piece.process.are_thin(own, nearly=nearly)
        return marked

    def _of_smooth(self, beta: Array) -> list[tuple[SmoothPiece, Array]]:
        sizes = [
            sum(len(x.center) for x in self.linear),
            *(x.process.p for x in self.smooth),
        ]
        parts = np.split(beta, np.cumsum(sizes), axis=1)
        return list(zip(self.smooth, parts[1:-1], strict=True))

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """For each linear moment, the c terms that it takes and their weights, (k, c, 1 + m)."""
        width = max((x.mean.shape[1] for x in self.linear), default=1)
        count = sum(len(x.mean) for x in self.linear)
        places = np.zeros((count, width), dtype=int)
        columns = np.zeros((count, width, 1 + self.scores.shape[1]))
        row = coefficient = score = 0
        for piece in self.linear:
            (k, size), own = (
                piece.mean.shape,
                coefficient + np.arange(len(piece.center)),
            )
            scores = self.scores[score : score + k * size].reshape(size, k, -1)
            both = np.concatenate([piece.mean.T[..., None], scores], axis=-1)
            inverse = np.linalg.inv(piece.scale)
            at_estimates = np.r_[1, inverse @ (piece.center - self.estimates[own])]
            mix = linalg.block_diag(1, -inverse.T)
            mix[0] = at_estimates
            columns[row : row + k, :size] = np.einsum(
                "ca,ij,ajm->icm", mix, piece.shown, both, optimize=True
            )
            places[row : row + k, 1:size] = 1 + own
            row, coefficient, score = row + k, coefficient + size - 1, score + k * size
        return places, columns


class _OfJoined(SmoothProcess):
    """What follows from the joined moments, however the coefficients come about."""

    joined: Joined

    def _adopt(self, joined: Joined) -> None:
        self.joined, self.k, self.cov = joined, joined.k, joined.cov
        self.clusters, self.cosines = joined.clusters, joined.cosines
        self.largest_s = joined.largest_s
        self.df_resid = None if joined.clusters is None else joined.clusters - 1

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self.k * (1 + self.joined.scores.shape[1])

    def implied(self, theta: Array) -> Array:
        """Return the coefficients at each point."""
        estimates = self.joined.estimates
        return estimates + self.evaluated(theta)[:, 1 : 1 + len(estimates), 0]

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the moments and their noise loadings."""
        return self.joined.split(terms)

    def scores_and_noise(self, theta: Array) -> tuple[Array, Array]:
        """Return each cell's moments, and their noise loadings."""
        terms = self.evaluated(theta)
        return self.joined.with_scores(terms)[..., 1:], self.split(terms)[1]

    def are_thin(self, theta: Array, *, nearly: bool = False) -> Array:
        """Mark the points at which some nonlinear fit rests on a few rows."""
        if not (self.joined.smooth and len(theta)):
            return np.zeros(len(theta), dtype=bool)
        return self.joined.are_thin(self.implied(theta), nearly)


class JoinedProcess(_OfJoined):
    """The process in the fits' own coefficients, of which some are nonlinear."""

    def __init__(self, joined: Joined) -> None:
        processes = [x.process for x in joined.smooth]
        count = len(joined.estimates) - sum(x.p for x in processes)
        usual = joined.estimates[:count, None] + np.outer(
            joined.errors[:count], [-_USUAL, _USUAL]
        )
        box = np.vstack([usual, *(x.box for x in processes)])
        unbounded = np.concatenate(
            [np.ones(count, dtype=bool), *(x.unbounded for x in processes)]
        )
        super().__init__(box, joined.estimates, unbounded)
        self._adopt(joined)
        self.is_costly = any(x.is_costly for x in processes)
        self.is_local = any(x.is_local for x in processes)
        self.step = max(x.step or 0 for x in processes) or None

    def terms(self, theta: Array) -> Array:
        """Return the joined terms."""
        return self.joined.terms(theta)

    def supplied(self, theta: Array) -> None:
        """Return nothing: the derivatives are numerical."""


class MatchedProcess(_OfJoined, SolvedProcess):
    """The process in a model's parameters. ``places`` picks the coefficients from its solution."""

    def __init__(
        self,
        solve: Callable[[Array], Array],
        bounds: Array,
        start: Array | None,
        joined: Joined,
        places: Array,
    ) -> None:
        super().__init__(bounds, start)
        self._adopt(joined)
        self.solve, self.places = solve, places
        self.estimates, self.errors = joined.estimates, joined.errors

    def terms(self, theta: Array) -> Array:
        """Return the joined terms at the implied coefficients."""
        return self.joined.terms(self.solutions(theta)[:, self.places])
