r"""Calibrations of a covariance that holds none of the moments' mean, as the reduced form's.

If it is Wishart with :math:`\nu` degrees of freedom, and independent of the moments, then with
:math:`m = \nu - k + 1` (Hotelling 1931; Hwang and Sun 2017)

.. math:: \frac{m}{\nu k} S \sim F(k, m), \qquad \frac{m}{p} \frac{K}{\nu + J} \sim F(p, m),

and the noise of D, like that of h, has its variance multiplied by :math:`1 + S / \nu`. So S and K
are replaced by the chi-square values with the same tails, and D and h are shrunk.

Unequal units make the covariance far from Wishart. ``ByFlips`` then keeps the form of those laws,

.. math:: S^* = a \log(1 + S / \nu)

(Bartlett 1938), and at each null takes the a and :math:`\nu` under which the draws of a wild
bootstrap have the mean and variance of a chi-square. Arrays run over N nulls and B draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from weakiv._cache import per_object
from weakiv._covariance.base import Units
from weakiv._moments.linear.resampling import flipped, inner_products
from weakiv._moments.process import Nulls
from weakiv._moments.small_sample.calibration import for_kernel, from_f, require_units
from weakiv._moments.small_sample.scores import LinearScores, along
from weakiv._numerics.factored import steps
from weakiv._numerics.linalg import completed, transpose, whitener
from weakiv._typing import Array
from weakiv._work import charge

# The values of 1 / nu between which a law is interpolated, in units of the draws' geometric mean.
_CURVATURES = np.array([1e-4, 0.01, 0.04, 0.12, 0.35, 1, 4, 30])
_MOST_OF_S = 1 - 1e-9  # that K may take
_TINY = 1e-300


def tilt_to(k_calibrated: Array, s_calibrated: Array, nulls: Nulls) -> Array:
    """Return the factors on K / J under which K takes these values, and J the rest of S."""
    share = np.minimum(k_calibrated / (s_calibrated + _TINY), _MOST_OF_S)
    return share / (1 - share) * (nulls.j + 1e-100) / (nulls.k + 1e-100)


@dataclass(frozen=True)
class ByCosines:
    """The laws of the EWC covariance from ``df`` cosines, once S is times ``factor``."""

    df: float
    factor: float
    noun = "cosines"
    ceiling = np.inf

    def require(self, alpha: float) -> None:
        """Refuse nothing."""

    def effective(self, nulls: Nulls) -> Array:
        """Return the degrees of freedom."""
        return np.full(len(nulls), float(self.df))

    def s(self, nulls: Nulls) -> Array:
        """Return the chi-square values that are as rare as S."""
        k = nulls.process.k
        left = self.df - k + 1
        return from_f(nulls.s * self._factor(nulls) * left / self.df, k, left)

    def tilt(self, nulls: Nulls) -> Array:
        """Return the factors on K / J."""
        factor, left = self._factor(nulls), self.df - nulls.process.k + 1
        given_j = nulls.k * factor * left / (self.df + nulls.j * factor)
        return tilt_to(from_f(given_j, nulls.process.p, left), self.s(nulls), nulls)

    def shrinkage(self, nulls: Nulls) -> Array:
        """Return the factors on h and on D."""
        on_h = (1 + nulls.s * self._factor(nulls) / self._nu(nulls)) ** -0.5
        # The inverse of D's estimated variance is too large by the inverse of this, on average.
        left = max(self.df - 2 * nulls.process.k - 1, 1) / self.df
        return np.outer(on_h, [1, np.sqrt(left)])

    def _nu(self, nulls: Nulls) -> Array | float:
        return self.df

    def _factor(self, nulls: Nulls) -> Array | float:
        return self.factor


@dataclass(frozen=True)
class ByWishart(ByCosines):
    """The same laws for reduced-form residuals, whose units are worth ``df`` equal ones.

    ``scores`` impose the null, since residuals on persistent instruments hide their persistence.
    """

    scores: LinearScores
    units: Units

    @property
    def noun(self) -> str:  # type: ignore[override]
        """The name of the units."""
        return self.units.noun

    def require(self, alpha: float) -> None:
        """Refuse a level that there are too few units for."""
        require_units(self.noun, self.units.count, alpha)

    def _factor(self, nulls: Nulls) -> Array | float:
        return self.factor * for_kernel(self.scores, self.units, nulls.unrestricted)


class _Law(NamedTuple):
    """That of a statistic x for which ``a log(1 + x / nu)`` is chi-square."""

    a: Array
    nu: Array

    @classmethod
    def fitted(cls, draws: Array, df: int) -> "_Law":
        """Return the law under which draws, (N, B), have a chi-square's mean and variance."""
        unit = np.expm1(np.log1p(draws).mean(axis=1)) + 1e-100
        spreads = np.empty((len(draws), len(_CURVATURES)))
        for j, curvature in enumerate(_CURVATURES):
            logs = np.log1p(draws * (curvature / unit)[:, None])
            spreads[:, j] = logs.var(axis=1) / (logs.mean(axis=1) ** 2 + _TINY)
        # The spread falls as the curvature rises. Each interval is passed as far as it must be.
        excess = np.log(spreads * df / 2 + _TINY)
        passed = np.clip(excess[:, :-1] / np.maximum(-np.diff(excess), 1e-12), 0, 1)
        nu = unit / _CURVATURES[0] / np.exp(passed @ np.diff(np.log(_CURVATURES)))
        return cls(df / (np.log1p(draws / nu[:, None]).mean(axis=1) + _TINY), nu)

    def chi_square(self, x: Array, fewer: int) -> Array:
        """Return the equivalent of x, which has ``fewer`` dimensions than the draws had."""
        return np.asarray((self.a + fewer / 2) * np.log1p(x / self.nu))


