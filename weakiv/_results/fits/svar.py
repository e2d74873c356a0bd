"""Results of SVAR-IV."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.first_stage import FirstStage
from weakiv._answers.hypothesis import HypothesisTest
from weakiv._answers.impulse import (
    Cumulative,
    ImpulseResponses,
    read_cumulative,
    read_shock,
)
from weakiv._cache import cached_property
from weakiv._covariance.variance import Variance
from weakiv._diagnostics.cautions import of_errors, of_first_stage
from weakiv._diagnostics.sample_size import NO_ROWS, Size
from weakiv._diagnostics.strength import Strength
from weakiv._estimators.small_sample import calibrated_response
from weakiv._estimators.time_series.var import Responses, impacts
from weakiv._estimators.time_series.var_bootstrap import Refits
from weakiv._exceptions import UnavailableError
from weakiv._inference.catalog import TESTS
from weakiv._moments.linear.responses import ExternalVAR, ResponseProcess
from weakiv._moments.process import MomentProcess
from weakiv._questions.on_process import ProcessQuestion
from weakiv._questions.posing import Tests
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._report.summary import explain, responses_table
from weakiv._report.table import Summary
from weakiv._results.fits.conventional import Conventional
from weakiv._results.fits.reduced_form import ReducedFormResults
from weakiv._results.joint.responses import Autoregression
from weakiv._results.methods.named_tests import Null
from weakiv._results.methods.summarizing import calibrated_beside
from weakiv._sets.homoskedastic import fieller
from weakiv._typing import Array
from weakiv._work import run, shows_progress, working

# The responses that a band is one of, its (horizon, variable), and whether they are cumulative.
Owner = tuple[Responses, tuple[int, ...], bool]
# Options that are not a test's own.
_OF_CONF_SET = {"nuisance", "resolution"}


def _shown(self: Any) -> Array:
    """Return the share of its noise that each error sees, which is the instruments'."""
    return np.full(len(self._names), self._first_stage._strength.seen.mean)


def _error_cautions(self: Any, names: Any = None) -> list[str]:
    """Say so if the errors see little of their noise. They all see the same."""
    return of_errors(self._shown[:1], None, self._first_stage._strength.seen.cause)


