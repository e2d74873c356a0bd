r"""The moments that are left once the derivatives in the other parameters are projected off.

With :math:`D_2` (k, q) those columns of D, and Q an orthonormal basis of their complement,

.. math:: \tilde g = Q'g, \qquad \tilde D = Q'(D_1 - D_2 c), \qquad c = D_2^+ D_1.

The last term does not change the value. It gives the derivative the noise of the other parameters,
which move with the tested ones (Chaudhuri and Zivot 2011; Andrews and Mikusheva 2016, §5).
"""

import numpy as np

from weakiv._moments.process import Expanded, Moments
from weakiv._numerics.linalg import transpose
from weakiv._typing import Array


def projected_off(
    expanded: Expanded, rest: Array, inverse: Array, mix: Array | None = None
) -> Moments:
    """Return the moments that are left, given Q' (N, ., k) and the pseudoinverse, (N, q, k).

    The first q derivatives are those of the other parameters. ``mix`` recombines the rest.
    """
    own = np.nan_to_num(expanded.value[:, 1 + inverse.shape[1] :])
    count, p = own.shape[:2]
    identity = np.broadcast_to(np.eye(p), (count, p, p))
    rows = np.concatenate([-own @ transpose(inverse), identity], axis=2)
    moments = expanded.combined(rows if mix is None else mix @ rows)
    moments.value[:, 1:] = np.nan_to_num(moments.value[:, 1:])
    each = rest[:, None]
    return Moments(
        moments.value @ transpose(rest),
        each @ moments.noise,
        each @ moments.slope @ transpose(each),
    )
