"""Results of quantile IV."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._diagnostics.cautions import of_moments
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.nonlinear import Fit
from weakiv._estimators.small_sample import calibrated_rows
from weakiv._moments.nonlinear.quantile import QuantileProcess
from weakiv._moments.process import MomentProcess
from weakiv._report import bands, text
from weakiv._results.fits.columns import ColumnResults
from weakiv._results.fits.nonlinear import SearchResults
from weakiv._results.fits.rows import Rows
from weakiv._work import shows_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class QuantileIVResults(ColumnResults, SearchResults):
    """What :meth:`QuantileIV.fit` returns, with all methods of :class:`Results`.

    Robust tests and sets are for the endogenous regressors' coefficients.
    """

    _title = "Quantile IV"
    _bounded: QuantileProcess

    def __init__(
        self, model: Any, process: QuantileProcess, fit: Fit, bandwidth: float
    ) -> None:
        self._design = model._design
        super().__init__(
            model,
            process,
            fit,
            "cue",
            Rows.of(process.cov, self._design.sample.dropped, model._frame),
        )
        # The errors hide about as much of their noise as those of 2SLS would.
        self._sight = LinearSystem(self._design, process.cov, "null").structural_sight()
        self._q = process.tau
        self._bandwidth = bandwidth
        self._given_bandwidth = process.bandwidth

    @property
    def q(self) -> float:
        """The quantile."""
        return self._q

    @property
    def bandwidth(self) -> float:
        """The kernel's bandwidth at the estimate."""
        return self._bandwidth

    @shows_progress
    def plot_quantiles(
        self,
        quantiles: Sequence[float] = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
        test: str | None = None,
        params: str | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Figure":
        """Refit at several quantiles, and draw the effect with its robust band.

        Parameters
        ----------
        quantiles : sequence of float, default 0.2 to 0.8
            Where to fit. The band holds at each one, not at all together.
        test : str, optional
            The test to invert; by default :attr:`default_test`.
        params : str, optional
            The endogenous regressor; by default the first.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        **options
            As in :meth:`conf_set`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        name = self._questions.read_params(params)[0]
        if not np.size(quantiles):
            raise ValueError("quantiles is empty. Pass numbers between 0 and 1.")
        places = np.unique(quantiles)
        fits = [
            self._model._fit(
                float(q), self._rows.cov, self._given_bandwidth
            )._calibrate(self._small_sample)
            for q in places
        ]
        sets = [res.conf_set(test, name, alpha=alpha, **options) for res in fits]
        wald = np.array([res.conf_int(alpha).loc[name] for res in fits])
        estimates = np.array([res.params[name] for res in fits])
        return bands.plot_quantiles(name, places, estimates, wald, sets, ax=ax)

    def _space(self, params: list[str]) -> tuple[MomentProcess, list[str]]:
        if not set(params) <= set(self._tested):
            raise ValueError(
                f"Robust tests in quantile IV are for {_checks.listed(self._tested)}. For a "
                "control there is only the Wald test."
            )
        return super()._space(params)

    @cached_property
    def _calibrated(self) -> MomentProcess:
        return calibrated_rows(self._bounded, self._design)

    def _facts(self) -> list[tuple[str, str]]:
        weighted = "" if self._bounded.weights is None else ", weighted"
        own = [
            ("Quantile", f"{self.q:g}{weighted}"),
            ("Bandwidth", text.number(self.bandwidth)),
        ]
        return [*self._design_facts(), *own, *super()._facts()[1:]]

    @cached_property
    def _troubles(self) -> list[str]:
        process = self._bounded
        columns = np.hstack([process.controls, process.instruments])
        if process.weights is not None:
            columns *= np.sqrt(process.weights)[:, None]
        return of_moments(process, columns, self._design.q) + self._error_cautions()

    def _notes(self) -> list[str]:
        return self._design_notes()
