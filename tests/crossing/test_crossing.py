"""Every model with every covariance, against every relation. ``benchmarks`` runs more seeds."""

import numpy as np
import pytest
from scipy import sparse

from tests.crossing import cases
from tests.crossing.figures import attempt, figures
from tests.crossing.run import mismatches, plan
from tests.designs import quietly
from weakiv._covariance import kernels, spatial
from weakiv._design import absorb
from weakiv._storage import read

PLAN = plan()


def label(entry):
    model, (kind, variant), check = entry
    return "-".join(map(str, [model, kind, *variant.values(), check]))


def is_quick(seed):
    return PLAN[seed][0] == "IV" and seed % 5 == 0


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(
            seed, id=label(x), marks=() if is_quick(seed) else pytest.mark.slow
        )
        for seed, x in enumerate(PLAN)
    ],
)
def test_the_relation_holds(seed):
    assert not mismatches(seed, *PLAN[seed])


@pytest.mark.parametrize("model", cases.MODELS)
def test_most_figures_are_numbers_and_none_is_nan(model):
    rng, cov = np.random.default_rng(0), cases.covariances(model)[0]
    drawn = (cases.draw(rng, model, *cov) for _ in range(30))
    fits = ((case, quietly(attempt, case.result)) for case in drawn)
    case, res = next(x for x in fits if not isinstance(x[1], str))
    found = quietly(figures, res, case)
    numbers = [x for x in found.values() if isinstance(x, np.ndarray)]
    assert len(numbers) >= max(20, len(found) / 2)
    assert not any(np.isnan(x).any() for x in numbers)


def take_places_for_independent_rows(patch):
    rows = kernels.Facts(
        units="rows",
        count=None,
        independent=False,
        serial=False,
        groupings=(),
        diagonal=1.0,
    )
    patch.setattr(spatial.Spatial, "simplest", lambda self: self)
    patch.setattr(spatial.Spatial, "facts", rows)


def square_a_root_as_a_matrix(patch):
    root = kernels.Dated._root
    patch.setattr(kernels.Dated, "_root", lambda *x: sparse.csr_matrix(root(*x)))


def add_up_the_effects(patch):
    def remainder(self, rough=False):
        for own in self.others:
            yield (
                np.eye(len(own.sizes))[own.codes]
                * own.unit_values(self.weights)[:, None]
            )

    patch.setattr(absorb.Absorber, "remainder", remainder)


def read_ols_as_the_reduced_form(patch):
    patch.setitem(read.READERS, "LeastSquares", lambda x: x["res"].reduced_form)


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (take_places_for_independent_rows, "IV-conley-bartlett-in_the_limit"),
        (square_a_root_as_a_matrix, "IV-HAC-qs-untimed"),
        (add_up_the_effects, "IV-cluster-g-dummies"),
        (read_ols_as_the_reduced_form, "IV-HC1-parts_pickled"),
    ],
)
def test_it_finds_a_fault(fault, name, monkeypatch):
    (entry,) = [x for x in PLAN if label(x) == name]
    fault(monkeypatch)
    assert any(mismatches(seed, *entry) for seed in range(30))
