"""Local projections with external instruments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv import _checks
from weakiv._covariance.kernels import default_lags
from weakiv._data.frame import Frame, common_index
from weakiv._data.selection import Options
from weakiv._data.values import Values
from weakiv._design.collinearity import ExactOutcomeError
from weakiv._design.designs import Designs
from weakiv._design.linear import LinearDesign
from weakiv._formula import algebra, sample
from weakiv._formula.expansion import expanded
from weakiv._formula.factors import Factor
from weakiv._formula.parsing import parse_iv
from weakiv._models.base import Model
from weakiv._models.iv import IV
from weakiv._options import series
from weakiv._options.dependence import with_labels
from weakiv._options.horizons import Horizons, Target
from weakiv._options.subset import subset_of
from weakiv._results.fits.exact import ExactResults
from weakiv._results.fits.iv import METHODS, IVResults
from weakiv._results.fits.local_projections import LPIVResults
from weakiv._typing import Array

_MOST_STATES = 10
_SEED = 0x5EED_F00D_1E55  # one that no user's simulated series will share

Named = list[tuple[str, Values]]


class LPIV(Model):
    r"""Local projections with instruments, for a series or a panel.

    .. math:: y_{t+h} = \beta_h x_t + \gamma_h' w_t + u_{t+h}, \qquad E[z_t u_{t+h}] = 0

    The controls :math:`w_t` are a constant, the lags of all outcomes, of x and of z, and any
    that you add. Each horizon is a linear IV model on all the rows that it can use.

    Parameters
    ----------
    outcomes : array_like
        One or more series that respond.
    endogenous : array_like
        The one regressor x, which the shock moves by 1 on impact. It may be an outcome or an
        instrument too.
    instruments : array_like
        One or more measures of the shock. A period in which one is missing is left out.
    controls : array_like, optional
        Further controls, dated as the shock is. They get no lags.
    lags : int
        The number of lags. For the default covariance, take one more than the dynamics need.
    time, unit : array_like or str, optional
        Each row's period, and in a panel its unit, or names of levels of the index. Without
        ``time`` the rows must be consecutive periods.
    state : array_like, optional
        The state of the economy in each period, as a few labels. Every coefficient then depends
        on the state in the period *before* the shock, so do not lag it yourself.
    weights, absorb
        As in :class:`IV`.

    See Also
    --------
    LPIV.from_formula : The same model from a formula.

    References
    ----------
    Stock, J. H. and M. W. Watson (2018). Identification and estimation of dynamic causal effects
    in macroeconomics using external instruments. Economic Journal 128, 917-948.

    Ramey, V. A. and S. Zubairy (2018). Government spending multipliers in good times and in bad.
    Journal of Political Economy 126, 850-901.

    Montiel Olea, J. L. and M. Plagborg-Møller (2021). Local projection inference is simpler and
    more robust than you think. Econometrica 89, 1789-1823.

    Examples
    --------
    >>> import numpy as np, pandas as pd, weakiv
    >>> z, u, v = np.random.default_rng(1).normal(size=(3, 200))
    >>> data = pd.DataFrame({"x": z + u, "y": z + u + v, "z": z, "t": range(200)})
    >>> res = weakiv.LPIV.from_formula("y ~ [x ~ z]", data, lags=2, time="t").fit()
    >>> print(res.response(0).conf_set())
    [0.9525, 1.259]
    >>> figure = res.irf(4).plot()
    """

    _covariances = (
        "nonrobust",
        "HC0",
        "HC1",
        "HC2",
        "HC3",
        "cluster",
        "HAC",
        "driscoll-kraay",
    )
    _methods = tuple(x for x in METHODS if x != "kclass")

    def __init__(
        self,
        outcomes: Any,
        endogenous: Any,
        instruments: Any,
        controls: Any = None,
        *,
        lags: int,
        time: Any = None,
        unit: Any = None,
        state: Any = None,
        weights: Any = None,
        absorb: Any = None,
    ) -> None:
        arrays = {
            "outcome": outcomes,
            "endogenous": endogenous,
            "instruments": instruments,
        }
        sides = [
            [
                (name, Values.of(x, name))
                for name, x in sample.named_columns(block, role)
            ]
            for role, block in arrays.items()
        ]
        lengths = {len(x.data) for side in sides for _, x in side}
        if len(lengths) != 1 or not all(sides):
            raise ValueError(
                "outcomes, endogenous and instruments each need a column, and all the same number "
                "of rows. Fill with NaN the periods that an instrument does not cover."
            )
        # The series may be missing in any row, so a column of zeros stands for them here.
        index, zeros = common_index(arrays), np.zeros(lengths.pop())
        rows = {
            "controls": controls,
            "outcomes": zeros if index is None else pd.Series(zeros, index),
        }
        terms = sample.from_arrays(
            rows,
            True,
            Options(weights=weights, incomplete=_incomplete(sides)),
            unit,
            time,
            absorb,
        )
        kept = terms.blocks["controls"]
        terms = replace(
            terms,
            frame=series.consecutive(terms.frame),
            blocks={"controls": kept},
            values={name: x for name, x in terms.values.items() if (name,) in kept},
        )
        self._adopt(
            terms.frame, _horizons(terms, sides, lags, _state(state, terms.frame, None))
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        lags: int,
        *,
        time: Any = None,
        unit: Any = None,
        state: Any = None,
        weights: Any = None,
        subset: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "LPIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            As in :meth:`IV.from_formula`, with one or more outcomes: ``"y + c ~ [g ~ news]"``,
            or with controls and effects ``"y ~ w + [x ~ z] | firm"``.
        data, weights, eval_env
            As in :meth:`IV.from_formula`.
        lags : int
            As in :class:`LPIV`.
        time, unit : str or array_like, optional
            The columns or index levels that hold each row's period and unit.
        state : str or array_like, optional
            A column, or code such as ``"unemp >= 6.5"``. It is lagged once, as in :class:`LPIV`.
        subset : array_like of bool or str, optional
            The dates of the shocks to use. Leads and lags still come from all the rows.

        Returns
        -------
        LPIV
        """
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        whole = series.consecutive(Frame.of(data).timed(unit, time))
        frame = subset_of(whole, subset, env.namespace)
        with algebra.odd_names(formula, frame):
            parts = parse_iv(formula)
            algebra.check(parts.parts, frame)
            blocks = {"controls": parts.controls}
            sides = [
                series.evaluated(expanded(side, whole, env), whole, env)
                for side in (parts.outcome, parts.endogenous, parts.instruments)
            ]
            options = Options(
                weights=weights, incomplete=_incomplete(sides)[frame.positions]
            )
            terms = sample.from_terms(blocks, frame, env, options, parts.effects)
        model = cls.__new__(cls)
        model.formula = formula
        model._adopt(whole, _horizons(terms, sides, lags, _state(state, whole, env)))
        return model

    def _adopt(self, frame: Frame, horizons: Horizons) -> None:
        # Only the model holds the user's table, for fit to find groups in it.
        self._frame, self._horizons = frame, horizons
        self._outcome, self._names = ", ".join(horizons.outcomes), [horizons.regressor]

    def fit(
        self,
        cov_type: str = "HC1",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        method: str = "2sls",
        residuals: str = "null",
        small_sample: bool = True,
        unit_effects: str = "within",
    ) -> LPIVResults:
        r"""Choose how each horizon is estimated, and fit the first.

        Parameters
        ----------
        cov_type : str, default "HC1"
            As in :meth:`IV.fit`. With enough lags, and an instrument that cannot be predicted,
            the scores are not serially correlated, so HC1 serves. In a panel whose units share
            the shock, cluster by time.
        cov_kwds : dict, optional
            As in :meth:`IV.fit`. The default ``maxlags`` at horizon h is at least h + 1.
        method : {"2sls", "liml", "fuller", "gmm", "cue"}, default "2sls"
            The estimator.
        residuals : {"null", "reduced_form"}, default "null"
            As in :meth:`IV.fit`. ``reduced_form`` gives bands that are too narrow when a few
            periods carry the instrument, unless ``small_sample=True``.
        small_sample : bool, default True
            Whether to calibrate the robust tests and bands; see :doc:`/small_samples`.
        unit_effects : {"within", "forward"}, default "within"
            How a panel's unit effects are taken out. ``within`` fits those that the formula has,
            which biases the responses if the units are many and their periods few. ``forward``
            has no such bias, if the instrument cannot be predicted. Cluster it by unit.

        Returns
        -------
        LPIVResults

        Notes
        -----
        With ``unit_effects="forward"`` the regression has no unit dummies. If a unit has the
        instrument on m dates after t + h, the instrument at horizon h is

        .. math:: z_{it} - \frac1m \sum_{s > t + h} z_{is},

        and the row has the weight m / (m + 1). A row with no such date is left out.

        References
        ----------
        Arellano, M. and O. Bover (1995). Another look at the instrumental variable estimation of
        error-components models. Journal of Econometrics 68, 29-51.
        """
        options = {
            "method": _checks.choice("method", method, self._methods),
            "cov_type": _checks.choice("cov_type", cov_type, self._covariances),
            "cov_kwds": with_labels(cov_kwds, self._frame),
            "residuals": residuals,
            "small_sample": _checks.flag("small_sample", small_sample),
            "unit_effects": _checks.choice(
                "unit_effects", unit_effects, ["within", "forward"]
            ),
        }
        if options["unit_effects"] == "forward":
            _check_forward(self._horizons)
        return LPIVResults(self, options)._checked()

    def _fit_at(self, target: Target, options: dict[str, Any]) -> IVResults:
        """Fit one horizon."""
        forward = options["unit_effects"] == "forward"
        terms = self._horizons.terms(target, forward=forward)
        kwds = dict(options["cov_kwds"])
        kernel = (
            options["cov_type"] in ("HAC", "driscoll-kraay")
            and str(kwds.get("kernel")).lower() != "ewc"
        )
        if kernel and kwds.get("maxlags") is None:
            periods = np.unique(
                self._horizons.panel.periods(terms.frame.keep(terms.chosen.used).rows)
            )
            kwds["maxlags"] = max(target.horizon + 1, default_lags(len(periods)))

        others = {
            x: options[x] for x in ("method", "cov_type", "residuals", "small_sample")
        }

        def fit(columns: sample.Sample) -> IVResults:
            model = IV.__new__(IV)
            design = LinearDesign(columns, exact_first_stage=True)
            design.horizon = target.horizon
            design.projection = "multiplier" if target.sums_regressor else "response"
            model._adopt(columns.frame, Designs(design))
            return model._fitted(cov_kwds=kwds, **others)

        try:
            return fit(terms.sample())
        except ExactOutcomeError:
            # Noise in the outcome's place gives the same rows and first stage.
            columns = terms.sample()
            outcome = columns.matrix[:, -1].copy()
            if not np.ptp(outcome):
                raise ValueError(
                    f"The outcome {target.outcome!r} never varies in the rows used, so they say "
                    "nothing of its response. Leave it out, or use more rows."
                ) from None
            columns.matrix[:, -1] = np.random.default_rng(_SEED).normal(
                size=len(outcome)
            )
            return ExactResults.of(fit(columns), outcome)


