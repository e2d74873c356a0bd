"""A formula or column is read as its author meant, or they are told how to write it."""

import inspect
import io
from math import log  # noqa: F401  A formula must not pick up this one.
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import weakiv
from tests.designs import figures
from weakiv import GMM, IV, SVARIV, DataWarning, MinimumDistance, QuantileIV
from weakiv._formula import patsy_private

BOX = {"a": (-5, 5), "b": (-5, 5)}


def fit(formula, data, **options):
    return IV.from_formula(formula, data, **options).fit()


def control(term, data):
    return fit(f"y ~ {term} + [x ~ z1 + z2]", data)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("w1 - w2", "'- w2' removes a term that is not there"),
        ("w1 / w2", "is no ratio"),
        ("w1 * w1", "means just 'w1'"),
        ("w1:w2:w2", "means just 'w1 : w2'"),
        ("(w1 - 1):w2", "stands for the intercept"),
    ],
)
def test_arithmetic_that_is_read_as_algebra(data, term, message):
    for build in (
        lambda: control(term, data),
        lambda: fit(f"y ~ [x ~ z1 + {term}]", data),
        lambda: QuantileIV.from_formula(f"y ~ {term} + [x ~ z1]", data),
        lambda: GMM.from_formula(f"y - a - b * x ~ z1 + {term}", data, BOX),
    ):
        with pytest.warns(DataWarning, match=message):
            build()


def test_differences_need_a_wrapper(data):
    with pytest.raises(ValueError, match=r"write I\(y.shift\(-2\) - y\)"):
        fit("y.shift(-2) - y ~ [x ~ z1]", data)
    with pytest.warns(DataWarning, match="Among the variables"):
        SVARIV.from_formula("x + y - y.shift() ~ z1", data, 1)
    assert len(control("w1 * w2 - w1:w2 + C(g % 2) / z3 - 1", data).params) == 7


def test_a_bar_where_there_are_no_effects(data):
    with pytest.raises(ValueError, match="GMM absorbs no effects"):
        GMM.from_formula("y - a - b * x ~ z1 + z2 | g", data, BOX)
    with pytest.raises(ValueError, match="takes no effects"):
        SVARIV.from_formula("x + y ~ z1 | w1", data, 1)


def test_cells_where_slopes_were_meant(data):
    data["t"] = data.index // 80
    with pytest.warns(DataWarning, match=r"For slopes, write C\(g\)\[t\]"):
        assert fit("y ~ [x ~ z1] | C(g):t", data).absorbed == {"C(g):t": 120}
    assert fit("y ~ [x ~ z1] | C(g)^t", data).absorbed == {"C(g):t": 120}


@pytest.mark.parametrize(
    ("term", "lost"),
    [
        ("I(w1.shift() > 0)", [0, 11]),
        ("I(w1.diff() > 0)", [0, 10, 11]),
        ("np.where(w1.shift() > 0, 1, 0)", [0, 11]),
        ("np.where(w1.shift() - w2, z3, 0)", [0, 11]),
        ("w1.shift().gt(0)", [0, 11]),
        ("C(w1.shift().between(0, 1))", [0, 11]),
        ("I((w1 > 0).shift() * 1.0)", [0, 11]),
        ("I((w1.shift() > 0) & ~(w1.shift() > 1))", [0, 11]),
        ("np.digitize(w1.shift(), [0])", [0, 11]),
        ("I((w1 > 0) * w2.shift())", [0, 10]),
        ("I((w1 > 0) * w2.fillna(0))", [10]),
        ("w1.shift().apply(lambda a: 1 if a > 0 else 0)", [0, 11]),
        ("I(np.digitize(w2.shift(2), [0]) * w1)", [0, 1, 10]),
        ("I(np.digitize(w1, [0]) * w2.shift())", [0, 10]),
        ("w1.apply(lambda a: 1 if a > 0 else 0).shift()", [0, 11]),
        ("center(w1.shift())", [0, 11]),
        ("center(w1.shift() > 0)", [0, 11]),
        ("bs(w1.diff(), df=4)", [0, 10, 11]),
        ("center(w1).shift()", [0, 11]),
        ("center(w1.fillna(0))", []),
        ("np.where(w1.isna(), 0, w1 > 0)", []),
        ("w1.shift().fillna(0)", []),
        ("np.where(g == 0, 0, w2.shift())", []),
    ],
)
def test_missing_values_neither_turn_into_data_nor_spread(data, term, lost):
    data.loc[10, "w1"] = np.nan
    assert list(data.index.difference(control(term, data).resid.index)) == lost


def test_a_comparison_of_an_undefined_value(data):
    with pytest.warns(DataWarning, match="undefined"):
        assert control("I(log(w1) > 0)", data).nobs == (data.w1 > 0).sum()
    assert control("np.where(w1 > 0, log(w1), 0)", data).nobs == 240


