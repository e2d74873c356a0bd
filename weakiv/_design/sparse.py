"""A linear IV design whose dummies stay sparse."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from weakiv import _checks
from weakiv._cache import cached_property
from weakiv._data.selection import without_singletons
from weakiv._design.absorb import Dummies
from weakiv._design.linear import LinearDesign
from weakiv._design.sparse_hat import Block, Levels, SparseHat
from weakiv._design.triangle import rounding, single_precision
from weakiv._exceptions import UnavailableError
from weakiv._typing import Array

# Leverage this near to 1 is 1, for a projection from cross products.
SPARSE_EXACT_FIT = 1e-8
_SPARSE = 0.2  # a dummy that is 1 in no more than this share of the rows is held sparse
# A share of a column's length: the rounding that a sweep of the dummies may leave.
_SWEPT = 1e-12


@dataclass(frozen=True)
class SparseDesign:
    """The controls W, all of [W, Z], and the columns [X, y], each times its row's root weight.

    ``rows`` holds each row's place among the model's.
    """

    controls: Block
    exogenous: Block
    outputs: Array
    names: list[str]  # of [X, y]
    rows: Array
    root_weights: Array

    @classmethod
    def of(cls, design: LinearDesign) -> "SparseDesign":
        """Return the same model as a dense design holds."""
        root = (
            np.ones(design.rows) if design.root_weights is None else design.root_weights
        )
        kept, matrix = np.array(design.kept), design.sample.matrix
        outputs = matrix[:, kept[design.xy]]
        sets = []
        if design.absorber:
            if design.regressors is None:
                raise UnavailableError(
                    "The jackknife needs the regressor as it was before the effects were "
                    "absorbed, and this stored model lacks it. Build the model again."
                )
            places = kept[design.x] - design.sample.block("endogenous").start
            raw = np.column_stack([design.regressors[:, places], design.outcome])
            outputs = raw * root[:, None]
            sets = [x for own in design.absorber.dummies.values() for x in own]
        controls = block_of(sets, matrix[:, kept[design.w]], root)
        exogenous = controls + block_of([], matrix[:, kept[design.z]], root)
        rows = np.arange(design.rows)
        return cls(controls, exogenous, outputs, design.names[design.xy], rows, root)

    @cached_property
    def on_controls(self) -> SparseHat:
        """The projection on W."""
        return SparseHat(self.controls)

    @cached_property
    def on_all(self) -> SparseHat:
        """The projection on [W, Z]."""
        return SparseHat(self.exogenous)

    @property
    def k(self) -> int:
        """The number of independent instruments."""
        return self.on_all.rank - self.on_controls.rank

    def repeated(self, counts: Array) -> "SparseDesign":
        """Return the design with a copy of each row for each time that it counts."""
        width = 4 * len(self.exogenous.sets) + 4 * self.exogenous.numbers.shape[1] + 20
        _checks.memory(
            counts.sum() * width,
            f"The jackknife repeats the rows as freq_weights says. {counts.sum():,} rows",
            "Use weights= if the rows are not copies.",
        )
        rows = np.repeat(np.arange(len(counts)), counts)
        return self._take(rows, 1 / np.sqrt(counts[rows]))

    def without_exact_rows(self) -> "SparseDesign":
        """Return the design without the rows of leverage 1, which may be all of them."""
        whole = [x.codes for x in self.exogenous.sets if x.values.all()]
        design = self
        kept = without_singletons(whole, np.ones(len(self.rows), bool), None)
        while True:
            if not kept.all():
                design = design._take(np.flatnonzero(kept), np.ones(kept.sum()))
            if not kept.any():
                return design
            kept = design.on_all.leverage < 1 - SPARSE_EXACT_FIT
            if kept.all():
                return design

    def with_controls(self, sets: list[Levels]) -> "SparseDesign":
        """Return the design in which these combinations of [W, Z] are controls."""
        controls = replace(self.controls, sets=self.controls.sets + sets)
        other = replace(self, controls=controls)
        vars(other)["on_all"] = self.on_all
        return other

    def _take(self, rows: Array, scale: Array) -> "SparseDesign":
        return SparseDesign(
            self.controls.take(rows, scale),
            self.exogenous.take(rows, scale),
            self.outputs[rows] * scale[:, None],
            self.names,
            self.rows[rows],
            self.root_weights[rows] * scale,
        )


def block_of(effects: Iterable[Dummies], matrix: Array, root_weights: Array) -> Block:
    """Return some effects and weighted columns as a block. Dummies among those go sparse."""
    sets = [Levels(x.codes, x.times(root_weights)) for x in effects]
    packed: list[Levels] = []
    dense = []
    for j, column in enumerate(matrix.T):
        rows = np.flatnonzero(column)
        plain = column[rows] / root_weights[rows]
        if len(rows) > _SPARSE * len(column) or not np.allclose(plain, 1, 1e-14, 0):
            dense.append(j)
            continue
        if not packed or packed[-1].values[rows].any():
            packed.append(
                Levels(np.zeros(len(column), dtype=int), np.zeros(len(column)))
            )
        packed[-1].codes[rows], packed[-1].values[rows] = j, column[rows]
    numbers = matrix[:, dense]
    return Block(sets + packed, numbers, noise_of(numbers, root_weights))


def noise_of(numbers: Array, root_weights: Array) -> Array:
    """Return the length of the rounding error in weighted columns, once they are swept."""
    size = np.linalg.norm(numbers, axis=0)
    means = root_weights @ numbers / (root_weights @ root_weights)
    spread = np.linalg.norm(numbers - np.outer(root_weights, means), axis=0)
    single = single_precision(numbers / root_weights[:, None])
    return np.asarray(np.maximum(rounding(single, size, spread), _SWEPT * size))
