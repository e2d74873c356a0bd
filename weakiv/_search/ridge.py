r"""The ridge of a p-value: for each range of the tested parameters, the highest points known.

.. math:: \arg\max \{z(\theta) : S(\theta) \le c, \ \theta_1 \in \text{cell}\}

With weak parameters z has narrow peaks, which a climb from the valley of S may miss. So a survey's
points breed, as in differential evolution (Storn and Price 1997), and each cell keeps its best. A
search at a null then starts from the ridge beside it too.
"""

from collections.abc import Callable

import numpy as np

from weakiv._search.climb import Judged
from weakiv._search.concentrated import Concentrated
from weakiv._search.survey import Survey, is_curved, variances_at
from weakiv._typing import Array

_CELLS, _KEPT = 48, 2  # and the points that each keeps
_ROUNDS, _MOST_BRED, _FEWEST_BRED = 6, 384, 64  # and the points in each
_ROUND_WORK = 1.5e6
# A new point lies these shares of the gap between two others from its parent.
_SHARES = np.array([0.03, 0.1, 0.4])
# Peaks often lie on bounds, so on average this many of a new point's parameters are put on one.
_THROWN = 0.6


def ridge(
    view: Concentrated, found: Survey, judge: Callable[[Array], Judged], level: float
) -> Survey:
    """Return the ridge's points, which are none if S is nowhere within the level."""
    parent, rng = view.parent, np.random.default_rng(0)
    count = min(int(_ROUND_WORK / parent.work), _MOST_BRED)
    is_bred = view.q > 1 and count >= _FEWEST_BRED and not parent.is_costly
    is_bred = is_bred and is_curved(found.variances)

    def inside(theta: Array) -> tuple[Array, Array]:
        judged = judge(theta)
        kept = (judged.s <= level) & np.isfinite(view.shadow(theta)).all(axis=1)
        return theta[kept], judged.z[kept]

    theta, z = inside(found.theta)
    for _ in range(_ROUNDS if is_bred and len(theta) else 0):
        best = theta[_best(view, theta, z)]
        ends = np.where(
            rng.random((count, 1)) < 0.5,
            rng.choice(theta, (2, count)),
            rng.choice(best, (2, count)),
        )
        steps = rng.choice(_SHARES, (count, 1)) * (ends[0] - ends[1])
        new = np.clip(rng.choice(best, count) + steps, *parent.bounds.T)
        walls = np.where(rng.random(new.shape) < 0.5, *parent.bounds.T)
        is_thrown = np.isfinite(walls) & (rng.random(new.shape) < _THROWN / parent.p)
        new, heights = inside(np.where(is_thrown, walls, new))
        theta, z = np.vstack([theta, new]), np.r_[z, heights]
    if len(theta):
        best = _best(view, theta, z)
        theta, z = theta[best], z[best]
    return Survey(theta, -z, variances_at(parent, theta), 0, theta[:0], level)


def _best(view: Concentrated, theta: Array, z: Array) -> Array:
    """Return the places of the highest points in each of some even cells."""
    at = view.coordinates(view.shadow(theta))
    sides = max(round(_CELLS ** (1 / view.p)), 2)
    shares = (at - at.min(axis=0)) / (np.ptp(at, axis=0) * (1 + 1e-9) + 1e-300)
    cells = np.unique((sides * shares).astype(int), axis=0, return_inverse=True)[
        1
    ].ravel()
    order = np.lexsort([-z, cells])
    ranks = np.arange(len(z)) - np.searchsorted(cells[order], cells[order])
    return order[ranks < _KEPT]
