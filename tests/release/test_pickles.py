"""What users stored opens in every later release, and gives the same answers."""

import copy
import io
import lzma
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

import weakiv
from tests.designs import panel, quietly
from tests.release import cases, cases_0_1
from tests.release.test_interface import (
    RELEASES,
    assert_same_answers,
    recorded,
    released,
)
from weakiv._storage import write


def stored(release, name):
    return pickle.loads(lzma.decompress((release / f"{name}.pickle.xz").read_bytes()))


def again(value):
    return pickle.loads(pickle.dumps(value))


def named_by(value):
    """Return the names from this package that a pickle of the value holds."""
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if name.startswith("weakiv")}


@released("answers")
def test_released_results_open_and_can_be_stored_again(release, name):
    res = stored(release, name)
    assert named_by(res) == {"weakiv._restore"}
    found = cases.answers(name, res)
    assert_same_answers(found, recorded(release, "answers")[name])
    assert_same_answers(cases.answers(name, again(res)), found)
    assert res.model.formula == cases.FITS[name]().model.formula


@released("shown")
def test_released_tests_sets_regions_tables_and_models_open(release, name):
    if name.startswith("model") and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("it holds a table that pandas 3 wrote")
    if release.name == "0.2.0" and name in ("ols", "reduced_form_regression"):
        with pytest.warns(weakiv.DataWarning, match="take its iv_results.ols"):
            product = stored(release, name)
        product = product.iv_results.ols if name == "ols" else product
    else:
        product = stored(release, name)
    found = cases.shown(product)
    assert found == cases.shown(again(product))
    if release == RELEASES[0] and name.startswith("region") and product._region.patches:
        # That release measured these on the stored lattice, which is too coarse.
        region, (head, _, verdicts) = product._region, found.rsplit(" ", 2)
        found = f"{head} {region.lattice.volume(region.axes):.2g} {verdicts}"
    assert found == recorded(release, "shown")[name]
    assert named_by(product) == {"weakiv._restore"}


def test_the_last_release_stored_every_kind_of_object():
    names = [*recorded(RELEASES[-1], "answers"), *recorded(RELEASES[-1], "shown")]
    kinds = {type(quietly(stored, RELEASES[-1], name)).__name__ for name in names}
    public = [x for x in recorded(RELEASES[-1], "signatures") if x.count(".") == 1]
    classes = [getattr(weakiv, x.split(".")[1]) for x in public]
    wanted = {x.__name__ for x in classes if x in write.WRITERS}
    assert wanted <= kinds and len(wanted) == 26


def test_a_released_pickle_opens_before_weakiv_is_imported():
    script = "import lzma, pickle, sys; print(pickle.load(lzma.open(sys.argv[1])).nobs)"
    path = RELEASES[0] / "iv_panel.pickle.xz"
    assert (
        subprocess.check_output([sys.executable, "-c", script, path]).strip() == b"120"
    )


def test_a_released_result_predicts_and_its_model_refits():
    res, new = stored(RELEASES[0], "iv_hc1"), cases_0_1.table()[1:4]
    fresh = cases.FITS["iv_hc1"]()
    np.testing.assert_allclose(res.predict(new), fresh.predict(new))
    assert res.model.fit("liml").kappa == pytest.approx(fresh.model.fit("liml").kappa)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.FITS)
def test_use_adds_nothing_to_a_pickle_and_storing_changes_nothing(name):
    res = cases.FITS[name]()
    size, found = len(pickle.dumps(res)), cases.answers(name, res)
    assert len(pickle.dumps(res)) == size
    assert size < 16_000 or name not in cases_0_1.FITS  # the others have more rows
    for key, values in cases.answers(name, again(res)).items():
        np.testing.assert_allclose(values, found[key], rtol=1e-9, err_msg=key)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: weakiv.IV.from_formula(cases_0_1.BASE, d).fit(),
        lambda d: weakiv.QuantileIV.from_formula(cases_0_1.BASE, d).fit(),
        lambda d: weakiv.SVARIV.from_formula("x + y ~ z1", d, 1).fit(),
        lambda d: weakiv.GMM.from_formula(
            "grown = a * exp(b * (x - 0 * d.shape[1] * w)) ~ z1 + z2",
            d,
            cases_0_1.BOUNDS,
        ).fit(),
    ],
)
@pytest.mark.filterwarnings("ignore:A VAR takes each row")
def test_unused_columns_are_not_stored(make):
    data = cases_0_1.table().assign(secret="not to be shared")
    assert b"not to be shared" not in pickle.dumps(make(data))


def test_every_covariance_and_joblib_and_copies(tmp_path):
    model = weakiv.IV.from_formula(cases_0_1.BASE + " | year", cases_0_1.table())
    for cov_type, options in {
        "cluster": {"groups": ["firm", "kind"]},
        "driscoll-kraay": {"time": "firm", "kernel": "qs"},
        "HC2": None,
    }.items():
        fewer = weakiv.IV.from_formula(
            "y ~ w + [x ~ z1 + z2] | year", cases_0_1.table()
        )
        res = quietly((fewer if options else model).fit, "gmm", cov_type, options)
        res.label = "mine"
        joblib.dump(res, tmp_path / "res")
        for other in joblib.load(tmp_path / "res"), copy.deepcopy(res):
            assert (other.k_test(1), other.label) == (res.k_test(1), "mine")
            pd.testing.assert_frame_equal(other.cov_params(), res.cov_params())
            pd.testing.assert_series_equal(other.resid, res.resid)


@pytest.mark.parametrize("options", [{}, {"bootstrap": True, "draws": 99}])
def test_a_robust_region_keeps_its_place_and_volume(options):
    res = weakiv.IV.from_formula("y ~ w1 + [x ~ z1 + z2 + z3]", panel()).fit(
        "2sls", "cluster", {"groups": "a"}
    )
    region = res.conf_set("ar", params=["x", "w1"], resolution=16, **options)
    other = again(region)
    for ours, theirs in zip(other._region.axes, region._region.axes, strict=True):
        np.testing.assert_allclose(ours[1:-1], theirs[1:-1], rtol=1e-7)
    assert other.volume == pytest.approx(region.volume)


def test_a_later_format_asks_for_an_upgrade():
    function, (record,) = cases_0_1.arrays().__reduce__()
    assert record["format"] == 3
    with pytest.raises(ValueError, match="Upgrade weakiv"):
        function(record | {"format": 4})
