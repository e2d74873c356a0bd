"""The moments of independent fits, each from its own process and with its own covariance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse

from weakiv._covariance.rows import HC0
from weakiv._covariance.variance import Variance
from weakiv._moments.linear.process import LinearProcess
from weakiv._moments.nonlinear.distance import root_of
from weakiv._moments.nonlinear.joined import Joined, LinearPiece, SmoothPiece
from weakiv._moments.nonlinear.smooth import SmoothProcess
from weakiv._results.fits.base import Results
from weakiv._results.fits.derived import DerivedResults
from weakiv._results.fits.jackknife import JackknifeResults
from weakiv._results.fits.quantile import QuantileIVResults
from weakiv._results.joint.joint import Name, Sides, Wanted
from weakiv._results.joint.members import Member
from weakiv._results.joint.parts import linear_piece, normal_piece
from weakiv._typing import Array


def has_moments(fit: Any) -> bool:
    """Tell whether a fit has smooth moments in its own coefficients, from which they came."""
    others = DerivedResults | JackknifeResults | QuantileIVResults
    return isinstance(fit, Results) and not isinstance(fit, others)


def sides_apart(members: Mapping[str, Member], wanted: Wanted) -> Sides:
    """Return the moments that identify these coefficients. A fit without any is taken as normal."""
    linear: dict[str, tuple[LinearPiece, Array]] = {}
    smooth: dict[str, SmoothProcess] = {}
    names, labels, processes = dict[str, list[str]](), dict[str, list[str]](), []
    for name, own in wanted.items():
        member = members[name]
        if not has_moments(member.fit):
            places = [member.names.index(x) for x in own]
            cov = member.cov.block(places)
            piece = normal_piece(member.params[places], np.sqrt(cov.diagonal))
            root = np.linalg.solve(piece.scale, root_of(cov.repaired))
            linear[name] = piece, np.vstack([root, *[0 * root] * len(own)])
            names[name] = labels[name] = own
            continue
        process, names[name] = member.fit._space(own)
        is_just = process.k == process.p and isinstance(process, LinearProcess)
        labels[name] = (
            names[name] if is_just else [f"moment {j + 1}" for j in range(process.k)]
        )
        processes.append(process)
        if isinstance(process, LinearProcess):
            piece = linear_piece(
                process.mean, process.center, process.scale, process.from_coefficients
            )
            linear[name] = piece, process.loading.reshape(process.mean.size, -1)
        else:
            smooth[name] = process
    roots = (
        linalg.block_diag(*(root for _, root in linear.values()))
        if linear
        else np.zeros((0, 0))
    )
    sizes = [x.raw(x.hints[:1], ())[1].shape[-1] for x in smooth.values()]
    starts = np.cumsum([roots.shape[1], *sizes])
    pieces = [
        SmoothPiece(
            x, sparse.eye_array(starts[-1], size, k=-start, format="csr"), False
        )
        for x, size, start in zip(smooth.values(), sizes, starts[:-1], strict=True)
    ]
    every: list[Name] = [(fit, x) for fit in [*linear, *smooth] for x in names[fit]]
    at = [(members[fit], members[fit].names.index(x)) for fit, x in every]
    alone = processes[0] if len(wanted) == len(processes) == 1 else None
    joined = Joined(
        [piece for piece, _ in linear.values()],
        pieces,
        np.pad(roots, [(0, 0), (0, sum(sizes))]),
        HC0,
        np.array([member.params[j] for member, j in at]),
        np.sqrt([member.cov.diagonal[j] for member, j in at]),
        alone and alone.clusters,
        alone and alone.cosines,
    )
    moments = [(fit, x) for fit in [*linear, *smooth] for x in labels[fit]]
    return Sides(joined, every, moments, Variance(roots @ roots.T))
