"""The local minima of S for any process, by the best means that it offers."""

from typing import Any

import numpy as np

from weakiv._cache import per_object
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._moments.process import MomentProcess
from weakiv._search.line import linear_grid
from weakiv._search.minima.local import Minima
from weakiv._search.minima.multistart import smooth_minima
from weakiv._search.minima.scan import global_minima
from weakiv._search.minima.steps import least_step


@per_object
def minima(process: MomentProcess) -> Minima:
    """Return the distinct local minima of S, the best first."""
    if process.parent:
        view: Any = process
        return view.seen(minima(process.parent))
    if process.stepped:
        return least_step(process)
    if isinstance(process, SmoothProcess):
        if process.compact is not process:
            return minima(process.compact)
        return smooth_minima(process, process.hints)
    if not isinstance(process, LinearProcess):
        return global_minima(process, process.hints)
    values, directions = process.roots
    if process.homoskedastic:  # LIML
        return Minima(process.coefficients(directions[:1]), values[:1], True, 0, 0)
    if process.p > 1:
        return global_minima(process, process.coefficients(directions))
    theta = process.values(np.array([linear_grid(process).least]))
    return Minima(theta, process.at(theta).s, True, 0, 0)
