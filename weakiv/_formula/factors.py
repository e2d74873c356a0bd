"""Evaluating the factors of a formula: columns, and Python code over columns."""

import ast
import functools
import importlib
import types
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from weakiv._data.columns import as_codes, cross
from weakiv._data.frame import Frame
from weakiv._data.order import disorder
from weakiv._data.values import Values, recode
from weakiv._exceptions import DataWarning, warn
from weakiv._formula import patsy_private, spellings, syntax
from weakiv._formula.evaluation import Evaluation
from weakiv._formula.learning import Learner
from weakiv._formula.namespace import Namespace, UnknownName
from weakiv._typing import Array


@dataclass
class Factor:
    """One factor's code, with what it needs to run again on new data.

    Releases before 0.3 gave every operator Python's meaning. A factor that they stored
    ``is_literal``, so that it predicts what it was fitted to.
    """

    code: str
    names: dict[str, Any]
    transforms: dict[str, Any] | None = None
    is_literal: bool = False

    @classmethod
    def capture(cls, code: str, env: patsy.EvalEnvironment) -> "Factor":
        """Keep the caller's objects that the code mentions."""
        if syntax.is_name(code):
            return cls(
                code, {code: env.namespace[code]} if code in env.namespace else {}
            )
        tree = syntax.tree_of(code)
        used = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)}
        used |= syntax.mentioned(tree)
        found = {name: env.namespace[name] for name in used if name in env.namespace}
        return cls(code, {"np": np, **found})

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
        state = {"code": self.code, "plain": plain, "modules": modules, "fit": learned}
        return state | {"is_literal": self.is_literal}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.code, self.is_literal = state["code"], state.get("is_literal", True)
        self.names = dict(state["plain"])
        self.transforms = None
        for name, module in state["modules"].items():
            self.names[name] = importlib.import_module(module)
        if state["fit"] is not None:
            self.transforms = {}
            for name, (kind, attributes) in state["fit"].items():
                self.transforms[name] = kind()
                vars(self.transforms[name]).update(attributes)

    @property
    def has_lags(self) -> bool:
        """Whether the code calls ``lag``, ``lead`` or ``diff``."""
        return syntax.has_lags(syntax.tree_of(self.code))

    def learns(self) -> bool:
        """Tell whether the code learns from the sample, as ``center(x)`` does."""
        if "(" not in self.code:
            return False
        names = map(syntax.function_name, ast.walk(syntax.tree_of(self.code)))
        for name in filter(None, names):
            own = self.names.get(name)
            function = own if callable(own) else getattr(patsy.builtins, name, None)
            if patsy_private.learner(function):
                return True
        return False

    def evaluate(
        self, frame: Frame, *, categorical: bool = False, counts: Array | None = None
    ) -> Values:
        """Return the factor's values on the frame's rows, which ``counts`` may repeat."""
        tree = syntax.tree_of(self.code)
        name = syntax.column_name(tree)
        if name is not None:
            return Values.of(self._lookup(name, frame), name, categorical=categorical)
        if not _moves(tree, frame):
            return self._computed(tree, frame, categorical, counts)
        whole = frame.whole()
        self._warn_of_order(tree, whole)
        if frame.rows is not None and counts is None and syntax.pools_lags(tree):
            warn(
                f"{self.code!r} has a lag, so its means, ranks and the like are those of the "
                "whole table, and not of the subset. For the latter, make the column first.",
                DataWarning,
            )
        everywhere = np.zeros(len(whole), dtype=int)
        everywhere[frame.positions] = 1 if counts is None else counts
        values = self._computed(tree, whole, categorical, everywhere)
        return values if frame.rows is None else values.take(frame.rows)

    def _lookup(self, name: str, frame: Frame) -> pd.Series:
        value = self.names.get(name, 0)
        if name in frame.columns or np.ndim(value) != 1:
            return frame.column(name)
        return frame.vector(value, name)

    def _computed(
        self, tree: ast.expr, frame: Frame, categorical: bool, counts: Array | None
    ) -> Values:
        wraps_column = any(syntax.column_name(syntax.argument(tree, f)) for f in "Ci")
        labels = categorical or syntax.is_categorical(tree)
        exact = syntax.mentioned(tree) if labels else syntax.group_keys(tree)
        try:
            code, result = self._run(frame, counts, exact, floats=not wraps_column)
        except ValueError as error:
            try:  # ~flag, ids[i] and text.str need the column's own type
                code, result = self._run(frame, counts, exact, floats=False)
            except ValueError:
                raise error from error.__cause__
            if pd.api.types.is_string_dtype(result):  # "1,5" * 2 repeats the text
                raise
        self.transforms = code.learner.learned
        for key in syntax.group_keys(tree):
            if key in frame.names:  # its labels get the warnings that an effect's would
                as_codes(frame.column(key), repr(key), sort=False)
        values = self._read(result, frame, categorical)
        missing = values.gaps | self._unknown(tree, code, values, categorical)
        used = missing if counts is None else missing[counts > 0]
        if code.undefined and used.any():
            warn(
                f"{self.code!r} is undefined in some rows, as the log of a negative "
                "number is. Those rows count as missing.",
                DataWarning,
            )
        words = syntax.words(tree)
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(tree))
        # A function that we cannot watch may have swallowed a missing input.
        if _moves(tree, frame) and not words & syntax.CHOOSES:
            missing |= code.inputs
        own_rows = "shift" not in words and not _is_dated(tree, frame)
        handled = words & syntax.HANDLES_MISSING
        if own_rows and not handled and (compares or not values.gaps.any()):
            missing |= code.names.missing
        values.missing = missing
        return values

    def _run(
        self, frame: Frame, counts: Array | None, exact: Any, *, floats: bool
    ) -> tuple[Evaluation, Any]:
        try:
            names = Namespace(frame, self.names, floats, exact)
            code = Evaluation(
                self.code, names, Learner(self.transforms, counts), self.is_literal
            )
            return code, code.run()
        except Warning:
            raise
        except Exception as error:
            mend = spellings.of_code(self.code, frame.names, self.names)
            if mend is not None:
                raise ValueError(f"Cannot evaluate {self.code!r}. {mend}") from None
            if isinstance(error, UnknownName):
                raise frame.unknown(*error.args) from None
            cause = str(error).rstrip(".")
            raise ValueError(f"Cannot evaluate {self.code!r}: {cause}.") from error

    def _unknown(
        self, tree: ast.expr, code: Evaluation, values: Values, categorical: bool
    ) -> Array:
        """Mark the rows whose result depends on a comparison with a missing value."""
        frame, depends = code.names.frame, np.zeros(len(values.data), dtype=bool)
        for answers in code.other_answers():
            depends |= values.differs(self._read(code.run(answers), frame, categorical))
        if not depends.any() or _moves(tree, frame):
            return depends
        own = np.any(list(code.unknown.values()), axis=0)
        if (depends & ~own).any():
            warn(
                f"{self.code!r} compares missing values, and the answers reach other rows, "
                "as through a mean. Drop the incomplete rows first, or fill them.",
                DataWarning,
            )
        return np.asarray(depends & own)

    def _warn_of_order(self, tree: ast.expr, frame: Frame) -> None:
        """Warn if ``shift`` or its like meets rows that are not consecutive periods."""
        methods = {getattr(node, "attr", None) for node in ast.walk(tree)}
        if not methods & syntax.BY_POSITION:
            return
        keys = syntax.group_keys(tree)
        if not set(keys) <= set(frame.names):
            return
        codes = [pd.factorize(frame.column(key))[0] for key in keys]
        found = disorder(frame, functools.reduce(cross, codes) if codes else None)
        if found:
            given = "" if frame.panel else ", with time= and for a panel unit="
            warn(
                f"{self.code!r} takes each row and the next as consecutive periods, but "
                f"{found.cause}. Use lag(), lead() or diff(){given}.",
                DataWarning,
            )

    def _read(self, result: Any, frame: Frame, categorical: bool) -> Values:
        if marked := patsy_private.categorical(result):
            data, contrast, wanted = marked
            codes, levels = as_codes(frame.vector(data, self.code), self.code)
            if wanted is not None:
                wanted = list(wanted)
                codes, levels = recode(codes, levels, wanted, self.code), wanted
            return Values(codes, codes < 0, levels, contrast)
        if np.ndim(result) == 0:
            raise ValueError(f"{self.code!r} gives one value, not one for each row.")
        if np.ndim(result) == 1:
            column = frame.vector(result, repr(self.code))
            return Values.of(column, self.code, categorical=categorical)
        parts = [frame.vector(x, self.code) for x in np.asarray(result).T]
        return Values.numeric(np.column_stack(parts).astype(float))


def same_row_columns(code: str, frame: Frame) -> set[Any]:
    """Return the columns of which a factor is a function, or none if it lags them."""
    if syntax.is_name(code):
        return {code} & set(frame.names)
    tree = syntax.tree_of(code)
    moves = syntax.words(tree) & {*syntax.BY_POSITION, *syntax.BY_CALENDAR}
    return set() if moves - {"diff"} else syntax.mentioned(tree) & set(frame.names)


def _moves(tree: ast.expr, frame: Frame) -> bool:
    """Tell whether the code looks at other periods, so that it must see all rows."""
    return bool(syntax.words(tree) & syntax.BY_POSITION) or _is_dated(tree, frame)


def _is_dated(tree: ast.expr, frame: Frame) -> bool:
    return frame.panel is not None and syntax.has_lags(tree)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.number)
