r"""The restricted wild bootstrap's samples (Cameron, Gelbach and Miller 2008).

Let Y and Z have the controls and effects W partialled out. A draw gives each unit g, a
cluster or a row, a sign :math:`s_g`, and partials W out again. Unit g's score is then

.. math:: s_g Z_g'Y_g - Z_g'W_g (W'W)^- \sum_h s_h W_h'Y_h.

The second term sums to zero over the units, so it leaves the moments alone. But it
shrinks their estimated variance, as it does in the data. Every factor is a table of
sums within units, so no draw passes over the rows of a cluster.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from weakiv import _checks
from weakiv._covariance.clusters import indicator
from weakiv._data.columns import is_within
from weakiv._design.absorb import Dummies
from weakiv._design.linear import LinearDesign
from weakiv._estimators.linear.system import LinearSystem
from weakiv._moments.linear.resampling import SignFlips
from weakiv._typing import Array
from weakiv._work import tick

_CHUNK = 2**19  # floats in the scores of the draws that are made at a time
_DENSE = 0.1  # a table with more than this share of its cells filled is held dense
_SOLVED = 2**24  # floats that may be spent to solve for the effects once, unit by unit


def sign_flips(system: LinearSystem, draws: int, seed: int) -> SignFlips:
    """Return R and its covariance in each draw, with the null imposed."""
    design, (k, width) = system.design, system.fitted.shape
    if system.cov.has_independent_rows:  # each copy of a row has its own sign
        design = design.repeated("The bootstrap", "Cluster, or leave it out.")
    units = system.cov.independent_units(design.rows)
    if units is None:
        raise ValueError(
            "bootstrap=True needs independent rows or one-way clusters, and this fit has "
            f"{system.cov.description}. Leave it out, or fit with another cov_type."
        )
    count, size = int(units.max()) + 1, k * width
    complete = count - 1 <= np.log2(draws + 1)  # a pattern and its negative give one S
    total = 2 ** (count - 1) if complete else draws + 1
    _checks.memory(3 * total * size**2, f"draws={draws:,}", "Lower it.")
    y = design.values(design.residual_map(design.q) @ system.basis)
    z = design.values(design.basis[:, design.z])
    summing = indicator(units, count)
    plain = np.stack([summing @ (z * column[:, None]) for column in y.T], axis=1)
    if count == design.rows:  # a row's score is its instruments times its residual
        deflator = design.deflator(system.cov, design.basis)
        outer = summing @ (z if deflator is None else z * deflator[:, None])
        refit = _Refit(design, units, y, np.ones((count, 1)), total)
    else:
        outer, refit = np.ones((count, 1)), _Refit(design, units, y, z, total)
    sums, covs = [], []
    for signs in _patterns(
        count, total, complete, max(_CHUNK // (count * size), 8), seed
    ):
        scores = (refit.scores(signs) * outer.T).reshape(len(signs), size, count)
        sums.append(signs @ plain.reshape(count, size))
        covs.append(scores @ scores.swapaxes(1, 2))
    cov = np.vstack(covs).reshape(total, width, k, width, k).transpose(1, 3, 2, 4, 0)
    return SignFlips(
        np.ascontiguousarray(np.vstack(sums).T).reshape(width, k, total),
        np.ascontiguousarray(cov) * system.factor(design.df_reduced),
        system.center,
        system.scale,
        bool(complete),
    )


def _patterns(
    units: int, total: int, complete: bool, step: int, seed: int
) -> Iterator[Array]:
    """Yield signs of shape (draws, units). The first draw is the data."""
    rng = np.random.default_rng(seed)
    for start in range(0, total, step):
        tick()
        numbers = np.arange(start, min(start + step, total))
        if complete:
            bits = numbers[:, None] >> np.arange(units) & 1
        else:
            bits = rng.integers(2, size=(len(numbers), units), dtype=np.int8)
            bits[numbers == 0] = 0
        yield 1.0 - 2 * bits


class _Refit:
    """The tables from which each unit's sums of z times the new residuals follow."""

    def __init__(
        self, design: LinearDesign, units: Array, y: Array, z: Array, draws: int
    ) -> None:
        count = int(units.max()) + 1
        summing, self.absorber = indicator(units, count), design.absorber
        self.own = np.array([(summing @ (z * x[:, None])).T for x in y.T])
        _checks.memory(
            count * design.q * (y.shape[1] + z.shape[1]),
            "The bootstrap",
            "Absorb the dummies among the controls, or cluster.",
        )
        controls = design.values(design.basis[:, design.w])
        self.on_y, self.on_z = (
            np.array([(summing @ (controls * x[:, None])).T for x in block.T])
            for block in (y, z)
        )
        roots = 1.0 if design.root_weights is None else design.root_weights
        # Signs that are constant within each level leave an effect's sums at zero.
        every = self.absorber.dummies.values() if self.absorber else ()
        crossed = [
            d for sets in every if not is_within(sets[0].codes, units) for d in sets
        ]
        self.effects_y, self.effects_z = (
            [
                {d: _table(d.times(roots * x), d.codes, units) for d in crossed}
                for x in block.T
            ]
            for block in (y, z)
        )
        self.solved = None
        levels = sum(len(d.sizes) for d in crossed)
        if crossed and count < draws and (levels + count) * count < _SOLVED:
            self.solved = self._effects(np.eye(count))

    def scores(self, signs: Array) -> Array:
        """Return the sums, of shape (draws, columns of y, columns of z, units)."""
        coefs = np.tensordot(signs, self.on_y, axes=(1, 2))
        out = signs[:, None, None] * self.own
        out -= np.tensordot(coefs, self.on_z, axes=(2, 1))
        for a, effects in enumerate(self._effects(signs)):
            for i, tables in enumerate(self.effects_z):
                for dummies, table in tables.items():
                    out[:, a, i] -= (table.T @ effects[dummies]).T
        return out

    def _effects(self, signs: Array) -> list[dict[Dummies, Array]]:
        """Return the effects' coefficients, (levels, draws), for each column of y."""
        if not (self.absorber and self.effects_y[0]):
            return []
        if self.solved is not None:
            return [{n: x @ signs.T for n, x in each.items()} for each in self.solved]
        return [
            self.absorber.solve({n: table @ signs.T for n, table in tables.items()})
            for tables in self.effects_y
        ]


def _table(values: Array, codes: Array, units: Array) -> Any:
    """Return the sums of ``values`` for each level and unit."""
    table = sparse.csr_array((values, (codes, units)))
    return table.toarray() if table.nnz > _DENSE * np.prod(table.shape) else table
