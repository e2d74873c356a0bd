"""Operators that a formula reads as algebra on terms, where arithmetic was meant."""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping

import pandas as pd

from weakiv._data.frame import Frame
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import patsy_private, spellings, syntax
from weakiv._formula.parsing import shallow, split
from weakiv._formula.patsy_private import Node

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_CODED_PRODUCT = re.compile(r"[Ci]\((\w+) ?\* ?(\w+)\)")


@contextlib.contextmanager
def odd_names(formula: str, frame: Frame) -> Iterator[None]:
    """Add to an error the spelling of any column that the formula cannot name plainly."""
    try:
        yield
    except ValueError as error:
        bare = _QUOTED.sub("", formula) if isinstance(formula, str) else ""
        mend = spellings.of_odd_names(bare, frame.names)
        if mend is None or mend in str(error):
            raise
        raise ValueError(f"Cannot read the formula. {mend}") from error


def check(parts: Mapping[str, str], frame: Frame) -> None:
    """Refuse or warn of arithmetic in the parts of a formula, given by role."""
    for role, part in parts.items():
        if not re.search(r"[-*/:]", part):
            continue
        if role == "effects":
            _check_effects(part, frame)
            part = ":".join(split(part, "^"))
        for cause in _slips(
            patsy_private.syntax(shallow(part)), frame, role, nested=False
        ):
            message = f"Among the {role}, {cause} For arithmetic, put it inside I()."
            if role == "outcome":
                raise ValueError(
                    f"In the outcome, {cause} For arithmetic, write I({part.strip()})."
                )
            warn(message, DataWarning)


def check_bar(part: str, frame: Frame, mend: str) -> None:
    """Refuse a bar in a model that has no effects, where it would run as a bitwise or."""
    pieces = split(part, "|")
    if len(pieces) == 1:
        return
    told = (
        f"In {part.strip()!r}, '|' is Python's 'or'. {mend} For 'or', write I(a | b)."
    )
    for before, after in itertools.pairwise(pieces):
        for code in split(before, "+")[-1].strip(), split(after, "+")[0].strip():
            if (
                code in frame.names
                and not frame.column(code).dropna().isin([0, 1]).all()
            ):
                raise ValueError(told)
    warn(told, DataWarning)


def _slips(node: Node, frame: Frame, role: str, *, nested: bool) -> Iterator[str]:
    """Yield what each operator does that its author cannot have meant."""
    for operand in node.operands:
        yield from _slips(operand, frame, role, nested=nested or node.text not in "+-")
    if not node.operands and (found := _CODED_PRODUCT.fullmatch(node.text)):
        names = [x for x in found.groups() if x in frame.names]
        if len(names) == 2 and all(frame.column(x).nunique() > 2 for x in names):
            cells = "^".join(names)
            yield f"{node.text!r} has a level for each product, and C({cells}) for each cell."
    if len(node.operands) != 2:
        return
    left, right = node.operands
    own, other = _factors(left), _factors(right)
    if node.text == "-" and not other <= own:
        yield f"'- {_text(right)}' removes a term that is not there, and subtracts nothing."
    elif node.text in "+-" and nested and (left.is_number or right.is_number):
        yield f"the number in {_text(node)!r} stands for the intercept, and adds nothing."
    elif node.text in ("*", ":") and not right.operands and _is_product_of(left, right):
        yield f"{_text(node)!r} means just {_text(left)!r}."
    elif node.text == "/" and role != "effects" and own and other:
        ours = f"{_text(left)} + {_text(left)}:{_text(right)}"
        if not any(is_category(code, frame) for code in own | other):
            yield f"{_text(node)!r} is no ratio, but means {ours!r}."


def _check_effects(part: str, frame: Frame) -> None:
    for summand in split(part, "+"):
        codes = [x.strip() for piece in split(summand, ":") for x in split(piece, "*")]
        numbers = [x for x in codes if x in frame.names and not is_category(x, frame)]
        if numbers and any(is_category(x, frame) for x in codes):
            labels = "^".join(x for x in codes if x not in numbers)
            warn(
                f"After the bar, {summand.strip()!r} absorbs a level for each cell, and no "
                f"slopes. For slopes, write {labels}[{numbers[0]}]. For cells, write "
                f"{'^'.join(codes)}.",
                DataWarning,
            )


def is_category(code: str, frame: Frame) -> bool:
    """Tell whether a factor is marked as categories, or is a column of them."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return False
    name = syntax.column_name(tree)
    if name in frame.names:
        dtype = frame.column(name).dtype
        return isinstance(dtype, pd.CategoricalDtype) or dtype.kind == "O"
    return syntax.is_categorical(tree)


def _is_product_of(node: Node, factor: Node) -> bool:
    if node.text in ("*", ":") and node.operands:
        return any(_is_product_of(x, factor) for x in node.operands)
    return node == factor and not factor.is_number


def _factors(node: Node) -> set[str]:
    if not node.operands:
        return set() if node.is_number else {node.text}
    return set().union(*map(_factors, node.operands))


def _text(node: Node) -> str:
    if not node.operands:
        return node.text
    inner = [f"({_text(x)})" if x.operands else x.text for x in node.operands]
    return f" {node.text} ".join(inner) if len(inner) == 2 else node.text + inner[0]
