r"""Homoskedastic subvector tests that stay valid when the nuisance is weakly identified.

They are sharper than projection. AR and CLR are functions of the stationary values of

.. math:: S(b) = b'R'R b / b'\Omega b

over the q nuisance parameters, (N, 1 + q), and over all. Each class names its source.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakiv._distributions.chi_square import chi2_quantile, chi2_tail, gauss_legendre
from weakiv._distributions.roots import quantile
from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.clr import CLR, JointCLR, clr_critical, clr_tail
from weakiv._inference.at_null.score import K
from weakiv._inference.base import Outcome, Test
from weakiv._inference.subvector.projection import Projection, concentrated
from weakiv._moments.process import Nulls
from weakiv._numerics.least_squares import descend
from weakiv._numerics.linalg import transpose
from weakiv._search.concentrated import Concentrated
from weakiv._typing import Array

_NODES = 96  # of the quadrature for the conditional AR law
# This far past twice its df, a chi-square density is under 1e-30 of its peak.
_SPENT = 150
_DIFFERENCE = 1e-7  # radians, for the derivative of K
_LONGEST_STEP = 0.2  # radians: K has several minima, and the nearest is meant


def subvector_test(joint: Test, view: Concentrated) -> Test:
    """Return the sharpest known test that is valid however weak the nuisance."""
    if view.parent.homoskedastic and view.is_projective:  # so the null is linear
        if type(joint) is AR and joint.use_f:
            return joint  # Guggenberger, Kleibergen, Mavroeidis and Chen (2012)
        sharper = SHARPER.get(type(joint))
        if sharper:
            return sharper(alpha=joint.alpha)
    return Projection.of(joint, view.parent)


def _roots(nulls: Nulls) -> Array:
    """Return the stationary values of S over the nuisance, rising."""
    view = concentrated(nulls.process)
    exact = view.parent.homoskedastic
    assert exact
    return exact.sliced(view.joined(nulls.theta, exact.center), view.order, view.q)[0]


def conditional_ar_tail(x: Array | float, largest: Array, df: int) -> Array:
    """Return the tail of the chi-square density tilted by sqrt(largest - x)."""
    nodes, weights = gauss_legendre(_NODES)
    angle = nodes * np.pi / 2

    def mass(start: Array) -> Array:
        stop = np.minimum(largest, start + 2 * df + _SPENT)
        span = np.maximum(stop - start, 0)[..., None]
        v = start[..., None] + span * np.sin(angle) ** 2
        tilt = np.sqrt(np.maximum(1 - v / largest[..., None], 0))
        log = (df / 2 - 1) * np.log(v / df + 1e-300) - (v - df) / 2
        return (np.exp(log) * tilt * span) @ (weights * np.sin(2 * angle))

    return np.minimum(mass(x + 0 * largest) / mass(0 * largest), 1)


@dataclass(frozen=True, kw_only=True)
class _AR(Test):
    """Guggenberger, Kleibergen and Mavroeidis (2019): given the largest root."""

    label = "AR"

    def pvalues(self, nulls: Nulls) -> Array:
        roots = _roots(nulls)
        return conditional_ar_tail(
            roots[:, 0] * nulls.s_factor, roots[:, -1], nulls.process.k
        )

    def outcome(self, null: Nulls) -> Outcome:
        roots, df = _roots(null), null.process.k
        s, largest = (roots[:, 0] * null.s_factor).item(), roots[0, -1]
        critical = quantile(
            lambda x: conditional_ar_tail(x, np.array(largest), df),
            self.alpha,
            0,
            chi2_quantile(self.alpha, df),
        )
        details = {"S": float(s), "df": df, "largest_root": float(largest)}
        return Outcome(s, self.pvalues(null).item(), critical, details)


@dataclass(frozen=True, kw_only=True)
class _CLR(Test):
    """Kleibergen (2021): the likelihood ratio, given a bound on the rank statistic."""

    label = "CLR"

    def _statistics(self, nulls: Nulls) -> tuple[Array, Array]:
        exact = concentrated(nulls.process).parent.homoskedastic
        assert exact
        (first, second, *_), s = exact.roots[0], _roots(nulls)[:, 0]
        return np.maximum(s - first, 0) * nulls.s_factor, np.maximum(
            first + second - s, 0
        )

    def pvalues(self, nulls: Nulls) -> Array:
        return clr_tail(*self._statistics(nulls), nulls.process.k, nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        ratio, r = (x.item() for x in self._statistics(null))
        critical = clr_critical(self.alpha, r, null.process.k, null.process.p)
        return Outcome(ratio, self.pvalues(null).item(), critical, {"r": r})


@dataclass(frozen=True, kw_only=True)
class _K(Test):
    """Londschien and Buhlmann (2024): the joint K, minimised over the nuisance.

    As in their software, the descent starts from the restricted LIML estimate.
    """

    label = "K"

    def _statistics(self, nulls: Nulls) -> tuple[Array, Array]:
        view = concentrated(nulls.process)
        parent, q = view.parent, view.q

        def explained(theta: Array) -> Array:
            at = parent.at(theta)
            basis = np.linalg.qr(transpose(at.d))[0]
            return (at.g[:, None] @ basis @ transpose(basis))[:, 0]

        def move(theta: Array, step: Array) -> Array:
            return parent.move(theta, step, view.order)

        def expansion(theta: Array, _: Array) -> Array:
            shifts = np.tile(
                _DIFFERENCE * np.vstack([np.eye(q), -np.eye(q)]), (len(theta), 1)
            )
            near = explained(move(np.repeat(theta, 2 * q, axis=0), shifts))
            ahead, behind = np.split(near.reshape(len(theta), 2 * q, -1), 2, axis=1)
            return np.hstack(
                [explained(theta)[:, None], (ahead - behind) / (2 * _DIFFERENCE)]
            )

        def step_limits(theta: Array) -> tuple[Array, Array]:
            return (np.full((len(theta), q), _LONGEST_STEP),) * 2

        found, k, _ = descend(
            expansion, move, step_limits, view.restricted(nulls.theta), 1e-11
        )
        return k * nulls.s_factor, found[:, view.others]

    @property
    def tolerance(self) -> float:
        return 1e-8

    def pvalues(self, nulls: Nulls) -> Array:
        return chi2_tail(self._statistics(nulls)[0], nulls.process.p)

    def outcome(self, null: Nulls) -> Outcome:
        (k, nuisance), p = self._statistics(null), null.process.p
        details = {"K": k.item(), "df": p, "nuisance": nuisance[0]}
        return Outcome(
            k.item(), chi2_tail(k, p).item(), chi2_quantile(self.alpha, p), details
        )


SHARPER: dict[type[Test], Any] = {AR: _AR, K: _K, CLR: _CLR, JointCLR: _CLR}
