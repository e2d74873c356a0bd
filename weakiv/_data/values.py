"""A factor's values: columns of numbers, or codes of categories."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from weakiv._data import suspects
from weakiv._data.columns import as_codes, as_numbers
from weakiv._numerics.linalg import surely_finite
from weakiv._typing import Array


@dataclass
class Values:
    """A factor on some rows: columns of numbers, or codes into ``levels``."""

    data: Array
    missing: Array | None
    levels: list[Any] | None = None
    contrast: Any = None

    @classmethod
    def of(cls, column: pd.Series, name: str, *, categorical: bool = False) -> "Values":
        """Read one column."""
        numbers = None if categorical else as_numbers(column, name)
        if numbers is not None:
            suspects.check_numbers(column, numbers, name)
            return cls.numeric(numbers[:, None])
        codes, levels = as_codes(column, repr(name))
        if not categorical:
            suspects.check_dummies(levels, name)
        return cls(codes, codes < 0, levels)

    def codes(self, name: str) -> Array:
        """Return the codes of a factor that must be categorical."""
        if self.levels is None:
            raise ValueError(
                f"The effect {name!r} has several columns. Pass one column of labels."
            )
        return self.data

    @classmethod
    def numeric(cls, matrix: Array) -> "Values":
        """Wrap a matrix of numbers."""
        if matrix.dtype.kind != "f" or surely_finite(matrix):
            return cls(matrix, None)
        gaps = np.isnan(matrix).sum(axis=1) > 0
        return cls(matrix, gaps if gaps.any() else None)

    def take(self, rows: Array) -> "Values":
        """Return the values in some rows."""
        missing = None if self.missing is None else self.missing[rows]
        return Values(self.data[rows], missing, self.levels, self.contrast)

    def spread(self, rows: Array) -> "Values":
        """Put the values among all the rows, of which ``rows`` marks theirs."""
        data = np.zeros((len(rows), *self.data.shape[1:]), self.data.dtype)
        missing = np.zeros(len(rows), dtype=bool)
        data[rows], missing[rows] = self.data, self.gaps
        return Values(data, missing, self.levels, self.contrast)

    @property
    def gaps(self) -> Array:
        """Marks the missing rows."""
        return np.zeros(len(self.data), bool) if self.missing is None else self.missing

    def differs(self, other: "Values") -> Array:
        """Mark the rows in which two results of the same code differ."""
        if self.levels is None or other.levels is None:
            unequal = (self.data != other.data).reshape(len(self.data), -1).any(axis=1)
        else:
            place = {level: i for i, level in enumerate(self.levels)}
            codes = np.array([*(place.get(x, -2) for x in other.levels), -1])
            unequal = self.data != codes[other.data]
        return np.asarray(unequal & ~self.gaps)


class Part(NamedTuple):
    """One factor of a coefficient or an effect: its printed name, its variable and its level.

    The level is None for a number, and empty for all the levels of an effect.
    """

    name: str
    variable: str
    level: str | None = None


@dataclass
class Effect:
    """Each row's level, -1 where missing, and the variables whose slopes vary by level.

    ``categories`` names the variables whose cells are the levels.
    """

    codes: Array
    variables: dict[str, Values] = field(default_factory=dict)
    intercept: bool = True
    categories: tuple[str, ...] = ()

    @property
    def terms(self) -> list[tuple[Part, ...]]:
        """What it spans: ``firm[t]`` has a level and a slope for each firm."""
        cells = tuple(Part(x, x, "") for x in self.categories)
        slopes = [(*cells, Part(x, x)) for x in self.variables]
        return [cells] * self.intercept + slopes if cells else []


class Slopes(NamedTuple):
    """The variables, (n, r), whose slopes vary by level, and whether the intercept does."""

    values: Array
    intercept: bool


def recode(codes: Array, levels: list[Any], wanted: list[Any], name: str) -> Array:
    """Renumber codes by another list of levels, which must hold all in use."""
    place = {level: i for i, level in enumerate(wanted)}
    new = np.array([*(place.get(level, -2) for level in levels), -1])[codes]
    if (new == -2).any():
        raise ValueError(
            f"{name!r} takes the value {levels[codes[new.argmin()]]!r}, which is not "
            "among its levels. Drop those rows, or add the level."
        )
    return new
