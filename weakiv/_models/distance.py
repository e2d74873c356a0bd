"""Minimum distance."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._diagnostics.sample_size import NO_ROWS
from weakiv._estimators import nonlinear
from weakiv._exceptions import UnavailableError
from weakiv._formula.expressions import Equation, as_list, check_all_used
from weakiv._models import callbacks
from weakiv._models.base import Model
from weakiv._models.solver import Solver, require_repeatable
from weakiv._moments.nonlinear.distance import DistanceProcess
from weakiv._moments.nonlinear.implied import ImpliedProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._options.bounds import read_space
from weakiv._options.estimates import from_results, read_estimates
from weakiv._results.fits.nonlinear import METHODS, MinimumDistanceResults
from weakiv._typing import Array
from weakiv._work import tally, working


class MinimumDistance(Model):
    r"""Structural parameters that solve :math:`f(\theta, \phi) = 0`.

    :math:`\hat\phi` holds reduced-form estimates with covariance V. The covariance of
    the distance and of its derivatives comes by the delta method,
    :math:`\Sigma(\theta, \theta') = f_\phi(\theta) V f_\phi(\theta')'`. In an explicit
    model, :math:`\hat\phi - b(\theta)`, that is V itself.

    Parameters
    ----------
    distance : callable
        ``distance(theta, phi)`` returns an array of shape (k,). ``theta`` is an array
        in the order of ``bounds``, and ``phi`` an array shaped like ``estimates``.
    estimates : array_like
        :math:`\hat\phi`. A matrix, such as a VAR's ``params``, is read row by row.
    cov : array_like
        V. If both have labels, they are matched by label.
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
        self._space = read_space(bounds, start, step)
        self._estimates = read_estimates(estimates, cov)
        phi = self._estimates.values
        self._names = self._space.names
        callbacks.checked(distance, "distance", "distance(theta, phi)")
        first = np.asarray(
            callbacks.first_values(
                distance, "distance", nonlinear.probes(self._space), phi.copy()
            )
        )
        if first.squeeze().ndim > 1:
            raise ValueError(
                f"distance returned shape {first.shape}, and must return (k,). Flatten it."
            )
        self._distance: Any = Function(distance, "distance", (first.size,), phi.shape)
        self._jacobian = jacobian and Function(
            callbacks.checked(jacobian, "jacobian", "jacobian(theta, phi)"),
            "jacobian",
            (first.size, len(bounds)),
            phi.shape,
        )
        self._labels = [f"moment {j + 1}" for j in range(first.size)]

    @classmethod
    def from_model(
        cls,
        solve: Callable[[Any], Any],
        estimates: Any,
        cov: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        start: Any = None,
        step: float | None = None,
        no_solution: type[Exception] | tuple[type[Exception], ...] = (),
    ) -> "MinimumDistance":
        r"""Match estimates with the values that a model implies.

        .. math:: g(\theta) = \hat\phi - b(\theta), \qquad \Sigma = V

        This is for impulse responses, covariance structures and simulated moments. The model is
        solved once for each point, by as many workers as ``n_jobs`` gives.

        Parameters
        ----------
        solve : callable
            ``solve(theta)`` returns :math:`b(\theta)`, shaped like ``estimates``. If both have
            labels, they are matched by label. ``theta`` is an array in the order of ``bounds``.
            A result with any NaN says that there is no solution, and the point is then outside
            the parameter space.
        estimates, cov, bounds, start, step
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
        model = cls.__new__(cls)
        model._space = space = read_space(bounds, start, step)
        model._names, model._jacobian = space.names, None
        model._estimates = read_estimates(estimates, cov)
        model._distance = Solver.of(solve, estimates, cov, no_solution)
        model._labels = [
            f"estimate {j + 1}" for j in range(model._estimates.values.size)
        ]
        return model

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
        return cls(
            distance,
            *from_results(reduced_form),
            bounds,
            jacobian=jacobian,
            start=start,
            step=step,
        )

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
        every = read_estimates(*from_results(reduced_form))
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
        model._estimates = every.part(kept)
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
    ) -> MinimumDistanceResults:
        """Estimate the model by a global search of ``bounds``.

        Parameters
        ----------
        method : {"cue", "onestep", "twostep", "iterated"}, default "cue"
            As in :meth:`GMM.fit`. The first step weights all equations equally.
        n_jobs, progress
            As in :meth:`Results.conf_set`.
        small_sample : bool, default False
            True is an error: a calibration needs the rows behind the estimates.
        search : {"global", "local"}, default "global"
            ``local`` only descends from ``start``, or from the middle of ``bounds``. It is for a
            model that is too costly to survey, and every result from it says so.

        Returns
        -------
        MinimumDistanceResults

        Warns
        -----
        SearchWarning
            As in :meth:`GMM.fit`.
        """
        method = _checks.choice("method", method, self._methods)
        if _checks.flag("small_sample", small_sample):
            raise UnavailableError(NO_ROWS)
        space, phi = self._space, self._estimates
        given = space.bounds, space.start, phi.values.ravel(), phi.cov
        process: SmoothProcess
        with working(n_jobs, progress), tally() as done:
            if isinstance(self._distance, Solver):
                process = ImpliedProcess(self._distance, *given)
                require_repeatable(process, nonlinear.probes(space))
            else:
                process = DistanceProcess(self._distance, self._jacobian, *given)
            first = np.eye(process.k)
            fit = nonlinear.fitted(process, space, self._labels, method, first, search)
        fit = dataclasses.replace(fit, evaluations=done.points)
        return MinimumDistanceResults(self, process, fit, method)


@dataclasses.dataclass
class Function:
    """A user's function of the parameters and the estimates."""

    function: Callable[[Any, Any], Any]
    argument: str
    shape: tuple[int, ...]
    phi_shape: tuple[int, ...]

    def __call__(self, theta: Array, estimates: Array) -> Array:
        out = np.empty((len(theta), len(estimates), *self.shape))
        with np.errstate(all="ignore"):
            for i, j in np.ndindex(out.shape[:2]):
                phi = estimates[j].reshape(self.phi_shape).copy()
                out[i, j] = callbacks.call(
                    self.function, self.argument, self.shape, theta[i], phi
                )
        return out.transpose(0, *range(out.ndim - 1, 0, -1))


@dataclasses.dataclass
class Equations:
    """Equations, each with the places of its estimates."""

    parts: list[tuple[Equation, list[int]]]

    @property
    def is_vectorised(self) -> bool:
        """Whether many points are evaluated at once."""
        return all(equation.is_elementwise for equation, _ in self.parts)

    def __call__(self, theta: Array, estimates: Array) -> Array:
        return np.stack(
            [f(theta, estimates.T[places]) for f, places in self.parts], axis=1
        )
