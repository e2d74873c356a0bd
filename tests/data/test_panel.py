"""Lags and HAC follow the units and the calendar, whatever the order of the rows."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.designs import figures, gappy_panel, merged_lag, simulate
from weakiv import GMM, IV, SVARIV, CovarianceWarning, DataWarning, QuantileIV

PANEL = {"unit": "firm", "time": "year"}
LAGGED = "diff(y) ~ lag(w1, [1, 2]) + lead(w2) + [x ~ z1 + z2 + lag(z3)] | firm"


@pytest.fixture
def data():
    return gappy_panel()


def by_merge(data):
    built = data.assign(
        dy=data.y - merged_lag(data, "y"),
        a=merged_lag(data, "w1"),
        b=merged_lag(data, "w1", 2),
        c=merged_lag(data, "w2", -1),
        d=merged_lag(data, "z3"),
    )
    return IV.from_formula("dy ~ a + b + c + [x ~ z1 + z2 + d] | firm", built).fit()


def test_lags_equal_a_merge(data):
    res, expected = IV.from_formula(LAGGED, data, **PANEL).fit(), by_merge(data)
    assert list(res.params.index) == ["lag(w1, 1)", "lag(w1, 2)", "lead(w2)", "x"]
    assert_allclose(res.params, expected.params)
    assert_allclose(figures(res), figures(expected))
    assert "year in steps of 1, within firm" in str(res.summary(tests="ar"))


def dates(rule, start="2000-01-31", **options):
    return lambda t: pd.date_range(start, periods=9, freq=rule, **options)[t]


TIMES = {
    "bytes": lambda t: t.astype("int8"),
    "census": lambda t: 1900 + 10 * t,
    "fractions": lambda t: np.float32(1980 + t / 12),
    "rounded": lambda t: np.round(1980 + t / 12, 3),
    "digits": lambda t: (t + 5).astype(str),
    "years": dates("YS"),
    "month ends": dates("ME"),
    "last trading days": dates("BME"),
    "weeks": dates("W"),
    "four weeks": dates("4W"),
    "business days": dates("B"),
    "a change of clocks": dates("D", "2021-03-10", tz="America/New_York"),
    "hours": dates("h"),
    "objects": lambda t: dates("QE")(t).date,
    "ISO text": lambda t: dates("MS")(t).strftime("%Y-%m-%d"),
    "Stata's text": lambda t: [f"{1999 + j // 4}q{j % 4 + 1}" for j in t],
    "periods": lambda t: pd.period_range("1999Q3", periods=9, freq="Q")[t],
    "durations": lambda t: pd.to_timedelta(t, "D"),
    "ordered": lambda t: pd.Categorical.from_codes(t, list("zyxwvutsr"), ordered=True),
    "numbered categories": lambda t: pd.Categorical(t),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_type(data, kind):
    timed = data.assign(when=TIMES[kind](data.year.to_numpy() - 2001))
    res = IV.from_formula(
        LAGGED, timed.set_index(["firm", "when"]), unit="firm", time="when"
    )
    assert_allclose(res.fit().params, by_merge(data).params)


def stored(data, form):
    file = io.BytesIO()
    if form == "polars":
        return pl.from_pandas(data)
    if form == "stata":
        data.to_stata(file, write_index=False, version=118)
        return pd.read_stata(io.BytesIO(file.getvalue()))
    if form.endswith("parquet"):
        data.to_parquet(file, index=False)
        read = pl.read_parquet if "polars" in form else pd.read_parquet
    else:
        data.to_csv(file, index=False)
        read = pl.read_csv if "polars" in form else pd.read_csv
    return read(io.BytesIO(file.getvalue()))


@settings(max_examples=6)
@given(seed=st.integers(0, 999), dated=st.booleans(), named=st.booleans())
def test_one_panel_in_any_file_gives_one_fit(seed, dated, named):
    data = gappy_panel(seed).reset_index(drop=True)
    data.loc[::17, "z2"] = np.nan
    data["sector"] = pd.Categorical(
        np.array(["farm", "mine", "shop", None])[data.index % 29 % 4]
    )
    data["when"] = pd.to_datetime(data.year.astype(str)) if dated else data.year
    if named:
        data["firm"] = "Firm " + data.firm.astype(str)
    formula = "y ~ sector + I(lag(w1) > 0) + [x ~ z1 + z2 + diff(z3)] | firm + when"

    def fitted(table):
        model = IV.from_formula(formula, table, unit="firm", time="when")
        res = model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})
        return [*res.params, *figures(res)]

    expected = fitted(data.sort_values(["firm", "when"]))
    for form in "csv", "stata", "parquet", "polars", "polars csv", "polars parquet":
        assert_allclose(fitted(stored(data, form)), expected, rtol=1e-7, err_msg=form)


def test_lags_are_taken_before_the_subset_and_serve_predict(data):
    formula, late = "y ~ lag(w1) + [x ~ z1]", data.year > 2003
    res = IV.from_formula(formula, data, subset="year > 2003", **PANEL).fit()
    built = data.assign(a=merged_lag(data, "w1"))[late]
    assert_allclose(res.params, IV.from_formula("y ~ a + [x ~ z1]", built).fit().params)
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.predict(data)[res.resid.index], res.fittedvalues)


def test_a_lagged_residual(data):
    box = {"a": (-5, 5), "b": (-5, 5)}
    built = data.assign(ly=merged_lag(data, "y"), lx=merged_lag(data, "x"))
    res, expected = (
        GMM.from_formula(f"{residual} - a ~ z1 + z2", built, box, **PANEL).fit(
            "twostep"
        )
        for residual in ("diff(y - b * x)", "y - ly - b * (x - lx)")
    )
    assert_allclose(res.params, expected.params, atol=1e-7)
    with pytest.raises(ValueError, match=r"write lag\("):
        GMM.from_formula("(y - a - b * x).shift() ~ z1", data, box)


def kernel_matrix(data, kernel, lags, *, within):
    apart = np.abs(np.subtract.outer(*[data.year.to_numpy()] * 2))
    if kernel == "qs":
        x = 1.2 * np.pi * np.maximum(apart, 1) / lags
        weights = np.where(apart, 3 * (np.sin(x) / x - np.cos(x)) / x**2, 1)
    else:
        weights = np.maximum(1 - apart / (lags + 1), 0)
    return weights * np.equal.outer(*[data.firm.to_numpy()] * 2) if within else weights


@pytest.mark.parametrize("kernel", ["bartlett", "qs"])
@pytest.mark.parametrize("cov_type", ["HAC", "driscoll-kraay"])
def test_kernels_respect_units_and_gaps(cov_type, kernel):
    data = gappy_panel(units=12, periods=30).query("year not in [2005, 2011, 2012]")
    data.loc[data.index[:9], "y"] = np.nan
    options = {"cov_type": cov_type, "cov_kwds": {"kernel": kernel, "maxlags": 2}}
    res = IV.from_formula("y ~ 0 + [x ~ z1 + z2]", data, **PANEL).fit(**options)
    used = data.dropna()
    scores = used[["z1", "z2"]].to_numpy() * (used.y - 0.7 * used.x).to_numpy()[:, None]
    cov = scores.T @ kernel_matrix(used, kernel, 2, within=cov_type == "HAC") @ scores
    s = scores.sum(axis=0) @ np.linalg.solve(cov, scores.sum(axis=0))
    fits = [res, pickle.loads(pickle.dumps(res))]
    if cov_type == "HAC":
        model = GMM.from_formula(
            "y - b * x ~ z1 + z2 - 1", data, {"b": (-5, 5)}, **PANEL
        )
        fits.append(model.fit(**options))
    assert_allclose([x.ar_test(0.7).statistic for x in fits], s)


def test_an_unbroken_series_gives_plain_hac():
    data = simulate(0).assign(t=np.arange(240))
    formula = "y ~ w1 + [x ~ z1 + z2]"
    shuffled = data.sample(frac=1, random_state=0)
    for build in IV.from_formula, QuantileIV.from_formula:
        res, expected = build(formula, shuffled, time="t"), build(formula, data)
        assert_allclose(
            *(x.fit(cov_type="HAC").ar_test(0.5).statistic for x in (res, expected))
        )


def test_a_var_follows_its_time():
    data = simulate(0).assign(when=pd.period_range("1990-01", periods=240, freq="M"))
    expected = SVARIV.from_formula("x + y.diff() ~ z1", data, 2).fit()
    res = SVARIV.from_formula("x + diff(y) ~ z1", data[::-1], 2, time="when").fit()
    assert_allclose(res.params, expected.params)
    with pytest.raises(ValueError, match="skips a period after row 99"):
        SVARIV.from_formula("x + y ~ z1", data.drop(100), 2, time="when")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"year": lambda d: d.year // 2}, PANEL, r"repeated within unit \('firm'\)"),
        ({}, {"time": "year"}, "pass unit= too"),
        ({}, {"unit": "firm"}, "no effect without time"),
        ({}, {}, "Pass time="),
        (
            {"year": lambda d: d.year // 4 * 300 + d.year % 4 + 50001},
            PANEL,
            "year and month",
        ),
        (
            {"year": lambda d: 1470 + d.year // 4 + (d.year % 4 + 1) / 10},
            PANEL,
            "and quarter",
        ),
        (
            {"year": lambda d: 200049 + (d.year > 2004) * 47 + d.year % 100},
            PANEL,
            "spell dates",
        ),
        (
            {
                "year": lambda d: pd.Categorical(
                    d.year, ordered=True
                ).rename_categories({2001: "base"})
            },
            PANEL,
            "convert_categoricals",
        ),
        ({"year": lambda d: "1/2/" + d.year.astype(str)}, PANEL, "pd.to_datetime"),
        ({"year": lambda d: np.sqrt(d.year - 2000)}, PANEL, "not evenly spaced"),
    ],
)
def test_bad_times(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        IV.from_formula("y ~ lag(w1) + [x ~ z1]", data.assign(**change), **options)


def test_periods_that_may_not_be_meant(data):
    with pytest.warns(DataWarning, match="steps of 5, and lags count steps"):
        IV.from_formula(
            "y ~ lag(w1, 5) + [x ~ z1]", data.assign(year=5 * data.year), **PANEL
        )
    waves = np.array([0, 1, 4, 7, 10, 13, 16, 19, 22])[data.year - 2001]
    with pytest.warns(DataWarning, match="most rows lie further"):
        IV.from_formula("y ~ [x ~ z1]", data.assign(year=waves), **PANEL)


def disorders():
    series = simulate(0).assign(date=pd.date_range("1990", periods=240, freq="MS"))
    panel = gappy_panel().sort_values(["firm", "year"])
    return {
        "stacked": panel,
        "stacked in the index": panel.set_index(["firm", "year"]),
        "by year": panel.set_index(["firm", "year"]).sort_index(level="year"),
        "unnamed levels": panel.set_index(["firm", "year"]).rename_axis([None, None]),
        "twelve units by year": panel.query("firm < 12").sort_values("year"),
        "an absent quarter": series.drop(columns="date")
        .assign(year=1950 + series.index // 4, quarter=1 + series.index % 4)
        .drop(100),
        "slashes": series.assign(date=series.date.dt.strftime("%m/%d/%Y")).drop(100),
        "bytes": panel.rename(columns={"year": "t"}).assign(
            t=lambda d: (d.t - 2000).astype("int8")
        ),
        "two countries": pd.concat({"A": series, "B": series}),
        "absent dates": series.drop(range(100, 130)),
        "text": series.assign(date=series.date.astype(str)).drop(100),
        "polars": pl.from_pandas(series.drop(100)),
    }


@pytest.mark.parametrize("kind", disorders())
def test_rows_that_are_no_series_are_pointed_out(kind):
    data = disorders()[kind]
    with pytest.warns(CovarianceWarning, match="time=, and for a panel unit="):
        IV.from_formula("y ~ [x ~ z1]", data).fit(cov_type="HAC")
    with pytest.warns(DataWarning, match=r"Use lag\(\)"):
        IV.from_formula("y ~ [x ~ z1.shift()]", data)
    with pytest.warns(DataWarning, match="A VAR takes each row"):
        SVARIV.from_formula("x + y ~ z1", data, 1)


def test_newest_first_matters_to_shift_but_not_to_hac():
    data = simulate(0).assign(year=2020 - np.arange(240))
    assert IV.from_formula("y ~ [x ~ z1]", data).fit(cov_type="HAC").nobs == 240
    with pytest.warns(DataWarning, match="run backwards"):
        IV.from_formula("y ~ [x ~ z1.shift()]", data)


def test_sound_series_get_no_warning():
    data, row = simulate(0), np.arange(240)
    months = data.assign(year=1990 + row // 12, month=1 + row % 12)
    trading = data.set_index(pd.bdate_range("2020", periods=241).delete(50))
    for rows in (
        months,
        months.set_index(["year", "month"]),
        trading,
        data.assign(time=data.w1.astype("float64[pyarrow]")),
        data.assign(
            time=(9 * data.w1).astype(int), period=row % 2, stamp=pd.Timestamp(0)
        ),
    ):
        assert (
            IV.from_formula("y ~ [x ~ z1.shift()]", rows).fit(cov_type="HAC").nobs
            == 239
        )


def test_a_shift_within_units_needs_unbroken_units(data):
    formula = "y ~ [x ~ z1.groupby(firm).shift()]"
    with pytest.warns(DataWarning, match="have a gap"):
        IV.from_formula(formula, data.sort_values("year"))
    whole = simulate(0).assign(firm=lambda d: d.g, year=np.arange(240) // 40)
    assert IV.from_formula(formula, whole).fit().nobs == 200


@pytest.mark.parametrize("labelled", [True, False])
def test_a_moment_function_that_sorts_its_rows(data, labelled):
    def moments(theta, rows):
        rows = rows.sort_values(["firm", "year"])
        values = (rows.y - theta[0] * rows.x) * (rows.z1 - rows.z1.mean())
        return values if labelled else values.to_numpy()

    model, options = GMM(moments, data, {"b": (-5, 5)}), ("cluster", {"groups": "firm"})
    if labelled:
        expected = IV.from_formula("y ~ 0 + [x ~ center(z1)]", data).fit(
            "2sls", *options
        )
        assert_allclose(model.fit("cue", *options).bse, expected.bse, rtol=1e-6)
    else:
        with pytest.warns(DataWarning, match="another order"):
            model.fit("cue", *options)
        ordered = GMM(moments, data.sort_values(["firm", "year"]), {"b": (-5, 5)})
        assert ordered.fit("cue", *options).n_clusters == 40


def test_new_rows_keep_the_fits_calendar(data):
    data["when"] = 1980 + (data.year - 2001) / 4
    res = IV.from_formula(
        "y ~ C(year) + lag(w1) + [x ~ z1]", data, unit="firm", time="when"
    ).fit()
    assert_allclose(res.predict(data)[res.resid.index], res.fittedvalues)
    apart = data[data.year.isin([2002, 2003, 2007])]
    assert set(apart.year[res.predict(apart).notna()]) == {2003}


def test_driscoll_kraay_counts_years_whatever_the_fiscal_month(data):
    ends = pd.to_datetime(
        data.year.astype(str) + np.where(data.firm == 3, "-11-30", "-12-31")
    )
    res, expected = (
        IV.from_formula("y ~ [x ~ z1]", data, unit="firm", time=x).fit(
            cov_type="driscoll-kraay"
        )
        for x in (ends, "year")
    )
    assert_allclose(res.bse, expected.bse)


@pytest.mark.parametrize(
    "rest", ["diff(x):w1 + [diff(x)", "lag(x):w1 + [lag(x)", "diff(x) + [x"]
)
def test_a_lagged_control_that_is_endogenous(data, rest):
    with pytest.warns(DataWarning, match="built from the endogenous"):
        IV.from_formula(f"y ~ {rest} ~ z1]", data, **PANEL)


def test_a_median_of_lags_under_a_subset(data):
    formula = "y ~ I(lag(w1) > lag(w1).median()) + [x ~ z1]"
    with pytest.warns(DataWarning, match="whole table"):
        IV.from_formula(formula, data, subset="firm > 9", **PANEL)
