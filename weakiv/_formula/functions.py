"""The functions that formulas have besides patsy's: lags, and ``i()``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from weakiv._checks import listed
from weakiv._data.frame import Frame
from weakiv._exceptions import DataWarning, warn

EXACT = 2**53  # floats hold all whole numbers below this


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
        rows = panel.source(sign * int(n))
        if (rows < 0).all():
            raise ValueError(
                f"no two rows of a unit lie {abs(n)} periods apart, and a period is "
                f"{panel.period}. Check unit and time"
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
