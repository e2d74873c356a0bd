"""The functions that formulas have beyond patsy's: lags, ``i()``, and ``a^b`` for cells."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from weakiv._checks import listed
from weakiv._data.columns import as_codes
from weakiv._data.frame import Frame
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import patsy_private

EXACT = 2**53  # floats hold all whole numbers below this
_CELLS = "makes the cells of two columns of categories."
_POWER = "For a power write I(a**b)"
_LOGICAL: dict[str, Callable[..., Any]] = {
    "~": operator.invert,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}


@dataclass(frozen=True)
class Indicators:
    """The contrast of ``i(x, ref=)``: a dummy for each level but the references."""

    references: tuple[Any, ...]

    def kept(self, levels: list[Any], name: str) -> list[int]:
        """Return the places of the levels that are no reference."""
        left_out = set()
        for reference in self.references:
            found = [j for j, x in enumerate(levels) if _is_level(x, reference)]
            if not found:
                raise ValueError(
                    f"ref={reference!r} is not among the levels of {name!r} in the "
                    f"rows used, which are {listed(map(label, levels), 8)}. Choose one of "
                    "them, of the column's own type."
                )
            left_out.update(found)
        return [j for j in range(len(levels)) if j not in left_out]


def label(level: Any) -> Any:
    """Return a level as it is written in a name, whatever type the reader gave it."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return level


def _is_level(level: Any, reference: Any) -> bool:
    return bool(level == reference) or str(label(level)) == str(label(reference))


def indicators(x: Any, *more: Any, ref: Any = None) -> Any:
    """Mark a column as categories, as fixest's ``i`` does."""
    if more:
        raise ValueError("i(a, b) must be a term of its own. After the bar, write a[b]")
    references = [] if ref is None else [ref] if np.ndim(ref) == 0 else list(ref)
    return patsy.builtins.C(x, Indicators(tuple(references)))


def cells(first: Any, second: Any) -> pd.Series:
    """Return a category for each pair of labels that occurs, as ``a^b`` does after the bar."""
    found = []
    for side in first, second:
        side = (patsy_private.categorical(side) or [side])[0]
        if np.ndim(side) != 1:
            raise ValueError(f"'^' is not a power, and {_CELLS} {_POWER}")
        codes, levels = as_codes(pd.Series(side), "A side of '^'")
        if any(isinstance(x, float) and np.isfinite(x) and x % 1 for x in levels):
            raise ValueError(
                f"'^' {_CELLS} Here a side holds fractions. {_POWER}, and for a product a:b"
            )
        found.append((codes, levels))
    (a, names), (b, others) = found
    pairs = np.where((a < 0) | (b < 0), -1, a.astype(np.int64) * len(others) + b)
    used, codes = np.unique(np.r_[-1, pairs], return_inverse=True)
    labels = [
        f"{label(names[x // len(others)])}^{label(others[x % len(others)])}"
        for x in used[1:]
    ]
    return pd.Series(
        pd.Categorical.from_codes(codes[1:] - 1, labels), getattr(side, "index", None)
    )


def logical(sign: str, *operands: Any) -> Any:
    """Apply ``~``, ``&``, ``|`` or ``^``, which Python would apply to an integer's bits."""
    numbers = [x for x in operands if _kind(x) in "iuf"]
    if not numbers or (sign == "&" and any(type(x) is int for x in operands)):
        return _LOGICAL[sign](*operands)  # of conditions, or a mask such as flags & 4
    if sign == "|" and np.ndim(operands[0]) == 0:
        raise ValueError(
            "there are no random effects. For fixed ones, end the formula with '| id'"
        )
    if not all(pd.Series(x).dropna().isin([0, 1]).all() for x in numbers):
        mend = (
            f"{_POWER}, and for cells C(a^b)"
            if sign == "^"
            else "Compare first, as in (a > 0)"
        )
        raise ValueError(
            f"{sign!r} is for columns of 0 and 1, or of True and False. {mend}"
        )
    if not any(pd.isna(x).any() for x in numbers):
        return _LOGICAL[sign](*(x != 0 for x in operands))
    a, b = counted(operands[0]), counted(operands[-1])
    return {"~": 1 - a, "&": a * b, "|": a + b - a * b, "^": abs(a - b)}[sign]


def counted(value: Any) -> Any:
    """Return a condition as 0 and 1, since Python would take the sum of two for their 'or'."""
    return value * 1.0 if _kind(value) == "b" else value


def _kind(value: Any) -> str:
    """Return NumPy's letter for a column's type, and "O" for all else."""
    return (
        str(value.dtype.kind)
        if np.ndim(value) == 1 and hasattr(value, "dtype")
        else "O"
    )


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm, by default the natural one."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


class Lags:
    """``lag``, ``lead`` and ``diff`` on all the rows of a frame."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def lag(self, x: Any, n: int = 1) -> pd.Series:
        """Return x as it was n periods before, in the same unit."""
        return self._moved(x, n, 1)

    def lead(self, x: Any, n: int = 1) -> pd.Series:
        """Return x as it will be n periods later."""
        return self._moved(x, n, -1)

    def diff(self, x: Any, n: int = 1) -> pd.Series:
        """Return x less its lag."""
        earlier = self.lag(x, n)
        return self.lag(x, 0) - earlier

    def _moved(self, x: Any, n: Any, sign: int) -> pd.Series:
        panel = self.frame.panel
        if panel is None:
            raise ValueError(
                "lag, lead and diff need each row's period. Pass time=, and for a panel "
                "unit=, with names of columns or of index levels"
            )
        if not isinstance(n, int | float | np.integer) or n % 1:
            raise ValueError(f"the number of periods must be whole, not {n!r}")
        if isinstance(x, str) or np.ndim(x) != 1:
            raise ValueError("lag, lead and diff take one column, without quotes")
        panel.require_reach(int(n))
        rows = panel.source(sign * int(n))
        if (rows < 0).all():
            raise ValueError(
                f"no two rows of a unit lie {abs(n)} periods apart, and a period is "
                f"{panel.period}. Check unit and time. If time counts days, as spreadsheets do, "
                "convert it to dates"
            )
        if not panel.tick and panel.step > 1 and n and n % panel.step == 0:
            warn(
                f"Time moves in steps of {panel.step}, and lags count steps, so {n} reaches "
                f"{n * panel.step} away. If that is meant, number the periods 1, 2, 3 and so "
                "on to silence this.",
                DataWarning,
            )
        column = self.frame.vector(x, "the lagged column")
        if column.dtype.kind in "iu" and column.abs().max() >= EXACT:
            column = column.convert_dtypes()
        elif column.dtype.kind in "biu":
            column = pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
        moved = column.array.take(rows, allow_fill=True)
        return pd.Series(moved, self.frame.index, name=column.name)


def supplied(frame: Frame) -> dict[str, Any]:
    """Return every function that a formula can call without the user's defining it."""
    lags = Lags(frame)
    return (
        {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
        | {"log": log, "exp": np.exp, "sqrt": np.sqrt, "i": indicators}
        | {"lag": lags.lag, "lead": lags.lead, "diff": lags.diff}
    )
