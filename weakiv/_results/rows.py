"""What the results of all models that have rows share."""

from typing import Any

from weakiv._design.dependence import FEW_CLUSTERS
from weakiv._moments.covariance import Covariance
from weakiv._results.base import Results


class RowResults(Results):
    """The sample and the covariance."""

    _covariance: Covariance
    _dropped: dict[str, int]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": self._model._without_table()}

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._covariance.kind

    @property
    def maxlags(self) -> int | None:
        """The HAC bandwidth, or None."""
        return self._covariance.maxlags

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, the smaller one if two-way, or None."""
        return self._covariance.clusters if self.cov_type == "cluster" else None

    @property
    def n_dropped(self) -> dict[str, int]:
        """The number of rows left out, by cause."""
        return dict(self._dropped)

    def _row_facts(self, more: str = "") -> list[tuple[str, str]]:
        lost = ", ".join(
            f"{n:,} {cause.replace('_', ' ')}"
            for cause, n in self._dropped.items()
            if n
        )
        return [
            ("Covariance", self._covariance.description + more),
            ("Observations", f"{self.nobs:,}" + f" (dropped: {lost})" * bool(lost)),
        ]

    def _row_notes(self) -> list[str]:
        few = self.n_clusters is not None and self.n_clusters < FEW_CLUSTERS
        return [
            f"Warning: with only {self.n_clusters} clusters, all tests are unreliable."
        ] * few
