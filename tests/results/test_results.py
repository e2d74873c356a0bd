import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.designs import FORMULA, figures, fit
from weakiv import IV


def test_results_load_in_a_new_process(data, tmp_path):
    def own(column):
        return column**2

    data["unused"] = own
    spec = "y ~ own(w1) + np.exp(w2) + C(g % 2) + center(w1) + [x ~ z1 + z2]"
    res = IV.from_formula(spec, data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    stored = res, res.conf_set("k"), res.clr_test(), data[["w1", "w2", "g", "x"]][:3]
    (tmp_path / "stored").write_bytes(pickle.dumps(stored))
    script = """
import pickle
res, cs, test, new = pickle.load(open("stored", "rb"))
own = lambda column: column**2
assert res.conf_set("k") == cs and res.clr_test() == test
assert abs(res.predict(new) - res.fittedvalues[:3]).max() < 1e-12
print(res.summary())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == str(res.summary()), done.stderr


def test_nothing_changes_after_fit(data):
    expected, res = figures(fit(data, "cluster")), fit(data, "cluster")
    data.loc[:, ["y", "x", "g"]] = 0
    params, cov = res.params, res.cov_params()
    params.iloc[-1] = cov.iloc[-1, -1] = 99
    assert_allclose(figures(res), expected)
    test = res.clr_test()
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 1
    with pytest.raises(TypeError):
        test.details["r"] = 1
    with pytest.raises(AttributeError):
        res.params = params


def test_predict(data):
    res = fit(data, spec="y ~ standardize(w1) + C(g % 3) + [x ~ z1 + z2]")
    new = data[["w1", "g", "x"]][5:8].assign(x=[np.nan, *data.x[6:8]])
    assert_allclose(res.predict(new), [np.nan, *res.fittedvalues[6:8]])
    with pytest.raises(ValueError, match="not among its levels"):
        res.predict(new.assign(g=0.5))
    res = IV(data.y, data.x, data.z1, data.w1).fit()
    assert_allclose(res.predict(data), res.predict())
    assert_allclose(res.predict(data[["w1", "x"]].to_numpy()), res.predict())


def test_ways_to_give_the_null(data):
    res = fit(data)
    assert (
        res.ar_test(1)
        == res.ar_test([1])
        == res.ar_test({"x": 1})
        == res.test("AR", 1.0)
    )
    assert res.ar_test(0.25).null == "x = 0.25"
    assert res.conf_set().test == res.test().name == "CLR"
    assert res.pvalue_curve("k", []).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.ar_test(np.nan), "null must be a finite number"),
        (lambda r: r.ar_test([1, 2]), "null has 2 values"),
        (lambda r: r.ar_test({"X": 1}), "Did you mean 'x'"),
        (lambda r: r.conf_set("clrr"), "Did you mean 'clr'"),
        (lambda r: r.conf_set(alpha=95), "alpha must lie"),
        (lambda r: r.conf_set("k", use_f=True), "no option 'use_f'"),
        (lambda r: r.conf_sets(weight=1), "no option .weight. here"),
        (lambda r: r.clc_test(weight=2), "weight must be a number from 0 to 1"),
        (lambda r: r.pvalue_curve("k", [np.nan]), "values holds NaN"),
        (lambda r: r.t_test("xx = 1"), "Cannot read r_matrix"),
    ],
)
def test_bad_calls(data, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(IV.from_formula(FORMULA, data).fit())


def test_import_leaves_the_heavy_packages_alone():
    script = (
        "import sys, weakiv; print({'matplotlib', 'joblib', 'tqdm'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        == "set()"
    )


def test_the_example_runs():
    out = subprocess.check_output([sys.executable, "-m", "weakiv"], text=True)
    assert "Null: educ = 0" in out


def test_sargan_is_not_taken_at_an_inconsistent_estimate(data):
    ols = fit(data, method="kclass", kappa=0)
    assert_allclose(ols.j_test().statistic, fit(data).j_test().statistic)


def test_wald_by_name(data):
    res = fit(data, "HC1")
    assert_allclose(res.test("wald", 0.8).pvalue, res.t_test("x = 0.8").pvalue)
