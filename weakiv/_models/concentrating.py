"""Reading a user's estimator of some of a GMM model's parameters."""

from typing import Any

import numpy as np
from scipy import linalg

from weakiv import _checks
from weakiv._estimators.nonlinear import probes
from weakiv._moments.nonlinear.plugged_in import PluggedIn
from weakiv._moments.nonlinear.smooth import Terms
from weakiv._numerics.linalg import squared
from weakiv._options.bounds import Space
from weakiv._options.matrices import read_numbers
from weakiv._typing import Array


def plugged_in(
    moments: Terms, space: Space, k: int, nuisance: Any, estimator: Any, solves: Any
) -> tuple[PluggedIn, Space]:
    """Return the concentrated moments, and the space of the parameters that are left."""
    _checks.function("estimator", estimator, "theta")
    given = list(nuisance) if np.ndim(nuisance) else [nuisance]
    places = [space.names.index(_known(name, space.names)) for name in given]
    left = [j for j in range(len(space.names)) if j not in places]
    if not (places and left) or len(set(places)) < len(places):
        raise ValueError(
            f"nuisance must name some of {_checks.listed(space.names)}, each once, and leave at "
            "least one to test."
        )
    start = None if space.start is None else space.start[left]
    unbounded = (
        np.zeros(len(space.names), bool) if space.unbounded is None else space.unbounded
    )
    names = [space.names[j] for j in left]
    rest = Space(names, space.bounds[left], start, space.step, unbounded[left])
    solved = _read_solves(solves, len(places), k)
    limits = np.where(unbounded[:, None], [-np.inf, np.inf], space.bounds)
    found = PluggedIn(
        moments, estimator, space.names, limits, places, solved, [], space.bounds
    )
    for theta in probes(rest)[:, None]:
        if np.isfinite(found.every(theta)).all():
            sizes = np.sqrt(squared(moments(found.completed(theta))[0]))
            # Pivoting leaves out the moments that the equations determine best.
            order = linalg.qr(solved * sizes, mode="r", pivoting=True)[1]
            found.kept = sorted(order[len(places) :].tolist())
            return found, rest
    raise ValueError(
        f"The equations in solves do not determine {_checks.listed(given)}, or the estimates or "
        "moments are NaN, at all the values tried. Name equations that depend on them."
    )


def _known(name: Any, names: list[str]) -> str:
    if name not in names:
        raise ValueError(
            f"nuisance names {name!r}, which is no parameter.{_checks.nearest(name, names)} The "
            f"parameters are {_checks.listed(names)}."
        )
    return name


def _read_solves(solves: Any, q: int, k: int) -> Array:
    """Return the matrix, (q, k), that combines the moments into the estimator's equations."""
    matrix = np.atleast_1d(read_numbers(solves, "solves"))
    if matrix.shape == (q,) and np.isin(matrix, range(k)).all():
        matrix = np.eye(k)[matrix.astype(int)]
    if matrix.shape != (q, k):
        raise ValueError(
            f"solves must hold one position from 0 to {k - 1} for each nuisance parameter, or be a "
            f"matrix of shape ({q}, {k}), not {solves!r}."
        )
    return matrix
