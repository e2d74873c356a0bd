r"""Tables in LaTeX, with no package but booktabs.

Every table is as wide as the text. To make it fit, its width is estimated from Computer Modern's
letters. Long cells are then folded, the type is made smaller, and at last the columns are dealt
into panels. Numbers in a column are padded with phantoms, so that their decimal points line up.
A table that is taller than the text goes on over further pages, each with the columns' heads.
"""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from weakiv._report.cells import FIGURE, Row, Table, spans
from weakiv._report.text import Rich

Words = list[str]

# Each size of type in an 11 pt article, with its em in points, and whether cells fold at it.
_SIZES = (
    ("", 10.95, False),
    (r"\small", 10.0, False),
    (r"\footnotesize", 9.25, False),
    (r"\small", 10.0, True),
    (r"\footnotesize", 9.25, True),
    (r"\scriptsize", 8.5, True),
)
_EMS = {size: em for size, em, _ in _SIZES}
# The distance between lines at each size, and the room that a rule and a caption take, in points.
_LEADING = {"": 13.6, r"\small": 12.0, r"\footnotesize": 11.0, r"\scriptsize": 9.5}
_RULE, _CAPTION = 6, 60
_KEPT_WHOLE = 10  # rows: a section with no more stays on one page
_GAP = 8  # points: the least between two columns
_LONGEST = 12  # ems, beyond which a word is broken
_JOINED = "\0"  # ends a part of such a word
_LETTERS = {  # in ems; the rest are a half
    **dict.fromkeys("ijl.,:;'![]|", 0.28),
    **dict.fromkeys("frst() ", 0.4),
    **dict.fromkeys("bdhknpquvxy", 0.56),
    **dict.fromkeys("ABCDEFGHKLNOPQRTUVXYZw+-=@", 0.78),
    **dict.fromkeys("mMW%&#", 1.0),
    **dict.fromkeys("${}^", 0.0),
}
_MACROS = {"phantom": 0, "ensuremath": 0, "infty": 1, "cup": 0.8, "times": 0.8}
_OTHER_MACRO = 0.85
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)


@dataclass(frozen=True)
class _Block:
    """Some rows as LaTeX, with their height in lines."""

    latex: str
    lines: float
    title: Words | None = None  # of the panel that it opens

    def __add__(self, other: "_Block") -> "_Block":
        return _Block(self.latex + other.latex, self.lines + other.lines, self.title)


