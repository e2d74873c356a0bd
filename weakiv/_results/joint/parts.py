"""What one fit brings to a stack: each row's part in its estimates, and in its moments."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._covariance.variance import Variance
from weakiv._data.frame import Frame
from weakiv._design.hidden import hidden_shares
from weakiv._diagnostics.moment_fit import Linearized
from weakiv._estimators.linear.system import LinearSystem
from weakiv._moments.nonlinear.joined import LinearPiece
from weakiv._results.fits.exact import ExactResults
from weakiv._results.fits.iv import IVResults
from weakiv._results.fits.nonlinear import GMMResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.joint.witnesses import Witnesses, of_table, witnesses
from weakiv._results.methods.model_fit import weight_of
from weakiv._typing import Array


class Scores(NamedTuple):
    """Each row's ``errors`` (x) ``regressors``, with any small-sample factor in the errors."""

    errors: Array  # (n, e)
    regressors: Array  # (n, r)

    def products(self) -> Array:
        """Return the scores themselves, (n, e r)."""
        count, size = len(self.errors), self.errors.shape[1] * self.regressors.shape[1]
        _checks.memory(3 * count * size, "Joining these fits", "Absorb their dummies.")
        return (self.errors[:, :, None] * self.regressors[:, None]).reshape(count, size)


class LinearMoments(NamedTuple):
    """A fit's linear moments, with the names of their coefficients and their own."""

    piece: LinearPiece
    scores: Scores
    names: list[str]
    labels: list[str]


@dataclass(frozen=True)
class Part:
    """Estimates that are taken to be normal, as those of least squares are."""

    names: list[str]
    params: Array
    own: Variance  # the fit's own covariance of them
    frame: Frame  # its rows
    cov: Covariance
    counts: Array | None  # its frequency weights
    scores: Scores | None = None  # on all the estimates, unless a subclass makes them
    # Whether a row's variance is the same in all, where the covariance is not robust.
    is_regression: bool = True
    fit: Any = None  # if it is one of ours
    variables: Witnesses = field(default_factory=dict)  # of another package's model

    @property
    def witnesses(self) -> Witnesses:
        """Its variables that tell rows apart."""
        has_table = self.fit is not None and self.frame.table is not None
        return of_table(self.frame) if has_table else self.variables

    @property
    def df_reduced(self) -> int:
        """The degrees of freedom of its residual variance."""
        return len(self.frame) - len(self.names)

    @property
    def is_bounded(self) -> bool:
        """Whether its scores sum to its moments, which bounds S."""
        process = getattr(self.fit, "_process", None)
        return process is not None and bool(np.isfinite(process.largest_s))

    def influence(self, places: list[int]) -> Scores:
        """Return each row's influence on some of the estimates."""
        assert self.scores
        return Scores(self.scores.errors, self.scores.regressors[:, places])

    def moments(self, names: list[str], cov: Covariance, calibrated: bool) -> Any:
        """Return the moments that identify these coefficients, to be joined under ``cov``."""
        places = [self.names.index(name) for name in names]
        errors, regressors = self.influence(places)
        piece = normal_piece(self.params[places], np.sqrt(self.own.diagonal[places]))
        errors = np.hstack([errors, np.zeros((len(errors), len(names)))])
        return LinearMoments(
            piece, Scores(errors, regressors / np.diag(piece.scale)), names, names
        )

    def hidden(self, names: list[str]) -> Array:
        """Return the share of their noise that controls hide, for each unit or for all."""
        return np.zeros(1)


def normal_piece(estimates: Array, errors: Array) -> LinearPiece:
    """Return the moments ``estimates - beta``, in units of their errors."""
    scale = np.diag(errors)
    return LinearPiece(np.eye(len(scale), 1 + len(scale), 1), estimates, scale, scale)


def linear_piece(
    mean: Array, center: Array, scale: Array, basis: Array | None
) -> LinearPiece:
    """Return linear moments. ``basis`` takes the instruments' coefficients to them, if known."""
    if len(mean) == len(center):
        return LinearPiece(mean, center, scale, scale @ np.linalg.inv(mean[:, 1:]))
    return LinearPiece(
        mean,
        center,
        scale,
        np.eye(len(mean)) if basis is None else np.linalg.inv(basis),
    )


