"""Terms that stand for several: ``lag(x, [1, 2])`` and ``i(year, treat)``."""

import ast
import copy
import itertools
import math
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._data.frame import Frame
from weakiv._formula import syntax
from weakiv._formula.parsing import Term

_USAGE = "Write i(year, ref=2004), or with a variable i(year, treat, ref=2004)."


def expanded(terms: list[Term], frame: Frame, env: patsy.EvalEnvironment) -> list[Term]:
    """Return the terms with one lag in each, and with each ``i()`` on one column."""
    found: list[Term] = []
    for term in terms:
        factors = [x for code in term for x in _indicators(code, env)]
        choices = [
            _lags(code, frame, env) if frame.panel else [code] for code in factors
        ]
        if (count := math.prod(map(len, choices))) > 1:
            _require_room(len(found) + count, frame, ":".join(term))
        found += [tuple(dict.fromkeys(x)) for x in itertools.product(*choices)]
    return found


def _lags(code: str, frame: Frame, env: patsy.EvalEnvironment) -> list[str]:
    """Return the code once for each number in its lists of lags."""
    if "(" not in code:
        return [code]
    tree = syntax.tree_of(code)
    for place, node in enumerate(ast.walk(tree)):
        counts = _counts(node, env)
        if counts is None:
            continue
        _check_lags(code, counts, frame)
        codes: list[str] = []
        for count in np.asarray(counts).tolist():
            twin = copy.deepcopy(tree)
            call: Any = list(ast.walk(twin))[place]
            call.args[1:], call.keywords = [ast.Constant(count)], []
            codes += _lags(ast.unparse(twin), frame, env)
            _require_room(len(codes), frame, code)
        return codes
    return [code]


def _check_lags(code: str, counts: Any, frame: Frame) -> None:
    """Refuse a list of lags that cannot be used, before any of them is made."""
    assert frame.panel
    if not len(counts):
        raise ValueError(f"{code!r} has an empty list of lags. Name at least one.")
    ends = np.abs([counts[0], counts[-1]] if isinstance(counts, range) else counts)
    longest = int(ends.max())
    try:
        frame.panel.require_reach(longest)
    except ValueError as error:
        raise ValueError(f"In {code!r}, {error}.") from None
    _require_room(len(counts), frame, code)
    rows = int(np.sum(frame.panel.source(longest) >= 0))
    is_filled = syntax.words(syntax.tree_of(code)) & syntax.CHOOSES
    if 0 < rows < len(counts) and not is_filled:
        raise ValueError(
            f"{code!r} makes {len(counts):,} columns, and only {rows:,} rows have them all. Use "
            "fewer lags."
        )


def _require_room(columns: int, frame: Frame, code: str) -> None:
    floats = 2 * columns * len(frame.index)  # once as a factor, and once in the design
    what = f"With {code!r}, {columns:,} columns of {len(frame.index):,} rows"
    _checks.memory(floats, what, "Use fewer lags or terms.")


def _counts(node: Any, env: patsy.EvalEnvironment) -> Any:
    """Return the numbers of periods in a call such as ``lag(x, [1, 2])``, or None."""
    if syntax.function_name(node) not in syntax.BY_CALENDAR:
        return None
    given = [*node.args[1:], *(x.value for x in node.keywords if x.arg == "n")]
    if len(given) != 1 or len(node.args) + len(node.keywords) != 2:
        return None
    try:
        value = env.with_outer_namespace({"np": np}).eval(ast.unparse(given[0]))
    except Exception:  # it is one number at most, or running the code will say why not
        return None
    if isinstance(value, range):
        return value
    is_list = np.ndim(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    return value if is_list else None


def _indicators(code: str, env: patsy.EvalEnvironment) -> list[str]:
    """Split ``i(year, treat, ref)`` into the factors of an interaction."""
    if not code.startswith("i(") or callable(env.namespace.get("i")):
        return [code]
    call = syntax.tree_of(code)
    if not isinstance(call, ast.Call) or syntax.function_name(call) != "i":
        return [code]
    given = dict(zip(["factor_var", "var", "ref"], call.args, strict=False))
    given |= {str(x.arg): x.value for x in call.keywords}
    known = given.keys() <= {"factor_var", "var", "ref"} and "factor_var" in given
    if not known or len(given) != len(call.args) + len(call.keywords):
        raise ValueError(f"Cannot read {code!r}. {_USAGE}")
    if "var" in given and not syntax.mentioned(given["var"]):
        raise ValueError(f"The second argument of {code!r} is no column. {_USAGE}")
    texts = {name: ast.unparse(node) for name, node in given.items()}
    reference = f", ref={texts['ref']}" if "ref" in texts else ""
    own = f"i({texts['factor_var']}{reference})"
    return [own, texts["var"]] if "var" in texts else [own]
