"""Tests and confidence sets that stay valid when instruments are weak."""

from weakiv import _storage, power
from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.first_stage import FirstStage
from weakiv._answers.hypothesis import HypothesisTest
from weakiv._answers.impulse import ImpulseResponses
from weakiv._exceptions import (
    CollinearityWarning,
    CovarianceWarning,
    DataWarning,
    MemoryLimitError,
    SearchWarning,
    UnavailableError,
    WeakIVWarning,
)
from weakiv._inference.whole_process.user import ProcessDraws
from weakiv._models.distance import MinimumDistance
from weakiv._models.gmm import GMM
from weakiv._models.iv import IV
from weakiv._models.local_projections import LPIV
from weakiv._models.quantile import QuantileIV
from weakiv._models.reduced_form import ReducedFormIV
from weakiv._models.svar import SVARIV
from weakiv._report.table import Summary
from weakiv._results.fits.base import Results
from weakiv._results.fits.derived import DerivedResults
from weakiv._results.fits.iv import IVResults
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.local_projections import LPIVResults
from weakiv._results.fits.nonlinear import GMMResults, MinimumDistanceResults
from weakiv._results.fits.quantile import QuantileIVResults
from weakiv._results.fits.reduced_form import ReducedFormResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.fits.svar import ResponseResults, SVARIVResults
from weakiv._results.joint.stack import StackedResults, stack
from weakiv._results.methods.two_step import TwoStep
from weakiv._results.tables.compare import compare, register_stargazer
from weakiv._results.tables.comparison import Comparison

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
    "DerivedResults",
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
    "StackedResults",
    "Summary",
    "TwoStep",
    "UnavailableError",
    "WeakIVWarning",
    "compare",
    "power",
    "register_stargazer",
    "stack",
]
