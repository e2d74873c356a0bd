"""What a summary says of a fit's sample and covariance estimator."""

from dataclasses import dataclass

import numpy as np

from weakiv._covariance.base import Covariance
from weakiv._data.frame import Frame
from weakiv._options.dependence import FEW_CLUSTERS


@dataclass(frozen=True)
class Rows:
    """How the rows depend on each other, and how many were left out, by cause."""

    cov: Covariance
    dropped: dict[str, int]
    calendar: str | None  # how the user's time was read

    @classmethod
    def of(cls, cov: Covariance, dropped: dict[str, int], frame: Frame) -> "Rows":
        """Describe the rows of a frame."""
        return cls(cov, dropped, frame.panel.description if frame.panel else None)

    @property
    def clusters(self) -> int | None:
        """The number of clusters, the smaller one if two-way, or None."""
        return self.cov.clusters if self.cov.facts.independent else None

    def facts(self, nobs: int | None, more: str = "") -> list[tuple[str, str]]:
        """Return the summary's lines. ``more`` follows the covariance."""
        lost = [
            f"{n:,} {cause.replace('_', ' ')}" for cause, n in self.dropped.items() if n
        ]
        used = f"{nobs:,} (dropped: {', '.join(lost)})" if lost else f"{nobs:,}"
        facts = [("Covariance", self.cov.description + more), ("Observations", used)]
        if self.cov.by_shocks:
            sectors, clusters = self.cov.by_shocks.effective
            grouped = (
                "" if np.isclose(sectors, clusters) else f" ({clusters:,.1f} clusters)"
            )
            facts.insert(1, ("Effective sectors", f"{sectors:,.1f}{grouped}"))
        return [*facts, ("Periods", self.calendar)] if self.calendar else facts

    def notes(self) -> list[str]:
        """Return the summary's notes that are no cautions."""
        if not self.cov.by_shocks:
            return []
        return [
            "The AR set is AKM0. The shocks say nothing of the controls, so their standard "
            "errors take the rows as independent."
        ]

    def warnings(self, calibrated: bool) -> list[str]:
        """Return what ``fit`` warns of."""
        told = list(self.cov.cautions)
        if self._has_few_clusters and not calibrated:
            told.append(
                f"There are only {self.clusters} clusters. Clustered tests are unreliable with "
                f"fewer than about {FEW_CLUSTERS}, unless you pass small_sample=True."
            )
        return told

    def cautions(self) -> list[str]:
        """Return the same for a table, which has conventional errors even if it is calibrated."""
        told = list(self.cov.cautions)
        if self._has_few_clusters:
            told.append(
                f"Warning: with only {self.clusters} clusters, the Wald test is unreliable, and "
                "so are the robust tests without small_sample=True."
            )
        return told

    @property
    def _has_few_clusters(self) -> bool:
        return bool(self.cov.clusterings) and (self.clusters or 0) < FEW_CLUSTERS
