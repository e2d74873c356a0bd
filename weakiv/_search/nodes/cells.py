r"""Nodes for a process on a box: cells that are halved where S is low and steep.

A cell's side w is short enough when :math:`w \|D_j\|`, its length in standard errors, is
below a span that grows as the least S within the cell rises. The M centres, (M, p), are
the nodes, and integrals use the midpoint rule, as in adaptive cubature (Genz and
Malik 1980).
"""

from collections.abc import Callable

import numpy as np

from weakiv import _checks
from weakiv._moments.process import MomentProcess, Moments, Nulls
from weakiv._numerics.least_squares import bounded_step, follow
from weakiv._numerics.linalg import squared
from weakiv._search.minima.best import minima
from weakiv._search.nodes.base import Alternatives, check_size
from weakiv._search.nodes.prior import Prior, default_density
from weakiv._typing import Array

_SMALLER = "Use fewer rows, moments or parameters, or the AR, K or CLR test."
_MARKS = 12  # local minima of S that are nodes themselves
# The draws' minima lie where the root of S is within the first of its least value. Beyond
# that, the need for small cells fades as a Gaussian with the second as its width.
_LOW, _FADE = 3, 2
# No cell is split below the first width, nor below the second if the moments fail in it.
_NARROWEST_CELL, _NARROWEST_UNDEFINED = 1e-9, 1e-3
_PRIOR_ERROR = 1 / 5000  # the share of a prior's mass that one cell may get wrong
# A loading with this share of its squared length outside the basis extends it, by all the
# directions that hold the second share.
_OUTSIDE, _KEPT = 1e-8, 1e-10
_LONG = 150  # noise loadings longer than this are compressed
_LOADINGS_AT_ONCE = 200  # that join the basis in one step, which keeps its SVD small
_LOPSIDED = 16  # times its inner quarter: the most that a cell next to infinity counts

# By the number of parameters: the first cells per side, the most cells, and how many
# standard errors a cell may span where S is lowest.
_PLANS = {
    1: (64, 400, 0.6),
    2: (14, 1200, 2.0),
    3: (7, 2500, 2.5),
    4: (5, 4000, 3.0),
    5: (4, 6000, 3.0),
}


def in_box(
    process: MomentProcess,
    around: tuple[float, ...] | None,
    prior: Prior | None,
    detail: float,
) -> Alternatives:
    """Return the cells' centres, and the low minima of S with no weight."""
    p = process.p
    check_size(p)
    side, most, span = _PLANS[p]
    finer = detail ** (1 / p)
    side, most = round(side * finer), round(most * detail)
    if process.stepped:  # no step between nodes makes up for their spacing
        span /= 2
    marks = process.coordinates(minima(process).rivals(_MARKS))
    if around is not None:
        marks = np.vstack([marks, process.coordinates(np.array([around]))])
    centers, widths, undefined = _cells(process, marks, side, most, span / finer)
    if prior is None:
        weights = default_density(process, centers) * widths.prod(axis=1)
    else:
        centers, widths, weights = _follow(
            process, prior, centers, widths, _PLANS[p][1] // 2
        )
    if process.stepped:  # the data's own minimum would be a node that no draw has
        marks = marks[:0]
    if p == 1:
        marks = np.vstack([marks, [[-np.pi / 2], [np.pi / 2]]])
    if len(marks):
        marks = marks[np.isfinite(process.s_at(process.values(marks)))]
    centers, widths = np.vstack([centers, marks]), np.vstack([widths, 0 * marks])
    mass = float(weights.sum())
    weights = np.r_[weights, np.zeros(len(marks))] / mass
    theta = process.values(centers)
    moments, basis = _compressed(process, theta)
    # A line is covered by its cells. In a slanted valley the way down may be longer.
    reach = 0.0 if process.stepped else np.pi / side / (2 if p == 1 else 1.5)
    down, up = (np.clip(np.pi / 2 + x, 0, reach) for x in (centers, -centers))
    cells = np.stack([centers - widths / 2, centers, centers + widths / 2])
    return Alternatives(
        theta, moments, weights, down, up, cells, basis, mass, undefined
    )


def _cells(
    process: MomentProcess, marks: Array, side: int, most: int, span: float
) -> tuple[Array, Array, int]:
    p, k = process.p, process.k

    def survey(nulls: Nulls) -> Array:
        moments = nulls.moments
        turning = np.sqrt(squared(moments.noise[:, 1:]).mean(axis=2))
        rates = np.hypot(np.sqrt(squared(nulls.d)), _LOW * turning)
        return np.hstack([moments.plain.reshape(len(nulls), -1), rates])

    least = np.sqrt(process.at(process.values(marks[:1])).s)

    def needs(centers: Array, widths: Array) -> Array:
        """Return by how much each cell is too wide in each direction."""
        found = process.map(survey, process.values(centers))
        expansion, spans = found[:, :-p].reshape(-1, 1 + p, k), found[:, -p:] * widths
        half = widths / 2
        here = np.sqrt(squared(expansion[:, 0]))
        lowest = np.sqrt(
            squared(follow(expansion, bounded_step(expansion, half, half)))
        )
        marked = (
            (np.abs(centers[:, None] - marks) <= half[:, None]).all(axis=2).any(axis=1)
        )
        lowest = np.where(marked, least, np.minimum(lowest, here))
        # S levels off far from a narrow valley, which the plain moments still point to.
        plain = np.sqrt(squared(expansion[:, 1:])) * widths
        spans = np.where(
            (here - lowest > _LOW)[:, None], np.maximum(spans, plain), spans
        )
        heed = np.exp(-((np.maximum(lowest - least - _LOW, 0) / _FADE) ** 2) / 2)
        need = spans * heed[:, None] * (widths > _NARROWEST_CELL) / span
        return np.where(
            marked[:, None] & np.isnan(need),
            2.0 * (widths > _NARROWEST_UNDEFINED),
            need,
        )

    axis = np.pi * ((np.arange(side) + 0.5) / side - 0.5)
    centers = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    widths = np.full(centers.shape, np.pi / side)
    centers, widths, _ = _split(
        centers, widths, needs(centers, widths), needs, most, lambda _: 1
    )
    defined = np.isfinite(process.s_at(process.values(centers)))
    return centers[defined], widths[defined], int((~defined).sum())


