r"""Estimators of linear IV, computed from the design's triangular factor.

With the controls partialled out, M the residual maker of the instruments and
:math:`\hat V` the covariance of :math:`Z'e`, they are the k-class (Theil 1961) and
efficient GMM (Hansen 1982):

.. math:: (X'(I - \kappa M)X)^{-1} X'(I - \kappa M) y, \qquad
          (X'Z \hat V^{-1} Z'X)^{-1} X'Z \hat V^{-1} Z'y.

Robust covariances are sandwiches of the estimates' influence functions. A *map* holds
the weights that make a vector from the design's columns; see ``_design.linear``.
"""

from dataclasses import dataclass, replace

import numpy as np

from weakiv._covariance.variance import Variance
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.process import SINGULAR, LinearProcess
from weakiv._moments.linear.two_way import TwoWayProcess
from weakiv._moments.process import require_clusters
from weakiv._numerics.linalg import whitener
from weakiv._search.minima.best import minima
from weakiv._typing import Array

# An eigenvalue of the information is rounding if it is below the first, with the columns
# scaled to length 1, or below the second as a share of the largest.
_NO_SIGNAL, _NO_RELATIVE_SIGNAL = 1e-26, 1e-15


@dataclass(frozen=True)
class Influence:
    """An estimate's error, as the sum over the rows of a residual times some regressors.

    All three arrays are maps. ``hat`` is the basis of the regression whose leverage counts.
    """

    residual: Array
    regressors: Array  # one for each coefficient
    hat: Array
    df: int  # of the residuals


@dataclass(frozen=True)
class Estimate:
    """Coefficients on [W, X] and their covariance."""

    params: Array
    cov: Variance
    kappa: float | None = None
    # What GMM's absorbed effects leave in the residuals, beyond least squares'.
    offset: Array | None = None
    influence: Influence | None = None  # in a model that has rows


def estimate(system: LinearSystem, method: str, constant: float | None) -> Estimate:
    """Fit by this method. ``constant`` is the k-class's kappa, or Fuller's."""
    if system.cov.by_shocks and method == "kclass":
        raise UnavailableError(
            "cov_type='akm' needs an estimator that uses only the instruments' variation, and a "
            "fixed kappa does not. Use method='2sls' or 'liml'."
        )
    if method == "kclass":
        assert constant is not None
        return k_class(system, constant, fixed=True)
    if method == "fuller":
        assert constant is not None
        return k_class(system, liml_kappa(system) - constant / system.design.df_reduced)
    if system.cov.robust and method == "gmm":
        return gmm(system, two_stage(system), update=True)
    if system.cov.robust and method == "cue":
        return gmm(system, minima(cue_process(system)).theta[0], update=False)
    # Under homoskedasticity GMM is 2SLS and CUE is LIML.
    return k_class(system, liml_kappa(system) if method in ("liml", "cue") else 1.0)


def cue_process(system: LinearSystem) -> LinearProcess:
    """Return the process whose S the CUE minimises.

    Under two-way clusters S jumps down where the repair sets in. A minimum beyond the
    jump is an artefact of it, so then the covariance is repaired at every point.
    """
    process = system.process
    if isinstance(process, TwoWayProcess) and process.needs_repair(
        minima(process).theta[0]
    ):
        return process.whole
    return process


def from_coefficients(process: LinearProcess, mean: Array, cov: Array) -> Estimate:
    """Return the CUE, given the reduced form and first stage, (k, 1 + p), behind a process."""
    beta = minima(process).theta[0]
    contrast = np.kron(np.r_[1, -beta], np.eye(process.k))
    slope = whitener(contrast @ cov @ contrast.T) @ mean[:, 1:]
    if np.linalg.matrix_rank(slope / (np.abs(slope).max(0) + 1e-300)) < len(beta):
        raise ValueError(
            "The first stage is exactly zero or collinear, so no estimate exists. Pass the "
            "coefficients with more digits."
        )
    return Estimate(beta, Variance(np.linalg.inv(slope.T @ slope)))


def liml_kappa(system: LinearSystem) -> float:
    """Return the smallest ratio of total to unexplained variation."""
    if system.design.k == system.design.p:
        return 1.0
    _, singular, rows = np.linalg.svd(system.fitted, full_matrices=False)
    return float(1 + singular[-1] ** 2 / np.sum((system.errors @ rows[-1]) ** 2))


def two_stage(system: LinearSystem) -> Array:
    """Return the 2SLS coefficients on the endogenous regressors."""
    y, x = system.fitted[:, 0], system.fitted[:, 1:]
    return system.center + system.scale @ _inverse(x.T @ x) @ x.T @ y


