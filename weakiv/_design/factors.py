"""Evaluating the factors of a formula: columns, and Python code over columns."""

import ast
import importlib
import types
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv._design.columns import as_codes, as_numbers
from weakiv._design.frame import Frame
from weakiv._exceptions import DataWarning, warn
from weakiv._typing import Array

# Code that calls one of these deals with missing values itself.
_HANDLES_MISSING = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"),
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite", "shift"),
}
# Code that calls one of these looks at neighbouring rows, so it must see them all.
_NEIGHBOURS = {
    *("shift", "diff", "pct_change", "roll", "rolling", "ewm", "expanding", "cumsum"),
    *("ffill", "bfill", "interpolate"),
}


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
            return cls.numeric(numbers[:, None])
        codes, levels = as_codes(column, repr(name))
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
        gaps = matrix.dtype.kind == "f" and matrix.size and np.isnan(matrix.min())
        return cls(matrix, np.isnan(matrix).sum(axis=1) > 0 if gaps else None)


class _Columns:
    """The namespace in which a factor's code finds the data."""

    def __init__(self, frame: Frame, floats: bool) -> None:
        self.frame, self.floats = frame, floats
        self.missing = np.zeros(len(frame), dtype=bool)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.frame.names:
            raise KeyError(name)
        column = self.frame.column(name)
        self.missing |= column.isna().to_numpy()
        if self.floats and column.dtype.kind not in "mM":
            # In floats, x**4 cannot overflow and float32 loses no more digits.
            numbers = as_numbers(column, name)
            if numbers is not None:
                return pd.Series(numbers.astype(float), column.index, name=name)
        return column.copy()


