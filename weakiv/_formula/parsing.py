"""Splitting formulas into parts that patsy can read."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import patsy

from weakiv._formula import spellings

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\S""")
_EXAMPLE = "Write it as 'y ~ controls + [endogenous ~ instruments]'."
_INTERCEPT = "To remove the intercept, put it among the controls."
_GROUP = 50  # terms in one pair of parentheses

ROLES = ("controls", "instruments", "endogenous", "outcome")

Term = tuple[str, ...]  # the code of each factor; the intercept has none


@dataclass(frozen=True)
class IVFormula:
    """The terms in each part of an IV formula."""

    outcome: list[Term]
    controls: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    effects: list[Term]
    parts: dict[str, str]  # the text of each


def parse_iv(formula: str) -> IVFormula:
    """Read the bracket spelling or the fixest spelling."""
    outcome, right = sides(formula, _EXAMPLE)
    controls, *later = split(right, "|")
    controls, blocks = _cut_blocks(controls)
    effects = []
    for part in later:
        rest, found = _cut_blocks(part)
        if found and not rest.strip(" 1"):
            blocks += found
        elif len(split(part, "~")) == 2:
            blocks.append(part)
        else:
            effects.append(part)
    if not blocks:
        mend = _from_two_parts(outcome, controls, effects) or _EXAMPLE
        raise ValueError(f"The formula {formula!r} has no instruments. {mend}")
    if len(blocks) > 1 or len(effects) > 1:
        raise ValueError(
            f"The formula {formula!r} has too many parts. Put all endogenous "
            "regressors in one block and all effects in one part, as in "
            "'y ~ w + [x1 + x2 ~ z1 + z2] | firm + year'."
        )
    endogenous, instruments = split(blocks[0], "~")
    absorbed = ":".join(split(effects[0], "^")) if effects else ""
    return IVFormula(
        variables(outcome, "outcome"),
        *_exogenous_moved(
            terms(controls),
            variables(endogenous, "endogenous regressors"),
            variables(instruments, "instruments"),
        ),
        [] if absorbed.strip() in ("", "0") else variables(absorbed, "effects"),
        {
            "outcome": outcome,
            "controls": controls,
            "endogenous regressors": endogenous,
            "instruments": instruments,
            "effects": effects[0] if effects else "",
        },
    )


def is_marginal(term: Term, others: list[Term]) -> bool:
    """Tell whether a term is part of an interaction among the others."""
    return bool(term) and any(set(term) < set(other) for other in others)


def _exogenous_moved(
    controls: list[Term], endogenous: list[Term], instruments: list[Term]
) -> tuple[list[Term], list[Term], list[Term]]:
    """Make a control of each regressor that is its own instrument, as w in ``x*w ~ z*w``."""

    def within(term: Term, block: list[Term]) -> bool:
        return set(term) in map(set, block)

    def repeats(term: Term, block: list[Term]) -> bool:
        return within(term, controls) and is_marginal(term, block)

    own = [x for x in endogenous if within(x, instruments) or repeats(x, endogenous)]
    if len(own) == len(endogenous):
        return controls, endogenous, instruments
    return (
        controls + [x for x in own if not within(x, controls)],
        [x for x in endogenous if x not in own],
        [x for x in instruments if not within(x, own) and not repeats(x, instruments)],
    )


def _from_two_parts(outcome: str, regressors: str, later: list[str]) -> str | None:
    """Return our spelling of R's ``y ~ x + w | z + w``, or of Stata's ``(x = z)``."""
    if found := re.search(r"[(\[]\s*([\w +]+?)\s*=\s*([\w +]+?)\s*[)\]]", regressors):
        inside = " ~ ".join(" + ".join(re.findall(r"\w+", x)) for x in found.groups())
        return f"For {found.group()!r}, write '[{inside}]'."
    if len(later) not in (1, 2):
        return None
    left, *right = ([x.strip() for x in split(p, "+")] for p in (regressors, *later))
    both = [x for x in left if x in right[0]]
    block = [x for x in left if x not in both], [x for x in right[0] if x not in both]
    if len(right) == 2:  # ivreg's controls | endogenous | instruments
        both, block = left, (right[0], right[1])
    if not all(block):
        return None
    inside = " ~ ".join(" + ".join(side) for side in block)
    ours = f"{outcome.strip()} ~ {' + '.join([*both, f'[{inside}]'])}"
    return f"If the instruments follow the bar, as in R's ivreg, write {ours!r}. {_EXAMPLE}"


