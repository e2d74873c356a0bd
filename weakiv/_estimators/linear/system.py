r"""From a linear design and a covariance to the moment process.

With the controls partialled out of :math:`Y = [y, X]` and Z, the moments are
:math:`R = Z'Y`, of shape (k, 1 + p). Under homoskedasticity their covariance is
:math:`\hat\Omega \otimes Z'Z` (Andrews, Moreira and Stock 2004, eq. 9.1). Otherwise it
comes from the scores :math:`E_i \otimes Z_i`, where E is Y itself, or Y less its fit on
Z (their eq. 9.3).
"""

from collections.abc import Iterator

import numpy as np

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.variance import Variance
from weakiv._design.linear import LinearDesign
from weakiv._design.triangle import r_factor
from weakiv._design.visibility import BLIND, Sight, Visibility
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._moments.linear.process import SINGULAR, LinearProcess, from_triangle
from weakiv._moments.linear.two_way import linear_process
from weakiv._moments.process import require_clusters
from weakiv._numerics.tolerances import EXACT_FIRST_STAGE, ZERO_RESIDUAL_EIGENVALUE
from weakiv._typing import Array


class LinearSystem:
    """A design with a covariance: the source of the estimates and the process.

    The controls are partialled out, and [y, X] is recombined to be orthonormal.
    ``fitted`` and ``errors`` are its coordinates along and across the instruments.
    """

    def __init__(self, design: LinearDesign, cov: Covariance, residuals: str) -> None:
        self.design, self.cov, self.residuals = design, cov, residuals
        partialled = design.upper[design.q :, design.xy]
        basis, self.center, self.scale = from_triangle(r_factor(partialled))
        self.basis = np.roll(basis, -1, axis=0)  # the design has X before y
        self.fitted, self.errors = np.split(partialled @ self.basis, [design.k])
        # Takes the instruments' coefficients to the rows of ``fitted``.
        self.from_coefficients: Array | None = (
            design.upper[design.z, design.z] * self.basis[-1, 0]
        )

    def promoted(self, controls: list[str]) -> "LinearSystem":
        """Return the system in which these controls are regressors too."""
        if self.cov.by_shocks:
            raise UnavailableError(
                "Under cov_type='akm' a control has no robust test, since its variation does not "
                "come from the shocks. Use another cov_type for it."
            )
        other = LinearSystem(self.design.promoted(controls), self.cov, self.residuals)
        other.from_coefficients = None  # its instruments are not the user's
        return other

    def factor(self, df: int) -> float:
        """Return the small-sample factor, given the residual degrees of freedom."""
        return self.cov.factor(
            self.design.nobs, self.design.nobs - df - self._uncounted
        )

    def residual_map(self, beta: Array) -> Array:
        r"""Return the weights on the design's columns that give :math:`M_W (y - X\beta)`."""
        return self.design.residual_map(self.design.q) @ np.r_[-beta, 1]

    def moment_cov(self, errors: Array) -> Variance:
        """Return the covariance of the instruments' products with these errors."""
        design = self.design
        meat = design.meat(self.cov, errors, design.basis[:, design.z], design.basis)
        return meat * self.factor(design.df_reduced)

    def null_scores(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows' scores with the null imposed, in blocks."""
        design, errors = self.design, self.errors_map(True)
        return design.scores(errors, design.basis[:, design.z], self.cov.least_block)

    @cached_property
    def null_meat(self) -> Variance:
        """The variance of their sum, with no correction."""
        return self.cov.meat(self.null_scores())

    @cached_property
    def visibility(self) -> Visibility:
        """How much of the noise the reduced form's residuals show."""
        return self.sight.of_instruments()

    @cached_property
    def sight(self) -> Sight:
        """What the covariance sees in the residuals of the first stage and the reduced form."""
        design = self.design
        columns = np.eye(len(design.kept))[:, : design.z.stop]
        return Sight(design, self.cov, columns, self.factor(design.df_reduced))

    def structural_sight(self, kappa: float = 1.0) -> Sight:
        """Return what it sees in those of the k-class estimate. OLS has a kappa of 0."""
        design, fitted = self.design, self.design.z.stop
        columns = np.eye(len(design.kept))
        regressors = columns[:, design.x] - kappa * design.residual_map(fitted)[:, :-1]
        return Sight(
            design,
            self.cov,
            np.hstack([columns[:, design.w], regressors]),
            self.factor(design.df_structural),
            self.sight if kappa == 1 else None,
        )

    @cached_property
    def process(self) -> LinearProcess:
        """The moment process, after which no test needs the rows."""
        design = self.design
        omega = self.errors.T @ self.errors / design.df_reduced
        process: LinearProcess
        if not self.cov.robust:
            process = self.homoskedastic_process()
        elif self.residuals == "null":
            # Omega must describe the same residuals as the covariance.
            omega = omega + self.fitted.T @ self.fitted / design.df_reduced
            if self.cov.leverage_power or self.cov.by_shocks:
                variance = self.moment_cov(self.errors_map(True))
            else:
                variance = self.null_meat * self.factor(design.df_reduced)
            process = self._robust(variance, omega)
            bound = self.cov.largest_s(design.nobs)
            process.largest_s = bound / self.factor(design.df_reduced)
        else:
            process = self._robust(self._reduced_form_cov(), omega)
        process.restate(None if design.idle else self.from_coefficients)
        process.df_resid = self.cov.degrees_of_freedom(design.df_reduced)
        process.cosines = self.cov.cosines
        return process

    def homoskedastic_process(self) -> LinearProcess:
        """Return the process under one variance for all rows."""
        design = self.design
        omega = self.errors.T @ self.errors / design.df_reduced
        mean = np.vstack([self.fitted, np.zeros((design.idle, 1 + design.p))])
        left, before = (
            np.sum(design.upper[x:, design.xy] ** 2, axis=0)
            for x in (design.z.stop, design.q)
        )
        # In a local projection an instrument may be the regressor, and the closed forms fail.
        if (
            design.p == 1
            and (left < EXACT_FIRST_STAGE * before).any()
            and not design.idle
        ):
            cov = np.kron(omega, np.eye(design.k))
            return LinearProcess(mean, cov, self.center, self.scale, None, omega)
        return KroneckerProcess(mean, omega, self.center, self.scale)

    def errors_map(self, is_null: bool) -> Array:
        """Return the maps of E: the recombined [y, X] with the null imposed, or less its fit."""
        design = self.design
        return design.residual_map(design.q if is_null else design.z.stop) @ self.basis

    def require_visible(self, least: float = BLIND) -> None:
        """Refuse if the reduced form's residuals show nothing of some moment's noise."""
        require_clusters("Every robust test", self.cov.clusters, self.design.k)
        if (seen := self.visibility).least < least:
            raise UnavailableError(
                "No robust test exists with residuals='reduced_form', because "
                + seen.why(seen.least)
            )

    def _reduced_form_cov(self) -> Variance:
        self.require_visible()
        design, cov = self.design, self.moment_cov(self.errors_map(False))
        blocks = cov.repaired.reshape((1 + design.p, design.k) * 2)
        sizes = np.linalg.eigvalsh(np.einsum("aiaj->ij", blocks))
        if sizes[0] < ZERO_RESIDUAL_EIGENVALUE * sizes[-1]:
            raise UnavailableError(SINGULAR)
        return cov

    def _robust(self, cov: Variance, omega: Array) -> LinearProcess:
        return linear_process(
            self.fitted, cov, self.center, self.scale, self.cov.clusters, omega
        )

    @cached_property
    def _uncounted(self) -> int:
        """The absorbed degrees of freedom that the factor leaves out, as fixest's does."""
        absorber, facts = self.design.absorber, self.cov.facts
        if absorber is None or facts.serial or not self.cov.corrected:
            return 0
        return absorber.nested(facts.groupings)
