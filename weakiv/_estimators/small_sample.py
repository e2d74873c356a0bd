"""From a fit's rows to its calibrated process; see ``_moments.small_sample.calibration``."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from weakiv import _checks
from weakiv._cache import per_object
from weakiv._covariance.base import Blocks, Covariance, Units
from weakiv._design.hidden import hidden_shares
from weakiv._design.linear import LinearDesign
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.time_series.overlap import moment_bias
from weakiv._estimators.time_series.var import Responses
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.linear.responses import ExternalVAR, ResponseProcess
from weakiv._moments.nonlinear.rows import RowProcess, SampleProcess
from weakiv._moments.small_sample.calibration import ByDegrees, ByLeverage
from weakiv._moments.small_sample.curvature import ByDraws
from weakiv._moments.small_sample.scores import LinearScores, RowScores, autocovariances
from weakiv._moments.small_sample.wishart import ByCosines
from weakiv._typing import Array

# Of more than twice as many units, so many with the most leverage are kept, and as many
# stand for the rest. The calibration is slight by then.
_KEPT = 256
_MARGIN = 1.001


@per_object
def calibrated_linear(system: LinearSystem) -> LinearProcess:
    """Return the process with the null imposed and no correction but the calibration."""
    process, kept = _before_controls(system)
    if kept is None:
        return process
    assert isinstance(process.calibration, ByLeverage)
    design, other = system.design, copy.copy(process)
    hidden = hidden_shares(design, system.cov.for_units(design.rows))
    other.calibration = replace(
        process.calibration, hidden=np.broadcast_to(hidden, kept.shape)[kept]
    )
    return other


def sized_linear(system: LinearSystem) -> LinearProcess:
    """Return a process that has the same effective size, and is quicker to make."""
    return _before_controls(system)[0]


@per_object
def _before_controls(system: LinearSystem) -> tuple[LinearProcess, Array | None]:
    """Return the process as if controls hid no noise, and the mask of any units that it keeps."""
    design, cov = system.design, system.cov
    if not cov.can_calibrate:
        raise cov.no_calibration()
    omega = system.errors.T @ system.errors / design.df_reduced
    process: LinearProcess
    if not cov.robust:
        process = system.homoskedastic_process()
        process.restate(system.from_coefficients)
        process.calibration = ByDegrees(design.df_reduced)
        return process, None
    rows, variance = _RowScores(system), system.null_meat.floored
    omega = omega + system.fitted.T @ system.fitted / design.df_reduced
    axes = system.center, system.scale
    process = LinearProcess(
        system.fitted, with_overlap(system, variance), *axes, cov.clusters, omega
    )
    process.restate(system.from_coefficients)
    if cov.cosines:
        rows_left = 1 - hidden_shares(design, cov).item()
        process.calibration = ByCosines(cov.cosines, rows_left)
        return process, None
    cov = cov.for_units(design.rows)
    units = cov.units(design.rows)
    if units.lags:
        size = 3 * len(variance) * design.rows
        _checks.memory(size, "small_sample=True", "With so many rows, leave it out.")
    ceiling = _ceiling(cov, units, design.rows)
    process.calibration, kept = _by_leverage(rows, variance, cov, units, ceiling, axes)
    return process, kept


def with_overlap(system: LinearSystem, variance: Array) -> Array:
    """Return the variance of R, plus the square of any bias of a local projection."""
    design = system.design
    if not design.horizon:
        return variance
    bias = moment_bias(design, system.errors_map(True))
    return variance + np.outer(bias, bias)


@dataclass(frozen=True)
class _RowScores:
    """The rows' scores with the null imposed, made anew at each pass to save memory."""

    system: LinearSystem

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        return self.system.null_scores()


