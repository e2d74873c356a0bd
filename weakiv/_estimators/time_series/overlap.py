r"""The bias of a local projection's moment in a short series (Herbst and Johannsen 2024).

The error at horizon h holds the instrument's next h values. The controls' fit then mixes each
period with those that follow, and to first order the moment :math:`z'M_W e` has the mean

.. math:: -\sum_{j=1}^h \Big(\sum_t H_{t, t+j}\Big) E[e_t z_{t+j}],

for the controls' hat matrix H. It grows with h, with the controls' persistence, and with the
instrument's strength. Taking out an estimate of it adds about as much noise as it removes bias.
So the calibration adds its square to the variance, which keeps the set around the estimate.
"""

import numpy as np

from weakiv._covariance.kernels import lined_up
from weakiv._design.linear import LinearDesign
from weakiv._typing import Array

# Fitted by simulation: the estimate comes from residuals, which show about half of the bias.
_UNDERSTATED = 2


def moment_bias(design: LinearDesign, errors: Array) -> Array:
    """Return the bias of the sum of ``errors[i]`` (x) the instruments, up to its sign."""
    frame, horizon = design.sample.frame, design.horizon
    assert frame.panel
    places = lined_up(*frame.panel.placed(frame.rows), horizon + 1)
    row_at = np.full(places.max() + horizon + 1, -1)
    row_at[places] = np.arange(design.rows)
    z = design.values(design.basis[:, design.z])
    hat, ahead = design.hat(design.basis[:, design.w]), np.zeros(z.shape)
    for j in range(1, horizon + 1):
        now = np.flatnonzero(row_at[places + j] >= 0)
        later = row_at[places[now] + j]
        ahead[now] += hat.entries(now, later).sum() / max(len(now), 1) * z[later]
    return _UNDERSTATED * (design.values(errors).T @ ahead).ravel()
