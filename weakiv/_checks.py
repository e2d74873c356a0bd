"""Checks of users' arguments."""

import contextlib
import difflib
import inspect
import math
import numbers
import os
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from weakiv._exceptions import MemoryLimitError
from weakiv._typing import Array

_MEMORY_VARIABLE = "WEAKIV_MEMORY_GB"
_MEMORY_GB = 8.0


def nearest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that suggests the closest known name, or nothing."""
    spelled = {str(other).lower(): other for other in known}
    close = difflib.get_close_matches(str(name).lower(), spelled, n=1)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, and count those past the first few."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def plural(count: int, noun: str) -> str:
    """Return the noun as it stands after this count."""
    return noun if count == 1 else f"{noun}s"


def choice(argument: str, value: Any, options: Iterable[str]) -> str:
    """Return the option that ``value`` spells, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise ValueError(
        f"{argument} must be one of {listed(options, 99)}, not {value!r}."
        + nearest(value, options)
    )


def flag(argument: str, value: Any) -> bool:
    """Return ``value`` if it is true or false."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def number(
    argument: str, value: Any, low: float = -math.inf, high: float = math.inf
) -> float:
    """Return ``value`` if it is a finite number in [low, high]."""
    if _is_real(value) and math.isfinite(value) and low <= value <= high:
        return float(value)
    if high < math.inf:
        wanted = f"a number from {low:g} to {high:g}"
    else:
        wanted = "a finite number" + (f", {low:g} or more" if low > -math.inf else "")
    raise ValueError(f"{argument} must be {wanted}, not {value!r}.")


def function(argument: str, value: Any, *parameters: str) -> None:
    """Refuse what cannot be called with these parameters."""
    wanted = f"{argument} must be a function {argument}({', '.join(parameters)})"
    if not callable(value):
        raise TypeError(f"{wanted}, not {type(value).__name__}.")
    with contextlib.suppress(ValueError):  # some compiled functions have no signature
        try:
            inspect.signature(value).bind(*parameters)
        except TypeError as error:
            raise TypeError(f"{wanted}, and cannot be called so: {error}.") from None


def positive(argument: str, value: Any) -> float:
    """Return ``value`` if it is a finite number above zero."""
    if _is_real(value) and 0 < value < math.inf:
        return float(value)
    raise ValueError(f"{argument} must be a finite number above 0, not {value!r}.")


def whole(argument: str, value: Any, low: int = 0) -> int:
    """Return ``value`` if it is a whole number, ``low`` or more."""
    if _is_real(value) and low <= value < math.inf and value == int(value):
        return int(value)
    raise ValueError(
        f"{argument} must be a whole number, {low} or more, not {value!r}."
    )


def level(alpha: Any) -> float:
    """Return ``alpha`` if it is a significance level."""
    if _is_real(alpha) and 0 < alpha < 1:
        return float(alpha)
    raise ValueError(
        f"alpha must lie strictly between 0 and 1, not {alpha!r}. "
        "Use alpha=0.05 for a 5% test or a 95% set."
    )


def point(argument: str, value: Any, size: int) -> Array:
    """Return ``value`` as one finite number for each parameter."""
    values = np.ravel(np.array(value, dtype=object))
    if value is None or len(values) != size:
        raise ValueError(
            f"{argument} must give one value for each of {size} parameters."
        )
    return np.array([number(argument, x) for x in values])


def within(argument: str, theta: Array, bounds: Array, names: list[str]) -> None:
    """Refuse parameter values, one per row, that lie outside the bounds."""
    for i, j in np.argwhere((theta < bounds[:, 0]) | (theta > bounds[:, 1])):
        raise ValueError(
            f"{argument} has {names[j]} = {theta[i, j]:g}, outside its bounds "
            f"[{bounds[j, 0]:g}, {bounds[j, 1]:g}]. Pass a value inside, or widen bounds."
        )


def seed(rng: Any) -> int:
    """Return a fixed seed by default, or one drawn from the user's ``rng``."""
    if rng is None:
        return 0
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a numpy Generator or a seed, 0 or more, not {rng!r}."
        ) from None


def memory(floats: float, what: str, mend: str) -> None:
    """Refuse to go on if this many floats would pass the memory limit."""
    setting = os.environ.get(_MEMORY_VARIABLE, _MEMORY_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(
            f"{_MEMORY_VARIABLE} must be a number of gigabytes, not {setting!r}."
        ) from None
    needed = 8 * floats / 1e9
    if needed > limit:
        raise MemoryLimitError(
            f"{what} would need {needed:,.1f} GB of memory, and the limit is "
            f"{limit:g} GB. {mend} The environment variable {_MEMORY_VARIABLE} "
            "sets the limit."
        )


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def respelled(text: Any, names: Collection[str]) -> Any:
    """Return the text with each name as the model spells it, whatever spaces were typed in it."""
    if not isinstance(text, str) or text in names:
        return text
    for name in [x for x in names if "(" in x and x.partition("(")[0] in text]:
        pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
        text = re.sub(rf"(?<!\w){pattern}", name.replace("\\", r"\\"), text)
    return text
