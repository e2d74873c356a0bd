r"""Serial correlation: K falls with the distance in time.

.. math:: \hat V = c \sum_{t, u} w_{|t - u|} s_t s_u'

for kernel weights w (Newey and West 1987; Andrews 1991). Driscoll and Kraay (1998) take
for :math:`s_t` the sum over a panel's rows in period t. A period without a row has a
score of zero, and HAC in a panel adds up the units' own sums.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._covariance.base import Blocks, Covariance, Facts, Units
from weakiv._covariance.clusters import Clustered, group_sums, hidden_in_groups
from weakiv._covariance.variance import Variance
from weakiv._typing import Array

KERNELS = ("bartlett", "parzen", "qs")
_MEMORY = 200  # lags, after which an autoregression of the scores has died out
_KERNEL_RIDGE = 1e-13  # over a long series, Parzen's matrix is singular to rounding
_QUICK_ROOT = 10**6  # entries in a root of the kernel's matrix, at most
_MANY_BLOCKS = 200  # with as many bandwidths in a series, blocks may stand for windows
_PARZEN_FOR_QS = 1.75  # the ratio of bandwidths at which the two are about as noisy
_FEW_LAGS = 32  # up to which a direct sum is quicker than the Fourier transform
_LONG = 500  # in bandwidths: a longer series bounds S far above any critical value


def default_lags(nobs: int) -> int:
    """Return Newey and West's (1994) rule of thumb, as statsmodels uses it."""
    return int(4 * (nobs / 100) ** (2 / 9))


def lag_weights(kernel: str, maxlags: int, nobs: int) -> Array:
    """Return the kernel's weight on lags 0, 1, and so on."""
    if kernel == "qs" and maxlags:
        x = 1.2 * np.pi * np.arange(1, nobs) / maxlags
        return np.concatenate([[1], 3 * (np.sin(x) / x - np.cos(x)) / x**2])
    x = np.arange(min(maxlags + 1, nobs)) / (maxlags + 1)
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    return 1 - x


