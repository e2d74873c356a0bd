"""Format 2: the records of release 0.2.0, and how they become those of format 3."""

from weakiv._exceptions import DataWarning, warn
from weakiv._storage.write import Record


def migrated(record: Record) -> Record:
    """Return the record in format 3. A key that was only added is read with a default."""
    if record["kind"] == "LeastSquares":
        return record | {"regression": _regression(record["outcome"])}
    if record["kind"] == "LPIVResults":
        return record | {"options": record["options"] | {"unit_effects": "within"}}
    return record


def _regression(outcome: int) -> str:
    """Return the kind of regression, which format 2 did not keep."""
    if outcome != -1:
        return "First stage"
    warn(
        "weakiv 0.2.0 did not store whether this regression is OLS or the reduced form. It "
        "opens as the reduced form, as it did there. If you stored OLS, take its "
        "iv_results.ols.",
        DataWarning,
    )
    return "Reduced form"
