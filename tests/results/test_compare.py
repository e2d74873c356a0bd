import shutil
import subprocess

import maketables
import pytest
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import weakiv
from tests.designs import TWO, fit, fit_growth, growth_data, panel

ODD = "a_b & <b>5%"


@pytest.fixture(scope="module")
def fits():
    data = panel().rename(columns={"w2": ODD})
    spec = f"y ~ w1 + Q('{ODD}') + [x ~ z1 + z2 + z3]"
    return {ODD: fit(data, spec=spec), "[FE]": fit(data, "cluster", f"{spec} | a")}


def test_the_table_holds_each_models_figures(fits):
    frame = weakiv.compare(fits, tests=["ar", "clr"], alpha=0.1).to_frame()
    assert list(frame.columns) == list(fits)
    for label, res in fits.items():
        assert frame.loc["CLR 90% set", label] == res.conf_set(
            "clr", alpha=0.1
        ).as_text(3)
        assert float(frame.loc["w1", label]) == pytest.approx(
            res.params["w1"], rel=5e-3
        )
    assert list(frame.loc["Absorbed"]) == ["", "a (30)"]


def test_unlike_models():
    models = [fit(panel(), spec=TWO), fit_growth(growth_data(0))]
    frame = weakiv.compare(models, "ar", params=["x2", "b"]).to_frame()
    assert frame.loc["b", "(1)"] == frame.loc["x2", "(2)"] == ""
    with pytest.raises(ValueError, match="Did you mean 'x2'"):
        weakiv.compare(models, params="x22")


def test_names_stay_text_in_html(fits):
    html = weakiv.compare(fits).as_html()
    assert "a_b &amp; &lt;b&gt;5%" in html
    assert "<b>" not in html


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(fits, tmp_path):
    body = weakiv.compare(fits).as_latex() + fits[ODD].summary(tests="k").as_latex()
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{body}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_other_table_makers(fits):
    models = list(fits.values())
    sets = [str(res.conf_set("ar")) for res in models]
    table = summary_col(
        models, info_dict={"AR set": lambda res: str(res.conf_set("ar"))}
    )
    assert [name[0] for name in table.tables[0].columns] == ["y", "y"]
    weakiv.register_stargazer()
    gazer = Stargazer(models)
    gazer.add_line("AR set", sets)
    made = maketables.ETable(models, custom_model_stats={"AR set": sets})
    for shown in (
        str(table),
        gazer.render_html(),
        gazer.render_latex(),
        made.df.to_string(),
    ):
        assert sets[1] in shown
        assert f"{models[0].params['x']:.2f}"[:3] in shown
    assert "GMM" in str(summary_col([fit_growth(growth_data(0))]))


def test_assumptions_and_sides_are_shown():
    res = fit(panel(), "HC1", TWO)
    assert "well identified" in str(weakiv.compare([res], "ar", nuisance="strong"))
    res, options = fit(panel()), {"tests": ["ar", "clr"], "alternative": "larger"}
    assert "CLR (larger) 95% set" in weakiv.compare([res], **options).to_frame().index
    assert list(res.conf_sets(**options).alternative) == ["two-sided", "larger"]


def test_an_estimate_shows_the_digits_that_its_error_resolves():
    data = panel()
    res = fit(data.assign(y=data.y + 1e4 * data.x))
    shown = float(weakiv.compare([res]).to_frame().loc["x", "(1)"])
    assert abs(shown - res.params["x"]) < res.bse["x"] / 2
