"""Estimators of linear IV, computed from the design's triangular factor."""

from dataclasses import dataclass

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._design.linear import LinearDesign
from weakiv._design.triangle import r_factor
from weakiv._exceptions import UnavailableError
from weakiv._moments.covariance import Covariance, group_sums
from weakiv._moments.kronecker import KroneckerProcess
from weakiv._moments.linear import SINGULAR, LinearProcess, from_triangle
from weakiv._moments.process import require_clusters, whitener
from weakiv._moments.resampling import SignFlips, flipped_sums
from weakiv._typing import Array


@dataclass(frozen=True)
class Estimate:
    """Coefficients on [W, X], their covariance, and the map of the residuals."""

    params: Array
    cov: Array
    residual: Array
    kappa: float | None = None


class LinearSystem:
    """A design with a covariance: the source of the estimates and the process.

    The controls are partialled out, and [y, X] is recombined to be orthonormal.
    ``fitted`` and ``errors`` are its coordinates along and across the instruments.
    """

    def __init__(self, design: LinearDesign, cov: Covariance, residuals: str) -> None:
        self.design, self.cov, self.residuals = design, cov, residuals
        self.robust = cov.kind != "nonrobust"
        partialled = design.upper[design.q :, design.xy]
        basis, self.center, self.scale = from_triangle(r_factor(partialled))
        self.basis = np.roll(basis, -1, axis=0)  # the design has X before y
        self.fitted, self.errors = np.split(partialled @ self.basis, [design.k])

    def promoted(self, controls: list[str]) -> "LinearSystem":
        """Return the system in which these controls are regressors too."""
        return LinearSystem(self.design.promoted(controls), self.cov, self.residuals)

    @cached_property
    def _uncounted(self) -> int:
        absorber = self.design.absorber
        return absorber.nested(self.cov.clusterings) if absorber else 0

    def _factor(self, df: int) -> float:
        return self.cov.factor(
            self.design.nobs, self.design.nobs - df - self._uncounted
        )

    def sign_flips(self, draws: int, seed: int) -> SignFlips:
        """Return the wild bootstrap's draws of R, with the null imposed."""
        design, cov = self.design, self.cov
        if cov.weights is not None or cov.ways:
            raise ValueError(
                "bootstrap=True needs independent rows or one-way clusters, and this fit has "
                f"{cov.description}. Leave it out, or fit with another cov_type."
            )
        _checks.memory(4 * draws * self.fitted.size, f"draws={draws:,}", "Lower it.")
        errors, instruments = (
            design.residual(design.q) @ self.basis,
            design.basis[:, design.z],
        )
        blocks = design.scores(Covariance("HC0", ""), errors, instruments, design.basis)
        units = (
            (x for _, x in blocks)
            if cov.groups is None
            else group_sums(blocks, [cov.groups])
        )
        sums, complete = flipped_sums(units, cov.clusters or design.nobs, draws, seed)
        shape = self.fitted.T.shape
        variance = self.moment_cov(errors).reshape(*shape, *shape)
        return SignFlips(
            sums.reshape(-1, *shape), variance, self.center, self.scale, complete
        )

    def moment_cov(self, errors: Array) -> Array:
        """Return the covariance of the instruments' products with these errors."""
        design = self.design
        meat = design.meat(self.cov, errors, design.basis[:, design.z], design.basis)
        return meat * self._factor(design.df_reduced)

    @cached_property
    def process(self) -> LinearProcess:
        """The moment process, after which no test needs the rows."""
        design, clusters = self.design, self.cov.clusters
        omega = self.errors.T @ self.errors / design.df_reduced
        process: LinearProcess
        if self.robust:
            stop = design.q + design.k * (self.residuals == "reduced_form")
            if (
                self.residuals == "null"
            ):  # omega must describe the same residuals as cov
                omega = omega + self.fitted.T @ self.fitted / design.df_reduced
            cov = self.moment_cov(design.residual(stop) @ self.basis)
            process = LinearProcess(
                self.fitted, cov, self.center, self.scale, clusters, omega
            )
        else:
            process = KroneckerProcess(self.fitted, omega, self.center, self.scale)
        process.df_resid = design.df_reduced if clusters is None else clusters - 1
        return process

    def liml_kappa(self) -> float:
        """Return the smallest ratio of total to unexplained variation."""
        if self.design.k == self.design.p:
            return 1.0
        _, singular, rows = np.linalg.svd(self.fitted, full_matrices=False)
        return float(1 + singular[-1] ** 2 / np.sum((self.errors @ rows[-1]) ** 2))

    def k_class(self, kappa: float, *, fixed: bool = False) -> Estimate:
        """Return the k-class estimate. ``fixed`` says kappa does not tend to 1."""
        design, x, e = self.design, self.fitted[:, 1:], self.errors[:, 1:]
        bread = self.scale @ _inverse(x.T @ x - (kappa - 1) * e.T @ e, kappa)
        right = x.T @ self.fitted[:, 0] - (kappa - 1) * e.T @ self.errors[:, 0]
        beta = self.center + bread @ right
        size = np.linalg.norm(design.upper @ self._residual(beta))
        if self.robust:
            scores = design.basis[:, design.z] @ x
            if fixed:
                left = design.residual(design.q + design.k) @ self.basis[:, 1:]
                scores = scores + (1 - kappa) * left
            # The recombined y is scaled by basis[-1, 0], and the residuals are not.
            influence = scores @ bread.T * self.basis[-1, 0]
            return self._finish(beta, influence, kappa=kappa)
        cov = np.eye(design.q + design.p)
        cov[design.q :, design.q :] = bread @ self.scale.T * self.basis[-1, 0] ** 2
        return self._assemble(beta, 0, cov * size**2 / design.df_structural, kappa)

    def gmm(self, start: Array, *, update: bool) -> Estimate:
        """Return GMM with the efficient weight at ``start``, or stay at ``start``."""
        design = self.design
        whiten, slope = self._weight(start)
        y, x = (design.upper[design.z, part] for part in (-1, design.x))
        standard = whiten @ self.fitted[:, 1:]
        solve = _inverse(standard.T @ standard) @ standard.T @ whiten
        solve = self.basis[:-1, 1:] @ solve
        beta = solve @ y if update else start
        # What is left of the instruments' moments informs those of the controls.
        moments = design.basis[:, design.z]
        correction = -moments @ (slope - slope @ x @ solve).T
        return self._finish(
            beta, moments @ solve.T, -slope @ (y - x @ beta), correction
        )

    def two_stage(self) -> Array:
        """Return the 2SLS coefficients on the endogenous regressors."""
        x = self.fitted[:, 1:]
        return self.center + self.scale @ _inverse(x.T @ x) @ x.T @ self.fitted[:, 0]

    def sargan(self, beta: Array) -> float:
        """Return n times the share of the residuals that the instruments explain."""
        squares = (self.design.upper @ self._residual(beta)) ** 2
        return float(self.design.nobs * squares[self.design.z].sum() / squares.sum())

    @cached_property
    def hansen(self) -> float:
        """The minimum of the two-step GMM objective."""
        whitened = self._weight(self.two_stage())[0] @ self.fitted / self.basis[-1, 0]
        upper = r_factor(np.roll(whitened, -1, axis=1))
        return float(np.sum(upper[self.design.p :, -1] ** 2))

    def _weight(self, beta: Array) -> tuple[Array, Array]:
        """Return the moments' whitener, and the controls' moments' slope on them."""
        design = self.design
        require_clusters("The GMM weight", self.cov.clusters, design.k)
        errors = self._residual(beta)[:, None]
        meat = design.meat(self.cov, errors, design.basis, design.basis)
        whiten = whitener(meat[design.z, design.z])
        if np.isnan(whiten).any():
            raise UnavailableError(SINGULAR)
        return whiten, meat[design.w, design.z] @ whiten.T @ whiten

    def _residual(self, beta: Array) -> Array:
        return self.design.residual(self.design.q) @ np.r_[-beta, 1]

    def _finish(
        self,
        beta: Array,
        influence: Array,
        shift: Array | float = 0.0,
        correction: Array | float = 0.0,
        kappa: float | None = None,
    ) -> Estimate:
        """Add the sandwich covariance, given the map of beta's influence."""
        design = self.design
        controls = design.basis[:, design.w]
        residual = self._residual(beta) - controls @ (shift + np.zeros(design.q))
        second = design.basis[:, design.z] @ np.linalg.qr(self.fitted[:, 1:])[0]
        meat = design.meat(
            self.cov,
            residual[:, None],
            np.hstack([controls + correction, influence]),
            np.hstack([controls, second]),
        )
        factor = self._factor(design.df_structural)
        return self._assemble(beta, shift, meat * factor, kappa)

    def _assemble(
        self, beta: Array, shift: Array | float, cov: Array, kappa: float | None
    ) -> Estimate:
        """Go from the coefficients on an orthonormal basis of W to those on W."""
        params, back = self.design.coefficients(beta, shift)
        return Estimate(
            params, back @ cov @ back.T, self.design.residual_of(params), kappa
        )


def _inverse(information: Array, kappa: float = 1.0) -> Array:
    values = np.linalg.eigvalsh(information)
    if values[0] > 1e-26 and values[0] > 1e-15 * values[-1]:
        return np.linalg.inv(information)
    raise ValueError(
        f"The estimate does not exist, because kappa = {kappa:g} is too large for "
        "these instruments. Lower it, or use method='fuller'."
        if kappa > 1
        else "The estimate does not exist, because the instruments are exactly "
        "uncorrelated with an endogenous regressor or a combination of them. Use "
        "other instruments, or method='fuller'."
    )