@dataclass(frozen=True)
class _Grid:
    """A table whose cells are lists of words, between which a line may break."""

    title: str
    sections: list[list[list[Words]]]
    align: str
    has_header: bool  # as its first section
    groups: Sequence[str]

    @classmethod
    def of(cls, table: Table) -> "_Grid":
        rows = _aligned([row for rows in table.sections for row in rows], table.align)
        sections = [[rows.pop(0) for _ in section] for section in table.sections]
        if table.header:
            sections.insert(0, [[_words(cell) for cell in table.header]])
        shown, align = [x for x in sections if x], table.align.replace("r", "c")
        return cls(table.title, shown, align, bool(table.header), table.groups)

    def widths(self, room: float, folds: bool) -> list[float] | None:
        """Return the columns' widths in ems, or None if they cannot fit in this many."""
        rows = [row for section in self.sections for row in section if len(row) > 1]
        columns = list(zip(*rows, strict=True))
        widths = [max(_width(" ".join(cell)) for cell in x) for x in columns]
        least = [max(_width(word) for cell in x for word in cell) for x in columns]
        if sum(least if folds else widths) > room:
            return None
        cap = max(widths)
        while sum(widths) > room:
            cap -= 0.25
            widths = [max(min(x, cap), y) for x, y in zip(widths, least, strict=True)]
        return widths

    def halves(self) -> list["_Grid"]:
        """Return two panels, which both have the first column."""
        middle = len(self.align) // 2 + 1
        return [
            replace(
                self,
                sections=[[[x[0], *x[part]] for x in rows] for rows in self.sections],
                align=self.align[0] + self.align[part],
                groups=[*self.groups[:1], *self.groups[part]],
            )
            for part in (slice(1, middle), slice(middle, None))
        ]

    def blocks(self, widths: Sequence[float], room: float) -> list[list["_Block"]]:
        """Return each section's rows, in the blocks that no page break may part."""
        sections = []
        for section in self.sections:
            rows = [list(map(_folded, row, widths)) for row in section if len(row) > 1]
            for row, below in itertools.pairwise(rows):
                if below[0] == [""]:  # a long label goes on beside the standard errors
                    row[0], below[0] = row[0][:1], row[0][1:] or [""]
            blocks, is_joined = list[_Block](), False
            for given in section:
                if len(given) == 1:
                    own = self.panel_title(given[0], room)
                else:
                    row = rows.pop(0)
                    cells = " & ".join(map(_cell, row, self.align))
                    own = _Block(f"{cells} \\\\\n", max(map(len, row)))
                is_short = blocks and len(section) <= _KEPT_WHOLE
                if is_joined or is_short or (blocks and given[0] == [""]):
                    own = blocks.pop() + own
                blocks.append(own)
                is_joined = len(given) == 1
            sections.append(blocks)
        if self.groups:
            sections[0] = [self._spanning(widths) + sections[0][0]]
        return sections

    def panel_title(self, words: Words, room: float, more: str = "") -> "_Block":
        """Return a row that runs across the columns, which are ``room`` ems wide in all."""
        content = rf"\textit{{{_folded(words, math.inf)[0]}{more}}}"
        box = rf"\rlap{{\parbox[t]{{\linewidth}}{{\raggedright{content}\strut}}}}"
        row = rf"\multicolumn{{{len(self.align)}}}{{@{{}}l@{{}}}}{{{box}}} \\"
        return _Block(f"{row}\n", len(_folded([*words, more], room)), words)

    def _spanning(self, widths: Sequence[float]) -> "_Block":
        """Return the heads that span several columns, with a rule under each."""
        cells, rules, tallest = [], "", 1
        for label, at in spans(self.groups):
            lines = _folded(_words(label), sum(widths[at]))
            # The last column has no room after it.
            side = "c@{}" if at.stop == len(self.align) else "c"
            cell = rf"\multicolumn{{{at.stop - at.start}}}{{{side}}}{{{_cell(lines, 'c')}}}"
            cells.append(cell if label else " & " * (at.stop - at.start - 1))
            rules += rf"\cmidrule{{{at.start + 1}-{at.stop}}}" if label else ""
            tallest = max(tallest, len(lines))
        return _Block(f"{' & '.join(cells)} \\\\\n{rules}\n", tallest + 0.5)

    def heading(self) -> str:
        """Return the title's row."""
        bold = rf"\textbf{{{Rich.of(self.title).latex}}}"
        title = rf"\parbox[t]{{\linewidth}}{{\raggedright{bold}\strut}}"
        # A title with a width gives all the spare room to the last column, which suits text.
        box = title if self.align.endswith("l") else rf"\rlap{{{title}}}"
        return rf"\multicolumn{{{len(self.align)}}}{{@{{}}l@{{}}}}{{{box}}} \\"


class _Piece(NamedTuple):
    """The part of a grid that is on one page: its head, and then sections of blocks."""

    grid: _Grid
    sections: list[list[_Block]]


def pages(
    tables: Sequence[Table],
    notes: Sequence[str],
    width: float,
    height: float,
    caption: str,
) -> list[str]:
    """Return tables as one with the notes below, in pages for a text of this size in points."""
    size, grids = _fitted([_Grid.of(table) for table in tables], width)
    small = size if size == r"\scriptsize" else r"\footnotesize"
    words = " ".join(Rich.of(note).latex for note in notes)
    of_notes = (
        math.ceil(_width(words) * _EMS[r"\footnotesize"] / width) * _LEADING[small]
    )
    of_caption = _width(Rich.of(caption).latex) * _EMS[""] // width * _LEADING[""]
    filled = _paginated(grids, size, width, height - _CAPTION - of_caption, of_notes)
    start = rf"\centering{size}\setlength{{\tabcolsep}}{{{_GAP // 2}pt}}"
    found = [f"{start}\n{_page(pieces)}" for pieces in filled]
    if notes:
        found[-1] += "\n" + rf"\smallskip{{{small}\raggedright {words}\par}}"
    return found


def _paginated(
    grids: list[tuple[_Grid, list[float]]],
    size: str,
    width: float,
    height: float,
    of_notes: float,
) -> list[list[_Piece]]:
    """Deal the grids' blocks into pages, and leave so many points for the notes on the last."""
    leading, room = _LEADING[size], width / _EMS[size]
    left, rule = height / leading, _RULE / leading  # in lines
    filled: list[list[_Piece]] = [[]]
    for grid, widths in grids:
        sections, title = grid.blocks(widths, room), None
        head = [sections.pop(0)] if grid.has_header else []
        of_head = sum(x.lines + rule for own in head for x in own) + 2 * rule
        of_head += (1 + rule) * bool(grid.title)
        is_open = False
        for section in sections:
            for i, block in enumerate(section):
                is_last = grid is grids[-1][0] and block is sections[-1][-1]
                needed = block.lines + rule * (not i) + of_notes / leading * is_last
                if filled[-1] and needed + of_head * (not is_open) > left:
                    filled.append([])
                    left, is_open = height / leading, False
                    # The last section is the foot that all panels share.
                    if title and not block.title and section is not sections[-1]:
                        again = grid.panel_title(title, room, " (continued)")
                        block, needed = again + block, needed + again.lines
                title = block.title or title
                if not is_open:
                    piece = _Piece(grid, [*head])
                    filled[-1].append(piece)
                    left -= of_head
                if not (is_open and i):
                    piece.sections.append([])
                piece.sections[-1].append(block)
                left, is_open = left - needed, True
    return filled


