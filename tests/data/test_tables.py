"""A table gives the same figures whichever library holds it."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import figures, quietly, simulate


def through_a_file(data):
    file = io.BytesIO()
    data.to_feather(file)
    return pd.read_feather(io.BytesIO(file.getvalue()), dtype_backend="pyarrow")


def in_chunks(data):
    table = pa.Table.from_pandas(data)
    return pa.concat_tables([table.slice(0, 100), table.slice(100)])


LIBRARIES = {
    "polars": pl.from_pandas,
    "arrow": in_chunks,
    "pandas with arrow types": through_a_file,
    "a dict of arrow columns": lambda data: {n: pa.array(x) for n, x in data.items()},
}


@pytest.fixture(scope="module")
def table():
    data, days = simulate(0), pd.bdate_range("2020-03-02", periods=30, tz="Asia/Tokyo")
    place = np.arange(240)
    return data.assign(
        firm=pd.array(2**60 + place // 30, "Int64"),
        day=days[place % 30],
        month=pd.date_range("2001-01-31", periods=30, freq="ME").date[place % 30],
        code=pd.Series(pd.Categorical(place % 4 * 10)).mask(place == 5),
        kind=pd.Series(pd.Categorical(np.array(list("abc"))[place % 3])).mask(
            place == 6
        ),
        text=pd.Series(np.array(["north", "south"])[place % 7 % 2]).mask(place == 7),
        flag=pd.Series(place % 11 > 0, dtype="boolean").mask(place == 8),
        long=pd.Series(2**60 + place % 5, dtype="Int64").mask(place == 9),
    )


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("controls", "options"),
    [
        ("lag(w1)", {"unit": "firm", "time": "day"}),
        ("lag(w1) + C(day)", {"unit": "firm", "time": "month"}),
        ("kind + text", {"subset": "flag"}),
        ("kind / w1 + flag", {"subset": "text == 'north' or w1 > 0"}),
        ("I(text == 'north') + C(long)", {}),
        ("code", {}),
    ],
)
def test_the_same_figures(table, library, controls, options):
    if (library, controls) == ("polars", "code"):
        pytest.skip("polars has no categories of numbers")
    ours, theirs = (
        weakiv.IV.from_formula(f"y ~ {controls} + [x ~ z1 + z2]", data, **options)
        for data in (table, LIBRARIES[library](table))
    )
    cov = "2sls", "cluster", {"groups": "g"}
    expected, found = ours.fit(*cov), pickle.loads(pickle.dumps(theirs)).fit(*cov)
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(figures(found), figures(expected), 1e-9)


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_columns_and_groups_of_another_library(table, library):
    data = LIBRARIES[library](table)
    expected, found = (
        weakiv.IV(x["y"], x["x"], z, x["kind"]).fit(
            "2sls", "cluster", {"groups": groups}
        )
        for x, z, groups in [
            (table, table[["z1", "z2"]], table[["g"]]),
            (data, data.select(["z1", "z2"]), data.select(["g"])),
        ]
    )
    assert_allclose(figures(found), figures(expected))


def test_a_moment_function_gets_its_own_table_and_names_are_found_in_it(table):
    def moments(theta, data):
        y, x, z = (np.asarray(data[name]) for name in ("y", "x", "z1"))
        return (y - theta[0] * x) * z

    expected, found = (
        weakiv.GMM(moments, data, {"b": (-5, 5)}).fit(
            cov_type="cluster", cov_kwds={"groups": "g"}
        )
        for data in (table, in_chunks(table))
    )
    assert_allclose(found.bse, expected.bse)


def test_a_lazy_table_is_to_be_collected(table):
    with pytest.raises(TypeError, match="collect"):
        weakiv.IV.from_formula("y ~ [x ~ z1]", pl.from_pandas(table).lazy())


def test_later_edits_do_not_reach_a_model():
    data = simulate(0)
    model = weakiv.IV.from_formula("y ~ [x ~ z1]", data)
    before = model.fit("2sls", "cluster", {"groups": "g"}).bse
    data.loc[:, "g"] = np.arange(240) // 6
    assert model.fit("2sls", "cluster", {"groups": "g"}).bse.equals(before)


@pytest.mark.parametrize("others", ["BME", "MS", "WOM-3FRI"])
def test_units_may_date_a_month_by_different_days(table, others):
    ends, rest = (
        pd.date_range("2001-01-01", periods=30, freq=x) for x in ("ME", others)
    )
    place = table.index % 30
    data = table.assign(
        date=np.where(table.firm % 2, ends[place], rest[place]), t=place
    )
    dated, counted = (
        weakiv.IV.from_formula(
            "y ~ lag(w1) + [x ~ z1]", data, unit="firm", time=time
        ).fit("2sls", "driscoll-kraay")
        for time in ("date", "t")
    )
    assert_allclose(figures(dated), figures(counted))
    assert dated.predict(data[:60]).equals(counted.predict(data[:60]))


def test_weekly_dates_far_apart_stay_weeks(table):
    weeks = np.cumsum(np.random.default_rng(0).integers(5, 8, (8, 30)), axis=1).ravel()
    data = table.assign(
        t=weeks, date=pd.Timestamp("2001-01-05") + pd.to_timedelta(7 * weeks, "D")
    )
    dated, counted = (
        quietly(
            weakiv.IV.from_formula,
            "y ~ lag(w1, 5) + [x ~ z1]",
            data,
            unit="firm",
            time=time,
        )
        for time in ("date", "t")
    )
    assert_allclose(figures(dated.fit()), figures(counted.fit()))


@pytest.mark.parametrize("name", ["day", "month"])
def test_a_dictionary_of_dates(table, name):
    plain = pa.Table.from_pandas(table)
    coded = plain.drop([name]).append_column(name, plain[name].dictionary_encode())
    expected, found = (
        weakiv.IV.from_formula(
            f"y ~ lag(w1) + [x ~ z1] | {name}", x, unit="firm", time=name
        ).fit()
        for x in (table, coded)
    )
    assert_allclose(figures(found), figures(expected))
