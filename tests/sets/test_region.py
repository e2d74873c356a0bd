import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from tests.designs import fit, fit_growth, growth_data, panel, quietly
from weakiv import GMM, MinimumDistance, _work

BOUNDS = {"a": (-2, 2), "b": (-2, 2)}


def distance(equations, estimates, cov, bounds=BOUNDS):
    return quietly(
        MinimumDistance.from_formula(equations, (estimates, cov), bounds).fit
    )


@pytest.mark.parametrize("size", [0.3, 1e-5])
@pytest.mark.parametrize("correlation", [0, 0.995])
def test_an_ellipse_of_any_size(size, correlation):
    cov = size**2 * np.array([[1, correlation], [correlation, 1]])
    region = distance(["b1 = a", "b2 = b"], [0.31, -0.2], cov).conf_set("ar")
    c = stats.chi2.isf(0.05, 2)
    assert_allclose(
        region.volume_share, np.pi * c * np.sqrt(np.linalg.det(cov)) / 16, rtol=0.02
    )
    ends = (np.ravel(region.project("a").intervals) - 0.31) / size
    assert_allclose(ends, np.sqrt(c) * np.array([-1, 1]), rtol=1e-6)
    assert (region.n_pieces, region.touches_bounds, region.is_empty) == (
        1,
        False,
        False,
    )


def test_pieces_emptiness_and_bounds():
    split = distance(["b1 = a**2", "b2 = b"], [1, 1.9], 0.01 * np.eye(2)).conf_set(
        "cqlr"
    )
    assert (split.n_pieces, split.touches_bounds, split.is_bounded) == (2, True, True)
    assert len(split.project("a").intervals) == 2
    assert "cut off by bounds, in 2 pieces" in str(split)
    assert {"b": 1.9, "a": -1} in split
    assert (0, 1.9) not in split
    assert (1, 2.01) not in split
    empty = distance(
        ["b1 = a", "b2 = b", "b3 = b"], [0, 1, -1], 0.01 * np.eye(3)
    ).conf_set("ar")
    assert (str(empty), empty.volume, empty.project("a").is_empty) == ("empty", 0, True)


def test_three_parameters():
    bounds = BOUNDS | {"c": (-2, 2)}
    res = distance(["b1 = a", "b2 = b", "b3 = c"], [0, 0, 0], 0.04 * np.eye(3), bounds)
    radius = 0.2 * np.sqrt(stats.chi2.isf(0.05, 3))
    assert_allclose(res.conf_set("k").volume, 4 / 3 * np.pi * radius**3, rtol=0.02)
    assert_allclose(
        res.conf_set("ar", ["c", "a"], resolution=32).volume,
        np.pi * radius**2,
        rtol=0.02,
    )


@pytest.mark.parametrize("test", ["ar", "k", "clr", "pi", "cqlr", "ecs"])
def test_the_lattice_agrees_with_the_test(test):
    res = fit_growth(growth_data(1, n=120))
    region = res.conf_set(test, resolution=48)
    at = np.random.default_rng(0).integers(
        len(region._region.axes[1]) - 1, size=(2, 150)
    )
    at[0] %= len(region._region.axes[0])
    points = np.column_stack(
        [axis[i] for axis, i in zip(region._region.axes, at, strict=True)]
    )
    assert (
        region._region.accepted[tuple(at)] == (res.pvalue_curve(test, points) >= 0.05)
    ).all()
    assert region._region.accepted[tuple(at)].any()


def test_params_set_the_order_of_the_axes(pyplot):
    res = distance(["b1 = a", "b2 = b"], [1, -1], 0.01 * np.eye(2))
    region = res.conf_set("ar", ["b", "a"])
    assert (-1, 1) in region
    ax = region.plot().axes[0]
    assert ax.get_xlabel() == "b"
    assert ax.get_xlim()[0] < -1 < ax.get_xlim()[1] < 0
    assert len(res.plot_conf_sets(["wald", "ar", "k"]).axes) == 3
    assert len(res.plot_conf_sets(["ar", "k"], overlay=True).axes) == 1
    assert list(res.conf_sets(["wald", "ar"]).pieces) == [1, 1]