def _follow(
    process: MomentProcess, prior: Prior, centers: Array, widths: Array, more: int
) -> tuple[Array, Array, Array]:
    """Halve the cells over which the prior changes most, and return their masses."""
    p, most = process.p, len(centers) + more
    offsets = np.vstack([np.zeros(p), np.eye(p) / 2, -np.eye(p) / 2])

    def survey(centers: Array, widths: Array, *, partial: bool = True) -> Array:
        """Return each cell's mass, and how much the faces of each axis disagree."""
        points = centers[:, None] + offsets * widths[:, None]
        density = prior(process.values(points.reshape(-1, p)), partial=partial)
        density = density.reshape(len(centers), -1)
        low, high = (process.values(centers + x * widths) for x in (-0.5, 0.5))
        middle = np.abs(process.values(centers) - process.values(centers - widths / 4))
        volume = np.minimum(high - low, _LOPSIDED * middle).prod(axis=1, keepdims=True)
        gaps = np.abs(density[:, 1:] - density[:, :1]).reshape(-1, 2, p).sum(axis=1)
        return np.hstack([density[:, :1], gaps]) * volume

    found = survey(centers, widths, partial=False)
    centers, widths, found = _split(
        centers, widths, found, survey, most, lambda x: x[:, 0].sum() * _PRIOR_ERROR
    )
    defined = np.isfinite(process.s_at(process.values(centers)))
    return centers[defined], widths[defined], found[defined, 0]


def _split(
    centers: Array,
    widths: Array,
    found: Array,
    survey: Callable[[Array, Array], Array],
    most: int,
    enough: Callable[[Array], float],
) -> tuple[Array, Array, Array]:
    """Halve the neediest cells, until there are ``most`` or no need is above ``enough``.

    ``found`` is the survey of each cell, whose last p columns are its needs by direction.
    """
    p = centers.shape[1]
    while len(centers) < most:
        worst = np.nan_to_num(found[:, -p:]).max(axis=1)
        split = np.argsort(-worst)[: most - len(centers)]
        # Taking only the worst in each round spends a limited number of cells best.
        split = split[worst[split] > max(enough(found), worst.max() / 3)]
        if not split.size:
            break
        halved = np.eye(p)[np.argmax(found[split, -p:], axis=1)] * widths[split] / 2
        new = np.vstack([centers[split] - halved / 2, centers[split] + halved / 2])
        narrow = np.tile(widths[split] - halved, (2, 1))
        centers, widths, found = (
            np.vstack([np.delete(old, split, axis=0), added])
            for old, added in (
                (centers, new),
                (widths, narrow),
                (found, survey(new, narrow)),
            )
        )
    return centers, widths, found


def _compressed(process: MomentProcess, theta: Array) -> tuple[Moments, Array | None]:
    """Return the moments, with long noise loadings written in a basis of their span.

    Smooth moments span few directions, however many rows the data have.
    """
    loadings = len(theta) * (1 + process.p) * process.k
    length = process.moments(theta[:1]).noise.shape[-1]
    if process.stepped:
        _checks.memory(
            2 * loadings * length, "A search of the parameter space", _SMALLER
        )
    if length <= _LONG or process.stepped:
        return process.moments(theta), None
    basis, parts = np.zeros((length, 0)), []
    step = max(1, _LOADINGS_AT_ONCE * len(theta) // loadings)
    for at in range(0, len(theta), step):
        moments = process.moments(theta[at : at + step])
        flat = moments.noise.reshape(-1, length)
        unit = flat / np.sqrt(squared(flat) + 1e-300)[:, None]
        rest = unit - unit @ basis @ basis.T
        if squared(rest).max() > _OUTSIDE:
            values, vectors = np.linalg.eigh(rest @ rest.T)
            new = rest.T @ vectors[:, values > _KEPT]
            basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
            _checks.memory(
                2 * basis.shape[1] * (length + loadings),
                "A search of the parameter space",
                _SMALLER,
            )
        parts.append((moments.value, moments.noise @ basis, moments.slope))
    value, noise, slope = zip(*parts, strict=True)
    padded = [
        np.pad(x, [(0, 0)] * 3 + [(0, basis.shape[1] - x.shape[-1])]) for x in noise
    ]
    return Moments(*map(np.concatenate, (value, padded, slope))), basis
