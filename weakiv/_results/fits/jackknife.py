"""Results of the jackknife estimators."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv._answers.first_stage import FirstStage, SparseFirstStage
from weakiv._cache import cached_property
from weakiv._covariance.base import Covariance
from weakiv._covariance.variance import Variance
from weakiv._diagnostics import many
from weakiv._diagnostics.strength import Strength
from weakiv._estimators.jackknife.statistics import Jackknife
from weakiv._exceptions import UnavailableError
from weakiv._moments.process import MomentProcess
from weakiv._questions.base import JackknifeSource
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._report.comparison import Names
from weakiv._results.fits.base import Results
from weakiv._results.fits.iv import IVResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.fits.rows import Rows

JACKKNIFE_METHODS = {"ujive": "UJIVE", "jive": "JIVE"}


class JackknifeResults(Results):
    """What :meth:`IV.fit` returns for ``ujive`` and ``jive``; see :doc:`/judges`.

    It has all the methods of :class:`Results`, and its default test is ``jackknife_lm``.
    ``params`` holds the endogenous regressor's coefficient only. The tests for few
    instruments, and the J test, are those of the 2SLS fit with the same ``cov_type``.
    """

    _title = "Linear IV"
    _rows: Rows

    def __init__(self, model: Any, cov: Covariance, method: str, use_t: bool) -> None:
        columns = model._columns
        self._jackknife = jackknife = Jackknife(columns.sparse, cov, columns.counts)
        self._own_cautions = many.of_jackknife(jackknife)
        if method == "ujive":
            beta, variance = jackknife.ujive()
        else:
            beta, variance, negative = jackknife.jive()
            self._own_cautions += many.of_jive(jackknife, negative)
        df_resid = jackknife.nobs - jackknife.design.on_controls.rank - 1
        df_t = df_resid if jackknife.groups is None else jackknife.units - 1
        super().__init__(
            columns.outputs[:1],
            np.array([beta]),
            Variance(np.array([[variance]])),
            jackknife.nobs,
            df_resid,
            df_t if use_t else None,
        )
        dropped = columns.dropped | {"leverage_one": jackknife.dropped}
        self._model, self._method = model, method
        self._rows = Rows.of(cov, dropped, columns.frame)
        self._sight = jackknife.sight(method)
        self._own_cautions += self._error_cautions()

    @property
    def method(self) -> str:
        """The estimator."""
        return self._method

    @property
    def n_instruments(self) -> int:
        """The number of independent instruments, on the rows used."""
        return self._jackknife.k

    @property
    def n_controls(self) -> int:
        """The number of independent controls, with the constant and any absorbed effects."""
        return self._jackknife.design.on_controls.rank

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters among the rows used, or None."""
        return None if self._jackknife.groups is None else self._jackknife.units

    @property
    def absorbed(self) -> dict[str, int]:
        """The absorbed effects, each with its number of levels among the rows used."""
        effects, rows = self._model._columns.effects, self._jackknife.design.rows
        return {name: len(np.unique(codes[rows])) for name, codes in effects.items()}

    @property
    def first_stage(self) -> FirstStage:
        """The first stage's measures of strength."""
        return self._first_stage

    @property
    def ols(self) -> LeastSquares:
        """The same equation by least squares, on all the model's rows."""
        return self._ordinary.ols

    @property
    def resid(self) -> pd.Series:
        r"""The residuals of :math:`y - x\hat\beta` on the controls, on the rows used."""
        return self._by_row(self._jackknife.residuals(self._params[0]))

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less those residuals."""
        return (
            self._by_row(self._jackknife.design.outputs[:, -1]) - self.resid.to_numpy()
        )

    def predict(self, exog: Any = None) -> pd.Series:
        """Return :attr:`fittedvalues`. New data are refused, as the controls are not estimated."""
        if exog is not None:
            raise UnavailableError(
                "predict cannot use new data, because the jackknife does not estimate the "
                "controls' coefficients. Use fittedvalues, or method='liml'."
            )
        return self.fittedvalues

    def _instead(self, name: str) -> str | None:
        if not hasattr(IVResults, name):
            return super()._instead(name)
        return (
            "It assumes few instruments, or needs the controls' coefficients, which the jackknife "
            "does not estimate. Use first_stage.f_tilde for the instruments' strength and ols for "
            "a comparison, or get it from res.model.fit('2sls') with the same cov_type."
        )

    def _outcome_mean(self) -> float:
        design = self._jackknife.design
        root = np.broadcast_to(design.root_weights, len(design.outputs))
        return float(root @ design.outputs[:, -1] / (root @ root))

    def _by_row(self, weighted: Any) -> pd.Series:
        design = self._jackknife.design
        rows, first = np.unique(design.rows, return_index=True)  # one of any copies
        labels = self._model._columns.frame.labels[rows]
        return pd.Series((weighted / design.root_weights)[first], labels)

    @cached_property
    def _first_stage(self) -> FirstStage:
        columns = self._jackknife.columns
        fitted, errors = columns.partialled - columns.errors, columns.errors
        df = self._jackknife.nobs - self._jackknife.design.on_all.rank
        plain = Strength.plain(fitted[:, 1:], errors[:, 1:], self.n_instruments, df)
        return SparseFirstStage(self, plain)

    @cached_property
    def _ordinary(self) -> IVResults:
        return self._model._fit(self._rows.cov)._warned()

    @property
    def _full_first_stage(self) -> FirstStage:
        return self._ordinary._full_first_stage

    @property
    def _jackknife_source(self) -> JackknifeSource:
        return JackknifeSource(lambda: self._jackknife, leads=True, is_default=True)

    @property
    def _process(self) -> MomentProcess:
        return self._ordinary._process

    def _sign_flips(self, params: list[str], draws: int, seed: int) -> Any:
        return self._ordinary._sign_flips(params, draws, seed)

    def _j_statistic(self) -> tuple[str, float, int, list[str]]:
        return self._ordinary._j_statistic()

    @property
    def _troubles(self) -> list[str]:
        return self._own_cautions

    def _warnings(self) -> list[str]:
        return self._own_cautions  # which count the clusters among the rows used

    _cautions = _warnings

    def _named_instruments(self) -> Names:
        return Names(self._model._columns.terms_of_instruments, self.n_instruments)

    def _facts(self) -> list[tuple[str, str]]:
        columns, facts = self._model._columns, dict(self._rows.facts(self.nobs))
        facts["Covariance"] = "heteroskedastic"
        if self.n_clusters:
            facts["Covariance"] = f"cluster ({self.n_clusters:,} groups)"
        head = [
            ("Outcome", columns.outputs[-1]),
            ("Instruments", self._named_instruments().written()),
            ("Controls", f"{self.n_controls:,} in all"),
        ]
        if self.absorbed:
            head.append(("Absorbed", text.levels(self.absorbed)))
        estimator = JACKKNIFE_METHODS[self._method] + columns.weighting
        return [*head, ("Estimator", estimator), *facts.items()]

    def _tables(self) -> list[Table]:
        return [self.first_stage._table()]
