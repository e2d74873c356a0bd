"""From records to objects. Each function inverts its namesake in ``write``."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from weakiv._answers.confidence_region import ConfidenceRegion
from weakiv._answers.confidence_set import ConfidenceSet
from weakiv._answers.first_stage import FirstStage
from weakiv._answers.hypothesis import HypothesisTest
from weakiv._answers.impulse import ImpulseResponses
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import Clustered, TwoWayClustered
from weakiv._covariance.cosines import Cosines
from weakiv._covariance.kernels import Autocorrelated, Dated, DriscollKraay
from weakiv._covariance.rows import Heteroskedastic, Homoskedastic, Repeated
from weakiv._covariance.shift_share import ShiftShare
from weakiv._covariance.spatial import Spatial
from weakiv._covariance.variance import Variance
from weakiv._data.columns import cross
from weakiv._data.frame import Frame
from weakiv._data.panel import Panel
from weakiv._data.selection import Singletons
from weakiv._data.values import Part, Slopes
from weakiv._design.designs import Designs, DesignsOfTerms
from weakiv._design.linear import LinearDesign
from weakiv._design.visibility import Visibility
from weakiv._diagnostics.strength import Regression, Strength
from weakiv._estimators.linear import estimates
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.nonlinear import Fit
from weakiv._estimators.quantile.instrumented import process_of
from weakiv._formula.coding import Column
from weakiv._formula.expressions import Equation
from weakiv._formula.factors import Factor
from weakiv._formula.sample import Recipe, Sample
from weakiv._inference.at_null.bootstrap import BootstrapAR
from weakiv._inference.at_null.wald import Wald
from weakiv._inference.base import Test
from weakiv._inference.catalog import TESTS
from weakiv._inference.subvector.homoskedastic import subvector_test
from weakiv._inference.subvector.refined import Refined
from weakiv._inference.whole_process.stated_ecs import StatedECS
from weakiv._inference.whole_process.user import ProcessDraws
from weakiv._models import distance, distance_functions, gmm, gmm_moments
from weakiv._models.iv import IV
from weakiv._models.local_projections import LPIV
from weakiv._models.panels.layout import Layout
from weakiv._models.quantile import QuantileIV
from weakiv._models.reduced_form import ReducedFormIV
from weakiv._models.solver import Solver
from weakiv._models.svar import SVARIV
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.linear.resampling import SignFlips
from weakiv._moments.linear.responses import ResponseProcess
from weakiv._moments.linear.two_way import linear_process
from weakiv._moments.nonlinear.affine import AffineProcess
from weakiv._moments.nonlinear.distance import DistanceProcess
from weakiv._moments.nonlinear.implied import ImpliedProcess
from weakiv._moments.nonlinear.joined import (
    Joined,
    JoinedProcess,
    LinearPiece,
    MatchedProcess,
    SmoothPiece,
)
from weakiv._moments.nonlinear.plugged_in import PluggedIn
from weakiv._moments.nonlinear.quantile import Columns
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._options.bounds import Space
from weakiv._options.estimates import Estimates
from weakiv._options.functions import (
    Callback,
    Composition,
    Expression,
    Function,
    Stacked,
)
from weakiv._options.horizons import Horizons, Target
from weakiv._options.series import Series
from weakiv._report import names
from weakiv._report.cells import Table
from weakiv._report.coefficients import Coefficient
from weakiv._report.table import Summary
from weakiv._report.text import Rich
from weakiv._results.fits.derived import DerivedResults
from weakiv._results.fits.exact import ExactResults
from weakiv._results.fits.iv import IVResults
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.local_projections import LPIVResults
from weakiv._results.fits.nonlinear import GMMResults, MinimumDistanceResults
from weakiv._results.fits.quantile import QuantileIVResults
from weakiv._results.fits.regression import LeastSquares
from weakiv._results.fits.rows import Rows
from weakiv._results.fits.svar import ResponseResults
from weakiv._results.joint.first_steps import Matched
from weakiv._results.joint.members import Member
from weakiv._results.joint.parts import Part as FitsPart
from weakiv._results.joint.parts import Scores, part_of
from weakiv._results.joint.responses import Autoregression, Projections
from weakiv._results.joint.stack import StackedResults
from weakiv._results.methods.two_step import TwoStep
from weakiv._results.tables.comparison import Comparison
from weakiv._search.concentrated import Concentrated
from weakiv._search.level_sets import LevelSets
from weakiv._search.minima.local import Minima
from weakiv._sets.lattice import Lattice
from weakiv._sets.quadric import region_of
from weakiv._storage import calibration, terms
from weakiv._storage.write import BY_FIELDS, Record
from weakiv._typing import Array


def _pick(record: Record, keys: str) -> list[Any]:
    return [record[key] for key in keys.split()]


def _built(kind: type, **attributes: Any) -> Any:
    """Return an object whose constructor, which reads users' input, is not run."""
    found: Any = object.__new__(kind)
    vars(found).update(attributes)
    return found


