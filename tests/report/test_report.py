import numpy as np
import pytest
from numpy import inf

from tests.designs import fit, simulate
from weakiv import IV, ConfidenceSet

ODD = "a_b & <b>50%</b> $x^$"


def a_set(*pieces):
    return ConfidenceSet(pieces, "x", "K", 0.05)


def test_set_properties():
    cs = a_set((-0.54321, -0.24), (0.059, 0.34))
    assert f"{cs:.2}" == "[-0.54, -0.24] U [0.059, 0.34]"
    assert (0.1 in cs, 0 in cs, cs.is_bounded, cs.hull) == (
        True,
        False,
        True,
        (-0.54321, 0.34),
    )
    assert cs.length == pytest.approx(0.58421)
    assert (str(a_set()), a_set().is_empty, a_set().hull) == ("empty", True, None)


def test_set_formats():
    cs = a_set((-inf, -1e-9), (2, inf))
    assert cs.as_text(2) == "(-inf, -1.0e-09] U [2.0, inf)"
    assert cs.as_latex(2) == r"$(-\infty, -1.0 \times 10^{-9}] \cup [2.0, \infty)$"
    assert "&cup;" in cs.as_html()
    assert str(a_set((1.0000011, 1.0000032))) == "[1.0000011, 1.0000032]"


def test_the_summary_explains_odd_sets():
    unbounded, empty = "cannot pin the effect down", "restrictions are rejected"
    for design, said in (
        ({"f": 0}, [unbounded]),
        ({"f": 50, "invalid": 1}, [empty]),
        ({"f": 50}, []),
    ):
        words = " ".join(
            str(fit(simulate(3, **design), "HC1").summary(tests="ar")).split()
        )
        assert [note for note in (unbounded, empty) if note in words] == said


def test_the_summary_prints_the_attributes(data):
    res = fit(data, "HC1")
    printed = str(res.summary(0.1, null=1))
    for test in "wald", "ar", "k", "clr":
        assert str(res.conf_set(test, alpha=0.1)) in printed
    for part in (
        f"{res.clr_test(1).pvalue:.4f}",
        f"{res.first_stage.effective_f:#.4g}",
        "x = 1",
    ):
        assert part in printed


def test_names_stay_text(data, pyplot):
    res = IV(data.y, data.x.rename(ODD), data[["z1", "z2"]]).fit()
    for shown in res.summary(), res.conf_set(), res.ar_test(), res.first_stage:
        assert "<b>" not in shown._repr_html_()
        assert "&lt;b&gt;" in shown._repr_html_()
    assert r"a\_b \& \textless{}b\textgreater{}50\%" in res.summary().as_latex()
    for figure in res.plot_conf_sets(), res.plot_pvalues(), res.conf_set().plot():
        figure.canvas.draw()  # "$x^$" would fail as maths
        assert r"\$x^\$" in figure.axes[0].get_xlabel()


def test_unbounded_pieces_get_arrows(pyplot):
    _, ax = pyplot.subplots()
    assert a_set((-inf, -1), (2, inf)).plot(ax=ax) is ax.figure
    assert [x.get_marker() for x in ax.lines if x.get_marker() != "None"] == list(
        "<||>"
    )


def test_pvalue_curves_and_the_level(data, pyplot):
    res = fit(data)
    curve, level = res.plot_pvalues("k", alpha=0.1, xlim=(0, 2)).axes[0].lines
    assert np.allclose(curve.get_ydata(), res.pvalue_curve("k", curve.get_xdata()))
    assert list(level.get_ydata()) == [0.1, 0.1]
