"""What the names in a formula's code stand for.

A name that is called is a function, whatever the columns are called. Any other is a
column if there is one, and otherwise the caller's object.
"""

import builtins
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._data.columns import as_numbers
from weakiv._data.frame import Frame
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import functions, spellings, syntax


class Namespace:
    """The columns of a frame, the caller's objects in ``names``, and our functions."""

    def __init__(
        self,
        frame: Frame,
        names: Mapping[str, Any],
        floats: bool,
        exact: Collection[Any],
    ) -> None:
        """Long integers in the columns ``exact`` are labels, which floats would merge."""
        self.exact = exact
        self.frame, self.names, self.floats = frame, names, floats
        self.supplied = functions.supplied(frame) | {"Q": self.quoted}
        self.missing = np.zeros(len(frame), dtype=bool)  # in any column that was read
        self._originals: list[tuple[pd.Series, pd.Series]] = []

    def function(self, name: str) -> Any:
        """Return what a call of this name runs."""
        own = self.names.get(name)
        dated = self.frame.panel is not None and name in syntax.BY_CALENDAR
        scalar = getattr(own, "__module__", None) == "math"  # ours take numbers too
        if name in self.supplied and (dated or scalar or not callable(own)):
            return self.supplied[name]
        if name in self.names or hasattr(builtins, name):
            return self.names.get(name, getattr(builtins, name, None))
        raise ValueError(
            f"there is no function {name!r}. {spellings.of_function(name)}"
        )

    def is_column(self, name: Any, labels: Collection[Any]) -> bool:
        """Tell whether a name is read from the data. ``labels`` must be, if they can."""
        if name not in self.frame.names:
            return False
        own: Any = self.names.get(name)
        if name in self.frame.columns or name not in self.names or callable(own):
            return True
        if np.ndim(own) == 0 and name not in labels:
            warn(
                f"{name!r} is both your variable, {own!r}, and a level of the index. The "
                "formula uses the variable. For the level, call data.reset_index() first.",
                DataWarning,
            )
        return np.ndim(own) == 0 and name in labels

    def value(self, name: Any, *, data: bool) -> Any:
        """Return an object that is no column. With ``data``, a function will not do."""
        for known in self.names, self.supplied, vars(builtins):
            if name in known and not (data and callable(known[name])):
                return known[name]
        raise UnknownName(name)

    def quoted(self, name: str) -> Any:
        """Return what ``Q(name)`` stands for."""
        if name in self.frame.names:
            return self.column(name)
        return self.value(name, data=True)

    def column(self, name: Any) -> pd.Series:
        """Return a copy of a column, in floats unless they would lose something."""
        column = self.frame.column(name)
        self.missing |= column.isna().to_numpy()
        if not self.floats or column.dtype.kind in "mM":
            return column.copy()
        # In floats, x**4 cannot overflow and float32 loses no more digits.
        numbers = as_numbers(column, name)
        if numbers is None:
            return column.copy()
        long = (
            column.dtype.kind in "iu"
            and np.nanmax(np.abs(numbers), initial=0) >= functions.EXACT
        )
        if long and name in self.exact:
            return column.copy()
        found = pd.Series(numbers.astype(float), column.index, name=name)
        if long or column.dtype.kind not in "biuf":
            self._originals.append((found, column))
        return found

    def original(self, value: Any, *, text: bool) -> Any:
        """Return the text or the long integers from which floats were read, or ``value``."""
        for found, column in self._originals:
            if found is value and text == (column.dtype.kind not in "iu"):
                return column
        return value


class UnknownName(Exception):
    """A name in the code is neither a column nor the caller's."""