@dataclass(frozen=True)
class _LeastSquaresPart(Part):
    @property
    def witnesses(self) -> Witnesses:
        sample = self.fit._design.sample
        if self.frame.table is not None:
            return of_table(self.frame)
        names = [name for role in sample.columns for name in sample.names(role)]
        return witnesses(zip(names, sample.matrix.T, strict=True))

    @property
    def df_reduced(self) -> int:
        return int(self.fit._design.df_reduced)

    def influence(self, places: list[int]) -> Scores:
        fit, of = self.fit, self.fit._influence
        errors = fit._design.values(of.residual[:, None])
        if (offset := getattr(fit, "_offset", None)) is not None:
            errors += offset[:, None]
        regressors = fit._design.values(of.regressors[:, places])
        return Scores(errors * _correction(fit._system, of.hat, of.df), regressors)


@dataclass(frozen=True)
class _IVPart(_LeastSquaresPart):
    def moments(
        self, names: list[str], cov: Covariance, calibrated: bool
    ) -> LinearMoments:
        system = self._system(names)
        design = system.design
        # Several fits are calibrated together only with the null imposed.
        is_null = calibrated or system.residuals == "null" or not system.cov.robust
        is_null = is_null and cov.robust
        errors = design.values(system.errors_map(is_null))
        if not (calibrated and cov.robust):
            errors *= _correction(system, design.basis, design.df_reduced)
        piece = linear_piece(
            system.fitted, system.center, system.scale, system.from_coefficients
        )
        names = design.names[design.x]
        labels = names if design.k == design.p else design.names[design.z]
        return LinearMoments(
            piece,
            Scores(errors, design.values(design.basis[:, design.z])),
            names,
            labels,
        )

    def hidden(self, names: list[str]) -> Array:
        return hidden_shares(self._system(names).design, self.cov)

    def _system(self, names: list[str]) -> LinearSystem:
        return self.fit._promoted(self.fit._full, names)


@dataclass(frozen=True)
class _GMMPart(Part):
    def influence(self, places: list[int]) -> Scores:
        fit, process = self.fit, self.fit._bounded
        if fit._fit.influence:
            slopes, at = -fit._fit.influence[0], fit._fit.influence[1]
        else:
            local, at = Linearized.at(process, fit._params), fit._params
            every = np.ones(process.p, dtype=bool)
            slopes = local.sensitivity(weight_of(fit), every)
        if slopes is None:
            raise ValueError(
                "A GMM fit whose standard errors are infinite has no joint covariance. Fix a "
                "parameter, or add moments."
            )
        terms = process.centred(process.evaluated(at[None]))[0]
        root = np.sqrt(process.cov.factor(process.nobs, process.p))
        return Scores(np.full((process.rows, 1), root), terms.T @ slopes[places].T)

    def moments(self, names: list[str], cov: Covariance, calibrated: bool) -> Any:
        process = self.fit._bounded
        return process.uncentred() if calibrated and process.center else process


def _correction(system: LinearSystem, hat: Array, df: int) -> Array | float:
    """Return the factor on each residual that a fit's covariance applies."""
    design, cov = system.design, system.cov
    root = np.sqrt(system.factor(df) if cov.robust else design.nobs / df)
    deflator = design.deflator(cov, hat)
    return float(root) if deflator is None else root * deflator[:, None]


def part_of(fit: Any) -> Part | None:
    """Return the part of one of our fits, or None if it has no scores by row."""
    if isinstance(fit, GMMResults):
        process = fit._bounded
        rows = fit.model._frame, process.cov, process.counts
        return _GMMPart(fit._names, fit._params, fit._cov, *rows, None, False, fit)
    if not isinstance(fit, IVResults | LeastSquares) or fit._system.cov.by_shocks:
        return None
    sample, model = (
        fit._design.sample,
        (fit._res if isinstance(fit, LeastSquares) else fit).model,
    )
    frame = sample.frame
    frame = Frame(
        model._frame.table, frame.index, frame.labelled, frame.rows, frame.panel
    )
    part = Part(
        fit._names, fit._params, fit._cov, frame, fit._system.cov, sample.counts
    )
    if isinstance(fit, ExactResults):
        zeros = np.zeros((len(frame), len(fit._names)))
        return replace(part, scores=Scores(zeros[:, :1], zeros))
    kind = _IVPart if isinstance(fit, IVResults) else _LeastSquaresPart
    return kind(**vars(replace(part, fit=fit)))
