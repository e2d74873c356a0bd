r"""How much of the noise a robust covariance can see in the residuals.

Residuals are orthogonal to the regressors. So if a regressor or an instrument lies in one
cluster, row or spell, its scores sum to zero there whatever the noise, and so does its estimated
variance. Let an estimate's error be A'e, with A (n, m) orthonormal and errors of variance 1. Its
true variance is the identity, and with the hat matrix H its estimated variance has the mean

.. math:: c \, A' (K \circ (I - H)) A,

where K and c are the covariance's (Bell and McCaffrey 2002, §2, for clusters). The eigenvalues are
the *visible shares*. They depend on the design alone, not on the outcome.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from weakiv._cache import cached_property, per_object
from weakiv._checks import listed
from weakiv._covariance.base import Covariance
from weakiv._design.absorb import Absorber
from weakiv._design.hat import Hat, most_hidden
from weakiv._design.linear import LinearDesign
from weakiv._design.triangle import r_factor
from weakiv._numerics.factored import steps
from weakiv._typing import Array

# Below the first share a figure is withheld, and below the second it gets a warning.
# An F statistic is then inflated about ten and four times.
BLIND, DIM = 0.1, 0.25
_SHARE_ROUNDING = 1e-9
_HEAVY = 0.1  # a row that holds this share of an estimate's noise is named

# Where a variable that hides its noise varies, and the mend, by the covariance's units.
_CAUSES = {
    "clusters": (
        "single clusters",
        "Use {} that each span many clusters, or finer clusters, or cov_type='HC1'",
    ),
    "periods": (
        "single periods, or spells no longer than maxlags",
        "Use {} that each span many periods, or cov_type='HC1'",
    ),
    "places": (
        "single places, or areas no wider than the cutoff",
        "Use {} that each span many places, or a lower cutoff, or cov_type='HC1'",
    ),
    "sectors": (
        "single sectors or clusters of them",
        "Use {} that each span many sectors, or finer clusters",
    ),
    "rows": ("single rows", "Drop the {} that single out rows"),
}


@dataclass(frozen=True)
class Visibility:
    """The least and the mean visible share, and what hides the rest.

    Both are left at 1 where they are known to be large enough.
    """

    least: float = 1.0
    mean: float = 1.0
    cause: str = ""  # a sentence, with the mend

    @property
    def hides_errors(self) -> bool:
        """Whether figures that average over the instruments are withheld too."""
        return self.least < BLIND and self.mean < DIM

    def why(self, share: float) -> str:
        """Say how far the variance is understated, and why."""
        return (
            f"the residuals show only {max(share, 0):.0%} of the noise in some "
            f"instruments' coefficients. {self.cause}"
        )


def cause_of(cov: Covariance, variables: str) -> str:
    """Say how such variables can hide their noise from this covariance, and give the mend."""
    where, mend = _CAUSES.get(
        cov.facts.units, (f"single {cov.facts.units}", "Drop such {}")
    )
    return (
        f"Some {variables} vary almost only within {where}, so the residuals there are forced to "
        f"be nearly zero, and show little of the noise. {mend.format(variables)}."
    )


def shown(cov: Covariance, hat: Hat, values: Array) -> Array:
    """Return (K o (I - H)) A."""
    return (cov.facts.diagonal * values.T).T - hat.hidden(cov, values)


def of_columns(
    cov: Covariance,
    z: Array,
    regressors: Array,
    factor: float = 1.0,
    labels: pd.Index | None = None,
) -> Visibility:
    """Return the visible shares of Z in a regression with no effects. Both are orthonormal."""
    hat = Hat(regressors)
    leverage = hat.leverage
    if _is_clear(cov, leverage, None):
        return Visibility()
    return _described(cov, factor * z.T @ shown(cov, hat, z), z, leverage, labels)


def _is_clear(cov: Covariance, leverage: Array, effects: Absorber | None) -> bool:
    return bool(np.min(cov.facts.diagonal) - most_hidden(cov, leverage, effects) >= DIM)


def _described(
    cov: Covariance, mean: Array, z: Array, leverage: Array, labels: pd.Index | None
) -> Visibility:
    """Return the visible shares of orthonormal instruments, given the estimate's mean."""
    shares, cause = np.linalg.eigvalsh(mean), cause_of(cov, "instruments")
    alone = (leverage > 1 - DIM) & (np.sum(z**2, axis=1) > _HEAVY)
    if alone.any() and labels is not None and not cov.facts.groupings:
        cause = (
            f"The rows labelled {listed(map(str, labels[alone]), 5)} have leverage 1 or nearly "
            "1, as a judge with one case has. Drop those rows, or the instruments that "
            "single them out."
        )
    elif labels is not None and cov.has_independent_rows:
        cause = "The controls and instruments leave too few rows. Use fewer, or HC2."
    return Visibility(float(shares.min()), float(shares.mean()), cause)


