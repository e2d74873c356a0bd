"""AKM and AKM0."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import weakiv
from tests.designs import quietly
from tests.macro_designs import regions

DATA, SHARES = regions(0)
DATA["z2"] = SHARES @ np.random.default_rng(1).normal(size=100)
GROUPS = np.arange(100) // 2
FORMULA = "y ~ w + [x ~ z]"


def fit(
    shares=SHARES, data=DATA, formula=FORMULA, method="2sls", groups=None, **options
):
    model = weakiv.IV.from_formula(formula, data, **options)
    return model.fit(method, "akm", {"shares": shares, "groups": groups})


def figures(res):
    return [res.params.x, res.bse.x, res.ar_test(0.8).statistic]


def literal(data, shares, instruments):
    weights, w = (
        data.weight.to_numpy(),
        np.c_[pd.get_dummies(data.state % 3), data.w].astype(float),
    )

    def coefs(a, b):
        return np.linalg.solve(a.T * weights @ a, a.T * weights @ b)

    y, x, z = (
        v - w @ coefs(w, v)
        for v in (data[c].to_numpy() for c in ("y", "x", instruments))
    )

    def variance(e):
        sums = (
            pd.DataFrame(coefs(shares, z) * (shares.T @ (weights * e))[:, None])
            .groupby(GROUPS)
            .sum()
        )
        return (sums.T @ sums).to_numpy()

    first = coefs(z, x)
    slope = first @ z.T @ (weights * x)
    beta, moment = first @ z.T @ (weights * y) / slope, z.T @ (weights * (y - 0.8 * x))
    s = moment @ np.linalg.solve(variance(y - 0.8 * x), moment)
    return [beta, np.sqrt(first @ variance(y - beta * x) @ first) / slope, s]


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
@pytest.mark.parametrize("effects", ["+ C(state % 3)", "| I(state % 3)"])
def test_the_formulas_with_weights_clusters_and_missing_rows(effects, instruments):
    data = DATA.assign(
        y=DATA.y.mask(DATA.index % 17 == 0), weight=DATA.weight * (DATA.index != 5)
    )
    formula = f"y ~ w + [x ~ {' + '.join(instruments)}] {effects}"
    res = fit(
        SHARES, data, formula, groups=GROUPS, weights="weight", subset="state != 7"
    )
    used = res.resid.index
    expected = literal(data.loc[used], SHARES[used], instruments)
    assert_allclose(figures(res), expected)
    assert_allclose(figures(pickle.loads(pickle.dumps(res))), expected)
    assert_allclose(
        res.ar_test(0.8).pvalue, stats.chi2.sf(expected[2], len(instruments))
    )
    totals = data.weight[used] @ SHARES[used]
    assert_allclose(res.effective_sectors, totals.sum() ** 2 / (totals @ totals))
    assert res.n_clusters == 50 and "Effective sectors" in str(res.summary(tests="ar"))


def test_every_kind_of_matrix_and_of_labels():
    expected, names = figures(fit(groups=GROUPS)), [f"s{j}" for j in range(100)]
    table, labels = pd.DataFrame(SHARES, columns=names), pd.Series(GROUPS, names)
    for res in (
        fit(sparse.coo_matrix(SHARES), groups=list(GROUPS)),
        fit(table, groups=labels.sample(frac=1, random_state=0)),
        fit(names, DATA.join(table), groups=labels.to_dict()),
        fit(np.c_[SHARES, np.zeros(300)], groups=[*GROUPS, 99]),
        fit(method="gmm", groups=GROUPS),
    ):
        assert_allclose(figures(res), expected)


def test_frequency_weights_are_repeated_rows():
    counts = 1 + DATA.index.to_numpy() % 3
    rows = DATA.index.repeat(counts)
    repeated = fit(SHARES[rows], DATA.loc[rows])
    assert_allclose(figures(fit(freq_weights=counts)), figures(repeated))


@pytest.mark.slow
def test_akm0_holds_its_level_where_clusters_fail():
    rejected = []
    for seed in range(150):
        data, shares = regions(seed, strength=0.3)
        clustered = weakiv.IV.from_formula(FORMULA, data).fit(
            "2sls", "cluster", {"groups": "state"}
        )
        rejected.append(
            [res.ar_test(1).reject for res in (fit(shares, data), clustered)]
        )
    ours, theirs = np.mean(rejected, axis=0)
    assert ours < 0.09 and theirs > 0.18


def test_designs_that_are_not_shift_share_get_a_warning():
    scale = DATA.weight.to_numpy()[:, None] / 2
    data = DATA.assign(z=DATA.z * scale[:, 0])
    with pytest.warns(weakiv.CovarianceWarning, match="add up to between.*Add the sum"):
        fit(SHARES * scale, data)
    assert fit(SHARES * scale, data, "y ~ w + weight + [x ~ z]").bse.x > 0
    with pytest.warns(weakiv.CovarianceWarning, match="not these shares times shocks"):
        fit(SHARES[::-1])
    with pytest.warns(weakiv.CovarianceWarning, match="effective sectors or clusters"):
        fit(groups=GROUPS // 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(None), "needs the shares"),
        (lambda: fit(SHARES.T), "transposed"),
        (lambda: fit(SHARES[:, 0]), "Pass a matrix"),
        (lambda: fit(np.c_[SHARES, SHARES[:, 3]]), "collinear.*Merge"),
        (lambda: fit(SHARES[:80], DATA[:80]), "more sectors than rows.*shock-level"),
        (lambda: fit(np.where(SHARES < 1e-9, np.nan, SHARES)), "fill in 0"),
        (lambda: fit(pd.DataFrame(SHARES)[::-1]), "index of shares differs"),
        (lambda: fit(groups=DATA.state), "not for each row"),
        (lambda: fit(groups="state"), "a cluster for each sector"),
        (lambda: fit().ar_test({"w": 0}), "a control has no robust test"),
        (lambda: fit(method="ujive"), "independent rows or one-way clusters"),
        (
            lambda: fit().model.fit(
                "2sls", "akm", {"shares": SHARES}, small_sample=True
            ),
            "no small",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        quietly(call)


def test_autor_dorn_and_hanson(read_data):
    data, long = read_data("adh2013.csv.gz"), read_data("adh2013_shares.csv.gz")
    shares = sparse.csr_array((long.share, (long.row, long.sector)))
    controls = "t2 + l_shind_manuf_cbp + l_sh_popedu_c + l_sh_popfborn + l_sh_empl_f"
    controls += " + l_sh_routine33 + l_task_outsource"
    formula = f"d_sh_empl ~ {controls} + [shock ~ IV] | division"
    with pytest.warns(weakiv.CovarianceWarning, match="no control holds their sum"):
        res = fit(
            shares,
            data,
            formula,
            groups=read_data("adh2013_sectors.csv").sic // 10,
            weights="weights",
        )
    # As in the vignette of the R package ShiftShareSE.
    found = [res.params.shock, res.bse.shock, *res.conf_set().hull]
    assert_allclose(found, [-0.7742267, 0.2403730, -1.6903240, -0.3893132], atol=5e-8)
    assert_allclose(res.ar_test().pvalue, 4.218033e-4, atol=5e-11)


def test_groups_are_matched_by_label():
    shuffled, right = (
        pd.Series(GROUPS).sample(frac=1, random_state=0),
        fit(groups=GROUPS).bse,
    )
    assert_allclose(fit(groups=shuffled.to_dict()).bse, right)
    numbered = pd.DataFrame(SHARES, columns=range(1, 101))
    assert_allclose(fit(numbered, groups=shuffled.rename(lambda j: j + 1)).bse, right)
    with pytest.raises(ValueError, match="another order"):
        fit(groups=shuffled)


def test_singletons_help_to_recover_the_shocks_however_the_effects_are_spelled():
    data, shares = regions(0)
    data["state"] = np.where(data.index < 20, 100 + data.index, data.state)
    absorbed, dummies = (
        quietly(
            weakiv.IV.from_formula(formula, data).fit, "2sls", "akm", {"shares": shares}
        )
        for formula in ("y ~ w + [x ~ z] | state", "y ~ w + C(state) + [x ~ z]")
    )
    assert absorbed.nobs == dummies.nobs - 20
    assert absorbed.bse["x"] == pytest.approx(dummies.bse["x"])
    assert_allclose(absorbed.conf_set().intervals, dummies.conf_set().intervals)


def test_shares_that_the_effects_absorb_are_refused():
    data, shares = regions(0, sectors=10)
    model = weakiv.IV.from_formula("y ~ [x ~ z] | state", data)
    with pytest.raises(ValueError, match="each sector and period is a shock"):
        model.fit("2sls", "akm", {"shares": shares[data.state]})
