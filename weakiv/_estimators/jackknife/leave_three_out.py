r"""The leave-three-out variance of e'G x (Yap 2024).

Let :math:`r_i(v)` be row i's residual from the regression of v on [W, Z] without the rows i, j
and k. With G and M as in ``jackknife``, the variance is estimated without bias by

.. math:: \sum_i \sum_{j \ne i} \sum_{k \ne i} \;
          (G_{ij} G_{ik} - m G_{ij}^2) \, x_j x_k e_i r_i(e)
          + 2 G_{ij} G_{ki} \, x_j e_k e_i r_i(x)
          + G_{ji} G_{ki} \, e_j e_k x_i r_i(x)
          - m G_{ij} G_{ji} \, e_j x_k e_i r_i(x),

where :math:`m = (M_{ii} M_{jk} - M_{ij} M_{ik}) / (M_{ii} M_{jj} - M_{ij}^2)`, which is 1 for
j = k. The residual is a mix of the three rows' entries of M v. All of those weights depend
only on the rows' *cells*, which are the rows with equal [W, Z], and vanish unless the cells lie
in one *stratum*, which is a diagonal block of G and M. So the sum runs over the triples of
cells in each stratum, on the cells' totals.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from weakiv._covariance.clusters import indicator
from weakiv._design.sparse import SPARSE_EXACT_FIT, SparseDesign
from weakiv._exceptions import UnavailableError
from weakiv._numerics.factored import equal_groups, steps
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array

MOST_CELLS, MOST_TRIPLES = 20_000, 2e8  # each takes some ten seconds
_ZERO = 1e-11  # an entry of a projection below this is rounding
_COPIES = 16  # of the array of triples, which are alive at once
_INSTEAD = "Use the jackknife LM test with its default variance"


class Totals(NamedTuple):
    """Cells' totals of the factors f, g and h of rows i, j and k, and of their products."""

    f: Array
    g: Array
    h: Array
    fg: Array
    fh: Array
    gh: Array
    fgh: Array


def variance(design: SparseDesign, e: Array, x: Array) -> Array:
    """Return the variance for each column of e, (n, any)."""
    cells, first, counts = design.exogenous.cells
    hat, controls, strata = _blocks(design, first)
    summing, x = indicator(cells, len(counts)), np.broadcast_to(x[:, None], e.shape)
    left_e, left_x = design.on_all.rest(e), design.on_all.rest(x)
    # Each term's factors for i, j and k, and what its residual is a mix of.
    terms = (e, x, x, left_e), (e, x, e, left_x), (x, e, e, left_x), (e, e, x, left_x)
    totals = [
        [
            Totals(*(summing @ v for v in (f, g, h, f * g, f * h, g * h, f * g * h)))
            for f, g, h in ((i * u, j, k), (i, j * u, k), (i, j, k * u))
        ]
        for i, j, k, u in terms
    ]
    out = np.zeros(e.shape[1])
    for members in equal_groups(strata):
        h, w = (_dense(matrix, members) for matrix in (hat, controls))
        own, leverage = np.einsum("sii->si", h - w), np.einsum("sii->si", h)
        # Both hold the entries for two different rows, also of one cell.
        g = h - w + (own / (1 - leverage))[..., None] * h
        for part in steps(members.size, _COPIES * members.shape[1] ** 2):
            stratum, place = np.divmod(
                np.arange(part.start, part.stop), members.shape[1]
            )
            triples = Triples(members[stratum], place, counts, h[stratum])
            out += triples.total(g[stratum, place], g[stratum, :, place], totals)
    return out


