r"""A few weighted rows whose moments stand in for a large sample's, during a scan.

A plain subsample has noise of its own, which hides the minima of a weakly identified model.
So each moment's weights w are moved as little as possible from the sampling weights, until

.. math:: \sum_{i \in s} w_i m_i(\theta_t) = \sum_i m_i(\theta_t)

at T trial values (Deville and Sarndal 1992). The terms of smooth moments span few directions,
so the sums then agree between those values too. The noise is that of independent rows.
"""

import numpy as np

from weakiv._covariance.rows import HC0
from weakiv._moments.rows import SampleProcess
from weakiv._typing import Array
from weakiv._work import tick

MANY_ROWS = 20_000  # from which a scan takes a sketch
_EXTREME, _ORDINARY = 256, 768  # rows: those with the largest terms, and of the rest
_RANK = (
    1e-7  # a direction of the trial terms below this share of the largest is left alone
)
_SAME = 1e-9  # the relative gap at which a function of some rows is that of all


class Sketch(SampleProcess):
    """Moments that are weighted sums over some rows."""

    on_sums: Array  # (k, m)
    on_noise: Array  # (m,)
    true_noise: bool  # whether the sample's rows are independent too

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Return the sums over the last axis, and their noise loadings."""
        return np.einsum("...km,km->...k", terms, self.on_sums), terms * self.on_noise


def sketch(process: SampleProcess, trials: Array) -> Sketch | None:
    """Return a sketch that is exact at these parameter values, (T, p), if there can be one."""
    on_rows = getattr(process.function, "on_rows", None)
    if process.rows < MANY_ROWS or on_rows is None:
        return None
    totals, largest = np.empty((len(trials), process.k)), np.zeros(process.rows)
    with np.errstate(all="ignore"):
        for t in range(len(trials)):
            tick()
            terms = process.terms(trials[t : t + 1])[0]
            totals[t], squares = terms.sum(axis=1), terms**2
            shares = 1 / (squares.sum(axis=1) + 1e-300) @ squares
            if not np.isfinite(shares).all():  # keep a row at which the moments fail
                shares = 1.0 * (
                    np.arange(process.rows)
                    == np.argmin(np.isfinite(squares).all(axis=0))
                )
            np.maximum(largest, shares, out=largest)
        order = np.argsort(-largest)
        step = (process.rows - _EXTREME) / _ORDINARY
        places = _EXTREME + (step * (np.arange(_ORDINARY) + 0.5)).astype(int)
        rows = np.r_[order[:_EXTREME], order[places]]
        function, defined = on_rows(rows), np.isfinite(totals).all(axis=1)
        if not defined.any():
            return None
        some, totals = function(trials[defined]), totals[defined]
        # A function that lags or demeans gives other values on other rows.
        whole = process.terms(trials[defined][:2])[..., rows]
        if not np.allclose(some[:2], whole, _SAME, _SAME * np.abs(whole).max()):
            return None
    weights = np.r_[np.ones(_EXTREME), np.full(_ORDINARY, step)]
    found = Sketch(function, (len(rows), process.k), process.bounds, HC0)
    found.on_noise, found.on_sums = np.sqrt(weights), np.tile(weights, (process.k, 1))
    cov = process.cov
    found.true_noise = (
        process.counts is None and not cov.groupings and cov.maxlags is None
    )
    for j, own in enumerate(some.swapaxes(0, 1)):
        size = np.abs(own).max(axis=1) + 1e-300
        gaps = (totals[:, j] - own @ weights) / size
        moves = np.linalg.lstsq(own / size[:, None] * found.on_noise, gaps, _RANK)[0]
        found.on_sums[j] += moves * found.on_noise
    return found
