r"""The estimate of quantile IV: the minimum of S (Andrews and Mikusheva 2016, §5.1).

Its influence is :math:`-(\Sigma^{-1/2} G)^+ \Sigma^{-1/2}` times that of the moments, for
the kernel estimate G, (k, p), of their Jacobian. That of the controls' coefficients
follows from the first-order condition of their quantile regression.
"""

import dataclasses

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._covariance.rows import HC0
from weakiv._design.linear import LinearDesign
from weakiv._estimators.linear.estimates import k_class
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.nonlinear import Fit, report
from weakiv._estimators.quantile.regression import Regressions
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.process import SINGULAR
from weakiv._moments.nonlinear.quantile import Columns, QuantileProcess, spread
from weakiv._numerics.linalg import whitener
from weakiv._search.minima.best import minima
from weakiv._search.minima.steps import plausible_bounds
from weakiv._typing import Array

# Default bounds reach this many standard errors from 2SLS, and further by this many times
# the effect that would move the outcome by its own spread, since effects vary by quantile.
_ERRORS, _SPREADS = 10, 3


def columns_of(design: LinearDesign) -> Columns:
    """Return orthogonal controls and instruments, and X and y less their fit on W."""
    # The controls' span is all that matters, so they may be taken out of every column.
    basis = np.asfortranarray(design.evaluate(design.basis) * np.sqrt(design.nobs))
    rest = np.asfortranarray(design.evaluate(design.residual_map(design.q)))
    return Columns(
        basis[:, design.w],
        basis[:, design.z],
        rest[:, :-1],
        rest[:, -1],
        design.sample.weights,
    )


def default_bounds(design: LinearDesign, endogenous: Array) -> Array:
    """Return a box around 2SLS, (p, 2)."""
    start = k_class(LinearSystem(design, HC0, "null"), 1.0)
    errors = design.evaluate(design.structural_map(start.params))
    ratio = np.maximum(
        spread(errors) / spread(endogenous.T), errors.std() / endogenous.std(axis=0)
    )
    half = _ERRORS * np.sqrt(start.cov.diagonal[design.q :]) + _SPREADS * ratio
    return start.params[design.q :, None] + np.outer(half, [-1, 1])


def process_of(
    columns: Columns,
    tau: float,
    bandwidth: float | None,
    bounds: Array,
    start: Array,
    cov: Covariance,
) -> QuantileProcess:
    """Return the moment process at one quantile."""
    controls, _, endogenous, outcome, weights = columns
    regress = Regressions(controls, endogenous, outcome, tau, bounds, weights)
    return QuantileProcess(columns, tau, bandwidth, bounds, start, cov, regress)


def widened(process: QuantileProcess, columns: Columns, free: Array) -> QuantileProcess:
    """Return the process on wider bounds in the parameters ``free``, if it needs them."""
    if not free.any():
        return process
    best = minima(process).theta
    bounds = plausible_bounds(process, best, free)
    if (bounds == process.bounds).all():
        return process
    return process_of(
        columns, process.tau, process.bandwidth, bounds, best[0], process.cov
    )


def estimate(process: QuantileProcess, design: LinearDesign) -> tuple[Fit, float]:
    """Return the fit of all coefficients, and the bandwidth at the estimate."""
    found = minima(process)
    if np.isnan(found.values[0]):
        raise UnavailableError(SINGULAR)
    theta, controls, root = found.theta[:1], process.controls, np.sqrt(design.nobs)
    residuals, scores, density = (x[0] for x in process.regressions(theta))
    value, noise = (x[0] for x in process.raw(theta))
    scale = whitener(noise[0] @ noise[0].T)
    to_theta = np.ptp(process.bounds, axis=1)[:, None] / np.pi
    on_theta = -to_theta * np.linalg.pinv(scale @ value[1:].T) @ scale @ noise[0]
    weighted = controls.T * density
    own = (
        process.split(controls.T * scores)[1] - weighted @ process.endogenous @ on_theta
    )
    on_basis = np.linalg.solve(weighted @ controls, own) * root
    fitted = process.outcome - process.endogenous @ theta[0] - residuals
    if process.weights is not None:
        fitted *= process.weights
    params, back = design.coefficients(theta[0], controls.T @ fitted / root)
    influence = back @ np.vstack([on_basis, on_theta])
    names, cov = design.names[design.x], influence @ influence.T
    fit = report(process, names, found, cov, float(found.values[0]))
    return dataclasses.replace(fit, params=params), float(
        process.widths(residuals[None])[0]
    )