def test_a_missing_value_that_reaches_a_mean(data):
    data.loc[10, "w1"] = np.nan
    with pytest.warns(DataWarning, match="reach other rows"):
        assert control("I((w1 > 0).groupby(g).transform('mean'))", data).nobs == 239


def test_transforms_of_a_lag_learn_from_the_rows_used(data):
    data.loc[:30, "y"] = np.nan
    expected = control("standardize(a)", data.assign(a=data.w1.shift()))
    assert_allclose(control("standardize(w1.shift())", data).params, expected.params)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda g: g.astype(str), "text of whole numbers"),
        (
            lambda g: pd.Categorical(g.clip(0, 9).astype(object).replace(9, "9+")),
            "value label",
        ),
        (lambda g: g.astype(str) + ".5 km", "amounts as text"),
        (lambda g: g.astype(str) + ".5 m2", "amounts as text"),
        (lambda g: "EUR" + g.astype(str) + ".5", "amounts as text"),
        (lambda g: g.astype(float).astype(str), "text of whole numbers"),
        (lambda g: "USD " + g.astype(str), "amounts as text"),
        (lambda g: (1970 + g).astype(str) + "-01-15", "dates as text"),
        *(
            (lambda g, x=x: np.array(["a", "b", x])[g % 3], "If it means missing")
            for x in (".", "-", ".a", "NA")
        ),
        (lambda g: np.array(["ab", "c", "a\u200bb"])[g % 3], "count as two categories"),
    ],
)
def test_columns_that_may_be_misread(data, values, message):
    with pytest.warns(DataWarning, match=message):
        control("w1", data.assign(w1=values(data.g)))


def test_digits_compared_with_text(data):
    data["code"] = data.g.astype(str)
    expected = control("I(g == 11)", data).params
    for term in "I(code == '11')", "code.isin(['11'])", "I(code == 11)":
        assert_allclose(control(term, data).params, expected)
    with pytest.raises(ValueError, match="'g' holds numbers, which never equal text"):
        control("I(w1 * (g != '11'))", data)


def test_long_identifiers_stay_apart(data):
    data["id"] = pd.array([None, *(10**17 + data.g[1:])], "Int64")
    for table in data, pl.from_pandas(data):
        for effect in "id", "I(id + 1)":
            assert list(fit(f"y ~ [x ~ z1] | {effect}", table).absorbed.values()) == [
                40
            ]
    with pytest.warns(DataWarning, match="too long for floats"):
        fit("y ~ [x ~ z1] | id", data.astype({"id": float}))


@pytest.mark.parametrize(
    "term", ["C(id)", "I(w1 * (id == 3))", "w1.groupby(id).shift()"]
)
def test_a_builtin_is_no_column(data, term):
    with pytest.raises(ValueError, match="no column 'id'"):
        control(term, data)


def test_columns_with_the_names_of_functions(data):
    renamed = data.rename(columns={"w1": "I", "w2": "exp", "g": "C"})
    res = control("I + I(I**2) + exp(exp) + C(C % 2) + C.astype(int)", renamed)
    expected = control("w1 + I(w1**2) + np.exp(w2) + C(g % 2) + g", data)
    assert_allclose(res.params, expected.params)
    res, expected = (
        GMM.from_formula(f"y - exp(a + b * {name}) ~ z1 + {name}", table, BOX).fit(
            "onestep"
        )
        for name, table in (("exp", renamed), ("w2", data))
    )
    assert_allclose(res.params, expected.params)


def test_the_callers_functions_keep_their_names(data):
    def lag(x):
        return 2 * x

    res = IV.from_formula("y ~ lag(w1) + sqrt(exp(w2)) + [x ~ z1 + z2]", data).fit()
    assert_allclose(res.params, control("I(2 * w1) + np.exp(w2 / 2)", data).params)


@pytest.mark.parametrize(
    "formula",
    ["y ~ [x*w1 ~ z1*w1]", "y ~ w1 + [x*w1 ~ z1*w1]", "y ~ w1 + [x*w1 ~ z1 + z1:w1]"],
)
def test_the_textbook_interaction(data, formula):
    expected = fit("y ~ w1 + [x + x:w1 ~ z1 + z1:w1]", data)
    pd.testing.assert_series_equal(fit(formula, data).params, expected.params)


def test_index_levels_queries_and_crossed_groups(data):
    data["half"], least = data.index % 2 * (data.index > 99), 3  # noqa: F841
    formula = "y ~ I(w1 * half) + [x ~ z1] | g"
    rows = data[data.g > 3].assign(cell=2 * data.g + data.half)
    expected = IV.from_formula(formula, rows).fit("2sls", "cluster", {"groups": "cell"})
    for table in data.set_index(["g", "half"]), pl.from_pandas(data):
        model = IV.from_formula(formula, table, subset="g > @least and half >= 0")
        res = model.fit("2sls", "cluster", {"groups": "g^half"})
        assert_allclose(figures(res), figures(expected))
    with pytest.raises(ValueError, match="no column 'age'"):
        fit(formula, data, subset="age > 30")


