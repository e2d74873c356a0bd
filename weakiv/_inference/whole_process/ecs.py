r"""The efficient conditionally similar test (Montiel Olea, Results 2, 2* and 4).

.. math:: S(\theta_0) + \frac{2}{b^2} \log \sum_m w_m e^{-b^2 S(\theta_m) / 2},
          \qquad b^2 = \frac{\lambda^2}{1 + \lambda^2},

over M nodes with weights w. The exponents along B rays are one array (N, M, B).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._distributions.rays import COARSE, SPARSE, Rays, mass, passages
from weakiv._inference.at_null.ar import AR
from weakiv._inference.base import Sided, Test
from weakiv._inference.conditional import Law, Tails, searched
from weakiv._inference.invariant.base import Invariant, likelihood_ratio
from weakiv._inference.whole_process.base import (
    Redrawn,
    WholeProcess,
    inside,
    monomials,
)
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared
from weakiv._search.nodes.alternatives import alternatives
from weakiv._search.nodes.base import Alternatives
from weakiv._search.nodes.prior import Prior
from weakiv._typing import Array

_ONE_SIDED_DETAIL = 3  # the null cuts a cell in two, which errs with its width
_STEPS = 3  # of false position: the statistic is nearly linear in the squared radius
_HUGE = 1e30  # an exponent that single precision still holds
_SAFE = 70  # single precision holds the exponential of this, and its sum over the nodes
_CLEARLY = 0.1  # below the threshold, in logs, beyond single precision's doubt
_FEW_MOMENTS = 5  # up to which a matrix product beats Horner's rule
# The statistic errs by the rounding over the rate. Below the first rate it needs double precision,
# and the second, at which the test has reached its limit, stands for any less.
_LEAST_SINGLE, _LEAST_RATE = 5e-3, 1e-10
Exponents = Callable[[Array, Array], Array]


def rate_of(prior_scale: float) -> float:
    """Return b^2 / 2, or the least rate that rounding allows."""
    return max(prior_scale / (1 + prior_scale) / 2, _LEAST_RATE)


@dataclass(frozen=True, kw_only=True)
class ECS(WholeProcess, Sided):
    """S at the null less a soft minimum of S, against its law given h."""

    label = "ECS"
    prior_scale: float = 1.0
    prior: Any = None
    tau: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("prior_scale", self.prior_scale)
        if not isinstance(self.prior, Prior | None):
            object.__setattr__(self, "prior", Prior(self.prior))
        if self.tau is not None:
            _checks.number("tau", self.tau, 1e-6, 1 - 1e-6)
            if not self.side:
                raise ValueError(
                    "tau is for one-sided tests. Remove it, or set alternative."
                )

    @property
    def rate(self) -> float:
        """b^2 / 2, which multiplies S in the exponent."""
        return rate_of(self.prior_scale)

    def simplest(self, process: MomentProcess) -> Test:
        """Return an exact test that is known to be the same, or this one."""
        if self.side or self.prior is not None or not process.linear:
            return self
        if process.k == process.p:
            return AR(alpha=self.alpha)  # Result 1
        if process.homoskedastic and process.p == 1:
            return _Homoskedastic(alpha=self.alpha, rate=self.rate)
        return self

    def nodes(self, process: MomentProcess) -> Alternatives:
        """Return the alternatives. Cutting the line at the null needs finer ones."""
        detail = self.detail * (_ONE_SIDED_DETAIL if self.side else 1)
        return alternatives(process, self.around, self.prior, detail, not self.side)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic and its law."""
        nodes = self.nodes(nulls.process)
        weights = np.broadcast_to(nodes.weights, (1, len(nulls), len(nodes.weights)))
        if self.side:
            nulls, at = inside(nulls)
            start, _, end = nodes.cells[..., 0]
            above = np.clip((end - at) / np.maximum(end - start, 1e-300), 0, 1)
            weights = weights * np.array(
                [above, 1 - above] if self.side > 0 else [1 - above, above]
            )
            weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
        # The default prior of a linear model comes from the covariance, so it is calibrated too.
        process = nulls.process
        learned = process.calibration and self.prior is None and process.is_projective
        redrawn = Redrawn(nulls, nodes.moments, nodes.basis, derivatives=bool(learned))
        if learned:
            weights = weights * redrawn.density
            weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
        logs = np.log(np.maximum(weights, 1e-300))[..., None]
        gains = nulls.s[:, None] - squared(redrawn.observed[..., 0, :])
        observed = logs + self.rate * gains[..., None]
        observed[weights == 0] = -np.inf
        observed = np.logaddexp.reduce(observed, axis=2)

        def on(rays: Rays) -> Tails:
            few = nulls.process.k <= _FEW_MOMENTS
            c, exponents = (_by_product if few else _by_horner)(
                redrawn, rays, self.rate
            )
            fixed = logs - self.rate * c

            def one_sided(rho: Array) -> Array:
                return self._combine(
                    np.array([_log_sum(exponents(rho, x)) for x in fixed])
                )

            def two_sided(threshold: Array) -> Array:
                shifted = fixed[0] - self.rate * threshold[:, None, None]
                # The statistic is convex: from below, it passes just once.
                at_zero = _log_sum(shifted.copy())
                once = bool((at_zero < -_CLEARLY).all())

                def excess(rho: Array) -> Array:
                    if not np.any(rho):
                        return np.repeat(at_zero, len(rays), axis=1)
                    safe = self.rate * (np.max(rho) ** 2 - threshold.min()) < _SAFE - 10
                    return (_log_sum_near_zero if safe else _log_sum)(
                        exponents(rho, shifted)
                    )

                k, grid = nulls.process.k, SPARSE if once else COARSE
                return mass(passages(excess, k, grid, _STEPS, once=once), k)

            return (
                searched(one_sided, nulls.process.k, COARSE, _STEPS)
                if self.side
                else two_sided
            )

        return Law(self._combine(observed)[:, 0], on)

    def _combine(self, logs: Array) -> Array:
        """Return the statistic, from the log integral over each side or over all."""
        if not self.side:
            return logs[0] / self.rate
        tau = 0.5 if self.tau is None else self.tau
        ahead, behind = logs[0] + np.log(tau), logs[1] + np.log(1 - tau)
        # A signed log of tau f1 - (1 - tau) f0, which could overflow.
        gap = np.maximum(np.abs(ahead - behind), 1e-300)
        size = np.maximum(ahead, behind) + np.log(-np.expm1(-gap))
        return np.sign(ahead - behind) * np.logaddexp(0, size) / self.rate


