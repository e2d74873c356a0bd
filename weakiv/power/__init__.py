"""Size and power studies, run through the package's own tests."""

from weakiv.power._coverage import corrected_levels, coverage, set_sizes
from weakiv.power._curves import envelope, iv_power, limit_power
from weakiv.power._samples import rejection_rates, sample_pvalues
from weakiv.power._tables import plot_power, shortfall
from weakiv.power._weights import weight_functions

__all__ = [
    "corrected_levels",
    "coverage",
    "envelope",
    "iv_power",
    "limit_power",
    "plot_power",
    "rejection_rates",
    "sample_pvalues",
    "set_sizes",
    "shortfall",
    "weight_functions",
]
