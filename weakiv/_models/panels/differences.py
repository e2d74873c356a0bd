r"""Arellano and Bond's (1991) first weight, and Blundell and Bond's (1998) for a system.

.. math:: W = (Z' M M' Z)^{-1},

where M takes the errors in levels to the equations' errors. For an equation in differences MM' has
2 on its diagonal and -1 between a unit's adjacent periods, and for one in levels it is the
identity. Equations have different errors unless one is the difference of the other.
"""

import numpy as np

from weakiv._data.frame import Frame
from weakiv._models.panels.layout import Layout
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array


def for_differences(instruments: list[Array], layout: Layout, frame: Frame) -> Array:
    """Return a root of the weight, given each equation's instruments, (k, n)."""
    sizes, earlier = list(map(len, instruments)), frame.earlier(1)
    # An only equation may have columns that were differenced beforehand.
    is_differenced = np.array(
        layout.differenced if len(sizes) > 1 else [True], dtype=int
    )
    for place in np.flatnonzero(1 - is_differenced).tolist():
        if layout.sources.count(place) < 2:
            raise ValueError(
                f"weight_matrix='differences' cannot tell whether equation {place + 1} is in "
                "levels or in differences. Write it inside diff(), or as another equation's "
                "residual without diff(). Otherwise pass a matrix."
            )
    z = instruments[0] if len(sizes) == 1 else np.vstack(instruments)
    before = z[:, earlier]
    before[:, earlier < 0] = 0
    same, adjacent = z @ z.T, z @ before.T
    # An error in differences is the row's own error less that of the period before.
    own = np.repeat(is_differenced, sizes)
    adjacent *= own[:, None]
    gram = same * (1 + np.outer(own, own)) - adjacent - adjacent.T
    sources, multiples = (
        np.repeat(x, sizes) for x in (layout.sources, layout.multiples)
    )
    root = whitener(
        gram * (sources == sources[:, None]) * np.outer(multiples, multiples)
    )
    if np.isnan(root).any():
        raise ValueError(
            "weight_matrix='differences' is singular, since some instruments repeat others. In a "
            "system, a period's dummy in levels makes those in differences redundant: give the "
            "equation in differences no constant and no period dummies, with '0 +'."
        )
    return root
