"""Closed forms for the homoskedastic AR, K and CLR sets (Mikusheva 2010).

In the angle of the process, S = least + (greatest - least) sin^2(angle - best).
K and the likelihood ratio are functions of S, so each set is one or two arcs,
returned as a rising array of their ends.
"""

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._distributions.roots import quantile
from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.clr import CLR, clr_tail
from weakiv._inference.at_null.score import K
from weakiv._inference.base import Test
from weakiv._moments.process import MomentProcess
from weakiv._search.line import wrap
from weakiv._typing import Array

_END = np.pi / 2


def closed_form(test: Test, process: MomentProcess) -> Array | None:
    """Return the ends of the accepted intervals as angles, if there is a formula."""
    exact = process.homoskedastic
    if exact is None or process.calibration:
        return None
    least, greatest, best = exact.spectrum
    span, k = greatest - least, process.k
    critical = chi2_quantile(test.alpha, 1)
    if type(test) is AR:
        arcs = _arc(best, test.bound(process) - least, span)
    elif type(test) is CLR:
        # The likelihood ratio is S - least, and r is greatest less that ratio.
        high = min(chi2_quantile(test.alpha, k), span)
        ratio = quantile(lambda x: clr_tail(x, greatest - x, k, 1), test.alpha, 0, high)
        arcs = _arc(best, ratio, span)
    elif type(test) is K:
        # With x = S - least, K = x (span - x) / (greatest - x).
        square = (span - critical) ** 2 - 4 * critical * least
        if square <= 0 or span <= critical:
            return np.array([-_END, _END])
        root = np.sqrt(square)
        arcs = _arc(best, 2 * critical * greatest / (span + critical + root), span)
        if k > 1:  # a second piece surrounds the maximum of S
            arcs += _arc(
                best + _END, 2 * critical * least / (span - critical + root), span
            )
    else:
        return None
    return np.ravel(sorted(arcs))


def _arc(center: float, rise: float, span: float) -> list[tuple[float, float]]:
    """Return the angles at which S is within ``rise`` of its value at ``center``."""
    if rise < 0:
        return []
    if rise >= span:
        return [(-_END, _END)]
    low, high = wrap(center + np.arcsin(np.sqrt(rise / span)) * np.array([-1, 1]))
    return [(low, high)] if low <= high else [(-_END, high), (low, _END)]


def fieller(
    reduced: Array, first: float, cov: Array, alpha: float
) -> list[tuple[tuple[float, float], ...]]:
    """Return the AR sets of many ratios at once, each with one instrument."""
    critical = chi2_quantile(alpha, 1)
    # The set is where a x^2 - 2 b x + c is at most 0.
    a, b, c = (
        x - critical * cov[:, i, j]
        for x, i, j in ((first**2, 1, 1), (reduced * first, 0, 1), (reduced**2, 0, 0))
    )
    square = b**2 - a * c
    far = b + np.copysign(np.sqrt(np.maximum(square, 0)), b)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([far / a, c / far], axis=0).T.tolist()
    sets: list[tuple[tuple[float, float], ...]] = []
    for (low, high), opens_up, real in zip(ends, a >= 0, square > 0, strict=True):
        if opens_up:
            sets.append(((low, high),))
        elif real:
            sets.append(((-np.inf, low), (high, np.inf)))
        else:
            sets.append(((-np.inf, np.inf),))
    return sets
