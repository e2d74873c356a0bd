from dataclasses import dataclass, replace

import numpy as np

from tests.designs import FORMULA, simulate
from weakiv import IV
from weakiv._covariance.base import Covariance, Facts
from weakiv._options import dependence


@dataclass(frozen=True)
class Nearby(Covariance):
    """Rows along a road, whose weight falls to 0 at the distance ``cutoff``."""

    places: np.ndarray
    cutoff: float
    facts = Facts(
        units="rows",
        count=None,
        independent=False,
        serial=False,
        groupings=(),
        diagonal=1.0,
    )

    def smoothed(self, scores):
        distances = np.abs(self.places[:, None] - self.places)
        return np.maximum(1 - distances / self.cutoff, 0) @ scores

    def within(self, codes):
        # Each code's rows get a stretch of road that is out of the others' reach.
        stretch = np.ptp(self.places) + self.cutoff
        return replace(self, places=self.places + stretch * codes)

    def repeated(self, counts):
        return self  # the copies of a row lie in one place


def read_nearby(kind, corrected, options, frame):
    # The frame lines a column, or an array, up with the rows that the model uses.
    places = frame.vector(options["place"], "place").to_numpy(float)
    cutoff = options["cutoff"]
    return Nearby(kind, f"within {cutoff} km", corrected, places, cutoff)


def test_it_reaches_errors_first_stage_and_tests(monkeypatch):
    kind = dependence.Kind(keys=("place", "cutoff"), read=read_nearby)
    monkeypatch.setitem(dependence.KINDS, "nearby", kind)
    model = IV.from_formula(f"{FORMULA} | g", simulate(0).assign(km=range(240)))
    res = model.fit(cov_type="nearby", cov_kwds={"place": "km", "cutoff": 4})
    assert "within 4 km" in str(res.summary())

    same = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert np.allclose(res.bse, same.bse)
    assert np.isclose(res.first_stage.effective_f, same.first_stage.effective_f)
    assert np.allclose(res.conf_set("clr").intervals, same.conf_set("clr").intervals)
