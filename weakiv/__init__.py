"""Tests and confidence sets that stay valid when instruments are weak."""

from weakiv import _storage, power
from weakiv._exceptions import (
    CollinearityWarning,
    CovarianceWarning,
    DataWarning,
    MemoryLimitError,
    SearchWarning,
    UnavailableError,
    WeakIVWarning,
)
from weakiv._inference.user import ProcessDraws
from weakiv._models.distance import MinimumDistance
from weakiv._models.gmm import GMM
from weakiv._models.iv import IV
from weakiv._models.projections import LPIV
from weakiv._models.quantile import QuantileIV
from weakiv._models.reduced_form import ReducedFormIV
from weakiv._models.svar import SVARIV
from weakiv._report.table import Summary
from weakiv._results.base import Results
from weakiv._results.compare import Comparison, compare, register_stargazer
from weakiv._results.confidence_region import ConfidenceRegion
from weakiv._results.confidence_set import ConfidenceSet
from weakiv._results.first_stage import FirstStage
from weakiv._results.hypothesis import HypothesisTest
from weakiv._results.impulse import ImpulseResponses
from weakiv._results.iv import IVResults
from weakiv._results.jackknife import JackknifeResults
from weakiv._results.nonlinear import GMMResults, MinimumDistanceResults
from weakiv._results.projections import LPIVResults
from weakiv._results.quantile import QuantileIVResults
from weakiv._results.reduced_form import ReducedFormResults
from weakiv._results.regression import LeastSquares
from weakiv._results.svar import ResponseResults, SVARIVResults
from weakiv._results.two_step import TwoStep

_restore = _storage.restore  # pickles name it, so it must stay
_storage.install()

__version__ = "0.3.0"

__all__ = [
    "GMM",
    "IV",
    "LPIV",
    "SVARIV",
    "CollinearityWarning",
    "Comparison",
    "ConfidenceRegion",
    "ConfidenceSet",
    "CovarianceWarning",
    "DataWarning",
    "FirstStage",
    "GMMResults",
    "HypothesisTest",
    "IVResults",
    "ImpulseResponses",
    "JackknifeResults",
    "LPIVResults",
    "LeastSquares",
    "MemoryLimitError",
    "MinimumDistance",
    "MinimumDistanceResults",
    "ProcessDraws",
    "QuantileIV",
    "QuantileIVResults",
    "ReducedFormIV",
    "ReducedFormResults",
    "ResponseResults",
    "Results",
    "SVARIVResults",
    "SearchWarning",
    "Summary",
    "TwoStep",
    "UnavailableError",
    "WeakIVWarning",
    "compare",
    "power",
    "register_stargazer",
]