@pytest.mark.slow
def test_workers_change_no_answer():
    res = fit_growth(growth_data(1, n=120))
    one, two = (res.conf_set("cqlr", resolution=16, n_jobs=n) for n in (1, 2))
    assert_allclose(one._region.lattice.margins, two._region.lattice.margins, atol=1e-9)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_shows_on_a_terminal(monkeypatch, progress):
    res = distance(["b1 = a", "b2 = b"], [0, 0], np.eye(2))
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(_work, "_DELAY", 0)
    res.conf_set("ar", progress=progress)
    assert ("weakiv" in terminal.getvalue()) == progress


def test_an_interrupt_leaves_the_result_usable():
    calls = []

    def function(theta, phi):
        if calls and calls.pop():
            raise KeyboardInterrupt
        return phi - theta

    res = MinimumDistance(function, [0.0, 0.0], 0.1 * np.eye(2), BOUNDS).fit()
    calls += [True] + [False] * 500
    with pytest.raises(KeyboardInterrupt):
        res.conf_set("ar")
    assert_allclose(
        res.conf_set("ar").volume, 0.1 * np.pi * stats.chi2.isf(0.05, 2), rtol=0.01
    )


def test_a_thin_wald_ellipse():
    res = fit(panel(), spec="y ~ [x + I(x + 0.01 * x2) ~ z1 + z2 + z3]")
    half = (
        stats.chi2.isf(0.05, 2)
        if not res.use_t
        else 2 * stats.f.isf(0.05, 2, res.df_resid)
    )
    axes = np.sqrt(half * np.linalg.eigvalsh(res.cov_params().iloc[1:, 1:]))
    assert_allclose(res.conf_set("wald").volume, np.pi * axes.prod())


def test_an_empty_set_blames_the_bounds_too():
    res = distance(["b1 = a"], [9.0], [[1.0]], {"a": (-2, 2)})
    assert "bounds are too narrow" in str(res.summary(tests="ar"))


def test_a_slanted_region_has_one_volume_in_every_box():
    data = pd.DataFrame(
        np.random.default_rng(5).normal(size=(230, 5)),
        columns=["z1", "z2", "z3", "u", "v"],
    )
    data["x"] = data.z1 + data.v
    data = data.assign(y=data.x + 2 * data.u, near=data.x + 0.03 * data.z2)
    volumes = [
        GMM.from_formula("y - p * x - q * near ~ z1 + z2 + z3", data, box)
        .fit()
        .conf_set("ar")
        .volume
        for box in ({"p": (-x, x), "q": (-x, x)} for x in (50, 100, 200, 500, 1000))
    ]
    assert_allclose(volumes, volumes[0], rtol=0.02)


@pytest.mark.parametrize("top, share", [(2, 1), (1, 0.75)])
def test_two_thin_pieces_count_once_each_and_bounds_cut_them(top, share):
    cov = 1e-6 * np.array([[1, 0.999], [0.999, 1]])
    bounds = {"a": (-2, top), "b": (-2, 2)}
    region = distance(["b1 = abs(a)", "b2 = b"], [1, 0.3], cov, bounds).conf_set("ar")
    ellipse = np.pi * stats.chi2.isf(0.05, 2) * np.sqrt(np.linalg.det(cov))
    assert_allclose(region.volume, 2 * share * ellipse, rtol=0.02)
    assert (region.n_pieces, region.touches_bounds) == (2, share < 1)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["cqlr", "ecs"])
def test_a_costly_lattice_has_the_tests_own_verdicts(test):
    res = fit_growth(growth_data(1, n=400, f=30))
    region = res.conf_set(test, alpha=0.1)._region
    points = np.stack(np.meshgrid(*region.axes, indexing="ij"), axis=-1)
    accepted = region.accepted
    is_edge = ndimage.maximum_filter(accepted, 3) != ndimage.minimum_filter(accepted, 3)
    rng = np.random.default_rng(0)
    for chosen, share in (is_edge, 0.9), (~is_edge, 1):
        some = rng.choice(chosen.sum(), 150, replace=False)
        pvalues = region.test.over(region.process, points[chosen][some])
        assert np.mean((pvalues >= 0.1) == accepted[chosen][some]) >= share
