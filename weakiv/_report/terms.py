"""The terms that coefficients and absorbed effects belong to, read from their names."""

import re
from collections.abc import Iterable
from typing import NamedTuple

# A dummy as patsy and pyfixest name it: C(year)[T.2004], region[T.west] or year::2004.
_DUMMY = re.compile(
    r"(?P<factor>C\(.*\)|[^()\[\]]+?)(\[(T\.)?(?P<level>.*)\]|::(?P<other>.*))"
)
_CODED = re.compile(
    r"""C\(\s*(?:Q\(["'](.*?)["']\)|([^,(]*(?:\([^()]*\))?))\s*(?:,.*)?\)"""
)
_OUTSIDE_BRACKETS = r"(?![^\[(]*[\])])"
_SLOPES = re.compile(r"([^\[]+)\[(\[)?(.*?)\]?\]")


class Term(NamedTuple):
    """An effect: a level for each cell of some categories, or a slope on some variables."""

    categories: tuple[str, ...]
    slopes: tuple[str, ...] = ()

    @property
    def key(self) -> tuple[frozenset[str], frozenset[str]]:
        """What is the same in any order of the factors."""
        return frozenset(self.categories), frozenset(self.slopes)


def parts(name: str) -> list[str]:
    """Return the factors of an interaction."""
    return re.split(f"(?<!:):(?!:){_OUTSIDE_BRACKETS}", name)


def listed(names: str) -> list[str]:
    """Return the names in a text that has commas between them."""
    return [x.strip() for x in re.split(f",{_OUTSIDE_BRACKETS}", names)]


def as_dummy(part: str) -> tuple[str, str] | None:
    """Return a dummy's variable and level, or None for any other name."""
    found = _DUMMY.fullmatch(part)
    if found is None:
        return None
    return variable(found["factor"]), found["level"] or found["other"] or ""


def variable(factor: str) -> str:
    """Return the name inside any C()."""
    coded = _CODED.fullmatch(factor)
    return (coded[1] or coded[2]).strip() if coded else factor


def dummies_of(factor: str, names: Iterable[str]) -> list[str]:
    """Return the coefficients of a categorical variable, named with or without C()."""
    dummies = {x: as_dummy(x) for x in names if len(parts(x)) == 1}
    return [x for x, found in dummies.items() if found and found[0] == variable(factor)]


def of_dummies(names: Iterable[str]) -> list[Term]:
    """Return the term of each coefficient that has a dummy in it."""
    terms = []
    for name in names:
        found = {part: as_dummy(part) for part in parts(name)}
        if any(found.values()):
            categories = tuple(x[0] for x in found.values() if x)
            terms.append(Term(categories, tuple(n for n, x in found.items() if not x)))
    return terms


def of_absorbed(names: Iterable[str]) -> list[Term]:
    """Return the terms that effects span: ``firm[t]`` has a level and a slope for each firm."""
    terms = []
    for name in names:
        varying = _SLOPES.fullmatch(name)
        levels = tuple(
            map(variable, parts((varying[1] if varying else name).replace("^", ":")))
        )
        if not (varying and varying[2]):
            terms.append(Term(levels))
        if varying:
            terms += [Term(levels, (x,)) for x in listed(varying[3])]
    return terms
