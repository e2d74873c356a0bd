"""All that is used of patsy beyond its documented interface.

A test checks each of these, so that a release of patsy that moves one fails clearly.
"""

from collections.abc import Collection
from types import SimpleNamespace
from typing import Any, NamedTuple

from patsy.contrasts import Treatment, code_contrast_matrix
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term


class Node(NamedTuple):
    """An operator of a formula with its operands, or with none a factor or a number."""

    text: str
    operands: list["Node"]
    is_number: bool = False


def syntax(part: str) -> Node:
    """Return the tree of one side of a formula."""

    def convert(node: Any) -> Node:
        if node.args:
            return Node(node.type, [convert(x) for x in node.args])
        return Node(node.token.extra, [], node.type != "PYTHON_EXPR")

    return convert(parse_formula(part).args[-1])


def subterms(
    term: tuple[str, ...], numeric: Collection[str], used: set[Any]
) -> list[dict[str, bool]]:
    """Return the parts of a term that ``used`` lacks, and add them to it.

    Each says, for the categories in it, whether they keep all their levels.
    """
    return list(pick_contrasts_for_term(SimpleNamespace(factors=term), numeric, used))


def contrast_matrix(full: bool, levels: list[Any], contrast: Any) -> Any:
    """Return the ``ContrastMatrix`` for what ``C()`` was given."""
    return code_contrast_matrix(full, levels, contrast, Treatment)


def categorical(result: Any) -> tuple[Any, Any, Any] | None:
    """Return the data, contrast and levels in a result of ``C()``, or None for any other."""
    if type(result).__name__ != "_CategoricalBox":
        return None
    return result.data, result.contrast, result.levels


def learner(function: Any) -> type | None:
    """Return the class behind a stateful transform such as ``center``, or None."""
    return getattr(function, "__patsy_stateful_transform__", None)
