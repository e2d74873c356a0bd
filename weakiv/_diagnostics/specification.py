r"""The tests of underidentification and of endogeneity in linear IV.

The first is Kleibergen and Paap's (2006) rk LM statistic, which under homoskedasticity is n times
the least squared canonical correlation (Anderson 1951). With c the combination of regressors that
has that correlation, and B a basis of the instruments off the other combinations' fit,

.. math:: LM = (B'X c)' \operatorname{Var}(B'X c)^{-1} B'X c \sim \chi^2_{k-p+1},

where the variance takes :math:`X c` itself for the error. The second is the C statistic of
Hayashi (2000, §3.6): J with the regressors among the instruments, less J without them, both from
the first model's covariance. Neither has a small-sample factor. Both allow for effects as J does.
"""

import numpy as np

from weakiv._covariance.variance import Variance
from weakiv._design.triangle import r_factor
from weakiv._diagnostics.overidentification import rows_left
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.process import SINGULAR
from weakiv._moments.process import require_clusters
from weakiv._numerics.eigenproblem import ratios
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array

_REPRODUCED = 1e-10  # of a regressor's length, if the instruments reproduce it


def underidentification(system: LinearSystem) -> float:
    """Return the rk LM statistic."""
    design = system.design
    require_clusters("The underidentification test", system.cov.clusters, design.k)
    coefs = design.upper[design.z, design.x]
    weakest, *others = ratios(coefs, r_factor(design.upper[design.q :, design.x]))[1]
    basis = np.linalg.qr(coefs @ np.reshape(others, (-1, design.p)).T, mode="complete")[
        0
    ]
    instruments = design.basis[:, design.z] @ basis[:, design.p - 1 :]
    errors = design.residual_map(design.q)[:, :-1] @ weakest
    whiten = _whitener(_variance(system, errors, instruments))
    return float(np.sum((whiten @ basis[:, design.p - 1 :].T @ coefs @ weakest) ** 2))


def endogeneity(system: LinearSystem, places: list[int]) -> float:
    """Return the C statistic for the endogenous regressors in these places."""
    design, k = system.design, system.design.k
    if system.cov.by_shocks:
        raise UnavailableError(
            "The endogeneity test takes the regressor for an instrument, and cov_type='akm' is "
            "for shift-share instruments only. Use another cov_type for it."
        )
    require_clusters("The endogeneity test", system.cov.clusters, k + len(places))
    errors = design.residual_map(design.q + k)[:, places]
    upper = r_factor(design.upper @ errors)
    if (
        np.abs(np.diag(upper))
        < _REPRODUCED
        * np.linalg.norm(design.upper[design.q :, design.x], axis=0)[places]
    ).any():
        raise UnavailableError(
            "The instruments reproduce the regressor, so it is not instrumented."
        )
    instruments = np.hstack([design.basis[:, design.z], errors @ np.linalg.inv(upper)])
    moments = (design.upper @ instruments).T @ design.upper[:, design.xy]
    beta = np.linalg.lstsq(moments[:, :-1], moments[:, -1])[0]
    variance = _variance(system, system.residual_map(beta), instruments)
    every, own = (
        r_factor(_whitener(variance.block(slice(size))) @ moments[:size])[
            design.p :, -1
        ]
        for size in (len(moments), k)
    )
    return max(float(every @ every - own @ own), 0.0)


def _variance(system: LinearSystem, errors: Array, instruments: Array) -> Variance:
    """Return the variance of orthonormal instruments' products with an error, given as maps."""
    design = system.design
    if not system.cov.robust:
        squares = np.sum((design.upper @ errors) ** 2)
        return Variance(np.eye(instruments.shape[1]) * squares / rows_left(system))
    meat = design.meat(system.cov, errors[:, None], instruments, design.basis)
    return meat * (design.nobs / rows_left(system))


def _whitener(variance: Variance) -> Array:
    whiten = whitener(variance.repaired)
    if np.isnan(whiten).any():
        raise UnavailableError(SINGULAR)
    return whiten
