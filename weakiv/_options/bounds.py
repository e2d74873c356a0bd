"""Reading a nonlinear model's parameter space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._typing import Array

_LONGEST_STEP = 0.25


@dataclass(frozen=True)
class Space:
    """The parameters' names, their bounds as rows (low, high), and a starting point."""

    names: list[str]
    bounds: Array
    start: Array | None
    step: float | None = None  # of the derivatives, as a share of each range
    # Marks the parameters whose rows of ``bounds`` are only their usual ranges.
    unbounded: Array | None = None


def read_space(
    bounds: Any, start: Any = None, step: Any = None, *, may_be_empty: bool = False
) -> Space:
    """Check ``bounds``, ``start`` and ``step``."""
    if (
        not isinstance(bounds, Mapping)
        or not (bounds or may_be_empty)
        or not all(isinstance(x, str) for x in bounds)
    ):
        raise TypeError(
            "bounds must be a dict from each parameter's name to its range, such as "
            "{'delta': (0.6, 1.1), 'gamma': (-6, 60)}."
        )
    rows = []
    for name, pair in bounds.items():
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise ValueError(
                f"The bounds of {name!r} must be finite numbers (low, high) with low "
                f"below high, not {pair!r}. All of that range is searched."
            )
        rows.append((low, high))
    names, box = list(bounds), np.reshape(rows, (-1, 2))
    if isinstance(start, Mapping):
        if set(start) != set(names):
            raise ValueError(f"start must name exactly {_checks.listed(names)}.")
        start = [start[name] for name in names]
    if start is not None:
        start = _checks.point("start", start, len(names))
        _checks.within("start", start[None], box, names)
    if step is not None:
        step = _checks.positive("step", step)
        if step > _LONGEST_STEP:
            raise ValueError(
                f"step is a share of each parameter's bounds, and {step:g} is too much. Pass "
                f"{_LONGEST_STEP} at most, such as 0.01."
            )
    return Space(names, box, start, step)
