r"""What leaving out a row, or a whole cluster, does to the first stage.

H projects on [W, Z] and :math:`H_W` on W, with :math:`P = H - H_W` and :math:`M = I - H`. A
subscript c marks the diagonal block of a *unit*: a row, or a cluster. UJIVE needs the matrix D
with the blocks

.. math:: D_c = P_c M_c^{-1}

(Kolesár 2013, for rows). A cluster's blocks are held in an orthonormal basis Q of the range of
:math:`H_c`, so their size is at most the smaller of its rows and the columns that reach it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from weakiv import _checks
from weakiv._design.sparse import SPARSE_EXACT_FIT, SparseDesign
from weakiv._design.sparse_hat import Levels, SparseHat
from weakiv._numerics.factored import equal_groups, steps
from weakiv._numerics.linalg import transpose
from weakiv._numerics.tolerances import ZERO_RESIDUAL_EIGENVALUE
from weakiv._typing import Array


@dataclass(frozen=True)
class Columns:
    """Some columns of n rows: as they are, less their fit on W, and less that on [W, Z]."""

    raw: Array
    partialled: Array
    errors: Array


class LeftOut(NamedTuple):
    """Products of the units' blocks with the columns [e, x]."""

    forward: Array  # D M x, (n,)
    backward: Array  # D'[e, x], (n, 2)
    level: Array  # the same for their fit on the controls
    jive: Array  # JIVE's instrument, (n,)
    own: Array  # each unit's quadratic form in P_c, on the partialled columns, (units, 2, 2)
    squares: float  # the sum of the squared entries of all P_c
    overlap: float  # the sum of tr(P_c H_Wc)


def of_rows(design: SparseDesign, columns: Columns) -> LeftOut:
    """Leave out one row at a time."""
    total, controls = design.on_all.leverage, design.on_controls.leverage
    own, partialled = total - controls, columns.partialled
    d, x = own / (1 - total), partialled[:, 1]
    return LeftOut(
        d * columns.errors[:, 1],
        d[:, None] * columns.raw,
        d[:, None] * (columns.raw - partialled),
        x - columns.errors[:, 1] - own * x,
        own[:, None, None] * partialled[:, :, None] * partialled[:, None],
        float(own @ own),
        float(own @ controls),
    )


def of_clusters(
    design: SparseDesign, columns: Columns, groups: Array
) -> LeftOut | list[tuple[Array, Array]]:
    """Leave out one cluster at a time, if no instrument is confined to one.

    Otherwise return those instruments, each as its cluster's rows and its values there.
    """
    forward, (backward, level) = np.zeros(len(groups)), np.zeros((2, len(groups), 2))
    jive = columns.partialled[:, 1] - columns.errors[:, 1]
    own, squares, overlap = np.zeros((groups.max() + 1, 2, 2)), 0.0, 0.0
    confined = []
    for rows in _batches(groups, design.on_all.width + design.on_controls.width):
        basis, leverage = _eigenvectors(_root(design.on_all, rows))
        controls = transpose(basis) @ _root(design.on_controls, rows)
        controls = controls @ transpose(controls)
        eye = np.eye(leverage.shape[1])
        p, exact = leverage[:, None] * eye - controls, leverage > 1 - SPARSE_EXACT_FIT
        confined += _confined(rows, basis, p * exact[:, None] * exact[..., None])
        if confined:
            continue
        # What is fitted exactly is then a control that is nested in the cluster. P ignores it.
        d = p / np.where(exact, np.inf, 1 - leverage)[:, None]
        raw, partialled, errors = (
            transpose(basis) @ x[rows]
            for x in (columns.raw, columns.partialled, columns.errors)
        )
        forward[rows] = (basis @ (d @ errors))[..., 1]
        backward[rows] = basis @ (transpose(d) @ raw)
        level[rows] = basis @ (transpose(d) @ (raw - partialled))
        jive[rows] -= (basis @ (p @ np.linalg.solve(eye - p, errors)))[..., 1]
        own[groups[rows[:, 0]]] = transpose(partialled) @ p @ partialled
        squares, overlap = squares + np.sum(p**2), overlap + np.sum(p * controls)
    return confined or LeftOut(forward, backward, level, jive, own, squares, overlap)


def as_sets(confined: list[tuple[Array, Array]], groups: Array) -> list[Levels]:
    """Pack confined instruments into sets that each have at most one for a cluster."""
    sets, taken = list[Levels](), np.zeros(groups.max() + 1, dtype=int)
    for rows, values in confined:
        cluster = groups[rows[0]]
        if taken[cluster] == len(sets):
            sets.append(Levels(groups, np.zeros(len(groups))))
        sets[taken[cluster]].values[rows] = values
        taken[cluster] += 1
    return sets


def _batches(groups: Array, width: int) -> Iterator[Array]:
    """Yield the rows of clusters of one size, as (clusters, size)."""
    for rows in equal_groups(groups):
        for part in steps(len(rows), rows.shape[1] * (rows.shape[1] + width)):
            yield rows[part]


def _root(projection: SparseHat, rows: Array) -> Array:
    """Return X, (clusters, size, any), for which X X' is each cluster's block."""
    codes = projection.first.codes[rows]
    # Number the absorbed levels within each cluster.
    keys = codes + (codes.max() + 1) * np.arange(len(rows))[:, None]
    places = np.unique(keys, return_inverse=True)[1].reshape(rows.shape)
    places -= places.min(axis=1, keepdims=True)
    width = places.max() + 1
    _checks.memory(
        5 * rows.size * (width + projection.width),
        f"Leaving out a cluster of {rows.shape[1]:,} rows",
        "Cluster at the level at which cases are assigned, which is usually finer.",
    )
    absorbed = np.zeros((*rows.shape, width))
    np.put_along_axis(
        absorbed, places[..., None], projection.first.values[rows, None], 2
    )
    others = projection.coordinates(rows.ravel()).reshape(*rows.shape, projection.width)
    return np.concatenate([absorbed, others], axis=2)


def _eigenvectors(root: Array) -> tuple[Array, Array]:
    """Return Q and the eigenvalues of X X', from the smaller of that and X'X."""
    if root.shape[1] <= root.shape[2]:
        values, vectors = np.linalg.eigh(root @ transpose(root))
        return vectors, values
    values, vectors = np.linalg.eigh(transpose(root) @ root)
    kept = values > ZERO_RESIDUAL_EIGENVALUE * values[:, -1:]
    return root @ vectors / np.sqrt(np.where(kept, values, np.inf))[
        :, None
    ], values * kept


def _confined(rows: Array, basis: Array, p: Array) -> list[tuple[Array, Array]]:
    """Return the columns that are fitted exactly and are no controls, given P among the first."""
    found = []
    for i in np.flatnonzero(np.einsum("cii->c", p) > SPARSE_EXACT_FIT):
        values, vectors = np.linalg.eigh(p[i])
        found += [
            (rows[i], x) for x in (basis[i] @ vectors[:, values > SPARSE_EXACT_FIT]).T
        ]
    return found
