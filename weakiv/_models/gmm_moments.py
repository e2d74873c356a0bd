"""A GMM model's moments, from a function or from formulas, as arrays (N, k, n)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from weakiv._cache import cached_property
from weakiv._design.triangle import quick_inverse_root, r_factor
from weakiv._formula.expressions import Equation
from weakiv._models import callbacks
from weakiv._moments.nonlinear.slopes import ResidualSlopes
from weakiv._typing import Array

EXAMPLE = "Write it as 'residual ~ instruments'."


@dataclasses.dataclass
class Function:
    """A user's function of the parameters and the data, on some ``rows`` and times ``weights``."""

    function: Callable[[Any, Any], Any]
    argument: str
    shape: tuple[int, ...]
    data: Any
    rows: Array | None = None
    weights: Array | None = None

    def __call__(self, theta: Array) -> Array:
        out = np.empty((len(theta), *self.shape[::-1]))
        with np.errstate(all="ignore"):
            for row, point in zip(out, theta, strict=True):
                row[:] = callbacks.call(
                    self.function, self.argument, self.shape, point, self.data
                ).T
            if self.rows is not None:
                out = out[..., self.rows]
            return out if self.weights is None else out * self.weights

    def on_rows(self, rows: Array) -> "Function":
        """Return the function of only these rows of a table or array."""
        count, data = self.shape[0], self.data
        kept = rows if self.rows is None else self.rows[rows]

        def cut(values: Any) -> Any:
            if isinstance(values, pd.DataFrame | pd.Series) and len(values) == count:
                return values.iloc[kept]
            is_long = isinstance(values, np.ndarray) and values.shape[:1] == (count,)
            return values[kept] if is_long else values

        if isinstance(data, dict):
            data = {name: cut(values) for name, values in data.items()}
        else:
            data = tuple(map(cut, data)) if type(data) is tuple else cut(data)
        weights = None if self.weights is None else self.weights[rows]
        shape = (len(rows), *self.shape[1:])
        return _Tentative(self.function, self.argument, shape, data, None, weights)


class _Tentative(Function):
    """A function on rows that its author did not give it. If it fails, its values are NaN."""

    def __call__(self, theta: Array) -> Array:
        try:
            return super().__call__(theta)
        except Exception:
            return np.full((len(theta), *self.shape[::-1]), np.nan)


class Equations:
    """Residuals times instruments: each equation, with its pieces and its instruments.

    If the equations have rows of their own, ``present`` marks those, (equations, n). In any other
    row an equation's instruments are zero.
    """

    present: Array | None = None

    def __init__(
        self, parts: list[tuple[Equation, Array, Array]], present: Array | None = None
    ) -> None:
        self.parts, self.present = parts, present

    @cached_property
    def is_linear(self) -> bool:
        """Whether all the residuals are linear in the parameters."""
        return all(f.is_linear for f, *_ in self.parts) and self.is_differentiable

    def at_zero(self, p: int) -> list[Array]:
        """Return each equation's residuals on top of their derivatives, (1 + p, n), at zero."""
        return [f.expansion(np.zeros(p), pieces, None) for f, pieces, _ in self.parts]

    def expansion(self, place: int, theta: Array, ranges: Array) -> Array:
        """Return the same for one equation at any point."""
        equation, pieces, _ = self.parts[place]
        return equation.expansion(theta, pieces, ranges)

    def instruments(self, weights: Array | None) -> list[Array]:
        """Return each equation's instruments, times the roots of the weights that they hold."""
        return [z if weights is None else z / np.sqrt(weights) for *_, z in self.parts]

    @property
    def is_vectorised(self) -> bool:
        """Whether many points are evaluated at once."""
        return all(equation.is_elementwise for equation, *_ in self.parts)

    def first_weight(self, weights: Array | None) -> Array:
        """Return a root of the inverse of Z'Z."""
        roots = []
        for z in self.instruments(weights):
            quick = quick_inverse_root(z.T)
            roots.append(np.linalg.pinv(r_factor(z.T)).T if quick is None else quick)
        return linalg.block_diag(*roots)

    def on_rows(self, rows: Array) -> "Equations":
        """Return the equations of only these rows."""
        return Equations([(f, x[:, rows], z[:, rows]) for f, x, z in self.parts])

    def residuals(self, theta: Array) -> list[Array]:
        """Return each equation's residuals, (N, n)."""
        return [equation(theta, pieces) for equation, pieces, _ in self.parts]

    def __call__(self, theta: Array) -> Array:
        return self._terms(self.residuals(theta))

    @cached_property
    def is_differentiable(self) -> bool:
        """Whether ``differentiated`` applies."""
        return all(f.is_differentiable(pieces[:, :1]) for f, pieces, _ in self.parts)

    def differentiated(
        self, theta: Array, along: list[int], speeds: Array
    ) -> tuple[Array, ResidualSlopes]:
        """Return the terms, and their derivatives along some parameters times ``speeds``."""
        residuals, slopes = [], []
        for equation, pieces, _ in self.parts:
            values, each = equation.differentiated(theta, pieces, along)
            stacked = np.empty((len(theta), len(along), pieces.shape[1]))
            for i, j in enumerate(along):
                np.multiply(each[i], speeds[:, j, None], out=stacked[:, i])
            residuals.append(values)
            slopes.append(stacked)
        instruments = [z for *_, z in self.parts]
        return self._terms(residuals), ResidualSlopes(slopes, instruments)

    def _terms(self, residuals: list[Array]) -> Array:
        with np.errstate(all="ignore"):
            pairs = zip(residuals, self.parts, strict=True)
            terms = [e[:, None] * z for e, (*_, z) in pairs]
        return terms[0] if len(terms) == 1 else np.hstack(terms)
