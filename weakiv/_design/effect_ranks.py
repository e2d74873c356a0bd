"""The degrees of freedom that a design's effects take, whether absorbed or written as dummies."""

import numpy as np

from weakiv._cache import per_object
from weakiv._covariance.base import Covariance
from weakiv._data.columns import is_within
from weakiv._design.absorb import Absorber, nested_rank, without_redundant
from weakiv._design.linear import LinearDesign
from weakiv._typing import Array

# A share of the rows: an effect that is linked in part counts in full below this.
_MATERIAL = 0.01


@per_object
def effects_rank(design: LinearDesign) -> int:
    """Return the rank of all the effects together, with the constant if they span it."""
    sample, places = design.sample, design.sample.effect_columns
    if set(places) <= set(design.kept):
        return design.absorbed + len(places)
    # One may have been dropped for another effect, or for a control that the effects span.
    together = Absorber(sample.effects | sample.categories, None, sample.slopes)
    return min(together.rank, design.absorbed + len(places))


def other_controls(design: LinearDesign) -> int:
    """Return the degrees of freedom that the controls take beyond the effects."""
    return design.absorbed + design.q - effects_rank(design)


def crossed_rank(design: LinearDesign, cov: Covariance) -> float:
    """Return the effects' degrees of freedom, less those that the covariance allows for.

    It allows for an effect that is nested in its groups. If it weighs the pairs of rows in a level
    by w on average, it allows for the share w of that level, as when a few units change clusters.
    """
    sample, groupings = design.sample, cov.facts.groupings
    effects = without_redundant(sample.effects | sample.categories, sample.slopes)
    rank = effects_rank(design) - nested_rank(effects, sample.slopes, groupings)
    if rank <= _MATERIAL * design.nobs or cov.has_independent_rows:
        return max(rank, 0)
    crossed = [
        x for x in effects.values() if not any(is_within(x, y) for y in groupings)
    ]
    linked = max(
        (
            _mean_weight(cov, codes, sample.counts)
            * nested_rank(effects, sample.slopes, [codes])
            for codes in crossed
        ),
        default=0,
    )
    return max(rank - linked, 0) if linked > _MATERIAL * design.nobs else rank


def _mean_weight(cov: Covariance, codes: Array, counts: Array | None) -> float:
    """Return the mean over the levels of K's mean entry for two rows of one level."""
    counts = np.ones(len(codes)) if counts is None else counts.astype(float)
    near = cov.within(codes).smoothed(counts[:, None])[:, 0] - cov.facts.diagonal
    sizes = np.bincount(codes, counts)
    return float(
        np.mean(np.bincount(codes, counts * near) / np.maximum(sizes * (sizes - 1), 1))
    )
