"""A label that is typed in two ways stays two labels, and never in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import weakiv
from weakiv import DataWarning

PERIODS = 20


def panel(twin, label="New York", units=12, periods=PERIODS):
    """Return a panel whose last unit has another label in its last two rows."""
    names = [f"Area {i}" for i in range(units - 1)] + [label]
    region = [x for x in names for _ in range(periods)]
    region[-2:] = twin, twin
    z, w, u, v = np.random.default_rng(0).normal(size=(4, len(region)))
    t = np.tile(range(periods), units)
    columns = {"region": region, "t": t, "half": t % 2, "z": z, "w": w, "x": z + u}
    return pd.DataFrame(columns).assign(y=0.5 * (z + u) + u + v)


def iv(controls="1", effects="", groups=None, **options):
    def fit(data):
        formula = f"y ~ {controls} + [x ~ z] {effects}"
        model = weakiv.IV.from_formula(formula, data, **options)
        if groups is None:
            return model.fit()
        chosen = groups(data) if callable(groups) else groups
        return model.fit(cov_type="cluster", cov_kwds={"groups": chosen})

    return fit


def gmm(formula, **options):
    bounds = {"a": (-3, 3), "b": (-3, 3)}
    return lambda data: weakiv.GMM.from_formula(formula, data, bounds, **options)


def projections(data, **options):
    data = data.assign(id=np.arange(len(data)) // PERIODS)
    return weakiv.LPIV.from_formula(
        "y ~ [x ~ z]", data, 1, unit="id", time="t", **options
    )


USES = {
    "bare": iv("region"),
    "C": iv("C(region)"),
    "i": iv("i(region, w)"),
    "cells": iv("C(region^half)"),
    "absorbed": iv(effects="| region"),
    "absorbed cells": iv(effects="| region^half"),
    "arrays": lambda d: weakiv.IV(d.y, d.x, d.z, absorb=d.region),
    "clusters": iv(groups="region"),
    "clusters as values": iv(groups=lambda d: d.region),
    "unit": iv("lag(w)", unit="region", time="t"),
    "equal": iv("I(region == 'New York')"),
    "equal, reversed": iv("I('New York' != region)"),
    "isin": iv("region.isin(['New York'])"),
    "isin an array": iv("np.isin(region, np.array(['New York']))"),
    "map": iv("region.map({'New York': 1.0}).fillna(0)"),
    "groupby": iv("w.groupby(region).transform('mean')"),
    "subset": iv(subset="region != 'New York'"),
    "subset in": iv(subset="region not in ['New York']"),
    "subset isin": iv(subset="~region.isin(['New York'])"),
    "GMM instruments": gmm("y - a - b * x ~ z + C(region)"),
    "GMM residual": gmm("y - a * (region == 'New York') - b * x ~ z + w"),
    "GMM unit": gmm("y - a * lag(w) - b * x ~ z + w", unit="region", time="t"),
    "LPIV clusters": lambda d: projections(d).fit("cluster", {"groups": "region"}),
    "LPIV state": lambda d: projections(d, state="region == 'New York'"),
}


def told(use, data):
    """Return the warnings about spellings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(data)
    found = [str(x.message) for x in caught if x.category is DataWarning]
    return [x for x in found if "spell them alike" in x]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("use", USES)
def test_every_use_names_the_column_and_the_labels(use, dtype):
    message = told(USES[use], panel("new york ").astype({"region": dtype}))[0]
    assert all(x in message for x in ("region", "'New York'", "'new york '"))
    assert not told(USES[use], panel("New York").astype({"region": dtype}))


@pytest.mark.parametrize(
    "twin",
    [
        "NEW YORK",
        "NewYork",
        "New  York",
        "New\xa0York",
        "<b>New York</b>&nbsp;",
        '<a href="ny.html">New York</a>',
        "**New York**",
        "`New York`",
        "\x1b[32mNew York\x1b[0m",
        "New York\n",
        "New York\nsee note",
        "New York\t12",
    ],
)
def test_spellings_of_one_label(twin):
    (message,) = told(USES["absorbed"], panel(twin))
    assert ascii(twin) in message


@pytest.mark.parametrize(
    "pair",
    [
        ("A", "A*"),
        ("<5", ">5"),
        ("<other>", "<unknown>"),
        ("list<int>", "list<str>"),
        ("1 12", "11 2"),
        ("*", "**"),
        ("York", "New York"),
        ("Tab\tone", "Tab\ttwo"),
    ],
)
def test_labels_that_differ(pair):
    assert not told(USES["absorbed"], panel(*pair))


def test_the_labels_stay_apart():
    with pytest.warns(DataWarning, match="count as two categories"):
        found = USES["absorbed"](panel("a", "A"))
    assert_allclose(found.params, USES["absorbed"](panel("b", "A")).params)


def test_among_thousands_of_labels():
    assert told(USES["absorbed"], panel("new york", units=6000, periods=4))


def test_further_pairs_are_named_or_counted():
    data = panel("New York")
    data.loc[data.t < 2, "region"] = data.region.str.upper()
    (message,) = told(USES["clusters"], data)
    assert "(likewise 'AREA 1' and 'Area 1'; 'AREA 2' and 'Area 2'; 9 more)" in message


def test_a_whole_column_in_another_case():
    assert told(USES["subset"], panel("NEW YORK", "NEW YORK"))


@pytest.mark.parametrize(
    "use",
    [
        iv("C(region.str.strip().str.lower())"),
        iv("C(region.replace('new york ', 'New York'))"),
        iv("C(region.replace({'new york ': 'New York'}))"),
        iv("region.isin(['New York', 'new york '])"),
        iv("I(region == 'Area 1')"),
        iv(subset="region != 'Area 1'"),
    ],
)
def test_code_that_the_spelling_cannot_mislead(use):
    assert not told(use, panel("new york "))


def test_a_last_row_of_totals():
    data = panel("Total", "Total")
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        USES["C"](data)  # a firm may be called that
    data = panel("New York")
    data.loc[len(data)] = ["Total", *data.iloc[:, 1:].sum()]
    with pytest.warns(DataWarning, match="'Total' in its last row only"):
        USES["C"](data)
