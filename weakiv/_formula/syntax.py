"""What can be read from a factor's code without running it."""

import ast
import keyword
import math
import re
from collections.abc import Collection
from typing import Any

from weakiv._formula import spellings

# Code that calls one of these deals with missing values itself.
FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
HANDLES_MISSING = FILLS | {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
# These take some rows' values from elsewhere, so a missing one may not matter.
CHOOSES = HANDLES_MISSING | {"where", "select", "mask", "case_when"}
# These make one figure of many rows.
POOLS = {
    *("mean", "median", "std", "var", "transform"),
    *("quantile", "percentile", "rank", "qcut"),
}
# These look at the rows next to each in the table.
BY_POSITION = {
    *("shift", "diff", "pct_change", "roll", "rolling", "ewm", "expanding", "cumsum"),
    *("ffill", "bfill", "interpolate"),
}
BY_CALENDAR = ("lag", "lead", "diff")
# Terms in a sum, of which a few hundred would pass Python's limit on recursion.
_LONG = 100


def is_name(code: str) -> bool:
    """Tell whether the code is one name, just as Python would read it."""
    return code.isascii() and code.isidentifier() and not keyword.iskeyword(code)


def tree_of(code: str) -> ast.expr:
    """Return a new syntax tree of the code."""
    try:
        tree = balanced(ast.parse(code, mode="eval").body)
    except SyntaxError:
        mend = spellings.of_code(code, []) or f"If it is a column, write Q({code!r})."
        raise ValueError(f"{code!r} is not Python code. {mend}") from None
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant()):
                raise ValueError(
                    f"{code!r} uses '^', which is not a power in Python. Write I(x**2)."
                )
    require_parentheses(tree, code)
    return tree


def require_parentheses(tree: ast.AST, code: str) -> None:
    """Refuse ``age > 30 & female``, in which Python would take ``30 & female`` first."""
    source = code.encode()  # in which the tree counts places
    for node in ast.walk(tree):
        for side in (
            [node.left, *node.comparators] if isinstance(node, ast.Compare) else ()
        ):
            if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) and not (
                source[: side.col_offset].rstrip().endswith(b"(")
                and source[side.end_col_offset :].lstrip().startswith(b")")
            ):
                raise ValueError(
                    f"In {code!r}, Python takes {ast.unparse(side)!r} before the comparison. Put "
                    "each comparison in parentheses, as in (a > 1) & (b == 2), or a mask, as in "
                    "(flags & 2) == 2."
                )


def balanced(tree: Any) -> Any:
    """Return the tree with each very long sum as a sum of short ones, so that it can be walked."""
    pending = [tree]
    while pending:
        node = pending.pop()
        terms = summands(node)
        if len(terms) > _LONG:
            size = math.isqrt(len(terms)) + 1
            parts = [_sum(terms[i : i + size]) for i in range(0, len(terms), size)]
            vars(node).update(vars(_sum([(ast.Add(), part) for part in parts])))
        pending += ast.iter_child_nodes(node)
    return tree


def summands(node: Any) -> list[tuple[ast.operator, ast.expr]]:
    """Return the terms of a sum, each after its sign."""
    terms: list[tuple[ast.operator, ast.expr]] = []
    while is_sum(node):
        terms.append((node.op, node.right))
        node = node.left
    return [(ast.Add(), node), *reversed(terms)]


