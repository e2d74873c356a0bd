"""The regressions of local projections, with leads and lags from the calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from weakiv._cache import cached_property
from weakiv._data.columns import compact, cross
from weakiv._data.panel import Panel
from weakiv._data.selection import Options, select
from weakiv._data.values import Values
from weakiv._formula.factors import Factor
from weakiv._formula.functions import label
from weakiv._formula.parsing import ROLES, Term
from weakiv._formula.sample import Evaluated, Sample, drop_unused_levels
from weakiv._options.forward import later_means, own_dummies, without_unit_effects
from weakiv._typing import Array


class Target(NamedTuple):
    """One regression: which sides are summed up to the horizon, and the state's code."""

    outcome: str
    horizon: int
    sums_outcome: bool = False
    sums_regressor: bool = False
    state: int | None = None


@dataclass(frozen=True)
class Horizons:
    """A model's series on all the table's rows, and its controls on the rows of the shocks.

    ``series`` holds the outcomes, the regressor and the instruments by name, NaN where missing.
    """

    controls: Evaluated
    series: Mapping[str, Array]
    outcomes: list[str]
    regressor: str
    instruments: list[str]
    lags: int
    state: tuple[str, Values] | None

    @property
    def panel(self) -> Panel:
        """The calendar."""
        assert self.controls.frame.panel
        return self.controls.frame.panel

    @property
    def states(self) -> list[str]:
        """The states in words, by their codes."""
        if self.state is None:
            return []
        return [f"{self.state[0]}: {label(x)}" for x in self.state[1].levels or ()]

    @cached_property
    def without_units(self) -> tuple[Evaluated, list[str]]:
        """The controls without the units' effects, and the names of any finer than a level."""
        return without_unit_effects(self.controls)

    def require_reach(self, horizon: int) -> None:
        """Refuse a horizon that no unit is long enough for."""
        if horizon > self.panel.span:
            raise ValueError(
                f"At horizon {horizon}: No rows are left, because no two rows of a unit lie more "
                f"than {self.panel.span:,} periods apart. Use a shorter horizon."
            )

    def effects_of(self, sample: Sample) -> dict[str, Array]:
        """Return the effects in a sample of these rows: absorbed, written, or made by the user."""
        effects = sample.effects | sample.categories
        if self._own_effect is not None:
            levels = np.zeros(len(self.panel.units), dtype=int)
            levels[self.controls.frame.positions] = self._own_effect
            effects["the user's dummies"] = compact(levels[sample.frame.positions])[0]
        return effects

    @cached_property
    def _own_effect(self) -> Array | None:
        return own_dummies(self.controls)[1]

    def terms(self, target: Target, *, forward: bool = False) -> Evaluated:
        """Return a regression's terms. With states, but none named, all are interacted.

        ``forward`` takes the units' effects out of the instruments; see ``forward``.
        """
        controls, sides = self.controls, self._sides(target)
        if forward:
            controls, sides["instruments"] = self._forward(target.horizon)
        values, blocks = dict(controls.values), dict(controls.blocks)
        added = {name: x for name, x in self._lagged.items() if name not in values}
        values |= added
        blocks["controls"] = [*blocks["controls"], *((name,) for name in added)]
        for role, columns in sides.items():
            blocks[role] = []
            for name, column in columns.items():
                name += f" ({role.removesuffix('s')})" if name in values else ""
                values[name] = Values.numeric(column[:, None])
                blocks[role].append((name,))
        factors = {
            name: Factor(f"Q({name!r})", {}) for name in values
        } | self.controls.factors
        blocks = {role: blocks[role] for role in ROLES}
        found = replace(controls, blocks=blocks, values=values, factors=factors)
        if self.state is not None:
            found = self._by_state(found, target.state)
        return _selected(found)

    def history(self, lags: int) -> Array:
        """Return all the series at each shock, then a period before it, and so on."""
        series = self.series.values()
        return np.column_stack(
            [self._moved(x, lag) for lag in range(lags + 1) for x in series]
        )

    def _forward(self, horizon: int) -> tuple[Evaluated, dict[str, Array]]:
        """Return the controls with the rows' weights, and the instruments less their later mean."""
        controls, z = self.without_units[0], [self.series[x] for x in self.instruments]
        means, counts = later_means(self.panel, np.transpose(z), horizon)
        rows, chosen = controls.frame.positions, controls.chosen
        weights = (counts / (counts + 1))[rows] * (
            1 if chosen.weights is None else chosen.weights
        )
        return (
            replace(controls, chosen=replace(chosen, weights=weights)),
            dict(zip(self.instruments, (z - means.T)[:, rows], strict=True)),
        )

    def _sides(self, target: Target) -> dict[str, dict[str, Array]]:
        name, horizon = target.outcome, target.horizon
        told = (
            f"{'sum' if target.sums_outcome else 'lead'}({name}, {horizon})"
            if horizon
            else name
        )
        reach = horizon if target.sums_regressor else 0
        return {
            "endogenous": {self.regressor: self._ahead(self.regressor, reach, True)},
            "instruments": {
                x: self._moved(self.series[x], 0) for x in self.instruments
            },
            "outcome": {told: self._ahead(name, horizon, target.sums_outcome)},
        }

    def _ahead(self, name: str, horizon: int, summed: bool) -> Array:
        leads = range(horizon + 1) if summed else [horizon]
        return np.sum([self._moved(self.series[name], -lead) for lead in leads], axis=0)

    def _moved(self, column: Array, lag: int, missing: float = np.nan) -> Array:
        """Return a series as it was ``lag`` periods before each shock."""
        if lag not in self._sources:
            self._sources[lag] = self.panel.source(lag)[self.controls.frame.positions]
        return np.where(self._sources[lag] < 0, missing, column[self._sources[lag]])

    @cached_property
    def _sources(self) -> dict[int, Array]:
        return {}

    @cached_property
    def _lagged(self) -> dict[str, Values]:
        return {
            f"lag({name}, {lag})": Values.numeric(self._moved(column, lag)[:, None])
            for name, column in self.series.items()
            for lag in range(1, self.lags + 1)
        }

    def _by_state(self, terms: Evaluated, state: int | None) -> Evaluated:
        """Keep the shocks that follow one state, or interact every term with the state."""
        assert self.state
        name, codes = f"lag({self.state[0]})", self._moved(self.state[1].data, 1, -1)
        if state is not None:
            return terms.take(codes == state)
        blocks: dict[str, list[Term]] = {
            role: [(name, *term) for term in own] for role, own in terms.blocks.items()
        }
        return replace(
            terms,
            blocks=blocks | {"outcome": terms.blocks["outcome"]},
            values={
                **terms.values,
                name: Values(codes, codes < 0, self.state[1].levels),
            },
            effects={
                f"{name}:{own}": replace(
                    x,
                    codes=cross(x.codes, codes),
                    categories=x.categories and (name, *x.categories),
                )
                for own, x in terms.effects.items()
            },
            factors=terms.factors | {name: Factor(f"Q({name!r})", {})},
        )


def _selected(terms: Evaluated) -> Evaluated:
    """Choose the rows anew, now that leads and lags may be missing."""
    gaps = {name: x.missing for name, x in terms.values.items()}
    chosen = select(
        gaps, terms.effects, terms.frame, Options(weights=terms.chosen.weights)
    )
    before = terms.chosen.dropped
    dropped = {
        x: before.get(x, 0) + chosen.dropped.get(x, 0) for x in before | chosen.dropped
    }
    values = {name: replace(x) for name, x in terms.values.items()}
    drop_unused_levels(terms.blocks, values, chosen.used)
    return replace(terms, values=values, chosen=replace(chosen, dropped=dropped))
