"""From objects to records. Each function has its inverse, of the same name, in ``read``."""

import dataclasses
from collections.abc import Callable
from typing import Any

from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.first_stage import FirstStage, SparseFirstStage
from weakiv._answers.hypothesis import HypothesisTest
from weakiv._answers.impulse import ImpulseResponses
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import Clustered, TwoWayClustered
from weakiv._covariance.cosines import Cosines
from weakiv._covariance.kernels import Autocorrelated
from weakiv._covariance.rows import Heteroskedastic
from weakiv._covariance.shift_share import ShiftShare
from weakiv._covariance.spatial import Spatial
from weakiv._data.frame import Frame
from weakiv._design.designs import DesignsOfTerms
from weakiv._design.linear import LinearDesign
from weakiv._exceptions import MemoryLimitError, UnavailableError
from weakiv._inference.base import Test
from weakiv._inference.subvector.homoskedastic import SHARPER
from weakiv._inference.subvector.projection import Subvector
from weakiv._inference.subvector.refined import Refined
from weakiv._inference.whole_process.user import ProcessDraws
from weakiv._models.distance import MinimumDistance
from weakiv._models.gmm import GMM
from weakiv._models.iv import IV
from weakiv._models.local_projections import LPIV
from weakiv._models.quantile import QuantileIV
from weakiv._models.reduced_form import ReducedFormIV
from weakiv._models.svar import SVARIV
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.affine import AffineProcess
from weakiv._moments.nonlinear.distance import DistanceProcess
from weakiv._moments.nonlinear.implied import ImpliedProcess
from weakiv._moments.nonlinear.joined import JoinedProcess, MatchedProcess
from weakiv._moments.nonlinear.plugged_in import PluggedIn
from weakiv._moments.nonlinear.quantile import QuantileProcess
from weakiv._moments.nonlinear.rows import SAMPLE_FACTS, SampleProcess
from weakiv._options.functions import Composition, Expression, Function
from weakiv._report.table import Summary
from weakiv._results.fits.derived import DerivedResults
from weakiv._results.fits.exact import ExactResults
from weakiv._results.fits.iv import IVResults
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.local_projections import LPIVResults
from weakiv._results.fits.nonlinear import GMMResults, MinimumDistanceResults
from weakiv._results.fits.quantile import QuantileIVResults
from weakiv._results.fits.reduced_form import ReducedFormResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.fits.svar import ResponseResults, SVARIVResults
from weakiv._results.joint.stack import StackedResults
from weakiv._results.methods.two_step import TwoStep
from weakiv._results.tables.comparison import Comparison
from weakiv._search.concentrated import Concentrated
from weakiv._search.level_sets import LevelSets
from weakiv._search.minima.best import minima
from weakiv._storage import calibration, terms

Record = dict[str, Any]

# The kinds of covariance whose record is their fields, by a tag that never changes.
BY_FIELDS: dict[str, Any] = {"cosines": Cosines, "spatial": Spatial}
# The others are read back by their keys, so no new kind may pass for one of them.
_BY_KEYS = Heteroskedastic, Clustered, TwoWayClustered, Autocorrelated, ShiftShare
LATTICE = "axes margins undefined"


def take(value: Any, names: str) -> Record:
    """Return some attributes, under their names without a leading underscore."""
    return {name.lstrip("_"): getattr(value, name) for name in names.split()}


def frame(rows: Frame) -> Record:
    """Write the rows in use, with their table if there is one."""
    panel = rows.panel and take(
        rows.panel, "units ticks step tick unit time times labels"
    )
    return take(rows, "table index labelled rows") | {"panel": panel}


