"""Quantile instrumental variables."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._covariance.rows import HC0
from weakiv._design import sample
from weakiv._design.bounds import read_space
from weakiv._design.dependence import ONE_WAY, read_covariance
from weakiv._design.formula import parse_iv
from weakiv._design.frame import Frame
from weakiv._design.linear import ROLES, LinearDesign
from weakiv._estimators.linear import k_class
from weakiv._estimators.system import LinearSystem
from weakiv._exceptions import DataWarning, UnavailableError, warn
from weakiv._models.base import Model
from weakiv._models.nonlinear_fit import report
from weakiv._moments.linear import SINGULAR
from weakiv._moments.quantile import QuantileProcess, spread
from weakiv._numerics.linalg import whitener
from weakiv._results.quantile import QuantileIVResults
from weakiv._search.minima import minima
from weakiv._search.steps import plausible_bounds
from weakiv._typing import Array
from weakiv._work import working

Bounds = Mapping[str, tuple[float, float]] | None


class QuantileIV(Model):
    r"""The effect of endogenous regressors on a quantile of the outcome.

    .. math:: E\left[\left(q - 1\{y \le X\theta + W\gamma\}\right) (W, Z)\right] = 0

    Parameters
    ----------
    outcome, endogenous, instruments, controls, intercept, missing
        As in :class:`IV`, with one or two endogenous regressors.
    bounds : dict, optional
        The range ``(low, high)`` to search for each endogenous regressor's coefficient.
        The default is the 2SLS estimate plus or minus 10 robust standard errors and
        3 times the ratio of the residuals' spread to the regressor's. ``fit`` widens it
        if the data at its quantile point beyond.

    See Also
    --------
    QuantileIV.from_formula : The same model from a formula.

    References
    ----------
    Andrews, I. and A. Mikusheva (2016). Conditional inference with a functional
    nuisance parameter. Econometrica 84, 1571-1612, §5.1.
    """

    def __init__(
        self,
        outcome: Any,
        endogenous: Any,
        instruments: Any,
        controls: Any = None,
        *,
        intercept: bool = True,
        bounds: Bounds = None,
        missing: str = "drop",
    ) -> None:
        arrays = dict(
            zip(ROLES, (controls, instruments, endogenous, outcome), strict=True)
        )
        intercept = _checks.flag("intercept", intercept)
        data = sample.from_arrays(arrays, intercept, sample.Rows(missing))
        self._adopt(data.frame, LinearDesign.of(data), bounds)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        bounds: Bounds = None,
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "QuantileIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula, data, subset, missing, eval_env
            As in :meth:`IV.from_formula`, without absorbed effects.
        bounds : dict, optional
            As in :class:`QuantileIV`.

        Returns
        -------
        QuantileIV
        """
        parts = parse_iv(formula)
        if parts.effects:
            raise ValueError(
                "Effects cannot be absorbed from a quantile. Write them as C() controls."
            )
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        blocks = {role: getattr(parts, role) for role in ROLES}
        model = cls.__new__(cls)
        model.formula = formula
        rows = sample.from_terms(
            blocks, Frame.of(data).subset(subset), env, sample.Rows(missing)
        )
        model._adopt(rows.frame, LinearDesign.of(rows), bounds)
        return model

    def _adopt(self, frame: Frame, design: LinearDesign, bounds: Bounds) -> None:
        self._frame, self._design = frame, design
        self._outcome, self._names = (
            design.names[-1],
            design.names[design.w] + design.names[design.x],
        )
        if design.p > 2:
            raise ValueError(
                f"Quantile IV takes one or two endogenous regressors, not {design.p}."
            )
        # The controls' span is all that matters, so they may be taken out of every column.
        basis = design.evaluate(design.basis) * np.sqrt(design.nobs)
        rest = design.evaluate(design.residual(design.q))
        self._columns = (
            basis[:, design.w],
            basis[:, design.z],
            rest[:, :-1],
            rest[:, -1],
        )
        start = k_class(LinearSystem(design, HC0, "null"), 1.0)
        center, errors = (
            start.params[design.q :],
            design.evaluate(design.residual_of(start.params)),
        )
        ratio = np.maximum(
            spread(errors) / spread(rest[:, :-1].T),
            errors.std() / rest[:, :-1].std(axis=0),
        )
        half = 10 * np.sqrt(start.cov.diagonal[design.q :]) + 3 * ratio
        names = design.names[design.x]
        ranges = dict(
            zip(names, zip(center - half, center + half, strict=True), strict=True)
        )
        defaults = np.array(list(ranges.values()))
        if bounds is not None:
            for name in set(read_space(bounds).names) - set(names):
                raise ValueError(
                    f"bounds names {name!r}, but the endogenous regressors are "
                    f"{_checks.listed(names)}."
                )
            ranges |= bounds
        self._bounds = read_space(ranges).bounds
        self._free = np.isclose(self._bounds, defaults, 1e-9, 0).all(axis=1)
        self._start = np.clip(center, *self._bounds.T)

    def fit(
        self,
        q: float = 0.5,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        bandwidth: float | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> QuantileIVResults:
        r"""Estimate the effect at one quantile, by the minimum of S within ``bounds``.

        At each :math:`\theta`, :math:`\gamma` is the exact quantile regression of
        :math:`y - X\theta` on the controls.

        Parameters
        ----------
        q : float, default 0.5
            The quantile, strictly between 0 and 1.
        cov_type : {"HC0", "HC1", "cluster", "HAC"}, default "HC0"
            The covariance of the moments.
        cov_kwds : dict, optional
            As in :meth:`IV.fit`.
        bandwidth : float, optional
            The Gaussian kernel's bandwidth, in the outcome's units. The default is
            :math:`1.06 \min(\text{sd}, \text{IQR} / 1.34) \, n^{-1/5}` of the
            residuals at each :math:`\theta`.
        n_jobs, progress
            As in :meth:`Results.conf_set`.

        Returns
        -------
        QuantileIVResults

        Warns
        -----
        DataWarning
            If the outcome has mass at the quantile, or few rows lie beyond it.
        """
        cov = read_covariance(cov_type, cov_kwds, self._frame, ONE_WAY)
        width = None if bandwidth is None else _checks.positive("bandwidth", bandwidth)
        with working(n_jobs, progress):
            return self._fit(q, cov, width)

    def _fit(
        self, q: float, cov: Covariance, bandwidth: float | None
    ) -> QuantileIVResults:
        if not 0 < _checks.number("q", q) < 1:
            raise ValueError(
                f"q must lie strictly between 0 and 1, not {q!r}. The median is q=0.5."
            )
        design = self._design
        process = QuantileProcess(
            self._columns, q, bandwidth, self._bounds, self._start, cov
        )
        process.require("Every test")
        self._warn_of_data(q)
        if self._free.any():
            bounds = plausible_bounds(process, minima(process).theta, self._free)
            if (bounds != self._bounds).any():
                start = minima(process).theta[0]
                process = QuantileProcess(
                    self._columns, q, bandwidth, bounds, start, cov
                )
        found = minima(process)
        if np.isnan(found.values[0]):
            raise UnavailableError(SINGULAR)
        params, covariance, width = self._linearized(process, found.theta[:1])
        fit = report(
            process, design.names[design.x], found, covariance, float(found.values[0])
        )
        return QuantileIVResults(
            self, process, dataclasses.replace(fit, params=params), cov, width
        )

    def _linearized(
        self, process: QuantileProcess, theta: Array
    ) -> tuple[Array, Array, float]:
        """Return all coefficients, their covariance from influence functions, and the bandwidth."""
        design, (controls, _, endogenous, outcome) = self._design, self._columns
        residuals, scores, density = (x[0] for x in process.regressions(theta))
        value, noise = (x[0] for x in process.raw(theta))
        scale = whitener(noise[0] @ noise[0].T)
        stretch = np.ptp(process.bounds, axis=1)[:, None] / np.pi
        on_theta = -stretch * np.linalg.pinv(scale @ value[1:].T) @ scale @ noise[0]
        weighted = controls.T * density
        own = process.split(controls.T * scores)[1] - weighted @ endogenous @ on_theta
        on_basis = np.linalg.solve(weighted @ controls, own) * np.sqrt(design.nobs)
        shift = (
            controls.T
            @ (outcome - endogenous @ theta[0] - residuals)
            / np.sqrt(design.nobs)
        )
        params, back = design.coefficients(theta[0], shift)
        influence = back @ np.vstack([on_basis, on_theta])
        return (
            params,
            influence @ influence.T,
            float(process.widths(residuals[None])[0]),
        )

    def _warn_of_data(self, q: float) -> None:
        design = self._design
        value = np.quantile(design.outcome, q, method="inverted_cdf")
        ties = int((design.outcome == value).sum())
        if ties > max(0.05 * design.nobs, 5):
            warn(
                f"{self._outcome!r} equals {value:g} in {ties / design.nobs:.0%} of the rows, at "
                f"its {q:g} quantile. Quantile IV needs an outcome that is continuous there, so "
                "the results may be wrong. Choose another quantile.",
                DataWarning,
            )
        beyond = min(q, 1 - q) * design.nobs
        if beyond < max(10, design.q + design.k):
            warn(
                f"Only about {beyond:.0f} rows lie beyond the {q:g} quantile, too few for the "
                "tests to be reliable. Choose a more central one.",
                DataWarning,
            )
