"""Records of a linear model that keeps its terms in place of a dense design."""

from typing import Any

import numpy as np
from patsy import Treatment

from weakiv._data.frame import Frame
from weakiv._data.selection import Selection
from weakiv._data.values import Effect, Values
from weakiv._formula.factors import Factor
from weakiv._formula.functions import Indicators
from weakiv._formula.sample import Evaluated
from weakiv._report import names

Record = dict[str, Any]


def write(terms: Evaluated) -> Record:
    """Write terms whose rows are all in use. The frame is written apart."""
    chosen = terms.chosen
    return {
        "blocks": dict(terms.blocks),
        "values": {name: write_values(x) for name, x in terms.values.items()},
        "effects": {
            name: (x.codes, {n: v.data for n, v in x.variables.items()}, x.intercept)
            for name, x in terms.effects.items()
        },
        "categories": {name: x.categories for name, x in terms.effects.items()},
        "factors": {name: x.__getstate__() for name, x in terms.factors.items()},
        "dropped": chosen.dropped,
        "weights": chosen.weights,
        "counts": chosen.counts,
    }


def read(record: Record, frame: Frame) -> Evaluated:
    """Invert ``write``."""
    factors = {name: object.__new__(Factor) for name in record["factors"]}
    for name, factor in factors.items():
        factor.__setstate__(record["factors"][name])
    categories = record.get("categories", {})  # which format 2 lacks
    effects = {
        name: Effect(
            codes,
            {n: Values(x, None) for n, x in variables.items()},
            intercept,
            categories.get(name) or names.categories_of(name),
        )
        for name, (codes, variables, intercept) in record["effects"].items()
    }
    used = np.ones(len(frame), dtype=bool)
    return Evaluated(
        record["blocks"],
        {name: read_values(x) for name, x in record["values"].items()},
        effects,
        frame,
        Selection(used, record["dropped"], record["weights"], record["counts"]),
        factors,
    )


def write_values(values: Values) -> Record:
    """Write a factor's values, of which a missing one is NaN or has the code -1."""
    contrast = {} if values.contrast is None else dict(vars(values.contrast))
    return {"data": values.data, "levels": values.levels} | contrast


def read_values(record: Record) -> Values:
    """Invert ``write_values``, for rows that are complete."""
    contrast = None
    if "reference" in record:
        contrast = Treatment(record["reference"])
    if "references" in record:
        contrast = Indicators(record["references"])
    return Values(record["data"], None, record["levels"], contrast)