def _precision(rate: float) -> Any:
    """Return single precision, which doubles the speed, if it errs far less than the draws."""
    return np.float32 if rate >= _LEAST_SINGLE else np.float64


def _by_horner(redrawn: Redrawn, rays: Rays, rate: float) -> tuple[Array, Exponents]:
    """Return c, and the function that adds rate (q rho^2 - 2 l rho) to a term for each node."""
    kind = _precision(rate)
    c, linear, square = redrawn.quadratic(rays, kind)
    linear *= -2 * rate
    square *= rate
    work = np.empty_like(square)

    def exponents(rho: Array, fixed: Array) -> Array:
        rho = np.atleast_2d(rho).astype(kind)[:, None]
        np.multiply(square, rho, out=work)
        np.multiply(np.add(work, linear, out=work), rho, out=work)
        return np.add(work, fixed.clip(-_HUGE, _HUGE).astype(kind), out=work)

    return c, exponents


def _by_product(redrawn: Redrawn, rays: Rays, rate: float) -> tuple[Array, Exponents]:
    """Do the same by one matrix product, with a term for each of a ray's monomials."""
    kind = _precision(rate)
    c, linear, square = redrawn.polynomial(kind)
    parts = np.zeros(c.shape), -2 * rate * linear, rate * square
    coefficients = np.concatenate(parts, axis=2, dtype=kind)
    first, second = monomials(rays, kind)
    terms = np.ones((len(c), coefficients.shape[2], len(rays)), kind)
    work = np.empty((*c.shape[:2], len(rays)), kind)

    def exponents(rho: Array, fixed: Array) -> Array:
        rho = np.atleast_2d(rho).astype(kind)[:, None]
        terms[:, 1 : 1 + len(first)] = rho * first
        terms[:, 1 + len(first) :] = rho**2 * second
        coefficients[..., :1] = fixed.clip(-_HUGE, _HUGE)
        return np.matmul(coefficients, terms, out=work)

    return c, exponents


def _log_sum(exponents: Array) -> Array:
    """Return the log of the summed exponentials over axis 1, overwriting the input."""
    top = exponents.max(axis=1)
    exponents -= top[:, None]
    return top + _log_sum_near_zero(exponents)


def _log_sum_near_zero(exponents: Array) -> Array:
    """Do the same in fewer passes, for exponents within ``_SAFE`` of zero."""
    np.exp(exponents.clip(-_SAFE, _SAFE, out=exponents), out=exponents)
    return np.log(np.ones(exponents.shape[1], exponents.dtype) @ exponents, dtype=float)


@dataclass(frozen=True, kw_only=True)
class _Homoskedastic(Invariant):
    """Result 2, halved so that it equals the integrated statistic."""

    signed = False
    label = "ECS"
    rate: float

    def statistic(self, s: Array, score: Array, r: Array, nulls: Nulls) -> Array:
        span = np.sqrt((s - r) ** 2 + 4 * score**2 * r)
        ratio = likelihood_ratio(score**2, s - score**2, r)
        return ratio + np.log(special.i0e(self.rate * span / 2)) / self.rate