@per_object
def _laws(nulls: Nulls) -> dict[str, _Law]:
    return {}


@dataclass(frozen=True)
class ByFlips(ByWishart):
    """Laws that are fitted to a wild bootstrap with the null imposed.

    ``mean`` is the data's R, (1 + p, k), and ``variance`` its covariance. ``sums`` and ``cov`` are
    each draw's R and its reduced-form covariance, laid out as in ``SignFlips``.
    """

    mean: Array
    variance: Array
    sums: Array
    cov: Array

    def s(self, nulls: Nulls) -> Array:
        """Return the chi-square values that are as rare as S."""
        whole = nulls.unrestricted
        fewer = whole.process.k - nulls.process.k
        return self._law(whole, "s").chi_square(nulls.s * self._factor(nulls), fewer)

    def tilt(self, nulls: Nulls) -> Array:
        """Return the factors on K / J."""
        whole, factor = nulls.unrestricted, self._factor(nulls)
        law, nu = self._law(whole, "k"), self._nu(nulls)
        given_j = nulls.k * factor / (1 + nulls.j * factor / nu)
        found = law.chi_square(given_j, whole.process.p - nulls.process.p)
        return tilt_to(found, self.s(nulls), nulls)

    def _nu(self, nulls: Nulls) -> Array:
        return self._law(nulls.unrestricted, "s").nu

    def _law(self, whole: Nulls, statistic: str) -> _Law:
        """Return the law of S, or of K given J. The second finds the first on its way."""
        known = _laws(whole)
        if statistic not in known:
            b, (width, k) = self.scores.directions(whole), self.mean.shape
            s, of_k = np.empty((2, len(b), self.sums.shape[-1]))
            charge(len(b) * self.cov.size / 4)
            for rows in steps(len(b), self.cov[0, 0].size):
                g, cov = flipped(b[rows], self.sums, self.cov)
                d = self._d(b[rows])[:, : (width - 1) * (statistic == "k"), :, None]
                d = np.broadcast_to(d, (*d.shape[:-1], g.shape[-1]))
                gram = inner_products(np.hstack([g[:, None], d]), cov)
                s[rows] = gram[:, 0, 0]
                of_k[rows] = inner_products(gram[:, :1, 1:], gram[:, 1:, 1:])[:, 0, 0]
            known["s"] = law = _Law.fitted(s, k)
            if statistic == "k":
                j = np.maximum(s - of_k, 0)
                known["k"] = _Law.fitted(of_k / (1 + j / law.nu[:, None]), width - 1)
        return known[statistic]

    def _d(self, b: Array) -> Array:
        """Return the data's D in the draws' own basis, (N, p, k)."""
        rows, cov = completed(np.nan_to_num(b)), self.variance
        value, scale = rows @ self.mean, whitener(along(cov, b))
        with_g = np.einsum("nca,aibj,nb->ncij", rows[:, 1:], cov, b, optimize=True)
        shocks = transpose(value[:, :1] @ transpose(scale) @ scale)
        return np.asarray(value[:, 1:] - (with_g @ shocks[:, None])[..., 0])
