"""Nonlinear GMM."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from weakiv import _checks
from weakiv._design import formula as formulas
from weakiv._design import sample
from weakiv._design.bounds import Space, read_space
from weakiv._design.dependence import ONE_WAY, read_covariance
from weakiv._design.expressions import MATH, Equation, as_list, check_all_used
from weakiv._design.frame import Frame, is_polars
from weakiv._design.triangle import r_factor
from weakiv._estimators import nonlinear
from weakiv._exceptions import CovarianceWarning, warn
from weakiv._models import callbacks
from weakiv._models.base import Model
from weakiv._moments.rows import SampleProcess
from weakiv._results.nonlinear import METHODS, GMMResults
from weakiv._results.rows import Rows
from weakiv._typing import Array
from weakiv._work import working

_EXAMPLE = "Write it as 'residual ~ instruments'."


class GMM(Model):
    r"""The generalized method of moments, for :math:`E[f(\theta, \text{data}_i)] = 0`.

    Parameters
    ----------
    moments : callable
        ``moments(theta, data)`` returns an array of shape (n, k). ``theta`` is an
        array in the order of ``bounds``.
    data : object
        Passed to ``moments``. The model keeps its own copy.
    bounds : dict
        Each parameter's name and its finite range ``(low, high)``. This box is the
        parameter space: estimates, tests and sets all search the whole of it.
    jacobian : callable, optional
        ``jacobian(theta, data)`` returns each row's derivatives, of shape (n, k, p).
        It only saves time, and is checked once against numerical derivatives.
    start : sequence or dict, optional
        One more starting point for the global search.

    See Also
    --------
    GMM.from_formula : The same model from formulas, which runs much faster.

    References
    ----------
    Stock, J. H. and J. H. Wright (2000). GMM with weak identification.
    Econometrica 68, 1055-1096.
    """

    _outcome = "GMM"

    def __init__(
        self,
        moments: Callable[[Any, Any], Any],
        data: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        jacobian: Callable[[Any, Any], Any] | None = None,
        start: Any = None,
    ) -> None:
        self._space, data = read_space(bounds, start), copy.deepcopy(data)
        self._names = self._space.names
        callbacks.checked(moments, "moments", "moments(theta, data)")
        shape = callbacks.first_values(
            moments, nonlinear.probes(self._space), data
        ).shape
        shape = (*shape, 1) if len(shape) == 1 else shape
        table = isinstance(data, pd.DataFrame) or is_polars(data)
        if (
            len(shape) != 2
            or shape[0] <= shape[1]
            or (table and shape[0] < 4 < len(data))
        ):
            raise ValueError(
                f"moments returned shape {shape}, and must return (n, k): one row per "
                "observation and one column per moment, not transposed or averaged."
            )
        self._moments: Any = Function(moments, "moments", shape, data)
        self._jacobian = jacobian and Function(
            callbacks.checked(jacobian, "jacobian", "jacobian(theta, data)"),
            "jacobian",
            (*shape, len(bounds)),
            data,
        )
        whole = table and len(data) == shape[0]
        self._frame = (
            Frame.of(data) if whole else Frame(None, pd.RangeIndex(shape[0]), False)
        )
        self._labels = [f"moment {j + 1}" for j in range(shape[1])]
        self._first, self._dropped = np.eye(shape[1]), {"missing": 0}

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        bounds: Mapping[str, tuple[float, float]],
        *,
        start: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "GMM":
        """Build the model from one or several equations.

        Parameters
        ----------
        formula : str or list of str
            Each is ``"residual ~ instruments"``. The residual is a Python expression
            in columns and parameters, or ``left = right``; NumPy's common functions
            need no prefix. The instruments are patsy, with a constant unless ``- 1``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        bounds, start
            As in :class:`GMM`.
        subset, missing, eval_env
            As in :meth:`IV.from_formula`.

        Returns
        -------
        GMM
        """
        model = cls.__new__(cls)
        model._space = space = read_space(bounds, start)
        model.formula, model._names = as_list(formula), space.names
        env = patsy.EvalEnvironment.capture(eval_env, reference=1).with_outer_namespace(
            MATH
        )
        frame = Frame.of(data).subset(subset)
        blocks: dict[str, list[formulas.Term]] = {"controls": []}
        equations = []
        for i, text in enumerate(model.formula):
            left, right = formulas.sides(text, _EXAMPLE)
            equation = Equation(
                left, space.names, frame.names, "a column", env, whole=True
            )
            blocks[f"pieces {i}"] = [(piece,) for piece in equation.pieces]
            blocks[f"instruments {i}"] = formulas.terms(right)
            equations.append(equation)
        check_all_used(equations, space.names)
        rows = sample.from_terms(blocks, frame, env, sample.Rows(missing))
        model._moments, model._jacobian = Equations(equations, rows, space), None
        model._frame, model._dropped = rows.frame, rows.dropped
        model._labels = [
            f"the instrument {name!r}"
            + (f" of equation {i + 1}" if len(equations) > 1 else "")
            for i in range(len(equations))
            for name in rows.names(f"instruments {i}")
        ]
        model._first = model._moments.first_weight()
        return model

    def fit(
        self,
        method: str = "cue",
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        center: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> GMMResults:
        r"""Estimate the model by a global search of ``bounds``.

        .. math:: \hat\theta = \arg\min_\theta g(\theta)' W g(\theta)

        Parameters
        ----------
        method : {"cue", "onestep", "twostep", "iterated"}, default "cue"
            ``cue`` takes :math:`W = \Sigma(\theta)^{-1}`. The first step's W is
            :math:`(Z'Z)^{-1}` for formulas, and the identity for a function. The
            robust tests and sets do not depend on this choice.
        cov_type : {"HC0", "HC1", "cluster", "HAC"}, default "HC0"
            The covariance of the moments.
        cov_kwds : dict, optional
            As in :meth:`IV.fit`.
        center : bool, default False
            Whether to take the moments' mean out before estimating their covariance.
        n_jobs, progress
            As in :meth:`Results.conf_set`.

        Returns
        -------
        GMMResults

        Warns
        -----
        SearchWarning
            If the search did not converge, ended on a bound, or met moments that are
            not finite.
        CovarianceWarning
            If some moments rest on one cluster, row or short spell, or are too many
            for ``center=True``.
        """
        method = _checks.choice("method", method, METHODS)
        cov = read_covariance(cov_type, cov_kwds, self._frame, ONE_WAY)
        nobs, k, space = len(self._frame), len(self._labels), self._space
        if nobs <= k:
            raise ValueError(
                f"Too few rows: {nobs}, for {k} moments. Use more rows or fewer moments."
            )
        process = SampleProcess(
            self._moments,
            (nobs, k),
            space.bounds,
            cov,
            jacobian=self._jacobian,
            start=space.start,
            center=_checks.flag("center", center),
        )
        _checks.memory(
            12 * process.point_size,
            "One evaluation of the moments",
            "Use fewer rows or moments.",
        )
        nonlinear.check(process, space, self._labels)
        with working(n_jobs, progress):
            fit = nonlinear.estimate(process, space, method, self._first)
        # As for linear IV, standard errors count parameters, and a fixed weight nothing.
        factor = cov.factor(nobs, k)
        fit = dataclasses.replace(
            fit,
            cov=fit.cov * cov.factor(nobs, process.p) / factor,
            j=fit.j * (1 if method == "cue" else factor),
        )
        res = GMMResults(self, process, fit, method, Rows(cov, self._dropped))
        for message in res._troubles:
            warn(message, CovarianceWarning)
        return res


@dataclasses.dataclass
class Function:
    """A user's function of the parameters and the data."""

    function: Callable[[Any, Any], Any]
    argument: str
    shape: tuple[int, ...]
    data: Any

    def __call__(self, theta: Array) -> Array:
        out = np.empty((len(theta), *self.shape[::-1]))
        with np.errstate(all="ignore"):
            for row, point in zip(out, theta, strict=True):
                row[:] = callbacks.call(
                    self.function, self.argument, self.shape, point, self.data
                ).T
        return out


class Equations:
    """Residuals times instruments, for all equations."""

    def __init__(
        self, equations: list[Equation], rows: sample.Sample, space: Space
    ) -> None:
        self.parts = []
        for i, equation in enumerate(equations):
            for piece in set(equation.pieces) & rows.recipe.levels.keys():
                raise ValueError(
                    f"{piece!r} holds text or categories. An equation needs numbers."
                )
            pieces, instruments = (
                rows.matrix[:, rows.block(f"{x} {i}")].T
                for x in ("pieces", "instruments")
            )
            if not len(instruments):
                raise ValueError(f"{equation.text!r} has no instruments. {_EXAMPLE}")
            equation.try_out(nonlinear.probes(space)[:3], pieces)
            self.parts.append((equation, pieces, instruments))

    def first_weight(self) -> Array:
        return linalg.block_diag(
            *(np.linalg.pinv(r_factor(z.T)).T for *_, z in self.parts)
        )

    def __call__(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.hstack(
                [f(theta, pieces)[:, None] * z for f, pieces, z in self.parts]
            )
