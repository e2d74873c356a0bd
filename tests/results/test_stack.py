"""Several fits as one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.system import IV3SLS

import weakiv
from tests.designs import quietly

UNITS, PERIODS = 40, 12
PLAIN = {"use_correction": False}
# Each covariance of the fits, with that of the two equations in one long table.
KINDS = {
    "HC0": ("HC0", {}, "cluster", {"groups": "row"}),
    "cluster": ("cluster", {"groups": "firm"}) * 2,
    "two-way": ("cluster", {"groups": ["firm", "year"]}) * 2,
    "crossed": ("cluster", {"groups": "firm^late"}) * 2,
    "driscoll-kraay": ("driscoll-kraay", {"maxlags": 2, "time": "year"}) * 2,
    "ewc": ("driscoll-kraay", {"kernel": "ewc", "cosines": 9, "time": "year"}) * 2,
    "conley": ("conley", {"lat": "lat", "lon": "lon", "cutoff": 60}) * 2,
}
ROWS = {
    "same": ("year > 0", "year > 0"),
    "overlapping": ("w < 1", "z2 > -1"),
    "separate": ("w < 0", "w >= 0"),
}


def panel(seed=0, strength=0.5):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    z1, z2, w, u, v, e = (
        rng.normal(size=(6, len(firm))) + rng.normal(size=(6, UNITS))[:, firm] / 2
    )
    x = strength * (z1 + z2) + u + v
    data = {
        "y1": x + w + u * np.exp(z1 / 4),
        "y2": 0.8 * x + u + e,
        "x": x,
        "z1": z1,
        "z2": z2,
    }
    data |= {
        "w": w,
        "firm": [f"f{j}" for j in firm],
        "year": 2000 + year,
        "late": year > 5,
    }
    data |= {
        "lat": rng.uniform(40, 50, UNITS)[firm],
        "lon": rng.uniform(0, 9, UNITS)[firm],
    }
    return pd.DataFrame(data).assign(
        row=range(len(firm)), weight=rng.uniform(1, 3, len(firm))
    )


def iv(data, outcome="y1", cov_type="HC0", cov_kwds=None, built=None, **options):
    model = weakiv.IV.from_formula(
        f"{outcome} ~ w + [x ~ z1 + z2]", data, **built or {}
    )
    return quietly(model.fit, cov_type=cov_type, cov_kwds=cov_kwds, **options)


def at_once(first, second, cov_type, cov_kwds, **options):
    long = pd.concat(
        [first.assign(y=first.y1, a=1, b=0), second.assign(y=second.y2, a=0, b=1)]
    )
    formula = "y ~ 0 + a + b + a:w + b:w + [a:x + b:x ~ a:z1 + a:z2 + b:z1 + b:z2]"
    model = weakiv.IV.from_formula(formula, long.reset_index(drop=True), **options)
    return quietly(model.fit, cov_type=cov_type, cov_kwds=cov_kwds | PLAIN)


def assert_same(stacked, system):
    names = ["a", "a:w", "a:x", "b", "b:w", "b:x"]
    places = [list(system.params.index).index(x) for x in names]
    assert np.allclose(stacked.params, system.params[names])
    assert np.allclose(
        stacked._cov.estimate, system._cov.estimate[np.ix_(places, places)], 1e-7, 1e-12
    )
    for test in "ar", "k":
        ours, theirs = (x.test(test, [1.1, 0.7]).pvalue for x in (stacked, system))
        assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_system_estimated_at_once(kind, rows):
    data, (cov_type, own, *long) = panel(), KINDS[kind]
    first, second = (data.query(x) for x in ROWS[rows])
    own, built = own and own | PLAIN, {"weights": "weight"}
    fits = {
        "a": iv(first, "y1", cov_type, own, built),
        "b": iv(second[::-1], "y2", cov_type, own, built),
    }
    stacked = weakiv.stack(fits)
    assert_same(stacked, at_once(first, second, *long, **built))
    back = pickle.loads(pickle.dumps(stacked))
    assert np.allclose(back.cov_params(), stacked.cov_params())
    assert back.ar_test([1, 1]).pvalue == pytest.approx(stacked.ar_test([1, 1]).pvalue)


@pytest.mark.parametrize("built", [{}, {"time": "row"}])
def test_under_hac_it_is_driscoll_and_kraays_system(built):
    data, lags = panel(), {"maxlags": 3}
    first, second = data[:400], data[50:]
    fits = {
        "a": iv(first, "y1", "HAC", lags, built),
        "b": iv(second, "y2", "HAC", lags, built),
    }
    assert_same(
        weakiv.stack(fits),
        at_once(first, second, "driscoll-kraay", lags | {"time": "row"}),
    )


def test_in_a_panel_hac_links_the_fits_within_units():
    data, built = panel(), {"unit": "firm", "time": "year"}
    first, second = (
        data[:400],
        data[50:].sample(frac=1, random_state=0).reset_index(drop=True),
    )
    lags = {"maxlags": 2}
    fits = {
        "a": iv(first, "y1", "HAC", lags, built),
        "b": iv(second, "y2", "HAC", lags, built),
    }
    # Far apart on one line of time, the units are independent.
    lined = (
        x.assign(t=100 * x.firm.str[1:].astype(int) + x.year) for x in (first, second)
    )
    first, second = lined
    scores = np.zeros((7000, 2))
    for j, (fit, rows) in enumerate(zip(fits.values(), (first, second), strict=True)):
        z, x = (
            sm.add_constant(rows[own]).to_numpy()
            for own in (["w", "z1", "z2"], ["w", "x"])
        )
        scores[rows.t, j] = np.linalg.pinv(z @ np.linalg.pinv(z) @ x)[-1] * fit.resid
    expected = sum(
        (1 - abs(j) / 3) * scores[:, 0] @ np.roll(scores[:, 1], j) for j in range(-2, 3)
    )
    assert weakiv.stack(fits).cov_params().loc["a_x", "b_x"] == pytest.approx(expected)


def test_homoskedastic_fits_are_linearmodels_system():
    data = panel()
    ours = weakiv.stack({x: iv(data, x, "nonrobust") for x in ("y1", "y2")})
    equations = {x: f"{x} ~ 1 + w + [x ~ z1 + z2]" for x in ("y1", "y2")}
    theirs = IV3SLS.from_formula(equations, data).fit(
        method="ols", cov_type="unadjusted", debiased=True
    )
    assert np.allclose(
        ours.cov_params(), theirs.cov.loc[ours.params.index, ours.params.index]
    )


def test_each_fit_keeps_its_errors_when_bandwidths_differ():
    data = panel()
    fits = {
        x: iv(data, x, "HAC", {"maxlags": lags})
        for x, lags in {"y1": 1, "y2": 8}.items()
    }
    stacked = weakiv.stack(fits)
    assert np.allclose(stacked.bse, np.r_[fits["y1"].bse, fits["y2"].bse])
    assert "maxlags=8" in str(stacked.summary(tests="ar"))


@pytest.mark.parametrize("small_sample", [False, True])
def test_a_difference_of_outcomes_is_as_if_it_were_the_outcome(small_sample):
    data, options = panel(), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    options |= {"small_sample": small_sample}
    stacked = weakiv.stack({x: iv(data, x, **options) for x in ("y1", "y2")})
    gap, by_hand = stacked.derived(gap="y1_x - y2_x"), iv(data, "I(y1 - y2)", **options)
    assert gap.small_sample == small_sample
    assert (gap.params.gap, gap.bse.gap) == pytest.approx(
        (by_hand.params.x, by_hand.bse.x)
    )
    ours, theirs = gap.conf_set("k", nuisance="strong"), by_hand.conf_set("k")
    near = [
        next(x for x in y.intervals if x[0] < gap.params.gap < x[1])
        for y in (ours, theirs)
    ]
    assert near[0] == pytest.approx(near[1], abs=0.5 * gap.bse.gap)


def test_the_ratio_of_the_reduced_form_to_the_first_stage_has_the_ar_set():
    model = weakiv.IV.from_formula("y1 ~ w + [x ~ z1]", panel(strength=0.15))
    res = model.fit(cov_type="HC1", residuals="reduced_form")
    stacked = weakiv.stack(
        {"top": res.reduced_form, "bottom": res.first_stage.regression()}
    )
    for null in 0, 1.5:
        ours = stacked.ar_test(f"top_z1 = {null} * bottom_z1", nuisance="strong")
        assert ours.pvalue == pytest.approx(res.ar_test(null).pvalue)


def gmm(data, outcome):
    formula = f"{outcome} - b * x - c - g * w ~ w + z1 + z2"
    return weakiv.GMM.from_formula(formula, data, dict.fromkeys("cgb", (-3, 3)))


def test_gmm_stacks_as_the_same_linear_model_does():
    data, options = panel(), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    first = iv(data[:400], "y1", **options)
    ours = weakiv.stack(
        {"a": first, "b": gmm(data[30:], "y2").fit("onestep", **options)}
    )
    theirs = weakiv.stack({"a": first, "b": iv(data[30:], "y2", **options)})
    assert np.allclose(ours.cov_params(), theirs.cov_params(), 1e-5)
    null = {"a_x": 1.1, "b_b": 0.7}
    expected = theirs.ar_test([1.1, 0.7]).statistic
    assert ours.ar_test(null, nuisance="strong").statistic == pytest.approx(
        expected, rel=0.05
    )
    gap = pickle.loads(pickle.dumps(ours)).derived(gap="a_x - b_b")
    assert gap.clr_test(gap.params.gap).pvalue > 0.5 > 0.01 > gap.clr_test(1.5).pvalue


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC3"},
        {"cov_type": "cluster"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        {},
    ],
)
def test_statsmodels_ols_stacks_as_ours_does(options):
    data = panel().assign(y2=lambda x: x.y2.mask(x.row > 450))
    ours, theirs = {"cov_type": "nonrobust"} | options, dict(options)
    if options.get("cov_type") == "cluster":
        data["firm"] = data.row // PERIODS
        ours["cov_kwds"], theirs["cov_kwds"] = (
            {"groups": "firm"},
            {"groups": data.firm[:451]},
        )
    first = iv(data, "y1", **ours)
    found = weakiv.stack({"a": first, "b": smf.ols("y2 ~ w + x", data).fit(**theirs)})
    expected = weakiv.stack({"a": first, "b": iv(data, "y2", **ours).ols})
    assert np.allclose(
        pickle.loads(pickle.dumps(found)).cov_params(), expected.cov_params()
    )


@pytest.mark.parametrize(
    "kind", [smf.logit, smf.probit, smf.poisson, smf.glm, smf.mnlogit]
)
def test_a_likelihood_fit_comes_by_its_scores(kind):
    data = panel()
    data["d"] = 1 * (data.y2 > 0) + (kind is smf.mnlogit) * (data.y1 > 1)
    model = kind("d ~ w + z1", data)
    plain, robust = model.fit(disp=0), model.fit(disp=0, cov_type="HC0")
    stacked = weakiv.stack({"a": plain, "b": robust})
    size, errors = plain.params.size, np.ravel(robust.bse)
    assert np.allclose(stacked.bse, np.tile(errors, 2))
    assert np.allclose(np.diag(stacked.cov_params(), size), errors**2)
    assert "allow for heteroskedasticity" in " ".join(
        str(stacked.summary(tests="wald")).split()
    )


def test_frequency_weights_are_repeated_rows():
    data = panel().assign(copies=lambda x: 1 + x.row % 3)
    long = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    for cov_type in "nonrobust", "HC1":
        ours = weakiv.stack(
            {
                x: iv(data, x, cov_type, built={"freq_weights": "copies"})
                for x in ("y1", "y2")
            }
        )
        theirs = weakiv.stack({x: iv(long, x, cov_type) for x in ("y1", "y2")})
        assert np.allclose(ours.cov_params(), theirs.cov_params())
        assert ours.ar_test([1, 1]).pvalue == pytest.approx(
            theirs.ar_test([1, 1]).pvalue
        )
    with pytest.raises(ValueError, match="other freq_weights"):
        weakiv.stack({"a": iv(data), "b": iv(data, built={"freq_weights": "copies"})})


def test_independent_fits_keep_their_own_covariances():
    first = iv(panel(1), cov_type="cluster", cov_kwds={"groups": "firm"})
    second = gmm(panel(2), "y2").fit()
    stacked = weakiv.stack({"a": first, "b": second}, independent=True)
    assert not stacked.cov_params().iloc[:3, 3:].any(axis=None)
    null = {"c": 0, "g": 0, "b": 0.7}
    total = first.ar_test(1.1).statistic + second.ar_test(null).statistic
    found = stacked.ar_test({"a_x": 1.1} | {f"b_{name}": x for name, x in null.items()})
    assert found.statistic == pytest.approx(total)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[12:].reset_index(drop=True),
        lambda x: x.sort_values("w").reset_index(drop=True),
        lambda x: x.set_index("firm"),
        lambda x: x.set_index(["firm", "year"]),
        lambda x: x.set_index(x.row.rename("id") + 1000),
        lambda x: x[12:].to_dict("list"),
    ],
)
def test_it_asks_when_it_cannot_match_the_rows(change):
    data = panel()
    fits = {"a": iv(data), "b": iv(change(data), "y2")}
    with pytest.raises(ValueError, match=r"Cannot tell which rows.*independent=True"):
        weakiv.stack(fits)
    assert weakiv.stack(fits, independent=True).cov_params().loc["a_x", "b_x"] == 0


def test_clusters_and_dates_need_no_index():
    data, timed = panel(), {"unit": "firm", "time": "year"}
    moved = data[12:].sort_values("w").reset_index(drop=True)
    for options in (
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"built": timed},
    ):
        ours, theirs = (
            weakiv.stack({"a": iv(data, **options), "b": iv(x, "y2", **options)})
            for x in (moved, data[12:])
        )
        assert np.allclose(ours.cov_params(), theirs.cov_params())


def test_dates_that_never_meet_are_not_taken_for_separate_rows():
    first, second = (
        panel().set_index(pd.date_range("1980", periods=480, freq=x))
        for x in ("MS", "ME")
    )
    with pytest.raises(ValueError, match="none is in both"):
        weakiv.stack({"a": iv(first), "b": iv(second, "y2")})


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda x: iv(x), "same cov_type"),
        (lambda x: iv(x, "y2", "cluster", {"groups": "year"}), "different labels"),
        (
            lambda x: iv(x.set_index(x.row + 900), "y2", "cluster", {"groups": "year"}),
            "goes by",
        ),
        (lambda x: iv(x, method="ujive"), "no score for each row"),
        (lambda x: smf.quantreg("y1 ~ w", x).fit(), "no score for each row"),
    ],
)
def test_fits_that_do_not_go_together_are_refused(second, message):
    data = panel()
    first = iv(data, "y1", "cluster", {"groups": "firm"})
    with pytest.raises(ValueError, match=message):
        weakiv.stack({"a": first, "b": second(data)})


def test_it_goes_into_tables_and_second_steps():
    data = panel()
    stacked = weakiv.stack({"wages": iv(data), "hours": iv(data, "y2")})
    assert "matched by index" in str(stacked.summary(tests="ar"))
    assert "hours_x" in str(weakiv.compare([stacked], tests="ar"))
    res = weakiv.MinimumDistance.from_formula(
        "wages_x - hours_x = d", stacked, {"d": (-2, 2)}
    ).fit()
    assert res.bse.d == pytest.approx(stacked.derived(d="wages_x - hours_x").bse.d)


def shuffled(data):
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def of_series(data, outcome):
    return weakiv.IV(data[outcome], data.x, data.z1, data.w).fit(cov_type="HC0")


def of_statsmodels(data, outcome):
    return sm.OLS(data[outcome], sm.add_constant(data[["x", "w"]])).fit()


def by_codes(data, outcome):
    groups = {"groups": pd.factorize(data.firm)[0]}
    return iv(data, outcome, "cluster", groups)


def by_year(data, outcome):
    return iv(data, outcome, built={"unit": "firm", "time": "year"})


@pytest.mark.parametrize(
    ("fit", "change"),
    [
        (of_series, shuffled),
        (of_statsmodels, shuffled),
        (lambda x, y: iv(x.rename_axis("obs"), y), shuffled),
        (iv, lambda x: x.set_axis(x.index + 1000)),
        (by_codes, lambda x: x[x.firm != "f30"]),
        (by_codes, lambda x: x[x.firm != "f30"].reset_index(drop=True)),
        (by_year, lambda x: x.assign(year=x.year - 1)),
        (by_year, lambda x: shuffled(x.assign(firm=x.firm.str[1:].astype(int)))),
    ],
)
def test_the_same_rows_under_other_labels_are_not_taken_for_separate(fit, change):
    data = panel()
    with pytest.raises(ValueError, match="Cannot tell"):
        weakiv.stack({"a": fit(data, "y1"), "b": fit(change(data), "y2")})


def test_separate_rows_may_share_an_instrument():
    data = panel()
    data["z2"] = np.tile(data.z2[:240], 2)
    both = weakiv.stack({"a": iv(data[:240]), "b": iv(data[240:])})
    assert both.cov_params().loc["a_x", "b_x"] == 0


def test_projections_without_time_go_by_their_index():
    data = panel().assign(t=range(480))
    data.index = pd.period_range("1900Q1", periods=480, freq="Q")

    def stacked(**timed):
        fits = (
            weakiv.LPIV.from_formula("y1 ~ [x ~ z1]", x, 1, **timed).fit().response(2)
            for x in (data, data[20:])
        )
        return weakiv.stack(dict(zip("ab", fits, strict=True))).cov_params()

    assert np.allclose(quietly(stacked), quietly(lambda: stacked(time="t")))


def test_a_singular_covariance_keeps_its_errors():
    options = {"time": "year", "kernel": "ewc", "cosines": 5}
    fits = {
        name: weakiv.IV.from_formula("y1 ~ C(firm) + [x ~ z1]", panel(), subset=rows)
        for name, rows in {"a": None, "b": "year > 2002"}.items()
    }
    for name, model in fits.items():
        fits[name] = quietly(model.fit, "2sls", "driscoll-kraay", options)
    both = quietly(weakiv.stack, fits)
    assert np.allclose(both.bse[["a_x", "b_x"]], [x.bse.x for x in fits.values()])


def test_statsmodels_two_way_clusters_keep_their_corrections():
    data = panel()
    groups = np.column_stack([pd.factorize(data.firm)[0], data.year])
    fit = smf.ols("y1 ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": groups})
    both = quietly(weakiv.stack, {"a": fit, "b": fit})
    assert np.allclose(both.cov_params().iloc[:2, 2:], fit.cov_params())
