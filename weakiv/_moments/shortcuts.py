"""What a process may offer beyond its moments, so that a test can use a closed form.

A process has an attribute for each shortcut, which is None unless it is offered. Tests
and sets ask for that attribute, and never for the class of a process.
"""

from typing import Protocol

from weakiv._typing import Array


class LinearForm(Protocol):
    """Moments R (1, -u')', where ``theta = center + scale @ u``."""

    mean: Array  # R, (k, 1 + p)
    omega: Array  # the covariance of the residuals of [y, X], (1 + p, 1 + p)
    center: Array
    scale: Array

    def directions(self, theta: Array) -> Array:
        """Return orthonormal rows, (N, 1 + p, 1 + p): (1, -u) scaled, then its tangents."""


class Eigenproblem(LinearForm, Protocol):
    """Homoskedastic linear moments, for which S is a ratio of two quadratic forms."""

    @property
    def roots(self) -> tuple[Array, Array]:
        """The stationary values of S, rising, and their directions as rows."""

    @property
    def spectrum(self) -> tuple[float, float, float]:
        """For p = 1: the least and greatest S, and the angle of the least."""

    def sliced(
        self, theta: Array, order: tuple[int, ...], free: int
    ) -> tuple[Array, Array]:
        """Return those values over the first ``free`` parameters, and the least's point."""

    def strengths(self, theta: Array) -> Array:
        """Return the eigenvalues of T'T at each null, rising."""


class OwnUnits(Protocol):
    """Moments in units that a user can state: those of the model's own formula."""

    def standardized(self, theta: Array, stated: Array) -> Array:
        """Return g and D at one point, (p,), if the moments and derivatives were ``stated``.

        Both have the shape (M, 1 + p, k).
        """


class ImpactSystem(Protocol):
    """All of a VAR's impact responses, under a Kronecker covariance."""

    impacts: Array  # Gamma', (k, r), scaled to have independent standard normal noise
    contrasts: Array  # (2, r): the null is that impacts @ contrasts' (1, -theta) = 0
