r"""The scores from which GMM chooses a bandwidth (Newey and West 1994).

.. math:: f_t = \sum_j w_j f_{tj}(\hat\theta_1),

for the one-step estimate. As in linear IV, w is 0 for the constant among an equation's other
instruments, and otherwise 1.
"""

import warnings
from typing import Any

import numpy as np

from weakiv._estimators import nonlinear
from weakiv._estimators.weighting import Weighting
from weakiv._exceptions import SearchWarning
from weakiv._formula import parsing as formulas
from weakiv._models.gmm_moments import EXAMPLE, Equations
from weakiv._moments.nonlinear.plugged_in import PluggedIn
from weakiv._moments.nonlinear.rows import SampleProcess
from weakiv._typing import Array
from weakiv._work import count_points


def first_step_scores(model: Any, process: SampleProcess, search: str) -> Array:
    """Return each row's score. The one-step estimate does not depend on the process's lags."""
    with warnings.catch_warnings():
        # The fit that follows warns of its own search.
        warnings.simplefilter("ignore", SearchWarning)
        first = nonlinear.fitted(
            process,
            model._space,
            model._labels,
            "onestep",
            model._first,
            search,
            Weighting(),
        )
    theta, moments = first.params[None], model._moments
    # The model's own moments give the same lags, whatever is concentrated out.
    while isinstance(moments, PluggedIn):
        theta, moments = moments.completed(theta), moments.moments
    count_points(1)
    terms = moments(theta)[0]
    if isinstance(moments, Equations):
        terms = np.delete(terms, _constants(model.formula, moments), axis=0)
    return np.asarray(terms.sum(axis=0))


def _constants(texts: list[str], equations: Equations) -> list[int]:
    """Return the places of the constants that are not their equation's only instrument."""
    places, first = [], 0
    for text, (*_, instruments) in zip(texts, equations.parts, strict=True):
        has_constant = () in formulas.terms(formulas.sides(text, EXAMPLE)[1])
        if has_constant and len(instruments) > 1:
            places.append(first)
        first += len(instruments)
    return places
