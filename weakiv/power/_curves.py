"""Power curves and envelopes in the Gaussian limit problem."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._inference.base import Test
from weakiv._inference.catalog import kind_of, make_test
from weakiv._inference.invariant.nonsimilar import Nonsimilar
from weakiv._inference.invariant.wap import POIS, WAP
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._moments.linear.process import LinearProcess
from weakiv._numerics.linalg import whitener
from weakiv._options.matrices import read_cov, read_numbers
from weakiv._report.plots import DISTANCE, SCALED
from weakiv._typing import Array
from weakiv._work import run, working
from weakiv.power._limit import Limit, rule
from weakiv.power._specs import Specs, read_specs
from weakiv.power._tables import with_level

_ENVELOPES = (
    "two-sided",
    "one-sided",
    "unbiased",
    "nonsimilar",
    "nonsimilar one-sided",
)


def iv_power(
    tests: Specs,
    *,
    k: int,
    rho: float,
    concentration: float,
    alternatives: Any = None,
    alpha: float = 0.05,
    reps: int = 4096,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Return power curves in homoskedastic IV with a known covariance.

    The reduced-form errors have unit variances and correlation ``rho``, and the null is
    :math:`\beta_0 = 0`.

    Parameters
    ----------
    tests : sequence or dict
        Each test is a name, or a pair such as ``("pi", {"plug_in": "mle"})``. A dict's
        keys label the columns.
    k : int
        The number of instruments.
    rho : float
        The correlation of the reduced-form errors.
    concentration : float
        :math:`\lambda = \pi' Z'Z \pi`.
    alternatives : array_like, optional
        The values of :math:`(\beta - \beta_0) \sqrt\lambda`; by default 25 from -6 to 6.
        At 0 the rate is the size.
    alpha : float, default 0.05
        The level.
    reps : int, default 4096
        The number of Sobol draws, rounded up to a power of 2. A rate's standard error is
        below :math:`0.5 / \sqrt{\text{reps}}`.
    rng : int or numpy.random.Generator, optional
        The source of the draws. By default they are the same on every call.
    n_jobs, progress
        As in :meth:`weakiv.Results.conf_set`. The workers change no answer.

    Returns
    -------
    DataFrame
        One row per alternative and one column per test.

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant similar
    tests for instrumental variables regression. NBER TWP 299, §8.
    """
    limit = _homoskedastic(k, rho, concentration, reps, rng)
    scaled = _grid(alternatives, 1.0)
    with working(n_jobs, progress):
        return _curves(
            tests,
            limit,
            scaled / np.sqrt(concentration),
            alpha,
            pd.Index(scaled, name=SCALED),
        )


