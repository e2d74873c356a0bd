"""Least squares among a linear design's columns: OLS, the first stage and the reduced form."""

import numpy as np
from scipy.linalg import solve_triangular

from weakiv._covariance.variance import Variance
from weakiv._design.triangle import r_factor
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array


def regress(
    system: LinearSystem, outcome: int, regressors: list[int]
) -> tuple[Array, Variance, float]:
    """Return the coefficients, their covariance and the sum of squared residuals.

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
    if not system.cov.robust:
        return params, Variance(inverse @ inverse.T * squares / df), squares
    basis = columns[:, regressors] @ inverse
    errors = columns[:, outcome] - columns[:, regressors] @ params
    meat = design.meat(system.cov, errors[:, None], basis, basis)
    return params, (meat * system.factor(df)).of(inverse), squares
