"""A program written against a release keeps working, and gets the same answers."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.release import cases

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
SIMULATED = ("pi", "cqlr", "ecs")
# The figures that a release got wrong, as (release, file, case): (its figure, the right one).
CORRECTED = {
    # J took each firm's effect off n in full, though HAC allows for a part of it.
    ("0.2.0", "answers", "iv_dated"): ("0.8421815274763932", "0.8832378769408674"),
    # The region ended somewhere within the step on which the p-value equals the level.
    ("0.2.0", "shown", "region_bootstrap"): (" 0.77 ", " 0.82 "),
}


def recorded(release, file):
    found = json.loads((release / f"{file}.json").read_text())
    for name, value in found.items():
        if correction := CORRECTED.get((release.name, file, name)):
            found[name] = json.loads(json.dumps(value).replace(*correction))
    return found


def released(file):
    """Run a test on each release, and each name in one of its files."""
    pairs = [
        (release, name) for release in RELEASES for name in recorded(release, file)
    ]
    ids = [f"{release.name}-{name}" for release, name in pairs]
    return pytest.mark.parametrize("release, name", pairs, ids=ids)


def assert_same_answers(found, expected):
    for name, values in expected.items():
        # A search or an integral may place its points anew, within simulation error.
        tolerance = {"atol": 2e-3} if name in SIMULATED else {"rtol": 1e-6}
        assert_allclose(found[name], values, err_msg=name, **tolerance)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_call_is_still_valid(release):
    now = cases.signatures()
    for name, old in recorded(release, "signatures").items():
        assert name in now
        if old is None:
            continue
        required = [x[0] for x in old if x[2] is None]  # which may gain a default
        now[name] = [[*x[:2], None] if x[0] in required else x for x in now[name]]
        places = [x for x in old if x[1] in POSITIONAL]
        assert now[name][: len(places)] == places, name
        assert not [x for x in old if x not in now[name]], name
        added = [x for x in now[name] if x not in old and not x[1].startswith("VAR_")]
        assert all(default is not None for *_, default in added), name


@released("answers")
def test_the_answers_are_the_releases(release, name):
    found = cases.answers(name, cases.FITS[name]())
    assert_same_answers(found, recorded(release, "answers")[name])
