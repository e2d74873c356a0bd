"""Results of models with a bounded parameter space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._covariance.base import Covariance
from weakiv._covariance.variance import Variance
from weakiv._moments.process import MomentProcess
from weakiv._report import text
from weakiv._results.overidentification import Overidentified
from weakiv._results.rows import RowResults
from weakiv._typing import Array

METHODS = {
    "cue": "CUE",
    "onestep": "one-step",
    "twostep": "two-step",
    "iterated": "iterated",
}


@dataclass(frozen=True)
class Fit:
    """The estimates, and how the search went."""

    params: Array
    cov: Array
    j: float
    converged: bool
    at_bounds: list[str]
    undefined: int
    scanned: int


def troubles(fit: Fit) -> list[str]:
    """Say what the user should know about the search."""
    told = []
    if not fit.converged:
        told.append("The search did not converge. Narrow bounds, or pass a start.")
    if fit.at_bounds:
        told.append(
            f"The estimate of {_checks.listed(fit.at_bounds)} lies on its bound, so the "
            "conventional standard errors do not hold."
        )
    if fit.undefined:
        told.append(
            "The moments are not finite, or their covariance is singular, at "
            f"{fit.undefined:,} of {fit.scanned:,} points scanned. Narrow bounds to avoid them."
        )
    if not np.isfinite(fit.cov).all():
        told.append(
            "The moments' derivatives are collinear or undefined at the estimate, so "
            "the standard errors are infinite."
        )
    return told


class NonlinearResults(Overidentified):
    """What models with ``bounds`` add to :class:`Results`."""

    def __init__(
        self,
        model: Any,
        process: MomentProcess,
        names: list[str],
        fit: Fit,
        method: str,
        nobs: int | None = None,
    ) -> None:
        super().__init__(
            names, fit.params, Variance(fit.cov), nobs, nobs and nobs - len(names)
        )
        self._model, self._bounded, self._fit, self._method = (
            model,
            process,
            fit,
            method,
        )

    @property
    def method(self) -> str:
        """The estimator."""
        return self._method

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter that is searched."""
        return dict(
            zip(self._tested, map(tuple, self._bounded.bounds.tolist()), strict=True)
        )

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum."""
        return self._fit.converged

    @property
    def at_bounds(self) -> list[str]:
        """The parameters whose estimates lie on a bound."""
        return list(self._fit.at_bounds)

    @property
    def n_undefined(self) -> int:
        """The number of points scanned at which the moments were not finite."""
        return self._fit.undefined

    @property
    def n_moments(self) -> int:
        """The number of moments."""
        return self._bounded.k

    @property
    def _process(self) -> MomentProcess:
        return self._bounded

    @property
    def _tested(self) -> list[str]:
        return self._names

    def _j_statistic(self) -> tuple[str, float, int]:
        return "Hansen J", self._fit.j, self._bounded.k - self._bounded.p

    def _facts(self) -> list[tuple[str, str]]:
        ranges = [
            f"{name} in [{low:g}, {high:g}]"
            for name, (low, high) in self.bounds.items()
        ]
        state = "converged" if self.converged else "NOT converged"
        return [
            ("Moments", str(self.n_moments)),
            ("Bounds", text.names(ranges, 60)),
            ("Estimator", f"{METHODS[self._method]} ({state})"),
            *self._j_fact(),
        ]

    def _notes(self) -> list[str]:
        return troubles(self._fit)


class GMMResults(RowResults, NonlinearResults):
    """What :meth:`GMM.fit` returns, with all methods of :class:`Results`."""

    _title = "GMM"

    def __init__(
        self,
        model: Any,
        process: Any,
        names: list[str],
        fit: Fit,
        method: str,
        cov: Covariance,
        dropped: dict[str, int],
    ) -> None:
        super().__init__(model, process, names, fit, method, process.nobs)
        self._covariance, self._dropped = cov, dropped

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), *self._row_facts()]

    def _notes(self) -> list[str]:
        return troubles(self._fit) + self._row_notes()


class MinimumDistanceResults(NonlinearResults):
    """What :meth:`MinimumDistance.fit` returns, with all methods of :class:`Results`."""

    _title = "Minimum distance"
