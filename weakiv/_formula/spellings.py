"""Our spelling of what users of Stata and R type, for error messages."""

import keyword
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

_PANEL = ", and pass time= and for a panel unit="
_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "as_factor"], "C(x)"),
    **dict.fromkeys(["l", "L", "Lag", "shift"], "lag(x, 1)" + _PANEL),
    **dict.fromkeys(["f", "F"], "lead(x, 1)" + _PANEL),
    **dict.fromkeys(["d", "D"], "diff(x, 1)" + _PANEL),
    "ln": "log(x)",
    "poly": "x + I(x**2)",
    "relevel": "C(x, Treatment(reference))",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "pd.to_numeric(x)",
    "interaction": "C(a):C(b)",
    "c": "[1, 2]",
    **{
        name: f"{ours}(x), after 'from scipy import {ours.split('.')[0]}'"
        for ours, names in {
            "stats.norm.cdf": "normal pnorm normcdf Phi",
            "stats.norm.pdf": "normalden dnorm normpdf",
            "stats.norm.ppf": "invnormal qnorm",
            "special.expit": "invlogit plogis logistic",
            "special.logit": "logit qlogis",
            "special.gammaln": "lngamma lgamma",
        }.items()
        for name in names.split()
    },
}
_LOGIC = {
    r"% ?in ?%": "For %in%, write x.isin([1, 2]).",
    r"& ?&|\| ?\||\b(and|or)\b": "For 'and' write (a > 1) & (b > 1), and for 'or' |.",
    r"!(?!=)": "For 'not', write ~ inside I().",
}
_OPERATORS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff"}
_PREFIXED = re.compile(r"(?<![\w.])(i|ib\d+|c|[lfdsLFDS]\d*)\.([A-Za-z_]\w*)(?![\w(])")
_LAG_RANGE = re.compile(r"(?<![\w.])[lL]\((\d+) ?/ ?(\d+)\)\.(\w+)")
_CALLED = re.compile(r"(?<![\w.])([A-Za-z_][\w.]*)\(")


def of_code(code: str, names: Sequence[Any], own: Collection[str] = ()) -> str | None:
    """Return our spelling of code that failed, if it is another package's.

    ``own`` names the caller's objects.
    """
    if found := _LAG_RANGE.search(code):
        first, last, name = found.groups()
        return f"Write lag({name}, range({first}, {int(last) + 1})){_PANEL}."
    for found in _PREFIXED.finditer(code):
        prefix, name = found.groups()
        if name in names and prefix not in names:
            return f"For {found.group()}, write {_unprefixed(prefix, name)}."
    for function in _CALLED.findall(code):
        if function in _FUNCTIONS and function not in own:
            return f"For {function}(), write {_FUNCTIONS[function]}."
    if re.search(r"\b(lag|lead|diff)\(.*\d ?: ?\d", code):
        return "For several lags, write a list such as [1, 2, 3]."
    for theirs, ours in _LOGIC.items():
        if re.search(theirs, re.sub(r"'[^']*'|\"[^\"]*\"", "", code)):
            return ours
    return None


def of_function(name: str) -> str:
    """Return what to do about a function that does not exist."""
    return (
        f"Write np.{name}"
        if callable(getattr(np, name, None))
        else "Define or import it"
    )


def of_odd_names(formula: str, names: Sequence[Any]) -> str | None:
    """Return the spelling of a column that stands unquoted in a formula, and cannot."""
    for name in sorted(filter(is_odd, names), key=len, reverse=True):
        if re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", formula):
            return f"The column {name!r} is not a Python name. Write {quoted(name)}."
    return None


def of_hash(part: str) -> str:
    """Return our spelling of Stata's interactions."""
    plain = _PREFIXED.sub(lambda x: _unprefixed(*x.groups()).replace(_PANEL, ""), part)
    ours = plain.strip().replace("##", "*").replace("#", ":")
    return (
        f"{part.strip()!r} uses '#'. Write {ours!r}, with C() around categories. After "
        "the bar, write a^b for the cells of both, and a[b] for slopes."
    )


def quoted(name: str) -> str:
    """Return the code that stands for a column of any name."""
    return f"Q({name!r})"


def is_odd(name: Any) -> bool:
    """Tell whether a column's name needs ``Q()``."""
    if not isinstance(name, str) or not re.search(r"[^\W\d]", name):
        return False
    return not name.isidentifier() or keyword.iskeyword(name)


def _unprefixed(prefix: str, name: str) -> str:
    if prefix == "c":
        return name
    if prefix[0] == "i":
        return f"i({name}, ref={prefix[2:]})" if prefix[2:] else f"C({name})"
    function, count = _OPERATORS[prefix[0].lower()], int(prefix[1:] or 1)
    if prefix[0] in "dD":  # Stata's D2 is a second difference, and S2 a longer one
        return "diff(" * count + name + ")" * count + _PANEL
    return f"{function}({name}, {count}){_PANEL}"
