"""The coefficient plot, and several sets or regions on one Axes."""

import pickle
from math import inf

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import weakiv
from tests.designs import TWO, fit, two_regressors
from weakiv import ConfidenceSet


def bars(ax):
    """Return the horizontal lines from the top down, each as its two ends."""
    lines = [
        x for x in ax.lines if len(x.get_xdata()) == 2 and not np.ptp(x.get_ydata())
    ]
    return [list(x.get_xdata()) for x in sorted(lines, key=lambda x: x.get_ydata()[0])]


def test_the_coefficient_plot_draws_the_tables_figures(data, pyplot):
    res, other = fit(data), smf.ols("y ~ x", data).fit()
    table = weakiv.compare(
        {"$a$": other, "IV": res}, "clr", alpha=0.1, labels={"x": "Price"}
    )
    (ax,) = pickle.loads(pickle.dumps(table)).plot().axes
    expected = [
        other.conf_int(0.1).loc["x"],
        res.conf_int(0.1).loc["x"],
        *res.conf_set("clr", alpha=0.1).intervals,
    ]
    assert_allclose(bars(ax), expected)
    dots = [x.get_xdata()[0] for x in ax.lines if x.get_marker() == "o"]
    assert_allclose(dots, [other.params["x"], res.params["x"]])
    assert [x.get_text() for x in ax.get_yticklabels()] == [r"\$a\$", "IV"]
    assert ax.get_xlabel() == "Price"
    assert len(table.plot(["x", "w1"]).axes) == 2
    weakiv.compare({"More": res}, "ar", alpha=0.1, labels={"x": "Price"}).plot(ax=ax)
    assert [x.get_text() for x in ax.get_yticklabels()][1:] == ["IV", "More"]
    with pytest.raises(ValueError, match="another kind of plot"):
        res.conf_set().plot(ax=ax)
    with pytest.raises(ValueError, match="no row for 'z9'"):
        table.plot("z9")


def test_sets_on_one_axes_get_rows_and_stay_in_view(pyplot):
    _, ax = pyplot.subplots()
    ConfidenceSet(((0, inf),), "x", "AR", 0.05).plot(ax=ax, label="_first")
    ConfidenceSet(((5, 9),), "x", "AR", 0.1).plot(ax=ax, color="black")
    low, high = ax.get_xlim()
    assert low < 0 and high > 9 and bars(ax) == [[0, high], [5, 9]]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["_first (95%)", "AR (90%)"]
    assert ax.lines[-1].get_color() == "black"
    ax.clear()
    ConfidenceSet(((1, 2),), "x", "AR", 0.05).plot(ax=ax)
    assert bars(ax) == [[1, 2]]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_regions_on_one_axes_stay_in_view_and_clear_of_the_legend(layout, pyplot):
    data = two_regressors(0)
    fits = [fit(x, spec=TWO) for x in (data, data.eval("y = y + 30 * x"))]
    figure, ax = pyplot.subplots(layout=layout)
    for res, label in zip(fits, "ab", strict=True):
        res.conf_set("wald").plot(ax=ax, label=label)
    figure.canvas.draw()
    low, high = ax.get_xlim()
    assert all(low < res.params["x"] < high for res in fits)
    legend = ax.get_legend()
    assert [x.get_text()[:2] for x in legend.get_texts()] == ["a:", "b:"]
    assert len({x.get_color() for x in legend.get_lines()}) == 2
    box = legend.get_window_extent()
    assert box.y0 >= 0 and box.y1 < ax.xaxis.label.get_window_extent().y0
    with pytest.raises(ValueError, match="same order"):
        fits[0].conf_set("wald", fits[0]._tested[::-1]).plot(ax=ax)
