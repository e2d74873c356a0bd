import csv
import io
import pickle
import shutil
import subprocess

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import weakiv
from tests.designs import TWO, fit, fit_growth, growth_data, panel, simulate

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


def labelled_data():
    data = simulate(0).assign(t=lambda d: d.index // 40, firm=lambda d: d.g)
    return data.assign(kind=np.array(["a:b", "c]d", "e, f"])[data.index % 3])


def rows_of(fits, **options):
    return weakiv.compare(fits, "wald", **options).to_frame()


def test_our_fits_state_their_terms_whatever_the_names_look_like():
    data = labelled_data()
    like_dummies = data[["w1", "w2"]].set_axis(["gdp[1990]", "gdp[2000]"], axis=1)
    instruments = data[["z1", "z2"]].set_axis(["rain, mm", "a:b"], axis=1)
    effects = data.t.rename("place:time")
    res = weakiv.IV(data.y, data.x, instruments, like_dummies, absorb=effects).fit()
    for same in res, pickle.loads(pickle.dumps(res)):
        table = rows_of(
            [same], keep="x", labels={"rain, mm": "Rain", "a": "No", "place": "No"}
        )
        assert table.loc["Instruments"].item() == "Rain, a:b"
        assert [x for x in table.index if "effects" in x] == ["place:time effects"]

    res = weakiv.IV.from_formula("y ~ kind + [x ~ z1]", data).fit()
    shown = rows_of([res], keep="kind", labels={"kind": "Kind"}).index
    assert {"Kind: c]d", "Kind: e, f"} <= set(shown)


def test_fits_of_linearmodels_and_any_of_statsmodels_stand_beside_ours():
    data = labelled_data()
    ours = weakiv.IV.from_formula("y ~ [x ~ z1] | firm", data).fit()
    theirs = IV2SLS.from_formula("y ~ 1 + C(firm) + [x ~ z1]", data).fit()
    panel = data.set_index(["firm", "t"])
    within = PanelOLS.from_formula("y ~ x + EntityEffects", panel).fit()
    durations = smf.phreg("t ~ x", data).fit()
    table = rows_of([ours, theirs, within, durations], keep="x")
    assert table.iloc[0, 0] == table.iloc[0, 1]
    assert table.loc["firm effects"].tolist() == ["Yes", "Yes", "Yes", "No"]
    assert set(table.loc["Observations"]) == {"240"}
    with pytest.raises(TypeError, match="not of builtins's dict"):
        weakiv.compare([ours, {}])


def test_a_users_own_cells_reach_a_spreadsheet_as_they_are():
    res = weakiv.IV.from_formula("y ~ [x ~ z1]", simulate(0, n=1200)).fit()
    table = weakiv.compare([res], rows={"Census": ["(1990)"], "Waves": ["1,234"]})
    for shown in table, pickle.loads(pickle.dumps(table)):
        rows = list(csv.reader(io.StringIO(shown.to_csv())))
        assert rows[0] == ["", "(1)"] and ["Observations", "1200"] in rows
        assert ["Census", "(1990)"] in rows and ["Waves", "1,234"] in rows


def test_names_may_be_typed_as_in_the_formula():
    formula = "y ~ lag(w1,1) + lag(w1,2) + [x ~ z1]"
    res = weakiv.IV.from_formula(formula, labelled_data(), unit="firm", time="t").fit()
    typed, printed = (
        res.wald_test(f"lag(w1,{gap}1) + lag(w1,{gap}2) = 0").pvalue
        for gap in ("", " ")
    )
    assert typed == printed
    assert res.conf_set("ar", "lag(w1,1)").param == "lag(w1, 1)"
    assert (
        rows_of([res], keep="lag(w1,2)", labels={"lag(w1,2)": "Older"}).index[0]
        == "Older"
    )
