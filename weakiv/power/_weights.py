"""The weights that CLR and the PI tests put on J, under homoskedasticity."""

from typing import Any

import numpy as np
import pandas as pd

from weakiv import _checks
from weakiv._inference.at_null.clr import clr_critical
from weakiv._inference.whole_process.pi import PI
from weakiv._moments.linear.kronecker import KroneckerProcess
from weakiv._options.matrices import read_numbers
from weakiv.power._limit import Replicates

_PLUG_INS = {
    "PI raw": "raw",
    "PI MLE": "mle",
    "PI PP": "positive_part",
    "PI KRS": "krs",
}
_DRAWS = 4096  # so that the curves look smooth
_LEAST_R = 1e-8  # D needs a direction


def weight_functions(k: int, r: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
    r"""Return the weight a in :math:`K + a J` as a function of r, in homoskedastic IV.

    CLR's is :math:`q / (q + r)`, for its critical value q given r. PI's is the minimax regret
    weight at each estimate of r's noncentrality. With ``raw`` that is r itself, so this column is
    also the weight of the MMRU test for a known strength.

    Parameters
    ----------
    k : int
        The number of instruments, 2 or more.
    r : array_like, optional
        The values of :math:`D' \Sigma_D^{-1} D`; by default 101 from 0 to 50.
    alpha : float, default 0.05
        The level.

    Returns
    -------
    DataFrame
        One row per value of r, with columns for CLR and the four plug-ins. Its ``plot`` draws them.

    References
    ----------
    Andrews, I. (2013). Conditional linear combination tests for weakly identified
    models, §7.1.1 and Figures 1 to 3.
    """
    k, alpha = _checks.whole("k", k, 2), _checks.level(alpha)
    values = np.linspace(0, 50, 101) if r is None else read_numbers(r, "r").ravel()
    if not values.size or (values < 0).any():
        raise ValueError("r must hold at least one value, and none below 0.")
    process = KroneckerProcess(np.eye(k, 2), np.eye(2))
    noise = process.moments(np.zeros((1, 1))).noise[0, 1, 0]
    nulls = Replicates(process, np.outer(np.sqrt(np.maximum(values, _LEAST_R)), noise))
    critical = np.array([clr_critical(alpha, x, k, 1) for x in values])
    columns = {"CLR": critical / (critical + values)}
    for label, name in _PLUG_INS.items():
        columns[label] = PI(alpha=alpha, plug_in=name, draws=_DRAWS).weights(nulls)
    return pd.DataFrame(columns, pd.Index(values, name="r"))
