"""Tables as text, HTML and LaTeX.

Statsmodels' own tables pass users' names into HTML unescaped, and have no cells
that differ by format, which sets need.
"""

import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from weakiv._report.text import Rich

Row = Sequence[str | Rich]


@dataclass(frozen=True)
class Table:
    """Rows in sections, with a rule between sections."""

    title: str
    header: Row | None
    sections: Sequence[Sequence[Row]]
    align: str  # one of l, c and r for each column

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
        rows = [row for section in sections for row in section]
        specs = [
            {"l": "<", "c": "^", "r": ">"}[side] + str(max(map(len, column)))
            for side, column in zip(self.align, zip(*rows, strict=True), strict=True)
        ]
        return [
            ["   ".join(map(format, row, specs)).rstrip() for row in section]
            for section in sections
        ]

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
            for row in section:
                cells = (
                    f'<{tag} style="text-align:{side};padding:0.1em 0.7em">{cell}</{tag}>'
                    for side, cell in zip(sides, row, strict=True)
                )
                out.append(f"<tr>{''.join(cells)}</tr>")
            out.append(f"</{group}>")
        return "\n".join([*out, "</table>"])

    def latex(self) -> str:
        """Return a booktabs tabular."""
        sections = [
            "".join(" & ".join(row) + " \\\\\n" for row in section)
            for section in self.cells("latex")
        ]
        title = f"\\textbf{{{Rich.of(self.title).latex}}}\\par\\smallskip\n"
        return (
            (title if self.title else "")
            + f"\\begin{{tabular}}{{{self.align}}}\n\\toprule\n"
            + "\\midrule\n".join(sections)
            + "\\bottomrule\n\\end{tabular}"
        )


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


class Summary:
    """Tables with notes, which print as text and show as HTML in a notebook.

    ``summary()`` methods return these. Users' names are escaped in every format.
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self._tables, self._notes = tuple(tables), tuple(notes)

    def as_text(self) -> str:
        """Return plain text."""
        bodies = [table.lines() for table in self._tables]
        lines = [line for body in bodies for section in body for line in section]
        width = max(map(len, [*lines, *(table.title for table in self._tables)]))
        out = []
        for table, body in zip(self._tables, bodies, strict=True):
            if table.title:
                out.append(table.title)
            for i, section in enumerate(body):
                out += [("-" if i else "=") * width, *section]
            out.append("")
        out += [textwrap.fill(note, max(width, 80)) for note in self._notes]
        return "\n".join(out).rstrip()

    def as_html(self) -> str:
        """Return HTML."""
        notes = [f"<p><small>{Rich.of(note).html}</small></p>" for note in self._notes]
        return "\n".join(["<div>", *(t.html() for t in self._tables), *notes, "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX, which needs the ``booktabs`` package."""
        tables = "\n\\par\\medskip\n".join(table.latex() for table in self._tables)
        notes = " ".join(Rich.of(note).latex for note in self._notes)
        small = f"\n\\par\\smallskip\n{{\\footnotesize {notes}\\par}}" if notes else ""
        return f"\\begin{{center}}\n{tables}{small}\n\\end{{center}}"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
