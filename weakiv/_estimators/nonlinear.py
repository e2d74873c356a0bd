r"""Checking and estimating a nonlinear model (Hansen 1982; Hansen, Heaton and Yaron 1996).

.. math:: \hat\theta = \arg\min_\theta \|A g(\theta)\|^2,

for a (k, k) root A of the weight, which for CUE is :math:`\Sigma(\theta)^{-1/2}`. With G
the Jacobian, (k, p), the estimate's influence is :math:`(A G)^+ A` times that of g.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from weakiv import _checks
from weakiv._exceptions import SearchWarning, warn
from weakiv._moments.nonlinear.box import BoundedProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._numerics.linalg import squared, whitener
from weakiv._numerics.points import scatter
from weakiv._numerics.tolerances import REDUNDANT
from weakiv._options.bounds import Space
from weakiv._search.minima.best import minima
from weakiv._search.minima.local import Minima, local_minima
from weakiv._search.minima.scales import Magnitudes
from weakiv._search.minima.scan import global_minima
from weakiv._typing import Array

_OFF_CENTER = 0.013  # of the range: the centre is often a special value, such as 0
_JACOBIAN_ERROR = 1e-4  # the relative gap to numerical derivatives that is an error
_COLLINEAR_DERIVATIVES = 1e-8  # a singular value of the unit derivatives
_AT_BOUND = 1e-12  # in coordinates
_STEPS, _SETTLED = 200, 1e-10  # of iterated GMM: the most, and the move that ends it
_POLISHED = 4  # minima that are descended again when the weight changes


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


def troubles(fit: Fit) -> list[str]:
    """Say what the user should know about the search."""
    told = []
    if not fit.converged:
        told.append("The search did not converge. Narrow bounds, or pass a start.")
    if fit.at_bounds:
        told.append(
            f"The estimate of {_checks.listed(fit.at_bounds)} lies on its bound, so the "
            "conventional standard errors do not hold."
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


def check(process: SmoothProcess, space: Space, labels: list[str]) -> None:
    """Refuse a model that can give no test, and a wrong Jacobian."""
    if process.k < process.p:
        raise ValueError(
            f"There are fewer moments ({process.k}) than parameters ({process.p}). Add "
            "moments, or fix some parameters."
        )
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
    if given is None:
        return
    given = given[0, ..., process.judged]
    found = process.numerical(theta)[0, ..., process.judged]
    size = np.maximum(np.abs(given), np.abs(found)).max(axis=2)
    floor = (
        1e-9
        * np.abs(process.terms(theta)[0]).max(axis=1)
        / np.ptp(process.bounds, axis=1)[:, None]
    )
    for j, i in np.argwhere(
        ~(np.abs(given - found).max(axis=2) <= _JACOBIAN_ERROR * size + floor)
    ):
        raise ValueError(
            f"jacobian disagrees with numerical derivatives at theta = {theta[0]}, for "
            f"moment {i + 1} and the parameter {names[j]!r}. Correct it, or leave it out."
        )


def estimate(process: SmoothProcess, space: Space, method: str, first: Array) -> Fit:
    """Fit by this method. ``first`` whitens the moments in the first step."""
    if method == "cue":
        found = minima(process)
        weight, j = _whitener(process, found.theta[0]), found.values[0]
    else:
        found, weight = _weighted(process, first, process.hints)
        second = _weighted(
            process, _whitener(process, found.theta[0]), found.theta[:1], False
        )
        if method == "iterated":
            second = _iterate(process, second[0])
        found, weight = (found, weight) if method == "onestep" else second
        j = second[0].values[0]
    theta = found.theta[0]
    value, noise = (x[0] for x in process.raw(theta[None]))
    slopes = value[1:] @ weight.T
    unit = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    cov = np.diag(np.full(process.p, np.inf))
    if np.linalg.svd(slopes / unit, compute_uv=False)[-1] > _COLLINEAR_DERIVATIVES:
        to_theta = np.ptp(process.bounds, axis=1)[:, None] / np.pi / unit
        influence = to_theta * np.linalg.pinv((slopes / unit).T) @ weight @ noise[0]
        cov = influence @ influence.T
    return report(process, space.names, found, cov, float(j))


def report(
    process: BoundedProcess, names: list[str], found: Minima, cov: Array, j: float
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


@dataclass(frozen=True)
class _Weighted:
    """The GMM objective with a fixed weight."""

    weight: Array

    def value(self, process: SmoothProcess, theta: Array) -> Array:
        found = squared(self.expansion(process, theta, ())[:, 0])
        return np.where(np.isfinite(found), found, np.nan)

    def expansion(
        self, process: SmoothProcess, theta: Array, order: tuple[int, ...] | None = None
    ) -> Array:
        with np.errstate(all="ignore"):
            return (
                process.map(lambda x: process.raw(x.theta, order)[0], theta)
                @ self.weight.T
            )


def _weighted(
    process: SmoothProcess, weight: Array, hints: Array, rescale: bool = True
) -> tuple[Minima, Array]:
    """Return the global minima under a fixed weight, and that weight."""
    found = global_minima(process, hints, _Weighted(weight))
    if not rescale:
        return found, weight
    # An arbitrary weight has arbitrary units, and convergence is judged in S's.
    weight = weight / np.linalg.norm(
        weight @ process.raw(found.theta[:1], ())[1][0, 0], -2
    )
    return _polished(process, weight, found), weight


def _polished(process: SmoothProcess, weight: Array, found: Minima) -> Minima:
    order, expansion = (
        tuple(range(process.p)),
        partial(_Weighted(weight).expansion, process),
    )
    theta, values, converged = local_minima(
        process, found.theta[:_POLISHED], order, process.p, expansion
    )
    best = np.argsort(values)[:1]
    return Minima(
        theta[best],
        values[best],
        bool(converged[best].all()),
        found.undefined,
        found.scanned,
    )


def _iterate(process: SmoothProcess, found: Minima) -> tuple[Minima, Array]:
    found = replace(found, theta=found.theta[:1])
    for _ in range(_STEPS):
        weight = _whitener(process, found.theta[0])
        found, before = _polished(process, weight, found), found
        if (
            np.abs(
                process.coordinates(found.theta) - process.coordinates(before.theta)
            ).max()
            < _SETTLED
        ):
            return found, weight
    return replace(found, converged=False), weight
