"""The tests by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from weakiv import _checks
from weakiv._inference.at_null.ar import AR
from weakiv._inference.at_null.bootstrap import BootstrapOptions
from weakiv._inference.at_null.clc import CLC
from weakiv._inference.at_null.clr import CLR
from weakiv._inference.at_null.score import JK, K
from weakiv._inference.base import Test
from weakiv._inference.invariant.nonsimilar import Nonsimilar
from weakiv._inference.invariant.pstar import PStar
from weakiv._inference.invariant.wap import POIS, WAP
from weakiv._inference.jackknife import JackknifeAR, JackknifeLM, JackknifeTest
from weakiv._inference.whole_process.cqlr import CQLR, PointwiseQLR
from weakiv._inference.whole_process.ecs import ECS
from weakiv._inference.whole_process.ecs_sphere import SphereECS
from weakiv._inference.whole_process.pi import MMRU, PI
from weakiv._inference.whole_process.stated_ecs import StatedECS
from weakiv._inference.whole_process.user import UserStatistic

TESTS: dict[str, type[Test]] = {
    "ar": AR,
    "k": K,
    "jk": JK,
    "clr": CLR,
    "clc": CLC,
    "pi": PI,
    "mmru": MMRU,
    "cqlr": CQLR,
    "pqlr": PointwiseQLR,
    "ecs": ECS,
    "ecs_sphere": SphereECS,
    "wap": WAP,
    "pois": POIS,
    "nonsimilar": Nonsimilar,
    "pstar": PStar,
    "conditional": UserStatistic,
}
# These take a jackknife in place of a moment process.
JACKKNIFE: dict[str, type[JackknifeTest]] = {
    "jackknife_ar": JackknifeAR,
    "jackknife_lm": JackknifeLM,
}
# These take the estimates and their errors, and have no options.
FROM_ESTIMATES = {"wald": "Wald", "tf": "tF"}
# The tests that summaries and plots show by default, where they exist.
MAIN = ("ar", "k", "clr", "pi", "cqlr", "ecs")


def kind_of(name: str, options: Mapping[str, Any]) -> Any:
    """Return the class that takes this test's options."""
    if name in JACKKNIFE:
        return JACKKNIFE[name]
    if name == "ecs" and options.get("mean_function") is not None:
        return StatedECS
    bootstrap = name == "ar" and _checks.flag(
        "bootstrap", options.get("bootstrap", False)
    )
    return BootstrapOptions if bootstrap else TESTS[name]


def option_names(kind: Any) -> list[str]:
    """Return the options that a test takes besides ``alpha``."""
    return [f.name for f in dataclasses.fields(kind) if f.init and f.name != "alpha"]


def make_test(kind: Any, alpha: float, options: Mapping[str, Any]) -> Any:
    """Return a test with the user's options, none of which may be unknown."""
    known = option_names(kind)
    for name in options.keys() - known:
        mend = _checks.nearest(name, known)
        if name == "bootstrap" or (
            kind is AR and name in option_names(BootstrapOptions)
        ):
            mend = " It belongs to the AR test with bootstrap=True."
        raise TypeError(
            f"The {kind.label} test has no option {name!r}. It takes "
            f"{_checks.listed(['alpha', *known])}.{mend}"
        )
    return kind(alpha=_checks.level(alpha), **options)


def every_name() -> list[str]:
    """Return the names of all tests."""
    return [*TESTS, *JACKKNIFE, *FROM_ESTIMATES]
