"""Tables for a paper: their columns, their options and their formats."""

import csv
import io
import pickle
import re
import shutil
import subprocess

import pyfixest
import pytest
import statsmodels.formula.api as smf

import weakiv
from tests.designs import fit, panel, simulate
from weakiv._report.text import intervals

DATA = panel()
ODD = "=\N{GREEK CAPITAL LETTER DELTA}y \N{GREATER-THAN OR EQUAL TO} US$ per $100, 5% & x\u2081"


@pytest.fixture(scope="module")
def fits():
    return [
        fit(DATA, "HC1", f"y ~ w1 + [x ~ z1 + z2] {x}") for x in ("", "| a", "+ C(a)")
    ]


def test_columns_from_three_packages_agree(fits):
    columns = [
        fits[1].ols,
        smf.ols("y ~ w1 + x + C(a)", DATA).fit(cov_type="HC1"),
        pyfixest.feols("y ~ w1 + x | a", DATA, vcov="hetero"),
    ]
    options = {"keep": ["x", "w1"], "statistics": ["R-squared", "Observations"]}
    frame = weakiv.compare(columns, decimals=5, stars=True, **options).to_frame()
    assert list(frame.index) == [
        "x",
        "",
        "w1",
        "",
        "a effects",
        "R-squared",
        "Observations",
    ]
    assert (frame.nunique(axis=1) == 1).all()
    assert frame.iloc[0, 0] == f"{columns[1].params.x:.5f}***"


def test_labels_effects_rows_and_notes(fits):
    table = weakiv.compare(
        [fits[0].first_stage, *fits],
        "ar",
        "x",
        decimals=2,
        labels={
            "x": "Price",
            "z1": "Storm",
            "a": "Market",
            "unused": "Other",
            "z2": "",
        },
        model_labels=["First stage", "IV", "IV", "IV"],
        rows={"Mean": [None, 0.123, 4000, True]},
        notes="Made-up data.",
    )
    frame = pickle.loads(pickle.dumps(table)).to_frame()
    assert list(frame.loc["Market effects"]) == ["No", "No", "Yes", "Yes"]
    assert list(frame.loc["Mean"]) == ["", "0.12", "4000", "Yes"]
    assert list(frame.loc["Storm"]) == [
        f"{fits[0].first_stage.params.z1:.2f}",
        "",
        "",
        "",
    ]
    assert (frame.loc["Outcome"].iloc[0], frame.loc["Instruments"].iloc[1]) == (
        "Price",
        "Storm, z2",
    )
    assert frame.loc["AR 95% set"].iloc[1] == "[{:.2f}, {:.2f}]".format(
        *fits[0].conf_set("ar").hull
    )
    assert "Made-up data." in str(table)
    assert "Absorbed" in frame.index


def test_every_spelling_of_an_effect_is_a_yes():
    spellings = (
        "+ C(a)",
        '+ C(Q("a"))',
        "+ C(a, Sum)",
        "+ i(a)",
        "| a",
        "| a[w2]",
        "| a[[w2]]",
        "",
    )
    columns = [fit(DATA, spec=f"y ~ w1 + [x ~ z1 + z2] {x}").ols for x in spellings]
    jackknife = fit(DATA, "HC1", "y ~ C(a) + [x ~ z1 + z2 + z3]", "ujive")
    columns += [jackknife, pyfixest.feols("y ~ x + i(a) + C(a):w2", DATA)]
    frame = weakiv.compare(columns, "wald", keep="x").to_frame()
    assert "".join(x[0] for x in frame.loc["a effects"]) == "YYYYYYNNYY"
    assert "".join(x[0] for x in frame.loc["a slopes on w2"]) == "NNNNNYYNNY"


def test_a_tiny_error_is_not_negative_in_csv():
    res = fit(DATA.assign(x=1e7 * DATA.x), spec="y ~ [x ~ z1]").ols
    rows = list(csv.reader(io.StringIO(weakiv.compare([res], keep="x").to_csv())))
    assert float(rows[2][1]) == pytest.approx(res.bse.x, rel=5e-3)


def test_a_quantile_fit_shows_its_instruments():
    res = weakiv.QuantileIV.from_formula("y ~ [x ~ z1 + z2]", DATA).fit()
    frame = weakiv.compare([res], "wald", labels={"z1": "Storm"}).to_frame()
    assert frame.loc["Instruments"].item() == "Storm, z2"


def test_variables_with_value_labels():
    data = DATA.assign(w1=(DATA.w1 > 0).map({True: "Yes", False: "No"}))
    res = fit(data, "HC1", "y ~ w1 + [x ~ z1]")
    shown = weakiv.compare([res], "default", keep=["x", "w1"], labels={"w1": "Urban"})
    assert list(shown.to_frame().index[:4]) == ["x", "", "AR 95% set", "Urban: Yes"]
    assert "effects" not in str(weakiv.compare([res], "ar", keep="x"))


def test_notes_give_what_the_rows_leave_out(fits):
    small = fit(DATA, "cluster", small_sample=True)
    columns, options = [fits[0].first_stage, small], {"statistics": "Robust F"}
    table = weakiv.compare(columns, "ar", **options)
    words = " ".join(str(table).split())
    assert "HC1 in column 1; cluster" in words and "Tests: calibrated" in words
    assert table.to_frame().iloc[-1, 0] == f"{fits[0].first_stage.robust_f:.3g}"
    assert "errors" not in str(
        weakiv.compare(columns, "ar", own_notes=False, **options)
    )


