"""Format 1: release 0.1.0 pickled its objects as they lay in memory.

Those pickles name private classes. Any that has since moved or gone gets a stand-in,
which only holds its attributes. When a public object is complete, it is turned into a
record of format 2. Where the layout is still the same, ``write`` does that.
"""

import importlib.util
import sys
import types
from typing import Any

import numpy as np

from weakiv._data.frame import Frame
from weakiv._formula.expressions import Equation
from weakiv._formula.factors import Factor
from weakiv._moments.linear.responses import ResponseProcess
from weakiv._storage import write
from weakiv._storage.write import Record, take

_CLASSES = {
    "_design.absorb": "Absorber",
    "_design.bounds": "Space",
    "_design.coding": "Column",
    "_design.estimates": "Estimates",
    "_design.expressions": "Equation",
    "_design.factors": "Factor",
    "_design.frame": "Frame",
    "_design.linear": "LinearDesign",
    "_design.sample": "Recipe Sample",
    "_design.series": "Series",
    "_inference.ar": "AR",
    "_inference.bootstrap": "BootstrapAR",
    "_inference.clc": "CLC",
    "_inference.clr": "CLR JointCLR",
    "_inference.cqlr": "CQLR PointwiseQLR",
    "_inference.ecs": "ECS",
    "_inference.pi": "PI",
    "_inference.projection": "Projection",
    "_inference.score": "JK K",
    "_inference.subvector": "_AR _CLR _K",
    "_inference.user": "ProcessDraws UserStatistic",
    "_inference.wald": "Wald",
    "_models.distance": "MinimumDistance _Equations _Function",
    "_models.estimators": "LinearSystem",
    "_models.gmm": "GMM _Equations _Function",
    "_models.iv": "IV",
    "_models.quantile": "QuantileIV",
    "_models.reduced_form": "ReducedFormIV",
    "_models.svar": "SVARIV",
    "_moments.alternatives": "Alternatives Prior",
    "_moments.concentrated": "Concentrated",
    "_moments.covariance": "Covariance",
    "_moments.kronecker": "KroneckerProcess",
    "_moments.landmarks": "Landmarks",
    "_moments.linear": "LinearProcess",
    "_moments.nonlinear": "DistanceProcess SampleProcess",
    "_moments.process": "Jets",
    "_moments.quantile": "QuantileProcess",
    "_moments.resampling": "SignFlips",
    "_moments.responses": "ExternalVAR ResponseProcess",
    "_moments.search": "Minima",
    "_report.table": "Summary Table",
    "_report.text": "Rich",
    "_results.compare": "Comparison",
    "_results.first_stage": "FirstStage Regression",
    "_results.hypothesis": "HypothesisTest _Frozen",
    "_results.impulse": "ImpulseResponses",
    "_results.iv": "IVResults",
    "_results.nonlinear": "Fit GMMResults MinimumDistanceResults",
    "_results.quantile": "QuantileIVResults",
    "_results.reduced_form": "ReducedFormResults",
    "_results.svar": "ResponseResults SVARIVResults",
    "_sets.confidence_set": "ConfidenceSet",
    "_sets.lattice": "Lattice",
    "_sets.quadric": "QuadricRegion WaldRegion",
    "_sets.region": "ConfidenceRegion",
}
# These are read through their own methods, so today's classes take their places.
_KEPT = Equation, Factor, Frame, ResponseProcess
_LABELS = {
    "JointCLR": "CLR",
    "PointwiseQLR": "pQLR",
    "UserStatistic": "Conditional",
    "BootstrapAR": "Bootstrap AR",
}
_MODELS = {
    "IV": write.iv,
    "QuantileIV": write.quantile,
    "GMM": write.gmm,
    "MinimumDistance": write.distance,
    "ReducedFormIV": write.reduced_form,
    "SVARIV": write.svar,
    "ResponseResults": write.response,
    "Summary": write.summary,
    "Comparison": write.summary,
    "ImpulseResponses": write.responses,
}


def stand_in(public: dict[str, type]) -> None:
    """Let pickle find every class of format 1, given today's public ones by name."""
    known = public | dict.fromkeys(
        ["QuadricRegion", "WaldRegion"], public["ConfidenceRegion"]
    )
    known |= {"_Frozen": dict} | {kind.__name__: kind for kind in _KEPT}
    for path, names in _CLASSES.items():
        path = f"weakiv.{path}"
        if path not in sys.modules and not importlib.util.find_spec(path):
            sys.modules[path] = types.ModuleType(path)
        module = importlib.import_module(path)
        for name in names.split():
            if not hasattr(module, name):
                setattr(module, name, known.get(name) or type(name, (), {}))


