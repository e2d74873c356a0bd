r"""Homoskedastic linear moments, whose tests reduce to small eigenproblems.

With :math:`V = \Omega \otimes I`, for R (k, 1 + p) and Omega (1 + p, 1 + p),

.. math:: S(b) = b'R'R b / b'\Omega b,

and g and D are the S and T of Andrews, Moreira and Stock (2004, eq. 2.6).
"""

import numpy as np

from weakiv._cache import cached_property
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.process import SINGULAR, LinearProcess
from weakiv._moments.process import Nulls
from weakiv._numerics.eigenproblem import ratios, root
from weakiv._numerics.linalg import squared, transpose
from weakiv._typing import Array


class KroneckerProcess(LinearProcess):
    """Homoskedastic linear moments: the rows of R are independent, each N(., omega)."""

    def __init__(
        self,
        mean: Array,
        omega: Array,
        center: Array | None = None,
        scale: Array | None = None,
    ) -> None:
        self.k, self.p = mean.shape[0], mean.shape[1] - 1
        basis = self._settle(mean, omega, center, scale)
        self.omega = basis.T @ omega @ basis
        self._unit = basis[0, 0]
        self.metric = root(self.omega)
        if self.p == 1 and not np.allclose(self.omega, np.eye(2), atol=1e-3):
            raise UnavailableError(SINGULAR)

    @cached_property
    def from_coefficients(self) -> Array | None:
        """A multiple of the identity, which is large if the instruments are many."""
        return np.asarray(self._unit * np.eye(self.k))

    @cached_property
    def loading(self) -> Array:
        """The noise of R's entries, of shape (1 + p, k, m)."""
        return np.kron(self.metric.T, np.eye(self.k)).reshape(1 + self.p, self.k, -1)

    @property
    def poles(self) -> tuple[Array, Array]:
        """One pole, as wide as the whole line."""
        return np.zeros(1), np.ones(1)

    def at(self, theta: Array) -> "KroneckerNulls":
        """Return the process seen from null values of shape (N, p)."""
        return KroneckerNulls(self, theta)

    @property
    def homoskedastic(self) -> "KroneckerProcess":
        """The process itself."""
        return self

    def strengths(self, theta: Array) -> Array:
        """Return the eigenvalues of T'T at each null, rising."""
        return self.at(theta).strengths

    @cached_property
    def spectrum(self) -> tuple[float, float, float]:
        """For p = 1: the least and greatest S, and the angle of the least."""
        padded = np.vstack([self.mean, np.zeros(2)])
        _, singular, rows = np.linalg.svd(padded, full_matrices=False)
        angle = np.arctan2(-rows[1, 1], rows[1, 0])
        return singular[1] ** 2 if self.k > 1 else 0.0, singular[0] ** 2, angle


class KroneckerNulls(Nulls):
    """Null values of a homoskedastic process, which needs no k by k matrices."""

    process: KroneckerProcess

    @cached_property
    def _rows(self) -> Array:
        rows = self.process.directions(self.theta)
        cov = np.einsum("nia,ab,nb->ni", rows, self.process.omega, rows[:, 0])
        rows[:, 1:] -= (cov[:, 1:] / cov[:, :1])[..., None] * rows[:, :1]
        return rows / np.sqrt(np.maximum(cov[:, :1, None], 1e-30))

    @cached_property
    def value(self) -> Array:
        """The standardised moments without their noise."""
        return self._rows @ transpose(self.process.mean)

    @cached_property
    def strengths(self) -> Array:
        """The eigenvalues of T'T, rising."""
        noise = self.process.metric @ transpose(self._rows[:, 1:])
        if self.process.p == 1:
            return squared(self.d) / squared(transpose(noise))
        return ratios(transpose(self.d), noise)[0]

    @cached_property
    def r(self) -> Array:
        """The rank statistic."""
        return self.strengths[:, 0]
