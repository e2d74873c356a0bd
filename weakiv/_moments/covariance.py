"""The variance of a sum of scores: heteroskedastic, clustered or autocorrelated."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._exceptions import CovarianceWarning, warn
from weakiv._typing import Array

KERNELS = ("bartlett", "parzen", "qs")

Blocks = Iterable[tuple[slice, Array]]  # rows in order, with their scores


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
class Covariance:
    """How the rows of a sample depend on each other.

    Scores are summed within ``groups``, if there are any, and then smoothed with
    ``weights`` over lags, if there are any.
    """

    kind: str
    description: str
    corrected: bool = False
    groups: Array | None = None
    weights: Array | None = None
    maxlags: int | None = None
    ways: tuple[
        Array, ...
    ] = ()  # for two-way clusters: the finer groups, and the cells

    @property
    def clusterings(self) -> list[Array]:
        """The groups within which any dependence is allowed."""
        return (
            [self.groups, *self.ways[:1]]
            if self.groups is not None and self.kind == "cluster"
            else []
        )

    @cached_property
    def clusters(self) -> int | None:
        """The number of groups, which bounds the rank of any estimate."""
        return None if self.groups is None else int(self.groups.max()) + 1

    @property
    def leverage_power(self) -> float:
        """The power of 1 - leverage that divides each score."""
        return {"HC2": 0.5, "HC3": 1.0}.get(self.kind, 0.0)

    @property
    def least_block(self) -> int:
        """The fewest rows to pass at a time, so that a block's overhead is small."""
        lags = 0 if self.weights is None else len(self.weights)
        return max(
            lags,
            *(int(x.max()) // 4 for x in (self.groups, *self.ways) if x is not None),
            1,
        )

    def factor(self, nobs: int, fitted: int) -> float:
        """Return the small-sample factor, given the number of fitted coefficients."""
        if not self.corrected:
            return 1.0
        count = self.clusters or nobs
        return count / (count - 1) * (nobs - 1) / (nobs - fitted)

    def meat(self, blocks: Blocks) -> Array:
        """Return the variance of the scores' sum, without the small-sample factor."""
        if self.groups is not None:
            sums, *others = group_sums(blocks, [self.groups, *self.ways])
            if others:
                return _two_way(*(x.T @ x for x in (sums, *others)))
            blocks = [(slice(None), sums)]
        if self.weights is None:
            return np.asarray(sum(scores.T @ scores for _, scores in blocks))
        return _long_run(blocks, self.weights)

    def decorrelated(self, scores: Array) -> Array:
        """Turn rows of n scores into noise loadings, whose inner products are the meat."""
        if self.groups is None and self.weights is None:
            return scores
        if "_root" not in vars(self):
            vars(self)["_root"] = self._find_root(scores.shape[1])
        return (vars(self)["_root"] @ scores.T).T

    def _find_root(self, nobs: int) -> Any:
        if self.groups is not None:
            return indicator(self.groups, self.groups.max() + 1)
        assert self.weights is not None
        if len(self.weights) < nobs:
            bands = linalg.cholesky_banded(np.tile(self.weights[::-1, None], nobs))
            return sparse.dia_array(
                (bands[::-1], range(len(bands))), (nobs, nobs)
            ).tocsr()
        _checks.memory(
            5 * nobs**2, f"This kernel over {nobs:,} rows", "Use kernel='parzen'."
        )
        values, vectors = np.linalg.eigh(linalg.toeplitz(self.weights))
        kept = values > 1e-13 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T


def indicator(groups: Array, count: int) -> sparse.csc_array:
    """Return the sparse matrix that sums rows within groups."""
    size = len(groups)
    return sparse.csc_array((np.ones(size), groups, np.arange(size + 1)), (count, size))


def group_sums(blocks: Blocks, groupings: list[Array]) -> list[Array]:
    """Return the scores' sums within the groups of each grouping."""
    counts, totals = [x.max() + 1 for x in groupings], [np.zeros(())] * len(groupings)
    for rows, scores in blocks:
        for i, groups in enumerate(groupings):
            totals[i] = totals[i] + indicator(groups[rows], counts[i]) @ scores
    return totals


def _two_way(first: Array, second: Array, cells: Array) -> Array:
    """Return Cameron, Gelbach and Miller's (2011) sum, repaired if it is indefinite.

    In a direction where subtracting the cells leaves a negative variance, they are
    not subtracted. That errs on the safe side, and does not depend on units.
    """
    both = first + second
    unit = np.sqrt(np.diag(both)) + 1e-300
    values, vectors = np.linalg.eigh(both / unit / unit[:, None])
    kept = values > 1e-12 * values[-1]
    inverse = vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]
    shares, turn = np.linalg.eigh(inverse.T @ cells @ inverse)
    bad = shares > 1 + 1e-9
    if bad.any():
        warn(
            "The two-way clustered covariance was not positive definite. Where its "
            "variance was negative, it is now the sum of the two one-way variances.",
            CovarianceWarning,
        )
    back = both @ inverse @ turn[:, bad]
    return both - cells + back * shares[bad] @ back.T


def _long_run(blocks: Blocks, weights: Array) -> Array:
    half = np.concatenate([weights[:1] / 2, weights[1:]])
    total, past = np.zeros(()), None
    for _, scores in blocks:
        joined = scores if past is None else np.vstack([past, scores])
        size = fft.next_fast_len(len(joined) + len(half), real=True)
        spectrum = fft.rfft(joined, size, axis=0) * fft.rfft(half, size)[:, None]
        lagged = fft.irfft(spectrum, size, axis=0)[: len(joined)][-len(scores) :]
        total = total + scores.T @ lagged
        past = joined[-len(half) :]
    return total + total.T
