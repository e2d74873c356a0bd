"""The joint covariance and the moments of impulse responses.

Each class has the curves of a table, and takes responses as (curve, horizon) by their places.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakiv._cache import cached_property
from weakiv._covariance.rows import HC0
from weakiv._covariance.variance import Variance
from weakiv._estimators.time_series.var import influence_on
from weakiv._estimators.time_series.var_draws import changes
from weakiv._exceptions import CovarianceWarning, UnavailableError, warn
from weakiv._moments.nonlinear.distance import root_of
from weakiv._moments.nonlinear.joined import Joined
from weakiv._options.horizons import Target
from weakiv._results.joint.joint import Joint, Sides
from weakiv._results.joint.normality import of_first_step
from weakiv._results.joint.parts import linear_piece, part_of
from weakiv._typing import Array

Place = tuple[int, int]

_CURVED = (
    "A VAR's responses are curved functions of a few coefficients, so their delta-method "
    "covariance is nearly singular, and a set that rests on it may never cover. Use "
    "MinimumDistance.from_model(solve, responses, bounds=...), which allows for that."
)
# Each response beyond impact gets this share of its variance as noise of its own. Draws cannot
# resolve much less, and a combination that seemed to have none would decide every test.
_FLOOR_OF_DRAWS = 1e-3
_INFLATED = (
    "The joint covariance of these responses implies a negative variance, as two-way clusters "
    "can. Its repair keeps their standard errors, but can lower their correlations a lot. For a "
    "few responses, stack their fits. Otherwise use cov_type='driscoll-kraay'."
)
_TOO_MANY = (
    "To first order these {} responses are functions of {} of them. The others add degrees of "
    "freedom but little information, so the sets are valid but long. Matching the horizons up to "
    "{} gives shorter ones, if those identify the model."
)


@dataclass(frozen=True)
class Projections:
    """Local projections. ``targets`` holds each horizon's curves in turn."""

    results: Any
    targets: Sequence[Target]
    curves: int
    shock: float = 1.0

    def covariance(self, places: Sequence[Place]) -> Array:
        """Return the covariance of these responses."""
        wanted = {str(x): [len(self._fit(x)._names) - 1] for x in places}
        found = self._joint.covariance(wanted)
        if found.indefinite:
            warn(_INFLATED, CovarianceWarning)
        return found.table([]) * self.shock**2

    def sides(self, places: Sequence[Place]) -> Sides:
        """Return their moments. A coefficient is named by its place, and a moment by that too."""
        known = {str(x): x for x in places}
        wanted = {name: self._fit(x)._tested for name, x in known.items()}
        found = self._joint.sides(wanted, self.small_sample)
        labels = [(known[fit], x) for fit, x in found.labels]
        return found._replace(
            joined=_times(found.joined, self.shock), names=list(places), labels=labels
        )

    def as_estimates(self, places: Sequence[Place]) -> list[str]:
        """Return the cautions on taking them as normal: those of the first that has any."""
        each = (of_first_step(self._fit(x), ()) for x in places)
        return next(filter(None, each), [])

    @property
    def small_sample(self) -> bool:
        """Whether their own tests are calibrated."""
        return bool(self.results.small_sample)

    def _fit(self, place: Place) -> Any:
        return self.results._fit(self.targets[place[1] * self.curves + place[0]])

    @cached_property
    def _joint(self) -> Joint:
        places = np.ndindex(self.curves, len(self.targets) // self.curves)
        parts: Any = {str(x): part_of(self._fit((x[0], x[1]))) for x in places}
        if None in parts.values():
            raise UnavailableError(
                "Under cov_type='akm' the responses have no joint covariance. Use another cov_type."
            )
        return Joint(parts, None)


@dataclass(frozen=True)
class Autoregression:
    """An SVAR's responses up to a horizon. ``sums`` marks the variables that are cumulated."""

    results: Any
    horizon: int
    sums: Sequence[bool]
    shock: float = 1.0

    def covariance(self, places: Sequence[Place]) -> Array:
        """Return the covariance of these responses, by the delta method."""
        var, influence = (
            self.results._var,
            np.zeros((len(places), len(self.results._var.errors))),
        )
        for is_sum, (responses, estimates) in self._forms.items():
            rows = [i for i, (j, _) in enumerate(places) if self.sums[j] == is_sum]
            influence[rows] = influence_on(
                responses, estimates, [places[i][::-1] for i in rows]
            )
        noise = var.cov.loadings(influence)
        return np.asarray(noise @ noise.T * var.factor * self.shock**2)

    def sides(self, places: Sequence[Place]) -> Sides:
        """Return their moments, with the covariance that draws of the coefficients give."""
        var, instruments = self.results._var, self.results._instruments
        drawn = {False: changes(var, max(h for _, h in places))}
        drawn[True] = drawn[False].cumsum(axis=0)
        pieces, rows, floors, estimates = [], [], [], []
        for j, h in places:
            responses, values = self._forms[self.sums[j]]
            mean, own = responses.coefficients((h, j))[0], drawn[self.sums[j]][h, j]
            pieces.append(linear_piece(mean, np.zeros(1), np.eye(1), None))
            rows += [own, drawn[False][0, 0]]
            floors += [
                _FLOOR_OF_DRAWS * (h > 0) * np.sum(own**2, axis=1),
                np.zeros(len(own)),
            ]
            estimates.append(values[h, j])
        noise = np.vstack(rows)
        variance = noise @ noise.T + np.diag(np.concatenate(floors))
        linear = self.covariance(places) / self.shock**2
        errors = np.sqrt(np.diag(linear))
        cov = var.cov
        joined = Joined(
            pieces,
            [],
            root_of(variance),
            HC0,
            np.array(estimates),
            errors,
            cov.clusters,
            cov.cosines,
        )
        labels = [(x, name) for x in places for name in instruments]
        notes = _too_many(linear / np.outer(errors, errors), places)
        joined = _times(joined, self.shock)
        return Sides(joined, list(places), labels, Variance(variance), notes=notes)

    def as_estimates(self, places: Sequence[Place]) -> list[str]:
        """Return the cautions on taking them as normal."""
        is_curved = len(places) > 1 and max(h for _, h in places) > 1
        return of_first_step(self.results, ()) + [_CURVED] * is_curved

    @property
    def small_sample(self) -> bool:
        """Whether their own tests are calibrated."""
        return bool(self.results.small_sample)

    @cached_property
    def _forms(self) -> dict[bool, tuple[Any, Array]]:
        forms = {x: self.results._responses(self.horizon, x) for x in set(self.sums)}
        return {is_sum: (x, x.estimates()[0]) for is_sum, x in forms.items()}


def _too_many(correlation: Array, places: Sequence[Place]) -> tuple[str, ...]:
    """Say so if under half of a VAR's responses carry all that the others do."""
    rank = int(np.sum(np.linalg.eigvalsh(correlation) > _FLOOR_OF_DRAWS))
    if len(places) <= 2 * rank:
        return ()
    horizon = sorted(h for _, h in places)[rank - 1]
    return (_TOO_MANY.format(len(places), rank, horizon),)


def _times(joined: Joined, shock: float) -> Joined:
    """Return the moments of the responses to a shock of this size."""
    pieces = [
        replace(
            x, center=shock * x.center, scale=shock * x.scale, shown=shock * x.shown
        )
        for x in joined.linear
    ]
    return replace(
        joined,
        linear=pieces,
        estimates=shock * joined.estimates,
        errors=abs(shock) * joined.errors,
    )
