r"""A VAR by least squares, and its responses (Montiel Olea, Stock and Watson 2021).

With one instrument a response is the ratio :math:`e_j' C_h \Gamma / e_1' \Gamma`, and with
several it is the CUE of those k moments. Arrays run over H horizons, r variables and k
instruments.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._design.triangle import r_factor
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.linear.responses import ExternalVAR
from weakiv._options.series import Series
from weakiv._search.line import Surveyed, linear_grids
from weakiv._typing import Array

# A column is redundant if this share of its length is left by those before it. For an
# instrument the second share, of its length before centring, is added.
_COLLINEAR_SERIES, _CONSTANT = 1e-8, 1e-13
# A response whose variance is below this share of the variable's largest has died out. Not much
# further on, the variance is too small for a float.
_DIED_OUT = 1e-120


def fit_var(data: Series, lags: int, cov: Covariance) -> tuple[ExternalVAR, Array]:
    """Return the VAR, and the instruments centred where they exist and zero elsewhere."""
    from statsmodels.tsa.vector_ar.var_model import VAR

    # In standard units, so that the least squares solver sees no tiny column.
    unit = data.variables.std(axis=0)
    controls = _controls(data, lags)
    padded = np.vstack(
        [np.zeros((lags, controls.shape[1])), controls * np.sqrt(len(controls))]
    )
    series = (data.variables - data.variables.mean(axis=0)) / unit
    fitted = VAR(series, padded if controls.size else None).fit(lags)
    regressors, errors = fitted.endog_lagged, fitted.resid
    instruments = data.instruments[lags:]
    covered = data.covered(lags)
    if covered.sum() < instruments.shape[1] + 3:
        raise ValueError(
            f"The instruments cover only {covered.sum()} of the VAR's {len(covered)} "
            "periods. Use instruments that overlap it more."
        )
    size = np.linalg.norm(instruments[covered], axis=0)
    instruments = np.where(
        covered[:, None], instruments - instruments[covered].mean(axis=0), 0
    )
    upper = _factor(data, regressors, instruments, size, fitted.endog[lags:])
    width = regressors.shape[1]
    inverse = linalg.solve_triangular(upper[:width, :width], np.eye(width))
    var = ExternalVAR(
        fitted.coefs * unit[:, None] / unit,
        errors * unit,
        regressors
        @ (inverse @ inverse[1 + controls.shape[1] :].T)
        / np.tile(unit, lags),
        instruments - regressors @ (inverse @ upper[:width, width : width + len(size)]),
        covered,
        cov,
        controls,
    )
    return var, instruments


def _controls(data: Series, lags: int) -> Array:
    """Return an orthonormal basis of the centred controls in the VAR's periods."""
    controls = (
        np.zeros((len(data.variables), 0)) if data.controls is None else data.controls
    )
    controls = controls[lags:]
    basis, upper = np.linalg.qr(controls - controls.mean(axis=0))
    noise = _COLLINEAR_SERIES * np.linalg.norm(
        upper, axis=0
    ) + _CONSTANT * np.linalg.norm(controls, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(upper)) <= noise):
        raise ValueError(
            f"The control {data.control_names[j]!r} has no variation in the VAR's periods, beyond "
            "that of the constant and the other controls. Drop it."
        )
    return basis


def _factor(
    data: Series, regressors: Array, instruments: Array, size: Array, current: Array
) -> Array:
    """Return the triangular factor of all columns, or name the one that is redundant."""
    width = regressors.shape[1]
    upper = r_factor(np.hstack([regressors, instruments, current]))
    lengths = np.linalg.norm(upper, axis=0)
    noise = _COLLINEAR_SERIES * lengths
    noise[width : width + len(size)] += _CONSTANT * size
    for j in np.flatnonzero(np.abs(np.diag(upper)) <= noise):
        if width <= j < width + len(size):
            raise ValueError(
                f"The instrument {data.instrument_names[j - width]!r} has no variation in the "
                "VAR's periods, beyond that of the lags and the other instruments. Drop it."
            )
        place = j - 1 - len(data.control_names) if j < width else j - width - len(size)
        name = data.names[place % len(data.names)]
        raise ValueError(
            f"The variable {name!r} is an exact combination of the other variables, the "
            "instruments, any controls and the lags. Drop it, or the control."
        )
    return upper