def _from_state(kind: type, state: Record) -> Any:
    found = _built(kind)
    found.__setstate__(state)
    return found


def _frame(record: Record) -> Frame:
    panel: Any = record["panel"] and Panel(**record["panel"])
    return Frame(**(record | {"panel": panel}))


def _column(name: str, parts: Any, term: Any = (), labels: Any = ()) -> Column:
    """Return a column. Formats 1 and 2 lack its labels, so those are read from its name."""
    return Column(name, parts, term, _labels(labels) or names.parts_of(name))


def _labels(parts: Any) -> tuple[Part, ...]:
    return tuple(Part(*x) for x in parts)


def _design(record: Record) -> LinearDesign:
    columns = {
        role: [_column(*x) for x in block] for role, block in record["columns"].items()
    }
    factors = {name: _from_state(Factor, x) for name, x in record["factors"].items()}
    sample = Sample(
        record["matrix"],
        columns,
        _frame(record["frame"]),
        record["dropped"],
        record["weights"],
        record["effects"],
        Recipe(factors, record["levels"]),
        record["categories"],
        {name: Slopes(*x) for name, x in record["slopes"].items()},
        record["counts"],
        list(map(_labels, record.get("absorbed_terms", ())))
        or [term for name in record["effects"] for term in names.terms_of(name)],
    )
    design = LinearDesign.restored(sample, *_pick(record, "outcome kept collinear"))
    design.projection = record.get(
        "projection", "response" if record.get("horizon") else None
    )
    design.regressors, design.horizon = (
        record.get("regressors"),
        record.get("horizon", 0),
    )
    return design


def _covariance(record: Record) -> Covariance:
    if "tag" in record:
        return _fields(BY_FIELDS[record["tag"]], record)
    own = {name: x for name, x in record.items() if name not in ("cautions", "given")}
    return replace(
        _kind(own), cautions=record.get("cautions", ()), given=record.get("given")
    )


def _kind(record: Record) -> Covariance:
    if "periods" in record:  # format 2 has no tags
        return Cosines(**record)
    if "points" in record:
        return Spatial(**record).simplest()
    if "shares" in record:
        return ShiftShare(
            record["kind"],
            record["description"],
            record["corrected"],
            _sparse(record["shares"]),
            record["root_weights"],
            record["sectors"],
            record.get("singletons", 0),
        )
    head, groupings = _pick(record, "kind description corrected"), record["groupings"]
    if record["counts"] is not None:
        return Repeated(*_pick(record, "kind description corrected counts"))
    if record["places"] is not None:
        return Dated(
            *_pick(record, "kind description corrected weights maxlags places")
        )
    if record["weights"] is not None:
        kind: Any = DriscollKraay if groupings else Autocorrelated
        return kind(*head, record["weights"], record["maxlags"], *groupings)
    if len(groupings) == 2:
        kind, groupings = TwoWayClustered, [*groupings, cross(*groupings)]
    elif groupings:
        kind = Clustered
    else:
        kind = Homoskedastic if record["kind"] == "nonrobust" else Heteroskedastic
    return kind(*head, *groupings)