@dataclass(frozen=True)
class Autocorrelated(Covariance):
    """HAC: the rows are consecutive periods."""

    repair = ""
    can_calibrate = True
    weights: Array  # on lags 0, 1, and so on
    bandwidth: int

    @property
    def facts(self) -> Facts:
        """Each row is a period, which depends on its neighbours."""
        return Facts(
            units="periods",
            count=None,
            independent=False,
            serial=True,
            groupings=(),
            diagonal=1.0,
        )

    def repeated(self, counts: Array) -> Covariance:
        """Refuse, since a period has one row."""
        raise self.no_copies()

    def most_hidden(self, leverage: Array) -> float:
        """Return the largest leverage of a window of time."""
        window = replace(self, weights=np.abs(self.weights))
        return float(window.smoothed(leverage[:, None]).max())

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of each period's neighbours."""
        if len(self.weights) <= _FEW_LAGS:
            window = np.r_[self.weights[:0:-1], self.weights]
            return ndimage.correlate1d(scores, window, 0, float, mode="constant")
        return self._past(scores) + self._past(scores[::-1])[::-1]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the weighted sum of the autocovariances."""
        total, earlier = np.zeros(()), None
        for _, scores in blocks:
            joined = scores if earlier is None else np.vstack([earlier, scores])
            total = total + scores.T @ self._past(joined)[-len(scores) :]
            earlier = joined[-len(self.weights) :]
        return Variance(total + total.T)

    def loadings(self, scores: Array) -> Array:
        """Return the scores times a root of the kernel's Toeplitz matrix."""
        return (self._known_root(scores.shape[1]) @ scores.T).T

    def units(self, rows: int) -> Units:
        """Describe the loadings, which are sums over windows of time."""
        places, root = self.line(rows), self._known_root(rows)
        occupied = np.bincount(places).astype(float)
        size = fft.next_fast_len(2 * len(occupied), real=True)
        pairs = np.round(fft.irfft(np.abs(fft.rfft(occupied, size)) ** 2, size))
        pairs = pairs[: min(len(occupied), max(len(self.weights), _MEMORY))]
        pairs[1:] *= 2
        weights = np.append(self.weights, np.zeros(len(pairs)))[: len(pairs)]
        spread = pairs @ weights**2 / rows**2
        shares = np.asarray((root * root).sum(axis=1)).ravel() / rows
        lags = pairs[:_MEMORY], weights[:_MEMORY]
        centring = pairs @ weights / rows**2
        return Units(
            "periods", rows, centring, spread, spread / (shares @ shares), lags
        )

    def for_units(self, rows: int) -> Covariance:
        """Return a kind with a quicker root: a kernel that ends, or blocks of one bandwidth."""
        if self.facts.groupings or rows * len(self.weights) <= _QUICK_ROOT:
            return self
        if rows < _MANY_BLOCKS * (self.bandwidth + 1):
            weights = lag_weights("parzen", int(_PARZEN_FOR_QS * self.bandwidth), rows)
            return (
                replace(self, weights=weights)
                if 2 * len(weights) < len(self.weights)
                else self
            )
        blocks = np.unique(
            self.line(rows) // (self.bandwidth + 1), return_inverse=True
        )[1]
        return _Blocked(self.kind, self.description, self.corrected, blocks)

    def blocks(self, rows: int, persistence: float) -> Sequence[Array]:
        """Return blocks of time, which start anew wherever no weight reaches across a gap."""
        taken, places = np.unique(self.line(rows), return_inverse=True)
        starts = np.r_[True, np.diff(taken) >= max(len(self.weights), 2)]
        spells = np.cumsum(starts) - 1
        # The periods that are worth one degree of freedom, were the scores AR(1).
        decay = persistence ** np.abs(np.arange(-_MEMORY, _MEMORY + 1))
        seen = np.convolve(np.r_[self.weights[:0:-1], self.weights], decay)
        length = seen @ seen / seen[len(seen) // 2] ** 2
        within = ((taken - taken[starts][spells]) / length).astype(int)
        return [np.cumsum(starts | np.r_[True, np.diff(within) != 0])[places] - 1]

    def consecutive(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return the periods' scores, and the pairs that follow each other."""
        places = self.line(scores.shape[1])
        order = np.argsort(places)
        follows = np.diff(places[order]) == 1
        return scores, order[:-1][follows], order[1:][follows]

    def line(self, rows: int) -> Array:
        """Return each row's place in time."""
        return np.arange(rows)

    def within(self, codes: Array) -> Covariance:
        """Return the kind that links only the rows that also share a code."""
        places, weights = self._spells(codes, self.line(len(codes)))
        head = self.kind, self.description, self.corrected
        return Dated(*head, weights, self.bandwidth, places)

    def _spells(self, codes: Array, periods: Array) -> tuple[Array, Array]:
        """Return a line of time on which no weight reaches from one code to the next.

        Its weights end with the longest spell, which keeps the line short.
        """
        reach = max(len(self.weights), 2)
        taken, places = np.unique(lined_up(codes, periods, reach), return_inverse=True)
        starts = np.r_[True, np.diff(taken) >= reach]
        spells = np.cumsum(starts) - 1
        weights = self.weights[: (taken - taken[starts][spells]).max() + 1]
        return lined_up(spells, taken, len(weights))[places], weights

    def _known_root(self, nobs: int) -> Any:
        if nobs not in self._roots:
            self._roots[nobs] = self._root(nobs)
        return self._roots[nobs]

    def largest_s(self, nobs: int) -> float:
        """Return 1'K^-1 1, which is about the periods over the bandwidth."""
        if len(self.weights) < nobs < _LONG * len(self.weights):
            # K may be singular to rounding.
            with contextlib.suppress(linalg.LinAlgError):
                return linalg.solveh_banded(self._bands(nobs), np.ones(nobs)).sum()
        return np.inf

    @property
    def maxlags(self) -> int:
        """The bandwidth."""
        return self.bandwidth

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        return max(len(self.weights), super().least_block)

    def _past(self, scores: Array) -> Array:
        """Return the weighted sum of earlier periods, and half of the present."""
        half = np.concatenate([self.weights[:1] / 2, self.weights[1:]])
        size = fft.next_fast_len(len(scores) + len(half), real=True)
        spectrum = fft.rfft(scores, size, axis=0) * fft.rfft(half, size)[:, None]
        return fft.irfft(spectrum, size, axis=0)[: len(scores)]

    def _bands(self, nobs: int) -> Array:
        return np.tile(self.weights[::-1, None], nobs)

    @cached_property
    def _roots(self) -> dict[int, Any]:
        return {}

    def _root(self, nobs: int) -> Any:
        if len(self.weights) < nobs:
            bands = self._bands(nobs)
            bands[-1] += _KERNEL_RIDGE * self.weights.sum()
            bands = linalg.cholesky_banded(bands)
            return sparse.dia_array(
                (bands[::-1], range(len(bands))), (nobs, nobs)
            ).tocsr()
        _checks.memory(
            5 * nobs**2, f"This kernel over {nobs:,} rows", "Use kernel='parzen'."
        )
        return _dense_root(linalg.toeplitz(self.weights))


class _Blocked(Clustered):
    """Blocks of consecutive periods."""

    def units(self, rows: int) -> Units:
        """Describe the blocks."""
        return replace(super().units(rows), noun="periods")


@dataclass(frozen=True)
class Dated(Autocorrelated):
    """HAC for rows in any order, with gaps, and in several units.

    ``places`` puts them on one line of time, on which no weight reaches from one unit to
    the next; see ``lined_up``.
    """

    places: Array

    meat = Covariance.meat

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of each row's neighbours."""
        size = int(self.places.max()) + 1
        _checks.memory(
            6 * size * scores.shape[1],
            f"This kernel over {size:,} periods",
            "Lower maxlags, or use kernel='parzen'.",
        )
        line = np.zeros((size, scores.shape[1]))
        line[self.places] = scores
        return super().smoothed(line)[self.places]

    def loadings(self, scores: Array) -> Array:
        """Return the loadings of the rows in the order of time."""
        return super().loadings(scores[:, self._order])

    def line(self, rows: int) -> Array:
        """Return each row's place in time."""
        return self.places

    def units(self, rows: int) -> Units:
        """Describe the loadings. Further lags are counted within spells, which no gap parts."""
        found = super().units(rows)
        gaps = np.diff(self.places[self._order]) >= max(len(self.weights), 2)
        spells = np.diff(np.r_[0, 1 + np.flatnonzero(gaps), rows])
        lengths, counts = np.unique(spells, return_counts=True)
        assert found.lags
        pairs, weights = found.lags
        for lag in range(len(self.weights), len(pairs)):
            pairs[lag] = 2 * counts @ np.maximum(lengths - lag, 0)
        return replace(found, lags=(pairs, weights))

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.places)

    def _weight(self, distances: Array) -> Array:
        return np.append(self.weights, 0)[np.minimum(distances, len(self.weights))]

    def _bands(self, nobs: int) -> Array:
        places, bands = self.places[self._order], np.zeros((len(self.weights), nobs))
        for lag in range(min(len(self.weights), nobs)):
            bands[-1 - lag, lag:] = self._weight(places[lag:] - places[: nobs - lag])
        return bands

    def _root(self, nobs: int) -> Any:
        if len(self.weights) < nobs:
            # The quadratic spectral kernel is singular to rounding.
            with contextlib.suppress(linalg.LinAlgError):
                return super()._root(nobs)
        places = self.places[self._order]
        spells = np.split(
            places, 1 + np.flatnonzero(np.diff(places) >= len(self.weights))
        )
        _checks.memory(
            5 * sum(len(x) ** 2 for x in spells),
            f"This kernel over {nobs:,} rows",
            "Use kernel='parzen'.",
        )
        roots = [_dense_root(self._weight(np.abs(x - x[:, None]))) for x in spells]
        # An array, since its * is not a matrix product.
        return sparse.csr_array(sparse.block_diag(roots))


def lined_up(units: Array, periods: Array, reach: int) -> Array:
    """Return each row's place on one line of time.

    Units lie ``reach`` periods apart, and no gap within a unit is longer than that.
    """
    order, reach = np.lexsort((periods, units)), max(reach, 2)
    gaps = np.minimum(np.diff(periods[order]), reach)
    gaps[np.diff(units[order]) > 0] = reach
    places = np.zeros(len(order), dtype=np.int64)
    places[order[1:]] = np.cumsum(gaps)
    return places


def _dense_root(matrix: Array) -> Array:
    """Return the symmetric root, each of whose rows is a window in time."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True)
class DriscollKraay(Autocorrelated):
    """HAC on the sums of each period's rows."""

    periods: Array  # each row's place in time, which may skip some

    @cached_property
    def facts(self) -> Facts:
        """The periods that have rows are the units."""
        count = int(np.count_nonzero(np.bincount(self.periods)))
        return replace(super().facts, count=count, groupings=[self.periods])

    def smoothed(self, scores: Array) -> Array:
        """Return the weighted sum of the periods near each row's."""
        (sums,) = group_sums([(slice(None), scores)], [self.periods])
        return super().smoothed(sums)[self.periods]

    def meat(self, blocks: Blocks) -> Variance:
        """Return the weighted sum of the periods' autocovariances."""
        (sums,) = group_sums(blocks, [self.periods])
        return super().meat([(slice(None), sums)])

    def loadings(self, scores: Array) -> Array:
        """Return the loadings of the periods' sums."""
        (sums,) = group_sums([(slice(None), scores.T)], [self.periods])
        return super().loadings(sums.T)

    def units(self, rows: int) -> Units:
        """Describe the loadings of the periods' sums."""
        assert self.clusters
        return replace(super().units(int(self.periods.max()) + 1), count=self.clusters)

    def blocks(self, rows: int, persistence: float) -> Sequence[Array]:
        """Return the blocks of each row's period."""
        (of_periods,) = super().blocks(int(self.periods.max()) + 1, persistence)
        return [np.unique(of_periods[self.periods], return_inverse=True)[1]]

    def consecutive(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return the periods' sums, and the pairs that follow each other."""
        (sums,) = group_sums([(slice(None), scores.T)], [self.periods])
        return super().consecutive(sums.T)

    def within(self, codes: Array) -> Covariance:
        """Return the kind that links only the rows that also share a code."""
        periods, weights = self._spells(codes, self.periods)
        return replace(self, periods=periods, weights=weights)

    def repeated(self, counts: Array) -> Covariance:
        """Return the same, as the copies of a row lie in one period."""
        return self

    def hidden(self, values: Array, root: Array) -> Array:
        """Return (K o H) v, from the periods' sums."""
        return hidden_in_groups(self.periods, super().smoothed, values, root)

    def largest_s(self, nobs: int) -> float:
        """Return the bound for as many periods."""
        return super().largest_s(int(self.periods.max()) + 1)
