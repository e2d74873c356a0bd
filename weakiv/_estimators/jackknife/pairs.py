r"""The jackknife AR statistic, and the sums over pairs of units in its variance.

For independent rows it is :math:`e'C e / \sqrt{V}`, with

.. math:: C = P - M_W \Theta M_W, \qquad
          V = 2 \sum_{i \ne j} \frac{C_{ij}^2 a_i a_j}{M_{ii} M_{jj} + M_{ij}^2}, \qquad
          a_i = (M_W e)_i (M e)_i,

where the diagonal :math:`\Theta` makes the diagonal of C zero (Mikusheva and Sun 2024; Chao,
Swanson and Woutersen 2023). For clusters, with e partialled and
:math:`q_{cd} = e_c' P_{cd} e_d`, it is :math:`\sum q_{cd} / \sqrt{2 \sum q_{cd}^2}` over
:math:`c \ne d` (Ligtenberg 2023). The notation is that of ``leave_out``.

The null's residual is :math:`e - u x`, so a numerator is a quadratic in u, and a variance a
quartic. Both are returned as rising coefficients.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from weakiv._covariance.clusters import indicator
from weakiv._design.sparse import SparseDesign
from weakiv._estimators.jackknife.leave_out import Columns, LeftOut
from weakiv._exceptions import UnavailableError
from weakiv._numerics.factored import Factored, Tall, diagonal, steps
from weakiv._typing import Array

# Up to this many cells or clusters, pairs are summed one by one. Beyond it traces do the work,
# and for rows they must leave out the M_ij^2, which raises the variance.
MOST_UNITS = 5000
_ITERATIONS, _SOLVED = 500, 1e-10


def row_statistic(design: SparseDesign, columns: Columns) -> tuple[Array, Array]:
    """Return the numerator and the variance for independent rows."""
    cells = design.exogenous.cells
    hat, controls = (
        x.factored().among(cells.first) for x in (design.on_all, design.on_controls)
    )
    leverage, of_controls = (
        x.leverage[cells.first] for x in (design.on_all, design.on_controls)
    )
    theta = _theta(controls, of_controls, leverage - of_controls, cells.counts)
    e, errors = columns.partialled, columns.errors
    top = quadratic(e.T @ (e - errors - theta[cells.codes, None] * e))
    # This is C with theta on its diagonal.
    c = hat + _sandwich(controls, theta, cells.counts, less_hat=True)
    products = quadratic(e[:, :, None] * errors[:, None])
    return top, 2 * quartic(cross_fit(c, theta, hat, leverage, products, cells.codes))


def cluster_statistic(
    design: SparseDesign, columns: Columns, groups: Array, left_out: LeftOut
) -> tuple[Array, Array]:
    """Return the numerator and the variance for clusters."""
    e, own = columns.partialled, quadratic(left_out.own)
    top = quadratic(e.T @ (e - columns.errors)) - own.sum(axis=0)
    p, summing = instruments(design), indicator(groups, groups.max() + 1).tocsr()
    first, second = (p.f.mapped(summing @ diagonal(x)) for x in e.T)
    if len(own) > MOST_UNITS:
        mixed = first.cross(second)
        sums = p.traces([first.cross(first), -mixed - mixed.T, second.cross(second)])
    else:
        sums = np.zeros((3, 3))
        for part in steps(len(own), 3 * max(first.shape)):
            a, b = (
                p.middle(x.take(part).joined().T.toarray()) for x in (first, second)
            )
            terms = [first.times(a), -first.times(b) - second.times(a), second.times(b)]
            sums += np.tensordot(terms, terms, axes=([1, 2], [1, 2]))
    return top, 2 * quartic(sums - own.T @ own)


def instruments(design: SparseDesign) -> Factored:
    """Return P."""
    return design.on_all.factored() + -design.on_controls.factored()


def cross_fit(
    t: Factored, own: Array, hat: Factored, leverage: Array, a: Array, cells: Array
) -> Array:
    r"""Return :math:`\sum_{i \ne j} T_{ij}^2 a_i a_j' / (M_{ii} M_{jj} + M_{ij}^2)`.

    T and ``hat``, which is I - M, have one row for each cell, and the diagonals ``own`` and
    ``leverage``. ``a`` has all the rows, and ``cells`` says where each belongs.
    """
    room, count = 1 - leverage, len(own)
    totals = indicator(cells, count) @ a
    if count > MOST_UNITS:
        grams = [t.f.cross(t.f.mapped(diagonal(x / room))) for x in totals.T]
        sums, same = t.traces(grams), own**2 / room**2
    else:
        sums, same = np.zeros((a.shape[1],) * 2), own**2 / (room**2 + leverage**2)
        for part in steps(count, max(t.f.shape)):
            below = np.outer(room, room[part]) + hat.columns(part) ** 2
            sums += totals.T @ (t.columns(part) ** 2 / below) @ totals[part]
    return np.asarray(sums - a.T * same[cells] @ a)


def quadratic(form: Array) -> Array:
    """Return the coefficients of (1, -u) A (1, -u)', given A as the last two axes."""
    terms = form[..., 0, 0], -form[..., 0, 1] - form[..., 1, 0], form[..., 1, 1]
    return np.stack(terms, axis=-1)


def quartic(form: Array) -> Array:
    """Return the coefficients of (1, u, u^2) A (1, u, u^2)'."""
    return np.bincount(np.add.outer(range(3), range(3)).ravel(), form.ravel())


def _theta(hat: Factored, leverage: Array, target: Array, counts: Array) -> Array:
    """Solve for each cell's entry by conjugate gradients, given the controls' projection.

    These are the normal equations for the matrix of the form M_W Theta M_W that is nearest to
    P. So they have a solution even if they are singular, and all solutions give one C.
    """
    system = sparse_linalg.LinearOperator(
        (len(target),) * 2,
        lambda x: counts * (x - _sandwich(hat, x, counts).diagonal()),
        dtype=float,
    )
    scaling = diagonal(1 / (counts * (1 - leverage) ** 2))
    theta, failed = sparse_linalg.cg(
        system, counts * target, rtol=_SOLVED, maxiter=_ITERATIONS, M=scaling
    )
    if failed:
        raise UnavailableError(
            "The jackknife AR test does not exist here: there are too many controls for it to "
            "leave each row out. Use the jackknife LM test, or coarser effects."
        )
    return np.asarray(theta)


def _sandwich(
    hat: Factored, theta: Array, counts: Array, *, less_hat: bool = False
) -> Factored:
    """Return H T + T H - H T H, which is T - M T M, for a projection H and T = diag(theta)."""
    scaled, delta, e, k = hat.f.mapped(diagonal(theta)), hat.delta, hat.e, hat.k
    gram = hat.f.cross(scaled.mapped(diagonal(counts)))
    near, far = delta @ gram @ delta, k @ ((e.T @ gram @ e) @ k)
    if less_hat:
        near, far = near + delta, far + k
    return replace(
        hat,
        f=Tall(hat.f.parts + scaled.parts),
        delta=sparse.block_array([[-near, delta], [delta, None]], format="csr"),
        e=sparse.block_array([[e, -delta @ gram @ e], [None, e]], format="csr"),
        k=np.block([[-far, k], [k, np.zeros_like(k)]]),
    )
