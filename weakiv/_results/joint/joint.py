r"""The joint covariance of several fits' estimates, and their moments side by side.

.. math:: \operatorname{Cov}(\hat\beta_a, \hat\beta_b) = s_a' K s_b,

where s holds each row's influence, and K says which rows of any two fits may be correlated (Weesie
1999). Among homoskedastic regressions it is :math:`\sigma_{ab} h_a' h_b` over the rows that two
share, for the rows' weights h in the estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.rows import HC0
from weakiv._covariance.variance import Variance, matched
from weakiv._estimators import small_sample
from weakiv._moments.linear.two_way import linear_process
from weakiv._moments.nonlinear.distance import root_of
from weakiv._moments.nonlinear.joined import (
    Joined,
    JoinedProcess,
    LinearPiece,
    SmoothPiece,
)
from weakiv._moments.process import MomentProcess
from weakiv._moments.small_sample.calibration import ByDegrees
from weakiv._results.joint.cells import (
    Cells,
    Numbers,
    Parts,
    cells_of,
    common_kind,
    numbers_by_index,
    require_unparted,
)
from weakiv._results.joint.parts import LinearMoments, Scores
from weakiv._results.methods.model_fit import index_of_moments
from weakiv._typing import Array

Wanted = Mapping[str, list[str]]  # some coefficients of each of some fits
Name = tuple[str, str]  # a fit's, and one of its coefficients' or moments'

# The share by which a joint covariance's block may differ, in rounding.
_OWN_COVARIANCE = 1e-9
_SLIGHT_CHANGE = 0.5  # of a block, in standard errors


class Sides(NamedTuple):
    """Several fits' moments, with the names of their coefficients and their own."""

    joined: Joined
    names: list[Any]
    labels: list[Any]
    variance: Variance  # of the linear pieces' columns, before any repair
    # Of a process on ``joined``, if one was asked for and there is one.
    calibration: Any = None
    notes: tuple[str, ...] = ()  # for a summary