def limit_power(
    tests: Specs,
    *,
    first_stage: Any,
    cov: Any,
    alternatives: Any = None,
    alpha: float = 0.05,
    reps: int = 2048,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Return power curves in linear IV with any known covariance.

    The moments at the null and the first stage are drawn from
    :math:`N(((\beta - \beta_0) \pi, \pi), V)`.

    Parameters
    ----------
    tests, alpha, rng, n_jobs, progress
        As in :func:`iv_power`. A value of beta in a test's options is measured from the null.
    first_stage : array_like
        :math:`\pi`, of length k.
    cov : array_like
        V, of size 2k, with the moments at the null first.
    alternatives : array_like, optional
        The values of :math:`\beta - \beta_0`. The default is 25 values, out to where the
        mean of the standardised moments has length 6.
    reps : int, default 2048
        As in :func:`iv_power`.

    Returns
    -------
    DataFrame
        One row per alternative and one column per test.

    See Also
    --------
    weakiv.IVResults.power_curves : The same, calibrated to a fitted model.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, Appendix D.2.
    """
    pi = read_numbers(first_stage, "first_stage").ravel()
    matrix = read_cov(cov, 2 * len(pi), "the moments at the null, then the first stage")
    if np.isnan(whitener(matrix)).any() or not pi.any():
        raise ValueError(
            "A power study needs a first stage that is not 0 and a covariance that is "
            "positive definite. With clusters, that takes more than twice as many as instruments."
        )
    betas = _grid(
        alternatives, 1 / np.linalg.norm(whitener(matrix[: len(pi), : len(pi)]) @ pi)
    )
    limit = _limit(LinearProcess(np.column_stack([0 * pi, pi]), matrix), reps, rng)
    with working(n_jobs, progress):
        return _curves(tests, limit, betas, alpha, pd.Index(betas, name=DISTANCE))


def envelope(
    kind: str = "two-sided",
    *,
    k: int,
    rho: float,
    concentration: float,
    alternatives: Any = None,
    alpha: float = 0.05,
    reps: int = 4096,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.Series:
    r"""Return the most power that an invariant test can have at each alternative.

    Each point is the power of the test that is optimal against that
    :math:`(\beta, \lambda)`. With the same arguments, it shares its draws with
    :func:`iv_power`.

    Parameters
    ----------
    kind : str, default "two-sided"
        Among similar tests: ``"one-sided"``, ``"two-sided"`` (asymptotically efficient) or
        ``"unbiased"`` (locally). Among all tests: ``"nonsimilar"``, which is two-sided, or
        ``"nonsimilar one-sided"``.
    k, rho, concentration, alternatives, alpha, reps, rng, n_jobs, progress
        As in :func:`iv_power`.

    Returns
    -------
    Series
        One row per alternative.

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2004). Optimal invariant similar
    tests for instrumental variables regression. NBER TWP 299, §5-7.
    """
    kind, alpha = _checks.choice("kind", kind, _ENVELOPES), _checks.level(alpha)
    limit = _homoskedastic(k, rho, concentration, reps, rng)
    scaled = _grid(alternatives, 1.0)

    def power(beta: float) -> float:
        if beta == 0:
            return alpha
        best = _optimal(kind, beta, concentration, alpha).on(limit.process)
        return limit.rates([rule(best, limit.at(beta))], beta)[0]

    with working(n_jobs, progress):
        found = run(power, (scaled / np.sqrt(concentration)).tolist())
    series = pd.Series(found, pd.Index(scaled, name=SCALED), name=f"{kind} envelope")
    return with_level(series, alpha)


def _optimal(kind: str, beta: float, concentration: float, alpha: float) -> Test:
    side = "two-sided"
    if kind.endswith("one-sided"):
        side = "larger" if beta > 0 else "smaller"
    if kind.startswith("nonsimilar"):
        return Nonsimilar(
            alpha=alpha, against=beta, concentration=concentration, alternative=side
        )
    if kind == "one-sided":
        return POIS(alpha=alpha, against=beta, alternative=side)
    form = "unbiased" if kind == "unbiased" else "efficient"
    return WAP(alpha=alpha, weights=[(beta, concentration)], kind=form)


def _homoskedastic(
    k: int, rho: float, concentration: float, reps: int, rng: Any
) -> Limit:
    mean = np.zeros((_checks.whole("k", k, 1), 2))
    rho = _checks.number("rho", rho, -0.9999, 0.9999)
    mean[0, 1] = np.sqrt(_checks.positive("concentration", concentration))
    return _limit(KroneckerProcess(mean, np.array([[1, rho], [rho, 1]])), reps, rng)


def _limit(process: LinearProcess, reps: int, rng: Any) -> Limit:
    count = _checks.whole("reps", reps, 64)
    _checks.memory(12 * count * process.k, f"reps={count:,}", "Lower it.")
    # The tests' own draws use seed 0 by default, and must not be these.
    return Limit(process, count, _checks.seed(rng) + 1)


def _grid(alternatives: Any, unit: float) -> Array:
    if alternatives is None:
        return unit * np.linspace(-6, 6, 25)
    values = read_numbers(alternatives, "alternatives").ravel()
    if not values.size:
        raise ValueError("alternatives is empty. Pass at least one value.")
    return values


def _curves(
    tests: Specs, limit: Limit, betas: Array, alpha: float, index: pd.Index
) -> pd.DataFrame:
    specs = read_specs(tests)
    if any(own.get("bootstrap") for _, own in specs.values()):
        raise ValueError("The bootstrap needs rows. Study it with rejection_rates.")
    chosen = [
        make_test(kind_of(name, own), alpha, own).on(limit.process)
        for name, own in specs.values()
    ]
    table = pd.DataFrame(limit.power(chosen, betas), index, list(specs))
    return with_level(table, alpha)