class Triples:
    """Some cells for row i, each with all the pairs of cells of its stratum for j and k.

    Arrays are (cells for i, cells for j, cells for k).
    """

    def __init__(self, members: Array, place: Array, counts: Array, hat: Array) -> None:
        self.members, self.at = members, (np.arange(len(place)), place)
        room = 1 - np.einsum("tjj->tj", hat)
        ii, jj, kk = room[self.at][:, None, None], room[..., None], room[:, None]
        ij, jk = -hat[self.at][..., None], -hat
        ik = transpose(ij)
        # The rows that each cell has left for j, and then for k.
        left = counts[members] - np.eye(members.shape[1])[place]
        has_two = left[..., None] > 0
        has_three = has_two & (left[:, None] > np.eye(members.shape[1]))
        two = _inverse(ii * jj - ij**2, has_two)
        cofactors = jj * kk - jk**2, ik * jk - ij * kk, ij * jk - ik * jj
        three = _inverse(
            ii * cofactors[0] + ij * cofactors[1] + ik * cofactors[2], has_three
        )
        self.mix = [x * three for x in cofactors]
        self.pair_mix = [(jj * two)[..., 0], (-ij * two)[..., 0]]  # for j = k
        self.m = (ii * jk - ij * ik) * two

    def total(self, row: Array, column: Array, totals: list[list[Totals]]) -> Array:
        """Return the sum of the four terms, given row i and column i of G."""
        out = np.zeros(totals[0][0].f.shape[1])
        ij, ji = row[..., None], column[..., None]
        weights = _weights(ij, transpose(ij), ji, transpose(ji), self.m)
        pair_weights = _weights(row, row, column, column, 1.0)
        for weight, pair_weight, own in zip(weights, pair_weights, totals, strict=True):
            parts = [Totals(*(v[self.members] for v in x)) for x in own]
            for mix, part in zip(self.mix, parts, strict=True):
                out += self._distinct_triples(weight * mix, part)
            for mix, part in zip(self.pair_mix, parts, strict=False):
                out += self._distinct_pairs(pair_weight * mix, part)
        return out

    def _distinct_triples(self, weight: Array, x: Totals) -> Array:
        """Sum over all triples of rows, less those in which two or three are one row."""
        at, (every, place) = self.at, self.at
        others = x.g * (weight @ x.h) - np.einsum("tjj->tj", weight)[..., None] * x.gh
        return np.asarray(
            np.sum(x.f[at] * others.sum(axis=1), axis=0)
            - np.einsum("tb,tk,tkb->b", x.fg[at], weight[at], x.h)
            - np.einsum("tb,tj,tjb->b", x.fh[at], weight[every, :, place], x.g)
            + 2 * weight[every, place, place] @ x.fgh[at]
        )

    def _distinct_pairs(self, weight: Array, x: Totals) -> Array:
        every = np.einsum("tb,tj,tjb->b", x.f[self.at], weight, x.gh)
        return np.asarray(every - weight[self.at] @ x.fgh[self.at])


def _weights(
    ij: Array, ik: Array, ji: Array, ki: Array, m: Array | float
) -> Iterator[Array]:
    yield ij * ik - m * ij**2
    yield 2 * ij * ki
    yield ji * ki
    yield -m * ij * ji


def _inverse(determinant: Array, exists: Array) -> Array:
    """Return its inverse where the cells have such rows, and otherwise 0."""
    if (exists & (determinant < SPARSE_EXACT_FIT)).any():
        raise UnavailableError(
            "The leave-three-out variance does not exist here: without some three rows the "
            "first stage cannot be estimated. Each judge or cell needs at least 4 rows. "
            f"{_INSTEAD}, or leave the smaller ones out with subset=."
        )
    return 1 / np.where(exists, determinant, np.inf)


def _blocks(
    design: SparseDesign, first: Array
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """Return both projections among one row of each cell, and each cell's stratum."""
    _require_small(len(first), 0)
    found = []
    for projection in design.on_all, design.on_controls:
        matrix, parts, triples = projection.factored().among(first), [], 0
        for part in steps(len(first), max(matrix.f.shape)):
            entries = matrix.columns(part).T
            parts.append(sparse.csr_array(entries * (np.abs(entries) > _ZERO)))
            triples += np.sum(np.diff(parts[-1].indptr) ** 2.0)
            _require_small(len(first), triples)
        found.append(sparse.vstack(parts, format="csr"))
    strata = csgraph.connected_components(
        abs(found[0]) + abs(found[1]), directed=False
    )[1]
    _require_small(len(first), np.sum(np.bincount(strata) ** 3.0))
    return found[0], found[1], strata


def _require_small(cells: int, triples: float) -> None:
    if cells > MOST_CELLS or triples > MOST_TRIPLES:
        raise UnavailableError(
            "The leave-three-out variance would take too long. It sums over the triples of "
            "different rows of controls and instruments within each stratum, and its limits are "
            f"{MOST_CELLS:,} such rows and {MOST_TRIPLES:,.0f} triples. Crossed effects and "
            f"continuous controls join all rows into one stratum. {_INSTEAD}."
        )


def _dense(matrix: sparse.csr_array, members: Array) -> Array:
    rows, columns = np.broadcast_arrays(members[..., None], members[:, None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
