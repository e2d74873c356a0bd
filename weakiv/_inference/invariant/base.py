r"""Tests that depend on the data only through Q (Andrews, Moreira and Stock 2004, §3).

.. math:: Q = (Q_S, Q_{ST}, Q_T) = (S, \pm\sqrt{K r}, r),

signed as the score. Under a robust covariance this has the null law of their Lemma 3, and
does not change when the instruments are recombined. Each part is (N, B) along B rays.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.optimize import elementwise

from weakiv._distributions.chi_square import chi2_quantile
from weakiv._distributions.rays import Rays, angle_rays
from weakiv._distributions.roots import z_margin
from weakiv._exceptions import UnavailableError
from weakiv._inference.base import Outcome, Sided
from weakiv._inference.conditional import Conditional, Law, searched
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._typing import Array

# An r that stands for infinity and whose square is finite; and one by which the tests have
# reached their limits, while Bessel functions of it still have digits.
_INFINITE_R, _STRONG_R = 1e100, 1e14
_RARE = 1 / 50  # of alpha: a radius this rare lies beyond any critical value


def likelihood_ratio(k: Array, j: Array, r: Array) -> Array:
    """Return Andrews (2013, eq. 11) in a form that cancels no digits."""
    r = np.minimum(r, _INFINITE_R)
    gap = k + j - r
    root = np.sqrt(gap**2 + 4 * k * r)
    return np.where(
        gap >= 0, (gap + root) / 2, 2 * k * r / (root + np.abs(gap) + 1e-300)
    )


def check_invariant(label: str, process: MomentProcess) -> None:
    """Refuse any process but linear IV with one endogenous regressor."""
    if not process.is_line:
        raise UnavailableError(
            f"The {label} test is for linear IV with one endogenous regressor. Use the "
            "CQLR or ECS test."
        )
    process.require(f"The {label} test", derivatives=True)


def finite_r(nulls: Nulls) -> Array:
    """Return r as a column, held where the tests have long reached their limits."""
    return np.minimum(nulls.r, _STRONG_R)[:, None]


@dataclass(frozen=True, kw_only=True)
class Invariant(Conditional):
    """A function of Q, against its law given r. Quadrature replaces simulation."""

    signed: ClassVar[bool] = True  # False halves the work, if the score's sign is idle
    # The values of r at which a power study solves for the test.
    table_size: ClassVar[int] = 48

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_invariant(self.label, process)

    @abstractmethod
    def statistic(self, s: Array, score: Array, r: Array, nulls: Nulls) -> Array:
        """Return the statistic. The first axis runs over the nulls."""

    def rays(self, process: MomentProcess) -> Rays:
        """Return the directions to average over."""
        return angle_rays(process.k, signed=self.signed)

    def along(self, nulls: Nulls, rays: Rays) -> Callable[[Array], Array]:
        """Return the statistic as a function of the radius."""
        cosines, r = rays.directions.T, finite_r(nulls)
        return lambda rho: self.statistic(rho**2 + 0 * cosines, rho * cosines, r, nulls)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        own = self.statistic(
            nulls.s[:, None], nulls.score[:, None], finite_r(nulls), nulls
        )
        return Law(
            own[:, 0], lambda rays: searched(self.along(nulls, rays), nulls.process.k)
        )

    def boundary(self, nulls: Nulls) -> Callable[[Array, Array, Array], Array]:
        """Return a function of (S, score, row) that is positive where the test rejects.

        It is the test for the value of r at that row of ``nulls``.
        """
        rays, r = self.rays(nulls.process), finite_r(nulls)

        def size(threshold: Array, rows: Array) -> Array:
            return self.law(nulls[rows]).on(rays)(threshold) @ rays.weights

        critical = self.heights(nulls, size)

        def excess(s: Array, score: Array, rows: Array) -> Array:
            found = self.statistic(s[:, None], score[:, None], r[rows], nulls[:1])
            return found[:, 0] - critical[rows]

        return excess

    def heights(self, nulls: Nulls, size: Callable[[Array, Array], Array]) -> Array:
        """Return the thresholds at which ``size(thresholds, rows)`` is alpha."""
        k, rays = nulls.process.k, self.rays(nulls.process)
        radii = np.sqrt([0, k / 2, k, chi2_quantile(self.alpha * _RARE, k)])
        reached = np.hstack([self.along(nulls, rays)(rho) for rho in radii])
        return elementwise.find_root(
            lambda x, rows: z_margin(size(x, rows.astype(int)), self.alpha),
            (reached.min(axis=1) - 1e-9, reached.max(axis=1) + 1e-9),
            args=(np.arange(len(nulls)),),
            tolerances={"fatol": 1e-4, "xatol": 1e-12},
        ).x

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        found = super().outcome(null)
        return replace(found, details=found.details | {"r": null.r.item()})


def bearings(nulls: Nulls, targets: Array) -> tuple[Array, Array]:
    """Return c and d of their eq. 2.7, (N, M), with the first-stage variance set to 1.

    ``targets`` are alternatives as rows (1, -u) in the process's coordinates; the
    row (0, -1) is plus infinity.
    """
    linear = nulls.process.linear
    assert linear
    omega, b = linear.omega, linear.directions(nulls.theta)[:, 0]
    unit = np.sqrt(omega[1, 1] / np.einsum("na,ab,nb->n", b, omega, b))[:, None]
    c = np.outer(b[:, 1], targets[:, 0]) - np.outer(b[:, 0], targets[:, 1])
    return c * unit, b @ omega @ targets.T * unit / np.sqrt(np.linalg.det(omega))


def bearings_of(nulls: Nulls, beta: Array) -> tuple[Array, Array]:
    """Return the same for alternatives (M,) in the parameter's own units."""
    linear = nulls.process.linear
    assert linear
    u = (beta - linear.center) / linear.scale[0]
    c, d = bearings(nulls, np.column_stack([np.ones(len(u)), -u]))
    return c * (nulls.theta != beta), d


def check_side(test: Sided, against: float, null: Nulls) -> None:
    """Refuse a one-sided test that aims at the other side of its null."""
    if test.side * (against - null.theta.item()) < 0:
        raise ValueError(
            f"against={against!r} is not {test.alternative} than the null. "
            "Change it, or change alternative."
        )
