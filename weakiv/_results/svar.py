"""Results of SVAR-IV."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._covariance.variance import Variance
from weakiv._diagnostics.cautions import of_first_stage
from weakiv._diagnostics.strength import Strength
from weakiv._inference.catalog import TESTS
from weakiv._moments.linear import LinearProcess
from weakiv._moments.responses import ExternalVAR, ResponseProcess
from weakiv._report import text
from weakiv._report.first_stage import strength_table
from weakiv._report.table import Row, Summary, Table
from weakiv._results.base import Tests, explain
from weakiv._results.confidence_set import ConfidenceSet
from weakiv._results.conventional import Conventional
from weakiv._results.first_stage import FirstStage
from weakiv._results.hypothesis import HypothesisTest
from weakiv._results.impulse import ImpulseResponses
from weakiv._results.named_tests import Null
from weakiv._results.reduced_form import ReducedFormResults
from weakiv._search.minima import minima
from weakiv._sets.homoskedastic import fieller
from weakiv._typing import Array
from weakiv._work import run, working


class ResponseResults(ReducedFormResults):
    """One impulse response, with all methods of :class:`Results`."""

    _title = "SVAR-IV response"

    def ecs_sphere_test(
        self,
        null: Null = 0,
        *,
        alpha: float = 0.05,
        prior_scale: float = 1.0,
        draws: int | None = None,
        rng: Any = None,
    ) -> HypothesisTest:
        r"""Run the ECS test that integrates over all impact vectors.

        .. math:: \frac{2}{b^2} \log \int_{\|\phi\| = 1} e^{b^2 \phi' M \phi / 2} \, d\phi

        is compared with its law given T, where M is the Gram matrix of (S, T). It is
        reported less the largest eigenvalue of T'T. Its name in ``conf_set`` and ``irf``
        is ``"ecs_sphere"``.

        **It assumes a Kronecker covariance and known lag coefficients**, and ignores the
        fit's ``cov_type``. Beyond impact, estimated lags can make it reject too often.
        :meth:`ecs_test` needs neither assumption.

        Parameters
        ----------
        null, alpha, prior_scale, rng
            As in :meth:`ecs_test`.
        draws : int, optional
            The number of draws, rounded up to a power of 2; by default 512.

        Returns
        -------
        HypothesisTest

        References
        ----------
        Montiel Olea, J. L. Efficient conditionally similar-on-the-boundary tests, Result 6.
        """
        return self.test(
            "ecs_sphere",
            null,
            alpha=alpha,
            prior_scale=prior_scale,
            draws=draws,
            rng=rng,
        )


class SVARIVResults(Conventional):
    """What :meth:`SVARIV.fit` returns.

    ``params`` and the other conventional figures are for the impact responses of all
    variables but the first. Robust tests are on :meth:`response`.
    """

    def __init__(
        self,
        model: Any,
        var: ExternalVAR,
        variables: list[str],
        instruments: list[str],
        first: Strength,
    ) -> None:
        self._model, self._var = model, var
        self._variables, self._instruments = variables, instruments
        mean, influence = var.reduced_forms(0, False)
        cov = var.covariances(influence)
        self._first_stage = FirstStage(variables[:1], instruments, first)
        params = self._estimates(mean, cov)[0][0, 1:]
        # Each estimate weighs the moments as is efficient for itself.
        gamma, rows = mean[0, 0], []
        for j, beta in enumerate(params, start=1):
            contrast = np.kron([1, -beta], np.eye(len(gamma)))
            weights = np.linalg.solve(contrast @ cov[0, j] @ contrast.T, gamma)
            rows.append(
                (influence[:, 0, j] - beta * influence[:, 0, 0])
                @ weights
                / (gamma @ weights)
            )
        noise, nobs = var.cov.loadings(np.array(rows)), len(var.errors)
        super().__init__(
            variables[1:],
            params,
            Variance(noise @ noise.T * var.factor),
            nobs,
            nobs - 1 - var.levers.shape[1],
        )

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def lags(self) -> int:
        """The number of lags."""
        return len(self._var.coefs)

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._var.cov.kind

    @property
    def n_covered(self) -> int:
        """The number of the VAR's periods that the instruments cover."""
        return int(self._var.covered.sum())

    @property
    def resid(self) -> pd.DataFrame:
        """The VAR's residuals."""
        return pd.DataFrame(
            self._var.errors,
            self._model._data.index[self.lags :],
            self._variables,
            copy=True,
        )

    @property
    def first_stage(self) -> FirstStage:
        """The first variable's residual on the instruments, in the periods they cover."""
        return self._first_stage

    def response(
        self, variable: str, horizon: int, cumulative: bool = False
    ) -> ResponseResults:
        """Return one response as a result of its own, with every test and set.

        Parameters
        ----------
        variable : str
            The variable that responds.
        horizon : int
            The number of periods after the shock.
        cumulative : bool, default False
            Whether to sum the responses up to the horizon.

        Returns
        -------
        ResponseResults
        """
        if variable not in self._variables:
            raise ValueError(
                f"There is no variable {variable!r}.{_checks.nearest(variable, self._variables)} "
                f"The variables are {_checks.listed(self._variables)}."
            )
        j, (mean, cov, rows) = (
            self._variables.index(variable),
            self._system(horizon, cumulative),
        )
        if j == horizon == 0:
            raise ValueError(
                f"{variable!r} responds by exactly 1 on impact, so there is nothing to test."
            )
        return self._response(mean, cov, rows, int(horizon), j, cumulative)

    def irf(
        self,
        horizon: int,
        test: str | None = None,
        alpha: float = 0.05,
        cumulative: bool = False,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> ImpulseResponses:
        """Return all responses up to a horizon, with delta-method and robust bands.

        Parameters
        ----------
        horizon : int
            The last horizon.
        test : str, optional
            The test to invert at each point. The default is AR for one instrument, and
            otherwise PI.
        alpha : float, default 0.05
            One minus the confidence level. It holds at each point, not at all together.
        cumulative : bool, default False
            Whether to sum the responses up to each horizon.
        n_jobs, progress
            As in :meth:`Results.conf_set`.
        **options
            The options of the test's own method.

        Returns
        -------
        ImpulseResponses
        """
        (mean, cov, rows), alpha = (
            self._system(horizon, cumulative),
            _checks.level(alpha),
        )
        one = len(self._instruments) == 1
        name = _checks.choice(
            "test", ("ar" if one else "pi") if test is None else test, [*TESTS, "wald"]
        )
        places = list(np.ndindex(mean.shape[:2]))[1:]

        def solve(place: tuple[int, ...]) -> ConfidenceSet:
            return self._response(
                mean, cov, rows, place[0], place[1], cumulative
            ).conf_set(name, alpha=alpha, progress=False, **options)

        with working(n_jobs, progress):
            if one and name == "ar" and not options:
                pieces = fieller(
                    mean.ravel()[1:], mean[0, 0, 0], cov.reshape(-1, 2, 2)[1:], alpha
                )
                sets = [
                    ConfidenceSet(x, self._label(h, j, cumulative), "AR", alpha)
                    for x, (h, j) in zip(pieces, places, strict=True)
                ]
            else:
                sets = run(solve, places)
        sets.insert(
            0,
            dataclasses.replace(
                sets[0], intervals=((1.0, 1.0),), param=self._label(0, 0, cumulative)
            ),
        )
        return ImpulseResponses(
            self._variables, *self._estimates(mean, cov), sets, cumulative
        )

    def summary(
        self, alpha: float = 0.05, *, tests: Tests = None, **options: Any
    ) -> Summary:
        """Return the first stage, and the impact responses with their robust sets.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        tests, **options
            As in :meth:`Results.conf_sets`. The default is AR, with PI too if there are
            several instruments.

        Returns
        -------
        Summary
        """
        tests = ["ar", "pi"][: len(self._instruments)] if tests is None else tests
        found = {
            x: list(self.response(x, 0).conf_sets(tests, alpha=alpha, **options).set)
            for x in self._names
        }
        rows: list[Row] = [
            [name, cs.test, cs._rich()] for name, sets in found.items() for cs in sets
        ]
        header = ["Variable", "Test", f"{text.percent(alpha)} confidence set"]
        covered = f" (instruments cover {self.n_covered:,})" * (
            self.n_covered != self.nobs
        )
        facts = [
            ("Shock", f"raises {self._variables[0]} by 1 on impact"),
            ("Instruments", text.names(self._instruments)),
            ("Lags", str(self.lags)),
            ("Covariance", self._var.cov.description),
            ("Observations", f"{self.nobs:,}{covered}"),
        ]
        strength = self._first_stage._strength
        tables = [
            Table("SVAR-IV: impact responses", None, [facts], "ll"),
            self._estimates_table(alpha),
            strength_table("First stage", strength, self._variables[:1]),
            Table("Robust inference", header, [rows], "lll"),
        ]
        every = [cs for sets in found.values() for cs in sets]
        notes = explain(every, self.response(self._names[0], 0)._why_unbounded)
        return Summary(tables, [*dict.fromkeys(notes), *of_first_stage(strength.seen)])

    def __repr__(self) -> str:
        return f"<SVARIVResults for {_checks.listed(self._variables)}; see summary() and irf()>"

    def _system(self, horizon: int, cumulative: bool) -> tuple[Array, Array, Array]:
        """Return all reduced forms, their covariances, and the rows of C_h."""
        horizon, var = _checks.whole("horizon", horizon), self._var
        _checks.memory(
            8 * horizon * var.errors.size * len(self._instruments),
            f"horizon={horizon:,}",
            "Lower it.",
        )
        mean, influence = var.reduced_forms(
            horizon, _checks.flag("cumulative", cumulative)
        )
        rows = var.moving_average(horizon)
        return (
            mean,
            var.covariances(influence),
            rows.cumsum(axis=0) if cumulative else rows,
        )

    def _label(self, h: int, j: int, cumulative: bool) -> str:
        return f"{self._variables[j]} {'up to' if cumulative else 'at'} horizon {h}"

    def _response(
        self, mean: Array, cov: Array, rows: Array, h: int, j: int, cumulative: bool
    ) -> ResponseResults:
        both = np.column_stack([mean[h, j], mean[0, 0]])
        process = ResponseProcess.of(both, cov[h, j], self._var, rows[h, j])
        first = self._first_stage
        names = [self._label(h, j, cumulative)]
        return ResponseResults(
            self._model, names, process, both, cov[h, j], first, len(self._var.errors)
        )

    def _estimates(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Return each response's CUE, which is a ratio if k = 1, and its standard error."""
        first, k = mean[0, 0], mean.shape[2]
        if k == 1:
            estimates = mean[..., 0] / first
        else:
            estimates = np.ones(mean.shape[:2])
            for place in list(np.ndindex(estimates.shape))[1:]:
                process = LinearProcess(
                    np.column_stack([mean[place], first]), cov[place]
                )
                estimates[place] = minima(process).theta[0, 0]
        b = np.stack([np.ones(estimates.shape), -estimates], axis=-1)
        variance = np.einsum(
            "hja,hjaibm,hjb->hjim", b, cov.reshape(*b.shape, k, 2, k), b
        )
        variance[0, 0] = np.eye(k)  # the first is 1 by definition
        errors = 1 / np.sqrt(np.linalg.inv(variance) @ first @ first)
        errors[0, 0] = 0
        return estimates, errors