@dataclass(frozen=True)
class Responses:
    """Every response's reduced form. The first, at [0, 0], is the first stage."""

    mean: Array  # (H, r, k)
    cov: Array  # (H, r, 2k, 2k), of each reduced form and the first stage
    rows: Array  # (H, r, r): the moving-average matrices
    influence: Array  # (T, H, r, k): of each period on ``mean``

    @classmethod
    def of(cls, var: ExternalVAR, horizon: int, cumulative: bool) -> "Responses":
        """Return the responses up to a horizon."""
        size = horizon * var.errors.size * var.instruments.shape[1]
        _checks.memory(8 * size, f"horizon={horizon:,}", "Lower it.")
        with np.errstate(over="ignore", invalid="ignore"):
            mean, influence = var.reduced_forms(horizon, cumulative)
            rows, cov = var.moving_average(horizon), var.covariances(influence)
        if not np.isfinite(cov).all():
            raise ValueError(
                f"The VAR is explosive, and by horizon {horizon:,} its responses are too large to "
                "compute. Lower the horizon, or difference the series."
            )
        return cls(mean, cov, rows.cumsum(axis=0) if cumulative else rows, influence)

    @property
    def died_out(self) -> Array:
        """Marks the responses, (H, r), that are zero to any precision, with their errors."""
        variance = self.cov[..., 0, 0]
        return np.asarray(variance < _DIED_OUT * variance.max(axis=0))

    @property
    def places(self) -> list[tuple[int, ...]]:
        """Each (horizon, variable) but the first, whose response is 1 by definition."""
        return list(np.ndindex(self.mean.shape[:2]))[1:]

    def coefficients(self, place: tuple[int, ...]) -> tuple[Array, Array]:
        """Return one reduced form beside the first stage, (k, 2), and their covariance."""
        return np.column_stack([self.mean[place], self.mean[0, 0]]), self.cov[place]

    @cached_property
    def surveyed(self) -> dict[tuple[int, ...], Surveyed]:
        """The moments of each response that has not died out, with their grid."""
        dead = self.died_out
        places = [x for x in self.places if not dead[x]]
        processes = [LinearProcess(*self.coefficients(x)) for x in places]
        pairs = zip(processes, linear_grids(processes), strict=True)
        return dict(zip(places, pairs, strict=True))

    def estimates(self) -> tuple[Array, Array]:
        """Return the responses, (H, r), and their standard errors."""
        first, k, dead = self.mean[0, 0], self.mean.shape[2], self.died_out
        if k == 1:
            estimates = self.mean[..., 0] / first
        else:
            estimates = np.ones(self.mean.shape[:2])
            for place, (process, found) in self.surveyed.items():
                estimates[place] = process.values(np.array([found.least])).item()
        b = np.stack([np.ones(estimates.shape), -estimates], axis=-1)
        variance = np.einsum(
            "hja,hjaibm,hjb->hjim", b, self.cov.reshape(*b.shape, k, 2, k), b
        )
        variance[0, 0] = variance[dead] = np.eye(k)
        errors = 1 / np.sqrt(np.linalg.inv(variance) @ first @ first)
        errors[0, 0] = errors[dead] = estimates[dead] = 0
        return estimates, errors


def influence_on(
    responses: Responses, estimates: Array, places: list[tuple[int, ...]]
) -> Array:
    """Return each period's influence on some of the responses' estimates, (any, T)."""
    gamma, influence, rows = responses.mean[0, 0], responses.influence, []
    # Each estimate weighs the moments as is efficient for itself.
    for h, j in places:
        beta = estimates[h, j]
        contrast = np.kron([1, -beta], np.eye(len(gamma)))
        weights = np.linalg.solve(contrast @ responses.cov[h, j] @ contrast.T, gamma)
        rows.append(
            (influence[:, h, j] - beta * influence[:, 0, 0])
            @ weights
            / (gamma @ weights)
        )
    return np.reshape(rows, (len(places), len(influence)))


def impacts(var: ExternalVAR) -> tuple[Array, Array]:
    """Return the impact responses of all variables but the first, and their covariance."""
    responses = Responses.of(var, 0, False)
    estimates = responses.estimates()[0]
    noise = var.cov.loadings(influence_on(responses, estimates, responses.places))
    return estimates[0, 1:], noise @ noise.T * var.factor
