"""The rows that a ``subset`` selects: a mask, or a query as for ``DataFrame.query``."""

import ast
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._data import suspects
from weakiv._data.frame import Frame
from weakiv._data.order import disorder
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import syntax

_NEGATES = re.compile(r"!=|~|\bnot\b")


def subset_of(frame: Frame, subset: Any, names: Mapping[str, Any]) -> Frame:
    """Return the frame of those rows. ``names`` holds what a query calls ``@name``."""
    if subset is None:
        return frame
    if isinstance(subset, str) and subset not in frame.names:
        subset = _query(frame, subset, names)
    mask = frame.vector(subset, "subset")
    if mask.dtype.kind != "b":
        raise ValueError(
            "subset must be a boolean mask with one value per row, or a query such as "
            "'age > 30'. For a column of 0 and 1, write 'keep == 1'."
        )
    return frame.keep(mask.to_numpy(dtype=bool, na_value=False))


def _query(frame: Frame, text: str, names: Mapping[str, Any]) -> Any:
    columns = {
        name: frame.column(name).array
        for name in frame.names
        if isinstance(name, str)
        and re.search(rf"(?<![\w@.]){re.escape(name)}(?!\w)", text)
    }
    table = pd.DataFrame(columns, frame.labels)
    for name in _conditions(text) & set(table):
        table[name] = _as_condition(table[name], text)
    own = {x: names[x] for x in re.findall(r"@(\w+)", text) if x in names}
    try:
        found = table.eval(
            text,
            engine="python",
            local_dict=own,
            global_dict={},
            resolvers=[{"np": np}],
        )
    except NameError as error:
        if "local variable" not in str(error):
            raise frame.unknown(str(error).split("'")[1]) from None
        raise ValueError(f"Cannot evaluate subset={text!r}: {error}.") from None
    except Exception as error:
        raise ValueError(
            f"Cannot evaluate subset={text!r}: {error}. Write it as for "
            "DataFrame.query, such as 'age > 30 and state == \"TX\"'."
        ) from None
    if np.ndim(found) != 1:
        raise ValueError(
            f"subset={text!r} gives no answer for each row. To compare, write '=='."
        )
    _check(text, table, found, own, frame)
    return found


def _tree(text: str) -> ast.AST:
    """Return a query's syntax tree, or an empty one. In pandas, & and | mean 'and' and 'or'."""
    plain = re.sub(r"`([^`]*)`", lambda x: f"Q({x[1]!r})", text).replace("@", "")
    try:
        return ast.parse(
            plain.replace("&", " and ").replace("|", " or ").strip(), mode="eval"
        )
    except SyntaxError:
        return ast.Constant(None)


def _conditions(text: str) -> set[Any]:
    """Return the names that a query takes as true or false."""
    found: list[ast.AST] = []
    for node in ast.walk(_tree(text)):
        if isinstance(node, ast.BoolOp):
            found += node.values
        elif isinstance(node, ast.UnaryOp) and isinstance(
            node.op, ast.Not | ast.Invert
        ):
            found.append(node.operand)
    return set(map(syntax.column_name, found))


def _as_condition(column: pd.Series, text: str) -> pd.Series:
    """Return a column of 0 and 1 as true and false, since pandas would work on its bits."""
    if column.dtype.kind not in "iuf":
        return column
    if not column.dropna().isin([0, 1]).all():
        raise ValueError(
            f"subset={text!r} takes {column.name!r} as true or false, and it holds other numbers "
            f"than 0 and 1. Compare it, as in '{column.name} > 0'."
        )
    return column.astype("boolean")


def _check(
    text: str, table: pd.DataFrame, found: Any, own: Mapping[str, Any], frame: Frame
) -> None:
    """Refuse or warn of a query that runs, but cannot mean what it says."""
    tree = _tree(text)
    for node in ast.walk(tree):
        for side, other in itertools.permutations(_compared(node), 2):
            name, value = syntax.column_name(side), _value(other, own)
            if name in table and value is not None:
                if isinstance(node, ast.Compare):
                    _same_type(text, table[name], value)
                suspects.check_compared(table[name], [value], repr(name))
    words = syntax.words(tree)
    if (
        words & syntax.BY_POSITION
        and "groupby" not in words
        and (why := disorder(frame))
    ):
        warn(
            f"subset={text!r} takes each row and the next as consecutive periods, but "
            f"{why.cause}. Make the mask yourself.",
            DataWarning,
        )
    if _NEGATES.search(text) and not words & syntax.HANDLES_MISSING:
        kept = table[pd.Series(found).to_numpy(bool, na_value=False)]
        for name in kept.columns[kept.isna().any()][:1]:
            warn(
                f"subset={text!r} keeps rows in which {name!r} is missing, as pandas does. "
                f"To drop them, add 'and {name}.notna()'.",
                DataWarning,
            )


def _compared(node: Any) -> list[ast.expr]:
    """Return the two sides of ``a == b`` or ``a.isin(b)``, and nothing for other code."""
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return [node.left, *node.comparators]
    method = node.func if isinstance(node, ast.Call) else None
    if isinstance(method, ast.Attribute) and method.attr in ("isin", "eq", "ne"):
        return [method.value, *node.args[:1]]
    return []


def _value(node: ast.expr, own: Mapping[str, Any]) -> Any:
    """Return a literal or the caller's object, and None for other code."""
    try:
        return own[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
    except (KeyError, ValueError):
        return None


def _same_type(text: str, column: pd.Series, value: Any) -> None:
    values = list(value) if isinstance(value, list | tuple | set) else [value]
    numeric = column.dtype.kind in "iuf"
    texts = pd.api.types.is_string_dtype(column.dropna())
    if values and (
        (numeric and all(isinstance(x, str) for x in values))
        or (texts and all(isinstance(x, int | float) for x in values))
    ):
        kind, mend = ("numbers", "Remove the") if numeric else ("text", "Add")
        raise ValueError(
            f"In subset={text!r}, {column.name!r} holds {kind}, and never equals {value!r}. "
            f"{mend} quotes."
        )
