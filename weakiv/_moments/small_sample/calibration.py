r"""Calibrations: from the moments of a small sample to ones that are nearly normal.

Every test assumes that g, (N, k), is standard normal and independent of D and h. With a
covariance from few units, neither its length nor its direction is. A calibration gives

.. math:: S^* = F_{\chi^2_k}^{-1}(F(S)), \qquad K^* / J^* = c \, K / J,

where F is the law of S in this sample, and c the *tilt*. ``CalibratedNulls`` has the g with
those statistics, and each test then runs unchanged. The manual's page on small samples
derives the steps, and says which constants come from simulation.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from weakiv._covariance.base import Units
from weakiv._distributions.self_normalized import equivalent
from weakiv._exceptions import UnavailableError
from weakiv._moments.process import Nulls
from weakiv._moments.small_sample.scores import LinearScores, RowScores
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array

# Fitted by simulation: the weight of a dominant unit's hidden share in the bias of the
# variance, and that of the mean hidden share in the loss of degrees of freedom.
_DOMINANT, _LOST = 0.6, 4.5
_TILT = 4  # K's first-order bias under strong instruments, in units of the alignment
_MOST_TILT = 1.5  # in logs
# Fitted too: an autocorrelation r is taken as r (0.7 + 0.4 r). Its noise makes the
# correction for a low one too large, and a high one is biased down.
_SHRUNK, _RESTORED = 0.7, 0.4
# The range in which an autocorrelation is believed. Predetermined instruments bias it down.
_PERSISTENCE = 0, 0.9
# The most by which a kernel's long-run variance is raised towards the periods' own.
_MOST_DOUBT = 0.15
_LEAST_LEFT = 0.25  # of the variance, once the square of the total is taken out


def require_units(noun: str, count: int, alpha: float) -> None:
    """Refuse a level below the chance that all the units' scores have one sign."""
    least = 1 + int(np.ceil(-np.log2(alpha) - 1e-9))
    if count < least:
        raise UnavailableError(
            f"There are too few {noun} to calibrate a test at level {alpha:g}: it needs "
            f"{least}, and there are {count}. Raise alpha, or use more {noun}."
        )


def unshrunk(calibration: object, nulls: Nulls) -> Array:
    """Return factors of 1 on h and D."""
    return np.ones((len(nulls), 2))


@dataclass(frozen=True)
class ByLeverage:
    """The law of S given the sizes of the units' scores, if their signs are random.

    Attributes
    ----------
    hidden : ndarray
        The share of each unit's noise that controls hide, (L,), or one share for all.
    weights : ndarray
        How many units each stands for, (L,) or (1,).
    factor : float
        The small-sample factor in the process's covariance, which this replaces.
    ceiling : float
        The bound on S, in that covariance.
    """

    scores: RowScores | LinearScores
    units: Units
    hidden: Array
    weights: Array
    factor: float
    ceiling: float

    @property
    def noun(self) -> str:
        """The name of the units."""
        return self.units.noun

    def require(self, alpha: float) -> None:
        """Refuse a level that there are too few units for."""
        require_units(self.noun, self.units.count, alpha)

    def effective(self, nulls: Nulls) -> Array:
        """Return the number of normal, independent units whose S would vary as little."""
        k, leverage = nulls.unrestricted.process.k, self._leverage(nulls.unrestricted)
        squares = leverage**2 * self.units.overlap @ self._weights(leverage)
        return np.clip(k * (k + 2) / squares - 2, 1, self.units.count)

    def s(self, nulls: Nulls) -> Array:
        """Return the chi-square values that are as rare as S."""
        return self.equivalent(nulls.s, nulls)

    def equivalent(self, s: Array, nulls: Nulls) -> Array:
        """Do so for any statistics that have the law of S at these nulls."""
        whole, units = nulls.unrestricted, self.units
        k, h = whole.process.k, self._leverage(whole)
        weights = self._weights(h)
        total, squared_h = h @ weights, h**2 * units.overlap
        squares, cubes = squared_h @ weights, squared_h * h * units.overlap @ weights
        hidden = h * self.hidden @ weights / total
        dominant = squared_h * self.hidden @ weights / (total * k**2)
        s = s * self.factor * (1 - hidden) / (1 + _DOMINANT * dominant)
        s = s * for_kernel(self.scores, units, whole)
        # The law of S allows for the share of the squared total that goes with its
        # degrees of freedom. Kernels and two-way clusters hold more than that.
        surplus = np.maximum(units.centring - units.spread * (total / k) ** 2, 0)
        s = s * (1 - surplus) / np.maximum(1 - surplus * s, _LEAST_LEFT)
        growth = self._growth(hidden, k, squares)
        # What holds for k moments holds on average for the fewer that are left.
        left = nulls.process.k
        fewer = left * (left + 2) / (k * (k + 2))
        squares, cubes = squares * growth * fewer, cubes * growth**2 * fewer
        return equivalent(s, left, squares, cubes * (left + 4) / (k + 4))

    def tilt(self, nulls: Nulls) -> Array:
        """Return the factors on K / J.

        A unit whose derivative lies along its own score pulls D away from g. In IV both
        lie along the unit's instruments.
        """
        own, slopes = self.scores.of_derivatives(nulls.unrestricted)
        h = np.sum(own**2, axis=1)
        k, weights = own.shape[1], self._weights(h)
        # The derivatives are recombined to be orthonormal, so that units do not matter.
        flat = slopes.reshape(*slopes.shape[:2], -1)
        gram = (slopes * weights).reshape(flat.shape) @ flat.swapaxes(1, 2)
        lengths = np.sqrt(np.einsum("naa->na", gram))[:, None] + 1e-150
        gram = gram / lengths / lengths.swapaxes(1, 2) + 1e-12 * np.eye(gram.shape[1])
        mix = np.nan_to_num(whitener(gram)) / lengths
        slopes = (mix @ flat).reshape(slopes.shape) * np.sqrt(weights)
        along = np.sum(np.einsum("nakl,nkl->nal", slopes, own) ** 2, axis=1)
        across = h * np.einsum("nakl,nakl->nl", slopes, slopes) / k
        alignment = np.sum((along - across) * self.units.overlap, axis=1)
        alignment *= k / (k - 1) / slopes.shape[1]
        hidden = h * self.hidden @ weights / (h @ weights)
        growth = self._growth(hidden, k, h**2 * self.units.overlap @ weights)
        # The bias is linear in the kernel, and the overlap quadratic.
        if self.units.lags:
            growth = growth * self.units.centring / self.units.spread
        return np.exp(np.clip(_TILT * alignment * growth, -_MOST_TILT, _MOST_TILT))

    shrinkage = unshrunk  # under this covariance it is ``centred`` that rescales h

    def _leverage(self, nulls: Nulls) -> Array:
        return np.sum(self.scores.own(nulls) ** 2, axis=1)

    def _weights(self, leverage: Array) -> Array:
        return np.broadcast_to(self.weights, leverage.shape[1:])

    def _growth(self, hidden: Array, k: int, squares: Array) -> Array:
        """Return the factor by which the leverages understate how few the units are."""
        # Controls take degrees of freedom, but can raise no leverage above 1.
        odds, units = 1 + _LOST * hidden / (1 - hidden) * (k - 1) / k, self.units
        growth = odds / (1 + (odds - 1) * np.minimum(squares / k, 1))
        if units.lags:  # windows overlap more around a lone shock than in even noise
            excess = np.maximum(1 - k * (k + 2) / (1 / units.spread + 2) / squares, 0)
            growth = growth * (1 + (units.centring / units.spread - 1) * excess)
        return growth


