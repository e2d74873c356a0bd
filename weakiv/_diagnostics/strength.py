r"""Measures of the instruments' strength.

With :math:`\hat\pi` (k, p) the first stage's coefficients on orthonormal instruments, V
their covariance, and c a combination of the regressors, all are forms of

.. math:: W(c) = (\hat\pi c)' \operatorname{Var}(\hat\pi c)^{-1} \hat\pi c,

or of the effective F, :math:`\hat\pi'\hat\pi / \operatorname{tr} V` (Montiel Olea and
Pflueger 2013). The choices of c are those of Kleibergen and Paap (2006) and of
Sanderson and Windmeijer (2016).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from weakiv._covariance.cosines import hotelling
from weakiv._covariance.variance import Variance
from weakiv._design.triangle import r_factor
from weakiv._design.visibility import BLIND, DIM, Visibility, of_columns
from weakiv._distributions import effective_f
from weakiv._distributions.chi_square import chi2_tail
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.responses import ExternalVAR
from weakiv._moments.process import require_clusters
from weakiv._numerics.eigenproblem import ratios
from weakiv._numerics.linalg import whitener
from weakiv._numerics.tolerances import EXACT_FIRST_STAGE, ZERO_RESIDUAL_EIGENVALUE
from weakiv._typing import Array


@dataclass(frozen=True)
class Regression:
    """What only the rows can tell about the reduced form."""

    back: Array  # from coefficients on orthonormal instruments to those on the user's
    errors: Array  # a factor of the Gram matrix of the errors, the regressors' last
    df: int


@dataclass(frozen=True)
class Strength:
    """A first stage. A figure for each regressor is an array of p numbers."""

    coefs: Array  # (k, p), on orthonormal instruments if there are rows
    cov: Variance  # of the outcome's coefficients, if there is one, and then of these
    clusters: int | None = None
    regression: Regression | None = None
    seen: Visibility = field(default_factory=Visibility)
    own_wald: float | None = None  # where the tests use another covariance
    cosines: bool = False  # whether the covariance is EWC
    # The visible share in each standard error, if any may be low.
    shown: Array | None = None
    df: int | None = None  # of the covariance, if it has fewer than the residuals

    @classmethod
    def of(cls, system: LinearSystem) -> "Strength":
        """Return a linear model's first stage."""
        design = system.design
        # The design has X before y.
        errors = np.roll(design.upper[design.xy, design.xy], 1, axis=1)
        if system.cov.robust:
            maps = np.roll(design.residual_map(design.q + design.k), 1, axis=1)
            cov = system.moment_cov(maps)
        else:
            omega = errors.T @ errors / design.df_reduced
            cov = Variance(np.kron(omega, np.eye(design.k)))
        rows = Regression(design.basis[design.z, design.z], errors, design.df_reduced)
        coefs = design.upper[design.z, design.x]
        return cls(
            coefs,
            cov,
            system.cov.clusters,
            rows,
            system.visibility,
            None,
            bool(system.cov.cosines),
            system.sight.of_coefficients(design.z)
            if system.visibility.least < DIM
            else None,
            system.cov.degrees_of_freedom(design.df_reduced),
        )

    @classmethod
    def plain(cls, fitted: Array, errors: Array, k: int, df: int) -> "Strength":
        """Return the part that assumes homoskedasticity, given X's fit and errors, (any, p)."""
        p = fitted.shape[1]
        coefs = np.vstack([r_factor(fitted), np.zeros((k - p, p))])
        nothing = np.zeros((0, 0))
        return cls(
            coefs, Variance(nothing), None, Regression(nothing, r_factor(errors), df)
        )

    @property
    def k(self) -> int:
        """The number of instruments."""
        return self.coefs.shape[0]

    @property
    def p(self) -> int:
        """The number of regressors."""
        return self.coefs.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the instruments reproduce the regressors, as when they are the same."""
        return bool(
            self.regression
            and (self._unexplained < EXACT_FIRST_STAGE * self._explained).all()
        )

    def params(self) -> Array:
        """Return the coefficients on the user's instruments."""
        return self._back @ self.coefs

    def bse(self) -> Array:
        """Return their standard errors."""
        self._require_sight("standard errors", averaged=True)
        each = [self._variance(c).of(self._back).diagonal for c in np.eye(self.p)]
        return np.sqrt(np.transpose(each))

    @property
    def withheld(self) -> Array:
        """Marks the instruments whose standard errors no table prints."""
        blind = (
            np.zeros(self.k, dtype=bool) if self.shown is None else self.shown < BLIND
        )
        return blind | self.seen.hides_errors

    def f(self) -> Array:
        """Return the homoskedastic F statistics."""
        if self.is_exact:
            return np.full(self.p, np.inf)
        return self._explained / self._unexplained * self._rows.df / self.k

    def robust_f(self) -> Array:
        """Return W over k for each regressor."""
        if self.is_exact:
            return self.f()
        return np.array([self._wald(c) for c in np.eye(self.p)]) / self.k

    def wald(self) -> Array:
        """Return the Wald statistics."""
        if self.own_wald is not None:
            return np.array([self.own_wald])
        return self.k * self.robust_f()

    def pvalues(self) -> Array:
        """Return the tails of ``robust_f``, under an F law if there are rows."""
        f, k = self.robust_f(), self.k
        if self.regression is None:
            return chi2_tail(k * f, k)
        df = self.df or self.regression.df
        if self.cosines:
            factor, df = hotelling(df, k)
            f = factor * f
        return np.asarray(special.fdtrc(k, df, f))

    def shea_r2(self) -> Array:
        """Return each regressor's partial R-squared, given the other regressors."""
        total = np.vstack([self.coefs, self._rows.errors[:, -self.p :]])
        every, fitted = (
            np.sum(np.linalg.inv(r_factor(x)) ** 2, axis=1) for x in (total, self.coefs)
        )
        return np.asarray(every / fitted)

    def effective_f(self) -> Array:
        """Return the effective F statistics."""
        if self.k == 1 or self.is_exact:
            return self.robust_f()
        _ = self._rows  # without them, Z'Z is unknown
        self._require_sight("effective F", averaged=True)
        traces = [np.trace(self._variance(c).repaired) for c in np.eye(self.p)]
        return self._explained / traces

    def partial_r2(self) -> Array:
        """Return the shares that the instruments explain."""
        return self._explained / (self._explained + self._unexplained)

    def cragg_donald(self) -> float:
        """Return the least homoskedastic F over all combinations."""
        if self.is_exact:
            return np.inf
        return float(self._weakest[0][0] * self._rows.df / self.k)

    def kleibergen_paap(self) -> float:
        """Return W over k at that combination, off the others' fitted values."""
        if self.p == 1 or self.is_exact:
            return float(self.robust_f()[0])
        weakest, *others = self._weakest[1]
        basis = np.linalg.qr(self.coefs @ np.transpose(others), mode="complete")[0]
        return self._wald(weakest, basis[:, self.p - 1 :]) / self.k

    def sanderson_windmeijer(self) -> Array:
        """Return the F of each regressor less its 2SLS fit on the others."""
        if self.is_exact:
            return self.f()
        if self.p > 1:
            _ = self._rows
        unit, found = np.sqrt(self._explained), []
        for j in range(self.p):
            others = np.delete(self.coefs / unit, j, axis=1)
            slopes = np.linalg.lstsq(others, self.coefs[:, j] / unit[j], rcond=None)[0]
            c = np.insert(-slopes, j, 1) / unit
            found.append(self._wald(c, self._varying(c)))
        return np.array(found) / (self.k - self.p + 1)

    def critical_value(self, tau: float, alpha: float, estimator: str) -> float:
        """Return the effective F's critical value for a bias of ``tau``."""
        if self.p > 1:
            raise UnavailableError(
                "These critical values are for one endogenous regressor. Use "
                "sanderson_windmeijer or kleibergen_paap."
            )
        if self.is_exact:
            raise UnavailableError(
                "The instruments reproduce the regressor, so it has no bias."
            )
        self._require_sight("effective F", averaged=True)
        bias = 1.0  # exact with one instrument, and a bound for any outcome
        if self.k > 1 and self._rows.errors.shape[1] > 1:
            joint = self.cov.repaired.reshape(2, self.k, 2, self.k)
            errors = self._rows.errors
            bias = effective_f.worst_bias(joint, errors.T @ errors, estimator)
        own = self._variance(np.ones(1)).repaired
        return effective_f.critical_value(own, bias / tau, alpha)

    @property
    def repaired(self) -> bool:
        """Whether a regressor's own block of the covariance needs a repair."""
        return any(self._variance(c).indefinite for c in np.eye(self.p))

    @property
    def _rows(self) -> Regression:
        if self.regression is None:
            raise UnavailableError(
                "This statistic needs the data, and the model has coefficients only. Use "
                "robust_f."
            )
        return self.regression

    @property
    def _back(self) -> Array:
        return np.eye(self.k) if self.regression is None else self.regression.back

    @property
    def _explained(self) -> Array:
        return np.sum(self.coefs**2, axis=0)

    @property
    def _unexplained(self) -> Array:
        return np.sum(self._rows.errors[:, -self.p :] ** 2, axis=0)

    @property
    def _weakest(self) -> tuple[Array, Array]:
        return ratios(self.coefs, self._rows.errors[:, -self.p :])

    def _variance(self, c: Array) -> Variance:
        """Return the variance of a combination of the regressors' coefficients."""
        own = self.cov.block(slice(-self.k * self.p, None))
        return own.of(np.kron(c, np.eye(self.k)))

    def _varying(self, c: Array) -> Array | None:
        """Return a basis without the directions in which a combination has no noise or signal.

        A regressor that is interacted with a group has neither in the other groups' instruments.
        """
        if self.p == 1:
            return None
        sizes, basis = np.linalg.eigh(self._variance(c).repaired)
        signal = (basis.T @ self.coefs @ c) ** 2
        idle = (sizes < ZERO_RESIDUAL_EIGENVALUE * sizes[-1]) & (
            signal < ZERO_RESIDUAL_EIGENVALUE * (sizes[-1] + signal.sum())
        )
        return basis[:, ~idle] if idle.any() else None

    def _wald(self, c: Array, basis: Array | None = None) -> float:
        """Return W for a combination of regressors, on some instruments."""
        require_clusters("A robust F statistic", self.clusters, self.k)
        self._require_sight("robust F")
        basis = np.eye(self.k) if basis is None else basis
        cov = self._variance(c).of(basis.T).repaired
        wald = np.sum((whitener(cov) @ basis.T @ self.coefs @ c) ** 2)
        sizes = np.linalg.eigvalsh(cov)
        if np.isnan(wald) or (
            self.regression and sizes[0] < ZERO_RESIDUAL_EIGENVALUE * sizes[-1]
        ):
            raise UnavailableError(
                "This robust F statistic does not exist, because the first stage's "
                "covariance is singular: some instruments fit their rows exactly. Use "
                "effective_f."
            )
        return float(wald)

    def _require_sight(self, figure: str, *, averaged: bool = False) -> None:
        """Refuse a figure that rests on a blind direction, or on mostly dim ones."""
        share = self.seen.mean if averaged else self.seen.least
        if self.seen.hides_errors if averaged else share < BLIND:
            raise UnavailableError(
                f"The first stage has no {figure}, because {self.seen.why(share)}"
            )


