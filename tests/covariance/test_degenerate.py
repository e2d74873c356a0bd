"""A covariance that cannot see the noise must not pass for strength."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import literal
from tests.designs import quietly
from weakiv import (
    GMM,
    IV,
    CovarianceWarning,
    QuantileIV,
    UnavailableError,
    WeakIVWarning,
    compare,
)


def words(shown):
    return " ".join(str(shown).split())


def judges(n=1200, count=40):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["w", "x", "y", "z"])
    judge = rng.integers(count, size=n)
    return data.assign(judge=judge, court=judge // 2, day=rng.integers(50, size=n))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + [x ~ C(judge)]",
        "y ~ w + [x ~ C(judge)] | day",
        "y ~ w + [x ~ C(judge)] | court",  # each instrument is in two clusters
        "y ~ w + C(court) + [x ~ C(judge)]",
        "y ~ [x ~ I(z * (judge == 0)) + I(z * (judge == 1))] | judge",
    ],
)
@pytest.mark.parametrize("groups", ["judge", ["judge", "day"]])
def test_instruments_inside_clusters(formula, groups):
    model = quietly(IV.from_formula, formula, judges())
    with pytest.warns(CovarianceWarning) as told:
        res = model.fit("2sls", "cluster", {"groups": groups}, residuals="reduced_form")
    assert "within single clusters" in str(told[0].message)
    first = res.first_stage
    for name in (
        "robust_f",
        "effective_f",
        "kleibergen_paap",
        "sanderson_windmeijer",
        "bse",
    ):
        with pytest.raises(UnavailableError, match="finer clusters"):
            getattr(first, name)
    with pytest.raises(UnavailableError, match="finer clusters"):
        res.ar_test()
    assert first.f == model.fit().first_stage.f
    for shown in res.summary(), first, compare([res]):
        assert "are withheld" in words(shown) and "Effective F" not in words(shown)


@pytest.mark.parametrize("cov", ["HC0", "HC1", "HC2", "HC3", "HAC"])
@pytest.mark.parametrize("alone", [[7], [7, 9]])
def test_judges_with_one_case(cov, alone):
    data = judges(count=10)
    data.loc[alone, "judge"] = np.add(alone, 50)
    model = IV.from_formula("y ~ w + [x ~ C(judge)]", data)
    with pytest.warns(CovarianceWarning, match="labelled '7'.* leverage 1"):
        res = model.fit(cov_type=cov, residuals="reduced_form")
    for figure in res.ar_test, lambda: res.first_stage.robust_f:
        with pytest.raises(UnavailableError, match="leverage 1"):
            figure()
    assert 0.3 < res.first_stage.effective_f < 3


def test_judges_who_never_vary_have_no_robust_f():
    data = judges(count=10).assign(x=lambda d: (d.x > 0) * (d.judge > 1))
    first = IV.from_formula("y ~ [x ~ C(judge)]", data).fit(cov_type="HC1").first_stage
    with pytest.raises(UnavailableError, match="fit their rows exactly"):
        _ = first.robust_f


def test_one_treated_cluster_has_no_standard_error_to_trust():
    model = IV.from_formula(
        "y ~ [x ~ I((judge == 0) * (day > 25))] | judge + day", judges()
    )
    with pytest.warns(CovarianceWarning) as told:
        model.fit(cov_type="cluster", cov_kwds={"groups": "judge"})
    assert "standard errors are far too small" in str(told[-1].message)


def visible_shares(res):
    design = res._design
    return np.linalg.eigvalsh(res._system.sight.mean(design.basis[:, design.z]))


def test_the_visible_share_is_the_mean_of_the_estimate():
    data = judges(300, 6).assign(
        day=lambda d: d.day % 5, weight=lambda d: 1 + d.day % 3 + d.court
    )
    data["other"] = data.w * np.where(data.judge == 2, 4, 1)
    model = IV.from_formula("y ~ [x ~ z + other] | day", data, weights="weight")
    options = {"groups": "judge", "use_correction": False}
    seen = visible_shares(quietly(model.fit, "2sls", "cluster", options))
    root = np.sqrt(data[["weight"]].to_numpy())
    w = np.eye(5)[data.day] * root
    z = np.linalg.qr(literal.residualize(data[["z", "other"]].to_numpy() * root, w))[0]
    same = np.equal.outer(data.judge.to_numpy(), data.judge.to_numpy())
    shares = np.linalg.eigvalsh(
        z.T @ (same * literal.residualize(np.eye(300), np.c_[w, z])) @ z
    )
    assert_allclose(seen, shares)


@pytest.mark.parametrize("cov_type, power", [("HC0", 1), ("HC2", 0), ("HC3", -1)])
def test_the_visible_share_of_rows_counts_effects_and_deflation(cov_type, power):
    data = judges(60).assign(unit=np.arange(60) // 3, z=lambda d: d.z**3)
    res = quietly(IV.from_formula("y ~ [x ~ z] | unit", data).fit, "2sls", cov_type)
    basis = np.linalg.qr(np.c_[np.eye(20)[data.unit], data.z])[0]
    share = basis[:, -1] ** 2 @ (1 - np.sum(basis**2, axis=1)) ** power
    assert_allclose(visible_shares(res), share)


@pytest.mark.parametrize("cov_type", ["HAC", "driscoll-kraay"])
def test_an_instrument_that_is_a_spell_shorter_than_the_kernel(cov_type):
    rows = 1 if cov_type == "HAC" else 3
    data = judges(120).assign(t=np.arange(120) // rows)
    data["spell"] = data.t.isin([20, 21]) * 1.0
    options = {"maxlags": 8} | ({} if rows == 1 else {"time": "t"})
    with pytest.warns(CovarianceWarning) as told:
        res = IV.from_formula("y ~ w + [x ~ spell]", data).fit(
            "2sls", cov_type, options
        )
    assert "spells no longer than maxlags" in str(told[0].message)
    with pytest.raises(UnavailableError, match="maxlags"):
        _ = res.first_stage.effective_f
    basis = np.linalg.qr(data.assign(one=1)[["one", "w", "spell"]])[0]
    kernel = np.maximum(1 - np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2)) / 9, 0)
    share = basis[:, 2] @ (kernel * (np.eye(120) - basis @ basis.T)) @ basis[:, 2]
    assert_allclose(res._system.visibility.least, share)


def test_nonlinear_models_with_an_instrument_inside_one_cluster():
    data = judges(400, 30).assign(first=lambda d: 1.0 * (d.judge == 0))
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "judge"}}
    bounds = {"a": (-9, 9), "b": (-9, 9)}

    def models(z):
        yield GMM.from_formula(f"y - a - b * x ~ {z}", data, bounds)
        yield QuantileIV.from_formula(f"y ~ [x ~ {z}]", data, {"x": (-9, 9)})

    for model in models("first + z"):
        with pytest.warns(CovarianceWarning, match="within single clusters"):
            res = model.fit(**clusters)
        assert "single clusters" in words(res.summary(tests="wald"))
    for model in models("w + z"):
        assert not quietly(model.fit, **clusters)._troubles


def test_centring_many_moments_on_few_clusters():
    model = GMM.from_formula("y - b * x ~ C(day % 12)", judges(400, 30), {"b": (-9, 9)})
    with pytest.warns(CovarianceWarning, match="12 moments on 30 independent units"):
        model.fit("cue", "cluster", {"groups": "judge"}, center=True)


def strong(groups, k, seed=0):
    rng, labels = np.random.default_rng(seed), np.arange(10 * groups) // 10
    z, (v, e) = rng.normal(size=(groups, k))[labels], rng.normal(size=(2, len(labels)))
    model = IV(z.sum(axis=1) + 1.5 * v + e, z.sum(axis=1) + v, z)
    return quietly(model.fit, cov_type="cluster", cov_kwds={"groups": labels})


def test_the_summary_gives_the_true_cause_of_an_unbounded_set():
    res = strong(30, 12)
    assert not res.conf_set("ar").is_bounded and res.first_stage.effective_f > 100
    for shown in res.summary(tests="ar"), compare([res], "ar"):
        assert "not from weak instruments" in words(shown)
        assert "cannot exceed the number of clusters or periods, 30" in words(shown)
        assert "cannot pin" not in words(shown)
    noise = IV.from_formula("y ~ [x ~ z]", judges()).fit(cov_type="HC1")
    assert "cannot pin the effect down" in words(noise.summary(tests="ar"))


def test_a_test_that_can_never_reject_says_so():
    res = strong(12, 7)
    assert res.pvalue_curve("ar", np.linspace(-99, 99, 999)).min() > 0.05
    for shown in (
        res.ar_test(),
        repr(res.conf_set("ar")),
        res.summary(),
        res.ar_test({"Intercept": 0}),
    ):
        assert "can never reject" in words(shown)
    assert not res.ar_test(alpha=0.3).notes and not res.k_test().notes
    assert "can never reject" in words(strong(5, 3).test("jk"))
    assert "least p-value is 0.0625" in words(strong(5, 1).ar_test(bootstrap=True))
    model = GMM.from_formula("y - b * x ~ z + w", judges()[:60], {"b": (-9, 9)})
    hac = quietly(model.fit, cov_type="HAC", cov_kwds={"maxlags": 15})
    assert "can never reject" in words(hac.ar_test())


@pytest.mark.parametrize("test", ["k", "clr", "cqlr"])
def test_a_one_sided_test_that_rejects_the_wrong_way_says_so(test):
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(400, 3)), rng.normal(size=(2, 400))
    x = 0.4 * z.sum(axis=1) + v
    res = IV(-x + 0.8 * v + 0.3 * e, x, z).fit(cov_type="HC1")
    with pytest.warns(WeakIVWarning, match="no evidence for larger values"):
        wrong = res.test(test, 0, alternative="larger")
    assert wrong.reject and "no evidence for larger values" in words(wrong)
    right = res.test(test, -1.3, alternative="larger")
    assert right.reject and not right.notes
    assert "Read only the lowest end" in words(
        res.summary(tests=test, alternative="larger")
    )
