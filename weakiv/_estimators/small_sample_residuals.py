r"""From a fit's rows to its calibrated process, with the reduced form's residuals.

Each unit's residuals are divided by :math:`\sqrt{1 - \lambda_g}`, for the share of its noise that
the regression hides (after Bell and McCaffrey 2002). In a small sample the law of S comes from a
wild bootstrap with the null imposed (Davidson and MacKinnon 2010). With H the hat matrix of the
effects, the controls and Z, and E the outcome and the regressors less their fit on the first two,
a draw of signs gives

.. math:: R^* = \sum_g \pm Z_g' E_g, \qquad s_g^* = \pm Z_g' E_g - \sum_h \pm Z_g' H_{gh} E_h,

the moments and the units' scores. Both are linear in the null, so the draws
are made once. ``_moments.small_sample.wishart`` has what follows.
"""

import functools

import numpy as np
from scipy import linalg

from weakiv._cache import per_object
from weakiv._covariance.base import Covariance
from weakiv._covariance.clusters import indicator
from weakiv._covariance.rows import HC0
from weakiv._design.hidden import (
    hidden_in_residuals,
    hidden_shares,
    of_groups,
    restored,
)
from weakiv._estimators.linear.estimates import two_stage
from weakiv._estimators.linear.system import LinearSystem
from weakiv._estimators.small_sample import sized_linear, with_overlap
from weakiv._exceptions import UnavailableError
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.small_sample.calibration import believed
from weakiv._moments.small_sample.scores import LinearScores
from weakiv._moments.small_sample.wishart import ByFlips, ByWishart
from weakiv._numerics.factored import steps
from weakiv._numerics.linalg import squared, transpose
from weakiv._typing import Array

_FLIPS = 512  # draws, and the most units that they tell apart. It is a power of 2.
# With this many effective units for each of k + 2, Wishart's law errs less than the draws do.
_NEARLY_WISHART = 20
_MOST_FLIPPED = 120  # entries of R, for which the draws are affordable

# Fitted by simulation. The draws take the residuals on the controls for independent, and so reject
# a little too often. This is the weight, in the variance, of the share that controls hide of the
# dominant units' noise.
_FOR_CONTROLS = 3
# A share of the noise so small that the draws cannot allow for it either.
_UNSEEN = 1e-6


@per_object
def calibrated_residuals(system: LinearSystem) -> LinearProcess:
    """Return the process with corrected reduced-form residuals, and its calibration."""
    design, sized = system.design, sized_linear(system)
    system.require_visible(_UNSEEN)
    cov = system.cov.for_units(design.rows)
    factors = restored(hidden_in_residuals(design, cov))[:, None]
    scores = design.scores(
        system.errors_map(False), design.basis[:, design.z], cov.least_block
    )
    rows = ((at, x * factors[at]) for at, x in scores)
    variance, axes = system.cov.meat(rows).floored, (system.center, system.scale)
    omega = system.errors.T @ system.errors / design.df_reduced
    process = LinearProcess(
        system.fitted, with_overlap(system, variance), *axes, system.cov.clusters, omega
    )
    process.restate(system.from_coefficients)
    assert sized.calibration
    beta = two_stage(system)
    estimate, units = sized.at(beta[None]), cov.units(design.rows)
    effective, shape = (
        sized.calibration.effective(estimate).item(),
        system.fitted.T.shape,
    )
    blocks = variance.reshape(2 * shape)
    linear, persistence = LinearScores(np.empty((*shape, 0)), blocks, None, *axes), 0.0
    if units.lags:
        linear = sized.calibration.scores  # type: ignore[attr-defined]
        persistence = believed(linear.dependence(estimate)[0]).item()
    df = max(design.k, cov.cosines or effective - 1)
    if effective > _NEARLY_WISHART * (design.k + 2):
        system.require_visible()
        process.calibration = ByWishart(df, 1.0, linear, units)
        return process
    if system.fitted.size > _MOST_FLIPPED:
        raise UnavailableError(
            f"With {design.k} instruments and {design.p} endogenous regressors, the covariance of "
            f"residuals='reduced_form' is too large to calibrate from {effective:,.0f} effective "
            f"{units.noun}. Use residuals='null' with small_sample=True, or fewer instruments."
        )
    sums, variances, hidden = _draws(system, cov, beta, persistence)
    factor = 1 / (1 + _FOR_CONTROLS * hidden)
    process.calibration = ByFlips(
        df, factor, linear, units, system.fitted.T, blocks, sums, variances
    )
    return process