def design(columns: LinearDesign) -> Record:
    """Write the columns [W, Z, X, y], absorbed and weighted, and how to build them anew."""
    sample = columns.sample
    return take(sample, "matrix dropped weights effects") | {
        # Format 1 has none of these six.
        "categories": getattr(sample, "categories", {}),
        "slopes": {n: tuple(x) for n, x in getattr(sample, "slopes", {}).items()},
        "counts": getattr(sample, "counts", None),
        "regressors": getattr(columns, "regressors", None),
        "horizon": getattr(columns, "horizon", 0),
        "projection": getattr(columns, "projection", None),
        "absorbed_terms": list(map(_labels, getattr(sample, "absorbed_terms", ()))),
        "outcome": columns.outcome,
        "kept": columns.kept,
        "collinear": columns.dropped,
        "frame": frame(sample.frame),
        "columns": {
            role: [
                (
                    x.name,
                    x.parts,
                    getattr(x, "term", ()),
                    _labels(getattr(x, "labels", ())),
                )
                for x in block
            ]
            for role, block in sample.columns.items()
        },
        "factors": {
            name: x.__getstate__() for name, x in sample.recipe.factors.items()
        },
        "levels": sample.recipe.levels,
    }


def _labels(parts: Any) -> list[tuple[Any, ...]]:
    return [tuple(part) for part in parts]


def covariance(cov: Covariance) -> Record:
    """Write a fit's cov_type, with its groups and lag weights."""
    # Labels repeat, so categories take less room.
    given = cov.given and {
        key: [x.astype("category") if x.dtype.kind == "O" else x for x in value]
        if isinstance(value, list)
        else value
        for key, value in cov.given.items()
    }
    for tag, kind in BY_FIELDS.items():
        if type(cov) is kind:
            return _fields(dataclasses.replace(cov, given=given)) | {"tag": tag}
    if not any(
        isinstance(cov, x) and x.__module__ == type(cov).__module__ for x in _BY_KEYS
    ):
        raise TypeError(
            f"cov_type={cov.kind!r} cannot be pickled, as it has no record yet."
        )
    head = take(cov, "kind description corrected cautions") | {"given": given}
    if cov.by_shocks:
        shares = take(cov.by_shocks.all_shares, "data indices indptr shape")
        own = {"shares": shares, "root_weights": cov.by_shocks.all_root_weights}
        return head | own | take(cov, "sectors singletons")
    return (
        head
        | {"groupings": list(cov.facts.groupings), "maxlags": cov.maxlags}
        | {name: getattr(cov, name, None) for name in ("weights", "places", "counts")}
    )


def function(moments: Any) -> Record | None:
    """Write a user's function, or a formula's equations, each with its data."""
    if moments is None:
        return None
    if isinstance(moments, PluggedIn):
        return vars(moments) | {"moments": function(moments.moments)}
    if hasattr(moments, "parts"):
        parts = [(x.__getstate__(), *data) for x, *data in moments.parts]
        return {"equations": parts, "present": getattr(moments, "present", None)}
    return {name: x for name, x in vars(moments).items() if not name.startswith("_")}


def of_parameters(given: Function) -> Record:
    """Write a function of a fit's parameters."""
    record = dict(vars(given))
    if isinstance(given, Expression):
        record["equation"] = given.equation.__getstate__()
    if isinstance(given, Composition):
        record["outer"] = of_parameters(given.outer)
        record["inner"] = list(map(of_parameters, given.inner))
    return record


def _space(model: Any) -> Record:
    later = {x: getattr(model._space, x, None) for x in ("step", "unbounded")}
    return take(model._space, "names bounds start") | {"labels": model._labels} | later


def iv(model: Any) -> Record:
    """Write a linear model."""
    columns = getattr(model, "_columns", None)
    singletons = getattr(model, "_singletons", None)
    found = {
        "frame": frame(model._frame),
        "singletons": singletons and tuple(singletons),
    }
    if isinstance(columns, DesignsOfTerms):
        return found | {
            "terms": terms.write(columns.terms),
            "rows": frame(columns.frame),
        }
    return found | {"design": design(model._design)}


def quantile(model: Any) -> Record:
    """Write a quantile model."""
    return iv(model) | {
        "bounds": model._bounds,
        "counts": getattr(model, "_counts", None),
    }


def gmm(model: Any) -> Record:
    """Write a GMM model."""
    layout = getattr(model, "_layout", None)
    return (
        _space(model)
        | take(model, "_first _dropped")
        | {"frame": frame(model._frame), "counts": getattr(model, "_counts", None)}
        | {
            "layout": layout and dict(vars(layout)),
            "weights": getattr(model, "_weights", None),
        }
        | {"moved": getattr(model, "_moved", False)}
        | {"collinear": list(getattr(model, "_collinear", ()))}
        | {"moments": function(model._moments), "jacobian": function(model._jacobian)}
    )


