"""Results of local projections."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.impulse import (
    Cumulative,
    ImpulseResponses,
    read_cumulative,
    read_shock,
)
from weakiv._cache import cached_property
from weakiv._diagnostics import horizons as diagnostics
from weakiv._diagnostics import unit_effects
from weakiv._estimators.time_series.nickell import PanelVAR, mixing_in
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._options.horizons import Horizons, Target
from weakiv._report import text
from weakiv._report.cells import Table
from weakiv._report.summary import explain, horizons_table
from weakiv._report.table import Summary
from weakiv._results.fits.exact import ExactResults
from weakiv._results.fits.inapplicable import explain_absence, is_diagnostic
from weakiv._results.fits.iv import METHODS, IVResults
from weakiv._results.joint.responses import Projections
from weakiv._work import run, shows_progress, working

_TOP = "Top 2, 5 is the share of the instruments' variation in their 2 and 5 largest periods."
_EXACT = "Where the standard error is 0, the regressor and the controls reproduce the outcome."
_FORWARD = "forward: the instruments less their later means"
_CARRIED = 0.5  # of the instruments' variation, in the largest five periods


class LPIVResults:
    """What :meth:`LPIV.fit` returns. Each horizon is fitted when it is first asked for."""

    def __init__(self, model: Any, options: dict[str, Any]) -> None:
        self._model, self._options = model, options
        self._horizons: Horizons = model._horizons
        self._fits: dict[Target, IVResults] = {}
        self._judged: set[Target] = set()

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def lags(self) -> int:
        """The number of lags."""
        return self._horizons.lags

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._options["cov_type"]

    @property
    def small_sample(self) -> bool:
        """Whether the robust tests and bands are calibrated; see :doc:`/small_samples`."""
        return self._options["small_sample"]

    @property
    def unit_effects(self) -> str:
        """How any unit effects are taken out: ``within`` or ``forward``."""
        return self._options["unit_effects"]

    def response(
        self,
        horizon: int,
        outcome: str | None = None,
        *,
        cumulative: bool = False,
        state: Any = None,
    ) -> IVResults:
        """Return one response as a result of linear IV, with every test and set.

        Parameters
        ----------
        horizon : int
            The number of periods after the shock.
        outcome : str, optional
            The series that responds, if there are several.
        cumulative : bool, default False
            Whether to sum the outcome up to the horizon.
        state : label, optional
            One of the model's states. Without it, a model that has states gives the regression
            with a coefficient for each, on which their difference can be tested.

        Returns
        -------
        IVResults
            The response is the coefficient of the endogenous regressor. Where it holds by
            construction, the result has that coefficient only, and every set is that point.
        """
        sums = _checks.flag("cumulative", cumulative)
        target = self._target(horizon, outcome, state)
        return self._at(target._replace(sums_outcome=sums))._warned()

    def multiplier(
        self, horizon: int, outcome: str | None = None, *, state: Any = None
    ) -> IVResults:
        r"""Return one cumulative multiplier as a result of linear IV.

        .. math:: \sum_{j=0}^h y_{t+j} = m_h \sum_{j=0}^h x_{t+j} + \gamma_h' w_t + u_{t+h}

        Parameters
        ----------
        horizon, outcome, state
            As in :meth:`response`.

        Returns
        -------
        IVResults
        """
        target = self._target(horizon, outcome, state)
        return self._at(
            target._replace(sums_outcome=True, sums_regressor=True)
        )._warned()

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
        """Return all responses up to a horizon, with Wald and robust bands.

        Parameters
        ----------
        horizon, test, alpha, cumulative, shock, n_jobs, progress, **options
            As in :meth:`SVARIVResults.irf`. The shock raises the endogenous regressor, and the
            default test is each horizon's own.

        Returns
        -------
        ImpulseResponses
            Its frame also has each horizon's ``nobs`` and ``effective_f``, and in ``top_2`` and
            ``top_5`` the share of the instruments' variation that so many periods carry.
        """
        summed = read_cumulative(cumulative, self._horizons.outcomes)
        shock, options = read_shock(shock, options)
        with working(n_jobs, progress):
            return self._table(horizon, summed, False, test, alpha, options)._times(
                shock
            )

    def multipliers(
        self,
        horizon: int,
        test: str | None = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> ImpulseResponses:
        """Return the cumulative multipliers up to a horizon; see :meth:`multiplier`.

        Parameters
        ----------
        horizon, test, alpha, n_jobs, progress, **options
            As in :meth:`irf`.

        Returns
        -------
        ImpulseResponses
        """
        with working(n_jobs, progress):
            return self._table(
                horizon, self._horizons.outcomes, True, test, alpha, options
            )

    @shows_progress
    def summary(
        self,
        horizon: int = 8,
        alpha: float = 0.05,
        *,
        multipliers: bool = False,
        **options: Any,
    ) -> Summary:
        """Return each horizon's estimate and robust set, beside its first stage.

        Parameters
        ----------
        horizon : int, default 8
            The last horizon.
        alpha : float, default 0.05
            One minus the confidence level.
        multipliers : bool, default False
            Whether to show the multipliers in place of the responses.
        **options
            As in :meth:`irf` or :meth:`multipliers`.

        Returns
        -------
        Summary
        """
        method = (
            self.multipliers if _checks.flag("multipliers", multipliers) else self.irf
        )
        found, model = method(horizon, alpha=alpha, **options), self._horizons
        frame, first = found._printed(), self._first
        covariance = first._rows.cov.description
        if (
            first.maxlags is not None
            and self._options["cov_kwds"].get("maxlags") is None
        ):
            covariance += ", and at least the horizon plus 1"
        elif str(self._options["cov_kwds"].get("maxlags")) == "auto":
            covariance += " at horizon 0, and chosen anew at each"
        facts = [
            ("Regressor", model.regressor),
            *(
                []
                if multipliers
                else [("Shock", f"raises it by {options.get('shock', 1):g} on impact")]
            ),
            ("Instruments", text.names(model.instruments)),
            ("Lags", f"{model.lags} of {text.names(list(model.series))}"),
            ("Estimator", METHODS[self._options["method"]]),
            ("Covariance", covariance),
            ("Periods", model.panel.description),
            *([("Unit effects", _FORWARD)] if self.unit_effects == "forward" else []),
            ("Tests", "calibrated" if self.small_sample else "not calibrated"),
        ]
        tables = [
            horizons_table(
                found._title(name), frame.loc[name].reset_index().to_dict("records")
            )
            for name in found._variables
        ]
        told = {x for res in found._fits for x in res._context}
        notes = explain(found._sets, lambda _: _why_unbounded(frame))
        notes = [x for x in notes if x not in told] + list(found.notes)
        notes += _of_smallest(found._fits)
        if any(isinstance(res, ExactResults) for res in found._fits):
            notes.append(_EXACT)
        notes.append(_TOP)
        head = Table("Local projections", None, [facts], "ll")
        return Summary([head, *tables], list(dict.fromkeys(notes)))

    def __repr__(self) -> str:
        outcomes = _checks.listed(self._horizons.outcomes)
        return f"<LPIVResults for {outcomes}; see summary(), irf() and multipliers()>"

    @property
    def _first(self) -> IVResults:
        state = 0 if self._horizons.states else None
        return self._fit(Target(self._horizons.outcomes[0], 0, state=state))

    def _checked(self) -> "LPIVResults":
        """Fit the first horizon, so that a bad option shows at once."""
        for message in dict.fromkeys([*self._first._warnings(), *self._cautions]):
            warn(message, CovarianceWarning)
        return self

    @cached_property
    def _cautions(self) -> list[str]:
        """Those that hold at every horizon."""
        design, cov = self._first._design, self._first._rows.cov
        told = diagnostics.of_covariance(design, cov, self.lags)
        if self.unit_effects == "forward":
            told += unit_effects.of_forward(self._horizons, self._first._system)
        return told

    def _is_biased(self, target: Target, res: IVResults) -> bool:
        """Tell whether the within transform biases this response by much of its error."""
        if self.unit_effects == "forward" or isinstance(res, ExactResults):
            return False
        if self._horizons.states and target.state is None:
            codes = range(len(self._horizons.states))
            targets = [target._replace(state=code) for code in codes]
            return any(self._is_biased(x, self._fit(x)) for x in targets)
        mixing = mixing_in(self._horizons, res._design)
        if mixing is None or self._dynamics is None:
            return False
        error = res.bse[res._tested].item()
        return abs(self._dynamics.bias(target, mixing)) > unit_effects.LARGE * error

    @cached_property
    def _dynamics(self) -> PanelVAR | None:
        return PanelVAR.of(self._horizons)

    def _target(self, horizon: int, outcome: str | None, state: Any) -> Target:
        model = self._horizons
        if isinstance(horizon, str):
            raise TypeError(
                f"The horizon comes first here, as in response(8, {horizon!r})."
            )
        if outcome is None and len(model.outcomes) == 1:
            outcome = model.outcomes[0]
        if outcome not in model.outcomes:
            raise ValueError(
                f"outcome must be one of {_checks.listed(model.outcomes)}, not {outcome!r}."
            )
        levels = (model.state[1].levels if model.state else None) or []
        if state is not None and state not in levels:
            known = (
                f"one of {_checks.listed(levels)}"
                if levels
                else "left out, as the model has none"
            )
            raise ValueError(f"state must be {known}, not {state!r}.")
        code = None if state is None else levels.index(state)
        horizon = _checks.whole("horizon", horizon)
        model.require_reach(horizon)
        return Target(outcome, horizon, state=code)

    # Hidden from type checkers, which would otherwise accept any name.
    if not TYPE_CHECKING:
        __getattr__ = explain_absence

    def _instead(self, name: str) -> str | None:
        if is_diagnostic(name) or name in ("params", "bse"):
            return (
                "Each horizon is a regression of its own. Use response(horizon) or "
                "multiplier(horizon) for one, or irf(horizon) for all."
            )
        return None

    def _at(self, target: Target) -> IVResults:
        """Return one horizon's fit, with the cautions that go with its figures."""
        res = self._fit(target)
        if target not in self._judged:
            biased = [unit_effects.BIASED] if self._is_biased(target, res) else []
            res._context = (*self._cautions, *biased)
            self._judged.add(target)
        return res

    def _fit(self, target: Target) -> IVResults:
        if target not in self._fits:
            try:
                self._fits[target] = self._model._fit_at(target, self._options)
            except ValueError as error:
                where = (
                    ""
                    if target.state is None
                    else f", with {self._horizons.states[target.state]}"
                )
                raise type(error)(
                    f"At horizon {target.horizon}{where}: {error}"
                ) from None
        return self._fits[target]

    def _table(
        self,
        horizon: int,
        summed: list[str],
        is_multiplier: bool,
        test: str | None,
        alpha: float,
        options: dict[str, Any],
    ) -> ImpulseResponses:
        model, count = self._horizons, _checks.whole("horizon", horizon) + 1
        for name in options.keys() & {"state", "outcome"}:
            raise TypeError(
                f"A table has every {name}. For one, pass {name}= to response() or multiplier()."
            )
        if "params" in options:
            raise TypeError(
                f"A table is of the response to {model.regressor!r}, so it takes no params. For "
                "another coefficient, pass params= to response(h).conf_set()."
            )
        if "shock" in options:
            raise TypeError(
                "A multiplier does not depend on the shock's size. Remove shock."
            )
        model.require_reach(count - 1)
        states: dict[Any, str] = dict(enumerate(model.states))
        states = states or {None: ""}
        curves = {
            f"{name} ({words})" if words else name: (name, code)
            for name in model.outcomes
            for code, words in states.items()
        }
        targets = [
            Target(name, h, name in summed, is_multiplier, code)
            for h in range(count)
            for name, code in curves.values()
        ]
        # The last horizon has the fewest rows, and so is the first to fail.
        self._fit(targets[-1])
        fits = [self._at(target) for target in targets]
        for message in _by_horizon(targets, [res._warnings() for res in fits]):
            warn(message, CovarianceWarning)

        def solve(res: Any) -> ConfidenceSet:
            return res.conf_set(test, alpha=alpha, progress=False, **options)

        names = [
            f"{x} {'up to' if curves[x][0] in summed else 'at'} horizon {h}"
            for h in range(count)
            for x in curves
        ]
        sets = [
            dataclasses.replace(found, param=name)
            for found, name in zip(run(solve, fits, last=True), names, strict=True)
        ]
        figures = pd.DataFrame([_figures(res, alpha) for res in fits])
        columns = {name: x.to_numpy().reshape(count, -1) for name, x in figures.items()}
        found = ImpulseResponses(
            list(curves),
            columns.pop("estimate"),
            columns.pop("bse"),
            sets,
            [label for label, (name, _) in curves.items() if name in summed],
            columns.pop("critical"),
            columns,
            is_multiplier,
            _by_horizon(targets, [res._cautions() for res in fits]),
            np.reshape([res._withheld[-1] for res in fits], (count, -1)),
        )
        found._fits, found._origin = fits, Projections(self, targets, len(curves))
        return found


