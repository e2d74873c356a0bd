r"""The jackknife AR and LM tests, for many instruments.

Each refers a ratio :math:`Q(\beta) / \sqrt{V(\beta)}` of polynomials to a fixed law. They are
quadratic forms in the rows, not functions of a few moments, so they take a *jackknife* in
place of a moment process. ``_estimators.jackknife.statistics`` makes one, and has the formulas.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from weakiv import _checks
from weakiv._distributions.chi_square import chi2_quantile, chi2_tail
from weakiv._typing import Array

_FAR = 1e30  # this many units from the centre stands for infinity


@dataclass(frozen=True)
class Ratio:
    """Q and V as rising coefficients in u, where ``beta = center + scale * u``.

    V is believed only where the polynomial ``margin`` is positive. It is no more than V.
    """

    top: Array
    variance: Array
    center: float
    scale: float
    margin: Array

    def at(self, beta: Array) -> tuple[Array, Array]:
        """Return Q and V."""
        return polyval(self._u(beta), self.top), polyval(self._u(beta), self.variance)

    def lacks_variance(self, beta: Array) -> Array:
        """Mark the values at which V is not believed."""
        return np.asarray(polyval(self._u(beta), self.margin) <= 0)

    def _u(self, beta: Array) -> Array:
        return np.clip((beta - self.center) / self.scale, -_FAR, _FAR)

    def z(self, beta: Array) -> Array:
        """Return the ratio, or NaN where V is not positive."""
        top, variance = self.at(beta)
        return top / np.sqrt(np.where(variance > 0, variance, np.nan))


class Statistics(Protocol):
    """What the tests need of a jackknife."""

    @property
    def k(self) -> int:
        """The number of instruments."""

    @property
    def ar(self) -> Ratio:
        """The jackknife AR statistic."""

    @property
    def score(self) -> Ratio:
        """UJIVE's moment, with its plug-in variance."""

    @property
    def score_without_three(self) -> Ratio:
        """The same moment, with its leave-three-out variance."""


@dataclass(frozen=True, kw_only=True)
class JackknifeTest(ABC):
    """A test with its options. The fields are the options that users may pass."""

    label: ClassVar[str]
    fault: ClassVar[str]  # of a variance that is not believed
    instead: ClassVar[str]  # what to use there
    alpha: float

    @abstractmethod
    def ratio(self, jackknife: Statistics) -> Ratio:
        """Return the polynomials."""

    @abstractmethod
    def statistic(self, z: Array) -> Array:
        """Return what is reported, given the ratio."""

    @abstractmethod
    def tail(self, z: Array, k: int) -> Array:
        """Return the p-value, given the ratio."""

    @abstractmethod
    def bound(self, k: int) -> float:
        """Return the ratio at which the p-value is ``alpha``."""

    def pvalues(self, jackknife: Statistics, beta: Array) -> Array:
        """Return the p-values. Without a variance there is no evidence, and it is 1."""
        ratio = self.ratio(jackknife)
        return np.where(
            ratio.lacks_variance(beta), 1.0, self.tail(ratio.z(beta), jackknife.k)
        )

    def details(self, jackknife: Statistics, beta: float) -> dict[str, Any]:
        """Return the quantities behind the statistic."""
        top, variance = self.ratio(jackknife).at(np.array(beta))
        return {"numerator": float(top), "variance": float(variance), "k": jackknife.k}


@dataclass(frozen=True, kw_only=True)
class JackknifeAR(JackknifeTest):
    """One-sided, against a chi-square(k) that is centred and scaled, or its normal limit."""

    label = "Jackknife AR"
    fault = "not positive"
    instead = "the jackknife LM test"
    use_normal: bool = False

    def __post_init__(self) -> None:
        _checks.flag("use_normal", self.use_normal)

    def ratio(self, jackknife: Statistics) -> Ratio:
        """Return the polynomials."""
        return jackknife.ar

    def statistic(self, z: Array) -> Array:
        """Return the ratio itself."""
        return z

    def tail(self, z: Array, k: int) -> Array:
        """Return the p-value, given the ratio."""
        return (
            special.ndtr(-z)
            if self.use_normal
            else chi2_tail(k + np.sqrt(2 * k) * z, k)
        )

    def bound(self, k: int) -> float:
        """Return the ratio at which the p-value is ``alpha``."""
        if self.use_normal:
            return float(-special.ndtri(self.alpha))
        return float((chi2_quantile(self.alpha, k) - k) / np.sqrt(2 * k))


@dataclass(frozen=True, kw_only=True)
class JackknifeLM(JackknifeTest):
    """The squared ratio against chi-square(1)."""

    label = "Jackknife LM"
    fault = "negative or implausibly small"
    instead = "this test's default variance"
    variance: str = "plug-in"

    def ratio(self, jackknife: Statistics) -> Ratio:
        """Return the polynomials."""
        kind = _checks.choice("variance", self.variance, ["plug-in", "leave-three-out"])
        return jackknife.score if kind == "plug-in" else jackknife.score_without_three

    def statistic(self, z: Array) -> Array:
        """Return the squared ratio."""
        return z**2

    def tail(self, z: Array, k: int) -> Array:
        """Return the p-value, given the ratio."""
        return chi2_tail(z**2, 1)

    def bound(self, k: int) -> float:
        """Return the size of the ratio at which the p-value is ``alpha``."""
        return float(np.sqrt(chi2_quantile(self.alpha, 1)))
