"""The method by which results of linear models run a power study."""

from typing import Any

import pandas as pd

from weakiv._exceptions import UnavailableError
from weakiv.power import limit_power
from weakiv.power._specs import Specs


def power_curves(
    self: Any,
    tests: Specs = ("ar", "k", "clr", "pi"),
    alternatives: Any = None,
    *,
    alpha: float = 0.05,
    reps: int = 2048,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Return the tests' power in the limit problem that these data suggest.

    The first stage is taken as true. The covariance is the fit's own, of the moments
    at the estimate and of the first stage. Neither is consistent under weak
    instruments, so read the curves as a plausible case.

    Parameters
    ----------
    tests : sequence or dict, default AR, K, CLR and PI
        As in :func:`weakiv.power.iv_power`.
    alternatives : array_like, optional
        The values of :math:`\beta - \beta_0`, as in :func:`weakiv.power.limit_power`.
    alpha, reps, rng, n_jobs, progress
        As in :func:`weakiv.power.limit_power`.

    Returns
    -------
    DataFrame
        One row per alternative and one column per test.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, Appendix D.1 and D.2.
    """
    process = self._process
    if process.p > 1:
        raise UnavailableError(
            "power_curves is for one endogenous regressor. Use weakiv.power.rejection_rates."
        )
    mean, cov = process.at_estimate(self._params[-1])
    return limit_power(
        tests,
        first_stage=mean[:, 1],
        cov=cov,
        alternatives=alternatives,
        alpha=alpha,
        reps=reps,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
    )
