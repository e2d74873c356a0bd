"""Alternatives for a process on a box: cells that are halved where S is low and steep."""

import numpy as np

from weakiv import _checks
from weakiv._moments.alternatives import Alternatives, Prior, check_size
from weakiv._moments.descent import bounded_step, follow
from weakiv._moments.process import Jets, MomentProcess, Nulls, squared
from weakiv._typing import Array

_SMALLER = "Use fewer rows, moments or parameters, or the AR, K or CLR test."
_LONG = 150  # noise loadings longer than this are compressed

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
    process: MomentProcess, anchors: Array, prior: Prior | None, detail: float
) -> Alternatives:
    """Return the cells' centres, and the parameter values ``anchors`` with no weight."""
    p = process.p
    check_size(p)
    side, most, span = _PLANS[p]
    finer = detail ** (1 / p)
    side, most = round(side * finer), round(most * detail)
    span /= 1 + process.rough  # no step between nodes makes up for their spacing
    marks = process.coordinates(anchors)
    centers, widths, undefined = _cells(process, marks, side, most, span / finer)
    if prior is None:
        weights = process.density(centers) * widths.prod(axis=1)
    else:
        centers, widths, weights = _follow(
            process, prior, centers, widths, _PLANS[p][1] // 2
        )
    if process.rough:  # the data's own minimum would be a node that no draw has
        marks = marks[:0]
    if p == 1:
        marks = np.vstack([marks, [[-np.pi / 2], [np.pi / 2]]])
    if len(marks):
        marks = marks[
            np.isfinite(process.map(lambda nulls: nulls.s, process.values(marks)))
        ]
    centers, widths = np.vstack([centers, marks]), np.vstack([widths, 0 * marks])
    mass = float(weights.sum())
    weights = np.r_[weights, np.zeros(len(marks))] / mass
    theta = process.values(centers)
    jets, basis = _compressed(process, theta)
    # A line is covered by its cells. In a slanted valley the way down may be longer.
    reach = np.pi / side / (2 if p == 1 else 1.5) * (not process.rough)
    down, up = (np.clip(np.pi / 2 + x, 0, reach) for x in (centers, -centers))
    cells = np.stack([centers - widths / 2, centers, centers + widths / 2])
    return Alternatives(theta, jets, weights, down, up, cells, basis, mass, undefined)


def _cells(
    process: MomentProcess, marks: Array, side: int, most: int, span: float
) -> tuple[Array, Array, int]:
    p, k = process.p, process.k

    def survey(nulls: Nulls) -> Array:
        jets = nulls.jets
        turning = np.sqrt(squared(jets.noise[:, 1:]).mean(axis=2))
        rates = np.hypot(np.sqrt(squared(nulls.d)), 3 * turning)
        return np.hstack([jets.plain.reshape(len(nulls), -1), rates])

    least = np.sqrt(process.at(process.values(marks[:1])).s)

    def needs(centers: Array, widths: Array) -> Array:
        """Return by how much each cell is too wide in each direction."""
        found = process.map(survey, process.values(centers))
        jet, spans = found[:, :-p].reshape(-1, 1 + p, k), found[:, -p:] * widths
        half = widths / 2
        here = np.sqrt(squared(jet[:, 0]))
        lowest = np.sqrt(squared(follow(jet, bounded_step(jet, half, half))))
        marked = (
            (np.abs(centers[:, None] - marks) <= half[:, None]).all(axis=2).any(axis=1)
        )
        lowest = np.where(marked, least, np.minimum(lowest, here))
        # S levels off far from a narrow valley, which the plain moments still point to.
        plain = np.sqrt(squared(jet[:, 1:])) * widths
        spans = np.where((here - lowest > 3)[:, None], np.maximum(spans, plain), spans)
        heed = np.exp(-(np.maximum(lowest - least - 3, 0) ** 2) / 8)
        need = spans * heed[:, None] * (widths > 1e-9) / span
        return np.where(marked[:, None] & np.isnan(need), 2.0 * (widths > 1e-3), need)

    axis = np.pi * ((np.arange(side) + 0.5) / side - 0.5)
    centers = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    widths = np.full(centers.shape, np.pi / side)
    need = needs(centers, widths)
    while len(centers) < most and (need > 1).any():
        worst = np.nan_to_num(need).max(axis=1)
        split = np.argsort(-worst)[: most - len(centers)]
        split = split[worst[split] > max(1, worst.max() / 3)]
        new, narrow = _halve(centers[split], widths[split], need[split])
        centers, widths, need = _replace(
            split, (centers, new), (widths, narrow), (need, needs(new, narrow))
        )
    defined = np.isfinite(process.map(lambda nulls: nulls.s, process.values(centers)))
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
        volume = np.minimum(high - low, 16 * middle).prod(axis=1, keepdims=True)
        gaps = np.abs(density[:, 1:] - density[:, :1]).reshape(-1, 2, p).sum(axis=1)
        return np.hstack([density[:, :1], gaps]) * volume

    found = survey(centers, widths, partial=False)
    while len(centers) < most:
        worst = found[:, 1:].max(axis=1)
        split = np.argsort(-worst)[: most - len(centers)]
        split = split[worst[split] > max(worst.max() / 3, found[:, 0].sum() / 5000)]
        if not split.size:
            break
        new, narrow = _halve(centers[split], widths[split], found[split, 1:])
        centers, widths, found = _replace(
            split, (centers, new), (widths, narrow), (found, survey(new, narrow))
        )
    defined = np.isfinite(process.map(lambda nulls: nulls.s, process.values(centers)))
    return centers[defined], widths[defined], found[defined, 0]


def _halve(centers: Array, widths: Array, need: Array) -> tuple[Array, Array]:
    halved = np.eye(centers.shape[1])[np.argmax(need, axis=1)] * widths / 2
    new = np.vstack([centers - halved / 2, centers + halved / 2])
    return new, np.tile(widths - halved, (2, 1))


def _replace(rows: Array, *pairs: tuple[Array, Array]) -> list[Array]:
    return [np.vstack([np.delete(old, rows, axis=0), new]) for old, new in pairs]


def _compressed(process: MomentProcess, theta: Array) -> tuple[Jets, Array | None]:
    """Return the jets, with long noise loadings written in a basis of their span.

    Smooth moments span few directions, however many rows the data have.
    """
    loadings = len(theta) * (1 + process.p) * process.k
    length = process.jets(theta[:1]).noise.shape[-1]
    if process.rough:
        _checks.memory(
            2 * loadings * length, "A search of the parameter space", _SMALLER
        )
    if length <= _LONG or process.rough:
        return process.jets(theta), None
    basis, parts = np.zeros((length, 0)), []
    step = max(1, 200 * len(theta) // loadings)
    for at in range(0, len(theta), step):
        jets = process.jets(theta[at : at + step])
        flat = jets.noise.reshape(-1, length)
        unit = flat / np.sqrt(squared(flat) + 1e-300)[:, None]
        rest = unit - unit @ basis @ basis.T
        if squared(rest).max() > 1e-8:
            values, vectors = np.linalg.eigh(rest @ rest.T)
            new = rest.T @ vectors[:, values > 1e-10]
            basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
            _checks.memory(
                2 * basis.shape[1] * (length + loadings),
                "A search of the parameter space",
                _SMALLER,
            )
        parts.append((jets.value, jets.noise @ basis, jets.slope))
    value, noise, slope = zip(*parts, strict=True)
    padded = [
        np.pad(x, [(0, 0)] * 3 + [(0, basis.shape[1] - x.shape[-1])]) for x in noise
    ]
    return Jets(*map(np.concatenate, (value, padded, slope))), basis