def k_class(system: LinearSystem, kappa: float, *, fixed: bool = False) -> Estimate:
    """Return the k-class estimate. ``fixed`` says kappa does not tend to 1."""
    design, x, e = system.design, system.fitted[:, 1:], system.errors[:, 1:]
    bread = system.scale @ _inverse(x.T @ x - (kappa - 1) * e.T @ e, kappa)
    right = x.T @ system.fitted[:, 0] - (kappa - 1) * e.T @ system.errors[:, 0]
    beta = system.center + bread @ right
    # The recombined y is scaled by this, and the residuals are not.
    unit = system.basis[-1, 0]
    scores = design.basis[:, design.z] @ x
    if fixed:
        left = design.residual_map(design.q + design.k) @ system.basis[:, 1:]
        scores = scores + (1 - kappa) * left
    influence = np.hstack([design.basis[:, design.w], scores @ bread.T * unit])
    own = _influence(system, system.residual_map(beta), influence)
    if system.cov.robust:
        cov = sandwich(system, own)
    else:
        inner = np.eye(design.q + design.p)
        inner[design.q :, design.q :] = bread @ system.scale.T * unit**2
        squares = np.sum((design.upper @ system.residual_map(beta)) ** 2)
        cov = Variance(inner * squares / design.df_structural)
    params, back = design.coefficients(beta, 0)
    return Estimate(
        params, cov.of(back), kappa, None, replace(own, regressors=influence @ back.T)
    )


def gmm(system: LinearSystem, start: Array, *, update: bool) -> Estimate:
    """Return GMM with the efficient weight at ``start``, or stay at ``start``."""
    design = system.design
    whiten, cross = efficient_weight(system, start)
    y, x = design.upper[design.z, -1], design.upper[design.z, design.x]
    standard = whiten @ system.fitted[:, 1:]
    solve = (
        system.basis[:-1, 1:] @ _inverse(standard.T @ standard) @ standard.T @ whiten
    )
    beta = solve @ y if update else start
    # What is left of the instruments' moments informs those of the controls.
    controls, moments = design.basis[:, design.w], design.basis[:, design.z]
    slope = cross @ whiten.T @ whiten
    shift = -slope @ (y - x @ beta)
    offset = _shift_of_effects(system, start, whiten.T @ whiten @ (y - x @ beta))
    influence = np.hstack(
        [controls - moments @ (slope - slope @ x @ solve).T, moments @ solve.T]
    )
    own = _influence(system, system.residual_map(beta) - controls @ shift, influence)
    params, back = design.coefficients(beta, shift)
    cov = sandwich(system, own, offset).of(back)
    return Estimate(
        params, cov, None, offset, replace(own, regressors=influence @ back.T)
    )


def efficient_weight(system: LinearSystem, beta: Array) -> tuple[Array, Array]:
    """Return the moments' whitener, and their covariance with the controls' moments."""
    design = system.design
    require_clusters("The GMM weight", system.cov.clusters, design.k)
    errors = system.residual_map(beta)[:, None]
    meat = design.meat(system.cov, errors, design.basis, design.basis)
    whiten = whitener(meat.block(design.z).repaired)
    if np.isnan(whiten).any():
        raise UnavailableError(SINGULAR)
    return whiten, meat.estimate[design.w, design.z]


def second_stage(system: LinearSystem) -> Array:
    """Return the maps of an orthonormal basis of the regressors' fitted values."""
    design = system.design
    return design.basis[:, design.z] @ np.linalg.qr(system.fitted[:, 1:])[0]


def _shift_of_effects(
    system: LinearSystem, start: Array, weights: Array
) -> Array | None:
    """Move absorbed effects as GMM would move their dummies' coefficients."""
    design, cov = system.design, system.cov
    if not design.absorber or cov.by_shocks:
        return None
    errors = design.values(system.residual_map(start))
    deflator = design.deflator(cov, design.basis)
    if deflator is not None:
        errors *= deflator
    scores = errors * design.values(design.basis[:, design.z] @ weights)
    return design.fitted_effects(errors * cov.smoothed(scores[:, None])[:, 0])


def _influence(system: LinearSystem, residual: Array, regressors: Array) -> Influence:
    design = system.design
    hat = np.hstack([design.basis[:, design.w], second_stage(system)])
    return Influence(residual, regressors, hat, design.df_structural)


def sandwich(
    system: LinearSystem, of: Influence, offset: Array | None = None
) -> Variance:
    """Return the robust variance of an estimate."""
    meat = system.design.meat(
        system.cov, of.residual[:, None], of.regressors, of.hat, offset
    )
    return meat * system.factor(of.df)


def _inverse(information: Array, kappa: float = 1.0) -> Array:
    values = np.linalg.eigvalsh(information)
    if values[0] > max(_NO_SIGNAL, _NO_RELATIVE_SIGNAL * values[-1]):
        return np.linalg.inv(information)
    raise ValueError(
        f"The estimate does not exist, because kappa = {kappa:g} is too large for "
        "these instruments. Lower it, or use method='fuller'."
        if kappa > 1
        else "The estimate does not exist, because the instruments are exactly "
        "uncorrelated with an endogenous regressor or a combination of them. Use "
        "other instruments, or method='fuller'."
    )
