r"""The ECS test for a mean function that the user states (Montiel Olea, Results 3 and 4).

.. math:: \log \sum_m w_m \exp(\gamma'\mu_m - \mu_m'\mu_m / 2),
          \qquad \mu_m = D(\theta_0) \, C^*(\theta_m, \delta_m),

over M points of the prior. Gamma stacks g and Kleibergen's D, each scaled to unit covariance, and
:math:`D(\theta_0)` is the matrix that does so. Given D, its part of each exponent joins the weight,
and the rest is linear in g. The exponents along B rays are an array (M, B) at each null.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._distributions.rays import COARSE, Rays
from weakiv._inference.base import Outcome
from weakiv._inference.conditional import Conditional, Law, Simulated, Tails, searched
from weakiv._inference.whole_process.stated import (
    check_own_units,
    read_stated,
    whitener_of_d,
)
from weakiv._moments.process import MomentProcess, Nulls
from weakiv._numerics.linalg import squared
from weakiv._typing import Array

_NAME = "The ECS test with mean_function"
_NO_AIM = (
    "mean_function gives the moments a mean of 0 at every point that the data leave plausible, "
    "so the test has nothing to aim at. Put weight on values other than the null."
)
_SAMPLED = 4096  # points that a sampler is asked for
_STEPS = 5  # of false position along a ray
# A point whose log weight given D is this far below the largest is left out. That depends on D
# alone, so the test stays similar.
_NEGLIGIBLE = 30
# With fewer effective points of a sample, the draws decide where the test aims.
_FEW = 30
_COPIES = 3  # of the exponents


@dataclass(frozen=True, kw_only=True)
class StatedECS(Simulated, Conditional):
    """The integrated likelihood of g and D, against its law given D."""

    label = "ECS (stated mean)"
    aimed = True
    default_draws = 512
    mean_function: Any
    prior: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.function("mean_function", self.mean_function, "points", "null")
        # So that a later change to the user's arrays is not seen.
        if not self._is_sampler:
            object.__setattr__(self, "prior", self.support)

    @property
    def _is_sampler(self) -> bool:
        return hasattr(self.prior, "rvs") or callable(self.prior)

    @cached_property
    def support(self) -> tuple[Array, Array]:
        """The prior's points, (M, any), and their weights, which sum to 1."""
        if self._is_sampler:
            return _sampled(self.prior, self.seed), np.full(_SAMPLED, 1 / _SAMPLED)
        if not (isinstance(self.prior, tuple) and len(self.prior) == 2):
            raise TypeError(
                "With mean_function, prior must be a sampler prior(rng, size), a scipy.stats "
                "distribution, or a tuple (points, weights)."
            )
        points, weights = (
            read_stated(f"prior's {name}", x)
            for name, x in zip(("points", "weights"), self.prior, strict=True)
        )
        if points.ndim not in (1, 2) or weights.shape != points.shape[:1]:
            raise ValueError(
                f"prior has points of shape {points.shape} and weights of shape {weights.shape}. "
                "It needs one row and one weight for each point."
            )
        if (weights < 0).any() or not weights.any():
            raise ValueError("prior's weights must be 0 or more, and not all 0.")
        kept = weights > 0
        return points.reshape(len(points), -1)[kept], weights[kept] / weights.sum()

    def check(self, process: MomentProcess) -> None:
        """Refuse a process on which the test does not exist."""
        check_own_units(_NAME, process)
        process.require(_NAME, derivatives=True)
        floats = _COPIES * self.width(process) * self.count(process)
        _checks.memory(floats, "The ECS test's prior", "Use fewer points or draws.")

    def width(self, process: MomentProcess) -> int:
        """Return the floats that one ray takes at one null."""
        return len(self.support[1])

    def given_d(self, null: Nulls) -> tuple[Array, Array, float]:
        """Return the means of g in the frame, their log weights given D, and the log total."""
        process, (points, weights) = null.process, self.support
        assert process.own_units
        stated = self._stated(points, null.theta[0], process.k)
        means = process.own_units.standardized(null.theta[0], stated)
        scale = whitener_of_d(null, _NAME, "Leave mean_function out.")[0]
        of_d = means[:, 1:].reshape(len(points), -1) @ scale.T
        logs = np.log(weights) + of_d @ (scale @ null.d[0].ravel()) - squared(of_d) / 2
        total, kept = special.logsumexp(logs), logs > logs.max() - _NEGLIGIBLE
        return means[kept, 0] @ null.frame[0].T, logs[kept] - total, float(total)

    def _stated(self, points: Array, theta: Array, k: int) -> Array:
        null = theta.item() if len(theta) == 1 else theta.copy()
        found = read_stated(
            "What mean_function returns", self.mean_function(points.copy(), null)
        )
        shape = len(points), (1 + len(theta)) * k
        if found.shape != shape:
            raise ValueError(
                f"mean_function returned shape {found.shape}, and must return {shape}: for each "
                f"point, the means of the {k} moments, and then of their derivatives in each "
                "parameter."
            )
        if not found.any():
            raise ValueError(_NO_AIM)
        return found.reshape(len(points), -1, k)

    def law(self, nulls: Nulls) -> Law:
        """Return the statistic less its part in D alone, and its law."""
        mixtures = [self.given_d(nulls[[i]])[:2] for i in range(len(nulls))]
        mixtures = [
            (means, (logs - squared(means) / 2)[:, None]) for means, logs in mixtures
        ]

        def on(rays: Rays) -> Tails:
            slopes = [means @ rays.directions.T for means, _ in mixtures]

            def along(rho: Array) -> Array:
                rho = np.broadcast_to(rho, (len(nulls), len(rays)))
                rows = zip(slopes, rho, mixtures, strict=True)
                return np.array([_log_sum(x * r + logs) for x, r, (_, logs) in rows])

            return searched(along, nulls.process.k, COARSE, _STEPS)

        pairs = zip(mixtures, nulls.rotated[..., None], strict=True)
        return Law(
            np.concatenate([_log_sum(means @ g + logs) for (means, logs), g in pairs]),
            on,
        )

    def outcome(self, null: Nulls) -> Outcome:
        """Return all that is reported about a single null."""
        means, logs, total = self.given_d(null)
        if not means.any():
            raise ValueError(_NO_AIM)
        found, effective = super().outcome(null), float(1 / np.exp(2 * logs).sum())
        notes: tuple[str, ...] = ()
        if self._is_sampler and effective < _FEW:
            notes = (
                f"Given D, the prior's {_SAMPLED:,} draws count as {effective:.1f}. The test holds "
                "its level, but its power depends on those few. Pass more points as (points, "
                "weights), or a prior nearer to the data.",
            )
        return replace(
            found,
            statistic=found.statistic + total,
            critical_value=found.critical_value + total,
            details=found.details | {"effective_points": effective},
            notes=notes,
        )


def _log_sum(exponents: Array) -> Array:
    """Return the log of the summed exponentials over the points, overwriting the input."""
    top = exponents.max(axis=0)
    exponents -= top
    return top + np.log(np.exp(exponents, out=exponents).sum(axis=0))


def _sampled(prior: Any, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    try:
        drawn = (
            prior.rvs(size=_SAMPLED, random_state=rng)
            if hasattr(prior, "rvs")
            else prior(rng, _SAMPLED)
        )
    except TypeError as error:
        raise TypeError(
            "With mean_function, a prior that is a function must be a sampler prior(rng, size), "
            f"and not a density. Calling it gave: {error}"
        ) from error
    points = read_stated("What prior returns", drawn)
    if points.ndim not in (1, 2) or len(points) != _SAMPLED:
        raise ValueError(
            f"prior returned shape {points.shape} for size={_SAMPLED}. It must return one row for "
            "each draw, which holds the parameters and then the nuisance."
        )
    return points.reshape(_SAMPLED, -1)