def _function(record: Record | None, module: Any) -> Any:
    if record is None:
        return None
    if "estimator" in record:
        return PluggedIn(**record | {"moments": _function(record["moments"], module)})
    if "equations" in record:
        parts = [(_from_state(Equation, x), *data) for x, *data in record["equations"]]
        return _built(module.Equations, parts=parts, present=record.get("present"))
    return (Solver if "solve" in record else module.Function)(**record)


def _of_parameters(record: Record) -> Function:
    own = dict(record)
    if "equation" in own:
        own["equation"] = _from_state(Equation, own["equation"])
        return Expression(**own)
    if "outer" in own:
        own["outer"] = _of_parameters(own["outer"])
        own["inner"] = list(map(_of_parameters, own["inner"]))
        return Composition(**own)
    return Callback(**own)


def _iv(record: Record) -> IV:
    model = _built(IV)
    columns: Designs
    if "terms" in record:
        columns = DesignsOfTerms(terms.read(record["terms"], _frame(record["rows"])))
    else:
        columns = Designs(_design(record["design"]))
    singletons = record.get("singletons")
    model._adopt(
        _frame(record["frame"]), columns, singletons and Singletons(*singletons)
    )
    return model


def _quantile(record: Record) -> QuantileIV:
    model, design = _built(QuantileIV), _design(record["design"])
    bounds = dict(
        zip(design.names[design.x], map(tuple, record["bounds"]), strict=True)
    )
    model._adopt(_frame(record["frame"]), design, bounds, record["counts"])
    return model


def _space(record: Record) -> Record:
    space = Space(
        record["names"],
        record["bounds"],
        record["start"],
        record.get("step"),
        record.get("unbounded"),
    )
    return {"_space": space, "_names": space.names, "_labels": record["labels"]}


def _gmm(record: Record) -> gmm.GMM:
    return _built(
        gmm.GMM,
        **_space(record),
        _first=record["first"],
        _dropped=record["dropped"],
        _counts=record["counts"],
        _moved=record["moved"],
        _layout=Layout(**record["layout"]) if record.get("layout") else None,
        _weights=record.get("weights"),
        _collinear=record.get("collinear", ()),
        _frame=_frame(record["frame"]),
        _moments=_function(record["moments"], gmm_moments),
        _jacobian=_function(record["jacobian"], gmm_moments),
    )


def _distance(record: Record) -> distance.MinimumDistance:
    return _built(
        distance.MinimumDistance,
        **_space(record),
        _estimates=Estimates(record["values"], record["cov"])
        if "values" in record
        else None,
        _matched=_matched(record["matched"]) if "matched" in record else None,
        _cautions=record.get("cautions", ()),
        _distance=_function(record["moments"], distance_functions),
        _jacobian=_function(record["jacobian"], distance_functions),
    )


def _matched(record: Record) -> Matched:
    own = {
        "joined": _joined(record["joined"]),
        "calibration": calibration.read(record["calibration"]),
    }
    return Matched(**record | own)


def _joined(record: Record) -> Joined:
    smooth = [
        SmoothPiece(_process(x), _sparse(cells), on_rows)
        for x, cells, on_rows in record["smooth"]
    ]
    own: Record = {
        "linear": [LinearPiece(**x) for x in record["linear"]],
        "smooth": smooth,
        "cov": _covariance(record["cov"]),
    }
    return Joined(**record | own)


def _sparse(record: Record) -> sparse.csr_array:
    *entries, shape = _pick(record, "data indices indptr shape")
    return sparse.csr_array(tuple(entries), shape)