def distance(model: Any) -> Record:
    """Write a minimum distance model."""
    matched = getattr(model, "_matched", None)
    return (
        _space(model)
        | (
            {"matched": _matched(matched)}
            if matched
            else take(model._estimates, "values cov")
        )
        | {"moments": function(model._distance), "jacobian": function(model._jacobian)}
        | {"cautions": list(getattr(model, "_cautions", ()))}
    )


def _matched(matched: Any) -> Record:
    own = {
        "joined": _joined(matched.joined),
        "calibration": calibration.write(matched.calibration),
    }
    return vars(matched) | own


def _joined(joined: Any) -> Record:
    smooth = [
        (process(x.process), take(x.cells, "data indices indptr shape"), x.is_on_rows)
        for x in joined.smooth
    ]
    own = {"linear": [dict(vars(x)) for x in joined.linear], "smooth": smooth}
    return _fields(joined)["fields"] | own | {"cov": covariance(joined.cov)}


def reduced_form(model: Any) -> Record:
    """Write a model of coefficients."""
    return take(model, "_mean _cov _names _instruments")


def svar(model: Any) -> Record:
    """Write a VAR's series."""
    series = take(model._data, "names variables instrument_names instruments index")
    # Format 1 has no controls.
    series |= {
        x: getattr(model._data, x)
        for x in vars(model._data).keys() & {"controls", "control_names"}
    }
    return {"series": series, "lags": model._lags}


def _projections(model: LPIV) -> Record:
    horizons = model._horizons
    state = horizons.state and (
        horizons.state[0],
        terms.write_values(horizons.state[1]),
    )
    return take(horizons, "series outcomes regressor instruments lags") | {
        "frame": frame(model._frame),
        "rows": frame(horizons.controls.frame),
        "controls": terms.write(horizons.controls),
        "state": state,
    }


def _without_table(model: Any) -> Any:
    """Return a copy of a model that has only the columns in use."""
    bare = object.__new__(type(model))
    vars(bare).update(vars(model), _frame=model._frame.bare())
    return bare


def _iv_results(res: IVResults) -> Record:
    return take(res, "method kappa use_t _params small_sample _context") | {
        "model": _without_table(res.model),
        "covariance": covariance(res._rows.cov),
        "residuals": res._system.residuals,
    }


def _jackknife_results(res: JackknifeResults) -> Record:
    return take(res, "method use_t") | {
        "model": _without_table(res.model),
        "covariance": covariance(res._rows.cov),
    }


def _gmm_results(res: GMMResults) -> Record:
    return _distance_results(res) | {"model": _without_table(res.model)}


def _distance_results(res: Any) -> Record:
    found = {"process": process(res._bounded), "fit": dict(vars(res._fit))}
    # CUE has searched S already, and every set starts from those minima.
    is_searched = res.method == "cue" and res.n_evaluations is not None
    if is_searched and res._process is res._bounded:
        found["process"]["minima"] = dict(vars(minima(res._process)))
    return take(res, "model method small_sample") | found


def _quantile_results(res: QuantileIVResults) -> Record:
    record = _distance_results(res) | {"model": _without_table(res.model)}
    record["process"]["columns"] = None  # the model has them
    return record | {"bandwidth": res.bandwidth}


def response(res: Any) -> Record:
    """Write one impulse response, in its own units."""
    linear = res._linear
    mean, cov = LinearProcess.at_estimate(linear, 0)
    return (
        take(res, "_model _names _nobs _first_stage")
        | take(linear, "impacts contrasts")
        | {"mean": mean, "cov": cov, "origin": getattr(res, "_origin", None)}
    )


