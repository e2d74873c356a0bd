"""Tables as CSV that a spreadsheet neither misreads nor runs."""

import csv
import io
import itertools
import re
from collections.abc import Sequence

from weakiv._report.cells import FIGURE, Table

_COUNT = re.compile(r"[0-9]{1,3}(,[0-9]{3})+")
_NEGATIVE = re.compile(r"-[0-9.]+(e[-+][0-9]+)?\**")


def as_csv(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return the tables with a blank row after each, and then the notes."""
    rows = [row for table in tables for row in [*_rows(table), []]]
    rows += [[note] for note in notes]
    out = io.StringIO()
    csv.writer(out).writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def _rows(table: Table) -> list[list[str]]:
    """Return the cells with bare numbers, as (0.03) would be read as negative."""
    rows = [[table.title]] if table.title else []
    for i, (label, *cells) in enumerate(itertools.chain(*table.cells("text"))):
        bare = [x.strip("()") if FIGURE.fullmatch(x) else x for x in cells]
        is_header = table.header and i == 0
        if bare != cells and not label and not is_header:
            label = "(std err)"
        bare = [x.replace(",", "") if _COUNT.fullmatch(x) else x for x in bare]
        rows.append([label, *bare])
    return rows


def _inert(cell: str) -> str:
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE.fullmatch(cell):
        return f"'{cell}"
    return cell
