"""Options that have an entry for each parameter or moment, put in the model's order."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from weakiv._checks import listed


def in_model_order(
    options: Mapping[str, Any], params: list[str], moments: Callable[[], list[str]]
) -> dict[str, Any]:
    """Return the options with any labels resolved. What has no labels is left as it is."""
    found = dict(options)
    for name in found.keys() & {"against", "concentration"}:
        found[name] = _ordered(name, found[name], params, params)
    if "mean_d" in found:
        found["mean_d"] = _ordered("mean_d", found["mean_d"], moments(), params)
    if isinstance(found.get("weights"), list | tuple):
        found["weights"] = [
            [_ordered("weights", x, params, params) for x in row]
            if isinstance(row, list | tuple)
            else row
            for row in found["weights"]
        ]
    return found


def order_note(
    options: Mapping[str, Any], moments: Callable[[], list[str]]
) -> tuple[str, ...]:
    """Name the order of a stated mean, if it may not be the order that the formula has."""
    if all(options.get(name) is None for name in ("mean_d", "mean_function")):
        return ()
    if not any(":" in name for name in moments()):
        return ()
    return (
        f"Interactions come last, so the model's order of the moments is {listed(moments(), 40)}. "
        "A stated mean without labels is read in that order.",
    )


def _ordered(argument: str, value: Any, rows: list[str], columns: list[str]) -> Any:
    if isinstance(value, Mapping):
        value = pd.Series(dict(value))
    if isinstance(value, pd.DataFrame):
        places = (
            _places(argument, value.index, rows),
            _places(argument, value.columns, columns),
        )
        return value.iloc[places].to_numpy()
    if isinstance(value, pd.Series):
        values = value.iloc[_places(argument, value.index, rows)].tolist()
        return values[0] if len(values) == 1 and rows is columns else values
    return value


def _places(argument: str, labels: pd.Index, names: list[str]) -> list[int] | slice:
    if list(labels) == list(range(len(labels))):
        return slice(None)
    if sorted(map(str, labels)) != sorted(names):
        raise ValueError(
            f"{argument} has the labels {listed(labels)}, and needs {listed(names)}, each once. "
            "Correct them, or pass an array in that order."
        )
    return [list(map(str, labels)).index(name) for name in names]
