r"""Exact derivatives of code that treats each element on its own, by the chain rule.

Each operation :math:`v = f(a, b)` notes its partial derivatives. Going through them backwards gives

.. math:: \frac{\partial y}{\partial a} = \sum_v \frac{\partial y}{\partial v}
          \frac{\partial v}{\partial a}

for all inputs at the cost of about one more evaluation (Griewank and Walther 2008, ch. 3). At a
kink the two sides are averaged, as a central difference does. Code that calls a function without a
rule here raises a TypeError.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

_Rule = Callable[..., Any]  # takes the result and the arguments
_ONE = None  # the rule of an argument that is only added


def _larger(a: Any, b: Any) -> Any:
    return (np.sign(a - b) + 1) / 2


_POWER = (
    lambda v, a, b: b * a ** (b - 1.0),
    lambda v, a, b: v * np.log(np.where(a == 0, 1, a)),
)
_RULES: dict[Any, tuple[_Rule | None, ...]] = {
    np.add: (_ONE, _ONE),
    np.subtract: (_ONE, lambda v, a, b: -1.0),
    np.multiply: (lambda v, a, b: b, lambda v, a, b: a),
    np.divide: (lambda v, a, b: 1 / b, lambda v, a, b: -v / b),
    np.power: _POWER,
    np.maximum: (lambda v, a, b: _larger(a, b), lambda v, a, b: _larger(b, a)),
    np.minimum: (lambda v, a, b: _larger(b, a), lambda v, a, b: _larger(a, b)),
    np.positive: (_ONE,),
    np.negative: (lambda v, a: -1.0,),
    np.absolute: (lambda v, a: np.sign(a),),
    np.square: (lambda v, a: 2 * a,),
    np.sqrt: (lambda v, a: 0.5 / v,),
    np.exp: (lambda v, a: v,),
    np.expm1: (lambda v, a: np.exp(a),),
    np.log: (lambda v, a: 1 / a,),
    np.log1p: (lambda v, a: 1 / (1 + a),),
    np.sin: (lambda v, a: np.cos(a),),
    np.cos: (lambda v, a: -np.sin(a),),
    np.tanh: (lambda v, a: np.cosh(a) ** -2.0,),
    special.expit: (lambda v, a: v * special.expit(-a),),
    special.ndtr: (lambda v, a: np.exp(-a * a / 2) / np.sqrt(2 * np.pi),),
}


class _Traced(NDArrayOperatorsMixin):
    """An array that depends on the inputs, with its partial derivative in each of its arguments."""

    def __init__(
        self, value: Any, partials: list[tuple["_Traced", Any]], steps: list["_Traced"]
    ) -> None:
        self.value, self.partials, self.steps = value, partials, steps
        self.slope: Any = None  # of the final result in this
        steps.append(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **more: Any) -> Any:
        if ufunc not in _RULES or method != "__call__" or more:
            return NotImplemented
        plain = [x.value if isinstance(x, _Traced) else x for x in given]
        value = ufunc(*plain)
        partials = [
            (x, rule and rule(value, *plain))
            for x, rule in zip(given, _RULES[ufunc], strict=True)
            if isinstance(x, _Traced)
        ]
        return _Traced(value, partials, self.steps)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("This function has no rule for its derivative.")


def with_derivatives(
    function: Callable[[list[Any]], Any], inputs: Any, wanted: Sequence[int]
) -> tuple[Any, list[Any]]:
    """Return a function's value, and its derivative in each of the ``wanted`` inputs."""
    steps: list[_Traced] = []
    given = [_Traced(x, [], steps) if j in wanted else x for j, x in enumerate(inputs)]
    try:
        result = function(given)
        if not isinstance(result, _Traced):
            return result, [0.0] * len(wanted)
        result.slope = 1.0
        for step in [x for x in reversed(steps) if x.partials]:
            for argument, partial in step.partials if step.slope is not None else ():
                part = step.slope if partial is _ONE else step.slope * partial
                known = argument.slope
                argument.slope = part if known is None else known + part
        slopes = [given[j].slope for j in wanted]
        return result.value, [0.0 if x is None else x for x in slopes]
    finally:
        steps.clear()  # so that the arrays are freed at once