def test_statistics_on_request(fits):
    frame = weakiv.compare(
        [fits[0].ols, fits[0]], "ar", statistics="J p-value"
    ).to_frame()
    assert list(frame.iloc[-1]) == ["", f"{fits[0].j_test().pvalue:.4f}"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": "xx"}, "Did you mean 'x'"),
        ({"labels": {"X": "Price"}}, "none of the models' names"),
        ({"model_labels": ["one"]}, "one for each"),
        ({"digits": 2, "decimals": 2}, "not both"),
        ({"stars": [5]}, "stars"),
        ({"statistics": "R squared"}, "Did you mean 'R-squared'"),
        ({"statistics": "Clusters"}, "No model has"),
        ({"rows": {"Mean": [1]}}, "3 values"),
    ],
)
def test_bad_options(fits, options, words):
    with pytest.raises(ValueError, match=words):
        weakiv.compare(fits, "ar", **options)


def test_csv_runs_no_formula_and_negates_no_error(fits, tmp_path):
    table = weakiv.compare(fits[:1], "ar", "x", labels={"x": ODD}, notes="@note")
    table.to_csv(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().decode("utf-8-sig") == table.to_csv()
    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert rows[1][0] == f"'{ODD}"
    assert float(rows[2][1]) == pytest.approx(fits[0].bse.x, rel=5e-3)
    assert ["'@note"] in rows


def test_html_opts_out_of_mathjax(fits):
    for shown in (
        weakiv.compare(fits[:1], "ar"),
        fits[0].conf_set("ar"),
        fits[0].ar_test(),
        weakiv.SVARIV.from_formula("x + y ~ z1", DATA[["x", "y", "z1"]], 1)
        .fit()
        .irf(1),
    ):
        assert shown._repr_html_().startswith(
            '<div class="tex2jax_ignore mathjax_ignore">'
        )


def test_numbers_in_a_latex_column_have_one_shape(fits):
    rows = {"a": [-12.5], "b": [0.25], "c": ["(100.125)"], "d": ["3.0**"]}
    latex = weakiv.compare([fits[0].ols], rows=rows).as_latex()
    cells = re.findall(r"^[abcd] & (.*) \\\\$", latex, re.MULTILINE)
    sides = [re.sub(r"\\phantom|[${}^]", "", x).split(".") for x in cells]
    assert len(cells) == 4
    assert len({(len(left), len(right)) for left, right in sides}) == 1


def test_a_label_needs_a_caption_and_plain_letters(fits):
    table = weakiv.compare([fits[0].ols])
    assert r"\caption{5\%}\label{tab:a_b}" in table.as_latex("5%", "tab:a_b")
    for caption, label in (None, "a"), ("A", "a}b"):
        with pytest.raises(ValueError, match="label"):
            table.as_latex(caption, label)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_fits_an_article(fits, tmp_path):
    weak = fit(simulate(3, f=1), "HC1")
    labels = {"x": ODD, "y": "A_very_long_name" * 5}
    tables = [
        weakiv.compare(
            [fits[0].ols, *[weak] * n], ["ar", "k"], labels=labels, stars=True
        )
        for n in (1, 2, 4, 9)
    ]
    body = "".join(x.as_latex(ODD, None) for x in [*tables, weak.summary(tests="k")])
    head = r"\documentclass[11pt]{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}{body}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0
    assert b"Overfull \\hbox" not in run.stdout


def test_a_sliver_prints_short_and_a_precise_set_long():
    assert intervals([(0.3, 0.3 + 1e-14)]).text == "[0.3000, 0.3000]"
    assert (
        intervals([(0.3, 0.3 + 1e-9), (1, 2)]).text
        == "[0.3000, 0.3000] U [1.000, 2.000]"
    )
    assert intervals([(100.001, 100.003)]).text == "[100.0010, 100.0030]"


def test_an_end_out_of_sight_is_hollow_and_an_infinite_one_solid(pyplot):
    def faces(res, xlim):
        lines = res.plot_conf_sets("ar", xlim=xlim).axes[0].lines
        return {x.get_mfc() == "white" for x in lines if x.get_marker() in ("<", ">")}

    assert faces(fit(simulate(0, f=50)), (0.99, 1.01)) == {True}
    assert faces(fit(simulate(0, f=0, rho=0)), None) == {False}


def test_a_joined_power_plot_keeps_its_level_and_names(pyplot):
    design = {
        "k": 3,
        "rho": 0.5,
        "concentration": 5,
        "alternatives": [0, 2],
        "alpha": 0.1,
    }
    curves = weakiv.power.iv_power(["ar"], **design)
    curves = curves.join(curves["AR"].rename("_mine"))
    ax = weakiv.power.plot_power(curves).axes[0]
    assert [x.get_text() for x in ax.get_legend().texts] == ["AR", "_mine", "level 0.1"]
    assert ax.get_xlabel().startswith(r"$(\beta")
    assert b"weakiv" not in pickle.dumps(curves)


def test_an_unbounded_region_leaves_room_for_the_others(card, pyplot):
    formula = "lwage ~ black + smsa + south + [educ + exper ~ nearc4 + nearc2 + age + fatheduc]"
    res = weakiv.IV.from_formula(formula, card).fit(cov_type="HC1")
    low, high = res.plot_conf_sets(["wald", "k"]).axes[0].get_xlim()
    assert not res.conf_set("k").is_bounded
    assert high - low < 15 * res.bse.educ
