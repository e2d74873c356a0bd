"""The nodes and the grid of any process, by the best means that it offers."""

from typing import Any

import numpy as np

from weakiv._cache import per_object
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.process import MomentProcess
from weakiv._search.line import LineGrid, linear_grid, survey_line
from weakiv._search.minima.best import minima
from weakiv._search.nodes.base import Alternatives
from weakiv._search.nodes.cells import in_box
from weakiv._search.nodes.circle import on_circle
from weakiv._search.nodes.prior import Prior, reference_density
from weakiv._search.nodes.sphere import on_sphere
from weakiv._search.nodes.valleys import along_valleys

_REMEMBERED = 4  # sets of nodes around single nulls: those of one test
_HALVINGS = 12  # of a box's grid: each costs a pass over the rows
_EVEN_POINTS = 33  # of a box's grid, besides the nodes


def alternatives(
    process: MomentProcess,
    around: tuple[float, ...] | None = None,
    prior: Prior | None = None,
    detail: float = 1,
    integral: bool = False,
) -> Alternatives:
    """Return nodes for the whole parameter space, finer near ``around`` too.

    ``detail`` multiplies their number. With ``integral`` they need serve no search.
    """
    known = _known(process) if prior is None else prior.nodes
    key = around, detail, integral and prior is None
    nodes = known.get(key)
    if nodes is None:
        if key[-1]:
            nodes = _for_integral(
                process, alternatives(process, around, None, detail), detail
            )
        elif not isinstance(process, LinearProcess):
            nodes = in_box(process, around, prior, detail)
        else:
            nodes = (on_circle if process.p == 1 else on_sphere)(
                process, around, prior, detail
            )
        known[key] = nodes
        for old in [x for x in list(known) if x[0] is not None][:-_REMEMBERED]:
            known.pop(old, None)
    return nodes


@per_object
def line_grid(process: MomentProcess) -> LineGrid:
    """Return where to look along the line, for p = 1."""
    if process.linear:
        return linear_grid(process)
    even = np.linspace(-np.pi / 2, np.pi / 2, _EVEN_POINTS)
    grid = np.union1d(alternatives(process).cells[1, :, 0], even)
    if process.stepped:  # S has no stationary points to solve for
        best = process.coordinates(minima(process).theta[:1])[0]
        return LineGrid(np.union1d(grid, best), best, float(best[0]))
    return survey_line(process, grid, _HALVINGS)


@per_object
def _known(process: MomentProcess) -> dict[Any, Alternatives]:
    return {}


def _for_integral(
    process: MomentProcess, nodes: Alternatives, detail: float
) -> Alternatives:
    if process.stepped:
        return nodes
    if process.linear and (
        process.p == 1 or not reference_density(nodes.moments).any()
    ):
        return nodes  # the circle's rule is as good, and a D without noise has no prior
    return along_valleys(process, nodes, detail)
