"""Equations in parameters and data, as in ``delta * R * cg**(-gamma) - 1``."""

import ast
import builtins
import importlib
import keyword
import re
import types
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import patsy
from scipy import stats

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._design.factors import column_name
from weakiv._design.formula import split
from weakiv._typing import Array

_FUNCTIONS = "exp log log1p expm1 sqrt abs maximum minimum where sign sin cos tanh"
MATH = {"np": np} | {name: getattr(np, name) for name in _FUNCTIONS.split()}


class Equation:
    """An expression, or ``left = right``, with its data cut out as ``pieces``.

    With ``whole``, a piece is a largest part that has no parameter, so that it is
    computed only once. Otherwise it is a single name.
    """

    def __init__(
        self,
        text: str,
        params: Sequence[str],
        known: Collection[Any],
        kind: str,
        env: patsy.EvalEnvironment,
        *,
        whole: bool,
    ) -> None:
        self.text, self.params, self.pieces = text.strip(), list(params), list[str]()
        self._known, self._whole = known, whole
        # A parameter may be called lambda.
        self._spelled = {f"{n}_" if keyword.iskeyword(n) else n: n for n in params}
        tree = self._parse()
        self.used: set[str] = set()
        self.names: dict[str, Any] = {}
        for node in ast.walk(tree):
            self._resolve(node, kind, env)
        self.code = ast.unparse(self._cut(tree))
        del self._known

    def _parse(self) -> ast.expr:
        text = self.text
        for spelled, name in self._spelled.items():
            text = (
                re.sub(rf"\b{re.escape(name)}\b", spelled, text)
                if spelled != name
                else text
            )
        sides = split(re.sub(r"([<>!=])=", "\\1\0", text), "=")
        source = " - ".join(f"({side})" for side in sides).replace("\0", "=")
        try:
            tree = ast.parse(source if len(sides) < 3 else "=", mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"Cannot read the equation {self.text!r}. Write a Python expression, or "
                "two with '=' between them."
            ) from None
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise ValueError(f"{self.text!r} uses '^'. For a power, write '**'.")
        return tree

    def _resolve(self, node: ast.AST, kind: str, env: patsy.EvalEnvironment) -> None:
        name = column_name(node)
        if name in self._spelled:
            if self._spelled[name] in self._known:
                raise ValueError(
                    f"{name!r} is both a parameter and {kind}. Rename the parameter."
                )
            self.used.add(self._spelled[name])
        elif name is None or name in self._known or name in ("Q", "I"):
            return
        elif name in env.namespace or name in MATH:
            self.names[name] = env.namespace.get(name, MATH.get(name))
        elif not hasattr(builtins, name):
            raise ValueError(
                f"{name!r} in {self.text!r} is neither {kind} nor a parameter in bounds."
                + (
                    _checks.nearest(name, [*self._known, *self.params])
                    or f" There are {_checks.listed(self._known)}."
                )
            )

    def _cut(self, node: Any, *, callee: bool = False) -> Any:
        if isinstance(node, ast.expr) and not callee:
            inside = {column_name(x) for x in ast.walk(node)}
            plain = not inside & self._spelled.keys() and not isinstance(
                node, ast.Tuple | ast.List | ast.Slice
            )
            has_data = any(name in self._known for name in inside)
            if column_name(node) in self._known or (self._whole and plain and has_data):
                self.pieces.append(
                    ast.unparse(node) if self._whole else column_name(node)
                )
                return ast.Name(f"_piece{len(self.pieces) - 1}")
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self._cut(x) for x in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self._cut(child, callee=field == "func"))
        return node

    def __getstate__(self) -> dict[str, Any]:
        # The caller's objects that only the pieces used stay behind.
        used = {column_name(node) for node in ast.walk(ast.parse(self.code))}
        names = {n: x for n, x in self.names.items() if n in used}
        modules = {
            n: x.__name__ for n, x in names.items() if isinstance(x, types.ModuleType)
        }
        names = {n: x for n, x in names.items() if n not in modules}
        own = {n: getattr(self, n) for n in ("text", "code", "_spelled", "_whole")}
        return own | {"names": names, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({n: state[n] for n in ("text", "code", "_spelled", "_whole")})
        modules = {n: importlib.import_module(x) for n, x in state["modules"].items()}
        self.names = state["names"] | modules

    @cached_property
    def _compiled(self) -> types.CodeType:
        return compile(self.code, "<formula>", "eval")

    def _evaluate(self, theta: Any, pieces: Any) -> Any:
        names = (
            self.names
            | dict(zip(self._spelled, theta, strict=True))
            | {"I": np.asarray}
        )
        names |= {f"_piece{i}": piece for i, piece in enumerate(pieces)}
        with np.errstate(all="ignore"):
            return eval(self._compiled, names)

    def _singly(self, theta: Array, pieces: Array) -> Array:
        out = np.empty((len(theta), pieces.shape[1]))
        try:
            for row, point in zip(out, theta, strict=True):
                if self._whole:
                    row[:] = self._evaluate(point, pieces.copy())
                else:
                    row[:] = [self._evaluate(point, column) for column in pieces.T]
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"Cannot evaluate {self.text!r}: {error}") from error
        return out

    def _together(self, theta: Array, pieces: Array) -> Array:
        values = self._evaluate(theta.T[..., None], pieces)
        return np.broadcast_to(values, (len(theta), pieces.shape[1]))

    def try_out(self, theta: Array, pieces: Array) -> None:
        """Refuse code that cannot be evaluated."""
        self._singly(theta, pieces)

    @cached_property
    def _elementwise(self) -> bool:
        """Whether the code treats each row and each parameter value on its own.

        That is read from the code. Trials could pass where a sum or a mean underflows.
        """
        nodes = list(ast.walk(ast.parse(self.code, mode="eval").body))
        callees = {
            id(x) for n in nodes if isinstance(n, ast.Call) for x in ast.walk(n.func)
        }
        for node in nodes:
            if isinstance(node, ast.Call):
                named = {keyword.arg for keyword in node.keywords} - {"loc", "scale"}
                plain = not named and _is_elementwise(self._value(node.func))
            elif id(node) in callees or not isinstance(node, ast.expr):
                plain = not isinstance(node, ast.MatMult | ast.Not | ast.In | ast.NotIn)
            elif isinstance(node, ast.Attribute):  # np.pi, but not x.T or x.size
                plain = isinstance(self._value(node), float)
            elif isinstance(node, ast.Name):
                plain = np.ndim(self.names.get(node.id, 0)) == 0
            elif isinstance(node, ast.Compare):
                plain = len(node.ops) == 1
            else:
                plain = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Constant)
            if not plain:
                return False
        return True

    def _value(self, node: ast.expr) -> Any:
        """Return the caller's object that a dotted name stands for, or None."""
        if isinstance(node, ast.Attribute):
            return getattr(self._value(node.value), node.attr, None)
        known = {"I": np.asarray, "abs": np.abs} | self.names
        return known.get(node.id) if isinstance(node, ast.Name) else None

    def __call__(self, theta: Array, pieces: Array) -> Array:
        """Return the values, (N, L), for N parameter values and L columns of pieces."""
        return (self._together if self._elementwise else self._singly)(theta, pieces)


def _is_elementwise(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.signature is None
    law = getattr(function, "__self__", None)
    if isinstance(getattr(law, "dist", law), stats.rv_continuous):  # frozen, or not
        return function.__name__ in ("cdf", "sf", "pdf", "ppf", "logcdf", "logpdf")
    return any(function is known for known in (np.where, np.clip, np.asarray))


def as_list(formulas: Any) -> list[str]:
    """Return one formula or several as a list."""
    found = [formulas] if isinstance(formulas, str) else formulas
    if (
        not isinstance(found, Sequence)
        or not found
        or not all(isinstance(x, str) for x in found)
    ):
        raise TypeError(
            "formula must be text, or a list with the text of each equation."
        )
    return list(found)


def check_all_used(equations: Sequence[Equation], params: Sequence[str]) -> None:
    """Refuse a parameter that no equation mentions."""
    for name in params:
        if not any(name in equation.used for equation in equations):
            raise ValueError(
                f"The parameter {name!r} is in no equation. Remove it from bounds."
            )
