r"""Moments that are sums over n rows: nonlinear GMM (Stock and Wright 2000).

.. math:: g(\theta) = \sum_i f_i(\theta), \qquad
          \Sigma(\theta, \theta') = c \, f(\theta)' K f(\theta'),

with the terms f of shape (n, k), and K and c from the covariance. Under frequency weights a
row's term is the total of its copies.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._moments.nonlinear.affine import AffineProcess, LinearRows
from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.nonlinear.slopes import Slopes
from weakiv._moments.nonlinear.smooth import SmoothProcess, Terms
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array
from weakiv._work import charge, count_points, tally

# Far from the truth a few rows can carry all the moments, and S then falls to about k. A point is
# thin if it rests on fewer units than the first number for each moment, and than the second share
# of those at a sound estimate.
_THIN_PER_MOMENT, _THIN_SHARE = 4, 0.2
_HUGE = 1e150  # a term whose square is about to overflow
_PER_DERIVATIVE = 3e4  # the work that each adds to a batch, however small

# A linear formula is compacted if its covariance has at most so many rows. With bounds, it must
# also make a point this many times cheaper.
_MOST_COMPACT, _WORTH_COMPACTING = 2000, 4
SAMPLE_FACTS = "clusters", "cosines", "df_resid", "largest_s"


class RowProcess(BoundedProcess):
    """Moments that are sums over rows."""

    def __init__(
        self,
        bounds: Array,
        start: Array | None,
        shape: tuple[int, ...],
        cov: Covariance,
        center: bool,
        counts: Array | None = None,
        unbounded: Array | None = None,
    ) -> None:
        super().__init__(bounds, start, unbounded)
        (self.rows, self.k), self.cov, self.center = shape, cov, center
        self.counts, self.nobs = (
            counts,
            self.rows if counts is None else int(counts.sum()),
        )
        self.clusters, self.cosines = cov.clusters, cov.cosines
        self.df_resid = cov.degrees_of_freedom(self.nobs - self.k)
        if not center:
            self.largest_s = cov.largest_s(self.nobs) / cov.factor(self.nobs, self.k)

    @property
    def point_size(self) -> int:
        """The number of floats that one point's moments take."""
        return (1 + self.p) * self.k * self.rows

    def centred(self, terms: Array) -> Array:
        """Return the terms from which the covariance is estimated."""
        if not self.center:
            return terms
        copies = 1 if self.counts is None else self.counts
        return terms - terms.sum(axis=-1, keepdims=True) / self.nobs * copies

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the sums over the last axis, and their noise loadings."""
        total, factor = terms.sum(axis=-1), self.cov.factor(self.nobs, self.k)
        noise = self.cov.loadings(self.centred(terms).reshape(-1, self.rows))
        noise = noise if factor == 1 else noise * np.sqrt(factor)
        return total, noise.reshape(*total.shape, noise.shape[-1])

    def scores_and_noise(self: Any, theta: Array) -> tuple[Array, Array]:
        """Return each row's moments, and their noise loadings."""
        terms = self.terms(theta)
        return terms, self.split(terms)[1]


