"""From a fit's rows to its calibrated process; see ``_moments.calibration``."""

import copy
from dataclasses import replace

import numpy as np

from weakiv import _checks
from weakiv._cache import per_object
from weakiv._covariance.base import Covariance, Units
from weakiv._design.hidden import hidden_shares
from weakiv._design.linear import LinearDesign
from weakiv._design.triangle import row_blocks
from weakiv._estimators.system import LinearSystem
from weakiv._estimators.var import Responses
from weakiv._moments.calibration import ByDegrees, ByLeverage
from weakiv._moments.curvature import ByDraws
from weakiv._moments.kronecker import KroneckerProcess
from weakiv._moments.linear import LinearProcess
from weakiv._moments.responses import ExternalVAR, ResponseProcess
from weakiv._moments.rows import RowProcess
from weakiv._moments.scores import LinearScores, RowScores, autocovariances
from weakiv._typing import Array

# Of more than twice as many units, so many with the most leverage are kept, and as many
# stand for the rest. The calibration is slight by then.
_KEPT = 256
_MARGIN = 1.001


@per_object
def calibrated_linear(system: LinearSystem) -> LinearProcess:
    """Return the process with the null imposed and no correction but the calibration."""
    design, cov = system.design, system.cov
    omega = system.errors.T @ system.errors / design.df_reduced
    process: LinearProcess
    if not cov.robust:
        process = KroneckerProcess(system.fitted, omega, system.center, system.scale)
        process.calibration = ByDegrees(design.df_reduced)
        return process
    units, rows = cov.units(design.rows), _row_scores(system)
    variance = cov.meat(
        (x, rows[:, x].T) for x in row_blocks(design.rows, len(rows), cov.least_block)
    ).floored
    omega = omega + system.fitted.T @ system.fitted / design.df_reduced
    layout = system.center, system.scale, cov.clusters
    process = LinearProcess(system.fitted, variance, *layout, omega)
    process.calibration = by_leverage(
        rows,
        variance,
        cov,
        units,
        hidden_shares(design, cov),
        system.center,
        system.scale,
    )
    return process


def by_leverage(
    rows: Array,
    variance: Array,
    cov: Covariance,
    units: Units,
    hidden: Array,
    center: Array,
    scale: Array,
) -> ByLeverage:
    """Return the calibration for the rows' scores, ((1 + p) k, n), and their sums' variance."""
    width = 1 + len(center)
    shape = (width, len(rows) // width) * 2
    scores = cov.unit_scores(rows)
    kept, weights = _thinned(scores, variance)
    serial = None
    if units.lags:
        same, lagged = autocovariances(cov, rows)
        serial = same.reshape(shape), lagged.reshape(shape)
    linear = LinearScores(
        scores[:, kept].reshape(*shape[:2], -1),
        variance.reshape(shape),
        serial,
        center,
        scale,
    )
    overlap = np.broadcast_to(units.overlap, scores.shape[1:])[kept]
    hidden = np.broadcast_to(hidden, scores.shape[1:])[kept]
    return ByLeverage(
        linear,
        replace(units, overlap=overlap),
        hidden,
        weights,
        1.0,
        _ceiling(cov, units, rows.shape[1]),
    )


def calibrated_rows(
    process: RowProcess, design: LinearDesign | None = None
) -> RowProcess:
    """Return a nonlinear model's process with a calibration. ``design`` has any controls."""
    cov, other = process.cov, copy.copy(process)
    hidden = np.zeros(1) if design is None else hidden_shares(design, cov)
    factor, units = cov.factor(process.nobs, process.k), cov.units(process.rows)
    ceiling = _ceiling(cov, units, process.rows) / factor
    other.calibration = ByLeverage(
        RowScores(), units, hidden, np.ones(1), factor, ceiling
    )
    return other


def calibrated_response(
    var: ExternalVAR,
    instruments: Array,
    responses: Responses,
    place: tuple[int, ...],
    draws: tuple[Array, Array, Array],
) -> ResponseProcess:
    """Return one response's process with a calibration, given its ``Refits.draws``."""
    keep, curved, straight = draws
    row, every = responses.rows[place], responses.influence
    known = var.through_gamma(var.errors @ row)
    reduced = known + (every[:, place[0], place[1]] - known) @ keep
    influence = np.hstack([reduced, every[:, 0, 0]])
    count, cov = len(influence), var.cov
    noise = cov.loadings(influence.T)
    mean, variance = responses.coefficients(place)[0], noise @ noise.T
    # Periods in which the instruments are at their most usual value, often 0, tell nothing.
    usual = np.unique(instruments[var.covered], axis=0, return_counts=True)[1].max()
    units = replace(cov.units(count), noun="periods", count=int(var.covered.sum()))
    if usual > units.count / 2:
        units = replace(units, noun="periods with a shock", count=units.count - usual)
    hidden = np.array([(1 + var.levers.shape[1]) / count])
    periods = by_leverage(
        influence.T, variance, cov, units, hidden, np.zeros(1), np.eye(1)
    )
    process = ResponseProcess.of(mean, variance, var, row)
    blocks = variance.reshape(2 * mean.T.shape)
    process.calibration = ByDraws(mean.T, blocks, curved, straight, periods)
    return process


def _ceiling(cov: Covariance, units: Units, rows: int) -> float:
    """Return a bound on S with a margin, so that no centred variance is zero."""
    bound = cov.largest_s(rows) if units.lags else units.count
    if len(cov.groupings) > 1 or np.isinf(bound):
        bound = 2 / units.centring
    return _MARGIN * bound


def _row_scores(system: LinearSystem) -> Array:
    design = system.design
    size = (1 + design.p) * design.k
    _checks.memory(
        2 * size * design.rows, "small_sample=True", "With so many rows, leave it out."
    )
    errors, out = (
        design.residual(design.q) @ system.basis,
        np.empty((size, design.rows)),
    )
    for rows, scores in design.scores(errors, design.basis[:, design.z], 1):
        out[:, rows] = scores.T
    return out


def _thinned(scores: Array, variance: Array) -> tuple[Array, Array]:
    """Return the units to keep and their weights, whatever the order of the rows."""
    count = scores.shape[1]
    if count <= 2 * _KEPT:
        return np.arange(count), np.ones(count)
    inverse, leverage = np.linalg.pinv(variance, hermitian=True), np.empty(count)
    for part in row_blocks(count, len(scores)):
        leverage[part] = np.einsum(
            "ij,ij->j", inverse @ scores[:, part], scores[:, part]
        )
    order = np.argsort(-leverage)
    top, rest = order[:_KEPT], order[_KEPT:]
    # The rest are picked at even steps of their total leverage.
    total = np.cumsum(leverage[rest])
    step = total[-1] / _KEPT
    picked = rest[np.searchsorted(total, step * (np.arange(_KEPT) + 0.5))]
    return np.r_[top, picked], np.r_[np.ones(_KEPT), step / (leverage[picked] + 1e-300)]
