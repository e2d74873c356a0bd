"""Least squares among a linear design's columns: OLS, the first stage and the reduced form."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from weakiv._covariance.variance import Variance
from weakiv._design.triangle import r_factor
from weakiv._estimators.linear.estimates import Estimate, Influence, sandwich
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError


def regress(
    system: LinearSystem, outcome: int, regressors: list[int]
) -> tuple[Estimate, float]:
    """Return the estimate, and the sum of squared residuals.

    The columns are given by their places in the design.
    """
    design, count = system.design, len(regressors)
    if system.cov.by_shocks and max(regressors) >= design.x.start:
        raise UnavailableError(
            "cov_type='akm' is for shift-share regressors, which the endogenous one is not. Take "
            "OLS from a fit with another cov_type."
        )
    upper = r_factor(design.upper[:, [*regressors, outcome]])
    inverse = solve_triangular(upper[:count, :count], np.eye(count))
    params, squares = inverse @ upper[:count, count], float(upper[count, count] ** 2)
    columns, df = np.eye(len(design.kept)), design.nobs - design.absorbed - count
    basis = columns[:, regressors] @ inverse
    own = Influence(
        columns[:, outcome] - columns[:, regressors] @ params, basis, basis, df
    )
    if system.cov.robust:
        cov = sandwich(system, own).of(inverse)
    else:
        cov = Variance(inverse @ inverse.T * squares / df)
    return Estimate(
        params, cov, influence=replace(own, regressors=basis @ inverse.T)
    ), squares