@dataclass(frozen=True)
class Joint:
    """Fits whose rows are matched. ``numbers`` keeps a match by index, which needs their tables."""

    parts: Parts
    numbers: Numbers | None
    _cells: dict[tuple[str, ...], Cells] = field(default_factory=dict)

    @classmethod
    def of(cls, parts: Parts) -> "Joint":
        """Match the fits' rows, or refuse."""
        joint = cls(parts, numbers_by_index(parts))
        require_unparted(parts, joint.cells(list(parts)))
        return joint

    @cached_property
    def kind(self) -> Covariance:
        """A covariance of the kind that the fits share."""
        return common_kind(self.parts)

    def cells(self, fits: Sequence[str]) -> Cells:
        """Return the cells of some of the fits."""
        if (key := tuple(fits)) not in self._cells:
            self._cells[key] = cells_of(
                {x: self.parts[x] for x in key}, self.numbers, self.kind
            )
        return self._cells[key]

    def covariance(self, places: Mapping[str, list[int]]) -> Variance:
        """Return that of some of each fit's estimates. Each fit's block is its own covariance."""
        scores = {name: self.parts[name].influence(own) for name, own in places.items()}
        found, changes, start = self._variance(scores, self.cells(list(places))), [], 0
        for name, own in places.items():
            part, block = self.parts[name], found.block(slice(start, start + len(own)))
            wanted, start = part.own.block(own), start + len(own)
            # Fits may differ in their bandwidths. One that was not robust becomes so.
            if part.cov.robust == self.kind.robust:
                changes.append(_change(block, wanted))
            else:
                changes.append(np.eye(len(own)))
        return found.of(linalg.block_diag(*changes))

    def sides(self, wanted: Wanted, calibrated: bool) -> Sides:
        """Return the moments that identify these coefficients."""
        cells, (linear, smooth) = (
            self.cells(list(wanted)),
            self._moments(wanted, calibrated),
        )
        cov, scores = cells.cov, {name: x.scores for name, x in linear.items()}
        variance = (
            self._variance(scores, cells) if linear else Variance(np.zeros((0, 0)))
        )
        can_calibrate = cov.robust and cov.can_calibrate and len(cov.clusterings) < 2
        calibration: Any = None
        if calibrated and not cov.robust:
            calibration = self._by_degrees(wanted)
        elif calibrated and can_calibrate:
            calibration = small_sample.of_cells(cov, cells.count, self._hidden(wanted))
        elif calibrated:
            return self.sides(wanted, False)
        # Unless the cells themselves are needed, a few columns have the same covariance.
        if smooth or (calibrated and cov.robust):
            summed, on_columns = self._summed(scores, cells).T, cov
        else:
            summed, on_columns = root_of(variance.repaired), HC0
        pieces, names, labels = [], list[Name](), list[Name]()
        for name, own in linear.items():
            names += [(name, x) for x in own.names]
            labels += [(name, x) for x in own.labels]
        for name, process in smooth.items():
            factor = 1 if calibrated else process.cov.factor(process.nobs, process.k)
            pieces.append(
                SmoothPiece(process, cells.summing(name) * np.sqrt(factor), True)
            )
            names += [(name, x) for x in self.parts[name].names]
            labels += [(name, x) for x in moment_names(self.parts[name].fit)]
        places = [(self.parts[fit], self.parts[fit].names.index(x)) for fit, x in names]
        joined = Joined(
            [x.piece for x in linear.values()],
            pieces,
            summed,
            on_columns,
            np.array([part.params[j] for part, j in places]),
            np.sqrt([part.own.diagonal[j] for part, j in places]),
            cov.clusters,
            cov.cosines,
            self._largest_s(wanted, cells),
        )
        return Sides(joined, names, labels, variance, calibration)

    def process(
        self, wanted: Wanted, calibrated: bool
    ) -> tuple[MomentProcess, list[Name]]:
        """Return a process in these coefficients and any others that their moments have."""
        cells = self.cells(list(wanted))
        if calibrated and not cells.cov.can_calibrate:
            raise cells.cov.no_calibration()
        needs_scores = calibrated and cells.cov.robust
        linear, smooth = self._moments(wanted, True) if needs_scores else ({}, {})
        if smooth or not needs_scores:
            sides = self.sides(wanted, calibrated)
            return process_of(sides), sides.names
        sides = self.sides(wanted, False)
        scores = self._summed({name: x.scores for name, x in linear.items()}, cells)
        variance = Variance(cells.cov.meat([(slice(None), scores)]).floored)
        process: Any = process_of(sides._replace(variance=variance))
        spread, *axes = _layout(sides.joined.linear)
        hidden = self._hidden(wanted)
        return small_sample.calibrated_cells(
            process, scores @ spread.T, cells.cov, hidden, (axes[0], axes[1])
        ), sides.names

    def _moments(
        self, wanted: Wanted, calibrated: bool
    ) -> tuple[dict[str, LinearMoments], dict[str, Any]]:
        found = {
            x: self.parts[x].moments(own, self.kind, calibrated)
            for x, own in wanted.items()
        }
        linear = {name: x for name, x in found.items() if isinstance(x, LinearMoments)}
        return linear, {name: x for name, x in found.items() if name not in linear}

    def _by_degrees(self, wanted: Wanted) -> ByDegrees:
        return ByDegrees(min(self.parts[name].df_reduced for name in wanted))

    def _hidden(self, wanted: Wanted) -> Array:
        shares = [self.parts[name].hidden(own) for name, own in wanted.items()]
        return (
            shares[0]
            if len(shares) == 1
            else np.array([np.mean([x.mean() for x in shares])])
        )

    def _largest_s(self, wanted: Wanted, cells: Cells) -> float:
        """Return the bound on S, if every fit's scores sum to its moments."""
        is_bounded = all(self.parts[name].is_bounded for name in wanted)
        copies = (
            cells.count if cells.cov.copies is None else int(cells.cov.copies.sum())
        )
        return cells.cov.largest_s(copies) if is_bounded else np.inf

    def _summed(self, scores: Mapping[str, Scores], cells: Cells) -> Array:
        each = [cells.summing(name) @ x.products() for name, x in scores.items()]
        return np.hstack([np.zeros((cells.count, 0)), *each])

    def _variance(self, scores: Mapping[str, Scores], cells: Cells) -> Variance:
        if cells.cov.robust:
            return cells.cov.meat([(slice(None), self._summed(scores, cells))])
        return _homoskedastic(scores, cells, self.parts)


