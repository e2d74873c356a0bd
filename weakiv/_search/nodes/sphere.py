r"""Nodes for a linear model with several parameters: directions on a sphere.

A *cloud* is even directions x, (M, 1 + p), under a map A. Its density at b is the
angular Gaussian :math:`\|A^{-1} b\|^{-(1 + p)} / |\det A|` (Tyler 1987). Several clouds
share an integral by the squares of their densities (Veach and Guibas 1995).
"""

from collections.abc import Callable

import numpy as np

from weakiv import _checks
from weakiv._moments.linear.process import LinearProcess
from weakiv._numerics.linalg import transpose
from weakiv._numerics.points import even_directions
from weakiv._search.minima.best import minima
from weakiv._search.nodes.base import Alternatives, check_size
from weakiv._search.nodes.prior import Prior, reference_density
from weakiv._typing import Array

_WIDTH = 5.0  # standard errors around the low ground of S
_MOST_POINTS = 11  # a cloud has 2**(6 + p) points, up to 2 to this power
_MARKS = 4  # local minima of S that are nodes themselves
_NEAR_INFINITY = 1e-3  # of b's first entry: a prior's Jacobian is held finite from here
# A cloud is fitted to a prior once it has this many effective points, and until then
# to its best few.
_RESOLVED, _BEST = 40, 25
_FIT_POWER = 9  # a map is fitted on two clouds of 2 to this power
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 20  # of that fit
_MEMORY = 1e-3  # the share of the last map that is kept, so that none is singular
_COPIES = 4  # of the nodes' noise, while it is standardised and redrawn
_AREA = 6  # about that of half the sphere, over which a cloud spreads


def on_sphere(
    process: LinearProcess,
    around: tuple[float, ...] | None,
    prior: Prior | None,
    detail: float,
) -> Alternatives:
    """Return an even cloud, one around the minimum of S, and one for any prior."""
    p = process.p
    check_size(p)
    marks = minima(process).theta[:_MARKS]
    centers = marks[:1]
    if around is not None:
        marks, centers = np.vstack([marks, around]), np.vstack([centers, around])
    maps = [np.eye(1 + p)]
    for theta in centers[:, None]:
        # Near a point, g moves with the direction as D does.
        tangents = process.directions(theta)[0, 1:]
        maps.append(squeeze(transpose(process.at(theta).d[0]) @ tangents))
    power = min(6 + p, _MOST_POINTS) + int(np.floor(np.log2(detail)))
    powers = [power] * len(maps)

    def believed(points: Array) -> Array:
        assert prior is not None
        jacobian = np.maximum(np.abs(points[:, 0]), _NEAR_INFINITY) ** -(1 + p)
        return prior(process.coefficients(points)) * jacobian

    if prior is not None:
        maps.append(fitted_map(believed, 1 + p))
        powers.append(power + 2)
    points, areas = cloud(maps, powers)
    theta = np.vstack([process.coefficients(points), marks])
    _checks.memory(
        _COPIES * len(theta) * process.point_size,
        "A search of the parameter space",
        "Use fewer instruments or regressors, or the AR, K or CLR test.",
    )
    moments = process.moments(theta)
    if prior is not None:
        density = believed(points)
    else:
        density = reference_density(moments)[: len(points)]
        if not density.any():  # D has no noise at all
            density = np.ones(len(points))
    kept = np.isfinite(moments.value).all(axis=(1, 2))
    weights = np.r_[np.nan_to_num(areas * density), np.zeros(len(marks))][kept]
    # About the distance between neighbours in the even cloud.
    reach = np.full((kept.sum(), p), (_AREA / 2**power) ** (1 / p))
    cells, mass = np.stack([process.coordinates(theta[kept])] * 3), float(weights.sum())
    return Alternatives(
        theta[kept], moments[kept], weights / mass, reach, reach, cells, mass=mass
    )


def squeeze(mean: Array) -> Array:
    """Return the map that crowds even directions b where |mean b| is near its least."""
    values, vectors = np.linalg.eigh(transpose(mean) @ mean)
    sizes = 1 / np.sqrt(1 + (values - values[..., :1]) / _WIDTH**2)
    return vectors * sizes[..., None, :]


def fitted_map(density: Callable[[Array], Array], size: int) -> Array:
    """Return the map that crowds even directions where a density has its mass."""
    found = np.eye(size)
    for step in range(_MOST_ROUNDS):
        points, areas = cloud([np.eye(size), found], [_FIT_POWER] * 2)
        mass = areas * density(points)
        mass /= mass.max()
        resolved = mass.sum() ** 2 / np.sum(mass**2) > _RESOLVED
        if not resolved:  # close in on the best points
            mass = 1.0 * (mass > np.sort(mass)[-_BEST]) + mass
        moments = (points.T * mass) @ points / mass.sum()
        found = np.linalg.cholesky(moments + _MEMORY * found @ found.T)
        if resolved and step >= _LEAST_ROUNDS:
            break
    return found


def cloud(maps: list[Array], counts: list[int]) -> tuple[Array, Array]:
    """Return the even directions under each map, and the area that each stands for.

    Each cloud answers for the part of the sphere where it is the densest.
    """
    size = len(maps[0])
    parts = [
        even_directions(size, power) @ x.T
        for x, power in zip(maps, counts, strict=True)
    ]
    points = np.vstack(parts)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    # The angular Gaussian density of each cloud, at every point.
    densities = np.array(
        [
            2**power
            / np.abs(np.linalg.det(x))
            * np.linalg.norm(points @ np.linalg.inv(x).T, axis=1) ** -size
            for x, power in zip(maps, counts, strict=True)
        ]
    )
    own = densities[
        np.repeat(np.arange(len(maps)), list(map(len, parts))), np.arange(len(points))
    ]
    return points, own / np.sum(densities**2, axis=0)
