"""Tests and confidence sets that stay valid when instruments are weak."""

from weakiv._exceptions import (
    CollinearityWarning,
    CovarianceWarning,
    DataWarning,
    MemoryLimitError,
    UnavailableError,
    WeakIVWarning,
)
from weakiv._inference.user import ProcessDraws
from weakiv._models.iv import IV
from weakiv._models.reduced_form import ReducedFormIV
from weakiv._report.table import Summary
from weakiv._results.base import Results
from weakiv._results.first_stage import FirstStage
from weakiv._results.hypothesis import HypothesisTest
from weakiv._results.iv import IVResults
from weakiv._results.reduced_form import ReducedFormResults
from weakiv._sets.confidence_set import ConfidenceSet

__version__ = "0.1.0"

__all__ = [
    "IV",
    "CollinearityWarning",
    "ConfidenceSet",
    "CovarianceWarning",
    "DataWarning",
    "FirstStage",
    "HypothesisTest",
    "IVResults",
    "MemoryLimitError",
    "ProcessDraws",
    "ReducedFormIV",
    "ReducedFormResults",
    "Results",
    "Summary",
    "UnavailableError",
    "WeakIVWarning",
]
