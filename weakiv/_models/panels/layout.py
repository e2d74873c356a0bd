"""What a GMM model's formulas say of its moments, for the weight and the tests of a panel."""

import itertools
from dataclasses import dataclass

import numpy as np

from weakiv._data.frame import Frame
from weakiv._typing import Array

_PROPORTIONAL = 1e-8  # the share of a residual that another's difference may leave


@dataclass(frozen=True)
class Layout:
    """How the equations go together, and where each moment comes from."""

    differenced: list[bool]  # of each equation
    # For each equation, the one whose error in levels it shares, and its multiple of that error.
    sources: list[int]
    multiples: list[float]
    equations: list[int]  # of each moment, from 0
    terms: list[str]  # of each moment
    lags: list[str]  # those terms that are calls of gmm_lags

    @property
    def instruments(self) -> list[str]:
        """The terms of the moments, each once, and without the constant beside others."""
        others = [x for x in dict.fromkeys(self.terms) if x != "Intercept"]
        return others or self.terms[:1]


def paired(
    residuals: list[Array], is_in_diff: list[bool], frame: Frame
) -> tuple[list[bool], list[int], list[float]]:
    """Return the first three fields of a layout.

    ``residuals`` holds each equation's at a few points, (points, n), and NaN in other rows than its
    own. One is another's difference if it is proportional to that at some point, however the two
    are spelled. Otherwise it is in differences if its first column is inside ``diff``.
    """
    count = len(is_in_diff)
    differenced, sources, multiples = (
        list(is_in_diff),
        list(range(count)),
        [1.0] * count,
    )
    if not frame.panel or count == 1:
        return differenced, sources, multiples
    earlier = frame.earlier(1)
    for i, j in itertools.permutations(range(count), 2):
        change = np.where(earlier >= 0, residuals[j] - residuals[j][:, earlier], np.nan)
        for own, other in zip(residuals[i], change, strict=True):
            known = np.isfinite(own + other)
            own, other = own[known], other[known]
            multiple = own @ other / (other @ other + 1e-300)
            if np.linalg.norm(own - multiple * other) < _PROPORTIONAL * np.linalg.norm(
                own
            ):
                differenced[i], differenced[j] = True, False
                sources[i], multiples[i] = j, float(multiple)
    return differenced, sources, multiples