def _by_leverage(
    rows: Blocks,
    variance: Array,
    cov: Covariance,
    units: Units,
    ceiling: float,
    axes: tuple[Array, Array],
) -> tuple[ByLeverage, Array]:
    """Return the calibration of linear moments, and the mask of the units that it keeps.

    ``variance`` is that of the rows' sum. No noise is taken to be hidden.
    """
    width = 1 + len(axes[0])
    shape = (width, len(variance) // width) * 2
    scores, kept, weights = _thinned(cov.unit_scores(rows), variance, cov.copies)
    serial = None
    if units.lags:
        same, lagged = autocovariances(cov, np.vstack([x for _, x in rows]).T)
        serial = same.reshape(shape), lagged.reshape(shape)
    linear = LinearScores(
        scores.T.reshape(*shape[:2], -1), variance.reshape(shape), serial, *axes
    )
    units = replace(units, overlap=np.broadcast_to(units.overlap, kept.shape)[kept])
    return ByLeverage(linear, units, np.zeros(1), weights, 1.0, ceiling), kept


def calibrated_rows(
    process: RowProcess, design: LinearDesign | None = None
) -> RowProcess:
    """Return a nonlinear model's process with a calibration. ``design`` has any controls."""
    cov, other = process.cov, copy.copy(process)
    if cov.cosines:
        hidden = np.array([(design.q if design else 0) / process.nobs])
    else:
        hidden = np.zeros(1) if design is None else hidden_shares(design, cov)
    factor = cov.factor(process.nobs, process.k)
    other.calibration = of_cells(cov, process.rows, hidden, factor)
    return other


def calibrated_formula(process: SampleProcess) -> LinearProcess:
    """Return a linear formula's uncentred process on the whole line, with a calibration."""
    rows, cov = process.linear_rows(), process.cov
    assert rows
    variance = cov.meat(rows).estimate
    found = rows.on_the_line(variance, cov.clusters)
    if cov.cosines:
        found.calibration = ByCosines(cov.cosines, 1.0)
        return found
    cov, axes = cov.for_units(process.rows), (rows.center, rows.scale)
    units = cov.units(process.rows)
    ceiling = _ceiling(cov, units, process.rows)
    found.calibration = _by_leverage(rows, variance, cov, units, ceiling, axes)[0]
    return found


def calibrated_cells(
    process: LinearProcess,
    scores: Array,
    cov: Covariance,
    hidden: Array,
    axes: tuple[Array, Array],
) -> LinearProcess:
    """Return the linear process of several fits with a calibration, given its cells' scores."""
    cells, other = len(scores), copy.copy(process)
    if cov.cosines:
        other.calibration = ByCosines(cov.cosines, 1 - hidden.mean())
        return other
    rows, units = [(slice(None), scores)], cov.units(cells)
    variance, ceiling = cov.meat(rows).floored, _ceiling(cov, units, cells)
    found = _by_leverage(rows, variance, cov, units, ceiling, axes)[0]
    other.calibration = replace(found, hidden=hidden.mean(keepdims=True))
    return other


def of_cells(
    cov: Covariance, cells: int, hidden: Array, factor: float = 1.0
) -> ByLeverage | ByCosines:
    """Return the calibration of a process whose loadings are those of these cells or rows."""
    if cov.cosines:
        return ByCosines(cov.cosines, (1 - hidden.mean()) * factor)
    units = cov.units(cells)
    ceiling = _ceiling(cov, units, cells) / factor
    return ByLeverage(RowScores(), units, hidden, np.ones(1), factor, ceiling)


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
    rows, axes = [(slice(None), influence)], (np.zeros(1), np.eye(1))
    periods = _by_leverage(rows, variance, cov, units, np.inf, axes)[0]
    periods = replace(periods, hidden=np.array([var.width / count]))
    process = ResponseProcess.of(mean, variance, var, row)
    blocks = variance.reshape(2 * mean.T.shape)
    process.calibration = ByDraws(mean.T, blocks, curved, straight, periods)
    return process


def _ceiling(cov: Covariance, units: Units, rows: int) -> float:
    """Return a bound on S with a margin, so that no centred variance is zero."""
    bound = cov.largest_s(rows) if units.lags else units.count
    if len(cov.clusterings) > 1 or np.isinf(bound):
        bound = 2 / units.centring
    return _MARGIN * bound


def _thinned(
    units: Blocks, variance: Array, copies: Array | None
) -> tuple[Array, Array, Array]:
    """Return the scores of the units to keep, a mask of those units, and their weights.

    The choice does not depend on the order of the rows, or on whether copies are written out.
    """
    inverse = np.linalg.pinv(variance, hermitian=True)
    leverage = np.concatenate([np.einsum("ij,ij->i", x @ inverse, x) for _, x in units])
    counts = np.ones(len(leverage)) if copies is None else copies
    weights = np.ones(len(leverage))
    if counts.sum() > 2 * _KEPT:
        order = np.argsort(leverage / counts)
        counts, each = counts[order], (leverage / counts)[order]
        above = counts.sum() - np.cumsum(counts)
        stands_for = np.clip(_KEPT - above, 0, counts).astype(float)
        # The rest are picked at even steps of their total leverage.
        total = np.cumsum(each * (counts - stands_for))
        step = total[-1] / _KEPT
        picked = np.searchsorted(total, step * (np.arange(_KEPT) + 0.5))
        np.add.at(stands_for, picked, step / (each[picked] + 1e-300))
        weights[order] = stands_for / counts
    kept = weights > 0
    return np.vstack([x[kept[at]] for at, x in units]), kept, weights[kept]
