import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.designs import fit_growth, growth_data
from tests.structural_designs import BOUNDS, COV, RESPONSES, responses
from weakiv import MinimumDistance

THREADS = """
import sys, threading, weakiv
from tests.designs import fit, simulate
sys.setswitchinterval(1e-5)
found = {}
def work(name):
    found[name] = fit(simulate(0), "HC1").conf_set("ar", name)
threads = [threading.Thread(target=work, args=[x], daemon=True) for x in ("w1", "w2")]
[x.start() for x in threads], [x.join(60) for x in threads]
assert len(found) == 2, "deadlock"
assert found["w1"] == fit(simulate(0), "HC1").conf_set("ar", "w1")
"""


def test_two_threads_finish_with_the_answers_of_one(pytestconfig):
    subprocess.run(
        [sys.executable, "-c", THREADS], cwd=pytestconfig.rootpath, check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "loky"])
def test_every_back_end_gives_the_same_answers(backend):
    res = fit_growth(growth_data(0))
    nulls = np.column_stack([np.linspace(0.8, 1.2, 130), np.full(130, 0.3)])
    with joblib.parallel_config(backend, n_jobs=2):
        found = res.pvalue_curve("cqlr", nulls, draws=64)
    assert_array_equal(found, res.pvalue_curve("cqlr", nulls, draws=64))


@pytest.mark.slow
def test_a_local_fit_keeps_a_dask_clusters_workers_busy():
    from dask.distributed import Client

    model = MinimumDistance.from_model(responses, RESPONSES, COV, BOUNDS)
    alone = model.fit(search="local")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as client, joblib.parallel_config("dask"):
        shared = model.fit(search="local", n_jobs=2)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert shared.params.equals(alone.params)
    assert shared.n_evaluations == alone.n_evaluations
    assert min(done.values()) > 0
