r"""Checking and estimating a nonlinear model (Hansen 1982; Hansen, Heaton and Yaron 1996).

.. math:: \hat\theta = \arg\min_\theta \|A g(\theta)\|^2,

for a (k, k) root A of the weight, which for CUE is :math:`\Sigma(\theta)^{-1/2}`. With G
the Jacobian, (k, p), the estimate's influence is :math:`(A G)^+ A` times that of g.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._estimators.fixed_weight import POLISHED, polished, weighted_minima
from weakiv._estimators.rivals import rivals_of, stepped_parameters, with_ties_broken
from weakiv._estimators.weighting import (
    Weighting,
    sensitivity,
    windmeijer,
)
from weakiv._exceptions import SearchWarning, warn
from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.nonlinear.implied import SolvedProcess
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._numerics.least_squares import bounded_step, follow
from weakiv._numerics.linalg import squared, whitener
from weakiv._numerics.points import scatter
from weakiv._numerics.tolerances import REDUNDANT
from weakiv._options.bounds import Space
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import Minima
from weakiv._search.minima.multistart import descended
from weakiv._search.minima.scales import Magnitudes
from weakiv._search.minima.scan import ranked_minima
from weakiv._typing import Array

_OFF_CENTER = 0.013  # of the range: the centre is often a special value, such as 0
_JACOBIAN_ERROR = 1e-4  # the relative gap to numerical derivatives that is an error
_AT_BOUND = 1e-12  # in coordinates
_STEPS, _SETTLED = 200, 1e-10  # of iterated GMM: the most, and the move that ends it
_NEAR_ENOUGH = 0.25  # of the objective, which is half a standard error away


@dataclass(frozen=True)
class Fit:
    """The estimates, and how the search went."""

    params: Array
    cov: Array
    j: float
    converged: bool
    at_bounds: list[str]
    undefined: int
    scanned: int
    # Earlier releases stored none of these.
    evaluations: int | None = None
    # Other minima that S does not reject: each point, then its S.
    rivals: Array | None = None
    # The root A, (k, k), under which the estimate is a minimum.
    weight: Array | None = None
    is_tied: bool = False  # whether one of them fits as well
    # The parameters of which the moments are a step function.
    stepped: Sequence[str] = ()
    weighting: str | None = None  # the user's first weight, in words
    errors: str = "sandwich"
    # For other errors than the sandwich's: Lambda, and the point at which the noise is taken.
    influence: tuple[Array, Array] | None = None


def troubles(fit: Fit) -> list[str]:
    """Say what the user should know about the search."""
    told = []
    if fit.stepped:
        told.append(
            f"The moments are a step function of {_checks.listed(fit.stepped)}, as simulated "
            "frequencies are. So the derivatives, and with them the standard errors and all tests "
            "but AR, are wrong. Build the model with step=0.01, or another share of the bounds "
            "that spans many steps."
        )
    elif not fit.converged:
        told.append("The search did not converge. Narrow bounds, or pass a start.")
    if fit.is_tied and fit.rivals is not None:
        told.append(
            f"The point {np.array2string(fit.rivals[0, :-1], precision=4)} fits as well as the "
            "estimate, which is the one nearest to start, or without it to the middle of the "
            "bounds. The standard errors ignore the other. Narrow bounds if you can rule it out."
        )
    if fit.at_bounds:
        told.append(
            f"The estimate of {_checks.listed(fit.at_bounds)} lies on its bound, so the "
            "conventional standard errors are not valid."
        )
    if fit.undefined:
        told.append(
            "The moments are not finite, or their covariance is singular, at "
            f"{fit.undefined:,} of {fit.scanned:,} points scanned. Narrow bounds to avoid them."
        )
    if not np.isfinite(fit.cov).all():
        told.append(
            "The moments' derivatives are collinear or undefined at the estimate, so "
            "the standard errors are infinite."
        )
    return told


def probes(space: Space) -> Array:
    """Return parameter values at which to try a model out, the likeliest first."""
    middle = [space.bounds.mean(axis=1) + _OFF_CENTER * np.ptp(space.bounds, axis=1)]
    spread = space.bounds.mean(axis=1) + scatter(len(space.names), 5) / np.pi * np.ptp(
        space.bounds, axis=1
    )
    sizes = Magnitudes(space.bounds).values(scatter(len(space.names), 6))
    given = [] if space.start is None else [space.start]
    return np.vstack([*given, middle, spread, sizes])


def check(process: SmoothProcess, space: Space, labels: list[str], method: str) -> None:
    """Refuse a model that can give no test, and a wrong Jacobian."""
    if process.k < process.p:
        raise ValueError(
            f"There are fewer moments ({process.k}) than parameters ({process.p}). Add "
            "moments, or fix some parameters."
        )
    # A linear one-step estimate needs no covariance, and each test refuses for itself.
    if method == "onestep" and process.is_linear and process.has_too_few_clusters:
        return None
    process.require("Every test")
    points, redundant = probes(space), None
    for theta in points[:, None]:
        with np.errstate(all="ignore"):
            value, noise = (x[0, 0] for x in process.raw(theta, ()))
            cov = noise @ noise.T
        if np.isfinite(value).all() and np.isfinite(cov).all():
            sizes = np.arange(1, process.k + 1)
            singular = [np.isnan(whitener(cov[:n, :n], REDUNDANT)).any() for n in sizes]
            if not any(singular):
                if (
                    process.is_local
                    and not np.isfinite(process.at(process.hints[-1:]).s).all()
                ):
                    raise ValueError(
                        f"A local search starts at {process.hints[-1]}, where the moments are not "
                        "finite. Pass a start at which they are."
                    )
                return _check_jacobian(process, theta, space.names)
            redundant = redundant or labels[np.argmax(singular)]
    if redundant:
        raise ValueError(
            f"The moments are redundant: {redundant} has no variance, or is a linear "
            "combination of those before it, so their covariance is not positive "
            "definite. Remove it."
        )
    raise ValueError(
        f"The moments are NaN or inf at all {len(points)} parameter values tried. Drop "
        "rows with missing values, narrow bounds, or pass a start at which they are finite."
    )


def _check_jacobian(process: SmoothProcess, theta: Array, names: list[str]) -> None:
    given = process.supplied(theta)
    if given is None or process.step:
        return
    given = given[0, ..., process.judged]
    terms = process.evaluated(theta)
    found = process.numerical(theta, terms, list(range(process.p)))[
        0, ..., process.judged
    ]
    size = np.maximum(np.abs(given), np.abs(found)).max(axis=2)
    floor = 1e-9 * np.abs(terms[0]).max(axis=1) / np.ptp(process.box, axis=1)[:, None]
    for j, i in np.argwhere(
        ~(np.abs(given - found).max(axis=2) <= _JACOBIAN_ERROR * size + floor)
    ):
        raise ValueError(
            f"jacobian disagrees with numerical derivatives at theta = {theta[0]}, for "
            f"moment {i + 1} and the parameter {names[j]!r}. Correct it, or leave it out."
        )


def fitted(
    process: SmoothProcess,
    space: Space,
    labels: list[str],
    method: str,
    first: Array,
    search: str,
    choice: Weighting,
) -> Fit:
    """Check a model, and estimate it by this search. ``first`` is its default first weight."""
    process.step = space.step
    process.is_local = _checks.choice("search", search, ["global", "local"]) == "local"
    check(process, space, labels, method)
    if choice.name == "diagonal":
        at = process.hints[-1:]
        if not process.has_fixed_noise or not np.isfinite(process.s_at(at)).all():
            at = weighted_minima(process, first, process.hints)[0].theta[:1]
        first = np.diag(1 / np.linalg.norm(process.raw(at, ())[1][0, 0], axis=1))
    first = first if choice.root is None else choice.root
    fit = estimate(process, space, method, first, choice.errors)
    return replace(fit, weighting=choice.name)


def estimate(
    process: SmoothProcess,
    space: Space,
    method: str,
    first: Array,
    errors: str = "sandwich",
) -> Fit:
    """Fit by this method. ``first`` whitens the moments in the first step."""
    if method == "cue":
        found, is_tied = with_ties_broken(process, _without_thin(process, first))
        weight, j = _whitener(process, found.theta[0]), found.values[0]
    elif process.has_too_few_clusters:
        found, weight = weighted_minima(process, first, process.hints)
        is_tied, j = False, np.nan
    else:
        one_step, second = _two_steps(process, first)
        if method == "iterated":
            second = _iterate(process, second[0])
        found, weight = one_step if method == "onestep" else second
        found, is_tied = with_ties_broken(process, found)
        j = second[0].values[0]
    theta = at = found.theta[0]
    if process.is_local and method != "cue":  # so that sets keep to this valley
        process.hints = np.vstack([process.hints[0], theta])
    moves = sensitivity(process, theta, weight)
    cov = np.diag(np.full(process.p, np.inf))
    if errors != "sandwich":
        at = one_step[0].theta[0]
    noise = process.raw(at[None], ())[1][0, 0]
    if errors == "windmeijer" and moves is not None:
        moves = windmeijer(process, (at, one_step[1]), (theta, weight), noise)
    if moves is not None:
        cov = moves @ noise @ (moves @ noise).T
    # Along a ridge every point is a minimum, and the errors already say so.
    rivals = rivals_of(process, found) if np.isfinite(cov).all() else None
    if isinstance(process, SolvedProcess):
        found = replace(found, undefined=0)
    if process.step:  # steps stop a descent short of where the derivatives point
        found = replace(
            found, converged=_promise(process, theta, weight) < _NEAR_ENOUGH
        )
    return report(
        process,
        space.names,
        found,
        cov,
        float(j),
        rivals=rivals,
        weight=weight,
        is_tied=is_tied and rivals is not None,
        stepped=[space.names[j] for j in stepped_parameters(process, theta)],
        errors=errors,
        influence=None if errors == "sandwich" or moves is None else (moves, at),
    )


def _promise(process: SmoothProcess, theta: Array, weight: Array) -> float:
    """Return by how much one more step would lower the objective, were the moments linear."""
    expansion = process.expanded(theta[None]).sums @ weight.T
    limits = process.step_limits(theta[None], tuple(range(process.p)))
    left = follow(expansion, bounded_step(expansion, *limits))
    return float(squared(expansion[0, 0]) - squared(left[0]))


def _two_steps(
    process: SmoothProcess, first: Array
) -> tuple[tuple[Minima, Array], tuple[Minima, Array]]:
    """Return the minima and the weight of each step."""
    found, weight = weighted_minima(process, first, process.hints)
    found = with_ties_broken(process, found)[0]
    efficient = _whitener(process, found.theta[0])
    return (found, weight), weighted_minima(process, efficient, found.theta[:1], False)


def _without_thin(process: SmoothProcess, first: Array) -> Minima:
    """Return the minima of S, but for those that rest on a few rows."""
    found = minima(process)
    if process.compact is not process:
        return found
    if not isinstance(process, SampleProcess):
        sound = ~process.are_thin(found.theta)
        if sound.all() or not sound.any():
            return found
        return replace(found, theta=found.theta[sound], values=found.values[sound])
    sizes = process.effective_sizes(found.theta)
    if not process.are_few(sizes[0], np.inf):
        reference = sizes[0]
    else:
        two_step = _two_steps(process, first)[1][0].theta[:1]
        reference = process.effective_sizes(two_step)[0]
    sound = ~process.are_few(sizes, reference)
    if sound[0]:
        return replace(found, theta=found.theta[sound], values=found.values[sound])
    own = descended(
        process,
        np.vstack([two_step, found.theta[sound][:POLISHED]]),
        None,
        rough=False,
    )
    kept = ~process.are_few(process.effective_sizes(own[0]), reference)
    if not kept.any():  # S falls all the way into the thin points
        return replace(
            found, theta=two_step, values=process.at(two_step).s, converged=False
        )
    theta, values, converged = ranked_minima(
        process, [(own[0][kept], own[1][kept], own[2][kept])]
    )
    return replace(found, theta=theta, values=values, converged=converged)


def report(
    process: BoundedProcess,
    names: list[str],
    found: Minima,
    cov: Array,
    j: float,
    **more: Any,
) -> Fit:
    """Return the fit, with a warning for each thing that went wrong."""
    edge = np.abs(process.coordinates(found.theta[:1])[0]) > np.pi / 2 - _AT_BOUND
    at_bounds = [name for name, there in zip(names, edge, strict=True) if there]
    fit = Fit(
        found.theta[0],
        cov,
        j,
        found.converged,
        at_bounds,
        found.undefined,
        found.scanned,
        **more,
    )
    for message in troubles(fit):
        warn(message, SearchWarning)
    return fit


def _whitener(process: SmoothProcess, theta: Array) -> Array:
    noise = process.raw(theta[None], ())[1][0, 0]
    weight = whitener(noise @ noise.T)
    if np.isnan(weight).any():
        raise ValueError(
            f"The moments' covariance is not positive definite at the estimate {theta}. "
            "Remove redundant moments, or narrow bounds."
        )
    return weight


def _iterate(process: SmoothProcess, found: Minima) -> tuple[Minima, Array]:
    found = replace(found, theta=found.theta[:1])
    for _ in range(_STEPS):
        weight = _whitener(process, found.theta[0])
        found, before = polished(process, weight, found), found
        if (
            np.abs(
                process.coordinates(found.theta) - process.coordinates(before.theta)
            ).max()
            < _SETTLED
        ):
            return found, weight
    return replace(found, converged=False), weight