class SampleProcess(RowProcess, SmoothProcess):
    """Nonlinear GMM. ``function`` returns each row's terms, (N, k, n), for ``shape`` (n, k)."""

    estimate: Array | None = None  # the fit's, beside which other points may be thin

    def __init__(
        self,
        function: Terms,
        shape: tuple[int, ...],
        bounds: Array,
        cov: Covariance,
        *,
        jacobian: Terms | None = None,
        start: Array | None = None,
        center: bool = False,
        counts: Array | None = None,
        unbounded: Array | None = None,
    ) -> None:
        super().__init__(bounds, start, shape, cov, center, counts, unbounded)
        self.function, self.jacobian = function, jacobian
        self.is_costly = not getattr(function, "is_vectorised", False)
        self.is_linear = getattr(function, "is_linear", False)

    def linear_rows(self) -> LinearRows | None:
        """Return a linear formula's rows, if a global search can use them as they are."""
        size = (1 + self.p) * self.k
        if not self.is_linear or self.step or self.is_local or size > _MOST_COMPACT:
            return None
        formulas: Any = self.function
        instruments = [z for *_, z in formulas.parts]
        return LinearRows.of(formulas.at_zero(self.p), instruments, self.cov)

    @cached_property
    def compact(self) -> MomentProcess:
        """For a linear formula, the process that needs its rows no more."""
        size, is_open = (1 + self.p) * self.k, self.unbounded.all()
        loadings = min(size, self.clusters or size)
        is_worth = is_open or self.rows > _WORTH_COMPACTING * (1 + self.p) * loadings
        if self.has_too_few_clusters:
            return self
        if not is_worth or (rows := self.linear_rows()) is None:
            return self
        if self.center:
            rows = replace(
                rows, offset=rows.mean.T.ravel() / self.nobs, copies=self.counts
            )
        variance = self.cov.meat(rows).estimate * self.cov.factor(self.nobs, self.k)
        found: MomentProcess
        if is_open:
            found = rows.on_the_line(variance, self.clusters)
        else:
            start, axes = next(iter(self.hints[1:]), None), (rows.center, rows.scale)
            found = AffineProcess(
                rows.with_noise(variance),
                axes,
                self.box,
                start,
                self.unbounded,
                self.nobs,
            )
        for name in SAMPLE_FACTS:
            setattr(found, name, getattr(self, name))
        return found

    @property
    def stated_unit(self) -> float:
        """The root of the number of rows, by which the papers divide the sums."""
        return float(np.sqrt(self.nobs))

    def uncentred(self) -> "SampleProcess":
        """Return the process of the same moments, with their mean left in the covariance."""
        other = SampleProcess(
            self.function,
            (self.rows, self.k),
            self.box,
            self.cov,
            jacobian=self.jacobian,
            start=self.hints[-1],
            counts=self.counts,
            unbounded=self.unbounded,
        )
        other.step, other.is_local = self.step, self.is_local
        other.estimate = self.estimate
        return other

    def effective_sizes(self, theta: Array) -> Array:
        """Return the effective number of units behind the moments at each point, and of rows.

        Both count, since a kernel spreads one row over several units, and clusters may be few
        anyway.
        """

        def size(scores: Array, copies: Array | None) -> Array:
            scale = whitener(scores @ transpose(scores))
            squares = np.sum((scale @ scores) ** 2, axis=1) ** 2
            total = np.sum(squares if copies is None else squares / copies, axis=1)
            return np.nan_to_num(self.k * (self.k + 2) / total - 2)

        def sizes(nulls: Nulls) -> Array:
            with np.errstate(all="ignore"):
                terms = self.evaluated(nulls.theta)
                units = rows = size(self.split(terms)[1], self.cov.copies)
                if not self.cov.has_independent_rows:
                    roots = 1 if self.counts is None else np.sqrt(self.counts)
                    rows = size(self.centred(terms) / roots, self.counts)
            return np.column_stack([units, rows])

        return self.map(sizes, theta, light=True)

    def are_few(
        self, sizes: Array, usual: Array | float, *, nearly: bool = False
    ) -> Array:
        """Mark the effective sizes at which a point is *thin*, given those of a sound one."""
        least = _THIN_SHARE * np.asarray(usual)
        least = least if nearly else np.minimum(least, _THIN_PER_MOMENT * self.k)
        return np.asarray((sizes < least).any(axis=-1))

    def are_thin(self, theta: Array, *, nearly: bool = False) -> Array:
        """Mark the points that rest on few rows, or ``nearly`` so."""
        if self.estimate is None or not len(theta):
            return super().are_thin(theta)
        return self.are_few(
            self.effective_sizes(theta), self._usual_sizes, nearly=nearly
        )

    @cached_property
    def _usual_sizes(self) -> Array:
        assert self.estimate is not None
        with tally():  # so that no budget depends on whether this is known
            return self.effective_sizes(self.estimate[None])[0]

    def value_of(self, terms: Array) -> Array:
        """Return the sums over the rows."""
        return np.asarray(terms.sum(axis=-1))

    def terms(self, theta: Array) -> Array:
        """Return each row's moments."""
        return self.function(theta)

    def supplied(self, theta: Array) -> Array | None:
        """Return the derivatives of ``terms`` by the user's Jacobian, if there is one."""
        return self.jacobian and self.jacobian(theta)

    @property
    def has_exact_slopes(self) -> bool:
        """Whether the moments are formulas whose derivatives follow from their code."""
        return not self.step and getattr(self.function, "is_differentiable", False)

    @property
    def light_size(self) -> int:
        """The number of floats that one point takes without the noise of its derivatives."""
        if not self.has_exact_slopes:
            return self.point_size
        formulas: Any = self.function
        return (self.k + self.p * len(formulas.parts)) * self.rows

    @property
    def work(self) -> float:
        """What S at one point costs, in the units of ``charge``. A kernel doubles it."""
        return super().work + self.cov.facts.serial * self.k * self.rows

    def differentiated(self, theta: Array, along: list[int]) -> tuple[Array, Slopes]:
        """Return ``terms``, and their derivatives in some of the coordinates."""
        if not self.has_exact_slopes:
            return super().differentiated(theta, along)
        formulas: Any = self.function
        count_points(len(theta))
        charge(
            _PER_DERIVATIVE * (1 + len(along))
            + len(theta) * (self.light_size + 2 * self.work)
        )
        terms, slopes = formulas.differentiated(theta, along, self.speeds(theta))
        is_lost = ~np.isfinite(sum(x.sum(axis=(1, 2)) for x in slopes.residuals))
        # At the edge of a function's domain, as for a root at 0, only differences are finite.
        if is_lost.any() and (np.abs(terms[is_lost]) < _HUGE).all(axis=(1, 2)).any():
            return super().differentiated(theta, along)
        return terms, slopes

    def totals(self, terms: Array, slopes: Slopes, on_g: Array | None = None) -> Array:
        """Return the derivatives of g, less their covariance with ``on_g``, (N, 1, k), times g.

        That covariance is itself a weighted sum of the rows' derivatives.
        """
        if on_g is None:
            return slopes.summed(np.ones((1, 1, self.rows)))
        weights = self.cov.smoothed(self.centred(on_g @ terms)[:, 0].T).T[:, None]
        if self.center:
            copies = 1 if self.counts is None else self.counts
            weights = weights - np.sum(weights * copies, -1, keepdims=True) / self.nobs
        return slopes.summed(1 - weights * self.cov.factor(self.nobs, self.k))
