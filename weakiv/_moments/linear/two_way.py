r"""Linear moments whose two-way clustered covariance is not positive definite.

S and K at a null use only :math:`\Sigma(\beta_0)`, the (k, k) variance of the moments,
and its covariance with their derivatives. So they get the estimate as it is, repaired
only at the nulls where :math:`\Sigma(\beta_0)` itself is indefinite. The variance of D,
and the correlation between the moments at two points, need the whole matrix, and come
from its repair. ``_covariance.variance`` has the rule, for the estimate of Cameron,
Gelbach and Miller (2011).
"""

from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._covariance.variance import NEGATIVE, Variance
from weakiv._moments.linear.process import LinearProcess, singular_angles
from weakiv._moments.process import MomentProcess, Moments, Order
from weakiv._numerics.linalg import transpose, whitener
from weakiv._typing import Array

_NEARLY = 1e-3  # of the cells: a variance this small is as good as negative
_FLOOR = 1e-12  # on a variance that passes through zero, in units of the repaired one


class TwoWayProcess(LinearProcess):
    """A linear process on the repaired covariance, with S and K from ``variance``.

    ``variance`` is that of the stacked columns of ``mean``, in the process's own basis.
    """

    repaired = True
    variance: Variance
    whole: LinearProcess  # on the repaired covariance throughout

    expansions = MomentProcess.expansions

    def needs_repair(self, theta: Array) -> bool:
        """Tell whether the moments' variance is indefinite at one point, or nearly."""
        contrast = np.kron(self.directions(theta[None])[0, 0], np.eye(self.k))
        own = self.variance.of(contrast)
        spare = _NEARLY * np.asarray(own.cells)
        return Variance(own.estimate - spare, own.cells + spare).indefinite

    def moments(self, theta: Array, order: Order | None = None) -> Moments:
        """Return the standardised moments at parameter values of shape (N, p)."""
        rows = self._frames(theta, order)
        value = rows @ transpose(self.mean)
        noise = np.tensordot(rows, self.loading, axes=1)
        scale = whitener(noise[:, 0] @ transpose(noise[:, 0]))[:, None]
        # Where even the repair is singular, the NaN in ``scale`` reaches the results.
        cov = self._with_moments(rows, np.nan_to_num(scale))
        further = _inverse_root(cov[:, :1])
        noise = Moments.standardize(value, noise).noise
        noise[:, 1:] = further @ noise[:, 1:]
        value = further @ scale @ value[..., None]
        slope = further @ cov[:, 1:] @ further
        value[:, 1:] -= slope @ value[:, :1]
        return Moments(value[..., 0], noise, slope)

    def whitening(self, point: Array) -> Array:
        """Return the matrix that standardises the moments at one point, up to a factor."""
        scale = super().whitening(point)
        cov = self._with_moments(self.directions(point[None]), scale[None, None])
        return np.asarray(_inverse_root(cov[0, 0]) @ scale)

    def _with_moments(self, rows: Array, scale: Array) -> Array:
        """Return each row's covariance with the moments, (N, 1 + p, k, k), repaired."""
        shape = (1 + self.p, self.k) * 2
        estimate, cells = (
            scale
            @ np.einsum(
                "nca,aibj,nb->ncij",
                rows,
                np.reshape(x, shape),
                rows[:, 0],
                optimize=True,
            )
            @ transpose(scale)
            for x in (self.variance.estimate, np.asarray(self.variance.cells))
        )
        inverse = np.nan_to_num(whitener(estimate[:, 0] + cells[:, 0]))
        shares, turn = np.linalg.eigh(inverse @ cells[:, 0] @ transpose(inverse))
        directions = transpose(inverse) @ turn
        kept = (shares > NEGATIVE) / np.maximum(shares, 1)
        projection = directions * kept[:, None] @ transpose(directions) @ cells[:, 0]
        return estimate + cells @ projection[:, None]

    @cached_property
    def poles(self) -> tuple[Array, Array]:
        """Those of the repaired covariance, and those of the estimate."""
        flat = self.loading.reshape(2 * self.k, -1)
        both = singular_angles(flat @ flat.T), singular_angles(self.variance.estimate)
        angles, widths = np.hstack(both)
        return angles, widths


def _inverse_root(cov: Array) -> Array:
    values, vectors = np.linalg.eigh(cov)
    roots = np.sqrt(np.maximum(values, _FLOOR))[..., None, :]
    return np.asarray(vectors / roots @ transpose(vectors))


def linear_process(mean: Array, cov: Variance, *layout: Any) -> LinearProcess:
    """Return the process for any estimate. ``layout`` is as in ``LinearProcess``."""
    process = LinearProcess(mean, cov.repaired, *layout)
    if not cov.indefinite:
        return process
    both = TwoWayProcess.__new__(TwoWayProcess)
    vars(both).update(
        vars(process), variance=cov.of(np.kron(*process.change)), whole=process
    )
    return both
