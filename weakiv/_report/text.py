"""Numbers as text, and text made safe for HTML and LaTeX."""

import html
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bare [ or * would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
    '"': "''",
}
# What pdflatex has only in maths, by the names that Unicode gives.
_SIGNS = {
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "PLUS-MINUS SIGN": r"\pm",
    "INFINITY": r"\infty",
    "INCREMENT": r"\Delta",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "N-ARY SUMMATION": r"\Sigma",
    "SQUARE ROOT": r"\surd",
    "ELEMENT OF": r"\in",
    "UNION": r"\cup",
    "PRIME": "'",
    "MICRO SIGN": r"\mu",
    "GREEK PHI SYMBOL": r"\phi",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
    "GREEK THETA SYMBOL": r"\vartheta",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P "
    "Sigma Sigma T Upsilon Phi X Psi Omega"
)


def _in_maths() -> dict[str, str]:
    signs = {unicodedata.lookup(name): sign for name, sign in _SIGNS.items()}
    for code, name in zip(
        [*range(0x3B1, 0x3CA), *range(0x391, 0x3AA)], _GREEK.split(), strict=True
    ):
        signs[chr(code)] = rf"\mathrm{{{name}}}" if len(name) == 1 else f"\\{name}"
    for char in map(chr, [0x1D62, 0x2C7C, *range(0x2070, 0x209D)]):
        kind, _, code_of_base = unicodedata.decomposition(char).partition(" ")
        if code_of_base:
            base = chr(int(code_of_base, 16))
            signs[char] = (
                f"{{}}{'_' if kind == '<sub>' else '^'}{{{signs.get(base, base)}}}"
            )
    return {char: rf"\ensuremath{{{sign}}}" for char, sign in signs.items()}


_ESCAPES = str.maketrans(_LATEX | _in_maths())

_WIDTH = 48  # characters, beyond which a list of names is cut short
# Two ends print as one if their gap is under these shares of their size, or of the set's span.
_SAME_END, _SLIVER = 1e-11, 1e-7


@dataclass(frozen=True)
class Rich:
    """Content that is already written for each format."""

    text: str
    html: str
    latex: str
    bare: str | None = None  # for a spreadsheet, if it differs from the text

    @classmethod
    def of(cls, content: "str | Rich") -> "Rich":
        """Escape plain text, and pass rich content through."""
        if isinstance(content, Rich):
            return content
        latex = unicodedata.normalize("NFC", content).translate(_ESCAPES)
        # These pairs would be ligatures.
        latex = re.sub(r"-(?=-)|[?!](?=`)", r"\g<0>{}", latex)
        if content[:1] == "-" and content[1:2].isdigit():
            latex = "$-$" + latex[1:]
        return cls(content, html.escape(content), latex)

    def __add__(self, more: "str | Rich") -> "Rich":
        more = Rich.of(more)
        return Rich(
            self.text + more.text, self.html + more.html, self.latex + more.latex
        )


def without_mathjax(markup: str) -> str:
    """Keep a notebook from reading the text between two dollar signs as maths."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def number(value: float, digits: int = 4) -> str:
    """Write a number with this many significant digits, or all its whole ones."""
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:#.{digits}g}".rstrip(".").replace(".e", "e") if value else "0"


def estimate(value: float, error: float, digits: int = 4) -> str:
    """Write a number, with enough digits to reach its standard error's first."""
    if value and 0 < error < math.inf and math.isfinite(value):
        gap = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        digits = max(digits, min(gap + 1, 12))
    return number(value, digits)


def pvalue(value: float, decimals: int = 4) -> str:
    """Write a p-value, never as 0."""
    least = 10.0**-decimals
    return f"<{least:.{decimals}f}" if value < least else f"{value:.{decimals}f}"


def percent(alpha: float) -> str:
    """Write the confidence level."""
    return f"{100 * (1 - alpha):.10g}%"


def names(
    listed: Sequence[str],
    width: int = _WIDTH,
    *,
    label: Callable[[str], str] = str,
    count: int | None = None,
) -> str:
    """Write a list of names, or its start if it is long, and the ``count`` of their columns."""
    shown = list(map(label, listed))
    if len(", ".join(listed)) > width and (count or len(listed) > 1):
        shown, count = [shown[0], "..."], count or len(listed)
    return ", ".join(shown) + (f" ({count:,} in all)" if count else "")


def levels(effects: Mapping[str, int]) -> str:
    """Write effects with their numbers of levels."""
    return ", ".join(f"{name} ({count:,})" for name, count in effects.items())


def intervals(
    pieces: Sequence[tuple[float, float]], digits: int = 4, decimals: int | None = None
) -> Rich:
    """Write a union of intervals, to some significant digits or else to fixed decimals.

    An end gets more if it needs them to be told from another, or from a value of interest.
    """
    if not pieces:
        return Rich("empty", "&empty;", r"$\emptyset$")
    ends = [end for piece in pieces for end in piece]
    write, shown = (number, digits) if decimals is None else (_fixed, decimals)
    written = [_end(x, ends, write, shown) for x in ends]
    parts = [
        f"{'(' if math.isinf(low) else '['}{a}, {b}{')' if math.isinf(high) else ']'}"
        for (low, high), a, b in zip(pieces, written[::2], written[1::2], strict=True)
    ]
    text = " U ".join(parts)
    marked = text.replace(" U ", " &cup; ").replace("inf", "&infin;")
    return Rich(text, marked.replace("-", "&minus;"), f"${_math(text)}$")


def _fixed(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}"


def _end(
    end: float, ends: Sequence[float], write: Callable[[float, int], str], digits: int
) -> str:
    """Write an end, with more digits where it would look equal to another, or to 0, 1 or -1."""
    finite = [x for x in ends if math.isfinite(x)]
    span = max(finite, default=0) - min(finite, default=0)
    least = max(_SAME_END * abs(end), _SLIVER * min(span, abs(end)))
    others = [x for x in finite if abs(x - end) > least]
    shown = digits
    while any(float(write(end, shown)) == float(write(x, shown)) for x in others):
        shown += 1
    shown += shown > digits
    # A reader looks to see whether a set holds these values.
    marks = [x for x in (-1, 0, 1) if abs(x - end) > _SLIVER]
    while float(write(end, shown)) in marks:
        shown += 1
    return write(end, shown)


def _math(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return text.replace(" U ", r" \cup ").replace("inf", r"\infty")
