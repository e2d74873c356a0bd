r"""Many replicates of the Gaussian limit problem, as one batch of nulls.

Each replicate is :math:`(\beta \pi, \pi) + L \xi`, for the process's loading L, (2k, m), and
standard normal xi (Andrews 2013, Appendix D.2). The *shocks*, (B, m), hold xi and the mean.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._distributions.rays import sobol_normals
from weakiv._inference.at_null.clc import combination_pvalues
from weakiv._inference.base import Test
from weakiv._inference.invariant.base import Invariant
from weakiv._inference.invariant.nonsimilar import Nonsimilar, statistic
from weakiv._inference.whole_process.pi import MinimaxRegret
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import Moments, Nulls
from weakiv._typing import Array
from weakiv._work import run

Rule = Callable[[Nulls], Array]  # says which replicates reject

_BATCH = 1024  # replicates at a time
_PILOT = 256  # replicates at each alternative that show the range of r
_PI_TABLE = 200  # values of r between which PI's weight is interpolated


class Replicates(Nulls):
    """One null, seen in many data sets. Each is ``loading @ shocks`` in place of R."""

    process: LinearProcess

    def __init__(self, process: LinearProcess, shocks: Array) -> None:
        super().__init__(process, np.zeros((len(shocks), 1)))
        self.shocks = shocks

    def _part(self, rows: Any) -> Nulls:
        return Replicates(self.process, self.shocks[rows])

    @cached_property
    def moments(self) -> Moments:
        """The standardised moments with their noise."""
        one = self.process.moments(self.theta[:1])
        noise, slope = (
            np.broadcast_to(x, (len(self), *x.shape[1:]))
            for x in (one.noise, one.slope)
        )
        return Moments(self.seen(one)[:, 0], noise, slope)

    def seen(self, moments: Moments) -> Array:
        """Return each replicate's own values at the points of ``moments``."""
        return np.tensordot(self.shocks, moments.noise, axes=(1, -1))


class Limit:
    """(reduced form, first stage) ~ N((beta pi, pi), cov), with the null at 0.

    All values of beta share their draws, so curves are smooth.
    """

    def __init__(self, process: LinearProcess, reps: int, seed: int) -> None:
        self.process = process
        flat = process.loading.reshape(2 * process.k, -1)
        self.noise = sobol_normals(flat.shape[1], reps, seed)
        self.inverse = np.linalg.pinv(flat)

    def at(self, beta: float, rows: slice = slice(None)) -> Replicates:
        """Return replicates with this true value."""
        process = self.process
        u = (beta - process.center[0]) / process.scale[0, 0]
        mean = np.kron([u, 1], process.mean[:, 1])
        return Replicates(process, self.noise[rows] + self.inverse @ mean)

    def rates(self, rules: Sequence[Rule], beta: float) -> Array:
        """Return how often each rule rejects at this true value."""
        parts = (
            self.at(beta, slice(at, at + _BATCH))
            for at in range(0, len(self.noise), _BATCH)
        )
        return np.sum(
            [[rule(part).sum() for rule in rules] for part in parts], axis=0
        ) / len(self.noise)

    def power(self, tests: Sequence[Test], betas: Array) -> Array:
        """Return each test's power at each true value."""
        pilot = Replicates(
            self.process,
            np.vstack([self.at(beta, slice(_PILOT)).shocks for beta in betas]),
        )
        rules = [rule(test, pilot) for test in tests]
        return np.array(run(lambda beta: self.rates(rules, beta), betas.tolist()))


def spaced_by_r(pilot: Nulls, count: int) -> Nulls:
    """Return replicates whose r is spread over the pilot's range, rising."""
    order = np.argsort(pilot.r)
    scale = np.arcsinh(np.sqrt(pilot.r[order]))
    # Half of the spacing follows the ranks, and half the values.
    place = np.linspace(0, 1, len(order)) + (scale - scale[0]) / (
        np.ptp(scale) + 1e-300
    )
    return pilot[
        order[
            np.unique(
                np.searchsorted(place, np.linspace(0, place[-1], count)).clip(
                    0, len(order) - 1
                )
            )
        ]
    ]


def rule(test: Test, pilot: Replicates) -> Rule:
    """Return the test's verdict, with what depends only on r worked out beforehand."""
    process = pilot.process
    if isinstance(test, Invariant):
        # Each replicate gets the test for the nearest tabulated r, which is still similar.
        nodes = spaced_by_r(pilot, test.table_size)
        excess, edges = test.boundary(nodes), np.sqrt(nodes.r[1:] * nodes.r[:-1])
        return lambda x: excess(x.s, x.score, np.searchsorted(edges, x.r)) > 0
    if isinstance(test, Nonsimilar) and test.side * test.against >= 0:
        solved = test.solved(pilot)
        critical = solved.critical_value(test.alpha)
        return lambda x: statistic(solved, x) > critical
    if isinstance(test, MinimaxRegret) and process.homoskedastic:  # Andrews's Lemma 1
        nodes = spaced_by_r(pilot, _PI_TABLE)
        r, weights = nodes.r, test.weights(nodes)
        return lambda x: combination_pvalues(x, np.interp(x.r, r, weights)) < test.alpha
    test.prepare(process)
    return lambda x: test.screened(x) < test.alpha
