"""Numbers as text, and text made safe for HTML and LaTeX."""

import html
import math
import re
from collections.abc import Mapping, Sequence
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
}

_WIDTH = 48  # characters, beyond which a list of names is cut short


@dataclass(frozen=True)
class Rich:
    """Content that is already written for each format."""

    text: str
    html: str
    latex: str

    @classmethod
    def of(cls, content: "str | Rich") -> "Rich":
        """Escape plain text, and pass rich content through."""
        if isinstance(content, Rich):
            return content
        latex = content.translate(str.maketrans(_LATEX))
        if content[:1] == "-" and content[1:2].isdigit():
            latex = "$-$" + latex[1:]
        return cls(content, html.escape(content), latex)

    def __add__(self, more: "str | Rich") -> "Rich":
        more = Rich.of(more)
        return Rich(
            self.text + more.text, self.html + more.html, self.latex + more.latex
        )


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


def pvalue(value: float) -> str:
    """Write a p-value, never as 0."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(alpha: float) -> str:
    """Write the confidence level."""
    return f"{100 * (1 - alpha):.10g}%"


def names(labels: Sequence[str], width: int = _WIDTH) -> str:
    """Write a list of names, or its start and its length if it is long."""
    joined = ", ".join(labels)
    if len(joined) <= width or len(labels) == 1:
        return joined
    return f"{labels[0]}, ... ({len(labels)} in all)"


def counted(terms: Sequence[str], count: int) -> str:
    """Write some terms, with the number of columns that they make."""
    joined = ", ".join(terms)
    return (
        f"{joined if len(joined) <= _WIDTH else f'{terms[0]}, ...'} ({count:,} in all)"
    )


def levels(effects: Mapping[str, int]) -> str:
    """Write effects with their numbers of levels."""
    return ", ".join(f"{name} ({count:,})" for name, count in effects.items())


def intervals(pieces: Sequence[tuple[float, float]], digits: int = 4) -> Rich:
    """Write a union of intervals, with more digits where ends would look equal."""
    if not pieces:
        return Rich("empty", "&empty;", r"$\emptyset$")
    ends = [end for piece in pieces for end in piece]
    written = []
    for end in ends:
        shown = digits
        others = [other for other in ends if other != end]
        while shown < 17 and any(
            number(end, shown) == number(x, shown) for x in others
        ):
            shown += 1
        written.append(number(end, shown + 1 if shown > digits else digits))
    parts = [
        f"{'(' if math.isinf(low) else '['}{a}, {b}{')' if math.isinf(high) else ']'}"
        for (low, high), a, b in zip(pieces, written[::2], written[1::2], strict=True)
    ]
    text = " U ".join(parts)
    marked = text.replace(" U ", " &cup; ").replace("inf", "&infin;")
    return Rich(text, marked.replace("-", "&minus;"), f"${_math(text)}$")


def _math(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return text.replace(" U ", r" \cup ").replace("inf", r"\infty")
