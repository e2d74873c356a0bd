"""Arellano and Bond's (1991) instruments: ``gmm_lags(x, first, last=None, collapse=False)``.

There is one column for each period and lag, which is zero in other periods and wherever that lag is
missing. Collapsed, there is one for each lag (Roodman 2009). Columns are (k, n).
"""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from weakiv import _checks
from weakiv._data.columns import last_rows
from weakiv._data.frame import Frame
from weakiv._design.triangle import Span, quick_inverse_root, rounding, triangle
from weakiv._exceptions import CollinearityWarning, warn
from weakiv._formula import functions, syntax
from weakiv._formula.factors import Factor
from weakiv._formula.parsing import Term
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

# A name, the rows in which the column is not zero, and values of which it takes those.
Column = tuple[str, Array | slice, Array]

_USAGE = "Write gmm_lags(y, 2), gmm_lags(y, 2, 4) or gmm_lags(y, 2, collapse=True)."
_NO_SIZE = 1e-10  # a singular value of the instruments, once each has unit length
_ALONE = 1e-7  # how near to 1 the leverage of a row that is singled out lies
_ARGUMENTS = "x", "first", "last", "collapse"


@dataclass(frozen=True)
class Lags:
    """One ``gmm_lags(...)``. ``variable`` is the code of its x."""

    text: str
    variable: str
    first: int
    last: int | None
    collapse: bool

    @classmethod
    def of(cls, term: Term, env: patsy.EvalEnvironment) -> "Lags | None":
        """Read a term, unless it is of another kind or the function is the user's own."""
        trees = [syntax.tree_of(x) for x in term if "gmm_lags" in x]
        calls = [
            y
            for x in trees
            for y in ast.walk(x)
            if syntax.function_name(y) == "gmm_lags"
        ]
        if not calls or callable(env.namespace.get("gmm_lags")):
            return None
        text, call = ":".join(term), calls[0]
        if len(term) > 1 or calls != trees:
            raise ValueError(
                f"In {text!r}, gmm_lags must be a term of its own. Put any arithmetic inside it."
            )
        assert isinstance(call, ast.Call)
        given = dict(zip(_ARGUMENTS, call.args, strict=False))
        given |= {str(x.arg): x.value for x in call.keywords}
        is_whole = len(given) == len(call.args) + len(call.keywords)
        if not (is_whole and {"x", "first"} <= given.keys() <= set(_ARGUMENTS)):
            raise ValueError(f"Cannot read {text!r}. {_USAGE}")
        try:
            values = {n: env.eval(ast.unparse(x)) for n, x in given.items() if n != "x"}
        except (NameError, SyntaxError) as error:
            raise ValueError(f"Cannot read {text!r}: {error}. {_USAGE}") from None
        first, last = values["first"], values.get("last")
        if not (
            _is_count(first) and (last is None or (_is_count(last) and last >= first))
        ):
            raise ValueError(
                f"In {text!r}, first and last must be whole numbers, with first at most last. "
                + _USAGE
            )
        collapse = _checks.flag(f"collapse in {text!r}", values.get("collapse", False))
        return cls(text, ast.unparse(given["x"]), first, last, collapse)

    def columns(self, frame: Frame, env: patsy.EvalEnvironment) -> list[Column]:
        """Return the columns that are not all zero in these rows."""
        panel = frame.panel
        if panel is None:
            raise ValueError(
                f"{self.text!r} needs each row's unit and period. Pass unit= and time=."
            )
        values = Factor.capture(self.variable, env).evaluate(frame.whole())
        if values.levels is not None or values.data.shape[1] != 1:
            raise ValueError(
                f"In {self.text!r}, {self.variable!r} must be one column of numbers."
            )
        # The last entry is for the rows that have no such lag.
        known = np.r_[np.where(values.gaps, 0, values.data[:, 0]), 0]
        if not np.isfinite(known).all():
            raise ValueError(
                f"{self.variable!r} is infinite in some rows. Set those to NaN."
            )
        last = panel.span if self.last is None else min(self.last, panel.span)
        lags = {
            n: known[panel.source(n)[frame.positions]]
            for n in range(max(self.first, -panel.span), last + 1)
        }
        found: list[Column]
        if self.collapse:
            found = [
                (self._name(n), slice(None), x) for n, x in lags.items() if x.any()
            ]
        else:
            found = self._by_period(lags, frame)
        if not found:
            raise ValueError(
                f"{self.text!r} is missing or zero in every row that is used. No two rows of a "
                f"unit lie more than {panel.span} periods apart. Start from a shorter lag."
            )
        return found

    def _by_period(self, lags: dict[int, Array], frame: Frame) -> list[Column]:
        assert frame.panel
        periods = frame.panel.periods(frame.positions)
        times: Any = periods + 1
        if frame.panel.time is not None:
            times = frame.column(frame.panel.time).array
        counts = {n: np.bincount(periods, x != 0) for n, x in lags.items()}
        _checks.memory(
            4 * len(frame) * sum(map(np.count_nonzero, counts.values())),
            f"The columns of {self.text!r}",
            "Pass collapse=True, or a last lag.",
        )
        found: list[Column] = []
        for period, row in enumerate(last_rows(periods)):
            rows, when = np.flatnonzero(periods == period), functions.label(times[row])
            own = [n for n in lags if counts[n][period]]
            found += [(f"{self._name(n)}[{when}]", rows, lags[n]) for n in own]
        return found

    def _name(self, lag: int) -> str:
        return f"lag({self.variable}, {lag})"


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def usable(instruments: Array, names: list[str], lagged: int) -> Array:
    """Mark all instruments but those of the first ``lagged`` that say nothing of their own.

    A period with few units has such columns, and a user could not remove them one by one.
    """
    kept = np.ones(len(names), dtype=bool)
    if (inverse := quick_inverse_root(instruments.T)) is None:
        upper = triangle(instruments.T)
        sizes = np.linalg.norm(upper, axis=0)
        span = Span(upper, rounding(~kept, sizes, sizes))
        for j in [*range(lagged, len(names)), *range(lagged)]:
            kept[j] = span.add(j) or j >= lagged
        inverse = np.linalg.pinv(upper / (sizes + 1e-300), _NO_SIZE).T / (
            sizes + 1e-300
        )
    # Columns that single out rows would weight each by the inverse of its own squared residual.
    for j in range(lagged):
        rows = np.flatnonzero(instruments[j])
        if len(rows) <= len(names):
            kept[j] &= squared((inverse @ instruments[:, rows]).T).min() < 1 - _ALONE
    if dropped := [x for x, is_kept in zip(names, kept, strict=True) if not is_kept]:
        warn(
            "Dropped from gmm_lags(), as collinear or as resting on no more units than there are "
            f"such columns: {_checks.listed(dropped)}.",
            CollinearityWarning,
        )
    return kept
