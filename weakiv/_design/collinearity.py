"""Which of a linear model's columns to keep, and what to say of the others."""

from weakiv._checks import listed, plural
from weakiv._design.triangle import Span
from weakiv._exceptions import CollinearityWarning, warn
from weakiv._formula.coding import Column
from weakiv._formula.parsing import ROLES
from weakiv._formula.sample import Sample
from weakiv._typing import Array


class ExactOutcomeError(ValueError):
    """The controls and the endogenous regressors reproduce the outcome."""


class ExogenousError(ValueError):
    """The instruments and the controls reproduce some endogenous regressors, but not all."""

    names: list[str]


def independent(
    sample: Sample,
    full: Array,
    noise: Array,
    absorbed: int,
    exact_first_stage: bool = False,
) -> tuple[list[int], dict[str, list[str]]]:
    """Return the columns to keep and the names dropped by role, or say what is wrong.

    ``full`` is the columns' triangular factor, and ``noise`` their rounding error. A
    column whose loss only completes the coding of categories is not named.
    ``exact_first_stage`` lets the instruments reproduce a regressor or the outcome.
    """
    columns = [column for role in ROLES for column in sample.columns[role]]
    # A stated reference comes last, so that it is the level to be left out.
    places = {
        role: sorted(
            range(len(columns))[sample.block(role)], key=lambda j: columns[j].reference
        )
        for role in ROLES
    }
    if len(places["outcome"]) != 1:
        raise ValueError(
            f"The outcome must be one column, not {len(places['outcome'])}. Fit one "
            "model for each outcome."
        )
    span = Span(full, noise)
    spare = {j for j, column in enumerate(columns) if column.reference}
    if absorbed:
        spare |= {j for j, x in enumerate(columns) if x.marginal and span.holds(j)}
    lost = {"controls": [j for j in places["controls"] if not span.add(j)]}
    q, controls = len(span.members), span.copy()
    regressors = _regressors(places["endogenous"], columns, controls)
    if not regressors:
        raise ValueError("There is no endogenous regressor that varies. Pass one.")
    spare |= {j for j in places["instruments"] if columns[j].marginal and span.holds(j)}
    lost["instruments"] = [j for j in places["instruments"] if not span.add(j)]
    if absorbed:
        alive = {
            columns[j].term for j in span.members[q:] if _has_categories(columns[j])
        }
        spare |= {j for j in lost["instruments"] if columns[j].term in alive}
    named = {r: [columns[j].name for j in x if j not in spare] for r, x in lost.items()}

    outputs = regressors + places["outcome"]
    k = len(span.members) - q
    p = len(regressors)
    if sample.nobs - absorbed <= q + k + p:
        count = absorbed + len(places["controls"]) + len(places["instruments"])
        raise ValueError(
            f"Too few rows: {sample.nobs} are complete, and {count} controls and "
            f"instruments need at least {count + p + 1}. Use more rows or fewer columns."
        )
    given = "controls and absorbed effects" if absorbed else "controls"
    exogenous = [j for j in regressors if span.holds(j) and not controls.holds(j)]
    if 0 < len(exogenous) < p and not exact_first_stage:
        names = [columns[j].name for j in exogenous]
        error = ExogenousError(
            f"The instruments and the {given} reproduce {listed(names)}, which is then as "
            "exogenous as they are. List it among the controls."
        )
        error.names = names
        raise error
    _require_variation(
        outputs, columns, controls, None if exact_first_stage else span, given
    )
    if k < p:
        note = f" after dropping the collinear {listed(named['instruments'])}"
        raise ValueError(
            f"Too few instruments: {k}{note if named['instruments'] else ''}, for {p} "
            f"endogenous {plural(p, 'regressor')}. Add instruments that are not among "
            f"the {given}.{_of_categories([columns[j] for j in regressors])}"
        )
    return sorted(span.members) + outputs, named


def warn_of_dropped(named: dict[str, list[str]], has_effects: bool) -> None:
    """Warn once of any columns that were dropped, given their names by role."""
    told = [f"{role} {listed(found, 40)}" for role, found in named.items() if found]
    if told:
        cause = " with the effects or each other" if has_effects else ""
        warn(f"Dropped as collinear{cause}: {'; '.join(told)}.", CollinearityWarning)


def _regressors(places: list[int], columns: list[Column], controls: Span) -> list[int]:
    """Return the endogenous columns, but for those that the coding makes redundant."""
    span, kept = controls.copy(), []
    for j in places:
        spare = columns[j].reference or (columns[j].marginal and controls.holds(j))
        if span.add(j) or not spare:
            kept.append(j)
    return sorted(kept)


def _require_variation(
    outputs: list[int],
    columns: list[Column],
    controls: Span,
    both: Span | None,
    given: str,
) -> None:
    """Refuse a regressor or an outcome that other columns reproduce."""
    for span, cause in (controls, given), (both, f"instruments and {given}"):
        for j in filter(span.holds, outputs) if span else ():
            role = "outcome" if j == outputs[-1] else "endogenous regressor"
            told = (
                f"The {cause} predict the {role} {columns[j].name!r} perfectly, so nothing "
                "is left to estimate. Check that it varies, and remove the columns that "
                "reproduce it."
            )
            if span is both and role != "outcome":
                told = (
                    f"The {cause} predict the {role} {columns[j].name!r} perfectly. It is then as "
                    "exogenous as they are, and IV is least squares. Remove the instruments that "
                    "reproduce it, or list it among the controls."
                )
            is_exact = role == "outcome" and span is controls
            raise (ExactOutcomeError if is_exact else ValueError)(told)
    structural = controls.copy()
    for j in outputs:
        if not structural.add(j):
            mend = "Remove one of those columns."
            if _has_categories(columns[j]):
                mend = "Leave a level out, as in i(year, x, ref=2004)."
            raise (ExactOutcomeError if j == outputs[-1] else ValueError)(
                f"{columns[j].name!r} is an exact combination of the {given} and the "
                f"endogenous regressors before it. {mend}"
            )


def _has_categories(column: Column) -> bool:
    return not all(isinstance(pick, int) for _, pick in column.parts)


def _of_categories(regressors: list[Column]) -> str:
    """Say so if the regressors are many because a column holds categories."""
    for column in regressors:
        if column.is_dummy:
            return (
                f" {':'.join(column.term)!r} holds categories, so each level is a regressor. "
                "If it is a quantity, convert it to numbers."
            )
    return ""
