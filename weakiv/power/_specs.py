"""Reading a study's list of tests."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from weakiv import _checks
from weakiv._inference.catalog import FROM_ESTIMATES, TESTS, every_name, kind_of

Spec: TypeAlias = str | tuple[str, Mapping[str, Any]]
Specs: TypeAlias = str | Sequence[Spec] | Mapping[str, Spec]


def read_specs(
    tests: Specs, *, wald: bool = False
) -> dict[str, tuple[str, dict[str, Any]]]:
    """Return each column's label, with its test's name and options."""
    listed = [tests] if isinstance(tests, str) else tests
    pairs = (
        listed.items()
        if isinstance(listed, Mapping)
        else [(None, spec) for spec in listed]
    )
    found: dict[str, tuple[str, dict[str, Any]]] = {}
    for label, spec in pairs:
        parts: Any = (spec, {}) if isinstance(spec, str) else spec
        if not (
            isinstance(parts, Sequence)
            and len(parts) == 2
            and isinstance(parts[1], Mapping)
        ):
            raise TypeError(
                f"A test must be a name or a pair (name, options), not {spec!r}."
            )
        name = _checks.choice("test", parts[0], every_name() if wald else TESTS)
        label = label or FROM_ESTIMATES.get(name) or kind_of(name, parts[1]).label
        if label in found:
            raise ValueError(
                f"tests has {label} twice. Pass a dict, whose keys label the columns."
            )
        found[label] = name, dict(parts[1])
    if not found:
        raise ValueError("tests is empty. Name at least one test.")
    return found