@dataclass
class Factor:
    """One factor's code, with what it needs to run again on new data."""

    code: str
    names: dict[str, Any]
    transforms: dict[str, Any] | None = None

    @classmethod
    def capture(cls, code: str, env: patsy.EvalEnvironment) -> "Factor":
        """Keep the caller's objects that the code mentions."""
        used = {n.id for n in ast.walk(_tree(code)) if isinstance(n, ast.Name)}
        found = {name: env.namespace[name] for name in used if name in env.namespace}
        # A caller's own C or I, such as a matrix of controls, must not hide patsy's.
        own = {
            k: v for k, v in found.items() if k not in ("C", "I", "Q") or callable(v)
        }
        return cls(code, {"np": np, **own} if code not in found else found)

    def __getstate__(self) -> dict[str, Any]:
        # Functions and data stay behind: the loading process may not have them.
        plain = {k: v for k, v in self.names.items() if _is_plain(v)}
        modules = {
            name: value.__name__
            for name, value in self.names.items()
            if isinstance(value, types.ModuleType)
            and value.__name__.split(".")[0] in ("numpy", "pandas", "scipy", "math")
        }
        learned = self.transforms and {
            name: (type(transform), vars(transform))
            for name, transform in self.transforms.items()
            if type(transform).__module__.startswith("patsy")
        }
        return {"code": self.code, "plain": plain, "modules": modules, "fit": learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.code = state["code"]
        self.names = dict(state["plain"])
        self.transforms = None
        for name, module in state["modules"].items():
            self.names[name] = importlib.import_module(module)
        if state["fit"] is not None:
            self.transforms = {}
            for name, (kind, attributes) in state["fit"].items():
                self.transforms[name] = kind()
                vars(self.transforms[name]).update(attributes)

    def learns(self) -> bool:
        """Tell whether the code learns from the sample, as ``center(x)`` does."""
        return not self.code.isidentifier() and bool(self._prepare()[1]["transforms"])

    def inputs_missing(self, frame: Frame) -> Array:
        """Mark the rows in which a column that the code mentions is missing."""
        missing = np.zeros(len(frame), dtype=bool)
        for name in map(column_name, ast.walk(_tree(self.code))):
            if name in frame.names:
                missing |= frame.column(name).isna().to_numpy()
        return missing

    def evaluate(self, frame: Frame, *, categorical: bool = False) -> Values:
        """Return the factor's values on the frame's rows."""
        tree = _tree(self.code)
        name = column_name(tree)
        if name is not None:
            return Values.of(self._lookup(name, frame), name, categorical=categorical)
        words = _words(tree)
        if words & _NEIGHBOURS and frame.rows is not None:
            values = self.evaluate(frame.whole(), categorical=categorical)
            values.data = values.data[frame.rows]
            if values.missing is not None:
                values.missing = values.missing[frame.rows]
            return values
        wraps_column = column_name(_argument(tree, "C")) is not None
        try:
            result, inputs = self._run(frame, floats=not wraps_column)
        except ValueError as error:
            try:  # ~flag, ids[i] and text.str need the column's own type
                result, inputs = self._run(frame, floats=False)
            except ValueError:
                raise error from error.__cause__
            if pd.api.types.is_string_dtype(result):  # "1,5" * 2 repeats the text
                raise
        values = self._read(result, frame, categorical)
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(tree))
        passed_on = values.missing is not None and values.missing.any()
        if not words & _HANDLES_MISSING and (compares or not passed_on):
            # NaN > 3 is False, which would code a missing value as 0.
            values.missing = (
                inputs if values.missing is None else inputs | values.missing
            )
        return values

    def _lookup(self, name: str, frame: Frame) -> pd.Series:
        value = self.names.get(name, 0)
        if name in frame.names or np.ndim(value) != 1:
            return frame.column(name)
        return frame.vector(value, name)

    def _prepare(self) -> tuple[patsy.EvalFactor, dict[str, Any]]:
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        factor.memorize_passes_needed(state, patsy.EvalEnvironment([self.names]))
        return factor, state

    def _run(self, frame: Frame, floats: bool) -> tuple[Any, Array]:
        factor, state = self._prepare()
        columns = _Columns(frame, floats)
        invalid: list[str] = []
        try:
            with np.errstate(
                all="ignore", invalid="call", call=lambda kind, _: invalid.append(kind)
            ):
                if self.transforms is None:
                    for step in range(len(state["pass_bins"])):
                        factor.memorize_chunk(state, step, columns)
                        factor.memorize_finish(state, step)
                else:
                    state["transforms"].update(self.transforms)
                result = factor.eval(state, columns)
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            if isinstance(cause, NameError):
                quoted = str(cause).split("'")
                raise frame.unknown(quoted[1] if quoted[1:] else self.code) from None
            raise ValueError(f"Cannot evaluate {self.code!r}: {cause}") from cause
        if invalid and np.any(pd.isna(result)):
            warn(
                f"{self.code!r} is undefined in some rows, as the log of a negative "
                "number is. Those rows count as missing.",
                DataWarning,
            )
        self.transforms = state["transforms"]
        return result, columns.missing

    def _read(self, result: Any, frame: Frame, categorical: bool) -> Values:
        if hasattr(result, "contrast"):  # what patsy's C() returns
            codes, levels = as_codes(frame.vector(result.data, self.code), self.code)
            if result.levels is not None:
                wanted = list(result.levels)
                codes, levels = recode(codes, levels, wanted, self.code), wanted
            return Values(codes, codes < 0, levels, result.contrast)
        if np.ndim(result) == 0:
            raise ValueError(f"{self.code!r} gives one value, not one for each row.")
        if np.ndim(result) == 1:
            column = frame.vector(result, repr(self.code))
            return Values.of(column, self.code, categorical=categorical)
        parts = [frame.vector(x, self.code) for x in np.asarray(result).T]
        return Values.numeric(np.column_stack(parts).astype(float))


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


def _tree(code: str) -> ast.expr:
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"{code!r} is not Python code. If it is a column, write Q({code!r})."
        ) from None
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant()):
                raise ValueError(
                    f"{code!r} uses '^', which is not a power in Python. Write I(x**2)."
                )
    return tree


def _words(tree: ast.expr) -> set[Any]:
    return {getattr(n, "attr", None) or getattr(n, "id", None) for n in ast.walk(tree)}


def same_row_columns(code: str, frame: Frame) -> set[Any]:
    """Return the columns of which a factor is a function, or none if it lags them."""
    tree = _tree(code)
    if _words(tree) & _NEIGHBOURS:
        return set()
    return set(map(column_name, ast.walk(tree))) & set(frame.names)


def _argument(node: ast.AST | None, function: str) -> ast.expr | None:
    """Return the first argument, if the node is a call of this function."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == function:
        return node.args[0] if node.args else None
    return None


def column_name(node: ast.AST | None) -> Any:
    """Return the name in ``x`` or ``Q("x")``, and None for any other code."""
    quoted = _argument(node, "Q")
    if isinstance(quoted, ast.Constant):
        return quoted.value
    return node.id if isinstance(node, ast.Name) else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.number)
