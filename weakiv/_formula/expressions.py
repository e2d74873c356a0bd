"""Equations in parameters and data, as in ``delta * R * cg**(-gamma) - 1``."""

import ast
import builtins
import copy
import importlib
import keyword
import re
import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
from scipy import stats

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._data.frame import of_unsplit
from weakiv._formula import spellings, syntax
from weakiv._formula.parsing import split
from weakiv._formula.syntax import column_name
from weakiv._numerics.chain_rule import with_derivatives
from weakiv._numerics.derivatives import differentiate
from weakiv._typing import Array

_BRACES = re.compile(r"(?<!isin\()\{\s*[^\W\d]\w*\s*(=[^{}]*|:[\w\s]*)?\}")
_FUNCTIONS = "exp log log1p expm1 sqrt abs maximum minimum where sign sin cos tanh"
MATH = {"np": np} | {name: getattr(np, name) for name in _FUNCTIONS.split()}


class UnknownNameError(ValueError):
    """A name in an equation is no column, parameter or object of the caller's."""

    name: str


class Equation:
    """An expression, or ``left = right``, with its data cut out as ``pieces``.

    With ``whole``, a piece is a largest part that has no parameter, so that it is
    computed only once. Otherwise it is a single name. ``dated`` says that the rows have
    times, for ``lag``, ``lead`` and ``diff``. ``source`` is read in place of the user's text.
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
        dated: bool = False,
        source: str | None = None,
    ) -> None:
        self.text, self.params, self.pieces = text.strip(), list(params), list[str]()
        self._known, self._whole, self._moved_parameters = known, whole, False
        # A parameter may be called lambda.
        self._spelled = {f"{n}_" if keyword.iskeyword(n) else n: n for n in params}
        tree = self._parse((source or text).strip())
        self.used: set[str] = set()
        self.names: dict[str, Any] = {}
        self.is_in_diff = bool(syntax.diffs_around_first(tree, known))
        if dated:
            tree = self._lagged_inside(tree)
        self._variables = {id(node) for node in syntax.variables(tree)}
        data = syntax.misplaced(tree)
        for node in ast.walk(tree):
            self._resolve(node, kind, env, data)
        self.code = ast.unparse(self._cut(tree))
        if self._moved_parameters and not self.is_elementwise:
            raise ValueError(
                f"{self.text!r} lags a parameter, and calls a function that may mix rows. "
                "Apply lag() to each column instead."
            )
        del self._known, self._variables

    def _parse(self, text: str) -> ast.expr:
        if found := _BRACES.search(text):
            raise ValueError(
                f"{self.text!r} has {found[0]} in braces, as Stata does. Write the parameter's "
                "name without them, and name it in bounds."
            )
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
        syntax.require_parentheses(tree, source)
        for node in [
            x for x in ast.walk(tree) if isinstance(x, ast.BinOp) and syntax.is_sum(x)
        ]:
            # Conditions count as 0 and 1, and NumPy would take the sum of two for their 'or'.
            if isinstance(node.left, ast.Compare) and self._has_parameter(node):
                node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return syntax.balanced(tree)

    def _lagged_inside(self, node: Any) -> Any:
        """Turn the lag of a residual into the residual of the lagged data."""
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self._lagged_inside(x) for x in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self._lagged_inside(child))
        name = syntax.function_name(node)
        if name not in syntax.BY_CALENDAR or not self._has_parameter(node):
            return node
        if not node.args or not self._has_parameter(node.args[0]):
            raise ValueError(
                f"In {self.text!r}, a number of periods is a parameter. Fix it."
            )
        self._moved_parameters = True
        move = ast.Name("lead" if name == "lead" else "lag", ast.Load())

        def moved(part: Any) -> Any:
            names = syntax.mentioned(part) if isinstance(part, ast.expr) else set()
            if names & set(self._known) and not self._has_parameter(part):
                return ast.Call(move, [part, *node.args[1:]], node.keywords)
            for field, child in ast.iter_fields(part):
                if isinstance(child, list):
                    setattr(part, field, list(map(moved, child)))
                elif isinstance(child, ast.AST) and field != "func":
                    setattr(part, field, moved(child))
            return part

        earlier = moved(copy.deepcopy(node.args[0]))
        return (
            ast.BinOp(node.args[0], ast.Sub(), earlier) if name == "diff" else earlier
        )

    def _has_parameter(self, node: ast.AST) -> bool:
        return not syntax.mentioned(node).isdisjoint(self._spelled)

    def _resolve(
        self,
        node: ast.AST,
        kind: str,
        env: patsy.EvalEnvironment,
        data: set[Any],
    ) -> None:
        """Note what a name stands for. One in ``data`` cannot be a function."""
        name, function = column_name(node), syntax.function_name(node)
        if function is not None and name is None:
            self._resolve_call(node, function, env)
        if id(node) not in self._variables:
            return
        if name in self._spelled:
            if self._spelled[name] in self._known:
                raise ValueError(
                    f"{name!r} is both a parameter and {kind}. Rename the parameter, or if it is a "
                    "coefficient of xb(), give that a prefix."
                )
            self.used.add(self._spelled[name])
            return
        if name in self._known:
            return
        for known in env.namespace, MATH, vars(builtins):
            if name in known and not (name in data and callable(known[name])):
                self.names[name] = known[name]
                return
        others = [*self._known, *self.params]
        mend = spellings.of_code(self.text, others) or (
            of_unsplit(self._known).strip()
            or _checks.nearest(name, others).strip()
            or f"There are {_checks.listed(self._known)}."
        )
        error = UnknownNameError(
            f"{name!r} in {self.text!r} is neither {kind} nor a parameter in bounds. {mend}"
        )
        error.name = str(name)
        raise error

    def _resolve_call(self, node: Any, name: str, env: patsy.EvalEnvironment) -> None:
        if (
            self._whole
            and not self._has_parameter(node)
            and syntax.mentioned(node) & set(self._known)
        ):
            return  # it is part of a piece
        own = env.namespace.get(name)
        if (
            name in MATH
            and getattr(own, "__module__", None) == "math"
            and self._whole
            and self._has_parameter(node)
        ):
            own = None  # which takes one number
        for function in (
            own,
            (MATH | {"I": np.asarray}).get(name),
            getattr(builtins, name, None),
        ):
            if callable(function):
                # A parameter may have the same name.
                node.func.id = f"_{name}" if name in self._spelled else name
                self.names[node.func.id] = function
                return
        mend = spellings.of_code(self.text, list(self._known))
        if name in syntax.BY_CALENDAR and self._whole:
            for inner in node.args[:1]:  # a misspelt column is the likelier cause
                for part in ast.walk(inner):
                    self._resolve(part, "a column", env, set())
            mend = "Lags are of columns of data, and need time= and for a panel unit=."
        raise ValueError(
            f"There is no function {name!r}, which {self.text!r} calls. "
            + (mend or f"{spellings.of_function(name)}.")
        )

    def _cut(self, node: Any, *, callee: bool = False) -> Any:
        if isinstance(node, ast.expr) and not callee:
            inside = {
                column_name(x) for x in ast.walk(node) if id(x) in self._variables
            }
            plain = not inside & self._spelled.keys() and not isinstance(
                node, ast.Tuple | ast.List | ast.Slice
            )
            has_data = any(name in self._known for name in inside)
            if (id(node) in self._variables and column_name(node) in self._known) or (
                self._whole and plain and has_data
            ):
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

    def with_sums(
        self, sums: Mapping[str, list[tuple[str, int]]], params: list[str]
    ) -> "Equation":
        """Return the equation in other parameters, with sums in place of parts of its code.

        Each sum lists the name of a parameter with the place of the piece that it multiplies.
        """
        used = {name: x for x, name in self._spelled.items() if name in self.used}
        spelled = {n: used.get(n, f"_coefficient{j}") for j, n in enumerate(params)}
        code = self.code
        for part, terms in sums.items():
            total = " + ".join(f"{spelled[name]} * _piece{i}" for name, i in terms)
            code = re.sub(rf"{re.escape(part)}\b", f"({total or 0.0})", code)
        tree = syntax.balanced(ast.parse(code, mode="eval").body)
        own = {
            "code": ast.unparse(tree),
            "_spelled": {x: n for n, x in spelled.items()},
        }
        other = object.__new__(Equation)
        other.__setstate__(self.__getstate__() | own)
        return other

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

    def _evaluate(self, theta: Any, pieces: Any, **more: Any) -> Any:
        names = (
            {"I": np.asarray}
            | self.names
            | dict(zip(self._spelled, theta, strict=True))
        )
        names |= {f"_piece{i}": piece for i, piece in enumerate(pieces)}
        with np.errstate(all="ignore"):
            return eval(self._compiled, names | more)

    def _singly(self, theta: Array, pieces: Array) -> Array:
        out = np.empty((len(theta), pieces.shape[1]))
        try:
            for row, point in zip(out, theta, strict=True):
                if self._whole:
                    row[:] = self._evaluate(point, pieces.copy())
                else:
                    row[:] = [self._evaluate(point, column) for column in pieces.T]
        except (TypeError, ValueError, AttributeError) as error:
            cause = str(error)
            if syntax.words(ast.parse(self.code)) & syntax.BY_POSITION:
                cause = "to lag a residual, write lag(...), and pass time= and for a panel unit=."
            raise ValueError(f"Cannot evaluate {self.text!r}: {cause}") from error
        return out

    def _together(self, theta: Array, pieces: Array) -> Array:
        values = self._evaluate(theta.T[..., None], pieces)
        return np.broadcast_to(values, (len(theta), pieces.shape[1]))

    def differentiated(
        self, theta: Array, pieces: Array, along: list[int]
    ) -> tuple[Array, list[Any]]:
        """Return the values, and their exact derivatives, which broadcast to the same shape."""
        plain = {"I": lambda x: x} if self.names.get("I") is np.asarray else {}
        with np.errstate(all="ignore"):
            values, slopes = with_derivatives(
                lambda x: self._evaluate(x, pieces, **plain), theta.T[..., None], along
            )
        return np.broadcast_to(values, (len(theta), pieces.shape[1])), slopes

    def expansion(self, theta: Array, pieces: Array, ranges: Any) -> Array:
        """Return the values at one point on top of their derivatives, (1 + p, n).

        ``ranges`` serves numerical derivatives, where there are no exact ones.
        """
        at = theta[None]
        if self.is_differentiable(pieces[:, :1]):
            values, slopes = self.differentiated(at, pieces, list(range(len(theta))))
            return np.vstack(np.broadcast_arrays(values, *slopes))
        found = differentiate(
            lambda x: self(x, pieces)[:, None], at, ranges, slice(None)
        )
        return np.vstack([self(at, pieces), found[0, :, 0]])

    def is_differentiable(self, pieces: Array) -> bool:
        """Tell whether every function that a parameter passes through has a known derivative."""
        count = len(self._spelled)
        try:
            if self.is_elementwise:
                self.differentiated(np.ones((1, count)), pieces, list(range(count)))
        except TypeError:
            return False
        return self.is_elementwise

    @cached_property
    def is_linear(self) -> bool:
        """Whether the code is linear in the parameters."""
        tree = ast.parse(self.code, mode="eval").body
        return self.is_elementwise and syntax.degree(tree, self._spelled) <= 1

    def try_out(self, theta: Array, pieces: Array) -> None:
        """Refuse code that cannot be evaluated."""
        self._singly(theta, pieces)

    @cached_property
    def is_elementwise(self) -> bool:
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
        return (self._together if self.is_elementwise else self._singly)(theta, pieces)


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