@pytest.mark.parametrize(
    ("formula", "mend"),
    [
        ("y ~ i.g + [x ~ z1]", "C(g)"),
        ("y ~ ib3.g + [x ~ z1]", "i(g, ref=3)"),
        ("y ~ factor(g) + [x ~ z1]", "C(x)"),
        ("y ~ [x ~ L2.z1]", "lag(z1, 2)"),
        ("y ~ [x ~ L(1/3).z1]", "lag(z1, range(1, 4))"),
        ("D.y ~ [x ~ z1]", "diff(y)"),
        ("y ~ [x ~ l(z1, 1)]", "lag(x, 1)"),
        ("y ~ i.g##c.w1 + [x ~ z1]", "C(g)*w1"),
        ("y ~ x + w1 | z1 + w1", "y ~ w1 + [x ~ z1]"),
        ("y ~ w1 (x = z1 z2)", "[x ~ z1 + z2]"),
        ("y ~ w1 + [x ~ 2 * z1]", "I()"),
        ("y ~ work.exper + [x ~ z1]", "Q('work.exper')"),
        ("y ~ rate (%) + [x ~ z1]", "Q('rate (%)')"),
        ("y ~ dose_\u00b5g + [x ~ z1]", "Q('dose_\u00b5g')"),
        ("y ~ arcsinh(w1) + [x ~ z1]", "np.arcsinh"),
        ("y ~ [C(g) ~ z1]", "holds categories"),
    ],
)
def test_other_spellings_get_ours(data, formula, mend):
    odd = dict.fromkeys(["work.exper", "rate (%)", "dose_\u00b5g"], data.w2)
    with pytest.raises(ValueError) as told:
        fit(formula, data.assign(**odd))
    assert mend in str(told.value)


def test_large_amounts_do_not_overflow(data):
    data["gdp"] = (np.exp(data.w1) * 1e16).astype("int64")
    assert_allclose(
        control("I(gdp**2 / 1e32)", data).params, control("exp(2 * w1)", data).params
    )
    assert_allclose(
        control("I(log(100, 10) * w1)", data).params, control("I(2 * w1)", data).params
    )


def test_queries_that_cannot_mean_what_they_say(data):
    data = data.assign(code=data.g.astype(str), gappy=data.w1.where(data.g > 0))
    for query in "g != '4'", "g not in ['4']", "code != 4":
        with pytest.raises(ValueError, match="never equals"):
            fit("y ~ [x ~ z1]", data, subset=query)
    with pytest.warns(DataWarning, match="keeps rows in which 'gappy' is missing"):
        fit("y ~ [x ~ z1]", data, subset="gappy != 0")
    assert (
        fit("y ~ [x ~ z1]", data, subset="np.exp(w1) > 1").nobs == (data.w1 > 0).sum()
    )


def test_a_file_with_another_separator(data):
    with pytest.raises(ValueError, match="sep="):
        control("w1", pd.read_csv(io.StringIO(data.to_csv(sep=";"))))


def test_reduced_forms_from_other_packages(data):
    data["choice"] = np.array(list("abc"))[data.g % 3]
    res, expected = (
        MinimumDistance.from_formula("z1 = b * w1", x, {"b": (-9, 9)}).fit()
        for x in (
            pyfixest.feols("x ~ z1 + w1", data),
            smf.ols("x ~ z1 + w1", data).fit(),
        )
    )
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)
    logit = smf.mnlogit("I(g % 3) ~ x + w1", data).fit(disp=0)
    res = MinimumDistance.from_results(
        lambda t, p: p[1, 1:] - t, logit, {"b": (-9, 9)}
    ).fit()
    assert_allclose(res.bse, logit.bse.iloc[1, 1], rtol=1e-6)


def test_what_is_used_of_patsy_beyond_its_interface():
    moved = "patsy has changed: mend weakiv/_formula/patsy_private.py"
    tree = patsy_private.syntax("a - 1")
    assert tree == ("-", [("a", [], False), ("1", [], True)], False), moved
    assert patsy_private.subterms(("a", "x"), {"x"}, set()) == [{"a": True}], moved
    coded = patsy_private.contrast_matrix(False, ["a", "b"], None)
    assert coded.column_suffixes == ["[T.b]"], moved
    assert patsy_private.categorical(patsy.builtins.C([1], levels=[1])) == (
        [1],
        None,
        [1],
    ), moved
    assert hasattr(patsy_private.learner(patsy.center)(), "memorize_chunk"), moved
    for path in Path(weakiv.__file__).parent.rglob("*.py"):
        if path != Path(inspect.getfile(patsy_private)):
            assert "from patsy." not in path.read_text("utf-8"), path
