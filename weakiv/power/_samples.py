"""Finite-sample studies on a user's data generator."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._exceptions import WeakIVWarning, warn
from weakiv._options.matrices import read_numbers
from weakiv._typing import Array
from weakiv._work import run, working
from weakiv.power._coverage import SAMPLE, over_samples, read_levels, rejections
from weakiv.power._specs import Specs, read_specs

_BATCH = 10  # samples


def rejection_rates(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    tests: Specs,
    nulls: Any,
    params: Any = None,
    *,
    alpha: float = 0.05,
    levels: Any = None,
    reps: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Return how often each test rejects each null, in samples of your own making.

    At the true value this is the size, and elsewhere the power. A rate p has the
    standard error :math:`\sqrt{p (1 - p) / \text{reps}}`.

    Parameters
    ----------
    generate : callable
        Takes a ``numpy.random.Generator`` and returns one sample, in any form.
    fit : callable
        Takes that sample and returns a fitted weakiv model.
    tests : sequence or dict
        As in :func:`iv_power`. ``"wald"`` is allowed too, and ``nuisance`` as an option.
    nulls : array_like
        The null values, with one column per parameter if there are several. A dict from
        each parameter's name to its values stands for their grid, and for ``params``.
    params : str or sequence of str, optional
        The parameters that they are for, as in :meth:`weakiv.Results.conf_set`.
    alpha : float, default 0.05
        The level.
    levels : Series or dict, optional
        For size-corrected power, each test's level from :func:`corrected_levels`.
    reps : int, default 1000
        The number of samples.
    rng, n_jobs, progress
        As in :func:`iv_power`. Each sample gets a generator of its own.

    Returns
    -------
    DataFrame
        One row per null value and one column per test.
    """
    if levels is not None:  # before the slow part
        read_levels(levels, list(read_specs(tests, wald=True)))
    pvalues = sample_pvalues(
        generate,
        fit,
        tests,
        nulls,
        params,
        alpha=alpha,
        reps=reps,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
    )
    return over_samples(pvalues, rejections(pvalues, levels).mean(axis=0))


def sample_pvalues(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    tests: Specs,
    nulls: Any,
    params: Any = None,
    *,
    alpha: float = 0.05,
    reps: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return every p-value of a study, for :func:`coverage` and its relatives to summarise.

    Parameters
    ----------
    generate, fit, tests, nulls, params, alpha, reps, rng, n_jobs, progress
        As in :func:`rejection_rates`.

    Returns
    -------
    DataFrame
        One row for each sample and null value, and one column per test. The first level of its
        index numbers the samples.
    """
    specs, alpha = read_specs(tests, wald=True), _checks.level(alpha)
    if isinstance(nulls, Mapping):
        if params is not None:
            raise ValueError(
                "nulls is a dict, whose keys name the parameters. Leave params out."
            )
        axes = [
            read_numbers(x, f"nulls[{name!r}]").ravel() for name, x in nulls.items()
        ]
        params, nulls = list(nulls), list(itertools.product(*axes))
        names = params
    else:
        names = None
    values = np.atleast_1d(read_numbers(nulls, "nulls"))
    if not values.size:
        raise ValueError("nulls is empty. Give each parameter at least one value.")
    seeds = np.random.SeedSequence(_checks.seed(rng)).spawn(
        _checks.whole("reps", reps, 1)
    )

    def sample(seed: np.random.SeedSequence) -> tuple[Array, str | None]:
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", WeakIVWarning)
            res = fit(generate(np.random.default_rng(seed)))
            if not hasattr(res, "pvalue_curve"):
                raise TypeError(
                    f"fit must return what weakiv's fit() returns, not {type(res).__name__}."
                )
            pvalues = np.array(
                [
                    np.ravel(
                        res.pvalue_curve(
                            name, values, params, alpha=alpha, progress=False, **own
                        )
                    )
                    for name, own in specs.values()
                ]
            )
        if np.isnan(pvalues).any():
            raise ValueError(
                "The moments are not finite at a null in some sample. Change nulls."
            )
        return pvalues.T, str(told[0].message) if told else None

    with working(n_jobs, progress):
        parts = [seeds[at : at + _BATCH] for at in range(0, len(seeds), _BATCH)]
        found = [
            x
            for batch in run(lambda part: list(map(sample, part)), parts, last=True)
            for x in batch
        ]
    messages = [message for _, message in found if message]
    if messages:
        warn(
            f"{len(messages)} of {len(found)} samples warned. The first: {messages[0]}",
            WeakIVWarning,
        )
    every = np.array([pvalues for pvalues, _ in found])
    rows = values.reshape(every.shape[1], -1)
    if names is None:
        names = ["null"] if rows.shape[1] == 1 else [None] * rows.shape[1]
    index = pd.MultiIndex.from_arrays(
        [
            np.repeat(np.arange(len(every)), len(rows)),
            *np.tile(rows, (len(every), 1)).T,
        ],
        names=[SAMPLE, *names],
    )
    table = pd.DataFrame(every.reshape(len(index), -1), index, list(specs))
    table.attrs["alpha"] = alpha
    return table
