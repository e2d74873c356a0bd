r"""Exact sets for the jackknife tests (Mikusheva and Sun 2022).

A verdict on :math:`Q / \sqrt V` against c can change only at a root of :math:`Q^2 - c^2 V` or
where V ceases to be believed. So one point in each gap between those roots decides the whole line.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from weakiv._inference.jackknife import JackknifeTest, Ratio, Statistics
from weakiv._typing import Array

Intervals = tuple[tuple[float, float], ...]


def accepted(test: JackknifeTest, jackknife: Statistics) -> Intervals:
    """Return the values that a test accepts."""
    ratio = test.ratio(jackknife)
    gap = polynomial.polysub(
        polynomial.polypow(ratio.top, 2), test.bound(jackknife.k) ** 2 * ratio.variance
    )
    return _where(
        lambda beta: test.pvalues(jackknife, beta) >= test.alpha,
        ratio,
        [gap, ratio.margin],
    )


def without_variance(ratio: Ratio) -> Intervals:
    """Return the values at which V is not believed."""
    return _where(ratio.lacks_variance, ratio, [ratio.margin])


def _where(
    holds: Callable[[Array], Array], ratio: Ratio, edges: list[Array]
) -> Intervals:
    # The real part of a complex root only adds a harmless cut.
    roots = np.unique(
        np.concatenate([[0], *(polynomial.polyroots(x).real for x in edges)])
    )
    inside = np.r_[2 * roots[0] - 1, (roots[:-1] + roots[1:]) / 2, 2 * roots[-1] + 1]
    verdicts = np.r_[False, holds(ratio.center + ratio.scale * inside), False]
    cuts = np.r_[-np.inf, ratio.center + ratio.scale * roots, np.inf]
    ends = cuts[verdicts[1:] != verdicts[:-1]].reshape(-1, 2).tolist()
    return tuple((low, high) for low, high in ends)