def _first_stage(first: FirstStage) -> Record:
    strength = first._strength
    f_tilde: float | str
    try:  # it needs the rows, which this record lacks
        f_tilde = first.f_tilde
    except (UnavailableError, MemoryLimitError) as error:
        f_tilde = str(error)
    return (
        take(first, "_regressors _instruments")
        | take(strength, "coefs clusters own_wald shown df")
        | take(strength.cov, "estimate cells")
        | {
            "regression": strength.regression
            and take(strength.regression, "back errors df"),
            "f_tilde": f_tilde,
            "cosines": strength.cosines,
            "seen": take(strength.seen, "least mean cause"),
        }
    )


def linear(moments: Any) -> Record:
    """Write a linear process with any covariance."""
    noise = moments.loading.reshape(moments.mean.size, -1)
    return {"kind": "linear", "estimate": noise @ noise.T, "cells": None}


def process(moments: Any) -> Record:
    """Write a moment process."""
    if isinstance(moments, LevelSets):
        own: Record = take(moments.functions, "every ranges")
        own["functions"] = list(map(of_parameters, moments.functions.functions))
        return own | {"kind": "level sets", "parent": process(moments.parent)}
    if isinstance(moments, Concentrated):
        return {
            "kind": "concentrated",
            "parent": process(moments.parent),
            "kept": moments.kept,
        }
    if isinstance(moments, LinearProcess):
        record = take(moments, "mean omega center scale clusters df_resid largest_s")
        record |= take(moments, "cosines equations")
        record["from_coefficients"] = getattr(moments, "from_coefficients", None)
        if isinstance(moments, KroneckerProcess):
            return record | {"kind": "kronecker"}
        variance = getattr(moments, "variance", None)
        return (
            record
            | linear(moments)
            | (take(variance, "estimate cells") if variance else {})
        )
    box = getattr(moments, "box", moments.bounds)  # which format 1 lacks
    record = {"bounds": box, "start": next(iter(moments.hints[1:]), None)}
    if isinstance(moments, QuantileProcess):
        columns = take(moments, "controls instruments endogenous outcome weights")
        return (
            record
            | take(moments, "tau bandwidth")
            | {"kind": "quantile", "columns": tuple(columns.values())}
            | {"covariance": covariance(moments.cov)}
        )
    record |= take(moments, "step is_local")
    record["unbounded"] = getattr(moments, "unbounded", None)
    if isinstance(moments, AffineProcess):
        facts = {name: getattr(moments, name) for name in SAMPLE_FACTS}
        own = take(moments, "columns axes nobs")
        return record | own | {"kind": "affine", "facts": facts}
    if isinstance(moments, JoinedProcess):
        return record | {"kind": "joined", "joined": _joined(moments.joined)}
    if isinstance(moments, MatchedProcess):
        own = {
            "kind": "matched",
            "moments": function(moments.solve),
            "places": moments.places,
        }
        return record | own | {"joined": _joined(moments.joined)}
    if isinstance(moments, ImpliedProcess):
        own = {"kind": "implied", "moments": function(moments.solve)}
        return record | own | {"values": moments.estimates, "cov": moments.cov}
    record["jacobian"] = function(moments.jacobian)
    if isinstance(moments, SampleProcess):
        return (
            record
            | take(moments, "rows counts k center")
            | {"estimate": getattr(moments, "estimate", None)}
            | {"kind": "gmm", "moments": function(moments.function)}
            | {"covariance": covariance(moments.cov)}
        )
    assert isinstance(moments, DistanceProcess)
    own = {"kind": "distance", "moments": function(moments.distance)}
    return record | own | {"values": moments.estimates[0], "cov": moments.cov}


def options(test: Any) -> Record:
    """Write a test's options. A generator has been used, so its seed stands for it."""
    derived = "rng", "around", "detail", "support"
    found = {n: x for n, x in vars(test).items() if n not in derived}
    if "prior" in found:
        found["prior"] = getattr(found["prior"], "_density", found["prior"])
    return found


def _test(test: Test) -> Record:
    projected = isinstance(test, (Subvector, *SHARPER.values()))
    levels = take(test, "alpha first_alpha") if isinstance(test, Refined) else None
    test = test.joint if isinstance(test, Subvector) else test
    found = options(test)
    if "flips" in found:
        found["flips"] = take(found["flips"], "sums cov center scale complete")
    return {
        "label": test.label,
        "options": found,
        "projected": projected,
        "refined": levels,
    }


