"""What users must be told about a fit, in words."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from weakiv._checks import listed
from weakiv._covariance.variance import Variance
from weakiv._design.effect_ranks import crossed_rank, other_controls
from weakiv._design.triangle import orthonormal
from weakiv._design.visibility import BLIND, DIM, Visibility, of_columns
from weakiv._diagnostics.strength import Strength
from weakiv._distributions.chi_square import chi2_quantile
from weakiv._estimators.linear.system import LinearSystem
from weakiv._exceptions import UnavailableError
from weakiv._inference.at_null.ar import AR
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.rows import RowProcess
from weakiv._moments.process import MomentProcess
from weakiv._moments.rank import rank_statistic
from weakiv._typing import Array

WEAK = "An unbounded set means that the instruments cannot pin the effect down."
OF_EFFECTS = (
    "These are the coefficients of fixed effects, and each is estimated from few clusters, "
    "periods or rows. That does not harm the other coefficients. If they are of no interest, "
    "absorb them after a bar, as in '| firm'."
)
_STRONG_F = 10  # the usual rule of thumb
# Montiel Olea and Pflueger's (2013) value for one instrument, above which the bias is under 10%.
PLAINLY_STRONG_F = 23.1
_LONG = 2  # times Wald's interval
_OVERSIZED = 0.1  # the size of a 5% test that gets a warning
_CROWDED = 0.1  # controls that take this share of the rows raise 5% HC0 tests to 7%


def of_covariance(system: LinearSystem, cov: Variance, names: list[str]) -> list[str]:
    """Say where a fit's covariance cannot see the instruments' noise, or was repaired."""
    told = of_first_stage(system.visibility)
    repaired = [name for name, bad in zip(names, cov.negative, strict=True) if bad]
    indefinite = False
    with contextlib.suppress(UnavailableError):  # said when a test is asked for
        indefinite = bool(system.cov.repair) and system.process.repaired
    if repaired or indefinite:
        errors = f" That is so for the standard errors of {listed(repaired, 5)}."
        told.append(
            f"The covariance, {system.cov.description}, is not positive definite. A statistic "
            f"that would have a negative variance uses {system.cov.repair} there, and the others "
            "are unchanged." + (errors if repaired else "")
        )
    return told


def of_errors(shown: Array, names: Array | None, cause: str) -> list[str]:
    """Say so if some standard errors see little of their noise.

    ``shown`` holds their visible shares. Without ``names`` it stands for all of them.
    """
    if (shown >= DIM).all():
        return []
    which = "" if names is None else f" for {listed(names[shown < DIM].tolist(), 5)}"
    told = (
        f"The conventional standard errors are far too small{which}, and their Wald tests are not "
        f"valid: the estimated variance may be as little as {max(shown.min(), 0):.0%} of the true "
        f"one. {cause}"
    )
    if shown.min() < BLIND:
        told += f" Tables withhold a standard error if that share is under {BLIND:.0%}."
    return [told]


def of_first_stage(seen: Visibility) -> list[str]:
    """Say so if the first stage's residuals hide much of the noise."""
    if seen.least >= DIM:
        return []
    fate = "are withheld" if seen.least < BLIND else "are overstated"
    return [
        f"The robust F, and uncalibrated tests from reduced-form residuals, {fate}, because "
        + seen.why(seen.least)
    ]


def of_moments(process: RowProcess, columns: Array, controls: int = 0) -> list[str]:
    """Say where a nonlinear fit's covariance is degenerate.

    ``columns`` (n, controls + k) are its controls and instruments. The rows' moments at
    the estimate serve as instruments, since they lie where those do.
    """
    told, basis = [], orthonormal(columns)
    seen = of_columns(process.cov, basis[:, controls:], basis)
    if seen.least < DIM:
        figures = "The conventional standard errors and J"
        if process.center:
            figures = "With center=True the standard errors and all tests"
        told.append(f"{figures} are not valid, because {seen.why(seen.least)}")
    if process.center and not process.cosines:
        # Were the units' moments normal and alike, S would follow Hotelling's law.
        units, k = process.clusters or process.nobs, process.k
        critical = chi2_quantile(0.05, k) * process.cov.factor(process.nobs, k)
        size = special.fdtrc(k, max(units - k, 1), critical * (units - k) / (units * k))
        if size > _OVERSIZED:
            told.append(
                f"With center=True, {k} moments on {units} independent units make a 5% "
                f"AR test reject about {size:.0%} of the time. Use center=False."
            )
    return told


