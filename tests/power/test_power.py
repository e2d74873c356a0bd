import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal
from tests.designs import (
    fit,
    fit_growth,
    from_coefficients,
    growth_data,
    limit_problem,
    simulate,
)
from weakiv import IV, WeakIVWarning, power
from weakiv._inference.catalog import TESTS
from weakiv._moments.linear.process import LinearProcess
from weakiv.power._limit import Limit

DESIGN = {"k": 4, "rho": 0.5, "concentration": 8}


def test_ar_power_is_noncentral_chi_square():
    curves = power.iv_power("ar", **DESIGN)
    beta = curves.index.to_numpy() / np.sqrt(8)
    assert_allclose(
        curves.AR, stats.ncx2.sf(stats.chi2.isf(0.05, 4), 4, 8 * beta**2), atol=0.015
    )


@pytest.mark.slow
def test_every_test_has_its_size():
    tests = [
        "ar",
        "k",
        "jk",
        "clr",
        "clc",
        "pi",
        "cqlr",
        "ecs",
        ("pqlr", {"against": 1, "draws": 128}),
    ]
    tests += [
        ("pois", {"against": 1, "concentration": 5}),
        ("wap", {"weights": [(1, 5)], "kind": "unbiased"}),
    ]
    sizes = power.iv_power([*tests, "pstar"], **DESIGN, alternatives=[0]).iloc[0]
    assert_allclose(sizes[:-1], 0.05, atol=0.008)
    assert sizes["P*"] < 0.05


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("k", {}),
        ("clr", {}),
        ("pi", {}),
        ("cqlr", {}),
        ("ecs", {}),
        ("cqlr", {"alternative": "larger"}),
        ("pqlr", {"against": 1}),
    ],
)
def test_a_batch_is_the_same_as_fitting_each_replicate(name, options):
    mean, cov = limit_problem(2)
    process = LinearProcess(mean.reshape(2, -1).T, cov)
    batch = Limit(process, 64, 0).at(0.4, slice(6))
    found = TESTS[name](alpha=0.05, **options).on(process).pvalues(batch)
    # Back from the process's own coordinates to (reduced form, first stage).
    back = np.kron(
        [[1, process.center[0] / process.scale[0, 0]], [0, 1 / process.scale[0, 0]]],
        np.eye(4),
    )
    loading = back @ process.loading.reshape(8, -1)
    fits = [
        from_coefficients(loading @ shocks, loading @ loading.T)
        for shocks in batch.shocks
    ]
    assert_allclose(
        found, [res.pvalue_curve(name, 0, **options) for res in fits], atol=0.005
    )


@pytest.mark.slow
def test_envelopes_are_ordered_as_the_theory_says():
    design = DESIGN | {"alternatives": [-2, 1.5]}
    kinds = "one-sided", "nonsimilar one-sided", "two-sided", "unbiased", "nonsimilar"
    one, loose_one, two, unbiased, loose_two = (
        power.envelope(x, **design) for x in kinds
    )
    tests = power.iv_power(["clr", "ecs", "ar"], **design)
    assert (one > two + 0.05).all()
    assert_allclose(loose_one, one, atol=0.01)
    assert_allclose([unbiased, loose_two, tests.CLR], [two] * 3, atol=0.015)
    assert (two - 0.03 > tests.AR).all()


def test_power_curves_use_the_moments_at_the_estimate():
    data = simulate(0)
    res = fit(data, "HC1")
    mean, cov = literal.moments(data, "HC1")
    turn = np.kron([[1, -res.params["x"]], [0, 1]], np.eye(3))
    variance = (turn @ cov @ turn.T)[:3, :3]
    curves = res.power_curves(["ar"], [-0.3, 0, 0.5], reps=8192)
    shift = curves.index.to_numpy() ** 2 * (
        mean[:, 1] @ np.linalg.solve(variance, mean[:, 1])
    )
    assert_allclose(
        curves.AR, stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, shift), atol=0.01
    )


def test_shortfall_and_its_plot(pyplot):
    first = pd.DataFrame({"A": [0.5, 0.9], "B": [0.6, 0.4]})
    assert_allclose(power.shortfall([first, first.assign(A=0.3)]), [0.3, 0.5])
    ax = power.plot_power(power.iv_power(["ar", "k"], **DESIGN, reps=64)).axes[0]
    assert [line.get_label() for line in ax.lines] == ["AR", "K", "level 0.05"]


def study(**options):
    return power.rejection_rates(
        lambda rng: simulate(rng.integers(10**9), n=100, f=0, rho=0.95),
        lambda data: IV(
            data.y, data.x, data[["z1", "z2", "z3"]], data[["w1", "w2"]]
        ).fit(cov_type="HC1"),
        ["wald", "ar"],
        [1, 3],
        reps=60,
        **options,
    )


def test_a_finite_sample_study():
    rates = study()
    assert rates.loc[1, "AR"] < 0.12 < 0.25 < rates.loc[1, "Wald"]
    assert not rates.equals(study(rng=1))
    with pytest.warns(WeakIVWarning, match="3 of 3 samples warned.*only 9 clusters"):
        power.rejection_rates(
            lambda rng: simulate(0).assign(g=np.arange(240) % 9),
            lambda d: fit(d, "cluster"),
            "ar",
            1,
            reps=3,
        )


@pytest.mark.slow
def test_answers_are_the_same_on_a_dask_cluster():
    res = fit_growth(growth_data(1, n=120))

    def everything():
        curves = power.iv_power(
            ["clr", "pi"], **DESIGN, alternatives=[-2, 0, 2], reps=256
        )
        return (
            curves,
            study(),
            res.conf_set("cqlr", resolution=16)._region.lattice.margins,
        )

    expected = everything()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        found = everything()
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            > 3
        )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": ["pi", ("pi", {"plug_in": "raw"})]}, "has PI twice"),
        ({"tests": [3]}, "a name or a pair"),
        ({"rho": 1}, "rho must be"),
        ({"concentration": 0}, "concentration must be"),
        ({"alternatives": [np.nan]}, "alternatives holds NaN"),
        ({"reps": 3}, "reps must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        power.iv_power(**{"tests": "ar", **DESIGN, **options})