def _stack(record: Record) -> StackedResults:
    def member(own: Record) -> Member:
        names, params, fit, rows = _pick(own, "names params fit part")
        cov, part = Variance(own["estimate"], own["cells"]), None
        if rows and fit:
            part = part_of(fit)
        elif rows:
            sample = _frame(rows["frame"]), _covariance(rows["cov"]), None
            part = FitsPart(
                names,
                params,
                cov,
                *sample,
                Scores(*rows["scores"]),
                rows["is_regression"],
            )
        return Member(
            names, params, cov, own["title"], own["nobs"], fit, part, own["weak"]
        )

    members = {name: member(x) for name, x in record["members"].items()}
    return StackedResults(members, record["numbers"])


def _responses(record: Record) -> ImpulseResponses:
    found, origin = ImpulseResponses(**record["fields"]), record.get("origin")
    if origin and "targets" in origin:
        found._origin = Projections(
            **origin | {"targets": [Target(*x) for x in origin["targets"]]}
        )
    elif origin:
        found._origin = Autoregression(**origin)
    return found


def _reduced_form(record: Record) -> ReducedFormIV:
    keys = "mean", "cov", "names", "instruments"
    return _built(ReducedFormIV, **{f"_{key}": record[key] for key in keys})


def _svar(record: Record) -> SVARIV:
    model = _built(SVARIV)
    model._adopt(Series(**record["series"]), record["lags"])
    return model


def _projections(record: Record) -> LPIV:
    model, state = _built(LPIV), record["state"]
    horizons = Horizons(
        terms.read(record["controls"], _frame(record["rows"])),
        record["series"],
        record["outcomes"],
        record["regressor"],
        record["instruments"],
        record["lags"],
        state and (state[0], terms.read_values(state[1])),
    )
    model._adopt(_frame(record["frame"]), horizons)
    return model


def _iv_results(record: Record) -> IVResults:
    model, method, kappa = _pick(record, "model method kappa")
    cov, small_sample = (
        _covariance(record["covariance"]),
        record.get("small_sample", False),
    )
    if cov.by_shocks and model._columns.counts is not None:
        cov = cov.repeated(model._columns.counts)
    design = model._design_for(method, cov, small_sample)
    system = LinearSystem(design, cov, record["residuals"])
    if kappa is not None:
        estimate = estimates.k_class(system, kappa, fixed=method == "kclass")
    elif method == "cue":
        estimate = estimates.gmm(system, record["params"][design.q :], update=False)
    else:
        estimate = estimates.estimate(system, method, None)
    res = IVResults(model, system, estimate, method, record["use_t"])
    res._context = record.get("context", ())
    return res._calibrate(small_sample)


def _exact_results(record: Record) -> ExactResults:
    res = ExactResults(record["stand_in"], record["params"], record.get("outcome"))
    res._context = record.get("context", ())
    return res


def _gmm_results(record: Record) -> GMMResults:
    model, process = record["model"], _process(record["process"])
    rows = Rows.of(process.cov, model._dropped, model._frame)
    return GMMResults(
        model, process, Fit(**record["fit"]), record["method"], rows
    )._calibrate(record.get("small_sample", False))


def _distance_results(record: Record) -> MinimumDistanceResults:
    process, fit = _process(record["process"]), Fit(**record["fit"])
    res = MinimumDistanceResults(record["model"], process, fit, record["method"])
    return res._calibrate(record.get("small_sample", False))


def _quantile_results(record: Record) -> QuantileIVResults:
    model = record["model"]
    process = _process(record["process"] | {"columns": model._columns})
    return QuantileIVResults(
        model, process, Fit(**record["fit"]), record["bandwidth"]
    )._calibrate(record.get("small_sample", False))


def _response(record: Record) -> ResponseResults:
    process = ResponseProcess(*_pick(record, "mean cov impacts contrasts"))
    if record["origin"]:
        process.cosines = record["origin"][0]._var.cov.cosines
    rest = _pick(record, "mean cov first_stage nobs")
    res = ResponseResults(record["model"], record["names"], process, *rest)
    res._origin = record["origin"]
    return res._calibrate(bool(res._origin and res._origin[0].small_sample))


