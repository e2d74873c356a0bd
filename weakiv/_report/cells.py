"""One table's cells, as text and HTML.

Statsmodels' own tables pass users' names into HTML unescaped, and have no cells
that differ by format, which sets need.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from weakiv._report.text import Rich

_BETWEEN, _PADDING = "   ", "padding:0.1em 0.7em"  # of columns, in text and in HTML
Row = Sequence[str | Rich]
# A number: its bracket, sign, whole part, decimals, exponent, bracket and stars.
FIGURE = re.compile(r"(\()?([-<])?([0-9]+)(\.[0-9]+)?(e[-+][0-9]+)?(?(1)(\)))(\*{0,5})")


@dataclass(frozen=True)
class Table:
    """Rows in sections, with a rule between sections. A row of one cell heads a panel."""

    title: str
    header: Row | None
    sections: Sequence[Sequence[Row]]
    align: str  # one of l, c and r for each column
    groups: Sequence[str] = ()  # above each head, with equal neighbours joined

    def cells(self, form: str) -> list[list[list[str]]]:
        """Return the sections in one format, the header first if there is one."""
        sections = [[self.header]] if self.header else []
        sections += [list(section) for section in self.sections if section]
        return [
            [[getattr(Rich.of(cell), form) for cell in row] for row in section]
            for section in sections
        ]

    def lines(self) -> list[list[str]]:
        """Return the text lines of each section."""
        sections = [
            [line for row in rows for line in _folded(row)]
            for rows in self.cells("text")
        ]
        rows = [row for section in sections for row in section if len(row) > 1]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heads, rules = [], []
        for label, at in spans(self.groups):
            room = sum(widths[at]) + len(_BETWEEN) * (len(widths[at]) - 1)
            widths[at.stop - 1] += max(len(label) - room, 0)
            heads.append(label.center(room))
            rules.append(("-" if label else " ") * len(heads[-1]))
        specs = [
            {"l": "<", "c": "^", "r": ">"}[side] + str(width)
            for side, width in zip(self.align, widths, strict=True)
        ]
        lines = [[list(map(format, row, specs)) for row in x] for x in sections]
        if heads:
            lines[0][:0] = heads, rules
        return [[_BETWEEN.join(row).rstrip() for row in x] for x in lines]

    def html(self) -> str:
        """Return an HTML table."""
        sides = [
            {"l": "left", "c": "center", "r": "right"}[side] for side in self.align
        ]
        rule = "1px solid"
        out = [
            f'<table style="border-collapse:collapse;border-bottom:{rule};margin:1em 0">'
        ]
        if self.title:
            title = Rich.of(self.title).html
            out.append(
                f'<caption style="text-align:left;font-weight:bold">{title}</caption>'
            )
        for i, section in enumerate(self.cells("html")):
            group, tag = ("thead", "th") if self.header and not i else ("tbody", "td")
            out.append(f'<{group} style="border-top:{rule}">')
            if self.groups and not i:
                out.append(self._html_groups(rule))
            for row in section:
                if len(row) == 1:
                    style = f"text-align:left;font-style:italic;{_PADDING}"
                    cell = f'<td colspan="{len(sides)}" style="{style}">{row[0]}</td>'
                    out.append(f"<tr>{cell}</tr>")
                    continue
                cells = (
                    f'<{tag} style="text-align:{side};{_PADDING}">{cell}</{tag}>'
                    for side, cell in zip(sides, row, strict=True)
                )
                out.append(f"<tr>{''.join(cells)}</tr>")
            out.append(f"</{group}>")
        return "\n".join([*out, "</table>"])

    def _html_groups(self, rule: str) -> str:
        cells = []
        for label, at in spans(self.groups):
            style = f"text-align:center;{_PADDING}"
            if label:
                style += f";border-bottom:{rule}"
            own = f'colspan="{at.stop - at.start}" style="{style}"'
            cells.append(f"<th {own}>{Rich.of(label).html}</th>")
        return f"<tr>{''.join(cells)}</tr>"


def spans(groups: Sequence[str]) -> list[tuple[str, slice]]:
    """Return each run of equal labels, with its columns."""
    found, start = [], 0
    for label, run in itertools.groupby(groups):
        stop = start + len(list(run))
        found.append((label, slice(start, stop)))
        start = stop
    return found


def _folded(row: list[str]) -> list[list[str]]:
    """Continue a set of many pieces on further lines."""
    columns = []
    for cell in row:
        first, *pieces = cell.split(" U ")
        lines = [first]
        for piece in pieces:
            if len(lines[-1]) + len(piece) > 52:
                lines.append(f"U {piece}")
            else:
                lines[-1] += f" U {piece}"
        columns.append(lines)
    return [list(line) for line in itertools.zip_longest(*columns, fillvalue="")]