def record(kind: str, state: dict[str, Any]) -> Record:
    """Return the record of a public object, given its attributes."""
    old = types.SimpleNamespace(**state)
    if kind in _MODELS:
        return _MODELS[kind](old)
    if kind == "FirstStage":
        return _first_stage(old)
    if kind == "ConfidenceRegion":
        return take(old, "_names _params _label _resolution") | {
            "test": _test(old._test),
            "process": _process(old._process),
            "lattice": take(old._lattice, write.LATTICE)
            if "_lattice" in state
            else None,
        }
    if kind == "IVResults":
        return take(old, "_model _method _kappa _params") | {
            "covariance": _covariance(old._covariance),
            "residuals": vars(old._system)["residuals"],
            "use_t": old._df_t is not None,
        }
    if kind == "SVARIVResults":
        return {"model": old._model, "covariance": _covariance(old._var.cov)}
    if kind == "ReducedFormResults":
        return {"model": old._model}
    if kind.endswith("Results"):
        return take(old, "_model _method") | {
            "process": _process(old._bounded),
            "fit": take(old._fit, "params cov j converged at_bounds undefined scanned"),
            "bandwidth": state.get("_bandwidth"),
        }
    fields = (
        "null g_null d values weights g name statistic pvalue critical_value mc_error"
    )
    fields += " details intervals param test alpha alternative bounds n_undefined"
    return {"fields": {name: state[name] for name in fields.split() if name in state}}


def _covariance(old: Any) -> Record:
    groupings = [] if old.groups is None else [old.groups, *old.ways[:1]]
    return take(old, "kind description corrected weights maxlags") | {
        "groupings": groupings,
        "places": None,
        "counts": None,
    }


def _first_stage(old: Any) -> Record:
    size = old._k * (1 + old._p)
    return take(old, "_regressors _instruments _coefs _clusters") | {
        "estimate": old._joint.reshape(size, size),
        "cells": None,
        "regression": old._regression and take(old._regression, "back errors df"),
        "seen": {},
        "own_wald": None,
    }


def _process(value: Any) -> Record:
    kind, old = type(value).__name__, types.SimpleNamespace(**vars(value))
    if kind == "Concentrated":
        return {
            "kind": "concentrated",
            "parent": _process(old.parent),
            "kept": old.kept,
        }
    if kind in ("LinearProcess", "KroneckerProcess"):
        own = {"kind": "kronecker"} if kind == "KroneckerProcess" else write.linear(old)
        own |= {x: vars(old).get(x) for x in ("clusters", "df_resid")}
        return take(old, "mean omega center scale") | own | {"largest_s": np.inf}
    found = {"bounds": old.bounds, "start": next(iter(old.hints[1:]), None)}
    if kind == "QuantileProcess":
        columns = old.controls, old.instruments, old.endogenous, old.outcome
        own = {
            "kind": "quantile",
            "columns": columns,
            "covariance": _covariance(old.cov),
        }
        return found | take(old, "tau bandwidth") | own
    found["jacobian"] = write.function(old.jacobian)
    if kind == "SampleProcess":
        own = {"kind": "gmm", "moments": write.function(old.moments)}
        return (
            found
            | take(old, "k center")
            | {"rows": old.nobs, "counts": None}
            | own
            | {"covariance": _covariance(old.cov)}
        )
    # The estimates were followed by steps of 3e-4 along each root of their covariance.
    roots = np.subtract(*np.split(old.estimates[1:], 2)) / 6e-4
    own = {"kind": "distance", "moments": write.function(old.distance)}
    return found | own | {"values": old.estimates[0], "cov": roots.T @ roots}


def _test(old: Any) -> Record:
    projected = type(old).__name__ in ("Projection", "_AR", "_CLR", "_K")
    old = vars(old).get("joint", old)
    name, options = type(old).__name__.lstrip("_"), write.options(old)
    if "flips" in options:  # all draws shared one covariance
        flips = vars(options["flips"])
        options["flips"] = flips | {
            "sums": flips["sums"].transpose(1, 2, 0),
            "cov": flips["cov"].transpose(0, 2, 1, 3)[..., None],
        }
    return {
        "label": _LABELS.get(name, name),
        "options": options,
        "projected": projected,
    }
