"""The fit, stack or responses whose moments a structural model is matched to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weakiv import _checks
from weakiv._answers.impulse import ImpulseResponses
from weakiv._diagnostics.sample_size import Size
from weakiv._moments.nonlinear.joined import Joined
from weakiv._results.fits.svar import SVARIVResults
from weakiv._results.joint.apart import has_moments
from weakiv._results.joint.members import Member
from weakiv._results.joint.parts import part_of
from weakiv._results.joint.stack import NOT_CALIBRATED, StackedResults
from weakiv._typing import Array

_ALONE = "fit"  # the name of a fit that is a stack of one
_REPAIRED = (
    "The two-way covariance of the first step's moments implies a negative variance, and is "
    "repaired as a whole. These tests are then more cautious than that fit's own."
)


@dataclass(frozen=True)
class Matched:
    """A first step's moments. ``places`` picks their coefficients from a model's solution."""

    joined: Joined
    places: Array
    labels: list[Any]  # of the moments
    calibration: Any
    cautions: list[str]
    # The values that hold by construction, each with its label, by their places in a solution.
    exact: dict[int, tuple[Any, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class FirstStep:
    """``labels`` names all its estimates, and ``usual`` those that a model implies by default."""

    def __init__(self, fit: Any) -> None:
        self.fit, self.is_alone = (
            fit,
            not isinstance(fit, StackedResults | ImpulseResponses),
        )
        self.labels: list[Any] = list(fit.params.index)
        self.usual: list[Any] = list(getattr(fit, "_tested", self.labels))

    @classmethod
    def of(cls, fit: Any) -> "FirstStep | None":
        """Return the first step, or None for a fit that has only its estimates to offer."""
        if isinstance(fit, SVARIVResults):
            raise TypeError(
                "Pass the VAR's responses, as in res.irf(8), and not the VAR itself."
            )
        return (
            cls(fit) if isinstance(fit, ImpulseResponses) or has_moments(fit) else None
        )

    def matched(self, labels: Sequence[Any]) -> Matched:
        """Return the moments for a model that implies these coefficients."""
        fit, errors = self.fit, self._errors
        exact = {
            j: (x, float(fit.params[x]))
            for j, x in enumerate(labels)
            if not errors[x] > 0
        }
        noisy = {x for j, x in enumerate(labels) if j not in exact}
        used = [x for x in self.labels if x in noisy]
        if not used:
            raise ValueError(
                f"{_checks.listed(labels)} has no error, so it cannot be matched. Have the model "
                "return other estimates too."
            )
        if isinstance(fit, ImpulseResponses):
            sides, cautions = fit._sides(used), list(fit.notes)
            names, moments, is_asked = (
                sides.names,
                sides.labels,
                fit._origin.small_sample,
            )
        else:
            sides, names, moments, cautions = self._of_fits(used)
            is_asked = fit.small_sample
        if lacking := [x for x in names if x not in used]:
            raise ValueError(
                f"solve gives no value for {_checks.listed(lacking)}, which the same moments "
                "depend on. If the model says nothing of it, add a parameter to bounds, and return "
                "that as its value."
            )
        joined, calibration = sides.joined, sides.calibration
        if is_asked and not calibration:
            cautions.append(NOT_CALIBRATED)
        elif (
            joined.clusters and not joined.cosines and not calibration and not cautions
        ):
            size = Size(joined.clusters, "clusters or periods", joined.k)
            cautions += [
                x.replace("Fit with", "Fit the first step with")
                for x in size.cautions(False)
            ]
        if sides.variance.indefinite:
            cautions.append(_REPAIRED)
        places = np.array([list(labels).index(x) for x in names])
        moments = names if len(moments) == len(names) else moments
        return Matched(
            joined,
            places,
            list(moments),
            calibration,
            list(dict.fromkeys(cautions)),
            exact,
            sides.notes,
        )

    @property
    def _errors(self) -> Any:
        fit = self.fit
        return fit.to_frame()["bse"] if isinstance(fit, ImpulseResponses) else fit.bse

    def _of_fits(self, used: list[str]) -> tuple[Any, list[str], list[str], list[str]]:
        fit = self.fit
        if not self.is_alone:
            sides = fit._sides(used)
            names, moments = (
                ["_".join(x) for x in own] for own in (sides.names, sides.labels)
            )
            return sides, names, moments, [*fit._doubts_on(used), *fit._context]
        alone = StackedResults(
            {_ALONE: Member.of(_ALONE, fit, part_of(fit) is not None)}, None
        )
        sides = alone._sides([f"{_ALONE}_{x}" for x in used])
        cautions = [x for x in fit._warnings() if x not in fit._error_cautions()]
        return (
            sides,
            [x for _, x in sides.names],
            [x for _, x in sides.labels],
            cautions,
        )