def _first_stage(record: Record) -> FirstStage:
    strength = Strength(
        record["coefs"],
        Variance(record["estimate"], record["cells"]),
        record["clusters"],
        record["regression"] and Regression(**record["regression"]),
        Visibility(**record["seen"]),
        record["own_wald"],
        record.get("cosines", False),
        record.get("shown"),
        record.get("df", record["clusters"] and record["clusters"] - 1),
    )
    f_tilde = record.get(
        "f_tilde", "This first stage was stored without F-tilde. Fit again."
    )
    return FirstStage(record["regressors"], record["instruments"], strength, f_tilde)


def _process(record: Record) -> Any:
    kind = record["kind"]
    if kind == "level sets":
        functions = list(map(_of_parameters, record["functions"]))
        stacked = Stacked(functions, record["every"], record["ranges"])
        return LevelSets(_process(record["parent"]), stacked)
    if kind == "concentrated":
        return Concentrated(_process(record["parent"]), tuple(record["kept"]))
    if kind in ("kronecker", "linear"):
        return _linear(record)
    found = _bounded(record)
    found.step, found.is_local = record.get("step"), record.get("is_local", False)
    if kind == "gmm":
        found.estimate = record.get("estimate")
    if record.get("minima"):
        found.minima = Minima(**record["minima"])
    return found


def _bounded(record: Record) -> Any:
    kind, bounds, start = _pick(record, "kind bounds start")
    if kind == "affine":
        columns, axes, unbounded, nobs = _pick(record, "columns axes unbounded nobs")
        found = AffineProcess(columns, axes, bounds, start, unbounded, nobs)
        vars(found).update(record["facts"])
        return found
    if kind == "joined":
        return JoinedProcess(_joined(record["joined"]))
    if kind == "matched":
        solver = _function(record["moments"], distance_functions)
        return MatchedProcess(
            solver, bounds, start, _joined(record["joined"]), record["places"]
        )
    if kind == "implied":
        solver = _function(record["moments"], distance_functions)
        return ImpliedProcess(solver, bounds, start, record["values"], record["cov"])
    if kind == "distance":
        moments, jacobian = (
            _function(record[x], distance_functions) for x in ("moments", "jacobian")
        )
        return DistanceProcess(
            moments, jacobian, bounds, start, record["values"], record["cov"]
        )
    cov = _covariance(record["covariance"])
    if kind == "quantile":
        columns, tau, bandwidth = _pick(record, "columns tau bandwidth")
        return process_of(Columns(*columns), tau, bandwidth, bounds, start, cov)
    moments, jacobian = (
        _function(record[x], gmm_moments) for x in ("moments", "jacobian")
    )
    shape, center = (record["rows"], record["k"]), record["center"]
    return SampleProcess(
        moments,
        shape,
        bounds,
        cov,
        jacobian=jacobian,
        start=start,
        center=center,
        counts=record["counts"],
        unbounded=record.get("unbounded"),
    )


def _linear(record: Record) -> LinearProcess:
    found: LinearProcess
    if record["kind"] == "kronecker":
        found = KroneckerProcess(*_pick(record, "mean omega center scale"))
    else:
        cov = Variance(record["estimate"], record["cells"])
        found = linear_process(
            record["mean"],
            cov,
            *_pick(record, "center scale clusters omega"),
            record.get("equations"),
        )
    found.restate(record.get("from_coefficients"))
    found.cosines = record.get("cosines")
    found.df_resid, found.largest_s = _pick(record, "df_resid largest_s")
    return found


def _test(record: Record, process: Any) -> Test:
    every: list[Any] = [*TESTS.values(), Wald, BootstrapAR, StatedECS]
    kinds = {kind.label: kind for kind in every}
    options = dict(record["options"])
    seed = options.pop("seed", None)
    if "flips" in options:
        options["flips"] = SignFlips(**options["flips"])
    test = kinds[record["label"]](**options)
    if seed is not None:
        vars(test)["seed"] = seed
    if record.get("refined"):
        return Refined.of(test, process, **record["refined"])
    if record["projected"]:
        return subvector_test(test.on(process.parent), process)
    return test.on(process)