def _page(pieces: list[_Piece]) -> str:
    out = []
    for i, (grid, sections) in enumerate(pieces):
        out.append(
            r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + grid.align + "@{}}"
        )
        out.append(r"\addlinespace" if i else r"\toprule")
        if grid.title:
            out += [grid.heading(), r"\midrule"]
        body = "\\midrule\n".join("".join(x.latex for x in own) for own in sections)
        rule = r"\bottomrule" if i == len(pieces) - 1 else r"\midrule"
        out += [body + rule, r"\end{tabular*}\par"]
    return "\n".join(out)


def _fitted(
    grids: list[_Grid], points: float
) -> tuple[str, list[tuple[_Grid, list[float]]]]:
    """Return the largest type in which all fit, and each panel with its columns' widths."""
    for size, em, folds in _SIZES:
        found = [
            x.widths((points - _GAP * (len(x.align) - 1)) / em, folds) for x in grids
        ]
        fit = [(x, widths) for x, widths in zip(grids, found, strict=True) if widths]
        if len(fit) == len(grids):
            return size, fit
    panels = []
    for grid, widths in zip(grids, found, strict=True):
        if not widths and len(grid.align) <= 2:
            raise ValueError(
                f"No two columns fit in a width of {points:g} points. Pass a larger width."
            )
        panels += [grid] if widths else grid.halves()
    return _fitted(panels, points)


def _aligned(rows: list[Row], align: str) -> list[list[Words]]:
    """Return the cells' words, with the numbers in a column padded to one shape."""
    out = [[_words(cell) for cell in row] for row in rows]
    for j in (j for j, side in enumerate(align) if side != "l"):
        figures = {
            i: found.groups("")
            for i, row in enumerate(rows)
            if len(row) > 1
            and not (cell := Rich.of(row[j])).bare
            and (found := FIGURE.fullmatch(cell.text))
        }
        longest = [max(x, key=len) for x in zip(*figures.values(), strict=True)]
        for i, parts in figures.items():
            lacks = [most[len(own) :] for own, most in zip(parts, longest, strict=True)]
            shown = _figure(parts[:3]) + _figure(parts[3:])
            out[i][j] = [_phantom(lacks[:3]) + shown + _phantom(lacks[3:])]
    return out


def _figure(parts: Sequence[str]) -> str:
    return re.sub(r"\*+", r"$^{\g<0>}$", re.sub("[-<]", r"$\g<0>$", "".join(parts)))


def _phantom(parts: Sequence[str]) -> str:
    return rf"\phantom{{{_figure(parts)}}}" if any(parts) else ""


def _words(cell: str | Rich) -> Words:
    if isinstance(cell, Rich):  # a set breaks between its pieces
        whole = cell.latex.replace(r" \cup ", "$\n${}\\cup ").replace("$ ", "$\n")
        return whole.split("\n")
    words = []
    for word in cell.split(" "):
        while _width(Rich.of(word).latex) > _LONGEST:
            words.append(Rich.of(word[:_LONGEST]).latex + _JOINED)
            word = word[_LONGEST:]
        words.append(Rich.of(word).latex)
    return words


def _folded(words: Words, width: float) -> list[str]:
    lines = words[:1]
    for word in words[1:]:
        if _width(f"{lines[-1]} {word}") > width:
            lines.append(word)
        else:
            lines[-1] += f" {word}"
    return [
        x.replace(f"{_JOINED} ", "")
        .replace(_JOINED, "")
        .replace(r"$ ${}\cup", r" \cup")
        for x in lines
    ]


def _cell(lines: list[str], side: str) -> str:
    if len(lines) == 1:
        return lines[0]
    body = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def _width(latex: str) -> float:
    """Return an estimate in ems, which errs on the wide side."""
    return sum(
        _MACROS.get(x[1:], _OTHER_MACRO) if len(x) > 1 else _LETTERS.get(x, 0.5)
        for x in _TOKEN.findall(latex.replace(f"{_JOINED} ", ""))
    )
