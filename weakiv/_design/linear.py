"""A linear IV design, reduced to its triangular factor.

Every vector that estimation needs is a combination of the design's columns. It
is held as a *map*, the weights of that combination, and its n values are made
only in passing, a block of rows at a time.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from weakiv._checks import listed
from weakiv._design.sample import Sample
from weakiv._design.triangle import Span, r_factor, rounding, row_blocks, triangle
from weakiv._exceptions import CollinearityWarning, UnavailableError, warn
from weakiv._moments.covariance import Covariance
from weakiv._typing import Array

ROLES = ("controls", "instruments", "endogenous", "outcome")


class LinearDesign:
    """The columns [W, Z, X, y] with full rank.

    Attributes
    ----------
    upper : ndarray
        The triangular factor of the kept columns. ``w``, ``z``, ``x`` and ``xy``
        are slices of it, and ``q``, ``k`` and ``p`` count the first three.
    names : list of str
        The names of the kept columns.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.nobs = sample, len(sample.matrix)
        self.outcome = sample.matrix[:, -1].copy()
        self.root_weights = None if sample.weights is None else np.sqrt(sample.weights)
        if self.root_weights is not None:
            sample.matrix *= self.root_weights[:, None]
        full = triangle(sample.matrix)
        self.kept, self.dropped = _select(sample, full)
        every = [name for role in ROLES for name in sample.names(role)]
        self.names = [every[j] for j in self.kept]
        self.p = len(sample.columns["endogenous"])
        self.q = sum(j < sample.block("controls").stop for j in self.kept)
        self.k = len(self.kept) - self.q - self.p - 1
        self.upper = r_factor(full[:, self.kept]) if self.dropped else full
        if self.p > 1:
            raise ValueError(f"Pass one endogenous regressor, not {self.p}.")
        fitted = self.q + self.k
        self.w, self.z = slice(0, self.q), slice(self.q, fitted)
        self.x, self.xy = slice(fitted, -1), slice(fitted, None)

    @property
    def df_reduced(self) -> int:
        """The residual degrees of freedom of the reduced form."""
        return self.nobs - self.q - self.k

    @property
    def df_structural(self) -> int:
        """The residual degrees of freedom of the structural equation."""
        return self.df_reduced + self.k - self.p

    @cached_property
    def basis(self) -> Array:
        """The maps of an orthonormal basis of W, then of Z given W."""
        fitted = self.q + self.k
        inverse = solve_triangular(self.upper[:fitted, :fitted], np.eye(fitted))
        return np.vstack([inverse, np.zeros((self.p + 1, fitted))])

    def residual(self, stop: int) -> Array:
        """Return the maps of [X, y], less their fit on the first ``stop`` columns."""
        fit = self.basis[:, :stop] @ self.upper[:stop, self.xy]
        return np.eye(len(self.kept))[:, self.xy] - fit

    def evaluate(self, maps: Array) -> Array:
        """Return the values of a map in the user's units, without the weights."""
        values = self.sample.matrix @ self._widen(maps)
        return values if self.root_weights is None else values / self.root_weights

    def meat(
        self, cov: Covariance, errors: Array, regressors: Array, hat: Array
    ) -> Array:
        """Return the variance of the sum of ``errors[i]`` (x) ``regressors[i]``.

        ``hat`` maps an orthonormal basis of the regression whose leverage counts.
        """
        return cov.meat(self._scores(cov, errors, regressors, hat))

    def _scores(
        self, cov: Covariance, errors: Array, regressors: Array, hat: Array
    ) -> Iterator[tuple[slice, Array]]:
        left, right, hat = (self._widen(maps).T for maps in (errors, regressors, hat))
        width = max(len(left) * len(right), left.shape[1])
        for rows in row_blocks(self.nobs, width, cov.least_block):
            block = self.sample.matrix[rows].T
            scores = ((left @ block)[:, None] * (right @ block)).reshape(
                -1, block.shape[1]
            )
            if cov.leverage_power:
                room = 1 - np.sum((hat @ block) ** 2, axis=0)
                scores = _deflate(scores, room, cov)
            yield rows, scores.T

    def _widen(self, maps: Array) -> Array:
        """Give the dropped columns weight zero."""
        wide = np.zeros((self.sample.matrix.shape[1], *maps.shape[1:]))
        wide[self.kept] = maps
        return wide


def _deflate(scores: Array, room: Array, cov: Covariance) -> Array:
    """Divide by a power of 1 - leverage. A row fitted exactly has no score."""
    exact = room < 1e-9
    if (np.abs(scores[:, exact]) > 1e-6 * np.abs(scores).max()).any():
        raise UnavailableError(
            f"{cov.kind} is undefined here: an instrument singles out one row, which "
            "gets leverage 1. Drop that instrument or row, or use cov_type='HC1'."
        )
    return scores / np.where(exact, np.inf, room) ** cov.leverage_power


def _select(sample: Sample, full: Array) -> tuple[list[int], list[str]]:
    """Return the columns to keep and the names dropped, or say what is wrong."""
    nobs, width = sample.matrix.shape
    places = {role: range(width)[sample.block(role)] for role in ROLES}
    if len(places["outcome"]) != 1:
        raise ValueError(
            f"The outcome must be one column, not {len(places['outcome'])}. Fit one "
            "model for each outcome."
        )
    if not places["endogenous"]:
        raise ValueError("There is no endogenous regressor that varies. Pass one.")
    size, spread = (np.linalg.norm(full[i:], axis=0) for i in (0, sample.has_intercept))
    span = Span(full, rounding(sample.matrix, size, spread))
    outputs = [*places["endogenous"], *places["outcome"]]
    names = [name for role in ROLES for name in sample.names(role)]

    lost = {"controls": [names[j] for j in places["controls"] if not span.add(j)]}
    q = len(span.members)
    by_controls = [j for j in outputs if span.holds(j)]
    structural = span.copy()
    lost["instruments"] = [names[j] for j in places["instruments"] if not span.add(j)]
    k, p = len(span.members) - q, len(outputs) - 1
    if nobs <= q + k + p:
        raise ValueError(
            f"Too few rows: {nobs} are complete, and {width - p - 1} controls and "
            f"instruments need at least {width}. Use more rows or fewer columns."
        )
    by_both = [j for j in outputs if span.holds(j)]
    for j in by_controls or by_both:
        role = "outcome" if j == width - 1 else "endogenous regressor"
        raise ValueError(
            f"The {'controls' if by_controls else 'instruments and controls'} predict "
            f"the {role} {names[j]!r} perfectly, so nothing is left to estimate. "
            "Check that it varies, and remove the columns that reproduce it."
        )
    for j in outputs:
        if not structural.add(j):
            raise ValueError(
                f"{names[j]!r} is an exact combination of the controls and the "
                "endogenous regressors before it. Remove one of those columns."
            )
    if k < p:
        note = f" after dropping the collinear {listed(lost['instruments'])}"
        raise ValueError(
            f"Too few instruments: {k}{note if lost['instruments'] else ''}, for {p} "
            f"endogenous regressor{'s' * (p > 1)}. Add instruments that are not among "
            "the controls."
        )
    told = [f"{role} {listed(found, 40)}" for role, found in lost.items() if found]
    if told:
        warn(f"Dropped as collinear: {'; '.join(told)}.", CollinearityWarning)
    return span.members + outputs, lost["controls"] + lost["instruments"]