@dataclass(frozen=True, eq=False)
class Sight:
    """The visible shares of the coefficients in one regression among a design's columns.

    ``regressors`` are maps, and ``factor`` is c, which is at least 1. ``wider`` is a
    regression on more columns, which hides at least as much.
    """

    design: LinearDesign
    cov: Covariance
    regressors: Array
    factor: float
    wider: "Sight | None" = None

    @cached_property
    def is_clear(self) -> bool:
        """Whether a quick bound shows that no share is under ``DIM``."""
        cov, design = self.cov, self.design
        if not cov.robust or (self.wider and self.wider.is_clear):
            return True
        if cov.by_shocks:
            return False
        return _is_clear(cov, design.leverage(self._basis), design.absorber)

    @property
    def effects(self) -> list[int]:
        """The places of the regressors that are plain effects."""
        return self.design.plain_effects

    def of_coefficients(self, places: slice = slice(None)) -> Array:
        """Return the visible share in each of these regressors' standard errors."""
        count = self.regressors.shape[1]
        return self.of_each(np.eye(count)[places])

    def of_each(self, combinations: Array) -> Array:
        """Return the visible share for each combination of the coefficients, one in a row."""
        if self.is_clear:
            return np.ones(len(combinations))
        directions = self._inverse.T @ combinations.T
        lengths = np.linalg.norm(directions, axis=0) + 1e-300
        return np.diag(self.mean(self._basis @ directions / lengths)).copy()

    def of_all(self, combinations: Array) -> float:
        """Return the least visible share among all that these combinations span."""
        if self.is_clear:
            return 1.0
        directions = np.linalg.qr(self._inverse.T @ combinations.T)[0]
        return float(np.linalg.eigvalsh(self.mean(self._basis @ directions))[0])

    def of_instruments(self) -> Visibility:
        """Return the visible shares of the instruments, which must be among the regressors."""
        if self.is_clear:
            return Visibility()
        design, maps = self.design, self.design.basis[:, self.design.z]
        mean = self.mean(maps)
        if np.linalg.eigvalsh(mean)[0] >= DIM:
            return Visibility()
        leverage = design.per_copy(design.hat(self._basis).leverage)
        labels = None if self.cov.by_shocks else design.sample.frame.labels
        return _described(self.cov, mean, design.values(maps), leverage, labels)

    def mean(self, maps: Array) -> Array:
        """Return the mean of the estimated variance, for the A that these maps give.

        It may be a lower bound, if that shows no share to be under ``DIM``.
        """
        design, cov, hat = self.design, self.cov, self.design.hat(self._basis)
        if not cov.by_shocks:
            values, deflator = design.values(maps), design.deflator(cov, self._basis)
            if deflator is not None:
                values *= deflator[:, None]
            if design.absorber and design.absorber.is_wide:
                quick = shown(cov, replace(hat, overstated=True), values)
                least, lengths = self.factor * values.T @ quick, design.upper @ maps
                if (
                    np.linalg.eigvalsh(least - DIM * lengths.T @ lengths)[0]
                    > -_SHARE_ROUNDING
                ):
                    return least
            return self.factor * values.T @ shown(cov, hat, values)
        own = design.basis[:, design.z] @ design.upper[design.z] @ maps
        rest, shares = design.values(maps - own), cov.by_shocks.shares
        controls = design.values(design.basis[:, design.w])
        fitted, on_controls = shares.T @ hat.columns, shares.T @ controls
        table = (
            partialled_shares(design, cov)
            - fitted @ fitted.T
            + on_controls @ on_controls.T
        )
        of_shocks = cov.by_shocks.shown(design.values(own), table)
        return of_shocks + rest.T @ shown(cov.by_shocks.of_controls, hat, rest)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(r_factor(self.design.upper @ self.regressors))

    @property
    def _basis(self) -> Array:
        return self.regressors @ self._inverse


@dataclass(frozen=True, eq=False)
class ColumnSight:
    """The visible shares of estimates whose influence functions are given, as columns (n, p).

    The fit takes the span of ``fitted`` out of the residuals. Columns that ``hold_errors`` may be
    large in one unit because its error is, so their shares are at least those that they show.
    """

    cov: Covariance
    influence: Array
    fitted: Array
    hold_errors: bool = False
    effects: tuple[int, ...] = ()

    def of_coefficients(self) -> Array:
        """Return the visible share in each standard error."""
        return self.of_each(np.eye(self.influence.shape[1]))

    def of_each(self, combinations: Array) -> Array:
        """Return the visible share for each combination of the estimates, one in a row."""
        return np.array([self.of_all(row[None]) for row in combinations])

    def of_all(self, combinations: Array) -> float:
        """Return the least visible share among all that these combinations span."""
        values = np.linalg.qr(self.influence @ combinations.T)[0]
        found = [shown(self.cov, Hat(np.linalg.qr(self.fitted)[0]), values)]
        if self.hold_errors:
            found.append(self.cov.smoothed(values))
        return float(max(np.linalg.eigvalsh(values.T @ x)[0] for x in found))


def partialled_shares(design: LinearDesign, cov: Covariance) -> Array:
    """Return S'M S, for shift-share shares S, where M takes out the controls and effects."""
    known = _tables(cov)
    if design not in known:
        shares = cov.by_shocks.shares.tocsc()
        parts = steps(shares.shape[1], design.rows)
        known[design] = np.hstack(
            [shares.T @ design.partialled(shares[:, x].toarray()) for x in parts]
        )
    return known[design]


@per_object
def _tables(cov: Covariance) -> dict[LinearDesign, Array]:
    return {}