def of_many_controls(system: LinearSystem) -> list[str]:
    """Say so if a covariance with no correction ignores controls that take many rows."""
    design, cov = system.design, system.cov
    if cov.corrected or cov.leverage_power or cov.by_shocks or not cov.robust:
        return []
    share = (crossed_rank(design, cov) + other_controls(design)) / design.nobs
    if share <= _CROWDED:
        return []
    mend = "Set use_correction in cov_kwds."
    if cov.kind == "HC0":
        mend = "Use HC1, HC2 or clusters."
    return [
        f"Warning: the controls and effects number {share:.0%} of the rows. This covariance makes "
        f"no allowance for that, so all tests reject too often. {mend}"
    ]


def why_unbounded(
    process: MomentProcess, first: Strength, alpha: float, can_calibrate: bool
) -> str:
    r"""Return the cause of an unbounded set.

    The AR set is bounded if S passes its critical value at infinity. There S tests the
    first stage, but against a variance that holds the first stage's own signal. If that
    costs it more than half of the Wald statistic, the covariance is to blame.
    """
    assert isinstance(process, LinearProcess)
    critical = AR(alpha=alpha).bound(process)
    far = rank_statistic(process.mean[:, 1:].T[None], process.loading[None, 1:]).item()
    if process.calibration and process.p == 1:
        far = process.at(process.values(np.array([np.pi / 2]))).tested.s.item()
    limit = (
        f"far from the estimate S levels off at {far:.3g}, and its critical value is "
        f"{critical:.3g}"
    )
    try:
        f = first.kleibergen_paap()
    except UnavailableError:
        if first.seen.least < BLIND:
            return (
                "An unbounded set here says little about the instruments' strength, because some "
                f"instruments vary within only one cluster or row: {limit}."
            )
        return WEAK
    mended = process.calibration and far > critical
    if first.k * f > max(critical, 2 * far) and not mended:
        mend = can_calibrate and not process.calibration
        advice = " small_sample=True allows for that." if mend else ""
        return _blamed_on_covariance(process, f, limit) + advice
    if far > critical:
        return (
            "An unbounded set here means that its test has little power against values "
            "far away. The instruments do rule those out: the plain AR set is bounded."
        )
    return WEAK


def why_long(sets: Sequence[Any], wald: float, first: Strength) -> list[str]:
    """Blame the residuals with the null imposed, if sets are long beside a strong first stage.

    ``wald`` is the length of Wald's interval. The other tests' sets can be long by their nature.
    """
    k, p = first.coefs.shape
    efficient = ("CLR", "PI", "CQLR", "ECS", *["AR"] * (k == p))
    lengths = [
        x.length
        for x in sets
        if x.test.endswith(efficient) and x.alternative == "two-sided"
    ]
    if not max(lengths, default=0) > _LONG * wald:
        return []
    try:
        f = first.kleibergen_paap()
    except UnavailableError:
        return []
    if f < PLAINLY_STRONG_F:
        return []
    return [
        f"Some robust sets are long though the first stage is strong (robust F {f:,.1f}). Their "
        "covariance imposes the null, so at a false null it takes the instruments' signal for "
        "noise, which matters in a small sample. To avoid that, use "
        "fit(residuals='reduced_form', small_sample=True)."
    ]


def _blamed_on_covariance(process: LinearProcess, f: float, limit: str) -> str:
    blame = "comes from the covariance, and not from weak instruments"
    if f < _STRONG_F:
        blame = "comes from the covariance as well as from weak instruments"
    cause = (
        "A few large shocks or rows account for most of the instruments' variation and of the "
        "variance"
    )
    if process.clusters and np.isfinite(process.largest_s):
        cause = f"S cannot exceed the number of clusters or periods, {process.clusters}"
    elif process.clusters and not process.cosines:
        cause = "A few clusters account for most of the instruments' variation and of the variance"
    return f"An unbounded set here {blame} (robust F {f:,.1f}). {cause}: {limit}."
