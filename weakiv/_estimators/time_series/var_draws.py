r"""The joint noise of a VAR's responses, from draws of its coefficients.

The moments of a response are :math:`e_j' C_h \Gamma - \beta \, e_1' \Gamma`. Many responses are
curved functions of a few coefficients, so their delta-method covariance is nearly singular long
before they outnumber those (Guerron-Quintana, Inoue and Kilian 2017). In its place stands

.. math:: \frac1L \sum_l d_l d_l', \qquad d_l = C_h(A_l) \Gamma_l - C_h(\hat A) \hat\Gamma,

over L fixed normal draws of the lag coefficients A and of Gamma. The draws are matched to their
covariance and come in opposite pairs, so the linear part is exact.
"""

import numpy as np

from weakiv import _checks
from weakiv._moments.linear.responses import ExternalVAR
from weakiv._moments.nonlinear.distance import root_of
from weakiv._numerics.linalg import whitener
from weakiv._typing import Array

_PAIRS = 1024  # of draws, or twice as many as there are coefficients


def changes(var: ExternalVAR, horizon: int) -> Array:
    """Return each draw's d over the root of their number, (H, r, k, L)."""
    (lags, size, _), count = var.coefs.shape, len(var.errors)
    on_coefs = np.einsum("ti,tj->tij", var.errors, var.levers).reshape(count, -1)
    on_gamma = var.through_gamma(var.errors).reshape(count, -1)
    noise = var.cov.loadings(np.hstack([on_coefs, on_gamma]).T)
    root = root_of(noise @ noise.T * var.factor)
    pairs = max(_PAIRS, 2 * root.shape[1])
    _checks.memory(
        6 * pairs * (len(root) + (horizon + lags) * on_gamma.shape[1]),
        "Matching the responses of this VAR",
        "Use fewer lags or variables.",
    )
    normal = np.random.default_rng(0).normal(size=(pairs, root.shape[1]))
    steps = normal @ whitener(normal.T @ normal / pairs).T @ root.T
    steps = np.vstack([np.zeros(len(root)), steps, -steps])
    coefs = np.hstack(list(var.coefs)) + steps[:, : on_coefs.shape[1]].reshape(
        len(steps), size, -1
    )
    gamma = var.errors.T @ var.projector
    path = [gamma + steps[:, on_coefs.shape[1] :].reshape(-1, *gamma.shape)]
    state = np.zeros((len(steps), lags * size, gamma.shape[1]))
    for _ in range(horizon):
        state = np.hstack([path[-1], state[:, :-size]])
        path.append(coefs @ state)
    found = np.moveaxis(np.array(path), 1, -1)
    return np.asarray((found[..., 1:] - found[..., :1]) / np.sqrt(2 * pairs))
