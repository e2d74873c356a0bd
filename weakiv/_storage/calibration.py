"""Records of calibrations, which regions hold."""

from typing import Any

from weakiv._covariance.base import Units
from weakiv._moments.small_sample.calibration import ByDegrees, ByLeverage
from weakiv._moments.small_sample.scores import LinearScores, RowScores
from weakiv._moments.small_sample.wishart import ByCosines, ByFlips, ByWishart

Record = dict[str, Any]


def write(calibration: Any) -> Record | None:
    """Return the record of a calibration, if there is one."""
    if calibration is None:
        return None
    record = dict(vars(calibration))
    for name in record.keys() & {"scores", "units"}:
        record[name] = dict(vars(record[name]))
    return record


def read(record: Record | None) -> Any:
    """Invert ``write``."""
    if record is None:
        return None
    if "scores" not in record:
        return (ByCosines if "factor" in record else ByDegrees)(**record)
    scores = LinearScores(**record["scores"]) if record["scores"] else RowScores()
    parts: Record = {"scores": scores, "units": Units(**record["units"])}
    if "df" in record:
        return (ByFlips if "sums" in record else ByWishart)(**(record | parts))
    return ByLeverage(**(record | parts))