def _change(found: Variance, wanted: Variance) -> Array:
    """Return the matrix that takes a block to a fit's own covariance, or at least to its errors."""
    slack = _OWN_COVARIANCE * np.sqrt(np.outer(wanted.diagonal, wanted.diagonal))
    if (np.abs(found.estimate - wanted.estimate) <= slack).all():
        return np.eye(len(slack))
    # A large change would bend the covariances with other fits, and singular blocks may have none.
    change, unit = (
        matched(found.repaired, wanted.repaired),
        np.sqrt(wanted.diagonal) + 1e-300,
    )
    is_slight = (
        np.abs(change * unit / unit[:, None] - np.eye(len(unit))).max() < _SLIGHT_CHANGE
    )
    if (
        is_slight
        and (
            np.abs(change @ found.repaired @ change.T - wanted.repaired) <= slack
        ).all()
    ):
        return change
    return np.diag(unit / np.sqrt(found.diagonal + 1e-300))


def _homoskedastic(
    scores: Mapping[str, Scores], cells: Cells, parts: Parts
) -> Variance:
    """Return the Kronecker products of each pair's errors and regressors, on their shared rows."""

    def block(a: str, b: str) -> Array:
        _, first, second = np.intersect1d(cells.codes[a], cells.codes[b], True, True)
        counts = parts[a].counts
        nobs = len(first) if counts is None else counts[first].sum()
        errors, regressors = (
            x[first].T @ y[second] for x, y in zip(scores[a], scores[b], strict=True)
        )
        return np.kron(errors / max(nobs, 1), regressors)

    found = np.block([[block(a, b) for b in scores] for a in scores])
    # Pairs that share different rows need not fit together. Their correlations then shrink.
    own = linalg.block_diag(*(block(a, a) for a in scores))
    inverse = np.linalg.pinv(
        root_of(own) / (unit := np.sqrt(np.diag(own))[:, None] + 1e-300)
    )
    least = np.linalg.eigvalsh(inverse @ (found / unit / unit.T) @ inverse.T)[0]
    return Variance(found if least >= 0 else (found - least * own) / (1 - least))


def moment_names(fit: Any) -> list[str]:
    """Return the names of a nonlinear fit's moments."""
    return [
        ", ".join(map(str, x)) if isinstance(x, tuple) else str(x)
        for x in index_of_moments(fit.model, fit._bounded)
    ]


def process_of(sides: Sides) -> MomentProcess:
    """Return the process in the fits' own coefficients, which is linear if they all are."""
    joined = sides.joined
    process: MomentProcess
    if joined.smooth:
        process = JoinedProcess(joined)
    else:
        spread, center, scale = _layout(joined.linear)
        mean = spread @ np.concatenate([x.mean.T.ravel() for x in joined.linear])
        mean, variance = mean.reshape(1 + len(center), -1).T, sides.variance.of(spread)
        equations = np.concatenate(
            [[j] * len(x.mean) for j, x in enumerate(joined.linear)]
        )
        process = linear_process(
            mean, variance, center, scale, joined.clusters, None, equations
        )
        process.restate(None)
        process.cosines, process.largest_s = joined.cosines, joined.largest_s
        process.df_resid = None if joined.clusters is None else joined.clusters - 1
    process.calibration = sides.calibration
    return process


def _layout(pieces: Sequence[LinearPiece]) -> tuple[Array, Array, Array]:
    """Return the matrix that spreads the pieces' stacked columns over those of one linear model.

    With it come that model's center and scale.
    """
    k, p = sum(len(x.mean) for x in pieces), sum(len(x.center) for x in pieces)
    places, row, column = [], 0, 1
    for piece in pieces:
        own = np.r_[0, column + np.arange(len(piece.center))]
        places.append((k * own[:, None] + row + np.arange(len(piece.mean))).ravel())
        row, column = row + len(piece.mean), column + len(piece.center)
    rows = np.concatenate(places)
    spread = np.zeros(((1 + p) * k, len(rows)))
    spread[rows, np.arange(len(rows))] = 1
    center = np.concatenate([x.center for x in pieces])
    return spread, center, linalg.block_diag(*(x.scale for x in pieces))
