"""Minimum distance."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._answers.impulse import ImpulseResponses
from weakiv._diagnostics.sample_size import NO_ROWS
from weakiv._estimators import nonlinear
from weakiv._exceptions import UnavailableError
from weakiv._formula.expressions import Equation, as_list, check_all_used
from weakiv._models import callbacks
from weakiv._models.base import Model, read_weighting
from weakiv._models.distance_functions import Equations, Function
from weakiv._models.solver import Solver, require_repeatable
from weakiv._moments.nonlinear.distance import DistanceProcess
from weakiv._moments.nonlinear.implied import ImpliedProcess, SolvedProcess
from weakiv._moments.nonlinear.joined import MatchedProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._options.bounds import Space, read_space
from weakiv._options.estimates import (
    Estimates,
    is_fit,
    read_estimates,
    read_reduced_form,
)
from weakiv._results.fits.nonlinear import METHODS, MinimumDistanceResults
from weakiv._results.joint.first_steps import FirstStep, Matched
from weakiv._results.joint.normality import of_first_step
from weakiv._results.methods.model_fit import index_of_moments
from weakiv._work import tally, working

_CALIBRATE_FIRST = (
    "The tests are calibrated if the first step's are. Fit that with small_sample=True. An SVAR's "
    "responses, independent fits and two-way clusters have no joint calibration."
)


class MinimumDistance(Model):
    r"""Structural parameters that solve :math:`f(\theta, \phi) = 0`.

    :math:`\hat\phi` holds reduced-form estimates with covariance V. The covariance of
    the distance and of its derivatives comes by the delta method,
    :math:`\Sigma(\theta, \theta') = f_\phi(\theta) V f_\phi(\theta')'`. In an explicit
    model, :math:`\hat\phi - b(\theta)`, that is V itself.

    **The tests take the estimates to be normal, and f to be nearly linear in them.** They are then
    valid however weakly theta is identified. If the estimates come from a weak first step, pass
    that fit to :meth:`from_model`.

    Parameters
    ----------
    distance : callable
        ``distance(theta, phi)`` returns an array of shape (k,). ``theta`` is an array
        in the order of ``bounds``, and ``phi`` an array shaped like ``estimates``. If those have
        labels, ``phi["name"]`` and ``phi.loc`` work too, and a Series or DataFrame that is added to
        ``phi`` or taken from it is matched by label.
    estimates : array_like
        :math:`\hat\phi`. A matrix, such as a VAR's ``params``, is read row by row.
    cov : array_like
        V. If both have labels, they are matched by label. Only the estimates that ``distance`` uses
        need a valid covariance.
    bounds : dict
        Each parameter's name and its finite range, as in :class:`GMM`.
    jacobian : callable, optional
        ``jacobian(theta, phi)`` returns the derivatives in ``theta``, of shape (k, p).
        It only saves time, and is checked once against numerical derivatives.
    start : sequence or dict, optional
        One more starting point for the global search, and the only one for a local search.
    step : float, optional
        The step of the derivatives, as a share of each parameter's bounds. Pass it if the moments
        are a step function of the parameters, as simulated frequencies are.

    See Also
    --------
    MinimumDistance.from_model : An explicit model, which is solved once for each point.
    MinimumDistance.from_formula : The same from formulas, which runs much faster.
    MinimumDistance.from_results : The same from a function and a fitted model.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, §2 and §9.

    Examples
    --------
    >>> import numpy as np, weakiv
    >>> estimates = np.array([0.6, 0.3]), 0.01 * np.eye(2)
    >>> equations, bounds = ["b1 = r", "b2 = r**2"], {"r": (0, 1)}
    >>> weakiv.MinimumDistance.from_formula(equations, estimates, bounds).fit().conf_set("ar")
    95% AR set for r: [0.3995, 0.7175]
    """

    _outcome, _methods = "Minimum distance", METHODS.keys()
    _matched: Matched | None = None  # a first step's moments, in place of estimates
    _cautions: Sequence[str] = ()  # on that step

    def __init__(
        self,
        distance: Callable[[Any, Any], Any],
        estimates: Any,
        cov: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        jacobian: Callable[[Any, Any], Any] | None = None,
        start: Any = None,
        step: float | None = None,
    ) -> None:
        self._read(
            distance,
            read_estimates(estimates, cov),
            read_space(bounds, start, step),
            jacobian,
        )

    def _read(
        self, distance: Any, estimates: Estimates, space: Space, jacobian: Any
    ) -> None:
        """Take a function of these estimates."""
        self._space, self._names = space, space.names
        shape, axes = estimates.values.shape, estimates.axes
        callbacks.checked(distance, "distance", "distance(theta, phi)")
        self._distance: Any = Function(distance, "distance", (), shape, axes)
        points = nonlinear.probes(space)
        first = callbacks.first_values(
            lambda theta, phi: self._distance.on_array(theta, phi.copy()),
            "distance",
            points,
            estimates.values,
        )
        if np.squeeze(np.asarray(first)).ndim > 1:
            raise ValueError(
                f"distance returned shape {np.shape(first)}, and must return (k,). Flatten it."
            )
        self._distance.shape = (np.size(first),)
        self._labels = [f"moment {j + 1}" for j in range(np.size(first))]
        used = (
            None
            if estimates.is_valid
            else self._distance.uses(points, estimates.values)
        )
        self._estimates = estimates.checked(used)
        self._distance.require_matched(points, estimates.values, first)
        self._jacobian = jacobian and Function(
            callbacks.checked(jacobian, "jacobian", "jacobian(theta, phi)"),
            "jacobian",
            (np.size(first), len(space.names)),
            shape,
            axes,
        )

    @classmethod
    def from_model(
        cls,
        solve: Callable[[Any], Any],
        estimates: Any,
        cov: Any = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        *,
        start: Any = None,
        step: float | None = None,
        no_solution: type[Exception] | tuple[type[Exception], ...] = (),
    ) -> "MinimumDistance":
        r"""Match estimates with the values that a model implies.

        .. math:: g(\theta) = \hat\phi - b(\theta), \qquad \Sigma = V

        This is for impulse responses, covariance structures and simulated moments. The model is
        solved once for each point, by as many workers as ``n_jobs`` gives.

        Given one of our fits, a :func:`stack` or impulse responses, it evaluates their *moments* at
        :math:`b(\theta)`. The tests then stay valid when that first step's instruments are weak,
        and are calibrated if it has ``small_sample=True``; see :doc:`/distance`.

        Parameters
        ----------
        solve : callable
            ``solve(theta)`` returns :math:`b(\theta)`, shaped like ``estimates``. If both have
            labels, they are matched by label. ``theta`` is an array in the order of ``bounds``.
            A result with any NaN says that there is no solution, and the point is then outside
            the parameter space.
        estimates : array_like or fitted result
            As in :class:`MinimumDistance`, or a first step. For that, ``solve`` returns a value for
            each endogenous coefficient or response, or a Series or dict for some of ``params``.
            Responses may also be a table with a row for each horizon and a column for each
            variable.
        cov : array_like, optional
            The covariance of ``estimates``. A first step has its own.
        bounds, start, step
            As in :class:`MinimumDistance`.
        no_solution : exception class or tuple of them, optional
            Errors of ``solve`` that mean the same as NaN.

        Returns
        -------
        MinimumDistance

        Examples
        --------
        >>> import numpy as np, weakiv
        >>> def solve(theta):
        ...     return theta[0] ** np.arange(1, 4)
        >>> responses, cov = [0.75, 0.40, 0.35], 0.01 * np.eye(3)
        >>> res = weakiv.MinimumDistance.from_model(solve, responses, cov, {"r": (0, 1)}).fit()
        >>> res.params.round(2).to_dict()
        {'r': 0.69}
        """
        has_own = isinstance(estimates, ImpulseResponses) or is_fit(estimates)
        if has_own and bounds is None and isinstance(cov, Mapping):
            cov, bounds = None, cov
        if has_own == (cov is not None) or bounds is None:
            raise TypeError(
                "Call from_model(solve, estimates, cov, bounds), or with a fitted result, which "
                "has its own covariance, from_model(solve, fit, bounds=...)."
            )
        model = cls.__new__(cls)
        model._space = space = read_space(bounds, start, step)
        model._names, model._jacobian = space.names, None
        if has_own:
            model._match(Solver.of(solve, no_solution), estimates)
        else:
            model._estimates = read_estimates(estimates, cov).checked()
            model._distance = Solver.of(solve, no_solution).for_estimates(
                estimates, cov
            )
            model._labels = [
                f"estimate {j + 1}" for j in range(model._estimates.values.size)
            ]
        return model

    def _match(self, solver: Solver, fit: Any) -> None:
        """Take a fit's moments, or if it has none its estimates, for what the model implies."""
        points = nonlinear.probes(self._space)
        if first := FirstStep.of(fit):
            self._distance, labels = solver.for_first_step(
                points, first.labels, first.usual
            )
            self._matched = matched = first.matched(labels)
            self._cautions, self._labels = (
                matched.cautions,
                list(map(repr, matched.labels)),
            )
            return
        every = read_reduced_form(fit)
        known = list(every.labels)
        self._distance, labels = solver.for_first_step(
            points, known, known, every.values.shape
        )
        self._estimates = every.part([known.index(x) for x in labels]).checked()
        self._cautions, self._labels = (
            of_first_step(fit, labels),
            list(map(repr, labels)),
        )

    @classmethod
    def from_results(
        cls,
        distance: Callable[[Any, Any], Any],
        reduced_form: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        jacobian: Callable[[Any, Any], Any] | None = None,
        start: Any = None,
        step: float | None = None,
    ) -> "MinimumDistance":
        """Build the model from a function and a fitted reduced form.

        Parameters
        ----------
        distance, bounds, jacobian, start, step
            As in :class:`MinimumDistance`.
        reduced_form : fitted result
            From statsmodels, linearmodels, pyfixest or weakiv. ``phi`` is its ``params``.

        Returns
        -------
        MinimumDistance
        """
        model, every = cls.__new__(cls), read_reduced_form(reduced_form)
        model._read(distance, every, read_space(bounds, start, step), jacobian)
        # A caution is rare, and it takes calls to narrow one to the estimates in use.
        if of_first_step(reduced_form, every.labels):
            used = model._distance.uses(nonlinear.probes(model._space), every.values)
            model._cautions = of_first_step(
                reduced_form, [every.labels[j] for j in used]
            )
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        reduced_form: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        start: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        step: float | None = None,
    ) -> "MinimumDistance":
        """Build the model from equations.

        Parameters
        ----------
        formula : str or list of str
            Each is ``"left = right"``, or an expression that should be zero, in the
            parameters and the estimates. Call an estimate by ``Q("its name")``, or by
            its name with ``_`` for each run of odd characters. In a VAR the coefficient
            of ``L1.x`` in the equation of ``y`` is ``y_L1_x``. Estimates without
            names are ``b1``, ``b2`` and so on.
        reduced_form : fitted result or pair
            Anything with ``params`` and ``cov_params()``, a linearmodels or pyfixest result, or
            ``(estimates, cov)``.
        bounds, start, step
            As in :class:`MinimumDistance`.
        eval_env : int or patsy.EvalEnvironment, default 0
            As in :meth:`IV.from_formula`.

        Returns
        -------
        MinimumDistance
        """
        model = cls.__new__(cls)
        model._space = space = read_space(bounds, start, step)
        model.formula, model._names = as_list(formula), space.names
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        every = read_reduced_form(reduced_form)
        every.check_names(" ".join(model.formula), space.names)
        equations = [
            Equation(text, space.names, every.names, "an estimate", env, whole=False)
            for text in model.formula
        ]
        check_all_used(equations, space.names)
        for equation in equations:
            if not equation.pieces:
                raise ValueError(
                    f"{equation.text!r} has no estimate in it, so substitute it out."
                )
        kept = sorted(
            {every.names[name] for equation in equations for name in equation.pieces}
        )
        model._estimates = every.part(kept).checked()
        model._cautions = of_first_step(reduced_form, model._estimates.labels)
        parts = [
            (x, [kept.index(every.names[name]) for name in x.pieces]) for x in equations
        ]
        trial = model._estimates.values * np.array([[1.0], [1.001]])
        for equation, places in parts:
            equation.try_out(nonlinear.probes(space)[:3], trial.T[places])
        model._distance, model._jacobian = Equations(parts), None
        model._labels = [repr(equation.text) for equation in equations]
        return model

    def fit(
        self,
        method: str = "cue",
        *,
        n_jobs: int | None = None,
        progress: bool = True,
        small_sample: bool = False,
        search: str = "global",
        weight_matrix: Any = None,
        errors: str = "sandwich",
    ) -> MinimumDistanceResults:
        """Estimate the model by a global search of ``bounds``.

        Parameters
        ----------
        method : {"cue", "onestep", "twostep", "iterated"}, default "cue"
            As in :meth:`GMM.fit`. The first step weights all equations equally.
        n_jobs, progress
            As in :meth:`Results.conf_set`.
        small_sample : bool, default False
            A calibration needs the rows behind the estimates. So the tests are calibrated just if
            :meth:`from_model` has a first step that is, and otherwise True is an error.
        search : {"global", "local"}, default "global"
            ``local`` only descends from ``start``, or from the middle of ``bounds``. It is for a
            model that is too costly to survey, and every result from it says so.
        weight_matrix, errors
            As in :meth:`GMM.fit`. In small samples ``"identity"`` and ``"diagonal"`` give less
            biased estimates than the efficient weight (Altonji and Segal 1996).

        Returns
        -------
        MinimumDistanceResults

        Warns
        -----
        SearchWarning
            As in :meth:`GMM.fit`.
        CovarianceWarning
            If the estimates come from a weakly identified fit, or if the distance is far from
            linear in them. No test is then robust.
        """
        method = _checks.choice("method", method, self._methods)
        space, matched = self._space, self._matched
        is_calibrated = bool(matched and matched.calibration)
        if _checks.flag("small_sample", small_sample) and not is_calibrated:
            raise UnavailableError(_CALIBRATE_FIRST if matched else NO_ROWS)
        with working(n_jobs, progress), tally() as done:
            process = self._process()
            if isinstance(process, SolvedProcess):
                require_repeatable(process, nonlinear.probes(space))
            first, labels = np.eye(process.k), lambda: index_of_moments(self, process)
            choice = read_weighting(method, weight_matrix, errors, labels, {})
            fit = nonlinear.fitted(
                process, space, self._labels, method, first, search, choice
            )
        fit = dataclasses.replace(fit, evaluations=done.points)
        return (
            MinimumDistanceResults(self, process, fit, method)
            ._calibrate(is_calibrated)
            ._warned()
        )

    def _process(self) -> SmoothProcess:
        box = self._space.bounds, self._space.start
        if matched := self._matched:
            return MatchedProcess(self._distance, *box, matched.joined, matched.places)
        phi = self._estimates.values.ravel(), self._estimates.cov
        if isinstance(self._distance, Solver):
            return ImpliedProcess(self._distance, *box, *phi)
        return DistanceProcess(self._distance, self._jacobian, *box, *phi)