def of_shock(var: ExternalVAR, instruments: Array, periods: Any) -> Strength:
    """Return the regression of a VAR's first residual on a constant and the instruments.

    It runs on the periods that they cover, and is the first stage that papers print.
    ``instruments`` are centred over those periods, and zero in the others.
    """
    covered, k = var.covered, instruments.shape[1]
    count, (z, upper) = int(covered.sum()), np.linalg.qr(instruments)
    shock = (var.errors[:, 0] - var.errors[covered, 0].mean()) * covered
    errors = shock - z @ (z.T @ shock)
    noise, factor = var.cov.loadings(z.T * errors), var.cov.factor(count, 1 + k)
    regressors = np.column_stack([z, covered / np.sqrt(count)])
    seen = of_columns(var.cov, z, regressors, factor, periods)
    back = np.linalg.inv(upper)
    shown = None
    if seen.least < DIM:
        each = (z @ (back.T / np.linalg.norm(back, axis=1))).T[..., None]
        shown = np.array(
            [of_columns(var.cov, x, regressors, factor).least for x in each]
        )
    mean, influence = var.reduced_forms(0, False)
    standard = whitener(var.covariances(influence)[0, 0, :k, :k]) @ mean[0, 0]
    return Strength(
        (z.T @ shock)[:, None],
        Variance(noise @ noise.T * factor),
        var.cov.clusters,
        Regression(back, r_factor(errors[:, None]), count - 1 - k),
        seen,
        float(standard @ standard),
        bool(var.cov.cosines),
        shown,
        var.cov.degrees_of_freedom(count - 1 - k),
    )