def sides(formula: str, example: str) -> tuple[str, str]:
    """Return the text on each side of the first ``~``."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, not {type(formula).__name__}.")
    if any(char == "#" for _, char, _ in scan(formula)):
        raise ValueError(spellings.of_hash(formula))
    left, *right = split(formula, "~")
    if not right or not left.strip():
        raise ValueError(
            f"The formula {formula!r} needs a '~' with something on each side. "
            + example
        )
    return left, "~".join(right)


def terms(part: str) -> list[Term]:
    """Return one part's terms, with patsy's implicit intercept."""
    try:
        parsed = patsy.ModelDesc.from_formula(shallow(part).strip() or "1")
    except patsy.PatsyError as error:
        mend = ""
        if "numbers besides" in error.message or "intercept term" in error.message:
            mend = " For arithmetic, put the term inside I()."
        raise ValueError(
            f"Cannot read {part.strip()!r}: {error.message}.{mend}"
        ) from None
    if parsed.lhs_termlist:
        raise ValueError(f"{part.strip()!r} has a '~' out of place. {_EXAMPLE}")
    for summand in split(part, "+"):
        base, *rest = split(summand, "*")
        if rest[:1] == [""] and sum(map(bool, terms(base))) == 1:
            raise ValueError(
                f"In a formula, {summand.strip()!r} means just {base.strip()!r}. For a "
                f"power, write I({summand.strip()})."
            )
    return [tuple(f.code for f in term.factors) for term in parsed.rhs_termlist]


def shallow(part: str) -> str:
    """Return a long sum with its terms in parentheses, since patsy recurses once for each."""
    summands = split(part, "+")
    if len(summands) <= _GROUP:
        return part
    grouped = []
    # Within parentheses, a removal or a number would no longer act on the earlier terms.
    for is_plain, run in itertools.groupby(summands, _only_adds):
        own = list(run)
        while is_plain and len(own) > _GROUP:
            starts = range(0, len(own), _GROUP)
            own = [f"({'+'.join(own[i : i + _GROUP])})" for i in starts]
        grouped += own
    return "+".join(grouped)


def _only_adds(summand: str) -> bool:
    is_whole = len(split(summand, "-")) == len(split(summand, "~")) == 1
    return is_whole and summand.strip() not in ("", "0", "1")


def variables(part: str, role: str, mend: str = _INTERCEPT) -> list[Term]:
    """Return the terms of a part in which the intercept has no place."""
    found = terms(part)
    if not any(found):
        raise ValueError(f"The formula has no {role}. Name at least one column.")
    if () not in found:
        raise ValueError(
            f"'- 1' or '0' stands among the {role}, where it has no meaning. " + mend
        )
    return [term for term in found if term]


def split(text: str, separator: str) -> list[str]:
    """Split at a character, except inside brackets and quotes."""
    cuts = [at for at, char, depth in scan(text) if char == separator and not depth]
    edges = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[start + 1 : stop] for start, stop in edges]


def _cut_blocks(text: str) -> tuple[str, list[str]]:
    """Take out each summand of the form ``[a ~ b]`` or ``(a ~ b)``."""
    blocks, spans, start = [], [], 0
    for at, char, depth in scan(text):
        if not depth and char in "[(":
            start = at
        elif not depth and char in "])":
            before, inside = text[:start].rstrip(), text[start + 1 : at]
            parts = split(inside, "~")
            alone = before[-1:] in ("", "+") and text[at + 1 :].lstrip()[:1] in "+-"
            if alone and len(parts) == 2:
                blocks.append(inside)
                spans.append((len(before) - 1 if before else 0, at + 1, bool(before)))
    for start, stop, follows in reversed(spans):
        text = text[:start] + (" " if follows else "1 ") + text[stop:]
    return text, blocks


def scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield each character outside quotes, with the brackets that enclose it."""
    depth = 0
    for match in _TOKEN.finditer(text):
        char = match.group()
        if len(char) == 1:
            depth -= char in ")]}"
            if depth < 0:
                break
            yield match.start(), char, depth
            depth += char in "([{"
    if depth:
        raise ValueError(f"The brackets in {text.strip()!r} do not match.")
