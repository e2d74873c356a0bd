"""Data as people have it give the clean result, or an error that says what to do."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.designs import FORMULA, figures, fit, simulate
from weakiv import (
    IV,
    CollinearityWarning,
    CovarianceWarning,
    DataWarning,
    MemoryLimitError,
    UnavailableError,
)


def assert_same(res, other):
    assert_allclose(figures(res), figures(other), rtol=1e-7)


def with_controls(controls):
    return f"y ~ {controls} + [x ~ z1 + z2 + z3]"


@pytest.mark.parametrize(
    "spec",
    [
        "y ~ [x ~ z1 + z2 + z3] + w1 + w2",
        "y~w1+[x~z1+z2+z3]+w2",
        "y ~ w1 + w2 | x ~ z1 + z2 + z3",
        "y ~ w1 + w2 | 0 | (x ~ z1 + z2 + z3)",
        "y ~ 1 + w1 + w2 + [x ~ 1 + z1 + z2 + z3]",
        "y ~ Q('odd ~ [name] | +') + np.log(np.exp(w2)) + [x ~ z1 + z2 + z3]",
        "y ~ I(np.c_[w1, w2][:, 0]) + center(w2) + [x ~ z1 + I(z2 * [2][0]) + z3]",
    ],
)
def test_spellings(data, spec):
    assert_same(fit(data.assign(**{"odd ~ [name] | +": data.w1}), spec=spec), fit(data))


def test_the_callers_own_names(data):
    def twice(column):
        column *= 2
        return column

    extra, before = data.w2.to_numpy(), data.copy()
    res = IV.from_formula(with_controls("twice(w1) + extra"), data).fit()
    assert_allclose(res.params * [1, 2, 1, 1], fit(data).params)
    assert_allclose(extra, before.w2)
    pd.testing.assert_frame_equal(data, before)


def test_arrays(data):
    z, w = data.filter(regex="^z"), data[["w1", "w2"]]
    assert list(IV(data.y, data.x, z, w).fit().params.index) == [
        "Intercept",
        "w1",
        "w2",
        "x",
    ]
    assert_same(IV(list(data.y), data.x.to_numpy(), z.to_numpy(), w).fit(), fit(data))
    plain = IV(data.y, data.x, z, intercept=False).fit()
    assert_same(plain, fit(data, spec="y ~ [x ~ z1 + z2 + z3] - 1"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(dict.fromkeys(["y", "x", "w1", "z1"], "float32")),
        lambda d: d.astype(object),
        lambda d: d.assign(w1=d.w1.map(lambda x: Decimal(x) if x == x else None)),
        lambda d: d.assign(x=d.x.astype(str), label=d.label.astype("category")),
        lambda d: d.assign(flag=d.flag.astype("boolean")),
        lambda d: d.set_index(d.g),
        lambda d: d.set_index([d.g, d.label]),
        lambda d: pl.from_pandas(d),
        lambda d: pl.from_pandas(d).with_columns(pl.col("label").cast(pl.Categorical)),
        lambda d: dict(d.items()),
    ],
)
def test_column_types_with_missing_values(data, convert):
    data = data.astype("float32").astype(float)
    data["flag"] = (data.w2 > 0).astype(float)
    data["label"] = np.array(list("abc"))[np.arange(240) % 3]
    for row, name in enumerate(["w1", "flag", "label", "z2"]):
        data.loc[row, name] = None
    spec = with_controls("w1 + I(w1**2) + flag + label")
    res = fit(convert(data), "cluster", spec)
    assert_same(res, fit(data.iloc[4:], "cluster", spec))
    assert res.n_dropped == {"missing": 4}
    assert "dropped: 4 missing" in str(res.summary())


def test_one_mask_serves_groups_and_weights(data):
    weights, groups = np.exp(data.w2).to_numpy(copy=True), data.g.to_numpy(float)
    data.loc[:9, "x"] = weights[:5] = groups[:5] = np.nan
    model = IV.from_formula(FORMULA, data, weights=weights, subset=data.index < 200)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    clean = IV.from_formula(FORMULA, data[10:200], weights=weights[10:200])
    assert_same(res, clean.fit(cov_type="cluster", cov_kwds={"groups": "g"}))
    assert list(res.resid.index) == list(range(10, 200))


@pytest.mark.parametrize(
    "term", ["I(w2 > 0)", "np.where(w2 > 0, 1, 0)", "bs(w2, df=4)", "C(g)"]
)
def test_a_missing_value_stays_missing_inside_a_term(data, term):
    data.loc[:4, ["w2", "g"]] = np.nan
    assert_same(
        fit(data, spec=with_controls(term)), fit(data[5:], spec=with_controls(term))
    )
    assert fit(data, spec=with_controls("w2.fillna(0)")).nobs == 240


def test_small_integers_do_not_overflow(data):
    spec = with_controls("I(g**2)")
    assert_same(fit(data.astype({"g": "int8"}), spec=spec), fit(data, spec=spec))


@pytest.mark.parametrize(
    "controls",
    [
        "C(a) * C(b)",
        "0 + C(a):w1 + C(b, Sum)",
        "C(a, Treatment(2)) + C(a):w1 + bs(w2, df=4)",
    ],
)
def test_categories_are_coded_as_patsy_codes_them(data, controls):
    data = data.assign(a=data.g % 4, b=data.g % 3)
    matrix = patsy.dmatrix(controls, data, return_type="dataframe")
    expected = IV(
        data.y, data.x, data.filter(regex="^z"), matrix, intercept=False
    ).fit()
    found = fit(data, spec=with_controls(controls)).params
    assert_allclose(found[expected.params.index], expected.params)
    assert len(found) == len(expected.params)


def test_categorical_instruments_are_coded_with_the_controls(data):
    data = data.assign(yob=data.g % 10, qob=data.g // 10)
    assert fit(data, spec="y ~ C(yob) + [x ~ C(qob):C(yob)]").n_instruments == 30
    data["qob"] = pd.Categorical(data.qob, categories=range(9))
    assert fit(data, spec="y ~ [x ~ qob]").n_instruments == 3


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_collinear_columns_are_dropped_once_by_name(data, dtype):
    data = data.astype(dtype)
    wide = data.assign(w3=data.w1 - 3 * data.w2, one=7, z4=data.z1 + data.w1)
    with pytest.warns(
        CollinearityWarning, match="'w3', 'one'; instruments 'z4', 'w1'"
    ) as told:
        res = fit(wide, "HC1", "y ~ w1 + w2 + w3 + one + [x ~ z1 + z2 + z3 + z4 + w1]")
    assert [warning.filename.endswith("designs.py") for warning in told] == [True]
    assert_same(res, fit(data, "HC1"))


def test_a_cubic_in_calendar_years_is_not_collinear(data):
    cubic = with_controls("t + I(t**2) + I(t**3)")
    assert_same(
        fit(data.assign(t=data.g + 1980), spec=cubic),
        fit(data.assign(t=data.g), spec=cubic),
    )


@pytest.mark.parametrize("term", ["w1", "np.log(w1)", "I(w1 * 2)"])
@pytest.mark.parametrize("odd", [".", "1,5", "1,200", "n/a", "007"])
def test_text_that_is_mostly_numbers(data, odd, term):
    data["w1"] = [odd, *data.w1[1:].abs().astype(str)]
    with pytest.raises(
        ValueError, match=f"'w1' is text that is mostly numbers.*'{odd}'"
    ):
        fit(data, spec=with_controls(term))


def test_decimal_commas_throughout(data):
    with pytest.raises(ValueError, match="decimal="):
        fit(data.assign(w1=data.w1.astype(str).str.replace(".", ",")))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("y ~ w1 + x", "no instruments"),
        ("y ~ w1 + [x ~ 1]", "no instruments"),
        ("y ~ w1 + [x ~ ]", "no instruments"),
        ("y ~ w1 + [x ~ z1", "brackets"),
        ("~ [x ~ z1]", "something on each side"),
        ("y ~ [x ~ z1] + [w1 ~ z2]", "too many parts"),
        ("y ~ [x ~ z1 - 1]", "among the controls"),
        ("y + w1 ~ [x ~ z1]", "outcome must be one column"),
        ("y ~ w11 + [x ~ z1]", "no column 'w11'.*Did you mean 'w1'"),
        ("y ~ np.exp(W2) + [x ~ z1]", "no column 'W2'.*Did you mean 'w2'"),
        ("y ~ id + [x ~ z1]", "no column 'id'"),
        ("y ~ np.log(g) + [x ~ z1]", r"'np.log\(g\)' is infinite in 6"),
        (
            "y ~ w1 + [x ~ w1]",
            "Too few instruments: 0 after dropping the collinear 'w1'",
        ),
        ("y ~ [x + w1 ~ z1]", "Too few instruments: 1, for 2"),
        ("y ~ I(2 * x) + [x ~ z1]", "controls predict the endogenous regressor 'x'"),
        (
            "y ~ w1 + [x ~ z1 + I(x - w1)]",
            "instruments and controls predict the endogenous",
        ),
        ("I(x + w1) ~ w1 + [x ~ z1]", "exact combination"),
        ("C(g) ~ [x ~ z1]", "outcome 'C.g.' holds text or categories"),
    ],
)
@pytest.mark.filterwarnings("ignore:The control .* is built from")
def test_bad_formulas(data, spec, message):
    with pytest.raises(ValueError, match=message):
        fit(data, spec=spec)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit(d[:7]), "Too few rows: 7"),
        (lambda d: fit(d.assign(w1=np.nan)), "'w1' in 240 of 240"),
        (lambda d: fit(d.assign(w1=pd.Timestamp("2020"))), "'w1' holds dates"),
        (lambda d: IV(d.y, d.x[::-1], d.z1), "index of .* differs"),
        (lambda d: IV(d.y, d.x, d.z1, weights=d.g[::-1]), "index of weights differs"),
        (lambda d: IV(d.y, d.x, np.ones(5)), "instruments has 5"),
        (lambda d: IV(d.y.shift(), d.x, d.z1, missing="raise"), "'y' in 1"),
        (lambda d: IV(d.y, d.x, d.z1, weights=d.w1), "weights is negative"),
        (lambda d: IV(d.y, d.x, d.z1, weights=d.g.shift()), "weights is missing in 1"),
        (lambda d: IV.from_formula(FORMULA, d, subset=d.g), "boolean mask"),
        (lambda d: fit(d.assign(g=d.g.shift()), "cluster"), r"\('g'\) is missing in 1"),
        (lambda d: fit(d.assign(g=1), "cluster"), "1 cluster"),
    ],
)
def test_bad_data(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lim"}, "Did you mean 'liml'"),
        ({"cov_type": "sandwich"}, "cov_type must be one of"),
        ({"cov_type": "cluster"}, "needs the groups"),
        ({"cov_kwds": {"groups": "g"}}, "'groups', but cov_type='nonrobust'"),
        ({"cov_type": "hac", "cov_kwds": {"maxlag": 2}}, "Did you mean 'maxlags'"),
        ({"cov_type": "hac", "cov_kwds": {"maxlags": -1}}, "maxlags must be a whole"),
        ({"cov_type": "hac", "cov_kwds": {"maxlags": 240}}, "only 240 periods"),
        ({"kappa": 1}, "kappa has no effect"),
        ({"method": "kclass"}, "kappa must be"),
        ({"method": "kclass", "kappa": 9}, "too large"),
        ({"residuals": "ols"}, "residuals must be"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        IV.from_formula(FORMULA, data).fit(**options)


def test_an_undefined_term_warns(data):
    with pytest.warns(DataWarning, match="np.log"):
        assert fit(data, spec=with_controls("np.log(w1)")).nobs == (data.w1 > 0).sum()


@pytest.mark.parametrize(("count", "shown"), [(3, []), (5, ["AR", "K"])])
def test_too_few_clusters(data, count, shown):
    with pytest.warns(CovarianceWarning, match=f"only {count} clusters"):
        res = fit(data.assign(g=data.g % count), "cluster")
    with pytest.raises(
        UnavailableError, match=f"with 3 instruments, and there are {count}"
    ):
        res.clr_test()
    assert list(res.conf_sets().index[:3]) == ["Wald", *shown]
    assert "needs at least" in str(res.summary())


def test_hac_warns_of_gaps_but_not_of_short_ends(data):
    data.loc[[0, 1, 239], "z1"] = np.nan
    assert IV.from_formula(FORMULA, data).fit(cov_type="HAC").maxlags == 4
    data.loc[50, "y"] = np.nan
    with pytest.warns(CovarianceWarning, match="1 gap "):
        fit(data, "bartlett")


def test_a_huge_design_is_refused_before_it_is_made():
    data = simulate(0, n=200_000).assign(id=np.arange(200_000))
    tracemalloc.start()
    with pytest.raises(MemoryLimitError, match=r"limit is 8 GB. 'C\(id\)' alone"):
        fit(data, spec=with_controls("C(id)"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize("twin", ["north", "North ", "North."])
def test_one_label_typed_in_two_ways_warns(data, twin):
    data["region"] = [twin] + ["North", "South"] * 119 + ["South"]
    with pytest.warns(DataWarning, match="count as two categories"):
        fit(data, spec=with_controls("region"))