def _moved(axes: list[Array], stored: Record, process: Any) -> list[Array]:
    """Return axes in the coordinates of a linear process, which settles anew when read."""
    kept = stored.get("kept", range(len(axes)))
    stored, process = stored.get("parent", stored), process.parent or process
    if "scale" not in stored:
        return axes
    old, new = (np.linalg.norm(x, axis=1) for x in (stored["scale"], process.scale))
    shift = stored["center"] - process.center
    return [
        np.arctan((shift[j] + old[j] * np.tan(axis)) / new[j])
        for j, axis in zip(kept, axes, strict=True)
    ]


def _region(record: Record) -> Any:
    process = _process(record["process"])
    process.calibration = calibration.read(record.get("calibration"))
    (process.parent or process).calibration = process.calibration
    test = _test(record["test"], process)
    region = region_of(test, process, record["resolution"])
    # A level set's coordinates come from a survey, which may differ after the process is read.
    if record["lattice"] and record["process"]["kind"] != "level sets":
        axes = _moved(record["lattice"]["axes"], record["process"], process)
        vars(region)["lattice"] = Lattice(**record["lattice"] | {"axes": axes})
    own, params, label = _pick(record, "names params label")
    return ConfidenceRegion(region, own, params, label, record.get("notes", ()))


def _summary(kind: type[Summary], record: Record) -> Summary:
    def cells(row: Any) -> list[Any]:
        return [x if isinstance(x, str) else Rich(*x) for x in row]

    tables = [
        Table(
            table["title"],
            table["header"] and cells(table["header"]),
            [list(map(cells, rows)) for rows in table["sections"]],
            table["align"],
            table.get("groups", ()),
        )
        for table in record["tables"]
    ]
    if "levels" in record:
        drawn = record.get("drawn") and [Coefficient(*x) for x in record["drawn"]]
        return Comparison(tables, record["notes"], record["levels"], drawn)
    return kind(tables, record["notes"])


def _fields(kind: type, record: Record) -> Any:
    return kind(**record["fields"])


READERS: dict[str, Callable[[Record], Any]] = {
    "IV": _iv,
    "QuantileIV": _quantile,
    "GMM": _gmm,
    "MinimumDistance": _distance,
    "ReducedFormIV": _reduced_form,
    "SVARIV": _svar,
    "LPIV": _projections,
    "LPIVResults": lambda record: LPIVResults(record["model"], record["options"]),
    "ExactResults": _exact_results,
    "DerivedResults": lambda record: DerivedResults(
        record["results"],
        {n: _of_parameters(x) for n, x in record["functions"].items()},
    ),
    "IVResults": _iv_results,
    "JackknifeResults": lambda record: JackknifeResults(
        record["model"],
        _covariance(record["covariance"]),
        record["method"],
        record["use_t"],
    ),
    "QuantileIVResults": _quantile_results,
    "GMMResults": _gmm_results,
    "MinimumDistanceResults": _distance_results,
    "ReducedFormResults": lambda record: record["model"].fit(),
    "SVARIVResults": lambda record: record["model"]._fit(
        _covariance(record["covariance"]), record.get("small_sample", False)
    ),
    "ResponseResults": _response,
    "FirstStage": _first_stage,
    "SparseFirstStage": lambda record: record["results"].first_stage,
    "ConfidenceRegion": _region,
    "Summary": functools.partial(_summary, Summary),
    "Comparison": functools.partial(_summary, Comparison),
    "ImpulseResponses": _responses,
    "StackedResults": _stack,
    "LeastSquares": lambda record: LeastSquares(
        *_pick(record, "res regression outcome")
    ),
    "TwoStep": functools.partial(_fields, TwoStep),
    "ConfidenceSet": functools.partial(_fields, ConfidenceSet),
    "HypothesisTest": functools.partial(_fields, HypothesisTest),
    "ProcessDraws": functools.partial(_fields, ProcessDraws),
}
