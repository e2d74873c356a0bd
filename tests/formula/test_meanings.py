"""A formula has the meaning that a user of Stata or fixest expects, or an error with the mend."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import weakiv
from tests.designs import figures, quietly, simulate
from weakiv._data.frame import Frame
from weakiv._formula.factors import Factor

DATA = simulate(0).assign(
    firm=lambda d: d.index // 12,
    t=lambda d: d.index % 12,
    state=lambda d: d.firm % 4,
    era=lambda d: 1990 + d.t // 4,
    female=lambda d: d.index % 2,
    married=lambda d: 1 * (d.index % 5 < 2),
)
BOUNDS = {"a": (-4, 4), "b": (-4, 4)}


def model(formula, data=DATA):
    return weakiv.IV.from_formula(formula, data, unit="firm", time="t")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("C(state^era) + [x ~ z1]", "[x ~ z1] | state^era"),
        ("state^era + [x ~ z1]", "[x ~ z1] | state^era"),
        ("i(state^era) + [x ~ z1]", "[x ~ z1] | state^era"),
        ("C(state)^era^female + [x ~ z1]", "[x ~ z1] | state^era^female"),
        ("[x ~ z1] | (state^era)", "[x ~ z1] | state^era"),
        ("[x ~ state^era]", "[x ~ C(state):C(era)]"),
        ("female^married + [x ~ z1]", "female * married + [x ~ z1]"),
        ("I(female^married) + [x ~ z1]", "I(female != married) + [x ~ z1]"),
        ("I(~female & married) + [x ~ z1]", "I((1 - female) * married) + [x ~ z1]"),
        ("I((t & 2) > 0) + [x ~ z1]", "I(t % 4 > 1) + [x ~ z1]"),
        ("I((w1 > 0) + (w2 > 0)) + [x ~ z1]", "I(1 * (w1 > 0) + (w2 > 0)) + [x ~ z1]"),
        ("I(-(w1 > 0) - (t > 5)) + [x ~ z1]", "I(1 * (w1 > 0) + (t > 5)) + [x ~ z1]"),
        (
            "I(lag(female) | married) + [x ~ z1]",
            "I(lag(female) + married > 0) + [x ~ z1]",
        ),
        (
            f"I({' + '.join(f'(t > {j % 11})' for j in range(110))}) + [x ~ z1]",
            "t + [x ~ z1]",
        ),
        ("[x ~ z1] | firm[t + w1]", "[x ~ z1] | firm[t, w1]"),
        ("[x ~ z1] | firm[[t + w1 + w2]]", "[x ~ z1] | firm[[t, w1, w2]]"),
    ],
)
def test_what_it_means(written, meant):
    data = DATA.assign(state=DATA.state.mask(DATA.index == 3))
    found, expected = (model(f"y ~ {x}", data).fit() for x in (written, meant))
    assert_allclose(figures(found), figures(expected), 1e-7)


def test_cells_have_names_and_predict():
    res = model("y ~ C(state^era) + [x ~ z1]").fit()
    assert res.params.index[1] == "C(state ^ era)[T.0^1991]"
    assert_allclose(res.predict(DATA[100:110]), res.fittedvalues[100:110])


@pytest.mark.parametrize(
    ("term", "mend"),
    [
        ("I(t^state)", r"I\(a\*\*b\), and for cells C\(a\^b\)"),
        ("w1^t", "holds fractions"),
        ("I(t & state)", "Compare first"),
        ("(1 | firm)", "no random effects"),
        ("I(~t)", "Compare first"),
        ("I(t > 3 & female)", "each comparison in parentheses"),
        ("I(t == 3 | t == 4)", "each comparison in parentheses"),
        ("I(t > 3 and female)", r"For 'and' write"),
        ("lag(w1, 1:3)", r"a list such as \[1, 2, 3\]"),
        ("lag(w1, range(1, 99))", "longer than the data.*at most 11"),
        ("lead(w1, 12)", "longer than the data.*at most 11"),
        ("pnorm(w1)", "stats.norm.cdf"),
        ("tanh(w1)", r"Write np\.tanh"),
        ("winsor(w1)", r"Define or import it\.$"),
    ],
)
def test_what_is_refused(term, mend):
    with pytest.raises(ValueError, match=mend):
        model(f"y ~ {term} + [x ~ z1]")


@pytest.mark.parametrize(
    ("right", "told"),
    [
        ("C(state*t) + [x ~ z1]", r"C\(state\^t\) for each cell"),
        ("[x ~ z1] | firm[t * w1]", "has one slope"),
        ("[x ~ z1] | firm[t + w1 + 1]", "has one slope"),
        ("[x ~ z1] | firm[t - w1]", "has one slope"),
    ],
)
def test_what_gets_a_warning(right, told):
    with pytest.warns(weakiv.DataWarning, match=told):
        model(f"y ~ {right}")


def test_a_number_of_the_callers_is_no_slope():
    origin = 5  # noqa: F841
    shifted = weakiv.IV.from_formula("y ~ [x ~ z1] | firm[t + origin]", DATA).fit()
    assert_allclose(figures(shifted), figures(model("y ~ [x ~ z1] | firm[t]").fit()))


def test_a_query_takes_only_0_and_1_as_false_and_true():
    def rows(query):
        return weakiv.IV.from_formula("y ~ [x ~ z1]", DATA, subset=query).fit().nobs

    assert rows("w1 > 0 or not female") == sum((DATA.w1 > 0) | (DATA.female == 0))
    assert rows("~married & female") == sum(DATA.female > DATA.married)
    with pytest.raises(ValueError, match="'state > 0'"):
        rows("w1 > 0 & state")


def test_a_factor_of_an_earlier_release_keeps_its_meaning():
    state = Factor("I(~female)", {}).__getstate__()
    del state["is_literal"]
    old = object.__new__(Factor)
    old.__setstate__(state)
    assert_allclose(old.evaluate(Frame.of(DATA)).data[:, 0], -1 - DATA.female)


def test_written_and_absorbed_cells_are_one_row_of_a_table():
    rights = "C(state^era) + [x ~ z1]", "[x ~ z1] | state^era", "[x ~ z1] | (era^state)"
    table = weakiv.compare([model(f"y ~ {x}").fit() for x in rights], "wald", keep="x")
    assert table.to_frame().filter(like="effects", axis=0).to_numpy().tolist() == [
        ["Yes"] * 3
    ]


def test_an_infinite_event_time_is_a_label_like_any_other():
    data = DATA.assign(since=np.where(DATA.state > 0, DATA.t - 4 - DATA.state, np.inf))
    res = model("y ~ i(since, ref=[-1, np.inf]) + [x ~ z1] | firm + t", data).fit()
    assert len(res.params) == data.since.nunique() - 1


@pytest.mark.parametrize(
    ("formula", "mend"),
    [
        ("y - a - b * x ~ I(z1 * b)", "holds the parameter 'b'"),
        ("y - {a} - {b=1} * x ~ z1", "in braces"),
        ("y - normal(a + b * x) ~ z1", "stats.norm.cdf"),
        ("y - a - b * (t > 3 & female) ~ z1", "parentheses"),
    ],
)
def test_what_gmm_refuses(formula, mend):
    b = 0.5  # noqa: F841  (left over from other work)
    with pytest.raises(ValueError, match=mend):
        weakiv.GMM.from_formula(formula, DATA, BOUNDS)


def test_an_estimates_short_name_never_hides_its_minus():
    estimates = (
        pd.Series([1.0, 2, 3], ["since::-4", "since::-2", "since::2"]),
        np.eye(3),
    )

    def build(formula):
        return weakiv.MinimumDistance.from_formula(formula, estimates, {"a": (-4, 4)})

    with pytest.raises(ValueError, match=r"Q\('since::-2'\) or Q\('since::2'\)"):
        build("since_2 = a")
    with pytest.warns(weakiv.DataWarning, match=r"Q\('since::-4'\)"):
        build("since_4 = a")
    assert build("Q('since::2') = a").fit().params.item() == pytest.approx(3)


def test_a_var_says_that_it_has_a_constant():
    with pytest.raises(ValueError, match="always has a constant"):
        weakiv.SVARIV.from_formula("x + y ~ z1", DATA, 2, controls="0 + t")


def test_hundreds_of_written_terms():
    names = [f"v{j}" for j in range(600)]
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(900, 603)), columns=[*"yxz", *names]
    )
    total = " + ".join(names)
    res = weakiv.IV.from_formula(f"y ~ {total} - v7 - 1 + [x ~ z]", data).fit()
    assert list(res.params.index) == [*(x for x in names if x != "v7"), "x"]

    data["total"] = data[names].sum(axis=1)
    written, made = (
        weakiv.IV.from_formula(f"y ~ I({x}) + [x ~ z]", data).fit()
        for x in (total, "total")
    )
    assert_allclose(written.params, made.params)
    terms = " - ".join(f"a * {x}" for x in names)
    gmm = weakiv.GMM.from_formula(f"y - {terms} ~ total - 1", data, {"a": (-1, 1)})
    slope = data.y @ data.total / (data.total @ data.total)
    assert gmm._moments(np.array([[slope]])).sum() == pytest.approx(0, abs=1e-6)


def test_a_regressor_that_the_instruments_reproduce_is_a_control():
    formula = "diff(y) ~ [lag(diff(y), [1, 2]) ~ lag(y, [2, 3, 4])]"
    with pytest.warns(weakiv.CollinearityWarning) as told:
        res = model(formula).fit(cov_type="HC1")
    assert "reproduce 'lag(diff(y), 2)'" in str(told[0].message)
    same = model("diff(y) ~ lag(diff(y), 2) + [lag(diff(y), 1) ~ lag(y, [2, 4])]")
    assert_allclose(figures(res), figures(same.fit(cov_type="HC1")), 1e-6)
    with pytest.raises(ValueError, match="list it among the controls"):
        quietly(model, "diff(y) ~ [lag(diff(y), 2) ~ lag(y, [2, 3])]")


LONG = pd.DataFrame(
    np.random.default_rng(0).normal(size=(5000, 4)), columns=list("yxzc")
)


@pytest.mark.parametrize(
    ("kind", "formula", "options", "cause"),
    [
        (weakiv.IV, "y ~ [x ~ i(z)]", {}, "5,000 values in 5,000 rows"),
        (weakiv.IV, "y ~ i(c) + [x ~ z]", {}, "5,000 values in 5,000 rows"),
        (weakiv.IV, "y ~ i(c.round(4), z) + [x ~ z]", {}, "enter it as a number"),
        (weakiv.IV, "y ~ lag(c, range(10**12)) + [x ~ z]", {}, "longer than the data"),
        (weakiv.IV, "y ~ lag(c, range(4000)) + [x ~ z]", {}, "only 1,001 rows"),
        (weakiv.IV, "y ~ lag(c, range(500)):lag(z, range(500)) + [x ~ z]", {}, "GB"),
        (weakiv.LPIV, "y ~ [x ~ z]", {"lags": 2000}, "Too many lags"),
        (weakiv.LPIV, "y ~ [x ~ z]", {"lags": 10**9}, "Too many lags"),
    ],
)
def test_the_size_is_checked_before_the_work(kind, formula, options, cause):
    tracemalloc.start()
    try:
        with pytest.raises((ValueError, MemoryError), match=cause):
            kind.from_formula(formula, LONG, time=np.arange(5000), **options)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_horizon_beyond_the_data_is_refused_at_once():
    res = weakiv.LPIV.from_formula("y ~ [x ~ z]", LONG[:200], 1).fit()
    with pytest.raises(ValueError, match="shorter horizon"):
        res.multipliers(10**9)
