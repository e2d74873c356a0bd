r"""A few weighted rows whose moments stand in for a large sample's, during a scan.

A plain subsample has noise of its own, which hides the minima of a weakly identified model.
So each moment's weights w are moved as little as possible from the sampling weights, until

.. math:: \sum_{i \in s} w_i m_i(\theta_t) = \sum_i m_i(\theta_t)

at T trial values (Deville and Sarndal 1992). The terms of smooth moments span few directions,
so the sums then agree between those values too. That is checked at other values, and if it
fails with more trials too, there is no sketch. The noise is that of independent rows.
"""

from typing import Any

import numpy as np

from weakiv._covariance.rows import HC0
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.slopes import Slopes
from weakiv._numerics.linalg import squared
from weakiv._typing import Array
from weakiv._work import tick

MANY_ROWS = 20_000  # from which a scan takes a sketch
_EXTREME, _ORDINARY = 256, 768  # rows: those with the largest terms, and of the rest
# The trial values of each attempt, and those held out to check it.
_TRIALS, _HELD_OUT = (32, 128), 16
# There a moment may err by the first, in standard errors, plus the second share of itself,
# and its variance by the last factor.
_ERROR, _RELATIVE_ERROR, _VARIANCE_ERROR = 0.01, 1e-3, 1.5
# A direction of the trial terms below this share of the largest is left alone.
_UNUSED_DIRECTION = 1e-7
_SAME = 1e-9  # the relative gap at which a function of some rows is that of all


class Sketch(SampleProcess):
    """Moments that are weighted sums over some rows."""

    on_sums: Array  # (k, m)
    on_noise: Array  # (m,)
    true_noise: bool  # whether the sample's rows are independent too

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the sums over the last axis, and their noise loadings."""
        return np.einsum("...km,km->...k", terms, self.on_sums), terms * self.on_noise

    def totals(self, terms: Array, slopes: Slopes, on_g: Array | None = None) -> Array:
        """Return the moments' derivatives, less their covariance with ``on_g`` times g."""
        if on_g is None:
            return slopes.summed(self.on_sums[None])
        return slopes.summed(self.on_sums - on_g @ terms * self.on_noise**2)


def sketch(process: SampleProcess, theta: Array) -> Sketch | None:
    """Return a sketch for a scan of these points, whose first ones are evenly spread."""
    if process.rows < MANY_ROWS or not hasattr(process.function, "on_rows"):
        return None
    sums, squares, largest = list[Array](), list[Array](), np.zeros(process.rows)
    with np.errstate(all="ignore"):
        for count in _TRIALS:
            for point in theta[len(sums) : count + _HELD_OUT]:
                tick()
                terms = process.evaluated(point[None])[0]
                sums.append(terms.sum(axis=1))
                squares.append(squared(terms))
                np.maximum(largest, _shares(terms, squares[-1]), out=largest)
            seen, total, variance = (
                theta[: len(sums)],
                np.array(sums),
                np.array(squares),
            )
            defined = np.isfinite(variance).all(axis=1)
            seen, total, variance = seen[defined], total[defined], variance[defined]
            if len(seen) <= _HELD_OUT:
                continue
            found = _fitted(process, largest, seen[:-_HELD_OUT], total[:-_HELD_OUT])
            if found is None:
                return None
            own, noise = found.split(found.terms(seen[-_HELD_OUT:]))
            total, variance = total[-_HELD_OUT:], variance[-_HELD_OUT:]
            allowed = _ERROR * np.sqrt(variance) + _RELATIVE_ERROR * np.abs(total)
            misfit = np.abs(np.log(squared(noise) / variance))
            if (np.abs(own - total) <= allowed).all() and misfit.max() < np.log(
                _VARIANCE_ERROR
            ):
                return found
    return None


def _shares(terms: Array, variances: Array) -> Array:
    """Return each row's part in the moments' variances, or mark a row at which they fail."""
    if np.isfinite(variances).all():
        return 1 / (variances + 1e-300) @ terms**2
    return 1.0 * (
        np.arange(terms.shape[1]) == np.argmin(np.isfinite(terms**2).all(axis=0))
    )


def _fitted(
    process: SampleProcess, sizes: Array, trials: Array, totals: Array
) -> Sketch | None:
    """Return the sketch whose sums at ``trials`` are ``totals``, given each row's importance."""
    order, step = np.argsort(-sizes), (process.rows - _EXTREME) / _ORDINARY
    places = _EXTREME + (step * (np.arange(_ORDINARY) + 0.5)).astype(int)
    rows = np.r_[order[:_EXTREME], order[places]]
    whole: Any = process.function
    function = whole.on_rows(rows)
    # A function that lags or demeans gives other values on other rows.
    some, same = function(trials), whole(trials[:2])[..., rows]
    if (
        not np.allclose(some[:2], same, _SAME, _SAME * np.abs(same).max())
        or np.isnan(some).any()
    ):
        return None
    weights, cov = np.r_[np.ones(_EXTREME), np.full(_ORDINARY, step)], process.cov
    shape = len(rows), process.k
    found = Sketch(function, shape, process.box, HC0, unbounded=process.unbounded)
    found.on_noise, found.on_sums = np.sqrt(weights), np.tile(weights, (process.k, 1))
    found.step = process.step
    found.true_noise = process.counts is None and cov.has_independent_rows
    for j, own in enumerate(some.swapaxes(0, 1)):
        size = np.abs(own).max(axis=1) + 1e-300
        gaps = (totals[:, j] - own @ weights) / size
        moves = np.linalg.lstsq(
            own / size[:, None] * found.on_noise, gaps, _UNUSED_DIRECTION
        )[0]
        found.on_sums[j] += moves * found.on_noise
    return found
