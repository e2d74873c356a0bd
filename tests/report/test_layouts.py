"""Panels, spanning heads, folded rows, p-values, and tables that are taller than a page."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS

import weakiv
from tests.designs import TWO, fit, panel, quietly, two_regressors
from weakiv import ConfidenceSet

SPECS = "y ~ w1 + [x ~ z1 + z2]", "y ~ w1 + w2 + C(b) + [x ~ z1 + z2] | a"


@pytest.fixture(scope="module")
def halves():
    data = panel()
    return {
        title: [fit(rows, spec=spec) for spec in SPECS]
        for title, rows in (("Early & <b>", data[::2]), ("Late", data[1::2]))
    }


def test_each_panel_has_the_cells_of_its_own_table(halves):
    options = {"tests": "ar", "keep": "x", "null": 1, "statistics": ["Outcome mean"]}
    frame = weakiv.compare(halves, **options).to_frame()
    for title, fits in halves.items():
        start = list(frame.index).index(title) + 1
        alone = weakiv.compare(fits, **options).to_frame()
        alone = alone.loc[["x", "", "AR 95% set", "AR p-value", "Outcome mean"]]
        assert frame.iloc[start : start + 5].equals(alone)
        assert alone.loc["AR p-value", "(1)"] == f"{fits[0].ar_test(1).pvalue:.4f}"
    # What the panels share is said once.
    assert list(frame.loc["a effects"]) == ["No", "Yes"]


def test_spanning_heads_and_titles_in_every_format(halves):
    table = weakiv.compare(halves, "ar", model_groups=["IV & co"] * 2)
    table = pickle.loads(pickle.dumps(table))
    assert table.as_text().count("IV & co") == 1
    assert re.search(r'<th colspan="2"[^>]*>IV &amp; co', table.as_html())
    assert re.search(r'<td colspan="3"[^>]*>Early &amp; &lt;b&gt;', table.as_html())
    assert r"{IV \& co}" in table.as_latex() and r"\cmidrule{2-3}" in table.as_latex()
    assert table.to_csv().startswith(",IV & co,IV & co")
    assert list(table.to_frame().columns) == [("IV & co", "(1)"), ("IV & co", "(2)")]


@pytest.mark.parametrize("method", ["2sls", "ujive"])
def test_groups_of_coefficients_fold_into_a_row(method):
    data = panel()
    fits = [quietly(weakiv.IV.from_formula(x, data).fit, method, "HC1") for x in SPECS]
    groups = {"All": ["w1", "w2"], "Any": "w*", "Second": "w2", "Places": ["a", "b"]}
    frame = weakiv.compare(fits, "wald", indicate=groups).to_frame()
    assert frame.loc[list(groups), "(1)"].tolist() == ["Some", "Yes", "No", "No"]
    assert set(frame.loc[list(groups), "(2)"]) == {"Yes"}
    assert not [x for x in frame.index if re.match(r"w\d|C\(b|[ab] effects", x)]


def test_a_pattern_finds_a_variable_however_it_is_written_and_spares_the_regressor():
    data = panel().rename(columns={"a": "region", "w1": "maxx"})
    specs = "y ~ [x ~ z1] | region", "y ~ C(region) + I(maxx**2) + [x ~ z1]"
    groups = {"Region": "reg*", "Others": "*x"}
    fits = [fit(data, spec=spec) for spec in specs]
    frame = weakiv.compare(fits, "ar", indicate=groups).to_frame()
    assert frame.loc[list(groups)].to_numpy().tolist() == [
        ["Yes", "Yes"],
        ["No", "Yes"],
    ]
    assert {"x", "AR 95% set"} <= set(frame.index)


def test_a_robust_regressions_weights_are_not_the_samples(data):
    table = weakiv.compare([smf.rlm("y ~ w1", data).fit()], statistics="Outcome mean")
    cell = table.to_frame().loc["Outcome mean", "(1)"]
    assert float(cell) == pytest.approx(data.y.mean(), rel=5e-3)


def test_a_panel_that_goes_on_over_the_page_repeats_its_title():
    res = fit(panel(), spec="y ~ C(a) + [x ~ z1 + z2]")
    latex = weakiv.compare({"Men": [res], "Women": [res]}, "ar").as_latex()
    titles = re.findall(r"textit\{(.*?)\}", latex)
    assert titles[:2] == ["Men", "Men (continued)"] and "Women" in titles


def test_the_outcomes_mean_has_the_fits_rows_and_weights():
    data = panel().assign(weight=lambda x: np.exp(x.w1), count=lambda x: 1 + (x.w2 > 0))
    data.loc[:20, "z1"] = np.nan
    used = data.dropna()
    both = weakiv.IV.from_formula(
        SPECS[1], data, weights="weight", freq_weights="count"
    )
    res, total = both.fit(), used.weight * used["count"]
    used = used.assign(total=total)
    fits = [
        res,
        res.ols,
        quietly(both.fit, "ujive"),
        smf.wls("y ~ x", used, weights=total).fit(),
        IV2SLS.from_formula("y ~ 1 + [x ~ z1]", used, weights=total).fit(),
        quietly(pyfixest.feols, "y ~ x | a", used, weights="total"),
        res.first_stage,
    ]
    table = weakiv.compare(fits, "wald", statistics="Outcome mean", digits=10)
    found = table.to_frame().loc["Outcome mean"].astype(float).tolist()
    y, x = np.average(used[["y", "x"]], axis=0, weights=total)
    assert found == pytest.approx([y] * 6 + [x], rel=1e-8)


def test_each_regressor_has_a_row_for_its_conditional_f():
    res = fit(two_regressors(0), spec=TWO)
    first, name = res.first_stage, "Sanderson-Windmeijer F"
    frame = weakiv.compare(
        [res, first.regression("x")], "wald", statistics=name
    ).to_frame()
    for regressor, value in first.sanderson_windmeijer.items():
        cell = frame.loc[f"{name}: {regressor}", "(1)"]
        assert float(cell) == pytest.approx(value, rel=5e-3)
    assert frame.loc[f"{name}: x"].nunique() == 1


def test_a_gmm_formula_lists_its_instruments(data):
    fits = [
        weakiv.GMM.from_formula(f"y - a - b * x ~ {z}", data).fit("twostep")
        for z in ("z1", "z1 + z2")
    ]
    frame = weakiv.compare(fits, "wald").to_frame()
    assert list(frame.loc["Instruments"]) == ["z1", "z1, z2"]
    assert list(frame.loc["Moments"]) == ["2", "3"]
    formula = "y - slope * x - xb(C(b)) ~ z1 + z2 + C(b)"
    res = weakiv.GMM.from_formula(formula, panel()).fit("twostep")
    frame = weakiv.compare([res], "wald", indicate={"Groups": "b"}).to_frame()
    assert frame.loc["Groups", "(1)"] == "Yes" and "C(b)" not in str(frame.index[:9])


@pytest.mark.parametrize(
    "ends, options, written",
    [
        ((0.9841, 1.0032), (3,), "[0.984, 1.003]"),
        ((0.9841, 0.99996), (3,), "[0.984, 0.99996]"),
        ((0.9841, 1.0), (3,), "[0.984, 1.00]"),
        ((-1.002, 0.5), (3,), "[-1.002, 0.500]"),
        ((-0.0004, 0.25), (3, 2), "[-0.0004, 0.25]"),
        ((0.1231, 0.1234), (3, 2), "[0.12310, 0.12340]"),
    ],
)
def test_an_end_has_the_digits_that_tell_what_the_set_holds(ends, options, written):
    assert ConfidenceSet((ends,), "x", "AR", 0.05)._rich(*options).text == written


@pytest.mark.parametrize("caption", [None, "Tall"])
def test_a_tall_table_goes_on_over_pages(caption, tmp_path):
    res = fit(panel(), spec="y ~ C(a) + [x ~ z1 + z2]")
    table = weakiv.compare([res.ols, res], "ar", model_groups=["", "IV"])
    assert len(table.to_frame()) > 60
    latex = table.as_latex(caption)
    pages = latex.split(r"\toprule")[1:]
    assert len(pages) > 1 and all(" & (1) & (2) " in page for page in pages)
    assert latex.count("C(a)") == sum("C(a)" in x for x in table.to_frame().index)
    assert not any(page.split("\\midrule\n")[1].startswith(" &") for page in pages)
    assert table.as_latex(caption, height=2000).count(r"\toprule") == 1
    if shutil.which("pdflatex"):
        start = r"\documentclass[11pt]{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "t.tex").write_text(start + latex + r"\end{document}")
        command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
        log = subprocess.run(
            command, cwd=tmp_path, capture_output=True, check=True
        ).stdout
        assert b"Overfull" not in log and b"too large" not in log


@pytest.mark.parametrize(
    "options, message",
    [
        ({"model_groups": ["IV"]}, "1 labels, for 2 columns"),
        ({"indicate": ["w1"]}, "must be a dict"),
        ({"indicate": {"Controls": "w9"}}, "names 'w9', which no model has"),
        ({"indicate": {"Controls": []}}, "is empty"),
        ({"null": {"w1": 0}}, "no robust sets in this table"),
        ({"null": "x = 1"}, "null must be"),
    ],
)
def test_bad_layouts(halves, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        weakiv.compare(halves, "wald", **options)


def test_panels_need_the_same_columns(halves):
    with pytest.raises(ValueError, match="same columns"):
        weakiv.compare({"A": halves["Late"], "B": halves["Late"][:1]})
