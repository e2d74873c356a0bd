"""Event studies, reference levels, and categories given the absorbed effects."""

import pickle

import numpy as np
import pyfixest
import pytest
from numpy.testing import assert_allclose

from tests.designs import figures, gappy_panel
from weakiv import IV, CollinearityWarning, DataWarning

BASE = "C(year, Treatment(2004))"


@pytest.fixture
def data():
    data = gappy_panel(units=60)
    return data.assign(offer=data.firm % 2, took=data.firm % 2 * (data.firm % 3 > 0))


@pytest.mark.parametrize(
    "term", ["i(year, offer, ref=2004)", "i(year, w2)", "i(year, ref=2004)", "i(year)"]
)
def test_as_pyfixest(data, term):
    formula = f"y ~ w1 + {term} | firm | x ~ z1 + z2"
    res = IV.from_formula(formula, data).fit(
        cov_type="cluster", cov_kwds={"groups": "firm"}
    )
    theirs = pyfixest.feols(formula, data, {"CRV1": "firm"})
    assert set(res.params.index) == set(theirs.coef().index)
    assert_allclose(res.params, theirs.coef()[res.params.index])
    assert_allclose(res.bse, theirs.se()[res.params.index])


@pytest.mark.parametrize("effects", ["| firm + year", "+ C(firm) + C(year)"])
@pytest.mark.parametrize(
    "term", ["i(year, {}, 2004)", "{}:" + BASE, "i(year, ref=2004):{}", "{} * " + BASE]
)
def test_the_reference_is_left_out(data, term, effects):
    if "*" in term:
        effects = effects.replace(" + C(year)", "")
    years = [x for x in range(2001, 2010) if x != 2004]
    took, offer = (
        " + ".join(f"I({name} * (year == {x}))" for x in years)
        for name in ("took", "offer")
    )
    written = effects + " + C(year)" if effects == "+ C(firm)" else effects
    expected = IV.from_formula(f"y ~ [{took} ~ {offer}] {written}", data).fit()
    block = f"[{term.format('took')} ~ {term.format('offer')}]"
    res = pickle.loads(
        pickle.dumps(IV.from_formula(f"y ~ {block} {effects}", data).fit())
    )
    assert_allclose(res.params[-8:], expected.params[-8:])
    assert_allclose(res.bse[-8:], expected.bse[-8:])
    assert (res.n_instruments, res.collinear) == (8, [])


def test_the_reference_among_controls(data):
    res, expected = (
        IV.from_formula(f"y ~ {term} + [x ~ z1] | firm + year", data).fit()
        for term in (f"offer:{BASE}", "i(year, offer, ref=2004)")
    )
    assert_allclose(res.params, expected.params)
    with pytest.warns(CollinearityWarning, match="year::2009:offer"):
        IV.from_formula("y ~ i(year, offer) + [x ~ z1] | firm + year", data)


def test_a_labelled_treatment(data):
    data["arm"] = np.where(data.offer, "treated", "control")
    res, expected = (
        IV.from_formula(
            f"y ~ i(year, {x}, ref=2004) + [x ~ z1] | firm + year", data
        ).fit()
        for x in ("arm", "offer")
    )
    assert_allclose(res.params, expected.params)


def test_several_references_and_predictions(data):
    data["year"] = data.year.astype(float)
    res = IV.from_formula("y ~ i(year, offer, ref=[2001, 2004]) + [x ~ z1]", data).fit()
    assert list(res.params.index[1:3]) == ["year::2002:offer", "year::2003:offer"]
    assert len(res.params) == 9
    assert_allclose(res.predict(data[:5]), res.fittedvalues[:5])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(year, offer, ref=1999)", "ref=1999 is not among the levels of 'year'"),
        ("i(year, 2004)", "second argument .* is no column"),
        ("i(year, offer, base=2004)", "Write i"),
        ("offer:C(year, Treatment(1999))", "1999 is not among its levels"),
    ],
)
def test_bad_references(data, term, message):
    with pytest.raises(ValueError, match=message):
        IV.from_formula(f"y ~ {term} + [x ~ z1]", data)


def test_a_reference_that_patsy_reads_as_a_position(data):
    with pytest.warns(DataWarning, match="the reference is 2009"):
        IV.from_formula("y ~ C(year, Treatment(-1)) + [x ~ z1]", data)


@pytest.mark.parametrize(
    ("instruments", "effects", "count"),
    [
        ("C(firm % 4):C(year)", "year", 27),
        ("C(firm % 4):C(year)", "year + firm", 24),
        ("C(firm % 12)", "I(firm % 3)", 9),
        ("C(firm % 5):np.sin(year)", "firm + year", 4),
    ],
)
def test_instruments_are_coded_given_the_effects(data, instruments, effects, count):
    res = IV.from_formula(f"y ~ w1 + [x ~ {instruments}] | {effects}", data).fit()
    assert (res.n_instruments, res.collinear) == (count, [])


def test_an_instrument_that_the_effects_swallow_is_still_named(data):
    with pytest.warns(CollinearityWarning, match=r"instruments 'C\(offer\)\[T.1\]'"):
        IV.from_formula("y ~ [x ~ z1 + C(offer)] | firm", data)


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "firm"}])
def test_unit_trends_as_pyfixest(data, vcov):
    options = ("HC1",) if vcov == "hetero" else ("cluster", {"groups": "firm"})
    res = IV.from_formula("y ~ w1 | firm[year] | x ~ z1", data).fit("2sls", *options)
    data["t"] = data.year - 2005
    theirs = pyfixest.feols("y ~ w1 + C(firm):t + t | firm | x ~ z1", data, vcov)
    assert_allclose(res.params, theirs.coef()[["w1", "x"]], rtol=1e-6)
    assert_allclose(res.bse, theirs.se()[["w1", "x"]], rtol=1e-6)
    assert res.absorbed == {"firm[year]": 60}
    assert_allclose(figures(pickle.loads(pickle.dumps(res))), figures(res))