def _by_horizon(targets: list[Target], cautions: list[list[str]]) -> list[str]:
    """Return each of the fits' cautions once, with its horizons unless it holds at all."""
    horizons: dict[str, set[int]] = {}
    for target, own in zip(targets, cautions, strict=True):
        for message in own:
            horizons.setdefault(message, set()).add(target.horizon)
    return [
        message
        if len(at) > targets[-1].horizon
        else f"At {_checks.plural(len(at), 'horizon')} {', '.join(map(str, sorted(at)))}: {message}"
        for message, at in horizons.items()
    ]


def _of_smallest(fits: Sequence[IVResults]) -> list[str]:
    """Return the cautions on its size of the fit with the fewest effective units."""
    sized = [(res._size.effective, i) for i, res in enumerate(fits) if res._size]
    return fits[min(sized)[1]]._size_cautions() if sized else []


def _figures(res: Any, alpha: float) -> dict[str, Any]:
    shares, strength = diagnostics.top_shares(res._design), np.nan
    with contextlib.suppress(UnavailableError):  # the fit has said why
        strength = res.first_stage.effective_f
    return {
        "estimate": res._params[-1],
        "bse": np.sqrt(res._cov.diagonal[-1]),
        "critical": res._critical(alpha),
        "nobs": res.nobs,
        "effective_f": strength,
        "top_2": shares[:2][-1],
        "top_5": shares[:5][-1],
    }


def _why_unbounded(frame: pd.DataFrame) -> str:
    share = frame["top_5"][~frame["bounded"]].median()
    told = "An unbounded set means that the instruments cannot pin the effect down."
    if share < _CARRIED:
        return told
    return (
        f"{told} Five periods carry {share:.0%} of their variation, so the sample holds few "
        "shocks, whatever F says. Sets from reduced-form residuals would be too narrow."
    )