def _check_forward(horizons: Horizons) -> None:
    if horizons.panel.units.max() < 1:
        raise ValueError(
            "unit_effects='forward' is for a panel, and this model has one series. Build it with "
            "unit= and time=, or leave the option out."
        )
    if finer := horizons.without_units[1]:
        raise ValueError(
            "unit_effects='forward' takes out one level for each unit, and "
            f"{_checks.listed(finer)} varies within the units. Remove it from the formula, or use "
            "unit_effects='within'."
        )


def _incomplete(sides: list[Named]) -> Array:
    """Mark the rows that no horizon can use, which need no weight."""
    return np.any([x.gaps for side in sides[1:] for _, x in side], axis=0)


def _horizons(
    controls: sample.Evaluated,
    sides: list[Named],
    lags: int,
    state: tuple[str, Values] | None,
) -> Horizons:
    outcomes, regressors, instruments = ([name for name, _ in side] for side in sides)
    if len(regressors) != 1:
        raise ValueError(
            f"A local projection has one endogenous regressor, not {_checks.listed(regressors)}. "
            "For effects that depend on the economy's state, pass state=."
        )
    if (regressors[0],) in controls.blocks["controls"]:
        raise ValueError(
            f"{regressors[0]!r} is both the regressor and a control. Remove the control."
        )
    columns: dict[str, Any] = {}
    for name, values in (x for side in sides for x in side):
        column = series.matrix_of([(name, values)])[:, 0]
        if not np.array_equal(columns.setdefault(name, column), column, equal_nan=True):
            raise ValueError(f"Two different series are named {name!r}. Rename one.")
    lags = _checks.whole("lags", lags)
    _require_rows(controls, lags, len(columns))
    return Horizons(
        controls.copy(), columns, outcomes, regressors[0], instruments, lags, state
    )


