"""Pickles that open in every later release.

A pickle of a public object holds one *record*: a dict of plain values, arrays and pandas
objects, with the number of its format. Its only name from this package is
``weakiv._restore``, so any module may move. Records hold inputs and estimates, and
nothing that can be computed again.

``write`` makes records and ``read`` rebuilds objects from them. A released record's keys
and meaning never change: to change them, raise ``FORMAT`` and migrate in ``restore``.
"""

import dataclasses
from typing import Any

from weakiv._storage import format1, format2, read, write

FORMAT = 3


def restore(record: dict[str, Any]) -> Any:
    """Rebuild an object from its record."""
    if record["format"] > FORMAT:
        raise ValueError(
            f"This pickle has format {record['format']}, and this release of weakiv reads "
            f"formats up to {FORMAT}. Upgrade weakiv."
        )
    if record["format"] == 2:
        record = format2.migrated(record)
    found = read.READERS[record["kind"]](record)
    if record.get("subclass"):
        object.__setattr__(found, "__class__", record["subclass"])
    vars(found).update(record["attributes"])
    return found


restore.__module__, restore.__name__, restore.__qualname__ = "weakiv", *["_restore"] * 2


def install() -> None:
    """Make the public classes write records, and read format 1."""
    for kind in write.WRITERS:
        kind.__reduce__ = _reduce  # type: ignore[assignment,method-assign]
        kind.__setstate__ = _from_format1  # type: ignore[attr-defined]
    format1.stand_in({kind.__name__: kind for kind in write.WRITERS})


def _reduce(value: Any) -> tuple[Any, ...]:
    kind = next(x for x in type(value).__mro__ if x in write.WRITERS)
    record = write.WRITERS[kind](value)
    head = _head(kind, vars(value), FORMAT)
    assert not record.keys() & head.keys(), (
        "The head would overwrite part of the record."
    )
    record |= head
    if not type(value).__module__.startswith("weakiv."):
        record["subclass"] = type(value)
    return restore, (record,)


def _from_format1(value: Any, state: dict[str, Any]) -> None:
    kind = next(x for x in type(value).__mro__ if x in write.WRITERS)
    found = restore(format1.record(kind.__name__, state) | _head(kind, state, 2))
    if type(value).__module__.startswith("weakiv."):
        object.__setattr__(value, "__class__", type(found))
    vars(value).update(vars(found))


def _head(kind: type, state: dict[str, Any], number: int) -> dict[str, Any]:
    """Return the format, the class, and ``formula`` with whatever the user has attached."""
    fields = (
        [x.name for x in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else []
    )
    attributes = {
        name: x
        for name, x in state.items()
        if not name.startswith("_") and name not in fields
    }
    return {"format": number, "kind": kind.__name__, "attributes": attributes}