def _draws(
    system: LinearSystem, cov: Covariance, beta: Array, persistence: float
) -> tuple[Array, Array, float]:
    """Return each draw's R and its covariance, and the shares that controls hide.

    Those are summed with the units' squared shares of the instruments as weights.
    """
    design = system.design
    if cov.copies is not None:
        design = design.repeated("small_sample=True", "Use residuals='null'.")
        cov = HC0
    errors = design.values(system.errors_map(True))
    own = cov.independent_units(design.rows)
    if own is not None:
        # Squared, as in the jackknife (MacKinnon, Nielsen and Webb 2023): errors that are
        # correlated within a large cluster lose more to the controls than independent ones.
        errors *= restored(hidden_shares(design, cov))[own, None] ** 2
    z = design.values(design.basis[:, design.z])
    residuals = design.values(system.residual_map(beta))[:, None]
    # Of two kinds of clusters, the signs go to that which makes the covariance the noisier.
    blocks = max(
        cov.blocks(design.rows, persistence),
        key=lambda x: np.sum(squared(_unit_scores(x, residuals, z)[0].T) ** 2),
    )
    units = _ranked(blocks, errors, z)
    count, width, k = units.max() + 1, errors.shape[1], design.k
    sums = _unit_scores(units, errors, z)
    fitted = design.hat(design.basis).between(units, errors, z)
    leverages = np.bincount(units, squared(z)) / k
    hidden = of_groups(design, units, design.basis)
    # The data's own covariance is corrected unit by unit only if the units are independent.
    factors = restored(leverages @ hidden if own is None else hidden)
    means, variances = (
        np.empty((_FLIPS, width, k)),
        np.empty((_FLIPS, *[width * k] * 2)),
    )
    for part in steps(_FLIPS, count * width * k):
        signs = _signs()[part, :count]
        scores = signs[:, None, None] * sums
        means[part] = scores.sum(axis=-1)
        scores -= transpose(np.tensordot(signs, fitted, axes=1))
        scores = (scores * factors).reshape(len(signs), width * k, count)
        variances[part] = scores @ transpose(scores)
    blocks = variances.reshape(_FLIPS, width, k, width, k).transpose(1, 3, 2, 4, 0)
    by_controls = leverages**2 @ of_groups(design, units, design.basis[:, design.w])
    return np.moveaxis(means, 0, -1).copy(), blocks.copy(), float(by_controls)


def _unit_scores(units: Array, errors: Array, z: Array) -> Array:
    """Return each unit's E'Z, as (1 + p, k, G)."""
    summing = indicator(units, units.max() + 1)
    return np.array([(summing @ (z * e[:, None])).T for e in errors.T])


def _ranked(units: Array, errors: Array, z: Array) -> Array:
    """Renumber the rows' units by the sizes of their scores, so that no order of rows matters.

    Of too many units, the small ones are pooled.
    """
    sizes = np.sum(_unit_scores(units, errors, z) ** 2, axis=(0, 1))
    ranks, half = np.argsort(np.argsort(-sizes)), _FLIPS // 2
    return np.where(ranks < half, ranks, half + ranks % half)[units]


@functools.cache
def _signs() -> Array:
    """Return fixed signs, with a row for each draw and a column for each unit.

    The columns are Walsh functions, so a quadratic form in the signs has its exact mean. They are
    picked so that few products of four are constant, which makes its variance nearly exact too.
    """
    every, picked = np.arange(_FLIPS), [0]
    pairs, triples = np.zeros((2, _FLIPS))  # how many of those picked multiply to each
    triples[0] = np.inf
    while len(picked) < _FLIPS:
        # Powers of 2 come first, so that up to ten units get every pattern.
        new = 2 ** (len(picked) - 1) if 2 ** len(picked) <= _FLIPS else triples.argmin()
        triples += pairs[every ^ new]
        triples[new] = np.inf
        pairs[np.array(picked) ^ new] += 1
        picked.append(int(new))
    # The data's own pattern must not be among the draws more often than by chance.
    turned = np.random.default_rng(0).choice([-1.0, 1.0], _FLIPS)
    return np.asarray(linalg.hadamard(_FLIPS)[:, picked] * turned)
