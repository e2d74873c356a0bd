import pytest

import weakiv
from tests.designs import fit, fit_growth, growth_data, quietly
from tests.macro_designs import series


def test_a_diagnostic_that_does_not_apply_says_what_to_use(data):
    res, macro = fit(data), series(0, 200)
    projections = weakiv.LPIV.from_formula("y ~ [x ~ z]", macro, 2, time="t").fit()
    for other, name, mend in [
        (quietly(res.model.fit, "ujive"), "endogeneity_test", "fit\\('2sls'\\)"),
        (res, "moment_table", "j_test"),
        (res, "serial_correlation_test", "unit and time"),
        (fit_growth(growth_data(0)), "first_stage", "underidentification_test"),
        (res.ols, "ar_test", "iv_results"),
        (res.derived(twice="2 * x"), "first_stage", "the fit that derived"),
        (weakiv.stack({"a": res, "b": res.ols}), "resid", "each of the fits"),
        (projections, "conf_set", "response\\(horizon\\)"),
        (
            weakiv.SVARIV.from_formula("x + y ~ z", macro, 2).fit(),
            "ar_test",
            "response",
        ),
    ]:
        assert not hasattr(other, name)
        with pytest.raises(weakiv.UnavailableError, match=f"has no {name}.*{mend}"):
            getattr(other, name)
    with pytest.raises(AttributeError, match="has no attribute 'parms'"):
        _ = res.parms


@pytest.mark.parametrize("horizon", [0, 2])
def test_a_projection_predicts_only_from_its_own_columns(horizon):
    data = series(0, 200)
    res = (
        weakiv.LPIV.from_formula("y ~ [x ~ z]", data, 1, time="t")
        .fit()
        .response(horizon)
    )
    with pytest.raises(weakiv.UnavailableError, match="leads and lags"):
        res.predict(data)
    lags = {f"lag({x}, 1)": data.sort_values("t")[x].shift() for x in "xyz"}
    found = res.predict(data.assign(**lags))[res.fittedvalues.index]
    assert found.to_numpy() == pytest.approx(res.fittedvalues.to_numpy())


def test_a_multiplier_refuses_a_table_whose_regressor_is_not_summed():
    data = series(0, 200)
    fits = weakiv.LPIV.from_formula("y ~ [x ~ z]", data, 0, time="t").fit("HAC")
    with pytest.raises(weakiv.UnavailableError, match="a sum over the horizons"):
        fits.multiplier(3).predict(data)