class ResponseResults(ReducedFormResults):
    """One impulse response, with all methods of :class:`Results`."""

    _title = "SVAR-IV response"
    # The fit, the (horizon, variable) and whether it is cumulative. Format 1 lacks them.
    _origin: "tuple[SVARIVResults, tuple[int, ...], bool] | None" = None

    _shown = property(_shown)
    _error_cautions = _error_cautions

    @property
    def _troubles(self) -> list[str]:
        return of_first_stage(self._first_stage._strength.seen) + self._error_cautions()

    @cached_property
    def _calibrated(self) -> MomentProcess:
        if self._origin is None:
            raise UnavailableError(NO_ROWS)
        fit, place, cumulative = self._origin
        responses = fit._responses(place[0], cumulative)
        return fit._calibrated_response(responses, place, cumulative)

    @property
    def _size(self) -> Size | None:
        if self._origin is None:
            return None
        noun = "cosines" if self._linear.cosines else "periods"
        return Size(self._origin[0].effective_size, noun, self._linear.k)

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
        centred: Array,
        small_sample: bool,
    ) -> None:
        self._centred, self._small_sample = centred, small_sample
        self._model, self._var = model, var
        self._variables, self._instruments = variables, instruments
        self._first_stage = FirstStage(variables[:1], instruments, first)
        (params, cov), nobs = impacts(var), len(var.errors)
        super().__init__(
            variables[1:],
            params,
            Variance(cov),
            nobs,
            nobs - var.width,
            var.cov.cosines,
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
    def small_sample(self) -> bool:
        """Whether the robust tests and bands are calibrated; see :doc:`/small_samples`."""
        return self._small_sample

    @cached_property
    def effective_size(self) -> float:
        """The effective number of periods, as in :attr:`Results.effective_size`."""
        var, k = self._var, len(self._instruments)
        if var.cov.cosines:
            return float(var.cov.cosines)
        scores = var.cov.loadings(self._centred.T * var.errors[:, 0])
        leverage = np.sum(np.linalg.qr(scores.T)[0] ** 2, axis=1)
        squares = np.sum(leverage**2 * var.cov.units(len(var.errors)).overlap)
        return float(np.clip(k * (k + 2) / squares - 2, 1, self.n_covered))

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
        j = self._variables.index(variable)
        responses = self._responses(horizon, cumulative)
        if j == horizon == 0:
            raise ValueError(
                f"{variable!r} responds by exactly 1 on impact, so there is nothing to test."
            )
        if responses.died_out[horizon, j]:
            raise UnavailableError(
                f"By horizon {horizon:,} the response of {variable!r} and its error have died "
                "out to zero, so there is nothing to test. Lower the horizon."
            )
        return self._response(responses, (int(horizon), j), cumulative)

    def irf(
        self,
        horizon: int,
        test: str | None = None,
        alpha: float = 0.05,
        cumulative: Cumulative = False,
        *,
        shock: float = 1.0,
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
            The test to invert at each point. The default is AR for one instrument or under EWC,
            and otherwise PI.
        alpha : float, default 0.05
            One minus the confidence level. It holds at each point, not at all together.
        cumulative : bool, str or sequence of str, default False
            Whether to sum the responses up to each horizon, or the variables for which to do
            so, such as those in differences.
        shock : float, default 1
            How much the first variable rises on impact. It may be negative. Values that a test's
            options state, such as a prior, are for a shock of 1.
        n_jobs, progress
            As in :meth:`Results.conf_set`.
        **options
            The options of the test's own method.

        Returns
        -------
        ImpulseResponses
        """
        summed = read_cumulative(cumulative, self._variables)
        alpha = _checks.level(alpha)
        shock, options = read_shock(shock, options)
        if "params" in options:
            raise TypeError("A table has every variable. For one, use response().")
        name = _checks.choice(
            "test", self._tests[-1] if test is None else test, [*TESTS, "wald"]
        )
        sums = np.array([x in summed for x in self._variables])
        forms = {x: self._responses(horizon, x) for x in set(sums.tolist())}
        dead = np.where(sums, forms[sums.any()].died_out, forms[sums.all()].died_out)
        places = [x for x in forms[sums[0]].places if not dead[x]]

        owners = [(forms[sums[x[1]]], x, bool(sums[x[1]])) for x in places]
        with working(n_jobs, progress):
            solved = self._bands(owners, name, alpha, options)
        sets = dict(zip(places, solved, strict=True))
        label = self._label((0, 0), sums[0])
        sets[0, 0] = dataclasses.replace(
            solved[0], intervals=((1.0, 1.0),), param=label
        )
        for h, j in np.argwhere(dead).tolist():
            sets[h, j] = _shrunk(sets[h - 1, j], self._label((h, j), False))
        figures = {x: np.array(responses.estimates()) for x, responses in forms.items()}
        estimates, errors = np.where(sums, figures[sums.any()], figures[sums.all()])
        found = ImpulseResponses(
            self._variables,
            estimates,
            errors,
            [sets[place] for place in np.ndindex(dead.shape)],
            summed,
            self._critical(alpha),
            notes=self._cautions(),
            withheld=(errors > 0) & self._withheld.any(),
        )
        found._origin = Autoregression(self, len(dead) - 1, sums.tolist())
        return found._times(shock)

    @shows_progress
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
        tests = self._tests if tests is None else tests
        found: dict[str, list[ConfidenceSet]] = {}
        every: list[ConfidenceSet] = []
        for name in self._names:
            res = self.response(name, 0)
            chosen = res._questions.choose(tests, options, res._tested, alpha)[0]
            own = res._sets(chosen, res._tested, alpha)
            twin, cautions = calibrated_beside(res, res._tested[0], chosen, alpha, None)
            found[name] = own + [x for x, _ in twin]
            every += own
        used, controls = f"{self.nobs:,}", self._model._data.control_names
        if self.n_covered != self.nobs:
            used += f" (instruments cover {self.n_covered:,})"
        facts = [
            ("Shock", f"raises {self._variables[0]} by 1 on impact"),
            ("Instruments", text.names(self._instruments)),
            ("Lags", str(self.lags)),
            *([("Controls", text.names(controls))] if controls else []),
            ("Covariance", self._var.cov.description),
            ("Observations", used),
            *res._size_facts(),
        ]
        tables = [
            Table("SVAR-IV: impact responses", None, [facts], "ll"),
            self._estimates_table(alpha),
            self._first_stage._table(),
            responses_table(found, alpha),
        ]
        notes = explain(every, self.response(self._names[0], 0)._why_unbounded)
        return Summary(tables, [*dict.fromkeys(notes), *cautions, *self._cautions()])

    def __repr__(self) -> str:
        return f"<SVARIVResults for {_checks.listed(self._variables)}; see summary() and irf()>"

    _shown = property(_shown)
    _error_cautions = _error_cautions

    def _cautions(self) -> list[str]:
        """Return what ``fit`` warns of, and every table repeats."""
        return of_first_stage(self._first_stage._strength.seen) + self._error_cautions()

    @property
    def _tests(self) -> list[str]:
        """The tests of a summary. The last is the default for bands."""
        return (
            ["ar"]
            if len(self._instruments) == 1 or self._var.cov.cosines
            else ["ar", "pi"]
        )

    def _instead(self, name: str) -> str | None:
        if hasattr(ResponseResults, name):
            return "It is for one response. Use response(variable, horizon), or irf(horizon)."
        return super()._instead(name)

    def _bands(
        self, owners: list[Owner], name: str, alpha: float, options: dict[str, Any]
    ) -> list[ConfidenceSet]:
        """Return each response's set: by a formula, by one search of all, or one at a time."""
        labels = [self._label(place, summed) for _, place, summed in owners]
        plain = not (options or self._small_sample or self._var.cov.cosines)
        if name == "ar" and len(self._instruments) == 1 and plain:
            found = _fieller([x.coefficients(place) for x, place, _ in owners], alpha)
            pairs = zip(found, labels, strict=True)
            return [ConfidenceSet(own, label, "AR", alpha) for own, label in pairs]

        if not (self._small_sample or options.keys() & _OF_CONF_SET):
            first = self._response(*owners[0])
            question = first._questions.pose(name, labels[:1], alpha, "robust", options)
            if isinstance(question, ProcessQuestion) and question.serves_many:
                surveyed = [x.surveyed[place] for x, place, _ in owners]
                sets = question.intervals_on(surveyed, labels)
                return [first._with_cautions(x, name, labels[:1]) for x in sets]

        def solve(owner: Owner) -> ConfidenceSet:
            res = self._response(*owner)
            return res.conf_set(name, alpha=alpha, progress=False, **options)

        return run(solve, owners, last=True)

    def _responses(self, horizon: int, cumulative: bool) -> Responses:
        horizon = _checks.whole("horizon", horizon)
        return Responses.of(self._var, horizon, _checks.flag("cumulative", cumulative))

    def _label(self, place: tuple[int, ...], cumulative: bool) -> str:
        horizon, j = place
        return (
            f"{self._variables[j]} {'up to' if cumulative else 'at'} horizon {horizon}"
        )

    def _response(
        self, responses: Responses, place: tuple[int, ...], cumulative: bool
    ) -> ResponseResults:
        mean, cov = responses.coefficients(place)
        process = ResponseProcess.of(mean, cov, self._var, responses.rows[place])
        names = [self._label(place, cumulative)]
        res = ResponseResults(
            self._model, names, process, mean, cov, self._first_stage, self.nobs
        )
        res._origin = self, place, cumulative
        if self._small_sample:
            res._calibrated = self._calibrated_response(responses, place, cumulative)
        return res._calibrate(self._small_sample)

    def _calibrated_response(
        self, responses: Responses, place: tuple[int, ...], cumulative: bool
    ) -> MomentProcess:
        draws = self._refits.draws(place[0], place[1], cumulative)
        return calibrated_response(self._var, self._centred, responses, place, draws)

    @cached_property
    def _refits(self) -> Refits:
        return Refits.of(self._var, self._model._data.variables, self._centred)


def _fieller(reduced: list[tuple[Array, Array]], alpha: float) -> Any:
    """Return the AR sets for one instrument, given each response's ``coefficients``."""
    means, covs = map(np.array, zip(*reduced, strict=True))
    return fieller(means[:, 0, 0], means[0, 0, 1], covs, alpha)


def _shrunk(found: ConfidenceSet, param: str) -> ConfidenceSet:
    """Return the set of a response that has died out, given the one before it."""
    pieces = ((0.0, 0.0),) if found.is_bounded else ((-np.inf, np.inf),)
    return dataclasses.replace(found, intervals=pieces, param=param)
