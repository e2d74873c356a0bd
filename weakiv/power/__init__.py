"""Size and power studies, run through the package's own tests."""

from weakiv.power._curves import envelope, iv_power, limit_power
from weakiv.power._samples import rejection_rates
from weakiv.power._tables import plot_power, shortfall

__all__ = [
    "envelope",
    "iv_power",
    "limit_power",
    "plot_power",
    "rejection_rates",
    "shortfall",
]