def for_kernel(
    scores: RowScores | LinearScores, units: Units, nulls: Nulls
) -> Array | float:
    """Return the factors on S that allow for the variance that a kernel misses."""
    if not units.lags:
        return 1.0
    persistence, long_run = scores.dependence(nulls)
    # Predetermined instruments bias the kernel's estimate down just when S is large. So a
    # shortfall below the periods' own variance is not believed within its error.
    error = min(np.sqrt(2 * units.spread / nulls.process.k), _MOST_DOUBT)
    return _kept_by_kernel(persistence, *units.lags) * np.clip(long_run, 1 - error, 1)


def believed(persistence: Array) -> Array:
    """Return the autocorrelations that these estimates stand for."""
    return np.clip(
        persistence * (_SHRUNK + _RESTORED * np.abs(persistence)), *_PERSISTENCE
    )


def _kept_by_kernel(persistence: Array, pairs: Array, weights: Array) -> Array:
    """Return the share of the variance that the kernel sees in an AR(1) (Andrews 1991)."""
    correlations = believed(persistence)[:, None] ** np.arange(len(pairs))
    return correlations @ (pairs * weights) / (correlations @ pairs)


@dataclass(frozen=True)
class ByDegrees:
    """Homoskedastic normal errors, under which S / k is exactly F(k, df)."""

    df: int
    noun: ClassVar[str] = "rows"
    ceiling = np.inf

    def require(self, alpha: float) -> None:
        """Refuse nothing."""

    def effective(self, nulls: Nulls) -> Array:
        """Return the degrees of freedom."""
        return np.full(len(nulls), float(self.df))

    def s(self, nulls: Nulls) -> Array:
        """Return the chi-square values that are as rare as S."""
        return from_f(nulls.s, nulls.process.k, self.df)

    def tilt(self, nulls: Nulls) -> Array:
        """Return 1, since all of S has one estimated variance."""
        return np.ones(len(nulls))

    shrinkage = unshrunk


def from_f(s: Array, k: int, df: float) -> Array:
    """Return the chi-square values that are as rare as s / k is under F(k, df)."""
    far = k * special.fdtri(k, df, 1 - 1e-12)
    tail = special.fdtrc(k, df, np.minimum(s, far) / k)
    return special.chdtri(k, tail) * np.maximum(s / far, 1)