def _region(found: ConfidenceRegion) -> Record:
    region = found._region
    lattice = vars(region).get("lattice")  # a closed form has none
    return take(found, "_names _params _label") | {
        "notes": getattr(found, "_notes", ()),
        "test": _test(region.test),
        "process": process(region.process),
        "calibration": calibration.write(region.process.calibration),
        "resolution": region.resolution,
        "lattice": lattice and take(lattice, LATTICE),
    }


def summary(found: Any) -> Record:
    """Write tables, each cell as text or in each of its formats."""

    def cells(row: Any) -> list[Any]:
        return [x if isinstance(x, str) else tuple(vars(x).values()) for x in row]

    tables = [
        take(table, "title align")
        | {
            "groups": list(getattr(table, "groups", ())),
            "header": table.header and cells(table.header),
            "sections": [list(map(cells, rows)) for rows in table.sections],
        }
        for table in found._tables
    ]
    record = {"tables": tables, "notes": found._notes}
    if getattr(found, "_drawn", None) is not None:
        record["drawn"] = [tuple(x) for x in found._drawn]
    return record | (take(found, "_levels") if hasattr(found, "_levels") else {})


def responses(found: Any) -> Record:
    """Write a table of impulse responses."""
    names = "_variables _estimates _errors _sets _cumulative"
    if hasattr(found, "_columns"):  # which format 1 lacks
        names += " _critical _columns _is_multiplier _notes _withheld"
    origin = getattr(found, "_origin", None)
    own = origin and _fields(origin)["fields"]
    if own and "targets" in own:
        own["targets"] = list(map(tuple, own["targets"]))
    return {"fields": take(found, names), "origin": own}


def _stack(res: StackedResults) -> Record:
    def member(found: Any) -> Record:
        record = take(found, "names params title nobs fit weak") | take(
            found.cov, "estimate cells"
        )
        part = found.part
        if part is None or found.fit:
            return record | {"part": part is not None}
        own = {
            "frame": frame(part.frame.bare()),
            "cov": covariance(part.cov),
            "scores": tuple(part.scores),
        }
        return record | {"part": own | take(part, "is_regression")}

    members = {name: member(x) for name, x in res._members.items()}
    return {"members": members, "numbers": res._joint and res._joint.numbers}


def _fields(value: Any) -> Record:
    found = {x.name: getattr(value, x.name) for x in dataclasses.fields(value)}
    if "details" in found:
        found["details"] = dict(found["details"])
    return {"fields": found}


WRITERS: dict[type, Callable[[Any], Record]] = {
    IV: iv,
    QuantileIV: quantile,
    GMM: gmm,
    MinimumDistance: distance,
    ReducedFormIV: reduced_form,
    SVARIV: svar,
    LPIV: _projections,
    LPIVResults: lambda res: {
        "model": _without_table(res.model),
        "options": res._options,
    },
    ExactResults: lambda res: take(res, "_stand_in _params _outcome _context"),
    DerivedResults: lambda res: {
        "results": res._fit,
        "functions": {name: of_parameters(x) for name, x in res._functions.items()},
    },
    StackedResults: _stack,
    IVResults: _iv_results,
    JackknifeResults: _jackknife_results,
    QuantileIVResults: _quantile_results,
    GMMResults: _gmm_results,
    MinimumDistanceResults: _distance_results,
    ReducedFormResults: lambda res: {"model": res.model},
    SVARIVResults: lambda res: {
        "model": res.model,
        "covariance": covariance(res._var.cov),
        "small_sample": res.small_sample,
    },
    ResponseResults: response,
    FirstStage: _first_stage,
    SparseFirstStage: lambda first: {"results": first._res},
    ConfidenceRegion: _region,
    Summary: summary,
    Comparison: summary,
    ImpulseResponses: responses,
    LeastSquares: lambda found: (
        take(found, "_res _outcome") | {"regression": found._kind}
    ),
    TwoStep: _fields,
    ConfidenceSet: _fields,
    HypothesisTest: _fields,
    ProcessDraws: _fields,
}