def _require_rows(controls: sample.Evaluated, lags: int, size: int) -> None:
    """Refuse more lags than the rows allow, before any is made."""
    panel, used = controls.frame.panel, controls.frame.positions[controls.chosen.used]
    assert panel
    rows = 0 if lags > panel.span else int(np.sum(panel.source(lags)[used] >= 0))
    if lags and rows <= lags * size:
        raise ValueError(
            f"Too many lags: {lags:,} lags of {size} series are {lags * size:,} controls, and "
            f"only {rows:,} rows reach back that far. Lower lags."
        )
    _checks.memory(
        2 * len(used) * lags * size, f"{lags:,} lags of {size} series", "Lower lags."
    )


def _state(
    state: Any, frame: Frame, env: patsy.EvalEnvironment | None
) -> tuple[str, Values] | None:
    if state is None:
        return None
    name = state if isinstance(state, str) else getattr(state, "name", None) or "state"
    if env and isinstance(state, str) and state not in frame.names:
        values = Factor.capture(state, env).evaluate(frame, categorical=True)
    else:
        values = Values.of(frame.vector(state, "state"), name, categorical=True)
    codes = np.where(values.gaps, -1, values.codes(name))
    used, codes = np.unique(np.r_[-1, codes], return_inverse=True)
    if not 2 <= len(used) - 1 <= _MOST_STATES:
        raise ValueError(
            f"state takes {len(used) - 1:,} values, and needs from 2 to {_MOST_STATES}. Cut a "
            "continuous variable, as in state='unemp >= 6.5'."
        )
    levels = [(values.levels or [])[j] for j in used[1:]]
    return str(name), Values(codes[1:] - 1, codes[1:] == 0, levels)
