"""The parts of coefficients and effects, guessed from their names.

Our own fits state their parts. This is for GMM's indices, other packages' fits, and older
pickles.
"""

import re

from weakiv._data.values import Part

# A dummy as patsy and pyfixest name it: C(year)[T.2004], region[T.west] or year::2004.
_DUMMY = re.compile(
    r"(?P<factor>C\(.*\)|[^()\[\]]+?)(\[(T\.)?(?P<level>.*)\]|::(?P<other>.*))"
)
_CODED = re.compile(
    r"""C\(\s*(?:Q\(["'](.*?)["']\)|([^,(]*(?:\([^()]*\))?))\s*(?:,.*)?\)"""
)
_OUTSIDE_BRACKETS = r"(?![^\[(]*[\])])"
_SLOPES = re.compile(r"([^\[]+)\[(\[)?(.*?)\]?\]")


def parts_of(name: str) -> tuple[Part, ...]:
    """Return the factors of a coefficient."""
    return tuple(map(_part, _factors(name)))


def categories_of(effect: str) -> tuple[str, ...]:
    """Return the variables whose cells are an absorbed effect's levels."""
    varying = _SLOPES.fullmatch(effect)
    cells = (varying[1] if varying else effect).replace("^", ":")
    return tuple(map(_variable, _factors(cells)))


def terms_of(effect: str) -> list[tuple[Part, ...]]:
    """Return what an absorbed effect spans."""
    cells = tuple(Part(x, x, "") for x in categories_of(effect))
    varying = _SLOPES.fullmatch(effect)
    if not varying:
        return [cells]
    slopes = [x.strip() for x in re.split(f",{_OUTSIDE_BRACKETS}", varying[3])]
    return [cells] * (not varying[2]) + [(*cells, Part(x, x)) for x in slopes]


def _factors(name: str) -> list[str]:
    return re.split(f"(?<!:):(?!:){_OUTSIDE_BRACKETS}", name)


def _part(name: str) -> Part:
    found = _DUMMY.fullmatch(name)
    if found is None:
        return Part(name, name)
    return Part(
        name, _variable(found["factor"]), found["level"] or found["other"] or ""
    )


def _variable(factor: str) -> str:
    coded = _CODED.fullmatch(factor)
    return (coded[1] or coded[2]).strip() if coded else factor
