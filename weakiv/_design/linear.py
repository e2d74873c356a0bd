"""A linear IV design, reduced to its triangular factor.

Every vector that estimation needs is a combination of the design's columns. It
is held as a *map*, the weights of that combination, and its n values are made
only in passing, a block of rows at a time.
"""

import copy
import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.variance import Variance
from weakiv._design.absorb import Absorber
from weakiv._design.collinearity import independent, warn_of_dropped
from weakiv._design.hat import Hat
from weakiv._design.triangle import (
    r_factor,
    rounding,
    row_blocks,
    single_precision,
    triangle,
)
from weakiv._exceptions import UnavailableError
from weakiv._formula.parsing import ROLES
from weakiv._formula.sample import Sample
from weakiv._typing import Array

EXACT_FIT = 1e-9  # a row whose leverage is this near to 1 is fitted exactly
_COPIES = 6  # of a block of scores, which for the qs kernel holds all the rows
_ITERATED = 1e-7  # the share of a column that iterating on effects may leave behind


class LinearDesign:
    """The columns [W, Z, X, y] with full rank.

    Attributes
    ----------
    upper : ndarray
        The triangular factor of the kept columns. ``w``, ``z``, ``x`` and ``xy``
        are slices of it, and ``q``, ``k`` and ``p`` count the first three.
    nobs, rows : int
        The number of rows with and without the repeats of frequency weights.
    names : list of str
        The names of the kept columns.
    idle : int
        The number of further instruments that have no column, because they are orthogonal
        to all of these. Only k-class estimates and homoskedastic tests can do without them.
    projection : str or None
        In a local projection, whether the fit is a "response" or a "multiplier".
    horizon : int
        In a local projection, the number of periods by which the outcome leads.
    regressors : ndarray or None
        X as it was before any effects were absorbed from it.
    """

    idle = horizon = 0
    projection: str | None = None
    regressors: Array | None = None

    def __init__(
        self, sample: Sample, *, exact_first_stage: bool = False, quiet: bool = False
    ) -> None:
        self._take(sample, sample.matrix[:, -1].copy())
        if self.absorber:
            self.regressors = sample.matrix[:, sample.block("endogenous")].copy()
        full, noise = self._factorize()
        kept, lost = independent(sample, full, noise, self.absorbed, exact_first_stage)
        self._keep(full, kept, lost["controls"] + lost["instruments"])
        if not quiet:
            warn_of_dropped(lost, bool(self.absorbed))

    @classmethod
    def restored(
        cls, sample: Sample, outcome: Array, kept: list[int], dropped: list[str]
    ) -> "LinearDesign":
        """Return the design of a sample that is absorbed and weighted already."""
        design = cls.__new__(cls)
        design._take(sample, outcome)
        design._keep(triangle(sample.matrix), kept, dropped)
        return design

    @classmethod
    def of(cls, sample: Sample) -> "LinearDesign":
        """Return the design of a sample, without its hold on the user's table."""
        return cls(dataclasses.replace(sample, frame=sample.frame.bare()))

    def _take(self, sample: Sample, outcome: Array) -> None:
        self.sample, self.outcome = sample, outcome
        self.nobs, self.rows = sample.nobs, len(sample.matrix)
        self.root_weights = None if sample.weights is None else np.sqrt(sample.weights)
        self.absorber = (
            Absorber(sample.effects, sample.weights, sample.slopes)
            if sample.effects
            else None
        )
        self.absorbed = self.absorber.rank if self.absorber else 0
        self.names = [name for role in ROLES for name in sample.names(role)]

    def _keep(self, full: Array, kept: list[int], dropped: list[str]) -> None:
        self.p = sum(j >= self.sample.block("endogenous").start for j in kept) - 1
        self.q = sum(j < self.sample.block("controls").stop for j in kept)
        self.kept, self.dropped = kept, dropped
        self.names = [self.names[j] for j in kept]
        self.upper = r_factor(full[:, kept]) if len(kept) < len(full) else full
        self._lay_out()

    def _factorize(self) -> tuple[Array, Array]:
        """Absorb and weight the columns. Return their factor and their rounding error."""
        sample, matrix, names = self.sample, self.sample.matrix, self.names
        single, before = single_precision(matrix), np.zeros((2, len(names)))
        if self.absorber:
            weights = np.ones(self.rows) if sample.weights is None else sample.weights
            for j, column in enumerate(matrix.T):
                before[0, j] = np.sqrt(weights @ column**2)
                if self.absorber.has_constant:
                    column -= weights @ column / weights.sum()
                before[1, j] = np.sqrt(weights @ column**2)
                self.absorber.sweep(column, names[j])
        if self.root_weights is not None:
            matrix *= self.root_weights[:, None]
        full = triangle(matrix)
        if not self.absorber:
            before = np.array(
                [
                    np.linalg.norm(full[i:], axis=0)
                    for i in (0, int(sample.has_intercept))
                ]
            )
        solver = _ITERATED if self.absorber and not self.absorber.exact else 0
        return full, np.maximum(rounding(single, *before), solver * before[1])

    def _lay_out(self) -> None:
        self.k = len(self.kept) - self.q - self.p - 1
        fitted = self.q + self.k
        self.w, self.z = slice(0, self.q), slice(self.q, fitted)
        self.x, self.xy = slice(fitted, -1), slice(fitted, None)

    def promoted(self, controls: list[str]) -> "LinearDesign":
        """Return the design in which these controls are regressors, each its own instrument."""
        moved = [self.names.index(name) for name in controls]
        rest, last = [j for j in range(self.q) if j not in moved], len(self.kept) - 1
        order = [*rest, *moved, *range(self.q, last), *moved, last]
        other = copy.copy(self)
        vars(other).pop("basis", None)
        other.kept = [self.kept[j] for j in order]
        other.names = [self.names[j] for j in order]
        other.upper = np.vstack(
            [r_factor(self.upper[:, order]), np.zeros((len(moved), len(order)))]
        )
        other.q, other.p = len(rest), self.p + len(moved)
        other._lay_out()
        return other

    def repeated(self, purpose: str, mend: str) -> "LinearDesign":
        """Return the design with a copy of each row for each time that it counts."""
        sample, counts = self.sample.repeated(purpose, mend), self.sample.counts
        if counts is None:
            return self
        sample.matrix /= np.sqrt(np.repeat(counts, counts))[:, None]
        other = copy.copy(self)
        other._take(sample, np.repeat(self.outcome, counts))
        other.names = self.names
        return other

    @property
    def df_reduced(self) -> int:
        """The residual degrees of freedom of the reduced form."""
        return self.nobs - self.absorbed - self.q - self.k - self.idle

    @property
    def df_structural(self) -> int:
        """The residual degrees of freedom of the structural equation."""
        return self.nobs - self.absorbed - self.q - self.p

    @cached_property
    def basis(self) -> Array:
        """The maps of an orthonormal basis of W, then of Z given W."""
        fitted = self.q + self.k
        inverse = solve_triangular(self.upper[:fitted, :fitted], np.eye(fitted))
        return np.vstack([inverse, np.zeros((self.p + 1, fitted))])

    def residual_map(self, stop: int) -> Array:
        r"""Return the weights on the columns that give the residuals of [X, y] on the first few.

        With ``stop = q`` those residuals are :math:`M_W [X, y]`.
        """
        fit = self.basis[:, :stop] @ self.upper[:stop, self.xy]
        return np.eye(len(self.kept))[:, self.xy] - fit

    def coefficients(self, beta: Array, shift: Array | float) -> tuple[Array, Array]:
        """Return the coefficients on [W, X], and the matrix that leads to them.

        It leads from X's coefficients and the fit's coordinates on the basis of W, which
        are the outcome's plus ``shift``.
        """
        q, back = self.q, np.eye(self.q + self.p)
        back[:q, :q] = self.basis[:q, :q]
        back[:q, q:] = -back[:q, :q] @ self.upper[:q, self.x]
        return back @ np.r_[self.upper[:q, -1] + shift, beta], back

    def structural_map(self, params: Array) -> Array:
        """Return the map of the residuals, given the coefficients on [W, X]."""
        return np.r_[-params[: self.q], np.zeros(self.k), -params[self.q :], 1]

    @property
    def dummies(self) -> list[int]:
        """The places of the kept controls that code effects."""
        coded = set(self.sample.effect_columns)
        return [j for j in range(self.q) if self.kept[j] in coded]

    @property
    def plain_effects(self) -> list[int]:
        """The places of the constant and the dummies, but for interactions and those of i()."""
        controls = self.sample.columns["controls"]
        columns = {j: controls[self.kept[j]] for j in self.dummies}
        return [
            j for j, x in columns.items() if len(x.parts) < 2 and "::" not in x.name
        ]

    def values(self, maps: Array) -> Array:
        """Return the weighted values of maps in each row."""
        return self.sample.matrix @ self._widen(maps)

    def unweighted(self, values: Array) -> Array:
        """Return a column's values in the user's units."""
        return values if self.root_weights is None else (values.T / self.root_weights).T

    def evaluate(self, maps: Array) -> Array:
        """Return the values of a map in the user's units, without the weights."""
        return self.unweighted(self.values(maps))

    def fitted_effects(self, column: Array) -> Array:
        """Return the fit of a weighted column on the absorbed effects."""
        assert self.absorber
        rest = self.unweighted(column).copy()
        self.absorber.sweep(rest, "the residuals")
        return column - (
            rest if self.root_weights is None else rest * self.root_weights
        )

    def partialled(self, columns: Array) -> Array:
        """Return weighted columns less their fit on the controls and the effects."""
        if self.absorber:
            columns = columns - np.transpose(
                [self.fitted_effects(x) for x in columns.T]
            )
        controls = self.values(self.basis[:, self.w])
        return columns - controls @ (controls.T @ columns)

    def original(self, place: int) -> Array:
        """Return X's or y's column as it was before any weights and absorbed effects."""
        column, block = self.kept[place], self.sample.block("endogenous")
        if column >= block.stop:
            return self.outcome
        if not self.absorber:
            return self.unweighted(self.sample.matrix[:, column])
        if self.regressors is None:
            raise UnavailableError(
                "This stored model lacks the regressor before absorbing. Build it again."
            )
        return self.regressors[:, column - block.start]

    def weighted_mean(self, values: Array) -> float:
        """Return the mean of a column in the user's units."""
        return float(np.average(values, weights=self.sample.weights))

    def total_squares(self, place: int) -> float:
        """Return the sum of squares of X's or y's column, about its mean if there is a constant."""
        weights = (
            np.ones(self.rows) if self.sample.weights is None else self.sample.weights
        )
        values = self.original(place)
        constant = np.sqrt(weights)[:, None]
        if np.linalg.norm(self.partialled(constant)) < _ITERATED * np.linalg.norm(
            constant
        ):
            values = values - self.weighted_mean(values)
        return float(weights @ values**2)

    def hat(self, basis: Array) -> Hat:
        """Return the hat matrix of the effects and of some orthonormal maps."""
        return Hat(self.values(basis), self.absorber)

    def per_copy(self, leverage: Array) -> Array:
        """Return the leverage of one of the copies that a row stands for."""
        return leverage if self.sample.counts is None else leverage / self.sample.counts

    def leverage(self, hat: Array) -> Array:
        """Return each row's leverage on orthonormal maps, without the effects'."""
        wide, out = self._widen(hat).T, np.empty(self.rows)
        for rows in row_blocks(self.rows, wide.shape[1]):
            values = wide @ self.sample.matrix[rows].T
            out[rows] = np.einsum("ji,ji->i", values, values)
        return out

    def deflator(self, cov: Covariance, hat: Array) -> Array | None:
        """Return HC2's or HC3's factor on each score, 0 for a row fitted exactly."""
        if not cov.leverage_power:
            return None
        effects = self.absorber.leverage() if self.absorber else 0
        room = 1 - self.per_copy(self.leverage(hat) + effects)
        return np.where(room < EXACT_FIT, np.inf, room) ** -cov.leverage_power

    def meat(
        self,
        cov: Covariance,
        errors: Array,
        regressors: Array,
        hat: Array,
        offset: Array | None = None,
    ) -> Variance:
        """Return the variance of the sum of ``errors[i]`` (x) ``regressors[i]``.

        ``hat`` maps an orthonormal basis of the regression whose leverage counts, and
        ``offset`` holds values to add to the errors.
        """
        if cov.by_shocks:
            # The shocks say nothing of the controls' own moments, so those count as independent.
            own = self.basis[:, self.z] @ self.upper[self.z] @ regressors
            rows = cov.by_shocks.of_controls
            rest = self.meat(rows, errors, regressors - own, hat, offset).estimate
            return Variance(
                rest + cov.by_shocks.of_products(self.values(errors), self.values(own))
            )
        blocks = self.scores(errors, regressors, cov.least_block, offset)
        deflator = self.deflator(cov, hat)
        if deflator is not None:
            blocks = ((rows, _deflate(x, deflator[rows], cov)) for rows, x in blocks)
        return cov.meat(blocks)

    def scores(
        self, errors: Array, regressors: Array, least: int, offset: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the terms of that sum, ``least`` rows or more at a time."""
        left, right = self._widen(errors).T, self._widen(regressors).T
        width = max(len(left) * len(right), left.shape[1])
        _checks.memory(
            _COPIES * min(least, self.rows) * len(left) * len(right),
            "This covariance",
            "Use fewer instruments, or under HAC kernel='parzen' and fewer lags.",
        )
        for rows in row_blocks(self.rows, width, least):
            block = self.sample.matrix[rows].T
            first = left @ block if offset is None else left @ block + offset[rows]
            yield rows, (first[:, None] * (right @ block)).reshape(-1, block.shape[1]).T

    def _widen(self, maps: Array) -> Array:
        """Give the dropped columns weight zero."""
        wide = np.zeros((self.sample.matrix.shape[1], *maps.shape[1:]))
        np.add.at(wide, self.kept, maps)
        return wide


def _deflate(scores: Array, deflator: Array, cov: Covariance) -> Array:
    """Apply the deflator. A row that is fitted exactly must have no score."""
    if (np.abs(scores[deflator == 0]) > 1e-6 * np.abs(scores).max()).any():
        raise UnavailableError(
            f"{cov.kind} is undefined here: an instrument singles out one row, which "
            "gets leverage 1. Drop that instrument or row, or use cov_type='HC1'."
        )
    return scores * deflator[:, None]