def is_sum(node: Any) -> bool:
    """Tell whether the code adds or subtracts two things."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _sum(terms: list[tuple[ast.operator, ast.expr]]) -> ast.expr:
    total: ast.expr = ast.Constant(0)
    for sign, term in terms:
        total = ast.BinOp(total, sign, term)
    return total


def cells(tree: ast.AST) -> list[ast.BinOp]:
    """Return each ``a ^ b`` that stands for categories: alone, or in C(), i() or groupby()."""
    calls = [x for x in ast.walk(tree) if isinstance(x, ast.Call) and x.args]
    found = []
    pending = [tree, *(x.args[0] for x in calls if called(x) in ("C", "i", "groupby"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            found.append(node)
            pending += [node.left, node.right]
    return found


def is_categorical(tree: ast.AST) -> bool:
    """Tell whether the code marks its result as categories."""
    return function_name(tree) in ("C", "i") or tree in cells(tree)


def function_name(node: ast.AST | None) -> str | None:
    """Return the name in a call ``f(...)``, and None for any other code."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def called(node: ast.AST) -> str | None:
    """Return the last word of the callee in ``f(...)`` or ``x.f(...)``."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return function_name(node)


def words(tree: ast.AST) -> set[Any]:
    """Return the names of the functions and attributes in the code."""
    return {getattr(x, "attr", None) or function_name(x) for x in ast.walk(tree)} - {
        None
    }


def has_lags(tree: ast.AST) -> bool:
    """Tell whether the code calls ``lag``, ``lead`` or ``diff``."""
    return any(function_name(node) in BY_CALENDAR for node in ast.walk(tree))


def pools_lags(tree: ast.AST) -> bool:
    """Tell whether the code takes a mean or the like, besides ``lag``, ``lead`` or ``diff``."""
    return has_lags(tree) and bool(words(tree) & POOLS)


def argument(node: ast.AST | None, function: str) -> ast.expr | None:
    """Return the first argument, if the node is a call of this function."""
    if isinstance(node, ast.Call) and function_name(node) == function and node.args:
        return node.args[0]
    return None


def column_name(node: ast.AST | None) -> Any:
    """Return the name in ``x`` or ``Q("x")``, and None for any other code."""
    quoted = argument(node, "Q")
    if isinstance(quoted, ast.Constant):
        return quoted.value
    return node.id if isinstance(node, ast.Name) else None


def variables(tree: ast.AST) -> list[ast.AST]:
    """Return the names that the code neither calls nor binds, which may be columns."""
    nodes = list(ast.walk(tree))
    callees = {id(x.func) for x in nodes if isinstance(x, ast.Call)}
    bound = {x.arg for x in nodes if isinstance(x, ast.arg)}
    bound |= {
        x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)
    }
    return [
        node
        for node in nodes
        if column_name(node) is not None
        and id(node) not in callees
        and not (isinstance(node, ast.Name) and node.id in bound)
    ]


def mentioned(tree: ast.AST) -> set[Any]:
    """Return the names of ``variables``."""
    return set(map(column_name, variables(tree)))


def misplaced(tree: ast.AST) -> set[Any]:
    """Return the names that stand where only data makes sense.

    A function may be passed to another, as in ``x.astype(int)``.
    """
    passed = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called(node) != "groupby":
            wraps_data = function_name(node) in ("C", "I", "i", *BY_CALENDAR)
            passed |= {id(x) for x in node.args[int(wraps_data) :]}
        elif (isinstance(node, ast.keyword) and node.arg != "by") or isinstance(
            node, ast.Attribute
        ):
            passed.add(id(node.value))
    return {column_name(x) for x in variables(tree) if id(x) not in passed}


def labels(tree: ast.AST) -> set[Any]:
    """Return the names that are coded, grouped by or lagged, as no single value can be."""
    takers = ("C", "i", "groupby", *BY_CALENDAR)
    calls = [x for x in ast.walk(tree) if isinstance(x, ast.Call) and x.args]
    return {column_name(x.args[0]) for x in calls if called(x) in takers}


def group_keys(tree: ast.AST) -> list[Any]:
    """Return the names by which the code groups rows, with None for any other key."""
    keys: list[Any] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called(node) == "groupby":
            given = [x.value for x in node.keywords if x.arg in ("by", "level")]
            for key in [*node.args[:1], *given]:
                for x in key.elts if isinstance(key, ast.List) else [key]:
                    keys.append(
                        x.value if isinstance(x, ast.Constant) else column_name(x)
                    )
    return keys


def variable_of(code: str) -> str:
    """Return what a factor codes: g for ``C(g, Sum)``, ``i(g)`` or ``Q("g")``."""
    if is_name(code) or not code.startswith(("C(", "i(", "Q(")):
        return code
    try:
        tree = tree_of(code)
    except ValueError:  # the name of an array's column, which need not be code
        return code
    inner = argument(tree, "C") or argument(tree, "i") or tree
    return str(column_name(inner) or ast.unparse(inner))


def diffs_around_first(node: ast.AST, columns: Collection[Any]) -> int | None:
    """Return the number of calls of diff around the first column in the code, if it has one."""
    if (name := column_name(node)) is not None:
        return 0 if name in columns else None
    for child in (
        node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    ):
        if (found := diffs_around_first(child, columns)) is not None:
            return found + (function_name(node) == "diff")
    return None


def degree(node: Any, names: Collection[str]) -> float:
    """Return the code's degree as a polynomial in these names, infinite if it is none."""
    if isinstance(node, ast.Name):
        return int(node.id in names)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return degree(node.operand, names)
    if function_name(node) == "I" and len(node.args) == 1:
        return degree(node.args[0], names)
    if isinstance(node, ast.BinOp):
        left, right = degree(node.left, names), degree(node.right, names)
        if isinstance(node.op, ast.Add | ast.Sub):
            return max(left, right)
        if isinstance(node.op, ast.Mult) or (
            isinstance(node.op, ast.Div) and not right
        ):
            return left + right
    return 0 if mentioned(node).isdisjoint(names) else math.inf


def place_of(name: str, text: str) -> int:
    """Return where a name first stands in some text."""
    found = re.search(rf"\b{re.escape(name)}\b", text)
    return found.start() if found else len(text)
