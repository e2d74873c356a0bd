"""Running a factor's code on the columns of a frame.

Python has no missing truth value: ``NaN > 3`` is False. So each comparison is watched.
If one meets a missing value, the code can be run again with other answers in its place.
A row whose result depends on that answer is missing, as it would be in R.
"""

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._data import suspects
from weakiv._formula import functions, patsy_private, syntax
from weakiv._formula.learning import Learner
from weakiv._formula.namespace import Namespace
from weakiv._typing import Array

_OPERATORS = {
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Eq: operator.eq},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.NotEq: operator.ne},
}
_SIGNS: dict[type, str] = {
    ast.Invert: "~",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
}
# Methods and NumPy's functions that may answer True or False, or that look labels up.
_COMPARES = {
    *("gt", "ge", "lt", "le", "eq", "ne", "between", "isclose"),
    *("isin", "astype", "map", "replace"),
    *("greater", "greater_equal", "less", "less_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not"),
}
_ALL_ANSWERS = 4  # comparisons for which every combination of answers is tried


class Evaluation:
    """The code, ready to run on one frame.

    Attributes
    ----------
    unknown : dict
        For each comparison, the rows in which it met a missing value.
    inputs : ndarray
        Marks the rows in which a lag was missing, or a column outside the lags.
    undefined : bool
        Whether some arithmetic was invalid, as the log of -1 is.
    """

    def __init__(
        self, code: str, names: Namespace, learner: Learner, is_literal: bool
    ) -> None:
        self._code, self._is_literal = code, is_literal
        self.names, self.learner, self.size = names, learner, len(names.frame)
        self.unknown: dict[int, Array] = {}
        self.inputs, self.undefined = np.zeros(self.size, dtype=bool), False
        self._answers: Mapping[int, bool] = {}
        self._scope: dict[str, Any] = {}
        self._sites = itertools.count()
        tree = syntax.tree_of(code)
        self._variables = {id(node) for node in syntax.variables(tree)}
        self._data, self._labels = syntax.misplaced(tree), syntax.labels(tree)
        self._cells = {id(node) for node in syntax.cells(tree)}
        body = ast.Expression(self._rewritten(tree, watched=True, moved=False))
        self._compiled = compile(ast.fix_missing_locations(body), "<formula>", "eval")

    def run(self, answers: Mapping[int, bool] | None = None) -> Any:
        """Return the result, given answers to the comparisons that met missing values."""
        self._answers = answers or {}
        with np.errstate(all="ignore", invalid="call", call=self._invalid):
            return eval(self._compiled, dict(self._scope))

    def other_answers(self) -> Iterator[dict[int, bool]]:
        """Yield the answers to try."""
        sites = list(self.unknown)
        patterns: Any = itertools.product([False, True], repeat=len(sites))
        if len(sites) > _ALL_ANSWERS:
            alone = np.eye(len(sites) + 1, dtype=bool)[:, :-1]
            patterns = [*alone, *~alone]
        for pattern in patterns if sites else ():
            yield dict(zip(sites, pattern, strict=True))

    def _invalid(self, *_: Any) -> None:
        self.undefined = True

    def _rewritten(self, node: Any, *, watched: bool, moved: bool) -> Any:
        """Return the tree with each name resolved, and each comparison watched."""
        if id(node) in self._variables:
            name = syntax.column_name(node)
            if self.names.is_column(name, self._labels):
                read = self._call(self.names.column, [ast.Constant(name)])
                return read if moved else self._call(self._note, [read])
            return self._put(self.names.value(name, data=name in self._data))
        word, name = syntax.called(node), syntax.function_name(node)
        function = None if name is None else self._function(name)
        if name is not None and (kind := patsy_private.learner(function)):
            function = self.learner.transform(name, kind, self.size, moved=moved)
        moves = word in syntax.BY_POSITION or word in syntax.BY_CALENDAR
        on_numpy = word and (name or ast.unparse(node.func.value) in ("np", "numpy"))
        inner = {
            "watched": watched and word not in syntax.FILLS,
            "moved": moved or moves,
        }
        if moves:
            self._pass_gaps_on(node)
        for field, child in ast.iter_fields(node):
            if field == "func" and name is not None:
                node.func = self._put(function)
            elif isinstance(child, list):
                setattr(node, field, [self._rewritten(x, **inner) for x in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self._rewritten(child, **inner))
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return node if self._is_literal else self._operation(node)
        if moves and not moved:
            return self._call(self._note, [node])
        watch = functools.partial(self._compare, next(self._sites) if watched else None)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            compare = _OPERATORS.get(type(node.ops[0]))
            if compare is not None:
                return self._call(
                    watch, [self._put(compare), node.left, *node.comparators]
                )
        elif word in _COMPARES and on_numpy:
            return self._call(watch, [node.func, *node.args], node.keywords)
        elif word in _COMPARES:
            method = self._put(functools.partial(_method, word))
            return self._call(
                watch, [method, node.func.value, *node.args], node.keywords
            )
        elif word == "where" and on_numpy and node.args:  # NaN would count as true
            node.args[0] = self._call(watch, [self._put(_truth), node.args[0]])
        return node

    def _operation(self, node: Any) -> Any:
        """Return an operator with the meaning that it has in Stata and R."""
        fields = ["left", "right"] if isinstance(node, ast.BinOp) else ["operand"]
        sides = [getattr(node, field) for field in fields]
        if id(node) in self._cells:
            return self._call(functions.cells, sides)
        if sign := _SIGNS.get(type(node.op)):
            return self._call(functools.partial(functions.logical, sign), sides)
        if isinstance(node.op, ast.Add | ast.Sub | ast.USub):
            for field, side in zip(fields, sides, strict=True):
                if not syntax.is_sum(side):
                    setattr(node, field, self._call(functions.counted, [side]))
        return node

    def _function(self, name: str) -> Any:
        return self._scope[name] if name in self._scope else self.names.function(name)

    def _pass_gaps_on(self, call: Any) -> None:
        """Make what is lagged missing wherever a column in it is."""
        is_method = isinstance(call.func, ast.Attribute)
        inner = call.func.value if is_method else next(iter(call.args), None)
        if inner is None or syntax.column_name(inner) is not None:
            return
        if syntax.words(inner) & {
            *syntax.CHOOSES,
            *syntax.BY_POSITION,
            *syntax.BY_CALENDAR,
        }:
            return
        frame, gaps = self.names.frame, np.zeros(self.size, dtype=bool)
        for name in syntax.mentioned(inner) & set(frame.names):
            gaps |= frame.column(name).isna().to_numpy()

        def blank(value: Any) -> Any:
            if not self._is_column(value) or pd.isna(value)[gaps].all():
                return value
            column = pd.Series(value, frame.labels)
            return (column.astype(float) if column.dtype == bool else column).mask(gaps)

        wrapped = self._call(blank, [inner])
        if is_method:
            call.func.value = wrapped
        else:
            call.args[0] = wrapped

    def _put(self, value: Any) -> ast.Name:
        name = f"_value{len(self._scope)}"
        self._scope[name] = value
        return ast.Name(name, ast.Load())

    def _call(self, function: Any, args: list[Any], keywords: Any = ()) -> ast.Call:
        return ast.Call(self._put(function), args, list(keywords))

    def _note(self, value: Any) -> Any:
        if self._is_column(value):
            self.inputs |= np.asarray(pd.isna(value))
        return value

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape == (self.size,)

    def _compare(
        self, site: int | None, function: Callable[..., Any], *args: Any, **options: Any
    ) -> Any:
        method = getattr(function, "args", [""])[0]
        if method != "astype" and any(map(_is_text, args[:2])):
            args = tuple(self.names.original(x, text=True) for x in args)
            if method != "replace":
                _require_text(args)
        else:
            args = tuple(self.names.original(x, text=False) for x in args)
        result = function(*args, **options)
        columns = list(filter(self._is_column, args))
        if len(columns) == 1 and method != "astype" and not self._answers:
            name = getattr(columns[0], "name", None)
            targets = [x for x in (*args, *options.values()) if x is not columns[0]]
            suspects.check_compared(columns[0], targets, repr(name or self._code))
        if site is None or not self._is_column(result) or result.dtype.kind != "b":
            return result
        unknown = np.zeros(self.size, dtype=bool)
        for column in columns:
            unknown |= np.asarray(pd.isna(column))
        if not unknown.any():
            return result
        self.unknown[site] = self.unknown.get(site, unknown) | unknown
        answers = pd.Series(result).to_numpy(bool, na_value=False, copy=True)
        if site in self._answers:
            answers[unknown] = self._answers[site]
        return pd.Series(answers, result.index) if hasattr(result, "index") else answers


def _method(name: str, owner: Any, *args: Any, **options: Any) -> Any:
    return getattr(owner, name)(*args, **options)


def _truth(condition: Any) -> Any:
    if isinstance(condition, pd.Series) and condition.dtype.kind in "biuf":
        return condition.to_numpy(float, na_value=np.nan) != 0
    return condition


def _is_text(value: Any) -> bool:
    """Tell whether a value is a label in quotes, or several."""
    items = value if isinstance(value, list | tuple | set | dict) else [value]
    return bool(items) and all(isinstance(x, str) for x in items)


def _require_text(args: tuple[Any, ...]) -> None:
    """Refuse to compare numbers with text, which they never equal."""
    for x in args:
        if isinstance(x, pd.Series) and x.dtype.kind in "iuf":
            raise ValueError(
                f"{x.name or 'a column'!r} holds numbers, which never equal text. Remove "
                "the quotes"
            )
