r"""Unit effects in a local projection, taken out of the instrument by its later values.

Taking out a unit's mean mixes the outcome's future with today's shock (Nickell 1981). At
horizon h, with m dates after t + h, the instrument

.. math:: z^*_{it} = z_{it} - \frac1m \sum_{s > t + h} z_{is}

is free of the unit's mean, and later shocks cannot move :math:`y_{i,t+h}`. So the regression needs
no unit dummies. A row has the weight m / (m + 1), as in the forward orthogonal deviations of
Arellano and Bover (1995). It is valid if z cannot be predicted beyond its unit's mean.
"""

import functools
from dataclasses import replace

import numpy as np

from weakiv._data.columns import compact, cross, is_within
from weakiv._data.panel import Panel
from weakiv._formula.parsing import Term
from weakiv._formula.sample import Evaluated
from weakiv._typing import Array


def later_means(panel: Panel, z: Array, horizon: int) -> tuple[Array, Array]:
    """Return each row's mean of z, (n, k), over its unit's dates after t + h, and their number.

    A date counts if it has all the instruments. The mean is NaN where there is none.
    """
    dates, ranks = np.unique(panel.ticks, return_inverse=True)
    known = np.flatnonzero(~np.isnan(z).any(axis=1) & (panel.units >= 0))
    starts = panel.units * len(dates)
    known = known[np.argsort((starts + ranks)[known])]
    beyond = np.searchsorted(dates, panel.ticks + horizon * panel.step, "right")
    first, stop = np.searchsorted(
        (starts + ranks)[known], [starts + beyond, starts + len(dates)]
    )
    level = z[known].mean(axis=0)  # taken out, to keep the digits of the running sums
    sums = np.cumsum(np.vstack([0 * level, z[known] - level]), axis=0)
    counts = stop - first
    means = (sums[stop] - sums[first]) / np.where(counts, counts, np.nan)[:, None]
    return level + means, counts


def own_dummies(terms: Evaluated) -> tuple[list[Term], Array | None]:
    """Return any dummies for units or groups of them that the user made, and each row's level."""
    assert terms.frame.panel
    units, found = terms.frame.panel.placed(terms.frame.rows)[0], {}
    for term in terms.blocks["controls"]:
        if len(term) == 1 and terms.values[term[0]].levels is None:
            columns = terms.values[term[0]].data.T
            if np.isin(columns, [0, 1]).all() and all(
                is_within(units, x) for x in columns
            ):
                found[term] = columns.astype(int)
    dummies = [x for columns in found.values() for x in columns]
    if len(dummies) > 1:
        levels = functools.reduce(cross, dummies)
        if levels.max() <= len(dummies):  # or they are traits, and no one effect
            return list(found), levels
    return [], None


def without_unit_effects(terms: Evaluated) -> tuple[Evaluated, list[str]]:
    """Return the controls without the effects of units, whether absorbed or dummies.

    Also returned are the names of those that are more than a level for each unit, such as
    trends. Effects of groups of units go too, since the units' effects would hold them.
    """
    assert terms.frame.panel
    units, finer = terms.frame.panel.placed(terms.frame.rows)[0], []

    def goes(name: str, codes: Array, has_slopes: bool) -> bool:
        codes = compact(codes)[0]
        if is_within(units, codes) and not has_slopes:
            return True
        if is_within(codes, units):
            finer.append(name)
        return name in finer

    effects = {
        name: x
        for name, x in terms.effects.items()
        if not goes(name, x.codes, bool(x.variables))
    }
    controls, made = [], own_dummies(terms)[0]
    for term in [x for x in terms.blocks["controls"] if x not in made]:
        labels = [
            terms.values[x].data for x in term if terms.values[x].levels is not None
        ]
        if not labels or not goes(
            ":".join(term), functools.reduce(cross, labels), len(labels) < len(term)
        ):
            controls.append(term)
    blocks = {"controls": list(dict.fromkeys([(), *controls]))}
    return replace(terms, blocks=blocks, effects=effects), finer
